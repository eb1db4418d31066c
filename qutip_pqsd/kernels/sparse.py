"""The step of kets of a large system, which evolve under H between the channels' kicks.

In the stack, operator 0 is H, operators 1..m are the channels, any propagators follow,
and the sinks come last.
"""

import math
from typing import NamedTuple

import numpy as np

from .algebra import clear, copy, norm2, normalise
from .compiling import kernel, routine
from .lanes import Packs, complexes, reals, substream, times_i
from .measure import measure, tabulate_damping
from .operators import OperatorStack, multiply, refresh, row
from .scalars import KEY, SURVIVAL, add_yield
from .signed import Span, kick
from .trail import Trail, copy_pack, is_mark, leave

_H = np.int64(0)
_SERIES = 1e-6  # of a sink's first term, for the first that is left out: far below the step's error


class Propagators(NamedTuple):
    """The exponentials of H.

    Those of step s are starts[2s]..starts[2s+2], around its kick.
    """

    starts: np.ndarray
    kinds: np.ndarray  # a propagator in the stack if there are no `series`, else a row of those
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
    losses: np.ndarray  # a bound on each sink


@routine
def _propagate(
    stack: OperatorStack, unitary: Propagators, leg: int, psi: Packs, work: Packs
) -> None:
    """Apply exp(-i H t) to psi for one leg, by stored matrices or by Chebyshev series."""
    for part in range(unitary.starts[leg], unitary.starts[leg + 1]):
        kind = unitary.kinds[part]
        copy(psi, work[0])
        if len(unitary.series) == 0:
            multiply(stack, kind, work[0], psi)
            continue
        refresh(stack, _H, unitary.coefficients[min(part, len(unitary.coefficients) - 1)])
        indptr, series = stack.indptr[0], unitary.series[kind]
        # With t_k = (-i)^k T_k(x) psi, Chebyshev's recurrence is t_k+1 = t_k-1 - 2i x t_k.
        scale = -unitary.scales[part]
        newer, older = work[1], work[0]
        for i in range(len(psi)):
            newer[i] = times_i(scale * row(indptr, stack.indices, stack.values, i, older))
            psi[i] = series[0] * older[i] + series[1] * newer[i]
        for k in range(2, unitary.lengths[kind]):
            factor = series[k]
            for i in range(len(psi)):
                image = row(indptr, stack.indices, stack.values, i, newer)
                entry = older[i] + times_i(2.0 * scale * image)
                older[i] = entry
                psi[i] += factor * entry
            newer, older = older, newer
        normalise(psi)


@routine
def _drain(
    stack: OperatorStack, kicks: Kicks, step: int, psi: Packs, scalars: Packs, work: Packs
) -> None:
    """Apply exp(-h A / 2) of each sink A by its series. It takes the norm that this removes."""
    now, count = min(step, len(kicks.losses) - 1), kicks.losses.shape[1]
    for place in range(count):
        sink = count - 1 - place if kicks.backwards[step] else place
        op = len(stack.indptr) - count + sink
        refresh(stack, op, kicks.coefficients[now])
        indptr, parts = stack.indptr[op], math.ceil(kicks.widths[step] * kicks.losses[now, sink])
        for _ in range(parts):
            term, following, before = work[0], work[1], norm2(psi)
            copy(psi, term)
            duration, left_out, order = 0.5 * kicks.widths[step] / parts, 1.0, 1
            while left_out > _SERIES:
                for i in range(len(psi)):
                    entry = -duration / order * row(indptr, stack.indices, stack.values, i, term)
                    following[i] = entry
                    psi[i] += entry
                term, following, order = following, term, order + 1
                left_out *= duration * kicks.losses[now, sink] / order
            kept = norm2(psi) / before
            add_yield(scalars, sink, 1.0 - kept)
            scalars[SURVIVAL] *= kept
            normalise(psi)


@kernel
def advance_positive(
    states: np.ndarray,
    all_scalars: np.ndarray,
    trail: Trail,
    stack: OperatorStack,
    unitary: Propagators,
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
        psi, noise, mark = complexes(states)[pack], complexes(noises)[pack], 0
        for step in range(first, last):
            now = min(step, len(kicks.rates) - 1)
            stream = substream(reals(all_scalars)[pack, KEY], clock + step)
            h, rates = kicks.widths[step], kicks.rates[now]
            _propagate(stack, unitary, 2 * step, psi, work)
            if not kicks.backwards[step]:
                _drain(stack, kicks, step, psi, reals(all_scalars)[pack], work)
            for place in range(m):
                j = m - 1 - place if kicks.backwards[step] else place
                varies = refresh(stack, 1 + j, kicks.coefficients[now])
                if kicks.diagonal[j] and (varies or taus[j] != rates[j] * h):
                    taus[j] = rates[j] * h
                    tabulate_damping(stack, 1 + j, taus[j], dampings[j])
                noise[j] += math.sqrt(h) * measure(
                    stack,
                    1 + j,
                    rates[j : j + 1],
                    h,
                    kicks.bounds[now, j],
                    kicks.diagonal[j],
                    dampings[j],
                    heterodyne,
                    substream(stream, j),
                    psi,
                    reals(all_scalars)[pack],
                    complexes(zeros),
                    work,
                )
            if kicks.backwards[step]:
                _drain(stack, kicks, step, psi, reals(all_scalars)[pack], work)
            _propagate(stack, unitary, 2 * step + 1, psi, work)
            if is_mark(trail, mark, step + 1):
                normalise(psi)
                leave(trail, mark, pack, states, all_scalars)
                copy_pack(noises, pack, mark, trail.noises)
                clear(noise)
                mark += 1
        normalise(psi)


@kernel
def advance_signed(
    states: np.ndarray,
    all_scalars: np.ndarray,
    trail: Trail,
    stack: OperatorStack,
    unitary: Propagators,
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
        psi, scalars, mark = complexes(states)[pack], reals(all_scalars)[pack], 0
        for step in range(first, last):
            now = min(step, len(kicks.rates) - 1)
            bound = 0.0
            for j in range(len(kicks.diagonal)):
                refresh(stack, 1 + j, kicks.coefficients[now])
                bound += kicks.bounds[now, j]
            _propagate(stack, unitary, 2 * step, psi, work)
            if not kicks.backwards[step]:
                _drain(stack, kicks, step, psi, scalars, work)
            if not kick(
                stack,
                kicks.rates[now],
                kicks.times[step],
                kicks.widths[step],
                bound,
                kicks.tolerances,
                strict,
                substream(scalars[KEY], clock + step),
                psi,
                scalars,
                small,
                span,
                work,
            ):
                return False
            if kicks.backwards[step]:
                _drain(stack, kicks, step, psi, scalars, work)
            _propagate(stack, unitary, 2 * step + 1, psi, work)
            if is_mark(trail, mark, step + 1):
                normalise(psi)
                leave(trail, mark, pack, states, all_scalars)
                mark += 1
        normalise(psi)
    return True
