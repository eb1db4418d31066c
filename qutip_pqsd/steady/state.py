"""`steadystate`, which chooses how to invert G and judges the solution."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .. import limits
from ..assembly import assemble, is_constant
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
from ..horizon import Tabulation
from ..inputs.equation import Equation, read_approximation, read_equation
from ..inputs.mixture import NEGATIVE
from ..inputs.states import read_times
from ..redfield.accuracy import TOLERANCE, Accuracy
from .direct import Direct
from .iterative import USUAL_PRODUCTS, Iterative, product_seconds
from .periodic import Periodic
from .relaxation import ACCURACY, RESIDUAL, Corrector, Iterate, not_found, refined, relax

# The two starts differ in any conserved quantity by a random amount, typically 1 / n or more. So a
# distance above _CONSERVED / n is taken for one. In about one such equation in a thousand the
# amount is smaller by chance, and the warning then speaks of accuracy instead.
_CONSERVED = 1e-3
_NOW = np.zeros(1)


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


def _constant_state(equation: Equation) -> np.ndarray:
    generator = assemble(equation, _NOW, Tabulation(keep_tensor=True))
    given = _as_given(equation) or generator
    found, corrector = _solve(generator, given)
    _judge(found)
    rho = refined(found, corrector)
    return hermitian_part(rho if generator.basis is None else rotated(rho, dag(generator.basis)))


def _periodic_states(equation: Equation, times: np.ndarray) -> list[np.ndarray]:
    if not equation.period:
        name = equation.sources[0].name if equation.sources else "A spectrum in a_ops"
        raise ValueError(
            f"{name} depends on time. If the equation repeats, pass its period to steadystate. "
            "Otherwise give constant operators, rates and spectra, or follow the equation in time "
            "with psdesolve."
        )
    settings = Tabulation(accuracy=Accuracy(ACCURACY / 10), keep_tensor=True, evolved=True)
    generator = assemble(equation, np.array([0, equation.period]), settings)
    corrector = Periodic(generator, equation.space)
    *_, found = relax(corrector)
    _judge(found)
    if (share := generator.error_rate / (generator.peak_rate or 1.0)) > TOLERANCE:
        warn(
            f"The rates of this periodic state are right only to about {share:.1g} of the largest, "
            "since the harmonics of a coupling or of the drive fall off slowly. Round off its "
            "jumps, or give the spectrum a cutoff.",
            AccuracyWarning,
        )
    return corrector.states(found.rho, times)


@names_own_arguments
def steadystate(
    H: Any,
    c_ops: Any = (),
    *,
    ops_and_rates: Any = None,
    a_ops: Any = None,
    sec_cutoff: float | None = None,
    lamb_shift: bool = False,
    period: float | None = None,
    tlist: Any = None,
    args: dict[str, Any] | None = None,
) -> Any:
    """Return the density matrix that a master equation, or one period of it, leaves unchanged.

    The equation is solved from two different starts, and the solutions must agree to 1e-8. If it
    is constant, small entries are then refined until they are right relative to themselves. A large
    non-secular Redfield equation is solved without its tensor, in the memory of about 150 real
    matrices of the size of `H`. With a `period`, it needs no map of that period.

    Parameters
    ----------
    H, c_ops, ops_and_rates, a_ops, sec_cutoff, lamb_shift, period, args
        As in `psdesolve`. `H` may be a Liouvillian. Without a `period` they must be constant.
    tlist : array_like, optional
        The times at which the state is wanted. By default it is that at t = 0.

    Returns
    -------
    qutip.Qobj, or with `tlist` a list of them
        Hermitian, with trace 1. Negative rates can make it unstable, which is not checked.

    Raises
    ------
    ValueError
        If the equation depends on time, and does not have that period.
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
    times = _NOW if tlist is None else read_times(tlist)
    approximation = read_approximation(sec_cutoff, lamb_shift, period=period)
    equation = read_equation(H, channels, a_ops, approximation, args)
    if is_constant(equation):
        found = [_constant_state(equation)] * len(times)
    else:
        found = _periodic_states(equation, times)
    states = list(map(equation.space.operator, found))
    return states[0] if tlist is None else states
