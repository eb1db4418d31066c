"""`rate_operator`, the paper's generalised transition rate operator."""

from typing import Any

import numpy as np
import qutip

from .. import limits
from ..assembly import assemble
from ..errors import names_own_arguments
from ..inputs.equation import read_approximation, read_equation
from ..inputs.states import read_state, read_time, read_times


@names_own_arguments
def rate_operator(
    psi: qutip.Qobj,
    sc_ops: Any = (),
    t: float = 0.0,
    *,
    H: Any = None,
    a_ops: Any = None,
    sec_cutoff: float = 0.1,
    lamb_shift: bool = False,
    args: dict[str, Any] | None = None,
    tlist: Any = None,
) -> qutip.Qobj:
    r"""Return the rate operator at a state.

    .. math::

        W = \sum_j c_j (L_j - l_j) |\psi\rangle\langle\psi| (L_j - l_j)^\dagger,
        \qquad l_j = \langle\psi| L_j |\psi\rangle

    Parameters
    ----------
    psi : qutip.Qobj
        A ket.
    sc_ops : list
        The channels, as in `psdesolve`.
    t : float
        The time.
    H, a_ops, sec_cutoff, lamb_shift, args
        As in `psdesolve`. `H` matters only as a Liouvillian or together with `a_ops`.
    tlist : array_like, optional
        The times of any coefficients that are given as arrays.

    Returns
    -------
    qutip.Qobj
    """
    if not isinstance(psi, qutip.Qobj) or not psi.isket:
        raise TypeError("psi must be a ket: the call is rate_operator(psi, sc_ops, t).")
    t = read_time(t, "t")
    limits.require(32.0 * psi.shape[0] ** 2, "The rate operator", "Use a smaller space.")
    if H is None and a_ops:
        raise TypeError("a_ops needs the Hamiltonian: pass it as H=.")
    times = None if tlist is None else read_times(tlist)
    H = 0 * psi.proj() if H is None else H
    equation = read_equation(
        H,
        {"sc_ops": sc_ops, "sinks": None},
        a_ops,
        read_approximation(sec_cutoff, lamb_shift),
        args,
        times,
    )
    ket = read_state(psi, equation.space, "psi").kets[0]
    _, ops, rates = assemble(equation, np.array([t])).lab_snapshot(t)
    v = np.array([L @ ket for L in ops]).reshape(len(ops), len(ket))
    v = v - np.outer(v @ ket.conj(), ket)
    W = (v.T * rates) @ v.conj()
    return equation.space.operator((W + W.conj().T) / 2)
