"""A new method, written by the recipe of the architecture page, which shows its class."""

import numpy as np
import pytest
import qutip
from support import master, sm, solve, sx, sz, up

from qutip_pqsd import PSDESolver
from qutip_pqsd.integrators import METHODS
from qutip_pqsd.integrators.method import Mesh, Method
from qutip_pqsd.kernels import scalars
from qutip_pqsd.seeds import uniform


class Jumps(Method):
    """Quantum jumps by Euler's rule, for a constant equation with no negative rate."""

    name, order, cost = "jumps", 1, 1e-7

    @classmethod
    def mesh(cls, job, rank, rates):
        return Mesh(np.unique(job.times), 6.0)

    @classmethod
    def seconds(cls, job, rank, steps):
        return 0.0, cls.cost * steps

    def __init__(self, job, plan):
        super().__init__(job, plan)
        H, ops, rates = job.generator.snapshot(0.0)
        self.ops = np.array([rate**0.5 * op.toarray() for op, rate in zip(ops, rates)])
        self.drift = -1j * H.toarray() - sum(op.conj().T @ op for op in self.ops) / 2

    def advance(self, block, first, last, strict):
        psi, each = block.kets(), np.arange(block.count)
        for step in range(first, last):
            h = self.steps.widths[step]
            branches = np.array(
                [psi + h * psi @ self.drift.T, *(h**0.5 * psi @ self.ops.swapaxes(1, 2))]
            )
            odds = (np.abs(branches) ** 2).sum(axis=2)
            drawn = uniform(block.keys, block.clock + step) * odds.sum(axis=0)
            chosen = (odds.cumsum(axis=0) < drawn).sum(axis=0)
            psi = branches[chosen, each] / np.sqrt(odds[chosen, each, None])
            block.add(scalars.LOST_TRACE, 1 - odds.sum(axis=0))
            block.add(scalars.RANDOMISED, odds[1:].sum(axis=0))
        block.set_kets(psi)
        return True


@pytest.fixture(autouse=True)
def _in_the_table(monkeypatch):
    monkeypatch.setitem(METHODS, "jumps", (Jumps,))


def test_the_loop_measures_and_refines_a_method_that_it_does_not_know():
    call = sx, up, np.linspace(0, 2, 3), [(sm, 1)]
    more = {"e_ops": sz, "ntraj": 10**6, "target_tol": 0.01, "options": {"method": "jumps"}}
    result, exact = solve(*call, **more), master(*call, [sz])[0]
    assert result.stats["method"] == "jumps" and result.stats["num_steps"] > 12
    assert result.stats["end_condition"] == "target tolerance reached"
    assert (abs(result.expect[0] - exact) <= result.error_bars(0.9999)[0]).all()


def test_step_goes_through_the_same_loop():
    solver = PSDESolver(sx, [0 * sm], options={"method": "jumps"})
    solver.start(up, 0, seed=1)
    # With the six steps of its first guess, the method would be off by 0.017.
    assert qutip.expect(sz, solver.step(1)) == pytest.approx(np.cos(2), abs=2e-3)
