"""
6. The FMO complex needs a higher rank
======================================

The Fenna-Matthews-Olson complex is the standard test of Redfield theory. At room temperature its
:term:`non-secular <secular approximation>` equation is far from positive. Kets then carry
:term:`weights <weight>` that grow exponentially and cancel, and a mean of hundreds of them is
noise. Within one trajectory of :term:`rank` 3, the signs cancel before they can grow.

The baths of this complex are slow, and a `~qutip_pqsd.ValidityWarning` says so. Here the Markovian
equation serves only as a test. To describe the complex itself, see :doc:`../guide/validity`.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import qutip

from qutip_pqsd import SampleSizeWarning, ValidityWarning, models, psdesolve

warnings.simplefilter("ignore", SampleSizeWarning)  # the small sample is the subject here
warnings.simplefilter("ignore", ValidityWarning)
m = models.fmo(300)
call = {"a_ops": m.a_ops, "sec_cutoff": -1, "e_ops": m.e_ops}
exact = qutip.brmesolve(m.H, m.psi0, m.tlist, **call)

results = {}
for rank in 1, 3:
    options = {"rank": rank, "progress_bar": ""}
    results[rank] = psdesolve(m.H, m.psi0, m.tlist, **call, ntraj=128, seeds=1, options=options)
    print(f"Rank {rank}: {results[rank].compare_mesolve()}\n")

assert not results[1].comparison.conclusive
assert results[3].comparison.agrees

# %%
# Each band is one error bar, from 128 trajectories.

picoseconds = m.tlist / 0.18837
figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained")
for axes, (rank, result) in zip(panels, results.items()):
    for mean, bar in zip(result.expect, result.error_bars()):
        axes.plot(picoseconds, mean)
        axes.fill_between(picoseconds, mean - bar, mean + bar, alpha=0.2)
    axes.set(title=f"Rank {rank}", xlabel="Time (ps)")
panels[2].plot(picoseconds, np.transpose(exact.expect), label=[f"site {k}" for k in range(1, 8)])
panels[2].set(title="brmesolve", xlabel="Time (ps)", ylim=(-0.2, 1))
panels[2].legend(ncols=2, fontsize="small")
panels[0].set(ylabel="Population")

# %%
# Left to itself, the solver notices the growing weights, and picks the fastest rank. For seven
# levels that is the full one, where nothing is random.

result = psdesolve(m.H, m.psi0, m.tlist, **call, options={"progress_bar": ""})
print(f"A default call takes rank {result.stats['rank']}.")
assert np.allclose(result.expect, exact.expect, atol=1e-4)
plt.show()
