"""The Floquet-Redfield equation, and the memory that tends to it."""

import numpy as np
import pytest
import qutip
from floquet import PERIOD, assert_within_bars, at_full_rank, exact, problem
from scipy.special import jv
from support import TIGHT, assert_agrees, sm, solve, spins, sx, sy, sz, up, weighted

from qutip_pqsd import (
    PSDESolver,
    ValidityWarning,
    check_p_divisibility,
    models,
    redfield_to_lindblad,
    steadystate,
)

pytestmark = pytest.mark.filterwarnings("ignore:overflow", "ignore::qutip_pqsd.SpeedWarning")
OHMIC = qutip.OhmicEnvironment(T=0.5, alpha=0.005, wc=5.0, s=1.0)
LORENTZ = qutip.DrudeLorentzEnvironment(1.0, 0.005, 2.0).approximate("pade", Nk=2)
TIMES = np.array([0, 1, 30.3, 100, 1000, 1e5])
QUBIT = {
    "H": [0.2 * sx + 1.35 * sz, [2 * sz, lambda t: np.cos(t)]],
    "psi0": up,
    "e_ops": [sz, sx],
    "period": 2 * np.pi,
}
# Its quasi-energies are half a zone apart, so the two coherences feed each other.
HALF_A_ZONE = {
    "H": [sz / 2, [sz, lambda t: 0.4 * np.cos(2 * t)]],
    "psi0": (2 * up + 1j * sx * up).unit(),
    "a_ops": [(sx + 0.3 * sy, OHMIC)],
    "e_ops": [sx, sz],
    "period": np.pi,
}


@pytest.mark.parametrize("n", [2, 5])
@pytest.mark.parametrize("sec_cutoff", [-1, 0.1, 30])
def test_it_is_the_equation_of_its_definition(n, sec_cutoff):
    call = problem(n, 1e-3) | {"tlist": 0.4 + np.r_[0, np.geomspace(0.3, 3000, 9)]}
    call |= {"sec_cutoff": sec_cutoff}
    assert_within_bars(at_full_rank(call), exact(call), 3e-5)


def test_a_multiple_of_the_period_changes_only_which_terms_are_secular():
    """This problem has terms near the cutoff, so that doubling the period changes the choice."""
    call = problem(3, 3e-3, seed=17) | {"tlist": np.linspace(0, 50, 11)}
    twice = call | {"period": 2 * PERIOD}
    assert_within_bars(at_full_rank(twice, sec_cutoff=-1), exact(call, sec_cutoff=-1), 3e-5)
    assert_within_bars(at_full_rank(twice), folded := exact(twice), 3e-5)
    assert np.abs(folded - exact(call)).max() > 1e-3


def test_a_secular_equation_takes_channels_and_superoperators():
    call = problem(3, 5e-3) | {"tlist": TIMES[:-1], "c_ops": [0.1 * qutip.destroy(3)]}
    expected, V = exact(call), 0.3 * qutip.num(3)
    assert_within_bars(at_full_rank(call), expected, 3e-5)
    whole = [
        qutip.lindblad_dissipator(call["c_ops"][0]),
        qutip.liouvillian(V),
        -qutip.liouvillian(V),
    ]
    assert_within_bars(at_full_rank(call, c_ops=whole), expected, 3e-5)


def test_the_transmon_is_that_of_plain_numpy():
    m = models.transmon((3, 3))
    call = {"a_ops": m.a_ops, "sec_cutoff": -1, "period": m.period, "e_ops": m.e_ops}
    result = solve(m.H, m.psi0, m.tlist, **call, target_tol=1e-4, seeds=None)
    assert_within_bars(result, m.exact(), 1e-4)


