"""The dissipator applied to the columns of factors, in groups of channels."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .. import limits
from ..generator import matrices
from ..generator.generator import Generator
from ..generator.local import LocalLoss
from ..generator.matrices import as_array
from ..generator.operators import Linear, Operator, for_damping, stored, summed
from ..generator.tabulated import Tabulated
from ..generator.terms import Action, actions
from ..kernels.factors import blend
from ..kernels.workspace import as_reals

_STACKED = 128  # up to this dimension, a call costs more than a product, so matrices are stacked
# Widths whose exponentials are kept: of a run, its companion and a last step.
_KEPT_EXPONENTIALS = 3


class Damping:
    """An operator K at one time, with the exponentials of it that were worth forming."""

    loss: Linear

    def __init__(self, single: bool) -> None:
        """If `single`, the products are in single precision."""
        self.single, self.is_constant = single, False  # whether it serves every step
        self._dampings: dict[float, Operator | None] = {}  # None where it is not worth forming

    def damp(self, duration: float, columns: np.ndarray, steps: int) -> np.ndarray:
        """Apply exp(-duration K) to the columns, in a run of so many steps."""
        duration = float(f"{duration:.11e}")
        if duration not in self._dampings:
            uses = steps if self.is_constant else 1
            if len(self._dampings) >= _KEPT_EXPONENTIALS:
                del self._dampings[next(iter(self._dampings))]
            self._dampings[duration] = self.loss.damping(
                duration, columns[0].size, uses, self.single
            )
        formed = self._dampings[duration]
        return formed.apply(columns) if formed else self.loss.damp(duration, columns, self.single)


class Sink(Damping):
    """A sink at one time."""

    def __init__(self, op: Tabulated, row: np.ndarray, dense: bool | None, single: bool) -> None:
        super().__init__(single)
        self.loss, self.is_constant = for_damping(op.matrix(row), dense, single), op.constant


class Group(Damping):
    """Some terms at one time, which take a step together.

    Their dissipator is D[rho] = J[rho] - K rho - rho K+, with the jump terms J[rho] = sum_j c_j L_j
    rho L_j+. A pair enters J as its two channels, since a factor has no room for the cross
    terms Y rho X+.
    """

    def __init__(self, action: Action, dense: bool | None, single: bool) -> None:
        super().__init__(single)
        ops, rates, self._loss = action
        self.rates, self.dense = np.array(rates), dense
        self.n, self.stacks = ops[0].n, ops
        self._is_local = any(op.is_local for op in ops)
        if self.n <= _STACKED and not self._is_local:
            stack = np.vstack([as_array(op.matrix()) for op in ops])
            filled = matrices.is_filled(int(np.count_nonzero(stack)), stack.size)
            self.stacks = [stored(stack, filled if dense is None else dense)]
        self._rounded = [op.in_single() for op in self.stacks] if single else self.stacks

    @cached_property
    def loss(self) -> Linear:  # type: ignore[override]
        """K, which is not written out if any operator is local."""
        if self._is_local:
            return LocalLoss(self._loss, self.single)
        return summed(self._loss, self.dense, self.single)

    @cached_property
    def nilpotent(self) -> bool:
        """Whether it is one channel that cannot act twice."""
        return len(self.rates) == 1 and self.stacks[0].is_nilpotent()

    def images(self, columns: np.ndarray, precise: bool = False) -> Iterator[np.ndarray]:
        """Yield each channel applied to the columns, in double precision if `precise`."""
        for stack in self.stacks if precise else self._rounded:
            yield from stack.apply(columns).reshape(-1, *columns.shape)

    @cached_property
    def _compact(self) -> list[tuple[np.ndarray, Operator]]:
        """Each channel's rows that are not zero, and the channel cut down to them."""
        stacks = [each.matrix() for each in self._rounded]
        ops = [each[k : k + self.n] for each in stacks for k in range(0, each.shape[0], self.n)]
        used = [np.flatnonzero(abs(L).sum(axis=1)) for L in ops]
        return [(rows, stored(L[rows], not sp.issparse(L))) for L, rows in zip(ops, used)]

    def blended(
        self, total: np.ndarray, columns: np.ndarray, h: float, streams: np.ndarray
    ) -> np.ndarray:
        """Add each channel's jumps to the columns of `total`, with random signs.

        On average that adds h J[columns] to the operator, and it makes no new columns. No rate may
        be negative.
        """
        flat = as_reals(total)
        memory = np.empty((2, flat.shape[1]), flat.dtype), np.empty(flat.shape[1])
        for j, ((rows, L), rate) in enumerate(zip(self._compact, self.rates)):
            blend(flat, as_reals(L.apply(columns)), rows, math.sqrt(h * rate), streams, j, *memory)
        return total


class Dissipation:
    """The groups of a generator at any time. Constant ones are made only once."""

    def __init__(
        self, generator: Generator, skipped: int, dense: bool | None, single: bool
    ) -> None:
        """The first `skipped` channels are left out."""
        generator.require_room()
        self.generator, self.skipped, self.dense = generator, skipped, dense
        self.single = single and generator.n > _STACKED
        self._constant: dict[range, Group] = {}
        self._by_time: dict[tuple[float, int], list[Group]] = {}
        self._sinks: dict[int, Sink] = {}

    def sinks(self, t: float) -> list[Sink]:
        for j, op in enumerate(self.generator.sinks):
            if not (op.constant and j in self._sinks):
                self._sinks[j] = Sink(op, self.generator.row(t), self.dense, self.single)
        return list(self._sinks.values())

    def groups(self, t: float, size: int) -> list[Group]:
        """Return the groups at the time t, of `size` channels each where that is possible.

        Whatever has negative rates stays together, so that they can be told from the step's error.
        But windows may be many, and then each of them and each channel is a group.
        """
        if (found := self._by_time.get((t, size))) is None:
            found, generator = self._groups(t, size), self.generator
            largest = 16.0 * generator.n**2
            if generator.windowed:
                largest = max(op.nbytes for op in generator.operators)
            # Each channel is held in both precisions, beside K, its exponential and Python's own.
            each = 1e4 + largest * (2 * generator.num_channels + 3)
            if not generator.constant_terms and each * len(self._by_time) < limits.SPARE_BYTES:
                self._by_time[t, size] = found
        return found

    def _members(self, size: int) -> list[range]:
        """Return the places of the terms in each group."""
        generator = self.generator
        places = range(self.skipped, len(generator.terms))
        if generator.windowed and size < generator.num_channels:
            size = 1
        elif generator.signed or not generator.only_channels:
            return [places]
        return [places[k : k + size] for k in range(0, len(places), size)]

    def _groups(self, t: float, size: int) -> list[Group]:
        generator, found = self.generator, []
        row = generator.row(t)
        for places in self._members(size):
            if places in self._constant:
                found.append(self._constant[places])
                continue
            terms = generator.terms[places.start : places.stop]
            stacked = generator.n <= _STACKED and not any(term.is_local for term in terms)
            if (action := actions(terms, row, stacked or self.dense)).ops:
                found.append(Group(action, self.dense, self.single))
                if all(term.constant for term in terms):
                    self._constant[places], found[-1].is_constant = found[-1], True
        return found
