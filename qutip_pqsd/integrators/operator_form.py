"""The generator applied to a density matrix by products of n x n matrices: the operator form.

A pair with a Hermitian X takes two products, or one if X is diagonal, or at most half of one if
it also has only two values, as for a spin or a projector. The same term as two channels would take
six, and as a superoperator n^4 entries. This file lays the terms out for ``kernels/master.py``.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import costs, limits
from ..generator import superoperators
from ..generator.generator import Generator
from ..generator.low_rank import LowRank, Weighted
from ..generator.tabulated import Tabulated
from ..generator.terms import Channel, Pair, Tensor
from ..kernels import master
from ..kernels.workspace import empty

_NONE = np.zeros(0, np.uint32)
_BLAS_FROM = 8  # the dimension below which a call of BLAS costs more than a sparse product
# Up to this dimension rho stays in the cache, where the kernel's sparse product was measured to
# beat BLAS for an operator with less than this share of its entries.
_IN_CACHE, _SPARSE_SHARE = 128, 1 / 3
_BLOCKS_FROM = 64  # the dimension below which it costs more to copy out blocks than they save


class _Packed(NamedTuple):
    """One operator of a `Form`. Its values have a row for each term, or one if it is constant."""

    values: np.ndarray
    columns: np.ndarray
    height: int = 0
    indptr: np.ndarray = _NONE  # which is empty unless it is a sparse matrix
    indices: np.ndarray = _NONE


def _is_dense(op: Tabulated, dense: bool | None) -> bool:
    if dense is not None:
        return dense
    fewest = _SPARSE_SHARE * op.n**2 * (op.n <= _IN_CACHE)
    return op.filled and op.n >= _BLAS_FROM and op.size > fewest


def product_seconds(op: Tabulated, share: float = 1.0) -> float:
    """Estimate the time to bring an operator to some time, and for a share of its product."""
    n, parts = op.n, 1 if op.is_local else 1 + op.is_complex
    size = n * n if _is_dense(op, None) else op.size
    product = share * n * (4 * costs.FLOP if size == n * n else costs.SPARSE_ENTRY)
    refresh = costs.KERNEL_ENTRY / 4 * len(op.columns) * (not op.constant)
    return costs.KERNEL_CALL + costs.KERNEL_ENTRY * n * n / 2 + parts * size * (product + refresh)


def _is_real_diagonal(op: Tabulated) -> bool:
    simple = op.constant and op.size <= op.n and not op.is_complex
    return simple and not (op.places % (op.n + 1)).any()


def _diagonal(op: Tabulated) -> np.ndarray:
    entries = np.zeros(op.n)
    entries[op.places // op.n] = op.values[0].real
    return entries


def _lower_levels(pair: Pair, dense: bool | None = None) -> np.ndarray | None:
    """Return where a real, diagonal X has the lower of two values, if that saves work."""
    if pair.X.n < _BLOCKS_FROM or not _is_dense(pair.Y, dense):
        return None
    x = _diagonal(pair.X)
    lower = x == x.min()
    return lower if (lower != (x == x.max())).all() else None


def _pair_seconds(pair: Pair) -> float:
    n, share, rest = pair.X.n, 1.0, 0.0
    if pair.X.is_local or not _is_real_diagonal(pair.X):
        rest = product_seconds(pair.X) * (1 + isinstance(pair, Channel))
    elif (lower := _lower_levels(pair)) is not None:
        share, rest = 2 * lower.mean() * (1 - lower.mean()), costs.KERNEL_ENTRY * n**2
    return product_seconds(pair.Y, share) + costs.KERNEL_ENTRY * n**2 + rest


def _as_elements(generator: Generator) -> dict[int, list[Channel]]:
    """Return the groups of channels that are quicker as one list of a superoperator's elements."""

    def pays(group: list[Channel]) -> bool:
        entries = min(sum(channel.op.size**2 for channel in group), generator.n**4) / 2
        apart = sum(map(_pair_seconds, group))
        return entries < superoperators.LARGEST and costs.ELEMENT * entries < apart

    return {column: group for column, group in generator.constant_channels().items() if pays(group)}


def _of_low_rank(generator: Generator) -> list[list[Weighted]]:
    """Return the Y of the pairs that are applied through their factors, by their weights."""
    groups: dict[int, list[Weighted]] = {}
    for pair in filter(_is_low_rank, generator.pairs):
        assert isinstance(pair.Y, Weighted)
        groups.setdefault(id(pair.Y.weights), []).append(pair.Y)
    return list(groups.values())


