"""`psdesolve`: a thin function over `PSDESolver`."""

from typing import Any

import qutip

from .results.result import PSDEResult
from .solver import PSDESolver


def psdesolve(
    H: Any,
    psi0: qutip.Qobj | None = None,
    tlist: Any = None,
    sc_ops: Any = (),
    heterodyne: bool = True,
    *,
    e_ops: Any = None,
    args: dict[str, Any] | None = None,
    ntraj: int = 500,
    options: dict[str, Any] | None = None,
    seeds: Any = None,
    target_tol: Any = None,
    timeout: float | None = None,
    c_ops: Any = None,
    ops_and_rates: Any = None,
    a_ops: Any = None,
    sec_cutoff: float = 0.1,
    rho0: qutip.Qobj | None = None,
    state: qutip.Qobj | None = None,
) -> PSDEResult:
    r"""Unravel a master equation with rates of either sign into diffusive trajectories.

    .. math::

        \dot\rho = -i[H, \rho] + \sum_j c_j \left( L_j \rho L_j^\dagger
        - \tfrac12 \{ L_j^\dagger L_j, \rho \} \right)

    Parameters
    ----------
    H : qutip.Qobj, qutip.QobjEvo, list or callable
        The Hamiltonian or a Liouvillian, in any form that ``mesolve`` takes.
    psi0 : qutip.Qobj
        The initial ket, or a density matrix, whose eigenvectors are then sampled.
    tlist : array_like
        The output times, in order. The first is the initial time.
    sc_ops : list
        The channels. A tuple ``(op, rate)`` has a signed rate: a number, or any of QuTiP's
        coefficients. An operator, a QobjEvo or a list ``[op, f]`` is an amplitude, with rate 1. A
        superoperator, with or without a coefficient, is added to the generator.
    heterodyne : bool
        Complex noise, as in the paper. False gives the homodyne trajectories of ``ssesolve``, and
        needs channels that are operators with no negative rate.
    e_ops : qutip.Qobj, qutip.QobjEvo, callable, or a list or dict of them
        What to average. A callable ``f(t, psi)`` returns a number or an array. It gets the
        projector instead if its second parameter is named ``rho``, or if it fails on a ket.
    args : dict
        The parameters of time-dependent terms.
    ntraj : int
        The number of trajectories; with `target_tol` or `timeout`, the most.
    options : dict
        See :ref:`options`.
    seeds : int, numpy.random.SeedSequence, or a list of them
        One seed to spawn all others from, or one for each trajectory, such as ``result.seeds``.
    target_tol : float, (atol, rtol), or one such pair for each of `e_ops`
        Stop once every standard error is within ``atol + rtol * abs(mean)``.
    timeout : float
        Start no new block of trajectories after this many seconds.
    c_ops, ops_and_rates : list
        More channels, under the names of ``mesolve`` and ``nm_mcsolve``. In `ops_and_rates` a list
        ``[op, rate]`` has a signed rate too.
    a_ops : list of (operator, spectrum)
        Bloch-Redfield couplings, as in ``brmesolve``. A spectrum is a function of ``w``, a string,
        a coefficient or an environment.
    sec_cutoff : float
        As in ``brmesolve``. -1 makes no secular approximation, and builds no superoperator.
    rho0, state : qutip.Qobj
        Other names for `psi0`.

    Returns
    -------
    PSDEResult
        After Ctrl-C it holds the finished trajectories. If an error ends the run, they are in the
        error's ``partial_result``.

    Warns
    -----
    PositivityWarning
        If trajectories needed signed weights.
    SampleSizeWarning
        If those weights have eaten the sample.
    """
    states = [given for given in (psi0, rho0, state) if given is not None]
    if len(states) != 1:
        raise TypeError("Give the initial state once, as psi0 (or as rho0 or state).")
    if tlist is None:
        raise TypeError("Give the output times as tlist.")
    solver = PSDESolver(
        H,
        sc_ops,
        heterodyne,
        c_ops=c_ops,
        ops_and_rates=ops_and_rates,
        a_ops=a_ops,
        sec_cutoff=sec_cutoff,
        args=args,
        tlist=tlist,
        options=options,
    )
    return solver.run(
        states[0], tlist, ntraj, e_ops=e_ops, target_tol=target_tol, timeout=timeout, seeds=seeds
    )
