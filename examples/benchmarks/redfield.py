"""Default calls on Redfield equations beside brmesolve, the cost of memory, and of stepping."""

import warnings
from functools import partial

import numpy as np
import qutip
from measuring import QUIET, in_new_process, in_turn, ours, timed, use_one_core, verdict, warm_up

from qutip_pqsd import PSDESolver, models, psdesolve


def ohmic(w):
    return 0.05 * w * (w > 0)


def problems():
    """For each, the arguments of brmesolve and our ntraj."""
    sx, sz, up, a = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0), qutip.destroy(4)
    H = [a.dag() * a - 0.1 * a.dag() ** 2 * a**2, [a + a.dag(), lambda t: 0.3 * np.cos(t)]]
    yield (
        "driven oscillator",
        (H, qutip.basis(4, 0), np.linspace(0, 20, 101), [(a + a.dag(), ohmic)]),
        500,
    )
    H, tlist = [sz, [sx, lambda t: np.sin(t)]], np.linspace(0, 3, 7)
    yield "flat spectrum", (H, up, tlist, [(sx, lambda w: 0.3)], -1), 500
    lead = qutip.LorentzianEnvironment(0.7, 0.4, 0.2, 3.0)
    yield "fermionic bath", (H, up, tlist, [(qutip.sigmam(), lead)]), 500
    fading = qutip.QobjEvo([sx, lambda t: np.exp(-t / 3)])
    yield "string spectrum", (sz, up, tlist, [(fading, "0.2 * (w > 0)")]), 500
    b, s = qutip.destroy(10) & qutip.qeye(2), qutip.qeye(10) & qutip.sigmam()
    H = b.dag() * b + s.dag() * s + 0.5 * (b + b.dag()) * (s + s.dag())
    a_ops = [(b + b.dag(), ohmic), (s + s.dag(), ohmic)]
    yield (
        "secular Rabi model",
        (H, qutip.basis([10, 2], [1, 1]), np.linspace(0, 100, 1000), a_ops),
        100,
    )


def means():
    """For each, the call of brmesolve, with its e_ops."""
    for name, call, _ in problems():
        yield name, call, [call[1].proj()]
    m = models.fmo()
    yield "secular fmo", (m.H, m.psi0, m.tlist, m.a_ops), m.e_ops
    a, s = qutip.destroy(10) & qutip.qeye(2), qutip.qeye(10) & qutip.destroy(2)
    H = 2 * np.pi * (a.dag() * a + s.dag() * s + 0.05 * (a + a.dag()) * (s + s.dag()))
    a_ops = [(a + a.dag(), lambda w: 0.05 * (w > 0))]
    call = H, qutip.basis([10, 2], [1, 0]), np.linspace(0, 100, 1000), a_ops
    yield "Jaynes-Cummings", call, [a.dag() * a, s.dag() * s]


def chain_with_memory(memory, rank):
    warm_up()
    m = models.hot_chain(8)
    call = {"a_ops": m.a_ops, "sec_cutoff": -1, "bath_memory": memory, "e_ops": m.e_ops}
    call |= {"seeds": 1, "options": QUIET | {"rank": rank}}  # with a seed, the default is kets
    return timed(psdesolve, m.H, m.psi0, m.tlist, **call)[0]


def stepping(solver_class):
    a = qutip.destroy(20)
    solver = solver_class(a.dag() * a + a + a.dag(), [0.5 * a], False, options={"dt": 0.01})
    solver.start(qutip.basis(20, 1), 0, seed=1)
    return [solver.step(0.02 * k) for k in range(1, 501)]


def report(name, own, peer, other, target):
    ratio = own / other
    print(
        f"{name:28}{own:8.3g} s  {peer:14}{other:8.3g} s {ratio:6.2f}x, "
        f"target {target}x: {verdict(ratio < target)}"
    )


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore")
    warm_up()
    print("\nRedfield equations, and stepping. The ratio is our time over the other.")
    for kelvin in 77, 300:
        model = models.fmo(kelvin)
        both = in_turn(partial(ours, model, 500, rank="auto"), partial(model.exact, 1e-4))
        report(f"fmo({kelvin}), auto", both[0][0], "operator form", both[1][0], 2)
    for name, call, e_ops in means():
        (own, _), (other, _) = in_turn(
            partial(psdesolve, *call, e_ops=e_ops, options=QUIET | {"rank": "auto"}),
            partial(qutip.brmesolve, *call, e_ops=e_ops),
        )
        report(f"{name}, auto", own, "brmesolve", other, 2)
    for name, call, ntraj in problems():
        e_ops = [call[1].proj()]
        own = timed(psdesolve, *call, e_ops=e_ops, ntraj=ntraj, options=QUIET)[0]
        report(f"{name}, kets", own, "brmesolve", timed(qutip.brmesolve, *call, e_ops=e_ops)[0], 20)
    for rank in None, "auto":
        (own, peak), (plain, _) = (
            in_new_process(chain_with_memory, m, rank) for m in (True, False)
        )
        report(f"hot_chain(8), memory, {rank}", own, "without", plain, 10)
        print(f"{'':28}{peak:.0f} MB, target 1000 MB: {verdict(peak < 1000)}")
    own, other = (timed(stepping, solver)[0] for solver in (PSDESolver, qutip.SSESolver))
    report("500 calls of step", own, "SSESolver", other, 3)
