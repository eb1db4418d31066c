"""Functions on panels, against SciPy's quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad, trapezoid
from scipy.special import eval_legendre, spherical_jn

from qutip_pqsd.generator.polynomials import Measured, Piecewise, Sampler, refine
from qutip_pqsd.redfield.quadrature import bessel, fourier, project


def _kinked(x):
    return np.abs(x - 1) * np.exp(1j * x)


def _tabulated(function, probes=()):
    sampler = Sampler(function, np.array(probes))

    def measure(starts, ends):
        series, errors = sampler(starts, ends)
        return Measured(series, errors, errors > 1e-13)

    return refine(measure, np.array([0.0, 3.0]))[0]


def test_bessel_functions():
    """Against their integral over Legendre's polynomials, since SciPy 1.12 has none below zero."""
    x, k, (y, weights) = (
        np.linspace(-30, 30, 601),
        np.arange(12),
        np.polynomial.legendre.leggauss(50),
    )
    right = np.exp(1j * np.outer(x, y)) * weights @ eval_legendre(k, y[:, None]) / (2 * 1j**k)
    np.testing.assert_allclose(bessel(x), right, atol=1e-14)
    np.testing.assert_allclose(bessel(np.array([1e6]))[0], spherical_jn(k, 1e6), atol=1e-14)


@pytest.mark.parametrize("w", [0, 2.5, -400])
def test_a_fourier_integral_is_exact_at_any_frequency(w):
    def part(weight):
        pieces = (0, 1), (1, 3)
        return sum(quad(_kinked, *x, weight=weight, wvar=w, complex_func=True)[0] for x in pieces)

    found = fourier(_tabulated(_kinked), np.array([w]))[0, 0]
    assert found == pytest.approx(part("cos") - 1j * part("sin"), abs=1e-12)


def test_a_projection_keeps_the_moments_and_knows_what_it_leaves_out():
    panels, (start, end) = _tabulated(_kinked), (-1.0, 2.0)
    series, left = project(panels, np.array([start]), np.array([end]))
    for k in 0, 5, 11:

        def moment(x, k=k):
            return _kinked(x) * eval_legendre(k, (2 * x - 1) / 3) * (2 * k + 1) / 3

        exact = quad(moment, 0, end, points=[1], complex_func=True)[0]
        assert series[0, k, 0] == pytest.approx(exact, abs=1e-12)
    x = np.linspace(start, end, 30_001)
    misses = Piecewise(np.array([start, end]), series)(x)[:, 0] - _kinked(x) * (x > 0)
    assert left[0] == pytest.approx(trapezoid(abs(misses), x), rel=0.1)


def test_a_probe_finds_a_line_between_the_nodes():
    panels = _tabulated(lambda x: np.exp(-(((x - 1.5) / 1e-3) ** 2)), [1.502])
    assert fourier(panels, np.zeros(1))[0, 0] == pytest.approx(1e-3 * np.pi**0.5, rel=1e-9)
