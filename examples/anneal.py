"""
12. How slowly should a warm annealer run?
==========================================

A quantum annealer starts in the ground state of a transverse field, and turns that field slowly
into an Ising chain whose ground state is the answer to a problem. A closed system finds the answer
more surely the slower it goes. Here each of five qubits also touches a warm bath, which has more
time to excite the chain in a slower anneal.

The rates of this Redfield equation come from the eigenstates that H has at each moment. That needs
a drive which is slow beside the bath's memory, and the solver measures whether it is.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

from qutip_pqsd import models, psdesolve

durations = np.geomspace(3, 3000, 16)
closed, warm, bars, drive = [], [], [], []
for duration in durations:
    m = models.anneal(5, duration)
    success = m.e_ops[0]  # the projector on the answer
    call = {"a_ops": m.a_ops, "sec_cutoff": -1, "e_ops": [success], "target_tol": 0.005}
    result = psdesolve(m.H, m.psi0, m.tlist, **call, options={"progress_bar": ""})
    warm.append(result.expect[0][-1])
    bars.append(result.error_bars()[0][-1])
    drive.append(result.stats["drive error"])
    alone = qutip.sesolve(m.H, m.psi0, m.tlist, e_ops=[success], options={"nsteps": 10**6})
    closed.append(alone.expect[0][-1])

best = int(np.argmax(warm))
print(f"The best anneal takes {durations[best]:.0f}, and succeeds {warm[best]:.0%} of the time.")
print(f"There, freezing H changes the rates by {drive[best]:.1%}.")

# %%
# The model has its own solution in plain NumPy, which checks the best point.

exact = models.anneal(5, durations[best]).exact(100)[0, -1]
assert abs(warm[best] - exact) <= bars[best]

# %%
# A fast anneal fails because the state cannot follow H. In a slow one the bath brings the chain
# towards its thermal state, for as long as the field still lets the spins flip. Late in the anneal
# the couplings commute with H, and the populations freeze.

figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
axes.plot(durations, closed, "k--", label="No bath")
axes.errorbar(durations, warm, bars, fmt="o-", markersize=4, label="A bath at T = 0.5")
axes.set(xscale="log", xlabel="Annealing time", ylabel="Probability of success", ylim=(0, 1.03))
axes.legend(loc="lower right")
plt.show()
