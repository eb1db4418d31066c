"""`bath_currents`, the rate at which each bath changes an observable."""

from typing import Any

import numpy as np
import qutip

from ..assembly import PROBES
from ..errors import names_own_arguments
from ..generator.matrices import as_array, dag, hermitian_part, is_hermitian, rotated, traceless
from ..generator.polynomials import nodes
from ..inputs.equation import Equation, read_approximation
from ..inputs.table import Table
from ..inputs.varying import Context, read_operator
from ..redfield import filter_for
from ..redfield.filter import Stretch
from ..redfield.readings import History
from .state import read_constant


def _read_observable(of: Any, equation: Equation) -> Any:
    if of is None:
        return equation.H.constant
    op, _, is_super = read_operator(of, "of", Context({}, None), equation.space)
    if is_super or op.varies:
        raise TypeError("of must be one constant operator, such as H or the number of particles.")
    return op.constant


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
    approximation = read_approximation(sec_cutoff, lamb_shift)
    equation = read_constant(H, {}, a_ops, approximation, "bath_currents")
    given = _read_observable(of, equation)
    if not equation.baths:
        return []
    now = np.zeros(1)
    stretch = Stretch(now, now[[0, 0]], PROBES, History(), keep_tensor=True)
    baths = filter_for(equation)(equation, stretch)
    pairs = iter(baths.pairs(Table([], nodes(stretch.breaks))))
    baths.report()
    # No bath changes the trace, so a constant in the observable would only add rounding.
    basis, Q = baths.basis, as_array(traceless(given))
    Q = Q if basis is None else rotated(Q, basis)
    currents, hermitian = [], is_hermitian([given])[0]
    for bath in equation.baths:
        terms = baths.combined([next(pairs) for _ in bath.couplings]).terms
        J = np.sum([term.adjoint(Q) for term in terms], axis=0)
        J = J if basis is None else rotated(J, dag(basis))
        currents.append(equation.space.operator(hermitian_part(J) if hermitian else J))
    return currents
