"""Random problems from physical families, on which the error bars are tested.

Each family draws the keywords of `psdesolve` from a generator of random numbers.
"""

from functools import partial

import numpy as np
import qutip
from measuring import dissipators
from scipy.integrate import solve_ivp

from qutip_pqsd import correlated

sx, sy, sz, sm = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()


def spread(rng, low, high):
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def problem(rng, H, psi0, end, channels, e_ops, **more):
    tlist = np.linspace(0, end, rng.choice([3, 6, 11, 31]))
    return {"H": H, "psi0": psi0, "tlist": tlist, "ops_and_rates": channels, "e_ops": e_ops, **more}


def mode_and_atom(n):
    return qutip.destroy(n) & qutip.qeye(2), qutip.qeye(n) & qutip.destroy(2)


def kerr(rng):
    """A driven Kerr cavity, which is bistable for some of the draws."""
    n, detuning, photons = int(rng.integers(24, 41)), rng.uniform(1, 4.5), rng.uniform(6, 16)
    a, drive = qutip.destroy(n), rng.uniform(0.15, 0.4) * detuning * photons**0.5
    H = detuning * (a.dag() ** 2 * a**2 / (2 * photons) - a.dag() * a) + drive * (a + a.dag())
    return problem(rng, H, qutip.basis(n, 0), rng.uniform(2, 5), [(a, 1.0)], [a.dag() * a, a])


def jaynes_cummings(rng):
    n = int(rng.integers(8, 17))
    a, s = mode_and_atom(n)
    half = a.dag() * (spread(rng, 0.5, 8) * s + spread(rng, 0.05, 1))
    H = half + half.dag() + rng.uniform(-3, 3) * a.dag() * a
    channels = [(a, spread(rng, 0.3, 2)), (s, spread(rng, 0.01, 1))]
    psi0, e_ops = qutip.basis([n, 2], [0, 1]), [a.dag() * a, s.dag() * s, a.dag() ** 2 * a**2]
    return problem(rng, H, psi0, rng.uniform(2, 5), channels, e_ops)


def laser(rng):
    """One atom that is pumped incoherently, below or above the threshold."""
    n = int(rng.integers(10, 19))
    a, s = mode_and_atom(n)
    channels = [(a, spread(rng, 0.15, 1)), (s.dag(), spread(rng, 0.2, 4)), (s, 0.05)]
    H, psi0 = a.dag() * s + s.dag() * a, qutip.basis([n, 2], [0, 0])
    return problem(rng, H, psi0, rng.uniform(2, 6), channels, [a.dag() * a, s.dag() * s])


def slow_leak(rng):
    """An atom that decays slowly, while a noisy cavity measures it."""
    n = int(rng.integers(8, 17))
    a, s = mode_and_atom(n)
    shift = rng.uniform(0.5, 2) * (2 * s.dag() * s - 1) + rng.uniform(-1, 1)
    H = shift * a.dag() * a + rng.uniform(0.5, 1.5) * (a + a.dag())
    heat = spread(rng, 0.03, 0.4)
    channels = [(a, 1 + heat), (a.dag(), heat), (s, spread(rng, 1e-4, 2e-2))]
    psi0 = qutip.basis([n, 2], [0, 1])
    return problem(rng, H, psi0, rng.uniform(3, 8), channels, [s * s.dag(), a.dag() * a])


def driven_qubit(rng):
    """A transmon of 2 to 12 levels in the laboratory frame, under a tone or a pulse."""
    n, frequency, end = int(rng.choice([2, 3, 5, 12])), rng.uniform(3, 12), rng.uniform(3, 10)
    a, rabi, width = qutip.destroy(n), spread(rng, 0.3, 2), end * spread(rng, 0.1, 3)

    def drive(t):
        return rabi * np.cos(frequency * t) * np.exp(-(((t - end / 2) / width) ** 2))

    H = [frequency * (a.dag() * a - 0.02 * a.dag() ** 2 * a**2), [a + a.dag(), drive]]
    channels = [(a, spread(rng, 0.003, 0.5)), (a.dag() * a, spread(rng, 0.003, 0.3))]
    return problem(rng, H, qutip.basis(n, 0), end, channels, [a.dag() * a, a + a.dag()])


def _spins(rng, count):
    x, y, z, down = (
        [qutip.expand_operator(op, [2] * count, k, dtype="csr") for k in range(count)]
        for op in (sx, sy, sz, sm)
    )
    hopping = rng.uniform(0, 1)
    H = sum(rng.uniform(0.3, 1) * op for op in x)
    for k in range(count - 1):
        H += z[k] * z[k + 1] + hopping * (x[k] * x[k + 1] + y[k] * y[k + 1])
    return H, qutip.basis([2] * count, rng.integers(0, 2, count).tolist()), x, z, down


