import json
from dataclasses import replace
from functools import cache

import control
import numpy as np
import pytest
from matplotlib.figure import Figure
from support.plant_files import DATA

import pyhifoo
from pyhifoo import Block, Diagram, delay, evaluate, specs, tune

s = control.tf("s")
FEW = {"seed": 0, "starts": 2, "workers": 1}
LOAD = specs.IntegratedError("d", "y")


@cache
def dead_time(unit=1.0):
    plant = delay(1 / (unit * s + 1) ** 3, 15 * unit)
    return tune(plant, "pi", goals=LOAD, constraints=specs.Sensitivity(1.4), **FEW)


@pytest.mark.parametrize("unit", [1.0, 1 / 3600, 1000.0])
def test_the_best_pi_for_a_dead_time_in_any_unit(unit):
    result, w = dead_time(unit), np.linspace(1e-4, 3, 300_001)
    Kp, Ki = result.gains["Kp"], result.gains["Ki"] * unit
    assert (Kp, Ki) == pytest.approx((0.16401, 0.026624), rel=2e-4)
    peak = np.abs(1 / (1 + (Kp + Ki / (1j * w)) * np.exp(-15j * w) / (1j * w + 1) ** 3)).max()
    assert 1.3999 < peak <= 1.4 * result.constraint_values[0] <= 1.4
    assert result.status == "certified" and result.blocks["C"].D.item() == Kp


def test_the_summary_is_a_table_with_both_forms_of_the_gains():
    text = str(dead_time())
    assert all(
        words in text for words in ("at most 1.4", "binds", "Ti = 6.16", "e = r - y", "exact")
    )


def test_a_saved_tuning_needs_nothing_else(tmp_path):
    dead_time().save(tmp_path / "design.json")
    for path in (tmp_path, DATA / "design_v2_tuned.json"):
        assert pyhifoo.verify(path).usable
    assert str(pyhifoo.load_design(tmp_path)) == str(dead_time())
    flattered = replace(dead_time(), constraint_values=(0.99,))
    assert {"constraint 0", "second route"} <= {
        c.name for c in pyhifoo.verify(flattered).checks if not c.ok
    }


def test_no_damage_to_a_saved_tuning_crashes_verification(tmp_path):
    data = json.loads((DATA / "design_v2_tuned.json").read_text())
    diagram = data["diagrams"][0]
    tables = (
        data["stand_in"],
        diagram,
        diagram["fixed"],
        diagram["blocks"][0],
        data["goals"][0]["spec"],
    )
    for table, key in [(t, key) for t in tables for key in t]:
        kept, table[key] = table[key], [[-1, "x"]]
        (tmp_path / "design.json").write_text(json.dumps(data))
        with pytest.raises(pyhifoo.InputError):
            pyhifoo.load_design(tmp_path)
        table[key] = kept


def test_the_trap_of_the_wood_berry_column_is_unstable():
    gains, lags = (
        [[[12.8], [-18.9]], [[6.6], [-19.4]]],
        [[[16.7, 1], [21, 1]], [[10.9, 1], [14.2, 1]]],
    )
    column = delay(control.tf(gains, lags), [[1, 3], [7, 3]])
    trap = (-0.65618, 0.68761, 0.41242), (0.17458, 0.31693, 0.1571)
    C = control.append(*(control.ss(p + i / s + d * s / (0.3 * s + 1)) for p, i, d in trap))
    found = evaluate(column, C, specs.Sensitivity(1.4))
    assert not found.stable and found.values == (np.inf,) and "NOT STABLE" in str(found)


def test_a_delayed_state():
    diagram = Diagram(
        [
            control.ss(-1, [[1, 1, -0.5]], 1, 0, inputs=["w", "late u", "late x"], outputs="x"),
            delay(1, 1, inputs="x", outputs="late x"),
            delay(1, 0.2, inputs="u", outputs="late u"),
            control.summing_junction(["x", "late u"], "z"),
            Block("K", inputs="x", outputs="u"),
        ]
    )
    result = tune(diagram, goals=specs.Gain("w", "z", 1), **FEW)
    k, j = result.blocks["K"].D.item(), 1j * np.linspace(0, 60, 600_001)
    swept = np.abs((1 + k * np.exp(-0.2 * j)) / (j + 1 + 0.5 * np.exp(-j) - k * np.exp(-0.2 * j)))
    assert swept.max() <= result.value < 0.2138 and pyhifoo.verify(result).usable


def test_limits_on_a_sampled_step_response_hold_on_every_plant():
    plants = [control.c2d(control.ss(gain / (s + 1) ** 2), 0.1) for gain in (1, 1.3)]
    limit = specs.Step("r", "y", overshoot=2, rise_time=1.5)
    result = tune(plants, "pi2", goals=LOAD, constraints=[limit, specs.Sensitivity(1.6)], **FEW)
    assert result.feasible and len(result.constraint_values) == 2 and 0 <= result.gains["b"] < 1
    for plant in plants:
        C = result.controller
        info = control.step_info(
            control.feedback(plant, -C[0, 1]) * C[0, 0] + 0, T=np.arange(0, 30, 0.1), yfinal=1
        )
        assert info["Overshoot"] <= 2 + 1e-6 and info["RiseTime"] <= 1.5 + 1e-9
    assert evaluate(plants, result, [LOAD]).values == result.goal_values
    assert pyhifoo.verify(result).usable


def test_the_constraints_that_conflict_are_named():
    limits = [specs.Sensitivity(1.2), specs.Complementary(9), specs.IntegratedError("d", "y", 2)]
    result = tune(1 / (s + 1) ** 3, "pi", constraints=limits, **FEW)
    assert result.status == "infeasible"
    assert result.message.startswith("Sensitivity at y and IntegratedError from d to y conflict")


def test_the_default_says_what_it_chose():
    result = tune(1 / (s + 1) ** 3, "pi", **FEW)
    assert result.gains["Ki"] == pytest.approx(0.32532, rel=2e-3) and "T of 1.4" in result.message


def test_design_takes_a_region_for_the_poles():
    plant = pyhifoo.Plant([[0, 1], [0, 0]], [0, 1], np.eye(2))
    result = pyhifoo.design(plant, "abscissa", constraints=specs.Poles(frequency=3), **FEW)
    assert np.abs(result.closed_loop.poles()).max() <= 3 and result.value < -2.9
    assert pyhifoo.verify(result).usable


@pytest.mark.parametrize("kind", [None, "bode", "nyquist", "step"])
def test_figures_show_the_exact_loop(kind):
    axes = dead_time().plot(kind, ax=Figure()).axes
    x, y = axes[0].lines[0].get_data()
    if kind in (None, "step"):
        assert np.abs(y[x < 14.9]).max() < 1e-4 and y.max() > 0.99
    elif kind == "nyquist":
        assert axes[0].patches[0].radius == pytest.approx(1 / 1.4, rel=1e-3)
    else:
        assert np.interp(0, -y, x) == pytest.approx(0.027, rel=0.02)


def test_a_slow_filter_does_not_cheat_the_integrated_error():
    G = pyhifoo.delay(control.tf(1, [1, 3, 3, 1]), 15)
    limits = [specs.Sensitivity(1.4), specs.Gain("n", "u", 2)]
    result = pyhifoo.tune(
        G, "pid", goals=specs.IntegratedError("d", "y"), constraints=limits, seed=0
    )
    absolute = pyhifoo.evaluate(G, result.controller, specs.IAE("d", "y")).values[0]
    assert result.gains["Kp"] > 0 and absolute < 1.5 * result.value < 1.5 * 37
