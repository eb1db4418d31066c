"""The two measurements of whether a Markovian equation holds, and their warning."""

import warnings

import numpy as np
import pytest
import qutip
from scipy.integrate import quad
from support import plus, run_redfield, sm, solve, sx, sy, sz, up

from qutip_pqsd import PSDESolver, ValidityWarning, models

quiet = pytest.mark.filterwarnings("error::qutip_pqsd.ValidityWarning")
loud = pytest.mark.filterwarnings("ignore::qutip_pqsd.ValidityWarning")
FULL, KEYS = {"method": "full"}, ("drive error", "markov error")


def fast_drive(unit=1.0, **keywords):
    H = [unit * (0.2 * sx + 1.35 * sz), [2 * unit * sz, lambda t: np.cos(unit * t)]]
    a_ops = [(sz, qutip.OhmicEnvironment(0.2 * unit, 0.01, 10 * unit, 1))]
    return solve(H, up, [0, 100 / unit], a_ops=a_ops, e_ops=sz, **{"options": FULL} | keywords)


@quiet
def test_a_fast_drive_warns_with_its_figure_and_memory_is_the_cure():
    with pytest.warns(ValidityWarning, match="drive is too fast.*bath_memory=True") as caught:
        frozen = fast_drive()
    assert f"{frozen.stats['drive error']:.0%}" in str(caught[0].message)
    cured = fast_drive(bath_memory=True)
    assert abs(cured.expect[0][-1] - frozen.expect[0][-1]) > 0.05
    assert [cured.stats[key] for key in KEYS] == [None, None]


@loud
def test_the_figures_depend_neither_on_the_units_nor_on_the_rank():
    usual = fast_drive().stats
    for other in fast_drive(unit=3e11), fast_drive(ntraj=8, options={"rank": 1}):
        for key in KEYS:
            assert type(other.stats[key]) is float
            assert other.stats[key] == pytest.approx(usual[key], rel=0.2)


@loud
def test_a_drive_has_the_same_figure_as_a_function_and_as_an_array():
    tlist, a_ops = np.linspace(0, 60, 3000), [(sz, qutip.OhmicEnvironment(0.2, 0.01, 10, 1))]
    figures = [
        solve(
            [sz / 2, [0.2 * sx, f]], up, tlist, a_ops=a_ops, sec_cutoff=-1, e_ops=sz, options=FULL
        )
        for f in (lambda t: np.cos(1.2 * t), np.cos(1.2 * tlist))
    ]
    first, second = (result.stats["drive error"] for result in figures)
    assert first > 0.1 and second == pytest.approx(first, rel=0.3)


def test_one_over_f_noise_warns():
    a_ops = [(sz / 2, lambda w: 1.3e-5 / np.maximum(abs(w), 6e-9) * (abs(w) < 6))]
    with pytest.warns(ValidityWarning, match="bath is too slow.*bath_memory=True"):
        result = solve(sz, plus, [0, 20], a_ops=a_ops, e_ops=sx, options=FULL)
    assert result.stats["markov error"] > 0.9 and result.stats["drive error"] == 0


@loud
@pytest.mark.parametrize("width", [0.02, 0.2])
def test_the_figure_for_a_line_is_that_of_two_convolved_lorentzians(width):
    """The transition has the width 1 / span, and widths add. So the peak falls by a known share."""
    a_ops = [(sx, lambda w: 1e-3 / (1 + ((abs(w) - 2) / width) ** 2))]
    result = solve(sz, up, [0, 50], a_ops=a_ops, e_ops=sz, options=FULL)
    assert result.stats["markov error"] == pytest.approx(0.02 / (0.02 + width), rel=0.1)


@loud
def test_the_figure_for_a_turning_coupling_is_that_of_the_shifted_frequencies():
    """A coupling that turns about z at the rate v sees the spectrum at 2 - v in place of 2."""

    def spectrum(w):
        return 1e-3 * np.exp(-(w**2) / 8)

    v = 0.5
    X = qutip.QobjEvo([[sx, lambda t: np.cos(v * t)], [sy, lambda t: np.sin(v * t)]])
    result = solve(sz, up, [0, 400], a_ops=[(X, spectrum)], e_ops=sz, options=FULL)
    assert result.stats["drive error"] == pytest.approx(1 - spectrum(2) / spectrum(2 - v), rel=0.1)


