"""This module turns an `Equation` into its `Generator`, the arrays that the integrators use.

Each function of time is replaced by a table of polynomials over the times of the run, and each bath
by its operators X and Y.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from .errors import require_numbers
from .generator import superoperators
from .generator.curves import Curves, Signal, choose_breaks, first_pole, probe_times
from .generator.generator import Generator
from .generator.matrices import (
    Snapshot,
    diagonal,
    hermitian_part,
    is_hermitian,
    largest,
    random_vectors,
    traceless,
)
from .generator.polynomials import nodes
from .generator.tabulated import Tabulated
from .generator.terms import Channel
from .inputs.channels import real_rate
from .inputs.equation import Equation, not_hermitian
from .inputs.table import Table
from .inputs.varying import Function, Scalar, Varying
from .limits import MOST_STEPS
from .redfield.levels import Levels
from .redfield.readings import History
from .redfield.terms import MEMORY_PRECISION, TOLERANCE, Redfield, Terms
from .rounding import INPUT_ROUNDING

# How many times a coefficient is probed for narrow features. A function that returns a Qobj costs
# far more to call, and gets an eighth of them.
PROBES = 2**14
_TIME_SCALES = 1e-18, 1e9  # from attoseconds to decades, in seconds
# What is unknown of a rate, relative to the largest: a margin above the tolerance of the tables.
# A superoperator's own rounding adds to that, up to a limit.
_TABLE_PRECISION, _COARSEST_ROUNDING = 1e-8, 1e-6


def _signal_of_functions(functions: Sequence[Function], probes: np.ndarray) -> Signal:
    """Return a signal that changes whenever one of these matrix functions does.

    It consists of one fixed random matrix element of each.
    """

    def element(function: Function, t: float) -> complex:
        matrix = function(t)
        left, right = random_vectors(matrix.shape[0])
        return left @ (matrix @ right)

    def evaluate(times: np.ndarray) -> np.ndarray:
        return np.array([[element(f, t) for f in functions] for t in times.tolist()])

    return Signal(" or ".join(dict.fromkeys(f.name for f in functions)), evaluate, probes)


def signals(equation: Equation, tlist: np.ndarray, probes: int, least: int = 0) -> list[Signal]:
    """Return the inputs that depend on time. Each is probed at `least` times, or more."""
    sources, fine = equation.sources, probe_times(tlist, max(probes, least))
    found = [Signal(s.name, s, fine) for s in sources if isinstance(s, Scalar)]
    functions = [s for s in sources if isinstance(s, Function)]
    if functions:
        found.append(_signal_of_functions(functions, probe_times(tlist, max(probes // 8, least))))
    return found


def _refuse_poles(equation: Equation, found: list[Signal], breaks: np.ndarray) -> None:
    """Refuse a coefficient that cannot be integrated. A channel's operator counts squared."""
    amplitudes = {source for channel in equation.channels for source in channel.op.sources}
    poles = [(first_pole(s, breaks, 1 + (s.evaluate in amplitudes)), s.name) for s in found]
    if times := [pole for pole in poles if pole[0] is not None]:
        t, name = min(times)
        raise ValueError(
            f"{name} has a pole at t = {t:.6g}, where its integral diverges. The equation does not "
            "say how to continue a state through it, so end tlist before that time."
        )


def _when(op: Tabulated, times: np.ndarray, row: int) -> str:
    return "" if op.constant else f" at t = {times[row]:.6g}"


def _split(given: Sequence[Varying], table: Table) -> tuple[dict[int, Snapshot], float]:
    """Split the superoperators into H and channels for each real coefficient.

    The second value is the rounding error of the rates, which any defect of the sum shows too.

    Only the sum need be a generator: qutip.liouvillian gives terms that are none by themselves.
    """
    total = reduce(Varying.__add__, given)
    terms = []
    for matrix, values in table.expand(total):
        terms += [(matrix, values.real), (1j * matrix, values.imag)]
    op, values = Tabulated.of(table.enter(total.constant, terms)), table.values
    samples = {row: op.sparse(values[row]) for row in op.spanning_rows(values)}
    scale = max(largest(matrix) for matrix in samples.values())
    rounding = 0.0
    for row, matrix in samples.items():
        name = f"The sum of the superoperators in H and the channels{_when(op, table.times, row)}"
        defect = superoperators.require_generator(matrix, name, scale)
        # The errors that add up to a defect can be a few times as large, with either sign.
        rounding = max(rounding, 4 * defect, superoperators.rounding(matrix))
    parts = {
        int(column): superoperators.split(term) for column, term in zip(op.columns, op.terms())
    }
    return parts, rounding


