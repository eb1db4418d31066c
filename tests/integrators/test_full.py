"""The full rank: its tolerances, and the error that it reports."""

import numba
import numpy as np
import pytest
import qutip
from support import (
    master,
    random_hermitian,
    random_operator,
    run_redfield,
    sm,
    solve,
    sx,
    sz,
    up,
    weighted,
)

from qutip_pqsd import PSDESolver, ToleranceWarning, models
from qutip_pqsd.integrators import runge_kutta

EXACT = {"atol": 1e-20, "rtol": 1e-13, "nsteps": 10**8, "method": "dop853"}
DRIVEN = [2 * sz, [sx, lambda t: np.cos(4 * t)]], up, np.linspace(0, 30, 7), [0.1 * sm]


def miss(result, exact):
    return np.abs(np.array(result.expect) - exact)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_the_reported_error_lies_between_the_true_one_and_the_tolerance(method, tolerance):
    exact = qutip.mesolve(*DRIVEN, e_ops=sz, options=EXACT).expect
    result = solve(*DRIVEN, e_ops=sz, target_tol=tolerance, options={"rank": 2, "method": method})
    bars = np.array(result.error_bars())
    assert result.stats["method"] == "full" and miss(result, exact).max() > 1e-13
    assert (miss(result, exact) <= bars + 1e-12).all() and bars.max() <= tolerance
    assert miss(result, exact).max() <= result.stats["bias"] + 1e-10


def test_empty_levels_do_not_loosen_the_tolerance():
    def run(n):
        flip = qutip.projection(n, 0, 1, dtype="csr")
        call = 4 * (flip + flip.dag()), qutip.basis(n, 0), np.linspace(0, 3, 31), [0.02 * flip]
        options = {"rank": n, "method": "sparse"}
        return solve(*call, e_ops=flip * flip.dag(), target_tol=1e-4, options=options), call, flip

    _, call, flip = run(2)
    exact = qutip.mesolve(*call, e_ops=flip * flip.dag(), options=EXACT).expect
    assert miss(run(120)[0], exact).max() < 1e-4


