"""The warnings after a run: of weights, of single runs, and of errors that stayed large."""

import math

import numpy as np

from ..control.checks import Assessment
from ..control.loop import Run
from ..control.tolerance import Goal
from ..errors import (
    AccuracyWarning,
    IncompleteWarning,
    PositivityWarning,
    SampleSizeWarning,
    ToleranceWarning,
    TrajectoryWarning,
    warn,
)
from ..inputs.equation import Equation
from ..integrators.method import Method, Plan
from ..integrators.precision import AIM
from ..job import Job
from ..run.tally import FEWEST_EFFECTIVE, MIN_SAMPLE, Positivity
from .data import ResultData


def warn_of_violation(positivity: Positivity, advice: str) -> None:
    warn(
        f"The rate operator first had a negative eigenvalue at t = {positivity.first_time:.6g}, "
        f"and reached {positivity.min_eigenvalue:.3g} at t = {positivity.time:.6g}. The equation "
        "is not P-divisible and may take a state to a non-positive one. The averages still solve "
        f"it, within their error bars. {advice}",
        PositivityWarning,
    )


def warn_of_single_runs(job: Job, plan: Plan, split: bool) -> None:
    """Warn where single runs are not what another solver would give."""
    unmonitored = split or 0 < job.monitored < job.generator.num_channels
    if unmonitored and plan.rank < job.n and job.shows_single_runs:
        warn(
            f"At rank {plan.rank}, single runs are purer than smesolve's conditional states: the "
            "unmonitored channels are unravelled too. Averages and the record have the right law. "
            f"For conditional states use options={{'rank': {job.n}}}.",
            TrajectoryWarning,
        )
    if plan.caveat and job.shows_single_runs:
        warn(plan.caveat, TrajectoryWarning)


def warn_of_steps(job: Job, method: Method, assessment: Assessment) -> None:
    """Warn if the run could not shorten its steps as far as it should have."""
    if assessment.rounding > 1:
        warn(
            "The energies or rates are so large that rounding may change each value by "
            f"{assessment.rounding * AIM:.1g} of itself. Check their units, or shorten "
            "tlist.",
            AccuracyWarning,
        )
    if assessment.steps > 1 and not method.deterministic:
        dt, factor = job.options["dt"], assessment.steps ** (1 / (method.order or 1))
        cause = f"options['dt'] = {dt:g} makes" if dt else "The run had to end with"
        cure = "Leave dt out" if dt else "Allow more time, or set the option max_step"
        warn(
            f"{cause} steps {math.ceil(min(factor, 1e9))} times as long as this equation needs, or "
            "more. The bias may far exceed the standard error, and the estimate of it in "
            f"result.error_bars() is then rough. {cure}.",
            AccuracyWarning,
        )


def _warn_of_tolerance(data: ResultData, goal: Goal, assessment: Assessment) -> None:
    """Warn if target_tol was not met, and name the cause."""
    shortfall = assessment.shortfall
    if goal.tolerances is None or not goal.given or shortfall <= 1:
        return
    ended, count = data.stats["end_condition"], data.tally.count
    cause = f"The run stopped at ntraj = {count}. Raise ntraj, or use options={{'rank': 'auto'}}."
    if ended == "timeout":
        cause = "The timeout came first. Raise it."
    elif assessment.remainder <= 1:
        cause = (
            f"The window alone adds up to {data.stats['window error']:.2g}, which no trajectories "
            "reduce. Widen it, or loosen the tolerance."
        )
    elif data.stands_for:
        cause = (
            "Rounding, the tables of the coefficients or the option dt set the limit. Loosen the "
            "tolerance, and give an atol beside the rtol of a mean that passes through zero."
        )
    warn(
        f"target_tol was not met: an error bar is {shortfall:.3g} times its tolerance. See "
        f"result.error_bars(). {cause}",
        ToleranceWarning,
    )


def _warn_of_weights(job: Job, data: ResultData, flips: float) -> None:
    """Warn where signed weights ask something of the user. A mean within its error bars does not.

    flips: the expected number of changes of sign in the whole sample.
    """
    tally, rank = data.tally, data.stats["rank"]
    share = tally.positivity.affected_fraction
    if share and job.shows_single_runs and not data.stands_for:
        warn_of_violation(
            tally.positivity,
            f"{100 * share:.3g}% of the trajectories met this, and may carry a signed weight: "
            "multiply single runs by runs_trace.",
        )
    higher = "Use options={'rank': 'auto'}, whose single runs are density operators"
    higher = higher if rank == 1 else "Raise the option rank"
    effective = tally.effective_count
    if tally.has_large_weights and effective.min() < FEWEST_EFFECTIVE:
        warn(
            "Signed weights have cut the effective number of trajectories to "
            f"{effective.min():.3g} of {tally.count} at t = {data.times[effective.argmin()]:.6g}; "
            f"see result.effective_ntraj. Where it is below about {FEWEST_EFFECTIVE}, the error "
            f"bars are themselves unreliable. {higher}, or raise ntraj, or end tlist earlier.",
            SampleSizeWarning,
        )
    elif flips < MIN_SAMPLE and (shift := _unsampled(data, flips)):
        warn(
            f"Negative rates act through changes of sign, and only {flips:.2g} are expected in "
            f"{tally.count} trajectories. Together they could shift an element of the averaged "
            f"states by up to {shift:.2g}, and states have no error bars. Put the elements that "
            f"you need in e_ops. Or: {higher}, or raise ntraj.",
            SampleSizeWarning,
        )


def _unsampled(data: ResultData, flips: float) -> float:
    """Return what rare changes of sign could add to the states, if over three standard errors.

    For e_ops the error bars hold it.
    """
    tally = data.tally
    if data.num_e_ops or not tally.states or tally.count < 2:
        return 0.0
    shift = flips * data.uncertainty.share.max()
    noticed = 3 * tally.states.error.max() + AIM / 4 * np.abs(tally.states.mean).max()
    return float(shift * (shift > noticed))


def warn_of_run(run: Run, data: ResultData, equation: Equation) -> None:
    """Give every warning that a finished run calls for."""
    done = run.finished()
    assert done and done.tally.diagnostics
    if interrupted := data.stats["end_condition"] == "interrupted":
        warn(
            f"Interrupted: the result holds {data.tally.count} of {run.ntraj} trajectories.",
            IncompleteWarning,
        )
    _warn_of_weights(run.job, data, done.tally.diagnostics.flips[-1])
    warn_of_single_runs(run.job, done.method.plan, equation.split)
    warn_of_steps(run.job, done.method, done.assessment)
    if not interrupted:
        _warn_of_tolerance(data, run.goal, done.assessment)
