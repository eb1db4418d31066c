"""A second estimate of the mean of a slow observable, from its rate of change.

    d<O>/dt = <D> - r <O>,      D = G+[O] + r O

Here G+ is the adjoint of the generator, which gives the rate of change in the Heisenberg picture.
That holds for any r, and the rate at which O itself decays makes the drift D smallest. An event
that the sample has missed can move <O> by the whole range of O. But it moves the solution of this
equation, the integral of the drift, by only the range of D times the time, or times 1 / r. For a
slow leak that is far less, and the distance between the two means then measures what was missed.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from .. import costs, limits
from ..generator.dissipator import adjoint_halves
from ..generator.generator import Generator
from ..generator.matrices import (
    Matrix,
    apply,
    as_csr,
    compact,
    dag,
    norm,
    random_vectors,
    rotated,
    traceless,
)
from ..generator.polynomials import ORDER, jittered, points
from ..generator.tabulated import Tabulated
from ..inputs.observables import Observable
from ..integrators.method import Method
from ..job import Job
from ..limits import chunks
from ..stepping.features import with_breaks
from .readout import Readout, ValueTable
from .tally import Moments

# Times at which the drifts are read, besides the output times. The quadrature is then good to a
# few per cent of their range, and usually costs far less than the steps between.
_READINGS = 32
# Trajectories after which no further block reads them. An unseen event then moves an integral by
# 1% of its range, which is less than that error.
ENOUGH = 256
# Terms of the dissipator that depend on time. A drift has a part for each pair within a channel,
# and with seven terms it added a third to the time of 256 kets of dimension 30.
_MOST_TERMS = 8
_DECAYS = 10  # times r, in one interval of Gauss's rule, which then has exp(-r t) to rounding

# A coefficient is the product of the curves in the first columns and the conjugates of the second.
Columns = tuple[tuple[int, ...], tuple[int, ...]]
_CONSTANT: Columns = (), ()


class Slow(NamedTuple):
    """A slow observable: its place in e_ops, its initial mean and its drift."""

    place: int
    start: complex
    decay: float  # the rate r
    terms: dict[Columns, Tabulated]  # in the user's basis
    ranges: np.ndarray  # of each term's values


def _columns(plain: list[int], conjugated: list[int]) -> Columns:
    return tuple(sorted(filter(None, plain))), tuple(filter(None, conjugated))


def _parts(generator: Generator, Q: Matrix) -> Iterator[tuple[Columns, Matrix]]:
    """Yield the parts of G+[Q] = i [H, Q] + sum of [X+, Q] Y + Y+ [Q, X], by their coefficients."""
    dense = generator.n <= costs.SMALL or None  # there a call of SciPy costs more than its work

    def terms(op: Tabulated) -> list[tuple[Matrix, int]]:
        return [(compact(term, dense), c) for term, c in zip(op.terms(), op.columns)]

    for H, c in terms(generator.H):
        yield _columns([c], []), 1j * (H @ Q - Q @ H)
    for pair in generator.pairs:
        for (X, a), (Y, b) in product(terms(pair.X), terms(pair.Y)):
            limits.check_time()
            first, second = adjoint_halves(X, Y, Q)
            yield _columns([b, pair.column], [a]), pair.factor * first
            yield _columns([a, pair.column], [b]), pair.factor * second


def _weights(
    generator: Generator, terms: list[Columns], times: np.ndarray, decay: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the integral of each coefficient, and that of its modulus, between these times.

    Each moment counts with what is left of it at the end of its interval.
    """
    # Earlier than four such parts before the end, nothing is left.
    cuts = times[1:, None] - _DECAYS / (decay + 1e-300) * np.arange(1, 5)
    edges = with_breaks(generator, np.union1d(times, cuts[cuts > times[:-1, None]]))
    until, (x, rule) = times[np.searchsorted(times, edges[1:])], leggauss(ORDER)
    found = np.zeros((2, len(until), len(terms)), complex)
    for part in chunks(len(until), ORDER * generator.curves.series.shape[2]):
        starts, ends = edges[:-1][part], edges[1:][part]
        at = points(starts, ends, x)
        rows, left = generator.curves(at.ravel()), np.exp(decay * (at - until[part, None]))
        for j, (plain, conjugated) in enumerate(terms):
            values = rows[:, plain].prod(axis=1) * rows[:, conjugated].prod(axis=1).conj()
            both = np.reshape([values, np.abs(values)], (2, -1, ORDER)) * left
            found[:, part, j] = both @ rule * (ends - starts) / 2
    whole, moduli = np.add.reduceat(found, np.searchsorted(edges, times[:-1]), axis=1)
    return whole, moduli.real


def _may_be_slow(job: Job, op: Matrix, share: float) -> bool:
    """Return whether, on one random vector, H turns the operator by under this share of itself.

    That rules out most observables without a product of two matrices.
    """
    generator, v, H = job.generator, random_vectors(job.n)[0][:, None], job.generator.H

    def applied(x: np.ndarray) -> np.ndarray:
        return generator.from_lab(apply(op, generator.to_lab(x)))

    image = applied(v)
    rates = [np.linalg.norm(apply(term, image) - applied(apply(term, v))) for term in H.terms()]
    sizes = _weights(generator, [_columns([c], []) for c in H.columns], job.times[[0, -1]])[1]
    return bool(sizes[0] @ rates < share * np.linalg.norm(image))


