"""A user's function is called on many numbers at once only if that gives the same values."""

import math

import numpy as np
import pytest

from qutip_pqsd.inputs.elementwise import at_once

X = np.linspace(-2, 3, 200)


def shifted(t):
    t -= 1
    t *= 2
    return np.sinc(t)


def guarded(t):
    try:
        return math.sqrt(t) if 1 < t < 1.1 else 0.0
    except TypeError:
        return 0.0


@pytest.mark.parametrize(
    "function",
    [
        lambda t: 2 * np.cos(t) ** 2 + 1j * np.exp(-abs(t)),
        lambda t: np.where(t > 0, np.tanh(t), 0.0),
        lambda t: (t > 0) * (t < 1) * 0.3 + ((t > 2) & (t < 2.5)) * t,
        lambda t: np.clip(t, 0, 1) % 0.3,
        lambda t: 4,
        shifted,
    ],
)
def test_plain_numpy_is_taken_at_once(function):
    x = X.copy()
    found = at_once(function, x)
    assert found is not None and np.array_equal(x, X)
    np.testing.assert_allclose(found, [function(t) for t in X.tolist()])


@pytest.mark.parametrize(
    "function",
    [
        lambda t: 1.0 * ((t > 1) + (t > 1.02) - (t > 1.1) - (t > 1.2)),
        lambda t: (t > 1) + (t > 1.02),  # which NumPy would read as "or"
        lambda t: np.sum(np.cos(t * np.arange(200))),
        lambda t: np.max([t, 0.0]),
        lambda t: t if t > 1 else 0.0,
        lambda t: math.cos(t),
        lambda t: t / np.size(t),
        lambda t: np.random.default_rng().normal() * t,
        lambda t: np.log(t),
        guarded,
    ],
)
def test_anything_that_could_differ_is_left_to_single_calls(function):
    with np.errstate(all="ignore"):
        assert at_once(function, X) is None
