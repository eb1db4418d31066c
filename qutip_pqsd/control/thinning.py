"""Means at many output times, interpolated from those of a run that is read at fewer.

Each output time ends a step. Where those lie far closer than anything in the equation can change,
and only means are shown, the run takes an even grid instead. Interpolation is linear in the values,
so the mean of the interpolated trajectories is the interpolated mean.
"""

import math
from dataclasses import replace

import numpy as np

from .. import costs
from ..integrators.full import FULL_RANK_AIM
from ..integrators.precision import AIM
from ..job import Job
from ..run.tally import Moments, Tally
from .tolerance import Goal
from .uncertainty import Integral, Uncertainty

_MANY = 1000  # output times, below which they cost too little to matter
_GAIN = 2  # the least factor by which the grid has to be coarser
_FEWEST = 100  # cells of the grid
# The points that each polynomial goes through. More of them would amplify noise near the ends.
_POINTS = {False: 4, True: 8}  # for trajectories, and at full rank
_SHARE = 1 / 30  # of the aim, for the interpolation
# What a coefficient turns in the narrowest piece of its table. Measured: 1 to 2.5 for a wave, and
# up to 10 for a ripple that is a millionth of its coefficient, and which moves a mean as little.
_PIECE_RADIANS = 4


def _speed(job: Job) -> float:
    """Estimate the highest frequency in any mean. It is huge if the equation jumps."""
    generator = job.generator
    shortest = math.inf if generator.constant else np.diff(generator.curves.breaks).min()
    return generator.speed + _PIECE_RADIANS / shortest


def _remainder(x: np.ndarray, points: int) -> np.ndarray:
    """Return by how much the polynomial through 0, 1, ... can miss a sine of frequency 1 at x."""
    return np.abs((x - np.arange(points)[:, None]).prod(axis=0)) / math.factorial(points)


def grid_for(job: Job, rank: int, goal: Goal) -> np.ndarray:
    """Return the times at which a job is to be read at this rank."""
    plain = all(o.operator.constant if o.operator else o.is_plain for o in job.observables)
    if len(job.times) < _MANY or job.stored > 1 or not (plain and job.span):
        return job.times
    if job.shows_single_runs or job.stretches or job.generator.moves:
        return job.times
    if full := job.is_deterministic(rank):  # which is read cheaply unless it is a large matrix
        relative = goal.tolerances is not None and goal.tolerances[:, 1].any()
        if rank < costs.SMALL or relative or job.options["atol"] or job.options["rtol"]:
            return job.times
    usual, points = FULL_RANK_AIM if full else AIM, _POINTS[full]
    aim = min(job.state_accuracy, AIM) if job.accuracy else usual
    radians = (_SHARE * aim / _remainder(np.linspace(0, 1), points).max()) ** (1 / points)
    count = max(job.span * _speed(job) / radians, _FEWEST)
    if _GAIN * count > len(job.times) or job.options["dt"]:
        return job.times
    return np.linspace(job.times[0], job.times[-1], math.ceil(count) + 1)


class Interpolation:
    """The way from the grid of a job to the output times."""

    def __init__(self, job: Job, rank: int, times: np.ndarray) -> None:
        cells, points = len(job.times) - 1, _POINTS[job.is_deterministic(rank)]
        x = (times - times[0]) / job.span * cells
        self.cell = np.minimum(x.astype(int), cells - 1)
        self.share = x - self.cell
        self.first = np.clip(self.cell + 1 - points // 2, 0, cells + 1 - points)
        distances = x - self.first - np.arange(points)[:, None]
        self.weights = [
            np.prod([distances[j] / (k - j) for j in range(points) if j != k], axis=0)
            for k in range(points)
        ]
        self.missed = (_speed(job) * job.span / cells) ** points * _remainder(distances[0], points)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the polynomial through the nearest values."""
        start = values[self.first]  # so that a constant stays exact
        return start + sum(w * (values[self.first + k] - start) for k, w in enumerate(self.weights))

    def error(self, values: np.ndarray) -> np.ndarray:
        """Return errors that lie on straight lines, but for the first cell, where they are born."""
        between = (1 - self.share) * values[self.cell] + self.share * values[self.cell + 1]
        return np.where(self.cell, between, np.abs(self.weights).T @ values[: len(self.weights)])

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
