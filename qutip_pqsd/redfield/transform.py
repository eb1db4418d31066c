"""The Fourier transform from a spectrum on panels to the series of its correlation function.

C(t) is the integral of S(w) exp(-i w t) / 2 pi. It is not sampled. Its moments on a panel of time
are found exactly, so a ripple that is too fast for the panel is averaged, and never aliased.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial.legendre import legder, leggauss, legval, legvander

from ..generator.polynomials import ORDER, Piecewise, combine, points
from .quadrature import DEGREES, FROM_GAUSS, GAUSS, at_gauss, bessel, fourier, project

_FAST = 16  # radians in half a panel, from which on the sums of `_derivatives` cancel no digit


@cache
def _derivatives() -> np.ndarray:
    """Return the coefficients for integrating P_k(x) exp(-z x) over [-1, 1] by parts.

    The mean of that product is a sum over both ends and over j.

    Its terms are exp(z) or exp(-z), times z^-(j + 1), times this array by end, j and k.
    """
    values = [legval(np.array([-1, 1]), legder(np.eye(ORDER), j)) for j in DEGREES]
    return np.moveaxis(np.array(values), 2, 0) * np.array([0.5, -0.5])[:, None, None]


def exponential_series(z: np.ndarray) -> np.ndarray:
    """Return the series of exp(-z (x + 1)) on [-1, 1], along a new last axis.

    Re z is not negative.
    """
    out, fast = np.empty((*z.shape, ORDER), complex), np.abs(z) > _FAST
    x, weights = leggauss(3 * ORDER)
    out[~fast] = np.exp(-np.outer(z[~fast], x + 1)) * weights / 2 @ legvander(x, ORDER - 1)
    at_start, at_end = (1 / z[fast, None]) ** (DEGREES + 1) @ _derivatives()
    out[fast] = at_start + np.exp(-2 * z[fast, None]) * at_end
    return out * (2 * DEGREES + 1)


class Transform:
    """The Fourier transform of one spectrum, for times up to a horizon."""

    def __init__(self, spectrum: Piecewise, horizon: float) -> None:
        self.horizon = horizon
        self._finest = spectrum
        self._coarser = list[tuple[Piecewise, np.ndarray]]()

    def _merged(self, t: float) -> tuple[Piecewise, np.ndarray]:
        """Return the spectrum without the detail finer than 1 / t, which C does not yet show.

        Also returns the integral over each panel of the detail that the last merging took away.
        """
        level = max(0, math.floor(math.log2(self.horizon / t)))
        while len(self._coarser) <= level:
            last = self._coarser[-1][0] if self._coarser else self._finest
            bins = np.floor(last.breaks * self.horizon / 2 ** len(self._coarser))
            steps = np.r_[True, bins[1:] != bins[:-1], True]
            kept = np.flatnonzero(steps[1:] | steps[:-1])  # the first and last edge in each bin
            edges = last.breaks[kept]
            series = last.series[kept[:-1]]
            detail = np.zeros(len(kept) - 1)
            if (joined := np.diff(kept) > 1).any():
                series[joined], detail[joined] = project(
                    last, edges[:-1][joined], edges[1:][joined]
                )
            self._coarser.append((Piecewise(edges, series), detail))
        return self._coarser[level]

    def series(self, starts: np.ndarray, half: float) -> np.ndarray:
        """Return the series of C on panels with these starts and this half-width."""
        spectrum = self._merged(starts.max() + 2 * half)[0]
        low, high = spectrum.breaks[[0, -1]] * half
        count = math.ceil(3 * math.log2(max(-low, high, _FAST) / _FAST))
        # Cut the spectrum so finely that the factors below are polynomials on each panel.
        cuts = np.r_[np.arange(_FAST), _FAST * 2 ** (np.arange(count + 1) / 3)] / half
        edges = np.union1d(spectrum.breaks, np.r_[-cuts, cuts].clip(*spectrum.breaks[[0, -1]]))
        values = at_gauss(spectrum, edges[:-1], edges[1:])
        x = half * points(edges[:-1], edges[1:], GAUSS)
        first, last = np.searchsorted(edges[:-1], [-cuts[_FAST], cuts[_FAST]])

        def transformed(part: slice, factors: np.ndarray, times: np.ndarray) -> np.ndarray:
            products = combine(FROM_GAUSS, values[part] * factors)
            return fourier(Piecewise(edges[part.start : part.stop + 1], products), times)

        out = np.zeros((len(starts), ORDER), complex)
        if last > first:
            slow = slice(first, last)
            out += transformed(slow, bessel(x[slow]), starts + half) * (-1j) ** DEGREES
        times, places = np.unique(np.r_[starts, starts + 2 * half], return_inverse=True)
        for fast in slice(0, first), slice(last, len(x)):
            if fast.stop > fast.start:
                powers = np.cumprod(np.repeat(1 / x[fast, :, None], ORDER, axis=2), axis=2)
                ends = transformed(fast, powers, times) * (-1j) ** (DEGREES + 1)
                out += (ends[places].reshape(2, -1, ORDER) @ _derivatives()).sum(axis=0)
        return out * (2 * DEGREES + 1) / (2 * np.pi)

    def echoes(self, starts: np.ndarray, half: float, speed: float) -> np.ndarray:
        """Estimate what a wave packet in each panel may add to Gamma, up to frequency `speed`.

        If it is fast and leaves no trace at the panel's ends, the series shows nothing of it. But
        a packet at the time t is a ripple in S, which is lost on merging to widths near 16 / t.
        """
        out, later = np.zeros(len(starts)), starts > 0  # C is largest at t = 0, so that shows
        octaves = np.floor(np.log2(self.horizon / starts[later]))
        for octave in np.unique(octaves):
            size = 0.0
            for more in 3, 4, 5, 6:
                spectrum, detail = self._merged(self.horizon / 2 ** (octave + more + 0.5))
                w = np.maximum(spectrum.breaks[:-1], -spectrum.breaks[1:])
                hidden = w * half > ORDER / 3
                size += detail[hidden] @ (1 / np.maximum(w[hidden] - speed, 0.5 / half))
            out[np.flatnonzero(later)[octaves == octave]] = size / (2 * np.pi)
        return out
