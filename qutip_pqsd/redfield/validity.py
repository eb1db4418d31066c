"""Two measurements of whether a Markovian equation holds, both made with the spectrum alone.

A drive is too fast if Y changes much when H and X are followed over the bath's memory, instead of
being frozen. A bath is too slow if the rates change much when the spectrum is averaged over the
width of a transition. The manual's page on validity has the calibration.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import limits
from ..errors import ValidityWarning, warn
from ..generator.curves import Curves
from ..generator.matrices import gaussians
from ..generator.polynomials import jittered
from ..generator.tabulated import Tabulated, pack_operators
from ..inputs.spectra import Spectrum
from ..kernels.history import filter_twice
from ..kernels.lanes import WIDTH, allocate
from ..rounding import DERIVED_ROUNDING

# A warning needs the rates to change by this share, and over the run by that much decay.
_LEAST_SHARE, _LEAST_CHANGE = 0.1, 0.05
_TRANSITIONS = 32  # that stand for all those of one spectrum
_VALUES = 2048  # of a spectrum, for either measurement
# A line is followed over so many widths, which hold 94% of it, or over twice the band of H. Further
# out a spectrum is often given only loosely, and adds no more than an initial slip.
_REACH = 10
_LAGS = 12, 256  # the fewest and the most on each side of a time
# Radians of the run for each lag: the run takes some ten slopes for each radian, and a lag takes as
# long as five of them at each time that is looked at.
_RADIANS_PER_LAG = 16
_PIECE_RADIANS = 2  # about what a coefficient turns in one piece of its table


class Lines(NamedTuple):
    """Some of the transitions that the couplings of one spectrum cause, at one or a few times."""

    spectrum: Spectrum
    time: float  # at which the spectrum is read
    frequencies: np.ndarray
    shares: np.ndarray  # of the sum of all |X_ab|^2, that each of those stands for
    size: float  # the sum of |X_ab|^2 from one level, which times S is the rate of a transition
    band: float  # of the energies

    @classmethod
    def of(
        cls,
        spectrum: Spectrum,
        time: float,
        Xs: Iterable[np.ndarray],
        gaps: np.ndarray,
        band: float,
        emphasis: np.ndarray | float = 1.0,
    ) -> "Lines":
        """Draw them from the elements of the couplings, which have the frequencies in `gaps`.

        Those arrays go by time, by harmonic of any drive, and by the two levels. Each element is
        drawn in proportion to its squared modulus times its `emphasis`.
        """
        total, largest = 0.0, 0.0
        for X in Xs:
            squares, entries = np.abs(X) ** 2, np.einsum("tkii->tki", X)
            centred = entries - entries.mean(axis=2, keepdims=True)  # a constant causes nothing
            np.einsum("tkii->tki", squares)[:] = np.abs(centred) ** 2
            total, largest = total + squares, max(largest, squares.sum(axis=(1, 2)).max())
        sums = np.cumsum(total * emphasis)
        drawn = np.searchsorted(sums, sums[-1] * jittered(_TRANSITIONS))
        factors = np.broadcast_to(emphasis, gaps.shape).flat[drawn]
        shares = sums[-1] / (np.sum(total) + 1e-300) / _TRANSITIONS / factors
        # Neither the top of a ladder nor the number of sites widens the lines that are observed.
        size = min(np.sum(total, axis=(1, 2)).min(axis=1).mean(), largest)
        return cls(spectrum, time, gaps.flat[drawn], shares, float(size), band)

    def values(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the spectrum, as zero where it is not finite. H may not have these frequencies."""
        try:
            with np.errstate(all="ignore"):
                found = np.real(self.spectrum.function(self.time, frequencies.ravel()))
        except limits.OutOfTime:
            raise
        except Exception as error:  # the user's function may refuse them in any way
            raise ValueError from error
        return np.where(np.isfinite(found), found, 0.0).reshape(frequencies.shape)


class Change(NamedTuple):
    """The decay that rates add up to over a time, and by how much a measurement changes it."""

    change: float = 0.0
    decay: float = 0.0

    @classmethod
    def total(cls, parts: Sequence["Change"]) -> "Change":
        return cls(*map(sum, zip(*parts)))

    @property
    def share(self) -> float:
        return float(self.change / self.decay if self.decay else self.change)

    @property
    def matters(self) -> bool:
        return self.share > _LEAST_SHARE and self.change > _LEAST_CHANGE


