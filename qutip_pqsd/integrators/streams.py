"""This module makes random numbers, each as a hash of a trajectory's key and a few counters."""

import numpy as np

from ..kernels.lanes import GOLDEN, MIXING

_MIXING = [tuple(map(np.uint64, pair)) for pair in MIXING]


def substream(streams: np.ndarray, index: int | np.ndarray) -> np.ndarray:
    """Output `index` of SplitMix64 seeded with each stream. It serves as a stream in turn."""
    if isinstance(index, int):
        bits = streams + np.uint64((index + 1) * GOLDEN % 2**64)
    else:
        bits = streams + (np.atleast_1d(index) + 1).astype(np.uint64) * np.uint64(GOLDEN)
    for shift, factor in _MIXING:
        bits = (bits ^ (bits >> shift)) * factor
    return bits


def uniform(streams: np.ndarray, index: int | np.ndarray) -> np.ndarray:
    """Return numbers strictly between 0 and 1."""
    return ((substream(streams, index) >> np.uint64(12)) + 0.5) * 2.0**-52


def complex_normal(streams: np.ndarray, count: int) -> np.ndarray:
    """Return `count` standard complex Gaussians for each stream."""
    u = uniform(streams[:, None], np.arange(2 * count))
    return np.sqrt(-np.log(u[:, :count])) * np.exp(2j * np.pi * u[:, count:])
