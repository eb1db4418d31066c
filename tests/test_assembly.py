"""Time dependence, units, and superoperators as input."""

from dataclasses import replace

import numpy as np
import pytest
import qutip
from support import (
    TIGHT,
    assert_agrees,
    down,
    ohmic,
    plus,
    random_hermitian,
    random_operator,
    sm,
    solve,
    sx,
    sy,
    sz,
    up,
)

from qutip_pqsd import PositivityError, check_p_divisibility, models, rate_operator
from qutip_pqsd.assembly import assemble
from qutip_pqsd.generator import superoperators
from qutip_pqsd.inputs.baths import Bath
from qutip_pqsd.inputs.equation import read_approximation, read_equation
from qutip_pqsd.inputs.states import read_state
from qutip_pqsd.redfield.regression import warn_of_regression

METHODS = pytest.mark.parametrize("method", ["dense", "sparse"])


def gaussian(centre, width, area):
    return lambda t: area * np.exp(-(((t - centre) / width) ** 2)) / (width * np.sqrt(np.pi))


def square(centre, width, area):
    return lambda t: area / width * (abs(t - centre) < width / 2)


@METHODS
@pytest.mark.parametrize(("shape", "width"), [(gaussian, 0.005), (square, 0.1)])
def test_a_short_pulse_after_a_long_wait(shape, width, method):
    call = {"e_ops": sz, "options": {"method": method}}
    turned = solve([sx, shape(613.7, width, 0.6)], up, [0, 1000], ntraj=1, **call)
    assert turned.expect[0][-1] == pytest.approx(np.cos(1.2), abs=1e-5)
    decayed = solve(0 * sz, up, [0, 1000], [(sm, shape(613.7, width, 0.6))], ntraj=20_000, **call)
    assert_agrees(decayed, [[1, 2 * np.exp(-0.6) - 1]])


@METHODS
def test_max_step_or_an_output_time_finds_a_shorter_one(method):
    H = [sx, square(0.6137, 1e-5, np.pi / 2)]
    for tlist, max_step in ([0, 1], 1e-5), ([0, 0.6137, 1], None):
        options = {"method": method, "max_step": max_step}
        result = solve(H, up, tlist, e_ops=sz, ntraj=1, options=options)
        assert result.expect[0][-1] == pytest.approx(-1, abs=1e-5)
        assert result.stats["dt"] <= (max_step or 1) * (1 + 1e-9)


@METHODS
def test_a_pulse_on_top_of_a_large_constant(method):
    pulse = gaussian(0.37, 0.002, 0.5)
    H = [sz, lambda t: 1000 * np.pi + pulse(t)]
    result = solve(H, plus, [0, 1], e_ops=sx, ntraj=1, options={"method": method})
    assert result.expect[0][-1] == pytest.approx(np.cos(1), abs=1e-4)


@METHODS
def test_a_resonant_drive_in_the_laboratory_frame(method):
    H, T = [50 * sz, [sx, lambda t: np.cos(100 * t)]], np.linspace(0, 3, 4)
    result = solve(H, down, T, e_ops=[sz, sx], ntraj=1, options={"method": method})
    exact = qutip.sesolve(H, down, T, e_ops=[sz, sx], options=TIGHT).expect
    np.testing.assert_allclose(result.expect, exact, atol=3e-4)


@METHODS
@pytest.mark.parametrize(
    ("unit", "offset", "start"), [(1e-15, 0, 0), (1e12, 0, 0), (1, 1e7, 0), (1, 0, -1e5)]
)
def test_units_offset_and_origin_change_nothing(unit, offset, start, method):
    def run(unit, offset, start):
        def wave(t):
            return np.sin(3 * (t - start) * unit)

        H = [(sz + offset).to("dense") * unit, [sx.to("dense") * unit, wave]]
        channels = [(sm, lambda t: unit * (1.1 + wave(t))), (sy, 0.3 * unit), (sz, -0.1 * unit)]
        T = start + np.linspace(0, 0.5, 4) / unit
        return solve(H, up, T, channels, e_ops=[sz, sy], ntraj=3000, options={"method": method})

    base, other = run(1, 0, 0), run(unit, offset, start)
    assert other.stats["num_steps"] == pytest.approx(base.stats["num_steps"], rel=0.02)
    exact = base.compare_mesolve().reference.expect
    np.testing.assert_allclose(other.compare_mesolve().reference.expect, exact, atol=1e-6)
    assert_agrees(other, exact)


@pytest.mark.parametrize("model", [models.eternal(), models.cavity(8)])
@pytest.mark.parametrize("tlist", [[0, 4], np.r_[0, np.geomspace(1e-6, 4, 30)]])
def test_the_spacing_of_tlist_changes_nothing(model, tlist):
    model.tlist = np.array(tlist, float)
    result = solve(model.H, model.psi0, tlist, model.ops_and_rates, e_ops=model.e_ops, ntraj=6000)
    assert_agrees(result, model.exact())


@pytest.mark.parametrize("n", [2, 3])
def test_a_rate_that_is_negative_only_between_the_nodes_of_its_fit_and_inside_a_step(n):
    channels = [(qutip.destroy(n), lambda t: 10 * (t - 0.5) ** 2 - 0.03)]
    with pytest.raises(PositivityError) as caught:
        solve(qutip.num(n), qutip.basis(n, 1), [0, 1], channels, options={"on_negative": "raise"})
    error = caught.value
    assert abs(error.t - 0.5) < np.sqrt(0.003)
    least = rate_operator(error.state, channels, error.t).eigenenergies()[0]
    assert error.eigenvalue == pytest.approx(least, rel=1e-5)


