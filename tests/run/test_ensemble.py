"""Seeds, maps and the ways for a run to end."""

import shutil
import signal
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
from support import errors, run, sm, solve, sx, sz, up, weighted

from qutip_pqsd import IncompleteWarning, models


def _short(model):
    model.tlist = model.tlist[:8]
    return model


@weighted
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (models.qubit((1, 1, -1.3)), "dense"),
        (models.dimer(), "dense"),
        (models.cavity(), "sparse"),
        (models.brownian(20), "sparse"),
        (models.qubit((1, 1, -1.3)), "sparse"),
        (models.cavity(4), "spectral"),
    ],
)
def test_a_trajectory_depends_on_its_seed_alone(model, method):
    options = {"keep_runs_results": True, "method": method}
    whole, picks = run(_short(model), 37, **options), [36, 3, 20]
    some = run(model, 3, seeds=[whole.seeds[k] for k in picks], **options)
    allowed = 1e-6 if method == "spectral" else 0  # BLAS rounds by the size of the block
    np.testing.assert_allclose(some.expect[0], whole.expect[0][picks], rtol=0, atol=allowed)
    np.testing.assert_allclose(some.runs_trace, np.array(whole.runs_trace)[picks], atol=allowed)
    assert len({*whole.expect[0][:, -1]}) == 37


def test_seeds_follow_qutips_habits():
    def values(seeds):
        return run(_short(models.qubit()), 4, seeds=seeds).expect[2][-1]

    parent = np.random.SeedSequence(7)
    assert values(7) == values(np.random.SeedSequence(7).spawn(4)) == values(parent)
    assert values(parent) != values(7)  # it has moved on
    assert values([1, 2, 3, 4]) == values(np.arange(1, 6)) != values(None)
    for words in (7, 0), (7, 1, 2, 3, 4), np.array([7, 3]):  # each is one seed
        assert values(words) == values(np.random.SeedSequence(words))
    assert values((7, 1, 2, 3, 4)) != values((7, 1, 2, 3, 5))
    assert values([(7, k) for k in range(4)]) == values(
        tuple(np.random.SeedSequence((7, k)) for k in range(4))
    )
    result = run(models.qubit(), 5000, seeds=None)
    replay = run(models.qubit(), 5000, seeds=result.seeds)
    np.testing.assert_array_equal(replay.expect, result.expect)


@weighted
@pytest.mark.parametrize("name", ["parallel", "loky"])
@pytest.mark.parametrize("model", [models.qubit((1, 1, lambda t: -1.3)), models.cavity()])
def test_maps_give_the_same_runs_in_the_same_order(model, name):
    serial = run(_short(model), 203, keep_runs_results=True)
    mapped = run(model, 203, keep_runs_results=True, map=name, num_cpus=2)
    np.testing.assert_array_equal(mapped.runs_expect, serial.runs_expect)
    np.testing.assert_allclose(mapped.std_expect, serial.std_expect, atol=1e-12)


def test_a_lambda_in_e_ops_needs_loky():
    call = {"e_ops": lambda t, psi: psi.norm(), "ntraj": 16}
    with pytest.raises(TypeError, match="loky"):
        solve(sx, up, [0, 1], [sm], options={"map": "parallel"}, **call)
    result = solve(sx, up, [0, 1], [sm], options={"map": "loky", "num_cpus": 2}, **call)
    assert result.expect[0] == pytest.approx(1)


MPI_SCRIPT = """
import numpy as np
from qutip_pqsd import models, psdesolve

if __name__ == "__main__":
    m = models.eternal()
    options = {"map": "mpi", "num_cpus": 2, "progress_bar": "", "keep_runs_results": True}
    r = psdesolve(m.H, m.psi0, m.tlist, m.ops_and_rates, e_ops=m.e_ops, ntraj=100, seeds=1,
                  options=options)
    np.save("runs.npy", r.runs_expect)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="the test extra has no MPI for Windows")
def test_mpi(tmp_path):
    expected = run(models.eternal(), 100, keep_runs_results=True).runs_expect
    (tmp_path / "script.py").write_text(MPI_SCRIPT)
    mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or "mpiexec"
    command = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py.futures", "script.py"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=200)
    np.testing.assert_array_equal(np.load(tmp_path / "runs.npy"), expected)


@pytest.mark.parametrize("name", ["serial", "parallel"])
def test_target_tol(name):
    options = {"map": name, "num_cpus": 2}
    result = solve(sx, up, [0, 1], [sm], e_ops=sz, ntraj=10**9, target_tol=0.01, options=options)
    assert result.stats["end_condition"] == "target tolerance reached"
    assert errors(result).max() <= 0.0101 and len(result.seeds) == result.num_trajectories
    assert name == "parallel" or errors(result).max() > 0.009  # one worker does not overshoot


@pytest.mark.parametrize("timeout", [0, 0.05])
def test_timeout(timeout, clock):
    result = solve(sx, up, [0, 1], [sm], e_ops=sz, ntraj=10**12, timeout=timeout)
    assert result.stats["end_condition"] == "timeout" and 0 < result.num_trajectories < 10**12


def _after(calls, action):
    count = iter(range(10**9))
    return lambda t, psi: action() or 0.0 if next(count) == calls else 0.0


def test_ctrl_c_returns_the_finished_trajectories():
    """It calls Python's own handler, since a job in the background ignores the signal itself."""
    trigger = _after(9000, lambda: signal.default_int_handler(signal.SIGINT, None))
    with pytest.warns(IncompleteWarning, match="Interrupted"):
        result = solve(sx, up, [0, 1], [sm], e_ops=[sz, trigger], ntraj=10**6)
    assert result.stats["end_condition"] == "interrupted" and 0 < result.num_trajectories < 4500
    replay = solve(sx, up, [0, 1], [sm], e_ops=sz, ntraj=len(result.seeds), seeds=result.seeds)
    np.testing.assert_allclose(replay.expect[0], result.expect[0], atol=1e-12)


def test_an_error_keeps_the_finished_trajectories():
    with pytest.raises(ValueError, match="ZeroDivisionError") as caught:
        solve(sx, up, [0, 1], [sm], e_ops=_after(9000, lambda: 1 / 0), ntraj=10**6)
    assert 0 < caught.value.partial_result.num_trajectories < 4500


@pytest.mark.parametrize(
    ("bar", "shown"), [("text", "Total run time"), ("enhanced", "100%"), ("tqdm", "100%")]
)
def test_progress_bars(bar, shown, capsys):
    solve(sx, up, [0, 1], [sm], options={"progress_bar": bar})
    assert shown in "".join(capsys.readouterr())
