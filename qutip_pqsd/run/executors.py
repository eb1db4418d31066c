"""Tasks on any `Executor`, whose workers keep the equation between them.

An executor cannot address a worker. So a submission names its equation by a token. A worker that
does not know the token says so, and the submission goes out again with the equation in it.
"""

import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import qutip

from .. import limits
from .recorder import Recorder
from .tally import Tally

Task = tuple[int, int, np.ndarray]  # its index, its first trajectory's place in the run, and keys
Outcome = tuple[int, Tally | Exception]
_KEPT = 4  # equations that a worker holds, for runs that share it, if it is not told to forget them
_GRACE = 30.0  # seconds past a timeout, in which a live worker has compiled and answered
_CANCELLED = (
    "The executor in options['map'] has cancelled this run's work, as it does when it is shut "
    "down. Keep it open until the call returns. What had finished is in partial_result."
)


class _Payload:
    """A `Recorder`, wrapped so that it is pickled at most once.

    It is unpickled only by a worker that does not know it yet.
    """

    def __init__(self, content: Recorder | bytes) -> None:
        self.content = content

    @cached_property
    def _packed(self) -> bytes:
        if isinstance(self.content, bytes):
            return self.content
        with suppress(ImportError):
            import cloudpickle  # it comes with Dask and loky, and takes lambdas too

            return cloudpickle.dumps(self.content)
        try:
            return pickle.dumps(self.content)
        except (pickle.PicklingError, AttributeError) as error:
            raise TypeError(
                f"A function in e_ops cannot be sent to workers ({error}). Define it with `def` "
                "at the top of a module, or install cloudpickle."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _Payload, (self._packed,)

    def opened(self) -> Recorder:
        return pickle.loads(self.content) if isinstance(self.content, bytes) else self.content


@dataclass
class _Cached:
    """What a worker keeps of one run between its tasks."""

    recorder: Recorder
    abandoned: threading.Event = field(default_factory=threading.Event)
    copies: dict[int, Recorder] = field(default_factory=dict)  # one for each thread


_cache: dict[str, _Cached] = {}  # by token, in each process


def _forget(token: str) -> None:
    if cached := _cache.pop(token, None):
        cached.abandoned.set()


@dataclass(frozen=True, repr=False)
class _Submission:
    """A callable that runs a few tasks on a worker."""

    token: str
    tasks: list[Task]
    seconds: float  # that are left. Another machine may have another clock.
    abandoned: list[bool]  # which only a thread of the same process can see change
    payload: _Payload | None = None

    def __dask_tokenize__(self) -> str:
        """Return a fresh name, or Dask would take a submission that goes out again for done."""
        return uuid.uuid4().hex

    def __call__(self) -> list[Outcome] | None:
        """Return the outcomes of the tasks, or None if this worker lacks the equation."""
        if (cached := _cache.get(self.token)) is None:
            if self.payload is None or self.abandoned[0]:
                return None
            cached = _cache.setdefault(self.token, _Cached(self.payload.opened()))
            for token in list(_cache)[:-_KEPT]:
                _cache.pop(token, None)
        if (thread := threading.get_ident()) not in cached.copies:
            cached.copies[thread] = cached.recorder.private()
        found: list[Outcome] = []
        with limits.until(time.time() + self.seconds), limits.unless(cached.abandoned):
            for index, place, keys in self.tasks:
                try:
                    found.append((index, cached.copies[thread](keys, place)))
                except Exception as error:
                    return [*found, (index, error)]
        return found


def count_workers(executor: Executor) -> int:
    """Return the number of workers, by the attributes of mpi4py, the standard library or Dask."""
    for name in "num_workers", "_max_workers":
        if count := getattr(executor, name, None):
            return count
    with suppress(AttributeError):
        return sum(executor._client.nthreads().values()) or 1  # type: ignore[attr-defined]
    return qutip.settings.num_cpus


def _bundles(tasks: Iterable[Task], size: Callable[[int], float]) -> Iterator[list[Task]]:
    """Yield lists of neighbouring tasks, with as many trajectories as `size` asks for there."""
    bundle: list[Task] = []
    for task in tasks:
        bundle.append(task)
        if task[1] + len(task[2]) - bundle[0][1] >= size(bundle[0][1]):
            yield bundle
            bundle = []
    if bundle:
        yield bundle


def outcomes(
    executor: Executor,
    workers: int,
    recorder: Recorder,
    tasks: Iterable[Task],
    deadline: float,
) -> Generator[Outcome, None, None]:
    """Yield the outcome of each task as it finishes. Closing the generator abandons the rest.

    After a failure no more are begun, and those under way are waited for.
    """
    token, payload, abandoned = uuid.uuid4().hex, _Payload(recorder), [False]
    # An order should outlast its journey, unless that would leave other workers idle.
    worth = limits.SHORT_TIME / recorder.seconds
    bundles = _bundles(tasks, lambda done: min(worth, done / (4 * workers)))
    running: dict[Future[Any], _Submission] = {}
    returned, begun, failed = deque[_Submission](), 0, False
    try:
        while True:
            while len(running) < workers:
                if returned:
                    submission = replace(returned.popleft(), payload=payload)
                elif (
                    not failed
                    and (time.time() < deadline or not begun)
                    and (bundle := next(bundles, None))
                ):
                    submission = _Submission(
                        token, bundle, 0.0, abandoned, payload if begun < workers else None
                    )
                    begun += 1
                else:
                    break
                try:
                    running[
                        executor.submit(replace(submission, seconds=deadline - time.time()))
                    ] = submission
                except Exception as error:  # the executor is broken, or has been shut down
                    failed = True
                    yield submission.tasks[0][0], error
            if not running:
                return
            if time.time() > deadline + _GRACE:
                yield (
                    min(submission.tasks[0][0] for submission in running.values()),
                    limits.OutOfTime(),
                )
                return
            wait(running, limits.SHORT_TIME, FIRST_COMPLETED)
            # `wait` does not report what a pool has cancelled as it was shut down.
            for future in [future for future in running if future.done()]:
                submission = running.pop(future)
                try:
                    found = future.result()
                except CancelledError:
                    found = [(submission.tasks[0][0], RuntimeError(_CANCELLED))]
                except Exception as error:  # a worker has died
                    found = [(submission.tasks[0][0], error)]
                if found is None:
                    returned.append(submission)
                    continue
                failed |= isinstance(found[-1][1], Exception)
                yield from found
    finally:
        abandoned[0] = True
        _forget(token)
        for future in running:
            future.cancel()
        with suppress(Exception):
            for _ in range(workers):
                executor.submit(_Release(token))


@dataclass(frozen=True)
class _Release:
    """A callable that frees a run's memory on whichever worker it reaches."""

    token: str

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex

    def __call__(self) -> None:
        _forget(self.token)
