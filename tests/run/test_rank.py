"""Trajectories of higher rank, as a full member of the solver."""

import copy
import pickle

import numpy as np
import pytest
import qutip
from support import (
    SIGMAS,
    TIGHT,
    assert_agrees,
    errors,
    master,
    ohmic,
    random_hermitian,
    random_operator,
    run,
    run_redfield,
    sm,
    solve,
    sx,
    sz,
    tensor_of,
    up,
    weighted,
)

from qutip_pqsd import (
    PositivityError,
    PSDESolver,
    SampleSizeWarning,
    lindblad_form,
    models,
)

rng = np.random.default_rng(0)
T = np.linspace(0, 1, 5)
a = qutip.destroy(6)
N, x, two = a.dag() * a, a + a.dag(), qutip.basis(6, 2)
KEPT = {"keep_runs_results": True, "store_states": True}


@pytest.mark.parametrize("kelvin", [77, 300])
def test_a_default_call_solves_the_fmo_complex(kelvin):
    model = models.fmo(kelvin)
    result = run_redfield(model)
    assert result.stats["rank"] > 1 and result.positivity.min_eigenvalue < 0  # as kets had seen
    assert "not P-divisible" in repr(result)
    call = {"a_ops": model.a_ops, "sec_cutoff": -1, "e_ops": model.e_ops, "options": TIGHT}
    exact = qutip.brmesolve(model.H, model.psi0, model.tlist, **call).expect
    np.testing.assert_allclose(result.expect, exact, atol=1e-5)
    np.testing.assert_allclose(model.exact(), exact, atol=1e-5)


@weighted
def test_a_ring_of_twenty_sites():
    sites, bath = [qutip.fock_dm(20, k) for k in range(20)], models.fmo().a_ops[0][1]
    hopping = -100 * np.roll(np.eye(20), 1, axis=0)
    H = qutip.Qobj(np.diag(rng.normal(0, 80, 20)) + hopping + hopping.T)
    model = models.RedfieldModel(H, qutip.basis(20, 0), T / 2, [(s, bath) for s in sites], sites)
    np.testing.assert_allclose(run_redfield(model).expect, model.exact(1e-6), atol=1e-4)


@weighted
def test_the_fmo_complex_at_rank_three():
    model = models.fmo()
    result = run_redfield(model, 128, rank=3)
    assert_agrees(result, model.exact())
    assert np.max(result.std_expect) < 0.35 and result.compare_mesolve().agrees


@pytest.mark.filterwarnings("ignore::qutip_pqsd.PositivityWarning")
@pytest.mark.parametrize(
    "asked",
    [
        {"options": {"keep_runs_results": True}},
        {"options": {"rank": 1}},
        {"e_ops": lambda t, psi: abs(psi[0, 0])},
    ],
)
def test_calls_that_need_kets_keep_them_and_are_pointed_to_the_rank(asked):
    with pytest.warns(SampleSizeWarning, match="'rank': 'auto'"):
        assert solve(sz, up, [0, 2], [(sx, -1)], **asked).stats["rank"] == 1


@weighted
@pytest.mark.parametrize("make", [models.qubit, models.dimer, models.cavity])
def test_pure_trajectories_stay_the_default_where_they_work(make):
    assert run(make(), 500).stats["rank"] == 1


def _mesolve(model):
    c_ops = [rate**0.5 * op for op, rate in model.ops_and_rates]
    return qutip.mesolve(model.H, model.psi0, model.tlist, c_ops, e_ops=model.e_ops).expect


@weighted
@pytest.mark.parametrize(
    ("model", "tolerance"),
    [(models.cavity(), 1e-4), (models.chain(9), 0.03), (models.hot_chain(9), 0.01)],
)
def test_the_automatic_rank_reaches_target_tol(model, tolerance):
    if redfield := isinstance(model, models.RedfieldModel):
        result = run_redfield(model, target_tol=tolerance, rank="auto")
    else:
        call = {"e_ops": model.e_ops, "target_tol": tolerance, "options": {"rank": "auto"}}
        result = solve(model.H, model.psi0, model.tlist, model.ops_and_rates, **call)
    assert 1 < result.stats["rank"] <= 32 and result.num_trajectories < 50
    assert errors(result).max() + result.stats["bias"] <= tolerance
    exact = model.exact(1e-4) if redfield else _mesolve(model)
    np.testing.assert_allclose(result.expect, exact, atol=3 * tolerance)


def _transposition(n):
    return lindblad_form(tensor_of(lambda rho: rho.T - rho, n)).ops_and_rates


@pytest.mark.parametrize("method", ["dense", "blas"])
@pytest.mark.parametrize("rank", [1, 2, 3, 4])
def test_p_divisible_dynamics_keeps_a_weight_of_one(rank, method):
    H, psi0, op = qutip.jmat(1.5, "y"), qutip.basis(4, 0), qutip.jmat(1.5, "z")
    options = {"rank": rank, "method": method, "keep_runs_results": True, "on_negative": "raise"}
    result = solve(H, psi0, T / 2, _transposition(4), e_ops=op, ntraj=800, options=options)
    assert (np.array(result.runs_trace) == 1).all() and result.stats["rank"] == rank
    assert_agrees(result, master(H, psi0, T / 2, _transposition(4), [op]))


