import pytest
import qutip
from support import sm, sx

from qutip_pqsd import PSDESolver


@pytest.mark.parametrize(
    "other", [qutip.MESolver, qutip.SSESolver, qutip.NonMarkovianMCSolver, qutip.BRSolver]
)
def test_each_option_of_qutip_is_taken_or_refused_with_a_reason(other):
    options = dict(other.solver_options)
    for integrator in other.avail_integrators().values():
        options |= integrator.integrator_options
    del options["method"]
    for key, value in options.items():
        try:
            PSDESolver(sx, [sm], options={key: value})
        except KeyError as error:
            assert "does not apply to psdesolve" in str(error)


def test_options_are_checked_whenever_they_are_set():
    solver = PSDESolver(sx, [sm], options={"dt": 0.1})
    solver.options = {"store_states": True}
    assert solver.options["dt"] == 0.1 and solver.options["store_states"]
    with pytest.raises(KeyError, match="max_step"):
        solver.options["maxstep"] = 1
    del solver.options["dt"]
    assert solver.options["dt"] is None
