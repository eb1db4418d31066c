"""The error bars hold rounding, where a mean is a small difference of large terms."""

import numpy as np
import pytest
import qutip
from loss import values
from support import random_hermitian, solve, sx, sy, sz

from qutip_pqsd import ToleranceWarning, models
from qutip_pqsd.integrators import factor

pytestmark = pytest.mark.filterwarnings("ignore::qutip_pqsd.ToleranceWarning")
T = np.linspace(0, 60, 4)


def assert_covered(result, right, widest):
    bars = result.error_bars(0.95)[0]
    assert (np.abs(result.expect[0] - right) <= bars).all() and bars.max() < widest


@pytest.mark.parametrize("cutoff", [-1, 0.1])
@pytest.mark.parametrize("tilt", [0, 0.7])
def test_a_cold_qubit(tilt, cutoff):
    """Its excited population is about 1e-17. The coupling is across H, so it obeys a rate law."""
    U, bath = (1j * tilt * (sx + 0.4 * sy)).expm(), qutip.OhmicEnvironment(0.026, 0.05, 20, 1)
    H, X, excited = (U * op * U.dag() for op in (sz / 2, sx, qutip.fock_dm(2, 0)))
    up, down = bath.power_spectrum(1.0) * np.array([np.exp(-1 / 0.026), 1])
    call = {"a_ops": [(X, bath)], "sec_cutoff": cutoff, "e_ops": excited, "target_tol": (0, 1e-3)}
    result = solve(H, U * qutip.basis(2, 1), T, **call, options={"rank": "auto"})
    assert_covered(result, up / (up + down) * -np.expm1(-T * (up + down)), 1e-12)


@pytest.mark.parametrize(
    ("rank", "method"), [(3, "dense"), (3, "sparse"), (1, "dense"), (1, "sparse"), (2, "sparse")]
)
def test_a_dark_state_stays_dark(rank, method):
    """Two fields cancel on it, in the user's own basis."""
    rng = np.random.default_rng(0)
    for a, b in rng.standard_normal((5, 2, 2)) @ [1, 1j]:
        half, dark = qutip.Qobj([[0, 0, 0], [0, 0, 0], [a, b, 0]]), qutip.Qobj([b, -a, 0]).unit()
        call = half + half.dag(), dark, T / 10, [qutip.projection(3, 0, 2)]
        for op in qutip.fock_dm(3, 2), half:
            result = solve(*call, e_ops=op, ntraj=8, options={"rank": rank, "method": method})
            assert_covered(result, 0, 1e-11 if rank == 3 or method == "dense" else 1e-4)


def test_a_large_constant_in_single_precision():
    rng = np.random.default_rng(0)
    H, L, Q = (random_hermitian(40, rng) for _ in range(3))
    call, options = (H, qutip.rand_ket(40, seed=1), [0, 0.5, 1], [0.3 * L]), {"method": "full"}
    right = qutip.mesolve(*call, e_ops=Q).expect[0] + 1e7
    assert_covered(solve(*call, e_ops=Q + 1e7, target_tol=0.01, options=options), right, 0.01)


def test_blended_factors_round_by_less_than_is_counted(monkeypatch):
    """The channels are too weak to add noise, so the same seeds differ only by the precision."""
    m, built, build = models.radical_pair(6, relaxation=1e-9), [], factor.Factor.__init__
    monkeypatch.setattr(factor.Factor, "__init__", lambda *x: built.append(x[0]) or build(*x))

    def solved():
        built.clear()
        options = {"rank": 4, "dt": 0.005}
        call = {"sinks": m.sinks, "e_ops": m.e_ops, "target_tol": 0.01, "options": options}
        result = solve(m.H, m.rho0, m.tlist, m.ops_and_rates, ntraj=8, **call)
        return values(result), max(built, key=lambda method: len(method.steps)).rounding

    single, counted = solved()
    monkeypatch.setattr(factor, "ROUNDING_SHARE", 0)
    double, none = solved()
    assert none == 0 < np.abs(single - double).max() < counted < 0.001


def test_an_error_that_is_nan_is_an_infinite_bar_and_meets_no_tolerance(monkeypatch):
    monkeypatch.setattr("qutip_pqsd.control.checks.table_error", lambda *_: np.nan)
    with pytest.warns(ToleranceWarning, match="not met"):
        result = solve(sx, qutip.basis(2, 0), [0, 1], [sz], e_ops=sz, ntraj=16, target_tol=10)
    assert np.isposinf(result.error_bars()[0][-1])
