"""The figures of a design show the design's own numbers."""

import io
from dataclasses import replace
from xml.etree import ElementTree

import control
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from support.budget import draw_roughly
from support.small_designs import (
    AWKWARD_NAME,
    QUICK,
    awkward_design,
    failed_design,
    hinf_design,
    oscillator,
)

import pyhifoo
from pyhifoo.checking.design_record import Milestone
from pyhifoo.plots import plot_loops
from pyhifoo.systems.controller import Controller


def line(axes, label):
    [found] = [line for line in axes.lines if line.get_label().startswith(label)]
    return np.array(found.get_data(), dtype=float)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_marked_peak_is_the_norm_and_the_top_of_the_curve(dt):
    result = hinf_design(dt)
    [axes] = result.plot("singular-values", ax=Figure()).axes
    frequencies, gains = line(axes, "closed loop")
    loop = oscillator(dt).to_system().lft(result.controller)
    response = control.frequency_response(loop, frequencies[:-1], squeeze=False)
    assert gains[:-1] == pytest.approx(np.linalg.norm(response.frdata[:, 0], axis=0))
    assert line(axes, "peak")[1] == pytest.approx([result.value])
    assert gains.max() == pytest.approx(result.value, rel=0.01)


def test_each_measured_channel_has_a_panel_with_its_bound():
    result = awkward_design()
    _, bounded, _ = result.plot("singular-values", ax=Figure()).axes
    assert line(bounded, "bound")[1] == pytest.approx([5, 5])
    assert line(bounded, "peak")[1] == pytest.approx(result.constraint_values)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_step_responses_are_python_controls(dt):
    result = hinf_design(dt)
    [axes] = result.plot("step", ax=Figure(), duration=3, outputs="effort").axes
    times, effort = line(axes, "oscillator, closed loop")
    loop = oscillator(dt).to_system().lft(result.controller)
    assert times[-1] == pytest.approx(3)
    assert effort == pytest.approx(control.step_response(loop, times).outputs[1, 0], abs=1e-8)


def test_plants_share_the_panel_of_a_signal_that_they_share():
    other = pyhifoo.Plant(**vars(oscillator()) | {"performances": ["angle", "effort"]})
    figure = plot_loops([oscillator(), other], None, "step", ax=Figure())
    counts = {axes.get_ylabel(): len(axes.lines) for axes in figure.axes}
    assert counts == {"position": 1, "effort": 2, "angle": 1}


def test_convergence_marks_phases_and_orders():
    result = hinf_design()
    records = [("stabilize", 0, 10, np.inf), ("search", 0, 50, 9.0), ("refine", 1, 200, 2.0)]
    history = tuple(
        Milestone(phase, k, count, 0.0, value, None) for phase, k, count, value in records
    )
    [axes] = replace(result, history=history).plot("convergence", ax=Figure()).axes
    spans = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in axes.patches]
    assert spans == [(1, 10), (10, 50), (50, 200)]
    assert line(axes, "best so far").tolist() == [[10, 50, 200], [np.inf, 9, 2]]
    assert [text.get_text() for text in axes.texts] == ["order 1"]


def test_a_failed_design_shows_its_poles_and_says_that_it_is_not_stable():
    [axes] = failed_design().plot("convergence", ax=Figure()).axes
    assert axes.get_ylabel() == "Spectral abscissa"
    assert line(axes, "final")[1] == pytest.approx([0], abs=1e-6)
    assert "not stable" in failed_design().plot("singular-values", ax=Figure()).axes[0].get_title()
    assert "not stable" in failed_design().plot("step", ax=Figure()).axes[0].lines[0].get_label()


def test_the_order_sweep_shows_the_bound_and_the_orders_that_failed():
    sweep = pyhifoo.order_sweep("two-mass-spring", "h2", orders=[0], **QUICK)
    second_order = Controller.from_matrix(np.zeros((3, 3)), 2)
    reached = replace(sweep.results[0], stable=True, feasible=True, value=7, matrices=second_order)
    vars(sweep.results[0])["lower_bound"] = 3.0
    [axes] = pyhifoo.OrderSweep((*sweep.results, reached)).plot(ax=Figure()).axes
    np.testing.assert_equal(line(axes, "best found"), [[0, 2], [np.nan, 7]])
    assert line(axes, "none stable")[0].tolist() == [0]
    assert line(axes, "full-order")[1].tolist() == [3, 3]


@pytest.mark.parametrize("kind", ["pseudospectra", "singular-values", "step"])
def test_names_are_drawn_as_plain_text(kind, monkeypatch):
    draw_roughly(monkeypatch.setattr)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        awkward_design().plot(kind, ax=Figure()).savefig(svg := io.BytesIO(), format="svg")
    texts = [element.text or "" for element in ElementTree.fromstring(svg.getvalue()).iter()]
    assert any(AWKWARD_NAME in text for text in texts)


def test_unknown_kinds_and_keywords_are_refused():
    with pytest.raises(pyhifoo.InputError, match="choose from pseudospectra"):
        hinf_design().plot("nichols")
    with pytest.raises(pyhifoo.InputError, match="outputs is 'speed'"):
        hinf_design().plot("step", outputs="speed")
    with pytest.raises(TypeError, match="colour"):
        hinf_design().plot("step", colour="red")
