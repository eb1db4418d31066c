"""The Floquet-Redfield equation from its definition, and a problem without any symmetry."""

import numpy as np
import qutip
import scipy.linalg
from scipy.integrate import solve_ivp
from support import random_hermitian, solve

PERIOD = 2.3


def floquet_redfield(H, rho, tlist, e_ops, period, a_ops, sec_cutoff=0.1, c_ops=(), gamma=None):
    """The means, from 64 samples of a period. Quasi-energies count to nine decimals.

    `gamma(bath, w)` is Gamma, and by default half the spectrum.
    """
    H, start, count, frequency = qutip.QobjEvo(H), tlist[0], 64, 2 * np.pi / period
    n, one = H.shape[0], np.eye(H.shape[0])

    def evolution(generator, size):
        def slope(t, y):
            return (generator(t) @ y.reshape(size, size)).ravel()

        first, tight = np.eye(size).ravel() + 0j, {"rtol": 1e-12, "atol": 1e-13}
        found = solve_ivp(slope, (0, period), first, "DOP853", dense_output=True, **tight).sol
        return lambda t: found(t).reshape(size, size)

    def tensor(X, Y):
        K = X.conj().T @ Y
        return (
            np.kron(Y, X.conj()) + np.kron(X, Y.conj()) - np.kron(K, one) - np.kron(one, K.conj())
        )

    U = evolution(lambda t: -1j * H(start + t).full(), n)
    triangle, first = scipy.linalg.schur(U(period), output="complex")
    energies = -np.angle(triangle.diagonal()) / period

    def seen(op, t):
        modes = U(t) @ first * np.exp(1j * energies * t)
        return modes.conj().T @ qutip.QobjEvo(op)(start + t).full() @ modes

    k, R = np.fft.fftfreq(count, 1 / count)[:, None, None], 0
    w = np.round(energies - energies[:, None] - frequency * k, 9) + 0.0
    for op, bath in a_ops:
        Xs = np.array([seen(op, t) for t in period * np.arange(count) / count])
        spectrum = np.vectorize(getattr(bath, "power_spectrum", bath), [float])
        lines = np.fft.fft(Xs, axis=0) * (gamma(bath, w) if gamma else spectrum(w) / 2)
        R = R + np.fft.fft(list(map(tensor, Xs, np.fft.ifft(lines, axis=0))), axis=0) / count
    bohr = np.subtract.outer(energies, energies).ravel()
    if sec_cutoff >= 0:
        gaps = np.diff(np.r_[np.sort(energies), energies.min() + frequency])
        R = R * (
            np.abs(bohr[:, None] - bohr + frequency * k) < sec_cutoff * gaps[gaps > 1e-8].min()
        )

    def generator(t):
        out = np.tensordot(np.exp(1j * frequency * t * k.ravel()), R, 1) - 1j * np.diag(bohr)
        return out + sum(tensor(L := seen(op, t), L / 2) for op in c_ops)

    M, x, found = evolution(generator, n * n), seen(qutip.ket2dm(rho), 0).ravel(), []
    for turns, t in zip(*np.divmod(np.subtract(tlist, start), period)):
        state = M(t) @ np.linalg.matrix_power(M(period), int(turns)) @ x
        found.append([np.vdot(seen(op, t), state).real for op in e_ops])
    return np.transpose(found)


def problem(n, alpha, seed=1):
    """Two drives, a constant and a periodic coupling, all complex, as the keywords of a call."""
    rng, w = np.random.default_rng(seed), 2 * np.pi / PERIOD
    H0, H1, H2, X0, X1, X2, *e_ops = (random_hermitian(n, rng) for _ in range(8))
    bath = qutip.OhmicEnvironment(T=0.7, alpha=alpha, wc=6.0, s=1.0)
    return {
        "H": [2 * H0, [H1, lambda t: np.cos(w * t)], [H2, lambda t: np.sin(2 * w * t + 0.3) / 2]],
        "psi0": qutip.Qobj(rng.standard_normal((n, 2)) @ [1, 1j]).unit(),
        "a_ops": [(X0, bath), (qutip.QobjEvo([X1, [X2, lambda t: np.cos(w * t)]]), bath)],
        "e_ops": e_ops,
        "period": PERIOD,
    }


def exact(call, **more):
    """Its means for the keywords of a call."""
    call = {key: value for key, value in (call | more).items() if key != "lamb_shift"}
    return floquet_redfield(rho=call.pop("psi0"), **call)


def at_full_rank(call, options=None, **more):
    return solve(**call | more, options={"method": "full", **(options or {})})


def assert_within_bars(result, expected, widest, slack=3e-8):
    """The slack is for the error of the reference."""
    bars = np.array(result.error_bars(0.95))
    np.testing.assert_array_less(np.abs(np.array(result.expect) - expected), bars + slack)
    assert bars.max() < widest
