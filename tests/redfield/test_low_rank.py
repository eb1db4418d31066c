import numpy as np
import pytest
import qutip
from support import ohmic, random_hermitian, solve, weighted

import qutip_pqsd as pq
from qutip_pqsd import models
from qutip_pqsd.generator.low_rank import LowRank
from qutip_pqsd.generator.matrices import as_csr

pytestmark = [weighted, pytest.mark.filterwarnings("ignore::qutip_pqsd.ValidityWarning")]
N, T = 48, np.linspace(0, 2, 3)
rng = np.random.default_rng(0)
H, FILLED = random_hermitian(N, rng), random_hermitian(N, rng)
KETS = [qutip.Qobj(rng.standard_normal((N, 2)) @ [1, 1j]).unit() for _ in range(4)]
BATHS = [qutip.OhmicEnvironment(T=T, alpha=0.05, wc=3.0, s=1.0) for T in (0.5, 2.0)]


def bond(k):
    half = np.exp(1j * k) * qutip.projection(N, k, k + 1)
    return half + half.dag()


def factored(result):
    return [isinstance(pair.X, LowRank) for pair in result._data.generator.pairs]


@pytest.mark.parametrize("target_tol", [None, 1e-3])
def test_sites_bonds_and_dense_couplings_in_unequal_baths(target_tol):
    """They take more columns than there are levels, and a loose tolerance single precision."""
    ops = [
        *map(bond, range(12)),
        qutip.fock_dm(N, 3),
        KETS[0].proj() - 2 * KETS[1].proj(),
        FILLED / 4,
    ]
    a_ops = [(op, BATHS[k % 2]) for k, op in enumerate(ops)]
    m = models.RedfieldModel(H, (qutip.basis(N, 3) + KETS[1]).unit(), T, a_ops, [H, ops[2]])
    result = solve(
        H, m.psi0, T, a_ops, -1, e_ops=m.e_ops, target_tol=target_tol, options={"rank": N}
    )
    assert factored(result) == [True] * 14 + [False]
    np.testing.assert_allclose(result.expect, m.exact(1e-7), atol=2e-4 if target_tol else 2e-6)


def test_it_changes_no_result(monkeypatch):
    """The coupling is not Hermitian, and its Y has the complex weights of the shift."""
    a_ops = [pq.rotating_wave(KETS[2] * KETS[3].dag() + KETS[0] * KETS[1].dag(), BATHS[0], 9.0)]
    a_ops += [(qutip.fock_dm(N, k), BATHS[1]) for k in range(3)]
    call = {"a_ops": a_ops, "sec_cutoff": -1, "lamb_shift": True}

    def results():
        more = {"sinks": [(KETS[1].proj(), 0.3)], "e_ops": [KETS[3].proj()], "ntraj": 2}
        runs = [solve(H, KETS[3], T / 4, **call, **more, options={"rank": k}) for k in (N, 2)]
        values = [x for run in runs for x in run.expect + run.yields]
        return factored(runs[0]), [*values, pq.bath_currents(H, **call)[0].full()]

    flags, ours = results()
    monkeypatch.setattr(LowRank, "found_in", lambda X: None)
    others, theirs = results()
    assert all(flags) and not any(others)
    for mine, other, atol in zip(ours, theirs, [1e-6, 1e-6, 5e-3, 5e-3, 1e-12], strict=True):
        np.testing.assert_allclose(mine, other, atol=atol)


def test_an_aggregate_is_what_its_sites_give_and_relaxes_to_their_steady_state():
    m = models.aggregate(14)
    result = solve(m.H, m.psi0, m.tlist, m.a_ops, -1, e_ops=m.e_ops, options={"method": "full"})
    assert all(factored(result))
    np.testing.assert_allclose(result.expect, m.by_sites(1e-9), atol=1e-5)
    np.testing.assert_allclose(m.exact(), m.by_sites(1e-9), atol=1e-6)
    # Site baths at one temperature leave the Gibbs state as it is.
    gibbs = (-m.H / m.a_ops[0][1].T).expm().unit()
    assert (pq.steadystate(m.H, a_ops=m.a_ops, sec_cutoff=-1) - gibbs).norm() < 1e-7


@pytest.mark.parametrize("faint, rank", [(0, 1), (1e-11, 2)])
def test_a_faint_part_counts(faint, rank):
    X = (KETS[0].proj() + faint * KETS[1].proj()).full()
    found = LowRank.found_in(as_csr(X))
    assert found.rank == rank
    np.testing.assert_allclose(found.entries(), X, atol=1e-15)
    assert LowRank.found_in(as_csr(X + 1e-11 * np.eye(N))) is None


def test_a_spectrum_is_asked_only_for_the_transitions_of_its_couplings():
    """By the mirror symmetry this one has no diagonal, where the spectrum is infinite."""
    chain = qutip.Qobj(np.eye(N, k=1) + np.eye(N, k=-1))
    X, bath = (
        qutip.fock_dm(N, 0) - qutip.fock_dm(N, N - 1),
        lambda w: ohmic(0.1, 1)(w) / abs(w) ** 0.5,
    )
    result = solve(chain, qutip.basis(N, 0), T, [(X, bath)], -1, e_ops=X, options={"rank": N})
    assert all(factored(result)) and np.isfinite(result.expect).all()


def test_only_the_full_rank_fits_where_the_operators_would_not(monkeypatch):
    monkeypatch.setenv("QUTIP_PQSD_MEMORY_GB", "0.2")
    m = models.aggregate(170)
    call = {"a_ops": m.a_ops, "sec_cutoff": -1, "e_ops": m.e_ops, "target_tol": 0.01}
    assert solve(m.H, m.psi0, m.tlist[:2], **call, options={"rank": "auto"}).stats["rank"] == 170
    with pytest.raises(ValueError, match="operators of these baths.*auto"):
        solve(m.H, m.psi0, m.tlist[:2], **call, options={"rank": 1})
