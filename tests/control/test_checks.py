"""Ordinary physics on which the first plan is wrong."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    SIGMAS,
    TIGHT,
    assert_agrees,
    errors,
    master,
    plus,
    sm,
    solve,
    sx,
    sy,
    up,
    weighted,
)

from qutip_pqsd import PSDESolver, SampleSizeWarning, TrajectoryWarning


def p(i, j, n=10):
    return qutip.projection(n, i, j)


@pytest.mark.parametrize(
    ("levels", "pumped", "rank"), [(8, 7, 1), (8, 0, 2), (28, 11, 1), (28, 20, 1)]
)
def test_optical_pumping_of_one_part_of_a_mixed_state(levels, pumped, rank):
    n = levels + 2
    H, rho = (
        5 * (p(pumped, levels, n) + p(levels, pumped, n)),
        sum(p(i, i, n) for i in range(levels)) / levels,
    )
    call = H, rho, np.linspace(0, 2, 6), [(p(n - 1, levels, n), 100)]
    options = {"method": "sparse", "rank": rank}
    result = solve(*call, e_ops=p(n - 1, n - 1, n), ntraj=3000 // rank**3, options=options)
    exact = master(*call, [p(n - 1, n - 1, n)])
    np.testing.assert_array_less(
        abs(np.array(result.expect) - exact), SIGMAS * errors(result) + 2e-4
    )
    assert SIGMAS * errors(result).max() < exact[0][-1]


def test_a_fast_oscillation_in_one_part_of_a_mixed_state_is_not_aliased():
    H = 20 * np.pi * (p(1, 10, 12) + p(10, 1, 12))
    call = H, sum(p(i, i, 12) for i in range(10)) / 10, np.linspace(0, 2, 3), [(p(11, 10, 12), 1)]
    result = solve(*call, e_ops=p(11, 11, 12), ntraj=30_000, options={"method": "sparse"})
    assert_agrees(result, master(*call, [p(11, 11, 12)]))


def test_stepping_refines_when_the_state_reaches_a_fast_rate():
    H = 0.7 * sum(p(k, k + 1, 6) + p(k + 1, k, 6) for k in range(4))
    solver = PSDESolver(H, [(p(5, 4, 6), 200)], options={"method": "sparse", "rank": 5})
    solver.start(qutip.basis(6, 0), 0, seed=1)
    tlist = np.linspace(0, 4, 5)
    found = [qutip.expect(p(5, 5, 6), solver.step(t)) for t in tlist]
    exact = master(H, qutip.basis(6, 0), tlist, [(p(5, 4, 6), 200)], [p(5, 5, 6)])[0]
    np.testing.assert_allclose(found, exact, rtol=0.05, atol=1e-5)


@pytest.mark.filterwarnings("ignore:options..dt")
def test_any_result_can_estimate_its_bias(tmp_path):
    call = 2 * sx, up, np.linspace(0, 2, 3), [(sm, 2), (sx, 0.5)]
    result = solve(*call, e_ops=sy, ntraj=300_000, options={"method": "sparse", "dt": 1 / 6})
    qutip.qsave(result, tmp_path / "run")
    bias, noise = (result.expect[0] - master(*call, [sy])[0])[1:], SIGMAS * errors(result).max()
    assert abs(bias).max() > 2 * noise
    for each in result, qutip.qload(tmp_path / "run"):
        np.testing.assert_allclose(each.estimate_bias()[0][1:], bias, atol=noise)
    assert not solve(*call, e_ops=sy).estimate_bias()[0].any()  # the dense mean is exact


@pytest.mark.filterwarnings("ignore:options..dt")
def test_without_e_ops_the_bias_is_that_of_the_states():
    call = 2 * sx + sy, up, np.linspace(0, 2, 3), [(sm, 2), (sx, 0.5)]
    result = solve(*call, ntraj=300_000, options={"method": "sparse", "dt": 1 / 4})
    exact = qutip.mesolve(*call[:3], [rate**0.5 * L for L, rate in call[3]], options=TIGHT).states
    bias = np.array([(a - b).full() for a, b in zip(result.states, exact)])
    noise = SIGMAS * 0.5 / 300_000**0.5  # no element of a state has a spread of over 1/2
    assert abs(bias).max() > 2 * noise
    np.testing.assert_allclose(result.estimate_bias()[0], bias, atol=noise)


@pytest.mark.parametrize("levels", [2, 5])
def test_the_bars_hold_a_weak_negative_rate(levels):
    a, s = qutip.destroy(levels) & qutip.qeye(2), qutip.qeye(levels) & qutip.destroy(2)
    channels = [(a, 1.0), (a.dag(), 0.2), (s.dag(), lambda t: 1.5e-4 * np.sin(np.pi * t))]
    call = 0 * a, qutip.basis([levels, 2], [1, 0]), [0, 1, 1.8], channels
    exact = master(*call, [s.dag() * s])[0][-1]
    for seed in range(6):
        result = solve(*call, e_ops=s.dag() * s, ntraj=1000, seeds=seed)
        assert abs(result.expect[0][-1] - exact) < result.error_bars(0.9999)[0][-1] < 0.02
    cured = solve(*call, e_ops=s.dag() * s, options={"rank": "auto"})
    assert cured.expect[0][-1] == pytest.approx(exact, rel=1e-3)


def test_states_have_no_bars_and_so_warn_of_changes_of_sign_that_were_not_sampled():
    with pytest.warns(SampleSizeWarning, match="only 0.2 are expected.*e_ops"):
        result = solve(0 * sx, up, [0, 1], [(sx, -2e-3)], ntraj=100, options={"rank": 1})
    assert result.states[-1][1, 1] == 0  # the truth is -0.002


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("form", ["channel", "superoperator", "Redfield", "tilted"])
def test_an_optical_clock_line_in_si_units(form, rank):
    U = (0.3j * sy).expm() if form == "tilted" else qutip.qeye(2)
    H, excited, tlist = (
        2 * np.pi * 429e12 * U * up.proj() * U.dag(),
        U * up.proj() * U.dag(),
        np.linspace(0, 100, 5),
    )
    call = {
        "superoperator": {"H": qutip.liouvillian(H, [0.1 * sm])},
        "Redfield": {"H": H, "a_ops": [(sx, lambda w: 0.01 * (w > 0))], "sec_cutoff": -1},
    }.get(form, {"H": H, "c_ops": [0.1 * U * sm * U.dag()]})
    result = solve(
        psi0=U * plus, tlist=tlist, **call, e_ops=excited, ntraj=4000, options={"rank": rank}
    )
    assert_agrees(result, [0.5 * np.exp(-0.01 * tlist)])
    assert result.compare_mesolve().agrees


def test_one_very_fast_rate():
    a, b, tlist = sm & qutip.qeye(2), qutip.qeye(2) & sm, np.linspace(0, 10, 11)
    call = 0.025 * (a.dag() * b + b.dag() * a), up & up, tlist, [0.3 * a, 5e3 * b]
    result = solve(*call, e_ops=a.dag() * a, ntraj=4000)
    assert_agrees(result, [np.exp(-0.09 * tlist)])
    assert result.compare_mesolve().agrees
    with pytest.warns(TrajectoryWarning, match="no error to averages. Single runs"):
        solve(*call, ntraj=2, options={"keep_runs_results": True})


def _family(kind, draw):
    """A state, H, channels, a bath and an observable, in units of one."""
    n, k = draw(st.integers(3, 12)), draw(st.integers(0, 1))
    rho = qutip.qdiags(np.r_[np.ones(n - 2), 0, 0] / (n - 2), 0) if n > 3 else p(0, 0, n)
    k, top = min(k, n - 3), p(n - 1, n - 1, n)
    strength = draw(st.sampled_from([0.3, 3, 40]))
    if kind == "pumping":
        H = np.sqrt(strength) * (p(k, n - 2, n) + p(n - 2, k, n))
        return rho, H, [(p(n - 1, n - 2, n), 4 * strength)], None, top
    a = qutip.destroy(n)
    if kind == "weak and strong":
        return (
            rho,
            a + a.dag(),
            [(a.dag() * a / n, strength), (a, 0.01), (a.dag(), 0.3)],
            None,
            a.dag() * a,
        )
    centre, width = draw(st.floats(5.2, 5.8)), draw(st.sampled_from([0.02, 0.1]))
    return (
        p(1, 1, n),
        (a.dag() * a, lambda t: 5 + t),
        [],
        (a + a.dag(), lambda w: 0.5 / width * np.exp(-(((w - centre) / width) ** 2))),
        p(1, 1, n),
    )


@weighted
@settings(max_examples=18)
@given(
    st.sampled_from(["pumping", "weak and strong", "sweep"]),
    st.sampled_from([1e-9, 1, 1e12]),
    st.data(),
)
def test_physical_families_in_any_units(kind, unit, data):
    rho, H, channels, bath, op = _family(kind, data.draw)
    tlist = np.linspace(0, 1, 4)
    if bath:
        options = {"atol": 1e-9, "rtol": 1e-7, "max_step": 0.01, "nsteps": 10**6}
        exact = qutip.brmesolve([list(H)], rho, tlist, [bath], e_ops=[op], options=options).expect
        call = {
            "H": [H[0], lambda t: unit * H[1](unit * t)],
            "a_ops": [(bath[0], lambda w: unit * bath[1](w / unit))],
        }
    else:
        exact = master(H, rho, tlist, channels, [op])
        call = {"H": H.to("dense") * unit, "sc_ops": [(L, c * unit) for L, c in channels]}
    result = solve(psi0=rho, tlist=tlist / unit, **call, e_ops=op, ntraj=2500)
    bound = SIGMAS * errors(result) + 2e-3 * np.max(exact) + 1e-9
    np.testing.assert_array_less(abs(np.array(result.expect) - exact), bound)
    assert bound.max() < 0.4 * np.max(exact)


@weighted
@pytest.mark.parametrize("rank", [3, 6])
def test_a_weak_negative_rate_is_not_dropped_above_rank_one(rank):
    a, s = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & qutip.destroy(2)
    channels = [(a, 1.0), (s.dag(), lambda t: 1e-4 * (1 - 1.5 * t))]
    call = 0 * a, qutip.basis([3, 2], [0, 0]), [0, 1, 2], channels
    result = solve(*call, e_ops=s.dag() * s, ntraj=4, options={"rank": rank, "method": "sparse"})
    np.testing.assert_allclose(result.expect[0], [0, 2.5e-5, -1e-4], atol=1e-7)
