"""How often the 95% error bars hold the true value, on random problems from `families`.

``python bars.py [first seed] [problems in each family] [family ...]``
"""

import sys
import warnings

import numpy as np
from families import FAMILIES, exact, spread
from measuring import QUIET

from qutip_pqsd import AccuracyWarning, SampleSizeWarning, psdesolve

RANKS = 1, 2, 8, "auto"
FIRST_SEED, PROBLEMS = (
    4000,
    40,
)  # take new seeds once these have led to a change of the solver
REFERENCE_ERROR = 1e-10
DOUBTS = AccuracyWarning, SampleSizeWarning  # the warnings that say that the bars may not hold


def settings(rng, rank):
    """A sample of a random size, or in half of the runs a random tolerance."""
    if rank == "auto" or rng.random() < 0.5:
        return {"ntraj": 2000 if rank == 1 else 200, "target_tol": spread(rng, 0.005, 0.1)}
    return {"ntraj": round(spread(rng, 32, 2000) if rank == 1 else spread(rng, 8, 64))}


def misses(call, right, rank, rng):
    """Each deviation over its bar, each observable's bar over its error, and whether it warned."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        more = settings(rng, rank) | {"options": QUIET | {"rank": rank}}
        result = psdesolve(**call, **more, seeds=int(rng.integers(2**32)))
    warned = any(w.category in DOUBTS for w in seen)
    bars = np.array(result.error_bars(0.95) + result.yield_error_bars(0.95))[:, 1:]
    deviations = np.abs(np.array(result.average_expect + result.yields) - right)[:, 1:]
    bars += REFERENCE_ERROR
    widths = bars.max(axis=1) / np.maximum(deviations.max(axis=1), REFERENCE_ERROR)
    return deviations / bars, widths, warned


def measure(family, seeds):
    """Print a line for each rank. Every run counts alike, however many values it has."""
    found = {rank: [] for rank in RANKS}
    for seed in seeds:
        rng = np.random.default_rng([seed, FAMILIES.index(family)])
        call = family(rng)
        right = np.array(exact(call))
        for rank in RANKS:
            found[rank].append(misses(call, right, rank, rng))
    for rank, runs in found.items():
        ratios, widths, warned = zip(*runs)
        covered = np.mean([np.mean(ratio <= 1) for ratio in ratios])
        worst = max((r.max() for r, w in zip(ratios, warned) if not w), default=0)
        median, high = np.quantile(np.concatenate(widths), [0.5, 0.9], method="higher")
        cells = f"{covered:9.1%}{worst:8.2f}{median:9.3g}{high:9.3g}{sum(warned):8}"
        print(f"{family.__name__:17}{rank:>5}{cells}")


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3]) if sys.argv[1:] else (FIRST_SEED, PROBLEMS)
    print(f"\nCoverage of the 95% bars, on {count} problems in each family from seed {first}.")
    print("Worst is the largest unwarned deviation, in bars. The median and the 90th percentile")
    print("are those of an observable's largest bar over its largest true error.")
    print("family            rank  covered   worst   median      90%  warned")
    for family in FAMILIES:
        if family.__name__ in sys.argv[3:] or not sys.argv[3:]:
            measure(family, range(first, first + count))
