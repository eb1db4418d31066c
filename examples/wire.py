"""
10. Magnetisation spreading along a wire
========================================

Twelve spins in a row start all up. The first touches a hot bath and the last a cold one. Each bath
flips the spin beside it. The couplings between the spins conserve the magnetisation, and carry
those flips inwards at a finite speed.

The density matrix has 4,096 × 4,096 elements, and the Redfield tensor of ``brmesolve`` would have
the square of that number. With ``window``, each bath is built from the few spins nearest to it, and
the Hamiltonian is never diagonalised.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

from qutip_pqsd import models, psdesolve

spins = 12
wire = models.wire(spins, xx=0.5, yy=0.5)
z = [qutip.expand_operator(qutip.sigmaz(), [2] * spins, k, dtype="csr") for k in range(spins)]
result = psdesolve(
    wire.H,
    wire.psi0,
    wire.tlist,
    a_ops=wire.a_ops,
    sec_cutoff=-1,
    window="auto",
    e_ops=z,
    target_tol=0.01,
    seeds=1,
    options={"rank": "auto", "progress_bar": ""},
)
print(
    f"Windows of {result.stats['window']} spins add at most {result.stats['window error']:.1g} to "
    f"an error bar. There are {result.num_trajectories} trajectories of rank "
    f"{result.stats['rank']}."
)

# %%
# The equation is not :term:`P-divisible <P-divisibility>`, which is usual without the
# :term:`secular approximation`. The averages still solve it.
#
# This wire maps to free fermions, so it has an exact answer at any length. The solver makes no use
# of that, and would treat spins that interact in any other way alike.

found, exact = np.array(result.average_expect), wire.magnetisation()
assert (np.abs(found - exact) <= np.array(result.error_bars(0.9999)) + 1e-6).all()
print(f"The largest error is {np.abs(found - exact).max():.2g}.")

figure, (*maps, lines) = plt.subplots(1, 3, figsize=(11.5, 3.4), layout="constrained")
sites, bars = np.arange(1, spins + 1), result.error_bars(0.95)
for axes, values, title in zip(maps, (found, exact), ("psdesolve", "Exact, from free fermions")):
    image = axes.pcolormesh(sites, wire.tlist, values.T, vmin=exact.min(), vmax=1)
    axes.set(title=title, xlabel="Spin, from the hot end to the cold", ylabel="Time")
figure.colorbar(image, ax=maps, label="Magnetisation")
for k in 0, 2, 5, spins - 1:
    lines.errorbar(wire.tlist, found[k], bars[k], fmt="o", markersize=3, label=f"Spin {k + 1}")
    lines.plot(wire.tlist, exact[k], "k", linewidth=0.8)
lines.set(title="95% bars, and exact lines", xlabel="Time")
figure.legend(loc="outside right center")
plt.show()
