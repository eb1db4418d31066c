import tracemalloc

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from support import SIGMAS, TIGHT, errors, random_hermitian, random_operator, sm, solve, sx, sz

from qutip_pqsd import models
from qutip_pqsd.generator.space import to_csr
from qutip_pqsd.inputs import mixture
from qutip_pqsd.inputs.mixture import Kets, decomposed

T = np.linspace(0, 1, 3)
rng = np.random.default_rng(0)


def banded_projector(n):
    """A complex projector of half the dimension, whose entries connect all levels."""
    turns = [np.linalg.qr(rng.standard_normal((n // 2, 2, 2, 2)) @ [1, 1j])[0] for _ in range(2)]
    first, second = (sp.block_diag(turn, "csr") for turn in turns)
    U = second @ first[np.roll(np.arange(n), 1)]
    return qutip.Qobj(sp.csr_matrix(U @ sp.diags(np.arange(n) % 2.0) @ U.conj().T)) / (n // 2)


def blocks(n):
    A = random_operator(3, rng)
    state = (A * A.dag()).unit().to("csr") & qutip.thermal_dm(n // 3, 2.0, dtype="csr")
    return qutip.Qobj(state.data)


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("kind", ["projector", "blocks", "diagonal", "list", "no state"])
def test_the_mean_over_the_phases_is_the_state(kind, rank, monkeypatch):
    monkeypatch.setattr(mixture, "QUICK_EIGH", 4)  # so that these count as large
    n, A = 24, random_operator(24, rng)
    kets = [(qutip.basis(n, 0) + qutip.Qobj(row)).unit() for row in A.full()[:5]]
    state = {
        "projector": banded_projector(n),
        "blocks": blocks(n),
        "diagonal": qutip.thermal_dm(n, 3.0),
        "list": list(zip(kets, [0.1, 0.2, 0.3, 0.15, 0.25])),
        "no state": qutip.Qobj((qutip.destroy(3) & qutip.qeye(8)).data) * blocks(n),
    }[kind]
    rho = sum(p * ket.proj() for ket, p in state) if kind == "list" else state
    H, channels = random_hermitian(n, rng), [0.3 * qutip.fock_dm(n, 1)]
    e_ops = [rho / rho.norm("max"), rho.trans() / rho.norm("max"), A, qutip.fock_dm(n, 0)]
    options = {"rank": rank, "method": "sparse", "dt": 0.25}
    result = solve(H, state, T, channels, e_ops=e_ops, ntraj=3000 // rank, options=options)
    exact = qutip.mesolve(
        H, rho, T, channels, e_ops=e_ops, options=TIGHT | {"normalize_output": False}
    )
    assert result._data.start.kind is {"projector": Kets.COLUMNS, "list": Kets.ANY}.get(
        kind, Kets.ORTHONORMAL
    )
    np.testing.assert_array_less(
        abs(np.subtract(result.expect, exact.expect)), SIGMAS * errors(result) + 2e-4
    )


def test_phases_spread_far_less_than_the_eigenstates_that_kept_runs_start_from():
    rho, z = qutip.qeye([2] * 6) / 64, qutip.expand_operator(sz, [2] * 6, 0)
    H, ket = qutip.expand_operator(sx & sx, [2] * 6, [0, 1]), lambda t, psi: abs(psi.full()).max()
    mean = solve(H, rho, T, e_ops=z, ntraj=200)
    kept = solve(H, rho, T, e_ops=z, ntraj=200, options={"keep_runs_results": True})
    assert mean.std_expect[0][0] < 1e-14 and np.max(mean.std_expect) < 0.2
    assert set(np.round(kept.runs_expect[0][:, 0], 9)) == {-1, 1}
    assert solve(H, rho, T, e_ops=ket, ntraj=4).expect[0][0] == pytest.approx(1)
    listed = solve(sx, qutip.Qobj(np.diag([0.3, 0.7])), T, [sm], e_ops=sz * sz + sx, ntraj=[3, 4])
    assert listed.std_expect[0][0] == 0


@pytest.mark.parametrize("make", [banded_projector, blocks, lambda n: qutip.qeye(n) / n])
def test_a_large_sparse_state_stays_sparse(make):
    n = 3 * 2**12
    state = make(n)
    seen = qutip.Qobj(state.data) / abs(to_csr(state).data).max()
    tracemalloc.start()
    result = solve(qutip.num(n) / n, state, [0, 1e-3], e_ops=seen, ntraj=8)
    merged = result + solve(
        qutip.num(n) / n, qutip.basis(n, 0), [0, 1e-3], e_ops=seen, ntraj=8, seeds=2
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e4 * n and sp.issparse(merged._data.start.kets)
    assert (
        abs(result.expect[0][0] - qutip.expect(seen, state))
        <= result.error_bars(0.999)[0][0] + 1e-12
    )


def test_a_window_is_measured_on_a_projector_whose_columns_add_up_to_zero(monkeypatch):
    monkeypatch.setattr(mixture, "QUICK_EIGH", 2)
    m = models.radical_pair(2, bath=qutip.DrudeLorentzEnvironment(1e4, 0.025, 1e3))
    m.tlist = m.tlist[:4]
    call = {"a_ops": m.a_ops, "sec_cutoff": -1, "window": 3, "sinks": m.sinks, "e_ops": m.e_ops}
    result = solve(m.H, m.rho0, m.tlist, **call, options={"method": "full"})
    assert result._data.start.kind is Kets.COLUMNS and 0 < result.stats["window error"] < 0.01
    misses = abs(np.array(result.expect + result.yields) - m.exact())
    assert (misses <= np.array(result.error_bars() + result.yield_error_bars()) + 1e-9).all()


@pytest.mark.parametrize("last", [0.6, 0.8])
def test_the_purity_of_a_projector_in_any_basis(last):
    """The largest entry of a column need not lie on the diagonal."""
    ket = np.array([1j * np.sqrt(1 - last**2), last])
    rho = sp.csr_array(sp.block_diag([np.outer(ket, ket.conj())] * 550) / 550)
    found = decomposed(rho, "rho", whole=False)
    assert found.kind is Kets.COLUMNS and found.purity == pytest.approx(1 / 550)
    turned = found.transformed(lambda kets: np.fft.fft(kets, norm="ortho"))
    assert turned.purity == pytest.approx(1 / 550)


def test_the_purity_of_a_projector_and_what_only_looks_like_one():
    rho = to_csr(banded_projector(1100))
    found = decomposed(rho, "rho", whole=False)
    assert found.kind is Kets.COLUMNS and found.purity == pytest.approx(1 / 550)
    assert abs(found.matrix() - rho).max() < 1e-16
    nearly = sp.csr_array(sp.block_diag([[[1, 0.99], [0.99, 1]]] * 550) / 1100, dtype=complex)
    found = decomposed(nearly, "rho", whole=False)
    assert found.count == 1100 and abs(found.matrix() - nearly).max() < 1e-16
    assert found.kind is Kets.ORTHONORMAL
