"""The error that a window reports beside its true error, on random Redfield equations.

Both the exact equation and that of the window are solved at full rank, so that nothing is noise.
"""

import warnings
from collections import defaultdict

import numpy as np
import qutip
from measuring import QUIET, verdict

from qutip_pqsd import psdesolve

SEEDS = range(2000, 2048)
SPINS = 8
PAULIS = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()


def on(op, site):
    return qutip.expand_operator(op, [2] * SPINS, site, dtype="csr")


def bonds(shape, rng):
    """Pairs of spins, each with the strength of its coupling."""
    if shape == "long range":
        power = rng.uniform(1.5, 3)
        return [(i, j, (j - i) ** -power) for j in range(SPINS) for i in range(j)]
    pairs = [(i, i + 1) for i in range(SPINS - 1)] + [(0, SPINS - 1)] * (shape == "ring")
    if shape == "ladder":
        pairs = [(i, i + 1) for i in range(0, SPINS, 2)] + [(i, i + 2) for i in range(SPINS - 2)]
    return [(i, j, rng.uniform(0.6, 1.2)) for i, j in pairs]


def bath(kind, rng):
    temperature, strength = np.exp(rng.uniform(-1.2, 1.6)), np.exp(rng.uniform(-4.6, -3))
    if kind == "Drude":
        return qutip.DrudeLorentzEnvironment(temperature, strength, np.exp(rng.uniform(-0.7, 2)))
    if kind == "mode":
        width, frequency = rng.uniform(0.5, 3), rng.uniform(1, 4)
        return qutip.UnderDampedEnvironment(temperature, 3 * strength**0.5, width, frequency)
    return qutip.OhmicEnvironment(temperature * (kind == "Ohmic"), strength, 10.0, 1.0)


def problem(seed):
    """The kind of its bath, and its call."""
    rng = np.random.default_rng(seed)
    exchange, fields = rng.uniform(-0.7, 0.7, 3), rng.uniform(-0.7, 0.7, 3) * (rng.random(3) < 0.6)
    H = sum(
        strength * J * on(op, i) * on(op, j)
        for i, j, strength in bonds(rng.choice(["chain", "ring", "ladder", "long range"]), rng)
        for J, op in zip(exchange, PAULIS)
    )
    H += sum(h * on(op, i) for i in range(SPINS) for h, op in zip(fields, PAULIS))
    kind, sites = ["Ohmic", "Ohmic at T = 0", "Drude", "mode"][seed % 4], rng.permutation(SPINS)
    couplings = [on(PAULIS[rng.integers(3)], site) for site in sites[: rng.integers(1, 3)]]
    if rng.random() < 0.25:
        couplings = [sum(couplings) + on(PAULIS[0], sites[2])]
    states = [
        qutip.basis([2] * SPINS, [0] * SPINS),
        qutip.basis([2] * SPINS, [0, 1] * (SPINS // 2)),
        H.to("dense").groundstate()[1],
    ]
    e_ops = [on(PAULIS[2], sites[0]), on(PAULIS[0], sites[1]) * on(PAULIS[0], sites[2]), H / SPINS]
    call = {"H": H, "psi0": states[rng.integers(3)], "e_ops": e_ops, "sec_cutoff": -1}
    call |= {"tlist": np.linspace(0, np.exp(rng.uniform(0, 3)), 21)}
    call |= {"a_ops": [(X, bath(kind, rng)) for X in couplings]}
    call |= [{}, {}, {"lamb_shift": True}, {"bath_memory": True}][rng.integers(4)]
    return kind, call, int(rng.integers(2, 7))


def compare(seed):
    """The kind of bath, and for each observable the most that its true error is of its bar."""
    kind, call, window = problem(seed)
    options = QUIET | {"rank": 2**SPINS, "atol": 1e-5, "rtol": 1e-5}
    exact, ours = (psdesolve(**call, window=w, options=options) for w in (None, window))
    errors = np.abs(np.subtract(ours.average_expect, exact.average_expect))
    bars = np.add(ours.error_bars(), exact.error_bars()) + 1e-12  # rounding of a zero
    return kind, (errors[:, 1:] / bars[:, 1:]).max(axis=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("\nWindows on random equations: the true error over the error bar, for each observable.")
    ratios = defaultdict(list)
    for seed in SEEDS:
        kind, found = compare(seed)
        ratios[kind] += found.tolist()
    for kind, found in ratios.items():
        held = np.mean(np.array(found) <= 1)
        print(
            f"{kind:16} held {held:.1%}, median {np.median(found):.2f}, largest {max(found):.2f}, "
            f"target 95%: {verdict(held >= 0.95)}"
        )
