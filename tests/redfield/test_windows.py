import math
import pickle
import tracemalloc

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from support import (
    SIGMAS,
    TIGHT,
    random_hermitian,
    sm,
    solve,
    spins,
    sx,
    sy,
    sz,
    weighted,
)

from qutip_pqsd import (
    AccuracyWarning,
    PSDESolver,
    ToleranceWarning,
    limits,
    models,
    redfield_to_lindblad,
)
from qutip_pqsd.generator.local import LocalOperator
from qutip_pqsd.generator.space import to_csr
from qutip_pqsd.generator.strings import Strings

pytestmark = weighted
HOT = qutip.OhmicEnvironment(T=2.0, alpha=0.03, wc=20.0, s=1.0)
SLOW = qutip.DrudeLorentzEnvironment(T=1.0, lam=0.05, gamma=0.3)
FULL = {"method": "full", "atol": 1e-6, "rtol": 1e-6}


def on(op, site, count=5):
    return qutip.expand_operator(op, [2] * count, site, dtype="csr")


def call_of(model, **changes):
    call = {"H": model.H, "psi0": model.psi0, "tlist": model.tlist, "a_ops": model.a_ops}
    return call | {"e_ops": model.e_ops, "sec_cutoff": -1} | changes


def short(count=5, **changes):
    return call_of(models.wire(count), **{"tlist": np.linspace(0, 2, 5), **changes})


def miss(result, truth):
    return np.abs(np.subtract(result.average_expect, truth))


@given(st.lists(st.integers(1, 4), min_size=2, max_size=4), st.data())
def test_parts_of_an_operator_are_qutips_partial_trace_and_expansion(dims, data):
    places = st.sets(st.integers(0, len(dims) - 1), min_size=1)
    sites, rng = tuple(sorted(data.draw(places))), np.random.default_rng(0)
    n, inside = math.prod(dims), [dims[k] for k in sites]
    whole = random_hermitian(n, rng).full()
    axes = [k + len(dims) * (k in sites) for k in range(len(dims))]
    kept = [*sites, *(k + len(dims) for k in sites)]
    traced = np.einsum(whole.reshape(dims * 2), [*range(len(dims)), *axes], kept)
    traced = traced.reshape(math.prod(inside), -1) * math.prod(inside) / n
    part = Strings.of(to_csr(qutip.Qobj(whole)), dims).traced(sites)
    np.testing.assert_allclose(part.toarray(), traced, atol=1e-12)

    x = rng.standard_normal((n, 5, 2)) @ [1, 1j]
    expected = np.einsum(
        traced.reshape(inside * 2), kept, x.reshape(*dims, 5), [*axes, 9], [*range(len(dims)), 9]
    ).reshape(n, 5)
    local = LocalOperator(dims, [(sites, part)])
    for found in local @ x, local.matrix() @ x, local.apply(x):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_window_that_holds_all_that_its_coupling_reaches_is_brmesolves_equation():
    rng, dims = np.random.default_rng(1), [3, 2, 2]
    pair = qutip.Qobj(random_hermitian(6, rng).full().real, dims=[[3, 2]] * 2)
    H = qutip.expand_operator(pair, dims, [0, 2]) + qutip.expand_operator(sx, dims, 1)
    a_ops, psi0 = [(qutip.expand_operator(sx, dims, 2), HOT)], qutip.basis(dims, [1, 0, 0])
    e_ops, tlist = [qutip.expand_operator(qutip.num(3), dims, 0)], np.linspace(0, 3, 4)
    call = {"a_ops": a_ops, "e_ops": e_ops, "sec_cutoff": -1}
    result = solve(H, psi0, tlist, **call, window=2, options={"method": "full"})
    assert (result.stats["window"], result.stats["window error"]) == (2, 0)
    assert miss(result, qutip.brmesolve(H, psi0, tlist, **call, options=TIGHT).expect).max() < 1e-6


