"""The generator as a real superoperator, and its propagators.

The coordinates are those of the dense kernel: entry (i, i), and for i < j sqrt(2) times the real
part of entry (i, j) at (i, j) and of its imaginary part at (j, i). The yields of any sinks follow.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property, reduce
from operator import iadd
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.legendre import leggauss

from .. import costs, limits
from ..generator.generator import Generator, joined
from ..generator.matrices import as_array, dag, kron
from ..generator.polynomials import CHEBYSHEV, INSET, ORDER, POINTS, integrals, jittered, subdivide
from ..limits import chunks, require_count
from ..rounding import ROUNDING
from ..stepping.features import with_breaks
from ..stepping.grid import MAGNUS_POINTS, Steps, distinct

CURE = "Use options={'method': 'sparse'}, or fewer steps."
_CELL_ERROR = (
    1e-7  # the most in one cell of a time-dependent propagator: about the tables' precision
)
# The stages of Gauss's rule, and the most that a cell's width times the generator's norm may be.
_STAGES, _CELL_RADIANS = 6, 3.0
_PER_RADIAN = 16  # cells of Magnus's rule under a drive, at the usual tolerances


@cache
def _units(n: int) -> np.ndarray:
    """Return what each coordinate adds to the entry in its own place. The adjoint adds the rest."""
    i, j = np.indices((n, n))
    return np.where(i == j, 0.5, np.where(i < j, 1, -1j) / np.sqrt(2))


def to_coordinates(matrices: np.ndarray) -> np.ndarray:
    return (2 * (matrices * _units(matrices.shape[-1]).conj()).real).reshape(len(matrices), -1)


def from_coordinates(x: np.ndarray, n: int) -> np.ndarray:
    half = x.reshape(-1, n, n) * _units(n)
    return half + dag(half)


class Superoperators:
    """The generator as a real matrix of side `size`, at many times at once."""

    def __init__(self, generator: Generator) -> None:
        self.generator, self.speed, n = (
            generator,
            generator.speed,
            generator.n,
        )
        self.size, groups = n * n + len(generator.sinks), generator.constant_channels()
        grouped = {channel for group in groups.values() for channel in group}
        self._others = [term for term in generator.terms if term not in grouped]
        limits.require(
            8.0 * n**4 * (len(groups) + 3 * len(generator.H.columns) + 20),
            "The dense method's superoperator",
            CURE,
        )
        # Row (i, j) picks coordinate (i, j) out of a matrix stacked by columns.
        i, j = np.divmod(np.arange(n * n), n)
        own = _units(n).ravel().conj()
        places = np.tile(np.arange(n * n), 2), np.r_[j * n + i, i * n + j]
        self._basis = sp.csr_array((np.r_[own, own.conj()], places))
        self._columns = list(groups)
        self._steady = np.zeros((len(groups), n * n, n * n))
        for out, group in zip(self._steady, groups.values()):
            out[:] = self._real(joined(group).toarray()[None])[0]

    @cached_property
    def _commutators(self) -> np.ndarray:
        """-i[H, .] for each term of H, times 1 and then times i."""
        terms = np.array(list(map(as_array, self.generator.H.terms())))
        one = np.eye(self.generator.n)
        return 2 * self._real(kron(one, np.concatenate([-1j * terms, terms])))

    def _real(self, stacked: np.ndarray) -> np.ndarray:
        size = stacked.shape[1]
        for basis in self._basis.conj(), self._basis:
            stacked = (stacked.reshape(-1, size) @ basis.T).reshape(-1, size, size).swapaxes(1, 2)
        return stacked.real

    def at(self, times: np.ndarray, with_hamiltonian: bool) -> np.ndarray:
        """Return the matrix at each of these times, with or without the part -i[H, .]."""
        generator = self.generator
        coefficients = generator.curves(times)
        out = np.tensordot(coefficients[:, self._columns].real, self._steady, 1)
        if with_hamiltonian:
            factors = coefficients[:, generator.H.columns]
            out += np.tensordot(np.c_[factors.real, factors.imag], self._commutators, 1)
        # Only real parts are kept, so half of the generator, doubled, stands for the whole.
        if self._others:
            half = reduce(iadd, (term.half_elements(coefficients) for term in self._others))
            out += 2 * self._real(half)
        if not (sinks := [sink.dense(coefficients) for sink in generator.sinks]):
            return out
        out -= self._real(kron(np.eye(generator.n), np.sum(sinks, axis=0)))
        out = np.hstack([out, np.stack(list(map(to_coordinates, sinks)), axis=1)])
        return np.pad(out, ((0, 0), (0, 0), (0, len(sinks))))

    def chunks(self, count: int) -> Iterator[slice]:
        return chunks(count, self.generator.n**4 // 2 + 1)

    def decay_rates(self, times: np.ndarray) -> np.ndarray:
        """Return, at each time, the rates at which the dissipator shrinks or stretches things."""
        if self.generator.constant_terms and len(times) > 1:
            return np.broadcast_to(self.decay_rates(times[:1]), (len(times), self.generator.n**2))
        out = np.zeros((len(times), self.generator.n**2))
        for part in self.chunks(len(times)):
            D = self.at(times[part], with_hamiltonian=False)[:, : out.shape[1], : out.shape[1]]
            out[part] = np.abs(np.linalg.eigvalsh(D + D.swapaxes(1, 2))) / 2
        return out


def exponentials(exponents: np.ndarray) -> np.ndarray:
    """Return the exponential of each matrix, by scaling and squaring.

    SciPy would loop over thousands of small matrices in Python.
    """
    halvings = np.ceil(np.log2(np.maximum(8 * np.abs(exponents).sum(axis=1).max(axis=1), 1)))
    x = exponents / 2 ** halvings[:, None, None]
    # Taylor's series in powers of x^3, to order nine: at a norm of 1/8 the next term is 3e-16.
    square, one = x @ x, np.eye(x.shape[1])
    cube = square @ x
    out = cube / math.factorial(9)
    for k in 6, 3, 0:
        out += (one + x / (k + 1) + square / ((k + 1) * (k + 2))) / math.factorial(k)
        out = cube @ out if k else out
    for done in range(int(halvings.max(initial=0))):
        out[halvings > done] = np.linalg.matrix_power(out[halvings > done], 2)
    return out


def _magnus(source: Superoperators, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return propagators by Magnus's rule of order four, exp((a + b) / 2 + sqrt(3) [b, a] / 12).

    Here a and b are h G at the two Gauss points. The commutator is left out where it could
    overflow.
    """
    a, b = (widths[:, None, None] * source.at(starts + x * widths, True) for x in MAGNUS_POINTS)
    commutator = np.sqrt(3) / 12 * (b @ a - a @ b)
    commutator[np.abs(commutator).max(axis=(1, 2)) > 1] = 0
    return exponentials((a + b) / 2 + commutator)


