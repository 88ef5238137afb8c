"""Designs for large plants, against dense mathematics on the same plant."""

import json
import pickle
from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.sparse as sp

import pyhifoo
from pyhifoo import Constraint, Goal, InputError, Plant, specs
from pyhifoo.checking.analysis import analyze
from pyhifoo.checking.approximation import Trial, refined
from pyhifoo.checking.assessment import no_feedback
from pyhifoo.parts.sparse.part import SparsePart
from pyhifoo.problem.projecting import is_resonant, with_projection

QUICK = {"seed": 0, "workers": 1, "starts": 2}
PLATE = pyhifoo.heated_plate(18, flow=3.0)


def with_matrices(plant, **changes):
    return Plant(**plant.stored | changes)


def swept(loop, frequencies):
    A, B, C, D = loop.A, loop.B, loop.C, loop.D
    return max(
        np.linalg.norm(C @ np.linalg.solve(1j * w * np.eye(len(A)) - A, B) + D, 2)
        for w in frequencies
    )


@pytest.fixture(scope="module")
def result():
    return pyhifoo.design(PLATE, "hinf", **QUICK)


def test_the_norm_is_that_of_the_full_plant_and_cannot_be_bettered_nearby(result):
    assert result.status == "certified"
    assert result.problem.projected.plants[0].nstates < 50
    assert result.closed_loop.poles().real.max() < 0
    truth = swept(result.closed_loop, [0, 1, 3, 10, 30, 100])
    assert truth <= result.value <= truth * (1 + 1e-6)
    for change in 0.05 * np.random.default_rng(0).standard_normal((4, 2, 2)):
        K = control.ss([], [], [], result.matrices.D + change)
        assert swept(PLATE.to_system().lft(K), [0]) > truth * (1 - 1e-6)
    assert "projection on" in str(result)


def test_a_saved_design_is_small_opens_whole_and_is_held_to_its_claims(result, tmp_path):
    result.save(path := tmp_path / "design.json")
    assert len(json.dumps(json.loads(path.read_text())["plants"])) < 10 * PLATE.stored["A"].nnz
    assert np.array_equal(pyhifoo.load_design(path).problem.plants[0].A, PLATE.A)
    assert pyhifoo.verify(path).usable
    better = result.value * 0.999
    lie = pyhifoo.verify(replace(result, value=better, cost=better, goal_values=(better,)))
    assert {"value", "second route"} <= {check.name for check in lie.checks if not check.ok}


def test_the_figures_say_that_they_are_of_a_projection(result):
    for kind in ("pseudospectra", "singular-values"):
        titles = [
            axes.get_title(loc) for axes in result.plot(kind).axes for loc in ("left", "center")
        ]
        assert any("projection" in title for title in titles)


def test_mass_matrix_channels_structure_and_constraints():
    E = sp.diags_array([0.2, 1, 0.2], offsets=[-1, 0, 1], shape=(324, 324))
    goal = Goal("h2", inputs=[3, 50], outputs=[100, 324, 325])
    limits = [specs.Poles(decay=3), Constraint("distance", 2)]
    plant = with_matrices(PLATE, E=E)
    found = pyhifoo.design(plant, goal, constraints=limits, structure="decentralized", **QUICK)
    assert np.allclose(E @ plant.A, PLATE.A)
    loop = found.closed_loop
    assert found.feasible
    assert found.matrices.D[0, 1] == found.matrices.D[1, 0] == 0
    assert found.value == pytest.approx(control.norm(loop[[100, 324, 325], [3, 50]], 2), rel=1e-7)
    assert found.constraint_values[0] == pytest.approx(3 / -loop.poles().real.max(), rel=1e-5)
    assert np.linalg.svd(loop.A)[1][-1] >= found.constraint_values[1] >= 2


@pytest.mark.parametrize("objective", ["hinf", "abscissa"])
def test_a_false_peak_or_pole_that_only_ties_with_the_true_one_is_refined_away(objective):
    """Two modes, at 10 and 30, are mixed into one at 20. A third, at -1, decides the value."""
    modes = [np.array([[-a, w], [-w, -a]]) for a, w in ((1.5, 10), (1.5, 30))]
    A = sp.block_diag([*modes, -sp.diags_array(np.arange(1.0, 301))]).tolil()
    A[0, 2] = A[1, 3] = 0.999
    B1, last = np.zeros((304, 2)), np.eye(304, 1, -303)
    B1[[0, 2], 0], B1[4, 1] = 1, 1.001**0.5
    plant = Plant(A, last, last.T, B1=B1, C1=B1.T)
    basis = np.hstack([np.eye(304, 2) + np.eye(304, 2, -2), np.eye(304, 1, -4), last])
    known = pyhifoo.design(plant, objective, max_gain=1e-9, **QUICK).problem
    problem = with_projection(
        known, [SparsePart.on(plant.sparse, 1, 1, basis / np.linalg.norm(basis, axis=0))]
    )
    trial = Trial.of(problem, K := no_feedback(plant))
    assert trial.rough.value == pytest.approx(trial.exact.value, rel=1e-6)
    assert trial.gap() > 0.4
    assert Trial.of(refined(trial, K, np.nan).problem, K).gap() < 1e-6


def test_a_dense_plant_is_projected_too_and_its_abscissa_is_safe():
    plant = Plant(PLATE.A, PLATE.B, PLATE.C)
    found = pyhifoo.design(plant, "abscissa", max_gain=5, **QUICK)
    truth = found.closed_loop.poles().real.max()
    assert found.problem.projection
    assert truth <= found.value <= truth + 1e-3 * abs(truth) < 0


