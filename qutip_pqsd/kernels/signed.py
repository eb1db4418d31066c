"""The kick of all channels together on a ket, as is needed when a rate is negative.

Freeze l_j = <L_j>, let J[rho] = sum_j c_j (L_j - l_j) rho (L_j - l_j)+, and let E be half a step
of the dissipative drift. With a = E psi, the step is, to second order,

    rho' = E (|a><a| + h J[|a><a| + h W / 2]) E+.

The inner bracket is replaced by one random ket phi that has it as its mean. What is left has rank
at most m + 1. It is diagonalised in the span of its vectors, and a ket is drawn from it as in
`dense`. Where W >= 0 at psi and at phi, its negative part is of third order, and is left out.
"""

import math
from typing import NamedTuple

import numpy as np

from ..rounding import ROUNDING
from .algebra import (
    add_scaled,
    clear,
    copy,
    diagonalise,
    inner,
    norm2,
    normalise,
    phase,
    signed_parts,
    uniform,
)
from .compiling import inline, routine
from .lanes import (
    Mask,
    Packs,
    Real,
    abs2,
    any_lane,
    as_complex,
    conj,
    fabs,
    real,
    sqrt,
    substream,
    where,
)
from .operators import KET_ERROR, SQUARE_ERROR, OperatorStack, drift, multiply
from .scalars import DROPPED, LOST_TRACE, MOST_DROPPED, RANDOMISED, WEIGHT, record_rate

# NumPy integers: Numba would compile a routine anew for each plain one.
_POSITIVE, _NEGATIVE, _LARGEST, _REST = np.arange(4)
TILE = 32  # levels of a pack that are handled at once, and stay in the first cache
# The size of W, sum |c_j| |v_j|^2 over negative and over all rates, and sum |c_j| |L_j psi|^2.
Spectrum = tuple[int, Real, Real, Real]


class Span(NamedTuple):
    """The matrix sum_j weights_j |v_j><v_j|, and room to diagonalise it."""

    vectors: Packs  # (m + 1, n)
    weights: Packs
    factor: Packs  # R of the vectors' QR factorisation
    matrix: Packs
    rotation: Packs
    amplitudes: Packs
    tile: Packs  # (m + 1, TILE)


@routine
def _factorise(span: Span, count: int) -> None:
    """R of the first `count` vectors, by Householder reflections on one tile of rows at a time.

    A tile stays in the cache, so the vectors are read only once. Q is never formed.
    """
    v, factor, n = span.vectors, span.factor, span.vectors.shape[1]
    for j in range(count):
        clear(factor[j])
    for start in range(0, n, TILE):
        rows = min(TILE, n - start)
        tile = span.tile
        for j in range(count):
            for i in range(rows):
                tile[j, i] = v[j, start + i]
        for j in range(count):
            old = real(factor[j, j])
            new = sqrt(old * old + norm2(tile[j, :rows]))
            live = new > 1e-140  # its square has not underflowed
            over, over_sum = where(live, 1.0 / new, 0.0), where(live, 1.0 / (old + new), 0.0)
            factor[j, j] = as_complex(new)
            for k in range(j + 1, count):
                entry = factor[k, j]
                reflected = (old * entry + inner(tile[j, :rows], tile[k, :rows])) * over
                factor[k, j] = where(live, reflected, entry)
                add_scaled(-(entry + reflected) * over_sum, tile[j, :rows], tile[k, :rows])


@routine
def _diagonalise(span: Span, count: int) -> int:
    """Diagonalise over the first `count` vectors, and return the size of the problem.

    With fewer vectors than dimensions, that is done in the basis Q of their span.
    """
    v, factor, matrix = span.vectors, span.factor, span.matrix
    n = v.shape[1]
    size = min(n, count)
    if count < n:
        _factorise(span, count)
    coordinates = factor if count < n else v
    for a in range(size):
        for b in range(a + 1):
            total = as_complex(0.0)
            for j in range(count):
                total += real(span.weights[j]) * coordinates[j, a] * conj(coordinates[j, b])
            matrix[a, b], matrix[b, a] = total, conj(total)
    diagonalise(matrix, span.rotation, size)
    return size


@routine
def _draw(span: Span, size: int, part: int, stream: Real, out: Packs) -> None:
    """out = sum_k sqrt|p_k| exp(i theta_k) |k> over one part of the spectrum."""
    largest, place = real(0.0), real(-1.0)
    for k in range(size):
        p = real(span.matrix[k, k])
        largest, place = where(p > largest, p, largest), where(p > largest, k, place)
    in_span, floor = size < len(out), real(0.0)
    if in_span:
        for j in range(size):
            floor += ROUNDING * fabs(real(span.weights[j])) * norm2(span.factor[j, :size])
    clear(span.amplitudes)
    for k in range(size):
        p = real(span.matrix[k, k]) * (-1.0 if part == _NEGATIVE else 1.0)
        if part >= _LARGEST:
            is_largest = (place > k - 0.5) & (place < k + 0.5)
            p = where(is_largest if part == _LARGEST else ~is_largest, p, 0.0)
        # Without Q, an eigenvector is had as the matrix times itself, over its eigenvalue.
        amplitude = where(p > floor, 1.0 / sqrt(p) if in_span else sqrt(p), 0.0) * phase(stream, k)
        for i in range(size):
            span.amplitudes[i] += amplitude * span.rotation[i, k]
    clear(out)
    for j in range(size):
        if in_span:
            overlap = inner(span.factor[j, :size], span.amplitudes)
            add_scaled(real(span.weights[j]) * overlap, span.vectors[j], out)
        else:
            out[j] = span.amplitudes[j]


