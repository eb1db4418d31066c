"""A generator's jumps, and the stretches over which it is nearly linear."""

import numpy as np

from ..generator.curves import time_rounding
from ..generator.generator import Generator
from ..generator.polynomials import INSET, bisect, jittered, nodes

SMOOTH = 0.1  # a tolerance at which an adaptive integrator cannot step over anything in a panel
_MINOR = 1e-2  # of the leading curve, below which another is followed only as closely as that
_NEGLIGIBLE = 1e-4  # of what a whole curve may miss, for one panel that is then left as it is


def _sizes(generator: Generator, with_hamiltonian: bool) -> np.ndarray:
    """Return, for each curve, the rate or frequency that a change of 1 in it stands for."""
    peaks = generator.curves.peaks
    sizes = sum((term.sensitivity(peaks) for term in generator.terms), np.zeros(len(peaks)))
    for op in [*generator.sinks, *[generator.H] * with_hamiltonian]:
        sizes[op.columns] += op.norms
    sizes[0] = 0
    return sizes


def jumps(generator: Generator, end: float) -> np.ndarray:
    """Return the times at which the equation is discontinuous, in a run that ends then."""
    if generator.constant:
        return np.zeros(0)
    curves = generator.curves
    return curves.repeated(curves.jumps(_sizes(generator, with_hamiltonian=True)), end)


def _among(edges: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Add to the sorted `edges` the times between them that differ from all beyond rounding."""
    more = more[(more > edges[0]) & (more < edges[-1])]
    after = np.searchsorted(edges, more)
    apart = np.minimum(edges[after] - more, more - edges[after - 1]) > time_rounding(edges)
    return np.union1d(edges, more[apart])


def with_breaks(generator: Generator, edges: np.ndarray) -> np.ndarray:
    """Add to the sorted `edges` the times between them at which the table changes polynomial.

    Over several polynomials, a step and its two halves could miss the same faint ripple. They
    would then agree, and hide their error.
    """
    if generator.constant:
        return edges
    return _among(edges, generator.curves.repeated(generator.curves.breaks, edges[-1]))


def table_error(generator: Generator, span: float) -> float:
    """Estimate the error in the state from replacing the user's functions by polynomials."""
    if generator.constant:
        return 0.0
    curves, sizes = generator.curves, _sizes(generator, with_hamiltonian=True)
    return curves.laps(span) * float(curves.integral_errors() @ sizes)


def panels(
    generator: Generator, times: np.ndarray, tolerance: float, with_hamiltonian: bool
) -> np.ndarray:
    """Add to `times` until, between neighbours, every curve is within `tolerance` of its chord."""
    edges = np.unique(times)
    if generator.constant or len(edges) == 1:
        return edges
    curves, span = generator.curves, edges[-1] - edges[0]
    if curves.period and edges[-1] > curves.breaks[-1]:  # every period gets the same panels
        own = _among(np.unique([edges[0], *curves.last_period.breaks[[0, -1]]]), edges)
        own = panels(generator, own, tolerance, with_hamiltonian)
        return _among(edges, curves.repeated(own, edges[-1]))
    if not (sizes := _sizes(generator, with_hamiltonian)).any():
        return edges

    def signals(at: np.ndarray) -> np.ndarray:
        return curves(at)[:, sizes > 0] * sizes[sizes > 0]

    edges = _among(edges, jumps(generator, edges[-1]))
    even = edges[0] + span * jittered(512)
    samples = np.union1d(nodes(curves.breaks), even)
    values, usual = signals(samples), np.median(signals(even).real, axis=0)
    # A curve that barely matters beside the others need not be followed closely.
    typical = np.gradient(samples) @ np.abs(values - usual) / span
    typical = np.maximum(typical, _MINOR * min(typical.max(), 1 / span))
    # The terms of a tabulated matrix mean nothing singly, so each is judged against the whole.
    for op in (op for term in generator.terms for op in term.computed):
        if (own := np.isin(np.flatnonzero(sizes), op.columns)).any():
            whole = np.gradient(samples) @ np.linalg.norm(values[:, own], axis=1) / span
            typical[own] = np.maximum(typical[own], whole)

    def is_bent(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        widths = ends - starts
        inset = np.minimum(np.maximum(INSET * widths, 2 * np.spacing(np.abs(ends))), widths / 4)
        left, middle, right = (
            signals(t) for t in (starts + inset, starts + widths / 2, ends - inset)
        )
        chord_errors = np.abs(middle - (left + right) / 2)
        heights = np.maximum(np.abs(left - usual), np.abs(right - usual))
        index = np.searchsorted(starts, samples) - 1
        inside = (
            (index >= 0) & (samples > (starts + inset)[index]) & (samples < (ends - inset)[index])
        )
        index = index[inside]
        share = ((samples[inside] - starts[index]) / widths[index])[:, None]
        chords = left[index] + share * (right - left)[index]
        np.maximum.at(chord_errors, index, np.abs(values[inside] - chords))
        areas = chord_errors * widths[:, None]
        bad = (chord_errors > tolerance * np.maximum(heights, typical)) | (areas > tolerance)
        bad &= areas > _NEGLIGIBLE * tolerance * np.minimum(typical * span, 1)
        bad &= chord_errors > 1e-9 * np.abs(middle)
        return bad.any(axis=1) & (widths > 64 * np.spacing(np.abs(ends)))

    return bisect(edges, is_bent, lambda starts, ends: starts + (ends - starts) / 2)
