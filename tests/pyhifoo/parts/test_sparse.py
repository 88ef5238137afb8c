"""The checks on a sparse loop, against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import pyhifoo
from pyhifoo import Plant
from pyhifoo.measures.realization import Realization
from pyhifoo.parts.sparse.loop import SparseLoop
from pyhifoo.parts.sparse.system import SparseSystem
from pyhifoo.systems.closed_loop import close_loop
from pyhifoo.systems.controller import Controller


def random_case(seed):
    """A convection-diffusion line with any of: a mass matrix, samples, wide channels, states."""
    rng, n = np.random.default_rng(seed), 70
    massive, dt, wide, order = seed % 2, 0.5 * (seed // 2 % 2), seed // 4 % 2, seed % 3
    A = sp.diags_array([1.3, -2.1, 0.7], offsets=[-1, 0, 1], shape=(n, n)) * 30
    E = sp.diags_array([0.2, 1, 0.1], offsets=[-1, 0, 1], shape=(n, n)) if massive else None
    if dt:
        mass = sp.eye_array(n) if E is None else E
        A, E = mass + A / 300, mass - A / 100
    nw, nz = (n, n) if wide else (2, 3)
    B, C = rng.standard_normal((n, nw + 2)), rng.standard_normal((nz + 2, n))
    D = np.zeros((nz + 2, nw + 2))
    D[:, nw:] = rng.standard_normal((nz + 2, 2))
    K = 1e-4 * rng.standard_normal((2 + order,) * 2)
    K[2:, 2:] -= 0.5 * np.eye(order)
    system = SparseSystem(*map(sp.csr_array, (A, B, C, D)), E if E is None else sp.csr_array(E), dt)
    channel = {"B1": B[:, :nw], "C1": C[:nz], "D12": D[:nz, nw:]}
    plant = Plant(A, B[:, nw:], C[nz:], D[nz:, nw:], **channel, E=E, dt=dt)
    return system, plant, Controller.from_matrix(K, order, dt)


def sparse_loop(system, K, channel=(None, None)):
    around = Realization.stack(K.A, K.B, K.C, K.D, system.boundary)
    return SparseLoop.of(system, around, K.D.shape, channel)


@pytest.mark.parametrize("seed", range(8))
def test_every_measure_agrees_with_the_dense_one(seed):
    system, plant, K = random_case(seed)
    loop, dense = sparse_loop(system, K), (*close_loop(plant, K), plant.dt)
    assert loop.is_stable
    assert loop.peak().cost == pytest.approx(pyhifoo.hinf_norm(dense), rel=1e-7)
    assert loop.h2().cost == pytest.approx(pyhifoo.h2_norm(dense), rel=1e-7)
    distance = pyhifoo.distance_to_instability(dense[0], dt=plant.dt)
    assert sparse_loop(system, K, "states").peak().cost == pytest.approx(1 / distance, rel=1e-7)


def diagonal(poles, B, C):
    matrices = (sp.block_diag(poles), np.reshape(B, (-1, 1)), np.reshape(C, (1, -1)), [[0.0]])
    return SparseSystem(*map(sp.csr_array, matrices))


def gain(k):
    return Controller.from_matrix(np.array([[k]], float), 0, 0)


@pytest.mark.parametrize(
    "far", [[[1e7]], [[1e-3, 1e6], [-1e6, 1e-3]], [[0.0]], [[0, 50], [-50, 0]]]
)
def test_no_far_or_hidden_pole_is_missed(far):
    slow = [[[-k]] for k in np.geomspace(1, 1e4, 400)]
    reach = np.append(np.ones(400), np.zeros(len(far)))
    assert not sparse_loop(diagonal([*slow, far], reach, reach), gain(-1e-3), ((), ())).is_stable
    stable = np.array(far) - 2 * np.abs(np.diag(far)).max() * np.eye(len(far)) - np.eye(len(far))
    assert sparse_loop(diagonal([*slow, stable], reach, reach), gain(-1e-3), ((), ())).is_stable


@pytest.mark.parametrize("k", [-1e-2, -3.0, -1e5, 2e-3, 1e4])
def test_the_abscissa_under_any_gain(k):
    poles, signs = -np.geomspace(1, 1e3, 320), (-1.0) ** (np.arange(320) // 110)
    loop = sparse_loop(diagonal([[[p]] for p in poles], np.ones(320), signs), gain(k), ((), ()))
    truth = np.linalg.eigvals(np.diag(poles) + k * np.outer(np.ones(320), signs)).real.max()
    assert loop.is_stable == (truth < 0)
    assert truth - 1e-9 * abs(truth) <= loop.growth().safe() <= truth + 1e-4 * abs(truth)


def test_a_needle_among_wide_channels_is_found():
    needle = [[-1e-3, 777.0], [-777.0, -1e-3]]
    A, n = sp.block_diag([sp.diags_array(-np.geomspace(0.01, 1e4, 300)), needle]), 302
    B = sp.hstack([sp.eye_array(n), np.ones((n, 1))])
    system = SparseSystem(*map(sp.csr_array, (A, B, B.T, (n + 1, n + 1))))
    peak = sparse_loop(system, gain(0)).peak()
    assert (peak.cost, peak.frequency) == pytest.approx((1000, 777), rel=1e-7)


def test_an_estimated_h2_norm_errs_on_the_safe_side(monkeypatch):
    monkeypatch.setattr("pyhifoo.parts.sparse.norms.H2_ENTRIES", 0)
    plant = pyhifoo.heated_plate(18, reaction=0)
    K = Controller.from_matrix(np.zeros((2, 2)), 0, 0)
    truth = np.sqrt(np.trace(scipy.linalg.solve_continuous_lyapunov(plant.A, -np.eye(324))))
    assert truth <= sparse_loop(plant.sparse, K).h2().safe() <= 1.05 * truth
