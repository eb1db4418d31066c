"""Many sparse operators in one set of arrays, and their products with a pack."""

import math
from typing import NamedTuple

import numpy as np

from .algebra import clear, copy, norm2
from .compiling import inline, kernel, routine
from .lanes import (
    Complex,
    Packs,
    abs2,
    any_lane,
    as_complex,
    complexes,
    conj,
    imag,
    real,
    reals,
    times_i,
    where,
)

# Where `drift` may end its series: for a ket, and for terms that are smaller by one and by two
# powers of the noise. Each is far below what the step itself leaves.
KET_ERROR, NOISE_ERROR, SQUARE_ERROR = 1e-6, 1e-5, 1e-4


class OperatorStack(NamedTuple):
    """Operators in CSR form. One that varies is a sum of terms on one pattern."""

    indptr: np.ndarray  # (operators, n + 1), pointing into `indices` and `values`
    indices: np.ndarray
    values: np.ndarray  # rewritten by `refresh`
    first_term: np.ndarray  # (operators + 1); a constant operator has no terms
    columns: np.ndarray  # for each term, which coefficient multiplies it
    offsets: np.ndarray  # and where it starts in `terms`
    terms: np.ndarray


@routine
def refresh(stack: OperatorStack, op: int, coefficients: np.ndarray) -> bool:
    """Bring an operator to the time of these coefficients. Returns whether it varies."""
    first, last = stack.first_term[op], stack.first_term[op + 1]
    values = stack.values[stack.indptr[op, 0] : stack.indptr[op, -1]]
    for term in range(first, last):
        factor, entries = coefficients[stack.columns[term]], stack.terms[stack.offsets[term] :]
        for k in range(len(values)):
            values[k] = factor * entries[k] + (values[k] if term > first else 0.0)
    return last > first


@inline
def row(indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, i: int, x: Packs) -> Complex:
    """Return entry i of a product. Two sums halve the chain of dependent additions."""
    re, im = as_complex(0.0), as_complex(0.0)
    for k in range(indptr[i], indptr[i + 1]):
        value, entry = values[k], x[indices[k]]
        re += value.real * entry
        im += value.imag * entry
    return re + times_i(im)


@routine
def multiply(stack: OperatorStack, op: int, x: Packs, out: Packs) -> None:
    indptr = stack.indptr[op]
    for i in range(len(x)):
        out[i] = row(indptr, stack.indices, stack.values, i, x)


@routine
def _add_drift(
    stack: OperatorStack, op: int, rate: float, l: Complex, x: Packs, out: Packs
) -> None:
    """out += rate (-L+ L / 2 + conj(l) L - |l|^2 / 2) x, in one pass over L."""
    indptr, indices, values = stack.indptr[op], stack.indices, stack.values
    linear, constant = rate * conj(l), 0.5 * rate * abs2(l)
    for i in range(len(x)):
        image = row(indptr, indices, values, i, x)
        out[i] += linear * image - constant * x[i]
        image *= -0.5 * rate
        for k in range(indptr[i], indptr[i + 1]):
            out[indices[k]] += values[k].conjugate() * image


@routine
def drift(
    stack: OperatorStack,
    first: int,
    rates: np.ndarray,
    means: Packs,
    duration: float,
    bound: float,
    tolerance: float,
    x: Packs,
    work: Packs,
) -> None:
    """x = exp(duration A) x by its series, for the channels from operator `first` on.

    A is the dissipative part of the drift, with the expectation values frozen at `means`.
    `bound` is the sum of |rate| |L|^2, and `work` holds two vectors.
    """
    parts = max(1, math.ceil(0.5 * duration * bound))
    for _ in range(parts):
        term, following = work[0], work[1]
        copy(x, term)
        negligible = tolerance**2 * norm2(x)
        live = real(1.0)
        for order in range(1, 60):
            clear(following)
            for j in range(len(rates)):
                if rates[j] != 0.0:
                    _add_drift(stack, first + j, rates[j], means[j], term, following)
            factor, size = live * (duration / (parts * order)), real(0.0)
            for i in range(len(x)):
                entry = factor * following[i]
                term[i] = entry
                x[i] += entry
                size += abs2(entry)
            live = where(size > negligible, 1.0, 0.0)
            if not any_lane(live > 0.0):
                break


@kernel
def expectations(states: np.ndarray, stack: OperatorStack, out: np.ndarray) -> None:
    """<psi|O|psi> for each operator, into out[real or imaginary, operator, pack]."""
    values = reals(out)
    for pack in range(len(states)):
        psi = complexes(states)[pack]
        for op in range(len(stack.indptr)):
            indptr, total = stack.indptr[op], as_complex(0.0)
            for i in range(len(psi)):
                total += conj(psi[i]) * row(indptr, stack.indices, stack.values, i, psi)
            values[0, op, pack], values[1, op, pack] = real(total), imag(total)
