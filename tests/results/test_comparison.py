from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import qutip
from support import errors, run, run_redfield, sm, solve, sx, sy, sz, up, weighted

from qutip_pqsd import ComparisonWarning, models
from qutip_pqsd.horizon import Tabulation
from qutip_pqsd.redfield.markovian import Markovian
from qutip_pqsd.results.comparison import Comparison
from qutip_pqsd.results.data import Reference

pytestmark = weighted


def _dimer_with_a_tiny_population():
    model = models.dimer()
    psi0 = qutip.Qobj([0.116, 0.993, 0]).unit()
    across = qutip.Qobj([0.993, -0.116, 0]).unit().proj()
    return replace(model, psi0=psi0, tlist=np.linspace(0, 1e-3, 21), e_ops=[across])


RIGHT = {
    "qubit": models.qubit(),
    "weighted": models.qubit((1, 1, -1.3)),
    "skewed": models.Model(0 * sz, up, np.linspace(0, 12, 61), [(sm, 1)], [up.proj()]),
    "tiny": _dimer_with_a_tiny_population(),
    # About one of 200 trajectories flips, so in many runs none does and all look alike.
    "zeno": models.Model(0.1 * sx, up, np.linspace(0, 2, 11), [(sz, 4)], [sz, up.proj()]),
}


def _verdicts(model, judged_by, seeds, ntraj):
    solution = run(judged_by, 2).compare_mesolve()
    values = dict(enumerate(solution.reference.expect))
    exact = Reference(values, np.zeros(0), {})
    return [Comparison(run(model, ntraj, seeds=seed)._data, exact).agrees for seed in range(seeds)]


@pytest.mark.parametrize("case", RIGHT)
def test_it_rarely_fails_a_right_run(case):
    # At the nominal rate of one in a thousand, three failures in 200 have probability 0.001.
    assert _verdicts(RIGHT[case], RIGHT[case], 200, 200).count(False) <= 2


def test_it_fails_a_wrong_rate():
    assert not any(_verdicts(models.qubit((1, 1, -0.9)), models.qubit(), 20, 1000))
    weaker = replace(RIGHT["skewed"], ops_and_rates=[(sm, 0.9)])
    assert not any(_verdicts(weaker, RIGHT["skewed"], 20, 8000))


def test_it_fails_a_wrong_rate_where_there_is_no_variance():
    a = qutip.destroy(60)
    right = models.Model(
        0 * a, qutip.coherent(60, 2), np.linspace(0, 1, 3), [(a, 1)], [a.dag() * a]
    )
    assert _verdicts(replace(right, ops_and_rates=[(a, 0.95)]), right, 1, 500) == [False]


def test_what_it_holds():
    model = models.eternal()
    result = run(model, 20_000, compare_mesolve=True)
    comparison = result.comparison
    assert isinstance(comparison.reference, qutip.Result) and comparison.agrees
    np.testing.assert_allclose(comparison.reference.expect, model.exact(), atol=1e-6)
    np.testing.assert_allclose(comparison.deviations, result.expect - model.exact(), atol=1e-6)
    plain = comparison.deviations[0][10:] / errors(result)[0, 10:]
    np.testing.assert_allclose(comparison.z_scores[0][10:], plain, rtol=0.1)
    assert run(model, 2).comparison is None


def test_zero_variance():
    a = qutip.destroy(25)
    assert solve(sx, up, [0, 1, 2], e_ops=sz, ntraj=5).compare_mesolve().agrees
    result = solve(a.dag() * a, qutip.coherent(25, 2), [0, 1, 2], [a], e_ops=a, ntraj=5)
    assert result.compare_mesolve().agrees and result.std_expect[0].max() < 1e-4


def test_states_are_compared_when_there_are_no_e_ops():
    comparison = solve(sx, up, [0, 1, 2], [sm], ntraj=2000).compare_mesolve()
    assert comparison.agrees and comparison.z_scores[0].shape == (3, 2, 2)
    assert comparison.max_z > 0.05 and len(comparison.plot()[1].lines) == 4


def test_nonlinear_callbacks_are_skipped():
    e_ops = {"z": lambda t, s: qutip.expect(sz, s), "z2": lambda t, s: qutip.expect(sz, s) ** 2}
    comparison = solve(sx, up, [0, 1], [sm], e_ops=e_ops, ntraj=200).compare_mesolve()
    assert comparison.agrees and comparison.skipped == ["z2"]


def test_the_reference_does_not_step_over_a_pulse():
    H = [sx, lambda t: 6.0 * (613.7 < t < 613.8)]
    reference = solve(H, up, [0, 1000], e_ops=sz, ntraj=2).compare_mesolve().reference
    assert reference.expect[0][-1] == pytest.approx(np.cos(1.2), abs=1e-5)


def test_too_large_for_mesolve():
    N = qutip.num(200_000)
    call = N, qutip.basis(200_000, 0), [0, 1e-9]
    with pytest.warns(ComparisonWarning, match="not made.*GB"):
        result = solve(*call, e_ops=N, ntraj=2, options={"compare_mesolve": True})
    with pytest.raises(ValueError, match="mesolve in dimension 200,000"):
        result.compare_mesolve()


def test_it_says_when_it_cannot_tell():
    call = 2 * sx, up, [0, 3, 6], models.qubit((1, 1, -1.9)).ops_and_rates
    eaten = solve(*call, e_ops=up.proj(), options={"rank": 1}).compare_mesolve()
    few = solve(sx, up, [0, 1], [sm], e_ops=sz, ntraj=3).compare_mesolve()
    for comparison in eaten, few:
        assert not comparison.conclusive and str(comparison).startswith("Inconclusive")
        assert "agree" not in str(comparison)
    assert run(models.qubit(), 2000).compare_mesolve().conclusive


