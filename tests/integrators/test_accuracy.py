"""The mean: its order in the step, and the automatic step on systems that are hard for it."""

import numpy as np
import pytest
import qutip
from support import (
    SIGMAS,
    assert_agrees,
    errors,
    master,
    plus,
    random_hermitian,
    random_operator,
    run,
    sm,
    solve,
    sx,
    sy,
    sz,
    up,
    weighted,
)

from qutip_pqsd import AccuracyWarning, models

rng = np.random.default_rng(0)
a, b = qutip.destroy(14), qutip.destroy(50)
vacuum, x = qutip.basis(14, 0), qutip.position(14)
dense = [random_operator(10, rng) for _ in range(3)]
HARD = {
    "Zeno": (sx, up, 3, [(sz, 5)], [sz]),
    "aliasing": (16 * np.pi * sz, plus, 2, [(sx, 0.5)], [sx]),
    "weak and detuned": (20 * a.dag() * a + a + a.dag(), vacuum, 3, [(a, 1)], [a.dag() * a]),
    "bright": (b + b.dag(), qutip.basis(50, 0), 30, [(b, 0.5)], [b.dag() * b]),
    "position": (a.dag() * a, qutip.coherent(14, 1.2), 2, [(x, 0.5)], [a.dag() * a, x]),
    "two photons": (1j * (a.dag() ** 2 - a**2), vacuum, 2, [(a * a, 1)], [a.dag() * a]),
    "dense, signed": (
        random_hermitian(10, rng),
        qutip.basis(10, 0),
        0.5,
        list(zip(dense, [1, 1, -0.3])),
        [qutip.fock_dm(10, 0)],
    ),
}


@weighted
@pytest.mark.parametrize("case", HARD)
def test_the_automatic_sparse_step(case):
    H, psi0, end, channels, e_ops = HARD[case]
    T, ntraj = np.linspace(0, end, 5), 200 if case == "bright" else 8000
    result = solve(H, psi0, T, channels, e_ops=e_ops, ntraj=ntraj, options={"method": "sparse"})
    assert_agrees(result, master(H, psi0, T, channels, e_ops))


def test_gain_and_loss_that_nearly_cancel():
    c, T = qutip.destroy(80), np.array([0, 1.0])
    result = solve(
        0 * c, qutip.coherent(80, 3), T, [(c, 7), (c.dag(), 6)], e_ops=c.dag() * c, ntraj=15_000
    )
    assert_agrees(result, [6 + 3 * np.exp(-T)])


@weighted
@pytest.mark.filterwarnings("ignore:options..dt")
@pytest.mark.parametrize(
    ("channels", "heterodyne"),
    [([(sm, 2), (sx, 0.5)], True), ([(sm, 2), (sx, 0.5)], False), ([(sm, 3), (sz, -0.3)], True)],
)
def test_the_sparse_step_is_of_second_order(channels, heterodyne):
    exact = master(2 * sx, up, [0, 1], channels, [sy])[0][-1]
    coarse, fine = (
        solve(
            2 * sx,
            up,
            [0, 1],
            channels,
            heterodyne,
            e_ops=sy,
            ntraj=600_000,
            options={"method": "sparse", "dt": dt},
        )
        for dt in (1 / 4, 1 / 8)
    )
    first, second = (abs(result.expect[0][-1] - exact) for result in (coarse, fine))
    noise = SIGMAS * errors(fine).max()
    assert first / 4 > noise  # so that the first order, with first / 2, would fail
    assert second < first / 4 + noise


@weighted
@pytest.mark.parametrize("model", [models.qubit((1, 1, -1.3)), models.dimer()])
def test_the_dense_mean_is_exact_for_any_step(model):
    model.tlist = model.tlist[[0, 10, 30]]
    result = run(model, 300_000, dt=10.0)
    assert result.stats["num_steps"] == 2
    np.testing.assert_array_less(abs(result.expect - model.exact()), SIGMAS * errors(result) + 1e-7)


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_large_energies_alone_do_not_set_the_step(method):
    def steps(energy):
        channels, options = [sm, 0.5 * sz], {"method": method}
        return solve(energy * sz, plus, [0, 1], channels, ntraj=1, options=options).stats[
            "num_steps"
        ]

    assert steps(1e4) <= 1.5 * steps(1)


@pytest.mark.parametrize("energy", [0, 1e5])
def test_a_dark_initial_state_costs_no_more_steps(energy):
    a, s = qutip.destroy(6) & qutip.qeye(2), qutip.qeye(6) & sm
    H = energy * (a.dag() * a + s.dag() * s) + a.dag() * s + s.dag() * a
    options = {"method": "sparse"}
    result = solve(H, qutip.basis([6, 2], [0, 0]), [0, 5], [a], ntraj=1, options=options)
    assert 20 < result.stats["num_steps"] < 500


def test_dt_overrides_the_step_and_warns_if_it_is_far_too_long():
    assert run(models.cavity(), 1, dt=0.01).stats["dt"] == pytest.approx(0.01)
    with pytest.warns(AccuracyWarning, match="times as long"):
        solve(a + a.dag(), qutip.basis(14, 5), [0, 1], [a], ntraj=1, options={"dt": 0.5})


def test_the_method_follows_the_cost():
    assert run(models.cavity(), 1).stats["method"] == "sparse"
    H, channels = 1e4 * random_hermitian(10, rng), dense[:1]
    assert solve(H, qutip.basis(10, 0), [0, 1], channels, ntraj=1).stats["method"] == "dense"
