"""Solve a run's master equation directly, sharing as little with the run as possible."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from scipy.integrate import BDF, DOP853

from .. import limits
from ..assembly import PROBES, signals
from ..generator import superoperators
from ..generator.carrier import without_carrier
from ..generator.chebyshev import HAIR, choose_breaks
from ..generator.generator import Generator
from ..generator.matrices import Matrix, apply, as_array, dag, is_dense
from ..inputs.equation import Equation
from ..inputs.terms import Scalar, Varying
from ..redfield.terms import Redfield
from ..stepping.features import SMOOTH, panels
from .data import ResultData, Solution

Derivative = Callable[[float, np.ndarray], np.ndarray]

_MATRICES = 28  # of the size of rho, that the integrator and the derivative hold at once
_RTOL, _ATOL = 1e-8, 1e-11
_EXPONENTIATED = 16  # up to this dimension, a constant equation is solved by its exponential
_STIFF = 1e5  # the fastest rate times the span, from which on a small system is solved implicitly
_PROBES = 3 * PROBES // 2 + 1  # at other times than those of the run
_LARGEST_SUPEROPERATOR = 2e7  # entries, which take about 400 MB


def _fastest(matrix: Matrix) -> Matrix:
    return as_array(matrix) if is_dense(matrix) or matrix.shape[0] <= _EXPONENTIATED else matrix


def _right(rho: np.ndarray, matrix: Matrix) -> np.ndarray:
    """rho times the adjoint of the matrix."""
    return apply(matrix.conj(), np.ascontiguousarray(rho.T)).T


def _commutator(H: Matrix, rho: np.ndarray) -> np.ndarray:
    return -1j * (apply(H, rho) - _right(rho, H))


def _channel(L: Matrix, rho: np.ndarray) -> np.ndarray:
    left, adjoint = apply(L, rho), L.conj().T
    return _right(left, L) - (apply(adjoint, left) + _right(_right(rho, L), adjoint)) / 2


def _coupling(X: Matrix, Y: Matrix, rho: np.ndarray) -> np.ndarray:
    left, right, adjoint = apply(Y, rho), _right(rho, Y), X.conj().T
    return _right(left, X) + apply(X, right) - apply(adjoint, left) - _right(right, adjoint)


def _super(matrix: Matrix, rho: np.ndarray) -> np.ndarray:
    return (matrix @ rho.T.ravel()).reshape(rho.shape).T


def _from_tables(generator: Generator) -> Derivative:
    """In the generator's basis. For a constant equation these are the inputs themselves."""
    groups = {
        column: superoperators.join(group)
        for column, group in generator.steady_groups().items()
        if superoperators.entries_needed(group)
        < min(len(group.ops) * generator.n**3, _LARGEST_SUPEROPERATOR)
    }
    single = [
        j
        for j, op in enumerate(generator.channels)
        if not (op.constant and generator.rate_columns[j] in groups)
    ]
    ops = [generator.H, *generator.operators]
    fixed = {id(op): _fastest(op.terms()[0]) for op in ops if op.constant}

    def derivative(t: float, rho: np.ndarray) -> np.ndarray:
        row = generator.row(t)
        H, *rest = (fixed[id(op)] if op.constant else _fastest(op.matrix(row)) for op in ops)
        out, rates = _commutator(H, rho), generator.rates(row)
        for column, matrix in groups.items():
            out += row[column].real * _super(matrix, rho)
        for j in single:
            out += rates[j] * _channel(rest[j], rho)
        for X, Y in zip(rest[len(rates) :: 2], rest[len(rates) + 1 :: 2]):
            out += _coupling(X, Y, rho)
        return out + _super(generator.tensor.matrix(row), rho) if generator.tensor else out

    return derivative


def _evaluator(op: Varying) -> Callable[[float], Matrix]:
    constant, terms = _fastest(op.constant), [(_fastest(m), f.function) for m, f in op.terms]

    def at(t: float) -> Matrix:
        parts = [m * f(t) for m, f in terms] + [_fastest(f(t)) for f in op.functions]
        return sum(parts, constant)

    return at


def _from_functions(equation: Equation, data: ResultData) -> tuple[Derivative, np.ndarray]:
    """In the user's basis. Also the times between which all the functions are smooth."""
    breaks = choose_breaks(signals(equation, data.times, _PROBES), data.times)
    redfield = Redfield(equation, data.times, breaks, _PROBES) if equation.baths else None
    H, supers = _evaluator(equation.H), list(map(_evaluator, equation.superoperators))
    channels = [(_evaluator(op), rate) for op, rate in equation.channels]

    def baths(redfield: Redfield, t: float, rho: np.ndarray) -> np.ndarray:
        basis = np.eye(len(rho)) if redfield.basis is None else redfield.basis
        rho, now = dag(basis) @ rho @ basis, np.array([t])
        if equation.approximation.secular:
            return basis @ _super(redfield.tensors(now)[0], rho) @ dag(basis)
        return basis @ sum(_coupling(X, Y, rho) for X, Y in redfield.pairs(now)[0]) @ dag(basis)

    def derivative(t: float, rho: np.ndarray) -> np.ndarray:
        out = _commutator(H(t), rho)
        for L, rate in channels:
            out += np.real(rate.function(t) if isinstance(rate, Scalar) else rate) * _channel(
                L(t), rho
            )
        for matrix in supers:
            out += _super(matrix(t), rho)
        return out + baths(redfield, t, rho) if redfield else out

    return derivative, redfield.breaks if redfield else breaks


