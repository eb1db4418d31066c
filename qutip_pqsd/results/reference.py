"""Solve a run's equation with QuTiP's master-equation solver."""

import time
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import qutip

from .. import memory
from ..generator import superoperators
from ..generator.generator import Generator, Operator, Snapshot
from ..generator.space import Space
from ..stepping.features import panels
from .data import ResultData, Solution


def _liouvillian(generator: Generator, space: Space, start: float, span: float) -> qutip.QobjEvo:
    """In the time (t - start) / span, and with coefficients of order one.

    QuTiP drops entries below an absolute size, which would otherwise depend on the units.
    """
    peaks = generator.curves.peaks
    values = lru_cache(1)(lambda s: generator.curves(np.array([start + s * span]))[0] / peaks)

    def curve(column: int) -> qutip.Coefficient:
        return qutip.coefficient(lambda t: complex(values(t)[column]))

    def evolving(terms: Iterable[tuple[Any, int]], wrap: Any = space.operator) -> qutip.QobjEvo:
        parts = [[wrap(term * peaks[c]), curve(c)] if c else wrap(term) for term, c in terms]
        return qutip.QobjEvo(parts, compress=False)

    def scaled(op: Operator, factor: float) -> qutip.QobjEvo:
        return evolving((factor * term, c) for term, c in zip(op.terms(), op.columns))

    total = qutip.liouvillian(scaled(generator.H, span))
    for column, group in generator.steady_groups().items():
        total += evolving([(span * superoperators.join(group), column)], space.superoperator)
    for op, factor, c in zip(generator.channels, generator.rate_factors, generator.rate_columns):
        if not op.constant:
            dissipator = qutip.lindblad_dissipator(
                scaled(op, np.sqrt(abs(factor) * peaks[c] * span))
            )
            total += dissipator * curve(c) * float(np.sign(factor))
    return total


def _require_room(data: ResultData, stored: int) -> None:
    generator = data.equation()
    ones = np.ones(generator.curves.series.shape[2])
    ops = [op.at(ones) for op in generator.channels]
    entries = superoperators.entries_needed(Snapshot(generator.H.at(ones), ops, ones))
    entries += sum(float(op.values.size) ** 2 for op in generator.channels if not op.constant)
    memory.require(
        100.0 * entries + 16.0 * generator.n**2 * (20 + 4 * stored),
        f"mesolve in dimension {generator.n:,}",
        "Compare on a smaller version of the system.",
    )


def solve(data: ResultData) -> Solution:
    generator, space, times, began = data.equation(), data.space, data.times, time.time()
    _require_room(data, data.tally.stored)
    compared = {
        k: o
        for k, o in enumerate(data.observables)
        if o.operator or (o.callback and o.callback.is_linear(float(times[-1]), space, generator.n))
    }
    if not (compared or data.tally.stored):
        raise ValueError(
            "This result holds nothing that mesolve could give: no states, and no e_ops that are "
            "linear in the density matrix. Run with an operator in e_ops, or with store_states."
        )

    span = float(times[-1] - times[0]) or 1.0
    options = {
        "method": "dop853",
        "atol": 1e-11,
        "rtol": 1e-8,
        "nsteps": 10**9,
        "normalize_output": False,
    }
    rho = space.operator(data.start.density_matrix())
    with qutip.CoreOptions(auto_tidyup=False):
        solver = qutip.MESolver(_liouvillian(generator, space, times[0], span), options=options)
    solver.start(rho, 0.0)
    # This integrator lands on each time that it is asked for, so it cannot step over a pulse.
    stops = list(panels(generator, times, 0.1, with_hamiltonian=True)[::-1])
    values: dict[int, list[np.ndarray]] = {k: [] for k in compared}
    states, now = [], times[0]
    for index, t in enumerate(times.tolist()):
        while stops and stops[-1] <= t:
            if (stop := stops.pop()) - now > 1e-12 * span:
                rho, now = solver.step((stop - times[0]) / span), stop
        matrix = rho.full()
        for k, o in compared.items():
            if o.operator:
                value = o.operator.at(o.row(index)).multiply(matrix.T).sum()
                values[k].append(value.real if o.real else value)
            elif o.callback:
                values[k].append(o.callback(t, rho))
        if index >= len(times) - data.tally.stored:
            states.append(matrix)
    stats = {
        "solver": "Master Equation Evolution",
        "method": "dop853",
        "run time": time.time() - began,
    }
    return Solution({k: np.array(v) for k, v in values.items()}, np.array(states), stats)
