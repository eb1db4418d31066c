import numpy as np
import pytest
import qutip
from support import assert_agrees, errors, master, plus, run, solve, sx, sy, sz, up, weighted

from qutip_pqsd import (
    PositivityError,
    PositivityWarning,
    SampleSizeWarning,
    models,
    rate_operator,
)

METHODS = pytest.mark.parametrize("method", ["dense", "sparse", "spectral"])


@weighted
@METHODS
def test_a_state_that_leaves_the_bloch_ball(method):
    """No mean of unweighted kets could follow this."""
    T = np.linspace(0, 1, 5)
    result = solve(0 * sz, plus, T, [(sz, -0.3)], e_ops=sx, ntraj=6000, options={"method": method})
    assert_agrees(result, [np.exp(0.6 * T)])


@weighted
@pytest.mark.parametrize("method", ["sparse", "spectral"])
def test_the_non_positive_qubit(method):
    model = models.qubit((1, 1, -1.3))
    model.tlist = model.tlist[:12]
    assert_agrees(run(model, 3000, method=method), model.exact())


def test_the_dimer_warns_once_and_says_what_happened():
    with pytest.warns(PositivityWarning, match="first had a negative eigenvalue at t") as caught:
        result = run(models.dimer(), 2000, keep_runs_results=True)
    seen, weights = result.positivity, np.array(result.runs_trace)
    assert len(caught) == 1 and caught[0].filename.endswith("support.py")
    assert 1 - np.sqrt(5) / 2 - 1e-9 < seen.min_eigenvalue < -0.1
    assert 0 < seen.first_time <= seen.time and 0.15 < seen.affected_fraction < 0.35
    assert (weights[:, -1] != 1).mean() <= seen.affected_fraction and np.abs(weights).max() < 1.002


@pytest.mark.parametrize("start", ["state", "operator"])
@pytest.mark.parametrize(("rank", "method"), [(1, "dense"), (1, "sparse"), (2, "sparse")])
def test_a_constant_in_an_observable_adds_no_noise(rank, method, start):
    a, s = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & qutip.destroy(2)
    half, z = (0.6 + 0.5j) * a.dag() * s + 0.4j * s, qutip.qeye(3) & sz
    channels, psi0 = [(a, 1.0), (s.dag(), 0.5), (z, -0.15)], qutip.basis([3, 2], [1, 1])
    call = half + half.dag(), psi0 if start == "state" else (s + 2j) * psi0.proj(), [0, 1], channels
    trace, e_ops = 1 if start == "state" else 2j, [z, a.dag() * a, s]
    shifted = [z + 100, a.dag() * a - 30, qutip.QobjEvo([s, [z * z, lambda t: 50j * t]])]
    options = {"rank": rank, "method": method}
    plain, result = (solve(*call, e_ops=x, ntraj=200, options=options) for x in (e_ops, shifted))
    assert result.std_trace[-1] > 0.01
    constants = trace * np.array([[100, 100], [-30, -30], [0, 50j]])
    np.testing.assert_allclose(result.expect - constants, plain.expect, atol=1e-10)
    np.testing.assert_allclose(result.error_bars(), plain.error_bars(), rtol=1e-6, atol=1e-9)
    miss = np.abs(np.subtract(result.expect, master(*call, shifted, normalize_output=False)))
    assert (miss < np.add(result.error_bars(1 - 1e-5), 1e-9)).all()


@pytest.mark.filterwarnings("error")
def test_a_mean_within_its_bars_draws_no_warning_and_keeps_the_verdict():
    call = 0 * sz, plus, [0, 2.2], [(sz, -0.3)]
    result = solve(*call, e_ops=sx, ntraj=20_000, options={"rank": 1})
    assert 100 < result.effective_ntraj[-1] < 2000
    assert abs(result.expect[0][-1] - np.exp(0.6 * 2.2)) < result.error_bars(0.9999)[0][-1] < 1
    assert result.positivity.first_time == 0 and "not P-divisible" in repr(result)
    assert "no violation" in repr(solve(*call[:3], [(sz, 0.3)], e_ops=sx))


