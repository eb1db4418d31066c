"""The step of ``dense.py`` in closed form for two levels, where W is a number.

The state is a Bloch vector (c, z), with c = 2 rho_01. Propagating it gives a vector of length r.
If r <= 1, the new state is a uniform point of the circle on the sphere that has it as its centre.
Otherwise the eigenvalue (1 - r) / 2 is negative, and the new state is the pole along it or
opposite.
"""

import numpy as np

from ..rounding import ROUNDING
from .algebra import normalise, phase
from .compiling import inline, kernel
from .dense import ROOT2, Tables, update_weight
from .lanes import (
    Complex,
    Packs,
    Real,
    abs2,
    any_lane,
    complexes,
    conj,
    fabs,
    imag,
    real,
    reals,
    sqrt,
    substream,
    times_i,
    where,
)
from .scalars import KEY, RANDOMISED, WEIGHT, record_rate
from .trail import Trail, is_mark, leave


@inline
def _apply(m: np.ndarray, c: Complex, z: Real) -> tuple[Complex, Real]:
    """Return the Bloch vector of a superoperator's image, given in the coordinates of `dense`."""
    x0, x1, x2, x3 = 0.5 + 0.5 * z, real(c) * (1 / ROOT2), imag(c) * (1 / ROOT2), 0.5 - 0.5 * z
    y0 = (m[0, 0] * x0 + m[0, 1] * x1) + (m[0, 2] * x2 + m[0, 3] * x3)
    y1 = (m[1, 0] * x0 + m[1, 1] * x1) + (m[1, 2] * x2 + m[1, 3] * x3)
    y2 = (m[2, 0] * x0 + m[2, 1] * x1) + (m[2, 2] * x2 + m[2, 3] * x3)
    y3 = (m[3, 0] * x0 + m[3, 1] * x1) + (m[3, 2] * x2 + m[3, 3] * x3)
    return ROOT2 * (y1 + times_i(y2)), y0 - y3


@inline
def _set_ket(c: Complex, z: Real, psi: Packs) -> None:
    larger = 1.0 + fabs(z)
    psi[0], psi[1] = where(z < 0.0, c, larger), where(z < 0.0, larger, conj(c))
    normalise(psi)


@kernel
def advance(
    states: np.ndarray,
    all_scalars: np.ndarray,
    trail: Trail,
    tables: Tables,
    first: int,
    last: int,
    clock: int,
    strict: bool,
) -> bool:
    """Take steps first..last. If `strict`, stop at a violation and return False."""
    for pack in range(len(states)):
        psi, scalars = complexes(states)[pack], reals(all_scalars)[pack]
        c, z = 2.0 * psi[0] * conj(psi[1]), abs2(psi[0]) - abs2(psi[1])
        stopped, mark = False, 0
        for step in range(first, last):
            stream, least = substream(scalars[KEY], clock + step), real(0.0)
            turn = phase(stream, 1)
            if tables.signed:
                row = min(tables.propagator_rows[step], len(tables.dissipators) - 1)
                dc, dz = _apply(tables.dissipators[row], c, z)
                rate = -0.5 * (real(conj(c) * dc) + z * dz)
                least = where(rate < -tables.tolerances[row], rate, 0.0)
                if any_lane(least < 0.0):
                    record_rate(scalars, tables.times[step], least, least < 0.0)
                    if strict:
                        stopped = True
                        break
            before = c, z
            c, z = _apply(tables.propagators[tables.propagator_rows[step]], c, z)
            square = abs2(c) + z * z
            r, mixed = sqrt(square), 1.0 - square > 4.0 * ROUNDING
            scalars[RANDOMISED] += 0.5 * fabs(1.0 - r)
            sign = real(1.0)
            if tables.signed:
                q = where(r > 1.0, 0.5 * (r - 1.0), 0.0)
                sign = update_weight(tables, step, least, q, -q, real(1.0), stream, scalars)
                if strict and any_lane(fabs(scalars[WEIGHT]) > 1.0):
                    (c, z), stopped = before, True
                    break
            # `turn`, carried from the equator's plane into the plane across (c, z).
            overlap = real(conj(c) * turn) / (r + 1e-100)
            radius = sqrt(where(mixed, 1.0 - square, 0.0))
            along = where(mixed, 1.0, sign / r)
            c = along * c + radius * (turn - c * (overlap / (r + fabs(z) + 1e-100)))
            z = along * z + radius * where(z < 0.0, overlap, -overlap)
            if is_mark(trail, mark, step + 1):
                _set_ket(c, z, psi)
                leave(trail, mark, pack, states, all_scalars)
                mark += 1
        _set_ket(c, z, psi)
        if stopped:
            return False
    return True
