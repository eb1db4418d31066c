"""A bath's spectrum S(w), tabulated on panels at all frequencies that matter.

The table is made to near rounding, and its scales are the bath's own. It does not depend on the
system or on the length of a run.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebval, chebvander
from numpy.polynomial.legendre import legvander

from ..generator.polynomials import ORDER, Measured, Piecewise, Sampler, jittered, points, refine
from ..inputs.environments import WARNING_LEVEL, Profile, finite_with_memory, require_finite
from ..limits import chunks
from ..rounding import ROUNDING
from .quadrature import DEGREES, GAUSS, WEIGHTS

# Frequencies from 1e-100 to 1e100, which hold a bath in any units, and its tails.
_OCTAVES = 2.0 ** np.arange(-332, 333)
_PROBED = -24, 16  # octaves about the bath's own frequency, in which lines are looked for
_PROBES = 1024  # in each of those octaves
_PRECISION = 1e-12  # of a panel's last terms, relative to the spectrum there
_NEGLIGIBLE = 1e-10  # of Gamma or of an integral of S, for what lies beyond the ends of the table
_INTEGRAL_ROUNDING = 1e-15  # of an integral of S: a few roundings


class _Octaves(NamedTuple):
    """The size of a spectrum in each octave, on the side where it is larger."""

    frequencies: np.ndarray
    heights: np.ndarray
    values: np.ndarray  # (2, frequencies): S at these frequencies, and at their negatives
    centre: int  # the place of the bath's own frequency

    @property
    def scales(self) -> np.ndarray:
        """About the size that Gamma has at each frequency, from features at all the others."""
        below = np.maximum.accumulate(self.heights * self.frequencies) / self.frequencies
        return np.maximum(below, np.maximum.accumulate(self.heights[::-1])[::-1])

    @property
    def weight(self) -> float:
        """About the integral of S over the bath's own octave."""
        return float((self.scales * self.frequencies)[self.centre])


def _survey(profile: Profile, seen: np.ndarray, values: np.ndarray) -> _Octaves:
    """Look at each octave once. `values` are those already known, at the frequencies `seen`."""
    frequencies = _OCTAVES * 2**-0.4  # between the octaves, on which a user's features may lie
    found = np.array([profile(frequencies), profile(-frequencies)])
    heights = np.nan_to_num(np.abs(found), nan=np.inf, posinf=np.inf).max(axis=0)
    known = np.isfinite(values) & (seen != 0)
    places = np.searchsorted(_OCTAVES[:-1], np.abs(seen[known]))
    np.maximum.at(heights, places, np.abs(values[known]))
    finite = np.isfinite(heights)
    # The bath's frequency is where w^p S is largest, for a p at which that is not at either end.
    for power in 0.5, 0.99, 0.01:
        weighted = np.where(finite, heights, 0) * frequencies**power
        if weighted[finite][[0, -1]].max() < weighted.max() / 2 if finite.any() else True:
            break
    centre = int(weighted.argmax())
    # Far from there a formula may overflow, or divide by zero.
    gaps = np.r_[-1, np.flatnonzero(~finite), len(finite)]
    part = slice(gaps[gaps < centre].max() + 1, gaps[gaps >= centre].min())
    return _Octaves(frequencies[part], heights[part], found[:, part], centre - part.start)


def _outer_end(survey: _Octaves, name: str) -> tuple[float, float]:
    """Return the octave beyond which S adds only rounding to Gamma, and what it may still add."""
    frequencies, heights = survey.frequencies, survey.heights
    size = survey.weight / frequencies[survey.centre]
    if heights[-1] > _NEGLIGIBLE * size:
        if frequencies[-1] < _OCTAVES[-1] ** (1 / 3):  # further out, a mere power overflows
            raise ValueError(
                f"The spectrum of {name} is not finite near |w| = {2 * frequencies[-1]:.3g}, where "
                "it still matters. A formula may have overflowed. Make it finite there, or "
                "give it a wMax."
            )
        raise ValueError(
            f"The shift of {name} diverges, since its spectrum does not fall off at high "
            "frequencies. Give it a cutoff, such as the wMax of qutip.BosonicEnvironment."
            "from_power_spectrum. White noise has no shift and no memory, and goes in c_ops."
        )
    last = np.flatnonzero(heights > _INTEGRAL_ROUNDING * size)[-1]
    return float(frequencies[last] * 2**1.4), float(heights[last + 2 :].sum() + heights[-1])


