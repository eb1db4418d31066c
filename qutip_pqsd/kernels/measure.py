"""The kick of one channel of positive rate: a short measurement with a Gaussian outcome.

With tau = rate * h, D = exp(-tau L+ L / 4), l = <L> and K = L - l, the outcome xi gives

    psi' ~ D (1 + sqrt(tau) xi K + tau xi^2 K^2 / 2) exp(tau conj(l) K) D psi,

and is drawn, exactly, from the standard Gaussian times the squared norm of that vector. For
homodyne detection xi is real and xi^2 becomes xi^2 - 1. The kick is of weak order two.

The exponential is summed in full, so that the error follows the spread of L and not its mean. Cut
off at second order, it would be unstable for a bright cavity and biased for a hot one.
"""

import math

import numpy as np

from .algebra import phase, uniform
from .compiling import inline, routine
from .lanes import (
    Complex,
    Packs,
    Real,
    abs2,
    any_lane,
    as_complex,
    conj,
    fabs,
    log,
    real,
    sqrt,
    substream,
    where,
)
from .operators import KET_ERROR, NOISE_ERROR, SQUARE_ERROR, OperatorStack, drift, multiply, row
from .scalars import LOST_TRACE, RANDOMISED

_THIRD_TURN = complex(-0.5, math.sqrt(0.75))
_SMALL = 1e-4  # the last term of an exponential that is summed, far below the step's own error

Gram = tuple[Real, Real, Real, Complex, Complex, Complex]  # entries 00, 11, 22, 01, 02, 12


@inline
def _gram(a: Packs, b: Packs, c: Packs, damping: np.ndarray) -> Gram:
    aa, bb, cc = real(0.0), real(0.0), real(0.0)
    ab, ac, bc = as_complex(0.0), as_complex(0.0), as_complex(0.0)
    for i in range(len(a)):
        x, y, z = damping[i] * a[i], damping[i] * b[i], damping[i] * c[i]
        aa, bb, cc = aa + abs2(x), bb + abs2(y), cc + abs2(z)
        ab, ac, bc = ab + conj(x) * y, ac + conj(x) * z, bc + conj(y) * z
    return aa, bb, cc, ab, ac, bc


@inline
def _density(g: Gram, xi: Complex) -> Real:
    """Return the squared norm of e0 + xi e1 + xi^2 e2, given their Gram matrix."""
    s = abs2(xi)
    return g[0] + s * (g[1] + s * g[2]) + 2.0 * real(xi * (g[3] + xi * g[4] + s * g[5]))


@inline
def _gamma_product(w0: Real, w1: Real, w2: Real, stream: Real) -> Real:
    """Return a product of zero, one or two uniform numbers, with odds w0 : w1 : w2."""
    pick = uniform(stream, 0) * (w0 + w1 + w2)
    return where(pick > w0, uniform(stream, 1), 1.0) * where(
        pick > w0 + w1, uniform(stream, 2), 1.0
    )


@inline
def _complex_outcome(g: Gram, stream: Real) -> Complex:
    """Draw the heterodyne outcome xi.

    xi|^2 follows a mixture of gamma laws. The density summed over three evenly spaced phases does
        not depend on the first of them, so one of the three is picked.
    """
    s = -log(uniform(stream, 3) * _gamma_product(g[0], g[1], 2.0 * g[2], stream))
    xi = sqrt(s) * phase(stream, 4)
    second = xi * _THIRD_TURN
    pick = uniform(stream, 5) * 3.0 * (g[0] + s * (g[1] + s * g[2])) - _density(g, xi)
    return where(pick < 0.0, xi, where(pick < _density(g, second), second, second * _THIRD_TURN))


@inline
def _real_outcome(g: Gram, stream: Real) -> Complex:
    """Draw the homodyne outcome xi.

    Its square follows a mixture of chi-squared laws, which is sampled by rejection if one of them
    has a negative share.
    """
    middle = g[1] + 2.0 * real(g[4])
    cover = where(middle > 0.0, middle, 0.0)
    s = real(-1.0)
    for attempt in range(1, 1000):
        draws = substream(stream, attempt)
        cosine = real(phase(draws, 4))
        extra = log(_gamma_product(g[0], cover, 3.0 * g[2], draws))
        trial = -2.0 * (log(uniform(draws, 3)) * cosine * cosine + extra)
        rest = g[0] + trial * trial * g[2]
        accepted = uniform(draws, 5) * (rest + trial * cover) < rest + trial * middle
        s = where((s < 0.0) & accepted, trial, s)
        if not any_lane(s < 0.0):
            break
    xi = as_complex(sqrt(s))
    pick = uniform(stream, 0) * 2.0 * (g[0] + s * (middle + s * g[2]))
    return where(pick < _density(g, xi), xi, -xi)