@cache
def _gauss_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return nodes in [0, 1], and the weights of the integrals from 0 to each of them and to 1."""
    x = leggauss(_STAGES)[0]
    return (x + 1) / 2, integrals(x, np.append(x, 1)) / 2


def _collocated(source: Superoperators, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return propagators by Gauss's implicit Runge-Kutta rule, solved by Picard's iteration."""
    shares, weights = _gauss_rule()
    G = source.at((starts + np.outer(shares, widths)).ravel(), True)
    G = G.reshape(_STAGES, len(starts), *G.shape[1:]) * widths[:, None, None]
    slopes, term = G.copy(), G
    while np.abs(term).max() > ROUNDING:
        term = G @ np.tensordot(weights[:-1], term, 1)
        slopes += term
    return np.eye(G.shape[-1]) + np.tensordot(weights[-1], slopes, 1)


def _refine(
    source: Superoperators,
    starts: np.ndarray,
    widths: np.ndarray,
    rate: float,
    rule: Callable[..., np.ndarray] = _magnus,
    whole: np.ndarray | None = None,
) -> np.ndarray:
    """Halve each interval until that changes its propagator by less than `rate` per unit time.

    Returns a pair for each: the propagator after the last halvings, and that before them.
    """
    whole = rule(source, starts, widths) if whole is None else whole
    pairs = np.stack([whole, whole], axis=1)
    for part in source.chunks(len(starts)):
        t, h = starts[part], widths[part] / 2
        first, second = rule(source, t, h), rule(source, t + h, h)
        pairs[part, 0] = second @ first
        errors = np.abs(pairs[part, 0] - whole[part]).max(axis=(1, 2))
        allowed = 64 * np.finfo(float).eps * (1 + source.speed * h)  # for rounding
        allowed += np.minimum(_CELL_ERROR, rate * h)
        bad = errors > allowed
        bad &= h > 16 * np.spacing(np.abs(t))
        if rule is _magnus:  # each halving gains a factor of 16, and Gauss's rule costs about two
            leaving = bad & (errors > 16**2 * allowed) & (2 * source.speed * h <= _CELL_RADIANS)
            if leaving.any():
                pairs[part][leaving] = _refine(
                    source, t[leaving], 2 * h[leaving], rate, _collocated
                )
            bad &= ~leaving
        if bad.any():
            t, h = t[bad], h[bad]
            earlier = _refine(source, t, h, rate, rule, first[bad])
            pairs[part][bad] = _refine(source, t + h, h, rate, rule, second[bad]) @ earlier
    return pairs


