"""The process map, which a run gives if its initial state is a superoperator.

The run itself starts from one state that has no symmetry, and so settles a plan. That plan then
evolves a basis of all Hermitian matrices, and is refined until all of them meet its aim.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from .. import limits
from ..control.chooser import asked_rank
from ..control.loop import REFINEMENTS, Run
from ..errors import AccuracyWarning, warn
from ..generator.matrices import dag, random_vectors, unpacked
from ..inputs.mixture import Mixture, pure
from ..integrators.evolver import Evolver
from ..integrators.method import Method
from ..job import Job, Request, stored_times
from ..run.tally import Moments
from .data import ResultData


def process_request(request: Request, e_ops: Any) -> Request:
    """Return the request for the run that settles the plan, or refuse what a map cannot give."""
    options, n = request.options, request.n
    rank = asked_rank(options, n)
    if e_ops not in (None, [], (), {}):
        raise ValueError(
            "e_ops have no value in a superoperator. Leave them out, and apply each of "
            "result.states to a state, or evaluate your function on it."
        )
    single = options["keep_runs_results"] or options["store_measurement"] or not request.heterodyne
    if single or (isinstance(rank, int) and rank < n) or options["method"] == "spectral":
        raise ValueError(
            "psi0 is a superoperator, which is evolved at full rank and has no trajectories. Leave "
            "out heterodyne and the options rank, method, keep_runs_results and store_measurement."
        )
    stored = stored_times(options, 0, len(request.times))
    limits.require(
        64.0 * (stored + 1) * n**4,
        f"Storing the process map of dimension {n:,} at {stored:,} times",
        "Shorten tlist, or use options={'store_states': False, 'store_final_state': True}.",
    )
    return replace(request, options=options | {"rank": n}, stored=stored)


def trial_state(n: int) -> Mixture:
    ket = random_vectors(n)[0]
    return pure(ket / np.linalg.norm(ket))


def _maps(job: Job, method: Method) -> tuple[np.ndarray, float]:
    """Return the map up to each stored time in the user's basis, and its estimated error."""
    n, generator, evolver = job.n, job.generator, Evolver(job, method)
    times = job.times[len(job.times) - job.stored :]
    places = np.searchsorted(np.unique(job.times), times)
    frames = np.array([generator.to_lab(np.eye(n), t - job.times[0]) for t in times.tolist()])
    units, first = unpacked(np.eye(n * n), n), generator.from_lab(np.eye(n))
    images, error = np.empty((len(times), n * n, n * n), complex), 0.0
    for k, unit in enumerate(units):
        limits.check_time()
        found = evolver(first @ unit @ dag(first))[places]
        error = max(error, float(np.linalg.norm(found[:, 0] - found[:, 1], axis=(1, 2)).max()))
        images[:, :, k] = (frames @ found[:, 0] @ dag(frames)).swapaxes(1, 2).reshape(-1, n * n)
    # The units are orthonormal and Hermitian, and QuTiP stacks columns.
    return images @ units.reshape(n * n, -1), error * method.error_share + method.error


def process_maps(run: Run, initial: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the stored maps after a finished run, times the initial one, and their error."""
    done = run.finished()
    assert done
    job, method = done.job, done.method
    for _ in range(REFINEMENTS):
        maps, error = _maps(job, method)
        excess = error / method.aim(job)
        if not excess > 1 or not (plan := run.chooser.refined(method, excess, 0.0, False)):
            break
        method = plan.build(job)
    if not excess <= 1:
        warn(f"The process map is right only to about {error:.1g}. Shorten tlist.", AccuracyWarning)
    return maps @ initial, error


def with_process(data: ResultData, run: Run, initial: np.ndarray) -> ResultData:
    """Return the data of a finished run, with the process maps in place of its states."""
    if not data.tally.stored:
        return replace(data, process=initial)
    began = time.time()
    maps, error = process_maps(run, initial)
    stats = data.stats | {"bias": error, "run time": data.stats["run time"] + time.time() - began}
    tally = replace(data.tally, states=Moments(1, maps, np.zeros(maps.shape)))
    return replace(data, tally=tally, stats=stats, process=initial)
