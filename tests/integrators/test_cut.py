"""The random steps that keep a trajectory narrow have the right mean."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SIGMAS

from qutip_pqsd.control.trials import trial_keys
from qutip_pqsd.generator.operators import stored
from qutip_pqsd.generator.terms import Action
from qutip_pqsd.integrators.cut import Eigensystem, cut
from qutip_pqsd.integrators.dissipation import Group

DRAWS = 20_000


def _draws(values, rank, count=DRAWS):
    mixing, signs, _ = cut(np.tile(np.sort(values), (count, 1)), rank, trial_keys(count))
    return (mixing * signs[:, None]) @ mixing.conj().swapaxes(1, 2)


def _assert_mean(samples, expected):
    error = samples.std(axis=0) / np.sqrt(len(samples))
    np.testing.assert_array_less(abs(samples.mean(axis=0) - expected), SIGMAS * error + 1e-12)
    assert error.max() < 0.005


@pytest.mark.parametrize("rank", [1, 2, 3, 5])
@pytest.mark.parametrize(
    "values",
    [
        [0.6, 0.2, 0.1, 0.05, 0.03, 0.02],
        [0.9, 0.3, 0.08, -0.02, -0.06, -0.2],
        [-0.7, 0.1, 0.1, 0.1, 0, -0.1],
    ],
    ids=["positive", "both signs", "mostly negative"],
)
def test_the_cut_is_unbiased(values, rank):
    _assert_mean(_draws(values, rank), np.diag(np.sort(values)))


@given(st.lists(st.integers(-9, 9), min_size=2, max_size=8), st.integers(1, 8))
def test_it_keeps_what_fits_and_never_adds_to_the_trace_norm(values, rank):
    draws = _draws(np.array(values, float), rank, 16)
    if np.count_nonzero(values) <= rank:
        np.testing.assert_allclose(draws - np.diag(np.sort(values)), 0, atol=1e-12)
    if min(values) >= 0:
        np.testing.assert_allclose(np.trace(draws, axis1=1, axis2=2), sum(values), atol=1e-12)
    assert (abs(np.linalg.eigvalsh(draws)).sum(axis=1) <= np.abs(values).sum() + 1e-9).all()


def test_the_spectrum_of_dependent_signed_columns():
    Z = np.random.default_rng(0).standard_normal((1, 30, 4, 2)) @ [1, 1j]
    Z, signs = (
        np.concatenate([Z, Z[..., :1], 0 * Z[..., :1]], axis=2),
        np.array([[1.0, -1, 1, -1, 1, 1]]),
    )
    spectrum = Eigensystem.of(Z, signs)
    vectors = spectrum.combine(np.eye(6, dtype=complex)[None])[:, 0]
    np.testing.assert_allclose(
        (vectors * spectrum.values) @ vectors.conj().T, (Z[0] * signs) @ Z[0].conj().T, atol=1e-9
    )


def test_blending_keeps_the_mean_and_the_trace():
    rng, rates = np.random.default_rng(0), np.array([1, 0.5, 2, 1, 0.2])
    ops, V = (
        list(rng.standard_normal((5, 4, 4, 2)) @ [1, 1j] / 4),
        rng.standard_normal((4, 2, 2)) @ [1, 1j] / 4,
    )
    columns = np.ascontiguousarray(np.repeat(V[:, None], DRAWS, axis=1))
    out = Group(Action(list(map(stored, ops)), rates, []), None, False).blended(
        0 * columns, columns, 0.5, trial_keys(DRAWS)
    )
    draws = np.einsum("ibk,jbk->bij", out, out.conj())
    expected = sum(0.5 * c * (L @ V) @ (L @ V).conj().T for L, c in zip(ops, rates))
    _assert_mean(draws, expected)
    np.testing.assert_allclose(np.trace(draws, axis1=1, axis2=2), expected.trace(), atol=1e-12)
