"""The map of one period under a weak dissipator, from Magnus's series in the interaction picture.

Over a segment of time, let M_l be the integral of D(t) times Legendre's polynomial P_l. Then

    map = exp(M_0 + sum over l of [M_(l + 1), M_l] / 2)

up to the third order in the rates, however often D turns within the segment. The first coarse
solution leaves out the commutators. Later ones have twice as long segments as the fine solution.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from .. import costs, limits
from ..generator.matrices import is_diagonal, norm, product_in_time
from ..job import Job
from ..rounding import INPUT_ROUNDING
from .cycle import NODES, Cycle, Seen
from .full import FULL_RANK_AIM
from .method import Plan
from .stroboscopic import Stroboscopic

_PANELS = 3  # in a segment, at most: the work on its moments grows as the square of their number
_GAIN = 16  # of halving the segments, at fourth order
# Of the largest moment after M_0, below which the first plan leaves one out. The commutators then
# lack a per cent or so, where the coarse solution lacks all of them.
_FAINT = 0.1
_SHARE = 0.01  # of the tolerance, for Gauss's rule and for the series of the exponential
_MOST_PARTS = 2**10  # of a first segment, which gain a factor of 1e12
_USUAL_MOMENTS, _SEGMENT_RADIANS = 10, 100  # for the estimate of the time: as on a driven transmon


def _moment(seen: Seen, factors: np.ndarray) -> np.ndarray:
    """Return the sum of D over the points times these factors, as it acts on `packed` matrices."""
    n, factors = seen.K.shape[1], factors.astype(seen.K.real.dtype)
    left, right = (np.zeros((0, n * n), seen.K.dtype),) * 2
    if seen.pairs:
        left = np.vstack([factors[:, None] * Y.reshape(len(Y), -1) for _, Y in seen.pairs])
        right = np.vstack([X.reshape(len(X), -1) for X, _ in seen.pairs])
    # The factor of rho_cd in (Y rho X+ - K rho)_ab. The other half of D is the adjoint.
    half = (left.T @ right.conj()).reshape(n, n, n, n).transpose(0, 2, 1, 3)
    np.einsum("abcb->abc", half)[:] -= np.tensordot(factors, seen.K, 1)[:, None]
    for tensor, coefficients in seen.tensors:  # the states are then only phases
        (b, d), (a, c) = np.divmod(np.divmod(tensor.places, tensor.n), n)
        for phases, row in zip(np.einsum("tii->ti", seen.states), factors[:, None] * coefficients):
            turned = (phases[b] * phases[c]) * (phases[a] * phases[d]).conj()
            half[a, b, c, d] += row @ tensor.values * turned / 2
    even, odd = half.real.copy(), half.imag.copy()
    even += odd.transpose(0, 1, 3, 2)
    odd -= half.real.transpose(0, 1, 3, 2)
    even -= odd.transpose(1, 0, 2, 3)
    return even.reshape(n * n, n * n)


def _increment(exponent: np.ndarray, terms: int, dtype: Any) -> np.ndarray:
    """Return exp - 1 from so many terms of its series. The products are in this precision."""
    small, rest = exponent.astype(dtype), np.zeros(1, dtype)
    for k in range(terms, 1, -1):
        rest = product_in_time(small, small + rest) / k
    return exponent + rest


def _exponents(cycle: Cycle, level: int, dtype: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield M_0 and the commutators in this precision, for segments that are halved so often."""
    edges = cycle.edges
    for start, end in pairwise(cycle.finer(np.union1d(edges[::_PANELS], edges[-1]), 2**level)):
        seen = cycle.seen(np.r_[start, edges[(edges > start) & (edges < end)], end])
        factors = legvander(2 * (seen.times - start) / (end - start) - 1, len(seen.times) // 2).T
        sizes = np.linalg.norm(factors * seen.weights @ cycle.sketch(seen.times), axis=1)
        least = max(_FAINT / 4**level * sizes[1:].max(), INPUT_ROUNDING * sizes[0])
        count = np.flatnonzero(sizes > least).max(initial=0)
        mean, small = _moment(seen, factors[0]), seen if dtype is np.float64 else seen.in_single()
        # Each M_l stands to the right of M_(l + 1) - M_(l - 1).
        newer = mean.astype(dtype)
        older, total = np.zeros_like(newer), np.zeros_like(newer)
        for k in range(1, count + 2) if count else ():
            following = _moment(small, factors[k]) if k <= count else np.zeros_like(newer)
            total += product_in_time(following - older, newer)
            older, newer = newer, following
        yield mean, total / 2


class Averaged(Stroboscopic):
    """The method with that map."""

    @classmethod
    def refusal(cls, job: Job, rank: int) -> str | None:
        generator = job.generator
        plain = generator.H.constant and is_diagonal(generator.constant_H)
        if not (generator.only_pairs or plain):
            return "serves a secular equation only where H is diagonal"
        return super().refusal(job, rank)

    @classmethod
    def aim(cls, job: Job) -> float:
        """It has no steps for atol and rtol to apply to, so they apply to the whole run."""
        return float(cls.tolerances(job).max()) if job.sets_step_tolerances else FULL_RANK_AIM

    @classmethod
    def slowdown(cls, tightening: float) -> float:
        """The two solutions then have three times the first segments, or more."""
        return 3 * (tightening / _GAIN) ** 0.25 if tightening > 1 else 1.0

    @classmethod
    def map_seconds(cls, job: Job) -> float:
        generator, n, period = job.generator, job.n, job.generator.curves.period
        fastest = max(generator.peak_rate, generator.peak_frequency / _SEGMENT_RADIANS)
        segments = max(period * fastest, 1)
        points = _PANELS * NODES * len(generator.pairs)
        moment = costs.FLOP * (n**6 + 4 * points * n**4) + 10 * costs.ENTRY * n**4
        seen = 32 * costs.FLOP * points * n**3 + 1000 * costs.CALL
        return segments * (1.5 * _USUAL_MOMENTS * moment + seen)

    def refined(self, steps: float, exponentials: float) -> Plan | None:
        """The first coarse solution says little of how far the segments have to be cut."""
        if (finer := super().refined(steps, exponentials)) and self.plan.tightening == 1:
            return replace(finer, tightening=_GAIN)
        return finer

    def maps(self, job: Job) -> np.ndarray:
        tolerance, n = max(self.plan.precision.atol, self.plan.precision.rtol), job.n
        decay = max(job.generator.peak_rate * job.span, 1)
        cycle = Cycle(job.generator, max(_SHARE * tolerance / decay, INPUT_ROUNDING))
        level = math.ceil(round(math.log(self.plan.tightening, _GAIN), 9))
        limits.require_count(2**level, "segments of a period", "Loosen the tolerance.", _MOST_PARTS)
        self.error, self.basis = decay * cycle.error, cycle.modes.vectors
        self.order, dtype = (4, np.float64) if level else (2, np.float32)
        changes = [np.zeros(0), np.zeros(0)]

        def extend(k: int, exponent: np.ndarray) -> None:
            """Take one solution through a segment. The coarse one has a term less."""
            size, terms = norm(exponent), 2
            while size**terms > _SHARE * tolerance * math.factorial(terms + 1):
                terms += 1
            new, old = _increment(exponent, terms - k, dtype), changes[k]
            changes[k] = new + old + product_in_time(new, old) if old.size else new

        for mean, commutators in _exponents(cycle, level, dtype):
            extend(0, mean + commutators)
            if not level:
                extend(1, mean)
        for mean, commutators in _exponents(cycle, level - 1, dtype) if level else ():
            extend(1, mean + commutators)
        out, mirror = np.empty((2, n * n, n * n)), np.arange(n * n).reshape(n, n).T.ravel()
        angles = cycle.angles.reshape(-1, 1)
        for row, each in zip(out, changes):
            each.flat[:: n * n + 1] += 1
            np.subtract(np.cos(angles) * each, np.sin(angles) * each[mirror], out=row)
        return out
