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
    left = abs(values[i])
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
            odds[1], odds[2] = min(plus, minus) / both, min(plus, minus)


@kernel
def cut(
    values: np.ndarray, streams: np.ndarray, mixing: np.ndarray, signs: np.ndarray, odds: np.ndarray
) -> None:
    """Replace each diag(values) by M diag(signs) M+, whose mean it is, with M in `mixing`.

    The values ascend, and the outputs hold zeros. The largest moduli are kept as they are, while
    each is at least the rest's sum over the columns left. The others are laid end to end and cut
    into equal pieces, and each piece becomes one column, with random phases. The piece that holds
    both signs picks one. `odds` gets the change in trace that this makes, the probability of the
    less likely sign, and that sign's share.
    """
    for b in range(len(values)):
        _cut(values[b], streams[b], mixing[b], signs[b], odds[b])


@kernel
def sparse_product(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """out = A x, where x and out are real views of complex matrices."""
    width = x.shape[1]
    for i in range(len(out)):
        target = out[i]
        for c in range(width):
            target[c] = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            source, re, im = x[indices[k]], values[k].real, values[k].imag
            if re != 0.0:
                for c in range(width):
                    target[c] += re * source[c]
            if im != 0.0:
                for c in range(width // 2):
                    target[2 * c] -= im * source[2 * c + 1]
                    target[2 * c + 1] += im * source[2 * c]
