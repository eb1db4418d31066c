"""The companion of a plan: a second solution with other steps, which shows the step's error."""

from typing import NamedTuple

import numpy as np

from ..integrators.method import Method, Plan
from ..job import Job


class Extrapolation(NamedTuple):
    """Richardson's rule, from the difference of two solutions to the first one's error.

    If the errors are C h^p and C H^p, the first is that difference times h^p / (H^p - h^p).
    """

    rows: np.ndarray  # for each output time, the next one at which both have the end of a step
    factors: np.ndarray

    def __call__(self, difference: np.ndarray) -> np.ndarray:
        return (difference[self.rows].T * self.factors).T


class Companion(NamedTuple):
    """The plan of a second solution, and the rule for reading the error off it."""

    plan: Plan | None  # or None if the blocks carry that solution themselves
    rule: Extrapolation


def _extrapolation(method: Method, other: Plan, shared: np.ndarray) -> Extrapolation:
    """Return the rule for another plan, whose steps end on the `shared` output times."""
    own, theirs = (steps.elapsed(method.order + 1) for steps in (method.steps, other.steps))
    # Where the steps so far have been much the same, wait for a time by which they differ.
    differing = np.flatnonzero(shared & (np.abs(theirs - own) > own / 2))
    if not len(differing):
        return Extrapolation(np.arange(len(own)), 0 * own)
    rows = differing[np.searchsorted(differing[:-1], np.arange(len(own)))]
    return Extrapolation(rows, own / (theirs - own)[rows])


def halved(job: Job, method: Method) -> Companion:
    """Return the companion that takes each step in two halves."""
    other = method.plan.finer(2).precise(job)
    return Companion(other, _extrapolation(method, other, np.ones(len(other.steps.stops), bool)))


def companion_of(job: Job, method: Method) -> Companion | None:
    """Return the companion with longer steps, or None if the step leaves no error."""
    times = len(method.steps.stops)
    if not (method.order and len(method.steps)):
        return None
    if method.deterministic:
        factors = np.full(times, method.error_share)
        return Companion(None, Extrapolation(np.arange(times), factors))
    other, shared = method.plan.coarser(job)
    rule = _extrapolation(method, other, shared)
    if not rule.factors.any():  # there are too few steps to join
        return halved(job, method)
    return Companion(other.precise(job), rule)
