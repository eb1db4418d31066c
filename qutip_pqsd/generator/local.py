"""Sums of operators that each act on a few subsystems, as small matrices.

Subsystems are called sites here, and are numbered as in the `dims` of a Qobj.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache, reduce
from operator import iadd
from typing import Any, cast

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .. import limits
from ..kernels.columns import product
from ..kernels.workspace import as_reals, empty
from . import matrices
from .matrices import Matrix, compact, dag, norm
from .operators import Linear, Loss, Operator, as_columns, rows_of
from .tabulated import Tabulated

Sites = tuple[int, ...]  # in ascending order
# Entries in a row of a window's operator, up to which the kernel beats BLAS on its full matrix.
_FEW_ENTRIES = 16


def _require_room(size: float, n: int) -> None:
    limits.require(
        size,
        f"Writing the operators of a window out in dimension {n:,}",
        "Use a narrower window, or a smaller version of the system.",
    )


@lru_cache(maxsize=128)
def indices(dims: tuple[int, ...], sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Return offsets and origins, such that each basis state's index is the sum of one of each.

    The offset gives the state of these sites, and the origin that of the others.
    """
    found = [np.zeros(1, np.int64), np.zeros(1, np.int64)]
    for site, size in enumerate(dims):
        steps, outside = np.arange(size) * math.prod(dims[site + 1 :]), site not in sites
        found[outside] = np.add.outer(found[outside], steps).ravel()
    return found[0], found[1]


def embedded(matrix: Matrix, dims: Sequence[int], sites: Sites) -> sp.csr_array:
    """Return the matrix on these sites, times the identity on the others."""
    small, n = sp.coo_array(matrix), math.prod(dims)
    _require_room(80.0 * small.nnz * n / small.shape[0], n)
    offsets, origins = indices(tuple(dims), sites)
    rows, columns = (np.add.outer(origins, offsets[k]).ravel() for k in (small.row, small.col))
    return sp.csr_array((np.tile(small.data, len(origins)), (rows, columns)), shape=(n, n))


def widened(matrix: Matrix, dims: Sequence[int], sites: Sites, host: Sites) -> Matrix:
    """Return a matrix on some of the sites of `host`, as one on them all."""
    if sites == host:
        return matrix
    return embedded(matrix, [dims[k] for k in host], tuple(map(host.index, sites)))


def on_sites(matrix: Matrix, dims: Sequence[int], sites: Sites, columns: np.ndarray) -> np.ndarray:
    """Apply the matrix to these tensor indices of contiguous complex columns."""
    gathered = range(sites[0], sites[0] + len(sites))  # no copy is made if they are neighbours
    tensor = np.moveaxis(columns.reshape(*dims, -1), sites, gathered)
    slabs = tensor.reshape(math.prod(dims[: sites[0]]), matrix.shape[0], -1)
    image = matrices.apply(matrices.as_array(matrix), slabs).reshape(tensor.shape)
    return np.moveaxis(image, gathered, sites).reshape(columns.shape)


def _stored_part(matrix: Matrix) -> Matrix:
    entries = matrix.nnz if sp.issparse(matrix) else int(np.count_nonzero(matrix))
    side = matrix.shape[0]
    return compact(matrix, matrices.is_filled(entries, side**2) and entries > _FEW_ENTRIES * side)


class LocalOperator(Operator):
    """A sum of small matrices, each of which acts on its own sites.

    No part's sites lie within those of another.
    """

    is_local, prefers_blocks = True, False

    def __init__(self, dims: Sequence[int], parts: Iterable[tuple[Sites, Matrix]]) -> None:
        self.dims, self.n = tuple(dims), math.prod(dims)
        self.parts: dict[Sites, Matrix] = {}
        for sites, matrix in sorted(parts, key=lambda part: -len(part[0])):
            if host := next((wide for wide in self.parts if set(sites) <= set(wide)), None):
                self.parts[host] = self.parts[host] + widened(matrix, dims, sites, host)
            else:
                self.parts[sites] = matrix

    @cached_property
    def _stored(self) -> dict[Sites, Matrix]:
        """The parts in the form in which `apply` is fastest."""
        return {sites: _stored_part(matrix) for sites, matrix in self.parts.items()}

    def apply(self, columns: np.ndarray) -> np.ndarray:
        flat = as_columns(columns)
        out, x = None, as_reals(flat)
        for sites, part in self._stored.items():
            if sp.issparse(part):
                add, tile = out is not None, empty((part.shape[0], x.shape[1]), x.dtype)
                out = empty(flat.shape, flat.dtype) if out is None else out
                product(rows_of(part), *indices(self.dims, sites), x, tile, as_reals(out), add)
            else:
                image = on_sites(part, self.dims, sites, flat).astype(flat.dtype, copy=False)
                out = image if out is None else np.add(out, image, out=out)
        assert out is not None
        return out.reshape(columns.shape)

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        columns = np.ascontiguousarray(columns, np.result_type(columns, np.complex64))
        return reduce(np.add, (on_sites(m, self.dims, k, columns) for k, m in self.parts.items()))

    def matrix(self) -> sp.csr_array:
        first, *others = (embedded(m, self.dims, sites) for sites, m in self.parts.items())
        return matrices.as_csr(sum(others, first))

    def mapped(self, function: Callable[[Matrix], Matrix]) -> "LocalOperator":
        return LocalOperator(self.dims, [(sites, function(m)) for sites, m in self.parts.items()])

    def in_single(self) -> "LocalOperator":
        return LocalOperator(
            self.dims, [(k, matrices.in_single(m)) for k, m in self._stored.items()]
        )

    def plus(self, other: Any, mine: float, theirs: float, dense: bool | None) -> "LocalOperator":
        sides = (self, mine), (other, theirs)
        return LocalOperator(
            self.dims, [(k, c * m) for op, c in sides for k, m in op.parts.items()]
        )

    @cached_property
    def norm(self) -> float:
        return sum(map(norm, self._stored.values()))

    def frobenius(self) -> float:
        """Estimate it, taking the parts to be orthogonal."""
        squares = ((abs(m) ** 2).sum() / m.shape[0] for m in self._stored.values())
        return math.sqrt(self.n * sum(squares))


