"""The interaction picture of H, which may depend on time.

It solves dU/dt = -i H U on panels, and forms U+ X U for each coupling X.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .. import limits
from ..generator.matrices import dag, products
from ..generator.polynomials import (
    LEGENDRE,
    ORDER,
    POINTS,
    Measured,
    Piecewise,
    combine,
    integrals,
    next_terms,
    points,
    refine,
    worst,
)
from ..limits import chunks
from ..rounding import DERIVED_ROUNDING

Matrices = Callable[[np.ndarray], np.ndarray]  # times -> (times, n, n)


class Frame(NamedTuple):
    """U(t) and the couplings U+ X U over one stretch of time.

    Each element of a matrix is one function on the panels.
    """

    U: Piecewise
    couplings: list[Piecewise]
    last: np.ndarray  # U at the end
    error: float  # of the couplings, relative to them and as a mean over time
    blurred: bool = False  # whether it is so old that only its moments are kept, on one panel


@cache
def _integrals() -> np.ndarray:
    """Return the map from the values at POINTS to the integrals from -1 up to each of them."""
    return integrals(POINTS, POINTS)


def _propagators(exponents: np.ndarray) -> np.ndarray:
    """Return U from the start of each panel, by Picard's iteration on -i H times half the width.

    Both have the shape (ORDER, panels, n, n), at POINTS.
    """
    one = np.eye(exponents.shape[-1])
    exponents = exponents - np.einsum("...ii", exponents)[..., None, None] / len(one) * one
    term = combine(_integrals(), exponents.reshape(ORDER, -1)).reshape(exponents.shape)
    total = one + term
    while (
        np.abs(term[-1].view(float)).max() > DERIVED_ROUNDING
        or np.abs(term).max() > DERIVED_ROUNDING
    ):
        term = combine(_integrals(), products(exponents, term).reshape(ORDER, -1))
        term = term.reshape(exponents.shape)
        total += term
    return total


def follow(
    H: Matrices | np.ndarray,
    couplings: Sequence[Matrices],
    edges: np.ndarray,
    first: np.ndarray,
    precision: float,
) -> Frame:
    """Return the frame that starts from the propagator `first`.

    H is a function of time, or an array of constant energies. It must turn the state by no more
    than a few radians between neighbouring `edges`.
    """
    n, span, heights = len(first), edges[-1] - edges[0], np.full(len(couplings) + 1, 1e-300)

    def local(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        times, halves = points(starts, ends).T.ravel(), (ends - starts) / 2
        if callable(H):
            U = _propagators(-1j * halves[:, None, None] * H(times).reshape(ORDER, -1, n, n))
        else:
            U = np.exp(-1j * np.outer(POINTS + 1, halves)[..., None] * H)[..., None] * np.eye(n)
        seen = [products(dag(U), products(X(times).reshape(U.shape), U)) for X in couplings]
        series = combine(LEGENDRE.fit, np.stack([U, *seen], axis=2).reshape(ORDER, -1))
        return series.reshape(ORDER, len(starts), -1).swapaxes(0, 1)

    def measure(starts: np.ndarray, ends: np.ndarray) -> Measured:
        # Besides the frame, the memory holds its convolution, and copies of both.
        limits.require(
            4 * 16.0 * ORDER * len(starts) * n * n * len(heights),
            "The memory of the baths",
            "Truncate the space, shorten tlist, or use lamb_shift=True in place of bath_memory.",
        )
        parts = chunks(len(starts), 4 * ORDER * n * n)
        series = np.concatenate([local(starts[part], ends[part]) for part in parts])
        each = np.split(series, len(heights), axis=2)
        np.maximum(heights, [np.abs(one[:, :3]).max() for one in each], out=heights)
        errors = np.max([next_terms(one) / h for one, h in zip(each, heights)], axis=0)
        shares = errors * (ends - starts) / span
        return Measured(series, shares, worst(shares, precision / 2) & (errors > DERIVED_ROUNDING))

    found, errors = refine(measure, edges)
    series = found.series.reshape(len(errors), ORDER, -1, n, n)
    U = np.empty((len(series) + 1, n, n), complex)
    U[0], one = first, np.eye(n)
    for k, step in enumerate(series[:, :, 0].sum(axis=1)):
        moved = step @ U[k]
        U[k + 1] = moved @ (1.5 * one - 0.5 * moved.conj().T @ moved)  # this keeps it unitary
    for part in chunks(len(series), series[0].size):
        before = U[:-1][part, None, None]
        series[part] = products(series[part], before)
        series[part, :, 1:] = products(dag(before), series[part, :, 1:])
    each = [Piecewise(found.breaks, one) for one in np.split(found.series, len(heights), axis=2)]
    return Frame(each[0], each[1:], U[-1], float(errors.sum()))
