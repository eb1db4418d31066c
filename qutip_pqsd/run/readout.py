"""The values of the observables, read off a block of trajectories."""

from functools import partial
from typing import Any

import numpy as np

from .. import costs, limits
from ..generator import matrices
from ..generator.operators import stored
from ..generator.tabulated import Tabulated
from ..integrators.block import Block, States
from ..integrators.method import Method
from ..job import Job
from ..kernels import scalars
from ..kernels.lanes import WIDTH
from ..rounding import INPUT_ROUNDING


class Readout:
    """The observables in the form in which they are fastest to evaluate.

    If there is a measurement record, the monitored channels follow them.
    """

    def __init__(self, job: Job, method: Method) -> None:
        generator = method.generator
        self.generator, self.space, self.times = generator, job.space, job.times
        self.factors = [factor for factor, _ in job.start.parts]
        self.shares = np.abs(self.factors) / np.abs(self.factors).sum()
        self.offsets = job.offsets
        self.has_offsets = job.generator.signed and any(map(np.any, self.offsets))
        self.yields = {k: o for k, o in enumerate(job.observables) if o.sink is not None}
        self.callbacks = {k: o.callback for k, o in enumerate(job.observables) if o.callback}
        turned, self.block = generator.basis is not None, method.block
        self.direct = not generator.moves and self.block.reads_directly(job, turned)
        # Each value is a sum over terms of a coefficient times the term's expectation value.
        entries = [(o.operator, o.coefficients, o.real) for o in job.observables]
        if self.direct and generator.basis is not None:
            turn = partial(matrices.rotated, basis=generator.basis)
            entries = [(op and op.mapped(turn), *rest) for op, *rest in entries]  # type: ignore[misc]
        self.in_lab = sum(len(op.columns) for op, _, _ in entries if op)
        if job.options["store_measurement"]:
            rows = generator.curves(job.times)
            amplitudes = np.sqrt(generator.rates(rows)[:, : job.monitored])
            entries += [
                (c.op, rows * a[:, None], False) for c, a in zip(generator.channels, amplitudes.T)
            ]
        terms: list[Tabulated] = []
        self.sums: list[tuple[slice, np.ndarray, bool] | None] = []
        for op, coefficients, real in entries:
            if op is None or coefficients is None:
                self.sums.append(None)
                continue
            places = slice(len(terms), len(terms) + len(op.columns))
            self.sums.append((places, coefficients[:, op.columns], real))
            terms += [Tabulated(op.n, op.keys, row[None], np.zeros(1, int)) for row in op.values]
        self.count = len(terms)
        self.packed = self.block.packed(terms, job.n) if self.direct else None
        self.terms = [] if self.direct else [stored(term.terms()[0]) for term in terms]
        self.seconds = costs.VALUE + costs.SPARSE_ENTRY / 2 * sum(term.size for term in terms)
        self.seconds += 5 * costs.CALL * len(self.callbacks)

    def survival(self, blocks: list[Block]) -> np.ndarray:
        """Return the factor by which sinks have shrunk the sum of these parts."""
        each = np.array([block.read(scalars.SURVIVAL) for block in blocks])
        return self.shares @ np.abs(each) if blocks[1:] else each[0]

    def states(self, blocks: list[Block], factorised: bool) -> tuple[States, np.ndarray]:
        """Return the states in the generator's basis, divided by their weights, and the weights.

        Neither holds the `survival`.
        """
        found = [block.operators(factorised) for block in blocks]
        survivals = np.array([block.read(scalars.SURVIVAL) for block in blocks])
        if blocks[1:] and blocks[0].sinks:
            survivals /= self.survival(blocks) + 1e-300
        else:
            survivals[:] = 1
        weights = self.shares @ (survivals * [block.read(scalars.WEIGHT) for block in blocks])
        # Keep weights away from zero, since we divide by them.
        weights = np.where(np.abs(weights) > INPUT_ROUNDING, weights, INPUT_ROUNDING)
        coefficients = np.hstack(
            [f * s[:, None] * x.coefficients for f, s, x in zip(self.factors, survivals, found)]
        )
        vectors, _, duals = found[0]
        if found[1:]:
            vectors, duals = (np.concatenate([x[k] for x in found], axis=2) for k in (0, 2))
        return States(vectors, coefficients / weights[:, None], duals), weights

    def in_user_basis(self, states: States, part: slice) -> States:
        """Return the states of these output times in the user's basis."""
        elapsed = self.times[part] - self.times[0]
        elapsed = elapsed.repeat(
            states.coefficients.size // len(elapsed) if elapsed[1:].size else 1
        )
        return states.transformed(partial(self.generator.to_lab, elapsed=elapsed))


