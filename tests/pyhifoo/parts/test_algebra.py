import numpy as np
import pytest
import scipy.linalg
from support.plant_files import delayed_response

from pyhifoo.basics.errors import InputError
from pyhifoo.parts import algebra
from pyhifoo.parts.base import System
from pyhifoo.parts.delay.part import Delay, pure_delay
from pyhifoo.systems.sampling import discretise

IDENTITY = np.eye(2)
OPERATIONS = {
    "sum": (algebra.add, np.add),
    "product": (algebra.multiply, np.matmul),
    "append": (algebra.append, scipy.linalg.block_diag),
    "above": (lambda *s: algebra.concatenate(s, 0), lambda *m: np.vstack(m)),
    "beside": (lambda *s: algebra.concatenate(s, 1), lambda *m: np.hstack(m)),
    "feedback": (algebra.feedback, lambda G, H: np.linalg.solve(IDENTITY + G @ H, G)),
    "inverse": (lambda G, _: algebra.inverse(G), lambda G, _: np.linalg.inv(G)),
    "select": (lambda G, _: algebra.select(G, [1, 0], [1]), lambda G, _: G[::-1, 1:]),
    "lft": (
        lambda G, H: algebra.lft(G, algebra.select(H, [0], [0])),
        lambda G, H: G[0, 0] + G[0, 1] * G[1, 0] / (1 / H[0, 0] - G[1, 1]),
    ),
}


def random_system(rng, delays):
    S = rng.standard_normal((5 + len(delays),) * 2)
    return System(S[:3, :3], S[:3, 3:], S[3:, :3], S[3:, 3:], 0, parts=tuple(map(Delay, delays)))


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_connection_has_the_response_of_its_formula(name):
    rng, (connect, formula) = np.random.default_rng(0), OPERATIONS[name]
    G, H = random_system(rng, (0.5, 2.0)), random_system(rng, (1.5,))
    expected = formula(delayed_response(G), delayed_response(H))
    assert delayed_response(connect(G, H)) == pytest.approx(expected)


def test_a_delay_is_a_channel_or_in_discrete_time_states():
    assert delayed_response(pure_delay(1.5), 2j) == pytest.approx(np.exp(-3j))
    sampled = pure_delay(3, 0.1)
    assert (delayed_response(sampled, 2), sampled.parts) == (1 / 8, ())


def test_what_cannot_be_connected_is_refused():
    with pytest.raises(InputError, match="mix time bases"):
        algebra.add(pure_delay(1), pure_delay(1, 0.1))
    with pytest.raises(InputError, match="algebraic loop"):
        algebra.feedback(algebra.gain(1), algebra.gain(-1))


def test_a_delay_that_ends_between_samples_keeps_the_step_response():
    lag = System(-np.eye(1), np.eye(1), np.eye(1), 2 * np.eye(1), 0)
    A, B, C, D = discretise(algebra.multiply(lag, pure_delay(0.23)), 0.1)[:4]
    x = np.zeros_like(B)
    for time in 0.1 * np.arange(8):
        assert (C @ x + D).item() == pytest.approx((time > 0.23) * (3 - np.exp(0.23 - time)))
        x = A @ x + B
