"""This module applies the dissipator to the columns of factors, in groups of channels."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial, reduce
from operator import iadd

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .. import limits
from ..generator import matrices, superoperators
from ..generator.dissipator import coupling_channels
from ..generator.generator import Generator
from ..generator.local import LocalOperator
from ..generator.matrices import Matrix, apply, dag
from ..generator.tabulated import norm
from ..kernels.factors import blend
from ..kernels.workspace import as_reals
from .products import in_single, multiply, stored

_SERIES = 1e-8  # the first term of an exponential that is left out
_STACKED = 128  # up to this dimension, a call costs more than a product, so matrices are stacked
_NARROW = 32  # columns, below which a large product waits for memory, and gets no cheaper
# Widths whose exponentials are kept: of a run, its companion and a last step.
_KEPT_EXPONENTIALS = 3


class Group:
    """A group is some channels and couplings at one time, which take a step together.

    Their dissipator is D[rho] = J[rho] - K rho - rho K+, with the jump terms J[rho] = sum_j c_j L_j
    rho L_j+. A coupling enters J as its two channels, since a factor has no room for the cross
    terms Y rho X+.
    """

    stacked = _STACKED

    def __init__(
        self,
        ops: Sequence[Matrix],
        rates: np.ndarray,
        pairs: Sequence[tuple[Matrix, Matrix]],
        shift: sp.csr_array | None,
        dense: bool | None,
        single: bool = False,
    ) -> None:
        """A `shift` of H goes into K. If `single`, the products are in single precision."""
        self.single = single
        self.rates, self.dense = np.r_[rates, np.tile([1.0, -1.0], len(pairs))], dense
        self.n = (ops[0] if ops else pairs[0][0]).shape[0]
        form = matrices.as_array if self.n <= self.stacked else partial(stored, dense=dense)
        ops, pairs = list(map(form, ops)), [(form(X), form(Y)) for X, Y in pairs]
        self.stacks = ops + [form(L) for pair in pairs for L in coupling_channels(*pair)]
        if self.n <= self.stacked:
            stack = np.vstack(self.stacks)
            filled = matrices.SPARSE_COST * np.count_nonzero(stack) > stack.size
            self.stacks = [stored(stack, bool(filled) if dense is None else dense)]
        self._rounded = list(map(in_single, self.stacks)) if single else self.stacks
        self._terms = [(L, L, c / 2) for L, c in zip(ops, rates)] + [(*pair, 1.0) for pair in pairs]
        if shift is not None:
            self._terms.append((np.eye(self.n), shift.toarray(), 1j))
        self.is_constant = False  # whether it serves every step
        self._dampings: dict[float, Matrix] = {}

    @cached_property
    def loss(self) -> Matrix:
        """K, as a vector if it is diagonal. A phase common to all levels is left out."""
        K: Matrix = None
        for left, right, factor in self._terms:
            if self.single and not (sp.issparse(left) or sp.issparse(right)):
                left, right = in_single(left), in_single(right)
            term = apply(dag(left), right)
            term *= factor
            K = term if K is None else K + term
        assert K is not None
        entries = K.diagonal()
        if (K != 0).sum() == np.count_nonzero(entries):
            return entries if entries.imag.any() else entries.real
        if phase := entries.imag.mean():
            K = K - 1j * phase * matrices.identity(self.n)
        return in_single(stored(K, self.dense)) if self.single else stored(K, self.dense)

    @property
    def damps_by_rows(self) -> bool:
        """Whether damping gains nothing from having more columns at once."""
        return self.loss.ndim == 1

    @cached_property
    def nilpotent(self) -> bool:
        """Whether it is one channel that cannot act twice."""
        if len(self.rates) > 1 or not sp.issparse(L := self.stacks[0]):
            return False
        return not (L @ L).count_nonzero()

    @cached_property
    def _norm(self) -> float:
        return norm(self.loss)

    def images(self, columns: np.ndarray, precise: bool = False) -> Iterator[np.ndarray]:
        """Yield each channel applied to the columns, in double precision if `precise`."""
        for stack in self.stacks if precise else self._rounded:
            yield from multiply(stack, columns).reshape(-1, *columns.shape)

    @cached_property
    def _compact(self) -> list[tuple[np.ndarray, Matrix]]:
        """Each channel's rows that are not zero, and the channel cut down to them."""
        ops = [
            each[k : k + self.n] for each in self._rounded for k in range(0, each.shape[0], self.n)
        ]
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
        work = np.empty((3, flat.shape[1]), flat.dtype)
        for j, ((rows, L), rate) in enumerate(zip(self._compact, self.rates)):
            blend(flat, as_reals(multiply(L, columns)), rows, math.sqrt(h * rate), streams, j, work)
        return total

    def _series(self, duration: float) -> tuple[int, int]:
        """Into how many parts exp(-duration K) is split, and the order of each."""
        parts, order = max(1, math.ceil(duration * self._norm)), 1
        least = np.finfo(np.float32).eps if self.single else _SERIES
        while (duration * self._norm / parts) ** (order + 1) > least * math.factorial(order + 1):
            order += 1
        return parts, order

    def damp(self, duration: float, columns: np.ndarray, steps: int) -> np.ndarray:
        """Apply exp(-duration K) to the columns, in a run of so many steps."""
        duration = float(f"{duration:.11e}")
        if duration not in self._dampings:
            if not self._is_worth_forming(columns, steps):
                return self._summed(duration, columns)
            if len(self._dampings) >= _KEPT_EXPONENTIALS:
                del self._dampings[next(iter(self._dampings))]
            self._dampings[duration] = self._exponential(duration)
        return multiply(self._dampings[duration], columns)

    def _is_worth_forming(self, columns: np.ndarray, steps: int) -> bool:
        # A step damps four times these columns, which count double beside a real matrix.
        rare = 8 * max(columns[0].size, _NARROW) * (steps if self.is_constant else 1) < self.n
        return not sp.issparse(self.loss) and (self.loss.ndim == 1 or not rare)

    def _apply_loss(self, columns: np.ndarray) -> np.ndarray:
        return multiply(self.loss, columns)

    def _summed(self, duration: float, columns: np.ndarray) -> np.ndarray:
        parts, order = self._series(duration)
        for _ in range(parts):
            limits.check_time()
            term = columns
            for k in range(1, order + 1):
                term = self._apply_loss(term)
                term *= -duration / (parts * k)
                columns = columns + term
        return columns

    def _exponential(self, duration: float) -> Matrix:
        """Form exp(-duration K) by Horner's rule, which usually takes one or two products."""
        if self.loss.ndim == 1:
            return np.exp(-duration * self.loss)
        parts, order = self._series(duration)
        out = self.loss * (-duration / (parts * order))
        for k in range(order - 1, -1, -1):
            np.einsum("ii->i", out)[:] += 1
            if k:
                out = self.loss @ out
                out *= -duration / (parts * k)
        return np.linalg.matrix_power(out, parts)