def _exponentiate(
    derivative: Derivative, rho: np.ndarray, times: np.ndarray
) -> Iterator[np.ndarray]:
    units = np.eye(rho.size, dtype=complex).reshape(-1, *rho.shape)
    matrix = np.array([derivative(times[0], unit).ravel() for unit in units]).T
    propagator, known = np.eye(rho.size), 0.0
    for width in np.diff(times, prepend=times[0]):
        if abs(width - known) > 1e-13 * width:
            propagator, known = scipy.linalg.expm(width * matrix), width
        rho = (propagator @ rho.ravel()).reshape(rho.shape)
        yield rho


def _integrate(
    derivative: Derivative, rho: np.ndarray, times: np.ndarray, stops: np.ndarray, method: Any
) -> Iterator[np.ndarray]:
    """The integrator lands on each stop, so it cannot step over a pulse."""
    span, shape, size = (times[-1] - times[0]) or 1.0, rho.shape, np.abs(rho).max()

    def scaled(s: float, flat: np.ndarray, start: float, end: float) -> np.ndarray:
        hair = HAIR * (end - start)
        t = min(max(start + s * span, start + hair), end - hair)
        return span * derivative(t, flat.reshape(shape)).ravel()

    now, step = times[0], None
    for t in times:
        for stop in [*stops[np.searchsorted(stops, now, "right") : np.searchsorted(stops, t)], t]:
            if (width := (stop - now) / span) > 1e-12:
                function, first = partial(scaled, start=now, end=stop), step and min(step, width)
                stepper = method(
                    function, 0, rho.ravel(), width, rtol=_RTOL, atol=_ATOL * size, first_step=first
                )
                while stepper.status == "running":
                    if failure := stepper.step():
                        raise ValueError(f"The reference failed near t = {now:.6g}: {failure}")
                rho, now, step = stepper.y.reshape(shape), stop, stepper.h_abs
        yield rho


def _tables_because(data: ResultData, generator: Generator) -> str:
    """Why the user's functions cannot serve, if they cannot."""
    if data.source is None:
        return "a loaded result does not hold your functions"
    if not data.source.is_unchanged():
        return "your functions no longer give the values that they gave in the run"
    if data.source.equation.approximation.bath_memory:
        return "the memory of the baths is integrated only once"
    return "the energies are too large for direct integration" * (generator.carrier is not None)


def _states(data: ResultData) -> tuple[Iterator[np.ndarray], str]:
    """At each time, and why they rest on the run's tables if they do."""
    times, rho = data.times, data.start.density_matrix()
    generator = without_carrier(data.equation(), float(np.ptp(times)))
    stops = panels(generator, times, SMOOTH, with_hamiltonian=True)
    stiffness = generator.strengths(generator.curves.peaks[None]).sum() * np.ptp(times)
    method = BDF if stiffness > _STIFF and generator.n <= _EXPONENTIATED else DOP853
    varies = data.source.equation.may_vary if data.source else not generator.constant
    reason = _tables_because(data, generator) if varies else ""
    if varies and data.source and not reason:
        derivative, breaks = _from_functions(data.source.equation, data)
        return _integrate(derivative, rho, times, np.union1d(stops, breaks), method), ""

    derivative, rho = _from_tables(generator), dag(generator.from_lab(dag(generator.from_lab(rho))))
    if generator.constant and generator.n <= _EXPONENTIATED:
        inner = _exponentiate(derivative, rho, times)
    else:
        inner = _integrate(derivative, rho, times, stops, method)
    turns = (partial(generator.to_lab, elapsed=t - times[0]) for t in times)
    return (dag(turn(dag(turn(rho)))) for turn, rho in zip(turns, inner)), reason


def solve(data: ResultData) -> Solution:
    n, space, times, began = data.equation().n, data.space, data.times, time.time()
    limits.require(
        16.0 * n**2 * (_MATRICES + 4 * data.tally.stored),
        f"mesolve in dimension {n:,}",
        "Compare on a smaller version of the system.",
    )
    compared = {
        k: o
        for k, o in enumerate(data.observables)
        if o.operator or (o.callback and o.callback.is_linear(float(times[-1]), space, n))
    }
    if not (compared or data.tally.stored):
        raise ValueError(
            "This result holds nothing that mesolve could give: no states, and no e_ops that are "
            "linear in the density matrix. Run with an operator in e_ops, or with store_states."
        )
    values: dict[int, list[np.ndarray]] = {k: [] for k in compared}
    (evolution, reason), states = _states(data), []
    for index, (t, rho) in enumerate(zip(times.tolist(), evolution)):
        for k, o in compared.items():
            if o.operator:
                value = o.operator.at(o.row(index)).multiply(rho.T).sum()
                values[k].append(value.real if o.real else value)
            elif o.callback:
                values[k].append(o.callback(t, space.operator(rho)))
        if index >= len(times) - data.tally.stored:
            states.append(rho)
    stats = {
        "solver": "Master Equation Evolution",
        "run time": time.time() - began,
        "method": "operator form",
        "tables": reason,
    }
    return Solution({k: np.array(v) for k, v in values.items()}, np.array(states), stats)
