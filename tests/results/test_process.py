"""A superoperator as the initial state."""

import numpy as np
import pytest
import qutip
from support import TIGHT, random_hermitian, random_operator, sm, solve, sx, sz, up

from qutip_pqsd import PSDESolver

pytestmark = pytest.mark.filterwarnings("ignore::qutip_pqsd.ValidityWarning")
H, ONE = [sz + 0.3 * sx, [sx, lambda t: np.cos(2 * t)]], qutip.to_super(qutip.qeye(2))
BATHS = [(sx + sz, qutip.DrudeLorentzEnvironment(1.0, 0.02, 3.0).approximate("pade", Nk=1))]


@pytest.mark.parametrize("period", [None, np.pi])
def test_the_states_are_those_of_mesolve(period):
    rng, dims = np.random.default_rng(0), [[2, 2], [2, 2]]
    H0, H1 = (qutip.Qobj(random_hermitian(4, rng).full(), dims=dims) for _ in range(2))
    L, A, B = (qutip.Qobj(random_operator(4, rng).full(), dims=dims) for _ in range(3))
    call = [H0, [H1, lambda t: np.cos(2 * t)]], qutip.sprepost(A, B), [0.5, 1, 9], [0.3 * L]
    result = solve(*call, period=period)
    for found, expected in zip(
        result.states, qutip.mesolve(*call, options=TIGHT).states, strict=True
    ):
        assert found.dims == expected.dims and (found - expected).norm("max") < 1e-5
    comparison = result.compare_mesolve()
    assert comparison.agrees and comparison.reference.solver == "mesolve"


@pytest.mark.parametrize(
    "keywords",
    [{}, {"period": np.pi}, {"bath_memory": True}, {"bath_memory": True, "period": np.pi}],
)
@pytest.mark.parametrize("H", [H, H[0]])
def test_the_map_takes_any_state_where_a_run_does(H, keywords):
    call, rho = {"tlist": [0, 1, 1, 25], "a_ops": BATHS, **keywords}, qutip.rand_dm(2, seed=3)
    result = solve(H, ONE, **call)
    for process, state in zip(result.states, solve(H, rho, **call, seeds=None).states, strict=True):
        assert (process(rho) - state).norm("max") < 1e-5
    assert result.stats["bias"] < 1e-5 and result.compare_mesolve().agrees


def test_only_the_last_map_may_be_kept_and_a_carrier_is_put_back():
    options = {"store_states": False, "store_final_state": True}
    result = solve(1e10 * sz, ONE, np.linspace(0, 1, 2001), [sm], options=options)
    assert result.states is None
    coherence = result.final_state(sm)[1, 0]
    assert coherence == pytest.approx(np.exp(2e10j - 0.5), abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"e_ops": [sz]}, "apply each of result.states"),
        ({"e_ops": sz}, "apply each of result.states"),
        ({"options": {"rank": 1}}, "evolved at full rank"),
        ({"options": {"keep_runs_results": True}}, "evolved at full rank"),
        ({"psi0": qutip.to_super(qutip.qeye(3))}, "psi0 has dims"),
        ({"psi0": np.nan * ONE}, "psi0 has entries that are NaN"),
    ],
)
def test_what_a_map_cannot_give_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"H": H, "psi0": ONE, "tlist": [0, 1], "c_ops": [sm]} | call)


def test_a_map_has_no_trajectories_to_step_or_merge():
    with pytest.raises(TypeError, match="Give it to `run`"):
        PSDESolver(H, [sm]).start(ONE, 0)
    with pytest.raises(ValueError, match="no trajectories to merge"):
        solve(H, ONE, [0, 1], [sm]) + solve(H, up, [0, 1], [sm], ntraj=4)
