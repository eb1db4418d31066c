import pickle

import numpy as np
import pytest
import qutip
from loss import bars, values, with_sinks
from support import (
    ohmic,
    random_hermitian,
    random_operator,
    redfield_liouvillian,
    sm,
    solve,
    spins,
    sx,
    sz,
    up,
    weighted,
)

import qutip_pqsd as pq
from qutip_pqsd import limits

pytestmark = weighted
T = np.linspace(0.3, 1.8, 6)
SURE = 1 - 7e-6  # 4.5 standard errors
FULL = {"method": "full"}
TRAP = qutip.fock_dm(2, 1)


def pulse(t):
    return 0.9 * np.sin(2 * t) ** 2


def problem(n, signed=False, moving=False):
    """Nothing in it is real, and the sinks commute with nothing."""
    rng = np.random.default_rng(n)
    H, (A, B, C, D) = random_hermitian(n, rng), (random_operator(n, rng) for _ in range(4))
    channels = [(A, 0.6), (B, -0.15 if signed else 0.2)]
    sinks = [(C, pulse if moving else 0.8), (D, 0.5)]
    if moving:
        sinks[1] = qutip.QobjEvo([D, [C, lambda t: 0.5 * np.exp(1j * t)]]), lambda t: 0.3 * t
    G = qutip.liouvillian(H) + sum(c * qutip.lindblad_dissipator(L) for L, c in channels)
    psi = qutip.Qobj(A.full()[0]).unit()
    return H, psi, channels, sinks, G, [H + 2, qutip.projection(n, 0, 1)]


def assert_within(result, exact, widest):
    np.testing.assert_array_less(np.abs(values(result) - exact), bars(result, SURE) + 1e-9)
    assert bars(result)[1:].max() < widest


@pytest.mark.parametrize(
    "n, method, rank, signed, moving",
    [
        (2, "dense", 1, False, False),
        (3, "dense", 1, True, True),
        (4, "dense", 2, True, False),
        (4, "sparse", 1, False, True),
        (4, "sparse", 1, True, False),
        (4, "blas", 1, False, False),
        (5, "sparse", 2, True, True),
        (2, "spectral", 1, False, False),
    ],
)
def test_trajectories(n, method, rank, signed, moving):
    H, psi, channels, sinks, G, e_ops = problem(n, signed, moving)
    ntraj = 100 if rank > 1 or method in ("blas", "spectral") else 2000
    options = {"method": method, "rank": rank, "store_final_state": True}
    result = solve(H, psi, T, channels, sinks=sinks, e_ops=e_ops, ntraj=ntraj, options=options)
    exact, states, traces = with_sinks(G, sinks, psi, T, e_ops)
    assert_within(result, exact, 0.5 / ntraj**0.5)
    errors = 4.5 * result.std_trace / ntraj**0.5 + 2e-3
    np.testing.assert_array_less(np.abs(result.average_trace - traces), errors)
    assert result.average_final_state.tr() == pytest.approx(result.average_trace[-1])
    if not signed:  # then each trajectory accounts for all of its probability
        np.testing.assert_allclose(result.average_trace + sum(result.yields), 1, atol=1e-9)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("method", ["dense", "sparse", "blas"])
def test_the_full_rank(method, moving):
    H, psi, channels, sinks, G, e_ops = problem(5, True, moving)
    options = {"method": method, "rank": 5, "store_states": True}
    e_ops.append(lambda t, rho: rho[0, 0].real / rho.tr().real)
    result = solve(H, psi, T, channels, sinks=sinks, e_ops=e_ops, options=options)
    exact, states, traces = with_sinks(G, sinks, psi, T, e_ops[:2])
    np.testing.assert_allclose([rho.full() for rho in result.states], states, atol=1e-5)
    np.testing.assert_allclose(result.average_trace, traces, atol=1e-5)
    assert_within(result, np.insert(exact, 2, states[:, 0, 0].real / traces, 0), 1e-5)


@pytest.mark.parametrize("options", [FULL, {"rank": 1}, {"rank": 2, "method": "sparse"}])
def test_an_operator_that_is_no_state(options):
    H, psi, channels, sinks, G, e_ops = problem(3)
    start = channels[1][0] * psi.proj()
    result = solve(H, start, T, channels, sinks=sinks, e_ops=e_ops, ntraj=60, options=options)
    assert_within(result, with_sinks(G, sinks, start, T, e_ops)[0], 0.05)


