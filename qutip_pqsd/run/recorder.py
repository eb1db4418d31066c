"""Run a block of trajectories through the output times, and reduce it to a `Tally`."""

from functools import reduce
from typing import Any

import numpy as np

from .. import memory
from ..errors import PositivityError
from ..generator.generator import Generator, Operator
from ..generator.space import Space
from ..inputs.observables import Observable
from ..inputs.states import Mixture
from ..integrators.block import Block, Integrator, advance
from ..integrators.kernels import scalars
from ..integrators.kernels.lanes import WIDTH, allocate
from ..integrators.kernels.operators import expectations
from ..integrators.packing import pack_operators
from ..results.tally import Moments, Positivity, Record, Runs, Tally

_BLOCK_BYTES = 3e7
_LARGEST_BLOCK = 2048


def stored_times(options: dict[str, Any], observables: int, times: int) -> int:
    """At how many of the output times states are stored, by QuTiP's rule."""
    if options["store_states"] or (options["store_states"] is None and not observables):
        return times
    return int(options["store_final_state"])


def require_room(
    options: dict[str, Any], n: int, channels: int, observables: int, times: int, ntraj: int
) -> None:
    """Refuse a result that would not fit, allowing for the copies made while it is built."""
    stored = stored_times(options, observables, times)
    if options["keep_runs_results"]:
        memory.require(
            32.0 * ntraj * (stored * n + times * (observables + 1)),
            f"Keeping {ntraj:,} runs with {stored:,} states and {times:,} times each",
            "Lower ntraj, shorten tlist, pass e_ops in place of store_states, or turn off "
            "keep_runs_results.",
        )
    else:
        memory.require(
            120.0 * stored * n * n,
            f"Storing the averaged state of dimension {n:,} at {stored:,} times",
            "Pass e_ops and turn off store_states and store_final_state, or use keep_runs_results, "
            "which stores kets.",
        )
    if options["store_measurement"]:
        memory.require(
            64.0 * ntraj * channels * times,
            f"Storing the measurement record of {ntraj:,} runs",
            "Lower ntraj or shorten tlist.",
        )


def travel(
    integrator: Integrator, block: Block, first: int, last: int, strict: bool, space: Space
) -> None:
    """Take steps first..last. If `strict`, a violation raises."""
    if not advance(integrator, block, first, last, strict):
        t, ket, eigenvalue = block.violation()
        raise PositivityError(t, space.ket(ket), eigenvalue)


def positivity_of(block: Block, start: float) -> Positivity:
    least, when, first = (
        block.read(row) for row in (scalars.LEAST, scalars.LEAST_TIME, scalars.FIRST_TIME)
    )
    lowest, affected = float(least.min()), np.isfinite(first)
    time = float(when[least == lowest].min()) if lowest else start
    return Positivity(
        lowest, time, float(first.min()) if affected.any() else None, float(affected.mean())
    )


