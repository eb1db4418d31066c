"""Bath memory: the time to read hard baths, and a long drive beside HEOM."""

import warnings

import numpy as np
import qutip
from measuring import QUIET, timed, use_one_core, warm_up
from qutip.solver.heom import HEOMSolver

from qutip_pqsd import psdesolve, redfield_to_lindblad

SX, SZ, UP = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0)
H = qutip.QobjEvo([SZ / 2, [SX, lambda t: 0.8 * np.cos(t)]])
DRUDE = qutip.DrudeLorentzEnvironment(T=0.5, lam=0.01, gamma=0.5)


def baths():
    from_density, w = qutip.BosonicEnvironment.from_spectral_density, np.linspace(0, 30, 1501)
    noise = np.random.default_rng(0).normal(1, 0.02, len(w))
    yield "Drude", DRUDE
    yield "Ohmic at T = 0", qutip.OhmicEnvironment(T=0, alpha=0.02, wc=2.0, s=1.0)
    yield "hard cutoff", from_density(lambda w: 0.005 * w, wMax=5, T=0.5)
    yield "noisy table", from_density(0.005 * w * np.exp(-w / 2) * noise, w, T=0.5)


def times(cycles):
    return np.linspace(0, 2 * np.pi * cycles, cycles + 1)


def ours(bath, cycles):
    call = {"a_ops": [(SZ, bath)], "bath_memory": True, "e_ops": [SZ]}
    return psdesolve(H, UP, times(cycles), **call, options=QUIET | {"rank": "auto"}).expect[0]


def prepare(bath, cycles):
    redfield_to_lindblad(H, [(SZ, bath)], bath_memory=True, tlist=times(cycles))


def heom(terms, depth):
    bath = DRUDE.approximate("pade", Nk=terms), SZ
    solver = HEOMSolver(H, bath, depth, options=QUIET | {"nsteps": 10**6})
    return solver.run(UP.proj(), times(1000), e_ops=[SZ]).expect[0].real


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore")
    warm_up()
    print("\nA driven qubit with memory. Seconds to prepare 250, 1,000 and 4,000 cycles.")
    for name, bath in baths():
        seconds = [timed(prepare, bath, cycles)[0] for cycles in (250, 1000, 4000)]
        print(f"{name:28}" + "".join(f"{each:8.2g}" for each in seconds))
    print("The whole of 1,000 cycles in the Drude bath: seconds, and the miss of the deepest HEOM.")
    runs = {"psdesolve": timed(ours, DRUDE, 1000)}
    for terms, depth in (1, 2), (2, 2), (2, 3), (4, 4):
        runs[f"HEOM, Nk = {terms}, depth {depth}"] = deepest = timed(heom, terms, depth)
    for name, (seconds, values) in runs.items():
        print(f"{name:28}{seconds:8.2g}{np.abs(values - deepest[1]).max():10.1g}")
