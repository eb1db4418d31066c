"""Sizes and first guesses on complex operators. A fault in these shows in no mean."""

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from support import random_hermitian, random_operator

from qutip_pqsd import rate_operator
from qutip_pqsd.control.checks import _radius
from qutip_pqsd.generator import canonical
from qutip_pqsd.generator.matrices import Snapshot, norm
from qutip_pqsd.positivity.search import _Objective
from qutip_pqsd.stepping.bounds import measure_rates

rng = np.random.default_rng(0)
U, PSI = qutip.rand_unitary(6, seed=1).full(), qutip.rand_ket(6, seed=2)
H, OPS, RATES = random_hermitian(6, rng), [random_operator(6, rng) for _ in range(3)], [1, -0.4, 2]


def snapshot(H, ops, rates):
    H, *ops = (sp.csr_array(qutip.Qobj(op).full()) for op in (H, *ops))
    return Snapshot(H, ops, np.array(rates, float))


def test_the_norm_of_a_dense_matrix():
    matrix = (U * [3, 1, 0.5j, 0.3, 0, 0]) @ qutip.rand_unitary(6, seed=3).full()
    assert norm(matrix) == pytest.approx(1.2 * 3, rel=1e-3)  # with its margin


def test_the_range_of_an_observable_counts_only_the_levels_that_are_visited():
    op = (U * (2 + 5j + np.array([0.6 + 0.8j, -0.6 - 0.8j, 9, 9, 9, 9]))) @ U.conj().T
    assert _radius(sp.csr_array(op), U[:, :1] + 1j * U[:, 1:2]) == pytest.approx(1)


def test_the_rate_that_limits_the_step_depends_on_no_basis_or_phase():
    plain = H.full(), OPS[0].full() + 2 * np.eye(6), PSI.full()
    turned = U @ plain[0] @ U.conj().T, np.exp(1j) * U @ plain[1] @ U.conj().T, U @ plain[2]
    first, second = (
        measure_rates(snapshot(h, [L], [1]), psi.T, 1.0).dissipation
        for h, L, psi in (plain, turned)
    )
    assert first == pytest.approx(second)


def test_the_search_for_a_witness_starts_in_the_worst_direction():
    objective = _Objective(snapshot(H, OPS, RATES))
    value = objective(objective.start(PSI.full().ravel(), U[0]))[0] * objective.scale
    assert value == pytest.approx(rate_operator(PSI, list(zip(OPS, RATES))).eigenenergies()[0])


def test_the_canonical_form_of_channels_that_are_too_sparse_to_stack(monkeypatch):
    monkeypatch.setattr(canonical, "_DENSE_ENTRIES", 0)
    hops = [qutip.projection(18, k, k + 1) for k in range(17)]
    ops = [hops[k] + np.exp(1j * k) * hops[k + 1] + 0.5j * hops[k + 2] for k in range(15)]
    rates = np.linspace(-0.5, 2, 15)
    found = canonical.canonical(snapshot(0 * ops[0], ops, rates))
    given, made = (
        sum(rate * qutip.lindblad_dissipator(qutip.Qobj(L)) for L, rate in pairs).full()
        for pairs in (zip(ops, rates), zip((L.toarray() for L in found.ops), found.rates))
    )
    np.testing.assert_allclose(made, given, atol=1e-12)