def test_secular_populations_are_those_of_fmmesolve():
    H, period = [0.6 * sz + 0.3 * sx, [sx, lambda t: 0.4 * np.cos(1.7 * t)]], 2 * np.pi / 1.7
    mode = qutip.FloquetBasis(H, period, options=TIGHT).mode(0)[0]
    tlist, density = period * np.arange(0, 200, 20), lambda w: OHMIC.spectral_density(w) / np.pi
    call = {"spectra_cb": [density], "T": period, "w_th": 0.5, "e_ops": [mode.proj()]}
    expected = qutip.fmmesolve(H, mode, tlist, [sx], **call, options={"progress_bar": ""}).expect
    call = {"a_ops": [(sx, OHMIC)], "period": period, "e_ops": [mode.proj()], "seeds": None}
    np.testing.assert_allclose(solve(H, mode, tlist, **call).expect, expected, atol=2e-4)
    assert expected[0][-1] < 0.9


@pytest.mark.parametrize("sec_cutoff", [-1, 0.1])
def test_a_drive_of_no_size_leaves_the_equation_of_brmesolve(sec_cutoff):
    H, tlist, a_ops = 3.1 * sz + sx, np.linspace(0, 100, 6), [(sx, OHMIC)]
    expected = qutip.brmesolve(
        H, up, tlist, a_ops, sec_cutoff, e_ops=[sz, sy], options=TIGHT
    ).expect
    call = {"H": [H, [sy, lambda t: 0 * t]], "psi0": up, "tlist": tlist, "e_ops": [sz, sy]}
    result = at_full_rank(call, a_ops=a_ops, sec_cutoff=sec_cutoff, period=2.0)
    assert_within_bars(result, expected, 3e-5, slack=1e-6)


@pytest.mark.parametrize("sec_cutoff", [-1, 0.1, 1e-6, 1e9])
def test_equal_quasi_energies_keep_their_terms_and_see_the_spectrum_at_zero(sec_cutoff):
    X, Y, Z = spins(2)
    a_ops = [(sum(X), OHMIC), (Z[0], lambda w: 0.02 if w == 0 else 0.002 * w * (w > 0))]
    call = {"H": [0.6 * sum(Z), [sum(X), lambda t: np.cos(t) / 2]], "a_ops": a_ops, "tlist": TIMES}
    call |= {"psi0": up & HALF_A_ZONE["psi0"], "e_ops": [Z[0], X[0] * Y[1]], "period": 2 * np.pi}
    call |= {"sec_cutoff": sec_cutoff}
    assert_within_bars(at_full_rank(call), exact(call), 3e-5)


def test_a_cutoff_of_zero_keeps_nothing_as_in_brmesolve():
    call = QUBIT | {"tlist": TIMES}
    closed = at_full_rank(call, {"atol": 1e-12}).expect
    assert_within_bars(at_full_rank(call, a_ops=[(sz, OHMIC)], sec_cutoff=0), closed, 1e-5)


def test_coherences_half_a_zone_apart_decay_as_without_the_approximation():
    call = HALF_A_ZONE | {"tlist": TIMES}
    secular = at_full_rank(call)
    assert_within_bars(secular, exact(call), 1e-6)
    np.testing.assert_allclose(secular.expect, exact(call, sec_cutoff=-1), atol=0.006)
    # A detuning of a millionth moves the state by little, and a cutoff below it drops the term.
    detuned = call | {"H": [*call["H"], 5e-7 * sz], "tlist": TIMES[:-1]}
    np.testing.assert_allclose(
        at_full_rank(detuned).expect, np.array(secular.expect)[:, :-1], atol=1e-3
    )
    assert abs(at_full_rank(detuned, sec_cutoff=1e-7).expect[0][3] - secular.expect[0][3]) > 0.02


def test_a_cat_keeps_its_side_for_far_longer_than_a_photon_lives():
    a = qutip.destroy(10)
    H = [
        a.dag() * a - 0.02 * a.dag() ** 2 * a**2,
        [a**2 + a.dag() ** 2, lambda t: 0.06 * np.cos(2 * t)],
    ]
    call = {"H": H, "psi0": qutip.coherent(10, 1.2), "e_ops": [a + a.dag()], "period": np.pi}
    call |= {
        "a_ops": [(a + a.dag(), lambda w: 0.002 * (w > 0))],
        "tlist": np.pi * np.r_[0, 600, 601],
    }
    result = at_full_rank(call)
    assert_within_bars(result, exact(call), 1e-5)
    assert result.expect[0][1] > 2 and result.expect[0][2] < -2


