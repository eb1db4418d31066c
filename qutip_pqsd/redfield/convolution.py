"""The convolution of a correlation function with other functions, all of them on panels.

On equal boxes of time it is a product with a block Toeplitz matrix, which the FFT makes fast. That
is accurate wherever either factor is smooth. Where a jump or a pulse meets a lag at which C is
rough, the boxes are halved, and what those lags add is replaced by its finer value. This is the
non-standard form of Beylkin, Coifman and Rokhlin, on Legendre polynomials.
"""

import math
from functools import cache

import numpy as np
import scipy.fft
from numpy.polynomial.legendre import leggauss, legvander

from .. import limits
from ..generator.polynomials import (
    MOST_PIECES,
    ORDER,
    ROUNDS,
    Piecewise,
    combine,
    next_terms,
    spans,
    worst,
)
from .correlation import Correlation
from .quadrature import DEGREES, FROM_GAUSS, GAUSS, project

_FEW_LAGS = 64  # up to so many, plain products are faster than the FFT


@cache
def _overlaps() -> np.ndarray:
    """Return the map from the series of C on two neighbouring boxes of lags to a Toeplitz block.

    The boxes have the width 2.

    Entry (a, b) of the block takes term b of a function on one box to term a on another.
    """
    x, weights = leggauss(2 * ORDER)
    # At the lag x + 1 a point y of the source meets y + x + 1, for y from -1 to -x.
    y = np.outer(1 - x, x + 1) / 2 - 1
    source, target = legvander(y, ORDER - 1), legvander(y + x[:, None] + 1, ORDER - 1)
    areas = np.outer(weights * (1 - x) / 2, weights)
    later = np.einsum("ij,ik,ija,ijb->kab", areas, legvander(x, ORDER - 1), target, source)
    earlier = later.swapaxes(1, 2) * (-1.0) ** DEGREES[:, None, None]
    return (np.r_[earlier, later] * (DEGREES[:, None] + 0.5)).reshape(2 * ORDER, -1)


@cache
def _halving() -> np.ndarray:
    """Return the map from a series to those of its two halves, one above the other."""
    return np.vstack([FROM_GAUSS @ legvander((GAUSS + side) / 2, ORDER - 1) for side in (-1, 1)])


def _pairs(series: np.ndarray) -> np.ndarray:
    """Stack the series of each box below that of the box before it."""
    return np.concatenate([np.r_[0 * series[:1], series[:-1]], series], axis=1)


def _roughness(series: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Return the mean distance from one polynomial over each box and the one before it.

    `left` is that of each box from its own series. Pairs also show a jump that lies on an edge.
    """
    weights = np.tile(1 / (2 * DEGREES + 1), 2)
    fit = (_halving().T * weights) / (2 * weights[:ORDER, None])
    misses = combine(np.eye(2 * ORDER) - _halving() @ fit, _pairs(series))
    squares = np.einsum("k,pkc->pc", weights, misses.real**2 + misses.imag**2).max(axis=1)
    return np.sqrt(squares / 2) + (left + np.r_[0, left[:-1]]) / 2


def roughness_beyond(correlation: Correlation, age: float, width: float) -> float:
    """Return the integral of C's distance from a polynomial over this width, from this lag on."""
    count = math.ceil((min(correlation.depth, correlation.horizon) - age) / width)
    if count < 1:
        return 0.0
    edges = np.linspace(age, min(age + (count + 1) * width, correlation.horizon), count + 2)
    kernel, missed = project(correlation.panels, edges[:-1], edges[1:])
    return float(2 * width * _roughness(kernel, missed / width)[1:].sum())


def _toeplitz(blocks: np.ndarray, series: np.ndarray) -> np.ndarray:
    """out[i] = sum over m <= i of blocks[m] @ series[i - m]."""
    count, size = series.shape[:2]
    if len(blocks) > _FEW_LAGS:
        length = scipy.fft.next_fast_len(count + len(blocks))
        product = scipy.fft.fft(blocks, length, axis=0) @ scipy.fft.fft(series, length, axis=0)
        return scipy.fft.ifft(product, axis=0, overwrite_x=True)[:count]
    rows, width = series.swapaxes(0, 1).reshape(size, -1), series.shape[2]
    out = blocks[0] @ rows
    for m, block in enumerate(blocks[1:count], 1):
        out[:, m * width :] += block @ rows[:, : -m * width]
    return out.reshape(size, count, width).swapaxes(0, 1)


def _with_past(boxes: np.ndarray, lags: int) -> np.ndarray:
    """Return these boxes, each with the `lags` - 1 before it, as far as those exist."""
    firsts = np.maximum(boxes - lags + 1, np.r_[0, boxes[:-1] + 1])
    return spans(firsts, boxes + 1 - firsts)


def convolve(correlation: Correlation, source: Piecewise, start: float) -> tuple[Piecewise, float]:
    """Return the integral of C(t - u) source(u) over u < t, from t = `start` to the source's end.

    Also returns its error as a mean over time, relative to the source.
    """
    C, (origin, end), count = correlation.panels, source.breaks[[0, -1]], len(source.series)
    height = np.abs(source.series).sum(axis=1).max() + 1e-300
    allowance = correlation.allowed * height * (end - start) / ROUNDS
    h = (end - origin) / count
    boxes = np.arange(min(int((start - origin) / h), count - 1), count)
    lags, far, finished, error = min(count, int(correlation.depth / h) + 2), None, [], 0.0
    while True:
        limits.check_time()
        held, m = _with_past(boxes, lags + 1), np.arange(lags)
        places, edges = np.searchsorted(held, boxes), origin + h * held
        series, left = project(source, edges, edges + h)
        kernel, missed = project(C, h * m, h * (m + 1))
        blocks = (_pairs(kernel)[..., 0] * h / 2) @ _overlaps()
        blocks = blocks.reshape(-1, ORDER, ORDER)
        found = _toeplitz(blocks, series)[places]
        if far is not None:  # at the last lag, a first half has its part in `far` already
            first = (boxes % 2 == 0) & (boxes >= lags - 1)
            found[first] -= blocks[-1] @ series[places[first] - lags + 1]
            found += far

        rough_kernel = 2 * h * _roughness(kernel, missed / h)
        rough_source = _roughness(series, left / h)
        hidden = np.abs(
            _toeplitz(rough_kernel[:, None, None], rough_source[:, None, None])[places, 0, 0]
        )
        widths = np.clip(edges[places] + h - start, 0, h)
        errors = (next_terms(found) + hidden) * widths
        bad = worst(errors, allowance)
        if h < 64 * np.spacing(max(abs(origin), abs(end))) or bad.sum() > 2 * MOST_PIECES:
            bad[:] = False
        dropped = np.cumsum(rough_kernel[::-1])[::-1] * height * widths[bad].sum()
        lags = max(int((dropped > allowance).sum()), 1)
        error += errors[~bad].sum() + dropped[lags:].max(initial=0.0)
        finished.append((edges[places[~bad]], found[~bad]))
        if not bad.any():
            break
        near = np.searchsorted(held, _with_past(boxes[bad], lags))
        coarse = _toeplitz(blocks[:lags], series[near])[np.searchsorted(near, places[bad])]
        far = combine(_halving(), found[bad] - coarse).reshape(-1, *found.shape[1:])
        boxes, lags, h = (2 * boxes[bad, None] + np.arange(2)).ravel(), 2 * lags, h / 2
    starts, series = (np.concatenate(x) for x in zip(*finished))
    order = np.argsort(starts)
    return Piecewise(np.append(starts[order], end), series[order]), error / (height * (end - start))
