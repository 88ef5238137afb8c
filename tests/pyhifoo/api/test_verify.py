import json
import os
import random
from dataclasses import replace
from functools import reduce
from operator import getitem

import numpy as np
import pytest
from support.plant_files import DATA, write
from support.small_designs import oscillator

import pyhifoo
from pyhifoo.checking import claims, second_route
from pyhifoo.checking.stability_proof import Proof
from pyhifoo.checking.structure_fit import variables_fault
from pyhifoo.files.design_file import checksum
from pyhifoo.measures import checked
from pyhifoo.problem.scaling import Scaling
from pyhifoo.systems.controller import Controller

SAMPLE = DATA / "design_v1.json"
QUICK = {"seed": 0, "starts": 1, "refine": False, "workers": 1}


def edited(folder, path, change, reseal=True):
    """Save the sample with one change, and by default a checksum that hides it."""
    data = json.loads(SAMPLE.read_text())
    parent = reduce(getitem, path[:-1], data)
    parent[path[-1]] = change(parent[path[-1]]) if callable(change) else change
    data |= {"checksum": checksum(data)} if reseal else {}
    return write(folder / "design.json", json.dumps(data))


def failures(design):
    return [check.name for check in pyhifoo.verify(design).checks if not check.ok]


def nudge(x):
    return x * (1 - 1e-7)


@pytest.mark.parametrize(
    ("path", "change", "check"),
    [
        (["value"], nudge, "value"),
        (["value"], "nan", "value"),
        (["value"], "inf", "value"),
        (["cost"], nudge, "cost"),
        (["initial_value"], nudge, "initial value"),
        (["goal_values", 0], nudge, "goal 0"),
        (["goals", 0, "weight"], 0.5, "value"),
        (["constraint_values", 0], nudge, "constraint 0"),
        (["constraints", 0, "bound"], 1.0, "constraint 0"),
        (["violations", 0], 1e-30, "constraint 0"),
        (["max_gain"], 1.0, "gain limit"),
        (["stable"], False, "stability"),
        (["feasible"], False, "feasibility"),
        (["status"], "infeasible", "status"),
        (["options", "tol"], 1e-30, "status"),
        (["certificate"], None, "status"),
        (["controller", "D", 0, 1], nudge, "certificate"),
        (["controller", "A", 0, 0], 100.0, "proof"),
        (["plants", 0, "A", 1, 1], lambda x: 1.001 * x, "value"),
        (["certificate", "norm"], 0.0, "certificate"),
        (["certificate", "radius"], 1e-15, "certificate"),
        (["certificate", "weights", 0], 2.0, "certificate"),
        (["certificate", "gradients", 0, 0], 1.0, "certificate"),
        (["structure", "kind"], "strictly-proper", "structure"),
        (["gains"], {"Kp": 1.0}, "structure"),
        (["convention"], "u = -K y", "consistency"),
        (["status"], "satisfied", "status"),
        (["status"], "time-limit", "status"),
        (["certificate", "floor"], 1e9, "certificate"),
        (["certificate", "rate"], 1e9, "certificate"),
        (["objective"], "hinf", "consistency"),
        (["order"], 0, "consistency"),
        (["seed"], 1, "consistency"),
        (["controller", "dt"], 0.1, "values"),
    ],
)
def test_recomputation_finds_a_false_claim(tmp_path, path, change, check):
    assert check in failures(edited(tmp_path, path, change))


def test_the_checksum_finds_a_change_in_the_last_bit(tmp_path):
    def next_float(x):
        return float(np.nextafter(x, 0))

    assert failures(edited(tmp_path, ["value"], next_float, reseal=False)) == ["checksum"]
    assert "NOT VERIFIED" in str(pyhifoo.verify(tmp_path))


def test_other_rounding_and_other_spelling_pass(tmp_path):
    assert pyhifoo.verify(edited(tmp_path, ["value"], lambda x: x * (1 + 1e-12))).ok
    assert pyhifoo.verify(edited(tmp_path, ["max_gain"], 50, reseal=False)).ok


@pytest.mark.parametrize(
    ("structure", "order", "gain"),
    [
        ("pid", 0, "Kd"),
        ("transfer-function", 1, "numerator"),
        (pyhifoo.Pattern(D=[[0.5, np.nan]], lower=-1), 0, None),
    ],
)
def test_structures_and_their_gains_are_checked(structure, order, gain):
    result = pyhifoo.design(
        "drum-boiler" if gain else "quarter-car",
        "stabilize",
        order=order,
        structure=structure,
        **QUICK,
    )
    assert failures(result) == []
    if gain:
        gains = result.gains | {
            gain: result.gains[gain] + 1e-3 * np.abs(result.gains[gain]).max() + 1
        }
        assert failures(replace(result, gains=gains)) == ["structure"]
    else:
        for D in ([[0.6, 0]], [[0.5, -2]]):
            assert "structure" in failures(replace(result, matrices=Controller.from_matrix(D, 0)))


