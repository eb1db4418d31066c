import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from support import ohmic, random_symmetric, sm, up

from qutip_pqsd import models, rate_operator


@given(st.integers(0, 2**32))
def test_the_papers_qubit(seed):
    psi = qutip.rand_ket(2, seed=seed)
    values = rate_operator(psi, models.qubit().ops_and_rates).eigenenergies()
    assert values == pytest.approx([0, 2 * qutip.expect(qutip.sigmaz(), psi) ** 2], abs=1e-12)


def test_it_is_the_generator_projected_across_the_state():
    rng, psi = np.random.default_rng(0), qutip.rand_ket(4, seed=0)
    H, a_ops = random_symmetric(4, rng), [(random_symmetric(4, rng), ohmic(1, 1))]
    G = qutip.bloch_redfield_tensor(H, a_ops, sec_cutoff=-1, fock_basis=True)
    expected = (1 - psi.proj()) * G(psi.proj()) * (1 - psi.proj())
    for W in rate_operator(psi, H=H, a_ops=a_ops, sec_cutoff=-1), rate_operator(psi, [G]):
        np.testing.assert_allclose(W.full(), expected.full(), atol=1e-12)


def test_time_and_args():
    W = rate_operator(up, [(sm, lambda t, g: g * t)], 2.0, args={"g": -3})
    assert W.diag() == pytest.approx([0, -6])
