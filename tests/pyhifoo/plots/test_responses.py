import numpy as np
import pytest

from pyhifoo.parts.base import System
from pyhifoo.parts.dense import realization_of
from pyhifoo.plots.responses import Channel, singular_values, step_response
from pyhifoo.systems.closed_loop import Loop


def channel(A, B, C, D, dt=0):
    return System(*(np.array(M, dtype=float, ndmin=2) for M in (A, B, C, D)), dt)


def curve(system):
    frequencies, H = Channel(
        Loop.fixed(realization_of(system)), np.zeros((0, 0)), system.dt
    ).response()
    return frequencies, singular_values(H)[:, 0]


def test_the_grid_catches_a_sharp_resonance():
    damping = 1e-5
    system = channel([[0, 1], [-9, -6 * damping]], [[0], [9]], [1, 0], 0)
    frequencies, values = curve(system)
    assert values == pytest.approx(9 / np.abs(9 - frequencies**2 + 6j * damping * frequencies))
    assert values.max() == pytest.approx(1 / (2 * damping), rel=1e-6)


def test_a_discrete_grid_ends_at_the_nyquist_frequency():
    system = channel(0.5, 1, 1, 0, dt=0.1)
    frequencies, values = curve(system)
    assert frequencies[-1] == pytest.approx(10 * np.pi)
    assert values[-1] == pytest.approx(1 / 1.5)


def test_a_step_is_followed_until_it_settles_and_no_longer():
    system = channel([[-2, 0], [0, -1e-6]], [[2], [0]], [1, 1], 3)  # the slow pole is not excited
    times, responses = step_response(system)
    assert responses[:, 0, 0] == pytest.approx(4 - np.exp(-2 * times))
    assert 2 < times[-1] < 5


@pytest.mark.parametrize("dt", [0.25, True])
def test_a_discrete_step(dt):
    times, responses = step_response(channel(0.5, 1, 1, 0, dt), duration=8 * dt)
    assert times == pytest.approx(dt * np.arange(9))
    assert responses[:, 0, 0] == pytest.approx(2 - 2 * 0.5 ** np.arange(9))


def test_a_pure_delay_is_followed_past_its_end():
    _, responses = step_response(channel(np.eye(8, k=-1), np.eye(8, 1), np.eye(8)[-1], 0, True))
    assert responses[:10, 0, 0].tolist() == [0] * 8 + [1] * 2


def test_rounding_of_an_integrator_sets_neither_the_times_nor_the_frequencies():
    system = channel([[1e-17, 1], [0, -2]], [[0], [1]], [1, 0], 0)
    assert step_response(system)[0][-1] < 100
    assert curve(system)[0][0] > 0.01


def test_an_unstable_step_stops_before_it_overflows():
    times, responses = step_response(channel(50, 50, 1, 0))
    assert responses[:, 0, 0] == pytest.approx(np.exp(50 * times) - 1)
    assert 10 < responses.max() < 100


def test_an_undamped_step_shows_several_periods():
    times, responses = step_response(channel([[0, 1], [-16, 0]], [[0], [16]], [1, 0], 0))
    assert responses[:, 0, 0] == pytest.approx(1 - np.cos(4 * times), abs=1e-9)
    assert 3 < times[-1] / (2 * np.pi / 4) < 10


@pytest.mark.parametrize("poles", [(-1e-11, -1, -2), (-1, -2, -1e9), (-1, -1e9)])
def test_a_stray_pole_hides_no_transient(poles):
    ones = np.ones((len(poles), 1))
    times, _ = step_response(channel(np.diag(poles), -np.diag(poles) @ ones, ones.T, 0))
    assert 3 < times[-1] < 10