class WindowGroup(Group):
    """This is a group whose couplings act on a few subsystems.

    K is never written out in the whole space.
    """

    stacked, damps_by_rows = 0, True

    @cached_property
    def _norm(self) -> float:
        def size(op: Matrix) -> float:
            return sum(map(norm, op.parts.values() if isinstance(op, LocalOperator) else [op]))

        return sum(abs(factor) * size(left) * size(right) for left, right, factor in self._terms)

    @cached_property
    def _factors(self) -> list[tuple[Matrix, Matrix]]:
        """The pairs of matrices whose products add up to K."""
        pairs = [
            (stored(c * (X.mapped(dag) if isinstance(X, LocalOperator) else dag(X))), Y)
            for X, Y, c in self._terms
        ]
        return [(in_single(a), in_single(b)) for a, b in pairs] if self.single else pairs

    def _apply_loss(self, columns: np.ndarray) -> np.ndarray:
        return reduce(iadd, (multiply(a, multiply(b, columns)) for a, b in self._factors))

    def _is_worth_forming(self, columns: np.ndarray, steps: int) -> bool:
        """Form the exponential only for one window, with matrices no larger than the columns."""
        (X, Y, _), *others = self._terms
        if others or len(X.parts) > 1 or len(Y.parts) > 1:
            return False
        (part,) = Y.parts.values()
        return part.shape[0] ** 2 <= columns.size * (steps if self.is_constant else 1)

    def _exponential(self, duration: float) -> Matrix:
        ((X, Y, _),) = self._terms
        ((sites, x),), ((window, y),) = X.parts.items(), Y.parts.items()
        K = matrices.as_array(dag(Y.widened(x, sites, window)) @ y)
        found = stored(LocalOperator(Y.dims, [(window, scipy.linalg.expm(-duration * K))]))
        return in_single(found) if self.single else found