class Recorder:
    """Everything that a worker needs."""

    def __init__(
        self,
        generator: Generator,
        integrator: Integrator,
        space: Space,
        start: Mixture,
        times: np.ndarray,
        observables: list[Observable],
        heterodyne: bool,
        options: dict[str, Any],
    ) -> None:
        self.integrator, self.space, self.start, self.times = integrator, space, start, times
        self.heterodyne, self.strict = heterodyne, options["on_negative"] == "raise"
        self.keep, self.measuring = options["keep_runs_results"], options["store_measurement"]
        self.stored = stored_times(options, len(observables), len(times))
        self.reported, self.callbacks = len(observables), [o.callback for o in observables]

        # Each value is a sum over terms of a coefficient times the term's expectation value.
        entries = [(o.operator, o.coefficients, o.real) for o in observables]
        if self.measuring:
            rows = generator.curves(times)
            amplitudes = np.sqrt(generator.rates(rows))
            entries += [
                (op, rows * amplitudes[:, [j]], False) for j, op in enumerate(generator.channels)
            ]
        terms: list[Operator] = []
        self.sums: list[tuple[slice, np.ndarray, bool] | None] = []
        for op, coefficients, real in entries:
            if op is None or coefficients is None:
                self.sums.append(None)
                continue
            self.sums.append(
                (slice(len(terms), len(terms) + len(op.columns)), coefficients[:, op.columns], real)
            )
            terms += [Operator(op.n, op.keys, row[None], np.zeros(1, int)) for row in op.values]
        n = generator.n
        self.stack = pack_operators(terms, n)

        per_time = 2e-8 + 2e-10 * len(self.stack.values) + 3e-5 * sum(map(bool, self.callbacks))
        self.seconds = integrator.cost * len(integrator.steps) + per_time * len(times)
        size = 16 * (
            n * (integrator.vectors + self.keep * self.stored) + len(times) * (len(terms) + 1)
        )
        self.block_size = WIDTH * int(np.clip(_BLOCK_BYTES / size, WIDTH, _LARGEST_BLOCK) / WIDTH)

    def warm_up(self) -> None:
        """Load or compile the kernels now, once, rather than in every worker."""
        block = Block(np.zeros(1, np.uint64), self.start.probabilities, self.start.kets)
        self.integrator.advance(block, 0, 0, False)
        expectations(block.states, self.stack, allocate(2, len(self.stack.indptr), 1))

    def __call__(self, keys: np.ndarray) -> Tally:
        blocks = (keys[k : k + self.block_size] for k in range(0, len(keys), self.block_size))
        with np.errstate(over="ignore", invalid="ignore"):  # _tally reports weights that overflow
            return reduce(Tally.combine, map(self._run, blocks))

    def _run(self, keys: np.ndarray) -> Tally:
        block, times = Block(keys, self.start.probabilities, self.start.kets), self.times
        raw, weights = (
            allocate(len(times), 2, len(self.stack.indptr), block.packs),
            np.empty((len(times), len(keys))),
        )
        called: dict[int, list[Any]] = {
            k: [] for k, callback in enumerate(self.callbacks) if callback
        }
        kets = np.empty((len(keys), self.stored * self.keep, block.states.shape[1]), complex)
        states, noises, done = [], [], 0
        for index, stop in enumerate(self.integrator.steps.stops.tolist()):
            travel(self.integrator, block, done, stop, self.strict, self.space)
            done = stop
            expectations(block.states, self.stack, raw[index])
            weights[index] = block.read(scalars.WEIGHT)
            for k, values in called.items():
                callback = self.callbacks[k]
                assert callback
                values.append(
                    [callback(float(times[index]), self.space.ket(ket)) for ket in block.kets()]
                )
            if (slot := index + self.stored - len(times)) >= 0:
                if self.keep:
                    kets[:, slot] = block.kets()
                else:
                    states.append(Moments.of_projectors(block.kets(), weights[index]))
            if self.measuring and index:
                noises.append(block.take_increments(self.heterodyne))

        parts = raw.reshape(*raw.shape[:3], block.packs * WIDTH)[..., : len(keys)]
        values = [
            _combine(parts, *entry)
            if entry
            else np.ascontiguousarray(np.moveaxis(np.array(called[k]), 1, -1))
            for k, entry in enumerate(self.sums)
        ]
        runs = []
        if self.keep:
            by_run = [np.moveaxis(v, -1, 0) for v in values[: self.reported]]
            runs = [Runs(by_run, weights.T, kets, np.ones(len(keys)))]
        records = (
            [self._record(values[self.reported :], noises, len(keys))] if self.measuring else []
        )
        return self._tally(block, values[: self.reported], weights, states, runs, records)

    def _tally(
        self,
        block: Block,
        values: list[np.ndarray],
        weights: np.ndarray,
        states: list[Moments],
        runs: list[Runs],
        records: list[Record],
    ) -> Tally:
        positivity, trace = positivity_of(block, float(self.times[0])), Moments.of(weights)
        expect, reaches = [], []
        for value in values:
            shape = (len(weights), *[1] * (value.ndim - 2), block.count)
            moments = Moments.of(
                value * weights.reshape(shape) if positivity.affected_fraction else value
            )
            expect.append(moments)
            reaches.append(np.abs(value - moments.mean[..., None]).max())
        lost = ~(trace.squares + trace.mean**2 < 1e200)
        if lost.any() or not np.isfinite(block.states).all():
            raise ValueError(
                "The weights or states overflowed by t = "
                f"{self.times[lost.argmax() if lost.any() else -1]:.6g}: the equation is far from "
                "positive, or the option dt is far too large. End tlist earlier, or use mesolve."
            )
        averaged = Moments.stack(states) if states else None
        return Tally(
            expect, np.array(reaches), trace, positivity, self.stored, averaged, runs, records
        )

    def _record(self, means: list[np.ndarray], noises: list[np.ndarray], count: int) -> Record:
        """ssesolve's convention: quadratures L + L+ and -i(L - L+), and a noise for each."""
        l = np.reshape(means, (len(means), len(self.times), count)).transpose(2, 0, 1)
        signal = 2 * (np.stack([l.real, l.imag], axis=2) if self.heterodyne else l.real)
        early = {"start": 1.0, "middle": 0.5}.get(self.measuring, 0.0)
        signal = early * signal[..., :-1] + (1 - early) * signal[..., 1:]
        dW = np.stack(noises, axis=-1) if noises else signal
        return Record(dW, signal + np.sqrt(1 + self.heterodyne) * dW / np.diff(self.times))


def _combine(parts: np.ndarray, terms: slice, coefficients: np.ndarray, real: bool) -> np.ndarray:
    """One observable, of shape (times, trajectories), from the expectation values of its terms."""
    re, im = parts[:, 0, terms], parts[:, 1, terms]
    if real and coefficients.shape[1] == 1 and (coefficients == 1).all():
        return re[:, 0].copy()
    total = sum(coefficients[:, k, None] * (re[:, k] + 1j * im[:, k]) for k in range(re.shape[1]))
    return np.ascontiguousarray(np.real(total) if real else total)
