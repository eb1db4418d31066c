"""The expansion of an operator in products of one-site operators, such as Pauli strings.

A site of dimension d has d^2 letters, which are orthonormal under the trace over d. Letter a d + b
is sqrt(d) |a><b| for a != b. The others are diagonal: letter 0 is the identity, and the rest have
no trace. So a string acts on just the sites where its letter is not 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .. import limits
from ..rounding import INPUT_ROUNDING, ROUNDING
from .local import Sites
from .matrices import largest


@cache
def _letters(size: int) -> sp.csr_array:
    """Return the letters of a site of this dimension, each flattened into a row."""
    others = np.flatnonzero(np.arange(size**2) % (size + 1))
    diagonals = sp.coo_array(scipy.linalg.helmert(size, full=True))
    rows, columns = (np.r_[others, k * (size + 1)] for k in (diagonals.row, diagonals.col))
    entries = np.r_[np.ones(len(others)), diagonals.data] * math.sqrt(size)
    return sp.csr_array((entries, (rows, columns)), shape=(size**2, size**2))


def _interleaved(dims: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return what each row and each column adds to an index with the digits a d + b."""
    rows = columns = np.zeros(1, np.int64)
    for size in dims:
        rows = np.add.outer(rows * size**2, np.arange(size) * size).ravel()
        columns = np.add.outer(columns * size**2, np.arange(size)).ravel()
    return rows, columns


@dataclass(frozen=True)
class Strings:
    """An operator as a sum of strings, each with its letters and its coefficient."""

    dims: list[int]
    letters: np.ndarray  # (strings, sites)
    coefficients: np.ndarray

    @classmethod
    def of(cls, matrix: sp.csr_array, dims: list[int]) -> "Strings":
        """Expand a sparse matrix, one site after another.

        The identity on a site gathers d entries into one, so the work shrinks as it goes.
        """
        (rows, columns), entries = _interleaved(dims), matrix.tocoo()
        keys, values = rows[entries.row] + columns[entries.col], entries.data
        values = values if values.imag.any() else values.real
        least, stride = ROUNDING * largest(matrix), matrix.shape[0] ** 2
        for size in dims:
            limits.check_time()
            stride //= size**2
            digits = keys // stride % size**2
            rest, places = np.unique(keys - digits * stride, return_inverse=True)
            table = sp.csr_array((values, (places, digits)), shape=(len(rest), size**2))
            table = sp.coo_array(table @ (_letters(size).T / size))
            kept = np.abs(table.data) > least
            keys = rest[table.row[kept]] + table.col[kept].astype(np.int64) * stride
            values = table.data[kept]
        kept = np.abs(values) > INPUT_ROUNDING * np.abs(values).max(initial=0.0)
        letters = np.unravel_index(keys[kept], [size**2 for size in dims])
        return cls(dims, np.column_stack(letters), values[kept])

    @property
    def acting(self) -> np.ndarray:
        """For each string and site, whether it acts there."""
        return self.letters > 0

    def only(self, kept: np.ndarray) -> "Strings":
        return Strings(self.dims, self.letters[kept], self.coefficients[kept])

    def within(self, sites: Sites) -> np.ndarray:
        """Return, for each string, whether it acts on no other sites."""
        return np.delete(self.acting, sites, axis=1).sum(axis=1) == 0

    def bonds(self) -> np.ndarray:
        """Return, for each pair of sites, the root mean square of the strings that act on both."""
        sizes = np.abs(self.coefficients)
        unit = sizes.max(initial=1e-300)
        return unit * np.sqrt((self.acting.T * (sizes / unit) ** 2) @ self.acting)

    def traced(self, sites: Sites) -> sp.csr_array:
        """Return the operator on these sites, averaged over the others."""
        inside, dims = self.only(self.within(sites)), [self.dims[k] for k in sites]
        tensor = np.zeros([size**2 for size in dims], self.coefficients.dtype)
        tensor[tuple(inside.letters[:, sites].T)] = inside.coefficients
        for size in dims:  # each goes to the last axis, so that they end up in order
            tensor = tensor.reshape(size**2, -1).T @ _letters(size)
        matrix = tensor.ravel()[np.add.outer(*_interleaved(dims))]
        sizes = np.abs(matrix)
        return sp.csr_array(matrix * (sizes > ROUNDING * sizes.max()), dtype=complex)