def test_an_honest_failure_is_verified_but_not_usable():
    outcome = pyhifoo.verify(
        pyhifoo.design(pyhifoo.Plant(-1, 1, 1, B1=1, C1=1, D11=1), "h2", **QUICK)
    )
    assert (outcome.ok, outcome.usable) == (True, False)
    assert "FAILED design" in str(outcome)


def test_a_missing_proof_is_said_plainly(monkeypatch):
    monkeypatch.setattr(claims, "prove_stability", lambda *_: Proof(None, "too large"))
    text = str(pyhifoo.verify(SAMPLE))
    assert "no proof was obtained: too large" in text
    assert "NOT PROVED" in text


def test_another_sign_convention_does_not_load(tmp_path):
    with pytest.raises(pyhifoo.InputError, match="convention"):
        pyhifoo.load_design(edited(tmp_path, ["convention"], "u = -K y"))


def test_not_stabilizable_needs_a_fixed_mode():
    hard = pyhifoo.design(pyhifoo.Plant([[0, 1], [1, 0]], [0, 1], [0, 1]), "stabilize", **QUICK)
    assert failures(replace(hard, status=pyhifoo.Status.NOT_STABILIZABLE)) == ["status"]
    hopeless = pyhifoo.design(pyhifoo.Plant(np.diag([1, -1]), [0, 1], [1, 1]), "stabilize", **QUICK)
    assert hopeless.status == "not-stabilizable" and failures(hopeless) == []


@pytest.mark.parametrize("forgery", ["shrunk", "widened", "fewer", "walled in"])
def test_a_certificate_in_other_variables_is_refused(forgery):
    result = pyhifoo.design(oscillator(), "h2", **QUICK | {"refine": True})
    c = result.certificate
    if forgery == "fewer":
        offset = c.offset + c.basis[:, 1:] @ c.x[1:]
        kept = {k: getattr(c, k)[..., :1] for k in ("x", "points", "gradients", "lower", "upper")}
        c = replace(c, **kept, offset=offset, basis=c.basis[:, :1])
    elif forgery == "walled in":
        c = replace(c, lower=c.x.copy())
    else:
        factor = 1e-9 if forgery == "shrunk" else 3.0
        offset, points = (
            c.offset + (1 - factor) * c.basis @ c.x,
            c.x + (c.points - c.x) / max(factor, 1),
        )
        c = replace(
            c, offset=offset, basis=factor * c.basis, gradients=factor * c.gradients, points=points
        )
    c = replace(c, norm=float(np.linalg.norm(c.weights @ c.gradients)))
    assert variables_fault(result, Scaling.of(result.problem)) is None
    assert variables_fault(replace(result, certificate=c), Scaling.of(result.problem))
    assert "certificate" in failures(replace(result, certificate=c))


def test_what_cannot_be_checked_is_said(tmp_path):
    outcome = pyhifoo.verify(edited(tmp_path, ["structure", "kind"], "parametrization"))
    assert outcome.unchecked == ("structure", "certificate", "run")
    assert "NOT CHECKED: structure, certificate" in str(outcome) and "gains" in str(outcome)
    assert "every claim holds" not in str(outcome)
    assert pyhifoo.verify(SAMPLE).unchecked == ("run",)


@pytest.mark.parametrize("precise_states", [0, second_route.dense.PRECISE_STATES])
@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("objective", ["abscissa", "pseudospectral", "distance", "hinf", "h2"])
def test_a_fault_in_the_design_s_own_mathematics_is_found(
    objective, dt, precise_states, monkeypatch
):
    monkeypatch.setattr(second_route.dense, "PRECISE_STATES", precise_states)
    options = {"max_gain": 0.4, "init": [[-0.1, -0.4]], **QUICK, "starts": 0}
    assert failures(pyhifoo.design(oscillator(dt), objective, **options)) == []
    monkeypatch.setattr(
        checked.Checked, "safe", lambda c, _=0: c.cost * (1 - 1e-6 * np.sign(c.cost))
    )
    assert failures(pyhifoo.design(oscillator(dt), objective, **options)) == ["second route"]


def paths(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value))[:1]:
            yield (*path, key)
            yield from paths(value[key], (*path, key))


def test_no_damage_crashes_verification(tmp_path):
    rng, places, verdicts = random.Random(0), list(paths(json.loads(SAMPLE.read_text()))), set()
    junk = [None, True, -1, 0, 1e308, 10**400, "inf", "nan", "x", [], {}, [[]], [1], [[1, 2]], [{}]]
    for _ in range(int(os.environ.get("PYHIFOO_FUZZ_ROUNDS", "100"))):
        file = edited(tmp_path, rng.choice(places), rng.choice(junk))
        try:
            verdicts.add(pyhifoo.verify(file).ok)
        except pyhifoo.InputError:
            verdicts.add("refused")
    assert verdicts >= {False, "refused"}
