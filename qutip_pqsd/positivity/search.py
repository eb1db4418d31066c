"""The least rate sum_j c_j |<phi|L_j|psi>|^2 over orthonormal psi and phi."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq, minimize

from ..generator.matrices import Snapshot, dag, norm_bound

_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_WORK = 3e6  # entries times starts: about a second of descents


class Minimum(NamedTuple):
    """The least rate that was found, with the two kets that have it."""

    rate: float
    psi: np.ndarray
    phi: np.ndarray


def _pauli_components(ops: np.ndarray) -> np.ndarray:
    """Return the vector a of each traceless 2 x 2 matrix L = a.sigma."""
    return np.einsum("kab,jba->jk", _PAULIS, ops) / 2


def least_qubit_rates(matrices: np.ndarray, ops: np.ndarray) -> np.ndarray:
    """Return the rate of `solve_qubit` for many Kossakowski matrices, from the dual problem."""
    a = _pauli_components(ops)
    A = a.T @ matrices @ a.conj()
    b = np.stack([A[..., 1, 2].imag, A[..., 2, 0].imag, A[..., 0, 1].imag], axis=-1)
    values, axes = np.linalg.eigh(-A.real)
    scale = np.abs(A).max(axis=(-1, -2))[..., None] + 1e-300
    gaps = (values - values[..., :1]) / scale
    linear = (np.einsum("...ij,...i->...j", axes, b) / scale) ** 2
    low, high = np.full(scale.shape, -35.0), np.full(scale.shape, 1.0)
    for _ in range(30):
        middle = (low + high) / 2
        long = (linear / (gaps + np.exp(middle)) ** 2).sum(axis=-1, keepdims=True) > 1
        low, high = np.where(long, middle, low), np.where(long, high, middle)
    lowered = (np.exp(high) + (linear / (gaps + np.exp(high))).sum(axis=-1, keepdims=True)) * scale
    return values[..., 0] - values.sum(axis=-1) - lowered[..., 0]


def _on_sphere(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the unit vector that minimises r.A.r + 2 b.r: a trust-region subproblem."""
    values, axes = np.linalg.eigh(A)
    gaps, linear = values - values[0], axes.T @ b

    def excess(log_shift: float) -> float:
        return float(np.linalg.norm(linear / (gaps + np.exp(log_shift)))) - 1

    low = np.log(1e-15)
    shift = np.exp(brentq(excess, low, np.log(np.linalg.norm(b)) + 1) if excess(low) > 0 else low)
    r = -linear / (gaps + shift)
    # When b has no part along the lowest axis, that axis takes up the remaining length.
    r[0] = np.copysign(np.sqrt(max(1 - r[1:] @ r[1:], 0)), r[0])
    return axes @ r / np.linalg.norm(r)


def solve_qubit(snapshot: Snapshot) -> Minimum:
    """Return the least rate of a qubit, which is the minimum of a quadratic on the Bloch sphere.

    For L = a.sigma and the Bloch vector r, |<phi|L|psi>|^2 = |a|^2 - |a.r|^2 + i r.(a* x a).
    """
    ops = np.array([op.toarray() for op in snapshot.ops]).reshape(-1, 2, 2)
    a = _pauli_components(ops)
    rates = snapshot.rates / np.abs(snapshot.rates).max(initial=1e-300)
    linear = rates @ (1j * np.cross(a.conj(), a)).real
    r = _on_sphere(-((a.T * rates) @ a.conj()).real, linear / 2)
    phi, psi = np.linalg.eigh(np.tensordot(r, _PAULIS, 1))[1].T
    return Minimum(float(snapshot.rates @ np.abs(ops @ psi @ phi.conj()) ** 2), psi, phi)


class _Objective:
    """The rate and its gradient as a function of two free vectors, scaled to order one."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.n = snapshot.H.shape[0]
        self.scale = max(abs(c) * norm_bound(L) ** 2 for L, c in zip(*snapshot[1:]))
        self.rates = snapshot.rates / self.scale
        stacked = sp.vstack(snapshot.ops, "csr")
        self.work = stacked.nnz + 30 * self.n
        # No BLAS in the descent: NumPy's threads and SciPy's would take turns waiting for a core.
        self.forward, self.backward = stacked, dag(stacked)

    def pair(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = point.view(complex).reshape(2, -1)
        psi = x / np.linalg.norm(x)
        phi = y - np.vdot(psi, y) * psi
        return psi, phi / np.linalg.norm(phi)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        (x, y), (psi, phi) = point.view(complex).reshape(2, -1), self.pair(point)
        images = (self.forward @ psi).reshape(-1, self.n)
        weighted = self.rates * (elements := np.einsum("ja,a->j", images, phi.conj()))
        value = np.vdot(elements, weighted).real
        by_phi = np.einsum("j,ja->a", weighted.conj(), images) - value * phi
        by_phi /= np.vdot(phi, y).real
        by_psi = self.backward @ np.outer(weighted, phi).ravel()
        by_psi -= np.vdot(y, psi) * by_phi + np.vdot(by_phi, psi) * y
        by_x = (by_psi - np.vdot(psi, by_psi).real * psi) / np.linalg.norm(x)
        by_y = by_phi - np.vdot(psi, by_phi) * psi
        return value, 2 * np.concatenate([by_x, by_y]).view(float)

    def start(self, psi: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return a starting point: psi, and the direction orthogonal to it in which W is least."""
        psi = psi / np.linalg.norm(psi)
        images = (self.forward @ psi).reshape(-1, self.n)
        basis = np.linalg.qr(np.vstack([psi, images, noise]).T)[0][:, 1:]
        seen = images @ basis.conj()
        phi = basis @ np.linalg.eigh((seen.T * self.rates) @ seen.conj())[1][:, 0]
        return np.concatenate([psi, phi]).view(float)


def search(
    snapshot: Snapshot, starts: int, rng: np.random.Generator, hints: Sequence[np.ndarray] = ()
) -> Minimum:
    """Return the best of several descents, from the `hints` and from random kets.

    The true minimum may be lower.
    """
    objective = _Objective(snapshot)
    n = objective.n
    starts = int(np.clip(_WORK / objective.work, min(starts, 2), starts))
    options = {"maxiter": 500 if objective.work < _WORK else 60, "ftol": 1e-15, "gtol": 1e-9}
    found = []
    if starts > 2:  # maps with a symmetry are often least on even superpositions
        L, even = snapshot.ops[int(snapshot.rates.argmin())], np.ones(n, complex)
        hints = [*hints, even, *(psi for psi in [dag(L) @ (L @ even)] if psi.any())]
    for k in range(len(hints) + starts):
        psi, noise = rng.standard_normal((2, n, 2)) @ [1, 1j]
        if k < len(hints):
            psi = hints[k]
        elif k % 4 == 2:
            psi /= np.abs(psi)
        elif k % 2:  # a few levels only: a random ket seldom comes near such corners
            psi[rng.permutation(n)[2:]] *= 1e-2 / np.sqrt(n)
        found.append(
            minimize(
                objective, objective.start(psi, noise), jac=True, method="L-BFGS-B", options=options
            )
        )
    best = min(found, key=lambda descent: descent.fun)
    return Minimum(float(best.fun * objective.scale), *objective.pair(best.x))
