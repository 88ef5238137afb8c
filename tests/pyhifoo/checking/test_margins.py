"""Margins, step figures and cautions, against python-control and closed forms."""

import math

import control
import numpy as np
import pytest
from matplotlib.figure import Figure
from support.pages import Page
from support.small_designs import QUICK

import pyhifoo
from pyhifoo import Block, Diagram, specs
from pyhifoo.basics.errors import Undecided
from pyhifoo.checking.margins import lower_gain_limit
from pyhifoo.report import report_html
from pyhifoo.systems.closed_loop import Loop

s = control.tf("s")
LAG, PI, ANY = 1 / (s + 1) ** 3, 1 + 0.45 / s, specs.Sensitivity(10)


def prose(result):
    return " ".join(str(result).split())


def fixed(plant, factors="pi", goals=ANY, constraints=(), **gains):
    """A tuning whose gains are all given, so that there is nothing to search."""
    structure = pyhifoo.Series(factors, lower=gains, upper=gains)
    return pyhifoo.tune(plant, structure, goals=goals, constraints=constraints, **QUICK)


def assert_safe(found, true, rel=1e-4):
    assert true * (1 - rel) <= found <= true * (1 + 1e-9)


@pytest.mark.filterwarnings("ignore:stability_margins")
@pytest.mark.parametrize("dt", [0, 0.25])
def test_margins_and_steps_are_python_controls(dt):
    G, C = (control.c2d(x, dt) if dt else x for x in (LAG, PI))
    result = pyhifoo.evaluate(G, C, ANY)
    gain, phase, distance, _, crossover, _ = control.stability_margins(G * C)
    found, step = result.margins["u"], result.step_readings["r", "y"]
    expected = (
        20 * math.log10(gain),
        phase,
        crossover,
        math.radians(phase) / crossover,
        1 / distance,
    )
    shown = found.gain_db, found.phase_deg, found.crossover, found.delay, found.ms
    assert shown == pytest.approx(expected, rel=1e-3)
    info = control.step_info(control.feedback(G * C), np.arange(0, 30, dt or 0.005))
    assert step.overshoot == pytest.approx(info["Overshoot"], rel=1e-4)
    assert step.rise_time == pytest.approx(info["RiseTime"], abs=dt or 0.01)
    assert step.settling_time == pytest.approx(info["SettlingTime"], abs=0.01)
    assert f"{math.floor(100 * found.phase_deg) / 100:g} degrees" in str(result)
    assert 0 <= float(str(result).split("r to y")[1].split()[0]) - step.overshoot < 0.01


def test_the_worst_margins_of_two_delayed_integrators():
    # For k exp(-s)/s, the crossover is k, and the phase crossover π/2.
    found = pyhifoo.evaluate(["exp(-s)/s", "2*exp(-s)/s"], 0.25, ANY).margins["u"]
    assert_safe(found.gain_db, 20 * math.log10(math.pi))
    assert_safe(found.phase_deg, 90 - math.degrees(0.5))
    assert_safe(found.delay, math.pi - 1)
    assert found.crossover == pytest.approx(0.25) and found.gain_down_db == math.inf


def test_a_conditionally_stable_loop_is_named():
    # s³ + k (s + 1)² is stable for k > 1/2.
    result = fixed((s + 1) / s**2, Kp=2, Ki=2)
    assert_safe(result.margins["u"].gain_down_db, 20 * math.log10(4))
    assert "conditionally stable" in result.warnings[0] and "about 12 dB" in result.warnings[0]
    assert "infinite up, 12.04 dB down" in str(result)


def test_a_pi_round_an_integrator_is_not():
    result = fixed(1 / s / (s + 1), Kp=0.5, Ki=0.05)
    assert not result.warnings and result.margins["u"].gain_down_db == math.inf


def test_the_gain_that_an_unstable_plant_needs_is_stated_and_no_fault():
    gain = pyhifoo.PID(derivative=False, lower={"Kp": -4, "Ki": 0}, upper={"Kp": -4, "Ki": 0})
    result = pyhifoo.design(1 / (s - 1), "stabilize", structure=gain, **QUICK)
    assert not result.warnings and "falls by about 12 dB" in prose(result)


def test_the_quick_gain_limit_minds_a_feedthrough():
    # The pole of (s + 2)/(s - 1) under the gain k is at (1 - 2k)/(1 + k).
    loop = Loop.around(pyhifoo.Plant(1, 1, 3, 1), 0)
    assert lower_gain_limit(loop, np.array([[-5.0]]), 0) == pytest.approx(20, rel=1e-4)


