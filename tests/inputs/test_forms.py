"""The less common forms in which QuTiP takes its inputs, and those that it no longer does."""

import numpy as np
import pytest
import qutip
from scipy import interpolate
from support import TIGHT, plus, sm, solve, sx, sy, sz, up

from qutip_pqsd import InputWarning

FULL, T = {"method": "full"}, np.linspace(0, 2, 5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("args", [None, {"g": 0.4}])
def test_a_function_keeps_the_style_of_its_arguments(args):
    def operator(t, p=None):
        return (p or {}).get("g", 0.0) * (sx + t * sy)

    evo = qutip.QobjEvo(operator, args={"g": 1.0}, function_style="dict")
    for H, c_ops in (evo, [0.3 * sm]), (2 * evo.dag() + sz, [0.5 * sm * evo]), (sz, [evo]):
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
