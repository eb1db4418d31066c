"""The step's error where a run did not measure it, from a repetition with other steps."""

from dataclasses import replace

import numpy as np

from ..control.chooser import Chooser
from ..generator.carrier import without_carrier
from ..integrators.method import Plan
from ..job import Job, Request
from ..run.companion import Extrapolation, companion_of, halved
from ..run.recorder import Recorder
from .data import ResultData

# Standard errors. So large a bias puts the companion's step beyond the square law, but then it
# stands out against a run with half the step as well.
_LARGE = 8


def job_of(data: ResultData, **options: object) -> Job:
    """Rebuild the job of a result, with these options changed."""
    generator = data.equation()
    if not data.monitored:
        generator = without_carrier(generator, float(np.ptp(data.times)))
    options = {**data.options, **options}
    request = Request(
        data.space, data.times, data.start, data.observables, options, data.heterodyne
    )
    return request.on(generator, monitored=data.monitored)


def estimate_bias(data: ResultData) -> list[np.ndarray]:
    """Return what `PSDEResult.estimate_bias` describes."""
    tally, stats = data.tally, data.stats
    if not (tally.expect or tally.stored):
        return []
    firsts, biases = tally.expect or [tally.state_moments()], data.uncertainty.bias

    def is_rough() -> bool:
        large = (np.abs(b).max() > _LARGE * m.error.max() for b, m in zip(biases, firsts))
        return stats["rank"] == 1 and any(large)

    if biases and not is_rough():
        return [bias.copy() for bias in biases]
    job = job_of(data, method=stats["method"])
    job = replace(job.for_trial(), stored=0 if tally.expect else len(data.times))
    plan = Chooser(job).plan(stats["rank"])
    # The run may have refined the steps of its plan.
    plan = plan.finer(max(1, round(stats["num_steps"] / (len(plan.steps) or 1))))
    method = None if plan.method.deterministic else plan.build(job)
    if not (method and (longer := companion_of(job, method))):
        return [np.full_like(first.mean, stats["bias"] or 0.0) for first in firsts]

    def against(other: Plan | None, rule: Extrapolation) -> list[np.ndarray]:
        assert other
        found = Recorder(job, other.build(job), False)(data.seeds.keys() + np.uint64(1))
        if not tally.expect:
            second = found.state_moments().mean
            second[-tally.stored :] -= firsts[0].mean
            return [rule(second)[-tally.stored :]]
        known = [1 if o.operator or o.callback else np.nan for o in job.observables]
        return [x * rule(m.mean - first.mean) for m, first, x in zip(found.expect, firsts, known)]

    biases = biases or against(*longer)
    return against(*halved(job, method)) if is_rough() else biases