@pytest.mark.filterwarnings("ignore:With window=")
def test_the_window_follows_the_bonds_in_any_order_of_unequal_factors():
    """A ring whose closing bond is strong, so that the neighbour by number is the wrong one."""
    dims, order = [2, 3, 2, 2, 2], [3, 0, 4, 1, 2]
    x, z = (
        [qutip.expand_operator(qutip.jmat((d - 1) / 2, axis), dims, k) for k, d in enumerate(dims)]
        for axis in "xz"
    )
    H = sum(z) + sum(J * x[k - 1] * x[k] for k, J in enumerate([2.0, 0.1, 1.0, 1.0, 1.5]))
    X, rho = 2 * z[0], qutip.rand_dm(dims, seed=1)

    def change(window, order):
        a_ops = [(X.permute(order), HOT)]
        form = redfield_to_lindblad(H.permute(order), a_ops, -1, window=window)
        found, state = -1j * qutip.commutator(form.H, rho.permute(order)), rho.permute(order)
        for L, rate in form.ops_and_rates:
            found += rate * (L * state * L.dag() - qutip.commutator(L.dag() * L, state, "anti") / 2)
        return found.permute(np.argsort(order).tolist()), form

    same = list(range(5))
    (exact, _), (near, form), (shuffled, _) = change(None, same), change(3, same), change(3, order)
    assert (near - shuffled).norm("fro") < 1e-12
    dissipated = (exact + 1j * qutip.commutator(H, rho)).norm("fro")
    assert form.window == 3
    for L, _ in form.ops_and_rates:
        assert [qutip.commutator(L, op).norm("fro") > 1e-9 for op in x] == [1, 0, 0, 1, 1]
    assert 0.2 < (near - exact).norm("fro") / dissipated / form.window_error < 3


VARIANTS = {
    "plain": {},
    "shift": {"lamb_shift": True},
    "memory": {"bath_memory": True, "tlist": [0, 0.5, 1]},
    "sum": {"a_ops": [(on(sx, 0) + on(sy, 4) + 0.5 * on(sz, 1) * on(sz, 2), HOT)]},
    "every site": {"a_ops": [(0.6 * on(sx, k), HOT) for k in range(5)]},
    "channels": {"ops_and_rates": [(on(sm, 2), 0.3), (on(sz, 1), lambda t: -0.02 * t)]},
    "modulated": {"a_ops": [(qutip.QobjEvo([on(sx, 0), [on(sx, 4), lambda t: t / 2]]), HOT)]},
    "lead": {"a_ops": [(on(sm, 0), qutip.LorentzianEnvironment(2.0, 0.4, 0.3, 10.0))]},
}


@pytest.mark.filterwarnings("ignore:With window=")
@pytest.mark.parametrize("name", VARIANTS)
def test_the_error_is_measured_and_trajectories_solve_the_windows_equation(name):
    call = short(**VARIANTS[name])
    exact, mean = (solve(**call, window=window, options=FULL) for window in (None, 3))
    error = miss(mean, exact.average_expect)
    assert (error <= np.add(mean.error_bars(), exact.error_bars()) + 1e-12).all()
    assert 1e-5 < error.max() < mean.stats["window error"] < 8 * error.max()

    options = {"rank": 6, "method": "sparse"}
    runs = solve(**call, window=3, ntraj=32, options=options)
    noise = np.array(runs.std_expect).max() / math.sqrt(32)
    assert miss(runs, mean.average_expect).max() < SIGMAS * noise + 2e-3 < 0.1


@pytest.mark.filterwarnings("ignore:With window=")
def test_the_error_is_counted_for_observables_beyond_the_wider_window_too():
    """The trials miss what acts on those directly, and by their own response are six times off."""
    x, y, z = ([on(op, k, 6) for k in range(6)] for op in (sx, sy, sz))
    bonds = [0.62 * x[k] * x[k + 1] + 0.85 * y[k] * y[k + 1] - z[k] * z[k + 1] for k in range(5)]
    H = 0.1 * sum(x) + sum(J * bond for J, bond in zip([0.26, 0.27, 0.16, 0.2, 0.29], bonds))
    call = {"H": H, "psi0": H.to("dense").groundstate()[1], "tlist": np.linspace(0, 2.4, 5)}
    call |= {"a_ops": [(x[2], qutip.UnderDampedEnvironment(1.8, 0.4, 1.2, 2.3))], "sec_cutoff": -1}
    call |= {"e_ops": [x[k] * x[k + 1] for k in range(5)], "options": FULL}
    result = solve(**call, window=2)
    error = miss(result, solve(**call).average_expect)
    assert (error <= np.add(result.error_bars(), 1e-12)).all()
    assert result.stats["window error"] < 8 * error.max()


def _line(centre):
    return lambda w: 0.004 * (np.exp(-(((w - centre) / 0.004) ** 2)) + 0.002)


