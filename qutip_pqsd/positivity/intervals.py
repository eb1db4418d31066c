"""The extension of a verdict from single times to every time between them.

The dissipator is a Hermitian matrix over the span of its operators, and on each piece of the table
that matrix is a polynomial in time. A polynomial stays within the convex hull of its Bernstein
coefficients, and the CP-divisible and the P-divisible dissipators are convex sets. So if those
coefficients pass, every time in the cell does. If not, the cell is halved.
"""

from collections.abc import Callable
from functools import reduce
from operator import iadd
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import comb

from ..generator.generator import Generator
from ..generator.matrices import Snapshot, as_csr, dag, stack, traceless, unstack, zero
from ..generator.polynomials import CHEBYSHEV, ORDER, POINTS, bisect
from ..limits import chunks

Margin = Callable[[np.ndarray], np.ndarray]  # of each matrix: negative if it fails

_X, _K = (POINTS[:, None] + 1) / 2, np.arange(ORDER)
_TO_BERNSTEIN = np.linalg.inv(comb(ORDER - 1, _K) * _X**_K * (1 - _X) ** _K[::-1])
_FAILS, _PASSES = 2, 3  # tolerances: below the first at a node, and above the second in the hull


class Kossakowski:
    """The Kossakowski matrix A of a generator, at many times at once.

    The jump terms are sum_ab A_ab F_a rho F_b+, for orthonormal traceless F. A pair adds y x+ +
    x y+, where x and y are the coordinates of X and Y. No operator is formed at any time.
    """

    def __init__(self, generator: Generator) -> None:
        self.generator, self.n = generator, generator.n
        groups = [term.span() for term in generator.terms]
        bare = [traceless(as_csr(term)) for terms in groups for term in terms]
        self.keys, rows = stack(bare or [zero(self.n)])
        lengths = np.linalg.norm(units := rows.toarray(), axis=1, keepdims=True) + 1e-300
        _, sizes, basis = np.linalg.svd(units / lengths, full_matrices=False)
        self.basis = basis[sizes > 1e-13]
        found = np.split(units @ dag(self.basis), np.cumsum([len(terms) for terms in groups]))
        self._terms = [term.kossakowski(own) for term, own in zip(generator.terms, found)]

    def __call__(self, times: np.ndarray) -> np.ndarray:
        rows = self.generator.curves(times)
        size = len(self.basis)
        total = np.zeros((len(times), size, size), complex)
        return reduce(iadd, (term(rows) for term in self._terms), total)

    def operators(self) -> list[sp.csr_array]:
        return unstack(self.keys, sp.csr_array(self.basis), self.n)

    def channels(self, matrix: np.ndarray) -> Snapshot:
        rates, mixing = np.linalg.eigh(matrix)
        return Snapshot(
            zero(self.n), unstack(self.keys, sp.csr_array(mixing.T @ self.basis), self.n), rates
        )


class Examination(NamedTuple):
    """What an examination of all times has found."""

    failure: float | None  # the earliest time that was found to fail
    complete: bool  # whether all earlier times passed


def certify(
    matrices: Kossakowski,
    margin: Margin,
    tolerance: Callable[[np.ndarray], np.ndarray],
    end: float,
    budget: float,
) -> Examination:
    """Examine the times up to `end`, in at most `budget` cells."""
    breaks = matrices.generator.curves.breaks
    narrowest = 1e-12 * np.ptp(breaks) + 64 * np.spacing(np.abs(breaks).max())
    failure = None

    def is_doubtful(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        nonlocal budget, end, failure
        wide, wanted = ends - starts > narrowest, starts < end
        starts, ends, marks = starts[wanted], ends[wanted], np.zeros(len(wanted), bool)
        if (budget := budget - len(starts)) < 0:
            return marks
        doubtful = marks[: len(starts)]
        for part in chunks(len(starts), ORDER * len(matrices.basis) ** 2 + 1):
            times = starts[part, None] + np.outer(ends[part] - starts[part], _X)
            allowed = tolerance(times.ravel()).reshape(times.shape)
            values = matrices(times.ravel()).reshape(*times.shape, *[len(matrices.basis)] * 2)
            tails = np.abs(np.einsum("kj,cjab->ckab", CHEBYSHEV.fit[-2:], values)).max(
                axis=(1, 2, 3)
            )
            hull = margin(np.einsum("kj,cjab->ckab", _TO_BERNSTEIN, values)).min(axis=1)
            doubtful[part] = bad = hull - tails < -_PASSES * allowed.max(axis=1)
            failed = times[bad][margin(values[bad]) < -_FAILS * allowed[bad]]
            if len(failed) and failed.min() < end:
                failure = float(failed.min())
                end = starts[part][np.searchsorted(starts[part], failed.min(), "right") - 1]
                break
        return marks & wide

    bisect(breaks, is_doubtful)
    return Examination(failure, budget >= 0)
