"""What the tests share."""

import numpy as np
import pytest
import qutip

from qutip_pqsd import psdesolve

sx, sy, sz, sm = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()
up, down = qutip.basis(2, 0), qutip.basis(2, 1)
plus = (up + down).unit()
TIGHT = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**7}

# A normal deviate passes 4.5 once in 150,000 times, and no test looks at more than 600 points.
SIGMAS = 4.5
BIAS = 2e-3  # of an observable's scale, as promised for the automatic step

weighted = pytest.mark.filterwarnings(
    "ignore::qutip_pqsd.PositivityWarning", "ignore::qutip_pqsd.SampleSizeWarning"
)


def solve(*args, options=None, seeds=1, **kwargs):
    options = {"progress_bar": "", **(options or {})}
    return psdesolve(*args, options=options, seeds=seeds, **kwargs)


def run(model, ntraj, seeds=1, **options):
    return solve(
        model.H,
        model.psi0,
        model.tlist,
        model.ops_and_rates,
        e_ops=model.e_ops,
        ntraj=ntraj,
        seeds=seeds,
        options=options,
    )


def run_redfield(model, ntraj=500, seeds=1, target_tol=None, **options):
    call = {"a_ops": model.a_ops, "sec_cutoff": -1, "e_ops": model.e_ops, "target_tol": target_tol}
    return solve(
        model.H, model.psi0, model.tlist, **call, ntraj=ntraj, seeds=seeds, options=options
    )


def errors(result):
    return np.array(result.std_expect) / np.sqrt(result.num_trajectories)


def assert_agrees(result, exact):
    """Within the error bars and the promised bias, in a run that would notice a 25% mistake."""
    exact = np.array(exact)
    scale = np.abs(exact).max(axis=1, keepdims=True)
    bound = SIGMAS * errors(result) + BIAS * scale
    np.testing.assert_array_less(np.abs(np.array(result.average_expect) - exact), bound + 1e-9)
    assert (bound / scale).max(axis=1).min() < 0.125


def assert_same_mean(a, b):
    """Two independent samples, along their first axes."""
    error = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
    np.testing.assert_array_less(np.abs(a.mean(axis=0) - b.mean(axis=0)), SIGMAS * error + 1e-9)


def master(H, state, tlist, ops_and_rates, e_ops, **options):
    """mesolve with signed rates, built from QuTiP alone."""
    terms = [
        qutip.lindblad_dissipator(op) * (qutip.coefficient(rate) if callable(rate) else rate)
        for op, rate in ops_and_rates
    ]
    return qutip.mesolve(H, state, tlist, terms, e_ops=e_ops, options=TIGHT | options).expect


def random_operator(n, rng):
    return qutip.Qobj(rng.standard_normal((n, n, 2)) @ [1, 1j] / np.sqrt(2 * n))


def random_hermitian(n, rng):
    op = random_operator(n, rng)
    return op + op.dag()


def random_symmetric(n, rng):
    return qutip.Qobj(random_hermitian(n, rng).full().real)


def tensor_of(function, n):
    """R[i, j, k, l] = <i| function(|k><l|) |j>."""
    units = np.eye(n * n).reshape(n * n, n, n)
    return np.array([function(unit) for unit in units]).reshape([n] * 4).transpose(2, 3, 0, 1)


def ohmic(strength, temperature):
    def spectrum(w):
        return strength * (w / -np.expm1(-w / temperature) if abs(w) > 1e-9 else temperature)

    return spectrum


def spins(count):
    """The lists of sx, sy and sz on each of so many spins."""
    return (
        [qutip.expand_operator(op, [2] * count, k, dtype="csr") for k in range(count)]
        for op in (sx, sy, sz)
    )


def redfield_liouvillian(H, a_ops, cutoff=-1):
    """The Redfield equation from its definition. Energies count to nine decimals."""
    energies, vectors = np.linalg.eigh(H.full())
    gaps = np.round(energies[None] - energies[:, None], 9) + 0.0
    one, tensor = np.eye(len(gaps)), 0
    for op, bath in a_ops:
        X = vectors.conj().T @ op.full() @ vectors
        Y = X * np.vectorize(getattr(bath, "power_spectrum", bath), [float])(gaps) / 2
        tensor += np.kron(X.T, Y) + np.kron(Y.conj(), X)
        tensor -= np.kron(one, X @ Y) + np.kron((X @ Y).conj(), one)
    if cutoff >= 0:
        mismatches = np.abs(np.subtract.outer(gaps.ravel("F"), gaps.ravel("F")))
        tensor *= mismatches < cutoff * gaps[gaps > 0].min() - 1e-8
    turn = np.kron(vectors.conj(), vectors)
    generator = qutip.liouvillian(H)
    return generator + qutip.Qobj(turn @ tensor @ turn.conj().T, dims=generator.dims)