def test_a_mode_that_no_control_reaches_is_named():
    A = sp.block_diag([PLATE.stored["A"], [[3.0]]])
    plant = Plant(A, np.vstack([PLATE.B, [0, 0]]), np.column_stack([PLATE.C, [1, 1]]))
    found = pyhifoo.design(plant, "stabilize", **QUICK)
    assert "s = 3 is uncontrollable" in found.message
    assert pyhifoo.verify(found).ok


def test_a_projection_of_masses_and_springs_stays_passive():
    from pyhifoo.parts.sparse.projection import first_basis, project

    stiffness = 1e3 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(200, 200))
    A = sp.block_array([[None, sp.eye_array(200)], [-stiffness, -1e-3 * stiffness]])
    E = sp.block_diag([sp.eye_array(200), sp.diags_array(np.linspace(1, 3, 200))])
    system = Plant(A, np.eye(400)[260], np.eye(400)[260], E=E).sparse
    A, B, C = project(system, first_basis(system, 1, 1))
    assert all(np.linalg.eigvals(A - k * B @ C).real.max() < 0 for k in np.geomspace(0.1, 1e5, 20))


@pytest.mark.parametrize(("damping", "resonant"), [(0.005, True), (0.2, False)])
def test_a_crowd_of_resonances_is_known_to_defeat_a_projection(damping, resonant):
    A = sp.block_diag([w * np.array([[-damping, 1], [-1, -damping]]) for w in range(1, 151)])
    assert is_resonant(Plant(A, np.ones(300), np.ones(300))) == resonant


@pytest.mark.parametrize("dense_states", [0, 700])
def test_a_projection_that_fails_is_said_so_or_replaced(monkeypatch, dense_states):
    monkeypatch.setattr("pyhifoo.api.solving.DENSE_STATES", dense_states)
    monkeypatch.setattr("pyhifoo.parts.sparse.projection.MOST_STATES", 0)
    monkeypatch.setattr("pyhifoo.parts.sparse.part.first_basis", lambda s, *_: np.eye(s.n, 2))
    for module in ("parts.sparse.system", "systems.plant"):
        monkeypatch.setattr(f"pyhifoo.{module}.LARGE_STATES", 20)
    ones = np.ones(25)
    plant = Plant(
        -np.diag(np.arange(1.0, 26)), ones, ones, B1=ones, C1=[ones, 0 * ones], D12=[0, 1]
    )
    found = pyhifoo.design(plant, "hinf", **QUICK)
    assert (
        (SparsePart.if_misleading in found.warnings)
        == bool(found.problem.projection)
        == (not dense_states)
    )
    assert found.value == pytest.approx(pyhifoo.hinf_norm(found.closed_loop), rel=1e-7)


def test_a_large_plant_is_tuned_with_a_delay_and_to_a_step(tmp_path):
    stored = pyhifoo.heated_plate(18, reaction=0).stored
    G = Plant(stored["A"], stored["B"][:, [0]], stored["C"][[0]])
    limits = [specs.Sensitivity(1.4), specs.Step("r", "y", overshoot=2)]
    goal = specs.IntegratedError("d", "y")
    found = pyhifoo.tune(pyhifoo.delay(G, 0.02), "pi", goals=goal, constraints=limits, **QUICK)
    poles, V = np.linalg.eigh(G.A)
    s = 1j * np.geomspace(0.1, 1e3, 4000)
    response = ((G.C @ V) * (V.T @ G.B).T / (s[:, None] - poles)).sum(axis=1) * np.exp(-0.02 * s)
    peak = np.abs(1 / (1 + response * found.controller(s))).max()
    assert found.constraint_values[0] == pytest.approx(peak / 1.4, rel=1e-5)
    assert found.value == pytest.approx(1 / found.gains["Ki"], rel=1e-6)
    lagged = control.ss(G.A, G.B, G.C, 0) * control.ss(control.tf(*control.pade(0.02, 6)))
    y = control.step_response(
        control.feedback(lagged * found.controller), np.linspace(0, 1, 2001)
    ).y
    assert found.constraint_values[1] == pytest.approx(50 * (y.max() - 1), abs=2e-3)
    found.save(tmp_path / "design.json")
    assert pyhifoo.verify(tmp_path / "design.json").usable


def test_analysis_of_a_plate_with_a_known_spectrum():
    found = analyze(pyhifoo.heated_plate(50, reaction=10), only=["hinf"])
    slowest = 10 - 8 * 51**2 * np.sin(np.pi / 102) ** 2
    assert found["abscissa"] == pytest.approx(slowest, rel=1e-7)
    assert found["hinf"] == pytest.approx(-1 / slowest, rel=1e-7)
    assert len(found["poles"]) == 10


def test_beyond_5000_states_nothing_is_dense():
    plant = pickle.loads(pickle.dumps(pyhifoo.load_plant("heated-plate-80")))
    assert sp.issparse(plant.A)
    assert repr(plant).startswith("<Plant 'heated-plate-80': 6400 states, 2 controls")
    assert "6400 states" in plant._repr_html_()
    with pytest.raises(InputError, match=r"pseudospectral abscissa .* needs dense matrices"):
        pyhifoo.design(plant, "pseudospectral")
    with pytest.raises(InputError, match="the limit for those is 5000"):
        plant.to_system()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": sp.coo_array((10**6 + 1,) * 2)}, "the limit is 1000000"),
        ({"E": sp.diags_array(np.arange(324.0))}, "E is singular"),
        ({"E": sp.eye_array(300)}, "E is 300 by 300"),
        ({"A": sp.eye_array(324) * np.nan}, "A has nan at row 1, column 1"),
        ({"B": np.ones((2, 324))}, "is it transposed"),
    ],
)
def test_bad_sparse_matrices_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        with_matrices(PLATE, **changes)
