"""Trial runs: a few trajectories with fixed seeds, which guide a choice and enter no result.

Trials of kets that measure the rates which limit the step are called pilots.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from threading import Event

import numpy as np
import qutip

from .. import limits
from ..integrators.method import Mesh, Plan
from ..integrators.split import Split
from ..job import Job
from ..kernels.lanes import WIDTH
from ..run.recorder import Recorder
from ..seeds import substream
from ..stepping.bounds import CHECKPOINTS, STEP_LIMIT_SIGNED, Rates
from ..stepping.grid import Steps

_ACCEPTED_EXCESS = 4  # a pilot's rates are trusted if they ask for under this many times its steps
_ENTRIES = 2**11  # of all a pilot's kets together: a large ket averages over itself
Reader = Callable[[Recorder, np.ndarray], list[np.ndarray]]  # it runs a block of keys


def _threads(job: Job) -> int:
    """Return the number of threads for trials. Workers elsewhere would first need the equation."""
    if job.options["map"] == "serial" or any(o.callback for o in job.observables):
        return 1
    return min(job.options["num_cpus"] or qutip.settings.num_cpus, qutip.settings.num_cpus)


def trial_keys(count: int) -> np.ndarray:
    return substream(np.zeros(1, np.uint64), np.arange(count))


def trial(job: Job, plan: Plan, count: int, read: Reader = Recorder.values) -> list[np.ndarray]:
    """Run so many trajectories, and return what is read off them, with those along the first axis.

    By default that is the weighted values of each observable.
    """
    recorder, keys = Recorder(job, plan.build(job), measuring=False), trial_keys(count)
    blocks = [keys[k : k + recorder.block_size] for k in range(0, count, recorder.block_size)]
    threads, abandoned = min(_threads(job), len(blocks)), Event()

    def on_thread(block: np.ndarray) -> list[np.ndarray]:
        with limits.unless(abandoned):
            return read(recorder.private(), block)

    if threads == 1:
        found = [read(recorder, block) for block in blocks]
    else:
        with ThreadPoolExecutor(threads) as pool:
            try:
                futures = [pool.submit(copy_context().run, partial(on_thread, x)) for x in blocks]
                found = [future.result() for future in futures]
            finally:
                abandoned.set()
    return list(map(np.concatenate, zip(*found)))


def trial_kets(job: Job, plan: Plan, count: int, stops: list[int]) -> list[np.ndarray]:
    """Return the kets of a trial after each of these numbers of steps.

    It raises WeightsTooLarge as the job itself would.
    """
    start = job.start.unsigned()
    bare = replace(job.for_trial(), start=start, observables=[], weight_sample=job.weight_sample)
    return trial(bare, plan, count, partial(Recorder.kets, stops=stops))


def rates_along(job: Job, method: type[Split], steps: Steps) -> Rates:
    """Run a pilot with these steps, and return the rates of its kets at the checkpoints."""
    bound, pilot = method.bound(job), method.for_kets(job)
    used = int(np.clip(_ENTRIES // job.n, 1, WIDTH))
    stops = np.searchsorted(steps.starts, bound.checkpoints).tolist()
    found = trial_kets(job, Plan(pilot, 1, steps), max(used, pilot.batch), stops)
    return bound.measure(
        [np.roll(np.nan_to_num(x), k * used, 0)[:used] for k, x in enumerate(found)]
    )


def pilots(job: Job, method: type[Split], step_limit: float, rates: Rates) -> Iterator[Rates]:
    """Yield the rates of finer and finer pilots, until one was fine enough to be trusted."""
    bound, step_limit = method.bound(job), max(step_limit, STEP_LIMIT_SIGNED)
    density = np.maximum(bound(rates, step_limit), 2 * CHECKPOINTS * bound.unit)
    while True:
        steps = Mesh(bound.edges, density).steps(job)
        yield (rates := rates_along(job, method, steps))
        needed = bound(rates, step_limit)
        if not (excess := needed @ np.diff(bound.edges) / len(steps)) >= _ACCEPTED_EXCESS:
            return
        # A pilot that is far too coarse overrates the rates, so the next is at most 16 times finer.
        density = np.maximum(density, needed * min(1, _ACCEPTED_EXCESS**2 / excess))
