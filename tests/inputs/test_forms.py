"""The less common forms in which QuTiP takes its inputs, and those that it no longer does."""

import numpy as np
import pytest
import qutip
from qutip import piqs
from scipy import interpolate
from support import TIGHT, plus, random_hermitian, random_operator, sm, solve, sx, sy, sz, up

from qutip_pqsd import InputWarning, check_p_divisibility, lindblad_form, steadystate

FULL, T = {"method": "full"}, np.linspace(0, 2, 5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("args", [None, {"g": 0.4}])
def test_a_function_keeps_the_style_of_its_arguments(args):
    def operator(t, p=None):
        return (p or {}).get("g", 0.0) * (sx + t * sy)

    evo = qutip.QobjEvo(operator, args={"g": 1.0}, function_style="dict")
    for H, c_ops in (evo, [0.3 * sm]), (2 * evo.dag() + sz, [sm]), (sz, [evo]):
        call = {"c_ops": c_ops, "args": args, "e_ops": [sz, evo]}
        right = qutip.mesolve(H, up, T, **call, options=TIGHT).expect
        np.testing.assert_allclose(solve(H, up, T, **call, options=FULL).expect, right, atol=1e-5)


W = np.linspace(-5, 5, 41)
CUBIC = np.polynomial.Polynomial([0.2, 0.03, 0.004, 0.0005])
SPLINES = {
    "CubicSpline": interpolate.CubicSpline(W, CUBIC(W)),
    "BSpline": interpolate.make_interp_spline(W, CUBIC(W)),
    "Pchip": interpolate.PchipInterpolator(W, CUBIC(W)),
    "UnivariateSpline": interpolate.InterpolatedUnivariateSpline(W, CUBIC(W)),
    "interp1d": interpolate.interp1d(W, CUBIC(W), "cubic"),
    "Polynomial": CUBIC,
}


@pytest.mark.parametrize("name", SPLINES)
def test_a_spline_as_a_spectrum(name):
    call, more = (sz + 0.5 * sx, plus, T), {"e_ops": [sz, sy], "sec_cutoff": -1}
    right = qutip.brmesolve(*call, [(sx, lambda w: CUBIC(w))], **more, options=TIGHT).expect
    a_ops, more = [(sx, SPLINES[name])], more | {"options": FULL}
    for result in solve(*call, a_ops=a_ops, **more), solve(*call, a_ops, **more):
        np.testing.assert_allclose(result.expect, right, atol=1e-5)
    comparison = result.compare_mesolve()
    assert comparison.agrees and comparison.reference.solver == "brmesolve"


def test_a_spline_by_position_may_also_be_a_rate():
    with pytest.warns(InputWarning, match="a_ops= .spectra"):
        result = solve(sz, plus, T, [(sz, SPLINES["CubicSpline"])], e_ops=sm, options=FULL)
    np.testing.assert_allclose(abs(result.expect[0]), np.exp(-2 * CUBIC.integ()(T)) / 2, atol=1e-5)


@pytest.mark.parametrize("wrap", [qutip.QobjEvo, lambda op: [op]], ids=["QobjEvo", "list"])
@pytest.mark.parametrize("wrapped", ["H", "coupling", "channel"])
def test_a_lead_beside_a_constant_qobjevo_agrees_with_the_reference(wrapped, wrap):
    ops = {"H": sz, "coupling": sm, "channel": 0.2 * sz}
    H, X, L = (wrap(op) if name == wrapped else op for name, op in ops.items())
    lead = qutip.LorentzianEnvironment(T=1, mu=1, gamma=0.5, W=4)
    result = solve(H, up, T, c_ops=[L], a_ops=[(X, lead)], e_ops=up.proj(), options=FULL)
    rate, filled = 0.5 * 16 / 17, 1 / (1 + np.e)
    np.testing.assert_allclose(
        result.expect[0], filled + (1 - filled) * np.exp(-rate * T), atol=1e-6
    )
    comparison = result.compare_mesolve()
    assert comparison.agrees and comparison.reference.solver == "brmesolve"


def test_a_liouvillian_of_piqs():
    """QuTiP makes it in single precision. Without collective terms, each spin is on its own."""
    ensemble = piqs.Dicke(4, piqs.jspin(4, "y") * 0.7, emission=1.1, pumping=0.3, dephasing=0.2)
    one = qutip.liouvillian(0.35 * sy, [1.1**0.5 * sm, 0.3**0.5 * sm.dag(), 0.05**0.5 * sz])
    generator, z = ensemble.liouvillian(), piqs.jspin(4, "z")
    right = 2 * qutip.expect(sz, qutip.steadystate(one))
    assert qutip.expect(z, steadystate(generator)) == pytest.approx(right, abs=1e-6)
    result = solve(generator, piqs.excited(4), T, e_ops=z, options=FULL)
    miss = np.abs(
        result.expect[0] - 2 * qutip.mesolve(one, up, T, e_ops=sz, options=TIGHT).expect[0]
    )
    assert (miss <= result.error_bars(0.95)[0]).all() and np.max(result.error_bars()) < 1e-4
    assert result.compare_mesolve().agrees


@pytest.mark.parametrize("spoilt", ["single precision", "tidied"])
def test_a_liouvillian_whose_defect_is_rounding(spoilt):
    rng, unit = np.random.default_rng(0), 1e-7 if spoilt == "tidied" else 1.0
    H, jumps = random_hermitian(4, rng), [random_operator(4, rng), 1e-3 * random_operator(4, rng)]
    exact = qutip.liouvillian(H, [qutip.destroy(4), 2e-3 * jumps[0]] if unit < 1 else jumps)
    if spoilt == "tidied":
        given = (unit * exact.to("dense")).tidyup(1e-13)
    else:
        given = qutip.Qobj(exact.full().astype(np.complex64), dims=exact.dims)
    assert np.abs(np.eye(4).ravel() @ given.full()).max() > 1e-9 * unit
    assert (steadystate(given) - qutip.steadystate(exact)).norm() < 1e-5
    assert (lindblad_form(given).liouvillian().to("dense") / unit - exact).norm("max") < 1e-5
    assert check_p_divisibility(given).p_divisible
    start, N = qutip.basis(4, 3), qutip.num(4)
    result = solve(given, start, T / unit, e_ops=N, options=FULL)
    miss = np.abs(
        result.expect[0] - qutip.mesolve(exact, start, T, e_ops=N, options=TIGHT).expect[0]
    )
    assert (miss <= result.error_bars(0.95)[0]).all() and np.max(result.error_bars()) < 1e-4


@pytest.mark.parametrize(("energy", "loss"), [(1, 1e-5), (1e9, 1)])
def test_a_weak_loss_is_no_rounding(energy, loss):
    generator = qutip.liouvillian(energy * (sx + sz), [sm]) - loss * qutip.spre(qutip.qeye(2))
    with pytest.raises(ValueError, match="does not preserve the trace"):
        steadystate(generator)


BATH = qutip.DrudeLorentzEnvironment(1, 0.01, 2)


@pytest.mark.parametrize("after", [[sx, sm], sz])
def test_observables_by_position_after_a_ops_are_not_channels_in_silence(after):
    with pytest.warns(InputWarning, match="QuTiP 4 had e_ops there"):
        doubtful = solve(sz, plus, T, [[sx, BATH]], after, options=FULL)
    assert doubtful.states == solve(sz, plus, T, [[sx, BATH]], c_ops=after, options=FULL).states
    with pytest.raises(TypeError, match="order of QuTiP 4"):
        solve(sz, plus, T, [[sx, BATH]], after, [sm])


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ((BATH, sx), "order is reversed"),
        ((lambda w: 0.1, sx), "order is reversed"),
        ([(sm, sm.dag()), ("0.1 * (w > 0)", "exp(1j*t)", "exp(-1j*t)")], "pair of couplings"),
        ([sx, ("0.1 * (w > 0)", "exp(-t)")], "Move that function"),
    ],
)
def test_an_entry_of_a_ops_in_another_form_is_named(entry, message):
    for a_ops in [entry], entry:
        with pytest.raises(TypeError, match=rf"a_ops\[0\] must be .*{message}"):
            steadystate(sz, a_ops=a_ops)
        with pytest.raises(TypeError, match=message):
            solve(sz, up, T, a_ops)


def test_couplings_without_spectra_are_named():
    with pytest.raises(TypeError, match="spectrum of a_ops.0. must be a function of w"):
        solve(sz, up, T, a_ops=[sx, sz])
