"""Baths in every form, read by quadrature: closed forms, and integrals that SciPy does."""

import math
import warnings

import numpy as np
import pytest
import qutip
from scipy.integrate import quad
from scipy.special import j0
from support import plus, sm, solve, sx, sz, up, weighted

from qutip_pqsd import BathWarning, PSDESolver, redfield_to_lindblad

# No bath here may draw a warning that its test does not ask for.
pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "ignore:.*cython"),
    weighted,
]
Bath, FULL = qutip.BosonicEnvironment, {"rank": 2}
OHMIC = qutip.OhmicEnvironment(T=0.5, alpha=0.1, wc=2.0, s=1.0)
COLD = qutip.OhmicEnvironment(T=0, alpha=0.1, wc=2.0, s=1.0)
DRUDE = qutip.DrudeLorentzEnvironment(T=0.5, lam=0.02, gamma=1.0)


def cold_correlation(t):
    return 0.4 / np.pi / (1 + 2j * t) ** 2


def dephase(bath, tlist, gap=0.0, **keywords):
    call = {"a_ops": [(sz, bath)], "bath_memory": True, "e_ops": [sx], "options": FULL}
    return solve(gap * sz / 2, plus, tlist, **call | keywords)


def coherence(spectrum, edges, times):
    """Pure dephasing is exact at second order. This takes Gauss's rule between positive edges."""
    x, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    w = (edges[:-1, None] + halves * (x + 1)).ravel()
    with np.errstate(over="ignore"):  # in QuTiP's Bose factor
        both = (spectrum(w) + spectrum(-w)) * (halves * weights).ravel()
    return np.exp(-4 / np.pi * (np.sin(np.outer(times, w) / 2) / w) ** 2 @ both)


def shift(bath, gap=1.0, X=sx):
    with qutip.CoreOptions(auto_tidyup=False):
        H = redfield_to_lindblad(gap * sz / 2, [(X, bath)], -1, lamb_shift=True).H
    return (H[0, 0] - H[1, 1]).real - gap


def principal_value(spectrum, low, high, gap=1.0):
    def part(w):
        return -quad(spectrum, low, high, weight="cauchy", wvar=w, limit=500, epsabs=1e-11)[0]

    return (part(gap) - part(-gap)) / (2 * np.pi)


def _line(w, width):
    return 0.02 * w * np.exp(-w / 2) + 2 * np.exp(-(((w - 6) / width) ** 2)) / width


def _hard_baths():
    """Each with the edges that resolve it, and the end of a run."""
    w, rng = np.linspace(0, 20, 6001), np.random.default_rng(0)
    yield "a line in a table", Bath.from_spectral_density(_line(w, 0.01), w, T=0), w, 1.5
    w = np.union1d(np.linspace(0, 40, 2001), 6.0001 + np.linspace(-0.012, 0.012, 200))
    yield "uneven knots", Bath.from_spectral_density(_line(w, 1e-3), w, T=0), w, 0.5
    bath = Bath.from_spectral_density(lambda w: _line(w, 1e-3), T=0.5)
    yield "a line in a function", bath, np.r_[w, 60, 80], 0.5
    bath = Bath.from_spectral_density(lambda w: 0.005 * w * (w < 5), wMax=np.inf, T=0.5)
    yield "a hard cutoff", bath, np.linspace(0, 5, 200), 30
    bath = Bath.from_spectral_density(lambda w: 0.005 * w, wMax=5, T=0.5)
    yield "wMax as the cutoff", bath, np.linspace(0, 5, 200), 30
    bath = Bath.from_spectral_density(DRUDE.spectral_density, wMax=1e3, T=0.5)
    yield "a distant cutoff", bath, np.linspace(0, 1e3, 20_000), 30
    w = np.linspace(0, 30, 1501)
    J = 0.005 * w * np.exp(-w / 2) * rng.normal(1, 0.02, w.size)
    yield "noisy data", Bath.from_spectral_density(J, w, T=0.5), w, 30
    w0, s = rng.uniform([20, 5e-4], [300, 5e-3], (40, 2)).T
    bath = Bath.from_spectral_density(
        lambda w: sum(4 * b * a**3 * w / ((w**2 - a**2) ** 2 + 4 * w**2) for a, b in zip(w0, s)),
        wMax=3000,
        T=10,
    )
    yield "forty modes", bath, np.linspace(0, 3000, 6000), 2
    bath = Bath.from_power_spectrum(lambda w: 5e-8 / np.maximum(abs(w), 1e-8), wMax=10)
    edges = np.r_[0, np.geomspace(1e-8, 2e-3, 100), np.linspace(4e-3, 10, 5000)]
    yield "1/f noise", bath, edges, 1000
    bath = Bath.from_spectral_density(lambda w: 0.5 * np.sqrt(abs(1 - (w - 2) ** 2)), wMax=3, T=0)
    edges = np.r_[np.linspace(0, 0.9, 30), 2 - np.cos(np.linspace(0, np.pi, 3000))]
    edges = np.union1d(edges, 1 - np.geomspace(1e-9, 0.1, 100))
    yield "band edges", bath, edges, 10
    # A vibrational spectrum as it would be printed: in 1/cm, to one decimal, at 77 K for 0.3 ps.
    w = np.arange(0, 2001, 2.0)
    J = np.round(w * 2e3 / (w**2 + 1e4) + 3e3 * w / ((w - 740) ** 2 + 100) / 740, 1)
    yield "a rounded table in 1/cm", Bath.from_spectral_density(J, w, T=53.5), w, 0.0565


