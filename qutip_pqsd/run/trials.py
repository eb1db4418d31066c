"""This module runs a few trajectories with fixed seeds, to choose a rank or to measure a window.

They do not enter the result.
"""

from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from threading import Event

import numpy as np
import qutip

from .. import limits
from ..job import Job
from .pilots import pilot_keys
from .plan import Plan
from .recorder import Recorder


def _threads(job: Job) -> int:
    """Return the number of threads for trials. Workers elsewhere would first need the equation."""
    if job.options["map"] == "serial" or any(o.callback for o in job.observables):
        return 1
    return min(job.options["num_cpus"] or qutip.settings.num_cpus, qutip.settings.num_cpus)


def trial_values(
    trials: list[tuple[Job, Plan]], count: int, weighted: bool = True
) -> list[list[np.ndarray]]:
    """Return, for each job, the values of each observable in so many trajectories."""
    recorders, keys = [Recorder(job, plan, False) for job, plan in trials], pilot_keys(count)
    blocks = [
        (recorder, keys[start : start + recorder.block_size])
        for recorder in recorders
        for start in range(0, count, recorder.block_size)
    ]
    threads, abandoned = min(_threads(trials[0][0]), len(blocks)), Event()

    def work(recorder: Recorder, keys: np.ndarray) -> list[np.ndarray]:
        with limits.unless(abandoned):
            return (recorder.private() if threads > 1 else recorder).values(keys, weighted)

    if threads == 1:
        found = [work(*block) for block in blocks]
    else:
        with ThreadPoolExecutor(threads) as pool:
            try:
                futures = [
                    pool.submit(copy_context().run, partial(work, *block)) for block in blocks
                ]
                found = [future.result() for future in futures]
            finally:
                abandoned.set()

    def values(recorder: Recorder) -> list[np.ndarray]:
        parts = [own for block, own in zip(blocks, found) if block[0] is recorder]
        return list(map(np.concatenate, zip(*parts)))

    return list(map(values, recorders))