def _is_low_rank(pair: Pair) -> bool:
    return isinstance(pair.Y, Weighted) and isinstance(pair.X, LowRank)


def _low_rank_seconds(groups: list[list[Weighted]]) -> float:
    """Estimate the time for K, for three products with all the columns, and to read the weights."""
    Y, columns = groups[0][0], sum(Y.X.rank**2 for group in groups for Y in group)
    return product_seconds(Y, 1 + 3 * columns / Y.n) + len(groups) * costs.KERNEL_ENTRY * Y.n**2


def slope_seconds(generator: Generator, with_hamiltonian: bool = True) -> float:
    """Estimate the time to apply the generator once, with the passes of a solver around that."""
    n, H, groups = generator.n, generator.H, _as_elements(generator).values()
    each = 4 * costs.KERNEL_CALL + 6 * costs.kernel_pass(n)
    each += product_seconds(H) * (with_hamiltonian and (H.size > n or not H.constant))
    each += sum(product_seconds(sink) + costs.KERNEL_ENTRY * n**2 for sink in generator.sinks)
    for group in groups:
        each += costs.ELEMENT * min(sum(channel.op.size**2 for channel in group), n**4) / 2
    grouped = {channel for group in groups for channel in group}
    for term in generator.terms:
        if isinstance(term, Tensor):
            table = term.superoperator
            each += table.size / 2 * (costs.ELEMENT + costs.KERNEL_ENTRY * len(table.columns) / 2)
        elif isinstance(term, Pair) and not (term in grouped or _is_low_rank(term)):
            each += _pair_seconds(term)
    return each + (_low_rank_seconds(found) if (found := _of_low_rank(generator)) else 0.0)


def _adjoint(op: Tabulated) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys and the values of the adjoints of its terms."""
    if op.keys is None:
        matrices = op.values.reshape(-1, op.n, op.n)
        return op.places, matrices.conj().swapaxes(1, 2).reshape(op.values.shape)
    keys = op.keys % op.n * op.n + op.keys // op.n
    order = np.argsort(keys)
    return keys[order], op.values[:, order].conj()


def _is_hermitian(op: Tabulated) -> bool:
    """Return whether it is constant, and Hermitian to its rounding."""
    if not op.constant:
        return False
    keys, values = _adjoint(op)
    rounding = op.n * np.finfo(float).eps * np.abs(values).max(initial=0.0)
    return np.array_equal(keys, op.places) and (np.abs(values - op.values) <= rounding).all()


def _without(H: Tabulated, energies: np.ndarray) -> Tabulated:
    """Return H with these energies taken off the diagonal of its constant term."""
    if not energies.any():
        return H
    diagonal = np.arange(H.n) * (H.n + 1)
    keys = np.union1d(H.places, diagonal)
    values = np.zeros((len(H.columns), len(keys)), H.values.dtype)
    values[:, np.searchsorted(keys, H.places)] = H.values
    values[H.columns.tolist().index(0), np.searchsorted(keys, diagonal)] -= energies
    used = values.any(axis=0)
    return Tabulated(H.n, keys[used], values[:, used], H.columns)


def _jumps(group: list[Channel]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (a, b), (c, d) and the sum of rate L_ac conj(L_bd) over these channels."""
    ops, n = [channel.op for channel in group], group[0].op.n
    sizes = np.array([op.size for op in ops])
    keys, places = np.unique(np.concatenate([op.places for op in ops]), return_inverse=True)
    values, starts = np.concatenate([op.values[0] for op in ops]), np.r_[0, np.cumsum(sizes)]
    rates = np.repeat([channel.rate for channel in group], sizes)
    left = sp.csc_array((rates * values, places, starts), shape=(len(keys), len(ops)))
    right = sp.csr_array((values.conj(), places, starts), shape=(len(ops), len(keys)))
    found = left.tocsr() @ right
    first = np.repeat(keys, np.diff(found.indptr))
    rows, columns = np.divmod([first, keys[found.indices]], n)
    return rows, columns, found.data