@pytest.mark.parametrize(
    ("bath", "edges", "end"), [pytest.param(*case, id=name) for name, *case in _hard_baths()]
)
def test_pure_dephasing_is_exact_and_within_its_bars(bath, edges, end):
    tlist = np.linspace(0, end, 5)
    result, exact = dephase(bath, tlist), coherence(bath.power_spectrum, edges, tlist)
    assert exact.min() < 0.99 and result.error_bars()[0].max() < 1e-5
    np.testing.assert_array_less(abs(result.expect[0] - exact), result.error_bars()[0] + 1e-10)


@pytest.mark.parametrize("driven", [False, True])
def test_an_echo_that_leaves_no_trace_before_or_after_it(driven):
    """The band is far from zero, so C comes back as a short, fast packet."""
    bath = Bath.from_spectral_density(
        lambda w: 100 * np.exp(-(((w - 400) / 30) ** 2)) * (1 + np.cos(3.3 * w)), T=0
    )
    tlist, H = np.array([0, 3.3, 9]), [0 * sz, *[[sz, lambda t: np.cos(t / 9)]] * driven]
    result = solve(
        H, plus, tlist, a_ops=[(sz, bath)], bath_memory=True, e_ops=[2 * sm], options=FULL
    )
    exact = coherence(bath.power_spectrum, np.linspace(200, 600, 2000), tlist)
    assert exact[1] > exact[2] + 0.01
    np.testing.assert_allclose(abs(result.expect[0]), exact, atol=1e-7)


@pytest.mark.parametrize("centre", [3.0, 3.1])
def test_a_band_whose_edges_are_infinite(centre):
    """That of a chain of resonators. Its correlation function is a Bessel function."""

    def density(w):
        return 0.05 / np.sqrt(1 - (w - centre) ** 2) if abs(w - centre) <= 1 else 0.0

    def rate(u):
        return 0.2 * (20 - u) * j0(u) * np.cos(centre * u)

    bath = Bath.from_spectral_density(np.vectorize(density), wMax=5, T=0)
    result = dephase(bath, [0, 20])
    miss = abs(result.expect[0][-1] - np.exp(-quad(rate, 0, 20, limit=200)[0]))
    assert miss < result.error_bars()[0][-1] < 1e-5
    exact = (1 / np.sqrt((centre + 1) ** 2 - 1) - 1 / np.sqrt((centre - 1) ** 2 - 1)) / 20
    assert shift(bath) == pytest.approx(exact, abs=1e-8)


def test_an_echo_in_a_correlation_function():
    """C is two Gaussians, and the second gives the coherence back."""

    def correlation(t):
        return 0.1 * (np.exp(-(t**2)) - np.exp(-((t - 37) ** 2)) / 2)

    def exponent(t):
        points = [p for p in (5, 32, 42) if p < t]
        return 4 * quad(lambda u: (t - u) * correlation(u), 0, t, points=points, limit=200)[0]

    weak = Bath.from_correlation_function(lambda t: correlation(t) / 10, tMax=50)
    found = dephase(weak, [0, 30, 45, 200]).expect[0][1:]
    np.testing.assert_allclose(found, [np.exp(-exponent(t) / 10) for t in (30, 45, 45)], atol=1e-7)