def _by_width(lines: list[Lines], span: float, run: float) -> Change:
    """Average each spectrum over the rate of the transitions, or over one over the run's length."""
    drawn = [np.unique(each.frequencies, return_inverse=True) for each in lines]
    sharp = [each.values(w) for each, (w, _) in zip(lines, drawn)]
    weights = [x.size * np.bincount(places, x.shares) for x, (_, places) in zip(lines, drawn)]
    width, found = max(max(x @ np.abs(S) for x, S in zip(weights, sharp)), 1 / run), []
    for each, (w, _), x, S in zip(lines, drawn, weights, sharp):
        # The nodes spread out as Lorentz's line falls off, and take in the bath's known features.
        reach = max(2 * each.band, _REACH * width)
        half = width * np.sinh(np.arcsinh(reach / width) * jittered(_VALUES // len(w) // 2))
        knots = each.spectrum.knots[:: 1 + len(each.spectrum.knots) // _TRANSITIONS**2]
        offsets = np.c_[np.tile(np.r_[-half, half], (len(w), 1)), knots - w[:, None]]
        offsets = np.sort(np.where(offsets, offsets, half[0]).clip(-reach, reach))
        # A value that is set apart at one frequency, as for dephasing at zero, is no feature.
        beside = np.tile(DERIVED_ROUNDING * width * np.array([-1, 1]), (len(w), 1))
        values = each.values(w[:, None] + np.c_[beside, offsets])
        near, shares = values[:, :2].mean(axis=1), np.diff(np.arctan(offsets / width)) / np.pi
        mean = near + (((values[:, 2:-1] + values[:, 3:]) / 2 - near[:, None]) * shares).sum(axis=1)
        most = np.abs([S, near, mean]).max(axis=0)
        found.append(Change(span * x @ np.abs(mean - near), span * x @ most))
    return Change.total(found)


def looks(breaks: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some times, with the duration that each stands for.

    Half of their density follows the pieces of the table, so that they find a short pulse.
    """
    widths, span = np.diff(breaks), breaks[-1] - breaks[0]
    shares = (widths / span + 1 / len(widths)) / 2
    times = np.interp(jittered(count), np.r_[0, np.cumsum(shares)], breaks)
    durations = (widths / shares)[np.searchsorted(breaks[1:-1], times)]
    return times, span * durations / durations.sum()


@lru_cache(8)
def _kets(n: int) -> np.ndarray:
    """Return a pack of random kets. Between them, a matrix has about its Frobenius norm / sqrt(n).

    They are orthogonal, or for few levels they resolve the identity, and then that is exact.
    """
    drawn = gaussians(n, WIDTH)
    left, _, right = np.linalg.svd(drawn, full_matrices=False)
    kets = left @ right * (n**0.25 / math.sqrt(min(n, WIDTH)))
    return np.stack([kets.real, kets.imag], axis=1)


def _lag_weights(lines: Lines, h: float, lags: int) -> np.ndarray:
    """Return the c(u) of ``kernels/history.py``, whose Fourier sum is a blurred S / 2."""
    count, steps = max(_VALUES // 4, 4 * lags), np.arange(-lags, lags + 1)
    phases = 2 * np.pi * (np.fft.fftfreq(count) + 0.5 / count)  # clear of w = 0
    sums = np.fft.ifft(lines.values(phases / h) / 2)[steps] * np.exp(1j * np.pi * steps / count)
    return sums * np.cos(np.pi / 2 * steps / (lags + 1)) ** 2


def _drive_frequency(curves: Curves, columns: np.ndarray, breaks: np.ndarray) -> float:
    """Return about the frequency of these coefficients, from the usual width of their pieces.

    Those of an array end at each of its points, and then the bends of the values tell more.
    """
    widths, middles = np.sort(np.diff(breaks)), (breaks[1:] + breaks[:-1]) / 2
    found = _PIECE_RADIANS / widths[np.searchsorted(np.cumsum(widths), widths.sum() / 2)]
    if len(middles) < _LAGS[0]:
        return found
    changes = np.diff(curves(middles)[:, columns], axis=0)
    bends = np.abs(np.diff(changes / np.diff(middles)[:, None], axis=0)).sum(axis=0)
    seen = (bends / (np.abs(changes).sum(axis=0) + 1e-300)).max()
    return min(found, _PIECE_RADIANS * max(seen, 1 / widths.sum()))


def by_history(
    H: Tabulated,
    couplings: list[tuple[Tabulated, Lines]],
    curves: Curves,
    own_breaks: np.ndarray,
    count: int,
) -> Change:
    """Compare Y under the drive with Y of the frozen equation, at `count` times.

    Both are sums over the same lags, so that the blur from their finite number cancels. All the
    couplings are taken together, with random phases. `own_breaks` are those of H and X alone.
    The change is NaN if a spectrum cannot be called beside the frequencies of H.
    """
    (start, end), (times, durations) = own_breaks[[0, -1]], looks(own_breaks, count)
    columns = np.concatenate([H.columns, *(X.columns for X, _ in couplings)])
    span, drive = end - start, _drive_frequency(curves, columns, own_breaks)
    highest = 1.25 * max(np.abs(lines.frequencies).max() for _, lines in couplings) + 2 * drive
    lags = int(np.clip(highest * span / _RADIANS_PER_LAG / count, *_LAGS))
    h = min(np.pi / highest, span / 2 / lags)
    around = (times[:, None] + h / 2 * np.arange(-2 * lags, 2 * lags + 1)).clip(start, end)
    rows = curves(around.ravel())
    parts = np.ceil(h * H.bound(rows).reshape(around.shape).max(axis=1) / 8).astype(int).clip(1)

    try:
        spectra = {lines.spectrum: lines for _, lines in couplings}
        known = {spectrum: _lag_weights(lines, h, lags) for spectrum, lines in spectra.items()}
    except ValueError:
        return Change(math.nan, math.nan)
    phases = np.exp(2j * np.pi * jittered(len(couplings)) * np.arange(len(couplings)))
    # Each is weighted by the size of its X, so that the norm of the sum is about half a rate.
    sizes = [
        curves.peaks[X.columns] @ np.linalg.norm(X.values, axis=1) / H.n**0.5 for X, _ in couplings
    ]
    weights = np.stack([known[lines.spectrum] for _, lines in couplings], axis=1) * (phases * sizes)
    work, out = allocate(4, H.n, 2), allocate(count, 2, WIDTH, 2)
    work[0], stack = _kets(H.n), pack_operators([H, *(X for X, _ in couplings)], H.n)
    rows = rows.reshape(count, -1, rows.shape[1])
    for some in limits.chunks(count, lags * H.size):
        filter_twice(stack, rows[some], weights, float(h), parts[some], work, out[some])
    both = np.stack([out[:, 0] - out[:, 1], out[:, 0], out[:, 1]]).reshape(3, count, -1)
    change, *rates = 2 * np.linalg.norm(both, axis=2)
    return Change(float(durations @ change), float(durations @ np.maximum(*rates)))


@dataclass
class Validity:
    """What the filters of a run have seen, for each stretch of time and each window."""

    lines: dict[Hashable, tuple[list[Lines], float]] = field(default_factory=dict)  # and a span
    drives: dict[Hashable, Change] = field(default_factory=dict)
    _widths: tuple[Hashable, Change] = None, Change()  # the last that was worked out, and for what

    def measured(self, run: float) -> tuple[Change, Change]:
        """Return the changes by the drive and by the width of the lines, for a run of this length.

        They are NaN if a spectrum cannot be called beside the frequencies of H.
        """
        if self._widths[0] != (asked := (run, len(self.lines))):
            try:
                found = [_by_width(x, span or run, run) for x, span in self.lines.values() if run]
            except ValueError:
                found = [Change(math.nan, math.nan)]
            self._widths = asked, Change.total(found)
        return Change.total(list(self.drives.values())), self._widths[1]


def warn_of_validity(drive: Change, bath: Change) -> None:
    """Warn if either measurement is beyond its limits."""
    cure = (
        "The error bars do not include this. Pass bath_memory=True, leave sec_cutoff out, and "
        "compare."
    )
    if drive.matters:
        warn(
            "The drive is too fast for this Redfield equation, whose rates come from the "
            "instantaneous eigenstates of H. Following H and the couplings over the baths' memory "
            f"changes the rates by {drive.share:.0%} (stats['drive error']). {cure} If the drive "
            "repeats, pass its period instead, for the far quicker Floquet-Redfield equation.",
            ValidityWarning,
        )
    if bath.matters:
        warn(
            "A bath is too slow for this Markovian equation. A transition is as wide as its own "
            "rate, or as one over the length of the run, and averaging the spectrum over that "
            f"width changes the rates by {bath.share:.0%} (stats['markov error']). {cure}",
            ValidityWarning,
        )
