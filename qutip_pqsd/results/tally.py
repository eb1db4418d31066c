"""Sums over trajectories, and how two sets of them combine."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Moments:
    """The mean of weight * value, and the sum of its squared deviations."""

    count: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray) -> "Moments":
        """Over the last axis."""
        mean = samples.mean(axis=-1)
        deviations = (samples - mean[..., None]).view(float)
        return cls(samples.shape[-1], mean, np.einsum("...k,...k->...", deviations, deviations))

    @classmethod
    def of_projectors(cls, kets: np.ndarray, weights: np.ndarray) -> "Moments":
        """Of w |psi><psi|, for kets of shape (trajectories, n)."""
        count, populations = len(kets), np.abs(kets) ** 2 * weights[:, None]
        mean = (kets.T * weights) @ kets.conj() / count
        mean = (mean + mean.conj().T) / 2
        return cls(
            count, mean, np.maximum(populations.T @ populations - count * np.abs(mean) ** 2, 0)
        )

    @classmethod
    def stack(cls, each_time: list["Moments"]) -> "Moments":
        means, squares = zip(*((m.mean, m.squares) for m in each_time))
        return cls(each_time[0].count, np.array(means), np.array(squares))

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.squares / self.count)

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.squares) / self.count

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
    """What the trajectories of a run saw of the rate operator W.

    Attributes
    ----------
    min_eigenvalue : float
        The least eigenvalue met. W always has the eigenvalue 0, so this is never positive.
    time : float
        When it was met.
    first_time : float or None
        When a trajectory first met a violation, if any did.
    affected_fraction : float
        The share of trajectories that met one, and so carry a weight.
    """

    min_eigenvalue: float
    time: float
    first_time: float | None
    affected_fraction: float


@dataclass(frozen=True)
class Runs:
    """Single trajectories, along the first axis of each array."""

    values: list[np.ndarray]
    weights: np.ndarray
    kets: np.ndarray  # (trajectories, stored times, n)
    shares: np.ndarray  # 1, unless results were merged with a probability


@dataclass(frozen=True)
class Record:
    """What was measured, in the shapes of ssesolve's result."""

    dW: np.ndarray
    measurement: np.ndarray


@dataclass(frozen=True)
class Tally:
    """States are stored at all output times, at the last, or at none: `stored` counts them."""

    expect: list[Moments]
    reaches: np.ndarray  # for each observable, the furthest that any value was from a mean
    trace: Moments
    positivity: Positivity
    stored: int
    states: Moments | None  # None if the runs hold them
    runs: list[Runs]
    records: list[Record]

    @property
    def count(self) -> int:
        return self.trace.count

    def state_moments(self) -> Moments:
        if self.states is not None:
            return self.states
        kets = np.concatenate([runs.kets for runs in self.runs])
        weights = np.concatenate(
            [r.weights[:, -self.stored :] * r.shares[:, None] for r in self.runs]
        )
        return Moments.stack(
            [Moments.of_projectors(kets[:, k], weights[:, k]) for k in range(self.stored)]
        )

    def combine(self, other: "Tally", p: float | None = None) -> "Tally":
        """Keeps what both hold."""
        count, stored = self.count + other.count, min(self.stored, other.stored)
        runs, states = [], None
        if self.runs and other.runs:
            runs = self.runs + other.runs
            if p is not None or self.stored != other.stored:
                factors = (
                    (1, 1) if p is None else (p * count / self.count, (1 - p) * count / other.count)
                )
                runs = [
                    replace(r, kets=r.kets[:, side.stored - stored :], shares=r.shares * factor)
                    for side, factor in zip((self, other), factors)
                    for r in side.runs
                ]
        elif stored:
            states = (
                self.state_moments().last(stored).combine(other.state_moments().last(stored), p)
            )
        a, b = self.positivity, other.positivity
        firsts = [t for t in (a.first_time, b.first_time) if t is not None]
        positivity = replace(
            min(a, b, key=lambda x: (x.min_eigenvalue, x.time)),
            first_time=min(firsts, default=None),
            affected_fraction=(
                round(a.affected_fraction * self.count) + round(b.affected_fraction * other.count)
            )
            / count,
        )
        return Tally(
            [mine.combine(theirs, p) for mine, theirs in zip(self.expect, other.expect)],
            np.maximum(self.reaches, other.reaches),
            self.trace.combine(other.trace, p),
            positivity,
            stored,
            states,
            runs,
            self.records + other.records if self.records and other.records else [],
        )
