"""Means at many output times, interpolated from those of trajectories that are read at fewer.

Each output time ends a step. Where those lie far closer than anything in the equation can change,
and only means are shown, the run takes an even grid instead. Interpolation is linear in the values,
so it keeps the mean of the trajectories free of bias.
"""

import math
from dataclasses import replace

import numpy as np

from ..inputs.observables import most_levels
from ..integrators.precision import AIM
from ..job import Job
from ..run.tally import Moments, Tally
from .uncertainty import Integral, Uncertainty

_MANY = 1000  # output times, below which they cost too little to matter
_GAIN = 3  # the least factor by which the grid has to be coarser
# Radians of the fastest change between two points of the grid. A cubic then misses a sine by no
# more than the fourth power of this over 24, which is a thirtieth of the step's aim.
_RADIANS = 0.2
_PIECE_RADIANS = 4  # the most that a coefficient turns in one piece of its table


def _speed(job: Job) -> float:
    """Return a bound on the frequencies in any mean. It is huge if the equation jumps."""
    generator = job.generator
    shortest = math.inf if generator.constant else np.diff(generator.curves.breaks).min()
    return generator.speed + _PIECE_RADIANS / shortest


def grid_for(job: Job) -> np.ndarray:
    """Return the times at which the trajectories of a job are to be read."""
    plain = all(o.operator and o.operator.constant for o in job.observables)
    if (
        len(job.times) < _MANY
        or job.stored > 1
        or not (plain and job.span)
        or job.shows_single_runs
    ):
        return job.times
    share = min((job.accuracy or math.inf) / most_levels(job.observables) / AIM, 1) ** (1 / 4)
    count = max(job.span * _speed(job) / (_RADIANS * share), _MANY / _GAIN**2)
    if _GAIN * count > len(job.times) or job.generator.carrier is not None or job.options["dt"]:
        return job.times
    return np.linspace(job.times[0], job.times[-1], math.ceil(count) + 1)


class Interpolation:
    """The way from the grid of a job to the output times."""

    def __init__(self, job: Job, times: np.ndarray) -> None:
        cells = len(job.times) - 1
        x = (times - times[0]) / job.span * cells
        self.cell = np.minimum(x.astype(int), cells - 1)
        self.share, self.first = x - self.cell, np.clip(self.cell - 1, 0, cells - 3)
        distances = x - self.first - np.arange(4)[:, None]
        self.weights = [
            np.prod([distances[j] / (k - j) for j in range(4) if j != k], axis=0) for k in range(4)
        ]
        radians = _speed(job) * job.span / cells
        self.missed = radians**4 / 24 * np.abs(distances.prod(axis=0))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the cubic through the four nearest values."""
        start = values[self.first]  # so that a constant stays exact
        return start + sum(w * (values[self.first + k] - start) for k, w in enumerate(self.weights))

    def error(self, values: np.ndarray) -> np.ndarray:
        """Return errors that lie on straight lines, but for the first cell, where they are born."""
        between = (1 - self.share) * values[self.cell] + self.share * values[self.cell + 1]
        return np.where(self.cell, between, np.abs(self.weights).T @ values[:4])

    def _moments(self, moments: Moments) -> Moments:
        squares = self.error(np.sqrt(moments.squares)) ** 2
        return Moments(moments.count, self.mean(moments.mean), squares)

    def _integral(self, found: Integral) -> Integral:
        return Integral(
            self._moments(found.moments), self.error(found.step), self.error(found.size)
        )

    def __call__(self, tally: Tally, found: Uncertainty) -> tuple[Tally, Uncertainty]:
        """Return the sums and their errors at the output times."""
        ranges = [np.abs(moments.mean - moments.mean[0]).max() for moments in tally.expect]
        expect, trace = list(map(self._moments, tally.expect)), self._moments(tally.trace)
        return replace(tally, expect=expect, trace=trace), Uncertainty(
            list(map(self.mean, found.bias)),
            list(map(self.error, found.step)),
            [self.error(bound) + size * self.missed for bound, size in zip(found.bound, ranges)],
            list(map(self.error, found.sizes)),
            self.error(found.share),
            self.error(found.mixed),
            [each and self._integral(each) for each in found.integrals],
        )
