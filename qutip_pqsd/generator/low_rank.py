"""Constant couplings of low rank, and what a filter makes of them, held as their factors.

A site's projector has rank one. With a bath on each of n sites, X and Y would take n^3 numbers, and
their terms n^4 operations. Their factors take n^2 and n^3. Entries are formed only on request.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..rounding import DERIVED_ROUNDING
from .matrices import cleaned, compact, dag, gaussians
from .tabulated import Tabulated

# The levels for each of the rank^2 columns of a coupling. Its term then takes under a fifth of the
# operations that it would take whole, which pays for more calls and passes.
_LEVELS_PER_COLUMN = 12


class _Factored(Tabulated):
    """A dense operator whose entries are not kept."""

    is_factored, keys, columns = True, None, np.zeros(1, int)

    def entries(self) -> np.ndarray:
        raise NotImplementedError

    @property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self.entries().reshape(1, -1)

    @property
    def size(self) -> int:
        return self.n**2


class LowRank(_Factored):
    """The operator left right+, where `left` has a few orthonormal columns."""

    def __init__(self, left: np.ndarray, right: np.ndarray) -> None:
        self.left, self.right, (self.n, self.rank) = left, right, left.shape

    @classmethod
    def found_in(cls, X: sp.csr_array) -> "LowRank | None":
        """Return the matrix in this form, if the images of random vectors show a low rank."""
        if not (most := math.isqrt(X.shape[0] // _LEVELS_PER_COLUMN)):
            return None
        X = compact(X, False)
        left, sizes, _ = np.linalg.svd(X @ gaussians(X.shape[0], most + 2).real, False)
        if not 0 < (rank := int((sizes > DERIVED_ROUNDING * sizes[0]).sum())) <= most:
            return None
        return cls(left[:, :rank], X.T.conj() @ left[:, :rank])

    def changed(self, function: Callable[[np.ndarray], np.ndarray]) -> "LowRank":
        """Return it in the basis to which this function takes columns."""
        return LowRank(cleaned(function(self.left)), cleaned(function(self.right)))

    def entries(self) -> np.ndarray:
        return cleaned(self.left @ dag(self.right))

    @cached_property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.left) or np.iscomplexobj(self.right)

    @cached_property
    def norms(self) -> np.ndarray:
        return np.linalg.svd(self.right, compute_uv=False)[:1]


class Weighted(_Factored):
    """An operator of low rank with each entry times a weight. Many may share one set of those."""

    def __init__(self, X: LowRank, weights: np.ndarray) -> None:
        self.X, self.weights, self.n = X, weights, X.n

    def entries(self) -> np.ndarray:
        return self.X.entries() * self.weights

    @cached_property
    def is_complex(self) -> bool:
        return self.X.is_complex or np.iscomplexobj(self.weights)

    @cached_property
    def norms(self) -> np.ndarray:
        """The sum of Frobenius' norms of its parts of rank one."""
        left, right = np.abs(self.X.left) ** 2, np.abs(self.X.right) ** 2
        return np.sqrt((left * (np.abs(self.weights) ** 2 @ right)).sum(axis=0)).sum(keepdims=True)
