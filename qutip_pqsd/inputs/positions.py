"""The meaning of each positional argument.

QuTiP's solvers order them differently.
"""

import numbers
from collections.abc import Callable
from functools import wraps
from typing import Any, cast

import numpy as np
import qutip
from qutip.core.cy.coefficient import InterCoefficient

from ..errors import Callee, InputWarning, warn
from ..qutip_private import knots
from .baths import is_entry, misshapen
from .spectra import as_coefficient, is_spectrum, may_be_spectrum
from .varying import is_flag

_OPERATORS = qutip.Qobj, qutip.QobjEvo
_NOISE = 0.1  # of its peak: more than a spectrum from a numerical transform dips below zero


def _pairs(value: Any) -> list[Any]:
    """Return the entries that have the form (operator, something else)."""
    if not isinstance(value, list | tuple):
        return []
    return [
        pair
        for pair in [value, *value]
        if isinstance(pair, list | tuple) and len(pair) == 2
        if not isinstance(pair[1], (*_OPERATORS, list, tuple))
    ]


def _args(keywords: dict[str, Any]) -> dict[str, Any]:
    return keywords["args"] if isinstance(keywords.get("args"), dict) else {}


def _may_be_baths(value: Any, keywords: dict[str, Any]) -> bool:
    """Return whether brmesolve would take all of it as a_ops, and the call has no others."""
    pairs = _pairs(value)
    whole = pairs and (pairs[0] is value or len(pairs) == len(value)) and "a_ops" not in keywords
    return bool(whole) and all(may_be_spectrum(second, _args(keywords)) for _, second in pairs)


def _has_bath_keyword(keywords: dict[str, Any]) -> bool:
    """Return whether there is a keyword that means nothing without a_ops."""
    flags = (keywords.get(name) for name in ("lamb_shift", "bath_memory"))
    given = any(keywords.get(name) is not None for name in ("sec_cutoff", "window"))
    return given or any(is_flag(f) and f for f in flags)


def _names(given: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[str, ...]:
    """Return the keywords that the arguments stand for, from the channels on."""
    first, second = given[0], given[1] if given[1:] else None
    cutoff = any(isinstance(x, numbers.Real) and not is_flag(x) for x in given[1:3])
    if (
        any(is_spectrum(spectrum, _args(keywords)) for _, spectrum in _pairs(first))
        or (isinstance(first, list | tuple) and any(map(misshapen, [first, *first])))
        or any(map(is_entry, first if isinstance(first, list | tuple) else [first]))
        or (cutoff and not first)
        or ((cutoff or _has_bath_keyword(keywords)) and _may_be_baths(first, keywords))
    ):
        # brmesolve has sec_cutoff next, and BRSolver has c_ops between.
        return (
            ("a_ops", "sec_cutoff")
            if isinstance(second, numbers.Real)
            else ("a_ops", "c_ops", "sec_cutoff")
        )
    if "sc_ops" in keywords or isinstance(second, (*_OPERATORS, list, tuple)):
        return "c_ops", "sc_ops", "heterodyne"
    return "sc_ops", "heterodyne"


def _is_no_bath(op: Any, value: Any, tlist: Any) -> bool:
    """Return whether this pair is surely a channel.

    A bath has a Hermitian coupling, and a spectrum that is not negative and not given on the points
    of tlist.
    """
    if isinstance(op, _OPERATORS) and not (op.isoper and qutip.QobjEvo(op)(0).isherm):
        return True
    if not isinstance(value := as_coefficient(value), InterCoefficient):
        return False
    values = np.array([value(x) for x in knots(value)]).real
    return np.array_equal(knots(value), tlist) or values.min() < -_NOISE * values.max()


def _warn_of_ambiguity(named: dict[str, Any], keywords: dict[str, Any], tlist: Any) -> None:
    """Warn where another of QuTiP's solvers would read the same arguments differently."""
    if "heterodyne" in named or "heterodyne" in keywords:
        return
    if "c_ops" not in named:
        channels = named.get("sc_ops")
        if _may_be_baths(channels, keywords) and not any(
            _is_no_bath(op, value, tlist) for op, value in _pairs(channels)
        ):
            warn(
                "The pairs that were given by position are read as channels that depend on time, "
                "but brmesolve would read them as couplings and spectra. Say which you mean by "
                "passing them as a_ops= (spectra), ops_and_rates= (rates) or c_ops= (amplitudes).",
                InputWarning,
            )
            return
        amplitudes = [pair for pair in _pairs(channels) if isinstance(pair, list)]
        if any(getattr(op, "isoper", False) for op, _ in amplitudes):
            warn(
                "A list [op, f] among the channels is read as in mesolve: f is an amplitude, and "
                "the rate is |f|^2. In nm_mcsolve f is the rate. Say which you mean by passing "
                "the channels as ops_and_rates= (rates) or as c_ops= (amplitudes).",
                InputWarning,
            )
        return
    last = named.get("sc_ops") if "e_ops" not in keywords else None
    if any(getattr(op, "isherm", False) for op in (last if isinstance(last, list) else [last])):
        warn(
            "The list after c_ops is read as in smesolve, as monitored channels. Pass it as "
            "sc_ops= to confirm that, or as e_ops= if it holds observables.",
            InputWarning,
        )


def _check_after_baths(named: dict[str, Any], keywords: dict[str, Any]) -> None:
    """Allow for QuTiP 4, whose brmesolve took e_ops and then c_ops after a_ops."""
    after = named.get("c_ops")
    if isinstance(named.get("sec_cutoff"), (*_OPERATORS, list)) or isinstance(after, dict):
        raise TypeError(
            "The arguments after a_ops are in the order of QuTiP 4. Pass them by keyword, as "
            "e_ops= and c_ops=."
        )
    if "e_ops" not in keywords and (callable(after) or (isinstance(after, list | tuple) and after)):
        warn(
            "What follows a_ops is read as c_ops, as in BRSolver, but brmesolve of QuTiP 4 had "
            "e_ops there. Pass it as e_ops= if it holds observables, or as c_ops= to confirm.",
            InputWarning,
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
            if "a_ops" in named and fixed > 2:  # for a solver class, that is QuTiP 5's own order
                _check_after_baths(named, keywords)
            _warn_of_ambiguity(named, keywords, given[2] if fixed > 2 else keywords.get("tlist"))
            return function(*given[:fixed], **named, **keywords)

        return cast(Callee, call)

    return decorate
