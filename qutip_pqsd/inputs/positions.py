"""The arguments that QuTiP's solvers take by position, told apart by what they hold."""

import numbers
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import qutip

from ..errors import warn
from .baths import is_spectrum
from .terms import is_flag

Callee = TypeVar("Callee", bound=Callable[..., Any])
_OPERATORS = qutip.Qobj, qutip.QobjEvo


def _pairs(value: Any) -> list[Any]:
    """The entries of the form (operator, something else)."""
    if not isinstance(value, list | tuple):
        return []
    return [
        pair
        for pair in [value, *value]
        if isinstance(pair, list | tuple) and len(pair) == 2
        if not isinstance(pair[1], (*_OPERATORS, list, tuple))
    ]


def _holds_spectra(value: Any, args: Any) -> bool:
    known = args if isinstance(args, dict) else {}
    return any(is_spectrum(second, known) for _, second in _pairs(value))


def _names(given: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[str, ...]:
    """What the arguments from the channels on stand for."""
    second = given[1] if given[1:] else None
    cutoff = isinstance(second, numbers.Real) and not is_flag(second)
    if _holds_spectra(given[0], keywords.get("args")) or (cutoff and not given[0]):
        # brmesolve has sec_cutoff next, and BRSolver has c_ops between.
        return (
            ("a_ops", "sec_cutoff")
            if isinstance(second, numbers.Real)
            else ("a_ops", "c_ops", "sec_cutoff")
        )
    if "sc_ops" in keywords or isinstance(second, (*_OPERATORS, list, tuple)):
        return "c_ops", "sc_ops", "heterodyne"
    return "sc_ops", "heterodyne"


def _warn_of_doubts(named: dict[str, Any], keywords: dict[str, Any]) -> None:
    if "heterodyne" in named or "heterodyne" in keywords:
        return
    if "c_ops" not in named:
        amplitudes = [pair for pair in _pairs(named.get("sc_ops")) if isinstance(pair, list)]
        if any(getattr(op, "isoper", False) for op, _ in amplitudes):
            warn(
                "A list [op, f] among the channels is read as in mesolve: f is an amplitude, and "
                "the rate is |f|^2. In nm_mcsolve f is the rate. Say which you mean by passing "
                "the channels as ops_and_rates= (rates) or as c_ops= (amplitudes)."
            )
        return
    last = named.get("sc_ops") if "e_ops" not in keywords else None
    if isinstance(last, list) and last and all(getattr(op, "isherm", False) for op in last):
        warn(
            "The list after c_ops is read as in smesolve, as monitored channels. Pass it as "
            "sc_ops= to confirm that, or as e_ops= if it holds observables."
        )


def sorts_positions(fixed: int) -> Callable[[Callee], Callee]:
    """Pass on all but the first `fixed` positional arguments by name."""

    def decorate(function: Callee) -> Callee:
        @wraps(function)
        def call(*given: Any, **keywords: Any) -> Any:
            if not (rest := given[fixed:]):
                return function(*given, **keywords)
            names = _names(rest, keywords)
            if len(rest) > len(names):
                raise TypeError(f"Pass the arguments after {names[-1]} by keyword, such as e_ops=.")
            named = dict(zip(names, rest))
            if twice := named.keys() & keywords.keys():
                raise TypeError(
                    f"{min(twice)} was given both by position and by keyword. Drop one."
                )
            _warn_of_doubts(named, keywords)
            return function(*given[:fixed], **named, **keywords)

        return cast(Callee, call)

    return decorate
