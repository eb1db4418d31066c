import copy
import pickle

import numpy as np
import pytest
import qutip
from support import SIGMAS, assert_agrees, run, sm, sx, sz, up

from qutip_pqsd import PositivityWarning, PSDESolver, models

QUIET = {"progress_bar": ""}


def test_rerun_with_new_args():
    solver, T = PSDESolver(sz, [(sm, lambda t, g: g)], args={"g": 1}, options=QUIET), np.arange(3.0)
    for args, g in (None, 1), ({"g": 0.3}, 0.3), (None, 0.3):
        result = solver.run(up, T, 4000, e_ops=sz, args=args, seeds=1)
        assert_agrees(result, [2 * np.exp(-g * T) - 1])


@pytest.mark.parametrize(("model", "dt"), [(models.qubit(), None), (models.cavity(8), 0.025)])
def test_stepping_follows_the_run_of_the_same_seed(model, dt):
    model.tlist = model.tlist[:6]
    expected = run(model, 1, seeds=5, dt=dt, keep_runs_results=True, store_states=True)
    solver = PSDESolver(model.H, model.ops_and_rates, options={"dt": dt})
    solver.start(model.psi0, 0, seed=5)
    for t, ket in zip(model.tlist, expected.runs_states[0]):
        assert abs(solver.step(t).overlap(ket)) == pytest.approx(1, abs=1e-9)
    assert solver.weight == 1


def test_step_takes_new_args():
    solver = PSDESolver([sx, lambda t, a: a], args={"a": 1.0})
    solver.start(up, 0)
    solver.step(0.5)
    assert abs(solver.step(1, args={"a": -1.0}).overlap(up)) == pytest.approx(1)


def test_step_warns_once_and_gives_the_weight():
    solver = PSDESolver(0 * sz, [(sx, -0.1)])
    solver.start(up, 0, seed=1)
    with pytest.warns(PositivityWarning, match="solver.weight"):
        solver.step(0.5)
    solver.step(1)
    assert abs(solver.weight) == pytest.approx(np.exp(0.2))  # r = 0.1 at either pole


def test_step_gives_wiener_increments():
    solver = PSDESolver(sx, [sm, sz], heterodyne=False, options={"dt": 0.01})
    solver.start(up, 0, seed=1)
    dW = np.array([solver.step(0.01 * k, wiener_increment=True)[1] for k in range(1, 151)])
    assert dW.shape == (150, 2)
    assert abs(dW.var() / 0.01 - 1) < SIGMAS * np.sqrt(2 / dW.size)


def test_step_needs_a_start_and_goes_forward():
    solver = PSDESolver(sx, [sm])
    with pytest.raises(RuntimeError, match="start"):
        solver.step(1)
    solver.start(up, 2.0)
    with pytest.raises(ValueError, match="before"):
        solver.step(1)


@pytest.mark.parametrize("name", ["m_ops", "dW_factors", "run_from_experiment"])
def test_what_only_ssesolver_has_is_neither_read_nor_set(name):
    solver = PSDESolver(sx, [sm])
    with pytest.raises(AttributeError, match=f"no {name}.*SSESolver"):
        getattr(solver, name)
    with pytest.raises(AttributeError, match=f"no {name}"):
        setattr(solver, name, [sz])


@pytest.mark.parametrize("method", ["dense", "sparse", "blas"])
@pytest.mark.parametrize("model", [models.qubit(), models.cavity(3)])
def test_a_copied_or_unpickled_solver_goes_on_alike(model, method):
    solver = PSDESolver(model.H, model.ops_and_rates, options={"method": method})
    solver.start(state=model.psi0, t0=0, seed=1)
    solver.step(0.1)
    twins = [clone(solver) for clone in (copy.copy, copy.deepcopy, _repickled) * 4]
    expected = solver.step(0.2)
    assert all(twin.step(0.2) == expected for twin in twins)


def _repickled(solver):
    return pickle.loads(pickle.dumps(solver))


def test_uneven_steps_in_the_eigenbasis_have_the_right_mean():
    H, a_ops, tlist = sz + sx, [(sz, lambda w: 0.5 * (w > 0))], [0, 0.3, 0.6, 0.7, 1.5]
    solver, found = PSDESolver(H, a_ops, options={"method": "sparse", "dt": 0.1}), []
    for seed in range(100):
        solver.start(up, 0, seed=seed)
        found.append([qutip.expect(sz, solver.step(t)) for t in tlist])
    exact = qutip.brmesolve(H, up, tlist, a_ops, e_ops=sz).expect[0]
    np.testing.assert_array_less(
        abs(np.mean(found, axis=0) - exact), SIGMAS * np.std(found, axis=0) / 10 + 1e-3
    )
