"""Operators at a list of times, as constant terms and columns of coefficients."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .. import memory
from ..generator.matrices import from_keys, keys_of
from ..inputs.terms import Function, Scalar, Varying


class _Basis:
    """Grows a basis for the values of a matrix function.

    Its coefficients are real, so the terms of a Hermitian function are Hermitian.
    """

    def __init__(self, name: str) -> None:
        self.name, self.n, self.scale = name, 0, 0.0
        self.keys = np.zeros(0, np.int64)
        self.rows = np.zeros((0, 0), complex)
        self.coefficients: list[np.ndarray] = []

    def add(self, matrix: sp.csr_array) -> None:
        self.n, keys = matrix.shape[0], keys_of(matrix)
        if not np.array_equal(keys, self.keys) and not np.isin(keys, self.keys).all():
            wider = np.union1d(self.keys, keys)
            rows = np.zeros((len(self.rows), len(wider)), complex)
            rows[:, np.searchsorted(wider, self.keys)] = self.rows
            self.keys, self.rows = wider, rows
        value = np.zeros(len(self.keys), complex)
        value[np.searchsorted(self.keys, keys)] = matrix.data
        rest, basis, found = value.view(float), self.rows.view(float), np.zeros(len(self.rows))
        self.scale = max(self.scale, float(np.linalg.norm(rest)))
        for _ in range(2):
            overlap = basis @ rest
            rest -= overlap @ basis
            found += overlap
        if (size := np.linalg.norm(rest)) > max(1e-12 * self.scale, 1e-100):
            memory.require(
                8.0 * self.rows.nbytes,
                f"Tabulating {self.name}",
                "Write it as a list of constant operators with coefficients.",
            )
            self.rows, found = np.vstack([self.rows, value / size]), np.append(found, size)
        self.coefficients.append(found)

    def terms(self) -> list[tuple[sp.csr_array, np.ndarray]]:
        table = np.zeros((len(self.coefficients), len(self.rows)), complex)
        for out, found in zip(table, self.coefficients):
            out[: len(found)] = found
        return [(from_keys(self.keys, row, self.n), f) for row, f in zip(self.rows, table.T)]


class Table:
    """Calls each source once at each time. Column 0 is the constant 1."""

    def __init__(self, sources: Sequence[Scalar | Function], times: np.ndarray) -> None:
        self.times = times
        self._columns = {np.ones(len(times), complex).tobytes(): 0}
        bases = {source: _Basis(source.name) for source in sources if isinstance(source, Function)}
        for t in times.tolist() if bases else ():  # time outermost: derived terms share their work
            for function, basis in bases.items():
                basis.add(function(t))
        self._expansions = {function: basis.terms() for function, basis in bases.items()}

    def column(self, values: np.ndarray) -> tuple[int, complex]:
        """The column and factor that give these values."""
        if (values == values[0]).all():
            return 0, values[0]
        return self._columns.setdefault(values.astype(complex).tobytes(), len(self._columns)), 1.0

    def expand(self, op: Varying) -> list[tuple[sp.csr_array, np.ndarray]]:
        """The terms that vary, each with its values."""
        terms = [(matrix, scalar(self.times)[:, 0]) for matrix, scalar in op.terms]
        return terms + [term for function in op.functions for term in self._expansions[function]]

    def enter(
        self, constant: sp.csr_array, terms: Sequence[tuple[sp.csr_array, np.ndarray]]
    ) -> list[tuple[sp.csr_array, int]]:
        """All terms, each with its column."""
        entered = [(constant, 0)]
        for matrix, values in terms:
            column, factor = self.column(values)
            entered.append((factor * matrix, column))
        return entered

    def read(self, op: Varying) -> list[tuple[sp.csr_array, int]]:
        return self.enter(op.constant, self.expand(op))

    @property
    def values(self) -> np.ndarray:
        return np.column_stack([np.frombuffer(column, complex) for column in self._columns])
