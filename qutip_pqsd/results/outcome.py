"""The data of a result, collected from a finished run."""

import time
from dataclasses import replace

import numpy as np

from ..control.loop import Run
from ..control.thinning import Interpolation
from ..errors import IncompleteWarning, warn
from ..generator.generator import Generator
from ..inputs.mixture import Mixture
from ..inputs.observables import count_e_ops
from .data import ResultData, Source, merge


def collect(
    run: Run, end_condition: str, source: Source, generator: Generator, began: float
) -> ResultData | None:
    """Return what the run has finished, or None if that is nothing.

    `generator` is that of the equation, with any carrier still in it.
    """
    if (done := run.finished()) is None:
        return None
    reported = len(run.asked.observables)
    job, plan, found = done.job, done.method.plan, done.assessment.uncertainty
    tally, seeds, times = done.tally, done.seeds, run.asked.times
    if job.times is not times:
        tally, found = Interpolation(job, plan.rank, times)(tally, found)
    tally = tally.first(reported)
    if run.abandoned:
        tally = tally.after(run.abandoned)
    if (copies := run.copies(plan.rank)) > 1:
        tally, seeds = tally.repeated(copies), run.seeds.part(0, copies)
    shown = slice(reported if count_e_ops(run.asked.observables) else None)
    biases = found.bias[shown]  # without e_ops, also those of the test operators
    tolerances = () if plan.method.deterministic else ("atol", "rtol")
    idle = [key for key in tolerances if job.options[key] is not None]
    markovian = source.equation.baths and not source.equation.approximation.bath_memory
    drive, width = (x.share if markovian else None for x in source.validity(times))
    stats = {
        "solver": "Positive quantum state diffusion",
        "method": plan.method.name,
        "rank": plan.rank,
        "dt": float(plan.steps.widths.max(initial=0.0)),
        "num_steps": len(plan.steps),
        "bias": max(float(np.nan_to_num(np.abs(bias).max(), nan=np.inf)) for bias in biases),
        "window": job.window.width,
        "window error": max(float(x.max()) for x in done.assessment.windows[shown]),
        "drive error": drive,
        "markov error": width,
        "num_collapse": generator.num_channels,
        "init time": source.equation.reading_time,
        "preparation time": run.started - began,
        "run time": time.time() - run.started,
        "end_condition": end_condition,
        "unused options": sorted([*job.unused_options, *idle]),
    }
    return ResultData(
        times,
        job.space,
        None if job.stretches else generator,
        job.start,
        job.observables[:reported],
        job.heterodyne,
        job.options,
        stats,
        seeds,
        tally,
        found.first(reported),
        monitored=job.monitored,
        stands_for=run.ntraj * job.is_deterministic(plan.rank),
        source=source._replace(dropped=bool(job.stretches)),
    )


def mixed(parts: list[ResultData], start: Mixture) -> ResultData:
    """Mix the results of the runs from each component of a mixed state."""
    data, probabilities = parts[0], start.probabilities
    for k, part in enumerate(parts[1:], 1):
        data = merge(data, part, 1 - probabilities[k] / probabilities[: k + 1].sum())
    if len(parts) < len(probabilities):
        warn(
            f"The result mixes only the first {len(parts)} components of the initial state.",
            IncompleteWarning,
        )
    return replace(data, stats=data.stats | {"end_condition": parts[-1].stats["end_condition"]})
