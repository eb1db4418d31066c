"""Radical pairs to 0.01, each checked through the sectors of its nuclei's total spin.

``python radicals.py [nuclei ...]`` runs only those sizes.
"""

import sys
import time
from functools import partial

import numpy as np
import qutip
from measuring import QUIET, in_new_process, in_turn, use_one_core, verdict

from qutip_pqsd import models, psdesolve

# Noise with a correlation time of 1 ns at room temperature, whose spectrum at zero is 1/µs.
FAST_BATH = qutip.DrudeLorentzEnvironment(T=4e7, lam=1000 / 16e7, gamma=1000)


def solved(m):
    call = {"ops_and_rates": m.ops_and_rates, "sinks": m.sinks, "e_ops": m.e_ops}
    if m.a_ops:
        call |= {"a_ops": m.a_ops, "sec_cutoff": -1, "window": "auto"}
    options = QUIET | {"rank": "auto"}
    return psdesolve(m.H, m.rho0, m.tlist, **call, target_tol=0.01, seeds=1, options=options)


def summary(result):
    """The singlet's population with the yields, and a description of the run."""
    stats, bar = result.stats, np.max(result.error_bars() + result.yield_error_bars())
    text = f"rank {stats['rank']}, {result.num_trajectories} trajectories of {stats['num_steps']}"
    text += f" steps, window {stats['window']}" if stats["window"] else " steps"
    return np.array(result.expect + result.yields), f"{text}, bar {bar:.4f}"


def one_run(nuclei, bath):
    use_one_core()
    solved(models.radical_pair(6))  # loads the kernels
    m = models.radical_pair(nuclei, bath=bath)
    began, result = time.perf_counter(), solved(m)
    return time.perf_counter() - began, *summary(result)


def measure(nuclei, bath=None):
    """Print a line, and return the seconds and the peak memory of a new process."""
    (seconds, values, text), peak = in_new_process(one_run, nuclei, bath)
    error = np.abs(values - models.radical_pair(nuclei, bath=bath).exact(1e-4)).max()
    print(f"{nuclei:3} nuclei{seconds:8.1f} s{peak:7.0f} MB  {text}, error {error:.4f}")
    return seconds, peak


def small():
    m = models.radical_pair(6)
    (own, result), (peer, exact), (loose, rough) = in_turn(
        partial(solved, m), m.by_density_matrix, partial(m.by_density_matrix, 1e-2)
    )
    values, text = summary(result)
    print(f"  6 nuclei{own:8.2f} s  {text}, error {np.abs(values - exact).max():.4f}")
    print(
        f"by_density_matrix: {peer:.1f} s, {peer / own:.1f}x, target 5x: {verdict(peer > 5 * own)}"
    )
    print(f"With rtol=1e-2: {loose:.1f} s, error {np.abs(rough - exact).max():.4f}")


def growth():
    times, peaks = zip(*map(measure, range(10, 17)))
    ratios, mean = np.divide(times[1:], times[:-1]), (times[-1] / times[0]) ** (1 / 6)
    print(f"At 16: {peaks[-1]:.0f} MB, target 2000 MB: {verdict(peaks[-1] < 2000)}")
    print(
        f"By nucleus {ratios.round(2)}, mean {mean:.2f}, target 2.4: {verdict(max(ratios) <= 2.4)}"
    )


if __name__ == "__main__":
    use_one_core()
    print("\nRadical pairs to 0.01, with the rank 'auto'.")
    for nuclei in sys.argv[1:]:
        measure(int(nuclei))
    if not sys.argv[1:]:
        small()
        growth()
        print("With a fast Redfield bath on each component of each electron:")
        measure(12, FAST_BATH)
