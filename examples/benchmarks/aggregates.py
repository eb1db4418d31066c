"""A bath on each site of an aggregate, beside `by_sites` at the same true error."""

from functools import partial

import numpy as np
from measuring import in_turn, ours, use_one_core, verdict

from qutip_pqsd import models


def compare(sites):
    m = models.aggregate(sites)
    exact, solve = m.by_sites(1e-7), partial(ours, m, 500, 0.002, rank="auto")
    error = np.abs(solve().expect - exact).max()
    # The peer gets the loosest of these tolerances with which it is within a fifth of our error.
    rtol = next(
        x for x in 10 ** -np.arange(3, 7, 0.25) if np.abs(m.by_sites(x) - exact).max() < 1.2 * error
    )
    (own, result), (peer, values), (usual, rough) = in_turn(
        solve, partial(m.by_sites, rtol), m.by_sites
    )
    print(
        f"aggregate({sites}): {own:.2g} s at rank {result.stats['rank']}, error {error:.1e}, bar "
        f"{np.max(result.error_bars()):.1e}. by_sites({rtol:.1e}): {peer:.2g} s, error "
        f"{np.abs(values - exact).max():.1e}. {peer / own:.2f}x, target 0.5x: "
        f"{verdict(peer > own / 2)}"
    )
    print(f"At its default tolerance: {usual:.2g} s, error {np.abs(rough - exact).max():.1e}")


if __name__ == "__main__":
    use_one_core()
    print("\nAggregates to 0.002, with the rank 'auto'.")
    for sites in 100, 300:
        compare(sites)
