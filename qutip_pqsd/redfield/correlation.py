"""What a bath contributes to a Redfield equation, computed from any of its forms.

The equation depends on a bath only through Gamma(w, t), the integral of C(u) exp(i w u) from 0 to
t. So every error here is one of Gamma. A `Response` gives Gamma at infinite time, and a table of C.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..generator.polynomials import (
    ORDER,
    ROUNDS,
    Measured,
    Piecewise,
    Sampler,
    combine,
    jittered,
    refine,
    tails,
    worst,
)
from ..inputs.environments import WARNING_LEVEL, Exponents, Profile, finite_with_memory
from ..limits import chunks
from .quadrature import DEGREES, FROM_GAUSS, at_gauss, fourier, waves
from .spectrum import SpectrumTable
from .transform import Transform, exponential_series

# The error of Gamma over its size is held between these. Below the first there is only rounding.
# The second keeps the sign of a small rate right, unless a run needs only a coarser resolution.
_FINEST, _COARSEST = 1e-13, 1e-8
MARGIN = 100  # on that error, before a rate counts as negative
_TABLE_NOISE = 1e-11  # of Gamma, in a series that is made from the table of a spectrum
_PROBES = 2**12  # of a correlation function, which may well take a millisecond for each


@dataclass(frozen=True)
class Correlation:
    """A table of C(t) on panels, from 0 to a horizon.

    It is accurate for a system whose frequencies are below `speed`.
    """

    panels: Piecewise
    speed: float
    size: float  # about the largest Gamma
    allowed: float  # the error of Gamma that was aimed at, as a mean over time
    error: float  # and the one that was measured

    @property
    def horizon(self) -> float:
        return float(self.panels.breaks[-1])

    @property
    def precision(self) -> float:
        return self.allowed / self.size

    @cached_property
    def areas(self) -> np.ndarray:
        """For each panel, a bound on the integral of |C|."""
        return np.abs(self.panels.series).sum(axis=(1, 2)) * np.diff(self.panels.breaks)

    @cached_property
    def depth(self) -> float:
        """The time after which C adds nothing that matters."""
        matters = np.cumsum(self.areas[::-1])[::-1] > self.allowed / ROUNDS
        return float(self.panels.breaks[max(int(matters.sum()), 1)])

    def gamma(self, frequencies: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return Gamma(w, t), of shape (times, frequencies)."""
        panels, factors = self.panels, (-1j) ** DEGREES
        times = times.clip(0, self.horizon)
        index = panels.owners(times)
        used, starts = slice(0, index.max()), panels.breaks[index]
        series = combine(FROM_GAUSS, at_gauss(panels, starts, times))[..., 0] * factors
        out = np.empty((len(times), len(frequencies)), complex)
        for part in chunks(len(frequencies), ORDER * (len(times) + used.stop)):
            w = -frequencies[part]
            phases, sizes = waves(panels.breaks[used], panels.breaks[1:][used], w)
            whole = phases * np.einsum("wpk,pk->wp", sizes, panels.series[used, :, 0] * factors)
            before = np.c_[0 * w, np.cumsum(whole, axis=1)][:, index]
            phases, sizes = waves(starts, times, w)
            out[:, part] = (before + phases * np.einsum("wpk,pk->wp", sizes, series)).T
        return out


def _size(series: np.ndarray, widths: np.ndarray) -> float:
    """Estimate the largest Gamma, from C on neighbouring panels."""
    moments = series[..., 0] * widths[:, None] / (2 * DEGREES + 1)
    return float(max(np.abs(np.cumsum(moments[:, 0])).max(), np.abs(moments).max(), 1e-250))


class Wanted(NamedTuple):
    """The error that a run allows of Gamma as a mean over time, and the resolution of its rates."""

    error: float
    resolution: float

    def allowed(self, size: float) -> float:
        coarsest = max(_COARSEST, self.resolution / MARGIN)
        return float(np.clip(self.error, _FINEST * size, coarsest * size))


