"""The lists of channels, in which a rate has to be told from an amplitude."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import qutip

from ..errors import if_it_takes
from ..generator.space import Space
from ..rounding import INPUT_ROUNDING
from .baths import is_entry
from .spectra import is_spectrum
from .varying import Context, Function, Scalar, Varying, read_operator, read_scalar


class GivenChannel(NamedTuple):
    """A jump operator L with its signed rate c. Either may depend on time."""

    op: Varying
    rate: float | Scalar


def _is_coefficient(value: Any, context: Context) -> bool:
    """Return whether this partner of an operator is a coefficient, and no second operator."""
    if isinstance(value, qutip.Qobj | qutip.QobjEvo | list | tuple):
        return False
    if not callable(value) or isinstance(value, qutip.Coefficient):
        return True
    try:
        qutip.coefficient(value, args=context.args)
    except Exception:
        return False
    return True


def _entries(value: Any, context: Context) -> list[Any]:
    if value is None:
        return []
    if isinstance(value, np.ndarray) and value.dtype == object:
        return list(value)
    if isinstance(value, qutip.Qobj | np.ndarray | str) or not hasattr(value, "__iter__"):
        return [value]
    items = list(value)
    lone = len(items) == 2 and isinstance(items[0], qutip.Qobj | qutip.QobjEvo)
    return [value] if lone and _is_coefficient(items[1], context) else items


def _refuse_spectrum(value: Any, name: str, context: Context) -> None:
    if is_spectrum(value, context.args):
        raise ValueError(
            f"{name} holds what looks like a spectrum, which would be read as a function of time. "
            "Pass Redfield couplings apart from the channels, as a_ops=[(op, spectrum)]."
            + if_it_takes(
                "args",
                " If it is a function of time, name its first parameter `t` and put the others in "
                "`args`.",
            )
        )


def _check_amplitudes(entry: list[Any], name: str, context: Context) -> None:
    pairs = [entry, *(item for item in entry if isinstance(item, list))]
    for pair in pairs:
        if len(pair) == 2 and not isinstance(pair[1], qutip.Qobj | qutip.QobjEvo | list):
            _refuse_spectrum(pair[1], name, context)
    alone = entry[0] if len(entry) == 1 and isinstance(entry[0], list) else entry
    if len(alone) == 2 and isinstance(alone[1], numbers.Complex):
        op, number = alone
        if number.imag == 0 and number.real < 0 and not getattr(op, "issuper", False):
            raise ValueError(
                f"{name} is the list [op, {number}], an amplitude: it would be read as the rate "
                f"+{abs(number) ** 2:g}. For a negative rate write the tuple (op, {number})."
            )


def real_rate(values: Any, name: str, times: np.ndarray | None = None) -> Any:
    """Return the rate as real numbers, or refuse it if it has an imaginary part."""
    excess = np.abs(np.imag(values))
    if excess.max() > INPUT_ROUNDING * np.abs(values).max():
        when = "" if times is None else f" at t = {times[excess.argmax()]:.6g}"
        raise ValueError(
            f"{name} is complex{when}: {np.ravel(values)[excess.argmax()]:.6g}. Rates are real. "
            "Move the imaginary part, a Lamb shift, into H."
        )
    return np.real(values)


def read_channels(
    value: Any, argument: str, context: Context, space: Space
) -> tuple[list[GivenChannel], list[Varying]]:
    """Return the channels of one argument, and apart from them its superoperators."""
    channels, superoperators = [], []
    for k, entry in enumerate(_entries(value, context)):
        name = f"{argument}[{k}]"
        if is_entry(entry):
            raise TypeError(f"{name} is a bath, and no channel. Pass it in a_ops.")
        rate: Any = 1.0
        is_pair = isinstance(entry, tuple | list if argument == "sinks" else tuple)
        if is_pair or argument == "ops_and_rates":
            if not isinstance(entry, list | tuple) or len(entry) != 2:
                raise TypeError(f"{name} must be a pair (operator, rate).")
            entry, rate = entry
            _refuse_spectrum(rate, name, context)
            rate = read_scalar(rate, f"The rate of {name}", context)
            if not isinstance(rate, Scalar):
                rate = float(real_rate(rate, f"The rate of {name}"))
        elif isinstance(entry, list):
            _check_amplitudes(entry, name, context)
        op, _, is_super = read_operator(entry, name, context, space)
        if is_super:
            superoperators.append(scaled(op, rate, name))
        else:
            channels.append(GivenChannel(op, rate))
    return channels, superoperators


def scaled(op: Varying, rate: float | Scalar, name: str) -> Varying:
    """Return the operator times a rate."""
    if rate == 1.0:
        return op
    given: Any = rate.function if isinstance(rate, Scalar) else rate
    given = None if op.given is None else op.given * given
    if not op.varies:
        if isinstance(rate, Scalar):
            return Varying(0 * op.constant, [(op.constant, rate)], given=given)
        return Varying(rate * op.constant, given=given)
    factor = rate.function if isinstance(rate, Scalar) else lambda t: rate
    return Varying(0 * op.constant, [], [Function(name, lambda t: op(t) * factor(t))], given)
