"""The errors of a running plan, measured and compared with what is allowed.

The manual's method page defines each of them, under "What the run measures".
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..generator.matrices import Matrix, dag, largest, random_vectors
from ..inputs.observables import Observable
from ..integrators.precision import AIM
from ..job import Job
from ..rounding import ROUNDING
from ..run.recorder import Recorder, sampled_steps
from ..run.tally import MIN_SAMPLE, Diagnostics, Moments, Tally
from ..stepping.features import table_error
from .chooser import Chooser
from .tolerance import Goal
from .uncertainty import Integral, Uncertainty, by_time, student

# On the estimate of the step's error. Without it the bars cover too seldom where the companion's
# step is beyond the square law: see the section "bars" of the benchmark.
_MARGIN = 3
# How sure it must be that an error is not noise, to enter the bars and to start the run again.
_LIKELY, _CERTAIN = 0.95, 1 - 1e-4
# Two solutions round independently. One's error exceeds so many times their difference in under
# 5% of cases, and far more seldom the largest difference at several times.
_ROUNDING_MARGIN = 10


def _radius(op: Matrix, x: np.ndarray) -> float:
    """Return how far the spectrum of an operator reaches from its mean, on the columns x.

    It is the fourth root of the twelfth central moment over the eighth: about three standard
    deviations for a Gaussian, and the whole gap to a distant part that is barely occupied.
    """
    unit = largest(op) or 1.0
    op, norms = op / unit, []
    mean, adjoint = np.vdot(x, op @ x) / np.vdot(x, x), dag(op)
    for _ in range(3):
        right, left = op @ x - mean * x, adjoint @ x - np.conj(mean) * x
        x = (adjoint @ right - np.conj(mean) * right + op @ left - mean * left) / 2
        norms.append(np.linalg.norm(x))
    return unit * float(np.sqrt(norms[-1] / (norms[-2] + 1e-300)))


def _reach(
    job: Job, observable: Observable, samples: np.ndarray, mean: np.ndarray, seen: float
) -> np.ndarray:
    """Return how far from its mean one event could put an observable, in the shape of that mean.

    A misplaced probability moves a mean by up to itself times this. The whole spectrum would not
    do: that of a photon number grows with a truncation that nothing reaches.

    samples: a column for each superposition of trajectories, in the user's basis.
    seen: how far from it any trajectory has been.
    """
    op, coefficients, anywhere = observable.operator, observable.coefficients, random_vectors(job.n)
    if observable.sink is not None:
        sink, elapsed = job.generator.sinks[observable.sink], job.times - job.times[0]
        most = np.minimum(sink.bound(job.generator.peaks) * elapsed, 1) if not job.stretches else 1
        return np.maximum(np.abs(mean), most - np.abs(mean) / job.start.scale)
    # An event may also decide whether a trajectory is lost, and so take a value to zero.
    emptied = np.abs(mean) * bool(job.generator.sinks)
    if op is not None and coefficients is not None:
        # A trace of every level, at the size of rounding, counts only where the samples are
        # eigenstates. They then say nothing of where a change of sign could lead.
        x = np.c_[samples / np.linalg.norm(samples), np.finfo(float).eps * anywhere[0]]
        terms, factors = op.handy_terms(), coefficients[:, op.columns]
        radii = np.abs(factors) @ [_radius(term, x) for term in terms]
        if job.generator.sinks:  # the mean has shrunk, and no longer lies amid the spectrum
            centres = factors @ [np.vdot(x, term @ x) / np.vdot(x, x) for term in terms]
            radii = radii + np.abs(centres - mean / job.start.scale)
        return np.maximum(radii, emptied)
    found = [np.full(mean.shape, seen), emptied]
    if observable.callback and not observable.silent:  # all that can be done is to try it
        with suppress(ValueError):  # it need not be defined on every state
            for ket in (job.space.ket(vector).unit() for vector in anywhere):
                found.append(np.abs(observable.callback(float(job.times[-1]), ket) - mean))
    return np.max(found, axis=0)


class Assessment(NamedTuple):
    """The measured errors of a run.

    Each factor in it is an error divided by what is allowed, so that up to 1 all is well.
    """

    uncertainty: Uncertainty
    steps: float  # the error that shorter steps would reduce
    exponentials: float  # the error that tighter tolerances would reduce
    shortfall: float  # the whole error bar, against the goal
    remainder: float  # the same without any window that is too narrow: the run stops by this
    windows: list[np.ndarray]  # the part of each error bar that is due to the window
    rounding: float  # what no refinement can reduce, against the aim of trajectories

    @property
    def needs_refining(self) -> bool:
        return max(self.steps, self.exponentials) > 1


class _Difference(NamedTuple):
    """Richardson's estimate of the error of a mean, with its own standard error."""

    bias: np.ndarray
    noise: np.ndarray
    own_noise: np.ndarray  # that noise, if the values compared were as noisy as this mean's own
    trajectories: int
    rows: np.ndarray  # for each time, the one at which the two solutions were compared

    def _beyond(self, noise: np.ndarray, confidence: float) -> np.ndarray:
        """Return the part of the estimate that stands out of this noise, times the margin.

        It is spread to the neighbouring comparisons, since the estimate and the true error pass
        through zero at slightly different times. One comparison can serve several output times.
        """
        squares = np.abs(self.bias) ** 2 - (student(self.trajectories, confidence) * noise) ** 2
        sure = np.sqrt(np.maximum(np.nan_to_num(squares, nan=1e100), 0))
        _, firsts, which = np.unique(self.rows, return_index=True, return_inverse=True)
        near = maximum_filter1d(np.maximum.reduceat(sure, firsts), 3, 0, mode="constant")
        return _MARGIN * near[which]

    def certain(self, mean: np.ndarray) -> np.ndarray:
        """Return the error that is beyond doubt. Once made, it decays only as the mean does."""
        envelope = np.maximum.accumulate(np.abs(mean)[::-1])[::-1] + 1e-150
        return envelope * np.maximum.accumulate(self._beyond(self.noise, _CERTAIN) / envelope)

    def likely(self) -> np.ndarray:
        """Return the error that the mean's own standard error does not allow for.

        It includes what a noisier companion may hide.
        """
        hidden = np.sqrt(np.nan_to_num(np.maximum(self.noise**2 - self.own_noise**2, 0)))
        return np.hypot(self._beyond(self.own_noise, _LIKELY), 2 * hidden)


