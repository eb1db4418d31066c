"""A bath's Y applied to kets, with H and the couplings followed in time and with both frozen.

    Y(t) = sum over the lags u of c(u) U(t, t - u) X(t - u) U(t, t - u)+

In the stack, operator 0 is H and the others are the couplings.
"""

import numpy as np

from .algebra import clear, copy, norm2
from .compiling import kernel, routine
from .lanes import Packs, any_lane, complexes
from .operators import OperatorStack, multiply, refresh, row

_LAST_TERM = 1e-4  # of a ket. Some dozens of steps then leave an error far below one per cent.


@routine
def _evolve(stack: OperatorStack, duration: float, parts: int, x: Packs, work: Packs) -> None:
    """Apply exp(-i duration H) by Taylor's series."""
    for _ in range(parts):
        term, image, negligible = work[0], work[1], _LAST_TERM**2 * norm2(x)
        copy(x, term)
        for order in range(1, 60):
            multiply(stack, 0, term, image)
            for i in range(len(x)):
                term[i] = complex(0.0, -duration / (parts * order)) * image[i]
                x[i] += term[i]
            if not any_lane(norm2(term) > negligible):
                break


@routine
def _add_couplings(
    stack: OperatorStack, coefficients: np.ndarray, weights: np.ndarray, x: Packs, out: Packs
) -> None:
    for k in range(len(weights)):
        refresh(stack, 1 + k, coefficients)
        for i in range(len(x)):
            out[i] += weights[k] * row(stack.indptr[1 + k], stack.indices, stack.values, i, x)


@kernel
def filter_twice(
    stack: OperatorStack,
    rows: np.ndarray,
    weights: np.ndarray,
    h: float,
    parts: np.ndarray,
    path: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add Y path[0] to out[time, 0], and the same for the frozen equation to out[time, 1].

    rows: the coefficients around each time, at every half of the step h.
    weights: c for each coupling, at every whole step from the earliest time on.
    parts: for each time, into how many a step is split.
    """
    kets, work, steps = complexes(path), complexes(vectors), len(path) - 1
    total = work[2]
    for time in range(len(rows)):
        for frozen in range(2):
            around, found = rows[time], complexes(out)[time, frozen]
            _add_couplings(stack, around[2 * steps], weights[steps], kets[0], found)
            for side in range(-1, 2, 2):
                way = side * (1 - frozen)
                for j in range(1, steps + 1):
                    refresh(stack, 0, around[2 * steps + way * (2 * j - 1)])
                    copy(kets[j - 1], kets[j])
                    _evolve(stack, side * h, parts[time], kets[j], work)
                clear(total)
                for j in range(steps, 0, -1):
                    now = around[2 * steps + way * 2 * j]
                    _add_couplings(stack, now, weights[steps + side * j], kets[j], total)
                    refresh(stack, 0, around[2 * steps + way * (2 * j - 1)])
                    _evolve(stack, -side * h, parts[time], total, work)
                for i in range(len(total)):
                    found[i] += total[i]