def test_an_unstable_controller_is_named():
    # The pole between the zeros at 1 and at infinity allows no stable controller.
    G = (s - 1) / (s - 2) / (s + 1)
    result = pyhifoo.design(G, "stabilize", order=1, init=-(27 * s + 27) / (s - 20), **QUICK)
    pole = result.matrices.A.item()
    assert result.stable and f"itself unstable, with a pole at {pole:.4g}" in prose(result)


def test_a_diagram_without_specs_in_time_shows_the_step_of_t():
    parts = [control.tf(-1, [1, 0], inputs="u", outputs="y"), Block("C", inputs="y", outputs="u")]
    result = pyhifoo.evaluate(Diagram(parts), 2, specs.Sensitivity(2, at="u"))
    expected = 0, math.log(9) / 2, math.log(50) / 2
    assert result.step_readings["u", "u"][:3] == pytest.approx(expected, abs=1e-6)
    assert "T at u" in str(result)


def test_what_cannot_be_decided_is_called_so(monkeypatch):
    def refuse(*_):
        raise Undecided("too few points")

    monkeypatch.setattr("pyhifoo.checking.design_record.loop_margins", refuse)
    monkeypatch.setattr("pyhifoo.measures.transient.FINE", (0.04, 10))
    text = prose(pyhifoo.evaluate(LAG, PI, ANY))
    assert "Margins undecided: too few points" in text and "r to y undecided" in text


def test_data_keep_their_unit_and_mark_what_rests_on_the_fit(tmp_path):
    hertz = np.geomspace(1e-3, 0.17, 80)  # which ends before the phase crossover
    G = LAG(2j * np.pi * hertz)
    table, header = np.c_[hertz, G.real, G.imag], "Frequency (Hz),Real,Imag"
    np.savetxt(path := tmp_path / "rig.csv", table, delimiter=",", header=header, comments="")
    fixed(pyhifoo.FrequencyData(path), Kp=1, Ki=0.45).save(tmp_path / "design.json")
    result = pyhifoo.load_design(tmp_path / "design.json")
    gain, phase, _, _, crossover, _ = control.stability_margins(LAG * PI)
    found = result.margins["u"]
    assert (found.gain_db, found.phase_deg) == pytest.approx((20 * np.log10(gain), phase), rel=1e-2)
    assert "gain_db" in found.on_fit and not {"phase_deg", "crossover"} & found.on_fit
    assert found.crossover == pytest.approx(crossover, rel=1e-4)
    for text in (str(result), Page(report_html(result, [])).text):
        assert "dB*" in text and f"{crossover / 2 / np.pi:.5f}"[:-1] in text and "rad/s" not in text
    points, fit = result.plot("data", ax=Figure()).axes[0].lines
    assert points.get_xdata() == pytest.approx(hertz)
    assert fit.get_ydata()[-1] == pytest.approx(20 * np.log10(abs(G[-1])), abs=0.05)


def test_the_table_and_the_figures_say_what_was_asked_and_reached():
    peak = pyhifoo.evaluate(LAG, PI, specs.Sensitivity(1)).values[0]
    limits = [specs.Sensitivity(peak * (1 + 1e-9)), specs.ClassicalMargins(6, 45)]
    limits += [
        specs.Crossover(0.5, tolerance=0.2),
        specs.Gain("n", "u", control.frd([9, 3], [1, 5])),
    ]
    result = fixed(LAG, "pi", specs.IntegratedError("d", "y"), limits, Kp=1, Ki=0.45)
    goal, sensitivity, *_ = result.readings
    assert goal.asked == "minimise" and sensitivity.asked[8:] == sensitivity.reached.split()[0]
    titles = [axes.get_title() for axes in result.plot(ax=Figure()).axes]
    assert f"{peak:.4f}"[:-1] in titles[1] and "phase margin" in titles[2]
    bar = result.plot("bode", ax=Figure()).axes[1].lines[1].get_xydata()
    _, phase, _, _, crossover, _ = control.stability_margins(LAG * PI)
    assert bar == pytest.approx(np.array([[crossover, -180], [crossover, phase - 180]]), rel=1e-4)


def test_the_formula_of_a_sampled_series_goes_wherever_its_gains_do(tmp_path):
    gains = {"Kp": 1, "Ki": 0.4, "Kd": 0.5, "Tf": 0.1, "lead.zero": 2, "lead.pole": 3}
    plant = pyhifoo.Plant(0.9, 0.05, 1, dt=0.1, time_unit="minutes")
    (result := fixed(plant, "pid*lead", **gains)).export(tmp_path / "C.m")
    script = (tmp_path / "C.m").read_text(encoding="utf-8")
    for text in (prose(result), Page(report_html(result, [])).text, script):
        assert "C = (Kp + Ki T/(z - 1) + Kd (z - 1)/((Tf + T) z - Tf)) * lead" in text
        assert all(x in text for x in ("Time is in minutes", "forward Euler", "backward Euler"))
