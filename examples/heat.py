"""
9. Heat through two qubits, and their emission
==============================================

Two equal qubits exchange excitations with the strength g. One touches a hot bath and the other a
cold one, so heat flows through the pair. It must stop flowing as g goes to zero. The
:term:`secular <secular approximation>` equation misses that: it drops the coherence between the two
levels that g splits, which is wrong once that splitting is below their width. Energies are in units
of the qubits' frequency.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip

from qutip_pqsd import bath_currents, redfield_to_lindblad, steadystate

left, right = qutip.sigmam() & qutip.qeye(2), qutip.qeye(2) & qutip.sigmam()
baths = [qutip.OhmicEnvironment(T=T, alpha=0.005, wc=20.0, s=1.0) for T in (2.0, 0.5)]
a_ops = [(qubit + qubit.dag(), bath) for qubit, bath in zip((left, right), baths)]


def hamiltonian(g):
    return left.dag() * left + right.dag() * right + g * (left.dag() * right + right.dag() * left)


def heat_current(g, sec_cutoff):
    """From the hot bath into the qubits, in the steady state."""
    call = {"a_ops": a_ops, "sec_cutoff": sec_cutoff}
    rho = steadystate(hamiltonian(g), **call)
    hot, cold = qutip.expect(bath_currents(hamiltonian(g), **call), rho)
    assert abs(hot + cold) < 1e-12
    return hot


couplings = np.geomspace(5e-4, 0.5, 25)
secular, full = (np.array([heat_current(g, cutoff) for g in couplings]) for cutoff in (0.1, -1))

# %%
# For a small g, each bath may be taken to act on its own qubit alone. That local equation has a
# current in closed form. The non-secular equation follows it there, and follows the secular one
# where g is large.

down, up = (np.array([bath.power_spectrum(w) for bath in baths]) for w in (1.0, -1.0))
widths, excited = down + up, up / (down + up)
transfer = 4 * couplings**2 / widths.sum()
local = (excited[0] - excited[1]) / (1 / transfer + (1 / widths).sum())
assert np.allclose(full[:12], local[:12], rtol=0.02)
assert np.allclose(full[-3:], secular[-3:], rtol=0.02)
print(f"At the least g, the secular current is {secular[0] / full[0]:.0f} times too large.")

# %%
# The emission spectrum of the hot qubit comes from ``qutip.spectrum``, which takes the Liouvillian
# of the Redfield equation. The line splits into two, at 1 − g and 1 + g, once g exceeds its width.

w, spectra = np.linspace(0.7, 1.3, 601), {}
for g in 0.005, 0.05, 0.15:
    generator = redfield_to_lindblad(hamiltonian(g), a_ops, sec_cutoff=-1).liouvillian()
    spectra[g] = qutip.spectrum(generator, w, [], left.dag(), left)
    assert abs(abs(w[spectra[g].argmax()] - 1) - g) < widths.min()

figure, (current, emission) = plt.subplots(1, 2, figsize=(9, 3.4))
current.semilogx(couplings, 1e3 * secular, "C1", label="Secular")
current.semilogx(couplings, 1e3 * full, "C0", label="Non-secular")
current.semilogx(couplings, 1e3 * local, "k--", linewidth=0.9, label="Local, in closed form")
current.set(xlabel="Pair g", ylabel="Heat current × 1000")
current.legend()
for k, (g, spectrum) in enumerate(spectra.items()):
    emission.plot(w, spectrum, f"C{k + 2}", label=f"g = {g}")
emission.set(xlabel="Frequency", ylabel="Emission spectrum of the hot qubit")
emission.legend()
figure.tight_layout()
plt.show()
