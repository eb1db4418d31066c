import pytest
import qutip
from support import sm, sx, up

from qutip_pqsd import InputWarning, PSDESolver


@pytest.mark.parametrize(
    "other",
    [qutip.MESolver, qutip.SMESolver, qutip.SSESolver, qutip.NonMarkovianMCSolver, qutip.BRSolver],
)
@pytest.mark.filterwarnings("error")
def test_options_that_tune_another_integrator_are_listed_without_a_warning(other):
    options = dict(other.solver_options)
    for integrator in other.avail_integrators().values():
        options |= integrator.integrator_options
    solver = PSDESolver(sx, [sm], options=options | {"progress_bar": "", "nsteps": 5})
    assert solver.options["method"] == "auto"
    unused = solver.run(up, [0, 0.1], e_ops=sx).stats["unused options"]
    assert {"method", "nsteps"} <= set(unused) and "store_final_state" not in unused
    solver.options = {"method": "dense", "nsteps": None}
    assert not {"method", "nsteps"} & set(solver.run(up, [0, 0.1]).stats["unused options"])


@pytest.mark.parametrize("option", [{"improved_sampling": True}, {"bitgenerator": "MT19937"}])
def test_options_that_ask_for_another_sample_warn(option):
    with pytest.warns(InputWarning, match=f"{next(iter(option))}'. has no effect here") as caught:
        PSDESolver(sx, [sm], options=option | {"nsteps": 5})
    assert len(caught) == 1 and "nsteps" not in str(caught[0].message)


def test_options_are_checked_whenever_they_are_set():
    solver = PSDESolver(sx, [sm], options={"dt": 0.1})
    solver.options = {"store_states": True}
    assert solver.options["dt"] == 0.1 and solver.options["store_states"]
    with pytest.raises(KeyError, match="max_step"):
        solver.options["maxstep"] = 1
    del solver.options["dt"]
    assert solver.options["dt"] is None
