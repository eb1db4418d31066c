"""The saved format: a result as builtins and NumPy arrays, under a version number.

Each object is saved as a record, ``{"$": kind, key: value, ...}``. `_SCHEMA` lists the kinds and
their keys, and it alone is the format. If a class or a field is renamed, change only how its kind
is read and built. To change a kind or a key, raise FORMAT, add a step to `_MIGRATIONS`, and add a
file of the new format to tests/results/saved.
"""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp

from ..control.uncertainty import Integral, Uncertainty
from ..generator.curves import Curves
from ..generator.generator import Generator
from ..generator.local import LocalTabulated
from ..generator.low_rank import LowRank, Weighted
from ..generator.modes import Modes
from ..generator.space import Space
from ..generator.tabulated import Tabulated
from ..generator.terms import Channel, Pair, Tensor
from ..inputs.mixture import Mixture
from ..inputs.observables import Observable
from ..positivity.report import DivisibilityReport, Witness
from ..run.tally import Moments, Positivity, Record, Runs, Tally
from ..seeds import Seeds, Siblings
from .data import Reference, ResultData

FORMAT = 7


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


def _with_periods(data: dict[str, Any]) -> dict[str, Any]:
    """Up to format 5, no table repeated, no basis moved, and no state was a process map.

    The records of curves and generators have defaults that mean as much.
    """
    return data | {"process": None}


def _with_sinks(data: dict[str, Any]) -> dict[str, Any]:
    """Up to format 6 there were no sinks, and no sparse kets or factors. The defaults say so."""
    return data


# From each format to the next.
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {
    1: _with_rank,
    2: _with_uncertainty,
    3: _with_window,
    4: _with_integrals,
    5: _with_periods,
    6: _with_sinks,
}


class _Kind(NamedTuple):
    """One kind of record, and the class of today's code that it stands for."""

    cls: type
    keys: str  # separated by spaces
    # An object's values in the order of the keys, and the object with such values. By default
    # each key is an attribute, and an argument of the class.
    values: Callable[[Any], tuple[Any, ...]] | None = None
    build: Callable[..., Any] | None = None


def _of_generator(generator: Generator) -> tuple[Any, ...]:
    """Return its values for the schema, which has the kinds of term apart."""
    channels, pairs = generator.channels, generator.pairs[len(generator.channels) :]
    tensors = [x.superoperator for x in generator.terms if isinstance(x, Tensor)]
    return (
        generator.H,
        [channel.op for channel in channels],
        np.array([channel.rate for channel in channels], float),
        np.array([channel.column for channel in channels], int),
        generator.curves,
        generator.precision,
        pairs,
        tensors[0] if tensors else None,
        generator.basis,
        generator.modes,
        list(generator.sinks),
    )


def _generator(**saved: Any) -> Generator:
    """Build a generator from its record. That of format 1 has only H and channels."""
    channels = zip(saved["channels"], saved["rate_factors"], saved["rate_columns"])
    terms = [*(Channel(*each, saved["curves"]) for each in channels), *saved.get("couplings", [])]
    terms += [Tensor(saved["tensor"])] if saved.get("tensor") else []
    parts = saved["H"], terms, saved["curves"], saved["precision"], saved.get("basis")
    return Generator(*parts, modes=saved.get("modes"), sinks=saved.get("sinks", []))


_SCHEMA = {
    "Coupling": _Kind(Pair, "X Y"),
    "Curves": _Kind(Curves, "breaks series ranges period"),
    "DivisibilityReport": _Kind(
        DivisibilityReport,
        "cp_divisible p_divisible witness times min_rates resolution reason cp_lost_at p_lost_at",
    ),
    "Generator": _Kind(
        Generator,
        "H channels rate_factors rate_columns curves precision couplings tensor basis modes sinks",
        _of_generator,
        _generator,
    ),
    "Integral": _Kind(Integral, "moments step size"),
    "LocalOperator": _Kind(LocalTabulated, "dims sites parts"),
    "LowRank": _Kind(LowRank, "left right"),
    "Mixture": _Kind(Mixture, "probabilities kets"),
    "Modes": _Kind(Modes, "H curves vectors energies"),
    "Moments": _Kind(Moments, "count mean squares"),
    "Observable": _Kind(Observable, "key operator coefficients real silent sink"),
    "Operator": _Kind(Tabulated, "n keys values columns"),
    "Positivity": _Kind(Positivity, "min_eigenvalue time first_time affected_fraction"),
    "Record": _Kind(Record, "dW measurement"),
    "ResultData": _Kind(
        ResultData,
        "times space generator start observables heterodyne options stats seeds tally uncertainty "
        "shares report solution monitored stands_for process",
    ),
    "Runs": _Kind(Runs, "values weights kets shares coefficients"),
    "Seeds": _Kind(Seeds, "groups"),
    "Siblings": _Kind(Siblings, "entropy spawn_key pool_size first count"),
    "Solution": _Kind(Reference, "values states stats"),
    "Space": _Kind(Space, "dims excitations"),
    "Tally": _Kind(Tally, "expect reaches trace positivity stored states runs records"),
    "Uncertainty": _Kind(Uncertainty, "bias step bound sizes share mixed integrals"),
    "Weighted": _Kind(Weighted, "X weights"),
    "Witness": _Kind(Witness, "t psi phi"),
    "csr": _Kind(
        sp.csr_array,
        "data indices indptr shape",
        build=lambda data, indices, indptr, shape: sp.csr_array((data, indices, indptr), shape),
    ),
    "ket": _Kind(
        qutip.Qobj,
        "space vector",
        lambda ket: (Space.of(ket), ket.full()),
        lambda space, vector: space.ket(vector),
    ),
}
_NAMES = {kind.cls: name for name, kind in _SCHEMA.items()}


def _encode(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_encode, value))
    if type(value) not in _NAMES:
        return value
    kind = _SCHEMA[name := _NAMES[type(value)]]
    keys = kind.keys.split()
    values = kind.values(value) if kind.values else [getattr(value, key) for key in keys]
    return {"$": name, **dict(zip(keys, map(_encode, values), strict=True))}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_decode, value))
    if not (isinstance(value, dict) and "$" in value):
        return value
    kind = _SCHEMA[value["$"]]
    return (kind.build or kind.cls)(**{key: _decode(x) for key, x in value.items() if key != "$"})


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
    if data.source and data.source.dropped:
        with suppress(ValueError):  # its tables would not fit, and then it is saved without them
            data = dataclasses.replace(data, generator=data.equation())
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
