"""The Lamb shift and the baths' memory."""

import numpy as np
import pytest
import qutip
from qutip.solver.heom import heomsolve
from scipy.integrate import quad, solve_ivp
from support import (
    TIGHT,
    assert_agrees,
    plus,
    random_hermitian,
    solve,
    sx,
    sy,
    sz,
    up,
    weighted,
)

from qutip_pqsd import PSDESolver, check_p_divisibility, redfield_to_lindblad
from qutip_pqsd.redfield import quadrature

pytestmark = [weighted, pytest.mark.filterwarnings("ignore:.*cython")]
Bosonic, T = qutip.BosonicEnvironment, np.linspace(0, 4, 9)
FULL = {"rank": 2}
DRUDE = qutip.DrudeLorentzEnvironment(0.5, 0.02, 1.0)
PADE = DRUDE.approximate("pade", Nk=2)
OHMIC = qutip.OhmicEnvironment(0.5, 0.1, 2.0, 1.0)
BATHS = {
    "Drude": DRUDE,
    "Ohmic": OHMIC,
    "Ohmic, cold": qutip.OhmicEnvironment(0, 0.1, 2.0, 1.0),
    "sub-Ohmic": qutip.OhmicEnvironment(0.3, 0.02, 2.0, 0.5),
    "super-Ohmic, cold": qutip.OhmicEnvironment(0, 0.2, 2.0, 3.0),
    "underdamped": qutip.UnderDampedEnvironment(0.5, 0.3, 0.2, 1.5),
    "density": Bosonic.from_spectral_density(OHMIC.spectral_density, wMax=50, T=0.5),
    "spectrum": Bosonic.from_power_spectrum(OHMIC.power_spectrum, wMax=50, T=0.5),
    "band": Bosonic.from_spectral_density(
        lambda w: 0.1 * np.sqrt(np.maximum(1 - (w - 2) ** 2, 0)), wMax=3, T=0.5
    ),
    "correlation": Bosonic.from_correlation_function(
        OHMIC.correlation_function(np.linspace(0, 4, 401)), np.linspace(0, 4, 401), T=0.5
    ),
}


def _dephasing(bath, t):
    """Minus the logarithm of the coherence under the coupling sz, exactly."""
    bath = OHMIC if bath in (BATHS["spectrum"], BATHS["correlation"]) else bath

    def integrand(w):
        thermal = 1 / np.tanh(w / (2 * bath.T)) if bath.T else 1
        return 8 / np.pi * bath.spectral_density(w) * thermal * np.sin(w * t / 2) ** 2 / w**2

    edges = [0, 1, 2, 3, 10, 40, 200, 1000]
    return sum(quad(integrand, a, b, limit=800)[0] for a, b in zip(edges, edges[1:]))


@pytest.mark.parametrize("name", BATHS)
def test_pure_dephasing_is_exact(name):
    result = solve(
        sz / 2, plus, T, a_ops=[(sz, BATHS[name])], bath_memory=True, e_ops=sx, options=FULL
    )
    exact = [np.cos(t) * np.exp(-_dephasing(BATHS[name], t)) for t in T]
    np.testing.assert_allclose(result.expect[0], exact, atol=1e-4)


def test_a_super_ohmic_bath_has_a_negative_rate_from_a_known_time():
    """The rate goes as sin(3 arctan(wc t)), so it changes sign at sqrt(3) / wc."""
    a_ops = [(sz, BATHS["super-Ohmic, cold"])]
    report = check_p_divisibility(sz, a_ops=a_ops, bath_memory=True, tlist=T)
    assert (report.cp_lost_at, report.p_lost_at) == pytest.approx([np.sqrt(3) / 2] * 2, abs=2e-3)
    assert "P-divisibility is first lost at t = 0.86" in str(report)
    assert check_p_divisibility(sz, a_ops=a_ops, bath_memory=True, tlist=[0, 0.8]).p_divisible
    form = redfield_to_lindblad(sz, a_ops, bath_memory=True)
    exact = [
        (_dephasing(a_ops[0][1], t + 1e-3) - _dephasing(a_ops[0][1], t - 1e-3)) / 2e-3
        for t in T[1:]
    ]
    np.testing.assert_allclose(form.rates(T[1:]).sum(axis=0), exact, atol=1e-4)
    assert sum(rate(2.0) for _, rate in form.ops_and_rates) == pytest.approx(exact[3], abs=1e-4)
    assert len(form.plot(T)[1].lines) == 3


@pytest.mark.parametrize("X", [sx, (sx + sy + sz) / 2], ids=["real", "complex"])
def test_the_miss_against_heom_shrinks_with_the_coupling(X):
    H, tlist, misses = (
        qutip.QobjEvo([sz / 2, [sx, lambda t: 0.8 * np.cos(t)]]),
        np.linspace(0, 10, 11),
        [],
    )
    for lam in 0.02, 0.005:
        bath = qutip.DrudeLorentzEnvironment(0.5, lam, 0.5).approximate("pade", Nk=2)
        call = {"e_ops": [sx, sy, sz]}
        exact = heomsolve(
            H, (bath, X), 4, up.proj(), tlist, **call, options=TIGHT | {"progress_bar": ""}
        )
        result = solve(H, up, tlist, a_ops=[(X, bath)], bath_memory=True, **call, options=FULL)
        misses.append(np.abs(np.array(result.expect) - exact.expect).max())
    assert misses[1] < misses[0] / 8 and misses[0] < 0.03  # the next order is quadratic