@routine
def tabulate_damping(stack: OperatorStack, op: int, tau: float, damping: np.ndarray) -> None:
    """The diagonal of D, for an operator with at most one entry in each row."""
    for i in range(len(damping)):
        damping[i] = 0.0
    for k in range(stack.indptr[op, 0], stack.indptr[op, -1]):
        damping[stack.indices[k]] += stack.values[k].real ** 2 + stack.values[k].imag ** 2
    for i in range(len(damping)):
        damping[i] = math.exp(-0.25 * tau * damping[i])


@inline
def _centred(stack: OperatorStack, op: int, l: Complex, x: Packs, out: Packs) -> None:
    indptr = stack.indptr[op]
    for i in range(len(x)):
        out[i] = row(indptr, stack.indices, stack.values, i, x) - l * x[i]


@inline
def _displace(
    stack: OperatorStack, op: int, tau: float, bound: float, psi: Packs, work: Packs
) -> Complex:
    """psi = exp(tau conj(l) K) psi, where `bound` is tau |L|^2. Returns l."""
    indptr, term, following = stack.indptr[op], work[0], work[1]
    total, l = real(0.0), as_complex(0.0)
    for i in range(len(psi)):
        term[i] = row(indptr, stack.indices, stack.values, i, psi)
        total += abs2(psi[i])
        l += conj(psi[i]) * term[i]
    l *= 1.0 / total
    parts = max(1, math.ceil(0.25 * bound))
    for part in range(parts):
        if part:
            multiply(stack, op, psi, term)
        factor, size = (tau / parts) * conj(l), real(0.0)
        for i in range(len(psi)):
            entry = factor * (term[i] - l * psi[i])
            term[i] = entry
            psi[i] += entry
            size += abs2(entry)
        for order in range(2, 60):
            live = size > _SMALL**2 * total
            if not any_lane(live):
                break
            factor, size = where(live, (tau / (parts * order)) * conj(l), 0.0), real(0.0)
            for i in range(len(psi)):
                entry = factor * (row(indptr, stack.indices, stack.values, i, term) - l * term[i])
                following[i] = entry
                psi[i] += entry
                size += abs2(entry)
            term, following = following, term
    return l


@routine
def measure(
    stack: OperatorStack,
    op: int,
    rate: np.ndarray,
    h: float,
    bound: float,
    diagonal: bool,
    damping: np.ndarray,
    heterodyne: bool,
    stream: Real,
    psi: Packs,
    scalars: Packs,
    zero: Packs,
    work: Packs,
) -> Complex:
    """Kick psi, and return xi. Unless D is `diagonal`, `damping` holds ones."""
    tau = rate[0] * h
    b, c = work[2], work[3]
    if diagonal:
        for i in range(len(psi)):
            psi[i] *= damping[i]
    else:
        drift(stack, op, rate, zero, 0.5 * h, bound, KET_ERROR, psi, work)
    l = _displace(stack, op, tau, h * bound, psi, work)
    _centred(stack, op, l, psi, b)
    _centred(stack, op, l, b, c)
    if not diagonal:
        drift(stack, op, rate, zero, 0.5 * h, bound, KET_ERROR, psi, work)
        drift(stack, op, rate, zero, 0.5 * h, bound, NOISE_ERROR, b, work)
        drift(stack, op, rate, zero, 0.5 * h, bound, SQUARE_ERROR, c, work)

    # The Gram matrix of the coefficients of 1, xi and xi^2.
    aa, bb, cc, ab, ac, bc = _gram(psi, b, c, damping)
    scalars[RANDOMISED] += tau * bb / aa
    root, half = math.sqrt(tau), 0.5 * tau
    ito = 0.0 if heterodyne else half
    aa, ab, ac = aa + ito * (ito * cc - 2.0 * real(ac)), ab - ito * conj(bc), ac - ito * cc
    g = aa, tau * bb, half * half * cc, root * ab, half * ac, root * half * bc
    # Without the step's error, the outcomes would add up to exp(-tau |l|^2).
    total = g[0] + g[1] + (2.0 * g[2] if heterodyne else 2.0 * real(g[4]) + 3.0 * g[2])
    lost = -(log(total) + tau * abs2(l))
    scalars[LOST_TRACE] += lost / (1.0 + fabs(lost))
    xi = _complex_outcome(g, stream) if heterodyne else _real_outcome(g, stream)

    of_a = 1.0 / sqrt(_density(g, xi))
    of_b, of_c = of_a * root * xi, of_a * (half * xi * xi - ito)
    for i in range(len(psi)):
        psi[i] = damping[i] * (of_a * psi[i] + of_b * b[i] + of_c * c[i])
    return xi