class TestNarrowFeatures:
    """A chain of five spins has a mode at 2 + 0.6 cos(pi / 3) = 2.3, and one of three has none."""

    x, y, z = spins(5)
    H = sum(z) + 0.15 * sum(a * b for s in (x, y) for a, b in zip(s, s[1:]))
    GRID = np.union1d(np.linspace(-9, 9, 50), 2.3 + np.linspace(-0.03, 0.03, 90))

    @pytest.fixture(autouse=True)
    def lower_order(self, monkeypatch):
        monkeypatch.setattr("qutip_pqsd.control.exact._LAST_ORDER", 512)

    def error_and_bar(self, X, spectrum, first=0):
        call = {"H": self.H, "psi0": qutip.basis([2] * 5, [first, 0, 0, 0, 0]), "tlist": [0, 100]}
        call |= {"a_ops": [(X, spectrum)], "sec_cutoff": -1, "e_ops": self.z[0]}
        options = FULL | {"atol": 1e-5, "rtol": 1e-5}
        result, exact = (solve(**call, window=window, options=options) for window in (3, None))
        return miss(result, exact.expect).max(), np.max(result.error_bars())

    @pytest.mark.parametrize(
        "spectrum",
        [_line(2.3), qutip.BosonicEnvironment.from_power_spectrum(_line(2.3)(GRID), GRID)],
        ids=["function", "table"],
    )
    def test_a_line_that_only_the_whole_chain_meets(self, spectrum):
        with pytest.warns(ToleranceWarning, match="With window=3"):
            error, bar = self.error_and_bar(self.x[0], spectrum)
        assert 0.02 < error < bar

    def test_a_value_that_is_set_apart_at_zero(self):
        with pytest.warns(ToleranceWarning, match="With window=3"):
            error, bar = self.error_and_bar(self.z[0], lambda w: 0.02 if w == 0 else 1e-4, 1)
        assert 0.02 < error < bar

    @pytest.mark.filterwarnings("error::qutip_pqsd.ToleranceWarning")
    def test_a_line_that_no_transition_meets_costs_nothing(self):
        error, bar = self.error_and_bar(self.x[0], _line(3.5))
        assert error < bar < 1e-3


def test_kets_stay_the_default_and_solve_it_too():
    call = short(6, c_ops=[0.5 * on(sm, 2, 6)], tlist=[0, 0.5, 1], window=3)
    kets = solve(**call, ntraj=300, options={"keep_runs_results": True, "store_final_state": True})
    assert kets.stats["rank"] == 1 and kets.runs_final_states[0].isket
    noise = np.array(kets.std_expect) / math.sqrt(300)
    assert (miss(kets, solve(**call, options=FULL).average_expect) <= SIGMAS * noise + 2e-3).all()
    assert noise.max() < 0.035


def test_ten_spins_agree_with_free_fermions():
    model = models.wire(10, xx=np.linspace(0.5, 0.7, 9), temperatures=(1.0, 3.0))
    result = solve(**call_of(model), window="auto", target_tol=0.01, options={"rank": "auto"})
    assert result.stats["window"] < 7 and result.stats["rank"] < 64
    assert result.stats["end_condition"] == "target tolerance reached"
    assert 0 < result.stats["window error"] <= 0.0025 and np.max(result.error_bars()) <= 0.01
    assert (miss(result, model.free_fermions()) <= np.add(result.error_bars(1 - 1e-5), 1e-6)).all()


def test_auto_is_exact_where_that_is_quicker_or_no_window_will_do():
    assert solve(**short(), window="auto", options=FULL).stats["window"] is None
    assert solve(**short(), window=5, options=FULL).stats["window"] is None
    slow = models.wire(9)
    assert (
        redfield_to_lindblad(slow.H, [(slow.a_ops[0][0], SLOW)], -1, window="auto").window is None
    )


def test_a_window_that_is_too_narrow_says_so_and_ends_the_run():
    call = short(6, a_ops=[(on(sx, 0, 6), SLOW)])
    exact = solve(**call, options=FULL)
    with pytest.warns(UserWarning) as caught:
        result = solve(**call, window=2, ntraj=10**6, target_tol=0.01, options={"rank": 8})
    said = " ".join(str(warning.message) for warning in caught)
    assert "With window=2" in said and "The window alone adds up to" in said
    assert result.stats["end_condition"] == "limited by the window"
    assert 0.02 < miss(result, exact.average_expect).max() < np.max(result.error_bars())
    with pytest.warns(
        ToleranceWarning, match=r"With window=2, the terms of the baths are wrong by \d+%"
    ):
        redfield_to_lindblad(call["H"], call["a_ops"], -1, window=2)


