"""A controller that states its sign closes the same loop wherever it is used."""

import json
from functools import cache

import control
import numpy as np
import pytest
import scipy.io
from support.small_designs import QUICK

import pyhifoo
from pyhifoo import Block, Diagram, InputError, Plant
from pyhifoo.cli import main
from pyhifoo.files.controllers import as_controller
from pyhifoo.specs import Sensitivity

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # from control.augw

TEXT, G = "1/(s+1)^3", control.tf(1, [1, 3, 3, 1])
PI, W1 = control.tf([0.6, 0.3], [1, 0]), control.tf([0.5, 0.2], [1, 0.002])
SPEC, POINT = Sensitivity(2), np.array([0.3j])
KEPT = QUICK | {"starts": 0}
FORMATS = ["design.json", "K.mat", "K.npz", "K.m", ""]


def noisy(system=G):
    """A generalised plant that measures y + n."""
    A, B, C, _ = control.ssdata(system)
    channel = {"B1": np.hstack([B, 0 * B]), "C1": np.vstack([C, 0 * C]), "D12": [[0], [1]]}
    return Plant(A, B, C, **channel, D21=[[0, 0.1]])


def augmented():
    """A generalised plant that measures r - y."""
    return Plant.from_system(control.augw(G, W1, control.tf(0.1, 1)), 1, 1)


def drawn():
    plant = control.tf(G, inputs="u", outputs="y")
    junction = control.summing_junction(["r", "-y"], "e")
    return Diagram([plant, junction, Block("C", "pi", inputs="e", outputs="u")])


@cache
def made(kind):
    """Return a result, and the sign that turns its controller into C of u = C e."""
    if kind == "tune":
        return pyhifoo.tune(G, "pi", constraints=SPEC, init=PI, **KEPT), 1
    if kind == "setpoint":
        return pyhifoo.tune(G, "pi2", constraints=SPEC, init=made("tune")[0], **KEPT), -1
    if kind == "diagram":
        return pyhifoo.tune(drawn(), constraints=Sensitivity(2, at="y"), init=PI, **KEPT), 1
    if kind == "mixsyn":
        return pyhifoo.mixsyn(G, W1, 0.1, structure="pi", init=PI, **KEPT)[2][1], 1
    if kind == "augw":
        return pyhifoo.design(augmented(), "stabilize", structure="pi", init=PI, **KEPT), 1
    plant = noisy() if kind == "noisy" else G
    return pyhifoo.design(plant, "stabilize", structure="pi", init=-PI, **KEPT), -1


def negative_feedback(kind):
    result, sign = made(kind)
    return sign * result.controller[0, result.controller.ninputs - 1]


def saved(kind, folder, name):
    result = made(kind)[0]
    (result.export if name.startswith("K") else result.save)(folder / (name or "design.json"))
    return folder / name


def analysed(capsys, plant, controller):
    assert main(["analyze", str(plant), "--controller", str(controller), "--json"]) == 0
    return json.loads(capsys.readouterr().out)["abscissa"]


def abscissa(kind):
    return pytest.approx(control.feedback(G * negative_feedback(kind)).poles().real.max())


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("kind", ["design", "tune", "setpoint", "mixsyn"])
def test_every_format_closes_the_loop_that_was_designed(kind, name, tmp_path, capsys):
    path = saved(kind, tmp_path, name)
    assert made(kind)[0].stable
    assert analysed(capsys, TEXT, path) == abscissa(kind)
    expected = pyhifoo.evaluate(G, negative_feedback(kind), SPEC).values
    assert pyhifoo.evaluate(G, path, SPEC).values == pytest.approx(expected)
    assert np.array_equal(pyhifoo.load_controller(path).D, made(kind)[0].matrices.D)


@pytest.mark.parametrize("kind", ["design", "noisy", "augw", "tune", "mixsyn"])
def test_a_result_starts_any_kind_of_design(kind):
    result, C = made(kind)[0], negative_feedback(kind)(POINT)
    options = KEPT | {"init": result, "structure": "pi"}
    for plant, sign in ((G, -1), (noisy(), -1), (augmented(), 1)):
        if kind in ("noisy", "augw") and plant is not G and sign != made(kind)[1]:
            continue  # from one generalised plant to another, K stays as it is
        assert pyhifoo.design(plant, "stabilize", **options).controller(POINT) == pytest.approx(
            sign * C
        )
    assert pyhifoo.tune(G, constraints=SPEC, **options).controller(POINT) == pytest.approx(C)
    K = as_controller(result, made("mixsyn")[0].problem.plants)
    assert K.response(POINT).ravel() == pytest.approx(C)


