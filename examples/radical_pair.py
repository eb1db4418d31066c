"""
14. A radical pair in a magnetic field
======================================

Light makes two radicals, whose unpaired electrons start in their singlet. Each electron feels its
own nuclei, and that mixes the singlet with the triplet. The pair reacts from either, to different
products. A magnetic field changes the mixing, and so the share of each product.

Each reaction is a :term:`sink`, and that share is its :term:`yield`. The six nuclei are
unpolarised, so the initial state is a mixture of 64 kets.
"""

import matplotlib.pyplot as plt
import numpy as np

from qutip_pqsd import models, psdesolve

MILLITESLA = 176.1  # an electron's Zeeman frequency in that field, in rad/µs


def pair(field):
    return models.radical_pair(6, field=MILLITESLA * field, rates=(5.0, 5.0), relaxation=0.3)


def solve(m):
    call = {"ops_and_rates": m.ops_and_rates, "sinks": m.sinks, "e_ops": {"singlet": m.e_ops[0]}}
    options = {"rank": "auto", "progress_bar": ""}
    return psdesolve(m.H, m.rho0, m.tlist, **call, target_tol=0.008, seeds=1, options=options)


fields = np.array([0, 0.05, 0.1, 0.2, 0.35, 0.6, 1.0])
results = [solve(pair(field)) for field in fields]
yields = np.array([result.yields[0][-1] for result in results])
bars = np.array([result.yield_error_bars(0.95)[0][-1] for result in results])

# %%
# The nuclei of one radical are all alike here, so their total spin is conserved. That gives an
# exact answer to check against. The solver makes no use of it, and is as quick with unequal ones.

exact = np.array([pair(field).exact(1e-3)[1, -1] for field in fields])
assert (np.abs(yields - exact) < 2 * bars).all() and bars.max() < np.ptp(exact) / 5

# %%
# A weak field lifts degeneracies, which lets more of the pairs reach the triplet. A strong one
# splits two of the triplet's three states off, so that more stay in the singlet.

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.7), layout="constrained")
results[0].plot(axes=left)
left.legend(left.lines, ["Singlet population", "Singlet yield", "Triplet yield"])
left.set(xlabel="Time (µs)", ylabel="Probability", title="Without a field")
right.errorbar(fields, yields, bars, fmt="C1o", capsize=3, label="psdesolve, with 95% bars")
right.plot(fields, exact, "k--", linewidth=0.9, label="Exact")
right.set(xlabel="Magnetic field (mT)", ylabel="Singlet yield", title="After 1 µs")
right.legend()
plt.show()
