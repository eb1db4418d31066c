"""Conversions between a superoperator and its H and channels, by the Choi matrix.

QuTiP stacks columns, so <i|G[|k><l|]|j> is entry (j n + i, l n + k) of a superoperator. It is
entry (i n + k, j n + l) of the Choi matrix, in which L rho L+ is the outer product of L's rows.
"""

import math
from collections.abc import Iterable

import numpy as np
import qutip
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .. import limits
from ..errors import if_it_takes
from ..rounding import INPUT_ROUNDING, ROUNDING
from .matrices import (
    Snapshot,
    as_csr,
    dag,
    diagonal,
    diagonalised,
    from_keys,
    hermitian_part,
    identity,
    largest,
    product,
    stack,
    traceless,
    zero,
)

LARGEST = 2e7  # entries of a superoperator that is formed only for speed: they take about 400 MB
ENTRY_BYTES = 100  # for each entry of a superoperator, with the copies that are made to build it
_SINGLE = 4 * float(np.finfo(np.float32).eps)  # an entry after a few operations in single precision
_MOST_TIDIED = 1e-3  # of the largest entry. Beyond, the tidying has changed the equation itself.


def _without_superoperator() -> str:
    return if_it_takes(
        "sec_cutoff",
        "Give the channels as (operator, rate) pairs, or for a Redfield equation use "
        "sec_cutoff=-1: neither builds a superoperator.",
        "Truncate the space.",
    )


def _choi(superoperator: sp.csr_array) -> sp.csr_array:
    n, entries = math.isqrt(superoperator.shape[0]), superoperator.tocoo()
    (j, i), (l, k) = np.divmod(entries.row, n), np.divmod(entries.col, n)
    return sp.csr_array((entries.data, (i * n + k, j * n + l)), shape=superoperator.shape)


def _without_energies(superoperator: sp.csr_array) -> tuple[sp.csr_array, np.ndarray]:
    """Take out the diagonal of H. Its rounding would otherwise pass for rates, and hide them."""
    n, turning = math.isqrt(superoperator.shape[0]), superoperator.diagonal().imag
    if not turning.any():
        return superoperator, np.zeros(n)
    energies = -turning.reshape(n, n).mean(axis=0)
    rest = turning + (energies - energies[:, None]).ravel()
    rest[np.abs(rest) < 8 * np.spacing(np.abs(turning).max())] = 0
    return superoperator - diagonal(1j * turning) + diagonal(1j * rest), energies


def rounding(superoperator: sp.csr_array) -> float:
    """Return the error that rounding may leave in its rates. Large couplings in H count too."""
    rest = _without_energies(superoperator)[0]
    return 2e-15 * math.isqrt(superoperator.shape[0]) * largest(rest)


