"""The defaults of the solver's options, and the checks of the values that are given."""

import copy
import difflib
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import qutip
from qutip.ui.progressbar import progress_bars

from .errors import InputWarning, warn
from .inputs.states import read_count, read_duration
from .integrators import METHODS
from .qutip_private import MAPS

DEFAULTS: dict[str, Any] = {
    "method": "auto",
    "rank": None,
    "dt": None,
    "max_step": None,
    "atol": None,
    "rtol": None,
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
    "on_negative": ["weight", "raise"],
    "store_measurement": ["", "start", "middle", "end", True, False],
    "verify": ["lazy", "before", "never"],
    "progress_bar": list(progress_bars),
    "map": list(MAPS),
    "store_states": [True, False],
    **{key: [True, False] for key, default in DEFAULTS.items() if isinstance(default, bool)},
}

_SOLVERS = (
    qutip.SESolver,
    qutip.MESolver,
    qutip.BRSolver,
    qutip.SSESolver,
    qutip.SMESolver,
    qutip.MCSolver,
    qutip.NonMarkovianMCSolver,
)
# Options that not every supported version of QuTiP declares.
_UNDECLARED = "matrix_form", "tensor_type", "sparse_eigensolver", "allow_sparse"
# Those that ask for another sample. All the others only tune how their solver integrates.
_SAMPLING = {
    "improved_sampling": "there are no jumps, and so no trajectory without them to set apart",
    "bitgenerator": "the random numbers always come from this solver's own generator",
}


def _is_foreign(key: Any, value: Any) -> bool:
    """Return whether this is an option of one of QuTiP's solvers that means nothing here."""
    if key in DEFAULTS and key != "method":
        return False
    tables = [solver.avail_integrators() for solver in _SOLVERS]
    if key == "method":
        return isinstance(value, str) and any(value in table for table in tables)
    known = [solver.solver_options for solver in _SOLVERS]
    known += [integrator.integrator_options for table in tables for integrator in table.values()]
    return key in _UNDECLARED or any(key in options for options in known)


class DefaultCount(int):
    """A number of trajectories that the call left at its default."""


def _read(key: str, value: Any) -> Any:
    """Check the value of one option, and return it in the form in which it is stored."""
    name = f"options[{key!r}]"
    if key not in DEFAULTS:
        nearest = difflib.get_close_matches(str(key), DEFAULTS, 1, 0.5)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"There are: {', '.join(DEFAULTS)}."
        raise KeyError(f"{name} is not an option. {hint}")
    if value is None:
        return copy.copy(DEFAULTS[key])
    if key == "map" and isinstance(value, Executor):
        return value
    if known := list(METHODS) if key == "method" else _CHOICES.get(key):
        if not isinstance(value, str | int | np.bool_) or value not in known:
            choices = ", ".join(map(repr, known))
            choices += ", or a concurrent.futures.Executor" * (key == "map")
            raise ValueError(f"{name} is {value!r}, but must be one of {choices}.")
        return value
    if key == "rank":
        if isinstance(value, str) and value == "auto":
            return value
        try:
            return read_count(value, name)
        except (TypeError, ValueError) as error:
            message = f"{name} must be a whole number of at least 1, 'auto' or None, not {value!r}."
            raise (ValueError if isinstance(value, str) else type(error))(message) from None
    if key == "num_cpus":
        return read_count(value, name)
    if key in ("dt", "max_step", "atol", "rtol"):  # as in QuTiP, max_step = 0 sets no limit
        if key == "dt" and read_duration(value, name) in (0, np.inf):
            raise ValueError(f"{name} must be positive and finite, or None for the automatic step.")
        return read_duration(value, name)
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dictionary.")
    return dict(value)


class Options(dict[str, Any]):
    """A dictionary of options that checks whatever is put into it. None restores a default.

    The options of other solvers are not kept, but `unused` has their names.
    """

    unused: tuple[str, ...] = ()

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
        foreign = {key: value for key, value in given.items() if _is_foreign(key, value)}
        super().update(
            {key: _read(key, value) for key, value in given.items() if key not in foreign}
        )
        kept = [key for key in self.unused if key not in given]
        self.unused = (*kept, *(key for key, value in foreign.items() if value is not None))
        for key in _SAMPLING.keys() & foreign.keys():
            if foreign[key]:
                warn(f"options[{key!r}] has no effect here: {_SAMPLING[key]}.", InputWarning)
