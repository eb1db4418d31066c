"""The initial operator as a mixture of kets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .. import limits
from ..generator.matrices import diagonalised, hermitian_part, is_hermitian, largest
from ..rounding import ROUNDING

# A state may be this far from normalised and from positive, as those of QuTiP's solvers are.
NORMALISED, NEGATIVE = 1e-6, 1e-7


@dataclass(frozen=True)
class Mixture:
    """The initial operator, written as sum_k probabilities[k] |k><k|.

    Unless it is a state, those numbers may be negative or complex.
    """

    probabilities: np.ndarray
    kets: np.ndarray  # one in each row

    @property
    def is_state(self) -> bool:
        return len(self.parts) == 1 and self.parts[0][0] == 1

    @cached_property
    def parts(self) -> list[tuple[complex, "Mixture"]]:
        """Up to four states, each with its factor, whose sum is this operator."""
        found = []
        for phase in 1, -1, 1j, -1j:
            shares = (self.probabilities * np.conj(phase)).real
            if (used := shares > 0).any():
                total = shares[used].sum()
                factor = 1 if abs(phase * total - 1) < 1e-12 else phase * total
                found.append((factor, Mixture(shares[used] / total, self.kets[used])))
        return found

    @property
    def scale(self) -> float:
        """The sum of the moduli of the factors in `parts`. It is 1 for a state."""
        return float(sum(abs(factor) for factor, _ in self.parts))

    def density_matrix(self) -> np.ndarray:
        return (self.kets.T * self.probabilities) @ self.kets.conj()


def _diagonalised(matrix: sp.csr_array, scale: float, name: str) -> tuple[np.ndarray, np.ndarray]:
    matrix.eliminate_zeros()
    support = np.flatnonzero(np.diff(matrix.indptr))
    limits.require(
        16.0 * len(support) * (4 * len(support) + matrix.shape[0]),
        f"Splitting {name} into its {len(support):,} eigenstates",
        "Give it as a list of pairs (ket, probability), with a sample of a few kets.",
    )
    values, vectors = diagonalised(np.linalg.eigh, matrix[support][:, support].toarray())
    kept = np.abs(values) > ROUNDING * max(scale, np.abs(values).max(initial=0.0))
    kets = np.zeros((kept.sum(), matrix.shape[0]), complex)
    kets[:, support] = vectors[:, kept].T
    return values[kept], kets


def eigenstates(rho: sp.csr_array, name: str) -> Mixture:
    if rho.shape[0] != rho.shape[1]:
        raise TypeError(f"{name} must be a ket or a square operator.")
    values, kets = _diagonalised(hermitian_part(rho), largest(rho), name)
    if not is_hermitian([rho])[0]:
        imaginary, more = _diagonalised(hermitian_part(-1j * rho), largest(rho), name)
        return Mixture(np.r_[values, 1j * imaginary], np.vstack([kets, more]))
    if abs(values.sum() - 1) > NORMALISED or values[0] < -NEGATIVE:
        return Mixture(values, kets)
    return Mixture(values[values > 0] / values[values > 0].sum(), kets[values > 0])
