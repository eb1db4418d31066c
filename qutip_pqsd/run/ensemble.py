"""The division of trajectories among QuTiP's maps or an executor, and the sum of the results."""

import math
import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing, suppress
from importlib import import_module
from typing import Any, NamedTuple

import qutip
from qutip.ui.progressbar import progress_bars

from .. import limits
from ..qutip_private import MAPS
from ..seeds import Seeds, Siblings
from .advance import WeightsTooLarge
from .executors import Outcome, Task, count_workers, outcomes
from .recorder import Recorder
from .tally import MIN_SAMPLE, Tally

_SECONDS_PER_BYTE = 6e-8  # seconds of work that make it worth sending one byte of the method


class _Tasks:
    """The list of a run's tasks, each of which is made when the map asks for it.

    A task is a range of trajectories. Their sizes grow from `first` to `size`, so that each is
    about 1 / `growth` of all before it. They are multiples of `batch`, and `efficient_block` is the
    size below which the method is slower for each trajectory.
    """

    def __init__(
        self, seeds: Seeds, size: int, first: int, batch: int, efficient_block: int, growth: int
    ) -> None:
        self.seeds, self.size, self.edges = seeds, size, [0]
        step, least = first, batch * math.ceil(min(first / 2, efficient_block) / batch)
        while step != size and self.edges[-1] + step < len(seeds):
            self.edges.append(self.edges[-1] + step)
            step = min(max(least, self.edges[-1] // (growth * batch) * batch), size)

    def __len__(self) -> int:
        return len(self.edges) - 1 - (self.edges[-1] - len(self.seeds)) // self.size

    def _edge(self, index: int) -> int:
        if index < len(self.edges):
            return self.edges[index]
        return min(self.edges[-1] + (index + 1 - len(self.edges)) * self.size, len(self.seeds))

    def part(self, index: int) -> Seeds:
        return self.seeds.part(self._edge(index), self._edge(index + 1))

    def __getitem__(self, index: int) -> Task:
        return index, self._edge(index), self.part(index).keys()

    def __iter__(self) -> Iterator[Task]:
        return map(self.__getitem__, range(len(self)))


def _work(task: Task, recorder: Recorder, deadline: float) -> Outcome:
    index, place, keys = task
    try:
        with limits.until(deadline):
            return index, recorder(keys, place)
    # A map would wrap it in an error of its own.
    except (WeightsTooLarge, limits.OutOfTime) as stop:
        return index, stop


class _Total(NamedTuple):
    """The sum of the tasks that have been added so far, with their seeds."""

    tally: Tally | None = None
    seeds: list[Siblings] = []
    following: int = 0  # the task to be added next


class Ensemble:
    """The tasks of a run, added up in the order of their seeds."""

    def __init__(
        self,
        recorder: Recorder,
        seeds: Seeds,
        options: dict[str, Any],
        may_stop_early: bool,
        deadline: float,
        enough: Callable[[Tally], bool],
    ) -> None:
        """Divide the trajectories into tasks, which start small and grow.

        may_stop_early: whether they grow slowly, since any of them may be the last that is needed.
        deadline: the reading of the clock after which no task starts.
        enough: called with the sum after each task, to say whether to stop.
        """
        self.recorder = recorder
        self.options = options
        self.enough = enough
        self.deadline = deadline
        # An executor gets the tasks of the serial map, and so gives its result to the last digit.
        self.executor = options["map"] if isinstance(options["map"], Executor) else None
        self.map = MAPS["serial" if self.executor else options["map"]]
        batch = recorder.method.batch
        left = max(deadline - time.time(), 0.0)
        efficient_block = int(min(recorder.method.efficient_block, left / 4 / recorder.seconds))
        efficient_block = max(batch, efficient_block // batch * batch)
        if len(seeds) == 1:
            self.map, self.executor = qutip.serial_map, None
        size = min(max(limits.SHORT_TIME / recorder.seconds, efficient_block), recorder.block_size)
        first = max(
            MIN_SAMPLE, limits.SHORT_TIME / (64 if may_stop_early else 4) / recorder.seconds
        )
        if self.map is not qutip.serial_map:
            recorder.warm_up()
            workers = options["num_cpus"] or qutip.settings.num_cpus
            seconds = min(
                limits.SHORT_TIME + _SECONDS_PER_BYTE * len(pickle.dumps(recorder.method)),
                left / 8,
            )
            size = min(max(seconds / recorder.seconds, efficient_block), len(seeds) / (4 * workers))
            size = max(size, min(efficient_block, len(seeds) / workers))
            # Short tasks are worth sending only if the run may end after them.
            first = first / workers if may_stop_early else size
        size, first = (batch * max(1, math.ceil(x / batch)) for x in (size, min(first, size)))
        self.tasks = _Tasks(seeds, size, first, batch, efficient_block, 8 if may_stop_early else 1)
        self._total, self._waiting, self._stopped = _Total(), dict[int, Tally](), False
        self._error: Exception | None = None
        if self.map not in (qutip.serial_map, qutip.loky_pmap):
            try:
                pickle.dumps(recorder.readout.callbacks)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise TypeError(
                    f"A function in e_ops cannot be sent to workers ({error}). Define it with "
                    "`def` at the top of a module, or use options={'map': 'loky'}."
                ) from error

    def _add(self, index: int) -> None:
        tally, seeds, _ = self._total
        new = self._waiting[index]
        # One assignment, so that Ctrl-C cannot leave the seeds and the sums out of step.
        self._total = _Total(
            tally.combine(new) if tally else new,
            seeds[:-1] + Seeds.joined(seeds[-1:] + self.tasks.part(index).groups).groups,
            index + 1,
        )
        del self._waiting[index]

    def _receive(self, outcome: Outcome) -> int:
        """Take in the outcome of one task. Returns 0 to stop the map, as QuTiP's maps expect."""
        if isinstance(outcome[1], Exception):
            self._error, self._stopped = outcome[1], True
        else:
            self._waiting[outcome[0]] = outcome[1]
        while self._total.following in self._waiting:
            self._add(self._total.following)
        if self._total.tally and not self._stopped:
            self._stopped = self.enough(self._total.tally)
        return int(not self._stopped)

    def _run_on(self, executor: Executor) -> None:
        """Receive the tasks in their order, and drop those after the last that is needed."""
        workers, early = self.options["num_cpus"] or count_workers(executor), dict[int, Any]()
        bar = progress_bars[self.options["progress_bar"]]
        bar = bar(len(self.tasks), **_progress_arguments(self.options))
        found = outcomes(executor, workers, self.recorder, self.tasks, self.deadline)
        try:
            with closing(found):
                for index, outcome in found:
                    early[index] = outcome
                    bar.update()
                    while not self._stopped and (k := self._total.following) in early:
                        self._receive((k, early.pop(k)))
                    if self._stopped and not self._error:
                        early.clear()
                        break
        finally:  # whatever cut the run short, keep all that has finished
            self._waiting |= {k: tally for k, tally in early.items() if isinstance(tally, Tally)}
            bar.finished()

    def _run_map(self) -> None:
        settings = {}
        if self.map is qutip.mpi_pmap:
            settings = self.options["mpi_options"]
            # If loky is installed, QuTiP uses this module without importing it.
            with suppress(ImportError):
                import_module("loky.backend.resource_tracker")
        left = None if self.deadline == math.inf else max(self.deadline - time.time(), 0.0)
        self.map(
            _work,
            self.tasks,
            (self.recorder, self.deadline),
            reduce_func=self._receive,
            map_kw={**settings, "timeout": left, "num_cpus": self.options["num_cpus"]},
            progress_bar=self.options["progress_bar"],
            progress_bar_kwargs=_progress_arguments(self.options),
        )

    def run(self) -> str:
        """Run the tasks, and return the end condition."""
        if self.executor:
            self._run_on(self.executor)
        else:
            self._run_map()
        if not (self._total.tally or self._waiting or self._error):  # the map never started one
            self._receive(_work(self.tasks[0], self.recorder, self.deadline))
        if self._error:
            raise self._error
        if self._total.following == len(self.tasks):
            return "ntraj reached"
        return "target tolerance reached" if self._stopped else "timeout"

    def collect(self) -> tuple[Tally, Seeds] | None:
        """Return the sum and the seeds of all that has finished, or None if nothing has."""
        for index in sorted(self._waiting):
            if index >= self._total.following:
                self._add(index)
        tally, seeds, _ = self._total
        return (tally, Seeds(seeds)) if tally else None


def _progress_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """Return the progress bar's arguments. tqdm rejects the chunk size of QuTiP's own bars."""
    skipped = "chunk_size" if options["progress_bar"] in ("tqdm", "Tqdm") else None
    return {key: value for key, value in options["progress_kwargs"].items() if key != skipped}
