"""This module defines `bath_currents`, the rate at which each bath changes an observable."""

from itertools import groupby
from typing import Any

import numpy as np
import qutip

from ..assembly import PROBES
from ..errors import names_own_arguments
from ..generator.curves import choose_breaks
from ..generator.matrices import as_array, dag, hermitian_part, is_hermitian, rotated, traceless
from ..generator.polynomials import nodes
from ..generator.tabulated import Tabulated
from ..generator.terms import Pair, Tensor
from ..inputs.equation import Equation
from ..inputs.table import Table
from ..inputs.varying import Context, read_operator
from ..redfield.terms import Redfield
from .state import read_constant


def _read_observable(of: Any, equation: Equation) -> Any:
    if of is None:
        return equation.H.constant
    op, _, is_super = read_operator(of, "of", Context({}, None), equation.space)
    if is_super or op.varies:
        raise TypeError("of must be one constant operator, such as H or the number of particles.")
    return op.constant


def _adjoint(redfield: Redfield, couplings: list[Pair], Q: np.ndarray) -> np.ndarray:
    """G+[Q], defined by tr(G+[Q] rho) = tr(Q G[rho]), for the terms G of these couplings."""
    if redfield.approximation.secular:
        return Tensor(Tabulated.of([(redfield.steady_tensor(couplings), 0)])).adjoint(Q)
    return np.sum([pair.adjoint(Q) for pair in couplings], axis=0)


@names_own_arguments
def bath_currents(
    H: Any, a_ops: Any, of: Any = None, *, sec_cutoff: float | None = None, lamb_shift: bool = False
) -> list[qutip.Qobj]:
    r"""Return, for each bath, the operator whose mean is the rate at which it changes `of`.

    If :math:`\mathcal{G}_k` is what bath :math:`k` adds to the Redfield equation, its current
    :math:`J_k` of an observable :math:`Q` has
    :math:`\mathrm{tr}(J_k \rho) = \mathrm{tr}(Q\, \mathcal{G}_k[\rho])` in every state. Use the
    operators as `e_ops`, or with ``qutip.expect``.

    Parameters
    ----------
    H, a_ops, sec_cutoff, lamb_shift
        As in `psdesolve`, and constant in time. Give the same values as for the state.
    of : qutip.Qobj, optional
        The observable. By default it is `H`, so that the current is the energy that flows into
        the system. For the particles that come from a lead, give their number.

    Returns
    -------
    list of qutip.Qobj
        One for each entry of `a_ops`.
    """
    equation = read_constant(H, {}, a_ops, sec_cutoff, lamb_shift, "bath_currents")
    given = _read_observable(of, equation)
    if not equation.baths:
        return []
    times = np.zeros(1)
    breaks = choose_breaks([], times)
    redfield = Redfield(equation, times, breaks, PROBES)
    couplings = redfield.couplings(Table([], nodes(breaks)))
    redfield.report()
    # No bath changes the trace, so a constant in the observable would only add rounding.
    basis, Q = redfield.basis, as_array(traceless(given))
    Q = Q if basis is None else rotated(Q, basis)
    currents, hermitian = [], is_hermitian([given])[0]
    # A fermionic lead is two couplings of one name: particles leave by one and enter by the other.
    for _, group in groupby(zip(equation.baths, couplings), lambda pair: pair[0].name):
        J = _adjoint(redfield, [coupling for _, coupling in group], Q)
        J = J if basis is None else rotated(J, dag(basis))
        currents.append(equation.space.operator(hermitian_part(J) if hermitian else J))
    return currents