@pytest.mark.parametrize("unit", [1e-24, 1, 1e13])
def test_every_form_of_one_bath_in_any_units(unit):
    w, t = unit * np.linspace(0, 60, 3001), np.r_[0, np.geomspace(1e-3, 1e5, 2000)] / unit
    analytic = qutip.OhmicEnvironment(0, 0.1, 2 * unit, 1)

    def correlation(t):
        return unit**2 * cold_correlation(unit * t)

    exact = principal_value(COLD.power_spectrum, -5, 80)
    for bath in [
        analytic,
        Bath.from_spectral_density(analytic.spectral_density, T=0),
        Bath.from_spectral_density(analytic.spectral_density(w), w, T=0),
        Bath.from_power_spectrum(analytic.power_spectrum, wMax=np.inf),
        Bath.from_power_spectrum(analytic.power_spectrum(w), w),
        Bath.from_correlation_function(correlation),
        Bath.from_correlation_function(correlation(t), t),
        lambda w: 0.2 * max(w, 0) * math.exp(-abs(w) / unit / 2),
    ]:
        assert shift(bath, unit) / unit == pytest.approx(exact, abs=1e-7)
        found = dephase(bath, [0, 3 / unit]).expect[0][-1]
        assert found == pytest.approx(37 ** (-0.2 / np.pi), abs=1e-7)


@pytest.mark.parametrize("T", [0, 1e-3, 0.5, 1e3])
def test_the_reorganisation_energy_is_the_shift_at_any_temperature(T):
    ohmic = qutip.OhmicEnvironment(T, 0.1, 2.0, 1.0)
    for bath, energy in [
        (qutip.DrudeLorentzEnvironment(T, 0.02, 1.0), 0.02),
        (qutip.UnderDampedEnvironment(T, 0.3, 1e-6, 1.5), 0.02),
        (Bath.from_power_spectrum(ohmic.power_spectrum), 0.2 / np.pi),  # it rounds badly near 0
    ]:
        assert shift(bath, 0.0, up.proj()) == pytest.approx(-energy, abs=1e-6)


def test_the_shift_at_many_frequencies():
    """Enough of them for distant panels to be interpolated."""
    rng = np.random.default_rng(0)
    H, X = qutip.qdiags(rng.uniform(0, 8, 30), 0), qutip.Qobj(np.ones((30, 30)) / 30)
    exponents = qutip.ExponentialBosonicEnvironment([0.1, 0.05], [0.02 + 3j, 1.0], [], [])
    exact, *others = (
        redfield_to_lindblad(H, [(X, bath)], -1, lamb_shift=True).H.full()
        for bath in (
            exponents,
            Bath.from_power_spectrum(exponents.power_spectrum),
            Bath.from_correlation_function(exponents.correlation_function, tMax=1500),
        )
    )
    np.testing.assert_allclose(others, [exact] * 2, atol=1e-9)


def test_a_table_is_not_continued_beyond_its_ends():
    w = np.linspace(-5, 40, 2251)
    bath = Bath.from_power_spectrum(OHMIC.power_spectrum(w), w)
    assert shift(bath) == pytest.approx(principal_value(OHMIC.power_spectrum, -5, 40), abs=1e-5)
    w = np.linspace(0, 3, 31)
    call = {"a_ops": [(sx, Bath.from_spectral_density(0.1 * w, w, T=0))], "e_ops": [sz]}
    with pytest.warns(BathWarning, match=r"w = 4, which is outside the data .* a_ops\[0\]"):
        result = solve(2 * sz, up, [0, 2], **call, options=FULL)
    assert result.expect[0][-1] == pytest.approx(1)
    assert "beyond its range" in result.compare_mesolve().reference.stats["reason"]


@pytest.mark.parametrize("w", [np.linspace(0.01, 40, 1000), np.geomspace(0.01, 40, 1000)])
def test_a_density_is_joined_to_zero_across_one_spacing(w):
    bath = Bath.from_spectral_density(OHMIC.spectral_density(w), w, T=0.5)
    assert shift(bath) == pytest.approx(principal_value(OHMIC.power_spectrum, -40, 60), abs=1e-5)
    rates = redfield_to_lindblad(sz, [(sz, bath)]).rates()
    assert rates.sum() == pytest.approx(2 * OHMIC.power_spectrum(0), rel=0.01)


def test_a_wider_gap_at_zero_stays_empty_and_says_so():
    w = np.linspace(0.2, 40, 1000)
    bath = Bath.from_spectral_density(OHMIC.spectral_density(w), w, T=0.5)
    with pytest.warns(BathWarning, match="zero below w = 0.2"):
        found = dephase(bath, [0, 5]).expect[0]
    np.testing.assert_allclose(found, coherence(bath.power_spectrum, w, [0, 5]), atol=1e-7)
    with pytest.warns(BathWarning, match="w = 0, which is outside"):
        assert not redfield_to_lindblad(sz, [(sz, bath)]).ops_and_rates
    w = np.geomspace(1e-3, 10, 500)  # 1/f noise, whose low cutoff is meant
    bath = Bath.from_spectral_density(1e-4 + 0 * w, w, T=0.5)
    with pytest.warns(BathWarning, match="w = 0, which is outside"):
        found = dephase(bath, [0, 9]).expect[0]
    np.testing.assert_allclose(found, coherence(bath.power_spectrum, w, [0, 9]), atol=1e-7)


