"""The canonical form of a set of channels, found without a superoperator.

The traceless parts of the operators are written in an orthonormal basis of their span. The jump
terms are then a small Hermitian matrix, whose eigenvalues are the canonical rates.
"""

import numpy as np
import scipy.sparse as sp

from ..rounding import DERIVED_ROUNDING
from .matrices import Snapshot, dag, hermitian_part, product, stack, traceless, unstack

_DENSE_ENTRIES = 1e6  # up to so many, a dense QR takes milliseconds however sparse the stack is


def canonical(snapshot: Snapshot, precision: float = DERIVED_ROUNDING) -> Snapshot:
    """Return the same generator with traceless orthonormal operators, by falling rate.

    Rates within `precision` of zero, relative to the channels given, are dropped.
    """
    H, n = snapshot.H, snapshot.H.shape[0]
    units, weights = [], []
    for op, rate in zip(snapshot.ops, snapshot.rates):
        bare, mean = traceless(op), op.trace() / n
        norm, whole = np.linalg.norm(bare.data), np.linalg.norm(op.data)
        if abs(mean) > 1e-16 * whole:
            H = H + rate * hermitian_part(1j * np.conj(mean) * bare)
        if rate and norm > 1e-15 * whole:
            units.append(bare / norm)
            weights.append(rate * norm**2)
    if not units:
        return Snapshot(traceless(H), [], np.zeros(0))

    keys, rows = stack(units)
    dense = rows.shape[0] * rows.shape[1] < max(4 * rows.nnz, _DENSE_ENTRIES)
    if dense:
        basis, factor = np.linalg.qr(rows.toarray().T)
    else:  # too large to hold densely: factor the Gram matrix
        squares, directions = np.linalg.eigh(product(rows, dag(rows)).toarray().T)
        kept = squares > 1e-14 * squares[-1]
        lengths, directions = np.sqrt(squares[kept]), directions[:, kept]
        basis, factor = directions / lengths, (directions * lengths).conj().T
    rates, mixing = np.linalg.eigh((factor * weights) @ factor.conj().T)
    order = np.flatnonzero(np.abs(rates) > precision * np.abs(weights).max())[::-1]
    combined = (basis @ mixing[:, order]).T
    combined[np.abs(combined) < 1e-16 * np.abs(combined).max(axis=1, keepdims=True)] = 0
    ops = sp.csr_array(combined) if dense else product(sp.csr_array(combined), rows)
    return Snapshot(traceless(H), unstack(keys, ops, n), rates[order])
