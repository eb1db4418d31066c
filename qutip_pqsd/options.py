"""The solver's options: defaults, checks, and what to do about those of other solvers."""

import copy
import difflib
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from qutip.ui.progressbar import progress_bars

from .qutip_private import MAPS

DEFAULTS: dict[str, Any] = {
    "method": "auto",
    "dt": None,
    "max_step": None,
    "on_negative": "weight",
    "store_states": None,
    "store_final_state": False,
    "keep_runs_results": False,
    "store_measurement": "",
    "normalize_output": True,
    "verify": "lazy",
    "compare_mesolve": False,
    "progress_bar": "text",
    "progress_kwargs": {"chunk_size": 10},
    "map": "serial",
    "num_cpus": None,
    "mpi_options": {},
}

_CHOICES: dict[str, list[Any]] = {
    "method": ["auto", "dense", "sparse", "spectral"],
    "on_negative": ["weight", "raise"],
    "store_measurement": ["", "start", "middle", "end", True, False],
    "verify": ["lazy", "before", "never"],
    "progress_bar": list(progress_bars),
    "map": list(MAPS),
    "store_states": [True, False],
    **{key: [True, False] for key, default in DEFAULTS.items() if isinstance(default, bool)},
}

# Why the options of QuTiP's other solvers do not apply, and their names.
_FOREIGN_GROUPS = {
    "it tunes one of QuTiP's integrators. Remove it, and use 'dt' or 'max_step' for finer steps": (
        "atol rtol nsteps order first_step min_step max_order_ns max_order_s ifactor dfactor beta "
        "interpolate allow_sparse krylov_dim sub_system_tol always_compute_step eigensolver_dtype "
        "algorithm tol alpha eta derr_dt solve_method solve_options"
    ),
    "it concerns quantum jumps, and these trajectories diffuse. Remove it": (
        "mc_corr_eps norm_steps norm_t_tol norm_tol norm_min_step improved_sampling"
    ),
    "it concerns nm_mcsolve's martingale, which signed weights replace. Remove it": (
        "completeness_rtol completeness_atol martingale_quad_limit"
    ),
    "it chooses how a superoperator is stored. Remove it": "tensor_type matrix_form",
    "the kernels have their own generator. Remove it, and use `seeds`": "bitgenerator",
}
_FOREIGN = {key: reason for reason, keys in _FOREIGN_GROUPS.items() for key in keys.split()}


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


def _read(key: str, value: Any) -> Any:
    name = f"options[{key!r}]"
    if key in _FOREIGN:
        raise KeyError(f"{name} does not apply to psdesolve: {_FOREIGN[key]}.")
    if key not in DEFAULTS:
        nearest = difflib.get_close_matches(str(key), DEFAULTS, 1, 0.5)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"There are: {', '.join(DEFAULTS)}."
        raise KeyError(f"{name} is not an option. {hint}")
    if value is None:
        return copy.copy(DEFAULTS[key])
    if key in _CHOICES:
        if not isinstance(value, str | int | np.bool_) or value not in _CHOICES[key]:
            choices = ", ".join(map(repr, _CHOICES[key]))
            hint = " QuTiP's integrators do not apply: leave it out." if key == "method" else ""
            raise ValueError(f"{name} is {value!r}, but must be one of {choices}.{hint}")
        return value
    if key == "num_cpus":
        return read_count(value, name)
    if key in ("dt", "max_step"):  # as in QuTiP, max_step = 0 sets no limit
        if key == "dt" and read_duration(value, name) in (0, np.inf):
            raise ValueError(f"{name} must be positive and finite, or None for the automatic step.")
        return read_duration(value, name)
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dictionary.")
    return dict(value)


class Options(dict[str, Any]):
    """A dictionary that checks whatever is put into it. None restores a default."""

    def __init__(self) -> None:
        super().__init__(copy.deepcopy(DEFAULTS))

    def __setitem__(self, key: str, value: Any) -> None:
        self.update({key: value})

    def __delitem__(self, key: str) -> None:
        self[key] = None

    def update(self, new: Any = None, /, **more: Any) -> None:
        if not isinstance(new, Mapping | None):
            raise TypeError(f"options must be a dictionary, not {type(new).__name__}.")
        given = {**(new or {}), **more}
        if given.get("bitgenerator") is None:  # QuTiP's default asks for nothing
            given.pop("bitgenerator", None)
        super().update({key: _read(key, value) for key, value in given.items()})
