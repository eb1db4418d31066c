"""A bath's Y between a few kets, with H and the couplings followed in time and with both frozen.

    Y(t) = sum over the lags u of c(u) U(t, t - u) X(t - u) U(t, t - u)+

In the stack, operator 0 is H and the others are the couplings.
"""

import numpy as np

from .algebra import clear, copy, norm2
from .compiling import kernel, routine
from .lanes import WIDTH, Packs, any_lane, complexes
from .operators import OperatorStack, multiply, refresh, row

_LAST_TERMS = 0.01  # of a ket, in all the steps on one side of a time


@routine
def _evolve(
    stack: OperatorStack, duration: float, parts: int, last_term: float, x: Packs, work: Packs
) -> None:
    """Apply exp(-i duration H) by Taylor's series."""
    for _ in range(parts):
        term, image, negligible = work[0], work[1], (last_term / parts) ** 2 * norm2(x)
        copy(x, term)
        for order in range(1, 60):
            multiply(stack, 0, term, image)
            for i in range(len(x)):
                term[i] = complex(0.0, -duration / (parts * order)) * image[i]
                x[i] += term[i]
            if not any_lane(norm2(term) > negligible):
                break


@routine
def _add_elements(
    stack: OperatorStack, coefficients: np.ndarray, weights: np.ndarray, x: np.ndarray, out: Packs
) -> None:
    """Add the elements of the weighted sum of the couplings between the kets in x[0]."""
    kets, image = complexes(x)[0], complexes(x)[1]
    clear(image)
    for k in range(len(weights)):
        refresh(stack, 1 + k, coefficients)
        for i in range(len(kets)):
            image[i] += weights[k] * row(stack.indptr[1 + k], stack.indices, stack.values, i, kets)
    for lane in range(WIDTH):
        total = out[lane]
        for i in range(len(kets)):
            total += complex(x[0, i, 0, lane], -x[0, i, 1, lane]) * image[i]
        out[lane] = total


@kernel
def filter_twice(
    stack: OperatorStack,
    rows: np.ndarray,
    weights: np.ndarray,
    h: float,
    parts: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the elements of Y to out[time, 0], and those of the frozen equation to out[time, 1].

    rows: the coefficients around each time, at every half of the step h.
    weights: c for each coupling, at every whole step from the earliest time on.
    parts: for each time, into how many a step is split.
    vectors: the kets, and room for three more packs.
    """
    work, steps = complexes(vectors), len(weights) // 2
    for time in range(len(rows)):
        for frozen in range(2):
            around, found = rows[time], complexes(out)[time, frozen]
            for side in range(-1, 2, 2):
                way = side * (1 - frozen)
                copy(work[0], work[1])
                for j in range(int(side < 0), steps + 1):
                    if j:
                        refresh(stack, 0, around[2 * steps + way * (2 * j - 1)])
                        last_term = _LAST_TERMS / steps
                        _evolve(stack, side * h, parts[time], last_term, work[1], work[2:])
                    now = around[2 * steps + way * 2 * j]
                    _add_elements(stack, now, weights[steps + side * j], vectors[1:], found)
