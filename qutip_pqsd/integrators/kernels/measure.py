"""The kick of one channel of positive rate: a short measurement with a Gaussian outcome.

With tau = rate * h, D = exp(-tau L+ L / 4), l = <L> and K = L - l, the outcome xi gives

    psi' ~ D (1 + u K + u^2 K^2 / 2) D psi,      u = tau conj(l) + sqrt(tau) xi,

and is drawn, exactly, from the standard Gaussian times the squared norm of that vector. For
homodyne detection xi is real and u^2 becomes u^2 - tau. Expanding about l makes the error follow
the spread of L rather than its mean. The kick is of weak order two.
"""

import math

import numpy as np

from .algebra import phase, uniform
from .bank import Bank, drift, multiply
from .compiling import inline, routine
from .lanes import (
    Complex,
    Packs,
    Real,
    abs2,
    any_lane,
    as_complex,
    conj,
    log,
    real,
    sqrt,
    substream,
    where,
)

_THIRD_TURN = complex(-0.5, math.sqrt(0.75))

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
def _shear(g: Gram, p: Complex, q: Complex, r: Complex) -> Gram:
    """The Gram matrix of (a, b + p a, c + q b + r a), from that of (a, b, c)."""
    aa, bb, cc, ab, ac, bc = g
    with_a, with_b = ac + q * ab + r * aa, bc + q * bb + r * conj(ab)
    with_c = cc + real(q * conj(bc) + r * conj(ac))
    return (
        aa,
        bb + 2.0 * real(conj(p) * ab) + abs2(p) * aa,
        with_c + real(conj(q) * with_b + conj(r) * with_a),
        ab + p * aa,
        with_a,
        with_b + conj(p) * with_a,
    )


@inline
def _reverse(g: Gram) -> Gram:
    return g[2], g[1], g[0], conj(g[5]), conj(g[4]), conj(g[3])


@inline
def _density(g: Gram, xi: Complex) -> Real:
    """The squared norm of e0 + xi e1 + xi^2 e2, given their Gram matrix."""
    s = abs2(xi)
    return g[0] + s * (g[1] + s * g[2]) + 2.0 * real(xi * (g[3] + xi * g[4] + s * g[5]))


@inline
def _gamma_product(w0: Real, w1: Real, w2: Real, stream: Real) -> Real:
    """A product of zero, one or two uniform numbers, with odds w0 : w1 : w2."""
    pick = uniform(stream, 0) * (w0 + w1 + w2)
    return where(pick > w0, uniform(stream, 1), 1.0) * where(
        pick > w0 + w1, uniform(stream, 2), 1.0
    )


@inline
def _complex_outcome(g: Gram, stream: Real) -> Complex:
    """|xi|^2 follows a mixture of gamma laws; three evenly spaced phases then sum exactly."""
    s = -log(uniform(stream, 3) * _gamma_product(g[0], g[1], 2.0 * g[2], stream))
    xi = sqrt(s) * phase(stream, 4)
    second = xi * _THIRD_TURN
    pick = uniform(stream, 5) * 3.0 * (g[0] + s * (g[1] + s * g[2])) - _density(g, xi)
    return where(pick < 0.0, xi, where(pick < _density(g, second), second, second * _THIRD_TURN))


@inline
def _real_outcome(g: Gram, stream: Real) -> Complex:
    """xi^2 follows a mixture of chi-squared laws, by rejection if one has a negative share."""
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
def tabulate_damping(bank: Bank, op: int, tau: float, damping: np.ndarray) -> None:
    """The diagonal of D, for an operator with at most one entry in each row."""
    for i in range(len(damping)):
        damping[i] = 0.0
    for k in range(bank.indptr[op, 0], bank.indptr[op, -1]):
        damping[bank.indices[k]] += bank.values[k].real ** 2 + bank.values[k].imag ** 2
    for i in range(len(damping)):
        damping[i] = math.exp(-0.25 * tau * damping[i])


@routine
def measure(
    bank: Bank,
    op: int,
    rate: np.ndarray,
    h: float,
    bound: float,
    diagonal: bool,
    damping: np.ndarray,
    heterodyne: bool,
    stream: Real,
    psi: Packs,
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
        drift(bank, op, rate, zero, 0.5 * h, bound, 1e-6, psi, work)
    multiply(bank, op, psi, b)
    multiply(bank, op, b, c)
    if not diagonal:
        drift(bank, op, rate, zero, 0.5 * h, bound, 1e-6, psi, work)
        drift(bank, op, rate, zero, 0.5 * h, bound, 1e-5, b, work)
        drift(bank, op, rate, zero, 0.5 * h, bound, 1e-4, c, work)

    # From (psi, L psi, L^2 psi) to powers of K, then to the coefficients of 1, xi and xi^2.
    g = _gram(psi, b, c, damping)
    l = g[3] * (1.0 / g[0])
    centre, root, ito = tau * conj(l), math.sqrt(tau), 0.0 if heterodyne else tau
    g = _shear(g, -l, -2.0 * l, l * l)
    g = _reverse(_shear(_reverse(g), centre, centre, 0.5 * (centre * centre - ito)))
    half = 0.5 * tau
    g = g[0], tau * g[1], half * half * g[2], root * g[3], half * g[4], root * half * g[5]
    xi = _complex_outcome(g, stream) if heterodyne else _real_outcome(g, stream)

    scale = 1.0 / sqrt(_density(g, xi))
    u = centre + root * xi
    second = 0.5 * (u * u - ito)
    of_a, of_b, of_c = (
        scale * (1.0 + l * (l * second - u)),
        scale * (u - 2.0 * l * second),
        scale * second,
    )
    for i in range(len(psi)):
        psi[i] = damping[i] * (of_a * psi[i] + of_b * b[i] + of_c * c[i])
    return xi
