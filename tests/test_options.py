import pytest
import qutip
from support import sm, sx

from qutip_pqsd import PSDESolver


@pytest.mark.parametrize(
    "other",
    [qutip.MESolver, qutip.SMESolver, qutip.SSESolver, qutip.NonMarkovianMCSolver, qutip.BRSolver],
)
def test_each_option_of_qutip_is_taken_with_one_warning(other):
    options = dict(other.solver_options)
    for integrator in other.avail_integrators().values():
        options |= integrator.integrator_options
    with pytest.warns(UserWarning, match=f"no effect here.*method='{options['method']}'") as caught:
        solver = PSDESolver(sx, [sm], options=options)
    assert len(caught) == 1 and solver.options["method"] == "auto"
    assert "store_final_state" not in str(caught[0].message)


def test_options_are_checked_whenever_they_are_set():
    solver = PSDESolver(sx, [sm], options={"dt": 0.1})
    solver.options = {"store_states": True}
    assert solver.options["dt"] == 0.1 and solver.options["store_states"]
    with pytest.raises(KeyError, match="max_step"):
        solver.options["maxstep"] = 1
    del solver.options["dt"]
    assert solver.options["dt"] is None