@pytest.mark.parametrize("n", [2, 40])
def test_without_channels_one_ket_is_enough(n):
    H, psi, _, sinks, _, e_ops = problem(n)
    result = solve(H, psi, T, sinks=sinks, e_ops=e_ops, target_tol=1e-4)
    ket = qutip.sesolve(
        H - sum(0.5j * c * L.dag() * L for L, c in sinks),
        psi,
        T,
        options={"normalize_output": False, "atol": 1e-10, "rtol": 1e-9},
    ).states
    assert result.num_trajectories == 1
    np.testing.assert_allclose(result.expect[1], qutip.expect(e_ops[1], ket), atol=1e-4)
    np.testing.assert_allclose(sum(result.yields), [1 - x.norm() ** 2 for x in ket], atol=2e-4)


@pytest.mark.parametrize("options", [FULL, {"rank": 1}, {"rank": 2}])
def test_a_trap_that_is_far_faster_than_the_rest_and_empties_the_system(options):
    """Level 0 feeds the trap at the rate 4 / 1e4, and has a sink of its own at 1e-4."""
    H, (first, second) = qutip.projection(3, 0, 1), (qutip.fock_dm(3, k) for k in (0, 1))
    sinks, times = [(second, 1e4), (first, 1e-4)], np.array([0, 2e3, 1e6])
    call = {"sinks": sinks, "e_ops": [first], "options": options}
    result = solve(H + H.dag(), qutip.basis(3, 0), times, **call)
    left = np.exp(-5e-4 * times)
    np.testing.assert_allclose(
        values(result), [left, 0.8 * (1 - left), 0.2 * (1 - left)], atol=1e-4
    )


def test_target_tol_holds_the_yields_with_or_without_e_ops():
    H, psi, channels, sinks, G, e_ops = problem(3)
    exact = with_sinks(G, sinks, psi, T, [])[0]
    for more in {}, {"e_ops": [1e-3 * H]}:
        result = solve(H, psi, T, channels, sinks=sinks, target_tol=2e-3, ntraj=10**5, **more)
        assert result.stats["end_condition"] == "target tolerance reached"
        assert 1e-3 < np.max(result.yield_error_bars()) <= 2e-3
        np.testing.assert_allclose(result.yields, exact.real, atol=4.5 * 2e-3)
        assert len(result.expect) == len(result.error_bars()) == len(more)
        assert bool(result.states) == (not more)


def test_the_bars_allow_for_survivors_that_the_sample_missed():
    """One trajectory in a thousand is shelved, and nothing else is left at the end."""
    bright, dark = qutip.fock_dm(2, 0), qutip.fock_dm(2, 1)
    call = {"sinks": [(bright, 5.0)], "e_ops": [dark, qutip.qeye(2)], "ntraj": 40}
    result = solve(0 * sz, up, [0, 4], [(sm, 5e-3)], **call)
    share = 5e-3 / 5.005
    np.testing.assert_array_less(
        np.abs(values(result)[:, 1] - [share, share, 1 - share]), bars(result, 0.99)[:, 1]
    )


def test_single_runs_stay_normalised_and_their_weights_decay():
    options = {"keep_runs_results": True, "store_states": True, "store_measurement": True}
    call = {"sinks": [(TRAP, 3.0)], "e_ops": [sz], "ntraj": 9, "options": options}
    result = solve(sx, up, 4 * T, [0.5 * sz], True, **call)
    assert len(result.runs_expect) == len(result.trajectories[0].expect) == 1
    assert all(ket.norm() == pytest.approx(1) for run in result.runs_states for ket in run)
    assert (np.diff(result.runs_trace) < 0).all() and np.max(result.runs_trace, 0)[-1] < 0.1
    mean = np.mean(result.runs_expect[0] * result.runs_trace, axis=0)
    np.testing.assert_allclose(result.average_expect[0], mean)
    np.testing.assert_allclose(qutip.expect(sz, result.average_states), mean)


def test_stepping_gives_the_survival_as_the_weight():
    solver = pq.PSDESolver(sz, sinks=[(TRAP, pulse)])
    solver.start(qutip.Qobj([0.6, 0.8j]), 0)
    for t in 0.5, 2.0:
        ket, left = solver.step(t), 0.64 * np.exp(-0.45 * (t - np.sin(4 * t) / 4))
        assert solver.weight == pytest.approx(0.36 + left, abs=1e-4)
        assert qutip.expect(TRAP, ket) == pytest.approx(left / (0.36 + left), abs=1e-4)
    assert pickle.loads(pickle.dumps(solver)).weight == solver.weight


