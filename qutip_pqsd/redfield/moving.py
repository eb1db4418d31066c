"""Matrices that H or a spectrum changes with time, tabulated as closely as the call needs.

Each value may cost a diagonalisation. So a piece of time is halved only until its error, as a rate
at which it can change the state, fits the tolerance, and its values go straight into the table.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .. import limits
from ..generator.curves import JUMP_WIDTH, cuts, narrowest, too_rough
from ..generator.matrices import random_elements, row_norms
from ..generator.polynomials import (
    CHEBYSHEV,
    MOST_PIECES,
    ORDER,
    ROUNDS,
    Sampler,
    bisect,
    combine,
    points,
)
from ..generator.tabulated import Tabulated
from ..inputs.table import COMPUTED, MatrixBasis, Table
from ..limits import chunks, in_chunks
from .filter import Stretch

# The shares of the tolerance: for the pieces in proportion to their widths, for those that hold a
# kink or a jump, and for what the constant terms leave out.
_SMOOTH, _ROUGH, _LEFT_OUT = 0.75, 0.1, 0.15
_TAIL = [ORDER // 2 - 1, ORDER // 2, ORDER - 2, ORDER - 1]  # the degrees that show the error


def _errors(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the greatest error and that of the integral over the width, by piece and function.

    The first is the size of the last terms. The integral of T_k is at most the width over 2 k. But
    the nodes take the degree 2 ORDER - 2 for a constant, and that term is found by a power law.
    """
    flat = values.reshape(len(values), ORDER, -1)
    tail = row_norms(combine(CHEBYSHEV.fit[_TAIL], flat).reshape(len(flat), -1, *values.shape[2:]))
    middle, last = tail[:, :2].max(axis=1), tail[:, 2:].max(axis=1)
    return last, last * (1 / (2 * ORDER) + last / np.maximum(middle, last + 1e-300))


class MovingTable:
    """The table of some matrix functions of time, with its `breaks` and its measured errors.

    `error_rate` is the mean rate at which those can change the state, and `precision` their
    greatest size relative to the functions, away from any jump.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[np.ndarray], np.ndarray],
        size: int,
        weights: np.ndarray,
        floors: np.ndarray,
        stretch: Stretch,
        probes: np.ndarray,
        real: bool = False,
    ) -> None:
        """Halve the pieces between the breaks of the stretch.

        function: from times to matrices of this `size`, by time and function.
        weights: for each function, the rate that an error with a Frobenius norm of 1 stands for.
        floors: the norms below which they are not followed in proportion: they may be rounding.
        probes: the times at which to look for narrow features.
        real: whether the coefficients of the terms have to be real.
        """
        self.function, self.size, self.weights, self.stretch = function, size, weights, stretch
        self.scales, self.error_rate, self.precision = floors + 1e-300, 0.0, COMPUTED
        self._bases = [MatrixBasis(name, COMPUTED, real) for _ in weights]
        self._starts: list[np.ndarray] = []  # of the pieces, in the order in which they were taken
        self._entries = len(weights) * size**2

        def sketch(times: np.ndarray) -> np.ndarray:
            return in_chunks(times, self._entries, lambda t: random_elements(function(t)))

        self._sampler = Sampler(sketch, probes, lambda x: np.zeros(x.shape[::2]), CHEBYSHEV)
        tlist, self.span = np.unique(stretch.tlist), float(np.ptp(stretch.breaks))
        found = bisect(stretch.breaks, self._round, partial(cuts, tlist=tlist))
        self.breaks = found if self.span else stretch.breaks
        left_out = np.array([basis.left_out for basis in self._bases])
        self.error_rate += float(weights @ left_out)
        self.precision += float((left_out / self.scales).max())

    def _round(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Take those of these pieces that are good enough, and return which are not."""
        taken, parts = sum(map(len, self._starts)), chunks(len(starts), ORDER * self._entries)
        self._check_size(taken + len(starts))
        bad = np.concatenate([self._take(starts[x], ends[x], len(starts)) for x in parts])
        if bad.sum() > MOST_PIECES // 2:
            raise too_rough("A spectrum in a_ops", starts[bad][0])
        return bad

    def _check_size(self, pieces: int) -> None:
        terms = sum(len(basis.rows) for basis in self._bases)
        limits.check_table(
            pieces, terms + len(self._bases), sum(x.rows.nbytes for x in self._bases)
        )

    def _take(self, starts: np.ndarray, ends: np.ndarray, in_round: int) -> np.ndarray:
        matrices, widths = self.function(points(starts, ends).ravel()), ends - starts
        values = np.ascontiguousarray(matrices).reshape(len(starts), ORDER, len(self.weights), -1)
        self.scales = np.maximum(self.scales, row_norms(values).max(axis=(0, 1)))
        greatest, mean = _errors(values)
        if len(self._sampler.probes):  # a random element is about twice Frobenius' norm
            series = combine(CHEBYSHEV.fit, random_elements(matrices).reshape(values.shape[:3]))
            missed = self._sampler.errors(starts, ends, series) / 2
            greatest, mean = np.maximum(greatest, missed), np.maximum(mean, missed)
        rates, shares = mean @ self.weights, widths / (self.span or 1.0)
        allowed = self.stretch.accuracy.allowed(float(self.weights @ self.scales))
        relative = (greatest / self.scales).max(axis=1) * (shares >= JUMP_WIDTH)
        bad = (rates > _SMOOTH * allowed) & (
            rates * shares > _ROUGH * allowed / (ROUNDS * in_round)
        )
        bad |= relative > self.stretch.accuracy.resolution
        bad &= widths > narrowest(self.stretch.breaks)
        if (good := ~bad).any():
            self.error_rate += float(rates[good] @ shares[good])
            self.precision = max(self.precision, relative[good].max())
            self._starts.append(starts[good])
            share = _LEFT_OUT * allowed / float(self.weights @ self.scales + 1e-300)
            for k, basis in enumerate(self._bases):
                basis.tolerance, basis.scale = max(share, COMPUTED), self.scales[k]
                basis.extend(
                    values[slice(None) if good.all() else good, :, k].reshape(-1, self.size**2)
                )
            self._check_size(sum(map(len, self._starts)))
        return bad

    def entered(self, table: Table) -> list[Tabulated]:
        """Return the functions, and enter their coefficients into a table on these `breaks`."""
        order = np.argsort(np.concatenate(self._starts))
        rows = (ORDER * order[:, None] + np.arange(ORDER)).ravel()
        return [table.operator(basis, self.size, rows) for basis in self._bases]
