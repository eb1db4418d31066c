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

import numpy as np
from numpy.polynomial.legendre import legvander

from .. import costs, limits
from ..generator.matrices import is_diagonal, norm, product_in_time
from ..job import Job
from ..rounding import INPUT_ROUNDING
from .cycle import NODES, Cycle, Seen
from .full import FULL_RANK_AIM
from .method import Plan
from .powers import Increments, Maps, Turn
from .stroboscopic import Stroboscopic

_PANELS = 3  # in a segment, at most: the work on its moments grows as the square of their number
_GAIN = 16  # of halving the segments, at fourth order
# Of the largest commutator, below which the first plan leaves one out. The coarse solution has none.
_FAINT = 0.1
_SHARE = 0.01  # of the tolerance, for Gauss's rule and for the series of the exponential
_MOST_PARTS = 2**10  # of a first segment, which gain a factor of 1e12
_USUAL_MOMENTS, _SEGMENT_RADIANS = 6, 100  # for the estimate of the time: as on a driven transmon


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


def _increments(exponent: np.ndarray, omitted: float) -> tuple[np.ndarray, np.ndarray]:
    """Return exp - 1 from its series, and the same without the last term.

    The first term that is left out is at most this share of the exponent.
    """
    size, count, term, total = norm(exponent), 1, exponent, exponent
    while count < 2 or size**count > omitted * math.factorial(count + 1):
        count += 1
        term = product_in_time(exponent, term)
        term /= count
        before, total = total, total + term
    return total, before


def _commuting_pairs(places: np.ndarray, sketch: np.ndarray, share: float) -> np.ndarray:
    """Return a few complex factors f at the points, which stand for all of Legendre's polynomials.

    The commutators of the series add up to those of the moments of Im f and Re f. They are an
    antisymmetric form in time, and its leading parts are found on a `sketch` of D times the weights.
    Parts below this share of the largest are left out.
    """
    values = legvander(places, len(places) // 2)
    form = values[:, 1:] @ values[:, :-1].T
    samples = sketch.view(float) / (np.abs(sketch).max() or 1.0)
    images = (form - form.T) @ samples
    sizes, mixing = np.linalg.eigh(1j * samples.T @ images)
    kept = sizes > max(share * sizes[-1], INPUT_ROUNDING * (samples**2).sum())
    return np.transpose(images @ mixing[:, kept] / np.sqrt(sizes[kept]))


def _exponents(cycle: Cycle, level: int, single: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield M_0 and the commutators, for segments that are halved so often."""
    edges = cycle.edges
    for start, end in pairwise(cycle.finer(np.union1d(edges[::_PANELS], edges[-1]), 2**level)):
        seen = cycle.seen(np.r_[start, edges[(edges > start) & (edges < end)], end])
        sketch = seen.weights[:, None] * cycle.sketch(seen.times)
        places = 2 * (seen.times - start) / (end - start) - 1
        mean = _moment(seen, np.ones(len(places)))  # whose terms may cancel, and so in double
        if single:
            mean, seen = mean.astype(np.float32), seen.in_single()
        total = np.zeros_like(mean)
        for factors in _commuting_pairs(places, sketch, _FAINT / _GAIN**level):
            first, second = _moment(seen, factors.imag), _moment(seen, factors.real)
            total += product_in_time(first, second)
            total -= product_in_time(second, first)
        yield mean, total


class Averaged(Stroboscopic):
    """The method with that map. Its first plan is in single precision."""

    first_kind = Increments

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
        """The two solutions then have three times the first segments, in double precision."""
        return 6 * (tightening / _GAIN) ** 0.25 if tightening > 1 else 1.0

    @classmethod
    def map_seconds(cls, job: Job) -> float:
        generator, n, period = job.generator, job.n, job.generator.curves.period
        fastest = max(generator.peak_rate, generator.peak_frequency / _SEGMENT_RADIANS)
        segments = max(period * fastest, 1)
        points = _PANELS * NODES * len(generator.pairs)
        moment = costs.FLOP * (n**6 + 4 * points * n**4) + 10 * costs.ENTRY * n**4
        seen = 32 * costs.FLOP * points * n**3 + 1000 * costs.CALL
        return segments * (_USUAL_MOMENTS * moment + seen)

    def refined(self, steps: float, exponentials: float) -> Plan | None:
        """The first coarse solution says little of how far the segments have to be cut."""
        if (finer := super().refined(steps, exponentials)) and self.plan.tightening == 1:
            return replace(finer, tightening=_GAIN)
        return finer

    def maps(self, job: Job) -> Maps:
        tolerance = max(self.plan.precision.atol, self.plan.precision.rtol)
        decay = max(job.generator.peak_rate * job.span, 1)
        cycle = Cycle(job.generator, max(_SHARE * tolerance / decay, INPUT_ROUNDING))
        level = math.ceil(round(math.log(self.plan.tightening, _GAIN), 9))
        limits.require_count(2**level, "segments of a period", "Loosen the tolerance.", _MOST_PARTS)
        self.basis, self.order = cycle.modes.vectors, 4 if level else 2
        self.error = decay * cycle.error + float(np.finfo(np.float32).eps) * (not level)
        changes, omitted = [np.zeros(0), np.zeros(0)], _SHARE * tolerance

        def extend(k: int, new: np.ndarray) -> None:
            """Take one of the two solutions through a segment."""
            old = changes[k]
            changes[k] = new + old + product_in_time(new, old) if old.size else new

        turn = Turn(cycle.angles)
        if not level:  # the product of M_0 and a commutator is of the third order
            for mean, commutators in _exponents(cycle, 0, single=True):
                fine, coarse = _increments(mean, omitted)
                extend(0, fine + commutators)
                extend(1, coarse)
            return Increments.of(turn, changes)
        for k in range(2):
            for mean, commutators in _exponents(cycle, level - k, single=False):
                extend(k, _increments(mean + commutators, omitted)[k])
        return Maps(np.array([turn.plus(turn.after(change)) for change in changes]), job.n)
