"""This module makes the secular approximation as brmesolve does.

It keeps the terms whose frequencies differ by less than the cutoff times the least splitting of H.
Unlike there, rounding decides nothing: the energies come with equal levels exactly equal.
Everything here is in the eigenbasis of H, and entry (b n + a, d n + c) takes rho_cd to rho_ab.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .. import limits
from ..generator import dissipator
from ..generator.dissipator import Pairs
from ..generator.polynomials import bisect, jittered, spans
from ..limits import chunks
from ..rounding import INPUT_ROUNDING

# For changes in the kept terms. Briefer ones are left to the general bisection.
_SAMPLE_TIMES = 1024
_MOST_CHANGES = 16 * _SAMPLE_TIMES  # that are located: more are taken for flicker from rounding


def require_room(n: int, entries: float) -> None:
    limits.require(
        48.0 * entries,
        f"The secular Redfield superoperator of dimension {n}",
        "Use sec_cutoff=-1, which builds no superoperator.",
    )


def width(energies: np.ndarray, cutoff: float, resolution: float) -> np.ndarray:
    """Return, for each row of energies, the mismatch of two frequencies below which a term is kept.

    A mismatch has the rounding of two gaps, each of which may be off by `resolution`. Within that
    of zero it is zero, and within that of the cutoff it is the cutoff, and so not below it.
    """
    splittings = np.diff(np.sort(energies))
    least = np.where(splittings > 0, splittings, 1e300).min(axis=-1, initial=1e300)
    return np.maximum(cutoff * least - 2 * resolution, 2 * resolution * (cutoff > 0))


def has_ties(energies: np.ndarray, width: np.ndarray, resolution: float) -> bool:
    """Return whether the mismatch of some term is the cutoff itself, but for rounding."""
    frequencies = np.unique(np.subtract.outer(energies, energies))
    low, high = (np.searchsorted(frequencies, frequencies + width + x * resolution) for x in (0, 4))
    return bool((low < high).any())


def sparse_tensor(energies: np.ndarray, pairs: Pairs, width: np.ndarray) -> sp.csr_array:
    """Return the secular superoperator at one time. Only the kept entries are computed."""
    n = len(energies)
    bohr = np.subtract.outer(energies, energies)
    frequencies = bohr.ravel("F")
    order = np.argsort(frequencies)
    rising = frequencies[order]
    low = np.searchsorted(rising, rising - 2 * width)
    counts = np.searchsorted(rising, rising + 2 * width, "right") - low
    require_room(n, 4.0 * counts.sum())
    K, found = dissipator.loss(pairs) * (np.abs(bohr) < width), []
    for part in chunks(n * n, 1 + int(counts.mean())):
        rows, columns = np.repeat(order[part], counts[part]), order[spans(low[part], counts[part])]
        kept = np.abs(frequencies[rows] - frequencies[columns]) < width
        rows, columns = rows[kept], columns[kept]
        (b, a), (d, c) = np.divmod(rows, n), np.divmod(columns, n)
        values = dissipator.elements(pairs, K, (a, b, c, d))
        found.append((values[values != 0], rows[values != 0], columns[values != 0]))
    values, rows, columns = map(np.concatenate, zip(*found))
    return sp.csr_array((values, (rows, columns)), shape=(n * n, n * n), dtype=complex)


def kept_terms(energies: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the mask of the kept entries, for each row of energies."""
    frequencies = (energies[:, None, :] - energies[:, :, None]).reshape(len(energies), -1)
    return np.abs(frequencies[:, :, None] - frequencies[:, None, :]) < widths[:, None, None]


def changes(signature: Callable[[np.ndarray], np.ndarray], breaks: np.ndarray) -> np.ndarray:
    """Return the times at which a function with discrete values changes, found by bisection."""
    span, values = np.ptp(breaks), dict[float, float]()

    def differ(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        if new := sorted({*starts.tolist(), *ends.tolist()} - values.keys()):
            values.update(zip(new, signature(np.array(new))))
        return np.array([values[a] != values[b] for a, b in zip(starts.tolist(), ends.tolist())])

    def is_unresolved(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        bad = differ(starts, ends) & (ends - starts > np.spacing(np.abs(ends).clip(span / 16)))
        return bad & (bad.sum() < _MOST_CHANGES)

    times = bisect(np.union1d(breaks, breaks[0] + span * jittered(_SAMPLE_TIMES)), is_unresolved)
    found = times[1:][differ(times[:-1], times[1:])]
    return found[np.diff(found, append=breaks[-1]) > INPUT_ROUNDING * span]