class Response:
    """Gamma and the table of C for one bath.

    There is a subclass for each form in which a bath can be given. It defines `gamma`, and either
    `_series` or a `tabulate` of its own.
    """

    lifetime = np.inf  # after which C is known to be zero, or rounding

    def __init__(self, name: str) -> None:
        self.name = name

    def gamma(self, frequencies: np.ndarray) -> np.ndarray:
        """Return Gamma(w) at infinite time."""
        raise NotImplementedError

    def error(self, frequencies: np.ndarray, horizon: float = np.inf) -> float:
        """Estimate the error of Gamma at these frequencies, up to this time."""
        return 0.0

    def require_finite(self, frequencies: np.ndarray) -> None:
        """Refuse frequencies at which the shift diverges."""

    def _series(self, starts: np.ndarray, half: float, horizon: float) -> np.ndarray:
        """Return the Legendre series of C on panels of this half-width, from its exact moments."""
        raise NotImplementedError

    def _echoes(self, starts: np.ndarray, half: float, speed: float) -> np.ndarray | float:
        """Estimate what these panels may add to Gamma that their series do not show."""
        return 0.0

    def tabulate(self, horizon: float, speed: float, wanted: Wanted) -> Correlation:
        """Tabulate C up to the horizon."""
        size = 0.0

        def measure(starts: np.ndarray, ends: np.ndarray) -> Measured:
            nonlocal size
            half = horizon / 2 ** (1 + round(np.log2(horizon / (ends - starts)[0])))
            series = self._series(starts, half, horizon)[..., None]
            size = max(size, _size(series, ends - starts))
            left = np.maximum(2 * half * tails(series) - _FINEST * size, 0)
            echoes = self._echoes(starts, half, speed)
            # What is left out has no moments. So it acts only within its panel, where two integrals
            # over it each cost a factor of the degree, unless the system turns fast enough to be in
            # resonance with it. Then it stays in Gamma, which j_12(x) < (x / 12)^12 bounds.
            x = speed * half / ORDER
            transient = (left / ORDER**2 + echoes) * half / horizon
            lasting = left * x**ORDER if x < 1 else np.maximum(left - _TABLE_NOISE * size, 0) * x
            lasting = (lasting + echoes * (x > 1 / 3)) * (1 - starts / horizon)
            allowed = wanted.allowed(size)
            bad = (transient > allowed / 2) | worst(lasting, allowed / ROUNDS)
            return Measured(series, np.c_[transient, lasting], bad)

        panels, errors = refine(measure, np.array([0.0, horizon]))
        error = errors[:, 0].max() + errors[:, 1].sum()
        return Correlation(panels, speed, size, wanted.allowed(size), error)


class FromExponents(Response):
    """The response of a sum of exponentials, which is known in closed form."""

    def __init__(self, exponents: Exponents, name: str) -> None:
        super().__init__(name)
        self.exponents = exponents
        self._require(exponents.nu.real >= 0)
        self.lifetime = -np.log(_FINEST / ROUNDS) / (exponents.nu.real.min(initial=np.inf) + 1e-300)

    def _require(self, decaying: np.ndarray) -> None:
        if not decaying.all():
            raise ValueError(
                f"The correlation function of {self.name} does not decay, so its integral "
                "diverges. Give every exponent a positive real part."
            )

    def gamma(self, frequencies: np.ndarray) -> np.ndarray:
        self._require(self.exponents.nu.real > 0)
        return self.exponents.gamma(frequencies)

    def _series(self, starts: np.ndarray, half: float, horizon: float) -> np.ndarray:
        c, nu = self.exponents
        return np.exp(-np.outer(starts, nu)) * c @ exponential_series(nu * half)


class FromSpectrum(Response):
    """The response of a bath that is given by its spectrum or spectral density."""

    def __init__(self, profile: Profile, name: str, band: float) -> None:
        super().__init__(name)
        self.profile, self.table = profile, SpectrumTable(profile, name, band)
        self._transform: Transform | None = None

    def gamma(self, frequencies: np.ndarray) -> np.ndarray:
        return self.table.values(frequencies) / 2 + 1j * self.table.shift(frequencies)

    def error(self, frequencies: np.ndarray, horizon: float = np.inf) -> float:
        return self.table.error(frequencies, horizon)

    def require_finite(self, frequencies: np.ndarray) -> None:
        self.table.require_continuity(frequencies)

    def _series(self, starts: np.ndarray, half: float, horizon: float) -> np.ndarray:
        if not self._transform or self._transform.horizon != horizon:
            self._transform = Transform(self.table.panels, horizon)
        return self._transform.series(starts, half)

    def _echoes(self, starts: np.ndarray, half: float, speed: float) -> np.ndarray:
        assert self._transform
        return self._transform.echoes(starts, half, speed)


