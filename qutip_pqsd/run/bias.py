"""The bias of a finished run, from the same run with longer steps."""

from dataclasses import replace

import numpy as np

from ..generator.carrier import without_carrier
from ..results.data import ResultData
from .job import Job
from .planning import Planner
from .recorder import Recorder, coarsened


def estimate_bias(data: ResultData) -> list[np.ndarray]:
    tally, stats = data.tally, data.stats
    if tally.bias:
        return [moments.mean.copy() for moments in tally.bias]
    means = [m.mean for m in tally.expect] or [tally.state_moments().mean][: tally.stored]
    generator = data.equation()
    if not data.monitored:
        generator = without_carrier(generator, float(np.ptp(data.times)))
    options = {**data.options, "method": stats["method"]}
    job = Job(
        generator,
        data.space,
        data.times,
        data.start,
        data.observables,
        options,
        data.heterodyne,
        data.monitored,
    )
    job = replace(job.for_trial(), stored=0 if tally.expect else len(data.times))
    plan = Planner(job).plan(stats["rank"])
    if not (order := plan.integrator.order) or not len(plan.steps) or not means:
        return [0 * mean for mean in means]
    # The run may have refined the steps of its plan.
    plan = plan.finer(max(1, round(stats["num_steps"] / len(plan.steps))))
    coarse, extrapolation = coarsened(plan, order)
    other = Recorder(job, coarse, measure_bias=False)(data.seeds.keys() + np.uint64(1))
    if not tally.expect:
        last = other.state_moments().mean
        return [extrapolation(last, np.broadcast_to(means[0], last.shape))[-tally.stored :]]
    return [
        extrapolation(m.mean, mean) if o.operator or o.callback else np.nan * mean
        for o, m, mean in zip(job.observables, other.expect, means)
    ]