def _slow(job: Job, place: int, op: Matrix) -> Slow:
    generator, basis = job.generator, job.generator.basis
    Q = compact(op if basis is None else rotated(op, basis), job.n <= costs.SMALL or None)
    sums = {_CONSTANT: 0 * Q}
    for columns, part in _parts(generator, Q):
        sums[columns] = part + sums.get(columns, 0 * Q)
    drifts = {
        key: as_csr(D if basis is None else rotated(D, dag(basis))) for key, D in sums.items()
    }
    bare = traceless(op)
    decay = max(-(bare.conj() * drifts[_CONSTANT]).sum().real / (bare.conj() * bare).sum().real, 0)
    drifts[_CONSTANT] = drifts[_CONSTANT] + decay * op
    # A change of sign can turn a value into its negative, which doubles the range.
    ranges = (
        2
        * (1 + generator.signed)
        * np.array([norm(compact(traceless(D))) for D in drifts.values()])
    )
    terms = {columns: Tabulated.of([(D, 0)]) for columns, D in drifts.items()}
    return Slow(place, job.start.mean(op), decay, terms, ranges)


def slow_observables(job: Job) -> list[Slow]:
    """Return the constant operators in e_ops that are slow.

    Over the run, the drift of such an operator cannot move it by half the gap between its
    eigenvalues. None is returned with windows, in a basis that moves, or with a secular tensor,
    since these have no matrices at hand from which to form a drift. Nor is any with sinks, which
    widen the range of a drift by its mean.
    """
    generator, ends, found = job.generator, job.times[[0, -1]], []
    if generator.windowed or generator.moves or generator.sinks or not generator.only_pairs:
        return []
    if not job.span or sum(len(op.columns) - 1 for op in generator.operators) > _MOST_TERMS:
        return []
    for k, observable in enumerate(job.observables):
        op, most = observable.operator, observable.spacing / 2
        if not (op and op.constant and most):
            continue
        if _may_be_slow(job, traceless(op.terms()[0]), most / observable.half_range):
            slow = _slow(job, k, op.terms()[0])
            sizes = _weights(generator, list(slow.terms), ends, slow.decay)[1]
            if sizes[0] @ slow.ranges < most:
                found.append(slow)
    return found


class Drifts:
    """The drifts of the slow observables along one plan, and their integrals.

    `readings` are the numbers of steps after which they are read. For each observable, `reaches`
    has how far an event of weight 1 could have moved the integral by each output time.
    """

    def __init__(self, job: Job, method: Method, slow: list[Slow]) -> None:
        self.slow, steps, generator = slow, method.steps, job.generator
        # They are irregular, so that no oscillation can hide between them.
        spread = (jittered(_READINGS) * len(steps)).astype(int)
        self.readings = np.unique(np.r_[0, spread, steps.stops])
        self._outputs = np.searchsorted(self.readings, steps.stops)
        times = np.append(steps.starts, job.times[-1])[self.readings]
        ones = np.ones((1, 1))
        terms = [Observable(None, op, ones) for each in slow for op in each.terms.values()]
        self.readout = Readout(replace(job.for_trial(), times=times, observables=terms), method)
        self._weights = [_weights(generator, list(x.terms), times, x.decay) for x in slow]
        self._left = [np.exp(-each.decay * np.diff(times)) for each in slow]
        self.reaches = [
            job.start.scale * self._summed(k, 0.0, self._weights[k][1] @ each.ranges)
            for k, each in enumerate(slow)
        ]
        self._real = [job.observables[each.place].real for each in slow]
        # Steps with no error of their own need not follow H, and can meet it in the same phase.
        turn = generator.peak_frequency * steps.widths.max()
        self._aliased = not method.order and turn > np.pi

    def _summed(self, k: int, start: complex, increments: np.ndarray) -> np.ndarray:
        """Return at the output times what is left of a start and of what each interval adds."""
        sums = [start + 0 * increments[0]]
        for left, added in zip(self._left[k], increments):
            sums.append(left * sums[-1] + added)
        return np.array(sums)[self._outputs]

    def integrated(self, table: ValueTable) -> tuple[list[Moments], list[Moments]]:
        """Return the moments of each observable at the output times, and of the quadrature's error.

        Between two readings a drift is taken at their mean, and to be off by their difference.
        """
        values, found, errors = iter(table.weighted(table.values())), [], []
        for k, (each, (weights, sizes)) in enumerate(zip(self.slow, self._weights)):
            read = np.stack([next(values) for _ in each.terms], axis=1)
            added = np.einsum("ij,ijb->ib", weights, read[1:] + read[:-1]) / 2
            total = self._summed(k, each.start, added)
            found.append(np.ascontiguousarray(total.real if self._real[k] else total))
            error = self._summed(
                k, 0.0, np.einsum("ij,ijb->ib", sizes, np.abs(np.diff(read, axis=0)))
            )
            errors.append(np.maximum(error, self._aliased * self.reaches[k][:, None]))
        return list(map(Moments.of, found)), list(map(Moments.of, errors))
