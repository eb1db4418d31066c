"""
7. A driven qubit in a bath with memory
=======================================

``brmesolve`` lets the bath act on the levels that H has at each moment. Under a drive as fast as
the bath, that is wrong even at weak coupling. ``bath_memory=True`` keeps the same order of
perturbation theory, and lets the bath remember what the drive has done. The hierarchical equations
of motion (HEOM) give the exact answer to compare with.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip
from qutip.solver.heom import heomsolve

from qutip_pqsd import psdesolve, redfield_to_lindblad

sx, sz, up = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0)
H = qutip.QobjEvo([sz / 2, [sx, lambda t: 0.8 * np.cos(t)]])
bath = qutip.DrudeLorentzEnvironment(T=0.5, lam=0.01, gamma=0.5)
tlist, quiet = np.linspace(0, 40, 401), {"progress_bar": ""}

call = {"a_ops": [(sz, bath)], "e_ops": [sz]}
ours = psdesolve(H, up, tlist, **call, bath_memory=True, ntraj=20_000, seeds=1, options=quiet)
markov = qutip.brmesolve(H, up, tlist, **call, sec_cutoff=-1).expect[0].real
pade = bath.approximate("pade", Nk=4)
exact = heomsolve(H, (pade, sz), 4, up.proj(), tlist, e_ops=[sz], options=quiet).expect[0].real
assert np.abs(ours.expect[0] - exact).max() < 0.035 and np.abs(markov - exact).max() > 0.15

figure, (top, bottom) = plt.subplots(2, figsize=(7, 4.5), sharex=True, layout="constrained")
for name, values in {"brmesolve": markov, "psdesolve with memory": ours.expect[0]}.items():
    top.plot(tlist, values, label=name)
    bottom.plot(tlist, values - exact)
top.plot(tlist, exact, "k--", linewidth=0.9, label="HEOM")
top.set(ylabel=r"$\langle\sigma_z\rangle$", ylim=(-1, 1.4))
top.legend(ncols=3)
bottom.set(xlabel="Time", ylabel="Minus HEOM")

# %%
# The memory makes the rates depend on time. They start at zero, and one of them is negative. So
# are some transition rates, which means that the equation is not
# :term:`P-divisible <P-divisibility>`.

form = redfield_to_lindblad(H, [(sz, bath)], bath_memory=True, tlist=tlist)
print(ours.p_divisibility)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
form.plot(axes=left)
ours.p_divisibility.plot(axes=right)
plt.show()