def test_what_does_not_fit_points_to_the_window_or_gives_its_figure(monkeypatch):
    monkeypatch.setattr(limits, "fits", lambda size: size < 5e6)
    monkeypatch.setattr("qutip_pqsd.control.windows.WIDEST", 16)
    call = short(8, a_ops=[(on(sx, 0, 8), SLOW)])
    with pytest.raises(ValueError, match="Diagonalising H.*window='auto'"):
        solve(**call)
    with pytest.raises(ValueError, match=r"No window.*With 4 subsystems.*change a value by \d"):
        solve(**call, window="auto")


def test_nothing_of_the_size_of_the_density_matrix_is_made():
    call = short(13, tlist=[0, 0.2], target_tol=0.05, options={"rank": "auto"})
    tracemalloc.start()
    try:
        result = solve(**call, window="auto")
        loaded = pickle.loads(saved := pickle.dumps(result))
        with pytest.warns(AccuracyWarning, match="share"):
            assert (loaded + result)._data.generator is not None
        assert loaded.p_divisibility.p_divisible is False
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * 8192**2 and len(saved) < 1e7
    with pytest.raises(ValueError, match="mesolve in dimension 8,192"):
        result.compare_mesolve()


def test_a_function_in_e_ops_gets_no_large_density_matrix(monkeypatch):
    call = short(12, tlist=[0, 0.05], e_ops=lambda t, state: state.isoper, window=3, ntraj=2)
    assert not solve(**call, options={"rank": "auto"}).average_expect[0].any()
    monkeypatch.setattr(limits, "fits", lambda size: size < 1e8)
    with pytest.raises(ValueError, match="density matrix of dimension 4,096 to a function"):
        solve(**call, options={"rank": 4})


def test_a_mixed_state_that_is_too_large_to_split_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "fits", lambda size: size < 5e6)
    with pytest.raises(ValueError, match=r"Splitting psi0 into its 512 .* pairs \(ket, prob"):
        solve(**short(9, psi0=qutip.qeye([2] * 9) / 512), window=3)


@pytest.mark.filterwarnings("ignore:With window=")
def test_the_comparison_is_with_the_exact_equation():
    call = short(4, a_ops=[(on(sx, 0, 4), SLOW)])
    for changes in {}, {"lamb_shift": True}:  # by brmesolve, and by our own full rank
        exact = solve(**call, **changes, options=FULL).average_expect
        result = solve(**call, **changes, window=1, options=FULL)
        assert miss(result, exact).max() > 0.02
        np.testing.assert_allclose(result.compare_mesolve().reference.expect, exact, atol=1e-4)


def test_a_solver_steps_and_pickles_with_its_window():
    m = models.wire(5)
    options = {"method": "full", "progress_bar": ""}
    solver = PSDESolver(m.H, m.a_ops, window=4, sec_cutoff=-1, options=options)
    solver = pickle.loads(pickle.dumps(solver))
    solver.start(m.psi0, 0)
    found = qutip.expect(m.e_ops, solver.step(1.0))
    assert 1e-6 < np.abs(found - m.free_fermions()[:, 4]).max() < 2e-3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"window": 0}, "window must be a number"),
        ({"window": "wide"}, "window must be a number"),
        ({"sec_cutoff": None}, "window needs sec_cutoff=-1"),
        ({"H": [on(sz, 0), [on(sx, 0), lambda t: t]]}, "window needs a constant H"),
        ({"H": qutip.num(32), "a_ops": [(qutip.num(32), HOT)]}, "window needs .* tensor product"),
        ({"a_ops": None}, "window concerns the baths"),
        ({"a_ops": [(lambda t: t * on(sx, 0), HOT)]}, "window needs to see where"),
        ({**VARIANTS["modulated"], "bath_memory": True}, "window needs constant couplings"),
        ({"a_ops": [(on(sx, 0) * on(sx, 1) * on(sx, 3), HOT)]}, "window=2 is too narrow"),
        (
            {"a_ops": [(qutip.QobjEvo(on(sx, 0)), lambda t, w: t)]},
            "a window needs a stationary bath",
        ),
    ],
)
def test_what_a_window_cannot_serve_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        solve(**short(**{"window": 2, **changes}))
