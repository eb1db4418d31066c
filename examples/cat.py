"""
5. A cat state in Brownian motion
=================================

The Caldeira-Leggett equation describes an oscillator in a hot bath. It has one negative rate. Start
it in a superposition of two places, and the fringes between them vanish long before any energy is
lost. The mean is then a mixture of both places. Each trajectory, though, stays pure, and gets rid
of the fringes by choosing one.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

from qutip_pqsd import models, psdesolve

n = 48
model = models.brownian(n)
cat = (qutip.coherent(n, 2.0) + qutip.coherent(n, -2.0)).unit()
tlist = [0, 0.1, 0.4, 2.0]

# %%
# Parity is the Wigner function at the origin, and so measures the height of the fringes.

e_ops = {"parity": (1j * np.pi * qutip.num(n)).expm(), "energy": qutip.num(n)}
options = {"keep_runs_results": True, "store_states": True, "progress_bar": ""}
result = psdesolve(
    model.H, cat, tlist, model.ops_and_rates, e_ops=e_ops, ntraj=2000, seeds=1, options=options
)
for name, values in result.average_e_data.items():
    print(name, np.real(values).round(2))

comparison = result.compare_mesolve()
print(comparison)
assert comparison.agrees

# %%
# Single kets and averaged states both go straight into ``qutip.wigner``. Red is negative.

grid = np.linspace(-6, 6, 161)
rows = {
    "One trajectory": result.runs_states[0],
    "Mean of 2,000": result.average_states,
    "mesolve": comparison.reference.states,
}
figure, panels = plt.subplots(3, 4, figsize=(8, 6), sharex=True, sharey=True, layout="constrained")
for row, (name, states) in zip(panels, rows.items()):
    for axes, state in zip(row, states):
        wigner = qutip.wigner(state, grid, grid)
        axes.pcolormesh(grid, grid, wigner, vmin=-0.25, vmax=0.25, cmap="RdBu")
    row[0].set(ylabel=f"{name}\np")
for top, bottom, t in zip(panels[0], panels[-1], tlist):
    top.set(title=f"t = {t}")
    bottom.set(xlabel="x")
plt.show()