class _Packer:
    """The operators and terms of a `Form`, as they are collected."""

    def __init__(self, generator: Generator, dense: bool | None) -> None:
        self.n, self.dense, series = generator.n, dense, generator.curves.series
        self.complex_curves = np.asarray(series.imag.any(axis=(0, 1)))
        self.operators: list[_Packed] = []
        self.terms: list[tuple[int, int, int, int]] = []
        self.factors: list[complex] = []

    def _real_terms(
        self, values: np.ndarray, columns: np.ndarray, sign: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return terms with real coefficients. A `sign` of -1 takes the curves' conjugates."""
        if (twice := self.complex_curves[columns]).any():
            places = np.r_[2 * columns, 2 * columns[twice] + 1]
            return np.r_[values, sign * 1j * values[twice]], places
        return values, 2 * columns[: len(columns) * columns.any()]

    def _add(self, packed: _Packed) -> int:
        limits.check_time()
        self.operators.append(packed)
        return len(self.operators) - 1

    def matrix(self, op: Tabulated, adjoint: bool = False) -> int:
        """Enter an operator or its adjoint, and return its number."""
        n, (keys, values) = self.n, _adjoint(op) if adjoint else (op.keys, op.values)
        values, columns = self._real_terms(values, op.columns, -1 if adjoint else 1)
        parts = 2 if values.dtype.kind == "c" and values.imag.any() else 1
        values = np.hstack([values.real, values.imag]) if parts == 2 else values.real
        if _is_dense(op, self.dense) and op.size == n * n:
            return self._add(_Packed(values, columns, parts * n))
        keys = op.places if keys is None else keys
        keys = np.concatenate([keys + part * n * n for part in range(parts)])
        if _is_dense(op, self.dense) and op.size:
            full = np.zeros((len(values), parts * n * n))
            full[:, keys] = values
            return self._add(_Packed(full, columns, parts * n))
        used = values.any(axis=0)
        indptr = np.searchsorted(keys[used], n * np.arange(parts * n + 1))
        return self._add(_Packed(values[:, used], columns, parts * n, indptr, keys[used] % n))

    def term(self, kind: int, Y: int, X: int = 0, column: int = 0, factor: complex = 1.0) -> None:
        self.terms.append((kind, Y, X, 2 * column))
        self.factors.append(factor)

    def elements(
        self, indices: tuple[np.ndarray, ...], values: np.ndarray, columns: np.ndarray, column: int
    ) -> None:
        """Enter the term that takes rho_cd to rho_ab. One triangle serves, as it is Hermitian."""
        a, b, c, d = indices
        values, columns = self._real_terms(values[:, a <= b], columns)
        a, b, c, d = (index[a <= b] for index in indices)
        values = np.ascontiguousarray(values * np.where(a == b, 0.5, 1), complex).view(float)
        places = np.stack([a * self.n + b, c * self.n + d], axis=1).ravel()
        self.term(master.ELEMENTS, self._add(_Packed(values, columns, indices=places)), 0, column)

    def channels(self, group: list[Channel], column: int) -> None:
        """Enter the jumps of these channels as elements, and their K as one operator."""
        (a, b), (c, d), values = _jumps(group)
        constant = np.zeros(1, int)
        self.elements((a, b, c, d), values[None], constant, column)
        keys, places = np.unique((d * self.n + c)[a == b], return_inverse=True)
        K = np.zeros((1, len(keys)), complex)
        np.add.at(K[0], places, values[a == b] / 2)
        self.term(master.PRODUCT, self.matrix(Tabulated(self.n, keys, K, constant)), 0, column, -1)

    def pair(self, pair: Pair) -> None:
        Y = self.matrix(pair.Y)
        if _is_real_diagonal(pair.X):
            x, lower = _diagonal(pair.X), _lower_levels(pair, self.dense)
            if lower is None:
                kind, X = master.DIAGONAL, self._add(_Packed(np.repeat(x, 2)[None], _NONE))
            else:
                gap, levels = np.full((1, 1), np.ptp(x)), np.argsort(x, kind="stable")
                packed = _Packed(gap, _NONE, int(lower.sum()), indices=levels)
                kind, X = master.TWO_VALUED, self._add(packed)
        elif _is_hermitian(pair.X):
            kind, X = master.HERMITIAN, Y if pair.X is pair.Y else self.matrix(pair.X)
        else:
            kind, X = master.GENERAL, Y if pair.X is pair.Y else self.matrix(pair.X)
            self.matrix(pair.X, adjoint=True)
        self.term(kind, Y, X, pair.column, pair.factor)

    def _plain(self, matrix: np.ndarray) -> int:
        """Enter a constant and dense matrix of any shape."""
        parts = [matrix.real, matrix.imag][: 1 + bool(matrix.imag.any())]
        return self._add(_Packed(np.reshape(parts, (1, -1)), _NONE, len(parts) * len(matrix)))

    def low_rank(self, groups: list[list[Weighted]]) -> None:
        """Enter pairs of low rank, with one column for each two of an X's parts of rank one.

        For X = sum_i l_i r_i+, the jump Y rho X+ is the sum of diag(l_j) W diag(r_j*) rho r_i l_i+.
        """
        found, owners, K = [], [], np.zeros((self.n, self.n))
        for group in groups:
            own = [
                (X.right[:, i], X.left[:, i], X.right[:, j].conj(), X.left[:, j])
                for X in (Y.X for Y in group)
                for i, j in np.ndindex(X.rank, X.rank)
            ]
            (sources, targets, inner, outer), W = np.swapaxes(own, 0, 1), group[0].weights
            K = K + sources.T @ ((targets.conj() * outer) @ W * inner)
            found += own
            owners += [self._plain(W)] * len(own)
        self.term(master.PRODUCT, self._plain(K), factor=-1)
        for first in range(0, len(found), self.n):  # so many fit into the working memory
            sources, targets, *factors = np.swapaxes(found[first : first + self.n], 0, 1)
            weights, counts = np.unique(owners[first : first + self.n], return_counts=True)
            runs = np.c_[weights, np.cumsum(counts)].ravel()
            self.term(master.LOW_RANK, self._plain(sources.conj()))
            self._plain(targets.T)
            for rows in factors:
                values = np.ascontiguousarray(rows, complex).view(float).reshape(1, -1)
                self._add(_Packed(values, _NONE, len(weights), indices=runs))

    def form(self, dtype: np.dtype) -> master.Form:
        ops, real = self.operators, np.finfo(dtype).dtype

        def starts(lengths: list[int]) -> list[int]:
            return list(accumulate(lengths, initial=0))

        sizes = [op.values.shape[1] for op in ops]
        # Each begins on a line of the cache.
        first = starts(
            [-(-size * (1 + len(op.columns)) // 16) * 16 for op, size in zip(ops, sizes)]
        )
        values = empty((first[-1],), real)
        for op, start, size in zip(ops, first, sizes):
            start += size * bool(len(op.columns))
            values[start : start + op.values.size].reshape(op.values.shape)[:] = op.values
        _, columns, _, indptr, indices = zip(*ops)
        layout = [
            [op.height for op in ops],
            sizes,
            [k if len(each) else -1 for k, each in zip(starts(list(map(len, indptr))), indptr)],
            starts(list(map(len, indices)))[:-1],
            first[:-1],
            starts(list(map(len, columns)))[:-1],
            list(map(len, columns)),
        ]
        kinds = [kind for kind, *_ in self.terms]
        return master.Form(
            np.array(layout).T.copy(),
            np.concatenate(indptr, dtype=np.uint32, casting="unsafe"),
            np.concatenate(indices, dtype=np.uint32, casting="unsafe"),
            values,
            np.concatenate(columns, dtype=np.int64, casting="unsafe"),
            np.array(self.terms),
            np.array(self.factors, complex),
            empty((4 + 2 * (master.LOW_RANK in kinds), self.n, self.n), dtype),
            np.zeros(kinds.count(master.SINK)),
        )


class OperatorForm:
    """G[rho] for a Hermitian rho, with `energies` taken off the diagonal of H.

    `dense` is the form of every operator, or None for the faster one. It has working memory, so
    each thread needs its own.
    """

    def __init__(
        self,
        generator: Generator,
        energies: np.ndarray,
        single: bool = False,
        dense: bool | None = None,
    ) -> None:
        packer = _Packer(generator, dense)
        self.dtype = np.dtype(np.complex64 if single else complex)
        packer.term(master.PRODUCT, packer.matrix(_without(generator.H, energies)), factor=-1j)
        groups = {} if dense else _as_elements(generator)
        for column, group in groups.items():
            packer.channels(group, column)
        grouped = {channel for group in groups.values() for channel in group}
        for term in generator.terms:
            if isinstance(term, Tensor):
                table = term.superoperator
                (b, d), (a, c) = np.divmod(np.divmod(table.places, table.n), generator.n)
                packer.elements((a, b, c, d), table.values, table.columns, 0)
            elif term not in grouped:
                assert isinstance(term, Pair)
                if not _is_low_rank(term):
                    packer.pair(term)
        if factored := _of_low_rank(generator):
            packer.low_rank(factored)
        for j, sink in enumerate(generator.sinks):
            packer.term(master.SINK, packer.matrix(sink), j)
        self.arrays = packer.form(self.dtype)

    def __call__(self, row: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Return G[rho], for one row of the generator's coefficients."""
        out, row = np.empty(rho.shape, self.dtype), row.astype(complex).view(float)
        master.apply(self.arrays, row, np.ascontiguousarray(rho, self.dtype), out)
        return out
