import control
import numpy as np
import pytest

from pyhifoo import PID, InputError, Series, TransferFunction
from pyhifoo.cli.problem_file import read_structure
from pyhifoo.structures import as_structure, from_description
from pyhifoo.structures.maps import Frame, Guess
from pyhifoo.systems.controller import Controller

NAMES = [
    "pi*lead*notch",
    "type3",
    "lead",
    "pid*lowpass2*lowpass",
    "pd*notch*notch",
    "integrator",
]


def drawn(structure, dt, seed=0, shape=(1, 1), order=0):
    frame = Frame(*shape, order, dt)
    parameters = structure.bind(frame._replace(order=structure.orders(frame)[-1]))
    rates = np.geomspace(0.5, 2, parameters.frame.order) * (dt or 1)
    centre, scale = parameters.typical(Guess(np.ones(shape), *map(np.ones, shape), rates))
    theta = centre + scale * np.random.default_rng(seed).uniform(0.1, 0.6, parameters.size)
    return parameters, np.clip(theta, parameters.lower, parameters.upper)


def controller(parameters, theta):
    return Controller.from_matrix(parameters.matrix(theta), *parameters.frame[2:])


def formula(factors, g, x, T):
    """The transfer function as the manual gives it."""
    over_s = T / (x - 1) if T else 1 / x
    rate = 1 / (over_s + g.get("Tf", 0) + T)
    value, seen = g.get("K", g.get("Kp")) + g.get("Ki", 0) * over_s + g.get("Kd", 0) * rate, []
    for name in factors:
        label = name + "2" * (name in seen)
        seen.append(name)
        own = {key.split(".")[1]: v for key, v in g.items() if key.startswith(label + ".")}
        w = own.get("frequency")
        warp = w / np.tan(w * T / 2) if T and len(own) > 1 and w else 2 / (T or 1)
        s = warp * (x - 1) / (x + 1) if T else x
        if name == "integrator":
            value = value * over_s
        elif name == "lead":
            value = value * (s / own["zero"] + 1) / (s / own["pole"] + 1)
        elif name == "lowpass":
            value = value * w / (s + w)
        elif name == "lowpass2":
            value = value * w * w / (s * s + 2 * own["damping"] * w * s + w * w)
        elif name == "notch":
            below = s * s + 2 * own["width"] * w * s + w * w
            value = value * (1 + 2 * (own["depth"] - 1) * own["width"] * w * s / below)
    return value


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("name", NAMES)
def test_a_series_is_its_formula_with_true_slopes_and_is_found_again(name, dt):
    structure = from_description(Series(name).describe())
    parameters, theta = drawn(structure, dt)
    K, gains = controller(parameters, theta), parameters.gains(theta)
    points = np.exp(1j * dt * np.geomspace(0.1, 30, 9)) if dt else 1j * np.geomspace(0.1, 30, 9)
    assert K.response(points).ravel() == pytest.approx(
        formula(structure.factors, gains, points, dt)
    )
    steps = 1e-6 * np.eye(parameters.size)
    slopes = [(parameters.matrix(theta + h) - parameters.matrix(theta - h)).ravel() for h in steps]
    assert parameters.jacobian(theta) == pytest.approx(np.transpose(slopes) / 2e-6, 1e-5, 1e-6)
    assert parameters.locate(K.matrix, gains) == pytest.approx(theta)
    other = control.canonical_form(K.to_system(), "observable")[0]
    again = controller(parameters, parameters.fit(Controller(*control.ssdata(other), dt)))
    assert again.response(points) == pytest.approx(K.response(points), rel=1e-8)


def test_a_series_may_be_a_gain_alone():
    parameters, theta = drawn(Series("p"), 0)
    assert parameters.gains(theta) == {"Kp": parameters.matrix(theta).item()}


def test_the_names_and_bounds_of_a_series():
    structure = read_structure({"kind": "type3", "lower": {"lead2": {"pole": 7}, "K": 0}})
    parameters, theta = drawn(structure, 0)
    gains = parameters.gains(np.clip(0 * theta - 1, parameters.lower, parameters.upper))
    assert list(gains) == ["K", "lead.zero", "lead.pole", "lead2.zero", "lead2.pole"]
    assert (gains["K"], gains["lead2.pole"]) == pytest.approx((0, 7))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_structure("pi*leed"), "unknown factor 'leed'"),
        (lambda: Series("pi", "pid"), "only one of"),
        (lambda: drawn(Series("lead", lower={"zero": 1}), 0), "expected K, lead.zero, lead.pole"),
        (lambda: drawn(Series("lead"), 0, shape=(2, 2)), "a series is for one loop"),
        (lambda: drawn(as_structure("diagonal-pi"), 0, shape=(1, 2)), "pairs its signals"),
    ],
)
def test_what_is_no_series_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_diagonal_pid_has_no_other_gains():
    parameters, theta = drawn(PID(diagonal=True, upper={"Kp": [0.01, 9]}), 0, shape=(2, 2))
    H = controller(parameters, theta).response(np.array([1j]))[0]
    assert parameters.size == 7 and H[0, 1] == H[1, 0] == 0 != H[0, 0] * H[1, 1]
    assert parameters.gains(theta)["Kp"][0, 0] == 0.01


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_transfer_function_holds_its_integrator(dt):
    parameters, theta = drawn(TransferFunction(integrators=1), dt, order=3)
    K = controller(parameters, theta)
    assert np.abs(np.linalg.eigvals(K.A) - bool(dt)).min() < 1e-12
    assert parameters.fit(K) == pytest.approx(theta, rel=1e-6)
    assert parameters.locate(K.matrix, parameters.gains(theta)) == pytest.approx(theta)
