import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
from support import assert_agrees, errors, master, plus, run, sm, solve, sx, sz, up, weighted

from qutip_pqsd import AccuracyWarning, TrajectoryWarning, models

pytestmark = weighted
MODEL = models.qubit((1, 1, -1.3))
MODEL.tlist = np.linspace(0, 1, 5)
KEPT = {"keep_runs_results": True, "store_states": True}


def test_averages_are_those_of_the_weighted_runs():
    kept, summed = run(MODEL, 5000, **KEPT), run(MODEL, 5000, store_states=True)
    weights = np.array(kept.runs_trace)
    products = weights * kept.runs_expect
    assert isinstance(kept, qutip.MultiTrajResult) and (weights < 0).any()
    for result in kept, summed:
        np.testing.assert_allclose(result.average_expect, products.mean(axis=1), atol=1e-12)
        np.testing.assert_allclose(result.std_expect, products.std(axis=1), atol=1e-12)
        np.testing.assert_allclose(result.average_trace, weights.mean(axis=0))
        np.testing.assert_allclose(result.std_trace, weights.std(axis=0))
        np.testing.assert_allclose(
            qutip.expect(sz, result.average_states), result.average_expect[2]
        )
        assert result.average_final_state == result.average_states[-1]
        assert result.steady_state(2) == sum(result.average_states[-2:]) / 2
        assert sum(result.runs_weights) == pytest.approx(1)
    one = kept.trajectories[7]
    np.testing.assert_allclose(qutip.expect(sz, one.states), one.expect[2], atol=1e-12)
    assert one.final_state == kept.runs_final_states[7] and (one.trace == weights[7]).all()


@pytest.mark.filterwarnings("ignore:Matrix is singular")  # from nm_mcsolve of QuTiP 5.2
@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("e_ops", [None, {"z": sz}])
@pytest.mark.parametrize("store", [{}, {"store_states": True}, {"store_final_state": True}])
def test_every_attribute_has_the_shape_that_nm_mcsolve_gives(store, e_ops, keep):
    def shape(value):
        if isinstance(value, dict):
            return {key: shape(item) for key, item in value.items()}
        if isinstance(value, list | np.ndarray):
            return [len(value), shape(value[0])] if len(value) else []
        return value.dims if isinstance(value, qutip.Qobj) else value is None

    options = {**store, "keep_runs_results": keep, "progress_bar": ""}
    call = {"e_ops": e_ops, "ntraj": 3, "options": options}
    ours, theirs = (f(sx, up, [0, 0.1], [(sm, 1)], **call) for f in (solve, qutip.nm_mcsolve))
    names = [name for name in dir(qutip.MultiTrajResult) if not name.startswith("_")]
    names = [name for name in names if isinstance(getattr(qutip.MultiTrajResult, name), property)]
    for name in [
        *names,
        "times",
        "seeds",
        "trajectories",
        "e_ops",
        "trace",
        "runs_trace",
        "std_trace",
    ]:
        assert shape(getattr(ours, name)) == shape(getattr(theirs, name)), name
    assert "psdesolve" in repr(ours)
    with pytest.raises(AttributeError, match="no collapses"):
        _ = ours.col_times


def test_forms_of_e_ops():
    T = MODEL.tlist
    e_ops = {
        "plain": sz,
        "complex": sm,
        "list": qutip.QobjEvo([sz, [sx, lambda t: t]]),
        "function": qutip.QobjEvo(lambda t: np.exp(1j * t) * sm),
        "ket": lambda t, psi: qutip.expect(sz, psi),
        "rho": lambda t, rho: rho[0, 0],
        "needs rho": lambda t, state: (state * sm).tr(),
        "array": lambda t, psi: psi.proj().full(),
        "x": sx,
    }
    result = solve(MODEL.H, MODEL.psi0, T, MODEL.ops_and_rates, e_ops=e_ops, ntraj=40)
    data = {key: np.array(values) for key, values in result.e_data.items()}
    assert data["plain"].dtype == data["list"].dtype == float
    np.testing.assert_allclose(data["list"], data["plain"] + T * data["x"], atol=1e-10)
    np.testing.assert_allclose(data["function"], np.exp(1j * T) * data["complex"], atol=1e-10)
    np.testing.assert_allclose(data["ket"], data["plain"], atol=1e-10)
    np.testing.assert_allclose(data["rho"], (result.average_trace + data["plain"]) / 2, atol=1e-10)
    np.testing.assert_allclose(data["needs rho"], data["complex"], atol=1e-10)
    np.testing.assert_allclose(data["array"][:, 0, 1], data["complex"], atol=1e-10)


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda t, rho: qutip.entropy_vn(rho), "not linear"), (lambda t, s: s[0, 0], "global phase")],
)
def test_callbacks_that_would_not_mean_what_they_do_in_mesolve(function, message):
    with pytest.warns(TrajectoryWarning, match=message):
        solve(sx, up, [0, 1], [sm], e_ops=function, ntraj=2)


