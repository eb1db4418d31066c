import numpy as np
import pytest
import qutip
from loss import bars, values, with_sinks
from support import TIGHT, assert_agrees, redfield_liouvillian, run, solve, weighted

from qutip_pqsd import models


@pytest.mark.parametrize(
    ("model", "ntraj"),
    [
        (models.qubit(), 100_000),
        (models.eternal(), 100_000),
        (models.dimer(secular=True), 5_000),
        (models.cavity(), 10_000),
        (models.brownian(), 1_000),
        (models.chain(6), 4_000),
    ],
    ids=["qubit", "eternal", "secular dimer", "cavity", "brownian", "chain"],
)
def test_positive_models_agree_with_mesolve_without_weights(model, ntraj):
    result = run(model, ntraj, on_negative="raise")
    assert_agrees(result, model.exact())
    assert (result.average_trace == 1).all() and (result.std_trace == 0).all()
    assert result.positivity.affected_fraction == 0


@weighted
@pytest.mark.parametrize("model", [models.dimer(), models.qubit((1, 1, -1.3))])
def test_non_positive_models_agree_with_mesolve(model):
    assert_agrees(run(model, 30_000), model.exact())


def test_the_wire_of_free_fermions_is_the_wire_of_spins():
    model = models.wire(4, xx=[0.6, 0.2, 0.9], yy=0.3, field=[0.5, -0.4, 0.1, 1.0], end=3.0)
    found = qutip.brmesolve(
        model.H, model.psi0, model.tlist, model.a_ops, -1, e_ops=model.e_ops, options=TIGHT
    )
    np.testing.assert_allclose(model.free_fermions(), found.expect, atol=1e-6)


def test_qubit_has_its_closed_form():
    model = models.qubit()
    np.testing.assert_allclose(model.exact()[0], np.sin(1), atol=1e-7)  # x does not decay


def test_the_anneal_in_numpy_is_that_of_brmesolve():
    model = models.anneal(3, 8.0)
    found = qutip.brmesolve(model.H, model.psi0, model.tlist, model.a_ops, -1, e_ops=model.e_ops)
    np.testing.assert_allclose(model.exact(), found.expect, atol=3e-5)
    assert model.final.groundstate()[1].proj() == model.e_ops[0]


@pytest.mark.parametrize("bath", [None, qutip.DrudeLorentzEnvironment(1e3, 0.05, 200)])
def test_a_radical_pair_is_the_mean_of_its_sectors_and_what_qutip_gives(bath):
    m = models.RadicalPairModel(((0.5, 1.0), ()), field=7.0, bath=bath)
    m.tlist = m.tlist[:10]
    L = qutip.liouvillian(m.H, [rate**0.5 * op for op, rate in m.ops_and_rates])
    if bath:
        L = redfield_liouvillian(m.H, m.a_ops)
    np.testing.assert_allclose(
        m.exact(), with_sinks(L, m.sinks, m.rho0, m.tlist, m.e_ops)[0], atol=1e-6
    )


@pytest.mark.parametrize("rank", [1, 4])
def test_a_radical_pair_from_its_hot_state(rank):
    m = models.radical_pair(4)
    m.tlist = m.tlist[:16]
    call = {"sinks": m.sinks, "e_ops": m.e_ops, "target_tol": 0.02, "options": {"rank": rank}}
    result = solve(m.H, m.rho0, m.tlist, m.ops_and_rates, **call)
    np.testing.assert_array_less(abs(values(result) - m.exact(1e-6)), bars(result, 1 - 7e-6) + 1e-9)
    assert bars(result).max() <= 0.02 and result.num_trajectories < 100 / rank


def test_a_hot_state_leaves_columns_free_and_so_needs_few_trajectories():
    """With all four filled from the start, the bound on unseen events asks for over thirty."""
    m = models.radical_pair(6)
    call = {"sinks": m.sinks, "e_ops": m.e_ops, "target_tol": 0.01, "options": {"rank": 4}}
    assert solve(m.H, m.rho0, m.tlist, m.ops_and_rates, **call).num_trajectories <= 20