def _cells(generator: Generator, times: np.ndarray, steps: float) -> tuple[float, float]:
    """Estimate how many cells Magnus's rule needs, and how many would cost as much as Gauss's.

    A cell is an interval of time that a rule takes in one go. Gauss's rule has the higher order,
    and wins on long steps. But it has to follow every fast rate.
    """
    span = times[-1] - times[0]
    pieces = len(generator.curves.breaks) * generator.curves.laps(span)
    radians = span * generator.H.bound(generator.curves(times[0] + span * jittered(16))).mean()
    short = min(steps + pieces + len(times), (ORDER + 2) * (pieces + len(times)))
    magnus = max(short, _PER_RADIAN * radians * (not generator.H.constant))
    return magnus, _STAGES / 2 * (steps + pieces + span * generator.speed / _CELL_RADIANS)


def _stepwise(
    source: Superoperators, steps: Steps, places: np.ndarray, rate: float, out: np.ndarray
) -> None:
    """Multiply the entry of `out` at each step's place by its propagator, unless that place is -1.

    It goes cell by cell, and each cell lies within one piece of the table.
    """
    generator = source.generator
    edges = np.append(steps.starts, steps.starts[-1] + steps.widths[-1])
    cells = with_breaks(generator, edges)
    rule, starts, widths = _magnus, cells[:-1], np.diff(cells)
    magnus, gauss = _cells(generator, edges[[0, -1]], len(steps))
    if gauss < magnus:
        counts = np.ceil(widths * source.speed / _CELL_RADIANS).astype(int).clip(1)
        rule, (starts, widths) = _collocated, subdivide(starts, widths, counts)
    owners = places[np.searchsorted(edges[:-1], starts, "right") - 1]
    starts, widths, owners = (x[owners >= 0] for x in (starts, widths, owners))
    for part in chunks(len(starts), _STAGES * generator.n**4):
        for owner, piece in zip(
            owners[part], _refine(source, starts[part], widths[part], rate, rule)
        ):
            out[owner] = piece @ out[owner]


def _smooth_runs(generator: Generator, steps: Steps, wanted: np.ndarray) -> list[np.ndarray]:
    """Return long runs of equal steps among those, that lie within one piece of the table."""
    starts, widths = steps.starts[wanted], steps.widths[wanted]
    breaks = generator.curves.repeated(generator.curves.breaks, starts[-1] + widths[-1])
    first, last = (np.searchsorted(breaks, starts + x * widths) for x in (INSET, 1 - INSET))
    changes = (last[1:] != first[:-1]) | (np.diff(distinct(widths)[1]) != 0) | (np.diff(wanted) > 1)
    runs = np.split(wanted, np.flatnonzero(changes) + 1)
    return [run for run in runs if len(run) > ORDER + 4]


