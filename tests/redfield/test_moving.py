"""Redfield equations with a moving H: their tables follow the tolerance, and the bars hold."""

import numpy as np
import pytest
import qutip
from scipy.integrate import solve_ivp
from support import ohmic, random_hermitian, redfield_liouvillian, run_redfield, solve, weighted

from qutip_pqsd import SpeedWarning, models, psdesolve

pytestmark = [weighted, pytest.mark.filterwarnings("ignore::qutip_pqsd.ValidityWarning")]


def problem(n, end):
    """A complex H that is swept and shaken, two unequal baths, and the solution by definition."""
    rng = np.random.default_rng(n)
    H0, V, X, Z = (random_hermitian(n, rng) for _ in range(4))
    H = qutip.QobjEvo([H0, [V, lambda t: t / end - 0.3 + 0.1 * np.sin(0.4 * t)]])
    a_ops, psi0 = [(X, ohmic(0.01, 0.4)), (Z, ohmic(0.003, 2.0))], qutip.basis(n, 0)
    tlist, e_ops = np.linspace(0, end, 5), [psi0.proj(), V / V.norm("max")]
    found = solve_ivp(
        lambda t, y: redfield_liouvillian(H(t), a_ops).full() @ y,
        (0, end),
        psi0.proj().full().ravel("F"),
        "DOP853",
        tlist,
        rtol=1e-9,
        atol=1e-10,
    ).y
    exact = np.array([op.full().ravel() @ found for op in e_ops]).real
    return (H, psi0, tlist), {"a_ops": a_ops, "sec_cutoff": -1, "e_ops": e_ops}, exact


@pytest.fixture(scope="module")
def small():
    return problem(3, 20.0)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-7])
def test_the_bars_lie_between_the_true_error_and_the_tolerance(small, tolerance):
    call, keywords, exact = small
    result = solve(*call, **keywords, target_tol=tolerance, options={"rank": "auto"})
    bars = np.array(result.error_bars())
    assert (abs(result.expect - exact) <= bars + 1e-8).all() and bars.max() <= tolerance


def test_a_looser_tolerance_takes_fewer_diagonalisations(monkeypatch):
    counts, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda H: counts.append(H.size // 16**2) or eigh(H))
    run_redfield(models.anneal(4), target_tol=1e-6, rank="auto")
    tight, counts[:] = sum(counts), []
    run_redfield(models.anneal(4), target_tol=0.005, rank="auto")
    assert sum(counts) < min(tight / 4, 50)  # the peer takes one for each of its 50 steps


def test_the_error_of_a_rough_table_is_in_the_bars(small):
    """The steps are tight here, so only the table is wrong."""
    call, keywords, exact = small
    options = {"rank": 3, "method": "sparse", "atol": 1e-12, "rtol": 1e-12}
    result = solve(*call, **keywords, target_tol=0.05, options=options)
    assert (abs(result.expect - exact) <= np.array(result.error_bars()) + 1e-8).all()


def test_the_verdict_on_a_rough_run_comes_from_exact_tables(small):
    (H, psi0, _), keywords, _ = small
    rough, exact = (
        solve(
            H, psi0, [0, 3], **keywords, target_tol=0.05, options={"rank": "auto", "verify": verify}
        )
        for verify in ("lazy", "before")
    )
    assert rough.p_divisibility.cp_lost_at == pytest.approx(
        exact.p_divisibility.cp_lost_at, abs=1e-6
    )
    assert rough.compare_mesolve().agrees


@pytest.mark.parametrize("rank", [1, 2])
def test_trajectories_take_the_same_tables(small, rank):
    call, keywords, exact = small
    result = solve(*call, **keywords, ntraj=10**5, target_tol=0.01, options={"rank": rank})
    assert (abs(result.expect - exact) <= np.array(result.error_bars(0.99999)) + 1e-8).all()


@pytest.mark.parametrize(
    ("qubits", "end", "seed"), [(3, 5, 1), (4, 50, 2), (4, 300, 3), (6, 20, 4)]
)
def test_an_anneal_is_within_its_bars(qubits, end, seed):
    m = models.anneal(qubits, end, seed)
    result = run_redfield(m, target_tol=0.005, rank="auto")
    bars = np.array(result.error_bars())
    assert result.stats["rank"] == 2**qubits and bars.max() <= 0.005
    assert (abs(result.expect - m.exact(int(20 + end / 2))) <= bars + 2e-5).all()


@pytest.mark.parametrize("tlist", [[0.5], [1, 1]])
@pytest.mark.parametrize("keywords", [{}, {"sec_cutoff": -1}, {"bath_memory": True}])
def test_a_run_of_no_duration_gives_the_initial_state(tlist, keywords):
    m = models.anneal(2)
    result = psdesolve(m.H, m.psi0, tlist, m.a_ops, **keywords, e_ops=m.e_ops[0])
    np.testing.assert_allclose(result.expect[0], 0.25)


@pytest.mark.filterwarnings("error::qutip_pqsd.SpeedWarning")
def test_secular_terms_that_keep_changing_are_announced_before_the_wait():
    m = models.anneal(4)
    with pytest.raises(SpeedWarning, match="sec_cutoff=-1"):
        psdesolve(m.H, m.psi0, m.tlist, m.a_ops, e_ops=m.e_ops, timeout=20)


def test_a_ladder_of_equal_levels_is_within_its_bars():
    """Without fields, the levels of an anneal meet in pairs at its end."""
    m = models.anneal(4, 30)
    z = [op for op, _ in m.a_ops]
    m.final = -sum(a * b for a, b in zip(z, z[1:]))
    result = run_redfield(m, target_tol=0.002, rank="auto")
    assert (abs(result.expect - m.exact(60)) <= np.array(result.error_bars()) + 2e-5).all()
