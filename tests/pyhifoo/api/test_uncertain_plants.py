"""The worst case over a box, against grids, corners and closed forms."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pytest

import pyhifoo
from pyhifoo import Constraint, InputError, Plant, Uncertain, specs
from pyhifoo.search import worst_case

s = control.tf("s")
J = 1j * np.geomspace(1e-3, 1e2, 5000)
QUICK = {"seed": 0, "workers": 1, "starts": 2}


def lag(a, b):
    return Plant(a, b, 1, B1=1, C1=[1, 0], D12=[0, 1])


@pytest.fixture(scope="module")
def result():
    return pyhifoo.design(Uncertain(lag, a=(-1, 1), b=(1, 2)), "h2", **QUICK)


def test_the_minimax_gain_of_a_lag(result):
    # At a = b = 1 the squared norm is (1 + k²) / (2 (k - 1)), which is least at k = 1 + √2.
    assert result.worst_case == {"a": 1, "b": 1}
    assert result.matrices.D.item() == pytest.approx(-1 - 2**0.5, rel=1e-4)
    assert result.value == pytest.approx((1 + 2**0.5) ** 0.5, rel=1e-8)
    assert result.status == "certified"
    assert "worst case found" in str(result)
    assert "no proof" in " ".join(str(result).split())


def test_the_file_holds_the_scenarios_and_verify_says_so(result, tmp_path):
    result.save(path := tmp_path / "design.json")
    assert pyhifoo.load_design(path).worst_case == result.worst_case
    verification = pyhifoo.verify(path)
    assert verification.usable
    assert "rest of the box" in verification.unchecked
    assert f"checked on the {len(result.problem.plants)} saved" in str(verification)


def test_the_family_is_drawn(result):
    assert len(result.plot().axes[0].lines) == len(result.problem.plants)


def test_an_executor_searches_the_box_and_changes_nothing(result):
    class Counting(ThreadPoolExecutor):
        def submit(self, function, job):
            kinds.add(type(job).__name__)
            return super().submit(function, job)

    kinds = set()
    with Counting(1) as executor:
        plant = Uncertain(lag, a=(-1, 1), b=(1, 2))
        again = pyhifoo.design(plant, "h2", **QUICK, executor=executor)
    assert "Probe" in kinds
    assert np.array_equal(again.matrices.D, result.matrices.D)


def test_a_search_that_time_cuts_short_says_so():
    result = pyhifoo.design(Uncertain(lag, a=(-1, 1), b=(1, 2)), "h2", max_time=1e-3, **QUICK)
    assert result.status != "certified"
    assert any("ranges was cut short" in warning for warning in result.warnings)


def test_a_worst_point_inside_the_box():
    def build(p, q):
        return control.tf(2 - (p - 0.3) ** 2 - (q + 0.6) ** 2 / 3, [1, 3, 3, 1])

    found = pyhifoo.evaluate(Uncertain(build, p=(0, 1), q=(-1, 1)), 1, specs.Sensitivity(1))
    assert found.worst_case == pytest.approx({"p": 0.3, "q": -0.6}, abs=1e-3)
    assert found.values[0] == pytest.approx(np.abs(1 / (1 + 2 / (J + 1) ** 3)).max(), rel=1e-5)


def test_a_narrow_island_of_instability_is_found():
    def build(p):
        return control.tf(8.01 - 100 * (p - 0.123) ** 2 / (1 + 20 * (p - 0.123) ** 2), [1, 3, 3, 1])

    found = pyhifoo.evaluate(Uncertain(build, p=(-5, 5)), 1, [])
    assert not found.stable
    assert found.worst_case["p"] == pytest.approx(0.123, abs=0.01)


def test_a_constraint_holds_over_a_box_of_gains_and_delays(monkeypatch):
    monkeypatch.setattr(worst_case, "FULL", worst_case.GLANCE)
    plant = Uncertain(lambda k, L: pyhifoo.delay(control.tf(k, [1, 1]), L), k=(1, 2), L=(0.5, 1))
    limit, goal = specs.Sensitivity(1.5), specs.IntegratedError("d", "y")
    result = pyhifoo.tune(plant, "pi", goals=goal, constraints=limit, **QUICK)
    peaks = [
        np.abs(1 / (1 + k * np.exp(-L * J) / (J + 1) * result.controller(J))).max()
        for k, L in itertools.product(np.linspace(1, 2, 4), np.linspace(0.5, 1, 4))
    ]
    assert 1.499 < max(peaks) <= 1.5 * result.constraint_values[0] <= 1.5
    assert result.worst_case == {"k": 2, "L": 1}
    assert pyhifoo.verify(result).usable


def test_twenty_parameters_need_no_list_of_corners():
    signs = (-1.0) ** np.arange(20)
    plant = Uncertain(
        lambda **p: lag(signs @ list(p.values()) / 20, 1), **{f"p{i}": (-1, 1) for i in range(20)}
    )
    found = pyhifoo.design(plant, "h2", constraints=Constraint("abscissa", -2), **QUICK)
    assert list(found.worst_case.values()) == signs.tolist()
    assert -3.001 < found.matrices.D.item() <= -3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Uncertain(lag, a=(1, 0), b=(1, 2)), r"range of a is \(1, 0\)"),
        (lambda: Uncertain(lag, a=(0, np.inf), b=(1, 2)), "range of a has inf"),
        (lambda: Uncertain(lag, a=(0, 1)), "missing a required argument: 'b'"),
        (lambda: Uncertain(lag), "no parameter is uncertain"),
        (lambda: Uncertain(1 / s, a=(0, 1)), "does not fit the ranges"),
        (lambda: pyhifoo.design(Uncertain(lambda a: None, a=(0, 1))), "at a = 0.5: build returned"),
        (lambda: pyhifoo.delay(Uncertain(lag, a=(0, 1), b=(1, 2)), 1), "in its function"),
    ],
)
def test_bad_boxes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
