"""Equations that repeat: the maps of a period, their errors, and the tables that serve a run."""

import numpy as np
import pytest
import qutip
import scipy.linalg
from floquet import PERIOD, assert_within_bars, at_full_rank, exact, problem
from support import TIGHT, assert_agrees, random_hermitian, random_operator, sm, solve, sx, sz, up

from qutip_pqsd import SpeedWarning, integrators, models
from qutip_pqsd.integrators.averaged import Averaged
from qutip_pqsd.integrators.blocks import Blockwise
from qutip_pqsd.integrators.full import Integrated
from qutip_pqsd.integrators.stroboscopic import Powered

pytestmark = pytest.mark.filterwarnings("ignore:overflow")
QUBIT = {
    "H": [0.2 * sx + 1.35 * sz, [2 * sz, lambda t: np.cos(t)]],
    "psi0": up,
    "c_ops": [0.1 * sm],
    "e_ops": [sz, sx],
    "period": 2 * np.pi,
}


@pytest.fixture
def only(monkeypatch):
    """Leave the option method="full" just one method."""
    return lambda method: monkeypatch.setitem(integrators.METHODS, "full", (method,))


def by_mesolve(call):
    call = {key: call[key] for key in ("H", "psi0", "tlist", "c_ops", "e_ops")}
    return qutip.mesolve(call.pop("H"), call.pop("psi0"), **call, options=TIGHT).expect


def kicked(n, rate, tlist):
    """A Lindblad equation that is constant in each of two parts of a period, and its means."""
    rng = np.random.default_rng(n)
    (H0, H1, op), L = (
        (random_hermitian(n, rng) for _ in range(3)),
        rate**0.5 * random_operator(n, rng),
    )
    parts = [qutip.liouvillian(H0 + H1, [L]).full(), qutip.liouvillian(H0, [2 * L]).full()]

    def until(t):
        return scipy.linalg.expm(max(t - 1, 0) * parts[1]) @ scipy.linalg.expm(min(t, 1) * parts[0])

    rho = np.eye(n * n)[0]
    means = [
        op.full().ravel() @ until(t) @ np.linalg.matrix_power(until(2.5), int(turns)) @ rho
        for turns, t in zip(*np.divmod(tlist, 2.5))
    ]
    H = [H0, [H1, lambda t: 1.0 * (t % 2.5 < 1)]]
    call = {"H": H, "c_ops": [[L, lambda t: 1.0 + (t % 2.5 >= 1)]], "psi0": qutip.basis(n, 0)}
    return call | {"tlist": tlist, "e_ops": [op], "period": 2.5}, np.real([means])


@pytest.mark.parametrize("method", [Powered, Averaged])
@pytest.mark.parametrize(("rate", "tol"), [(1e-6, 1e-4), (1e-3, 1e-3), (1e-3, 1e-7), (0.3, 1e-5)])
def test_the_error_of_all_periods_is_in_the_bars(only, method, rate, tol):
    only(method)
    call, expected = kicked(4, rate, np.r_[0, 0.4, 2.5, np.geomspace(7, 3 / rate, 9)])
    assert_within_bars(at_full_rank(call, target_tol=tol), expected, tol, slack=1e-9)


def test_the_bars_show_an_error_that_only_a_long_run_has(only):
    only(Averaged)
    call, expected = kicked(4, 0.003, 2.5 * np.array([0, 1, 100]))
    result = at_full_rank(call, target_tol=0.1)
    errors = np.abs(result.expect[0] - expected[0])
    assert 3 * errors[1] < errors[2] < result.error_bars()[0][2] < 1000 * errors[2]


@pytest.mark.parametrize("method", [Powered, Averaged, Blockwise, Integrated])
def test_each_method_solves_a_secular_equation(only, method):
    only(method)
    call = problem(5, 2e-3, seed=4) | {"tlist": [0, 1, PERIOD, 77.7, 400], "sec_cutoff": 0.9}
    result = at_full_rank(call)
    assert_within_bars(result, exact(call), 1e-4)
    assert not result._data.generator.constant  # some of its terms cross the end of the zone


def test_many_levels_need_no_map_if_the_equation_is_secular(monkeypatch):
    m = models.transmon((8, 8), periods=10**6)
    call = {"H": m.H, "psi0": m.psi0, "a_ops": m.a_ops, "period": m.period, "e_ops": m.e_ops}
    monkeypatch.setenv("QUTIP_PQSD_MEMORY_GB", "0.3")
    result = at_full_rank(call, tlist=m.tlist[::50])
    small = models.transmon((5, 5))
    expected = at_full_rank(
        call, **{k: getattr(small, k) for k in call}, tlist=m.tlist[::50]
    ).expect
    np.testing.assert_allclose(result.expect, expected, atol=1e-3)
    with (
        pytest.warns(SpeedWarning, match="steps through every period"),
        pytest.raises(TimeoutError),
    ):
        at_full_rank(call, tlist=m.tlist[[0, 20]], sec_cutoff=-1, timeout=0.5)