@pytest.mark.parametrize("size", [1e-20, 1, 1e9])
def test_its_floor_follows_the_observable(size):
    right = models.Model(
        0 * sz, up, np.linspace(0, 2, 5), [(sm, 1)], [size * up.proj().to("dense")]
    )
    assert _verdicts(right, right, 1, 8000) == [True]
    assert _verdicts(replace(right, ops_and_rates=[(sm, 0.9)]), right, 1, 8000) == [False]


def test_a_small_population_that_is_ten_times_too_large_does_not_agree():
    right = models.Model(0 * sz, up, np.linspace(0, 1, 3), [(sm, 1e-5)], [1 - up.proj()])
    exact = Reference(dict(enumerate(right.exact())), np.zeros(0), {})
    wrong = Comparison(run(replace(right, ops_and_rates=[(sm, 1e-4)]), 2000)._data, exact)
    assert not wrong.agrees


def test_the_reference_does_not_share_the_runs_tables(monkeypatch, tmp_path):
    monkeypatch.setattr("qutip_pqsd.solver.Tabulation", partial(Tabulation, probes=4))
    result = solve(sz, up, [0, 1], [(sm, lambda t: 500.0 * (0.31 < t < 0.312))], e_ops=sz)
    assert result.expect[0][-1] == pytest.approx(1)  # with so few probes the pulse is missed
    qutip.qsave(result, tmp_path / "run")
    comparison = result.compare_mesolve()
    assert not comparison.agrees and "tables" not in str(comparison)
    assert comparison.reference.expect[0][-1] == pytest.approx(2 / np.e - 1, abs=1e-6)


def test_it_says_when_only_tables_are_left(tmp_path):
    qutip.qsave(run(models.eternal(), 100), tmp_path / "run")
    assert "own tables" in str(qutip.qload(tmp_path / "run").compare_mesolve())


def test_the_reference_needs_no_superoperator():
    model = models.hot_chain(7)  # its Liouvillian would take 4 GB
    reference = run_redfield(model, 8, rank=4).compare_mesolve().reference
    np.testing.assert_allclose(reference.expect, model.exact(), atol=1e-6)
    assert "GB" in reference.stats["reason"] or "seconds" in reference.stats["reason"]


BATH = qutip.OhmicEnvironment(T=1, alpha=0.1, wc=10, s=1)
DRIVE = [sz, [sx, lambda t: np.cos(t)]]
ASKS_QUTIP = {
    "mesolve": [
        {"H": sz, "c_ops": [sm]},
        {"H": DRIVE, "ops_and_rates": [(sm, lambda t: 1 - t), (sz, -0.1)]},
        {
            "H": qutip.liouvillian(sx, [sm]),
            "c_ops": [[qutip.lindblad_dissipator(sz), np.array([0, 1.0, 0])]],
        },
        {"H": 1e-15 * sx.to("dense"), "c_ops": [(sm, 1e-15)], "tlist": [0, 1e15]},
        {"H": lambda t, g: g * t * sx, "c_ops": [sm], "args": {"g": 2}, "psi0": sm + 3 * sz},
        {"H": sz + sx, "a_ops": [(sx, lambda w: 0.2 * (w > 0))], "c_ops": [(sz, -0.05)]},
    ],
    "brmesolve": [
        {"H": sz + sx, "a_ops": [(sx, BATH)], "sec_cutoff": -1, "c_ops": [0.2 * sz]},
        {"H": DRIVE, "a_ops": [(sx, "g * (w > 0)")], "args": {"g": 0.3}},
    ],
}


def _exactly(call):
    return solve(**{"psi0": up, "tlist": [0, 0.5, 1], **call}, e_ops=[sz, sx], options={"rank": 2})


@pytest.mark.filterwarnings("ignore:.*[Cc]ython")
@pytest.mark.parametrize(
    ("name", "call"), [(k, call) for k in ASKS_QUTIP for call in ASKS_QUTIP[k]]
)
def test_the_reference_is_qutips_own(name, call, monkeypatch):
    result, asked, solver = _exactly(call), [], getattr(qutip, name)
    monkeypatch.setattr(qutip, name, lambda *args, **more: asked.append(solver(*args, **more)))
    comparison = result.compare_mesolve()
    assert asked and comparison.reference.solver == name and f"agree with {name}" in str(comparison)
    assert np.abs(comparison.deviations).max() < 1e-5


def test_a_factor_of_two_in_the_redfield_terms_is_found(monkeypatch):
    gamma = Markovian.factor
    monkeypatch.setattr(Markovian, "factor", staticmethod(lambda *args: 2 * gamma(*args)))
    assert "do NOT agree with brmesolve" in str(
        _exactly(ASKS_QUTIP["brmesolve"][0]).compare_mesolve()
    )


@pytest.mark.parametrize(
    ("call", "why"),
    [
        ({"H": sz, "a_ops": [(sx, BATH)], "lamb_shift": True}, "Lamb shift"),
        ({"H": sz + sx, "a_ops": [(sx + sy, BATH)], "sec_cutoff": -1}, "conjugates"),
        ({"H": sz, "a_ops": [(sx, lambda w, k=0.3: k * (w > 0))]}, "several parameters"),
        ({"H": DRIVE, "a_ops": [(sm, qutip.LorentzianEnvironment(1, 0, 0.2, 3))]}, "fermionic"),
        ({"H": 1e8 * sz, "c_ops": [sm]}, "seconds"),
    ],
)
def test_our_own_solver_stands_in_only_with_a_reason(call, why):
    comparison = _exactly(call).compare_mesolve()
    assert comparison.agrees and comparison.reference.solver == "psdesolve"
    assert why in str(comparison) and "mesolve:" not in str(comparison)