@pytest.mark.parametrize("second", [KEPT, {"store_states": True}, {"store_final_state": True}])
def test_merging_equals_one_run(second):
    whole = run(MODEL, 300, **KEPT)
    parts = run(MODEL, 100, whole.seeds, **KEPT), run(MODEL, 200, whole.seeds[100:], **second)
    merged = sum(parts)
    for name in "average_expect", "std_expect", "std_trace", "runs_weights":
        np.testing.assert_allclose(getattr(merged, name), getattr(whole, name), atol=1e-12)
    assert merged.average_final_state == whole.average_final_state
    assert merged.positivity == whole.positivity and parts[0].num_trajectories == 100
    assert [s.spawn_key for s in merged.seeds] == [s.spawn_key for s in whole.seeds]
    assert len(merged.trajectories) == (300 if second is KEPT else 0)


def test_merging_with_a_probability_is_a_mixture():
    T = MODEL.tlist
    a, b = (
        solve(sx, psi0, T, [sm], e_ops=sz, ntraj=n, seeds=n, options=KEPT)
        for psi0, n in ((up, 1000), (plus, 3000))
    )
    mixed = a.merge(b, 0.8)
    assert_agrees(mixed, master(sx, 0.8 * up.proj() + 0.2 * plus.proj(), T, [(sm, 1)], [sz]))
    np.testing.assert_allclose(errors(mixed), np.hypot(0.8 * errors(a), 0.2 * errors(b)))
    np.testing.assert_allclose(mixed.runs_weights @ mixed.runs_expect[0], mixed.average_expect[0])
    np.testing.assert_allclose(qutip.expect(sz, mixed.average_states), mixed.average_expect[0])
    assert mixed.compare_mesolve().agrees


def test_merges_that_are_suspect():
    def small(rate=1, tlist=(0, 1), e_ops=sz, seeds=1):
        return solve(sx, up, tlist, [(sm, rate)], e_ops=e_ops, ntraj=8, seeds=seeds)

    with pytest.warns(AccuracyWarning, match="share 8 seeds"):
        small() + small()
    with pytest.raises(ValueError, match="same times"):
        small() + small(tlist=[0, 2])
    with pytest.raises(ValueError, match="e_ops"):
        small() + small(e_ops=sx)
    with pytest.raises(ValueError, match="different equations"):
        (small() + small(rate=2, seeds=2)).compare_mesolve()


def test_states_go_into_qutips_tools():
    states = solve(MODEL.H, MODEL.psi0, MODEL.tlist, MODEL.ops_and_rates).states
    sphere, grid = qutip.Bloch(), np.linspace(-5, 5, 41)
    sphere.add_states(states)
    assert sphere.vectors[0] == pytest.approx([np.sin(1), 0, np.cos(1)])
    assert qutip.wigner(states[-1], grid, grid).sum() / 16 == pytest.approx(states[-1].tr())


def test_plots_draw_the_data():
    result = run(MODEL, 50, keep_runs_results=True)
    _, axes = result.plot(show_trajectories=4)
    assert len(axes.lines) == 15 and len(axes.collections) == 3
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), result.average_expect[0])
    _, axes = result.compare_mesolve().plot()
    np.testing.assert_allclose(axes.lines[1].get_ydata(), MODEL.exact()[0], atol=1e-6)
    _, axes = result.p_divisibility.plot()
    assert axes.lines[1].get_ydata() == pytest.approx(-0.3)
    plt.close("all")


def test_only_the_same_observables_merge():
    def of(op):
        return lambda t, psi: qutip.expect(op, psi)

    def small(e_ops, seeds):
        return solve(sx, up, [0, 0.5, 1], [sm], e_ops=[e_ops], ntraj=8, seeds=seeds)

    def timed(k):
        return qutip.QobjEvo([sz, lambda t: np.cos(k * t)])

    for first, second in (
        (sz, timed(9)),
        (timed(9), sz),
        (timed(1), timed(2)),
        (of(sz), of(sx)),
        (sz, of(sz)),
    ):
        with pytest.raises(ValueError, match="e_ops"):
            small(first, 1) + small(second, 2)
    for first, second in (timed(1), timed(1)), (of(sz), of(sz)):
        assert (small(first, 1) + small(second, 2)).num_trajectories == 16
