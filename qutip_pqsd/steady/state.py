"""`steadystate`, which chooses how to invert G and judges the solution."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import qutip

from .. import limits
from ..assembly import Tabulation, assemble, is_constant
from ..errors import (
    AccuracyWarning,
    PositivityWarning,
    UniquenessWarning,
    names_own_arguments,
    warn,
)
from ..generator import superoperators
from ..generator.generator import Generator
from ..generator.matrices import dag, hermitian_part, rotated
from ..generator.tabulated import Tabulated
from ..generator.terms import Tensor
from ..inputs.equation import Approximation, Equation, read_approximation, read_equation
from ..inputs.states import NEGATIVE
from .direct import Direct
from .iterative import USUAL_PRODUCTS, Iterative, product_seconds
from .relaxation import ACCURACY, RESIDUAL, Corrector, Iterate, not_found, refined, relax

# The two starts differ in any conserved quantity by a random amount, typically 1 / n or more. So a
# distance above _CONSERVED / n is taken for one. In about one such equation in a thousand the
# amount is smaller by chance, and the warning then speaks of accuracy instead.
_CONSERVED = 1e-3
_NOW = np.zeros(1)


def read_constant(
    H: Any, channels: dict[str, Any], a_ops: Any, approximation: Approximation, caller: str
) -> Equation:
    """Read the equation, and refuse it in the name of `caller` if it depends on time."""
    equation = read_equation(H, channels, a_ops, approximation)
    if not is_constant(equation):
        name = equation.sources[0].name if equation.sources else "A spectrum in a_ops"
        raise ValueError(
            f"{name} depends on time, and {caller} cannot take a time-dependent equation. Give "
            "constant operators, rates and spectra, in a rotating frame if there is a drive. Or "
            "follow the equation in time with psdesolve."
        )
    return equation


def _as_given(equation: Equation) -> Generator | None:
    """Return the generator with the user's superoperators kept whole, if there are any.

    Splitting them would leave rounding errors in their empty places.
    """
    if equation.baths or not equation.superoperators:
        return None
    total = sum(op.constant for op in equation.superoperators)
    tensor = Tabulated.of([(superoperators.mended(total), 0)])
    return assemble(replace(equation, superoperators=[]), _NOW).with_terms([Tensor(tensor)])


def _solve(generator: Generator, given: Generator) -> tuple[Iterate, Corrector]:
    """Iterate, unless factorising is quicker than the products have been, or than they usually are.

    The time of a factorisation is known beforehand, and the number of products is not.
    """
    direct, each = Direct(generator, given), product_seconds(generator)
    if not direct.is_faster(max(USUAL_PRODUCTS * each, limits.SHORT_TIME)):
        iterative = Iterative(generator, given)
        for found in relax(iterative):
            if not found.settled and direct.is_faster(iterative.products * each):
                break
        else:
            if found.residual <= RESIDUAL or not direct.is_faster(math.inf):
                return found, iterative
    *_, found = relax(direct)
    return found, direct


def _judge(found: Iterate) -> None:
    """Refuse a solution that has not converged, and warn of one that is doubtful or negative."""
    if not found.residual <= RESIDUAL:
        raise not_found(f"the residual stayed at {found.residual:.2g} of the rates")
    if conserved := found.distance > _CONSERVED / len(found.rho):
        warn(
            "The steady state is not unique, or is approached too slowly to be told from rounding: "
            f"two solutions differ by {found.distance:.2g}, and this is one of them. A symmetry, "
            "such as a conserved parity, or a dark state does that. Restrict the equation to one "
            "sector, or follow your initial state to long times with psdesolve.",
            UniquenessWarning,
        )
    elif found.distance > ACCURACY:
        warn(
            f"The steady state is accurate only to about {found.distance:.1g}, by which two "
            "solutions differ. Its slowest rate is so far below the others that rounding affects "
            "it.",
            AccuracyWarning,
        )
    least = np.linalg.eigvalsh(found.rho)[0]
    if least < -max(NEGATIVE, 0 if conserved else found.distance):
        meaning = (
            "Other solutions may have none."
            if conserved
            else "So the equation does not preserve positivity. For a Redfield equation, this is a "
            "lower limit on the error of the weak-coupling approximation."
        )
        warn(
            f"The steady state has the negative eigenvalue {least:.3g}. {meaning}",
            PositivityWarning,
        )


@names_own_arguments
def steadystate(
    H: Any,
    c_ops: Any = (),
    *,
    ops_and_rates: Any = None,
    a_ops: Any = None,
    sec_cutoff: float | None = None,
    lamb_shift: bool = False,
) -> qutip.Qobj:
    """Return the density matrix that a constant master equation leaves unchanged.

    The equation is solved from two different starts, and the solutions must agree to 1e-8. Small
    entries are then refined until they are right relative to themselves. A large non-secular
    Redfield equation is solved without its tensor, in the memory of about 150 real matrices of the
    size of `H`.

    Parameters
    ----------
    H, c_ops, ops_and_rates, a_ops, sec_cutoff, lamb_shift
        As in `psdesolve`, and constant in time. `H` may be a Liouvillian.

    Returns
    -------
    qutip.Qobj
        Hermitian, with trace 1. Negative rates can make it unstable, which is not checked.

    Raises
    ------
    ValueError
        If the equation depends on time.
    RuntimeError
        If no solution was found.

    Warns
    -----
    UniquenessWarning
        If the steady state is not unique.
    AccuracyWarning
        If it could not be found to 1e-8.
    PositivityWarning
        If it has an eigenvalue below -1e-7.
    """
    channels = {"c_ops": c_ops, "ops_and_rates": ops_and_rates}
    approximation = read_approximation(sec_cutoff, lamb_shift)
    equation = read_constant(H, channels, a_ops, approximation, "steadystate")
    generator = assemble(equation, _NOW, Tabulation(keep_tensor=True))
    given = _as_given(equation) or generator
    found, corrector = _solve(generator, given)
    _judge(found)
    rho = refined(found, corrector)
    rho = rho if generator.basis is None else rotated(rho, dag(generator.basis))
    return equation.space.operator(hermitian_part(rho))
