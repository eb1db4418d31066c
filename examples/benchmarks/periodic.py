"""Floquet-Redfield equations of a driven transmon, beside plain NumPy and QuTiP's fmmesolve."""

import sys
import time
import warnings

import numpy as np
import qutip
from families import spread
from measuring import QUIET, in_new_process, in_turn, use_one_core, verdict

from qutip_pqsd import models, psdesolve, steadystate


def solved(m, sec_cutoff, target_tol=1e-4):
    call = {"a_ops": m.a_ops, "sec_cutoff": sec_cutoff, "period": m.period, "e_ops": m.e_ops}
    return psdesolve(m.H, m.psi0, m.tlist, **call, target_tol=target_tol, options=QUIET)


def fmmesolve(m):
    ops, baths = zip(*m.a_ops)
    spectra = [lambda w, bath=bath: bath.spectral_density(w) / np.pi for bath in baths]
    call = {"spectra_cb": spectra, "T": m.period, "w_th": baths[0].T, "e_ops": m.e_ops}
    return qutip.fmmesolve(m.H, m.psi0, m.tlist, list(ops), **call, options=QUIET)


def distance(result, values):
    return np.abs(np.subtract(result.expect, values)).max()


def small():
    print("\n16 levels, non-secular, to 1e-4.")
    m, long = models.transmon(), models.transmon(periods=1_000_000)
    both = in_turn(lambda: solved(m, -1), lambda: solved(long, -1))
    for model, (seconds, result) in zip((m, long), both):
        began, exact = time.perf_counter(), model.exact()
        peer, count = time.perf_counter() - began, round(model.tlist[-1] / model.period)
        print(
            f"{count:9,} periods{seconds:8.2g} s  error {distance(result, exact):.0e}  bar "
            f"{np.max(result.error_bars()):.0e}  exact(){peer:5.2g} s{peer / seconds:5.0f}x, "
            f"target 20x: {verdict(peer > 20 * seconds)}"
        )
    ratio = both[1][0] / both[0][0]
    print(f"A million take {ratio:.2f} times as long, target under 2: {verdict(ratio < 2)}")
    (own, _), (peer, _) = in_turn(lambda: solved(m, None), lambda: fmmesolve(m))
    print(f"Secular:{own:8.2g} s, and fmmesolve{peer:8.2g} s")


def medium():
    print("\n36 levels, to 1e-4. The distance is from the non-secular solution.")
    m = models.transmon((6, 6))
    *own, (peer, theirs) = in_turn(
        lambda: solved(m, -1), lambda: solved(m, None), lambda: fmmesolve(m)
    )
    whole = own[0][1].expect
    for name, target, (seconds, result) in zip(("non-secular", "secular"), (5, 1), own):
        print(
            f"{name:12}{seconds:7.2g} s  bar {np.max(result.error_bars()):.0e}  distance "
            f"{distance(result, whole):.0e}  {seconds / peer:.2f} of fmmesolve's time, target "
            f"{target}: {verdict(seconds <= target * peer)}"
        )
    print(f"{'fmmesolve':12}{peer:7.2g} s  distance {distance(theirs, whole):.0e}")


def one_large(periodic_state):
    m = models.transmon((10, 12))
    solved(models.transmon(), None)
    began = time.perf_counter()
    if periodic_state:
        found = qutip.expect(
            m.e_ops, steadystate(m.H, a_ops=m.a_ops, sec_cutoff=-1, period=m.period)
        )
        note = f"means {np.round(found, 5)}"
    else:
        note = f"bar {np.max(solved(m, None).error_bars()):.0e}"
    return time.perf_counter() - began, note


def large():
    print("\n120 levels. The memory is the peak of the whole process, and the target is 2,000 MB.")
    for name, periodic_state in ("secular, to 1e-4", False), ("non-secular periodic state", True):
        (seconds, note), peak = in_new_process(one_large, periodic_state)
        print(f"{name:28}{seconds:6.2g} s{peak:6.0f} MB  {note}: {verdict(peak < 2000)}")


def random_problem(rng):
    """Two to eight levels with a weak bath, under a slow or a fast drive, until it has relaxed."""
    n, period, alpha = int(rng.integers(2, 9)), spread(rng, 0.2, 10), spread(rng, 1e-6, 0.02)
    ops = rng.standard_normal((5, n, n, 2)) @ [1, 1j] / np.sqrt(2 * n)
    H0, H1, X, *e_ops = (qutip.Qobj(op + op.conj().T) for op in ops)
    counts = np.unique(np.rint(np.geomspace(1, 10 + 10 / (alpha * period), 12)))
    a_ops, tlist = [(X, qutip.OhmicEnvironment(0.7, alpha, 6, 1))], period * np.r_[0, counts]
    drive = spread(rng, 0.01, 3) * H1
    return models.DrivenModel(2 * H0, drive, period, qutip.basis(n, 0), tlist, a_ops, e_ops)


def bars():
    print("\nCoverage of the 95% bars on 200 random Floquet-Redfield equations, beside exact().")
    covered, worst, widths = [], 0.0, []
    for seed in range(5000, 5200):
        m = random_problem(rng := np.random.default_rng(seed))
        result = solved(m, -1, spread(rng, 1e-6, 1e-2))
        errors = np.abs(result.expect - m.exact(64))[:, 1:]
        own = np.array(result.error_bars(0.95))[:, 1:] + 1e-9  # with the error of the reference
        covered.append(np.mean(errors <= own))
        worst = max(worst, (errors / own).max())
        widths.append(own.max() / errors.max())
    print(f"covered {np.mean(covered):.1%}, worst {worst:.2f} bars")
    print(f"The median of the largest bar over the largest error is {np.median(widths):.0f}.")


def qubit():
    print("\nThe driven qubit of the section `driven`, with its period, to 0.001.")
    sx, sz, up = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0)
    H = [0.2 * sx + 1.35 * sz, [2 * sz, lambda t: np.cos(t)]]
    call = {"a_ops": [(sz, qutip.OhmicEnvironment(0.2, 0.002, 10, 1))], "e_ops": [sz]}
    call |= {"period": 2 * np.pi, "options": QUIET}
    for keywords in (
        {"sec_cutoff": -1, "target_tol": 1e-3},
        {"sec_cutoff": 0.1, "target_tol": 1e-3},
        {"bath_memory": True, "target_tol": 1e-3},
        {"sec_cutoff": -1, "ntraj": 100, "seeds": 1},
    ):
        keywords |= {"options": QUIET | {"rank": 1 if "ntraj" in keywords else "auto"}}
        tlist = np.linspace(0, 2 * np.pi * 10_000, 5)
        ((seconds, _),) = in_turn(lambda k=call | keywords, t=tlist: psdesolve(H, up, t, **k))
        print(f"{list(keywords.items())[:2]!s:48}10,000 cycles{seconds:8.2g} s")


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore")
    for part in small, medium, large, qubit, bars:
        if part.__name__ in sys.argv or not sys.argv[1:]:
            part()
