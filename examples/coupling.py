"""
11. How weak must the coupling be?
==================================

A Redfield equation is of second order in the coupling to the bath, and no error bar says what that
leaves out. This script measures it for a qubit, against the hierarchical equations of motion
(HEOM), which converge to the exact answer at any coupling. It saves its figure as ``coupling.png``
in the current folder.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import qutip
from qutip.solver.heom import HEOMSolver

from qutip_pqsd import ValidityWarning, psdesolve

warnings.simplefilter("ignore", ValidityWarning)  # where the equations fail is the subject here
sx, sz, up = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0)
H, tlist, quiet = (sx + sz) / 2, np.linspace(0, 20, 201), {"progress_bar": ""}
equations = {
    "with memory": {"bath_memory": True},
    "Markovian": {"lamb_shift": True, "sec_cutoff": -1},
    "secular": {"lamb_shift": True},
}


def heom(bath, terms, depth):
    """The terminator stands for the fast Padé terms that are left out."""
    pade, delta = bath.approximate("pade", Nk=terms, compute_delta=True)
    generator = qutip.liouvillian(H) + qutip.system_terminator(sz, delta)
    options = quiet | {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**6}
    solver = HEOMSolver(generator, (pade, sz), depth, options=options)
    return np.array([rho.full() for rho in solver.run(up.proj(), tlist).states])


def second_order(bath, keywords):
    """The full rank has no noise, so that only the error of the equation is left."""
    options = quiet | {"method": "full"}
    result = psdesolve(H, up, tlist, a_ops=[(sz, bath)], **keywords, options=options)
    return np.array([rho.full() for rho in result.states])


def distance(a, b):
    """The largest trace distance over time, which no error of a population can exceed."""
    return np.abs(np.linalg.eigvalsh(a - b)).sum(axis=1).max() / 2


# %%
# The bath is of the Drude-Lorentz form, with the temperature 0.5 and a memory time of 1. Its
# reorganisation energy λ sets the coupling. HEOM is solved twice, to show that it has converged.

couplings = np.array([0.001, 0.003, 0.01, 0.03, 0.1, 0.3])
exact, states = [], {name: [] for name in equations}
for lam in couplings:
    bath = qutip.DrudeLorentzEnvironment(T=0.5, lam=lam, gamma=1.0)
    exact.append(heom(bath, terms=5, depth=5))
    for name, keywords in equations.items():
        states[name].append(second_order(bath, keywords))
    least = min(distance(found[-1], exact[-1]) for found in states.values())
    assert distance(exact[-1], heom(bath, terms=4, depth=4)) < least / 10

errors = {name: np.array(list(map(distance, found, exact))) for name, found in states.items()}
negative = np.array([-np.linalg.eigvalsh(rho).min() for rho in states["Markovian"]])
print(f"{'λ':>12}", *(f"{lam:8g}" for lam in couplings))
for name, values in (errors | {"negativity": negative}).items():
    print(f"{name:>12}", *(f"{value:8.2g}" for value in values))
assert errors["with memory"][0] < 1e-3 and errors["with memory"][-1] > 0.05
assert (negative < errors["Markovian"]).all()

# %%
# The first two panels show the dynamics at a weak and at a strong coupling. The third shows the
# error of each equation, beside the most negative eigenvalue of the Markovian one.

figure, (*panels, last) = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for axes, k in zip(panels, (2, 5)):
    for name, found in states.items():
        axes.plot(tlist, found[k][:, 0, 0].real, label=name)
    axes.plot(tlist, exact[k][:, 0, 0].real, "k--", linewidth=1, label="HEOM")
    axes.set(title=f"λ = {couplings[k]:g}", xlabel="Time", ylim=(0, 1.1))
panels[0].set(ylabel="Population of the initial state")
panels[1].legend()
for values in errors.values():
    last.loglog(couplings, values, "o-")
last.loglog(couplings, negative, "C1x:", label="negative eigenvalue")
last.set(title="Distance from HEOM", xlabel="Reorganisation energy λ", ylabel="Trace distance")
last.legend(loc="lower right")
figure.savefig("coupling.png", dpi=100)
print("Saved coupling.png")