def assemble(
    equation: Equation,
    tlist: np.ndarray,
    max_step: float = math.inf,
    probes: int = PROBES,
    history: History | None = None,
    tolerance: float = TOLERANCE,
    keep_tensor: bool = False,
    reader: Callable[..., Any] = Redfield,
    evolved: bool = False,
) -> Generator:
    """Tabulate and check the equation from tlist[0] to tlist[-1].

    max_step: no feature that lasts this long may be missed.
    probes: at how many times each coefficient is searched for narrow features.
    history: what the baths remember from earlier calls.
    tolerance: the error in the state that the tables of the baths may cause.
    keep_tensor: whether constant secular terms stay one superoperator, and are not split.
    reader: the class that makes the terms of the baths. The default ignores any window.
    evolved: whether a state is to be evolved, which cannot pass a pole. A verdict on rates can.
    """
    least = math.ceil(2 * (tlist[-1] - tlist[0]) / max_step) if equation.may_vary else 0
    if least > MOST_STEPS:
        raise ValueError(
            f"max_step = {max_step:g} asks for {least / 2:.2g} steps, and the limit for a "
            f"time-dependent equation is {MOST_STEPS / 2:.2g}. Raise it, and put the times of "
            "short pulses into tlist instead."
        )
    varying = signals(equation, tlist, probes, least)
    breaks = choose_breaks(varying, tlist)
    if evolved:
        _refuse_poles(equation, varying, breaks)
    redfield = None
    if equation.baths:
        redfield = reader(
            equation, tlist, breaks, max(probes, least), history, min(tolerance, TOLERANCE)
        )
        breaks = redfield.breaks
    table = Table(equation.sources, nodes(breaks))

    hamiltonian = table.read(equation.H)
    H, values = Tabulated.of(hamiltonian), table.values
    rows = H.spanning_rows(values)
    hermitian = is_hermitian([H.sparse(values[row]) for row in rows])
    if not hermitian.all():
        raise not_hermitian(_when(H, table.times, rows[~hermitian][0]))

    ops, rates = [], []
    for channel in equation.channels:
        ops.append(Tabulated.of(table.read(channel.op)))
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
        ops += [Tabulated.of([(op, 0)]) for op in part.ops]
        rates += [(column, rate) for rate in part.rates]

    baths = redfield.enter(table, keep_tensor) if redfield else Terms([], {})

    curves = Curves.through(breaks, table.values)
    columns = np.array([column for column, _ in rates], int)
    factors = np.array([factor.real for _, factor in rates], float)
    fastest = np.abs(factors * curves.ranges[:, columns]).max(initial=0.0)
    precision = INPUT_ROUNDING if curves.constant else _TABLE_PRECISION
    precision += min(rounding / fastest, _COARSEST_ROUNDING) if fastest else 0
    precision += MEMORY_PRECISION * equation.approximation.bath_memory
    H = Tabulated.of([(traceless(matrix), column) for matrix, column in hamiltonian])
    if H.constant:
        H = Tabulated.of([(hermitian_part(H.terms()[0]), 0)])
    generator = Generator(
        H, [Channel(*each, curves) for each in zip(ops, factors, columns)], curves, precision
    )
    if redfield and redfield.basis is not None:
        # Superoperators may have added to H. What they add is turned like any other term.
        added = [(part.H, column) for column, part in parts.items()] or [(0 * H.terms()[0], 0)]
        generator = replace(generator, H=Tabulated.of(added)).in_basis(redfield.basis)
        energies = diagonal(redfield.levels.eigenvalues[0])
        generator = generator.plus(Snapshot(energies, [], np.zeros(0)))
    for column, part in baths.channels.items():
        generator = generator.plus(part, column)
    error = rounding + baths.error_rate + (redfield.report() if redfield else 0.0)
    require_numbers(error, "The error of the baths in a_ops")
    return replace(generator.with_terms(baths.terms), error_rate=error)


def is_constant(equation: Equation) -> bool:
    """Return whether the equation is constant in time, for callers that were given no times.

    A spectrum is probed over many scales of time.
    """
    if equation.sources or equation.approximation.bath_memory:
        return False
    timed = [bath.spectrum for bath in equation.baths if bath.spectrum.timed]
    times = np.r_[0, np.geomspace(*_TIME_SCALES, PROBES // 8)]
    levels = timed and Levels(equation.H, times, times[[0, -1]])
    return not (levels and any(levels.depends_on_time(spectrum, 1) for spectrum in timed))
