"""This module saves a result as builtins and NumPy arrays, under a format version.

A record is ``{"$": class name, field: value, ...}``. The names of these classes and of their fields
are therefore the format. To change one, raise FORMAT, add a step to `_MIGRATIONS`, and add a file
of the new format to tests/results/saved. Fields marked ``saved: False`` are left out.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip

from ..control.uncertainty import Integral, Uncertainty
from ..generator.chebyshev import Curves
from ..generator.generator import Coupling, Generator
from ..generator.local import LocalOperator
from ..generator.operator import Operator
from ..generator.space import Space
from ..inputs.observables import Observable
from ..inputs.states import Mixture
from ..positivity.report import DivisibilityReport, Witness
from ..run.tally import Moments, Positivity, Record, Runs, Tally
from ..seeds import Seeds, Siblings
from .data import ResultData, Solution

FORMAT = 5


def _with_rank(data: dict[str, Any]) -> dict[str, Any]:
    """Format 1 knew only kets. The fields that format 2 adds have defaults that mean as much."""
    stats = {
        "rank": 1,
        "bias": 0.0 if data["stats"]["method"] == "dense" else None,
        **data["stats"],
    }
    by_channel = data["options"]["store_measurement"] or not data["heterodyne"]
    return data | {
        "stats": stats,
        "options": {"rank": None, **data["options"]},
        "monitored": stats["num_collapse"] if by_channel else 0,
    }


def _with_uncertainty(data: dict[str, Any]) -> dict[str, Any]:
    """Format 2 held a bias above rank 1, which it added to the bars. They stay as they were."""
    tally, never = dict(data["tally"]), np.zeros(len(data["times"]))
    bias = [moments["mean"] for moments in tally.pop("bias", [])]
    zeros = [np.zeros(moments["mean"].shape) for moments in tally["expect"]]
    lists = {
        "bias": bias,
        "step": zeros,
        "bound": list(map(abs, bias)) or zeros,
        "sizes": zeros,
    }
    if solution := data["solution"]:
        old = {"solver": "psdesolve", "reason": "the release that saved this did not call QuTiP"}
        solution = solution | {"stats": solution["stats"] | old}
    return data | {
        "solution": solution,
        "tally": tally,
        "options": {"atol": None, "rtol": None, **data["options"]},
        "uncertainty": {"$": "Uncertainty", **lists, "share": never, "mixed": never},
    }


def _with_window(data: dict[str, Any]) -> dict[str, Any]:
    """Up to format 3, every bath came from the whole of H."""
    return data | {"stats": data["stats"] | {"window": None, "window error": 0.0}}


def _with_integrals(data: dict[str, Any]) -> dict[str, Any]:
    """Up to format 4, no observable had the integral of its drift."""
    integrals = [None] * len(data["observables"])
    return data | {"uncertainty": data["uncertainty"] | {"integrals": integrals}}


# From each format to the next.
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {
    1: _with_rank,
    2: _with_uncertainty,
    3: _with_window,
    4: _with_integrals,
}

_CLASSES: dict[str, Any] = {
    cls.__name__: cls
    for cls in (
        Coupling,
        Curves,
        DivisibilityReport,
        Generator,
        Integral,
        LocalOperator,
        Mixture,
        Moments,
        Observable,
        Operator,
        Positivity,
        Record,
        ResultData,
        Runs,
        Seeds,
        Siblings,
        Solution,
        Space,
        Tally,
        Uncertainty,
        Witness,
    )
}


def _encode(value: Any) -> Any:
    if _CLASSES.get(type(value).__name__) is type(value):
        names = [f.name for f in dataclasses.fields(value) if f.metadata.get("saved", True)]
        return {
            "$": type(value).__name__,
            **{name: _encode(getattr(value, name)) for name in names},
        }
    if isinstance(value, qutip.Qobj) and value.isket:
        return {"$": "ket", "space": _encode(Space.of(value)), "vector": value.full()}
    return [_encode(item) for item in value] if isinstance(value, list) else value


def _decode(value: Any) -> Any:
    if isinstance(value, dict) and "$" in value:
        fields = {name: _decode(item) for name, item in value.items() if name != "$"}
        return (
            fields["space"].ket(fields["vector"])
            if value["$"] == "ket"
            else _CLASSES[value["$"]](**fields)
        )
    return [_decode(item) for item in value] if isinstance(value, list) else value


def _plain(option: Any) -> Any:
    """Return an option as plain data.

    Those for a progress bar or MPI may hold files and functions.
    """
    if isinstance(option, dict):
        return {key: _plain(item) for key, item in option.items()}
    if isinstance(option, list):
        return [_plain(item) for item in option]
    return option if isinstance(option, str | int | float | None) else repr(option)


def save(data: ResultData) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "data": _encode(dataclasses.replace(data, options=_plain(data.options))),
    }


def load(saved: dict[str, Any]) -> ResultData:
    if saved["format"] > FORMAT:
        raise ValueError(
            f"This result was saved in format {saved['format']}, and this release of qutip-pqsd "
            f"reads up to format {FORMAT}. Upgrade it."
        )
    encoded = saved["data"]
    for version in range(saved["format"], FORMAT):
        encoded = _MIGRATIONS[version](encoded)
    return _decode(encoded)
