"""The trapezoidal rule in the frame of H, whether or not the chooser would take it."""

import numpy as np
import pytest
import qutip
from support import ohmic, random_hermitian, run_redfield, solve, weighted

from qutip_pqsd import models
from qutip_pqsd.integrators.trapezoid import Trapezoid

pytestmark = [weighted, pytest.mark.filterwarnings("ignore::qutip_pqsd.ValidityWarning")]


@pytest.fixture
def plans(monkeypatch):
    """Make the rule seem free, and list the plans with which it is built."""
    found, build = [], Trapezoid.__init__
    monkeypatch.setattr(Trapezoid, "seconds", classmethod(lambda *_: (0.0, 0.0)))
    monkeypatch.setattr(Trapezoid, "__init__", lambda *x: found.append(x[2]) or build(*x))
    return found


@pytest.mark.parametrize("tolerance", [2e-2, 1e-3])
@pytest.mark.parametrize(
    "drive",
    [lambda t: t / 30, lambda t: np.sin(2 * t), lambda t: 1.0 * (t > 11.3)],
    ids=["a sweep", "a fast wave", "a quench"],
)
def test_a_complex_equation_is_within_its_bars(drive, tolerance, plans):
    rng = np.random.default_rng(5)
    H0, V, X, A = (random_hermitian(10, rng) for _ in range(4))
    start = qutip.Qobj(np.diag(np.r_[0.7, 0.3, np.zeros(8)]))
    call = [H0, [V / 2, drive]], start, [0, 0.1, 7, 7, 30]
    keywords = {"a_ops": [(X, ohmic(0.01, 0.5))], "sec_cutoff": -1, "e_ops": [A, start]}
    exact = solve(*call, **keywords, options={"rank": 10, "method": "sparse"})
    assert not plans
    result = solve(*call, **keywords, target_tol=tolerance, options={"rank": "auto"})
    bars = np.array(result.error_bars())
    assert plans and bars.max() <= tolerance
    assert (abs(np.array(result.expect) - exact.expect) <= bars + 1e-5).all()


def test_the_error_falls_as_the_square_of_the_step(plans):
    m = models.anneal(4, 10)
    exact, call = m.exact(200), {"target_tol": 0.02, "rank": "auto"}
    coarse, fine = (abs(run_redfield(m, **call, dt=dt).expect - exact).max() for dt in (0.2, 0.1))
    assert len(plans) == 2 and 3 < coarse / fine < 6


@pytest.mark.parametrize(("end", "single"), [(20, True), (1500, False)])
def test_a_long_run_is_in_double_precision(end, single, plans):
    result = run_redfield(models.anneal(5, end), target_tol=0.005, rank="auto")
    assert plans[0].precision.single == single and np.max(result.error_bars()) < 0.005
    assert len(plans) <= 2