@pytest.mark.parametrize("method", ["full", "dense", "blas", "sparse"])
@pytest.mark.parametrize("tlist", [[0], [0, 1], [-70, -70, 2 * np.pi - 70, 3, 3, 90]])
def test_any_output_times_at_full_rank(method, tlist):
    call = QUBIT | {"tlist": tlist}
    expected = np.array(by_mesolve(call | {"tlist": np.unique(tlist)}))
    result = solve(**call, options={"method": method, "rank": 2})
    assert_within_bars(result, expected[:, np.unique(tlist, return_inverse=True)[1]], 1e-4, 1e-6)


def test_many_phases_in_a_larger_system_are_reached_one_by_one(only):
    only(Averaged)
    call, expected = kicked(8, 1e-4, np.r_[0, 1.7, 2.2, 1e4 + np.array([0, 0.3, 1.4]), 3e4 + 2])
    assert_within_bars(at_full_rank(call), expected, 1e-5)


def test_units_do_not_matter():
    call, unit = QUBIT | {"tlist": np.array([0, 3, 100, 1e5])}, 1e12
    H = [unit * QUBIT["H"][0], [2 * unit * sz, lambda t: np.cos(unit * t)]]
    scaled = {"H": H, "c_ops": [0.1 * unit**0.5 * sm], "tlist": call["tlist"] / unit}
    found = at_full_rank(call | scaled, period=2 * np.pi / unit)
    assert_within_bars(found, at_full_rank(call).expect, 1e-5, slack=1e-6)


def test_a_stiff_equation_of_four_levels_is_left_to_the_propagators():
    call, expected = kicked(4, 1e5, np.array([0, 2.5, 100.3]))
    assert_within_bars(at_full_rank(call), expected, 1e-3)


def test_a_stiff_equation_keeps_its_trace():
    result = at_full_rank(QUBIT, tlist=[0, 1e5], c_ops=[1e3 * sm], e_ops=[sz])
    assert result.expect[0][1] == pytest.approx(-1, abs=1e-8)


@pytest.mark.parametrize(
    ("method", "when"), [("full", "by t = 1e\\+07"), ("blas", "at t = [1-9]\\d\\d")]
)
def test_an_overflow_is_reported_with_its_time(method, when):
    call = QUBIT | {"tlist": [0, 1e7 if method == "full" else 1e4], "sc_ops": [(sx, -1.0)]}
    with pytest.raises(ValueError, match=f"overflowed {when}"):
        solve(**call, options={"method": method, "rank": 2})


def test_a_closed_system_takes_powers_too():
    call = QUBIT | {"tlist": 2 * np.pi * np.array([0, 2**30]), "c_ops": []}
    tight = {"atol": 1e-16, "rtol": 1e-14, "method": "vern9"}
    U = qutip.propagator(call["H"], 2 * np.pi, options=tight).full()
    values, vectors = np.linalg.eig(U)
    ket = qutip.Qobj(vectors * np.exp(2**30 * 1j * np.angle(values)) @ vectors[0].conj())
    result = solve(**call)
    assert result.stats["method"] == "full"
    assert_within_bars(result, np.c_[[1, 0], qutip.expect([sz, sx], ket)], 1e-3, slack=1e-4)


@pytest.mark.filterwarnings("ignore::qutip_pqsd.SpeedWarning")
@pytest.mark.parametrize(
    ("method", "rank", "ntraj"), [("dense", 1, 3000), ("sparse", 1, 3000), ("blas", 2, 1500)]
)
def test_trajectories_go_round_in_the_table_and_its_jumps(method, rank, ntraj):
    call, expected = kicked(4, 0.03, np.array([0, 0.4, 2.5, 9, 20]))
    assert_agrees(solve(**call, ntraj=ntraj, options={"method": method, "rank": rank}), expected)


def test_the_propagators_of_one_period_serve_the_kets_of_all(monkeypatch):
    monkeypatch.setattr("qutip_pqsd.limits.SPARE_BYTES", 1e6)
    monkeypatch.setenv("QUTIP_PQSD_MEMORY_GB", "0.002")
    call = QUBIT | {"tlist": [0, 4321.0, 20_000], "c_ops": [0.02 * sm]}
    result = solve(**call, ntraj=1000)
    assert_agrees(result, at_full_rank(call).expect)
    assert result.stats["num_steps"] > 3000 and len(result._data.generator.curves.series) < 20


def test_a_lindblad_equation_is_compared_with_mesolve_while_that_is_affordable():
    short, long = (at_full_rank(QUBIT, tlist=[0, end]).compare_mesolve() for end in (100, 1e8))
    assert short.agrees and short.reference.solver == "mesolve"
    assert long.agrees and "mesolve would need about" in str(long)
