"""The dissipator of a pair of matrices X, Y, as the elements of a tensor and as an adjoint.

D[rho] = Y rho X+ + X rho Y+ - K rho - rho K+,      K = X+ Y
"""

from collections.abc import Sequence

import numpy as np

from . import matrices
from .matrices import Matrix, dag

Pairs = Sequence[tuple[Matrix, Matrix]]  # X and Y of each term
Indices = Sequence[np.ndarray]  # a, b, c and d, which broadcast against each other


def loss(pairs: Pairs) -> Matrix:
    """Return K, summed over the pairs."""
    return sum(matrices.apply(dag(X), Y) for X, Y in pairs)


def all_indices(n: int) -> Indices:
    """Return a, b, c and d in the order of a superoperator, whose entry is (b n + a, d n + c)."""
    b, a, d, c = np.ix_(*[np.arange(n)] * 4)
    return a, b, c, d


def half_elements(pairs: Pairs, K: np.ndarray, indices: Indices) -> np.ndarray:
    """Return the factor of rho_cd in (Y rho X+ - K rho)_ab. The other half of D is its adjoint.

    The matrices are dense, and may have a first axis for the time.
    """
    a, b, c, d = indices
    total = (b == d) * -K[..., a, c]
    for X, Y in pairs:
        total += X[..., b, d].conj() * Y[..., a, c]
    return total


def elements(pairs: Pairs, K: np.ndarray, indices: Indices) -> np.ndarray:
    """Return the Redfield tensor R_abcd at these indices: the factor of rho_cd in D[rho]_ab."""
    a, b, c, d = indices
    return half_elements(pairs, K, indices) + half_elements(pairs, K, (b, a, d, c)).conj()


def adjoint_halves(X: Matrix, Y: Matrix, Q: Matrix) -> tuple[Matrix, Matrix]:
    """Return the two terms of D+[Q] = [X+, Q] Y + Y+ [Q, X], the adjoint of D."""
    back = dag(X)
    return (back @ Q - Q @ back) @ Y, dag(Y) @ (Q @ X - X @ Q)
