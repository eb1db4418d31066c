"""Periodic states, and the currents under a drive."""

import numpy as np
import pytest
import qutip
from floquet import PERIOD, at_full_rank, exact, problem
from scipy.integrate import simpson
from scipy.special import jv
from support import TIGHT, sm, solve, sx, sy, sz, up

from qutip_pqsd import AccuracyWarning, UniquenessWarning, bath_currents, steadystate

pytestmark = pytest.mark.filterwarnings("ignore:overflow", "ignore::qutip_pqsd.ValidityWarning")
DRIVEN = [0.2 * sx + 1.35 * sz, [2 * sz, lambda t: np.cos(t)]]


@pytest.mark.parametrize(("n", "alpha"), [(2, 1e-5), (4, 1e-3), (4, 0.05)])
@pytest.mark.parametrize("sec_cutoff", [-1, 0.1])
@pytest.mark.filterwarnings("ignore::qutip_pqsd.PositivityWarning")
def test_it_is_the_state_after_very_many_periods(n, alpha, sec_cutoff):
    call = problem(n, alpha) | {"sec_cutoff": sec_cutoff, "c_ops": [alpha**0.5 * qutip.destroy(n)]}
    tlist = np.array([-0.3, 0, 0.5, 1.9, 1.9, 7 * PERIOD])
    expected = exact(call, tlist=np.r_[0, PERIOD * round(20 / alpha) + tlist])[:, 1:]
    e_ops, _ = call.pop("e_ops"), call.pop("psi0")
    states = steadystate(**call, tlist=tlist)
    np.testing.assert_allclose(qutip.expect(e_ops, states), expected, atol=1e-6)
    assert (steadystate(**call) - states[1]).norm("max") < 1e-8  # what each solution promises


@pytest.mark.parametrize("rate", [0.1, 2.0])
def test_a_driven_cavity_is_coherent(rate):
    a, tlist = qutip.destroy(12), np.array([0, 1.0])
    H = [2 * a.dag() * a, [a + a.dag(), lambda t, size: size * np.cos(t)]]
    states = steadystate(H, [rate**0.5 * a], period=2 * np.pi, tlist=tlist, args={"size": 0.6})
    field = -0.3 * sum(np.exp(-1j * w * tlist) / (2 - w - 0.5j * rate) for w in (1, -1))
    for state, alpha in zip(states, field):
        assert (state - qutip.coherent_dm(12, alpha, method="analytic")).norm("max") < 1e-6


def test_a_rate_may_be_a_trillionth_of_the_drive_or_a_million_times_it():
    weak, weaker, strong = (
        steadystate(DRIVEN, [x * sm], period=2 * np.pi) for x in (1e-4, 1e-6, 1e3)
    )
    U = qutip.propagator(DRIVEN, 2 * np.pi, options=TIGHT)
    assert (weak - weaker).norm("max") < 1e-7 and qutip.commutator(U, weaker).norm("max") < 1e-7
    assert qutip.expect(sz, weaker) < -0.5 and qutip.expect(sz, strong) == pytest.approx(
        -1, abs=1e-8
    )


def test_a_conserved_quantity_draws_the_warning():
    with pytest.warns(UniquenessWarning):
        steadystate([sz, [sz, lambda t: np.cos(t)]], [0.1 * sz], period=2 * np.pi)


def test_harmonics_that_do_not_fall_off_draw_a_warning():
    a_ops = [([sx, lambda t: 1.0 * (t % (2 * np.pi) < 2)], lambda w: 0.01 + 0.01 * (w > 0))]
    with pytest.warns(AccuracyWarning, match="Round off its jumps"):
        steadystate(DRIVEN, a_ops=a_ops, period=2 * np.pi)


def test_a_constant_equation_has_one_state_at_all_times():
    states = steadystate(sx, [sm], period=1.0, tlist=[0, 0.3])
    assert states == [steadystate(sx, [sm])] * 2