def test_a_warm_table_that_does_not_vanish_at_zero_warns():
    w = np.linspace(0, 10, 101)
    with pytest.warns(BathWarning, match=r"a_ops\[0\] is 0.01 at w = 0"):
        dephase(Bath.from_spectral_density(0.01 * np.exp(-w), w, T=0.5), [0, 1])


def test_a_correlation_table_that_starts_late():
    t = np.geomspace(1e-4, 4, 500)
    found = dephase(Bath.from_correlation_function(cold_correlation(t), t), [0, 3]).expect[0][-1]
    assert found == pytest.approx(37 ** (-0.2 / np.pi), abs=1e-7)
    with pytest.warns(BathWarning, match="Give it from t = 0"):
        dephase(Bath.from_correlation_function(cold_correlation(t[400:]), t[400:]), [0, 3])


def test_a_run_that_outlasts_tmax():
    bath = Bath.from_correlation_function(cold_correlation, tMax=60)
    with pytest.warns(BathWarning, match=r"a_ops\[0\] has not decayed by its tMax = 60"):
        found = dephase(bath, [0, 1000]).expect[0][-1]
    slope = 1.6 / np.pi * 60 / 14401  # of the exponent, which stays what it was at tMax
    assert found == pytest.approx(14401 ** (-0.2 / np.pi) * np.exp(-940 * slope), abs=1e-7)
    solver = PSDESolver(0 * sz, a_ops=[(sz, bath)], bath_memory=True, options=FULL)
    solver.start(plus, 0)
    solver.step(60)  # not yet
    with pytest.warns(BathWarning, match="tMax") as seen:
        assert qutip.expect(sx, [solver.step(500), solver.step(1000)][1]) == pytest.approx(found)
    assert len(seen) == 1


@pytest.mark.parametrize("keywords", [{}, {"lamb_shift": True}, {"bath_memory": True}])
def test_tmax_warns_only_if_it_cuts_off_something(keywords):
    def relax(end):
        bath = Bath.from_correlation_function(lambda t: 0.01 * np.exp(-(0.5 + 1j) * t), tMax=end)
        return solve(sz / 2, up, [0, 100], a_ops=[(sx, bath)], **keywords, options=FULL)

    relax(30)
    with pytest.warns(BathWarning, match="tMax = 6"):
        relax(6)


def test_rates_from_a_correlation_function_need_no_coarse_transform():
    """QuTiP's own spectrum of this bath is off by several per cent."""
    bath = Bath.from_correlation_function(lambda t: 0.1 * np.exp(-(2 + 1j) * t), tMax=100)
    rates = redfield_to_lindblad(sz / 2, [(sx, bath)]).rates()[:, 0]
    np.testing.assert_allclose(rates, [0.1, 0.05], rtol=1e-9)


def test_a_spectrum_that_takes_only_scalars():
    bath = Bath.from_power_spectrum(lambda w: 0.1 * w * math.exp(-w / 2) if w > 0 else 0, wMax=40)
    result = solve(sz / 2, up, [0, 4], a_ops=[(sx, bath)], e_ops=[sz], options=FULL)
    assert result.expect[0][-1] == pytest.approx(2 * np.exp(-0.4 * np.exp(-0.5)) - 1)


def test_neither_a_tiny_gap_nor_a_long_run_sets_the_scale():
    found = [dephase(DRUDE, [0, 4], gap).expect[0][-1] for gap in (0, 1e-6, 1e-12)]
    edges = np.r_[np.linspace(0, 400, 2000), np.linspace(401, 2e4, 20_000)]
    np.testing.assert_allclose(found, coherence(DRUDE.power_spectrum, edges, [4])[0], atol=1e-7)
    found = dephase(qutip.OhmicEnvironment(0, 0.01, 2, 1), [0, 1e8]).expect[0][-1]
    assert found == pytest.approx(4e16 ** (-0.02 / np.pi), abs=1e-6)


def test_exponents_are_exact_even_if_undamped_or_stiff():
    bath = qutip.ExponentialBosonicEnvironment([0.01, 0.01, 1e6], [2j, -2j, 1e9], [], [])
    exact = np.exp(-0.02 * (1 - np.cos(600)) - 4e-3 * (300 - 1e-9))
    assert dephase(bath, [0, 300]).expect[0][-1] == pytest.approx(exact, abs=1e-8)