@pytest.mark.parametrize(
    "H", [sx + sz / 3, [sx, [sz, lambda t: t / 20 - 2]]], ids=["constant", "a slow sweep"]
)
@pytest.mark.parametrize("cutoff", [-1, 0.1])
@quiet
def test_a_qubit_in_a_weak_ohmic_bath_is_quiet(H, cutoff):
    a_ops = [(sz, qutip.OhmicEnvironment(0.5, 0.002, 10, 1))]
    result = solve(H, up, [0, 80], a_ops=a_ops, sec_cutoff=cutoff, e_ops=sz, options=FULL)
    assert all(0 <= result.stats[key] < 0.1 for key in KEYS)


@pytest.mark.parametrize("model", [models.wire(5), models.anneal(4), models.hot_chain(5)])
@quiet
def test_the_models_are_quiet(model):
    assert run_redfield(model, target_tol=0.005, rank="auto").stats["markov error"] < 0.1


def test_windows_measure_each_bath_too():
    m = models.wire(7)
    a_ops = [(op, lambda w: 0.3 / (1 + (w / 0.01) ** 2)) for op in m.e_ops[:2]]
    call = {"a_ops": a_ops, "sec_cutoff": -1, "window": 3, "e_ops": m.e_ops, "ntraj": 8}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(m.H, m.psi0, m.tlist, **call, options={"rank": 4})
    assert sum(each.category is ValidityWarning for each in caught) == 1


@quiet
def test_a_spectrum_that_knows_only_the_frequencies_of_h_gives_no_figure():
    rates = {2.0: 0.1, -2.0: 0.0, 0.0: 0.0}
    result = solve(sz, up, [0, 5], a_ops=[(sx, lambda w: rates[w])], e_ops=sz, options=FULL)
    assert result.expect[0][-1] == pytest.approx(2 * np.exp(-0.5) - 1)
    assert np.isnan(result.stats["markov error"])


@pytest.mark.parametrize("kind", [RuntimeError, NotImplementedError, Exception])
@pytest.mark.parametrize("driven", [False, True])
@quiet
def test_any_error_of_a_spectrum_beyond_its_range_leaves_the_run_whole(kind, driven):
    def spectrum(w):
        if abs(w) > 2.5:
            raise kind("beyond the measured range")
        return 0.1 * (w > 0)

    H = [sz, [sz, lambda t: 0.05 * np.sin(t)]] if driven else sz
    result = solve(H, up, [0, 5], a_ops=[(sx, spectrum)], e_ops=sz, options=FULL)
    assert result.expect[0][-1] == pytest.approx(2 * np.exp(-0.5) - 1, abs=1e-5)
    assert np.isnan(result.stats["markov error"])
    assert np.isnan(result.stats["drive error"]) == driven


@quiet
def test_a_solver_measures_each_run_by_its_own_length():
    a_ops = [(sz, lambda w: 0.005 / (1 + (w / 0.05) ** 2))]
    solver = PSDESolver(sz, a_ops=a_ops, options=FULL | {"progress_bar": ""})
    short, long = (solver.run(plus, [0, end], e_ops=sx).stats["markov error"] for end in (2, 400))
    mean = quad(lambda w: 1 / (1 + (w / 0.05) ** 2) / (1 + (w / 0.5) ** 2), -np.inf, np.inf)[0]
    assert short == pytest.approx(1 - mean / (0.5 * np.pi), rel=0.1) and long < 0.1


@loud
def test_the_figures_are_saved_and_merged(tmp_path):
    a, b = (fast_drive(ntraj=8, seeds=k, options={"rank": 1}) for k in (1, 2))
    qutip.qsave(a + b, tmp_path / "result")
    found = qutip.qload(tmp_path / "result").stats
    assert [found[key] for key in KEYS] == [a.stats[key] for key in KEYS]
    assert solve(sz, up, [0, 1], [sm], ntraj=2).stats["drive error"] is None
