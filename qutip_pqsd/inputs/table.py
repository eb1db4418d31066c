"""Operators that depend on time, written as constant matrices times coefficients.

The values of each coefficient at a list of times are one column of a `Table`.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import limits
from ..errors import require_numbers
from ..generator.matrices import from_keys, keys_of, rough_norms, row_norms, zero
from ..generator.tabulated import Tabulated
from ..rounding import INPUT_ROUNDING
from .varying import Function, Scalar, Varying

_BLOCK = 64  # times taken into a basis at once
# A tolerance whose square is far above rounding. One Gram matrix then gives all that is needed.
_ONE_ROUND = 1e-6
COMPUTED = 1e-10  # what the terms may leave out of a function that comes from an eigensolver


class MatrixBasis:
    """An orthonormal basis for the values of a matrix function, which grows as needed.

    If `real`, so are its coefficients, and the terms of a Hermitian function are Hermitian. The
    basis is real for as long as the values are. `left_out` is the most that it has missed of one.
    """

    def __init__(self, name: str, tolerance: float = INPUT_ROUNDING, real: bool = True) -> None:
        self.name, self.tolerance, self.real = name, tolerance, real
        self.n, self.scale, self.left_out = 0, 0.0, 0.0
        self.keys = np.zeros(0, np.int64)
        self.rows = np.zeros((0, 0))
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

    def extend(self, values: np.ndarray) -> None:
        """Do as `add`, for any number of rows."""
        for start in range(0, len(values), _BLOCK):
            self.add(values[start : start + _BLOCK])

    def add(self, values: np.ndarray) -> None:
        """Expand the flattened matrix in each row, and add to the basis what it lacks."""
        dtype = np.result_type(values, self.rows)
        kind = float if self.real else dtype
        whole = np.ascontiguousarray(values, dtype).view(kind)
        self.rows = self.rows.astype(dtype, copy=False).reshape(len(self.rows), values.shape[1])
        require_numbers(lengths := row_norms(whole), f"The table of {self.name}")
        self.scale = max(self.scale, lengths.max())
        least, basis = max(self.tolerance * self.scale, 1e-100), self.rows.view(kind)
        found = _overlaps(whole, basis)
        rest = whole - found @ basis if len(basis) else whole
        left_out = (row_norms(rest) if len(basis) else lengths).max()
        while left_out > least:
            # A Gram matrix resolves only the leading directions; the next round finds the others.
            squares, mixing = np.linalg.eigh(_overlaps(rest, rest))
            kept = squares > max(INPUT_ROUNDING * squares[-1], 0.25 * least**2)
            limits.require(
                4.0 * (basis.nbytes + kept.sum() * rest[0].nbytes),
                f"Tabulating {self.name}",
                "Write it as a list of constant operators with coefficients, or shorten tlist.",
            )
            new = (mixing[:, kept] / np.sqrt(squares[kept])).conj().T @ rest
            if self.tolerance > _ONE_ROUND:
                basis = np.vstack([basis, new]) if len(basis) else new
                found = np.c_[found, mixing[:, kept] * np.sqrt(squares[kept])]
                left_out = np.sqrt(np.abs(mixing[:, ~kept] ** 2 * squares[~kept]).sum(axis=1).max())
                break
            if len(basis):
                new -= _overlaps(new, basis) @ basis
            squares, mixing = np.linalg.eigh(_overlaps(new, new))
            if not (kept := squares > 0.25).any():  # only rounding was left
                break
            new = (mixing[:, kept] / np.sqrt(squares[kept])).conj().T @ new
            more = _overlaps(rest, new)
            basis, found, rest = np.vstack([basis, new]), np.c_[found, more], rest - more @ new
            left_out = row_norms(rest).max()
        self.rows, self.left_out = basis.view(dtype), max(self.left_out, left_out)
        self.coefficients.append(found)

    def table(self) -> np.ndarray:
        """Return the values of each term's coefficient."""
        out, first = np.zeros((len(self.rows), sum(map(len, self.coefficients))), complex), 0
        for found in self.coefficients:
            out[: found.shape[1], first : (first := first + len(found))] = found.T
        return out

    def terms(self) -> list[tuple[sp.csr_array, np.ndarray]]:
        return [(from_keys(self.keys, row, self.n), f) for row, f in zip(self.rows, self.table())]


def _overlaps(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return (rows.conj() @ basis.T).conj() if rows.dtype.kind == "c" else rows @ basis.T


class Table:
    """The coefficients of an equation at a list of times, one in each column.

    Column 0 is the constant 1. The sources are the user's functions of time.
    """

    def __init__(self, sources: Sequence[Scalar | Function], times: np.ndarray) -> None:
        self.times = times
        self._columns = {np.ones(len(times), complex).tobytes(): 0}
        bases = {
            source: MatrixBasis(source.name) for source in sources if isinstance(source, Function)
        }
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
            entered.append((matrix if factor == 1 else factor * matrix, column))
        return entered

    def read(self, op: Varying) -> list[tuple[sp.csr_array, int]]:
        return self.enter(op.constant, self.expand(op))

    def tabulate(self, name: str, stacks: Iterable[np.ndarray], tolerance: float) -> Tabulated:
        """Return a dense matrix function as a `Tabulated`.

        Each array in `stacks` holds its values at the next few times.
        """
        basis = MatrixBasis(name, tolerance, real=False)
        for stack in stacks:
            basis.extend(stack.reshape(len(stack), -1))
        return self.operator(basis, stack.shape[-1])

    def operator(self, basis: MatrixBasis, n: int, order: Any = slice(None)) -> Tabulated:
        """Enter the coefficients of a basis, whose values in this `order` are those of `times`."""
        entered = [self.column(values[order]) for values in basis.table()]
        columns = np.array([column for column, _ in entered], int)
        if columns.all() and 0 < len(columns) == len(set(columns)):  # as a rule: spare the copy
            found = Tabulated(n, None, basis.rows, columns)
            vars(found)["norms"] = rough_norms(basis.rows.reshape(-1, n, n))  # they only set scales
            return found
        terms = [
            (np.real_if_close(f, 1) * x.reshape(n, n), c) for x, (c, f) in zip(basis.rows, entered)
        ]
        return Tabulated.of(terms or [(zero(n), 0)])

    @property
    def values(self) -> np.ndarray:
        return np.column_stack([np.frombuffer(column, complex) for column in self._columns])
