"""Calls written for QuTiP's other solvers, with only the name changed."""

import warnings

import numpy as np
import pytest
import qutip
from support import (
    TIGHT,
    assert_agrees,
    assert_same_mean,
    down,
    ohmic,
    plus,
    sm,
    solve,
    sx,
    sy,
    sz,
    up,
    weighted,
)

from qutip_pqsd import InputWarning, PSDESolver, TrajectoryWarning

T, KEEP = np.linspace(0, 1, 5), {"keep_runs_results": True}
SPECTRA = [
    ohmic(0.3, 1.0),
    qutip.OhmicEnvironment(1.0, 0.3, 10.0, 1.0),
    qutip.coefficient(lambda t, w: 0.3 * (w > 0), args={"w": 0}),
    "0.3 * (w > 0)",
]


@weighted
@pytest.mark.filterwarnings("ignore:.*cython")
@pytest.mark.parametrize("cutoff", [(), (-1,), (1,)])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_the_positions_of_brmesolve(spectrum, cutoff):
    call = sz + sx, up, T, [[sz, spectrum]], *cutoff
    exact = qutip.brmesolve(*call, c_ops=[0.2 * sm], e_ops=sx, options=TIGHT).expect
    result = solve(*call, c_ops=[0.2 * sm], e_ops=sx, options={"rank": 2})
    solver = PSDESolver(
        call[0], call[3], [0.2 * sm], *cutoff, options={"rank": 2, "progress_bar": ""}
    )
    for found in result, solver.run(state0=up, tlist=T, e_ops=sx):
        np.testing.assert_allclose(found.expect, exact, atol=1e-6)


W = np.linspace(0, 5, 101)
DOUBTFUL = {
    "array": qutip.coefficient(0.1 * W * np.exp(-W), tlist=W),
    "array that dips below zero": qutip.coefficient(0.1 * W * np.exp(-2 * W) - 1e-4, tlist=W),
    "flat": qutip.coefficient(lambda t, w: 0.1, args={"w": 0}),
    "zero at most frequencies": qutip.coefficient(lambda t, w: 1.0 * (w > 2.5), args={"w": 0}),
    "timed": qutip.coefficient(lambda t, w: 0.1 * t * (w > 0), args={"w": 0}),
    "default": lambda t, w=0: 0.1 * (w > 0),
    "constant string": "0.1",
}


@weighted
@pytest.mark.filterwarnings("ignore:.*cython")
@pytest.mark.parametrize("spectrum", DOUBTFUL.values(), ids=DOUBTFUL)
def test_a_doubtful_spectrum_is_read_as_one_beside_sec_cutoff_and_otherwise_warns(spectrum):
    call, more = (sz + sx, up, T, [(qutip.QobjEvo(sz), spectrum)]), {"e_ops": sx}
    exact = qutip.brmesolve(*call, sec_cutoff=-1, **more, options=TIGHT).expect
    more["options"] = {"rank": 2}
    for result in solve(*call, -1, **more), solve(*call, sec_cutoff=-1, **more):
        np.testing.assert_allclose(result.expect, exact, atol=1e-5)
    with pytest.warns(InputWarning, match="a_ops= .spectra") as caught:
        solve(*call[:3], [[sz, spectrum]], **more)
    assert not any("read as in mesolve" in str(w.message) for w in caught)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("channels", "more"),
    [
        ([(sm, DOUBTFUL["array"])], {}),
        ([(sz, DOUBTFUL["array"]), (sx, 0.1)], {}),
        ([(sz, qutip.coefficient(np.cos(W), tlist=W))], {}),
        ([(sz, qutip.coefficient(T, tlist=T))], {}),
        ([(sz, lambda t, w: np.cos(w * t))], {"args": {"w": 1.0}, "sec_cutoff": -1}),
        ([(sz, lambda t: t)], {"sec_cutoff": -1}),
        ([(sz, DOUBTFUL["array"])], {"a_ops": [(sx, lambda w: 0.1)], "sec_cutoff": -1}),
    ],
)
def test_what_cannot_be_a_bath_stays_a_rate_without_a_word(channels, more):
    more = {**more, "e_ops": sx, "options": {"rank": 2}}
    named = solve(sz, plus, T, ops_and_rates=channels, **more)
    np.testing.assert_array_equal(solve(sz, plus, T, channels, **more).expect, named.expect)