@pytest.mark.parametrize("sec_cutoff", [-1, 0.1])
def test_the_lamb_shift(sec_cutoff):
    def gamma(bath, w):
        return sum(x.coefficient / (x.vk - 1j * w) for x in bath.exponents)

    call = QUBIT | {"tlist": TIMES, "a_ops": [(sz + sy, LORENTZ)], "sec_cutoff": sec_cutoff}
    assert_within_bars(at_full_rank(call, lamb_shift=True), exact(call, gamma=gamma), 1e-5)


@pytest.mark.parametrize("sec_cutoff", [-1, 0.1])
def test_a_lead_fills_a_shaken_level_as_tien_and_gordon_found(sec_cutoff):
    d, lead = qutip.destroy(2), qutip.LorentzianEnvironment(T=0.3, mu=0.2, gamma=0.001, W=10)
    N, bands = d.dag() * d, np.arange(-15, 16)
    gain, loss = (
        jv(bands, 1.5) ** 2 @ S(0.5 + bands)
        for S in (lead.power_spectrum_plus, lead.power_spectrum_minus)
    )
    call = {"a_ops": [(d, lead)], "sec_cutoff": sec_cutoff, "period": 2 * np.pi}
    H, tlist = [N / 2, [N, lambda t: 1.5 * np.cos(t)]], np.pi * np.arange(8) / 4
    found = np.mean(qutip.expect(N, steadystate(H, **call, tlist=tlist)))
    assert found == pytest.approx(gain / (gain + loss), abs=1e-7)


@pytest.mark.parametrize(
    "bath",
    [
        qutip.DrudeLorentzEnvironment(T=1.0, lam=0.01, gamma=20.0),
        qutip.BosonicEnvironment.from_power_spectrum(lambda w: (3.0 + np.sign(w)) * (abs(w) > 40)),
    ],
)
def test_a_square_wave_gets_the_harmonics_that_its_kinks_need(bath):
    """The phase of the coherence is a triangle, whose lines are known."""
    period, k = 2 * np.pi, np.arange(-4000, 4001)
    H = [0.55 * sz, [sz, lambda t: 0.35 if t % period < np.pi else -0.35]]
    halves = [(np.exp(1j * np.pi * x) - 1) / (2j * np.pi * x) for x in (0.7 - k, -0.7 - k)]
    shares = np.abs(halves[0] + np.exp(1j * np.pi * (0.7 - k)) * halves[1]) ** 2
    up_rate, down_rate = (shares @ bath.power_spectrum(sign * (1.1 + k)) for sign in (-1, 1))
    call = {"H": H, "psi0": up, "tlist": [0, 1e8], "e_ops": [up.proj()], "period": period}
    result = at_full_rank(call, a_ops=[(sx, bath)])
    assert_within_bars(result, [[1, up_rate / (up_rate + down_rate)]], 1e-3, slack=1e-9)


def test_a_coupling_that_is_switched_is_a_channel_if_its_spectrum_is_flat():
    def on(t):
        return 1.0 * (t % (2 * np.pi) < 2)

    call = QUBIT | {"tlist": TIMES[:-1]}
    expected = at_full_rank(call, {"atol": 1e-11}, c_ops=[[0.1 * sx, on]], period=None).expect
    result = at_full_rank(call, a_ops=[([sx, on], lambda w: 0.01)], sec_cutoff=-1)
    assert_within_bars(result, expected, 1e-5)


