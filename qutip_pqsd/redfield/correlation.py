"""A bath's correlation function as a sum of exponentials, C(u) = sum_k c_k exp(-nu_k u).

Candidates for the nu_k are gathered, the c_k follow by least squares, and the outcome is checked at
other points than it was fitted to. The error is always that of Gamma(w, t), the integral of
C(u) exp(i w u) up to t, since the equation depends on the bath through nothing else.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.linalg

from .. import limits
from ..generator.chebyshev import Signal, choose_breaks, nodes, uneven
from ..inputs.baths import Spectrum
from ..qutip_private import FROM_DENSITY

_AIM = 1e-5  # relative error at which no more candidates are tried
_WORST = 1e-3  # and beyond which a fit is refused: half of the bias allowed to a time step
_NEGLIGIBLE = 1e-7  # of Gamma, for what a spectrum holds beyond the range that is fitted
_RATIO = 1.8  # between neighbouring real exponents. The error falls as exp(-pi^2 / log of this).
_MOST_EDGES = 8  # of a spectrum that get exponents of their own, some 25 each
_UNDECAYED = 1e-2  # the share of a fitted correlation function that may lie beyond its tMax
_OWN_FIT = (
    "Fit it yourself with its method `approximate`, and pass the ExponentialBosonicEnvironment, "
    "which is used exactly."
)
_PENALTY = 1e-8  # on the coefficients: the root of rounding, so that they lose half their digits
_SCAN = 1e-40, 1e12  # frequencies, in units of the band, at which a spectrum must have ended
_EDGE = 3e-3  # the width, in log frequency, of a piece that holds an edge or a kink


class Exponents(NamedTuple):
    c: np.ndarray
    nu: np.ndarray

    def gamma(self, frequencies: np.ndarray) -> np.ndarray:
        """Gamma at infinite time."""
        return sum(c / (nu - 1j * frequencies) for c, nu in zip(*self)) + 0j * frequencies


def _least_squares(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """With a slight penalty, which keeps nearly dependent columns from cancelling in size."""
    norms = np.linalg.norm(columns, axis=0) + 1e-300
    padded = np.vstack([columns / norms, _PENALTY * np.eye(len(norms))])
    values = np.r_[values, np.zeros(len(norms))]
    return scipy.linalg.lstsq(padded, values, lapack_driver="gelsy")[0] / norms


def _geometric(low: float, high: float) -> np.ndarray:
    return np.geomspace(low, high, 2 + int(np.log(high / low) / np.log(_RATIO)))


def _power_spectrum(bath: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Zero beyond wMax. QuTiP's own loses its digits at frequencies far below the temperature."""

    def spectrum(w: np.ndarray) -> np.ndarray:
        inside, out = np.abs(w) <= getattr(bath, "wMax", np.inf), np.zeros(len(w))
        w = w[inside]
        with np.errstate(all="ignore"):
            if isinstance(bath, FROM_DENSITY) and bath.T:
                out[inside] = 2 * bath.spectral_density(np.abs(w)) / np.abs(np.expm1(-w / bath.T))
            else:
                out[inside] = np.real(bath.power_spectrum(w))
        return out

    return spectrum