def _tcl2(H, couplings, rho, tlist, op):
    """The equation and the auxiliary matrices of the exponents, in one system of ODEs."""
    terms = [(X, e.coefficient, e.exponent) for X, bath in couplings for e in bath.exponents]

    def derivative(t, y):
        (rho, *Ys), h = y.reshape(-1, *op.shape), H(t).full()
        out = [-1j * (h @ rho - rho @ h)]
        for (X, c, nu), Y in zip(terms, Ys):
            x = X(t).full()
            half = Y @ rho @ x - x @ Y @ rho
            out[0] += half + half.conj().T
            out.append(c * x - nu * Y - 1j * (h @ Y - Y @ h))
        return np.ravel(out)

    start = np.r_[rho.full().ravel(), np.zeros(len(terms) * rho.shape[0] ** 2)]
    states = solve_ivp(derivative, tlist[[0, -1]], start, t_eval=tlist, rtol=1e-9, atol=1e-11).y
    return (op.full().T.ravel() @ states[: rho.shape[0] ** 2]).real


@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize(
    ("method", "rank"), [("dense", 1), ("sparse", 1), ("sparse", 2), ("sparse", 3)]
)
def test_two_baths_a_complex_coupling_and_a_late_start(method, rank, driven):
    jx, jy, jz = qutip.jmat(1)
    H = qutip.QobjEvo([jz + 0.4 * jx, *[[jx, lambda t: 2.0 * (t > 3)]] * driven])
    X = qutip.QobjEvo([2 * jx + jy, *[[jz, lambda t: np.cos(t)]] * driven])
    a_ops = [
        (X, PADE),
        (qutip.QobjEvo(jz), qutip.ExponentialBosonicEnvironment([0.05], [0.5 + 1j], [], [])),
    ]
    psi0, tlist, options = qutip.basis(3, 0), 2 + T / 2, {"rank": rank, "method": method}
    call = {"a_ops": a_ops, "bath_memory": True}
    result = solve(H, psi0, tlist, **call, e_ops=jz, ntraj=800 // rank**2, options=options)
    exact = _tcl2(H, a_ops, psi0.proj(), tlist, jz)
    assert_agrees(result, [exact])
    if rank == 3:
        solver = PSDESolver(H, **call, options=options)
        solver.start(psi0, tlist[0])
        stepped = [qutip.expect(jz, solver.step(t)) for t in tlist]
        G = redfield_to_lindblad(H, **call, tlist=tlist).liouvillian()
        converted = qutip.mesolve(G, psi0, tlist, e_ops=jz).expect[0]
        reference = result.compare_mesolve().reference.expect[0]
        np.testing.assert_allclose(
            [result.expect[0], stepped, converted, reference], [exact] * 4, atol=1e-4
        )


@pytest.mark.parametrize("cutoff", [-1, 0.1])
@pytest.mark.parametrize("bath", [OHMIC, DRUDE, BATHS["Ohmic, cold"]])
def test_the_lamb_shift_is_the_principal_value(bath, cutoff):
    def shift(w):
        near = quad(bath.power_spectrum, -40, 40, weight="cauchy", wvar=w, limit=400)[0]
        far = quad(lambda v: bath.power_spectrum(v) / (v - w), 40, 300)[0]
        return -(near + far) / (2 * np.pi)

    form = redfield_to_lindblad(sz / 2, [(sx, bath)], cutoff, lamb_shift=True)
    assert (form.H[0, 0] - form.H[1, 1]).real - 1 == pytest.approx(shift(1) - shift(-1), abs=1e-5)
    if cutoff > 0:
        plain = redfield_to_lindblad(sz / 2, [(sx, bath)], cutoff)
        np.testing.assert_allclose(form.rates(), plain.rates(), atol=1e-12)


def test_the_memory_fades_into_the_shifted_equation():
    H, a_ops = sz + sx / 2, [(sz, PADE)]
    late = redfield_to_lindblad(H, a_ops, bath_memory=True).liouvillian()(30)
    markovian = redfield_to_lindblad(H, a_ops, -1, lamb_shift=True).liouvillian()
    np.testing.assert_allclose(late.full(), markovian.full(), atol=1e-6)


def test_memory_makes_no_secular_approximation():
    with pytest.raises(ValueError, match="no secular"):
        solve(sz, up, T, a_ops=[(sx, OHMIC)], bath_memory=True, sec_cutoff=0.1)


def test_many_levels_under_a_constant_h():
    """Enough of them for the memory to be tabulated at fewer frequencies than there are gaps."""
    rng, tlist = np.random.default_rng(0), 1 + T / 2
    H, X = (qutip.QobjEvo(random_hermitian(12, rng)) for _ in range(2))
    psi0, op = qutip.basis(12, 0), qutip.fock_dm(12, 0)
    result = solve(
        H, psi0, tlist, a_ops=[(X, PADE)], bath_memory=True, e_ops=op, options={"rank": 12}
    )
    np.testing.assert_allclose(
        result.expect[0], _tcl2(H, [(X, PADE)], psi0.proj(), tlist, op), atol=1e-5
    )


@pytest.mark.parametrize(
    ("bath", "keyword"),
    [
        (OHMIC, "bath_memory"),
        (PADE, "bath_memory"),
        (Bosonic.from_correlation_function(lambda t: 0.1 * np.exp(-t)), "lamb_shift"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_nan_from_a_library_never_comes_back_as_a_number(bath, keyword, monkeypatch):
    broken = np.nan * quadrature._small_bessel()
    monkeypatch.setattr(quadrature, "_small_bessel", lambda: broken)
    with pytest.raises(ValueError, match="came out as NaN"):
        solve(sz, up, [0, 2], a_ops=[(sx, bath)], e_ops=sz, options=FULL, **{keyword: True})
