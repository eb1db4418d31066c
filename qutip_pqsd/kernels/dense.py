"""The step of a small system: it propagates |psi><psi|, and draws a ket with that mean.

    exp(h G)[|psi><psi|] = sum_k p_k |k><k|,      psi' = sum_k sqrt(p_k) exp(i theta_k) |k>

If some p_k are negative, with moduli summing to q, the weight grows by 1 + 2q, and with
probability q / (1 + 2q) the ket is drawn from those and the weight changes sign.

A Hermitian matrix is n^2 real coordinates: entry (i, i), and for i < j sqrt(2) times the real
part of entry (i, j) at (i, j) and of its imaginary part at (j, i). A propagator has one more row
for each sink, which gives its yield. The propagated state is then divided by its trace.
"""

import math
from typing import NamedTuple

import numpy as np

from ..rounding import ROUNDING
from .algebra import (
    add_scaled,
    clear,
    diagonalise,
    indefinite,
    inner,
    normalise,
    phase,
    signed_parts,
    uniform,
)
from .compiling import inline, kernel, routine
from .lanes import (
    Packs,
    Real,
    abs2,
    any_lane,
    as_complex,
    complexes,
    conj,
    fabs,
    imag,
    real,
    reals,
    sqrt,
    substream,
    times_i,
    where,
)
from .scalars import KEY, RANDOMISED, SURVIVAL, WEIGHT, add_yield, record_rate
from .trail import Trail, is_mark, leave

ROOT2 = math.sqrt(2.0)


class Tables(NamedTuple):
    """The superoperators of each step, in the coordinates above.

    A table of one row serves every step.
    """

    times: np.ndarray  # when each step starts
    widths: np.ndarray
    propagator_rows: np.ndarray  # for each step, its row of `propagators`
    propagators: np.ndarray
    dissipators: np.ndarray  # at the start of each propagator, or one for all
    tolerances: np.ndarray  # eigenvalues of W above minus this are rounding
    negativity_floor: float  # as is this much negative probability in a propagated state
    signed: bool  # whether any rate is ever negative


@inline
def _to_coordinates(psi: Packs, x: Packs) -> None:
    n = len(psi)
    for i in range(n):
        x[i * n + i] = real(psi[i] * conj(psi[i]))
        for j in range(i + 1, n):
            entry = ROOT2 * psi[i] * conj(psi[j])
            x[i * n + j], x[j * n + i] = real(entry), imag(entry)


@inline
def _apply(superoperator: np.ndarray, x: Packs, out: Packs) -> None:
    n = len(out)
    for i in range(n):
        for j in range(i, n):
            re, im = real(0.0), real(0.0)
            for k in range(n * n):
                re += superoperator[i * n + j, k] * x[k]
                im += superoperator[j * n + i, k] * x[k]
            entry = as_complex(re) if i == j else (re + times_i(im)) * (1 / ROOT2)
            out[j, i], out[i, j] = conj(entry), entry


@routine
def _rate_operator(dissipator: np.ndarray, x: Packs, psi: Packs, g: Packs, out: Packs) -> None:
    """out = W = (1 - P) G[P] (1 - P)."""
    _apply(dissipator, x, out)
    n = len(psi)
    for i in range(n):
        g[i] = as_complex(0.0)
        for j in range(n):
            g[i] += out[i, j] * psi[j]
    add_scaled(-0.5 * real(inner(psi, g)), psi, g)
    for i in range(n):
        for j in range(n):
            out[i, j] -= g[i] * conj(psi[j]) + psi[i] * conj(g[j])


@routine
def _drain(propagator: np.ndarray, x: Packs, psi: Packs, matrix: Packs, scalars: Packs) -> Real:
    """Add the yields of a step from x, and divide its image by the trace, which is returned."""
    n, trace = len(psi), real(0.0)
    for sink in range(len(propagator) - n * n):
        share = real(0.0)
        for k in range(n * n):
            share += propagator[n * n + sink, k] * x[k]
        add_yield(scalars, sink, share)
    for i in range(n):
        trace += real(matrix[i, i])
    gone = fabs(trace) < ROUNDING  # then any ket will do
    for i in range(n):
        for j in range(n):
            matrix[i, j] = where(gone, psi[i] * conj(psi[j]), matrix[i, j] * (1.0 / trace))
    scalars[SURVIVAL] *= where(gone, 0.0, trace)
    return trace


