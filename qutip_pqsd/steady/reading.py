"""This module reads the inputs of the functions that need a constant equation."""

from typing import Any

from ..assembly import is_constant
from ..inputs.equation import Equation, read_approximation, read_equation


def read_constant(
    H: Any, channels: dict[str, Any], a_ops: Any, sec_cutoff: Any, lamb_shift: Any, caller: str
) -> Equation:
    """Read the equation, and refuse it in the name of `caller` if it depends on time."""
    approximation = read_approximation(sec_cutoff, lamb_shift, False)
    equation = read_equation(H, channels, a_ops, approximation)
    if not is_constant(equation):
        name = equation.sources[0].name if equation.sources else "A spectrum in a_ops"
        raise ValueError(
            f"{name} depends on time, and {caller} cannot take a time-dependent equation. Give "
            "constant operators, rates and spectra, in a rotating frame if there is a drive. Or "
            "follow the equation in time with psdesolve."
        )
    return equation
