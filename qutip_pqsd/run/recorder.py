"""The run of a block of trajectories through the output times, and its sums."""

import copy
import math
from bisect import bisect_left, bisect_right
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .. import costs, limits
from ..generator.polynomials import jittered
from ..integrators.block import Block, States
from ..integrators.method import Method
from ..job import Job
from ..kernels import scalars
from ..kernels.lanes import WIDTH
from ..kernels.workspace import recycling
from ..seeds import random_phases, substream
from ..stepping.grid import Steps
from .advance import StopRules, advance_block, positivity_of, trail_of
from .companion import Extrapolation, companion_of
from .drifts import ENOUGH, Drifts, Slow
from .readout import Readout, ValueTable
from .tally import Diagnostics, Moments, Record, Runs, Tally

# There is one companion for so many trajectories. They add a twelfth to the time, and find the
# step's error to 0.28 of a standard error.
_PER_COMPANION = 4
# Trace that a single run is divided by, so that it is magnified tenfold at most.
_LEAST_DIVISOR = 0.1
_BLOCK_BYTES = 3e7  # about the size of a last cache
_LARGEST_BLOCK = 2048  # trajectories, by which the cost of the calls has long vanished


class _BlockRun(NamedTuple):
    """What one block gave, before it is summed over its trajectories."""

    table: ValueTable
    values: list[np.ndarray]
    states: list[Moments]
    kept: list[States]
    noises: list[np.ndarray]
    samples: list[np.ndarray]
    coarse: ValueTable | None  # of the second solution, if the blocks carry one
    drifts: ValueTable | None


def _is_plain(trace: Moments) -> bool:
    """Return whether every weight is 1."""
    return not (trace.squares.any() or (trace.mean != 1).any())


