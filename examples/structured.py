"""
8. A dimer with a tabulated spectral density
============================================

A measured spectral density is a table: a broad background, sharp vibrational lines, and noise.
Here one line lies at the gap between the two excitons of a dimer. A Markovian equation reads the
table at that one frequency, and so takes the line to act at full strength from the start. In truth
the vibration needs its own lifetime to respond. ``bath_memory=True`` integrates the whole table as
it stands, with no fit.

The table is synthetic, so that HEOM can check the result on the smooth model behind it. Energies
are in 1/cm, and the temperature is 300 K.
"""

import matplotlib.pyplot as plt
import numpy as np
import qutip
from qutip.solver.heom import heomsolve

from qutip_pqsd import psdesolve

PER_PS, T = 0.18837, 208.5  # a picosecond, in the unit of time that goes with 1/cm
parts = [
    qutip.DrudeLorentzEnvironment(T, lam=0.7, gamma=100),
    qutip.UnderDampedEnvironment(T, lam=85, gamma=12, w0=200),
    qutip.UnderDampedEnvironment(T, lam=260, gamma=20, w0=520),
]
w = np.arange(0, 1501, 2.0)
noise = np.random.default_rng(1).normal(1, 0.02, len(w))
J = np.round(sum(part.spectral_density(w) for part in parts) * noise, 3)

# %%
# With data of your own, ``w, J = np.loadtxt(...).T`` takes the place of all that. QuTiP's J is pi
# times the sum of g² δ(w − w_k) over the modes, and other programs differ by that factor. Each
# pigment has a bath of its own.

bath = qutip.BosonicEnvironment.from_spectral_density(J, w, T=T)
H, sites = qutip.Qobj([[160, 60], [60, 0]]), [qutip.fock_dm(2, 0), qutip.fock_dm(2, 1)]
psi0, picoseconds = qutip.basis(2, 0), np.linspace(0, 2, 401)
tlist, quiet = PER_PS * picoseconds, {"progress_bar": ""}

call = {"a_ops": [(site, bath) for site in sites], "sec_cutoff": -1, "e_ops": [sites[0]]}
memory = psdesolve(H, psi0, tlist, **call, bath_memory=True, options=quiet | {"rank": "auto"})
markov = qutip.brmesolve(H, psi0, tlist, **call).expect[0]
print(f"The numerical error is at most {memory.error_bars()[0].max():.0e}.")

# %%
# That bar does not cover the second order in the coupling, which HEOM does without. For one
# excitation, the two baths act as one that couples to the difference of the populations. The
# second order drifts off after a picosecond, when the resonant vibration starts to give energy
# back. It stays closer the weaker the line is beside its width.

coupling = (sites[0] - sites[1]) / np.sqrt(2)
terms = [(part.approximate("matsubara", Nk=k), coupling) for part, k in zip(parts, (1, 0, 0))]
exact = heomsolve(H, terms, 4, psi0.proj(), tlist, e_ops=[sites[0]], options=quiet).expect[0].real
misses = [np.abs(values - exact).max() for values in (memory.expect[0], markov)]
print(f"Against HEOM, the memory is off by {misses[0]:.3f}, and brmesolve by {misses[1]:.3f}.")
assert misses[0] < misses[1] / 3

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), width_ratios=[2, 3])
left.plot(w, J, linewidth=0.9)
left.axvline(np.ptp(H.eigenenergies()), color="k", linestyle=":")
left.set(xlabel="Frequency (1/cm)", ylabel="Spectral density (1/cm)", xlim=(0, 800), ylim=(0, 8))
left.text(210, 7.3, "Exciton gap")
right.plot(picoseconds, markov, "C1", label="brmesolve")
right.plot(picoseconds, memory.expect[0], "C0", label="psdesolve with memory")
right.plot(picoseconds, exact, "k--", linewidth=0.9, label="HEOM")
right.set(xlabel="Time (ps)", ylabel="Population of the upper pigment")
right.legend()
figure.tight_layout()
plt.show()