def _varying_propagators(
    source: Superoperators, steps: Steps, wanted: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return a pair of propagators for each wanted step of an equation that depends on time.

    A propagator is as smooth in its starting time as the table is, so most are interpolated.
    """
    generator, rate = source.generator, tolerance / steps.widths.sum()
    if not generator.H.constant:
        require_count(
            steps.widths[wanted] @ generator.H.bound(generator.curves(steps.middles[wanted])),
            "substeps to follow the phases of the time-dependent H",
            "Move to a rotating frame, or shorten tlist.",
        )
    out, places = np.tile(np.eye(source.size), (len(wanted), 2, 1, 1)), np.full(len(steps), -1)
    places[wanted] = np.arange(len(wanted))
    for run in _smooth_runs(generator, steps, wanted) if generator.n > 2 else ():
        first, last = steps.starts[run[[0, -1]]]
        t, h = first + (last - first) * (POINTS + 1) / 2, np.full(ORDER, steps.widths[run[0]])
        series = np.tensordot(CHEBYSHEV.fit, _refine(source, t, h, rate), 1)
        if np.abs(series[-2:, 0]).max() < min(_CELL_ERROR, rate * h[0]) / 16:
            series[-2:, 1] = 0  # so that the pair also shows the error of the interpolation
            values = chebvander(np.linspace(-1, 1, len(run)), ORDER - 1)
            out[places[run]], places[run] = np.tensordot(values, series, 1), -1
    _stepwise(source, steps, places, rate, out)
    return out


def _constant_propagators(source: Superoperators, widths: np.ndarray) -> np.ndarray:
    limits.require(24.0 * len(widths) * source.generator.n**4, "The dense propagators", CURE)
    out = widths[:, None, None] * source.at(np.zeros(1), with_hamiltonian=True)
    with np.errstate(over="ignore", invalid="ignore"):  # the run reports when its states overflow
        for part in source.chunks(len(out)):
            out[part] = scipy.linalg.expm(out[part])
    return out


def paired_propagators(
    source: Superoperators, steps: Steps, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of a propagator and a rougher one, and for each step which pair is its own.

    The two differ by about `tolerance` over all the steps. For a constant equation they differ only
    in their rounding.
    """
    if not source.generator.constant and len(steps):
        wanted, rows = source.generator.curves.alike(steps.starts, steps.widths)
        size = 32.0 * len(wanted) * source.generator.n**4
        limits.require(size, f"Holding {len(wanted):,} dense propagators", CURE)
        return _varying_propagators(source, steps, wanted, tolerance), rows
    widths, rows = distinct(steps.widths)
    whole, third = (_constant_propagators(source, widths / parts) for parts in (1, 3))
    with np.errstate(over="ignore", invalid="ignore"):
        return np.stack([whole, third @ third @ third], axis=1), rows


class Exact(NamedTuple):
    """The propagators of a plan, with the size of their measured error."""

    propagators: np.ndarray
    rows: np.ndarray  # for each step, which of them
    negativity_floor: float  # the negative probability that the error of one can cause
    error: float  # what all of them may add to the state


def exact_propagators(source: Superoperators, steps: Steps, tolerance: float) -> Exact:
    if source.generator.constant or not len(steps):
        widths, rows = distinct(steps.widths)
        negativity_floor = 10 * source.generator.precision + 1e-14 * source.speed * widths.max(
            initial=0.0
        )
        return Exact(_constant_propagators(source, widths), rows, negativity_floor, 0.0)
    pairs, rows = paired_propagators(source, steps, tolerance)
    # Halving gains a factor of 16 at fourth order, and only 8 is assumed.
    parts = (pairs[part, 0] - pairs[part, 1] for part in source.chunks(len(pairs)))
    errors = np.concatenate([np.linalg.norm(part, axis=(1, 2)) for part in parts]) / 8
    negativity_floor = 3 * _CELL_ERROR + errors.max()
    error = float(errors[rows].sum())
    return Exact(np.ascontiguousarray(pairs[:, 0]), rows, negativity_floor, error)


def preparation_seconds(generator: Generator, times: np.ndarray, steps: float) -> float:
    """Estimate the time that `exact_propagators` and the decay rates take."""
    n = generator.n
    product = 2 * costs.FLOP * n**6 + 2 * costs.ENTRY * n**4
    if generator.constant:
        kinds = len(distinct(np.diff(np.unique(times)))[0])
        # Measured in products: the decay rates take up to 7, besides building the superoperator,
        # and the exponential for each length of step takes 12, besides its squarings.
        return (15 + 20 * kinds) * product
    if (laps := generator.curves.laps(times[-1] - times[0])) > 1:
        # The steps of one period serve all, but for the two beside each output time.
        steps, times = min(steps / laps + 2 * len(times), steps), generator.curves.breaks[[0, -1]]
    # A cell and its two halves take three exponentials of 8 products, and three commutators.
    return (30 * min(_cells(generator, times, steps)) + 2 * steps) * product