class FromCorrelation(Response):
    """The response of a bath that is given by its correlation function."""

    def __init__(self, profile: Profile, name: str, band: float) -> None:
        super().__init__(name)
        self.profile, self.band, self.lifetime = profile, band, profile.high
        self._gammas: Piecewise | None = None

    def _values(self, times: np.ndarray) -> np.ndarray:
        if not np.isfinite(values := self.profile(times)).all():
            raise ValueError(
                f"The correlation function of {self.name} is not finite at t = "
                f"{times[~np.isfinite(values)][0]:.6g}. Make it finite, or end it with a tMax."
            )
        return values

    def tabulate(self, horizon: float, speed: float, wanted: Wanted) -> Correlation:
        end, knots = min(horizon, self.profile.high), self.profile.knots
        edges = np.r_[0, knots[(knots > 0) & (knots < end)], end]
        probes = end * jittered(_PROBES * self.profile.user_defined)
        # C is largest at 0, and its width there may be any part of the run.
        if self.profile.user_defined:
            edges = np.r_[0, end / 4.0 ** np.arange(20, -1, -1)]
        sampler, size, totals = Sampler(self._values, probes), 0.0, [np.inf] * 2

        def measure(starts: np.ndarray, ends: np.ndarray) -> Measured:
            nonlocal size
            series, errors = sampler(starts, ends)
            size, widths = size or _size(series, ends - starts), ends - starts
            bad = worst(errors * widths, wanted.allowed(size) / ROUNDS)
            bad &= errors > _FINEST * np.abs(series).max(axis=(1, 2)) * (1 + starts / widths)
            # A function that comes from a quadrature of its own has noise, which halving keeps.
            totals.append(errors @ widths)
            noise = (
                totals[-3] / 2 < totals[-1] < WARNING_LEVEL**2 * size and len(starts) > _PROBES / 8
            )
            return Measured(series, errors * widths, bad & (not noise))

        panels, errors = refine(measure, edges)
        if end < horizon:
            padded = np.concatenate([panels.series, 0 * panels.series[:1]])
            panels = Piecewise(np.append(panels.breaks, horizon), padded)
        return Correlation(panels, np.inf, size, wanted.allowed(size), errors.sum())

    def _decay_time(self) -> float:
        """Return the time by which C has nothing left to add, from samples in each octave."""
        most, quiet = 0.0, 0
        for t in 2.0 ** np.arange(-100, 200) / self.band:
            share = t * np.abs(self._values(t * (1 + jittered(8)))).max()
            most, quiet = max(most, share), (quiet + 1) * (share < _FINEST * most)
            if quiet == 4:
                return float(t / 8)
        if not most:
            return 1 / self.band
        raise ValueError(
            f"The correlation function of {self.name} does not decay fast enough, so its integral "
            "diverges. Give it a tMax." + finite_with_memory()
        )

    @cached_property
    def whole(self) -> Correlation:
        end = self.profile.high
        return self.tabulate(end if end < np.inf else self._decay_time(), np.inf, Wanted(0.0, 0.0))

    def gamma(self, frequencies: np.ndarray) -> np.ndarray:
        """Return Gamma(w) at infinite time. If there are many frequencies, it is interpolated."""
        panels, (distinct, places) = self.whole.panels, np.unique(frequencies, return_inverse=True)
        reach = np.abs(distinct).max(initial=0.0)
        if not self._gammas or reach > self._gammas.breaks[-1]:
            if len(distinct) < ORDER**2:
                return fourier(panels, -distinct)[places, 0]
            sampler = Sampler(lambda w: fourier(panels, -w), np.zeros(0))

            def measure(starts: np.ndarray, ends: np.ndarray) -> Measured:
                series, errors = sampler(starts, ends)
                return Measured(series, errors, errors > _COARSEST * self.whole.size)

            self._gammas = refine(measure, 1.25 * reach * np.array([-1.0, 0, 1]))[0]
        return self._gammas(distinct)[places, 0]

    def error(self, frequencies: np.ndarray, horizon: float = np.inf) -> float:
        if horizon < np.inf:
            return 0.0  # a table with a horizon holds its own
        return self.whole.error + _COARSEST * self.whole.size * bool(self._gammas)

    def cut_off(self, frequencies: np.ndarray, table: Correlation) -> tuple[np.ndarray, np.ndarray]:
        """Return Gamma at tMax, and an estimate of what the missing tail of C would add.

        The integrals over the last two tenths are continued as a geometric series, which is exact
        for one exponential. It is no more than if C kept its last value for as long again.
        """
        end = self.profile.high
        gammas = table.gamma(frequencies, end * np.array([0.8, 0.9, 1.0]))
        before, last = np.diff(gammas, axis=0)
        series = np.abs(last) * np.abs(last / (np.abs(before - last) + 1e-300))
        level = np.abs(table.panels(end * (1 - jittered(8) / 100))).max()
        return gammas[-1], np.minimum(series, level * end)


def response(form: Exponents | Profile, name: str, band: float) -> Response:
    """Return the `Response` of a bath.

    `band` is a frequency of the system, which only tells where to start looking at a function.
    """
    if isinstance(form, Exponents):
        return FromExponents(form, name)
    return (FromCorrelation if form.in_time else FromSpectrum)(form, name, band)
