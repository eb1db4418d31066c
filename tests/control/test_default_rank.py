"""Which calls leave kets for the rank "auto", and which are told that they could."""

import warnings

import numpy as np
import pytest
import qutip
from support import TIGHT, spins, sz

from qutip_pqsd import PSDESolver, SpeedWarning, models, psdesolve

FMO, QUIET = models.fmo(), {"progress_bar": ""}
CALL = FMO.H, FMO.psi0, FMO.tlist, FMO.a_ops

# The baths of fmo are too slow for a Markovian equation.
pytestmark = pytest.mark.filterwarnings("error", "ignore::qutip_pqsd.ValidityWarning")


def test_the_call_of_brmesolve_gives_its_mean():
    exact = qutip.brmesolve(*CALL, e_ops=FMO.e_ops, options=TIGHT).expect
    solver = PSDESolver(FMO.H, FMO.a_ops, options=QUIET)
    for result in (
        psdesolve(*CALL, e_ops=FMO.e_ops, options=QUIET),
        solver.run(FMO.psi0, FMO.tlist, e_ops=FMO.e_ops),
    ):
        assert result.stats["rank"] == 7
        np.testing.assert_allclose(result.expect, exact, atol=1e-6)
    assert solver.options["rank"] is None


@pytest.mark.parametrize("count", [1, 4])
def test_the_mean_of_a_weak_signal(count):
    """Protons at room temperature, whose polarisation is 5e-5. Each relaxes at the rate 5."""
    (x, _, z), larmor, kT, t = spins(count), 3.77e9, 3.9e13, np.linspace(0, 1, 11)
    P, a_ops = np.tanh(larmor / kT / 2), [(op, lambda w: 5 / (1 + np.exp(-w / kT))) for op in x]
    H = sum(-(larmor + 3 * k) / 2 * op for k, op in enumerate(z))
    rho0 = qutip.tensor([(1 - P * sz) / 2] * count)
    result = psdesolve(H, rho0, t, a_ops=a_ops, sec_cutoff=-1, e_ops=z[0], options=QUIET)
    np.testing.assert_allclose(result.expect[0] / P, 1 - 2 * np.exp(-5 * t), atol=0.02)


def test_a_signal_that_stands_out_keeps_the_cheaper_rank():
    m = models.hot_chain(9)
    result = psdesolve(m.H, m.psi0, m.tlist, m.a_ops, -1, e_ops=m.e_ops, options=QUIET)
    assert 1 < result.stats["rank"] < 512


def test_the_mean_of_a_small_system_is_found_without_noise():
    a, s = qutip.destroy(10) & qutip.qeye(2), qutip.qeye(10) & qutip.destroy(2)
    H = 2 * np.pi * (a.dag() * a + s.dag() * s + 0.05 * (a + a.dag()) * (s + s.dag()))
    call, e_ops = (qutip.basis([10, 2], [1, 0]), np.linspace(0, 20, 50)), [a.dag() * a]
    a_ops, driven = (
        [(a + a.dag(), lambda w: 0.05 * (w > 0))],
        [H, [s + s.dag(), lambda t: np.cos(6 * t)]],
    )
    for own, solver in ((H, *call, a_ops), qutip.brmesolve), ((driven, *call, [a]), qutip.mesolve):
        result = psdesolve(*own, e_ops=e_ops, options=QUIET | {"rank": "auto"})
        exact = solver(*own, e_ops=e_ops, options=TIGHT).expect
        np.testing.assert_allclose(result.expect, exact, atol=1e-5)


def test_kets_stay_where_there_is_no_bath():
    m = models.cavity(8)
    result = psdesolve(m.H, m.psi0, m.tlist, m.ops_and_rates, e_ops=m.e_ops, options=QUIET)
    assert (result.stats["rank"], result.num_trajectories) == (1, 500)


@pytest.mark.parametrize(
    "more",
    [
        {"ntraj": 500},
        {"seeds": 1},
        {"heterodyne": True},
        {"options": {"rank": 1}},
        {"options": {"keep_runs_results": True}},
        {"options": {"on_negative": "raise"}},
        {"e_ops": lambda t, psi: abs(psi.overlap(FMO.psi0)) ** 2},
        {"seeds": 1, "ntraj": 10**6, "target_tol": 0.003},
    ],
    ids=lambda more: " ".join(more),
)
def test_any_other_call_keeps_kets_and_is_told_before_the_wait(more):
    more = {"e_ops": FMO.e_ops, **more, "options": QUIET | more.get("options", {})}
    with pytest.raises(SpeedWarning, match="At rank 1 .*'auto'") as raised:
        psdesolve(*CALL[:3], a_ops=FMO.a_ops, **more)
    done = raised.value.partial_result
    assert done.num_trajectories < 500 if "target_tol" in more else done is None


def test_it_is_said_once_and_only_of_a_long_wait(clock):
    solver, call = PSDESolver(FMO.H, FMO.a_ops, options=QUIET), (FMO.psi0, FMO.tlist)
    solver.run(*call, 8, e_ops=FMO.e_ops)
    clock.tick = 1e-5
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SpeedWarning)
        for _ in range(2):
            solver.run(*call, 10**4, e_ops=FMO.e_ops, timeout=0)
    assert ["'auto'" in str(w.message) for w in caught] == [True]


def test_nothing_is_said_where_the_full_rank_is_not_much_faster():
    m = models.chain(9)  # the estimates are 3 s for these kets, and 2 s at the full rank
    call = {"e_ops": m.e_ops, "ntraj": 1000, "seeds": 1, "options": QUIET}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = psdesolve(m.H, m.psi0, m.tlist, m.ops_and_rates, **call)
    assert result.stats["rank"] == 1 and not caught