@pytest.mark.parametrize("kind", ["noisy", "augw"])
def test_a_generalised_plant_is_compared_with_the_plant(kind, tmp_path, capsys):
    C = negative_feedback(kind)
    for plant in (G, pyhifoo.delay(1.3 * G, 0.5)):
        expected = pyhifoo.evaluate(plant, C, SPEC).values
        assert pyhifoo.evaluate(plant, made(kind)[0], SPEC).values == pytest.approx(expected)
    assert analysed(capsys, TEXT, saved(kind, tmp_path, "design.json")) == abscissa(kind)
    with pytest.raises(InputError, match=r"sign is uncertain.*design\.json"):
        pyhifoo.evaluate(G, saved(kind, tmp_path, "K.mat"), SPEC)


def test_a_plant_that_is_wired_backwards_is_not_excused():
    for kind in ("design", "tune", "mixsyn"):
        assert not pyhifoo.evaluate(-G, made(kind)[0], SPEC).stable
    assert as_controller(made("noisy")[0], [noisy(-G)]).D == made("noisy")[0].matrices.D


def test_a_filtered_reference_is_not_taken_for_an_output():
    plant = Plant([[-1, 0], [0, -1]], [1, 0], [-1, 1], B1=[0, 1], C1=[-1, 1])
    result = pyhifoo.design(plant, "stabilize", init=2, **KEPT)
    with pytest.raises(InputError, match="sign is uncertain"):
        pyhifoo.evaluate("1/(s+1)", result, SPEC)


def test_an_output_that_is_called_an_error_is_still_an_output(tmp_path):
    plant = Plant(*control.ssdata(G), measurements=["heading_error"])
    result = pyhifoo.design(plant, "stabilize", structure="pi", init=-PI, **KEPT)
    result.export(tmp_path / "K.mat")
    assert all(pyhifoo.evaluate(plant, K, SPEC).stable for K in (result, tmp_path / "K.mat"))


@pytest.mark.parametrize("kind", ["noisy", "augw", "tune", "setpoint", "mixsyn", "diagram"])
def test_an_export_fits_its_own_design(kind, tmp_path, capsys):
    design, path = (saved(kind, tmp_path, name) for name in ("design.json", "K.mat"))
    assert analysed(capsys, design, path) == analysed(capsys, design, design) < 0
    assert as_controller(path, pyhifoo.load_plants(design)).matrix == pytest.approx(
        made(kind)[0].matrices.matrix
    )


def test_a_diagram_has_no_sign_for_a_plant(tmp_path):
    result = made("diagram")[0]
    for source in (result, *(saved("diagram", tmp_path, name) for name in FORMATS[:4])):
        for use in (pyhifoo.plot_pseudospectra, lambda *both: pyhifoo.evaluate(*both, SPEC)):
            with pytest.raises(InputError, match="tuned in a diagram"):
                use(G, source)
        assert pyhifoo.evaluate(drawn(), source, Sensitivity(2, at="y")).stable
    assert pyhifoo.evaluate(G, result.blocks["C"], SPEC).stable


def test_a_conversion_is_noted_and_drawn(tmp_path, capsys, monkeypatch):
    main(["analyze", TEXT, "--controller", str(saved("tune", tmp_path, "K.mat"))])
    assert "another sign convention" in capsys.readouterr().err
    monkeypatch.setattr("pyhifoo.plots.plot_loops", lambda plants, K, *_, **__: K)
    assert pyhifoo.plot_pseudospectra(G, made("tune")[0]).D == -made("tune")[0].matrices.D


def test_mixsyn_states_the_error(tmp_path):
    stated = scipy.io.loadmat(saved("mixsyn", tmp_path, "K.mat"))["convention"].item()
    assert stated == "closed as u = K e, with e = r - y"


@pytest.mark.parametrize(
    ("convention", "gain"),
    [("u = -K y", -2), ("negative feedback", -2), ("u=K*(r-y)", -2), ("u = +K y", 2), ("ZYX", 2)],
)
def test_a_convention_of_the_user(convention, gain):
    assert gain == as_controller({"K": 2, "convention": convention}, [Plant(-1, 1, 1)]).D


def test_an_unknown_convention_is_refused():
    with pytest.raises(InputError, match="not understood"):
        as_controller({"K": 2, "convention": "u = K (y - r)"}, [Plant(-1, 1, 1)])