class ValueTable:
    """The values of one block at each output time."""

    def __init__(self, readout: Readout, blocks: list[Block]) -> None:
        self.readout, self.blocks, self.count = readout, blocks, blocks[0].count
        shape = len(readout.times), self.count
        self.parts = np.empty((2, readout.count, *shape))  # real and imaginary, of each term
        self.signed = np.empty(shape)  # the weights without the survival
        self.survival = np.ones((shape[0], 1))
        if blocks[0].sinks:
            self.survival, self._traces = np.empty((2, *shape))
            self._yields = np.empty(
                (blocks[0].sinks, *shape), np.result_type(*readout.factors, float)
            )
        self._missing = np.zeros(shape, np.result_type(*readout.factors, float))
        last = scalars.RANDOMISED if blocks[0].pure else scalars.PIECE
        self._rows = slice(scalars.LOST_TRACE, last + 1)
        # The rows of `scalars` from LOST_TRACE on. Kets have only the first two of them.
        self.diagnostics = np.empty((last + 1 - scalars.LOST_TRACE, *shape))
        self.called: dict[int, list[Any]] = {k: [] for k in readout.callbacks}

    def weights(self, part: slice = slice(None)) -> np.ndarray:
        return self.signed[part] * self.survival[part]

    @property
    def traces(self) -> np.ndarray:
        """The weights, or at full rank the trace that is left in the density matrix."""
        return self._traces if self.blocks[0].sinks else self.signed

    def read(
        self, part: slice, blocks: list[Block], wanted: bool = False, factorised: bool = False
    ) -> States | None:
        """Fill in these output times, from blocks that hold each of them.

        Returns the states in the user's basis, one time after another, if they are `wanted`.
        """
        readout, block = self.readout, blocks[0]
        rows, shape = [each.scalars[:, self._rows] for each in blocks], (block.times, self.count)
        if readout.factors != [1]:
            rows = [np.tensordot(np.abs(readout.factors), rows, 1)]
        self.diagnostics[:, part] = block.unpadded(rows[0].swapaxes(0, 1))
        if readout.has_offsets:
            for factor, each in zip(readout.factors, blocks):
                self._missing[part] += factor * (1 - each.read(scalars.WEIGHT).reshape(shape))
        if block.sinks:
            self.survival[part] = readout.survival(blocks).reshape(shape)
            self._traces[part] = (readout.shares @ [x.traces() for x in blocks]).reshape(shape)
            taken = np.tensordot(readout.factors, [x.scalars[:, scalars.ROWS :] for x in blocks], 1)
            self._yields[:, part] = block.unpadded(taken.swapaxes(0, 1))
        if readout.direct:
            packed = np.zeros((2, readout.count, len(block.scalars), WIDTH))
            block.expect(blocks, readout.factors, readout.packed, packed)
            self.parts[:, :, part] = block.unpadded(packed)
            self.signed[part] = block.unpadded(block.scalars[:, scalars.WEIGHT])
            if not (wanted or self.called):
                return None
        inner, weights = readout.states(blocks, wanted and factorised)
        states, self.signed[part] = readout.in_user_basis(inner, part), weights.reshape(shape)
        for k, op in enumerate(readout.terms):
            own = states if k < readout.in_lab else inner
            value = own.traces(op.apply(own.vectors)).reshape(shape)
            self.parts[:, k, part] = value.real, value.imag
        if wanted or readout.callbacks:
            states = states.in_double()
        for j, t in enumerate(readout.times[part].tolist() if readout.callbacks else ()):
            for k, callback in readout.callbacks.items():
                values = []
                for b in range(j * self.count, (j + 1) * self.count):
                    limits.check_time()
                    values.append(callback(t, states.as_qobj(b, readout.space)))
                self.called[k].append(values)
        return states

    def values(self) -> list[np.ndarray]:
        """Return each observable's values, with time first and the trajectories last."""
        found = [
            _combine(self.parts, *entry)
            if entry
            else np.ascontiguousarray(
                np.moveaxis(np.array(self.called.get(k, 0 * self.signed)), 1, -1)
            )
            for k, entry in enumerate(self.readout.sums)
        ]
        for k, observable in self.readout.yields.items():
            found[k] = self._yields[observable.sink]
        return found

    def weighted(self, values: list[np.ndarray]) -> list[np.ndarray]:
        """Return, for the observables among these values, what is averaged: weight times value.

        Without sinks the mean weight is known to be 1. So an observable's constant takes that, and
        adds no noise. A yield has been weighted on its way.
        """
        values, weights, found = values[: len(self.readout.offsets)], self.weights(), []
        if (weights == 1).all() and not self._missing.any():
            return values
        for k, (value, offsets) in enumerate(zip(values, self.readout.offsets)):
            own = weights.reshape(len(value), *[1] * (value.ndim - 2), -1)
            found.append(value if k in self.readout.yields else value * own)
            if offsets.any():
                found[-1] += offsets[:, None] * self._missing
        return found


def _combine(parts: np.ndarray, terms: slice, coefficients: np.ndarray, real: bool) -> np.ndarray:
    re, im = parts[:, terms]
    if real and coefficients.shape[1] == 1 and (coefficients == 1).all():
        return re[0]
    total = sum(coefficients[:, k, None] * (re[k] + 1j * im[k]) for k in range(len(re)))
    return np.ascontiguousarray(np.real(total) if real else total)
