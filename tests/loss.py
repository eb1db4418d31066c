"""A master equation with sinks, solved as a plain ODE that also adds up the yields."""

import numpy as np
import qutip
from scipy.integrate import solve_ivp


def at(value, t):
    return value(t) if callable(value) and not isinstance(value, qutip.Qobj) else value


def with_sinks(liouvillian, sinks, rho0, tlist, e_ops):
    """Return the means and then the yields, the states, and their traces."""
    rho0 = rho0.proj() if rho0.isket else rho0
    n, steady = rho0.shape[0], isinstance(liouvillian, qutip.Qobj) and liouvillian.full()

    def slope(t, y):
        rho, G = y[: n * n].reshape(n, n).T, liouvillian(t).full() if steady is False else steady
        losses = [at(rate, t) * (L := at(op, t).full()).conj().T @ L for op, rate in sinks]
        lost = sum(A @ rho + rho @ A for A in losses) / 2 + 0 * rho
        return np.r_[G @ y[: n * n] - lost.T.ravel(), [np.trace(A @ rho) for A in losses]]

    start = np.r_[rho0.full().T.ravel(), np.zeros(len(sinks))]
    y = solve_ivp(slope, tlist[[0, -1]], start, "DOP853", tlist, rtol=1e-10, atol=1e-12).y
    states = y[: n * n].T.reshape(-1, n, n).swapaxes(1, 2)
    means = [np.einsum("ij,tji->t", op.full(), states) for op in e_ops]
    return np.array([*means, *y[n * n :]]), states, np.einsum("tii->t", states).real


def values(result):
    return np.array([*result.average_expect, *result.yields])


def bars(result, confidence=0.6827):
    return np.array([*result.error_bars(confidence), *result.yield_error_bars(confidence)])