def _wave(t):
    return np.sin(3 * t)


FORMS = {
    "driven": {"H": [N, [x, _wave]], "c_ops": [0.6 * a, 0.3 * N]},
    "function": {"H": lambda t: N + t * x, "c_ops": [qutip.QobjEvo([0.5 * a, [0.2 * N, _wave]])]},
    "superoperator": {
        "H": qutip.liouvillian(x, [0.7 * a]),
        "c_ops": [[qutip.lindblad_dissipator(x), lambda t: 0.2 - 0.3 * t]],
    },
    "Redfield": {
        "H": N + 0.3 * x,
        "a_ops": [(x, ohmic(0.2, 0.5))],
        "sec_cutoff": -1,
        "c_ops": [0.2 * N],
    },
    "secular": {"H": N + 0.1 * N * N + 0.3 * x, "a_ops": [(x, ohmic(0.2, 0.5))]},
    "driven Redfield": {
        "H": [N, [0.3 * x, _wave]],
        "a_ops": [(x, ohmic(0.2, 0.5))],
        "sec_cutoff": -1,
    },
    "driven secular": {"H": [N + 0.1 * N * N, [0.3 * x, _wave]], "a_ops": [(x, ohmic(0.2, 0.5))]},
}


@weighted
@pytest.mark.parametrize(
    ("method", "rank"), [("dense", 2), ("sparse", 2), ("sparse", 6), ("blas", 1)]
)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_equation(form, method, rank):
    call = {**FORMS[form], "tlist": T / 2, "e_ops": [N, a]}
    rho = 0.5 * two.proj() + 0.3 * qutip.coherent_dm(6, 1) + 0.2 * qutip.fock_dm(6, 0)
    result = solve(psi0=rho, **call, ntraj=1000 // rank, options={"rank": rank, "method": method})
    H = qutip.QobjEvo(call.pop("H"))
    exact = (qutip.brmesolve if "a_ops" in call else qutip.mesolve)(
        H, rho, **call, options=TIGHT
    ).expect
    assert_agrees(result, exact)
    if rank == 6:
        assert result.num_trajectories == 1 and result.compare_mesolve().conclusive
        np.testing.assert_allclose(result.expect, exact, atol=2e-5)


@weighted
@pytest.mark.parametrize("rates", [[0.3], [0.3, 0.2], [0.1] * 5, [0.4, -0.1]], ids=str)
def test_large_dense_operators(rates):
    local = np.random.default_rng(1)
    H, psi0, op = random_hermitian(33, local), qutip.basis(33, 0), qutip.fock_dm(33, 0)
    channels = [(random_operator(33, local), c) for c in rates]
    exact = master(H, psi0, T, channels, [op], rtol=1e-7, atol=1e-9)
    for rank, ntraj in (1, 300), (5, 30), (33, 1):
        options = {"rank": rank, "method": "blas"}
        assert_agrees(solve(H, psi0, T, channels, e_ops=op, ntraj=ntraj, options=options), exact)


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_a_mixed_start_that_fits_is_kept_whole(method):
    rho = qutip.thermal_dm(6, 0.5).full()
    rho[3:] = 0
    rho = qutip.Qobj(rho).unit()
    result = solve(x, rho, T, [a], ntraj=8, options={**KEPT, "rank": 3, "method": method})
    assert all(states[0] == rho for states in result.runs_states)


@weighted
def test_single_runs_merging_and_saving(tmp_path):
    channels, e_ops = [(a, 1), (x, -0.1)], [N, lambda t, rho: (rho * N).tr()]

    def some(rank, seeds, ntraj=12):
        options = {**KEPT, "rank": rank, "method": "sparse"}
        return solve(x, two, T, channels, e_ops=e_ops, ntraj=ntraj, seeds=seeds, options=options)

    result = some(2, 1)
    states, weights = result.runs_states, np.array(result.runs_trace)
    assert all(rho.isherm and np.linalg.matrix_rank(rho.full(), 1e-10) <= 2 for rho in states[3])
    traces = np.array([[rho.tr() for rho in run] for run in states])
    np.testing.assert_allclose((traces * weights).mean(axis=0), result.average_trace, atol=1e-9)
    assert np.isclose(traces, 1).mean() > 0.5 and np.abs(result.runs_expect).max() < 100
    np.testing.assert_allclose(*result.runs_expect, atol=1e-10)
    np.testing.assert_allclose(
        (weights * result.runs_expect[0]).mean(axis=0), result.average_expect[0]
    )
    np.testing.assert_allclose(
        some(2, result.seeds[4:8], 4).runs_expect[0], result.runs_expect[0][4:8], atol=1e-7
    )
    qutip.qsave(result + some(1, 2) + some(3, 3), tmp_path / "merged")
    merged = qutip.qload(tmp_path / "merged")
    np.testing.assert_allclose(qutip.expect(N, merged.average_states), merged.average_expect[0])
    assert merged.runs_final_states[3] == states[3][-1] and merged.trajectories[12].states[1].isket
    assert len(merged.plot(show_trajectories=2)[1].lines) >= 6


@pytest.mark.parametrize(("rank", "method"), [(2, "dense"), (2, "sparse"), (6, "sparse")])
def test_a_parallel_map_and_a_timeout(rank, method, request):
    options = {"rank": rank, "method": method, "keep_runs_results": True}
    serial, mapped = (
        solve(x, two, T, [a], e_ops=N, ntraj=24, options=options | more)
        for more in ({}, {"map": "parallel", "num_cpus": 2})
    )
    np.testing.assert_allclose(mapped.runs_expect, serial.runs_expect, atol=1e-7)
    request.getfixturevalue("clock")  # only now, since workers have the real one
    options = {"rank": rank, "method": method}
    result = solve(x, two, T, [a], e_ops=N, ntraj=10**9, timeout=1, options=options)
    assert result.stats["end_condition"] == ("ntraj reached" if rank == 6 else "timeout")


@pytest.mark.parametrize(
    ("rank", "method"), [(2, "dense"), (2, "sparse"), (6, "dense"), (6, "sparse")]
)
def test_raise_at_any_rank(rank, method):
    options = {"rank": rank, "method": method, "on_negative": "raise"}
    with pytest.raises(PositivityError) as caught:
        solve(N, two, T, [(a, -0.5)], options=options)
    assert caught.value.eigenvalue < 0 and caught.value.state.isoper


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_stepping_at_higher_rank(method):
    exact = qutip.mesolve(x, two, T, [0.5 * a], options=TIGHT).states
    for rank, allowed in (6, 1e-5), (4, 5e-3):  # decay from level 2 barely leaves four dimensions
        solver = PSDESolver(x, [0.5 * a], options={"rank": rank, "method": method})
        solver.start(two, 0, seed=1)
        for t, rho in zip(T, exact):
            assert np.abs((solver.step(t) - rho).full()).max() < allowed
        for twin in copy.deepcopy(solver), pickle.loads(pickle.dumps(solver)):
            assert twin.step(1.25) == copy.copy(solver).step(1.25)


@pytest.mark.filterwarnings("ignore:options..dt")
def test_the_run_reports_its_bias_and_the_step_follows_it():
    model = models.cavity()
    model.tlist = model.tlist[:26]
    exact = model.exact()
    coarse = run(model, 4, rank=16, method="sparse", dt=0.02)
    bias = np.array(coarse.average_expect) - exact
    assert abs(bias).max() > 20 * errors(coarse).max()
    np.testing.assert_allclose(coarse.estimate_bias(), bias, atol=0.3 * abs(bias).max())
    assert coarse.stats["bias"] == np.abs(coarse.estimate_bias()).max()
    assert_agrees(run(model, 4, rank=16, method="sparse"), exact)


def test_error_bars_of_a_handful_cover_at_their_stated_rate():
    call = x, qutip.basis(6, 3), [0, 1.0], [(a, 0.5), (N, 0.3)]
    exact, seeds = master(*call, [N])[0][-1], 400
    solver = PSDESolver(
        call[0], call[3], options={"rank": 2, "method": "dense", "progress_bar": ""}
    )
    results = [solver.run(*call[1:3], 4, e_ops=N, seeds=seed) for seed in range(seeds)]
    for confidence in 0.68, 0.95:
        covered = [abs(r.expect[0][-1] - exact) < r.error_bars(confidence)[0][-1] for r in results]
        assert abs(np.mean(covered) - confidence) < SIGMAS * np.sqrt(
            confidence * (1 - confidence) / seeds
        )


def test_a_function_of_kets_is_refused_above_rank_one():
    with pytest.raises(ValueError, match="kets only at rank 1"):
        solve(sx, up, T, [sm], e_ops=lambda t, psi: psi.proj().tr(), options={"rank": 2})


def test_the_automatic_rank_of_a_tiny_system_is_the_exact_one():
    result = solve(sx, up, np.linspace(0, 4, 801), [0.5 * sm], e_ops=sz, options={"rank": "auto"})
    assert result.stats["rank"] == 2


@weighted
@pytest.mark.parametrize(("rate", "kets"), [(-1e-4, True), (-1.0, False)])
def test_the_automatic_rank_takes_kets_only_while_their_weights_are_light(rate, kets):
    model = models.chain(9)
    paulis = [qutip.expand_operator(op, [2] * 9, 0).to("csr") for op in (sx, qutip.sigmay(), sz)]
    call = model.H, model.psi0, np.linspace(0, 4, 3), list(zip(paulis, [1.0, 1.0, rate / 2]))
    result = solve(*call, e_ops=model.e_ops, ntraj=20, options={"rank": "auto"})
    assert (result.stats["rank"] == 1) == kets


@pytest.mark.parametrize("method", ["auto", "dense"])
def test_a_space_of_one_level_is_at_full_rank(method):
    one = qutip.qeye(1)
    result = solve(one, qutip.basis(1, 0), [0, 1], [one], e_ops=3 * one, options={"method": method})
    assert result.stats["method"] == "full" and result.expect[0] == pytest.approx([3, 3])
