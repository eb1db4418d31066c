import numpy as np
import pytest
import qutip
from support import sm, solve, spins, sx, sz, up

from qutip_pqsd import (
    bath_currents,
    check_p_divisibility,
    redfield_to_lindblad,
    steadystate,
)

H, FLAT = [sz, [sx, lambda t: np.cos(t)]], [(sx, lambda w: 0.01)]
CALL = {"H": H, "psi0": up, "tlist": [0, 100], "e_ops": [sz], "period": 2 * np.pi}


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"period": np.pi}, "coefficient in H"),
        ({"period": 6.2832, "tlist": [0, 1]}, "coefficient in H"),
        ({"period": 6.283185307, "tlist": [0, 1e6]}, "coefficient in H"),
        ({"H": [sz, [sx, lambda t: np.cos(t) + (t > 99)]]}, "coefficient in H"),
        ({"H": [sz, [sx, lambda t: 1.0 * (abs(t - 70) < 1e-6)]], "tlist": [0, 70, 99]}, "in H"),
        ({"H": lambda t: sz + np.cos(1.01 * t) * sx}, "H"),
        ({"sc_ops": [(sm, lambda t: np.exp(-t / 1e5))]}, r"rate of sc_ops\[0\]"),
        ({"a_ops": [([sx, lambda t: np.cos(t / 2)], lambda w: 1)]}, r"a_ops\[0\]"),
        ({"H": sz, "a_ops": [(qutip.QobjEvo(sx), lambda t, w: 2 + np.cos(t / 3))]}, "spectrum"),
    ],
)
def test_a_wrong_period_is_named_with_the_function_that_breaks_it(change, name):
    with pytest.raises(ValueError, match=f"{name}.* does not repeat with period = "):
        solve(**CALL | change)


@pytest.mark.parametrize(
    "call",
    [
        lambda **x: steadystate(H, [sm], **x),
        lambda **x: bath_currents(H, FLAT, **x),
        lambda **x: redfield_to_lindblad(H, FLAT, **x),
        lambda **x: check_p_divisibility(H, [sm], **x),
    ],
)
def test_every_function_checks_it(call):
    with pytest.raises(ValueError, match="does not repeat with period = 6:"):
        call(period=6)


@pytest.mark.parametrize("period", [0, -1.0, np.inf, np.nan, True, "2 pi", [1.0], 1j])
def test_it_must_be_a_positive_number(period):
    with pytest.raises((TypeError, ValueError), match="period must be"):
        solve(**CALL | {"period": period})


def test_output_times_on_a_jump_are_no_reason_to_doubt_it():
    square = [sz, [sx, lambda t: np.sign(np.sin(np.pi * t / 0.1))]]
    call = CALL | {"H": square, "c_ops": [0.3 * sm], "options": {"rank": 2}, "period": 0.2}
    result = solve(**call | {"tlist": 0.1 * np.r_[0:50, 10**7 : 10**7 + 50]})
    expected = solve(**call | {"tlist": 0.1 * np.arange(50), "period": None})
    np.testing.assert_allclose(result.expect[0][:50], expected.expect[0], atol=1e-6)


def test_a_constant_equation_has_every_period():
    call = CALL | {"H": sz + sx, "a_ops": FLAT, "seeds": None}
    np.testing.assert_equal(solve(**call).expect, solve(**call | {"period": None}).expect)


def test_a_spectrum_may_repeat_unless_there_is_a_drive():
    call = CALL | {
        "a_ops": [(qutip.QobjEvo(sx), lambda t, w: 0.01 * (2 + np.cos(t)))],
        "seeds": None,
    }
    found = solve(**call | {"H": sz}).expect[0][1]
    assert found == pytest.approx(np.exp(-0.02 * (200 + np.sin(100))), abs=1e-6)
    with pytest.raises(ValueError, match="periodic drive need a stationary bath"):
        solve(**call)


def test_a_window_is_refused_with_the_cure():
    X, _, Z = spins(3)
    call = {"a_ops": [([X[0], lambda t: np.cos(t)], lambda w: 1)], "sec_cutoff": -1, "window": 2}
    with pytest.raises(ValueError, match="Leave period out, or leave window out"):
        solve(sum(Z), up & up & up, [0, 9], **call, period=2 * np.pi)