def test_a_list_pair_by_position_is_an_amplitude_and_says_so():
    pair, call = [[sm, lambda t: np.cos(t)]], {"e_ops": up.proj(), "options": {"rank": 2}}
    with pytest.warns(InputWarning, match="ops_and_rates=.*c_ops="):
        doubtful = solve(sz, up, [0, 1.5], pair, **call)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        amplitude, rate = (
            solve(sz, up, [0, 1.5], **{name: pair}, **call) for name in ("c_ops", "ops_and_rates")
        )
    assert (
        doubtful.expect[0][-1]
        == amplitude.expect[0][-1]
        == pytest.approx(np.exp(-0.75 - np.sin(3) / 4))
    )
    assert rate.expect[0][-1] == pytest.approx(np.exp(-np.sin(1.5)))


@pytest.mark.parametrize("heterodyne", [False, True])
def test_at_full_rank_single_runs_are_those_of_smesolve(heterodyne):
    call = sx, plus.proj(), T[::2], [0.8 * sm], [0.7 * sz], heterodyne
    options = {**KEEP, "store_measurement": "start", "store_states": True, "progress_bar": ""}
    theirs = qutip.smesolve(*call, e_ops=sz, ntraj=600, seeds=1, options={**options, "dt": 0.01})
    ours = solve(*call, e_ops=sz, ntraj=3000, options={**options, "rank": 2})

    def features(result):
        z, signal = np.array(result.runs_expect[0])[:, 1:], np.real(result.measurement)
        purity = np.array([run[-1].purity() for run in result.runs_states])
        return z**2, purity, signal, signal * z.reshape(len(z), *[1] * (signal.ndim - 2), 2)

    for mine, reference in zip(features(ours), features(theirs)):
        assert mine.shape[1:] == reference.shape[1:]
        assert_same_mean(mine, reference)
    with pytest.warns(TrajectoryWarning, match="purer than smesolve"):
        pure = solve(*call, e_ops=sz, ntraj=3000, options=options)
    assert_same_mean(pure.measurement**2, ours.measurement**2)


def test_c_ops_by_position_beside_sc_ops_by_name():
    options = {"store_measurement": True, "rank": 2}
    result = solve(sx, up, T, [sm, sy], sc_ops=[sz], heterodyne=False, ntraj=3, options=options)
    assert result.measurement.shape == (3, 1, 4)
    assert solve(sx, up, T, [sm], [], False, options=options).measurement.shape == (1, 0, 4)
    with pytest.warns(InputWarning, match="as e_ops="):
        solve(sx, up, T, [sm], [sz], ntraj=1)


@weighted
@pytest.mark.filterwarnings("ignore:At rank 1")
@pytest.mark.parametrize("rank", [None, 1])
def test_a_homodyne_record_in_a_redfield_bath(rank):
    a_ops, options = [(sz, ohmic(0.2, 0.5))], {"store_measurement": "start", "rank": rank, **KEEP}
    call = {"a_ops": a_ops, "sec_cutoff": -1, "e_ops": [sx]}
    result = solve(sz + sx, plus, T, [sm], False, **call, ntraj=3000, options=options)
    exact = qutip.brmesolve(sz + sx, plus, T, c_ops=[sm], **call, options=TIGHT).expect
    assert_agrees(result, exact)
    signal = (result.measurement[:, 0] * np.array(result.runs_trace)[:, -1:]).T
    assert np.abs(signal.mean(axis=1) - exact[0][:-1]).max() < 4.5 * signal.std() / 3000**0.5
    assert result.stats["rank"] == (rank or 2)


def test_a_record_without_a_word_on_detection_warns():
    with pytest.warns(TrajectoryWarning, match="heterodyne=False for their signal"):
        solve(sx, up, T, [sm], ntraj=1, options={"store_measurement": True})


@pytest.mark.parametrize(
    ("call", "more", "said"),
    [
        ((sx, up, T), {}, "density matrices"),
        ((sx, up, T), {"e_ops": sz, "options": {"store_final_state": True}}, "density matrices"),
        ((sx, up, T), {"e_ops": sz}, None),
        ((sx, up, T), {"options": KEEP}, None),
        ((sx, up.proj(), T), {}, None),
        ((qutip.liouvillian(sx), up, T), {}, None),
        ((sx, up, T, [sm]), {}, None),
        ((sx, up, T, [sm]), {"options": KEEP}, "heterodyne"),
        ((sx, up, T, [sm]), {"options": KEEP | {"store_measurement": True}}, "heterodyne"),
        ((sx, up, T, [sm]), {"options": KEEP, "e_ops": sz}, None),
        ((sx, up, T, [sm]), {"options": KEEP, "heterodyne": True}, None),
        ((sx, up, T, [sm]), {"options": KEEP | {"rank": 2}}, None),
        ((sx, up, T, [sx, sy, (sz, -0.5)]), {"options": KEEP}, None),
    ],
)
def test_states_that_differ_from_qutips_are_mentioned_once_if_stored(call, more, said):
    (H, state, tlist, *channels), more = call, dict(more)
    e_ops, options = more.pop("e_ops", None), {"progress_bar": "", **more.pop("options", {})}
    solver = PSDESolver(H, *channels, options=options, **more)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            solver.run(state, tlist, 2, e_ops=e_ops, seeds=1)
    assert [said in str(w.message) for w in caught] == [True] * bool(said)


