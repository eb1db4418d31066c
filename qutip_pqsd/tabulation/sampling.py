"""From an `Equation` to its `Generator` over the times of a run."""

import math
from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from ..generator import superoperators
from ..generator.chebyshev import Curves, Signal, choose_breaks, nodes
from ..generator.generator import Generator, Operator, Snapshot
from ..generator.matrices import hermitian_part, is_hermitian, largest, traceless
from ..inputs.channels import real_rate
from ..inputs.equation import Equation, not_hermitian
from ..inputs.terms import Function, Scalar, Varying
from .table import Table

# How many times a coefficient is probed for narrow features. A function that returns a Qobj costs
# far more to call, and gets an eighth of them.
PROBES = 2**14
_MOST_PROBES = 2e7


@cache
def _sketcher(n: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((2, n, 2)) @ [1, 1j]


def _sketch(functions: Sequence[Function], probes: int) -> Signal:
    """One fixed random matrix element of each function: it changes whenever they do."""

    def element(function: Function, t: float) -> complex:
        matrix = function(t)
        left, right = _sketcher(matrix.shape[0])
        return left @ (matrix @ right)

    def evaluate(times: np.ndarray) -> np.ndarray:
        return np.array([[element(f, t) for f in functions] for t in times.tolist()])

    return Signal(" or ".join(dict.fromkeys(f.name for f in functions)), evaluate, probes)


def _signals(sources: Sequence[Scalar | Function], probes: int, least: int) -> list[Signal]:
    signals = [Signal(s.name, s, max(probes, least)) for s in sources if isinstance(s, Scalar)]
    for derived, count in (False, max(probes // 8, least)), (True, 0):
        functions = [s for s in sources if isinstance(s, Function) and s.derived == derived]
        signals += [_sketch(functions, count)] if functions else []
    return signals


def _when(op: Operator, times: np.ndarray, row: int) -> str:
    return "" if op.constant else f" at t = {times[row]:.6g}"


def _split(given: Sequence[Varying], table: Table) -> tuple[dict[int, Snapshot], float]:
    """H and channels for each real coefficient, and the rounding in their rates.

    Only the sum need be a generator: qutip.liouvillian gives terms that are none by themselves.
    """
    total = reduce(Varying.__add__, given)
    terms = []
    for matrix, values in table.expand(total):
        terms += [(matrix, values.real), (1j * matrix, values.imag)]
    op, values = Operator.of(table.enter(total.constant, terms)), table.values
    samples = {row: op.at(values[row]) for row in op.telling_rows(values)}
    scale = max(largest(matrix) for matrix in samples.values())
    for row, matrix in samples.items():
        name = f"The sum of the superoperators in H and sc_ops{_when(op, table.times, row)}"
        superoperators.require_generator(matrix, name, scale)
    parts = {
        int(column): superoperators.split(term) for column, term in zip(op.columns, op.terms())
    }
    return parts, max(superoperators.rounding(matrix) for matrix in samples.values())


def sample(
    equation: Equation, tlist: np.ndarray, max_step: float = math.inf, probes: int = PROBES
) -> Generator:
    """Tabulate and check the equation from tlist[0] to tlist[-1]."""
    sources = equation.sources
    least = math.ceil(2 * (tlist[-1] - tlist[0]) / max_step) if sources else 0
    if least > _MOST_PROBES:
        raise ValueError(
            f"max_step = {max_step:g} asks for {least / 2:.2g} steps, and the limit for a "
            f"time-dependent equation is {_MOST_PROBES / 2:.2g}. Raise it, and put the times of "
            "short pulses into tlist instead."
        )
    breaks = choose_breaks(_signals(sources, probes, least), tlist)
    table = Table(equation.term_sources, nodes(breaks))

    hamiltonian = table.read(equation.H)
    H, values = Operator.of(hamiltonian), table.values
    rows = H.telling_rows(values)
    hermitian = is_hermitian([H.at(values[row]) for row in rows])
    if not hermitian.all():
        raise not_hermitian(_when(H, table.times, rows[~hermitian][0]))

    ops, rates = [], []
    for channel in equation.channels:
        ops.append(Operator.of(table.read(channel.op)))
        if isinstance(channel.rate, Scalar):
            values = channel.rate(table.times)[:, 0]
            rates.append(table.column(real_rate(values, channel.rate.name, table.times)))
        else:
            rates.append((0, channel.rate))
    parts, rounding = (
        _split(equation.superoperators, table) if equation.superoperators else ({}, 0.0)
    )
    for column, part in parts.items():
        hamiltonian.append((part.H, column))
        ops += [Operator.of([(op, 0)]) for op in part.ops]
        rates += [(column, rate) for rate in part.rates]

    curves = Curves.through(breaks, table.values)
    columns = np.array([column for column, _ in rates], int)
    factors = np.array([factor.real for _, factor in rates], float)
    fastest = np.abs(factors * curves.ranges[:, columns]).max(initial=0.0)
    precision = (1e-12 if curves.constant else 1e-8) + (
        min(rounding / fastest, 1e-6) if fastest else 0
    )
    H = Operator.of([(traceless(matrix), column) for matrix, column in hamiltonian])
    if H.constant:
        H = Operator.of([(hermitian_part(H.terms()[0]), 0)])
    return Generator(H, ops, factors, columns, curves, precision)
