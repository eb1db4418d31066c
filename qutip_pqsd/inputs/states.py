"""The initial state, the output times, and the counts and durations of a call."""

import numbers
from typing import Any

import numpy as np
import qutip

from ..errors import InputWarning, warn
from ..generator.space import Space, to_csr
from .mixture import NORMALISED, Mixture, decomposed, pure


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


def read_count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one whole number, not {value!r}.")
    if not (1 <= float(value) < 2**62 and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(float(value))


def read_duration(value: Any, name: str) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number or None, not {value!r}.")
    if not float(value) >= 0:
        raise ValueError(f"{name} must be positive or None, not {value!r}.")
    return float(value)


def is_stratified(ntraj: Any) -> bool:
    return isinstance(ntraj, list | tuple | np.ndarray) and np.ndim(ntraj) > 0


def stratify(start: Mixture, ntraj: Any) -> list[tuple[Mixture, int]]:
    """Return each initial state to run from, with its number of trajectories.

    A list of ntraj has a number for each component of a mixed state, as in mcsolve.
    """
    if not is_stratified(ntraj):
        return [(start, read_count(ntraj, "ntraj"))]
    if len(ntraj) != start.count or not start.is_state:
        raise TypeError(
            f"ntraj must be one whole number, or a list with one for each of the {start.count} "
            "pure components of the initial state."
        )
    kets = map(pure, start.rows(slice(None)))
    return [(ket, read_count(count, "Each entry of ntraj")) for ket, count in zip(kets, ntraj)]


def is_process(state: Any) -> bool:
    return isinstance(state, qutip.Qobj) and state.issuper


def read_process(state: qutip.Qobj, space: Space) -> np.ndarray:
    """Read a superoperator that is given as the initial state."""
    if state.superrep != "super":
        raise TypeError(f"psi0 is in the {state.superrep} representation. Apply qutip.to_super.")
    if state.dims[0] != state.dims[1]:
        raise TypeError(f"psi0 must be a square superoperator, and has dims {state.dims}.")
    space.require(state, "psi0")
    if not np.isfinite(matrix := state.full()).all():
        raise ValueError("psi0 has entries that are NaN or infinite. Make them finite.")
    return matrix


def read_state(state: Any, space: Space, name: str = "psi0", whole: bool = True) -> Mixture:
    """Read an initial state. `whole` is as in `decomposed`."""
    if isinstance(state, list | tuple) and state:
        return _weighted_kets(state, space, name)
    if is_process(state):
        raise TypeError(f"{name} is a superoperator, which has no trajectory. Give it to `run`.")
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
        return decomposed(to_csr(state), name, whole)
    norm = np.linalg.norm(entries)
    if abs(norm - 1) > NORMALISED:
        warn(
            f"{name} has norm {norm:.6g} and is normalised here. Pass {name}.unit() to say so.",
            InputWarning,
        )
    return pure(entries / norm)


def _weighted_kets(pairs: Any, space: Space, name: str) -> Mixture:
    """Read a list of pairs (ket, probability), which is mcsolve's form of a mixed state."""
    for pair in pairs:
        ket, share = pair if isinstance(pair, list | tuple) and len(pair) == 2 else (None, None)
        if not (
            getattr(ket, "isket", False)
            and isinstance(share, numbers.Real)
            and 0 < float(share) <= 1
        ):
            raise TypeError(f"{name} must be a Qobj, or a list of pairs (ket, probability).")
    shares = np.array([share for _, share in pairs], float)
    if abs(shares.sum() - 1) > NORMALISED:
        raise ValueError(f"The probabilities in {name} add up to {shares.sum():.6g}. Make it 1.")
    kets = [read_state(ket, space, f"{name}[{k}]").kets[0] for k, (ket, _) in enumerate(pairs)]
    return Mixture(shares / shares.sum(), np.array(kets))
