"""Kernels for higher ranks: the random cut, and sparse products with many columns."""

import math

import numpy as np

from .compiling import inline, kernel, routine
from .lanes import GOLDEN, MIXING

_GOLDEN = np.uint64(GOLDEN)
_SHIFTS = tuple(np.uint64(shift) for shift, _ in MIXING)
_FACTORS = tuple(np.uint64(factor) for _, factor in MIXING)


@inline
def _uniform(stream: np.uint64, index: int) -> float:
    """`streams.uniform` for one stream."""
    bits = stream + np.uint64(index + 1) * _GOLDEN
    for k in range(3):
        bits = (bits ^ (bits >> _SHIFTS[k])) * _FACTORS[k]
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


@routine
def _cut(
    values: np.ndarray, stream: np.uint64, mixing: np.ndarray, signs: np.ndarray, odds: np.ndarray
) -> None:
    rank, low, high, kept, rest = len(signs), 0, len(values) - 1, 0, 0.0
    while kept < rank and low <= high:
        rest = 0.0
        for i in range(low, high + 1):
            rest += abs(values[i])
        i = high if values[high] >= -values[low] else low
        if rest == 0.0 or abs(values[i]) * (rank - kept) < rest * (1 - 1e-14):
            break
        mixing[i, kept], signs[kept] = math.sqrt(abs(values[i])), math.copysign(1.0, values[i])
        low, high, kept, rest = low + (i != high), high - (i == high), kept + 1, 0.0
    if rest == 0.0:
        return

    length, i = rest / (rank - kept), high
    left, odds[2] = abs(values[i]), length
    for piece in range(kept, rank):
        first, plus, minus = i, 0.0, 0.0
        while True:
            share = left if piece == rank - 1 else max(min(left, length - plus - minus), 0.0)
            angle = 2 * math.pi * _uniform(stream, 1 + high - i + piece)
            mixing[i, piece] = math.sqrt(share) * complex(math.cos(angle), math.sin(angle))
            plus, minus = plus + share * (values[i] > 0), minus + share * (values[i] < 0)
            left -= share
            if left > 0.0 or i == low:
                break
            i -= 1
            left = abs(values[i])
        signs[piece] = 1.0 if plus >= minus else -1.0
        if plus > 0.0 and minus > 0.0:
            both = plus + minus
            signs[piece] = -1.0 if _uniform(stream, 0) * both < minus else 1.0
            factor = math.sqrt(both / (plus if signs[piece] > 0 else minus))
            for j in range(i, first + 1):
                mixing[j, piece] *= factor if values[j] * signs[piece] > 0 else 0.0
            odds[0] = signs[piece] * both - (plus - minus)
            odds[1] = min(plus, minus) / both


@kernel
def cut(
    values: np.ndarray, streams: np.ndarray, mixing: np.ndarray, signs: np.ndarray, odds: np.ndarray
) -> None:
    """Replace each diag(values) by M diag(signs) M+, whose mean it is, with M in `mixing`.

    The values ascend, and the outputs hold zeros. The largest moduli are kept as they are, while
    each is at least the rest's sum over the columns left. The others are laid end to end and cut
    into equal pieces, and each piece becomes one column, with random phases. The piece that holds
    both signs picks one. `odds` gets the change in trace that this makes, the probability of the
    less likely sign, and the length of a piece.
    """
    for b in range(len(values)):
        _cut(values[b], streams[b], mixing[b], signs[b], odds[b])


@inline
def _add_row(
    indices: np.ndarray,
    values: np.ndarray,
    first: int,
    last: int,
    x: np.ndarray,
    target: np.ndarray,
) -> None:
    while first + 3 < last:  # four real entries at once spare most of the stores
        a, b, c, d = values[first], values[first + 1], values[first + 2], values[first + 3]
        if a.imag != 0.0 or b.imag != 0.0 or c.imag != 0.0 or d.imag != 0.0:
            break
        p, q = x[indices[first]], x[indices[first + 1]]
        r, s = x[indices[first + 2]], x[indices[first + 3]]
        for j in range(len(target)):
            target[j] += (a.real * p[j] + b.real * q[j]) + (c.real * r[j] + d.real * s[j])
        first += 4
    for k in range(first, last):
        source, re, im = x[indices[k]], values[k].real, values[k].imag
        if re != 0.0:
            for c in range(len(target)):
                target[c] += re * source[c]
        if im != 0.0:
            for c in range(len(target) // 2):
                target[2 * c] -= im * source[2 * c + 1]
                target[2 * c + 1] += im * source[2 * c]


@kernel
def sparse_product(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """out = A x, where x and out are real views of complex matrices."""
    for i in range(len(out)):
        target = out[i]
        for c in range(len(target)):
            target[c] = 0.0
        _add_row(indices, values, indptr[i], indptr[i + 1], x, target)


@kernel
def chebyshev_term(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    newer: np.ndarray,
    older: np.ndarray,
    factor: float,
    total: np.ndarray,
) -> None:
    """older = A newer - older, and total += factor * older, in the same views."""
    for i in range(len(older)):
        target, summed = older[i], total[i]
        for c in range(len(target)):
            target[c] = -target[c]
        _add_row(indices, values, indptr[i], indptr[i + 1], newer, target)
        for c in range(len(target)):
            summed[c] += factor * target[c]


@kernel
def blend(
    total: np.ndarray,
    term: np.ndarray,
    rows: np.ndarray,
    size: float,
    streams: np.ndarray,
    index: int,
    work: np.ndarray,
) -> None:
    """Add each column of size * term to that of total, so that V V+ gains the term's on average.

    The term holds only these `rows`, and is zero in the others.

    The arrays are real views, with the columns of all trajectories side by side. Each is added at
    right angles, which keeps the trace exact, and with a random sign, which cancels cross terms.
    """
    re, im, columns = work[0], work[1], total.shape[1] // 2
    rank = columns // len(streams)
    for c in range(columns):
        re[c] = im[c] = 0.0
    for i in range(len(rows)):
        x, y = term[i], total[rows[i]]
        for c in range(columns):
            re[c] += x[2 * c] * y[2 * c] + x[2 * c + 1] * y[2 * c + 1]
            im[c] += x[2 * c] * y[2 * c + 1] - x[2 * c + 1] * y[2 * c]
    for c in range(columns):
        u, length = _uniform(streams[c // rank], index * rank + c % rank), math.hypot(re[c], im[c])
        if length > 1e-150:
            factor = math.copysign(size, u - 0.5) / length
            re[c], im[c] = -factor * im[c], factor * re[c]
        else:
            re[c], im[c] = size * math.cos(2 * math.pi * u), size * math.sin(2 * math.pi * u)
    for i in range(len(rows)):
        x, y = term[i], total[rows[i]]
        for c in range(columns):
            y[2 * c] += re[c] * x[2 * c] - im[c] * x[2 * c + 1]
            y[2 * c + 1] += re[c] * x[2 * c + 1] + im[c] * x[2 * c]


@kernel
def add_adjoint(matrix: np.ndarray, sign: int) -> None:
    """In place, and in strips whose mirror images are whole lines of the cache."""
    n, factor = len(matrix), np.float32(sign)
    for first in range(0, n, 8):
        for j in range(first, n):
            for i in range(first, min(first + 8, j + 1)):
                upper, lower = matrix[i, j], matrix[j, i]
                re, im = upper.real + factor * lower.real, upper.imag - factor * lower.imag
                matrix[i, j], matrix[j, i] = complex(re, im), complex(factor * re, -factor * im)
