"""The bias of a finished run, from the same run with other steps."""

from dataclasses import replace

import numpy as np

from ..generator.carrier import without_carrier
from ..results.data import ResultData
from ..run.job import Job
from ..run.methods import Plan
from ..run.recorder import Recorder, coarsened
from .planning import Planner

# Standard errors. So large a bias may be beyond the reach of extrapolation, but then it stands out
# against a run with half the step as well.
_LARGE = 8


def estimate_bias(data: ResultData) -> list[np.ndarray]:
    tally, stats = data.tally, data.stats
    if tally.bias:
        return [moments.mean.copy() for moments in tally.bias]
    if not (tally.expect or tally.stored):
        return []
    means = [m.mean for m in tally.expect] or [tally.state_moments().mean]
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
    if not (order := plan.integrator.order) or not len(plan.steps):
        return [0 * mean for mean in means]
    # The run may have refined the steps of its plan.
    plan = plan.finer(max(1, round(stats["num_steps"] / len(plan.steps))))
    coarse, extrapolation = coarsened(plan, order)
    seen = [m.error.max() for m in tally.expect] or [tally.state_moments().error.max()]

    def means_of(other: Plan) -> list[np.ndarray]:
        found = Recorder(job, other, measure_bias=False)(data.seeds.keys() + np.uint64(1))
        if not tally.expect:
            return [found.state_moments().mean]
        known = [o.operator or o.callback for o in job.observables]
        return [m.mean if there else np.nan * m.mean for m, there in zip(found.expect, known)]

    rows = slice(None) if tally.expect else slice(-tally.stored, None)
    biases = [extrapolation(a, b)[rows] for a, b in zip(means_of(coarse), means)]
    if any(np.abs(bias).max() > _LARGE * error for bias, error in zip(biases, seen)):
        halved = means_of(plan.finer(2))
        biases = [(b - a[rows]) / (1 - 0.5**order) for a, b in zip(halved, means)]
    return biases