@METHODS
@pytest.mark.parametrize("model", [models.dimer(), models.qubit((1, 1, -1.3))])
def test_raise_holds_the_time_the_state_and_the_eigenvalue(model, method):
    with pytest.raises(PositivityError, match="on_negative") as caught:
        run(model, 100, on_negative="raise", method=method)
    error = caught.value
    least = rate_operator(error.state, model.ops_and_rates, error.t).eigenenergies()[0]
    assert error.eigenvalue == pytest.approx(least, rel=1e-6) and least < 0 < error.t


def test_raise_crosses_from_a_worker():
    with pytest.raises(PositivityError) as caught:
        run(models.dimer(), 100, on_negative="raise", map="parallel", num_cpus=2)
    assert caught.value.eigenvalue < 0 and caught.value.state.isket


@METHODS
def test_the_boundary_is_no_violation_but_a_hair_beyond_is(method):
    U, options = qutip.rand_unitary(2, seed=1), {"method": method, "on_negative": "raise"}

    def start_on_the_equator(excess):
        channels = [(U * op * U.dag(), c) for op, c in [(sx, 1), (sy, 1), (sz, -1 - excess)]]
        return solve(0 * sz, U * plus, [0, 0.3], channels, ntraj=50, options=options)

    assert (start_on_the_equator(0).average_trace == 1).all()
    with pytest.raises(PositivityError):
        start_on_the_equator(1e-8)


def test_channels_that_cancel_need_no_weights():
    a, T = qutip.destroy(12), np.linspace(0, 1, 3)
    call = a + a.dag(), qutip.basis(12, 3), T
    options = {"method": "sparse", "on_negative": "raise"}
    result = solve(*call, [(a, 1.5), (a, -0.5)], e_ops=a.dag() * a, ntraj=1000, options=options)
    assert_agrees(result, master(*call, [(a, 1)], [a.dag() * a]))


def test_a_slight_negativity_is_not_forgiven_for_ever():
    a = qutip.destroy(12)
    channels, options = [(a + a.dag(), 1), (a.dag() * a, -1e-5)], {"method": "sparse"}
    result = solve(a.dag() * a, qutip.basis(12, 1), [0, 20], channels, ntraj=8, options=options)
    assert result.positivity.affected_fraction > 0


@weighted
def test_the_error_bar_is_the_scatter_between_runs():
    model = models.qubit((1, 1, -1.3))
    model.tlist = np.array([0, 1.5])
    results = [run(model, 400, seeds=seed, dt=0.05) for seed in range(200)]
    z = np.array([(r.expect[0][-1] - np.sin(1) * np.exp(0.9)) / errors(r)[0, -1] for r in results])
    assert abs(z.std() - 1) < 4.5 / np.sqrt(2 * len(z))


@pytest.mark.filterwarnings("ignore::qutip_pqsd.PositivityWarning")
def test_weights_that_eat_the_sample_or_overflow():
    with pytest.warns(SampleSizeWarning, match="effective number"):
        result = solve(sz, up, [0, 2], [(sx, -1)], e_ops=sz, options={"keep_runs_results": True})
    w = np.array(result.runs_trace)
    np.testing.assert_allclose(
        result.effective_ntraj, w.sum(axis=0) ** 2 / (w**2).sum(axis=0), atol=1e-20
    )
    with pytest.raises(ValueError, match="overflowed by t = 500"):
        solve(sz, up, [0, 1, 500], [(sx, -1)], e_ops=sz, ntraj=8)


def test_channels_that_are_parallel_zero_or_cancel_are_no_violation():
    a, T = qutip.destroy(40), np.linspace(0, 0.2, 3)
    x = a + a.dag()
    channels = [(a, 1), (a, -0.5), (0 * a, 1), (2 * a, 0.125), (x, 0.3), (1j * x, -0.3)]
    options = {"method": "sparse", "on_negative": "raise"}
    result = solve(
        0 * x, qutip.basis(40, 34), T, channels, e_ops=a.dag() * a, ntraj=96, options=options
    )
    assert_agrees(result, [34 * np.exp(-T)])
    assert result.positivity.min_eigenvalue == 0
