import json

import control
import numpy as np
import pytest
from support.small_designs import QUICK, hinf_design, oscillator

import pyhifoo
from pyhifoo.cli import main
from pyhifoo.specs import Sensitivity

IN_MINUTES = pyhifoo.Plant(**vars(oscillator(dt=2)) | {"time_unit": "min"})


def test_the_unit_is_saved_only_if_stated_and_is_shown(tmp_path, capsys):
    path = tmp_path / "design.json"
    hinf_design().save(path)
    assert "time_unit" not in json.loads(path.read_text())["plants"][0]
    pyhifoo.design(IN_MINUTES, "hinf", **QUICK).save(path, overwrite=True)
    assert pyhifoo.verify(path).ok
    result = pyhifoo.load_design(path)
    main(["analyze", str(path)])
    for text in (capsys.readouterr().out, result.problem.plants[0]._repr_html_()):
        assert "rad/min" in text and "rad/s" not in text
    assert result.plot("step").axes[-1].get_xlabel() == "Time (min)"
    assert result.plot("singular-values").axes[0].get_xlabel() == "Frequency (rad/min)"


def test_one_controller_cannot_serve_two_units():
    with pytest.raises(pyhifoo.InputError, match="mix units of time"):
        pyhifoo.design([IN_MINUTES, oscillator(dt=2)], "hinf", **QUICK)


def valve(unit):
    return pyhifoo.Plant(-60, 60, 1, controls=["u"], measurements=["v"], time_unit=unit)


def sweep(folder, unit):
    """Return a file with the response of 1/(s+1)^3."""
    w = np.geomspace(0.01, 100, 40)
    G, path = 1 / (1j * w + 1) ** 3, folder / f"{unit.replace('/', '-')}.csv"
    rows = np.column_stack([w / {"Hz": 2 * np.pi, "rpm": np.pi / 30}.get(unit, 1), G.real, G.imag])
    np.savetxt(path, rows, delimiter=",", header=f"{unit},re,im", comments="")
    return path


@pytest.mark.parametrize("unit", ["Hz", "rad/s", "rpm"])
def test_a_part_in_minutes_does_not_join_data_in_seconds(unit, tmp_path):
    data = pyhifoo.FrequencyData(sweep(tmp_path, unit), inputs="v", outputs="y")
    block = pyhifoo.Block("C", "p", inputs="y", outputs="u")
    for join in (
        lambda part: data * part,
        lambda part: data + part,
        lambda part: pyhifoo.Diagram([part, data, block]),
    ):
        with pytest.raises(pyhifoo.InputError, match=r"\(minutes, seconds\).*rescale"):
            join(valve("minutes"))
        join(valve("seconds"))
        join(valve(None))


def test_what_states_no_unit_joins_any(tmp_path):
    omega, hertz, slow = (sweep(tmp_path, unit) for unit in ("omega", "Hz", "rad/min"))
    assert (pyhifoo.FrequencyData(omega) * valve("minutes")).system.time_unit == "minutes"
    assert pyhifoo.FrequencyData([omega, hertz]).system.time_unit == "seconds"
    with pytest.raises(pyhifoo.InputError, match="mix units of time"):
        pyhifoo.FrequencyData([omega, hertz, slow])


@pytest.mark.parametrize(
    ("name", "text", "unit"),
    [
        ("G.json", '{"num": 1, "den": [1, 1], "time_unit": "s"}', "seconds"),
        ("G.json", '{"num": 1, "den": [1, 1]}', None),
        ("G.m", "A = -1; B = 1; C = 1;", None),
        ("G.m", "G = tf(1, [1 1]);", "seconds"),
        ("G.m", "s = tf('s'); G = 2/(s+1)^2;", "seconds"),
        ("G.m", "G = 2 * tf(1, [1 1], 'TimeUnit', 'minutes');", "minutes"),
    ],
)
def test_the_unit_of_a_file(name, text, unit, tmp_path):
    (tmp_path / name).write_text(text)
    assert pyhifoo.load_plant(tmp_path / name).time_unit == unit
    assert pyhifoo.load_plant("1/(s+1)^2").time_unit is None


def test_the_parts_of_a_problem_file(tmp_path, capsys):
    sweep(tmp_path, "Hz")
    (tmp_path / "loop.toml").write_text("""
        blocks = [{name = "C", structure = "p", inputs = "y", outputs = "u"}]
        [[parts]]
        system = {num = 60, den = [1, 60], time_unit = "minutes"}
        inputs = "u"
        outputs = "v"
        [[parts]]
        system = "Hz.csv"
        inputs = "v"
        outputs = "y"
    """)
    assert main(["tune", str(tmp_path / "loop.toml")]) == 2
    assert "mix units of time" in capsys.readouterr().err


def test_a_controller_keeps_its_unit(tmp_path):
    result = pyhifoo.design(valve("minutes"), "stabilize", order=1, **QUICK)
    paths = [tmp_path / f"K.{suffix}" for suffix in ("json", "mat", "npz", "m")]
    for path in paths:
        (result.save if path.suffix == ".json" else result.export)(path)
    for source in (result, *paths):
        for plant in (valve("minutes"), valve(None)):
            assert pyhifoo.evaluate(plant, source, Sensitivity(2)).stable
        with pytest.raises(pyhifoo.InputError, match="in minutes, and the plant's in seconds"):
            pyhifoo.evaluate([valve(None), valve("seconds")], source, Sensitivity(2))
        with pytest.raises(pyhifoo.InputError, match="in minutes, and the plant's in hours"):
            pyhifoo.design(valve("hours"), "stabilize", init=source, **QUICK)
    # A constant gain knows no time.
    assert pyhifoo.evaluate(valve("hours"), {"K": 1, "time_unit": "min"}, Sensitivity(2)).stable
    assert pyhifoo.evaluate(valve("hours"), control.tf(1, [1, 1]), Sensitivity(2)).stable
