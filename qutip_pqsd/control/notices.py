"""What users are told about weights and about single runs."""

import numpy as np

from ..errors import PositivityWarning, SampleSizeWarning, warn
from ..results.data import ResultData
from ..results.tally import Positivity
from ..run.job import Job
from ..run.methods import USUAL_BIAS, DenseMethod, Plan

_FEW_FLIPS = 10  # expected in the whole sample, below which error bars do not know of them


def warn_of_violation(positivity: Positivity, where_to_look: str) -> None:
    warn(
        f"The rate operator first had a negative eigenvalue at t = {positivity.first_time:.6g}, "
        f"and reached {positivity.min_eigenvalue:.3g} at t = {positivity.time:.6g}. The equation "
        "is not P-divisible and may take a state to a non-positive one. The averages still solve "
        f"it exactly, within their error bars. {where_to_look}",
        PositivityWarning,
    )


def warn_of_single_runs(job: Job, plan: Plan, split: bool) -> None:
    """Where they are not what another solver would give."""
    unmonitored = split or 0 < job.monitored < job.generator.num_channels
    if unmonitored and plan.rank < job.n and job.shows_single_runs:
        warn(
            f"At rank {plan.rank}, single runs are purer than smesolve's conditional states: the "
            "unmonitored channels are unravelled too. Averages and the record have the right law. "
            f"For conditional states use options={{'rank': {job.n}}}."
        )
    method = plan.method
    if isinstance(method, DenseMethod) and method.skips_rates(plan.rank) and job.shows_single_runs:
        warn(
            "The fastest rates are too fast to resolve, so each step covers them whole. Averages "
            "are exact. Single runs are valid draws of the state, but follow the paper's "
            "diffusion only for the slower rates."
        )


def warn_of_weights(data: ResultData, abandoned: Positivity | None) -> None:
    tally, rank = data.tally, data.stats["rank"]
    if abandoned:
        warn_of_violation(
            abandoned,
            f"Signed weights would have eaten a sample of kets, so the option rank was set to "
            f"'auto', which chose rank {rank}. Pass options={{'rank': 1}} to insist on kets.",
        )
    elif share := tally.positivity.affected_fraction:
        warn_of_violation(
            tally.positivity,
            f"{100 * share:.3g}% of the trajectories met this, and may carry a signed weight: "
            "multiply single runs by runs_trace.",
        )
    higher = "Use options={'rank': 'auto'}, whose single runs are density operators"
    higher = higher if rank == 1 else "Raise the option rank"
    if tally.is_heavy():
        effective = tally.effective_count
        warn(
            "Signed weights have cut the effective number of trajectories to "
            f"{effective.min():.3g} of {tally.count} at t = {data.times[effective.argmin()]:.6g}; "
            "see result.effective_ntraj. Where it is below about 30, the error bars are "
            f"themselves unreliable. {higher}, or raise ntraj, or end tlist earlier.",
            SampleSizeWarning,
        )
    elif tally.signs.flips < _FEW_FLIPS and (shift := _unsampled(data)):
        warn(
            f"Negative rates act through changes of sign, and only {tally.signs.flips:.2g} are "
            f"expected in {tally.count} trajectories. They could shift a mean by up to "
            f"{shift:.2g}, which its error bar does not show. {higher}, or raise ntraj.",
            SampleSizeWarning,
        )


def _unsampled(data: ResultData) -> float:
    """The most that rare changes of sign could add to a mean whose error bar would not cover it."""
    tally = data.tally
    stake = 2 * tally.signs.flipped / tally.count
    if not stake or tally.count < 2:
        return 0.0
    entries = [
        (m, o.reach() or reach)
        for m, o, reach in zip(tally.expect, data.observables, tally.reaches)
    ]
    if not entries and tally.states:
        entries = [(tally.states, 0.5)]
    shifts = [
        stake * reach
        for m, reach in entries
        if stake * reach > 3 * m.error.max() + USUAL_BIAS * np.abs(m.mean).max()
    ]
    return max(shifts, default=0.0)
