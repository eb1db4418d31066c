"""The filter of a bath with memory.

    Y(t) = integral of C(t - u) U(t, u) X(u) U(t, u)+ du,  from the first time to t

For a constant H and X, that is X times Gamma at the Bohr frequencies. Otherwise it is a convolution
of C with X as it is seen from the frame of H.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from .. import limits
from ..generator.matrices import apply, as_array, dag, products, random_elements
from ..generator.polynomials import (
    MOST_PIECES,
    ORDER,
    ROUNDS,
    Measured,
    Piecewise,
    Sampler,
    divided,
    next_terms,
    refine,
    worst,
)
from ..generator.tabulated import Tabulated
from ..inputs.environments import Vectorised
from ..inputs.equation import Equation
from ..inputs.table import Table
from ..limits import CHUNK, chunks, in_chunks, require_count
from .accuracy import TOLERANCE, Accuracy
from .convolution import convolve, roughness_beyond
from .correlation import MARGIN, Correlation
from .filter import Filter
from .frame import Frame, follow
from .quadrature import project
from .readings import Reading, thinned

_PIECE_RADIANS = 3.0  # radians in one piece of time, which ORDER nodes can follow

# Each stretch goes over the recent past again, so it has to be long beside a bath's memory.
_FEW_PIECES = 256
_FRAME_COPIES = 4  # the factor by which halving and the convolution enlarge a first frame


def _aged(frame: Frame, now: float, tables: list[Correlation]) -> Frame:
    """Return a frame of the past, with only the moments of its couplings if those will do.

    They do once C is a polynomial over the frame's length, at all the lags from its age on.
    """
    start, end = frame.U.breaks[[0, -1]]
    if frame.blurred or any(
        roughness_beyond(C, now - end, end - start) > C.allowed / ROUNDS for C in tables
    ):
        return frame
    ends = np.array([start, end])
    U, *couplings = (
        Piecewise(ends, project(x, ends[:1], ends[1:])[0]) for x in (frame.U, *frame.couplings)
    )
    return frame._replace(U=U, couplings=couplings, blurred=True)


def _require_pieces(count: float) -> None:
    require_count(
        count,
        "pieces of time to follow the memory of the baths",
        "Shorten tlist, or use lamb_shift=True in place of bath_memory.",
        MOST_PIECES,
    )


class Memory:
    """The table of Y(t) for one coupling. `error` is that of Gamma, as a mean over time."""

    terms = ORDER  # about how many its table has

    def __init__(self, name: str, correlation: Correlation) -> None:
        self.name, self.correlation = f"the memory of {name}", correlation
        # The terms of Y's table leave out no more than this share of it.
        self.left_out = max(correlation.precision, 1e-12)
        self.error = correlation.error + self.left_out * correlation.size

    def _refined(
        self,
        signal: Callable[[np.ndarray], np.ndarray],
        height: float,
        breaks: np.ndarray,
        probes: np.ndarray,
    ) -> np.ndarray:
        """Add breaks until a signal of about this height is a polynomial between them."""
        sampler = Sampler(signal, probes[(probes > breaks[0]) & (probes < breaks[-1])], next_terms)

        def measure(starts: np.ndarray, ends: np.ndarray) -> Measured:
            series, errors = sampler(starts, ends)
            allowance = self.left_out * height * (breaks[-1] - breaks[0])
            # It is the integral of the error that acts, which is smaller by the degree or more.
            shares = errors * (ends - starts) / ORDER
            return Measured(
                series[:, :1, :1], shares / (height + 1e-300), worst(shares, allowance / ROUNDS)
            )

        found, shares = refine(measure, breaks)
        self.error += self.correlation.size * shares.sum() / (breaks[-1] - breaks[0])
        return found.breaks

    def refine(self, breaks: np.ndarray) -> np.ndarray:
        """Return these breaks, together with those that Y needs."""
        raise NotImplementedError

    def tabulate(self, table: Table) -> Tabulated:
        raise NotImplementedError


class SteadyMemory(Memory):
    """The memory for a constant H and X, where Y_ab(t) = X_ab Gamma(E_b - E_a, t).

    X is given in the eigenbasis, and `gaps` are the frequencies at which it has an element.
    """

    def __init__(
        self, name: str, correlation: Correlation, origin: float, X: np.ndarray, gaps: np.ndarray
    ) -> None:
        super().__init__(name, correlation)
        self.origin, self.X = origin, X
        self.frequencies, self.places = np.unique(gaps if len(gaps) else [0.0], return_inverse=True)

    def refine(self, breaks: np.ndarray) -> np.ndarray:
        some, edges = thinned(self.frequencies, 6), self.correlation.panels.breaks
        # Gamma turns at a gap's frequency w, by about |C| / w, for as long as that is noticed.
        band = np.abs(some).max(initial=0.0)
        widths = np.diff(edges.clip(*breaks[[0, -1]] - self.origin))
        heights = np.abs(self.correlation.panels.series[:, 0, 0])
        _require_pieces(
            band * widths @ (heights > ORDER * band * self.correlation.allowed) / _PIECE_RADIANS
        )
        probes = self.origin + np.r_[edges, (edges[1:] + edges[:-1]) / 2]
        return self._refined(
            lambda t: self.correlation.gamma(some, t - self.origin),
            self.correlation.size,
            breaks,
            probes,
        )

    def tabulate(self, table: Table) -> Tabulated:
        """Return Y at the times of the table.

        Up to a time t, Gamma has no structure in the frequency that is finer than 1 / t. So it is
        tabulated at a few frequencies, and the terms of that table are interpolated to the gaps.
        """
        X, elapsed, frequencies = self.X, table.times - self.origin, self.frequencies
        used, band = X != 0, np.abs(frequencies).max()
        # The Chebyshev series of exp(i x w) has the terms J_k(x), below 1e-15 from k = 1.2 x + 30.
        needed = 1.2 * band * min(elapsed[-1], self.correlation.depth) + 30
        side = math.ceil(math.sqrt(min(needed, len(frequencies))))
        points, direct = chebpts1(side**2), side**2 >= len(frequencies)
        grid = np.resize(frequencies, side**2) if direct else band * points
        gammas = (
            self.correlation.gamma(grid, elapsed[part]).reshape(-1, side, side)
            for part in chunks(
                len(elapsed), min(len(grid), CHUNK // len(self.correlation.areas) + 1)
            )
        )
        small = table.tabulate(self.name, gammas, self.left_out)
        terms = np.array([as_array(term).ravel() for term in small.terms()]) + 0j
        limits.require(32.0 * len(terms) * X.size, f"Tabulating {self.name}", "Shorten tlist.")
        if not direct:
            series = np.linalg.solve(chebvander(points, len(points) - 1), terms.T)
            terms = np.empty((len(terms), len(frequencies)), complex)
            for part in chunks(len(frequencies), len(points)):
                terms[:, part] = apply(
                    chebvander(frequencies[part] / band, len(grid) - 1), series
                ).T
        values = np.zeros((len(terms), X.size), complex)
        for row, term in zip(values, terms):
            row[used.ravel()] = term[self.places] * X[used]
        return Tabulated(len(X), None, values, small.columns)


class MovingMemory(Memory):
    """The memory for any H(t) and X(t), where Y = U (C * U+ X U) U+ with a convolution.

    `frames` cover the past and, last, the present stretch of time.
    """

    def __init__(self, name: str, correlation: Correlation, frames: list[Frame], k: int) -> None:
        super().__init__(name, correlation)
        self.U, self.n = frames[-1].U, len(frames[-1].last)
        start = self.U.breaks[0]
        past = [f.couplings[k] for f in frames if f.U.breaks[-1] > start - correlation.depth]
        edges = np.concatenate([*(part.breaks[:-1] for part in past), self.U.breaks[-1:]])
        self.parts, errors = [], []
        # A sketch of a matrix is about as large as its Frobenius norm.
        self.height = correlation.size * max(
            np.linalg.norm(p.series[:, 0], axis=1).max() for p in past
        )
        for part in chunks(self.n**2, max(1, len(edges) // 4)):
            source = Piecewise(edges, np.concatenate([each.series[..., part] for each in past]))
            found, error = convolve(correlation, source, start)
            self.parts.append(found)
            errors.append(error)
        self.error += max(errors) + frames[-1].error * correlation.size
        self.error += any(frame.blurred for frame in frames) * correlation.allowed / ROUNDS
        self.terms = self.n**2

    def _at(self, times: np.ndarray) -> np.ndarray:
        U = self.U(times).reshape(-1, self.n, self.n)
        seen = np.concatenate([part(times) for part in self.parts], axis=1).reshape(U.shape)
        return products(products(U, seen), dag(U))

    def refine(self, breaks: np.ndarray) -> np.ndarray:
        def signal(times: np.ndarray) -> np.ndarray:
            return in_chunks(times, self.n**2, lambda t: random_elements(self._at(t)))

        edges = max((part.breaks for part in self.parts), key=len)
        return self._refined(
            signal, self.height, np.union1d(breaks, self.U.breaks), (edges[1:] + edges[:-1]) / 2
        )

    def tabulate(self, table: Table) -> Tabulated:
        stacks = (self._at(table.times[part]) for part in chunks(len(table.times), self.n**2))
        return table.tabulate(self.name, stacks, self.left_out)


class WithMemory(Filter):
    """The filter of the time-convolutionless equation of second order."""

    remembers = stationary = True
    precision = 1e-6  # what the table of such a Y leaves unknown, with a margin
    _memories: Sequence[Memory] = ()  # which a stretch of no duration does not have

    @staticmethod
    def serves(equation: Equation) -> bool:
        return equation.approximation.bath_memory

    @classmethod
    def transfer(cls, reading: Reading, elapsed: float, size: float) -> Vectorised:
        if not elapsed:
            return np.zeros_like
        table = reading.correlation(
            elapsed, reading.levels.band, Accuracy(TOLERANCE / (size**2 or 1.0))
        )
        return lambda w: table.gamma(w, np.array([elapsed]))[0]

    @cached_property
    def breaks(self) -> np.ndarray:
        """Work out each coupling's memory, and add the breaks that it needs."""
        if not self.span:
            return self.stretch.breaks
        # It is for the integral over time of Gamma's error. Half goes to the tables of C, and half
        # to what is made of them.
        breaks, accuracy = self.stretch.breaks, self.stretch.accuracy
        tolerance = accuracy.tolerance / (2 * sum(self.strengths) + 1e-300)
        readings = [self.readings[coupling.spectrum] for coupling in self.couplings]
        make = self._steady if self.constant else self._moving
        self._memories = make(readings, accuracy._replace(tolerance=tolerance))
        for memory in self._memories:
            breaks = memory.refine(breaks)
            limits.check_table(
                len(breaks), sum(each.terms for each in self._memories), few=8 * _FEW_PIECES
            )
            self.precision = max(self.precision, MARGIN * memory.left_out)
        return breaks

    def filtered(self, Xs: list[Tabulated], table: Table) -> list[Tabulated]:
        Ys = [memory.tabulate(table) for memory in self._memories]
        return Ys or [X.mapped(lambda x: 0 * x) for X in Xs]

    def report(self) -> float:
        if not self._memories:
            return 0.0
        elapsed = self.tlist[-1] - self.stretch.history.origin
        return self.judged(elapsed, [memory.error for memory in self._memories])

    def _steady(self, readings: list[Reading], accuracy: Accuracy) -> list[Memory]:
        """Return the memories for a constant H and constant couplings."""
        levels, origin = self.levels, self.stretch.history.begin(self.tlist[0])
        Xs = [self.dense_coupling(coupling, self.tlist[:1])[0] for coupling in self.couplings]
        gaps = [levels.gaps(levels.energies[0])[X != 0] for X in Xs]
        for reading, frequencies in zip(readings, gaps):
            reading.note(frequencies)
        found: list[Memory] = []
        for coupling, reading, X, frequencies in zip(self.couplings, readings, Xs, gaps):
            speed = np.abs(reading.used).max(initial=0.0)
            table = reading.correlation(self.tlist[-1] - origin, speed, accuracy)
            found.append(SteadyMemory(coupling.name, table, origin, X, frequencies))
        return found

    def _moving(self, readings: list[Reading], accuracy: Accuracy) -> list[Memory]:
        """Return the memories where H or a coupling depends on time."""
        levels, history, breaks = self.levels, self.stretch.history, self.stretch.breaks
        elapsed, frames = breaks[-1] - history.begin(breaks[0]), history.frames
        bands = np.zeros(len(breaks) - 1) + levels.band * (not levels.H.varies)
        pieces = np.searchsorted(breaks[1:-1], levels.sample_times, "right")
        np.maximum.at(bands, pieces, np.ptp(levels.energies, axis=1))
        counts = np.maximum(np.ceil(np.diff(breaks) * bands / _PIECE_RADIANS), 1)
        limits.check_table(
            counts.sum(), _FRAME_COPIES * levels.n**2 * (1 + len(readings)), few=_FEW_PIECES
        )
        _require_pieces(counts.sum())
        edges = divided(breaks, bands / _PIECE_RADIANS)

        forgotten = breaks[0] - max(reading.response.lifetime for reading in readings)
        frames[:-1] = [frame for frame in frames[:-1] if frame.U.breaks[-1] > forgotten]
        # The pieces follow the frequencies of H and of the coefficients, and so those of X.
        held = np.concatenate([*(x.U.breaks[:-1] for x in frames if not x.blurred), edges])
        speed = levels.band + _PIECE_RADIANS * len(held) / np.ptp(held)
        tables = [reading.correlation(elapsed, speed, accuracy) for reading in readings]
        if accuracy.duration > self.span:  # then C is known at every lag that is yet to come
            frames[:-1] = [_aged(frame, breaks[0], tables) for frame in frames[:-1]]
        H = levels.H.dense if levels.H.varies else levels.energies[0] - levels.energies.mean()
        first = frames[-1].last if frames else np.eye(levels.n)
        Xs = [partial(self.dense_coupling, coupling) for coupling in self.couplings]
        frames.append(follow(H, Xs, edges, first, min(table.precision for table in tables)))
        for reading in readings:
            reading.note(np.r_[0, levels.bohr.ravel()])
        names = [coupling.name for coupling in self.couplings]
        return [MovingMemory(*each, frames, k) for k, each in enumerate(zip(names, tables))]
