"""Every path on one system in which nothing is real, so that a lost conjugate shows."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import qutip
from scipy.integrate import solve_ivp
from support import SIGMAS, TIGHT, errors, master, redfield_liouvillian, solve, spins, weighted

from qutip_pqsd import (
    PositivityError,
    PSDESolver,
    bath_currents,
    lindblad_form,
    rate_operator,
    redfield_to_lindblad,
    steadystate,
)
from qutip_pqsd.steady.direct import Direct

pytestmark = [
    weighted,
    pytest.mark.filterwarnings("ignore:With window=", "ignore::qutip_pqsd.SpeedWarning"),
]
x, y, z = spins(3)
H0 = sum(h * (z[k] + 0.4 * x[k] + 0.3 * (k - 0.6) * y[k]) for k, h in enumerate([0.9, 0.6, 1.2]))
H0 += sum(0.4 * x[k] * x[k + 1] + 0.5 * (x[k] * y[k + 1] - y[k] * z[k + 1]) for k in range(2))
DRIVEN = qutip.QobjEvo([H0, [y[0] + x[1] * z[2], lambda t: 0.7 * np.sin(2 * t)]])
X, LOWERING = 0.8 * x[0] + 0.5 * y[0] + 0.3 * z[0], (x[2] - 1j * y[2]) / 2
JUMP = LOWERING + 0.4j * z[1] + 0.2 - 0.3j
TURNING = qutip.QobjEvo([JUMP, [0.6 * y[1], lambda t: np.exp(1.5j * t)]])
C, NU = 0.25 - 0.1j, 1.5 + 0.5j  # of the correlation function C exp(-NU t)
BATH = qutip.ExponentialBosonicEnvironment(
    [C / 2, C.conjugate() / 2], [NU, NU.conjugate()], [C / 2j, -C.conjugate() / 2j],
    [NU, NU.conjugate()],
)  # fmt: skip
PSI0, TLIST = qutip.rand_ket([2] * 3, seed=1), np.linspace(0.5, 2, 4)
E_OPS = [y[0] + x[0], y[1] * z[2] + x[2], LOWERING + 1j * z[0]]

LINDBLAD = {"H": H0, "ops_and_rates": [(JUMP, 0.6), (X, 0.3), (x[1] + 1j * z[1], -0.02)]}
REDFIELD = {"H": H0, "a_ops": [(X, BATH)], "sec_cutoff": -1, "ops_and_rates": [(JUMP, 0.3)]}
CONSTANT = {
    "Lindblad": LINDBLAD,
    "Redfield": REDFIELD,
    "secular": REDFIELD | {"sec_cutoff": 1e-3},
    "shift": REDFIELD | {"lamb_shift": True},
}
EQUATIONS = CONSTANT | {
    "driven Lindblad": {"H": DRIVEN, "ops_and_rates": [(TURNING, 0.6), (X, 0.3)]},
    "driven Redfield": REDFIELD | {"H": DRIVEN},
    "memory": REDFIELD | {"bath_memory": True},
    "driven memory": REDFIELD | {"H": DRIVEN, "bath_memory": True},
    "window": REDFIELD | {"window": 2},
    "window and shift": REDFIELD | {"window": 2, "lamb_shift": True},
    "window and memory": REDFIELD | {"window": 2, "bath_memory": True},
}


def at(op, t):
    return (op(t) if isinstance(op, qutip.QobjEvo) else op).full()


def seen_by_the_bath(call, t):
    if "window" in call:
        return np.kron(call["H"].to("dense").ptrace([0, 1]).full() / 2, np.eye(2))
    return at(call["H"], t)


def term(X, Y, rho):
    """Y rho X+ - X+ Y rho + h.c., for a Hermitian rho."""
    half = Y @ rho @ X.conj().T - X.conj().T @ Y @ rho
    return half + half.conj().T


def bath_term(call, t, rho):
    """What a bath without memory adds. Where it is secular, all Bohr frequencies are far apart."""
    energies, V = np.linalg.eigh(seen_by_the_bath(call, t))
    gaps, coupling = energies - energies[:, None], V.conj().T @ X.full() @ V
    gamma = C / (NU - 1j * gaps)
    Y = coupling * (gamma if call.get("lamb_shift") else gamma.real)
    masks = [True] if call["sec_cutoff"] < 0 else [gaps == w for w in np.unique(gaps)]
    return V @ sum(term(coupling * m, Y * m, V.conj().T @ rho @ V) for m in masks) @ V.conj().T


def slope(call, t, rho, memory=None):
    H = at(call["H"], t)
    found = -1j * (H @ rho - rho @ H)
    found += sum(term(at(L, t), rate / 2 * at(L, t), rho) for L, rate in call["ops_and_rates"])
    if call.get("bath_memory"):
        return found + term(X.full(), memory, rho)
    return found + (bath_term(call, t, rho) if "a_ops" in call else 0)


@cache
def exact(name):
    """The states, from the definition of the equation. The memory Y obeys an ODE of its own."""
    call = EQUATIONS[name]

    def derivative(t, both):
        (rho, Y), H = both.reshape(2, 8, 8), seen_by_the_bath(call, t)
        return np.ravel([slope(call, t, rho, Y), C * X.full() - NU * Y - 1j * (H @ Y - Y @ H)])

    start = np.append(PSI0.proj().full(), np.zeros(64))
    found = solve_ivp(derivative, TLIST[[0, -1]], start, "DOP853", TLIST, rtol=1e-9, atol=1e-10)
    return found.y[:64].T.reshape(-1, 8, 8)


def means(name):
    return np.einsum("kab,tba->kt", [op.full() for op in E_OPS], exact(name))


def run(name, ntraj=1, **options):
    return solve(
        psi0=PSI0, tlist=TLIST, e_ops=E_OPS, **EQUATIONS[name], ntraj=ntraj, options=options
    )


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "full") for name in EQUATIONS]
    + list(product(["Lindblad", "driven Lindblad", "secular"], ["dense", "sparse", "blas"])),
)
def test_the_full_rank(name, method):
    result = run(name, method=method, rank=8, store_states=True, atol=1e-8, rtol=1e-8)
    np.testing.assert_allclose(result.average_expect, means(name), atol=1e-5)
    np.testing.assert_allclose([s.full() for s in result.average_states], exact(name), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "method", "rank", "ntraj"),
    [(name, "sparse", 4, 48) for name in EQUATIONS]
    + [(name, "sparse", 1, 2000) for name in ("driven Lindblad", "secular", "memory", "window")]
    + [(name, "dense", 1, 2000) for name in ("driven Lindblad", "shift")],
)
def test_trajectories(name, method, rank, ntraj):
    result = run(name, ntraj, method=method, rank=rank)
    bound = SIGMAS * errors(result) + 4e-3
    np.testing.assert_array_less(np.abs(result.average_expect - means(name)), bound)
    assert bound.max() < 0.125


def test_two_windows_in_one_coupling():
    """Their loss is applied term by term, where one window's is exponentiated."""
    call = REDFIELD | {"a_ops": [(X + y[2], BATH)], "window": 2, "e_ops": E_OPS}
    mean = solve(psi0=PSI0, tlist=TLIST, **call, options={"rank": 8})
    result = solve(
        psi0=PSI0, tlist=TLIST, **call, ntraj=32, options={"rank": 6, "method": "sparse"}
    )
    bound = SIGMAS * errors(result) + 4e-3
    assert (np.abs(np.subtract(result.expect, mean.expect)) < bound).all() and bound.max() < 0.05


