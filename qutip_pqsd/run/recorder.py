"""Run a block of trajectories through the output times, and reduce it to a `Tally`."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..integrators.block import Block, KetBlock, Operators
from ..integrators.factor import Factor
from ..integrators.kernels import scalars
from ..integrators.kernels.lanes import WIDTH
from ..integrators.master import DensityBlock
from ..integrators.streams import substream, uniform
from ..results.tally import Moments, Record, Runs, Signs, Tally
from ..stepping.features import jumps
from .job import Job
from .methods import Plan
from .readout import Readout, Sheet
from .travel import positivity_of, travel

COARSER = 3  # times the step, in the runs that measure the bias. It is then 8 / 9 of theirs.
STRAINED = 0.35  # step times rate: five times what the plan aims at, and a bias of about 1%
_LEAST_SHOWN = 0.1  # trace, by which a single run is divided
_SAMPLES = 4  # output times at which states are set aside, to be checked for fast frequencies
_BLOCK_BYTES = 3e7  # about the size of a last cache
_LARGEST_BLOCK = 2048  # trajectories, by which the cost of the calls has long vanished
_OVERFLOW = 1e200  # for a square weight, with room left to sum and multiply it


class Extrapolation(NamedTuple):
    """From the mean of a coarser run to the bias of the finer one."""

    rows: np.ndarray  # for each output time, the nearest at which both have a step's end
    factors: np.ndarray

    def __call__(self, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
        return ((coarse - fine)[self.rows].T * self.factors).T


def coarsened(plan: Plan, order: int = 2) -> tuple[Plan, Extrapolation]:
    steps, shared = plan.steps.coarser(COARSER, jumps(plan.method.job.generator))
    ends = np.flatnonzero(shared)
    rows = ends[np.minimum(np.searchsorted(ends, np.arange(len(shared))), len(ends) - 1)]
    fine, coarse = plan.steps.elapsed(order + 1), steps.elapsed(order + 1)
    gains = (coarse - fine)[rows]
    factors = np.divide(fine, gains, out=np.zeros(len(rows)), where=gains > 0.5 * fine[rows])
    return replace(plan, steps=steps), Extrapolation(rows, factors)


class _Outcome(NamedTuple):
    blocks: list[Block]
    values: list[np.ndarray]
    weights: np.ndarray
    states: list[Moments]
    kept: list[Operators]
    noises: list[np.ndarray]
    samples: list[np.ndarray]

    def weighted(self, k: int) -> np.ndarray:
        value = self.values[k]
        return value * self.weights.reshape(len(value), *[1] * (value.ndim - 2), -1)


class Recorder:
    """Everything that a worker needs."""

    def __init__(self, job: Job, plan: Plan, measure_bias: bool = True) -> None:
        integrator = self.integrator = plan.integrator
        self.times, self.stored, self.heterodyne = job.times, job.stored, job.heterodyne
        self.keep, self.measuring = (
            job.options["keep_runs_results"],
            job.options["store_measurement"],
        )
        self.rules = job.rules
        self.reported, self.monitored = len(job.observables), job.monitored
        self.sizes = [o.reach() for o in job.observables]
        self.starts = [
            (part.probabilities, integrator.generator.rows_from_lab(part.kets))
            for _, part in job.start.parts
        ]
        self.readout = Readout(job, integrator.generator, integrator.holds_kets)
        self.sampled = sample_indices(len(job.times)) if integrator.order else []

        self.companion: tuple[Recorder, Extrapolation] | None = None
        if measure_bias and plan.rank > 1 and isinstance(integrator, Factor) and len(plan.steps):
            coarse, extrapolation = coarsened(plan)
            self.companion = Recorder(job.for_trial(), coarse, False), extrapolation
        self.seconds = len(self.starts) * integrator.cost * len(plan.steps)
        self.seconds += self.readout.seconds * len(job.times)
        vectors = len(self.starts) * (integrator.vectors + self.keep * self.stored * plan.rank)
        size = 16 * (job.n * vectors + len(job.times) * (self.readout.count + 1))
        # A block may as well be as large as the dense operators that act on it.
        room = _BLOCK_BYTES + sum(8 * op.size for op in integrator.generator.operators if op.filled)
        batches = int(np.clip(room / size, 1, _LARGEST_BLOCK) / integrator.batch)
        self.block_size = integrator.batch * max(batches, 1)
        if integrator.fill == integrator.batch < WIDTH:  # a larger block would leave the cache
            self.block_size = integrator.fill
        if any(o.silent for o in job.observables):  # it is told of one trajectory after another
            self.block_size = 1

    def _begin(self, keys: np.ndarray) -> list[Block]:
        return [
            self.integrator.begin(substream(keys, -2 - k) if k else keys, *start)
            for k, start in enumerate(self.starts)
        ]

    def warm_up(self) -> None:
        """Load the kernels and form the matrices of a step now, rather than in every worker."""
        block = self._begin(np.zeros(1, np.uint64))[0]
        self.integrator.advance(block, 0, min(1, len(self.integrator.steps)), False)
        if self.companion:
            self.companion[0].warm_up()
        if self.readout.by_kernel and not self.readout.callbacks:
            Sheet(self.readout, [block]).read(0, False, False)

    def __call__(self, keys: np.ndarray) -> Tally:
        blocks = (keys[k : k + self.block_size] for k in range(0, len(keys), self.block_size))
        with np.errstate(over="ignore", invalid="ignore"):  # _tally reports weights that overflow
            return reduce(Tally.combine, map(self._tally, blocks))

    def _run(self, keys: np.ndarray) -> _Outcome:
        blocks, done = self._begin(keys), 0
        sheet = Sheet(self.readout, blocks)
        out = _Outcome(blocks, [], sheet.weights, [], [], [], [])
        for index, stop in enumerate(self.integrator.steps.stops.tolist()):
            for block in blocks:
                travel(self.integrator, block, done, stop, self.rules)
            done, wanted = stop, index + self.stored >= len(self.times)
            states = sheet.read(index, wanted, self.keep)
            if states and wanted and self.keep:
                out.kept.append(states)
            elif states and wanted:
                out.states.append(Moments.of_states(states, sheet.weights[index]))
            if self.measuring and index:
                out.noises.append(blocks[0].take_increments(self.heterodyne)[:, : self.monitored])
            if index in self.sampled:
                out.samples.append(np.sum([_superposition(block) for block in blocks], axis=0))
        out.values.extend(sheet.values())
        return out

    def _tally(self, keys: np.ndarray) -> Tally:
        out = self._run(keys)
        trace, each = Moments.of(out.weights), range(self.reported)
        lost = ~(trace.squares + trace.mean**2 < _OVERFLOW)
        for value in out.values:
            lost |= ~np.isfinite(value.reshape(len(value), -1).sum(axis=1))
        if lost.any() or not all(np.isfinite(b.operators().vectors).all() for b in out.blocks):
            raise ValueError(
                "The weights or states overflowed by t = "
                f"{self.times[lost.argmax() if lost.any() else -1]:.6g}: the equation is far from "
                "positive, or the option dt is far too large. End tlist earlier, or at rank 1 "
                "raise the option rank."
            )
        plain = not (trace.squares.any() or (trace.mean != 1).any())
        expect = [Moments.of(out.values[k] if plain else out.weighted(k)) for k in each]
        reaches = [np.abs(out.values[k] - expect[k].mean[..., None]).max() for k in each]
        if not self.integrator.holds_kets:  # there a value can be divided by a small trace
            reaches = [np.abs(out.weighted(k) - expect[k].mean[..., None]).max() for k in each]
        seen = [positivity_of(block, float(self.times[0])) for block in out.blocks]
        return Tally(
            expect,
            np.array(reaches),
            trace,
            max(seen, key=lambda positivity: positivity.affected_fraction),
            self.stored,
            Moments.stack(out.states) if out.states else None,
            [self._runs(out)] if self.keep else [],
            [self._record(out)] if self.measuring else [],
            self._bias(keys, out, expect),
            self._signs(out),
        )

    def _bias(self, keys: np.ndarray, out: _Outcome, expect: list[Moments]) -> list[Moments]:
        if self.companion:
            recorder, extrapolation = self.companion
            coarse = recorder._run(substream(keys[::2], -9))
            return [
                Moments.of(extrapolation(coarse.weighted(k), fine.mean[..., None]))
                for k, fine in enumerate(expect)
            ]
        if isinstance(block := out.blocks[0], DensityBlock):
            bounds = (
                block.error * (size or np.abs(m.mean).max()) for size, m in zip(self.sizes, expect)
            )
            return [
                Moments.of(np.full((*m.mean.shape, 1), bound)) for m, bound in zip(expect, bounds)
            ]
        return []

    def _signs(self, out: _Outcome) -> Signs:
        strains = np.max([block.read(scalars.STRAIN) for block in out.blocks], axis=0)
        strains = strains[strains > STRAINED]
        scores = np.minimum(strains, 1) ** 2
        flips, flipped = np.sum([block.flips() for block in out.blocks], axis=0)
        return Signs(
            scores.sum(),
            scores @ np.log(np.minimum(strains, 1e9)),
            flips,
            flipped,
            np.array(out.samples),
        )

    def _runs(self, out: _Outcome) -> Runs:
        count, n = out.weights.shape[1], self.integrator.generator.n
        # Signs can cancel to a trace of zero. Such a run is shown as it is, with a weight of 1.
        shown = np.where(np.abs(out.weights) < _LEAST_SHOWN, 1.0, out.weights)
        factors = (out.weights / shown).T
        values = [np.moveaxis(value, -1, 0) for value in out.values[: self.reported]]
        runs = Runs(
            [(v.T * factors.T).T for v in values],
            shown.T,
            np.zeros((count, 0, n), complex),
            np.ones(count),
        )
        if not out.kept:
            return runs
        vectors = np.stack([states.vectors.swapaxes(0, 1) for states in out.kept], axis=1)
        if out.kept[0].is_pure:
            return replace(runs, kets=vectors[..., 0])
        coefficients = np.stack([states.coefficients for states in out.kept], axis=1)
        return replace(
            runs, kets=vectors, coefficients=coefficients * factors[:, -self.stored :, None]
        )

    def _record(self, out: _Outcome) -> Record:
        """ssesolve's convention: quadratures L + L+ and -i(L - L+), and a noise for each."""
        means, count = out.values[self.reported :], out.weights.shape[1]
        l = np.reshape(means, (len(means), len(self.times), count)).transpose(2, 0, 1)
        signal = 2 * (np.stack([l.real, l.imag], axis=2) if self.heterodyne else l.real)
        early = {"start": 1.0, "middle": 0.5}.get(self.measuring, 0.0)
        signal = early * signal[..., :-1] + (1 - early) * signal[..., 1:]
        dW = np.stack(out.noises, axis=-1) if out.noises else signal
        return Record(dW, signal + np.sqrt(1 + self.heterodyne) * dW / np.diff(self.times))


def sample_indices(times: int) -> list[int]:
    return sorted({round(x) for x in np.linspace(0, times - 1, _SAMPLES)})


def _superposition(block: Block) -> np.ndarray:
    """Of all its vectors, with random phases. Any part of the mean state is in it, at its share."""
    vectors = (
        block.kets().T[..., None] if isinstance(block, KetBlock) else block.operators().vectors
    )
    phases = np.exp(2j * np.pi * uniform(block.keys[:, None], -9 - np.arange(vectors.shape[2])))
    return vectors.reshape(len(vectors), -1) @ phases.ravel()
