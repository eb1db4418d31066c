"""The initial state and the output times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp

from ..errors import warn
from ..generator.matrices import is_hermitian
from ..generator.space import Space, to_csr


@dataclass(frozen=True)
class Mixture:
    probabilities: np.ndarray
    kets: np.ndarray  # one in each row

    def density_matrix(self) -> np.ndarray:
        return (self.kets.T * self.probabilities) @ self.kets.conj()


def read_times(tlist: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(tlist):
            raise TypeError
        times = np.array(tlist, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            "tlist must be a sequence of real times, such as np.linspace(0, 1, 11)."
        ) from None
    if times.ndim != 1 or not len(times):
        raise ValueError("tlist must be a flat sequence of at least one time, the initial one.")
    if not np.isfinite(times).all():
        raise ValueError("tlist holds NaN or an infinity. Give finite times.")
    if (backwards := np.flatnonzero(np.diff(times) < 0)).size:
        raise ValueError(
            f"tlist goes backwards after t = {times[backwards[0]]:g}. Sort it into increasing "
            "order."
        )
    return times


def read_time(t: Any, name: str) -> float:
    if not isinstance(t, int | float | np.integer | np.floating) or not np.isfinite(t):
        raise ValueError(f"{name} must be one finite time, not {t!r}.")
    return float(t)


def read_state(state: Any, space: Space, name: str = "psi0") -> Mixture:
    if isinstance(state, qutip.Qobj) and state.isoperket:
        state = qutip.vector_to_operator(state)
    if not isinstance(state, qutip.Qobj) or not (state.isket or state.isoper):
        kind = state.type if isinstance(state, qutip.Qobj) else type(state).__name__
        raise TypeError(f"{name} must be a Qobj ket or density matrix, not a {kind}.")
    space.require(state, name)
    entries = state.full() if state.isket else to_csr(state).data
    if not np.isfinite(entries).all() or not entries.any():
        raise ValueError(f"{name} is zero or not finite. Give a normalised state.")
    if not state.isket:
        return _eigenstates(to_csr(state), name)
    norm = np.linalg.norm(entries)
    if abs(norm - 1) > 1e-6:
        warn(f"{name} has norm {norm:.6g} and is normalised here. Pass {name}.unit() to say so.")
    return Mixture(np.ones(1), entries.T / norm)


def _eigenstates(rho: sp.csr_array, name: str) -> Mixture:
    def refuse(reason: str) -> ValueError:
        return ValueError(
            f"{name} is no density matrix: {reason}. Trajectories start from a ket or from a "
            "positive operator of trace 1. To evolve other operators use mesolve."
        )

    if rho.shape[0] != rho.shape[1] or not is_hermitian([rho])[0]:
        raise refuse("it is not Hermitian")
    if abs(rho.trace() - 1) > 1e-6:
        raise refuse(f"its trace is {rho.trace().real:.6g}")
    support = np.flatnonzero(np.diff(rho.indptr))
    values, vectors = np.linalg.eigh(rho[support][:, support].toarray())
    if values[0] < -1e-7:
        raise refuse(f"it has the eigenvalue {values[0]:.3g}")
    kept = values > 1e-14
    kets = np.zeros((kept.sum(), rho.shape[0]), complex)
    kets[:, support] = vectors[:, kept].T
    return Mixture(values[kept] / values[kept].sum(), kets)
