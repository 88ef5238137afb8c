import base64
import re

import pytest
from support.budget import draw_roughly
from support.pages import Page
from support.small_designs import AWKWARD_NAME, QUICK, awkward_design, failed_design, hinf_design

import pyhifoo
import pyhifoo.plots
from pyhifoo.basics.wording import safe_digits
from pyhifoo.report import draw_pictures, report_html


def test_the_report_is_whole_and_stands_alone(tmp_path, monkeypatch):
    draw_roughly(monkeypatch.setattr)
    result, path = hinf_design(0.1), tmp_path / "report.html"
    result.report(path)
    page = Page(path.read_text(encoding="utf-8"))
    images = [base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in page.links]
    assert [image[1:4] for image in images] == [b"PNG"] * 4
    assert not page.tags & {"script", "link"}
    for fact in (
        f"H-infinity norm inf {safe_digits(result.value)}",
        "spectral radius 1.029564",
        "0.9 ± 0.5i",
        "u = +K y",
        f"{result.matrices.D[0, 0]:.7g}",
        f"has length {result.certificate.norm:.2g}",
        "local stationarity only",
        "pyhifoo design design.json",
    ):
        assert fact in page.text
    with pytest.raises(pyhifoo.InputError, match="exists"):
        result.report(path)


def test_names_and_commands_stay_text():
    page = Page(report_html(awkward_design(), [], command="pyhifoo design '<i>.mat'"))
    assert AWKWARD_NAME in page.text
    assert "'<i>.mat'" in page.text
    assert not page.tags & {"b", "i"}


def test_a_failed_design_claims_nothing():
    text = Page(report_html(failed_design(), [])).text
    assert "Not stable: do not use" in text
    assert "meets the tolerance" not in text


def test_a_figure_that_fails_is_reported_and_spares_the_others(monkeypatch):
    def plot(result, kind, ax):
        return 1 / 0 if kind == "step" else ax

    monkeypatch.setattr(pyhifoo.plots, "plot_result", plot)
    page = Page(report_html(hinf_design(), draw_pictures(hinf_design())))
    assert "step plot could not be drawn: ZeroDivisionError" in page.text
    assert len(page.links) == 3


def every_view(result):
    return str(result), Page(result._repr_html_()).text, Page(report_html(result, [])).text


def test_every_view_shows_the_full_order_optimum():
    # Both Riccati equations are -2X - X² + 1 = 0, so the optimum is √(X + X³) with X = √2 - 1.
    plant = pyhifoo.Plant(-1, 1, 1, B1=[[1, 0]], C1=[[1], [0]], D12=[[0], [1]], D21=[[0, 1]])
    X = 2**0.5 - 1
    for text in every_view(pyhifoo.design(plant, "h2", **QUICK)):
        shown = float(re.search(r"(?:Lower bound|does better than) +(0\.\d+)", text)[1])
        assert 0 <= (X + X**3) ** 0.5 - shown < 1e-6


@pytest.mark.parametrize(
    ("dt", "derivative", "law"),
    [
        (0, True, "K = Kp + Ki/s + Kd s/(Tf s + 1)"),
        (0.5, False, "K = Kp + Ki T/(z - 1)"),
    ],
)
def test_every_view_says_what_the_gains_of_a_pid_multiply(dt, derivative, law):
    pid = pyhifoo.PID(derivative=derivative)
    result = pyhifoo.design(pyhifoo.Plant(0.5, 1, 1, dt=dt), "stabilize", structure=pid, **QUICK)
    assert all(law in text for text in every_view(result))


def test_the_problem_is_told_in_words():
    plants, pi = [pyhifoo.Plant(-1, 1, 1)] * 2, pyhifoo.PID(derivative=False, lower={"Kp": -2})
    result = pyhifoo.design(plants, "abscissa", structure=pi, max_gain=5, **QUICK)
    text = Page(report_html(result, [])).text
    assert "Structure PI lower bounds Kp = -2" in text
    assert "is optimised. No entry of the controller may exceed 5 in size. Values" in text
