import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from support import random_hermitian, random_operator, sm, sx, sz

from qutip_pqsd import lindblad_form, models, redfield_to_lindblad


def _rates(form):
    return [rate for _, rate in form.ops_and_rates]


def test_the_papers_rates_and_hamiltonian():
    form, r5, r19 = lindblad_form(models.dimer_tensor()), np.sqrt(5), np.sqrt(19)
    expected = [2 + r5, 4, 4, 4, 4, (4 + r19) / 3, (4 - r19) / 3, 2 - r5]
    np.testing.assert_allclose(_rates(form), expected, atol=1e-10)
    H = np.diag([23, -23, 0]) - 12233 / 3 * np.diag([1, 1, -2]) + 0j
    H[0, 1], H[1, 0] = -71 + 1j / 3, -71 - 1j / 3
    np.testing.assert_allclose(form.H.full(), H, atol=1e-9)


def test_the_papers_secular_rates():
    assert _rates(lindblad_form(models.dimer_tensor(secular=True))) == pytest.approx(
        [4] * 5 + [8 / 3]
    )


@given(
    st.integers(2, 5), st.integers(0, 6), st.integers(0, 2**32), st.sampled_from([1e-20, 1, 1e9])
)
def test_round_trip(n, channels, seed, unit):
    rng = np.random.default_rng(seed)
    generator = qutip.liouvillian(random_hermitian(n, rng))
    for _ in range(channels):
        generator += rng.normal() * qutip.lindblad_dissipator(random_operator(n, rng))
    form = lindblad_form(generator.to("dense") * unit)
    np.testing.assert_allclose(form.liouvillian().full() / unit, generator.full(), atol=1e-12)
    assert len(form.ops_and_rates) == min(channels, n * n - 1) and abs(form.H.tr()) < 1e-12 * unit
    rows = [np.eye(n).ravel() / np.sqrt(n), *(op.full().ravel() for op, _ in form.ops_and_rates)]
    np.testing.assert_allclose(np.conj(rows) @ np.transpose(rows), np.eye(len(rows)), atol=1e-9)


def test_tensor_dims_are_kept():
    generator = qutip.liouvillian(sx & qutip.num(3), [sm & qutip.qeye(3)])
    form = lindblad_form(generator)
    assert form.H.dims == form.ops_and_rates[0][0].dims == [[2, 3], [2, 3]]
    assert form.liouvillian() == generator


def test_a_dense_generator_of_few_complex_channels():
    """From twelve levels on, its channels are found by random vectors."""
    rng = np.random.default_rng(0)
    generator = qutip.liouvillian(random_hermitian(12, rng), [random_operator(12, rng)])
    generator -= 0.3 * qutip.lindblad_dissipator(random_operator(12, rng))
    form = lindblad_form(generator)
    assert len(form.ops_and_rates) == 2
    np.testing.assert_allclose(form.liouvillian().full(), generator.full(), atol=1e-12)


def test_a_large_sparse_generator():
    model = models.chain(7)
    c_ops = [np.sqrt(rate) * op for op, rate in model.ops_and_rates]
    assert _rates(lindblad_form(qutip.liouvillian(model.H, c_ops))) == pytest.approx([0.2 * 64] * 7)


@pytest.mark.parametrize(
    ("generator", "kind", "message"),
    [
        (0.25 * qutip.sprepost(sx, sx), ValueError, "the trace: the defect is 0.25"),
        (qutip.spre(sz) - qutip.spost(sz), ValueError, "Hermiticity: the defect is 4"),
        (sz, TypeError, "superoperator"),
        (np.zeros((4, 4)), ValueError, r"\(n, n, n, n\)"),
    ],
)
def test_refusals(generator, kind, message):
    with pytest.raises(kind, match=message):
        lindblad_form(generator)


def test_a_driven_equation_with_no_dissipation_has_no_rates():
    form = redfield_to_lindblad([sz, [sx, lambda t: t]], [], tlist=[0, 1])
    assert form.H(0.5) == sz + 0.5 * sx and not form.rates().any()