def test_a_harmonic_far_above_all_others_is_found():
    """The period that is given is 40 of the drive's."""
    call = QUBIT | {"tlist": TIMES, "a_ops": [(sx, OHMIC)], "sec_cutoff": -1}
    call |= {"H": [0.3 * sx + 0.5 * sz, [0.4 * sx, lambda t: np.cos(t)]]}
    assert_within_bars(at_full_rank(call, period=80 * np.pi), exact(call), 1e-4)


@weighted
@pytest.mark.parametrize(("n", "rank", "ntraj"), [(3, 1, 4000), (5, 2, 300)])
@pytest.mark.parametrize("sec_cutoff", [-1, 0.1])
def test_trajectories_solve_it(n, rank, ntraj, sec_cutoff):
    call = problem(n, 5e-3) | {"tlist": 0.4 + np.linspace(0, 25, 6), "sec_cutoff": sec_cutoff}
    assert_agrees(solve(**call, ntraj=ntraj, options={"rank": rank}), exact(call))


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_kets_half_a_zone_apart_need_no_weights(method):
    call = HALF_A_ZONE | {"tlist": np.linspace(0, 40, 5)}
    result = solve(**call, ntraj=1000, options={"rank": 1, "method": method})
    assert_agrees(result, exact(call))
    np.testing.assert_allclose(result.average_trace, 1, atol=1e-3)


@pytest.mark.filterwarnings("ignore::qutip_pqsd.PSDEWarning")
@pytest.mark.parametrize("sec_cutoff", [-1, 0.1])
def test_a_record_is_that_of_the_channel_in_the_users_basis(sec_cutoff):
    call = QUBIT | {
        "tlist": np.linspace(0, 15, 151),
        "a_ops": [(sz, OHMIC)],
        "sec_cutoff": sec_cutoff,
    }
    options = {"store_measurement": "start", "rank": 1}
    result = solve(**call, sc_ops=[0.5 * sm], heterodyne=False, ntraj=400, options=options)
    assert_agrees(result, exact(call, c_ops=[0.5 * sm]))
    signal = result.measurement[:, 0] - result.dW[:, 0] / 0.1
    np.testing.assert_allclose(signal.mean(axis=0), 0.5 * result.expect[1][:-1], atol=0.02)


@pytest.mark.parametrize("keywords", [{"sec_cutoff": -1}, {}, {"bath_memory": True}])
def test_step_follows_run(keywords):
    keywords = keywords | {"a_ops": [(sz + sy, LORENTZ)], "period": 2 * np.pi}
    solver, tlist = PSDESolver(QUBIT["H"], **keywords, options={"rank": 2}), [0.5, 2, 30, 31, 60]
    solver.start(up, tlist[0])
    expected = solver.run(up, tlist, e_ops=[sx]).expect[0][1:]
    np.testing.assert_allclose(
        [qutip.expect(sx, solver.step(t)) for t in tlist[1:]], expected, atol=1e-5
    )


@pytest.mark.parametrize("sec_cutoff", [-1, 0.1])
def test_its_lindblad_form_serves_mesolve_in_any_period(sec_cutoff):
    call = problem(3, 0.02) | {
        "tlist": 1000 * PERIOD + np.array([0, 1, 3]),
        "sec_cutoff": sec_cutoff,
    }
    form = redfield_to_lindblad(call["H"], call["a_ops"], sec_cutoff, period=PERIOD)
    found = qutip.mesolve(form.liouvillian(), call["psi0"], call["tlist"], e_ops=call["e_ops"])
    np.testing.assert_allclose(found.expect, exact(call), atol=1e-4)
    np.testing.assert_allclose(form.rates([0.7]), form.rates([0.7 + 1e6 * PERIOD]), atol=1e-9)
    late = redfield_to_lindblad(call["H"], call["a_ops"], sec_cutoff, period=PERIOD, tlist=[5, 6])
    assert (late.liouvillian()(0) - form.liouvillian()(-PERIOD)).norm("max") < 1e-7


