"""Each kind of term, in each of its forms, against the dissipator written out."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import random_operator, sm

from qutip_pqsd.generator.curves import Curves
from qutip_pqsd.generator.generator import Generator
from qutip_pqsd.generator.polynomials import ORDER
from qutip_pqsd.generator.tabulated import Tabulated
from qutip_pqsd.generator.terms import Channel, Pair, Tensor
from qutip_pqsd.integrators.operator_form import OperatorForm
from qutip_pqsd.kernels import master

N, ROW, rng = 4, np.ones(1), np.random.default_rng(0)
X, Y, Q, HALF = (random_operator(N, rng).full() for _ in range(4))
RHO = HALF + HALF.conj().T


def constant(matrix):
    return Tabulated.of([(sp.csr_array(matrix), 0)])


def dissipator(X, Y, rho):
    K = X.conj().T @ Y
    return Y @ rho @ X.conj().T + X @ rho @ Y.conj().T - K @ rho - rho @ K.conj().T


def superoperator(X, Y):
    units = np.eye(N * N).reshape(-1, N, N).swapaxes(1, 2)
    return np.transpose([dissipator(X, Y, unit).ravel("F") for unit in units])


def by_channels(term):
    shifts, ops, rates = term.channels(ROW)
    turned = sum(-1j * (H @ RHO - RHO @ H) for H in shifts)
    return turned + sum(
        dissipator(L.toarray(), c / 2 * L.toarray(), RHO) for L, c in zip(ops, rates)
    )


def by_action(term):
    ops, rates, loss = term.action(ROW)
    lost = sum(c * (left.adjoint() @ (right @ RHO)) for left, right, c in loss)
    return sum(c * (L @ (L @ RHO).conj().T) for L, c in zip(ops, rates)) - lost - lost.conj().T


def by_slope(term):
    curves = Curves.through(np.arange(2.0), np.ones((ORDER, 1), complex))
    generator = Generator(constant(0 * X), [term], curves, 0.0)
    return OperatorForm(generator, np.zeros(N))(ROW, RHO)


def by_elements(term):
    half = (term.half_elements(ROW[None])[0] @ RHO.ravel("F")).reshape(N, N, order="F")
    return half + half.conj().T


KINDS = {
    "pair": (Pair(constant(X), constant(Y)), Y),
    "channel": (Channel(constant(X), -0.6), -0.3 * X),
    "tensor": (Tensor(constant(superoperator(X, Y))), Y),
}


@pytest.mark.parametrize("form", [by_channels, by_action, by_slope, by_elements])
@pytest.mark.parametrize("kind", KINDS)
def test_each_form_is_the_same_dissipator(kind, form):
    term, partner = KINDS[kind]
    np.testing.assert_allclose(form(term), dissipator(X, partner, RHO), atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_the_adjoint_and_the_secular_part(kind):
    term, partner = KINDS[kind]
    assert (term.adjoint(Q, np.ones(1)) @ RHO).trace() == pytest.approx(
        (Q @ dissipator(X, partner, RHO)).trace()
    )
    (rates, decay), R = term.secular_part(), superoperator(X, partner)
    np.testing.assert_allclose(rates, R[:: N + 1, :: N + 1], atol=1e-12)
    np.testing.assert_allclose(decay.ravel("F"), -R.diagonal(), atol=1e-12)


def test_a_pair_has_no_negative_rate_only_if_y_is_a_positive_multiple_of_x():
    lowering, raising = sm.full(), sm.dag().full()
    assert not Pair(constant(lowering), constant(2 * lowering)).signed
    for other in raising, -lowering, 1j * lowering:
        assert Pair(constant(lowering), constant(other)).signed


@pytest.mark.parametrize("single", [False, True], ids=["double", "single"])
@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
@pytest.mark.parametrize(
    ("values", "counts"),
    [([1, -1], [30, 37]), ([0.7, 0], [1, 66]), ([0, 2], [1, 66]), ([3, 2, 0], [9, 8, 50])],
    ids=["a spin", "a site", "all other sites", "three values"],
)
def test_a_diagonal_coupling_beside_a_dense_partner(values, counts, part, single):
    rng, n = np.random.default_rng(1), sum(counts)
    x = np.diag(rng.permutation(np.repeat(values, counts)).astype(float))
    y, moving, half = (random_operator(n, rng).full() for _ in range(3))
    rho, row = half + half.conj().T, np.array([1, 0.4])
    term = Pair(constant(x), Tabulated.of([(part(y), 0), (part(moving), 1)]))
    curves = Curves.through(np.arange(2.0), np.tile(row + 0j, (ORDER, 1)))
    form = OperatorForm(Generator(constant(0 * x), [term], curves, 0.0), np.zeros(n), single)
    exact = dissipator(x, part(y + 0.4 * moving), rho)
    assert (form.arrays.terms[1, 0] == master.TWO_VALUED) == (len(values) == 2)
    assert abs(form(row, rho) - exact).max() < (1e-5 if single else 1e-13) * abs(exact).max()