def test_the_tolerance_of_the_run_reaches_the_quadrature():
    bath, edges = (
        Bath.from_spectral_density(lambda w: 0.005 * w, wMax=5, T=0.5),
        np.arange(201) / 40,
    )
    usual, tight = (dephase(bath, [0, 30], target_tol=tol) for tol in (None, 1e-10))
    assert tight.error_bars()[0][-1] < 1e-10 < usual.error_bars()[0][-1]
    assert tight.expect[0][-1] == pytest.approx(
        coherence(bath.power_spectrum, edges, 30), abs=1e-10
    )


@pytest.mark.parametrize("gap", [0.0, qutip.coefficient(lambda t: t / 9)], ids=["still", "driven"])
def test_a_function_with_noise_warns_and_widens_the_bars(gap):
    rng = np.random.default_rng(0)
    bath = Bath.from_spectral_density(
        lambda w: COLD.spectral_density(w) * rng.normal(1, 1e-3, np.shape(w)), wMax=40, T=0
    )
    with pytest.warns(BathWarning, match="too rough"):
        result = dephase(bath, [0, 3], gap)
    exact = 37 ** (-0.2 / np.pi) * np.cos(0.5 * callable(gap))
    assert abs(result.expect[0][-1] - exact) < result.error_bars()[0][-1] < 0.2


def test_a_level_at_the_fermi_energy():
    """Both rates are gamma (1 - exp(-W t)) / 2, at any temperature."""
    for T in 0, 0.3:
        lead = qutip.LorentzianEnvironment(T=T, mu=0.7, gamma=0.1, W=0.5)
        call = {"a_ops": [(sm, lead)], "bath_memory": True, "e_ops": [sz], "options": FULL}
        found = solve(0.35 * sz, up, [0, 10], **call).expect[0][-1]
        assert found == pytest.approx(np.exp(-1 + 0.2 * (1 - np.exp(-5))), abs=1e-7)


def test_the_shift_by_a_lead_does_not_depend_on_its_filling():
    lead = qutip.LorentzianEnvironment(T=0.3, mu=0.4, gamma=0.1, W=2.0, omega0=-0.5)
    for bath in lead, lead.approx_by_pade(10):
        assert shift(bath, X=sm) == pytest.approx(0.1 * 2 / 2 * 1.5 / (1.5**2 + 4), abs=1e-7)


SHIFT, MEMORY = {"lamb_shift": True}, {"bath_memory": True}


@pytest.mark.parametrize(
    ("bath", "keywords", "message"),
    [
        (lambda w: 0.1, SHIFT, "does not fall off.*wMax"),
        ("0.1 * w * (w > 0)", MEMORY, "does not fall off.*wMax"),
        (Bath.from_power_spectrum(lambda w: 1 / abs(w), wMax=9), MEMORY, "at w = 0.*low cutoff"),
        (Bath.from_spectral_density(lambda w: np.exp(-w), T=1), MEMORY, "has to vanish"),
        (Bath.from_spectral_density(lambda w: w, wMax=2, T=0), SHIFT, "step at w = 2.*bath_memory"),
        (qutip.OhmicEnvironment(1, 0.1, 2, 0.5), SHIFT, "not finite at w = 0.*bath_memory"),
        (Bath.from_spectral_density(lambda w: w**0.5, wMax=9, T=1), {}, "not finite at w = 0"),
        (lambda w: np.sqrt(9 - w**2), SHIFT, "not finite near.*wMax"),
        (lambda w: math.sqrt(9 - w**2), SHIFT, "raised ValueError.*wMax"),
        (qutip.ExponentialBosonicEnvironment([1], [1j], [], []), SHIFT, "diverges.*real part"),
        (Bath.from_correlation_function(np.cos), SHIFT, "diverges.*tMax"),
        (Bath.from_spectral_density(np.sqrt, wMax=9), MEMORY, "no temperature"),
        (lambda t, w: np.exp(-(w**2) - t), MEMORY, "depends on time.*coupling"),
    ],
)
def test_a_refusal_names_the_bath_the_cause_and_the_cure(bath, keywords, message):
    with pytest.raises(ValueError, match=rf"a_ops\[1\].*{message}"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solve(sz, up, [0, 1], a_ops=[(sx, OHMIC), (sx + sz, bath)], **keywords)


def test_a_mode_that_rings_for_millions_of_periods_is_refused():
    bath = qutip.ExponentialBosonicEnvironment([400], [1e4j], [], [])
    with pytest.raises(ValueError, match=r"a_ops\[0\] rings for too long.*Shorten tlist"):
        dephase(bath, [0, 3000])
