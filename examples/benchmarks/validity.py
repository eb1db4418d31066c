"""The ValidityWarning beside the true distance of a Markovian equation from the one with memory.

Each case is a random system of two to four levels, with a random drive and bath. The distance is
the greatest trace distance of the two states, at 41 times. Both equations have the Lamb shift, and
neither has a secular approximation. The limits of the warning were set on seeds below 1000.
"""

import sys
import warnings
from functools import partial
from unittest import mock

import numpy as np
import qutip
from measuring import QUIET, in_turn, use_one_core, verdict

from qutip_pqsd import ValidityWarning, models, psdesolve
from qutip_pqsd.redfield.filter import Filter
from qutip_pqsd.redfield.markovian import Markovian

FIRST_SEED, CASES = int((sys.argv[1:] or [1000])[0]), 500
HOLDS, FAILS = 0.03, 0.1  # distances. Between them either answer is fair.
OPTIONS = QUIET | {"method": "full", "atol": 1e-3, "rtol": 1e-3}


def between(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def random_drive(rng, end):
    """A wave, a sweep or a pulse."""
    height, w = between(rng, 0.1, 3), between(rng, 0.1, 5)
    centre, width = end * rng.uniform(0.2, 0.8), end * between(rng, 0.02, 0.2)
    return [
        lambda t: height * np.cos(w * t),
        lambda t: height * (2 * t / end - 1),
        lambda t: height * np.exp(-(((t - centre) / width) ** 2)) * np.cos(w * t),
    ][rng.integers(3)]


def random_bath(rng, slow):
    """A function from a strength to an environment."""
    T, width = between(rng, 0.05, 1), between(rng, 0.01, 1) if slow else between(rng, 0.5, 10)
    w0 = between(rng, 0.2, 2) if slow else width
    return [
        lambda x: qutip.OhmicEnvironment(T, x, width, 1),
        lambda x: qutip.DrudeLorentzEnvironment(T, x, width),
        lambda x: qutip.UnderDampedEnvironment(T, x**0.5, width, w0),
    ][rng.integers(3)]


def random_call(seed, driven):
    """Either a drive with a fast bath, or a slow bath with no drive."""
    rng = np.random.default_rng([seed, driven])
    n, end = int(rng.integers(2, 5)), between(rng, 30, 300)

    def operator():
        matrix = rng.standard_normal((n, n, 2)) @ [1, 1j]
        matrix = matrix + matrix.conj().T - 2 * matrix.trace().real / n * np.eye(n)
        return qutip.Qobj(matrix / np.linalg.norm(matrix, 2))

    H, X, bath = operator(), operator(), random_bath(rng, slow=not driven)
    # The strength is such that the state decays by a random amount, from 0.3 to 10 lifetimes.
    gaps = np.subtract.outer(*[H.eigenenergies()] * 2).ravel()
    strength = between(rng, 0.3, 10) / end / bath(1.0).power_spectrum(gaps).mean()
    # But the bath's field stays below a third of the gaps, or no equation of second order holds.
    w = np.linspace(-10, 10, 20001)
    strength = min(strength, 0.1 * 2 * np.pi / (20 * bath(1.0).power_spectrum(w).mean()))
    H = [H, [operator(), random_drive(rng, end)]] if driven else H
    psi0 = qutip.Qobj(rng.standard_normal((n, 2)) @ [1, 1j]).unit()
    return H, psi0, np.linspace(0, end, 41), [(X, bath(strength))]


def outcome(call):
    """Whether it warns, and the true distance."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plain = psdesolve(*call, sec_cutoff=-1, lamb_shift=True, options=OPTIONS)
        exact = psdesolve(*call, bath_memory=True, options=OPTIONS)
    distance = max((a - b).norm() / 2 for a, b in zip(plain.states, exact.states))
    return any(each.category is ValidityWarning for each in caught), distance


def calibrate(name, driven):
    seeds = range(FIRST_SEED, FIRST_SEED + CASES)
    warned, distances = map(np.array, zip(*(outcome(random_call(k, driven)) for k in seeds)))
    print(f"{name}: {CASES} cases")
    for low, high in (0, HOLDS), (HOLDS, FAILS), (FAILS, np.inf):
        chosen = (distances >= low) & (distances < high)
        print(f"  distance {low} to {high}: {warned[chosen].sum()} of {chosen.sum()} warn")
    print(f"  the greatest distance without a warning: {distances[~warned].max():.2g}")


def cost(name, call, **keywords):
    """Time the call with the two measurements, and without them."""

    def run(measured):
        with mock.patch.object(
            Markovian, "inspect", Markovian.inspect if measured else Filter.inspect
        ):
            psdesolve(*call, **keywords, options=QUIET)

    rounds = [in_turn(partial(run, True), partial(run, False)) for _ in range(5)]
    share = np.median([1 - without[0] / whole[0] for whole, without in rounds])
    print(f"{name:28}{share:6.1%} of the call, target 10%: {verdict(share < 0.1)}")


if __name__ == "__main__":
    use_one_core()
    print("\nThe ValidityWarning, against the equation with memory.")
    calibrate("a drive and a fast bath", True)
    calibrate("a slow bath and no drive", False)
    warnings.simplefilter("ignore")
    for name, m in (
        ("wire(6)", models.wire(6)),
        *((f"anneal({k})", models.anneal(k)) for k in (4, 6)),
    ):
        call = m.H, m.psi0, m.tlist, m.a_ops, -1
        cost(name, call, e_ops=m.e_ops, target_tol=0.005)
    sx, sz = qutip.sigmax(), qutip.sigmaz()
    rest = (
        qutip.basis(2, 0),
        np.linspace(0, 80, 41),
        [(sz, qutip.OhmicEnvironment(0.5, 0.002, 10, 1))],
    )
    cost("qubit", (sx + sz, *rest), e_ops=[sz])
    cost("qubit in a sweep", ([sx, [sz, lambda t: t / 20 - 2]], *rest), e_ops=[sz])
