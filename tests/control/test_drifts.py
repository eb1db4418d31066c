"""A slow observable is found twice, which measures what its sample and its steps have missed."""

import numpy as np
import pytest
import qutip
from support import TIGHT, master, ohmic, redfield_liouvillian, solve

from qutip_pqsd.control.loop import Run

a = qutip.destroy(4) & qutip.qeye(3)
s, leak = (qutip.qeye(4) & qutip.projection(3, k, 1) for k in (0, 2))
HALF = (0.8 + 0.6j) * a.dag() * s + 0.6 * a.dag()
H, DARK, PSI0 = HALF + HALF.dag(), leak * leak.dag(), qutip.basis([4, 3], [0, 0])
T, FAST = np.linspace(0, 6, 4), [(a, 1.0), (s, 1.0)]

EQUATIONS = {
    "a leak": (H, [(leak, 1e-3)]),
    "a pulse of it": (H, [(leak, lambda t: 0.05 * np.exp(-(((t - 3.1) / 0.05) ** 2)))]),
    "a complex amplitude": (
        H,
        [(qutip.QobjEvo([leak, lambda t: 0.03 + 0.02 * np.exp(2j * t)]), 1)],
    ),
    "a way back": (H, [(leak, 2e-3), (leak.dag(), 0.7)]),
    "a drive": ([H, [1j * (s - s.dag()), lambda t: np.cos(2 * t)]], [(leak, 1e-3)]),
}


def last(result, right):
    return abs(result.expect[0][-1] - right), result.error_bars(0.95)[0][-1]


@pytest.mark.parametrize(
    ("name", "rank", "method"),
    [("a leak", 1, "dense"), ("a leak", 2, "sparse"), *((x, 1, "sparse") for x in EQUATIONS)],
)
def test_the_bar_of_a_slow_leak_holds_and_says_something(name, rank, method):
    hamiltonian, slow = EQUATIONS[name]
    call = hamiltonian, PSI0, T, FAST + slow
    right = master(*call, [DARK], max_step=0.02)[0][-1]
    options = {"rank": rank, "method": method}
    runs = [solve(*call, e_ops=DARK, ntraj=16, seeds=k, options=options) for k in range(6)]
    errors, bars = np.transpose([last(result, right) for result in runs])
    # At 95%, more than two misses in six have the probability 0.002. The bound alone is 0.19.
    assert (errors < bars).sum() >= 4 and np.median(bars) < 8 * right < 0.02


def integral_of(*call, **keywords):
    result = solve(*call, ntraj=256, **keywords)
    (integral,) = result._data.uncertainty.integrals
    return integral.moments.mean, 4.5 * integral.moments.error + integral.step


@pytest.mark.parametrize(
    "start", [PSI0, (0.3 * a.dag() + 2j) * PSI0.proj()], ids=["state", "operator"]
)
def test_the_integral_of_a_complex_drift_is_the_mean(start):
    """A weak drive and a small rate fill the dark level alike. Both have complex coefficients."""
    Q, weak = (0.6 + 0.8j) * DARK, qutip.QobjEvo([0.01 * leak, lambda t: np.exp(0.3j * t)])
    jump = qutip.QobjEvo([0.005 * leak, [0.005 * leak * s.dag(), lambda t: np.exp(1j + 0.1j * t)]])
    for hamiltonian, more in (H + weak + weak.dag(), []), (H, [(jump, 1)]):
        call = hamiltonian, start, T, FAST + more
        found, allowed = integral_of(*call, e_ops=Q, options={"rank": 1, "method": "sparse"})
        right = master(*call, [Q], normalize_output=False)[0]
        assert (np.abs(found - right) <= allowed).all() and allowed[-1] < 0.7 * abs(right[-1])


def test_the_integral_in_the_eigenbasis_of_a_redfield_equation():
    hamiltonian, a_ops = H + 0.9 * DARK, [(1j * (leak - leak.dag()), ohmic(1e-3, 1.0))]
    call = {"a_ops": a_ops, "sec_cutoff": -1, "e_ops": DARK, "options": {"rank": 1}}
    found, allowed = integral_of(hamiltonian, PSI0, T, FAST, **call)
    generator = redfield_liouvillian(hamiltonian, a_ops)
    right = qutip.mesolve(generator, PSI0, T, [a, s], e_ops=DARK, options=TIGHT).expect[0]
    assert (np.abs(found - right) <= allowed).all() and allowed[-1] < 0.7 * right[-1]


def test_output_times_in_step_with_a_fast_oscillation():
    """The dense method needs no steps between them, and meets the leaking level always empty."""
    flip, dark = qutip.projection(3, 0, 1), qutip.fock_dm(3, 2)
    call = (
        5 * np.pi * (flip + flip.dag()),
        qutip.basis(3, 0),
        T,
        [(qutip.projection(3, 2, 1), 1e-4)],
    )
    right = master(*call, [dark])[0][-1]
    for seed in range(4):
        error, bar = last(solve(*call, e_ops=dark, ntraj=16, seeds=seed), right)
        assert error < bar < 5 * right


def test_a_merged_result_keeps_the_narrow_bar():
    call = H, PSI0, T, FAST + EQUATIONS["a leak"][1]
    first, second = (solve(*call, e_ops=DARK, ntraj=16, seeds=k) for k in (1, 2))
    error, bar = last(first.merge(second, 0.3), right := master(*call, [DARK])[0][-1])
    assert error < bar < 5 * right


def test_a_mixture_of_two_initial_states_keeps_it_too():
    equation = T, FAST + EQUATIONS["a leak"][1]
    starts = PSI0, qutip.basis([4, 3], [0, 2])
    first, second = (
        solve(H, psi, *equation, e_ops=DARK, ntraj=16, seeds=k) for k, psi in enumerate(starts)
    )
    right = master(H, 0.3 * starts[0].proj() + 0.7 * starts[1].proj(), *equation, [DARK])[0][-1]
    error, bar = last(first.merge(second, 0.3), right)
    assert error < bar < 0.005


def test_trace_that_is_lost_elsewhere_does_not_refine_the_step_of_a_slow_leak(monkeypatch):
    """Times the whole range of the leak it would be 0.1, where the step's error is 0.0003."""
    attempts, attempt = [], Run._attempt
    monkeypatch.setattr(Run, "_attempt", lambda *x: attempts.append(1) or attempt(*x))
    b = qutip.destroy(12) & qutip.qeye(3)
    atom, slow = (qutip.qeye(12) & qutip.projection(3, k, 1) for k in (0, 2))
    half, dark = 2j * b.dag() * atom + b.dag(), slow * slow.dag()
    channels = [(b, 1.0), (atom, 1.0), (slow, 1.6e-3)]
    call = half + half.dag(), qutip.basis([12, 3], [0, 0]), np.linspace(0, 10, 5), channels
    result = solve(*call, e_ops=dark, target_tol=0.05, options={"rank": 4})
    error, bar = last(result, master(*call, [dark])[0][-1])
    assert len(attempts) == 1 and error < bar < 0.02
