"""Runs that are too long for one table. With little room for tables, short runs are so too."""

import tracemalloc

import numpy as np
import pytest
import qutip
from support import TIGHT, plus, sm, solve, sx, sy, sz, up, weighted

from qutip_pqsd import limits

pytestmark = [weighted, pytest.mark.filterwarnings("ignore::qutip_pqsd.ValidityWarning")]
H = [0.2 * sx + 0.1 * sy + 1.35 * sz, [0.7 * sz + 0.3 * sy, lambda t: np.cos(1.1 * t)]]
BATH = [(sz + 0.4 * sy, qutip.DrudeLorentzEnvironment(T=0.7, lam=0.004, gamma=2.0))]
T = np.array([0, 0.3, 0.3, 41, 97.5, 150])
EQUATIONS = {
    "Lindblad": {"c_ops": [0.1 * sm]},
    "non-secular": {"a_ops": BATH, "sec_cutoff": -1},
    "secular": {"a_ops": BATH},
    "memory": {"a_ops": BATH, "bath_memory": True},
}


@pytest.fixture
def cramped(monkeypatch):
    return lambda: monkeypatch.setattr(limits, "_TABLE_BYTES", 1e4)


def run(name, state=plus, tlist=T, **keywords):
    call = {"e_ops": [sx, sz], "options": {"rank": "auto"}} | EQUATIONS[name] | keywords
    return solve(H, state, tlist, **call)


@pytest.mark.parametrize("name", EQUATIONS)
def test_a_chain_gives_what_one_table_gives(name, cramped):
    whole = run(name, target_tol=1e-6)
    cramped()
    chained = run(name, target_tol=1e-4)
    assert chained._data.generator is None and whole._data.generator is not None
    bars = np.array(chained.error_bars())
    assert (abs(np.array(chained.expect) - whole.expect) <= bars + 1e-6).all() and bars.max() < 1e-4


def test_a_chain_takes_any_operator_and_stores_states(cramped):
    cramped()
    start = 2 * sm + 1j * sz
    result = run("Lindblad", start, e_ops=None)
    exact = qutip.mesolve(H, start, T, **EQUATIONS["Lindblad"], options=TIGHT).states
    assert result._data.generator is None
    assert max((a - b).norm() for a, b in zip(result.states, exact)) < 1e-5


def test_a_jump_at_an_output_time_and_a_pulse_survive_the_division(cramped):
    cramped()
    pulsed = [*H, [sx, lambda t: 1.0 * (t > 41) + 20 * np.exp(-(((t - 120) / 0.03) ** 2))]]
    result = solve(pulsed, up, T, [0.1 * sm], e_ops=sz, options={"rank": "auto"})
    exact = qutip.mesolve(pulsed, up, T, [0.1 * sm], e_ops=sz, options=TIGHT | {"max_step": 0.02})
    assert result._data.generator is None
    np.testing.assert_allclose(result.expect[0], exact.expect[0], atol=1e-5)


def test_a_chained_result_is_compared_verified_and_saved(cramped, tmp_path):
    cramped()
    result = run("Lindblad")
    assert result._data.generator is None
    qutip.qsave(result, tmp_path / "result")
    for each in result, qutip.qload(tmp_path / "result"):
        assert each.compare_mesolve().agrees and each.p_divisibility.cp_divisible


def test_a_chained_result_says_when_its_functions_have_changed(cramped):
    cramped()
    w = [1.0]
    call = [sz, [sx, lambda t: np.cos(w[0] * t)]], up, T, [0.1 * sm]
    result = solve(*call, e_ops=sz, options={"rank": "auto"})
    w[0] = 2.0
    with pytest.raises(ValueError, match="needs its functions as they were"):
        result.p_divisibility  # noqa: B018


def test_kets_keep_one_table(cramped):
    cramped()
    result = run("Lindblad", ntraj=200, options={})
    assert result.stats["rank"] == 1 and result.compare_mesolve().agrees


def test_a_fault_late_in_a_chain_is_named(cramped):
    cramped()
    with pytest.raises(ValueError, match="Hermitian"):
        late = [*H, [sm, lambda t: max(t - 140, 0.0)]]
        solve(late, up, T, [0.1 * sm], e_ops=sz, options={"rank": "auto"})


@pytest.mark.parametrize("name", ["non-secular", "memory"])
def test_the_memory_does_not_grow_with_the_run(name, monkeypatch):
    monkeypatch.setattr(limits, "_TABLE_BYTES", 1e6)
    peaks = []
    for end in 10, 600, 2400:
        tracemalloc.start()
        run(name, tlist=[0, end], target_tol=1e-3)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
