import numpy as np
import pytest
import qutip
from support import TIGHT, assert_agrees, run, weighted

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
