"""Levels that differ only by rounding are equal. brmesolve is no reference for that."""

import numpy as np
import pytest
import qutip
from support import TIGHT, ohmic, random_hermitian, redfield_liouvillian, solve, spins

from qutip_pqsd import bath_currents, redfield_to_lindblad, steadystate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FULL, T = {"method": "full"}, np.linspace(0, 20, 3)
OFFSETS = 0, 1, -7.3, 1e3  # which change only the rounding
x, y, z = spins(3)
EXCHANGE = 0.6 * sum(s[k] * s[k - 1] for s in (x, y, z) for k in range(3))
RING, START = EXCHANGE + 0.3 * sum(z) + 0.2 * sum(y), qutip.basis([2] * 3, [0, 1, 1])


def dephasing(w):
    """Its value at zero is set apart, as is usual for pure dephasing."""
    return 0.05 if w == 0 else 0.004 * w * (w > 0)


BATHS = [(c * op, dephasing) for c, op in zip((1, 0.7, 1.2), z)]


@pytest.mark.parametrize("cutoff", [-1, 0.1])
@pytest.mark.parametrize("offset", OFFSETS)
def test_a_ring(offset, cutoff):
    right, call = redfield_liouvillian(RING, BATHS, cutoff), {"a_ops": BATHS, "sec_cutoff": cutoff}
    form = redfield_to_lindblad(RING + offset, **call)
    np.testing.assert_allclose(form.liouvillian().full(), right.full(), atol=1e-9)
    total = sum(bath_currents(RING + offset, of=x[0], **call))
    change = (right - qutip.liouvillian(RING))(rho := qutip.rand_dm([2] * 3, seed=1))
    assert qutip.expect(total, rho) == pytest.approx((x[0] * change).tr(), abs=1e-9)
    assert right(steadystate(RING + offset, **call)).norm() < 1e-8


@pytest.mark.parametrize("cutoff", [-1, 0.1])
def test_a_ring_under_a_drive(cutoff):
    """The drive commutes with the exchange, so the levels stay equal in pairs."""
    H = qutip.QobjEvo([RING, [sum(z), lambda t: 0.02 * t]])
    for offset in OFFSETS[:3]:
        form = redfield_to_lindblad(H + offset, BATHS, cutoff, tlist=[0, 1]).liouvillian()
        for t in 0.0, 0.37, 1.0:
            right = redfield_liouvillian(H(t), BATHS, cutoff)
            np.testing.assert_allclose(form(t).full(), right.full(), atol=1e-8)


@pytest.mark.parametrize("far", [0.3, 1e5 / 3])
def test_a_window_has_the_rounding_of_the_whole(far):
    """The fourth spin is not coupled, but the window inherits the rounding of its energy."""
    one, idle = qutip.qeye(2), qutip.qeye([2] * 3) & qutip.sigmaz()
    H = (RING & one) + far * idle
    a_ops = [(op & one, spectrum) for op, spectrum in BATHS]
    form = redfield_to_lindblad(H, a_ops, -1, window=3)
    rho = qutip.rand_dm([2] * 3, seed=1)
    found = form.liouvillian()(rho & one / 2).ptrace([0, 1, 2])
    assert (found - redfield_liouvillian(RING, BATHS)(rho)).norm() < 1e-8


@pytest.mark.parametrize("cutoff", [-1, 0.1, 1.0])
@pytest.mark.parametrize("turned", [False, True])
def test_sums_that_round_differently_and_a_mismatch_at_the_cutoff(turned, cutoff):
    rng = np.random.default_rng(0)
    U = (1j * turned * random_hermitian(5, rng)).expm()
    a_ops = [(random_hermitian(5, rng), dephasing)]
    for offset in OFFSETS:
        H = U * qutip.qdiags([0, 0.1 + 0.2, 0.3, 0.6, 0.93], 0) * U.dag() + offset
        found = redfield_to_lindblad(H, a_ops, cutoff).liouvillian()
        right = redfield_liouvillian(H, a_ops, cutoff)
        np.testing.assert_allclose(found.full(), right.full(), atol=1e-9)


def test_a_small_splitting_that_is_no_rounding_is_kept():
    """Two lines of an optical clock, 60 rad/s apart. Only the upper level decays into the lower."""
    H, X = qutip.qdiags([0, 2e15, 2e15 + 60], 0), qutip.Qobj([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    rates = redfield_to_lindblad(H, [(X, lambda w: 0.5 * (w > 0))]).rates()
    assert rates == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("spectrum", "cutoff", "solver"),
    [
        (dephasing, -1, "psdesolve"),
        (ohmic(0.01, 1.0), 0.1, "psdesolve"),
        (ohmic(0.01, 1.0), -1, "brmesolve"),
    ],
)
def test_brmesolve_is_the_reference_only_where_rounding_cannot_matter(spectrum, cutoff, solver):
    H, a_ops = EXCHANGE + 0.45 * sum(z), [(op, spectrum) for op in z]
    result = solve(H, START, T, a_ops=a_ops, sec_cutoff=cutoff, e_ops=z[0], options=FULL)
    right = qutip.mesolve(
        redfield_liouvillian(H, a_ops, cutoff), START, T, e_ops=z[0], options=TIGHT
    )
    np.testing.assert_allclose(result.expect, right.expect, atol=1e-5)
    comparison = result.compare_mesolve()
    assert comparison.agrees and comparison.reference.solver == solver