def _inner_end(profile: Profile, survey: _Octaves, name: str) -> tuple[float, float]:
    """Return the octave below which S is taken as constant, and the integral of that error.

    Going toward zero, S loses all weight. But a Bose factor that is written with exp(w) - 1 has
    lost its digits long before, so the end also comes when S changes by no more than its rounding.
    """
    frequencies, values, scales = survey.frequencies, survey.values, survey.scales
    changes = np.abs(np.diff(values, prepend=np.inf)).max(axis=0) / scales
    # Over so short a range, the fifth difference of a smooth function is rounding.
    close = np.outer(frequencies[: survey.centre], 1 + np.arange(6) / 2**10)
    noise = np.nan_to_num(np.abs(profile(close.ravel()))).reshape(close.shape)
    noise = np.abs(np.diff(noise, 5))[:, 0] / scales[: survey.centre]
    for k in range(survey.centre - 1, 0, -1):
        left = np.abs(values[:, :k] - values[:, k, None]).sum(axis=0) @ frequencies[:k]
        negligible = (
            survey.heights[: k + 2] @ frequencies[: k + 2] < _INTEGRAL_ROUNDING * survey.weight
        )
        if negligible and not _INTEGRAL_ROUNDING < changes[k - 1] < 0.999 * changes[k]:
            return float(frequencies[k] * 2**0.4), left
        # Such rounding has the same integral over every octave, and nothing else may lie below.
        below_noise = max(changes[k], _PRECISION) < noise[k]
        if below_noise and left < len(_OCTAVES) * noise[k] * scales[k] * frequencies[k]:
            return float(frequencies[k] * 2**0.4), left
    left = 2 * survey.heights[0] * frequencies[0]
    if left > _NEGLIGIBLE**0.5 * survey.weight:
        raise ValueError(
            f"The noise of {name} diverges, since its spectrum cannot be integrated at w = 0. Give "
            "it a low cutoff. At T > 0, a spectral density has to vanish at w = 0."
        )
    return float(frequencies[0] * 2**0.4), left


def _probes(profile: Profile, frequency: float) -> np.ndarray:
    """Return where to look for lines: in the octaves about a frequency, and any finite range."""
    # Every octave has the same places, so that the entries of a matrix share most of theirs.
    found = np.outer(2.0 ** np.arange(*_PROBED), frequency * 2 ** jittered(_PROBES)).ravel()
    if np.isfinite(profile.high):
        found = np.r_[found, profile.high * jittered(16 * _PROBES)]
    return np.r_[-found, found]


