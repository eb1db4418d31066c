"""This module makes a `Run`, and collects what it gave into the data of a result."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ..control.loop import Run
from ..errors import IncompleteWarning, warn
from ..generator.generator import Generator
from ..inputs.equation import Equation
from ..inputs.states import Mixture
from ..options import read_count
from .data import ResultData, Source, merge
from .notices import warn_of_single_runs, warn_of_steps, warn_of_tolerance, warn_of_weights
from .result import PSDEResult


def out_of_time(timeout: float | None) -> TimeoutError:
    error = TimeoutError(
        f"No trajectory had finished within timeout = {timeout:g} s. Raise the timeout or shorten "
        "tlist. If the energies are far above the rates, a rotating frame needs far fewer steps."
    )
    vars(error)["partial_result"] = None
    return error


def finish(
    run: Run, reported: int, equation: Equation, generator: Generator, began: float
) -> ResultData | None:
    """Make the run, and report so many of its observables. Whatever ends it, keep what is done."""

    def gather(end_condition: str) -> ResultData | None:
        if (done := run.finished()) is None:
            return None
        job, plan, found = run.job, done.method.plan, done.assessment.uncertainty
        tally, seeds = done.tally.first(reported), done.seeds
        if run.abandoned:
            tally = tally.after(run.abandoned)
        if (copies := run.copies(plan.rank)) > 1:
            tally, seeds = tally.repeated(copies), run.seeds.part(0, copies)
        biases = found.bias[: reported or None]  # without e_ops, those of the test operators
        tolerances = () if plan.method.deterministic else ("atol", "rtol")
        idle = [key for key in tolerances if job.options[key] is not None]
        stats = {
            "solver": "Positive quantum state diffusion",
            "method": plan.method.name,
            "rank": plan.rank,
            "dt": float(plan.steps.widths.max(initial=0.0)),
            "num_steps": len(plan.steps),
            "bias": max(float(np.nan_to_num(np.abs(bias).max(), nan=np.inf)) for bias in biases),
            "window": job.window.width,
            "window error": max(
                float(x.max()) for x in done.assessment.windows[: reported or None]
            ),
            "num_collapse": generator.num_channels,
            "init time": equation.reading_time,
            "preparation time": run.started - began,
            "run time": time.time() - run.started,
            "end_condition": end_condition,
            "unused options": sorted([*job.unused_options, *idle]),
        }
        return ResultData(
            job.times,
            job.space,
            generator,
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
            source=Source.of(equation, job.times),
        )

    try:
        data = gather(run())
    except KeyboardInterrupt:
        if (data := gather("interrupted")) is None:
            raise
        warn(
            f"Interrupted: the result holds {data.tally.count} of {run.ntraj} trajectories.",
            IncompleteWarning,
        )
    except Exception as error:
        data = gather("error")
        vars(error)["partial_result"] = data and PSDEResult(data)
        raise
    if data and (done := run.finished()) and done.tally.diagnostics:
        warn_of_weights(run.job, data, done.tally.diagnostics.flips[-1])
        warn_of_single_runs(run.job, done.method.plan, equation.split)
        warn_of_steps(run.job, done.method, done.assessment)
        if data.stats["end_condition"] != "interrupted":
            warn_of_tolerance(data, run.goal, done.assessment)
    return data


def stratify(start: Mixture, ntraj: Any) -> list[tuple[Mixture, int]]:
    """Return each initial state to run from, with its number of trajectories.

    A list of ntraj has a number for each component of a mixed state, as in mcsolve.
    """
    if not isinstance(ntraj, list | tuple | np.ndarray) or np.ndim(ntraj) == 0:
        return [(start, read_count(ntraj, "ntraj"))]
    if len(ntraj) != len(start.kets) or not start.is_state:
        raise TypeError(
            f"ntraj must be one whole number, or a list with one for each of the {len(start.kets)} "
            "pure components of the initial state."
        )
    kets = [Mixture(np.ones(1), ket[None]) for ket in start.kets]
    return [(ket, read_count(count, "Each entry of ntraj")) for ket, count in zip(kets, ntraj)]


def mixed(parts: list[ResultData], probabilities: np.ndarray) -> ResultData:
    """Mix the results of the runs from each component of a mixed state."""
    data = parts[0]
    for k, part in enumerate(parts[1:], 1):
        data = merge(data, part, 1 - probabilities[k] / probabilities[: k + 1].sum())
    if len(parts) < len(probabilities):
        warn(
            f"The result mixes only the first {len(parts)} components of the initial state.",
            IncompleteWarning,
        )
    return replace(data, stats=data.stats | {"end_condition": parts[-1].stats["end_condition"]})