class Recorder:
    """A function from the keys of some trajectories to their `Tally`.

    It is all that a worker needs. If `measuring`, it also runs the companions, which are
    trajectories with longer steps that show the error of the step. Both integrate the drifts of
    the `slow` observables.
    """

    def __init__(
        self, job: Job, method: Method, measuring: bool = True, slow: list[Slow] | None = None
    ) -> None:
        self.method, plan = method, method.plan
        self.times, self.stored, self.heterodyne = job.times, job.stored, job.heterodyne
        self.keep = job.options["keep_runs_results"]
        self.signal = job.options["store_measurement"]
        self.rules = StopRules.of(job)
        self.reported, self.monitored = len(job.observables), job.monitored
        self.scale = job.start.scale
        self.starts = [method.from_lab(part) for _, part in job.start.parts]
        self.readout = Readout(job, method)
        self.sampled = sampled_steps(plan.steps) if measuring else []
        self.drifts = Drifts(job, method, slow) if slow else None
        second = companion_of(job, method) if measuring else None
        other = second.plan if second else None
        self.extrapolation: Extrapolation | None = second.rule if second else None
        self.companion = Recorder(job.for_trial(), other.build(job), False, slow) if other else None
        self.seconds = len(self.starts) * method.cost * len(plan.steps)
        self.seconds += self.readout.seconds * len(job.times)
        vectors = len(self.starts) * (method.vectors + self.keep * self.stored * plan.rank)
        size = 16 * (job.n * vectors + len(job.times) * (self.readout.count + 1))
        # A block may as well be as large as the dense operators that act on it.
        room = _BLOCK_BYTES + sum(8 * op.size for op in method.generator.operators if op.filled)
        batches = int(np.clip(room / size, 1, _LARGEST_BLOCK) / method.batch)
        self.block_size = method.batch * max(batches, 1)
        # A larger block would leave the cache.
        if method.efficient_block == method.batch < WIDTH:
            self.block_size = method.efficient_block
        if limits.fits(2 * size * method.smallest_block):
            self.block_size = max(self.block_size, method.smallest_block)
        if any(o.silent for o in job.observables):  # it is told of one trajectory after another
            self.block_size = 1

    def seconds_for(self, count: float) -> float:
        """Estimate the time for so many trajectories, with their companions and the calls."""
        calls = 0 if self.method.leaves_trail else costs.READING * len(self.times)
        own = count * self.seconds + math.ceil(count / self.block_size) * calls
        return own + (self.companion.seconds_for(count / _PER_COMPANION) if self.companion else 0)

    def private(self) -> "Recorder":
        """Return a copy for one thread, with its own working memory.

        The user's functions are shared.
        """
        shared = [callback.function for callback in self.readout.callbacks.values()]
        return copy.deepcopy(self, {id(function): function for function in shared})

    def _begin(self, keys: np.ndarray) -> list[Block]:
        return [
            self.method.begin(substream(keys, -2 - k) if k else keys, start)
            for k, start in enumerate(self.starts)
        ]

    def warm_up(self) -> None:
        """Load the kernels and form the matrices of a step now, rather than in every worker."""
        block = self._begin(np.zeros(1, np.uint64))[0]
        self.method.advance(block, 0, min(1, len(self.method.steps)), False)
        if self.companion:
            self.companion.warm_up()
        if self.readout.direct and not self.readout.callbacks:
            ValueTable(self.readout, [block]).read(slice(1), [block])

    def __call__(self, keys: np.ndarray, place: int = 0) -> Tally:
        """Run these trajectories, the first of which has this place in the whole run."""
        starts = range(0, len(keys), self.block_size)
        tallies = (self._tally(keys[k : k + self.block_size], place + k) for k in starts)
        with np.errstate(over="ignore", invalid="ignore"):  # _checked reports weights that overflow
            return reduce(Tally.combine, tallies)

    def _batches(self, marks: np.ndarray, count: int) -> list[np.ndarray]:
        """Divide the numbers of steps after which a block is read into those of one trail each."""
        n, generator = self.method.generator.n, self.method.generator
        size = (count + WIDTH) * (
            n + scalars.ROWS + self.method.sinks + generator.num_channels * bool(self.signal)
        )
        size += n * n * bool(self.stored or self.method.deterministic)
        most = max(limits.CHUNK // size, 1) if self.method.leaves_trail else 1
        return [marks[:1], *(marks[k : k + most] for k in range(1, len(marks), most))]

    def _picked(
        self, found: list[Block], marks: np.ndarray, steps: Any, offset: int = 0
    ) -> list[tuple[slice, list[Block]]]:
        """Return which of these numbers of steps are among a trail's marks, with their blocks."""
        first, last = bisect_left(steps, marks[0]), bisect_right(steps, marks[-1])
        if len(marks) == 1 or first == last:
            return [(slice(offset + k, offset + k + 1), found) for k in range(first, last)]
        rows = np.searchsorted(marks, steps[first:last])
        whole = len(rows) == len(marks) and np.diff(rows).all()
        held = found if whole else [block.at(rows) for block in found]
        return [(slice(offset + first, offset + last), held)]

    @recycling()
    def _run(self, keys: np.ndarray, with_drifts: bool = False) -> _BlockRun:
        """Step one block from the first output time to the last, and read it at each."""
        blocks, done, stops = self._begin(keys), 0, self.method.steps.stops
        table = ValueTable(self.readout, blocks)
        coarse = blocks[0].coarse and ValueTable(self.readout, [block.coarse for block in blocks])
        drifts = ValueTable(self.drifts.readout, blocks) if self.drifts and with_drifts else None
        readings = self.drifts.readings if self.drifts and drifts else stops[:0]
        out = _BlockRun(table, [], [], [], [], [], coarse, drifts)
        marks, sampled = np.unique(np.r_[stops, readings, self.sampled]).astype(int), self.sampled
        unstored, noises = len(stops) - self.stored, []
        for some in self._batches(marks, len(keys)):
            found = [trail_of(self.method, block, done, some, self.rules) for block in blocks]
            done, picked = int(some[-1]), partial(self._picked, found, some)
            for _, held in picked(sampled) if sampled else ():
                out.samples.extend(np.sum([_superpositions(b) for b in held], axis=0))
            for part, held in picked(readings) if drifts else ():
                drifts.read(part, held)  # type: ignore[union-attr]
            for part, held in picked(stops[:unstored]):
                table.read(part, held)
            for part, held in picked(stops[unstored:], unstored) if self.stored else ():
                states = table.read(part, held, True, self.keep)
                assert states
                if self.keep:
                    out.kept.append(states)
                else:
                    out.states.append(Moments.of_states(states, table.weights(part)))
            for part, held in picked(stops) if coarse else ():
                coarse.read(part, [block.coarse for block in held])
            if self.signal and done:
                noise = found[0].take_increments(self.heterodyne)[:, : self.monitored]
                noises.append(noise.reshape(len(some), len(keys), *noise.shape[1:]))
        if noises:
            starts = np.searchsorted(marks, stops[:-1])
            out.noises.extend(np.add.reduceat(np.concatenate(noises), starts))
        out.values.extend(table.values())
        return out

    def values(self, keys: np.ndarray, weighted: bool = True) -> list[np.ndarray]:
        """Run one block, and return each observable's values, with the trajectories first."""
        with np.errstate(over="ignore", invalid="ignore"):
            out = self._checked(self._run(keys))
        values = out.table.weighted(out.values) if weighted else out.values[: self.reported]
        return [np.moveaxis(value, -1, 0) for value in values]

    def kets(self, keys: np.ndarray, stops: list[int]) -> list[np.ndarray]:
        """Run one block at rank 1, and return its kets after each of these numbers of steps."""
        (block,), found = self._begin(keys), []
        for first, last in zip([0, *stops], stops):
            advance_block(self.method, block, first, last, self.rules)
            found.append(block.operators().vectors[..., 0].T)
        return found

    def _checked(self, out: _BlockRun) -> _BlockRun:
        """Return the outcome, or refuse it if any of its numbers has overflowed."""
        # Its squares must still be summed and multiplied.
        lost = ~np.isfinite(np.mean(out.table.signed**2, axis=1) ** 2)
        for value in out.values:
            lost |= ~np.isfinite(value.reshape(len(value), -1).sum(axis=1))
        if lost.any() or not all(
            np.isfinite(b.operators().vectors).all() for b in out.table.blocks
        ):
            raise ValueError(
                "The weights or states overflowed by t = "
                f"{self.times[lost.argmax() if lost.any() else -1]:.6g}: the equation is far from "
                "positive, or the option dt is far too large. End tlist earlier, or at rank 1 "
                "raise the option rank."
            )
        return out

    def _tally(self, keys: np.ndarray, place: int) -> Tally:
        """Run one block, and sum over its trajectories."""
        out = self._checked(self._run(keys, place < ENOUGH))
        trace = Moments.of(out.table.traces)
        values = out.values[: self.reported]
        blocks = out.table.blocks
        weighted = out.table.weighted(values)
        expect = list(map(Moments.of, weighted))
        # Above rank 1 a value without its weight may have been divided by a small trace.
        shown = values if self.method.block.pure else weighted
        reaches = [np.abs(value - m.mean[..., None]).max() for value, m in zip(shown, expect)]
        seen = [positivity_of(block, float(self.times[0])) for block in blocks]
        return Tally(
            expect,
            np.array(reaches),
            trace,
            max(seen, key=lambda positivity: positivity.affected_fraction),
            self.stored,
            Moments.joined(out.states) if out.states else None,
            [self._runs(out)] if self.keep else [],
            [self._record(out)] if self.signal else [],
            self._diagnostics(
                out, Moments.of(out.table.signed) if blocks[0].sinks else trace, keys, place
            ),
        )

    def _diagnostics(
        self, out: _BlockRun, trace: Moments, keys: np.ndarray, place: int
    ) -> Diagnostics:
        """Run the block's companions, and collect all that measures its errors.

        `trace` leaves out the survival, since a trajectory that was not seen may have kept all.
        """
        lost, mixed, *of_cuts = out.table.diagnostics
        sizes = np.ones((len(lost), 1)) if _is_plain(trace) else np.abs(out.table.signed)
        # The weight of a ket grows at twice the rate at which it changes sign.
        flips = np.log(sizes) / 2 if self.method.block.pure else of_cuts[0]
        if self.monitored or not self.method.block.cuts:  # a draw then moves a whole trajectory
            piece = Moments(trace.count, self.scale * trace.mean, self.scale**2 * trace.squares)
            mixed *= sizes
        else:
            piece = Moments.of(of_cuts[1])
        second, batch, again = out.coarse, self.method.batch, list[Moments]()
        # Companions are tied to places in the run, so that they do not depend on its blocks.
        companion_keys = keys[-place % (_PER_COMPANION * batch) :: _PER_COMPANION * batch]
        if self.companion and len(companion_keys):
            own_keys = substream(companion_keys[:, None], -9 - np.arange(batch)).ravel()
            other = self.companion._run(own_keys, place < ENOUGH)
            second, again = other.table, self.companion._integrated(other)[0]
        compared = [*second.weighted(second.values()), second.diagnostics[0]] if second else []
        return Diagnostics(
            Moments.of(lost),
            Moments.of(mixed),
            piece,
            np.abs(flips.sum(axis=1)),
            np.array(out.samples),
            list(map(Moments.of, compared)),
            *self._integrated(out),
            again,
        )

    def _integrated(self, out: _BlockRun) -> tuple[list[Moments], list[Moments]]:
        return self.drifts.integrated(out.drifts) if self.drifts and out.drifts else ([], [])

    def _runs(self, out: _BlockRun) -> Runs:
        """Return the single runs of a block, for `keep_runs_results`."""
        signed, count, n = out.table.signed, out.table.count, self.method.generator.n
        # Signs can cancel to a trace of zero. Such a run is shown as it is, with a weight of 1.
        shown = np.where(np.abs(signed) < _LEAST_DIVISOR, 1.0, signed)
        factors = (signed / shown).T
        values = [np.moveaxis(value, -1, 0) for value in out.values[: self.reported]]
        runs = Runs(
            [(v.T * factors.T).T for v in values],
            (shown * out.table.survival).T,
            np.zeros((count, 0, n), complex),
            np.ones(count),
        )
        if not out.kept:
            return runs
        vectors = np.concatenate([states.vectors for states in out.kept], axis=1)
        vectors = vectors.reshape(n, self.stored, count, -1).transpose(2, 1, 0, 3).copy()
        if out.kept[0].is_pure:
            return replace(runs, kets=vectors[..., 0])
        coefficients = np.concatenate([states.coefficients for states in out.kept])
        coefficients = coefficients.reshape(self.stored, count, -1).swapaxes(0, 1)
        return replace(
            runs, kets=vectors, coefficients=coefficients * factors[:, -self.stored :, None]
        )

    def _record(self, out: _BlockRun) -> Record:
        """Return the record as ssesolve defines it, with the quadratures L + L+ and -i(L - L+)."""
        means, count = out.values[self.reported :], out.table.count
        l = np.reshape(means, (len(means), len(self.times), count)).transpose(2, 0, 1)
        signal = 2 * (np.stack([l.real, l.imag], axis=2) if self.heterodyne else l.real)
        early = {"start": 1.0, "middle": 0.5}.get(self.signal, 0.0)
        signal = early * signal[..., :-1] + (1 - early) * signal[..., 1:]
        dW = np.stack(out.noises, axis=-1) if out.noises else signal
        return Record(dW, signal + np.sqrt(1 + self.heterodyne) * dW / np.diff(self.times))


def sampled_steps(steps: Steps) -> list[int]:
    """After how many steps the states are sampled: at both ends, and at a few irregular times."""
    return sorted({0, len(steps), *(jittered(3) * len(steps)).astype(int).tolist()})


def _superpositions(block: Block) -> np.ndarray:
    """Return for each of its times the sum of all vectors in a block, with random phases.

    Every part of the mean state is present in it, with its own share.
    """
    vectors = block.operators().vectors
    phases = random_phases(block.keys, -9 - np.arange(vectors.shape[2]))
    return (vectors.reshape(len(vectors), block.times, -1) @ phases.ravel()).T
