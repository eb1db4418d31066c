"""The entries of ``a_ops``: a coupling and its spectrum, in the forms that brmesolve takes."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import qutip
from qutip.core.cy.coefficient import InterCoefficient

from ..generator.matrices import dag
from ..generator.space import Space
from .terms import Context, Function, Varying, build, read_operator

Spectrum = Callable[[float, np.ndarray], np.ndarray]  # (t, frequencies) -> real values
ENVIRONMENTS = (qutip.BosonicEnvironment, qutip.FermionicEnvironment)


class Bath(NamedTuple):
    name: str
    coupling: Varying
    spectrum: Spectrum
    timed: bool  # whether the spectrum's form allows it to depend on time
    evolving: bool  # whether the coupling came in a time-dependent form
    hermitian: bool = True  # whether the coupling has to be


def parameters(function: Any) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def _checked(function: Callable[[float, np.ndarray], Any], name: str) -> Spectrum:
    def spectrum(t: float, frequencies: np.ndarray) -> np.ndarray:
        values = np.real(function(t, frequencies)).astype(float)
        if not np.isfinite(values).all():
            raise ValueError(
                f"The spectrum of {name} is not finite at w = "
                f"{frequencies[~np.isfinite(values)][0]:.6g}. Give it its limiting value there."
            )
        return values

    return spectrum


def _read_spectrum(value: Any, name: str, context: Context) -> tuple[Spectrum, bool]:
    if isinstance(value, qutip.BosonicEnvironment):
        return _checked(lambda t, ws: value.power_spectrum(ws), name), False
    if isinstance(value, InterCoefficient) or parameters(value) == ["w"]:
        return _checked(lambda t, ws: [value(w) for w in ws.tolist()], name), False
    if not isinstance(value, qutip.Coefficient):
        if not (isinstance(value, str) or callable(value)):
            raise TypeError(
                f"The spectrum of {name} must be a function of w, a string, a Coefficient or an "
                f"environment, not {type(value).__name__}. For a flat one use `lambda w: value`."
            )
        if callable(value) and len(parameters(value)) == 1:
            raise ValueError(
                f"The spectrum of {name} would be read as a function of time, as in brmesolve. "
                "Name its parameter `w`."
            )
        args = {**context.args, "w": 0.0}
        value = build(lambda: qutip.coefficient(value, args=args), f"The spectrum of {name}")
    return _checked(lambda t, ws: [value(t, w=w) for w in ws.tolist()], name), True


def _adjoint(op: Varying, name: str) -> Varying:
    if not op.varies:
        return Varying(dag(op.constant))
    return Varying(0 * op.constant, functions=[Function(name, lambda t: dag(op(t)), derived=True)])


def read_baths(a_ops: Any, context: Context, space: Space) -> list[Bath]:
    if not isinstance(a_ops, list | tuple):
        raise TypeError("a_ops must be a list of (operator, spectrum) pairs.")
    if a_ops and isinstance(a_ops[0], qutip.Qobj | qutip.QobjEvo):
        a_ops = [a_ops]
    return [
        bath for k, pair in enumerate(a_ops) for bath in _read(pair, f"a_ops[{k}]", context, space)
    ]


def _read(pair: Any, name: str, context: Context, space: Space) -> list[Bath]:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (operator, spectrum).")
    op, source = pair
    coupling, _, is_super = read_operator(op, name, context, space)
    if is_super:
        raise TypeError(f"{name} must couple through an operator. Put superoperators in sc_ops.")
    evolving = not isinstance(op, qutip.Qobj)
    if not isinstance(source, qutip.FermionicEnvironment):
        return [Bath(name, coupling, *_read_spectrum(source, name, context), evolving)]
    leaving = _checked(lambda t, ws: source.power_spectrum_minus(ws), name)
    entering = _checked(lambda t, ws: source.power_spectrum_plus(-ws), name)
    return [
        Bath(name, coupling, leaving, False, evolving, hermitian=False),
        Bath(name, _adjoint(coupling, name), entering, False, evolving, hermitian=False),
    ]