def test_the_verdict_takes_one_period_for_all():
    call = {"a_ops": HALF_A_ZONE["a_ops"], "period": np.pi}
    assert check_p_divisibility(HALF_A_ZONE["H"], **call).cp_divisible
    report = check_p_divisibility(HALF_A_ZONE["H"], tlist=[0, 1e7], **call, sec_cutoff=-1)
    assert not report.cp_divisible and report.times[-1] == pytest.approx(np.pi)
    channels = [(sx, 1.0), (sy, 1.0), (sz, lambda t: 1.5 * np.sin(t))]
    lost = check_p_divisibility(sz, channels, period=2 * np.pi).p_lost_at
    assert lost == pytest.approx(np.pi + np.arcsin(2 / 3), abs=1e-4)


@pytest.mark.parametrize("H", [QUBIT["H"], QUBIT["H"][0]])
def test_a_memory_that_has_settled_is_reused(H):
    call = QUBIT | {"H": H, "a_ops": [(sz + sy, LORENTZ)], "tlist": TIMES[:-2], "bath_memory": True}
    call |= {"c_ops": [[0.05 * sm, lambda t: np.cos(t)]]}
    result = at_full_rank(call)
    assert_within_bars(result, at_full_rank(call, period=None).expect, 1e-5, slack=1e-6)
    assert result._data.generator.curves.breaks[-1] < 40


def test_a_million_periods_with_memory_end_in_the_floquet_state_with_its_shift():
    """This memory fades only as 1 / t, and is followed in several stretches."""
    a_ops, tlist = [(sz, qutip.OhmicEnvironment(0.2, 0.002, 10, 1))], [0, 2e6 * np.pi + 1]
    call = {"a_ops": a_ops, "sec_cutoff": -1, "lamb_shift": True, "period": 2 * np.pi}
    expected = qutip.expect(QUBIT["e_ops"], steadystate(QUBIT["H"], **call, tlist=[1])[0])
    result = at_full_rank(QUBIT, tlist=tlist, a_ops=a_ops, bath_memory=True, target_tol=1e-3)
    assert_within_bars(result, np.c_[[1, 0], expected], 1e-3)


def test_a_late_echo_of_the_bath_is_waited_for():
    def correlation(t):
        return 0.004 * (np.exp(-(t**2)) + 0.4 * np.exp(-((np.abs(t) - 60) ** 2)))

    bath = qutip.BosonicEnvironment.from_correlation_function(correlation, tMax=70.0)
    call = QUBIT | {"a_ops": [(sz, bath)], "tlist": [0, 50, 200], "bath_memory": True}
    result = at_full_rank(call, target_tol=1e-4)
    assert_within_bars(result, at_full_rank(call, period=None).expect, 1e-4, slack=1e-6)


def test_the_warning_of_a_fast_drive_names_the_period_which_silences_it(recwarn):
    call = QUBIT | {"a_ops": [(sz, OHMIC)], "tlist": [0, 100], "sec_cutoff": -1}
    with pytest.warns(ValidityWarning, match="pass its period"):
        at_full_rank(call, period=None)
    recwarn.clear()
    stats = at_full_rank(call).stats
    assert stats["drive error"] == 0 < stats["markov error"] < 0.1
    assert not any(w.category is ValidityWarning for w in recwarn)


def test_a_side_band_on_a_narrow_line_is_not_markovian():
    narrow = qutip.UnderDampedEnvironment(T=0.1, lam=0.02, gamma=0.005, w0=3.0)
    with pytest.warns(ValidityWarning, match="too slow"):
        at_full_rank(HALF_A_ZONE, a_ops=[(sx, narrow)], tlist=[0, 300])


def test_the_comparison_says_that_qutip_has_no_such_equation():
    comparison = at_full_rank(HALF_A_ZONE, tlist=TIMES).compare_mesolve()
    assert comparison.agrees and comparison.reference.solver == "psdesolve"
    assert "no such Floquet-Redfield" in str(comparison) and "not how the equation" in str(
        comparison
    )
