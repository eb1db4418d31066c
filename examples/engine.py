"""
13. A driven heat engine
========================

A qubit's splitting is modulated about 1, at the frequency 0.4. That gives its transition side bands
at 1 ± 0.4, 1 ± 0.8 and so on. A hot bath is tuned to the band at 1.4, and a cold one to 0.6.
So the qubit takes a large quantum from the first and gives a small one to the second, and the drive
receives the difference as work.

The rates of the instantaneous levels know nothing of side bands. The keyword ``period`` gives the
:term:`Floquet-Redfield equation`, which does.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip
from scipy.special import jv

from qutip_pqsd import bath_currents, steadystate

sx, sz, frequency = qutip.sigmax(), qutip.sigmaz(), 0.4
hot = qutip.UnderDampedEnvironment(T=2.0, lam=0.025, gamma=0.2, w0=1.4)
cold = qutip.UnderDampedEnvironment(T=0.3, lam=0.015, gamma=0.2, w0=0.6)
call = {"a_ops": [(sx, hot), (sx, cold)], "sec_cutoff": -1, "period": 2 * np.pi / frequency}
times = np.linspace(0, call["period"], 65)


def cycle(depth):
    """The heat from each bath and the power given to the drive, at each time of a late cycle."""
    H = [sz / 2, [sz / 2, lambda t: depth * np.sin(frequency * t)]]
    states = steadystate(H, **call, tlist=times)
    heat = [
        [qutip.expect(J(t), x) for t, x in zip(times, states)] for J in bath_currents(H, **call)
    ]
    power = -depth * frequency * np.cos(frequency * times) * qutip.expect(sz / 2, states)
    return np.array([*heat, power])


# %%
# At weak coupling the means over a cycle have a closed form. Band k has the weight
# :math:`J_k(\text{depth} / \text{frequency})^2`, and each bath drives the qubit up and down in it
# at its own rates.


def closed_form(depth):
    bands = np.arange(-10, 11)
    w, weights = 1 + frequency * bands, jv(bands, depth / frequency) ** 2
    up, down = (weights * [bath.power_spectrum(x) for bath in (hot, cold)] for x in (-w, w))
    excited = up.sum() / (up + down).sum()
    heat = (up * (1 - excited) - down * excited) @ w
    return [*heat, heat.sum()]


depths, fine = np.linspace(0.05, 0.75, 8), np.linspace(0, 0.75, 76)
means = np.array([cycle(depth)[:, :-1].mean(axis=1) for depth in depths])
expected = np.array([closed_form(depth) for depth in depths])
assert np.abs(means - expected).max() < 0.01 * expected.max()
assert np.allclose(means[:, 0] + means[:, 1], means[:, 2], atol=1e-9)  # the first law

efficiency = (means[:, 2] / means[:, 0]).max()
print(f"The best efficiency is {efficiency:.2f}, and Carnot's is {1 - cold.T / hot.T:.2f}.")

# %%
# Within a cycle, the drive and the qubit pass far more energy back and forth than the baths supply.
# The work is the small part of that which does not return.

names = "Heat from the hot bath", "Heat from the cold bath", "Power to the drive"
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.7))
within, phases = cycle(0.35), times / call["period"]
for k, (name, axes) in enumerate(zip(names, (left, left, middle))):
    axes.plot(phases, 1e3 * within[k], f"C{k}")
    axes.axhline(1e3 * closed_form(0.35)[k], color=f"C{k}", linestyle="--", linewidth=0.9)
    right.plot(depths, 1e3 * means[:, k], f"C{k}o", label=name)
lines = right.plot(fine, 1e3 * np.array([closed_form(x) for x in fine]), "k--", linewidth=0.9)
lines[0].set_label("Closed form")
left.set(xlabel="Time / period", ylabel="Heat currents × 1000", title="At the depth 0.35")
middle.set(xlabel="Time / period", ylabel="Power × 1000", title="At the depth 0.35")
right.set(xlabel="Depth of the modulation", ylabel="Mean × 1000", title="Over a cycle")
figure.legend(loc="lower center", ncols=4, frameon=False)
figure.tight_layout(rect=(0, 0.08, 1, 1))
plt.show()