class _SpectrumFit:
    """Frequencies are in units of the system's band, and `horizon` is the longest time in those."""

    def __init__(self, bath: Any, name: str, band: float, horizon: float) -> None:
        spectrum, self.horizon = _power_spectrum(bath), horizon
        self.spectrum, self.edge = lambda w: spectrum(w * band), getattr(bath, "wMax", 0) / band
        scan = np.geomspace(*_SCAN, 521)
        heights = np.maximum(np.abs(self.spectrum(scan)), np.abs(self.spectrum(-scan)))
        # What each decade adds to Gamma, at worst.
        shares = np.nan_to_num(heights, nan=0, posinf=0) * np.minimum(1, scan * horizon)
        matter = scan[shares >= _NEGLIGIBLE * shares.max()] if shares.any() else np.ones(1)
        if matter[-1] == scan[-1] or matter[0] == scan[0]:
            raise ValueError(
                f"The shift of {name} diverges: its spectrum does not fall off at high "
                "frequencies, or cannot be integrated at zero. Give it a cutoff."
            )
        self.low, self.high = min(matter[0], 1 / horizon), self.edge or 2 * max(matter[-1], 1)
        # Closer to zero nothing matters, and a thermal factor may have lost all its digits.
        self.spectrum = lambda w: spectrum(
            np.copysign(np.maximum(np.abs(w), self.low / 100), w) * band
        )

        # Points that follow its features, in a variable that is logarithmic on either side of 0.
        end = np.arcsinh(self.high / self.low)
        even = np.outer([1.5, min(self.high, 1e3)], 2 * uneven(2**12) - 1).ravel()
        peaks = [getattr(bath, "w0", band) / band * sign for sign in (1, -1)]
        probes = np.r_[np.arcsinh(np.r_[even, peaks] / self.low), end * (2 * uneven(2**12) - 1)]
        signal = Signal(f"The spectrum of {name}", self._share, np.sort(probes), 1e-300)
        known = np.linspace(-end, end, 2 * int(end / 2 + 1) + 1)
        breaks = choose_breaks([signal], known, known, tolerance=1e-8)
        # Edges and kinks show as pieces far narrower than their surroundings.
        widths, w = np.diff(breaks), self.low * np.sinh(breaks)
        narrow = [
            k
            for k in np.flatnonzero(widths < _EDGE)
            if widths[k] == widths[max(k - 8, 0) : k + 9].min()
        ]
        edges = w[narrow][np.diff(np.r_[-np.inf, breaks[narrow]]) > 1e-3][:_MOST_EDGES]
        ends = self.edge * np.array([-1.0, 1.0])
        heights = np.abs(np.nan_to_num(self.spectrum(ends))) * (self.edge > 0)
        self.edges = np.r_[edges, ends[heights > _NEGLIGIBLE * shares.max()]]
        around = np.outer(self.edges, 1 + np.outer([-0.9, 1], np.geomspace(1e-8, 1, 160)).ravel())
        beyond = np.outer([-1, 1], self.high * np.geomspace(1.001, 3e3, 80))
        self.fitted = np.unique(
            np.r_[self.low * np.sinh(nodes(breaks)), around.ravel(), beyond.ravel()]
        )
        self.checked = (self.fitted[1:] + self.fitted[:-1]) / 2
        self.values, self.truth = self.spectrum(self.fitted), self.spectrum(self.checked)
        if not (np.isfinite(self.values).all() and np.isfinite(self.truth).all()):
            raise ValueError(
                f"The spectrum of {name} is not finite at all frequencies. Make it so."
            )

    def _share(self, x: np.ndarray) -> np.ndarray:
        w = self.low * np.sinh(x) + 1e-300
        return np.nan_to_num(self.spectrum(w) * np.minimum(1, np.abs(w) * self.horizon))[:, None]

    def candidates(self) -> Iterator[np.ndarray]:
        """Real exponents serve power laws and smooth cutoffs. QuTiP's AAA finds peaks and edges."""
        plain = _geometric(min(0.3 / self.horizon, 1e5 * self.low), 3 * self.high) + 0j
        for w in self.edges:
            plain = np.r_[plain, 1j * w + abs(w) * _geometric(1e-6, 3)]
        yield plain
        useful = (np.abs(self.fitted) > 1e-3 / min(self.horizon, 1)) & (
            np.abs(self.fitted) < self.high
        )
        bath = qutip.BosonicEnvironment.from_power_spectrum(self.spectrum)
        for count, points in (6, 200), (20, 300), (50, 500):
            wlist = self.fitted[useful][:: max(1, useful.sum() // points)]
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                fit = bath.approximate("aaa", wlist, tol=1e-10, Nmax=count, combine=False)[0]
            nu = np.unique([exponent.exponent for exponent in fit.exponents]).astype(complex)
            yield np.r_[plain, nu[np.isfinite(nu) & (nu.real > 1e-10 * np.abs(nu))]]

    def solve(self, nu: np.ndarray) -> tuple[Exponents, float]:
        def columns(w: np.ndarray) -> np.ndarray:
            poles = 2 / (nu - 1j * w[:, None])
            return np.c_[poles.real, -poles.imag]

        reach = np.minimum(self.horizon, 1e3 / np.abs(self.fitted))
        weights = np.minimum(1, np.gradient(self.fitted) * reach)
        parts = _least_squares(columns(self.fitted) * weights[:, None], self.values * weights)
        # |Gamma(w, t)| is at most the integral of |S(v)| min(t, 2 / |w - v|) / 2 pi.
        widths = np.diff(self.fitted)
        distances = np.abs(np.r_[0, 2 * uneven(40) - 1][:, None] - self.checked) + widths / 2
        kernel = np.minimum(self.horizon, 2 / distances) * widths
        miss = kernel @ np.abs(columns(self.checked) @ parts - self.truth)
        size = (kernel @ np.abs(self.truth)).max() or 1.0
        return Exponents(parts[: len(nu)] + 1j * parts[len(nu) :], nu), miss.max() / size


class _CorrelationFit:
    """In the units of `_SpectrumFit`, for a bath that is given by C itself."""

    def __init__(self, bath: Any, band: float, end: float) -> None:
        self.function, self.end = lambda u: bath.correlation_function(u / band) / band, end
        self.fitted = end * np.union1d(np.r_[0, uneven(2000), 1], np.geomspace(1e-7, 1, 400))
        self.checked = (self.fitted[1:] + self.fitted[:-1]) / 2
        self.values, self.truth = self.function(self.fitted), self.function(self.checked)

    def candidates(self) -> Iterator[np.ndarray]:
        """By the matrix pencil method on ever shorter windows, which see ever faster decays."""
        found = np.zeros(0, complex)
        for window in self.end / 4.0 ** np.arange(8):
            u, step = np.linspace(0, window, 256, retstep=True)
            samples = self.function(u)
            left, sizes, _ = np.linalg.svd(scipy.linalg.hankel(samples[:128], samples[127:]))
            left = left[:, : min(30, np.count_nonzero(sizes > 1e-10 * sizes[0]))]
            ratios = np.linalg.eigvals(np.linalg.pinv(left[:-1]) @ left[1:]).astype(complex)
            nu = -np.log(ratios[ratios != 0]) / step
            found = np.r_[found, np.abs(nu.real) + 1j * nu.imag]
            yield found

    def solve(self, nu: np.ndarray) -> tuple[Exponents, float]:
        weights, widths = np.sqrt(np.gradient(self.fitted)), np.diff(self.fitted)
        decays = np.exp(-np.outer(self.fitted, nu))
        c = _least_squares(decays * weights[:, None], self.values * weights)
        miss = widths @ np.abs(np.exp(-np.outer(self.checked, nu)) @ c - self.truth)
        return Exponents(c, nu), miss / (widths @ np.abs(self.truth) or 1.0)

    def beyond(self, fit: Exponents, horizon: float) -> float:
        """The share of the fit that lies between the end of the data and `horizon`."""
        u = np.geomspace(self.end, max(self.end, min(horizon, 100 * self.end)), 400)
        tail = np.gradient(u) @ np.abs(np.exp(-np.outer(u, fit.nu)) @ fit.c)
        return tail / (np.diff(self.fitted) @ np.abs(self.truth) or 1.0)


def _require_environment(bath: Any, name: str, markovian: bool) -> None:
    keyword = "lamb_shift" if markovian else "bath_memory"
    if isinstance(bath, qutip.FermionicEnvironment):
        raise ValueError(
            f"{keyword}=True is for bosonic baths, and {name} is fermionic. Leave {keyword} out, "
            "or use qutip's HEOMSolver."
        )
    if not isinstance(bath, qutip.BosonicEnvironment) or getattr(bath, "wMax", 1) is None:
        raise ValueError(
            f"{keyword}=True needs the spectrum of {name} at all frequencies, and its range is "
            "unknown. Pass qutip.BosonicEnvironment.from_power_spectrum(S, wMax=...) or "
            "from_spectral_density(J, wMax=..., T=...), with a wMax beyond which it vanishes."
        )
    if markovian and getattr(bath, "tMax", 1) is None:
        raise ValueError(f"lamb_shift=True needs to know when {name} has decayed. Give it a tMax.")
    if isinstance(bath, FROM_DENSITY) and bath.T is None:
        raise ValueError(f"The environment of {name} has no temperature. Give it T.")


def exponents(spectrum: Spectrum, band: float, span: float, markovian: bool) -> Exponents:
    """Good for frequencies up to `band` and for times up to `span`."""
    bath, name = spectrum.source, spectrum.name
    _require_environment(bath, name, markovian)
    if isinstance(bath, qutip.ExponentialBosonicEnvironment):
        c, nu = (
            np.array([(e.coefficient, e.exponent) for e in bath.exponents], complex)
            .reshape(-1, 2)
            .T
        )
        if (nu.real <= 0 if markovian else nu.real < 0).any():
            raise ValueError(
                f"The correlation function of {name} does not decay, so its integral diverges. "
                "Give every exponent a positive real part."
            )
        return Exponents(c, nu)

    horizon = span * band
    problem: Any
    if hasattr(bath, "tMax"):
        problem = _CorrelationFit(bath, band, min(horizon, (bath.tMax or np.inf) * band))
    else:
        problem = _SpectrumFit(bath, name, band, horizon)
    best, least = Exponents(np.zeros(0), np.zeros(0)), np.inf
    for nu in problem.candidates():
        limits.check_time()
        fit, error = problem.solve(nu)
        if error < least / 2:
            best, least = fit, error
        if least < _AIM:
            break
    if not least <= _WORST:
        raise ValueError(
            f"The best fit of {name} by exponentials is off by {least:.1g}, and {_WORST:g} is "
            f"allowed. Smooth its data, or give it a larger wMax or tMax. Or: {_OWN_FIT}"
        )
    if hasattr(bath, "tMax") and problem.beyond(best, horizon) > _UNDECAYED:
        raise ValueError(
            f"The correlation function of {name} has not decayed by its tMax. Give it over a "
            f"longer time. Or: {_OWN_FIT}"
        )
    return Exponents(best.c * band, best.nu * band)