def test_a_later_change_of_a_global_does_not_reach_the_result():
    rate = [1.0]
    result = solve(sz, up, [0, 1], [(sm, lambda t: rate[0] * t)], e_ops=sz)
    rate[0] = -5.0
    assert result.compare_mesolve().agrees and result.p_divisibility.cp_divisible


def test_a_coefficient_that_is_noise_is_refused():
    noise = np.random.default_rng(0)
    with pytest.raises(ValueError, match="too rough"):
        solve([sx, lambda t: noise.random()], up, [0, 1])


DRIVE = qutip.QobjEvo([sz, [sm, lambda t: np.exp(2j * t)], [sm.dag(), lambda t: np.exp(-2j * t)]])
LEAK = qutip.QobjEvo([sm, [sz, lambda t: 0.5j * t]])
SUPEROPERATORS = {
    "constant": (qutip.liouvillian(sx, [sm]), []),
    "in pieces": (qutip.liouvillian(sx), [qutip.sprepost(sz, sz), -qutip.spre(sz * sz)]),
    "coefficient": (sx, [[qutip.lindblad_dissipator(sm), lambda t: 1 + np.cos(t)]]),
    "QobjEvo": (qutip.liouvillian(DRIVE, [LEAK]), [0.2 * sy]),
    "function": (lambda t: qutip.liouvillian(DRIVE(t), [LEAK(t)]), []),
}


@METHODS
@pytest.mark.parametrize("case", SUPEROPERATORS)
def test_superoperators(case, method):
    (H, c_ops), T = SUPEROPERATORS[case], np.linspace(0, 1, 5)
    options = {"method": method, "on_negative": "raise"}
    result = solve(H, up, T, c_ops, e_ops=[sz, sy], ntraj=3000, options=options)
    assert_agrees(result, qutip.mesolve(H, up, T, c_ops, e_ops=[sz, sy], options=TIGHT).expect)


def test_a_rate_whose_factor_and_curve_are_both_negative():
    D = qutip.lindblad_dissipator(sm)
    result = solve(sz, up, [0, 1], [[-D, lambda t: -2 * t]], e_ops=up.proj(), ntraj=4000)
    assert_agrees(result, [[1, np.exp(-1)]])


POLES = {
    "changing sign": ([(sm, lambda t: np.tan(t / 2))], "3.14159"),
    "the first of two": ([(sm, 0.1), (sz, lambda t: 1 / np.cos(t))], "1.5708"),
    "double": ([(sm, lambda t: (t - 3.3) ** -2)], "3.3,"),
    "at an output time": ([(sm, lambda t: 1 / (4 - t) if t < 4 else 0)], "4,"),
    "in an amplitude": ([qutip.QobjEvo([sm, lambda t: abs(t - 3.3) ** -0.5])], "3.3,"),
}


@pytest.mark.parametrize("name", POLES)
def test_a_pole_is_named(name):
    channels, when = POLES[name]
    with pytest.raises(ValueError, match=f"sc_ops.* has a pole at t = {when}"):
        solve(sz, up, np.linspace(0, 5, 6), channels, e_ops=sz)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda t: 0.1 * abs(t - 1.3) ** -0.5, 0.2 * (1.3**0.5 + 0.7**0.5)),
        (lambda t: 1e-7 / ((t - 1.3) ** 2 + 1e-14), np.pi),
    ],
)
def test_a_peak_with_an_integral_is_no_pole(rate, integral):
    result = solve(0 * sz, up, [0, 2], [(sm, rate)], e_ops=up.proj(), options={"rank": 2})
    assert result.expect[0][-1] == pytest.approx(np.exp(-integral), abs=1e-5)


def test_the_verdict_looks_past_a_pole():
    report = check_p_divisibility(sz, POLES["changing sign"][0], [0, 5])
    assert report.p_divisible is False and report.p_lost_at == pytest.approx(np.pi, abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_bosonic_bath_may_have_several_couplings_that_are_not_hermitian():
    """No argument makes such a bath. It is the rotating-wave coupling A B+ + A+ B."""
    rng, spectra = np.random.default_rng(0), [ohmic(0.1, 1.0), ohmic(0.03, 2.0)]
    H, A = random_hermitian(4, rng), random_operator(4, rng)
    given = read_equation(H, {}, list(zip([A, A.dag()], spectra)), read_approximation(-1, False))
    couplings = [each._replace(must_be_hermitian=False) for each in given.couplings]
    equation = replace(given, baths=[Bath(couplings)])
    warn_of_regression(read_state(A, equation.space), equation, 0.0)  # of no fermion parity

    (energies, U), expected = np.linalg.eigh(H.full()), qutip.liouvillian(H)
    for X, S in zip([A, A.dag()], spectra):
        halves = np.vectorize(S)(energies - energies[:, None]) / 2
        Y = qutip.Qobj(U @ (U.conj().T @ X.full() @ U * halves) @ U.conj().T)
        expected += qutip.sprepost(Y, X.dag()) + qutip.sprepost(X, Y.dag())
        expected -= qutip.spre(X.dag() * Y) + qutip.spost(Y.dag() * X)
    found = superoperators.join(assemble(equation, np.zeros(1)).lab_snapshot(0.0))
    np.testing.assert_allclose(found.toarray(), expected.full(), atol=1e-12)
