"""The error bar of a mean, from its standard error and its other errors."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from ..run.tally import Moments

ONE_SIGMA = 0.6827
SURE = 0.99  # the confidence at which few trajectories must be as good as many


def student(count: int, confidence: float = SURE) -> float:
    """Return the half-width of Student's interval, in units of `Moments.error`."""
    count = max(count, 2)
    return float(stdtrit(count - 1, (1 + confidence) / 2) * math.sqrt(count / (count - 1)))


def widening(count: int) -> float:
    """Return the factor by which Student's interval for this count exceeds the normal one."""
    return student(count) / float(ndtri((1 + SURE) / 2))


def by_time(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Reshape one value for each time, to broadcast against an array with time first."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


@dataclass(frozen=True)
class Integral:
    """The mean of a slow observable, from the integral of its drift, with its errors."""

    moments: Moments
    step: np.ndarray  # the error of the step and of the quadrature
    size: np.ndarray  # how far an event of weight 1 could move it

    def combine(self, other: "Integral", p: float) -> "Integral":
        step, size = p * self.step + (1 - p) * other.step, np.maximum(self.size, other.size)
        return Integral(self.moments.combine(other.moments, p), step, size)


@dataclass(frozen=True)
class Uncertainty:
    """The errors of a run's means other than their standard errors.

    Each list has an array for each observable, with time along its first axis.
    """

    bias: list[np.ndarray]  # the estimate of the step's error; empty if that was not measured
    step: list[np.ndarray]  # that error with its margin, as far as it stands out of the noise
    bound: list[np.ndarray]  # the error of exponentials, tables and rounding
    sizes: list[np.ndarray]  # how far an event of weight 1 could move the observable
    share: np.ndarray  # the weight that one random event has in the mean
    mixed: np.ndarray  # the weight that any random draw has acted on
    integrals: list[Integral | None]  # None for an observable that is not slow

    def unseen(self, size: np.ndarray, moments: Moments, confidence: float) -> np.ndarray:
        """Return what events that no trajectory sampled may add to a mean.

        By Poisson's law, -log(1 - confidence) of them can be expected although none is seen. They
        count as far as they exceed the values that Student's interval already allows for.
        """
        share, mixed = (by_time(x[-len(size) :], size) for x in (self.share, self.mixed))
        allowed = student(moments.count) * moments.std / moments.count
        return np.minimum(
            -math.log1p(-confidence) * np.maximum(share * size - allowed, 0), mixed * size
        )

    def _noise(self, size: np.ndarray, moments: Moments, confidence: float) -> np.ndarray:
        seen = student(moments.count, confidence) * moments.error
        return np.hypot(seen, self.unseen(size, moments, confidence))

    def noise(self, k: int, moments: Moments, confidence: float) -> np.ndarray:
        """Return Student's interval for mean k, widened by the bound on unseen events."""
        return self._noise(self.sizes[k], moments, confidence)

    def capped(self, k: int, moments: Moments, confidence: float, error: np.ndarray) -> np.ndarray:
        """Return this error of mean k, or a smaller one that the integral of its drift shows.

        The mean is off by no more than its distance from that integral, plus the integral's error.
        No error is put below the noise that the sample shows.
        """
        if (integral := self.integrals[k]) is None:
            return error
        own = np.hypot(self._noise(integral.size, integral.moments, confidence), integral.step)
        measured = np.abs(moments.mean - integral.moments.mean) + own
        seen = student(moments.count, confidence) * moments.error
        return np.minimum(error, np.maximum(measured, seen))

    def bar(
        self, k: int, moments: Moments, confidence: float, noise: np.ndarray | None = None
    ) -> np.ndarray:
        """Return sqrt(noise^2 + step^2) + bound, the error bar of observable k.

        The step's error is added in quadrature, since it already carries a margin.
        """
        noise = self.noise(k, moments, confidence) if noise is None else noise
        bar = self.capped(k, moments, confidence, np.hypot(noise, self.step[k])) + self.bound[k]
        return np.where(np.isnan(bar), np.inf, bar)  # an error that could not be measured

    def first(self, count: int) -> "Uncertainty":
        """Return the errors of only the first observables."""
        lists = {name: each[:count] for name, each in vars(self).items() if isinstance(each, list)}
        return replace(self, **lists)  # type: ignore[arg-type]

    def combine(self, other: "Uncertainty", p: float) -> "Uncertainty":
        """Return the errors of the mixture p : 1 - p of two means."""

        def mix(a: list[np.ndarray], b: list[np.ndarray]) -> list[np.ndarray]:
            return [p * mine + (1 - p) * theirs for mine, theirs in zip(a, b)]

        return Uncertainty(
            mix(self.bias, other.bias),
            mix(self.step, other.step),
            mix(self.bound, other.bound),
            list(map(np.maximum, self.sizes, other.sizes)),
            np.maximum(p * self.share, (1 - p) * other.share),
            p * self.mixed + (1 - p) * other.mixed,
            [a and b and a.combine(b, p) for a, b in zip(self.integrals, other.integrals)],
        )
