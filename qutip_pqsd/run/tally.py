"""Sums over trajectories, and the combination of two sets of them."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..generator.matrices import dag, hermitian_part
from ..integrators.block import States
from ..limits import chunks

MIN_SAMPLE = 8  # trajectories before a standard error is trusted: it is then known to a quarter
FEWEST_EFFECTIVE = 30  # below this, the error bars of a weighted sample are themselves noise


def has_large_weights(mean_square: float) -> bool:
    """Return whether weights of mean 1 leave an effective sample of under a tenth."""
    return not mean_square <= 10


@dataclass(frozen=True)
class Moments:
    """The mean of weight * value over a sample, and the sum of its squared deviations."""

    count: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray) -> "Moments":
        """Return the moments over the last axis."""
        mean = samples.mean(axis=-1)
        deviations = (samples - mean[..., None]).view(float)
        return cls(samples.shape[-1], mean, np.einsum("...k,...k->...", deviations, deviations))

    @classmethod
    def of_states(cls, states: States, weights: np.ndarray) -> "Moments":
        """Return the moments of each weight times its density matrix.

        The weights are by time and trajectory, and the states follow one time after another.
        """
        (times, count), n = weights.shape, len(states.vectors)
        if not states.is_pure:
            states = states._replace(coefficients=states.coefficients * weights.reshape(-1, 1))
            parts = chunks(count, n**2) if times == 1 else [slice(None)]
            stacks = (states.matrices(part).reshape(times, -1, n, n) for part in parts)
            return reduce(cls.combine, (cls.of(np.moveaxis(s, 1, -1).copy()) for s in stacks))
        kets = states.vectors.reshape(n, times, count).swapaxes(0, 1)
        populations = np.abs(kets) ** 2 * weights[:, None]
        mean = hermitian_part((kets * weights[:, None]) @ dag(kets) / count)
        squares = populations @ populations.swapaxes(1, 2) - count * np.abs(mean) ** 2
        return cls(count, mean, np.maximum(squares, 0) * (count > 1))

    @classmethod
    def joined(cls, parts: list["Moments"]) -> "Moments":
        """Return the moments of these stretches of time, one after another."""
        means, squares = zip(*((m.mean, m.squares) for m in parts))
        return cls(parts[0].count, np.concatenate(means), np.concatenate(squares))

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.squares / self.count)

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.squares) / self.count

    @property
    def rms(self) -> np.ndarray:
        return np.hypot(np.abs(self.mean), self.std)

    def repeated(self, copies: int) -> "Moments":
        return Moments(self.count * copies, self.mean, self.squares * copies)

    def last(self, times: int) -> "Moments":
        return Moments(self.count, self.mean[-times:], self.squares[-times:])

    def combine(self, other: "Moments", p: float | None = None) -> "Moments":
        """Pool two samples or, given p, mix them p : 1 - p with the error of that mixture."""
        count, step = self.count + other.count, other.mean - self.mean
        if p is None:
            between = np.abs(step) ** 2 * (self.count * other.count / count)
            return Moments(
                count,
                self.mean + step * (other.count / count),
                self.squares + other.squares + between,
            )
        squares = (p / self.count) ** 2 * self.squares + (
            (1 - p) / other.count
        ) ** 2 * other.squares
        return Moments(count, self.mean + (1 - p) * step, count**2 * squares)


@dataclass(frozen=True)
class Positivity:
    """What the trajectories of a run saw of the :term:`rate operator` W.

    Attributes
    ----------
    min_eigenvalue : float
        The least eigenvalue met. W always has the eigenvalue 0, so this is never positive. Above
        rank 1 it is the rate at which a trajectory first left the positive operators.
    time : float
        When it was met.
    first_time : float or None
        When a trajectory first met a violation, if any did.
    affected_fraction : float
        The share of trajectories that met one. Only those can carry a weight. If the run gave up
        kets for a higher rank, this leaves them out, and the other three count them.
    """

    min_eigenvalue: float
    time: float
    first_time: float | None
    affected_fraction: float

    def _joined(self, other: "Positivity", affected_fraction: float) -> "Positivity":
        """Return the least eigenvalue and the first violation of the two, with this share."""
        firsts = [t for t in (self.first_time, other.first_time) if t is not None]
        return replace(
            min(self, other, key=lambda x: (x.min_eigenvalue, x.time)),
            first_time=min(firsts, default=None),
            affected_fraction=affected_fraction,
        )


@dataclass(frozen=True)
class Runs:
    """The kept single trajectories, along the first axis of each array."""

    values: list[np.ndarray]
    weights: np.ndarray
    kets: np.ndarray  # (trajectories, stored times, n), with one more axis if there are ...
    shares: np.ndarray  # 1, unless results were merged with a probability
    coefficients: np.ndarray | None = None  # ... coefficients of the projectors on those columns

    def states(self, slot: int) -> States:
        """Return the states at one of the stored times, without their weights."""
        if self.coefficients is None:
            vectors = self.kets[:, slot].T[..., None]
            return States(vectors, np.ones((len(self.kets), 1)), vectors)
        vectors = self.kets[:, slot].swapaxes(0, 1)
        return States(vectors, self.coefficients[:, slot], vectors)

    def last(self, times: int, factor: float) -> "Runs":
        """Return the runs with only their last states, and their shares times a factor."""
        part = np.s_[:, self.kets.shape[1] - times :]
        coefficients = None if self.coefficients is None else self.coefficients[part]
        return Runs(self.values, self.weights, self.kets[part], self.shares * factor, coefficients)


@dataclass(frozen=True)
class Diagnostics:
    """The data by which a run measures its errors. They are not saved."""

    lost: Moments  # these three are the rows of `scalars`, at each output time
    mixed: Moments
    piece: Moments  # only its root mean square counts, so it may have a sign
    flips: np.ndarray  # the expected number of changes of sign by then
    samples: np.ndarray  # superpositions of all trajectories, at a few times
    # Not every block has the following, and then their lists are empty.
    second: list[Moments]  # from the second solution: each observable, and then the lost trace
    integrals: list[Moments]  # each slow observable, from the integral of its drift
    roughness: list[Moments]  # the error of that quadrature
    second_integrals: list[Moments]

    def combine(self, other: "Diagnostics") -> "Diagnostics":
        def pooled(mine: list[Moments], theirs: list[Moments]) -> list[Moments]:
            return list(map(Moments.combine, mine, theirs)) or mine or theirs

        return Diagnostics(
            self.lost.combine(other.lost),
            self.mixed.combine(other.mixed),
            self.piece.combine(other.piece),
            self.flips + other.flips,
            self.samples + other.samples,
            pooled(self.second, other.second),
            pooled(self.integrals, other.integrals),
            pooled(self.roughness, other.roughness),
            pooled(self.second_integrals, other.second_integrals),
        )


@dataclass(frozen=True)
class Record:
    """A measurement record, in the shapes of ssesolve's result."""

    dW: np.ndarray
    measurement: np.ndarray


