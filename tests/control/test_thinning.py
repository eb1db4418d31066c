"""Very many output times, at each rank."""

import numpy as np
import pytest
import qutip
from support import TIGHT, assert_agrees, random_hermitian, random_operator, solve

RNG = np.random.default_rng(4)
H0, V, A = (random_hermitian(5, RNG) / 2 for _ in range(3))
C_OPS, E_OPS = [0.4 * random_operator(5, RNG)], [A, random_operator(5, RNG), qutip.qeye(5)]
TIMES = {
    "even": np.linspace(0, 6, 4001),
    "uneven, with repeats": np.sort(np.r_[0, 2, 2, 6, 6 * RNG.random(3000) ** 2]),
}


def call(tlist, driven):
    return [H0, [V, lambda t: np.cos(2 * t)]] if driven else H0, qutip.basis(5, 1), tlist, C_OPS


@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize(
    ("rank", "method"), [(1, "dense"), (1, "sparse"), (3, "auto"), (5, "dense"), (5, "sparse")]
)
def test_each_output_time_is_within_its_bar(rank, method, times, driven):
    arguments, options = call(TIMES[times], driven), {"rank": rank, "method": method}
    exact = np.array(qutip.mesolve(*arguments, e_ops=E_OPS, options=TIGHT).expect)
    result = solve(*arguments, e_ops=E_OPS, ntraj=1000 if rank == 1 else 100, options=options)
    np.testing.assert_array_equal(result.times, TIMES[times])
    assert (
        abs(result.expect - exact) <= 2**0.5 * np.array(result.error_bars(0.99999)) + 1e-7
    ).all()
    assert np.max(result.error_bars()) < {1: 0.1, 3: 0.02, 5: 1e-4}[rank]
    assert result.expect[0][0] == pytest.approx(exact[0, 0].real, abs=1e-13)
    np.testing.assert_allclose(result.expect[2], 1, atol=1e-12)


def test_trajectories_take_far_fewer_steps_than_there_are_output_times():
    result = solve(*call(TIMES["even"], True), e_ops=A, ntraj=2000)
    assert result.stats["dt"] > 3 * TIMES["even"][1] and result.compare_mesolve().agrees


@pytest.mark.parametrize("tolerance", [None, 1e-3, 1e-8, (0, 1e-6)])
def test_a_large_density_matrix_is_read_on_a_grid_unless_the_tolerance_is_relative(tolerance):
    a, tlist = qutip.destroy(32), np.linspace(0, 3, 5000)
    H = [0.1 * a.dag() * a, [0.3j * (a - a.dag()), lambda t: np.sin(t) + 0.1]]
    arguments, e_ops = (H, qutip.coherent(32, 1j), tlist, [0.4 * a]), [a.dag() * a, a]
    exact = qutip.mesolve(*arguments, e_ops=e_ops, options=TIGHT | {"rtol": 1e-11}).expect
    result = solve(*arguments, e_ops=e_ops, target_tol=tolerance, options={"rank": "auto"})
    bars = np.array(result.error_bars())
    assert (abs(np.array(result.expect) - exact) <= bars + 1e-9).all()
    assert bars.max() < np.max(tolerance or 1e-5) * (1 + isinstance(tolerance, tuple))
    assert (result.stats["num_steps"] < 2500) != isinstance(tolerance, tuple)


def test_single_runs_are_read_at_every_output_time():
    """A diffusion changes as the root of the step, which an interpolated one would not."""
    result = solve(
        *call(TIMES["even"], False), e_ops=A, ntraj=4, options={"keep_runs_results": True}
    )
    changes = np.diff(result.runs_expect[0])
    assert abs(np.corrcoef(changes[:, 1:].ravel(), changes[:, :-1].ravel())[0, 1]) < 0.1


def test_results_on_a_grid_merge_and_are_saved(tmp_path):
    arguments = call(TIMES["uneven, with repeats"], False)
    a, b = (solve(*arguments, e_ops=A, ntraj=1000, seeds=k) for k in (1, 2))
    qutip.qsave(a + b, tmp_path / "result")
    found = qutip.qload(tmp_path / "result")
    assert_agrees(found, qutip.mesolve(*arguments, e_ops=A, options=TIGHT).expect)
    assert found.error_bars()[0].max() < 0.8 * a.error_bars()[0].max()
