"""The removal from H of energies that are so large that their rounding hides the rest.

Beside an optical frequency, a rate of 1/s is below the last digit. But terms that turn at such
frequencies average out, and what is left commutes with the large part of H, the carrier. So the
equation is solved without the carrier, whose phases are applied only to what is read off.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from .curves import groups
from .generator import Generator
from .matrices import as_csr, diagonal, norm_bound
from .tabulated import Tabulated
from .terms import Term

# A term averages out if it turns this many times faster than all else. The error is the inverse.
_SEPARATION = 1e7
_DOMINANT = 1e9  # energies over rates, from which on rounding would cost more than that error


def _remainders(energies: np.ndarray, keys: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Return the least energies that must stay in H, if each line is to have one frequency.

    A line is a group of matrix elements that oscillate at nearly the same frequency.
    """
    n, (a, b) = len(energies), np.divmod(keys, len(energies))
    frequencies = energies[a] - energies[b]
    first = np.unique(lines, return_index=True)[1][lines]
    oscillating = lines != lines[a == b][0]
    detunings = frequencies - oscillating * frequencies[first]
    detunings[np.abs(detunings) <= 8 * np.spacing(np.abs(energies).max())] = 0
    one = sp.eye_array(n, format="csr")
    links = one[a] - one[b]
    links = links - sp.diags_array(1.0 * oscillating) @ links[first]
    return lsqr(links, detunings, atol=1e-15, btol=1e-15, iter_lim=20 * n)[0]


def _entries_of(op: Tabulated, kept: np.ndarray) -> Tabulated:
    return Tabulated(op.n, op.places[kept], op.values[:, kept].astype(complex), op.columns)


def without_carrier(generator: Generator, span: float) -> Generator:
    """Return the generator without its dominant energies, or unchanged if it has none."""
    if (
        generator.windowed or generator.modes
    ):  # one is not to be diagonalised, and the other has been
        return generator
    peaks, steady = generator.peaks, generator.H.columns == 0
    slow = generator.peak_rate + generator.H.bound(peaks * (np.arange(peaks.size) > 0))[0]
    if not generator.constant:
        slow += 1 / (span or np.inf)  # no table can hold a drive that is resonant with the carrier
    if not steady.any() or generator.H.norms[steady][0] <= _DOMINANT * slow:
        return generator
    H = as_csr(generator.H.terms()[steady.argmax()])
    hopping = norm_bound(H - sp.diags_array(H.diagonal()))
    if hopping > _DOMINANT * slow > 0 and np.ptp(H.diagonal().real) < _DOMINANT * hopping:
        generator, hopping = generator.in_eigenbasis(), 0.0
        H = as_csr(generator.H.terms()[0])
    energies, slow, n = H.diagonal().real, slow + hopping, generator.n
    if not np.ptp(energies) > _DOMINANT * slow > 0 or not generator.fixed_channels:
        return generator
    # The shift that pairs add to H may be lost to rounding, as it would be in any input.
    generator = generator.as_channels

    levels = np.arange(n) * (n + 1)
    keys = np.unique(
        np.concatenate(
            [levels, *(op.places for op in [generator.H, *generator.operators, *generator.sinks])]
        )
    )
    lines = groups(energies[keys // n] - energies[keys % n], _SEPARATION * slow)
    remainders = _remainders(energies, keys, lines)

    def lines_of(op: Tabulated) -> np.ndarray:
        return lines[np.searchsorted(keys, op.places)]

    resonant = _entries_of(generator.H, lines_of(generator.H) == lines[0])
    terms = [
        (term if c else as_csr(term - sp.diags_array(term.diagonal())), c)
        for term, c in zip(resonant.terms(), resonant.columns)
    ]
    parts: list[Term] = [
        channel.through(_entries_of(channel.op, lines_of(channel.op) == line))
        for channel in generator.channels
        for line in np.unique(lines_of(channel.op))
    ]
    return replace(
        generator,
        H=Tabulated.of([*terms, (diagonal(remainders), 0)]),
        terms=parts,
        sinks=[_entries_of(A, lines_of(A) == lines[0]) for A in generator.sinks],
        carrier=energies - remainders,
    )