@pytest.mark.parametrize("options", [FULL, {"rank": 1}])
@pytest.mark.parametrize("moving", [False, True])
def test_a_liouvillian_that_loses_trace(options, moving):
    H, psi, _, ((C, _), own), G, e_ops = problem(3)
    rate, A = pulse if moving else 0.8, C.dag() * C
    lossy = qutip.QobjEvo([G, [-0.5 * (qutip.spre(A) + qutip.spost(A)), rate]])
    result = solve(lossy, psi, T, sinks=[own], e_ops=e_ops, ntraj=2000, options=options)
    exact, _, traces = with_sinks(G, [own, (C, rate)], psi, T, e_ops)
    assert_within(result, exact[:3], 0.01)
    np.testing.assert_allclose(result.average_trace, traces, atol=0.015)


@pytest.mark.parametrize("cutoff, rank", [(-1, 4), (0.1, 4), (-1, 2)])
def test_with_baths(cutoff, rank):
    H, psi, _, sinks, _, e_ops = problem(4)
    a_ops = [(random_hermitian(4, np.random.default_rng(1)), ohmic(0.05, 2.0))]
    call = {"a_ops": a_ops, "sec_cutoff": cutoff, "sinks": sinks, "e_ops": e_ops, "ntraj": 100}
    result = solve(H, psi, T, **call, options={"rank": rank})
    exact = with_sinks(redfield_liouvillian(H, a_ops, cutoff), sinks, psi, T, e_ops)[0]
    assert_within(result, exact, 0.02 if rank < 4 else 1e-5)


def test_with_a_window_whose_error_is_in_the_bars_of_the_yields():
    x, y, z = spins(4)
    H = sum(z) + sum(0.6 * a * b for a, b in zip(x, y[1:]))
    a_ops, sinks = [(x[0], ohmic(0.1, 1.0))], [((1 + z[0]) / 2, 0.7)]
    psi = qutip.basis([2] * 4, [0] * 4)
    call = {"a_ops": a_ops, "sec_cutoff": -1, "sinks": sinks, "e_ops": [z[3]], "options": FULL}
    exact = with_sinks(redfield_liouvillian(H, a_ops), sinks, psi, T, [z[3]])[0]
    result = solve(H, psi, T, **call, window=1)
    assert np.abs(result.yields[0] - exact[1]).max() > 2e-4
    assert_within(result, exact, 0.1)


@pytest.mark.parametrize("n", [2, 5])
def test_with_a_period(n):
    H, psi, channels, ((C, _), (D, _)), G, e_ops = problem(n)
    drive = [D + D.dag(), lambda t: 0.3 * np.cos(4 * t)]
    sinks = [(C, lambda t: 0.1 * pulse(t)), (D, 0.05)]
    G, times = G + qutip.liouvillian(qutip.QobjEvo(drive)), np.array([0.3, 0.7, 9.1, 14.0])
    call = {"sinks": sinks, "e_ops": e_ops, "period": np.pi / 2, "options": FULL}
    result = solve([H, drive], psi, np.append(times, 1e6), channels, **call)
    exact = with_sinks(G, sinks, psi, times, e_ops)[0]
    np.testing.assert_allclose(values(result)[:, :-1], exact, atol=2e-5)
    assert sum(result.yields)[-1] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("cutoff", [-1, 0.1])
def test_with_floquet_redfield(cutoff):
    H, a_ops = [sz / 2, [sx, lambda t: 0.4 * np.cos(2 * t)]], [(sx, ohmic(0.02, 1.0))]
    call = {"a_ops": a_ops, "sec_cutoff": cutoff, "period": np.pi}
    times, sinks = np.array([0, 2.0, 7.5]), [(TRAP, 0.2), (sx + 1j * sz, 0.05)]
    G = pq.redfield_to_lindblad(H, **call).liouvillian()
    result = solve(H, up, times, **call, sinks=sinks, e_ops=[sx], options=FULL)
    assert_within(result, with_sinks(G, sinks, up, times, [sx])[0], 1e-4)


def test_a_run_whose_tables_come_in_stretches(monkeypatch):
    """The loss by the superoperator begins only in a later stretch."""
    monkeypatch.setattr(limits, "_TABLE_BYTES", 1e3)
    times, late = np.linspace(0, 24, 5), lambda t: 0.01 * max(t - 12, 0)
    H, sinks = qutip.QobjEvo([sz, [sx, lambda t: np.cos(3 * t)]]), [(TRAP, 0.1)]
    lossy = qutip.QobjEvo([-qutip.spre(qutip.qeye(2)), late])
    result = solve(H, up, times, c_ops=[lossy], sinks=sinks, e_ops=[sx], options=FULL)
    exact, _, traces = with_sinks(qutip.liouvillian(H) + lossy, sinks, up, times, [sx])
    assert result._data.generator is None
    assert_within(result, exact, 1e-4)
    np.testing.assert_allclose(result.average_trace, traces, atol=1e-5)