class LocalLoss(Linear):
    """A sum of products c X+ Y with local operators among them, applied factor by factor."""

    prefers_blocks = False

    def __init__(self, loss: Loss, single: bool) -> None:
        self.loss, self.n = loss, loss[0][0].n
        self._factors = [(c * X.adjoint(), Y) for X, Y, c in loss]
        if single:
            self._factors = [(a.in_single(), b.in_single()) for a, b in self._factors]

    def apply(self, columns: np.ndarray) -> np.ndarray:
        return reduce(iadd, (a.apply(b.apply(columns)) for a, b in self._factors))

    @cached_property
    def norm(self) -> float:
        return sum(abs(c) * X.norm * Y.norm for X, Y, c in self.loss)

    def damping(self, duration: float, width: int, uses: int, single: bool) -> Operator | None:
        """Form it only for one window, with a matrix that is no larger than the columns."""
        (X, Y, c), *others = cast(Any, self.loss)
        if others or len(X.parts) > 1 or len(Y.parts) > 1:
            return None
        ((sites, x),), ((window, y),) = X.parts.items(), Y.parts.items()
        if y.shape[0] ** 2 > self.n * width * uses:
            return None
        K = matrices.as_array(dag(widened(x, Y.dims, sites, window)) @ y)
        found = LocalOperator(Y.dims, [(window, scipy.linalg.expm(-duration * c * K))])
        return found.in_single() if single else found


class LocalTabulated(Tabulated):
    """A tabulated operator that is a sum of parts, of which part k acts on sites[k].

    The entries of the whole matrix are formed only if they are asked for.
    """

    is_local = True

    def __init__(self, dims: list[int], sites: list[list[int]], parts: list[Tabulated]) -> None:
        self.dims, self.sites, self.parts, self.n = dims, sites, parts, math.prod(dims)
        self.columns = np.unique(np.concatenate([part.columns for part in parts]))

    @staticmethod
    def sum(ops: Sequence[Any], factors: Sequence[complex] | np.ndarray) -> "LocalTabulated":
        found: dict[Sites, list[tuple[Tabulated, complex]]] = {}
        for op, factor in zip(ops, factors):
            for sites, part in zip(op.sites, op.parts) if factor else ():
                found.setdefault(tuple(sites), []).append((part, factor))
        parts = [Tabulated.sum(*zip(*each)) for each in found.values()]
        return LocalTabulated(ops[0].dims, list(map(list, found)), parts)

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        _require_room(64.0 * self.size * len(self.columns), self.n)
        rows = np.eye(self.columns[-1] + 1)[self.columns]
        keys, values = matrices.stack([self.matrix(row) for row in rows])
        return keys, values.toarray()

    keys = cached_property(lambda self: self._entries[0])  # type: ignore[assignment]
    values = cached_property(lambda self: self._entries[1])  # type: ignore[assignment]

    def at(self, coefficients: np.ndarray, dense: bool | None = None) -> Operator:
        small = (part.combination(coefficients) for part in self.parts)
        return LocalOperator(self.dims, zip(map(tuple, self.sites), small))

    def matrix(self, coefficients: np.ndarray) -> Matrix:
        return self.at(coefficients).matrix()

    @cached_property
    def size(self) -> int:
        """How many entries a product with it goes through."""
        return sum(int(part.values.any(axis=0).sum()) * (self.n // part.n) for part in self.parts)

    @property
    def filled(self) -> bool:
        return False

    @cached_property
    def norms(self) -> np.ndarray:
        total = np.zeros(self.columns[-1] + 1)
        for part in self.parts:
            total[part.columns] += part.norms
        return total[self.columns]

    @property
    def nbytes(self) -> float:
        return 16.0 * max(part.n for part in self.parts) ** 2

    def plus(self, wider: "LocalTabulated", mine: float, theirs: float) -> "LocalTabulated":
        """Return mine * self + theirs * wider. Each part must lie within that part of `wider`."""
        parts = []
        for sites, part, host, other in zip(self.sites, self.parts, wider.sites, wider.parts):
            terms = [mine * widened(x, self.dims, tuple(sites), tuple(host)) for x in part.terms()]
            terms += [theirs * term for term in other.terms()]
            parts.append(Tabulated.of(list(zip(terms, [*part.columns, *other.columns]))))
        return LocalTabulated(self.dims, wider.sites, parts)
