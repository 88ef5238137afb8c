"""One small plant, and ways to save it."""

from pathlib import Path

import numpy as np
import pytest

from pyhifoo.basics.errors import InputError
from pyhifoo.files.plants import load_plants
from pyhifoo.parts.delay.part import dead_times

DATA = Path(__file__).parents[1] / "pyhifoo" / "files" / "data"
MATRICES = {"A": [[0.0, 1.5], [-2.25, -3.0]], "B": [[0.0], [2.0]], "C": [[1.0, 0.0]]}
ARRAYS = {key: np.array(value) for key, value in MATRICES.items()}


def assert_is_sample(plant, dt=0):
    assert {key: getattr(plant, key).tolist() for key in "ABC"} == MATRICES
    assert (plant.D.tolist(), plant.dt, plant.has_performance) == ([[0]], dt, False)


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def refusal(path, loader=load_plants):
    """Return the message for a bad file, which must be one line that names the file."""
    with pytest.raises(InputError) as caught:
        loader(path)
    message = str(caught.value)
    assert message.startswith(f"{path}: ")
    assert message.isprintable()
    return message


def response(system, s=0.3 + 0.7j):
    A = np.asarray(system.A)
    return system.D + system.C @ np.linalg.solve(s * np.eye(len(A)) - A, system.B)


def delayed_response(system, s=0.3 + 0.7j):
    """Return the response of a `System`, with the channels of its delays closed."""
    H, (p, m) = response(system, s), system.shape
    advances = np.diag(np.exp(s * np.array(dead_times(system))))
    return H[:p, :m] + H[:p, m:] @ np.linalg.solve(advances - H[p:, m:], H[p:, :m])
