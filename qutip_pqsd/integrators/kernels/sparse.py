"""The step for large systems: flights under H between the kicks of the channels.

Operator 0 of the bank is H, operators 1..m are the channels, and any after them are propagators.
"""

import math
from typing import NamedTuple

import numpy as np

from .algebra import copy, normalise
from .bank import Bank, multiply, refresh, row
from .compiling import kernel, routine
from .lanes import Packs, complexes, reals, substream, times_i
from .ledger import KEY
from .measure import measure, tabulate_damping
from .signed import Span, kick

_H = np.int64(0)


class Flights(NamedTuple):
    """The exponentials of H. Step s flies starts[2s]..starts[2s+1], kicks, and flies on."""

    starts: np.ndarray
    kinds: np.ndarray  # a propagator in the bank if there are no `series`, else a row of those
    scales: np.ndarray  # what brings the spectrum of H into [-1, 1]
    coefficients: np.ndarray  # of the terms of H; one row if H is constant
    series: np.ndarray  # Chebyshev coefficients without their powers of i ...
    lengths: np.ndarray  # ... and how many of them count


class Kicks(NamedTuple):
    """The channels at the middle of each step. A table of one row serves every step."""

    times: np.ndarray
    widths: np.ndarray
    backwards: np.ndarray  # whether to take the channels in reverse
    coefficients: np.ndarray
    rates: np.ndarray
    bounds: np.ndarray  # on |rate| |L|^2
    diagonal: np.ndarray  # for each channel, whether it has at most one entry in a row
    tolerances: tuple[float, float]  # on W, for rounding and for the error of the step


@routine
def _fly(bank: Bank, flights: Flights, leg: int, psi: Packs, work: Packs) -> None:
    for flight in range(flights.starts[leg], flights.starts[leg + 1]):
        kind = flights.kinds[flight]
        copy(psi, work[0])
        if len(flights.series) == 0:
            multiply(bank, kind, work[0], psi)
            continue
        refresh(bank, _H, flights.coefficients[min(flight, len(flights.coefficients) - 1)])
        indptr, series = bank.indptr[0], flights.series[kind]
        # With t_k = (-i)^k T_k(x) psi, Chebyshev's recurrence is t_k+1 = t_k-1 - 2i x t_k.
        scale = -flights.scales[flight]
        newer, older = work[1], work[0]
        for i in range(len(psi)):
            newer[i] = times_i(scale * row(indptr, bank.indices, bank.values, i, older))
            psi[i] = series[0] * older[i] + series[1] * newer[i]
        for k in range(2, flights.lengths[kind]):
            factor = series[k]
            for i in range(len(psi)):
                image = row(indptr, bank.indices, bank.values, i, newer)
                entry = older[i] + times_i(2.0 * scale * image)
                older[i] = entry
                psi[i] += factor * entry
            newer, older = older, newer
        normalise(psi)


@kernel
def advance_positive(
    states: np.ndarray,
    ledgers: np.ndarray,
    bank: Bank,
    flights: Flights,
    kicks: Kicks,
    first: int,
    last: int,
    clock: int,
    heterodyne: bool,
    noises: np.ndarray,
    dampings: np.ndarray,
    taus: np.ndarray,
    zeros: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """Take steps first..last, one channel at a time, adding sqrt(h) xi to `noises`.

    `dampings` keeps each diagonal D between calls, and `taus` the tau that it was made for.
    """
    work, m = complexes(vectors), len(kicks.diagonal)
    for pack in range(len(states)):
        psi, noise = complexes(states)[pack], complexes(noises)[pack]
        for step in range(first, last):
            now = min(step, len(kicks.rates) - 1)
            stream = substream(reals(ledgers)[pack, KEY], clock + step)
            h, rates = kicks.widths[step], kicks.rates[now]
            _fly(bank, flights, 2 * step, psi, work)
            for place in range(m):
                j = m - 1 - place if kicks.backwards[step] else place
                varies = refresh(bank, 1 + j, kicks.coefficients[now])
                if kicks.diagonal[j] and (varies or taus[j] != rates[j] * h):
                    taus[j] = rates[j] * h
                    tabulate_damping(bank, 1 + j, taus[j], dampings[j])
                noise[j] += math.sqrt(h) * measure(
                    bank,
                    1 + j,
                    rates[j : j + 1],
                    h,
                    kicks.bounds[now, j],
                    kicks.diagonal[j],
                    dampings[j],
                    heterodyne,
                    substream(stream, j),
                    psi,
                    complexes(zeros),
                    work,
                )
            _fly(bank, flights, 2 * step + 1, psi, work)
        normalise(psi)


@kernel
def advance_signed(
    states: np.ndarray,
    ledgers: np.ndarray,
    bank: Bank,
    flights: Flights,
    kicks: Kicks,
    first: int,
    last: int,
    clock: int,
    strict: bool,
    images: np.ndarray,
    lists: np.ndarray,
    matrices: np.ndarray,
    tile: np.ndarray,
    vectors: np.ndarray,
) -> bool:
    """Take steps first..last, all channels at once. If `strict`, a violation returns False."""
    work, small, square = complexes(vectors), complexes(lists), complexes(matrices)
    span = Span(
        complexes(images), small[2], square[0], square[1], square[2], small[3], complexes(tile)
    )
    for pack in range(len(states)):
        psi, ledger = complexes(states)[pack], reals(ledgers)[pack]
        for step in range(first, last):
            now = min(step, len(kicks.rates) - 1)
            bound = 0.0
            for j in range(len(kicks.diagonal)):
                refresh(bank, 1 + j, kicks.coefficients[now])
                bound += kicks.bounds[now, j]
            _fly(bank, flights, 2 * step, psi, work)
            if not kick(
                bank,
                kicks.rates[now],
                kicks.times[step],
                kicks.widths[step],
                bound,
                kicks.tolerances,
                strict,
                substream(ledger[KEY], clock + step),
                psi,
                ledger,
                small,
                span,
                work,
            ):
                return False
            _fly(bank, flights, 2 * step + 1, psi, work)
        normalise(psi)
    return True
