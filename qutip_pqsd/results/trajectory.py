"""A single trajectory, or a reference solution, as a `qutip.Result`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip

from ..qutip_private import set_final_state


def fill(
    result: qutip.Result, times: np.ndarray, values: Sequence[np.ndarray], states: list[qutip.Qobj]
) -> None:
    """Give a result its data. `states` are those at all times, at the last, or at none."""
    result.times = times.tolist()
    for column, value in zip(result.e_data.values(), values):
        column.extend(value)
    if len(states) == len(times):
        result.states = states
    elif states:
        set_final_state(result, states[-1])


def wiener_process(dW: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros((*dW.shape[:-1], 1)), np.cumsum(dW, axis=-1)], axis=-1)


class Trajectory(qutip.Result):
    """One kept run. It has its weight at each time as `trace`, and any stored record."""

    trace: np.ndarray
    dW: Any = None
    measurement: Any = None

    @property
    def wiener_process(self) -> np.ndarray | None:
        return None if self.dW is None else wiener_process(self.dW)
