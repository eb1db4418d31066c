"""The Redfield terms at one time.

For a coupling X with spectrum S, let Y_ab = X_ab S(E_b - E_a) / 2 in the eigenbasis of H. Then

    G[rho] = Y rho X+ + X rho Y+ - X+ Y rho - rho Y+ X.

For any s > 0 these are the channels (s X +- Y / s) / sqrt(2) at rates +-1, and (X+ Y - Y+ X) / 2i
in H. The secular approximation keeps the terms whose frequencies differ by less than the cutoff
times the least splitting of H.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import qutip
import scipy.sparse as sp

from .. import memory
from ..errors import warn
from ..generator import superoperators
from ..generator.generator import Snapshot
from ..generator.matrices import dag, hermitian_part, is_hermitian, largest, product, zero
from .baths import Bath

_WAY_OUT = "Use sec_cutoff=-1, which builds no superoperator."


class Redfield:
    def __init__(self, H: sp.csr_array, baths: Sequence[Bath], cutoff: float, t: float) -> None:
        self.n, self.baths, self.cutoff, self.t = H.shape[0], baths, cutoff, t
        self.secular = 0 <= cutoff < np.inf
        memory.require(
            100.0 * (2 + len(baths)) * self.n**2,
            "Diagonalising H for a_ops",
            "Truncate the space, or give the dissipation as channels in sc_ops.",
        )
        # QuTiP's own eigensolver: which secular terms brmesolve keeps depends on its rounding.
        self.energies, vectors = qutip.data.eigs(qutip.data.Dense(H.toarray()), True, True)
        self.basis, splittings = vectors.to_array(), np.diff(self.energies)
        self.least_splitting = splittings[splittings > 0].min(initial=np.inf)
        self.couplings = [self._coupling(bath) for bath in baths]
        self._inner = [self.basis.conj().T @ X @ self.basis for X in self.couplings]

    def _coupling(self, bath: Bath) -> np.ndarray:
        X = bath.coupling(self.t)
        if bath.hermitian and not is_hermitian([X])[0]:
            raise ValueError(
                f"The coupling of {bath.name} is not Hermitian. Give the whole of it, such as "
                "a + a.dag()."
            )
        return X.toarray()

    def _pairs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """X and Y for each bath, in the eigenbasis."""
        gaps, pairs = self.energies - self.energies[:, None], []
        for bath, X in zip(self.baths, self._inner):
            frequencies, places = np.unique(gaps[X != 0], return_inverse=True)
            Y = X.copy()
            Y[X != 0] *= bath.spectrum(self.t, frequencies)[places] / 2
            pairs.append((X, Y))
        return pairs

    def channels(self) -> Snapshot:
        """Without the secular approximation: two for each bath, which vary smoothly with time."""
        shift, ops = zero(self.n), []
        for X, (_, inner) in zip(self.couplings, self._pairs()):
            Y = self.basis @ inner @ self.basis.conj().T
            s = np.sqrt(np.linalg.norm(Y) / np.linalg.norm(X)) if Y.any() else 0.0
            shift = shift + hermitian_part(sp.csr_array(-1j * X.conj().T @ Y))
            ops += [sp.csr_array((s * X + sign * Y / (s or 1)) / np.sqrt(2)) for sign in (1, -1)]
        return Snapshot(shift, ops, np.tile([1.0, -1.0], len(self.baths)))

    def _require_room(self, entries: float) -> None:
        what = f"The secular Redfield superoperator of dimension {self.n}"
        memory.require(48.0 * entries, what, _WAY_OUT)

    def _secular_tensor(self) -> sp.csr_array:
        """In the eigenbasis, where it is sparse. Entry (ab, cd) takes rho_cd to rho_ab."""
        n, width = self.n, self.cutoff * self.least_splitting if self.cutoff else 0
        skew = np.subtract.outer(self.energies, self.energies)
        frequencies = skew.ravel("F")
        order = np.argsort(frequencies)
        low = np.searchsorted(frequencies[order], frequencies - 2 * width)
        counts = np.searchsorted(frequencies[order], frequencies + 2 * width, "right") - low
        self._require_room(4.0 * counts.sum())
        rows = np.repeat(np.arange(n * n), counts)
        columns = order[np.arange(len(rows)) + np.repeat(low - np.cumsum(counts) + counts, counts)]
        kept = np.abs(frequencies[rows] - frequencies[columns]) < width
        rows, columns = rows[kept], columns[kept]
        (b, a), (d, c) = np.divmod(rows, n), np.divmod(columns, n)
        values = np.zeros(len(rows), complex)
        for X, Y in self._pairs():
            loss = X.conj().T @ Y * (np.abs(skew) < width)
            values += Y[a, c] * X[b, d].conj() + X[a, c] * Y[b, d].conj()
            values -= (b == d) * loss[a, c] + (a == c) * loss[b, d].conj()
        tensor = sp.csr_array((values, (rows, columns)), shape=(n * n, n * n))
        tensor.eliminate_zeros()
        return tensor

    def secular_superoperator(self) -> sp.csr_array:
        self._require_room(4.0 * self.n**4)
        rotation = np.kron(self.basis.conj(), self.basis)
        return sp.csr_array(rotation @ (self._secular_tensor() @ rotation.conj().T))

    def secular_channels(self) -> Snapshot:
        """The canonical ones: up to one for each transition, as dense as the eigenvectors are."""
        basis, links = sp.csr_array(self.basis), np.count_nonzero(sum(map(np.abs, self._inner)))
        self._require_room(float(links) * min(self.n**2, (basis.nnz / self.n) ** 2))
        shift, ops, rates = superoperators.split(self._secular_tensor())
        shift, *ops = (product(sp.csr_array(basis @ op), dag(basis)) for op in [shift, *ops])
        return Snapshot(shift, ops, rates)

    def warn_of_pitfalls(self) -> None:
        least = self.least_splitting
        if self.secular and least < 1e-13 * np.abs(self.energies).max():
            warn(
                f"H has degenerate levels that rounding splits by {least:.1g}. sec_cutoff is "
                "relative to the least splitting, as in brmesolve, so rounding decides which terms "
                "are kept. sec_cutoff=-1 keeps them all."
            )
        phased = any(np.abs((X * X).sum()) < (1 - 1e-12) * np.vdot(X, X).real for X in self._inner)
        if phased and self.secular:
            phased = largest((tensor := self._secular_tensor()).imag) > 1e-9 * largest(tensor)
        if phased and qutip_conjugates_couplings():
            warn(
                "A coupling in a_ops is complex in the eigenbasis of H. There, brmesolve of QuTiP "
                f"{qutip.__version__} uses its complex conjugate, so its answer depends on the "
                "phases of the eigenvectors. This is the Redfield equation of the coupling as "
                "given, and will differ from it."
            )


@cache
def qutip_conjugates_couplings() -> bool:
    """With a flat spectrum the tensor should be the dissipator of the coupling."""
    H, X = qutip.num(2), qutip.sigmax() + qutip.sigmay()
    tensor = qutip.bloch_redfield_tensor(H, [(X, lambda w: 1.0)], sec_cutoff=-1, fock_basis=True)
    return bool(tensor != qutip.liouvillian(H, [X]))
