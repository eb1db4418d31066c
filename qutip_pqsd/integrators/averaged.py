"""The map of one period under a weak dissipator, from Magnus's series in the interaction picture.

Over a segment of time, let M_l be the integral of D(t) times Legendre's polynomial P_l. Then

    map = exp(M_0 + sum over l of [M_(l + 1), M_l] / 2)

up to the third order in the rates, however often D turns within the segment. So the first plan for
a weak dissipator has long segments, and its coarse solution leaves out the commutators. Halving a
segment changes the third order only once it is shorter than a turn of D. So any other plan has such
short segments, and its coarse solution has them twice as long as the fine one.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import legvander

from .. import costs, limits
from ..generator.generator import Generator
from ..generator.matrices import is_diagonal, norm, product_in_time
from ..generator.polynomials import divided
from ..job import Job
from ..rounding import INPUT_ROUNDING
from ..stepping.features import jumps
from .cycle import NODES, Cycle, Seen
from .full import FULL_RANK_AIM
from .method import Plan, Priority
from .powers import Increments, Maps, Turn
from .stroboscopic import Stroboscopic

_FEW_LEVELS = 3  # up to which the map from another method takes only milliseconds
# The bound on the decay in a period, up to which long segments are tried. With more, their error
# was seen to exceed the bars, which the benchmark's section "periodic" measures.
_WEAK = 0.5
_PANELS = 3  # in a long segment, at most: the work on its moments grows with their square
_TURN = math.pi  # radians of D in a short one, so that none of its frequencies is aliased
_GAIN = 16  # of halving those, at fourth order
_MOST_PARTS = 2**10  # segments of a period, or parts of one: a limit on the work, by judgement
# Of the largest commutator, below which a first plan leaves one out. Its coarse solution has none.
# On transmon((6, 6)) the second is 0.07 of the first, and would add a fifth to the time.
_FAINT = 0.1
_SHARE = 0.01  # of the tolerance, for Gauss's rule and for the series of the exponential
# For the estimate of the time, as on a driven transmon: the moments of a segment, and the bound on
# what H turns in a long one.
_USUAL_MOMENTS, _USUAL_RADIANS = 4, 200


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
    antisymmetric form in time, and its leading parts are found on a `sketch` of D times the
    weights. Parts below this share of the largest are left out.
    """
    values = legvander(places, len(places) // 2)
    form = values[:, 1:] @ values[:, :-1].T
    samples = sketch.view(float) / (np.abs(sketch).max() or 1.0)
    images = (form - form.T) @ samples
    sizes, mixing = np.linalg.eigh(1j * samples.T @ images)
    kept = sizes > max(share * sizes[-1], INPUT_ROUNDING * (samples**2).sum())
    return np.transpose(images @ mixing[:, kept] / np.sqrt(sizes[kept]))


def _exponents(
    cycle: Cycle, segments: np.ndarray, share: float, single: bool = False
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield M_0 and the commutators down to this share, for each segment between those times."""
    edges = cycle.edges
    for start, end in pairwise(segments):
        seen = cycle.seen(np.r_[start, edges[(edges > start) & (edges < end)], end])
        sketch = seen.weights[:, None] * cycle.sketch(seen.times)
        places = 2 * (seen.times - start) / (end - start) - 1
        mean = _moment(seen, np.ones(len(places)))  # whose terms may cancel, and so in double
        if single:
            mean, seen = mean.astype(np.float32), seen.in_single()
        total = np.zeros_like(mean)
        for factors in _commuting_pairs(places, sketch, share):
            first, second = _moment(seen, factors.imag), _moment(seen, factors.real)
            total += product_in_time(first, second)
            total -= product_in_time(second, first)
        yield mean, total


def _short_segments(generator: Generator) -> np.ndarray:
    """Return the ends of segments in which D turns little, and the state decays by at most 1."""
    cycle = Cycle(generator, 1.0)
    ends = cycle.edges[[0, -1]]
    edges = np.union1d(ends, jumps(generator.last_period, ends[1]))
    return divided(edges, max(cycle.frequency() / _TURN, generator.peak_rate))


def _level(job: Job, tightening: float) -> int:
    """Return 0 for the long segments of a first plan, or else how often short ones are halved."""
    is_weak = job.generator.peak_rate * job.generator.curves.period <= _WEAK
    return math.ceil(round(math.log(tightening, _GAIN), 9)) + (not is_weak)


class Averaged(Stroboscopic):
    """The method with that map."""

    @classmethod
    def refusal(cls, job: Job, rank: int) -> str | None:
        generator = job.generator
        if found := super().refusal(job, rank):
            return found
        fastest = max(generator.peak_rate, generator.peak_frequency / _USUAL_RADIANS)
        if fastest * generator.curves.period > _MOST_PARTS:
            return "would need too many segments"
        plain = generator.only_pairs or (generator.H.constant and is_diagonal(generator.constant_H))
        return None if plain else "serves a secular equation only where H is diagonal"

    @classmethod
    def priority(cls, job: Job, rank: int) -> Priority:
        return Priority.PREFERRED if job.n > _FEW_LEVELS else Priority.LAST_RESORT

    @classmethod
    def aim(cls, job: Job) -> float:
        """It has no steps for atol and rtol to apply to, so they apply to the whole run."""
        return float(cls.tolerances(job).max()) if job.sets_step_tolerances else FULL_RANK_AIM

    @classmethod
    def kind(cls, job: Job, tightening: float) -> type[Maps]:
        return Maps if _level(job, tightening) else Increments

    @classmethod
    def _segments(cls, job: Job, tightening: float) -> float:
        """Estimate the work of both solutions, in segments of single precision."""
        generator, level = job.generator, _level(job, tightening)
        if not level:
            return max(generator.peak_frequency * generator.curves.period / _USUAL_RADIANS, 1)
        return 2 * 3 * 2 ** (level - 1) * (len(job.shared(_short_segments, generator)) - 1)

    @classmethod
    def slowdown(cls, job: Job, tightening: float) -> float:
        return cls._segments(job, tightening) / cls._segments(job, 1)

    @classmethod
    def map_seconds(cls, job: Job) -> float:
        n, points = job.n, _PANELS * NODES * len(job.generator.pairs)
        moment = costs.FLOP * (n**6 + 4 * points * n**4) + 5 * costs.ENTRY * n**4
        seen = 32 * costs.FLOP * points * n**3 + 500 * costs.CALL
        return cls._segments(job, 1) * (_USUAL_MOMENTS * moment + seen)

    def refined(self, steps: float, exponentials: float) -> Plan | None:
        """Without commutators, the coarse solution says little of how short segments have to be."""
        finer = super().refined(steps, exponentials)
        is_first = isinstance(self.powers[0], Increments)
        return replace(finer, tightening=_GAIN) if finer and is_first else finer

    def maps(self, job: Job) -> Maps:
        decay, level = max(job.generator.peak_rate * job.span, 1), _level(job, self.plan.tightening)
        limits.require_count(2**level, "segments of a period", "Loosen the tolerance.", _MOST_PARTS)
        cycle = Cycle(job.generator, max(_SHARE * self.tolerance / decay, INPUT_ROUNDING))
        self.basis, self.order = cycle.modes.vectors, 4 if level else 2
        self.error = decay * cycle.error + float(np.finfo(np.float32).eps) * (not level)
        changes, omitted, turn = [np.zeros(0)] * 2, _SHARE * self.tolerance, Turn(cycle.angles)

        def extend(k: int, new: np.ndarray) -> None:
            """Take one of the two solutions through a segment."""
            old = changes[k]
            changes[k] = new + old + product_in_time(new, old) if old.size else new

        if not level:  # the product of M_0 and a commutator is of the third order
            segments = np.union1d(cycle.edges[::_PANELS], cycle.edges[-1])
            for mean, commutators in _exponents(cycle, segments, _FAINT, single=True):
                fine, coarse = _increments(mean, omitted)
                extend(0, fine + commutators)
                extend(1, coarse)
            return Increments.of(turn, changes)
        for k, halvings in enumerate((level, level - 1)):
            segments = divided(job.shared(_short_segments, job.generator), 0.0, 2**halvings)
            for mean, commutators in _exponents(cycle, segments, _FAINT / _GAIN ** (halvings + 1)):
                extend(k, _increments(mean + commutators, omitted)[k])
        return Maps(np.array([turn.plus(turn.after(change)) for change in changes]), job.n)