class Dissipation:
    """This class makes the groups of a generator at any time. Constant ones are made only once."""

    def __init__(
        self, generator: Generator, skipped: int, dense: bool | None, single: bool
    ) -> None:
        """The first `skipped` channels are left out."""
        self.generator, self.skipped, self.dense = generator, skipped, dense
        self.single = single and generator.n > _STACKED
        self._steady: dict[tuple[range, range], Group] = {}
        self._by_time: dict[tuple[float, int], list[Group]] = {}

    def groups(self, t: float, size: int) -> list[Group]:
        """Return the groups at the time t, of `size` channels each where that is possible.

        Whatever has negative rates stays together, so that they can be told from the step's error.
        But windows may be many, and then each of them and each channel is a group.
        """
        if (found := self._by_time.get((t, size))) is None:
            found, generator = self._groups(t, size), self.generator
            side = generator.n
            if generator.windowed:
                side = max(part.n for pair in generator.couplings for part in pair.Y.parts)  # type: ignore[attr-defined]
            each = 1e4 + 16 * side**2 * (2 * generator.num_channels + 3)
            each += generator.windowed * 64 * sum(op.size for op in generator.channels)
            if not generator.steady_channels and each * len(self._by_time) < limits.SPARE_BYTES:
                self._by_time[t, size] = found
        return found

    def _members(self, size: int) -> list[tuple[range, range]]:
        """Return the channels and the couplings of each group."""
        generator, none = self.generator, range(0)
        channels = range(self.skipped, len(generator.channels))
        couplings = range(len(generator.couplings))
        if generator.windowed and size < generator.num_channels:
            alone = [(range(j, j + 1), none) for j in channels]
            return alone + [(none, range(k, k + 1)) for k in couplings]
        if generator.signed or not generator.only_channels:
            return [(channels, couplings)]
        return [(channels[k : k + size], none) for k in range(0, len(channels), size)]

    def _groups(self, t: float, size: int) -> list[Group]:
        generator, found = self.generator, []
        row = generator.row(t)
        for key in self._members(size):
            if key in self._steady:
                found.append(self._steady[key])
                continue
            places = list(key[0])
            channels = [generator.channels[j] for j in places]
            couplings = [generator.couplings[k] for k in key[1]]
            ops, rates = [op.matrix(row) for op in channels], generator.rates(row)[places]
            shift = None
            if generator.tensor is not None:
                shift, more, their = superoperators.split(generator.tensor.sparse(row))
                ops, rates = ops + more, np.r_[rates, their]
            if not (ops or couplings):
                continue
            pairs = [(pair.X.for_products(row), pair.Y.for_products(row)) for pair in couplings]
            kind = WindowGroup if couplings and generator.windowed else Group
            found.append(kind(ops, rates, pairs, shift, self.dense, self.single))
            steady = all(each.constant for each in [*channels, *couplings])  # type: ignore[attr-defined]
            if steady and not generator.rate_columns[places].any() and generator.tensor is None:
                self._steady[key], found[-1].is_constant = found[-1], True
        return found
