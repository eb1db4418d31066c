"""From a `Run` to the data of its result."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import warn
from ..generator.generator import Generator
from ..inputs.equation import Equation
from ..inputs.states import Mixture
from ..options import read_count
from ..results.data import ResultData, Source, merge
from ..results.result import PSDEResult
from .loop import Run
from .notices import warn_of_single_runs, warn_of_weights


def finish(run: Run, equation: Equation, generator: Generator, began: float) -> ResultData:
    """Make the run. Whatever ends it, what has finished is kept."""
    requested = run.ntraj

    def gather(end_condition: str) -> ResultData | None:
        if (finished := run.finished()) is None:
            return None
        (tally, used), job, plan = finished, run.job, run.plan
        stats = {
            "solver": "Positive quantum state diffusion",
            "method": plan.method.name,
            "rank": plan.rank,
            "dt": float(plan.steps.widths.max(initial=0.0)),
            "num_steps": len(plan.steps),
            "bias": run.bias,
            "num_collapse": generator.num_channels,
            "init time": equation.reading_time,
            "preparation time": run.started - began,
            "run time": time.time() - run.started,
            "end_condition": end_condition,
        }
        return ResultData(
            job.times,
            job.space,
            generator,
            job.start,
            job.observables[: run.reported],
            job.heterodyne,
            job.options,
            stats,
            used,
            tally,
            monitored=job.monitored,
            stands_for=requested * job.is_deterministic(plan.rank),
            source=Source.of(equation, job.times),
        )

    try:
        data = gather(run())
    except KeyboardInterrupt:
        if (data := gather("interrupted")) is None:
            raise
        warn(f"Interrupted: the result holds {data.tally.count} of {requested} trajectories.")
    except Exception as error:
        data = gather("error")
        vars(error)["partial_result"] = data and PSDEResult(data)
        raise
    assert data is not None
    warn_of_weights(data, run.abandoned)
    warn_of_single_runs(run.job, run.plan, equation.split)
    return data


def stratify(start: Mixture, ntraj: Any) -> list[tuple[Mixture, int]]:
    """A list of ntraj has a number for each component of a mixed state, as in mcsolve."""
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
    """Of the runs from each component of a mixed state."""
    data = parts[0]
    for k, part in enumerate(parts[1:], 1):
        data = merge(data, part, 1 - probabilities[k] / probabilities[: k + 1].sum())
    if len(parts) < len(probabilities):
        warn(f"The result mixes only the first {len(parts)} components of the initial state.")
    return replace(data, stats=data.stats | {"end_condition": parts[-1].stats["end_condition"]})