@pytest.mark.parametrize(("sec_cutoff", "error"), [(-1, 0.01), (0.1, 1e-6)])
def test_the_heat_of_an_engine_counts_its_side_bands(sec_cutoff, error):
    H, period, bands = (
        [sz / 2, [sz, lambda t: 0.15 * np.sin(0.4 * t)]],
        5 * np.pi,
        np.arange(-9, 10),
    )
    baths = [qutip.UnderDampedEnvironment(T, 0.02, 0.2, w0) for T, w0 in ((2, 1.4), (0.3, 0.6))]
    w, shares = 1 + 0.4 * bands, jv(bands, 0.75) ** 2
    gain, loss = (shares * [bath.power_spectrum(x) for bath in baths] for x in (-w, w))
    excited = gain.sum() / (gain + loss).sum()
    call = {"a_ops": [(sx, bath) for bath in baths], "sec_cutoff": sec_cutoff, "period": period}
    tlist = period * np.arange(16) / 16
    states = steadystate(H, **call, tlist=tlist)
    found = [
        [qutip.expect(J(t), x) for t, x in zip(tlist, states)] for J in bath_currents(H, **call)
    ]
    expected = (gain * (1 - excited) - loss * excited) @ w
    np.testing.assert_allclose(np.mean(found, axis=1), expected, rtol=error)


@pytest.mark.parametrize(
    "keywords",
    [
        {"sec_cutoff": -1},
        {"sec_cutoff": 0.1},
        {"sec_cutoff": -1, "period": PERIOD, "lamb_shift": True},
        {"sec_cutoff": 0.1, "period": PERIOD},
        {"bath_memory": True},
        {"bath_memory": True, "period": PERIOD},
    ],
)
@pytest.mark.parametrize("driven", [True, False])
def test_the_currents_make_up_what_H_does_not_change(keywords, driven):
    """Without a drive, only the second bath's coupling moves."""
    call, tlist = problem(2, 0.02) | {"period": None} | keywords, np.linspace(0.5, 14, 541)
    H, (Q, _), psi0 = call.pop("H"), call.pop("e_ops"), call.pop("psi0")
    H = qutip.QobjEvo(H) if driven else H[0]
    if "sec_cutoff" not in keywords:
        bath = qutip.DrudeLorentzEnvironment(2.0, 0.03, 4.0).approximate("pade", Nk=1)
        call["a_ops"] = [(op, bath) for op, _ in call["a_ops"]]
    currents = bath_currents(H, of=Q, **call, tlist=tlist[:1])
    e_ops = [Q, 1j * (H * Q - Q * H), *currents]
    mean, turning, *flows = at_full_rank(call, H=H, psi0=psi0, tlist=tlist, e_ops=e_ops).expect
    assert all(isinstance(J, qutip.QobjEvo) for J in currents) and np.isrealobj(flows)
    gains = simpson(flows, x=tlist)
    assert gains.sum() == pytest.approx(mean[-1] - mean[0] - simpson(turning, x=tlist), abs=2e-5)
    assert np.abs(gains).min() > 2e-3


def test_heat_and_work_add_up_to_the_energy_under_a_ramp():
    H, tlist = [sz, [sx, lambda t, slope: slope * t]], np.linspace(0, 8, 161)
    call = {"a_ops": [(sx + sy, qutip.OhmicEnvironment(1.0, 0.05, 5.0, 1.0))], "sec_cutoff": -1}
    call |= {"args": {"slope": 0.2}}
    e_ops = [qutip.QobjEvo(H, args=call["args"]), 0.2 * sx, *bath_currents(H, **call)]
    energy, power, heat = solve(H, up, tlist, **call, e_ops=e_ops, seeds=None).expect
    assert simpson(power + heat, x=tlist) == pytest.approx(energy[-1] - energy[0], abs=1e-5)
    assert simpson(heat, x=tlist) < -0.5