def test_each_observable_has_its_own_relative_tolerance():
    a = qutip.destroy(14)
    H = 6 * a.dag() * a + 4 * a.dag() ** 2 * a**2 + 0.003 * (a + a.dag())
    call, e_ops = (
        (H, qutip.basis(14, 0), np.linspace(0, 6, 4), [a]),
        [a.dag() * a, a.dag() ** 2 * a**2],
    )
    exact = np.array(qutip.mesolve(*call, e_ops=e_ops, options=EXACT).expect)
    options = {"rank": "auto", "method": "sparse"}
    result = solve(*call, e_ops=e_ops, target_tol=[(0.1, 0), (0, 1e-3)], options=options)
    assert exact[1].max() < 1e-12
    np.testing.assert_allclose(result.expect[1], exact[1], rtol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_the_options_atol_and_rtol(method):
    exact = qutip.mesolve(*DRIVEN, e_ops=sz, options=EXACT).expect
    loose, tight = (
        miss(
            solve(*DRIVEN, e_ops=sz, options={"rank": 2, "method": method, "atol": x, "rtol": x}),
            exact,
        ).max()
        for x in (1e-3, 1e-11)
    )
    assert 30 * tight < loose < 1e-2 and tight < 1e-9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rank", "unused"), [(1, ["atol"]), (2, ["atol"]), (4, [])])
def test_atol_is_listed_when_it_has_no_effect(rank, unused):
    call = qutip.num(4), qutip.basis(4, 1), [0, 1], [qutip.destroy(4)]
    result = solve(*call, ntraj=2, options={"rank": rank, "atol": 1e-9})
    assert result.stats["unused options"] == unused


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_a_tolerance_below_rounding_says_so(method):
    with pytest.warns(ToleranceWarning, match="target_tol was not met.*Rounding"):
        options = {"rank": 2, "method": method}
        result = solve(0 * sz, up, [0, 1], [sm], e_ops=sz, target_tol=1e-18, options=options)
    assert result.expect[0][-1] == pytest.approx(2 / np.e - 1, abs=1e-13)


def test_an_operator_that_is_no_state_scales_the_error():
    H, _, tlist, c_ops = DRIVEN
    exact = qutip.mesolve(
        H, 1e4 * sm, tlist, c_ops, e_ops=sm.dag(), options=EXACT | {"atol": 1e-12}
    ).expect
    options = {"rank": 2, "method": "sparse"}
    result = solve(H, 1e4 * sm, tlist, c_ops, e_ops=sm.dag(), target_tol=1.0, options=options)
    assert (miss(result, exact) <= np.array(result.error_bars()) + 1e-9).all()
    assert result.error_bars()[0].max() <= 1


@weighted
@pytest.mark.parametrize("unit", [1, 1e25])
@pytest.mark.parametrize(("spins", "rank"), [(5, 32), (8, 8)])
def test_single_precision_is_within_the_bars_in_any_units(spins, rank, unit):
    m = models.hot_chain(spins)
    exact, (X, bath) = m.exact(1e-5), m.a_ops[0]
    scaled = qutip.OhmicEnvironment(bath.T * unit, bath.alpha, bath.wc * unit, bath.s)
    m = models.RedfieldModel(m.H * unit, m.psi0, m.tlist / unit, [(X, scaled)], m.e_ops)
    result = run_redfield(m, target_tol=0.01, rank=rank)
    assert (miss(result, exact) <= np.array(result.error_bars(0.9999)) + 3e-5).all()


def test_the_method_in_stats_can_be_asked_for():
    solver = PSDESolver(0 * sz, [sm], options={"method": "full", "progress_bar": ""})
    assert solver.run(up, [0, 1], e_ops=sz).expect[0][-1] == pytest.approx(2 / np.e - 1)
    solver.start(up, 0)
    assert qutip.expect(sz, solver.step(1)) == pytest.approx(2 / np.e - 1)
    with pytest.raises(ValueError, match="needs the full rank, 2"):
        solve(sz, up, [0, 1], [sm], options={"method": "full", "rank": 1})


@pytest.mark.parametrize("gap", [1, 60])
def test_long_steps_under_a_varying_rate(gap):
    """With the small gap Gauss's rule takes every cell, and with the large one it takes over."""
    call = gap * sx, up, np.linspace(0, 6, 3), [[sm, lambda t: np.cos(t) / 2]]
    exact = qutip.mesolve(*call, e_ops=sz, options=EXACT | {"atol": 1e-13, "rtol": 1e-11}).expect
    result = solve(*call[:3], c_ops=call[3], e_ops=sz, options={"rank": 2, "method": "dense"})
    assert (miss(result, exact) <= np.array(result.error_bars()) + 1e-8).all()
    assert result.error_bars()[0].max() < 1e-5


@pytest.mark.parametrize(
    ("w", "height", "lifetime", "end"),
    [(15, 1e-4, 3, 20), (37, 1e-4, 3, 20), (49, 1e-4, 3, 20), (74.64, 3.2e-6, 0.68, 7.46)],
)
@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_a_faint_fast_ripple_of_a_rate_is_within_the_bars(method, w, height, lifetime, end):
    channels = [(sm, lambda t: 0.05 + height * np.cos(w * t) * np.exp(-t / lifetime))]
    call = {"e_ops": up.proj(), "target_tol": 1e-3, "options": {"rank": 2, "method": method}}
    result, z = solve(0 * sz, up, [0, end], channels, **call), 1j * w - 1 / lifetime
    exact = np.exp(-0.05 * end - height * (np.expm1(end * z) / z).real)
    assert abs(result.expect[0][-1] - exact) < result.error_bars()[0][-1] + 1e-12


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
@pytest.mark.parametrize("method", ["sparse", "blas"])
@pytest.mark.parametrize("n", [3, 11])
def test_every_kind_of_operator_at_once(n, method, tolerance):
    """Dense, sparse and diagonal ones, constant and moving, with real and complex coefficients."""
    rng, a = np.random.default_rng(n), qutip.destroy(n)
    A, B = random_operator(n, rng), random_hermitian(n, rng)
    H = [3 * a.dag() * a + B, [a, lambda t: np.exp(3j * t)], [a.dag(), lambda t: np.exp(-3j * t)]]
    moving = qutip.QobjEvo([A, [a.dag() / n, lambda t: 1j * np.exp(2j * t)]])
    channels = [(moving, 0.2), (B, lambda t: 0.1 * np.cos(t)), (qutip.num(n) / n, 0.3)]
    channels += [(qutip.projection(n, k, k + 1) * 1j**k, 0.1 * k) for k in range(n - 1)]
    call = H, qutip.coherent(n, 0.5j), np.linspace(0, 4, 9), channels
    options = {"rank": n, "method": method}
    result = solve(*call, e_ops=[A, B], target_tol=tolerance, options=options)
    bars = np.array(result.error_bars())
    assert (miss(result, master(*call, [A, B])) <= bars + 2e-8).all() and bars.max() <= tolerance


def test_a_zero_hamiltonian_needs_no_kernel_of_its_own(monkeypatch):
    kernel, signatures = runge_kutta.integrate, set()

    def noted(*args):
        signatures.add(tuple(map(numba.typeof, args)))
        return kernel(*args)

    monkeypatch.setattr(runge_kutta, "integrate", noted)
    options = {"rank": 2, "method": "sparse"}
    for H in sz, qutip.qzero(2):
        result = solve(H, up, [0, 1], [sm], e_ops=up.proj(), options=options)
        assert result.expect[0][-1] == pytest.approx(np.exp(-1), abs=1e-5)
    assert len(signatures) == 1
