"""The kernels for higher ranks: the random cut, and passes over a factor."""

import math
from typing import Any

import numpy as np

from .compiling import inline, kernel, routine
from .lanes import GOLDEN, MIXING
from .registers import Strip, add_product, length, load, store, times_i, zeros

_GOLDEN = np.uint64(GOLDEN)
_SHIFTS = tuple(np.uint64(shift) for shift, _ in MIXING)
_FACTORS = tuple(np.uint64(factor) for _, factor in MIXING)
_TILE = 128  # rows that all strips go through before the next, so that they stay in the cache


@inline
def _uniform(stream: np.uint64, index: int) -> float:
    """`streams.uniform` for one stream."""
    bits = stream + np.uint64(index + 1) * _GOLDEN
    for k in range(3):
        bits = (bits ^ (bits >> _SHIFTS[k])) * _FACTORS[k]
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


@routine
def _cut(
    values: np.ndarray,
    stream: np.uint64,
    mixing: np.ndarray,
    signs: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Cut one trajectory, as `cut` describes."""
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

    equal, i = rest / (rank - kept), high
    left, statistics[2] = abs(values[i]), equal
    for piece in range(kept, rank):
        first, plus, minus = i, 0.0, 0.0
        while True:
            share = left if piece == rank - 1 else max(min(left, equal - plus - minus), 0.0)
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
            statistics[0] = signs[piece] * both - (plus - minus)
            statistics[1] = min(plus, minus) / both


@kernel
def cut(
    values: np.ndarray,
    streams: np.ndarray,
    mixing: np.ndarray,
    signs: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Replace each diag(values) by M diag(signs) M+, whose mean it is, with M in `mixing`.

    The values ascend, and the outputs hold zeros. The largest moduli are kept as they are, while
    each is at least the rest's sum over the columns left. The others are laid end to end and cut
    into equal pieces, and each piece becomes one column, with random phases. The piece that holds
    both signs picks one. `statistics` gets the change in trace that this makes, the probability of
    the less likely sign, and the length of a piece.
    """
    for b in range(len(values)):
        _cut(values[b], streams[b], mixing[b], signs[b], statistics[b])


@inline
def _overlap_strips(
    zero: Strip, column: int, end: int, shift: int, arrays: tuple[np.ndarray, ...], rows: Any
) -> int:
    """Multiply and sum as many strips of this length as fit before `end`. Returns the next column.

    `arrays` are the kets, of which these rows count, the bras, and two rows for the sums.
    """
    kets, bras, work = arrays
    while column + length(zero) <= end:
        along = across = zero
        for i, row in enumerate(rows):
            x, y = load(zero, bras, i, column + shift), load(zero, kets, row, column)
            along, across = add_product(along, x, y), add_product(across, times_i(x), y)
        store(along, work, 0, column)
        store(across, work, 1, column)
        column += length(zero)
    return column


@inline
def _add_sums(work: np.ndarray, total: np.ndarray) -> None:
    """Add the sums of `_overlap_strips` to the inner products, in double precision."""
    for c in range(0, len(total), 2):
        total[c] += work[0, c] + work[0, c + 1]
        total[c + 1] += work[1, c] + work[1, c + 1]


@kernel
def add_overlaps(bras: np.ndarray, kets: np.ndarray, work: np.ndarray, total: np.ndarray) -> None:
    """Add to `total` the inner product of each pair of columns. All are real views.

    `work` is two rows like theirs.
    """
    for top in range(0, len(bras), _TILE):
        arrays, rows = (kets, bras[top:], work), range(top, min(top + _TILE, len(bras)))
        c = _overlap_strips(zeros(kets, 64), 0, len(total), 0, arrays, rows)
        _overlap_strips(zeros(kets, 0), c, len(total), 0, arrays, rows)
        _add_sums(work, total)


@kernel
def join(part: np.ndarray, factor: float, out: np.ndarray, start: int) -> None:
    """out[b, i, start:] = factor * part[i, b], as far as that goes. Both are real views."""
    size = out.dtype.type(factor)
    for b in range(len(out)):
        for i in range(len(part)):
            source, target = part[i, b], out[b, i, start:]
            for c in range(len(source)):
                target[c] = size * source[c]


@inline
def _blend_strips(
    zero: Strip, column: int, end: int, shift: int, arrays: tuple[np.ndarray, ...], rows: np.ndarray
) -> int:
    """Do as `_overlap_strips`, but add the bras to the kets, times the factors in those rows."""
    total, term, work = arrays
    while column + length(zero) <= end:
        along, across = load(zero, work, 0, column), load(zero, work, 1, column)
        for i in range(len(rows)):
            x, y = load(zero, term, i, column + shift), load(zero, total, rows[i], column)
            y = add_product(add_product(y, along, x), across, times_i(x))
            store(y, total, rows[i], column)
        column += length(zero)
    return column


@inline
def _runs(first: int, width: int, moved: int) -> tuple[tuple[int, int, int], ...]:
    """Return the two runs of a trajectory's columns, each with the shift to those of the term."""
    return (first, first + moved, width - moved), (first + moved, first + width, -moved)


@kernel
def blend(
    total: np.ndarray,
    term: np.ndarray,
    rows: np.ndarray,
    size: float,
    streams: np.ndarray,
    index: int,
    work: np.ndarray,
    overlaps: np.ndarray,
) -> None:
    """Add each column of size * term to one of total, so that V V+ gains the term's on average.

    The term holds only these `rows`, and is zero in the others. Within a trajectory, its columns
    move round by `index` places: the jumps of the leading column matter most, and so those of each
    channel go to a column of their own.

    The arrays are real views, with the columns of all trajectories side by side. Each is added at
    right angles, which keeps the trace exact, and with a random sign, which cancels cross terms.
    `work` is two rows like theirs, and `overlaps` is one in double precision.
    """
    width = total.shape[1] // len(streams)
    rank, moved = width // 2, 2 * index % width
    for c in range(len(overlaps)):
        overlaps[c] = 0.0
    for top in range(0, len(rows), _TILE):
        arrays, some = (total, term[top:], work), rows[top : top + _TILE]
        for first in range(0, total.shape[1], width):
            for c, end, shift in _runs(first, width, moved):
                c = _overlap_strips(zeros(total, 64), c, end, shift, arrays, some)
                c = _overlap_strips(zeros(total, 32), c, end, shift, arrays, some)
                c = _overlap_strips(zeros(total, 16), c, end, shift, arrays, some)
                _overlap_strips(zeros(total, 0), c, end, shift, arrays, some)
        _add_sums(work, overlaps)
    for c in range(0, len(overlaps), 2):
        u = _uniform(streams[c // width], index * rank + c % width // 2)
        overlap = math.hypot(overlaps[c], overlaps[c + 1])
        if overlap > 1e-150:
            factor = math.copysign(size, u - 0.5) / overlap
            re, im = -factor * overlaps[c + 1], factor * overlaps[c]
        else:
            re, im = size * math.cos(2 * math.pi * u), size * math.sin(2 * math.pi * u)
        work[0, c] = work[0, c + 1] = re
        work[1, c] = work[1, c + 1] = im
    for top in range(0, len(rows), _TILE):
        arrays, some = (total, term[top:], work), rows[top : top + _TILE]
        for first in range(0, total.shape[1], width):
            for c, end, shift in _runs(first, width, moved):
                c = _blend_strips(zeros(total, 64), c, end, shift, arrays, some)
                c = _blend_strips(zeros(total, 32), c, end, shift, arrays, some)
                c = _blend_strips(zeros(total, 16), c, end, shift, arrays, some)
                _blend_strips(zeros(total, 0), c, end, shift, arrays, some)