def chain(rng):
    H, psi0, _, z, down = _spins(rng, int(rng.integers(4, 8)))
    if rng.random() < 0.5:
        channels = [(op, spread(rng, 0.01, 0.5)) for op in down]
    else:
        channels = [(down[0].dag(), spread(rng, 0.1, 3)), (down[-1], spread(rng, 0.1, 3))]
    return problem(rng, H, psi0, rng.uniform(1, 4), channels, [z[0], z[1] * z[2], sum(z)])


def signed_rates(rng):
    """An atom in a cavity, with one rate that is negative for a part of the time or all of it."""
    n, size, frequency = int(rng.integers(2, 8)), spread(rng, 1e-3, 0.3), rng.uniform(1, 5)
    a, s = mode_and_atom(n)
    H = rng.uniform(0, 2) * (a.dag() * s + s.dag() * a) + rng.uniform(0, 1) * (s + s.dag())
    signed = (s, lambda t: size * (0.3 + np.sin(frequency * t)))
    if rng.random() < 0.5:
        signed = (s.dag() * s, -size)
    channels = [(a, 1.0), (a.dag(), spread(rng, 0.01, 0.3)), signed]
    psi0 = qutip.basis([n, 2], [0, 1])
    return problem(rng, H, psi0, rng.uniform(1, 4), channels, [s.dag() * s, a.dag() * a])


def redfield(rng):
    """A non-secular Ohmic bath, on the end of a chain or on the cavity of a Rabi model."""
    if rng.random() < 0.5:
        H, psi0, x, z, _ = _spins(rng, int(rng.integers(3, 6)))
        coupling, e_ops = x[0], [z[0], z[-1]]
    else:
        n = int(rng.integers(5, 11))
        a, s = mode_and_atom(n)
        coupling, e_ops = a + a.dag(), [a.dag() * a, s.dag() * s]
        H = 2 * (sum(e_ops) + rng.uniform(0.1, 0.7) * coupling * (s + s.dag()))
        psi0 = qutip.basis([n, 2], [1, 0])
    bath = qutip.OhmicEnvironment(spread(rng, 0.2, 4), spread(rng, 0.003, 0.05), 20.0, 1.0)
    more = {"a_ops": [(coupling, bath)], "sec_cutoff": -1}
    return problem(rng, H, psi0, rng.uniform(2, 8), [], e_ops, **more)


def shelving(rng):
    """A driven atom in a cavity leaks into a dark level, which decays into another."""
    n, phase = int(rng.integers(4, 10)), np.exp(2j * np.pi * rng.random())
    a = qutip.destroy(n) & qutip.qeye(4)
    s, leak, onward = (qutip.qeye(n) & qutip.projection(4, *k) for k in ((0, 1), (2, 1), (3, 2)))
    half = a.dag() * (rng.uniform(0.5, 2) * phase * s + rng.uniform(0.3, 0.8))
    H, frequency = half + half.dag(), rng.uniform(0.3, 3)
    if rng.random() < 0.5:
        H = [H, [s + s.dag(), lambda t: np.cos(frequency * t)]]
    channels = [(a, 1.0), (s, 1.0), (leak, spread(rng, 1e-4, 2e-2)), (onward, spread(rng, 1e-3, 1))]
    e_ops = [leak * leak.dag(), onward * onward.dag(), leak * leak.dag() + onward * onward.dag()]
    return problem(rng, H, qutip.basis([n, 4], [0, 0]), rng.uniform(3, 12), channels, e_ops)


def hot_loss(rng):
    """Electrons among unequal nuclei, or a warm chain with a trap, each from a mixed state."""
    count = int(rng.integers(3, 7))
    H, _, x, z, _ = _spins(rng, count)
    y, frequency = [-1j * b * a for a, b in zip(x, z)], rng.uniform(1, 6)
    rate = spread(rng, 0.05, 3)
    rate = rate if rng.random() < 0.6 else partial(_pulsed, rate, frequency)
    if rng.random() < 0.6:
        singlet = (1 - x[0] * x[1] - y[0] * y[1] - z[0] * z[1]) / 4
        H = rng.uniform(0, 2) * (z[0] + z[1])
        for k in range(2, count):
            H += sum(rng.uniform(0.2, 1.5) * s[k % 2] * s[k] for s in (x, y, z))
        rho0, sinks = singlet.unit(), [(singlet, rate), (1 - singlet, spread(rng, 0.01, 1))]
        channels = [(s[k], spread(rng, 0.002, 0.2)) for s in (x, y, z) for k in (0, 1)]
        e_ops = [singlet, z[0] * z[1]]
    else:
        rho0 = (-sum(z) * spread(rng, 0.1, 2) - rng.uniform(0, 1) * x[0]).expm().unit()
        sinks, e_ops = [(x[-1] - 1j * y[-1], rate)], [z[0], x[0] + 1j * y[1]]
        channels = [(x[0] + 1j * y[0], spread(rng, 0.002, 0.3))]
    channels = channels if rng.random() < 0.8 else []
    return problem(rng, H, rho0, rng.uniform(1, 5), channels, e_ops, sinks=sinks)


