import struct
import sys
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support.plant_files import ARRAYS, DATA, assert_is_sample, refusal, response, write

from pyhifoo.files.controllers import load_controller
from pyhifoo.files.plants import load_plant, load_plants

S = 0.3 + 0.7j


def save_with_objects(path, data, version="v7.3"):
    pytest.importorskip("matio").save_to_mat(path, data, version=version)


WRITERS = {
    "6": scipy.io.savemat,
    "7": lambda path, data: scipy.io.savemat(path, data, do_compression=True),
    "7.3": save_with_objects,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plant.mat"


def structs(*items):
    array = np.empty((1, len(items)), dtype=[(key, object) for key in items[0]])
    for index, item in enumerate(items):
        array[0, index] = tuple(item.values())
    return array


def cell(*items):
    array = np.empty((1, len(items)), dtype=object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def opaque(classname, properties):
    return pytest.importorskip("matio.utils").MatlabOpaque(properties, classname)


def model_data(kind, parts, Ts=0.0, **delays):
    """Lay a model's data out as MATLAB does."""
    delays = {"Input": 0.0, "Output": 0.0} | delays
    timing = {
        "Ts": np.array([[Ts]]),
        "Delay": structs({k: np.atleast_2d(v) for k, v in delays.items()}),
    }
    return opaque(f"ltipack.{kind}data", parts | timing)


def ss_data(A=ARRAYS["A"], B=ARRAYS["B"], C=ARRAYS["C"], **timing):
    D = np.zeros((len(C), B.shape[1]))
    return model_data("ss", {"a": A, "b": B, "c": C, "d": D, "e": np.zeros((0, 0))}, **timing)


def ss_object(properties=None, **data):
    return opaque("ss", {"Data_": ss_data(**data)} | (properties or {}))


def square_object(size, properties=None, **data):
    gains = np.arange(1.0, size + 1)[None]
    return ss_object(properties, A=-np.eye(1), B=gains, C=10 * gains.T, **data)


@pytest.mark.parametrize("version", WRITERS)
def test_loose_sparse_integer_and_empty_matrices(path, version):
    odd = {"A": scipy.sparse.csc_array(ARRAYS["A"]), "B": ARRAYS["B"].astype(np.int8)}
    others = {"D": np.zeros((0, 0)), "Ts": np.array([[-1.0]]), "log": np.zeros((20000, 1))}
    WRITERS[version](path, ARRAYS | odd | others)
    assert_is_sample(load_plant(path), dt=True)


@pytest.mark.parametrize("version", WRITERS)
def test_several_plants_in_a_struct_array_or_a_cell(path, version):
    other = ARRAYS | {"A": -np.eye(2)}
    for plants in (structs(ARRAYS, other), cell(structs(ARRAYS), structs(other))):
        WRITERS[version](path, {"P": plants, "par": structs({"b": np.eye(1), "c": np.eye(1)})})
        first, second = load_plants(path)
        assert_is_sample(first)
        assert (second.name, second.A.tolist()) == ("plant(2)", [[-1, 0], [0, -1]])
        assert "holds 2 plants" in refusal(path, load_plant)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_objects(path, version):
    labels = {"InputName_": cell(np.array(["force"])), "TimeUnit_": np.array(["minutes"])}
    save_with_objects(path, {"sys": ss_object(labels, Ts=0.1), **ARRAYS}, version)
    assert_is_sample(plant := load_plant(path), dt=0.1)
    assert (plant.controls, plant.time_unit) == (("force",), "minutes")
    save_with_objects(path, {"sys": ss_object(Input=2.5)}, version)
    assert (load_plant(path).delays, load_plant(path).time_unit) == ((2.5,), "seconds")
    save_with_objects(path, {"sys": opaque("ss", {"Other": np.eye(1)})}, version)
    assert "[A,B,C,D] = ssdata(sys)" in refusal(path)


def test_the_delays_of_a_discrete_object_become_states(path):
    save_with_objects(path, {"sys": ss_object(Ts=0.1, Input=2.0, Output=1.0)})
    assert response(load_plant(path), S) == pytest.approx(3 / (S**2 + 3 * S + 3.375) / S**3)
    # dx = -x + u + 2 w, y = 10 x, and w is 20 x delayed by three samples
    looped = square_object(2, {"IOSize_": np.ones((1, 2))}, Ts=1.0, Internal=3.0)
    save_with_objects(path, {"sys": looped})
    assert response(load_plant(path), S) == pytest.approx(10 / (S + 1 - 40 / S**3))


def test_a_zpk_object(path):
    poles = np.array([[0], [-1 + 2j], [-1 - 2j]])
    parts = {"z": cell(np.array([[-3.0]])), "p": cell(poles), "k": np.array([[0.5]])}
    save_with_objects(path, {"K": opaque("zpk", {"Data_": model_data("zpk", parts, IO=0.0)})})
    K = load_controller(path)
    assert 0 in K.poles()
    assert K(S) == pytest.approx(0.5 * (S + 3) / (S * (S**2 + 2 * S + 5)))


def test_an_array_of_models(path):
    members = cell(*(ss_data(A=-k * np.eye(2)) for k in (1.0, 2.0, 3.0))).T
    save_with_objects(path, {"study": structs({"P": opaque("ss", {"Data_": members})})})
    assert [plant.A[0, 0] for plant in load_plants(f"{path}:study.P")] == [-1, -2, -3]


def test_groups_split_an_object_as_in_hifoo(path):
    inputs = structs({"U1": np.array([[2.0, 3.0]]), "U2": np.array([[1.0]])})
    outputs = structs({"Y1": np.array([[1.0]]), "Y2": np.array([[2.0, 3.0]])})
    names = cell(*(np.array([name]) for name in "abc"))
    groups = {"InputGroup_": inputs, "OutputGroup_": outputs, "InputName_": names}
    save_with_objects(path, {"P": square_object(3, groups)})
    P = load_plant(path)
    assert [M.tolist() for M in (P.B1, P.B, P.C1, P.C)] == [[[2, 3]], [[1]], [[10]], [[20], [30]]]
    assert (P.disturbances, P.controls) == (("b", "c"), ("a",))


def test_loose_counts_go_to_the_system_that_they_fit(path):
    systems = {"G": square_object(2), "P": square_object(6), "Late": ss_object(Input=1.0)}
    save_with_objects(path, systems | {"nmeas": np.array([[4.0]]), "ncon": np.array([[1.0]])})
    assert load_plant(f"{path}:G").D.shape == (2, 2)
    assert load_plant(f"{path}:P").D.shape == (4, 1)
    assert "add one of :G, :Late, :P to" in refusal(path)
    save_with_objects(path, systems | {"nmeas": np.eye(1), "ncon": np.eye(1)})
    assert "may be for another system" in refusal(f"{path}:G")


def test_a_list_of_candidates_says_that_it_is_cut_short(path):
    scipy.io.savemat(path, {f"P{k}": ARRAYS for k in range(11)})
    assert ":P7, ... (3 more)" in refusal(path)


@pytest.mark.parametrize("version", WRITERS)
def test_a_logical_sample_time_states_no_period(path, version):
    WRITERS[version](path, {"P": structs(ARRAYS | {"dt": np.array([[True]])})})
    assert load_plant(path).dt is True
    WRITERS[version](path, ARRAYS | {"dt": np.array([[1]], dtype=np.uint8)})
    assert repr(load_plant(path).dt) == "1.0"


def test_an_emoji_is_two_halves_in_a_mat_file(path):
    scipy.io.savemat(path, ARRAYS | {"name": np.array([[0xD83D, 0xDE80, 65]], dtype=np.uint16)})
    as_text = path.read_bytes().replace(struct.pack("<3I", 6, 8, 11), struct.pack("<3I", 6, 8, 4))
    assert load_plant(write(path, as_text)).name == "\U0001f680A"


def test_version_73_with_a_struct_without_fields_needs_no_decoder(path, monkeypatch):
    h5py = pytest.importorskip("h5py")
    monkeypatch.setitem(sys.modules, "matio", None)
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in ARRAYS.items():
            file.create_dataset(name, data=value.T).attrs["MATLAB_class"] = b"double"
        file["opts"] = np.ones(2, dtype=np.uint64)
        file["opts"].attrs.update(MATLAB_class=b"struct", MATLAB_empty=1)
    write(path, b"MATLAB 7.3".ljust(124) + b"\0\2IM" + path.read_bytes()[128:])
    assert_is_sample(load_plant(path))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_without_the_decoder_only_objects_are_refused(path, version, monkeypatch):
    save_with_objects(path, {"G": ss_object(), "H": ss_object(), "P": structs(ARRAYS)}, version)
    monkeypatch.setitem(sys.modules, "matio", None)
    assert_is_sample(load_plant(f"{path}:P"))
    assert 'pip install ".[matlab]"' in refusal(f"{path}:G")


@pytest.mark.parametrize("name", ["octave_v4.mat", "octave_v6.mat", "octave_workspace.txt"])
def test_workspaces_saved_by_octave(name):
    assert_is_sample(load_plant(DATA / name), dt=0.1)


@pytest.mark.parametrize("name", ["octave_objects.mat", "octave_objects.txt"])
def test_objects_and_arrays_saved_by_octave(name):
    assert "several variables hold a plant" in refusal(DATA / name)
    assert_is_sample(load_plant(f"{DATA / name}:sys"), dt=0.1)
    s, G = 0.3 + 0.7j, load_plant(f"{DATA / name}:G")
    assert G.nstates == 2
    assert response(G, s) == pytest.approx(np.array([[s + 2, 1]]) / (s**2 + 2 * s + 3))
    for variable in "PQ":
        assert [plant.A[1, 1] for plant in load_plants(f"{DATA / name}:{variable}")] == [-3, -6]


def test_octave_text_names_the_line_of_a_short_row(path):
    text = (DATA / "octave_workspace.txt").read_text()
    assert "A: line 7: found 1 numbers; expected 2" in refusal(
        write(path, text.replace("-2.25 -3", "-2.25"))
    )
    huge = text.replace("# nnz: 1\n# rows: 1\n", "# nnz: 1\n# rows: 1000000000\n")
    assert "C is 1000000000 by 2; the limit" in refusal(write(path, huge))


@pytest.mark.parametrize("version", WRITERS)
def test_a_small_file_that_declares_a_huge_sparse_matrix(path, version):
    WRITERS[version](path, ARRAYS | {"B": scipy.sparse.csc_array((10**9, 1))})
    assert "B is 1000000000 by 1; the limit is 5000" in refusal(path)


def test_declared_sizes_are_checked_before_decoding(path):
    scipy.io.savemat(path, {"P": cell(1.0)})
    data = path.read_bytes()
    huge_cell = data.replace(struct.pack("<4I", 5, 8, 1, 1), struct.pack("<4I", 5, 8, 10**9, 9), 1)
    assert "damaged" in refusal(write(path, huge_cell))
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + bytes(1000))
    bomb = data[:128] + struct.pack("<II", 15, len(packed)) + packed
    assert "the limit is 256 MiB" in refusal(write(path, bomb))
    assert "cut short" in refusal(write(path, data[:-9]))


def test_a_sparse_index_out_of_range_is_refused(path):
    A = scipy.sparse.csc_array(ARRAYS["A"])
    A.indices[0] = 10**6
    scipy.io.savemat(path, ARRAYS | {"A": A})
    assert "not a readable MAT-file" in refusal(path)


def test_version_73_is_bounded_and_self_contained(path):
    h5py = pytest.importorskip("h5py")
    save_with_objects(path, ARRAYS)
    with h5py.File(path, "a") as file:
        file.create_dataset("D", shape=(10**5, 10**5), dtype=float, chunks=(10, 10))
    assert "the limit is 256 MiB" in refusal(path)
    with h5py.File(path, "a") as file:
        del file["D"]
        file["D"] = h5py.ExternalLink("other.h5", "/D")
    assert "has a link" in refusal(path)


def test_version_73_without_h5py_names_the_extra(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    write(path, b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(512))
    assert 'needs h5py; install it with: pip install ".[matlab]"' in refusal(path)


def test_an_frd_object(path):
    w = np.geomspace(0.01, 10, 60)
    parts = {
        "Response": (1 / (1j * w + 1)).reshape(1, 1, -1),
        "Frequency": w[:, None] / (2 * np.pi),
    }
    data = model_data("frd", parts | {"FreqUnits": np.array(["Hz"])}, Input=0.2)
    save_with_objects(path, {"G": opaque("frd", {"Data_": data})})
    [(frequencies, G)] = load_plant(path).exact.parts[0].sweeps
    assert np.allclose(frequencies, w)
    assert np.allclose(G.ravel(), np.exp(-0.2j * w) / (1j * w + 1))
