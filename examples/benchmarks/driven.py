"""The mean of driven and of small systems: anneals, Lindblad equations, and very long runs."""

import sys
import time
import warnings

import numpy as np
import qutip
from measuring import QUIET, in_new_process, in_turn, use_one_core, verdict, warm_up

from qutip_pqsd import models, psdesolve

AUTO = QUIET | {"rank": "auto"}
SX, SZ, SM, UP = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam(), qutip.basis(2, 0)
TIGHT = {"atol": 1e-12, "rtol": 1e-11, "method": "vern9", "nsteps": 10**7}


def wave(t):
    return np.cos(t)


def annealed(m):
    call = {"a_ops": m.a_ops, "sec_cutoff": -1, "e_ops": m.e_ops, "target_tol": 0.005}
    return psdesolve(m.H, m.psi0, m.tlist, **call, options=AUTO)


def largest_anneal():
    annealed(models.anneal(6))
    began, result = time.perf_counter(), annealed(models.anneal(10))
    return time.perf_counter() - began, np.max(result.error_bars())


def anneals():
    print("\nAnneals to 0.005, beside exact(5). The ratio is the peer's time over ours.")
    for qubits, target in (4, 0.5), (5, 0.5), (6, 0.5), (8, 2):
        m = models.anneal(qubits)
        (own, result), (other, values) = in_turn(lambda m=m: annealed(m), lambda m=m: m.exact(5))
        errors = np.abs([result.expect, values] - m.exact(20)).max(axis=(1, 2))
        print(
            f"anneal({qubits}){own:9.3g} s {errors[0]:.0e}  peer{other:9.3g} s {errors[1]:.0e}"
            f"{other / own:6.2f}x, target {target}x: {verdict(other / own >= target)}"
        )


def transmon():
    """That model, with channels in place of its baths."""
    m = models.transmon(periods=100)
    b, a = qutip.destroy(4) & qutip.qeye(4), qutip.qeye(4) & qutip.destroy(4)
    return "transmon, 100 periods", (m.H, m.psi0, m.tlist, [0.05 * a, 0.02 * b]), m.e_ops


def lindblad_problems():
    """For each, its name, the arguments of mesolve, and the e_ops."""
    tlist, driven = np.linspace(0, 20, 101), [SZ / 2, [0.2 * SX, wave]]
    yield "qubit", (SZ / 2 + 0.2 * SX, UP, tlist, [0.3 * SM]), [SZ, SX]
    yield "qubit, driven", (driven, UP, tlist, [0.3 * SM]), [SZ, SX]
    yield "qubit, 20,000 times", (driven, UP, np.linspace(0, 50, 20_000), [0.3 * SM]), [SZ, SX]
    for n in 4, 16, 64:
        a = qutip.destroy(n)
        H, V = a.dag() * a + 0.02 * a.dag() ** 2 * a**2, 0.3 * (a + a.dag())
        rest = qutip.basis(n, 0), tlist, [0.4 * a, 0.1 * a.dag()]
        yield f"Kerr cavity of {n}", (0.1 * H + V, *rest), [a.dag() * a, a]
        yield f"Kerr cavity of {n}, driven", ([H, [V, wave]], *rest), [a.dag() * a, a]
    a, s = qutip.destroy(16) & qutip.qeye(2), qutip.qeye(16) & SM
    H = 2 * np.pi * (a.dag() * a + s.dag() * s + 0.05 * (a.dag() * s + a * s.dag()))
    call = H, qutip.basis([16, 2], [0, 0]), np.linspace(0, 25, 101), [0.07 * a, 0.22 * s]
    yield "Jaynes-Cummings of 32", call, [a.dag() * a, s.dag() * s]
    yield transmon()
    a = qutip.destroy(64)
    H = 0.1 * a.dag() * a + 0.3 * (a + a.dag())
    call = H, qutip.basis(64, 0), np.linspace(0, 20, 20_000), [0.4 * a]
    yield "cavity of 64, 20,000 times", call, [a.dag() * a, a]


def lindblad():
    print("\nLindblad equations beside a default mesolve. The target is twice its time and 10 ms.")
    for name, call, e_ops in lindblad_problems():
        both = in_turn(
            lambda call=call, e_ops=e_ops: psdesolve(*call, e_ops=e_ops, options=AUTO),
            lambda call=call, e_ops=e_ops: qutip.mesolve(*call, e_ops=e_ops),
        )
        exact = np.array(qutip.mesolve(*call, e_ops=e_ops, options=TIGHT).expect)
        own, other = (f"{1e3 * t:8.1f} ms {np.abs(x.expect - exact).max():.0e}" for t, x in both)
        print(f"{name:28}{own}  mesolve{other}: {verdict(both[0][0] <= 2 * both[1][0] + 0.01)}")


def many_times():
    print("\nTrajectories of a cavity of 16 levels, at 20,000 output times.")
    a = qutip.destroy(16)
    H, tlist = 0.1 * a.dag() * a + 0.3 * (a + a.dag()), np.linspace(0, 50, 20_000)
    call, e_ops = (H, qutip.basis(16, 1), tlist, [0.4 * a]), [a.dag() * a]
    for rank, ntraj in (1, 500), (4, 8):
        keywords = {"e_ops": e_ops, "ntraj": ntraj, "options": QUIET | {"rank": rank}}
        (own, _), (other, _) = in_turn(
            lambda keywords=keywords: psdesolve(*call, **keywords),
            lambda: qutip.mesolve(*call, e_ops=e_ops),
        )
        print(f"{ntraj:4} of rank {rank}{own:8.2g} s  mesolve{other:8.2g} s")


def long_run(cycles, keywords):
    warnings.simplefilter("ignore")
    H, bath = [0.2 * SX + 1.35 * SZ, [2 * SZ, wave]], qutip.OhmicEnvironment(0.2, 0.002, 10, 1)
    call = {"a_ops": [(SZ, bath)], "e_ops": [SZ], "target_tol": 1e-3, "options": AUTO, **keywords}
    psdesolve(H, UP, [0, 20], **call)
    began = time.perf_counter()
    psdesolve(H, UP, np.linspace(0, 2 * np.pi * cycles, 5), **call)
    return time.perf_counter() - began


def long_runs():
    print("\nA qubit under a strong drive, to 0.001. The memory is the peak of the whole process.")
    for keywords in {"sec_cutoff": -1}, {"sec_cutoff": 0.1}, {"bath_memory": True}:
        for cycles in 10, 2500, 10_000:
            seconds, peak = in_new_process(long_run, cycles, keywords)
            print(f"{keywords!s:24}{cycles:8,} cycles{seconds:8.2g} s{peak:6.0f} MB")
    (seconds, bar), peak = in_new_process(largest_anneal)
    print(f"anneal(10): {seconds:.0f} s, bar {bar:.1g}, {peak:.0f} MB: {verdict(peak < 8000)}")


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore")
    warm_up()
    for part in anneals, lindblad, many_times, long_runs:
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part()