@pytest.mark.parametrize("state", [[(up, 0.9), (plus, 0.1)], 0.1 * up.proj() + 0.9 * down.proj()])
def test_a_list_of_ntraj_for_a_mixed_state(state):
    result = solve(sx, state, T, [sm], e_ops=sz, ntraj=[1000, 3000], options=KEEP)
    rho = state if isinstance(state, qutip.Qobj) else sum(w * ket.proj() for ket, w in state)
    assert_agrees(result, qutip.mesolve(sx, rho, T, [sm], e_ops=sz, options=TIGHT).expect)
    assert (result.runs_expect[0][:, 0] > 0.999).sum() == 1000 and result.compare_mesolve().agrees


@weighted
@pytest.mark.parametrize(
    ("rank", "method"), [(1, "dense"), (1, "sparse"), (2, "sparse"), (3, "auto")]
)
@pytest.mark.parametrize("kind", ["A rho", "traceless", "trace 2"])
def test_an_operator_that_is_no_state(kind, rank, method):
    a, rho = qutip.destroy(3), qutip.thermal_dm(3, 1.0)
    start = {"A rho": a * rho, "traceless": a + a.dag(), "trace 2": 2 * rho}[kind]
    e_ops, H = [a.dag(), a + a.dag() + a.dag() * a], a.dag() * a + 0.3 * (a + a.dag())
    options = {"rank": rank, "method": method, "store_states": True, **KEEP}
    result = solve(H, start, T, [0.7 * a], e_ops=e_ops, ntraj=4000 // rank**2, options=options)
    exact = qutip.mesolve(
        H, start, T, [0.7 * a], e_ops=e_ops, options=TIGHT | {"normalize_output": False}
    )
    assert_agrees(result, exact.expect)
    np.testing.assert_allclose(
        [(e_ops[0] * rho).tr() for rho in result.average_states],
        result.average_expect[0],
        atol=1e-9,
    )
    assert result.compare_mesolve().agrees


def test_a_callback_that_only_records():
    seen = []
    result = solve(
        sx,
        up,
        T,
        [sm],
        e_ops=lambda t, psi: seen.append((t, psi)),
        ntraj=2,
        options=KEEP | {"store_states": True},
    )
    assert [t for t, _ in seen] == [*T, *T]
    assert [psi for _, psi in seen] == sum(result.runs_states, [])
    assert result.average_e_data[0] == [None] * len(T)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_an_operator_function_in_dict_style():
    H = qutip.QobjEvo(lambda t, p: p["a"] * sx, args={"a": 1.0}, function_style="dict")
    np.testing.assert_allclose(solve(H, up, T, e_ops=sz).expect[0], np.cos(2 * T), atol=1e-6)


def test_a_closed_system_runs_once():
    calls = []
    result = solve(sx, up, T, e_ops=[sz, lambda t, psi: calls.append(t)], ntraj=10**9)
    assert result.num_trajectories == 1 and calls == list(T)
    kept = solve(sx, up, T, ntraj=7, options=KEEP)
    assert len(kept.runs_states) == len(kept.seeds) == 7 and kept.runs_states[6][-1].isket
    mixed = solve(sx, up, T, e_ops=sz, ntraj=300) + solve(sx, down, T, e_ops=sz, ntraj=100)
    np.testing.assert_allclose(mixed.expect[0], np.cos(2 * T) / 2, atol=1e-9)


def test_a_seed_sequence_moves_on_without_spawning():
    parent = np.random.SeedSequence(1)
    solve(sx, up, T, [sm], e_ops=sz, ntraj=10**9, target_tol=0.1, seeds=parent)
    assert parent.n_children_spawned == 10**9
    assert parent.generate_state(2).tolist() == np.random.SeedSequence(1).generate_state(2).tolist()