def test_the_spectral_method_turns_with_h():
    call = H0, PSI0, TLIST, [(JUMP, 1e-8)]
    result = solve(*call, e_ops=E_OPS, ntraj=2, options={"method": "spectral"})
    np.testing.assert_allclose(result.expect, master(*call, E_OPS), atol=1e-3)


@pytest.mark.parametrize("form", ["constant", "list", "function"])
def test_a_hot_lead_with_a_wide_band_is_two_channels(form):
    op = {"constant": JUMP, "list": TURNING, "function": qutip.QobjEvo(lambda t: TURNING(t))}[form]
    lead = qutip.LorentzianEnvironment(T=1e8, mu=0, gamma=0.6, W=1e5)
    call = {"a_ops": [(op, lead)], "sec_cutoff": -1, "e_ops": E_OPS, "options": {"rank": 8}}
    right = qutip.mesolve(H0, PSI0, TLIST, [0.3**0.5 * op, 0.3**0.5 * op.dag()], options=TIGHT)
    expected = qutip.expect(E_OPS, right.states)
    np.testing.assert_allclose(solve(H0, PSI0, TLIST, **call).expect, expected, atol=1e-4)


@pytest.mark.parametrize("name", ["driven Lindblad", "shift"])
def test_the_second_estimate_of_a_slow_observable(name):
    """In a short run every observable is slow."""
    call, span, Q = EQUATIONS[name], 1e-3, E_OPS[2] + E_OPS[1]
    options = {"rank": 1, "method": "sparse"}
    result = solve(psi0=PSI0, tlist=[0.5, 0.5 + span], e_ops=Q, **call, options=options)
    (integral,) = result._data.uncertainty.integrals
    rate = np.trace(Q.full() @ slope(call, 0.5, PSI0.proj().full()))
    found = (integral.moments.mean[-1] - qutip.expect(Q, PSI0)) / span
    assert found == pytest.approx(rate, rel=0.01)