@dataclass(frozen=True)
class Tally:
    """All that is summed or kept of some trajectories.

    States are stored at all output times, at the last, or at none, and `stored` counts those times.
    """

    expect: list[Moments]
    reaches: np.ndarray  # for each observable, the furthest that any value was from a mean
    trace: Moments
    positivity: Positivity
    stored: int
    states: Moments | None  # None if the runs hold them
    runs: list[Runs]
    records: list[Record]
    diagnostics: Diagnostics | None = None

    @property
    def count(self) -> int:
        return self.trace.count

    @property
    def effective_count(self) -> np.ndarray:
        mean, rms = self.trace.mean, self.trace.rms
        return self.count * np.divide(mean, rms, out=np.ones(len(rms)), where=rms > 0) ** 2

    @property
    def has_large_weights(self) -> bool:
        return has_large_weights(self.trace.rms.max() ** 2)

    def state_moments(self) -> Moments:
        if self.states is not None:
            return self.states

        def of(runs: Runs, slot: int) -> Moments:
            return Moments.of_states(runs.states(slot), runs.weights[None, :, slot] * runs.shares)

        slots = range(-self.stored, 0)
        return Moments.joined(
            [reduce(Moments.combine, (of(r, k) for r in self.runs)) for k in slots]
        )

    def first(self, count: int) -> "Tally":
        """Return the tally of only the first observables, without the diagnostics."""
        runs = [replace(r, values=r.values[:count]) for r in self.runs]
        expect, reaches = self.expect[:count], self.reaches[:count]
        return replace(self, expect=expect, reaches=reaches, runs=runs, diagnostics=None)

    def after(self, abandoned: Positivity) -> "Tally":
        """Return the tally with what an abandoned run had seen of the rate operator."""
        own = self.positivity
        return replace(self, positivity=own._joined(abandoned, own.affected_fraction))

    def repeated(self, copies: int) -> "Tally":
        """Return the tally of so many copies of these kept runs, which have no record."""
        expect = [moments.repeated(copies) for moments in self.expect]
        return replace(
            self, expect=expect, trace=self.trace.repeated(copies), runs=self.runs * copies
        )

    def combine(self, other: "Tally", p: float | None = None) -> "Tally":
        """Pool two tallies, or mix them p : 1 - p. Only what both hold is kept."""
        count, stored = self.count + other.count, min(self.stored, other.stored)
        runs, states = [], None
        if self.runs and other.runs:
            runs = self.runs + other.runs
            if p is not None or self.stored != other.stored:
                factors = (
                    (1, 1) if p is None else (p * count / self.count, (1 - p) * count / other.count)
                )
                runs = [
                    r.last(stored, factor)
                    for side, factor in zip((self, other), factors)
                    for r in side.runs
                ]
        elif stored:
            states = (
                self.state_moments().last(stored).combine(other.state_moments().last(stored), p)
            )
        a, b = self.positivity, other.positivity
        affected = round(a.affected_fraction * self.count) + round(
            b.affected_fraction * other.count
        )
        return Tally(
            [mine.combine(theirs, p) for mine, theirs in zip(self.expect, other.expect)],
            np.maximum(self.reaches, other.reaches),
            self.trace.combine(other.trace, p),
            a._joined(b, affected / count),
            stored,
            states,
            runs,
            self.records + other.records if self.records and other.records else [],
            self.diagnostics.combine(other.diagnostics)
            if self.diagnostics and other.diagnostics
            else None,
        )