def test_beside_an_optical_frequency():
    H, plus = 1e15 * sz, qutip.Qobj([0.6, 0.8])
    result = solve(H, plus, [0, 1], sinks=[(sx + sm, 1.0)], options=FULL)
    assert result.yields[0][1] == pytest.approx(1 - 0.36 * np.exp(-4) - 0.64 * np.exp(-1))


def test_a_process_map():
    H, _, channels, sinks, G, _ = problem(2)
    G = G - sum(c / 2 * (qutip.spre(L.dag() * L) + qutip.spost(L.dag() * L)) for L, c in sinks)
    found = solve(H, qutip.to_super(qutip.qeye(2)), [0, 1], channels, sinks=sinks).states[1]
    np.testing.assert_allclose(found.full(), G.expm().full(), atol=1e-6)


@pytest.mark.parametrize("kind", ["constant", "moving", "baths", "states"])
def test_compare_mesolve_has_the_yields_from_qutip(kind):
    H, psi, channels, sinks, G, e_ops = problem(3, moving=kind == "moving")
    call = {"e_ops": [] if kind == "states" else e_ops, "ntraj": 500}
    if kind == "baths":
        H, a_ops = qutip.num(3) ** 2, [(qutip.position(3), ohmic(0.05, 2.0))]
        G = G - qutip.liouvillian(problem(3)[0]) + redfield_liouvillian(H, a_ops)
        call |= {"a_ops": a_ops, "sec_cutoff": -1}
    result = solve(H, psi, T, channels, sinks=sinks, **call)
    found = result.compare_mesolve()
    assert found.agrees and found.conclusive and found.reference.solver == "mesolve"
    assert len(found.z_scores) == 2 + (len(call["e_ops"]) or 1)
    np.testing.assert_allclose(
        found.reference.yields, with_sinks(G, sinks, psi, T, [])[0], atol=1e-7
    )
    result._data.tally.expect[-1].mean[:] *= 1.2
    assert not result.compare_mesolve().agrees


def test_merging_plots_and_the_verdict():
    pytest.importorskip("matplotlib").use("agg")
    call = {"sinks": [(TRAP, 1.0)], "e_ops": [sz], "ntraj": 50}
    channels = [(sx, 1), (qutip.sigmay(), 1), (sz, -0.9)]
    a, b = (solve(sx, up, T, channels, **call, seeds=seed) for seed in (1, 2))
    both = a + b
    np.testing.assert_allclose(both.yields, (np.array(a.yields) + b.yields) / 2)
    assert both.p_divisibility.p_divisible and not both.p_divisibility.cp_divisible
    assert both.positivity.first_time is None
    assert pq.check_p_divisibility(sx, channels, sinks=[(TRAP, pulse)]).p_divisible
    for drawn in both, both.compare_mesolve():
        assert "yields[0]" in [line.get_label() for line in drawn.plot()[1].lines]
    other = solve(sx, up, T, channels, **call | {"sinks": [(TRAP, 2.0)]}, seeds=3)
    with pytest.raises(ValueError, match="no equation"):
        (a + other).compare_mesolve()


GAIN = qutip.liouvillian(sx) + 0.1 * (qutip.spre(sz) + qutip.spost(sz))
LOSS = qutip.liouvillian(sx) - 0.1 * (qutip.spre(TRAP) + qutip.spost(TRAP))


@pytest.mark.parametrize(
    "message, call",
    [
        (r"sinks\[1\] is negative:", lambda: solve(sx, up, T, sinks=[TRAP, (TRAP, -1)])),
        (r"sinks\[0\] is negative at", lambda: solve(sx, up, T, sinks=[[TRAP, lambda t: 1 - t]])),
        (r"sinks\[0\] is complex", lambda: solve(sx, up, T, sinks=[(TRAP, lambda t: 1j * t)])),
        (r"sinks\[0\] has dims", lambda: solve(sx, up, T, sinks=[(sx & sx, 1)])),
        ("loses trace in c_ops", lambda: solve(sx, up, T, sinks=[LOSS])),
        (r"not Hermitian.*sinks=\[\(L, c\)\]", lambda: solve(sx - 1j * TRAP, up, T)),
        ("raises that of some state at the rate 0.2", lambda: solve(GAIN, up, T)),
        ("does not preserve the trace", lambda: pq.steadystate(LOSS)),
        ("does not preserve the trace", lambda: pq.lindblad_form(LOSS)),
        ("does not preserve the trace", lambda: pq.redfield_to_lindblad(sx, [], c_ops=[LOSS])),
    ],
)
def test_bad_input(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