@routine
def _spectrum(
    stack: OperatorStack, rates: np.ndarray, psi: Packs, means: Packs, span: Span
) -> Spectrum:
    """Diagonalise W at psi."""
    negative_spread, spread, total = real(0.0), real(0.0), real(0.0)
    for j in range(len(rates)):
        v = span.vectors[j]
        multiply(stack, 1 + j, psi, v)
        means[j] = inner(psi, v)
        add_scaled(-means[j], psi, v)
        span.weights[j] = as_complex(rates[j])
        variance = norm2(v)
        spread += abs(rates[j]) * variance
        negative_spread -= min(rates[j], 0.0) * variance
        total += abs(rates[j]) * (variance + abs2(means[j]))
    return _diagonalise(span, len(rates)), negative_spread, spread, total


@inline
def _check_positivity(
    span: Span,
    spectrum: Spectrum,
    tolerances: tuple[float, float],
    asked: Mask,
    t: float,
    h: float,
    scalars: Packs,
) -> tuple[Mask, Real]:
    """Record W's least eigenvalue. Returns where that is a violation, and tr W-."""
    size, negative_spread, _, total = spectrum
    _, negative, least = signed_parts(span.matrix, size)
    beyond_rounding = asked & (least < -tolerances[0] * total)
    total_dropped = scalars[DROPPED] + h * negative
    violated = beyond_rounding & (
        (least < -tolerances[1] * negative_spread) | (total_dropped > MOST_DROPPED)
    )
    scalars[DROPPED] = where(
        beyond_rounding & (~violated | (total_dropped > MOST_DROPPED)),
        total_dropped,
        scalars[DROPPED],
    )
    record_rate(scalars, t, where(beyond_rounding, least, 0.0), violated)
    return violated, negative


@routine
def kick(
    stack: OperatorStack,
    rates: np.ndarray,
    t: float,
    h: float,
    bound: float,
    tolerances: tuple[float, float],
    strict: bool,
    stream: Real,
    psi: Packs,
    scalars: Packs,
    means: Packs,
    span: Span,
    work: Packs,
) -> bool:
    """Kick psi. If `strict`, stop at a violation with psi where it was, and return False."""
    m, n = len(rates), len(psi)
    phi, noise, opposite = work[2], work[3], work[4]
    spectrum = _spectrum(stack, rates, psi, means[0], span)
    violated, negative = _check_positivity(
        span, spectrum, tolerances, real(1.0) > 0.0, t, h, scalars
    )
    if strict and any_lane(violated):
        return False

    scalars[RANDOMISED] += h * spectrum[2]
    drift(stack, 1, rates, means[0], 0.5 * h, bound, KET_ERROR, psi, work)
    _draw(span, spectrum[0], _POSITIVE, substream(stream, 0), noise)
    copy(psi, phi)
    add_scaled(as_complex(math.sqrt(0.5 * h)), noise, phi)
    odds = where(violated, 0.5 * h * negative, 0.0)
    jumped = uniform(stream, 1) * (1.0 + odds) < odds
    if any_lane(jumped):
        _draw(span, spectrum[0], _NEGATIVE, substream(stream, 0), opposite)
        normalise(opposite)
        for i in range(n):
            phi[i] = where(jumped, opposite[i], phi[i])

    copy(psi, span.vectors[0])
    span.weights[0] = as_complex(1.0)
    for j in range(m):
        multiply(stack, 1 + j, phi, span.vectors[1 + j])
        add_scaled(-means[0, j], phi, span.vectors[1 + j])
        span.weights[1 + j] = as_complex(where(jumped, -h, h) * rates[j] * (1.0 + odds))
    size = _diagonalise(span, m + 1)
    unexplained = ~violated & (signed_parts(span.matrix, size)[1] > 10.0 * ROUNDING)
    _draw(span, size, _LARGEST, substream(stream, 2), psi)
    _draw(span, size, _REST, substream(stream, 2), noise)
    if any_lane(violated | unexplained):
        _draw(span, size, _NEGATIVE, substream(stream, 2), opposite)
    if any_lane(unexplained):
        normalise(phi)
        spectrum = _spectrum(stack, rates, phi, means[1], span)
        found = _check_positivity(span, spectrum, tolerances, unexplained, t, 0.0, scalars)[0]
        if strict and any_lane(found):
            copy(phi, psi)
            return False
        violated = violated | found

    # E changes each branch's norm, so the branch is chosen after it.
    drift(stack, 1, rates, means[0], 0.5 * h, bound, KET_ERROR, psi, work)
    drift(stack, 1, rates, means[0], 0.5 * h, bound, SQUARE_ERROR, noise, work)
    plus, minus = norm2(psi) + norm2(noise), real(0.0)
    if any_lane(violated):
        drift(stack, 1, rates, means[0], 0.5 * h, bound, SQUARE_ERROR, opposite, work)
        minus = where(violated, norm2(opposite), 0.0)
    plus_sign = uniform(stream, 3) * 2.0 * plus < plus + 2.0 * real(inner(psi, noise))
    flipped = uniform(stream, 4) * (plus + minus) < minus
    for i in range(n):
        psi[i] = where(flipped, opposite[i], psi[i] + where(plus_sign, noise[i], -noise[i]))
    normalise(psi)
    scalars[LOST_TRACE] += 1.0 - (plus - minus)
    scalars[WEIGHT] *= where(flipped, -1.0, 1.0) * (plus + minus) / (plus - minus)
    return True