def _pulsed(rate, frequency, t):
    return 2 * rate * np.sin(frequency * t) ** 2


def correlated_baths(rng):
    """Noise that reaches two or three spins with delays, or with constant complex correlations."""
    H, psi0, x, z, _ = _spins(rng, int(rng.integers(3, 6)))
    count = int(rng.integers(2, 4))
    ops = x[:count] if rng.random() < 0.5 else [a + b * a / 2 for a, b in zip(x[:count], z)]
    bath = qutip.OhmicEnvironment(spread(rng, 0.2, 4), spread(rng, 0.003, 0.04), 20.0, 1.0)
    share, delays = rng.uniform(0.3, 1), rng.uniform(0, 1, count)

    def matrix(w):
        phases = np.exp(1j * w * delays)
        return share * np.outer(phases, phases.conj()) + (1 - share) * np.eye(count)

    entry = correlated(ops, bath, matrix(3.0))
    if rng.random() < 0.5:
        entry = correlated(ops, lambda w: bath.power_spectrum(w) * matrix(w))
    more = {"a_ops": [entry], "sec_cutoff": -1}
    return problem(rng, H, psi0, rng.uniform(2, 8), [], [z[0], x[0] * x[1]], **more)


FAMILIES = (
    kerr,
    jaynes_cummings,
    laser,
    slow_leak,
    driven_qubit,
    chain,
    signed_rates,
    redfield,
    shelving,
    hot_loss,
    correlated_baths,
)


def _pairs(H, entry):
    """X and Y of each operator of a correlated bath, from the definition."""
    levels, vectors = np.linalg.eigh(H.full())

    def spectra(w):
        constant = entry.correlations is not None
        return (
            entry.spectrum.power_spectrum(w) * entry.correlations if constant else entry.spectrum(w)
        )

    S = np.array([[spectra(b - a) for b in levels] for a in levels])
    Xs = np.array([op.full() for op in entry.operators])
    Ys = np.einsum("ijab,bij->aij", S / 2, vectors.conj().T @ Xs @ vectors)
    return list(zip(Xs, vectors @ Ys @ vectors.conj().T))


def by_ode(call):
    """The expectation values and the yields from SciPy, where QuTiP has no such equation."""
    H, start, tlist = call["H"], call["psi0"], call["tlist"]
    pairs = [(op.full(), rate / 2 * op.full()) for op, rate in call["ops_and_rates"]]
    pairs += [pair for entry in call.get("a_ops", ()) for pair in _pairs(H, entry)]
    K = 1j * H.full() + sum(X.conj().T @ Y for X, Y in pairs)
    sinks, n = [((op.dag() * op).full(), rate) for op, rate in call.get("sinks", ())], len(K)

    def change(t, y):
        rho = y[: n * n].reshape(n, n)
        lost = [(rate(t) if callable(rate) else rate) * A @ rho for A, rate in sinks]
        half = sum(Y @ rho @ X.conj().T for X, Y in pairs) - K @ rho - sum(lost) / 2
        return np.append(half + half.conj().T, [np.trace(each) for each in lost])

    first = np.append(qutip.ket2dm(start).full() if start.isket else start.full(), [0] * len(sinks))
    y = solve_ivp(change, tlist[[0, -1]], first, "DOP853", tlist, rtol=1e-12, atol=1e-14).y
    return [*(op.full().T.ravel() @ y[: n * n] for op in call["e_ops"]), *y[n * n :]]


def exact(call):
    """The expectation values from QuTiP, or else `by_ode`."""
    if "sinks" in call or not all(isinstance(x, tuple) for x in call.get("a_ops", ())):
        return by_ode(call)
    common = call["H"], call["psi0"], call["tlist"]
    options = {"atol": 1e-14, "rtol": 1e-12, "nsteps": 10**7, "method": "dop853"}
    more = {"e_ops": call["e_ops"], "options": options}
    if "a_ops" in call:
        return qutip.brmesolve(*common, call["a_ops"], sec_cutoff=-1, **more).expect
    return qutip.mesolve(*common, dissipators(call["ops_and_rates"]), **more).expect