def _leak(superoperator: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the rate at which each element of rho changes the trace, and the terms' size in it."""
    n = math.isqrt(superoperator.shape[0])
    populations = superoperator[np.arange(n) * (n + 1)]
    return np.ravel(populations.sum(axis=0)), np.ravel(abs(populations).sum(axis=0))


def mirrored(superoperator: sp.csr_array) -> sp.csr_array:
    """Return the map from rho to G[rho+]+, which is G itself if that keeps Hermiticity."""
    n = math.isqrt(superoperator.shape[0])
    transposed = np.arange(n * n).reshape(n, n).T.ravel()
    return superoperator[transposed][:, transposed].conj()


def _allowed(superoperator: sp.csr_array, scale: float) -> float:
    """Return the defect that the rounding of an input, or QuTiP's tidying up, may have caused."""
    n, scale = math.isqrt(superoperator.shape[0]), max(scale, largest(superoperator))
    return INPUT_ROUNDING * n * scale + min(n * _tidied(), _MOST_TIDIED * scale)


def _tidied() -> float:
    return max(qutip.settings.core["auto_tidyup_atol"], qutip.settings.core["atol"])


def loss(superoperator: sp.csr_array) -> np.ndarray:
    """Return the operator A for which the trace falls at the rate tr(A rho)."""
    n, (leak, flows) = math.isqrt(superoperator.shape[0]), _leak(superoperator)
    return -(leak * (np.abs(leak) > ROUNDING * flows)).reshape(n, n)


def leeway(superoperator: sp.csr_array, scale: float) -> float:
    """Return how negative an eigenvalue of `loss` can be by rounding alone."""
    return _allowed(superoperator, scale) + _SINGLE * float(_leak(superoperator)[1].max())


def changes_trace(superoperator: sp.csr_array, scale: float) -> bool:
    leak, flows = _leak(superoperator)
    return bool((np.abs(leak) - _SINGLE * flows).max() > _allowed(superoperator, scale))


def require_generator(
    superoperator: sp.csr_array, name: str, scale: float = 0.0, lossy: bool = False
) -> float:
    """Refuse a superoperator that breaks Hermiticity, or return its defect.

    Unless it is `lossy`, it must keep the trace too. It may have been made in single precision, as
    those of qutip.piqs are, or tidied up by QuTiP.
    """
    n, scale = math.isqrt(superoperator.shape[0]), max(scale, largest(superoperator))
    skew = abs(superoperator - mirrored(superoperator))
    is_skew = (skew - _SINGLE * abs(superoperator)).max() > _allowed(superoperator, scale)
    defects = {"Hermiticity": (largest(skew), is_skew)}
    if not lossy:
        defects["the trace"] = largest(_leak(superoperator)[0]), changes_trace(superoperator, scale)
    for what, (defect, is_real) in defects.items():
        if is_real:
            raise ValueError(
                f"{name} does not preserve {what}: the defect is {defect:.3g}, beside entries of "
                f"up to {scale:.3g}. It must generate a master equation, as sums of "
                "qutip.liouvillian and qutip.lindblad_dissipator with real coefficients do."
                + " QuTiP drops entries that are so small: build it in units that make them larger."
                * bool(defect <= n * _tidied())
            )
    return float(max(defect for defect, _ in defects.values()))


def mended(superoperator: sp.csr_array) -> sp.csr_array:
    """Return the generator that `split` makes of this superoperator, without splitting it.

    What the trace loses is put into the anticommutator, so no empty place of the jumps is filled.
    """
    n, even = math.isqrt(superoperator.shape[0]), (superoperator + mirrored(superoperator)) / 2
    D = sp.csr_array(loss(even) / -2)
    return sp.csr_array(even - sp.kron(identity(n), D, "csr") - sp.kron(D.T, identity(n), "csr"))


def _eigh(block: sp.csr_array, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise a block. A large one usually has low rank, so random vectors probe it first."""
    size, rank, rng = block.shape[0], 16, np.random.default_rng(0)
    while 8 * rank < size:
        basis = np.linalg.qr(block @ rng.standard_normal((size, rank)))[0]
        test = block @ rng.standard_normal((size, 4))
        if np.linalg.norm(test - basis @ (basis.conj().T @ test)) < negligible:
            values, vectors = np.linalg.eigh(basis.conj().T @ (block @ basis))
            return values, basis @ vectors
        rank *= 4
    limits.require(80.0 * size**2, "Diagonalising this superoperator", _without_superoperator())
    return diagonalised(np.linalg.eigh, block.toarray())


def split(superoperator: sp.csr_array) -> Snapshot:
    """Return H and the canonical channels of a superoperator.

    The Choi matrix is split into K rho + rho K+ and a rest that is orthogonal to the identity. The
    eigenvectors of the rest are the channels. Whatever no generator can hold is projected out.
    """
    n, negligible = math.isqrt(superoperator.shape[0]), rounding(superoperator)
    limits.require(
        200.0 * superoperator.nnz, "Converting this superoperator", _without_superoperator()
    )
    superoperator, energies = _without_energies(superoperator)
    choi = hermitian_part(_choi(superoperator))
    one = np.eye(n, dtype=complex).ravel()
    left = choi @ one / n
    left -= one * (one @ left) / (2 * n)  # K, of the part K rho + rho K+
    cross = sp.csr_array(left[:, None]) @ sp.csr_array(one[None])
    rest = choi - cross - dag(cross)
    rest.data[np.abs(rest.data) < negligible / (4 * n)] = 0
    rest.eliminate_zeros()

    ops, rates = [], []
    used = np.flatnonzero(np.diff(rest.indptr))
    rest = rest[used][:, used]
    count, labels = connected_components(abs(rest), directed=False)
    for label in range(count):
        limits.check_time()
        members = np.flatnonzero(labels == label)
        values, vectors = _eigh(rest[members][:, members], 10 * negligible)
        for k in np.flatnonzero(np.abs(values) > negligible + 1e-14 * np.abs(values).max()):
            ops.append(from_keys(used[members], vectors[:, k], n))
            rates.append(values[k])
    H = traceless(as_csr(hermitian_part(1j * left.reshape(n, n) + np.diag(energies))))
    return Snapshot(H, ops, np.array(rates))


def entries(n: int, products: float, jumps: int = 1) -> float:
    """Estimate how many entries one term of a dissipator adds to a superoperator.

    `products` is the number of entries of X times that of Y. Each of its jump terms has so many,
    and K = X+ Y has one for every n of them, and acts from both sides.
    """
    return jumps * float(products) + 2 * n * min(products / n, n * n)


def total_entries(n: int, in_hamiltonian: int, in_terms: Iterable[float]) -> float:
    """Estimate how many entries the superoperator of an H and some terms has."""
    return min(float(n) ** 4, 2.0 * n * in_hamiltonian + sum(in_terms))


def join(snapshot: Snapshot) -> sp.csr_array:
    """Return the sparse superoperator of H and the channels."""
    H, ops, rates = snapshot
    n = H.shape[0]
    left, jumps = -1j * H, zero(n * n)
    if ops:
        weighted = [rate * op for op, rate in zip(ops, rates)]
        left = left - 0.5 * product(dag(sp.vstack(ops, "csr")), sp.vstack(weighted, "csr"))
        keys, rows = stack(ops)
        choi = product(stack(weighted)[1].T.tocsr(), rows.conj()).tocoo()
        (i, k), (j, l) = np.divmod(keys[choi.row], n), np.divmod(keys[choi.col], n)
        jumps = sp.csr_array((choi.data, (j * n + i, l * n + k)), shape=jumps.shape)
    one = identity(n)
    return sp.csr_array(jumps + sp.kron(one, left, "csr") + sp.kron(left.conj(), one, "csr"))