class Checks:
    """The measurement of the errors of one plan.

    Called with a tally, it returns an `Assessment`.
    """

    def __init__(self, chooser: Chooser, recorder: Recorder, goal: Goal, ntraj: int) -> None:
        job, method = self.job, self.method = chooser.job, recorder.method
        plan = self.plan = method.plan
        self.chooser, self.goal, self.ntraj = chooser, goal, ntraj
        self.drifts, self.extrapolation = recorder.drifts, recorder.extrapolation
        generator, self.started = method.generator, plan.steps.stops > 0
        self.rounding = np.finfo(float).eps * (generator.radians(job.span) + len(plan.steps))
        # With the tables of coefficients, relative to a value. No refinement reduces it.
        self.floor = self.rounding + table_error(generator, job.span)
        trace = job.start.probabilities.sum()
        self._offsets = [trace * offsets for offsets in job.offsets]
        self._entrywise = method.deterministic and generator.basis is None and len(plan.steps)
        self._sizes: list[np.ndarray] = []
        self._too_long, self._looked_at = 0.0, 0

    @property
    def exponentials(self) -> np.ndarray:
        return self.job.start.scale * self.method.error * self.started

    @property
    def building(self) -> np.ndarray:
        """The error from the tables of the baths, in the state at each output time."""
        error = self.method.later_error or self.job.generator.error_rate * self.job.span
        return self.job.start.scale * error * self.started

    def _look_at_states(self, tally: Tally, samples: np.ndarray) -> None:
        """Measure aliasing and the observables' ranges on the states that were visited.

        This costs as much as a few trajectories, so it is repeated only when there are many more.
        """
        if (count := tally.count) < MIN_SAMPLE * self._looked_at:
            return
        job, plan, self._looked_at = self.job, self.plan, count
        times = np.append(plan.steps.starts, job.times[-1])[sampled_steps(plan.steps)]
        self._too_long = self.chooser.shortfall(plan, samples, times)
        # No trajectory may have started from a rare part of the initial state.
        start = math.sqrt(count) * job.start.superposition()
        columns = np.c_[self.method.generator.to_lab(samples.T), start]
        self._sizes = [
            _reach(job, observable, columns, moments.mean, seen)
            for observable, moments, seen in zip(job.observables, tally.expect, tally.reaches)
        ]

    def _compare(self, first: Moments, seconds: list[Moments], k: int) -> _Difference:
        """Estimate the step's error in mean k, from its distance to the second solution."""
        if not (seconds and self.extrapolation):
            none, rows = 0 * first.std, np.arange(len(first.std))
            return _Difference(0 * first.mean, none, none, first.count, rows)
        rule, second = self.extrapolation, seconds[k]
        share = np.sqrt(1 / first.count + 1 / second.count)
        return _Difference(
            rule(second.mean - first.mean),
            np.abs(rule(share * np.maximum(first.std, second.std))),
            np.abs(rule(share + 0 * first.std)) * first.std,
            first.count + second.count - 1,
            rule.rows,
        )

    def _unexplained(self, diagnostics: Diagnostics) -> np.ndarray:
        """Return the lost trace that the comparison of two steps misses, beyond its noise.

        Both steps can wipe out the same small part of the state, and then agree. The lost trace
        is the one quantity whose true error is known, so it shows that.
        """
        lost, seen = diagnostics.lost, self._compare(diagnostics.lost, diagnostics.second, -1)
        explained = np.nan_to_num(np.abs(seen.bias) + seen.noise) + lost.error + self.exponentials
        return np.maximum.accumulate(np.maximum(np.abs(lost.mean) - explained, 0))

    def _cancellation(self, k: int, moments: Moments, diagnostics: Diagnostics) -> np.ndarray:
        """Return the rounding of mean k, which may be a small difference of large terms.

        So it is relative to the observable's norm. But in the user's own basis, small entries of
        the density matrix can be right relative to themselves, and the second solution shows that.
        """
        observable, mean = self.job.observables[k], moments.mean
        norm = np.abs(mean).max() + self._sizes[k].max()
        if observable.operator is not None and observable.coefficients is not None:
            norm = self.job.start.scale * observable.operator.bound(observable.coefficients).max()
        found = norm * by_time(ROUNDING + self.rounding * self.started, mean)
        if not self._entrywise:
            return found
        seen = np.maximum.accumulate(np.abs(diagnostics.second[k].mean - mean))
        seen[1:-1] = seen[2:]  # the first difference alone may be small by chance
        return np.minimum(found, _ROUNDING_MARGIN * seen)

    def _integrals(self, diagnostics: Diagnostics, lost: np.ndarray) -> list[Integral | None]:
        """Return for each observable any integral of its drift, with errors like a mean's own."""
        found: list[Integral | None] = [None] * len(self.job.observables)
        for j, moments in enumerate(diagnostics.integrals):
            assert self.drifts
            slow, reach = self.drifts.slow[j], self.drifts.reaches[j]
            difference = self._compare(moments, diagnostics.second_integrals, j)
            step = np.maximum(difference.certain(moments.mean - slow.start), difference.likely())
            step = self.started * step + lost * reach + diagnostics.roughness[j].mean
            # In a part of the sample, one event has a larger share.
            found[slow.place] = Integral(
                moments, step, reach * diagnostics.lost.count / moments.count
            )
        return found

    def __call__(self, tally: Tally) -> Assessment:
        job, method, diagnostics = self.job, self.method, tally.diagnostics
        assert diagnostics
        self._look_at_states(tally, diagnostics.samples)
        lost, aim = self._unexplained(diagnostics), method.aim(job)
        # A change of sign also mirrors the mean, which counts for as long as such changes are few.
        mirrored = 2 * (diagnostics.flips > 0) * (diagnostics.flips < MIN_SAMPLE)
        elapsed = job.times - job.times[0]
        windows = [
            job.window.error_of(k, job.start.scale * x, by_time(elapsed, x))
            for k, x in enumerate(self._sizes)
        ]
        goal = replace(self.goal, reserved=windows)
        wanted = goal.for_steps(tally, method.deterministic)
        share, integrals = diagnostics.piece.rms / tally.count, self._integrals(diagnostics, lost)
        found = Uncertainty([], [], [], [], share, diagnostics.mixed.mean, integrals)
        steps, exponentials = self._too_long ** (method.order or 1), 0.0
        at_start = []
        for k, (moments, size) in enumerate(zip(tally.expect, self._sizes)):
            mean, difference = moments.mean, self._compare(moments, diagnostics.second, k)
            offsets = by_time(self._offsets[k], mean)
            size = np.maximum(size, by_time(mirrored, mean) * np.abs(mean - offsets))
            known, trace_error = (by_time(x, mean) * size for x in (self.exponentials, lost))
            started = by_time(self.started, mean)
            known = known + method.rounding * np.abs(mean) * started
            floor = self.floor * np.abs(mean).max() * started
            found.bias.append(difference.bias + known * np.where(difference.bias.real < 0, -1, 1))
            error = np.maximum(started * difference.certain(mean), trace_error)
            found.step.append(np.maximum(error, started * difference.likely()))
            cancelled = self._cancellation(k, moments, diagnostics)
            found.bound.append(
                known + floor + by_time(self.building, mean) * size + started * cancelled
            )
            at_start.append(~started * cancelled)
            found.sizes.append(size)

            # Shorter steps can remove only what the bar holds of their error.
            error = found.capped(k, moments, _LIKELY, error)
            noise, rest = found.noise(k, moments, _LIKELY), np.zeros(1)
            if k < len(wanted):
                if self._entrywise:  # the difference holds the step's error too, which can be cut
                    error = error + started * cancelled
                allowed = np.maximum(wanted[k], floor if self._entrywise else floor + cancelled)
                exponentials = max(exponentials, float((2 * known / allowed).max()))
            elif aim == np.inf:
                continue
            else:  # an observable that never changes is judged by what is far above its rounding
                change = max(np.abs(mean - mean[0]).max(), moments.std.max())
                rounding = (1e-12 + self.floor) * (job.start.scale * size + np.abs(mean)).max()
                allowed = aim * change + rounding + 1e-300
                allowed = allowed + np.minimum(trace_error, aim**2 * job.start.scale * size)
                rest = windows[k] + by_time(self.building, mean) * size
            # An error is worth a new start only if it is the larger part of the 95% bar, and need
            # be cut only to the size that the rest of that bar will have at the end.
            if (error > np.maximum(allowed, (noise + rest).max())).any():
                final = noise * math.sqrt(tally.count / self.ntraj) + rest
                steps = max(steps, float((error / np.maximum(allowed, final.max())).max()))
        remainder = goal.shortfall(tally, found)
        found.bound[:] = map(np.add, found.bound, windows)
        shortfall = self.goal.shortfall(tally, found) if job.window.rate else remainder
        # No tolerance applies to the rounding of the initial value, which may well be zero.
        found.bound[:] = map(np.add, found.bound, at_start)
        return Assessment(
            found, steps, exponentials, shortfall, remainder, windows, self.floor / AIM
        )