@pytest.mark.parametrize("method", ["dense", "sparse", "blas", "spectral"])
def test_the_eigenvalue_at_which_a_run_stops(method):
    channels = [(JUMP, 0.6), (X, -0.3), (y[1], 0.2)]
    with pytest.raises(PositivityError) as caught:
        solve(H0, PSI0, TLIST, channels, options={"method": method, "on_negative": "raise"})
    least = rate_operator(caught.value.state, channels).eigenenergies()[0]
    assert caught.value.eigenvalue == pytest.approx(least, rel=1e-6)


def test_the_phase_of_a_channel_is_no_obstacle_to_merging():
    first, second = (
        solve(H0, PSI0, TLIST, [(L, 0.6)], e_ops=E_OPS, ntraj=8, seeds=seed)
        for seed, L in enumerate([JUMP, 1j * JUMP])
    )
    assert (first + second).compare_mesolve().agrees


@pytest.mark.parametrize("name", ["Lindblad", "driven Lindblad", "secular", "window and shift"])
def test_the_reference_of_a_comparison(name):
    reference = run(name, 8, rank=8).compare_mesolve().reference
    np.testing.assert_allclose(reference.expect, means(name.split(" and ")[-1]), atol=1e-4)


@pytest.mark.parametrize(
    "name", ["driven Lindblad", "secular", "memory", "driven memory", "window"]
)
def test_stepping(name):
    call = dict(EQUATIONS[name])
    solver = PSDESolver(call.pop("H"), **call, options={"method": "full"})
    solver.start(PSI0, TLIST[0])
    np.testing.assert_allclose([solver.step(t).full() for t in TLIST], exact(name), atol=1e-4)


@pytest.mark.parametrize("name", ["Redfield", "secular", "shift", "window", "window and shift"])
def test_the_lindblad_form(name):
    call, rho = dict(EQUATIONS[name]), exact(name)[-1]
    c_ops = [rate**0.5 * L for L, rate in call.pop("ops_and_rates")]
    form = redfield_to_lindblad(**call, c_ops=c_ops)
    found = slope({"H": form.H, "ops_and_rates": form.ops_and_rates}, 0, rho)
    np.testing.assert_allclose(found, slope(EQUATIONS[name], 0, rho), atol=1e-9)


@pytest.mark.parametrize("sec_cutoff", [-1, 0.1])
def test_the_canonical_rates_under_a_drive(sec_cutoff):
    (jx, jy, jz), t = qutip.jmat(1), 1.3
    H = qutip.QobjEvo([jz + 0.3 * jy + 0.4 * jx**2, [jy, lambda t: 0.3 * np.sin(t)]])
    a_ops = [(jx + 0.5 * jy, BATH)]
    form = redfield_to_lindblad(H, a_ops, sec_cutoff, tlist=TLIST)
    frozen = lindblad_form(redfield_liouvillian(H(t), a_ops, sec_cutoff))
    found, expected = form.rates([t])[:, 0], [rate for _, rate in frozen.ops_and_rates]
    np.testing.assert_allclose(np.sort(found[abs(found) > 1e-5]), np.sort(expected), atol=1e-5)


@pytest.mark.parametrize("factorised", [True, False])
@pytest.mark.parametrize("name", CONSTANT)
def test_the_steady_state(name, factorised, monkeypatch):
    monkeypatch.setattr(Direct, "is_faster", lambda *_: factorised)
    rho = steadystate(**CONSTANT[name])
    assert rho.tr() == pytest.approx(1)
    np.testing.assert_allclose(slope(CONSTANT[name], 0, rho.full()), 0, atol=1e-9)


@pytest.mark.parametrize("name", ["Redfield", "secular", "shift"])
def test_the_current_of_a_bath(name):
    call, rho = dict(CONSTANT[name]), exact(name)[-1]
    del call["ops_and_rates"]
    for Q in H0, *E_OPS:
        found = np.trace(bath_currents(**call, of=Q)[0].full() @ rho)
        assert found == pytest.approx(np.trace(Q.full() @ bath_term(call, 0, rho)), abs=1e-9)
