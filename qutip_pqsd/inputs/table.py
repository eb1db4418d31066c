"""Operators that depend on time, written as constant matrices times coefficients.

The values of each coefficient at a list of times are one column of a `Table`.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from .. import limits
from ..errors import require_numbers
from ..generator.matrices import from_keys, keys_of, zero
from ..generator.tabulated import Tabulated
from ..rounding import INPUT_ROUNDING
from .varying import Function, Scalar, Varying

_BLOCK = 64  # times taken into a basis at once
COMPUTED = 1e-10  # what the terms may leave out of a function that comes from an eigensolver


class _Basis:
    """An orthonormal basis for the values of a matrix function, which grows as needed.

    If `real`, so are its coefficients, and the terms of a Hermitian function are Hermitian.
    """

    def __init__(self, name: str, tolerance: float = INPUT_ROUNDING, real: bool = True) -> None:
        self.name, self.tolerance, self.kind = name, tolerance, float if real else complex
        self.n, self.scale = 0, 0.0
        self.keys = np.zeros(0, np.int64)
        self.rows = np.zeros((0, 0), complex)
        self.coefficients: list[np.ndarray] = []

    def add_sparse(self, matrix: sp.csr_array) -> None:
        self.n, keys = matrix.shape[0], keys_of(matrix)
        if not np.array_equal(keys, self.keys) and not np.isin(keys, self.keys).all():
            wider = np.union1d(self.keys, keys)
            rows = np.zeros((len(self.rows), len(wider)), complex)
            rows[:, np.searchsorted(wider, self.keys)] = self.rows
            self.keys, self.rows = wider, rows
        value = np.zeros((1, len(self.keys)), complex)
        value[0, np.searchsorted(self.keys, keys)] = matrix.data
        self.add(value)

    def add(self, values: np.ndarray) -> None:
        """Expand the flattened matrix in each row, and add to the basis what it lacks."""
        require_numbers(values, f"The table of {self.name}")
        whole = np.ascontiguousarray(values, complex).view(self.kind)
        self.rows = self.rows.reshape(len(self.rows), values.shape[1])
        self.scale = max(self.scale, _lengths(whole).max())
        least, basis = max(self.tolerance * self.scale, 1e-100), self.rows.view(self.kind)
        found = _overlaps(whole, basis)
        rest = whole - found @ basis
        while _lengths(rest).max() > least:
            # A Gram matrix resolves only the leading directions; the next round finds the others.
            squares, mixing = np.linalg.eigh(_overlaps(rest, rest))
            kept = squares > max(1e-8 * squares[-1], 0.25 * least**2)
            new = (mixing[:, kept] / np.sqrt(squares[kept])).conj().T @ rest
            new -= _overlaps(new, basis) @ basis
            squares, mixing = np.linalg.eigh(_overlaps(new, new))
            if not (kept := squares > 0.25).any():  # only rounding was left
                break
            new = (mixing[:, kept] / np.sqrt(squares[kept])).conj().T @ new
            limits.require(
                4.0 * (basis.nbytes + new.nbytes),
                f"Tabulating {self.name}",
                "Write it as a list of constant operators with coefficients, or shorten tlist.",
            )
            more = _overlaps(rest, new)
            basis, found, rest = np.vstack([basis, new]), np.c_[found, more], rest - more @ new
        self.rows = basis.view(complex)
        self.coefficients.append(found)

    def table(self) -> np.ndarray:
        """Return the values of each term's coefficient."""
        wide = [np.pad(c, ((0, 0), (0, len(self.rows) - c.shape[1]))) for c in self.coefficients]
        return np.vstack(wide).T.astype(complex)

    def terms(self) -> list[tuple[sp.csr_array, np.ndarray]]:
        return [(from_keys(self.keys, row, self.n), f) for row, f in zip(self.rows, self.table())]


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows.view(float), rows.view(float)))


def _overlaps(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return (rows.conj() @ basis.T).conj()


class Table:
    """The coefficients of an equation at a list of times, one in each column.

    Column 0 is the constant 1. The sources are the user's functions of time.
    """

    def __init__(self, sources: Sequence[Scalar | Function], times: np.ndarray) -> None:
        self.times = times
        self._columns = {np.ones(len(times), complex).tobytes(): 0}
        bases = {source: _Basis(source.name) for source in sources if isinstance(source, Function)}
        for t in times.tolist() if bases else ():  # time outermost: derived terms share their work
            for function, basis in bases.items():
                basis.add_sparse(function(t))
        self._expansions = {function: basis.terms() for function, basis in bases.items()}

    def column(self, values: np.ndarray) -> tuple[int, complex]:
        """Return a column and a factor that give these values. A new column is added if needed."""
        if (values == values[0]).all():
            return 0, values[0]
        return self._columns.setdefault(values.astype(complex).tobytes(), len(self._columns)), 1.0

    def expand(self, op: Varying) -> list[tuple[sp.csr_array, np.ndarray]]:
        """Return the terms that vary, each as a matrix and the values of its coefficient."""
        terms = [(matrix, scalar(self.times)[:, 0]) for matrix, scalar in op.terms]
        return terms + [term for function in op.functions for term in self._expansions[function]]

    def enter(
        self, constant: sp.csr_array, terms: Sequence[tuple[sp.csr_array, np.ndarray]]
    ) -> list[tuple[sp.csr_array, int]]:
        """Enter the coefficients of these terms, and return each matrix with its column."""
        entered = [(constant, 0)]
        for matrix, values in terms:
            column, factor = self.column(values)
            entered.append((factor * matrix, column))
        return entered

    def read(self, op: Varying) -> list[tuple[sp.csr_array, int]]:
        return self.enter(op.constant, self.expand(op))

    def tabulate(
        self,
        name: str,
        stacks: Iterable[np.ndarray],
        tolerance: float = COMPUTED,
        real: bool = False,
    ) -> Tabulated:
        """Return a dense matrix function as a `Tabulated`.

        Each array in `stacks` holds its values at the next few times.
        """
        return self.tabulate_each(name, (s[:, None] for s in stacks), tolerance, real)[0]

    def tabulate_each(
        self,
        name: str,
        stacks: Iterable[np.ndarray],
        tolerance: float = COMPUTED,
        real: bool = False,
    ) -> list[Tabulated]:
        """Do the same for several functions, which lie along the second axis of each array."""
        bases: list[_Basis] = []
        for stack in stacks:
            bases = bases or [_Basis(name, tolerance, real) for _ in stack[0]]
            n = stack.shape[-1]
            for start in range(0, len(stack), _BLOCK):
                for basis, values in zip(bases, stack[start : start + _BLOCK].swapaxes(0, 1)):
                    basis.add(values.reshape(-1, n * n))
        return [self._operator(basis, n) for basis in bases]

    def _operator(self, basis: _Basis, n: int) -> Tabulated:
        entered = [self.column(values) for values in basis.table()]
        columns = np.array([column for column, _ in entered], int)
        if columns.all() and 0 < len(columns) == len(set(columns)):  # as a rule: spare the copy
            return Tabulated(n, None, basis.rows, columns)
        terms = [(f * row.reshape(n, n), c) for row, (c, f) in zip(basis.rows, entered)]
        return Tabulated.of(terms or [(zero(n), 0)])

    @property
    def values(self) -> np.ndarray:
        return np.column_stack([np.frombuffer(column, complex) for column in self._columns])