class SpectrumTable:
    """A table of S(w), from which the Lamb shift and the correlation function follow.

    For each of the `panels`, `errors` holds the integral of the modulus of its error.
    """

    def __init__(self, profile: Profile, name: str, fallback: float) -> None:
        """Tabulate the profile. If a first survey finds nothing, look about `fallback`."""
        self.profile, self.name, knots = profile, name, profile.knots
        survey, probes = _survey(profile, knots, profile(knots)), np.zeros(0)
        if profile.user_defined:
            found = survey.heights.any()
            probes = _probes(profile, survey.frequencies[survey.centre] if found else fallback)
            survey = _survey(profile, probes, profile(probes))
        if not len(survey.heights):
            self.values(np.array([fallback]))
            raise ValueError(f"The spectrum of {name} is not finite. Check its parameters.")
        if not survey.heights.any():
            self.panels = Piecewise(np.array([-fallback, fallback]), np.zeros((1, ORDER, 1)))
            self.errors, self.beyond = np.zeros(1), 0.0
            return
        high, self.beyond = _outer_end(survey, name)
        low, left = _inner_end(profile, survey, name)

        def spectrum(w: np.ndarray) -> np.ndarray:
            w = np.copysign(np.maximum(np.abs(w), low), w)
            values = profile(w)
            for ulps in 2, -2:  # a single point, such as the very edge of a band, has no weight
                lost = ~np.isfinite(values)
                values[lost] = profile(w[lost] + ulps * np.spacing(w[lost]))
            return require_finite(values, w, name)

        sampler = Sampler(spectrum, probes[(np.abs(probes) > low) & (np.abs(probes) < high)])
        frequencies, scales = survey.frequencies, survey.scales
        centre, weights = frequencies[survey.centre], scales * frequencies

        def measure(starts: np.ndarray, ends: np.ndarray) -> Measured:
            series, errors = sampler(starts, ends)
            w, widths = np.abs(starts + ends) / 2, ends - starts
            floors = _PRECISION * np.interp(w, frequencies, scales)
            floors += _INTEGRAL_ROUNDING * np.interp(w.clip(centre), frequencies, weights) / widths
            if profile.whole:
                floors += ROUNDING * np.nan_to_num(profile.whole((starts + ends) / 2))
            # The rounding of w itself shows where S is steep.
            floors += np.abs(series[:, 1, 0]) * np.spacing(w) * ORDER / widths
            return Measured(series, errors * widths, errors > floors)

        octaves = _OCTAVES[slice(*np.searchsorted(_OCTAVES, [low / 1.1, 1.1 * high]))]
        edges = np.r_[-octaves, 0, octaves, knots[np.abs(knots) < high]]
        self.panels, self.errors = refine(measure, np.unique(edges.clip(profile.low, profile.high)))
        self.errors[self.panels.owners(np.zeros(1))] += left

    def values(self, w: np.ndarray) -> np.ndarray:
        """Return S from the user's own function, and not from its table."""
        return require_finite(self.profile(w), w, self.name)

    def error(self, frequencies: np.ndarray, horizon: float) -> float:
        """Return what the table's errors may add to Gamma at these frequencies and times.

        An error at v adds its integral times min(t, 2 / |v - w|) / 2 pi to Gamma(w, t).
        """
        edges, used = self.panels.breaks, self.errors > 0
        middles, halves = (edges[1:] + edges[:-1])[used] / 2, np.diff(edges)[used] / 2
        kernels = (np.minimum(horizon, 2 / np.hypot(middles - w, halves)) for w in frequencies)
        worst = max((kernel @ self.errors[used] for kernel in kernels), default=0.0)
        return float(worst + self.beyond) / (2 * np.pi)

    def require_continuity(self, frequencies: np.ndarray) -> None:
        """Refuse a frequency at a step of S, where the shift diverges as a logarithm."""
        edges, means = self.panels.breaks, np.abs(self.panels.series[:, 0, 0])
        # Bisection has narrowed a step down to a tiny panel, so look to either side of that.
        innermost = np.abs(edges[edges != 0]).min()
        reach = np.where(frequencies, _PRECISION * np.abs(frequencies), innermost / 2)
        sides = np.concatenate([frequencies - reach, frequencies + reach])
        inside = (sides > edges[0]) & (sides < edges[-1])
        below, above = (self.panels(sides)[:, 0] * inside).reshape(2, -1)
        size = np.maximum(np.abs(below), np.abs(above))
        typical = means @ np.diff(edges) / np.ptp(edges) + means[np.argmax(means * np.diff(edges))]
        steps = np.abs(above - below) > WARNING_LEVEL * np.maximum(size, typical)
        if steps.any():
            raise ValueError(
                f"The shift of {self.name} diverges, since its spectrum has a step at w = "
                f"{frequencies[steps][0]:.6g}, which is a frequency of the system. Smooth the step "
                "or move it." + finite_with_memory()
            )

    def shift(self, frequencies: np.ndarray) -> np.ndarray:
        """Return Im Gamma(w), the principal value of the integral of S(v) / (2 pi (w - v))."""
        distinct, places = np.unique(frequencies, return_inverse=True)
        everything = np.arange(len(self.errors))
        return self._summed(distinct, everything)[places] / (2 * np.pi)

    def _summed(self, w: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Return the principal value over some of the panels, at sorted frequencies.

        What distant panels add is smooth, so it is found at a few frequencies and interpolated.
        The near ones are left to each half of w.
        """
        x = chebpts1(2 * ORDER)
        if len(w) <= 4 * len(x) or len(index) <= 4 or w[-1] - w[0] < 1e-9 * abs(w[0]):
            return self._direct(w, index)
        middle, half, edges = (w[0] + w[-1]) / 2, (w[-1] - w[0]) / 2, self.panels.breaks
        near = (edges[index + 1] > middle - 2 * half) & (edges[index] < middle + 2 * half)
        far = np.linalg.solve(
            chebvander(x, len(x) - 1), self._direct(middle + half * x, index[~near])
        )
        parts = [self._summed(part, index[near]) for part in np.array_split(w, 2)]
        return np.concatenate(parts) + chebval((w - middle) / half, far)

    def _direct(self, w: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Return the principal value over some of the panels, without interpolation.

        A distant panel takes Gauss's rule, and a near one Legendre's functions of the second kind,
        Q_k.
        """
        edges, series = self.panels.breaks, self.panels.series[index, :, 0]
        starts, ends, out = edges[index], edges[index + 1], np.zeros(len(w))
        halves, nodes = (ends - starts) / 2, points(starts, ends, GAUSS)
        masses = series @ legvander(GAUSS, ORDER - 1).T * WEIGHTS
        masses *= halves[:, None]
        for part in chunks(len(w), nodes.size + 1):
            z = (w[part, None] - starts) / halves - 1
            rows, near = np.nonzero(np.abs(z) < 2)
            distances = w[part, None, None] - nodes
            distances[rows, near] = np.inf
            z, at = z[rows, near], w[part][rows]
            # On an edge two logarithms cancel, so both are given the same small argument.
            least = np.where(at, np.spacing(np.abs(at)), np.abs(edges[edges != 0]).min())
            logs = [np.log(np.maximum(np.abs(at - edge[near]), least)) for edge in (starts, ends)]
            Q = [(logs[0] - logs[1]) / 2]
            Q.append(z * Q[0] - 1)
            for k in DEGREES[1:-1]:
                Q.append(((2 * k + 1) * z * Q[-1] - k * Q[-2]) / (k + 1))
            out[part] = (1 / distances).reshape(len(distances), -1) @ masses.ravel()
            exact = 2 * np.einsum("kp,pk->p", Q, series[near])
            out[part] += np.bincount(rows, exact, len(distances))
        return out
