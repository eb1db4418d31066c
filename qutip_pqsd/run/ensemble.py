"""Hand out blocks of trajectories through QuTiP's maps, and decide when to stop."""

import math
import pickle
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import qutip

from ..integrators.kernels.lanes import WIDTH
from ..qutip_private import MAPS
from ..results.tally import Tally
from ..seeds import Seeds, Siblings
from .recorder import Recorder

_FIRST_CHECK = 64  # trajectories before a standard error is believed


def read_tolerances(target_tol: Any, observables: int) -> np.ndarray | None:
    """(atol, rtol) for each observable."""
    if target_tol is None:
        return None
    if not observables:
        raise ValueError("target_tol applies to expectation values. Pass e_ops as well.")
    try:
        given = np.array(target_tol, float)
    except (TypeError, ValueError):
        given = np.array(np.nan)
    if given.shape not in ((), (2,), (observables, 2)) or not (given >= 0).all() or not given.any():
        raise ValueError(
            "target_tol must be a positive atol, a pair (atol, rtol), or one pair for each of "
            "e_ops."
        )
    return np.broadcast_to(given if given.ndim else [given, 0], (observables, 2))


class _Tasks:
    """The keys of each task, made when the map asks for them. The first tasks may be shorter."""

    def __init__(self, seeds: Seeds, size: int, ramp: bool) -> None:
        self.seeds, self.size, self.edges = seeds, size, [0]
        while ramp and (step := max(_FIRST_CHECK, self.edges[-1] // (8 * WIDTH) * WIDTH)) < size:
            if self.edges[-1] + step >= len(seeds):
                break
            self.edges.append(self.edges[-1] + step)

    def __len__(self) -> int:
        return len(self.edges) - 1 - (self.edges[-1] - len(self.seeds)) // self.size

    def _edge(self, index: int) -> int:
        if index < len(self.edges):
            return self.edges[index]
        return min(self.edges[-1] + (index + 1 - len(self.edges)) * self.size, len(self.seeds))

    def part(self, index: int) -> Seeds:
        return self.seeds.part(self._edge(index), self._edge(index + 1))

    def __getitem__(self, index: int) -> tuple[int, np.ndarray]:
        return index, self.part(index).keys()

    def __iter__(self) -> Iterator[tuple[int, np.ndarray]]:
        return map(self.__getitem__, range(len(self)))


def _work(task: tuple[int, np.ndarray], recorder: Recorder) -> tuple[int, Tally]:
    return task[0], recorder(task[1])


class _Total(NamedTuple):
    tally: Tally | None = None
    seeds: list[Siblings] = []
    following: int = 0  # the task to be added next


class Ensemble:
    """Adds up tasks in the order of their seeds, in whichever order they finish."""

    def __init__(
        self,
        recorder: Recorder,
        seeds: Seeds,
        options: dict[str, Any],
        tolerances: np.ndarray | None,
        timeout: float | None,
    ) -> None:
        self.recorder, self.options, self.tolerances = recorder, options, tolerances
        self.timeout = None if timeout == math.inf else timeout
        self.map = MAPS[options["map"]]
        # A task should be long beside the cost of sending it and adding it up, and no longer.
        size = min(0.1 / recorder.seconds, recorder.block_size)
        if self.map is not qutip.serial_map:
            workers = options["num_cpus"] or qutip.settings.num_cpus
            sending = 2e-9 * len(pickle.dumps(recorder.integrator))
            seconds = min(0.15 + 30 * sending, (timeout or math.inf) / 8)
            size = min(seconds / recorder.seconds, len(seeds) / (4 * workers))
        size = WIDTH * max(1, math.ceil(size / WIDTH))
        self.tasks = _Tasks(seeds, size, ramp=tolerances is not None)
        self._total, self._waiting, self._precise = _Total(), dict[int, Tally](), False
        if self.map not in (qutip.serial_map, qutip.loky_pmap):
            try:
                pickle.dumps(recorder.callbacks)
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

    def _receive(self, outcome: tuple[int, Tally]) -> int:
        """Returns 0 to stop the map."""
        self._waiting[outcome[0]] = outcome[1]
        while self._total.following in self._waiting:
            self._add(self._total.following)
        tally = self._total.tally
        if tally and self.tolerances is not None and tally.count >= _FIRST_CHECK:
            self._precise = self._precise or all(
                (moments.error <= atol + rtol * np.abs(moments.mean) + 1e-14 * reach).all()
                for moments, reach, (atol, rtol) in zip(
                    tally.expect, tally.reaches, self.tolerances
                )
            )
        return int(not self._precise)

    def run(self) -> str:
        """Returns why it ended."""
        self.recorder.warm_up()
        settings = {}
        if self.map is qutip.mpi_pmap:
            settings = self.options["mpi_options"]
            # If loky is installed, QuTiP uses this module without importing it.
            with suppress(ImportError):
                import_module("loky.backend.resource_tracker")
        self.map(
            _work,
            self.tasks,
            (self.recorder,),
            reduce_func=self._receive,
            map_kw={**settings, "timeout": self.timeout, "num_cpus": self.options["num_cpus"]},
            progress_bar=self.options["progress_bar"],
            progress_bar_kwargs=_progress_arguments(self.options),
        )
        if not (self._total.tally or self._waiting):  # even the shortest timeout gives a result
            self._receive(_work(self.tasks[0], self.recorder))
        if self._total.following == len(self.tasks):
            return "ntraj reached"
        return "target tolerance reached" if self._precise else "timeout"

    def collect(self) -> tuple[Tally, Seeds] | None:
        """All that has finished."""
        for index in sorted(self._waiting):
            if index >= self._total.following:
                self._add(index)
        tally, seeds, _ = self._total
        return (tally, Seeds(seeds)) if tally else None


def _progress_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """tqdm rejects the chunk size that QuTiP's own bars take by default."""
    skipped = "chunk_size" if options["progress_bar"] in ("tqdm", "Tqdm") else None
    return {key: value for key, value in options["progress_kwargs"].items() if key != skipped}
