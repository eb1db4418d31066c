"""This module holds sums of operators that each act on a few subsystems, as small matrices.

Subsystems are called sites here, and are numbered as in the `dims` of a Qobj.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import limits
from . import matrices
from .matrices import Matrix
from .tabulated import Tabulated

Sites = tuple[int, ...]  # in ascending order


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
    limits.require(
        80.0 * small.nnz * n / small.shape[0],
        f"Writing the operators of a window out in dimension {n:,}",
        "Use a narrower window, or a smaller version of the system.",
    )
    offsets, origins = indices(tuple(dims), sites)
    rows, columns = (np.add.outer(origins, offsets[k]).ravel() for k in (small.row, small.col))
    return sp.csr_array((np.tile(small.data, len(origins)), (rows, columns)), shape=(n, n))


def on_sites(matrix: Matrix, dims: Sequence[int], sites: Sites, columns: np.ndarray) -> np.ndarray:
    """Apply the matrix to these tensor indices of contiguous complex columns."""
    gathered = range(sites[0], sites[0] + len(sites))  # no copy is made if they are neighbours
    tensor = np.moveaxis(columns.reshape(*dims, -1), sites, gathered)
    slabs = tensor.reshape(math.prod(dims[: sites[0]]), matrix.shape[0], -1)
    image = matrices.apply(matrices.as_array(matrix), slabs).reshape(tensor.shape)
    return np.moveaxis(image, gathered, sites).reshape(columns.shape)


class LocalOperator:
    """This is a constant sum of small matrices, each of which acts on its own sites.

    It can stand in for a matrix in sums and products. No part's sites lie within those of another.
    """

    __array_ufunc__ = None  # so that a NumPy number leaves the product to this class
    ndim, dtype = 2, np.dtype(complex)

    def __init__(self, dims: Sequence[int], parts: Iterable[tuple[Sites, Matrix]]) -> None:
        self.dims, self.shape = tuple(dims), (math.prod(dims),) * 2
        self.parts: dict[Sites, Matrix] = {}
        for sites, matrix in sorted(parts, key=lambda part: -len(part[0])):
            host = next((wide for wide in self.parts if set(sites) <= set(wide)), None)
            if host is None:
                self.parts[sites] = matrix
            else:
                self.parts[host] = self.parts[host] + self.widened(matrix, sites, host)

    def widened(self, matrix: Matrix, sites: Sites, host: Sites) -> Matrix:
        """Return a matrix on some of the sites of `host`, as one on them all."""
        if sites == host:
            return matrix
        return embedded(matrix, [self.dims[k] for k in host], tuple(map(host.index, sites)))

    def mapped(self, function: Any) -> "LocalOperator":
        return LocalOperator(self.dims, [(sites, function(m)) for sites, m in self.parts.items()])

    def __add__(self, other: "LocalOperator") -> "LocalOperator":
        return LocalOperator(self.dims, [*self.parts.items(), *other.parts.items()])

    def __rmul__(self, factor: complex) -> "LocalOperator":
        return self.mapped(lambda matrix: factor * matrix)

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        columns = np.ascontiguousarray(columns, np.result_type(columns, np.complex64))
        first, *others = self.parts.items()
        total = on_sites(first[1], self.dims, first[0], columns)
        for sites, matrix in others:
            total = total + on_sites(matrix, self.dims, sites, columns)
        return total

    @property
    def T(self) -> "LocalOperator":
        return self.mapped(lambda matrix: matrix.T)

    def size(self) -> float:
        """Estimate the Frobenius norm, taking the parts to be orthogonal."""
        squares = ((abs(m) ** 2).sum() / m.shape[0] for m in self.parts.values())
        return math.sqrt(self.shape[0] * sum(squares))

    def whole(self) -> sp.csr_array:
        first, *others = (embedded(m, self.dims, sites) for sites, m in self.parts.items())
        return matrices.as_csr(sum(others, first))


@dataclass(frozen=True)
class LocalTabulated(Tabulated):
    """This is a `Tabulated` that is a sum of parts, of which part k acts on sites[k].

    The entries of the whole matrix are formed only if they are asked for.
    """

    n: int = field(init=False)
    keys: np.ndarray | None = field(init=False, repr=False)
    values: np.ndarray = field(init=False, repr=False)
    columns: np.ndarray = field(init=False)
    dims: list[int]
    sites: list[list[int]]
    parts: list[Tabulated]

    def __post_init__(self) -> None:
        columns = np.unique(np.concatenate([part.columns for part in self.parts]))
        vars(self).update(n=math.prod(self.dims), columns=columns)

    def __getattr__(self, name: str) -> Any:
        if name not in ("keys", "values"):
            raise AttributeError(name)
        limits.require(
            64.0 * self.size * len(self.columns),
            f"Writing the operators of a window out in dimension {self.n:,}",
            "Use a narrower window, or a smaller version of the system.",
        )
        rows = np.eye(self.columns[-1] + 1)[self.columns]
        keys, values = matrices.stack([self._sum(row).whole() for row in rows])
        vars(self).update(keys=keys, values=values.toarray())
        return vars(self)[name]

    def _sum(self, coefficients: np.ndarray) -> LocalOperator:
        small = (part.combination(coefficients) for part in self.parts)
        return LocalOperator(self.dims, zip(map(tuple, self.sites), small))

    def for_products(self, coefficients: np.ndarray) -> LocalOperator:
        return self._sum(coefficients)

    def matrix(self, coefficients: np.ndarray) -> Matrix:
        return self._sum(coefficients).whole()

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

    def plus(self, wider: "LocalTabulated", mine: float, theirs: float) -> "LocalTabulated":
        """Return mine * self + theirs * wider. Each part must lie within that part of `wider`."""
        parts = []
        for sites, part, host, other in zip(self.sites, self.parts, wider.sites, wider.parts):
            dims, places = [self.dims[k] for k in host], tuple(map(host.index, sites))
            terms = [mine * embedded(term, dims, places) for term in part.terms()]
            terms += [theirs * term for term in other.terms()]
            parts.append(Tabulated.of(list(zip(terms, [*part.columns, *other.columns]))))
        return LocalTabulated(self.dims, wider.sites, parts)