@inline
def _draw(matrix: Packs, vectors: Packs, sign: Real, stream: Real, psi: Packs) -> None:
    """Draw psi from the part of a diagonalised state that has this sign."""
    clear(psi)
    for k in range(len(psi)):
        p = sign * real(matrix[k, k])
        amplitude = as_complex(sqrt(where((p > ROUNDING) | ((sign < 0.0) & (p > 0.0)), p, 0.0)))
        if k > 0:
            amplitude *= phase(stream, k)
        for i in range(len(psi)):
            psi[i] += amplitude * vectors[i, k]
    normalise(psi)


@inline
def update_weight(
    tables: Tables,
    step: int,
    least: Real,
    q: Real,
    lowest: Real,
    trace: Real,
    stream: Real,
    scalars: Packs,
) -> Real:
    """Update the weight, and return the sign of the part to draw from.

    `least` is the violation seen in W, and q and `lowest` describe the state's negative part
    after it was divided by its `trace`.
    """
    q = where((least < 0.0) | (q * fabs(trace) > tables.negativity_floor), q, 0.0)
    if not any_lane(q > 0.0):
        return real(1.0)
    # If W turned negative only inside the step, the state's eigenvalue per unit time stands for it.
    unseen = (q > 0.0) & ~(least < 0.0)
    record_rate(
        scalars, tables.times[step], where(unseen, lowest / tables.widths[step], 0.0), unseen
    )
    sign = where(uniform(stream, 0) * (1.0 + 2.0 * q) < q, -1.0, 1.0)
    scalars[WEIGHT] *= sign * (1.0 + 2.0 * q)
    return sign


@kernel
def advance(
    states: np.ndarray,
    all_scalars: np.ndarray,
    trail: Trail,
    tables: Tables,
    first: int,
    last: int,
    clock: int,
    strict: bool,
    matrices: np.ndarray,
    coordinates: np.ndarray,
) -> bool:
    """Take steps first..last. If `strict`, stop at a violation and return False."""
    matrix, vectors, x = complexes(matrices)[0], complexes(matrices)[1], reals(coordinates)
    n = len(matrix)
    for pack in range(len(states)):
        psi, scalars, mark = complexes(states)[pack], reals(all_scalars)[pack], 0
        for step in range(first, last):
            t = tables.times[step]
            stream = substream(scalars[KEY], clock + step)
            _to_coordinates(psi, x)
            least, sign = real(0.0), real(1.0)
            if tables.signed:
                row = min(tables.propagator_rows[step], len(tables.dissipators) - 1)
                dissipator = tables.dissipators[row]
                _rate_operator(dissipator, x, psi, vectors[0], matrix)
                suspect = indefinite(matrix, tables.tolerances[row])
                if any_lane(suspect):
                    _rate_operator(dissipator, x, psi, vectors[0], matrix)
                    diagonalise(matrix, vectors, n)
                    least = where(suspect, signed_parts(matrix, n)[2], 0.0)
                    record_rate(scalars, t, least, least < 0.0)
                    if strict and any_lane(least < 0.0):
                        return False
            propagator, trace = tables.propagators[tables.propagator_rows[step]], real(1.0)
            _apply(propagator, x, matrix)
            if len(propagator) > n * n:
                trace = _drain(propagator, x, psi, matrix, scalars)
            diagonalise(matrix, vectors, n)
            purity = real(0.0)
            for k in range(n):
                purity += abs2(matrix[k, k])
            scalars[RANDOMISED] += 0.5 * fabs(1.0 - purity)
            if tables.signed:
                _, q, lowest = signed_parts(matrix, n)
                sign = update_weight(tables, step, least, q, lowest, trace, stream, scalars)
                if strict and any_lane(fabs(scalars[WEIGHT]) > 1.0):
                    return False
            _draw(matrix, vectors, sign, stream, psi)
            if is_mark(trail, mark, step + 1):
                leave(trail, mark, pack, states, all_scalars)
                mark += 1
    return True
