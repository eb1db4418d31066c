"""The Redfield terms at one time.

For a coupling X with spectrum S, let Y_ab = X_ab S(E_b - E_a) / 2 in the eigenbasis of H. With no
secular approximation, and for any s > 0, the terms are the channels (s X +- Y / s) / sqrt(2) at
rates +-1, and (X+ Y - Y+ X) / 2i in H.

The secular terms are QuTiP's own. Which of them survive depends on how the eigenvalues of H were
rounded, so nothing else could equal brmesolve.
"""

from collections.abc import Sequence

import numpy as np
import qutip
import scipy.sparse as sp
from qutip.core.blochredfield import brcrossterm, brterm

from .. import memory
from ..errors import warn
from . import choi
from .matrices import hermitian_part, is_hermitian, product, zero
from .model import Snapshot
from .space import to_csr
from .spectra import Bath


def _coupling(bath: Bath, t: float) -> sp.csr_array:
    X = bath.coupling(t)
    if bath.hermitian and not is_hermitian([X])[0]:
        raise ValueError(
            f"The coupling of {bath.name} is not Hermitian. Give the whole of it, such as "
            "a + a.dag()."
        )
    return X


def _eigenbasis(H: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    memory.require(
        200.0 * H.shape[0] ** 2,
        "Diagonalising H for a_ops",
        "Truncate the space, or give the dissipation as channels in sc_ops.",
    )
    return np.linalg.eigh(H.toarray())


def nonsecular(H: sp.csr_array, baths: Sequence[Bath], t: float) -> Snapshot:
    """Two channels for each bath. They vary smoothly with H and the couplings."""
    energies, basis = _eigenbasis(H)
    gaps = energies - energies[:, None]
    shift, ops = zero(len(energies)), []
    for bath in baths:
        X = _coupling(bath, t).toarray()
        Y = basis.conj().T @ X @ basis
        linked = Y != 0
        frequencies, places = np.unique(gaps[linked], return_inverse=True)
        Y[linked] *= bath.spectrum(t, frequencies)[places] / 2
        Y = basis @ Y @ basis.conj().T
        s = np.sqrt(np.linalg.norm(Y) / np.linalg.norm(X)) if Y.any() else 0.0
        shift = shift + hermitian_part(sp.csr_array(-1j * X.conj().T @ Y))
        ops += [sp.csr_array((s * X + sign * Y / (s or 1)) / np.sqrt(2)) for sign in (1, -1)]
    return Snapshot(shift, ops, np.tile([1.0, -1.0], len(baths)))


def require_secular_fits(H: sp.csr_array, baths: Sequence[Bath], t: float, varies: bool) -> None:
    """Refuse a secular equation that is too large, and warn if rounding decides its terms."""
    n = H.shape[0]
    size = 48.0 * n**4
    if not varies and not sp.triu(H, 1).count_nonzero():  # the couplings stay sparse
        size = 48.0 * sum(max(n, bath.coupling.constant.nnz) ** 2 for bath in baths)
    memory.require(
        size,
        f"The secular Redfield superoperator of dimension {n}",
        "Use sec_cutoff=-1, which builds no superoperator.",
    )
    energies = qutip.Qobj(H.toarray(), isherm=True).eigenstates()[0]
    gaps = np.diff(energies)
    if ((gaps > 0) & (gaps < 1e-13 * np.abs(energies).max())).any():
        warn(
            f"H has degenerate levels that rounding splits by {gaps[gaps > 0].min():.1g} at t = "
            f"{t:.6g}. sec_cutoff is relative to the least splitting, as in brmesolve, so rounding "
            "decides which terms are kept. sec_cutoff=-1 keeps them all."
        )


def secular_tensor(
    H: sp.csr_array, baths: Sequence[Bath], cutoff: float, t: float, eigenbasis: bool = False
) -> tuple[sp.csr_array, sp.csr_array | None]:
    """The dissipative superoperator, and with `eigenbasis` the basis that it is written in."""
    hamiltonian, total, basis = qutip.Qobj(H.toarray(), isherm=True), zero(H.shape[0] ** 2), None
    with qutip.CoreOptions(auto_tidyup=False):
        for bath in baths:
            X = qutip.Qobj(_coupling(bath, t).toarray())
            rest = _of_frequency(bath, t), cutoff, not eigenbasis
            if bath.hermitian:
                term = brterm(hamiltonian, X, *rest)
            else:
                term = brcrossterm(hamiltonian, X.dag(), X, *rest)
            if eigenbasis:
                term, basis = term[0], to_csr(term[1])
            total = total + to_csr(term)
    return total, basis


def _of_frequency(bath: Bath, t: float) -> object:
    return lambda w: float(bath.spectrum(t, np.array([w]))[0])


def secular(H: sp.csr_array, baths: Sequence[Bath], cutoff: float, t: float) -> Snapshot:
    """The canonical channels, found in the eigenbasis where the tensor falls into small blocks."""
    tensor, basis = secular_tensor(H, baths, cutoff, t, eigenbasis=True)
    assert basis is not None
    choi.require_generator(tensor, "The Redfield tensor of a_ops")
    shift, ops, rates = choi.split(tensor)
    back = basis.conj().T.tocsr()
    shift, *ops = (product(sp.csr_array(basis @ op), back) for op in [shift, *ops])
    return Snapshot(shift, ops, rates)
