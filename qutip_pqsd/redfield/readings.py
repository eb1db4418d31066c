"""The use that a run makes of each bath, by which its error and its range are judged."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import BathWarning, require_numbers, warn
from ..generator.polynomials import MOST_PIECES, jittered
from ..inputs.environments import WARNING_LEVEL, Profile, missing_below
from ..inputs.spectra import Spectrum
from .accuracy import Accuracy
from .correlation import Correlation, FromCorrelation, Response, Wanted, response
from .frame import Frame
from .levels import Levels


@dataclass
class History:
    """What the baths carry from one stretch of an evolution to the next."""

    origin: float | None = None  # when the baths were switched on
    frames: list[Frame] = field(default_factory=list)
    # These only spare time, and repeated warnings. Their keys are those of `Reading`.
    responses: dict[Hashable, Response] = field(default_factory=dict)
    correlations: dict[Hashable, Correlation] = field(default_factory=dict)
    warned: set[tuple[Hashable, str]] = field(default_factory=set)

    def begin(self, t: float) -> float:
        """Forget what came from this time on, and return the origin."""
        self.origin = float(t) if self.origin is None else self.origin
        self.frames[:] = [frame for frame in self.frames if frame.U.breaks[0] < t]
        return self.origin

    def __getstate__(self) -> dict[str, Any]:
        return vars(History(self.origin, self.frames))  # the others hold closures


def thinned(frequencies: np.ndarray, count: int = 32) -> np.ndarray:
    """Return some of these frequencies, with the lowest, the highest and the nearest to zero."""
    if not len(frequencies):
        return frequencies
    marked = frequencies.argmin(), frequencies.argmax(), np.abs(frequencies).argmin()
    spread = (jittered(count) * len(frequencies)).astype(int)
    return np.unique(frequencies[np.r_[marked, spread]])


class Reading:
    """Gamma and C of one bath for a run, with a note of the frequencies asked for.

    The error of the bath is judged at those. `spectrum` is a function of the frequency, whichever
    way the bath was given, and `shifted` says whether the Lamb shift is kept.
    """

    def __init__(self, given: Spectrum, shifted: bool, levels: Levels, history: History) -> None:
        self.given, self.shifted, self.levels, self.history = given, shifted, levels, history
        self.name = given.name
        self.used = np.zeros(0)  # some of the frequencies that were asked for
        # New args give a new Spectrum, but cannot change an environment.
        self.key = given if given.form is None else (given.name, given.place)
        self.spectrum = given
        if given.in_time:
            self.spectrum = replace(given, function=lambda t, w: 2 * self.response.gamma(w).real)

    @cached_property
    def response(self) -> Response:
        if self.key not in self.history.responses:
            form = self.given.profile(float(self.levels.tlist[0]))
            self.history.responses[self.key] = response(form, self.name, self.levels.band)
        return self.history.responses[self.key]

    def note(self, frequencies: np.ndarray) -> None:
        """Add these to the frequencies at which the bath's error and range are judged."""
        self.used = np.unique(np.r_[thinned(self.used), thinned(frequencies)])

    def gamma(self, t: float, frequencies: np.ndarray) -> np.ndarray:
        """Return Gamma(w) at infinite time. Without the Lamb shift it is S(w) / 2."""
        if self.shifted or self._is_limited:
            self.note(frequencies)
        if not self.shifted:
            return self.spectrum(t, frequencies) / 2
        # Under a drive, a frequency only passes through a step, and the shift can be integrated.
        moving = self.levels.H.varies
        self.response.require_finite(frequencies[frequencies == 0][:1] if moving else frequencies)
        require_numbers(found := self.response.gamma(frequencies), f"The shift of {self.name}")
        return found

    def correlation(self, elapsed: float, speed: float, accuracy: Accuracy) -> Correlation:
        """Return the table of C. The tolerance is for the integral over time of Gamma's error."""
        table = self.history.correlations.get(self.key)
        if table and table.horizon >= elapsed and table.speed >= speed:
            return table
        if table:  # one that has been outgrown once will be again
            elapsed, speed = (table.horizon if elapsed <= table.horizon else 2 * elapsed), 2 * speed
        elapsed = max(elapsed, accuracy.duration)
        wanted = Wanted(accuracy.tolerance / elapsed, accuracy.resolution)
        table = self.response.tabulate(elapsed, speed, wanted)
        if len(table.areas) > MOST_PIECES / 2 and WARNING_LEVEL * table.error > table.allowed:
            raise ValueError(
                f"The correlation function of {self.name} rings for too long, or is too noisy, to "
                f"be followed in {MOST_PIECES:,} pieces of time. Shorten tlist, leave out modes "
                "far above the system's gaps, or use lamb_shift=True in place of bath_memory."
            )
        self.history.correlations[self.key] = table
        return table

    def error(self, horizon: float = np.inf) -> float:
        """Estimate the error of Gamma up to this time, at the frequencies that were asked for."""
        tabulated = self.key in self.history.responses
        return self.response.error(self.used, horizon) if tabulated else 0.0

    @property
    def _is_limited(self) -> bool:
        form = self.given.form
        return isinstance(form, Profile) and (form.in_time or form.high < np.inf)

    def differs_from_qutip(self, frequencies: np.ndarray, share: float) -> bool:
        """Return whether the environment's own spectrum differs by more than this share."""
        if not self._is_limited:
            return False
        if self.given.in_time:  # QuTiP has it from a coarse Fourier transform
            return True
        with np.errstate(all="ignore"), suppress(Exception):
            ours = self.spectrum.function(0.0, frequencies)
            theirs = np.array(list(map(self.given.source.power_spectrum, frequencies.tolist())))
            size = np.abs(ours[np.isfinite(ours)]).max(initial=0.0)
            return bool((np.abs(theirs - ours) > share * size).any())
        return True

    def _warn(self, topic: str, message: str) -> None:
        if (self.key, topic) not in self.history.warned:
            self.history.warned.add((self.key, topic))
            warn(message, BathWarning)

    def warn_of_range(self) -> None:
        """Warn if the system has a frequency beyond a range at whose end the bath still acts."""
        form = self.given.form
        if not isinstance(form, Profile) or form.in_time or not self._is_limited:
            return
        integrated = self.key in self.history.responses
        if integrated and form.density and missing_below(form.density) > WARNING_LEVEL:
            self._warn(
                "range",
                f"The spectral density of {self.name} is taken as zero below w = "
                f"{form.density.low:.6g}, where its table starts. That changes the shift and the "
                "dephasing. If it goes on to the origin, begin the table with J(0) = 0.",
            )
        ends = form.nearest(self.used)
        heights = np.nan_to_num(np.abs(form(ends)), posinf=0)
        missed = heights * (ends != self.used)
        size = (heights - missed).max(initial=0.0) or np.nanmax(
            np.abs(form(form.high * jittered(64)))
        )
        if missed.max(initial=0.0) > WARNING_LEVEL * size:
            w = self.used[missed.argmax()]
            self._warn(
                "range",
                f"The system has the frequency w = {w:.6g}, which is outside the data or the wMax "
                f"of {self.name}. The spectrum is taken as zero there, where brmesolve would "
                "continue it. If the bath does act at that frequency, give it a wider range."
                + " A table of a spectral density may begin with J(0) = 0."
                * (not w),
            )

    def warn_of_error(self, error: float, strength: float, elapsed: float) -> None:
        """Warn if this error of Gamma could change the result noticeably.

        `strength` times that error is a rate. Without memory, `elapsed` is infinite.
        """
        if not len(self.used):
            return
        share = error * strength * elapsed
        if elapsed == np.inf:
            share = error / (np.abs(self.response.gamma(self.used)).max() + 1e-300)
        if share > WARNING_LEVEL:
            self._warn(
                "error",
                f"The bath of {self.name} is too rough to be integrated closely, which may change "
                f"the result by {share:.1g} of itself. That is counted in error_bars. If its "
                "function has noise or rounding, give it as an array."
                + " Otherwise shorten tlist."
                * bool(elapsed < np.inf),
            )

    def warn_of_tmax(self, most: float, strength: float, elapsed: float) -> None:
        """Warn if C is integrated beyond a tMax that cuts off more than `most` of a value."""
        found, markovian = self.response, elapsed == np.inf
        if not (isinstance(found, FromCorrelation) and found.profile.high < elapsed):
            return
        end = found.profile.high
        table = found.whole if markovian else self.history.correlations[self.key]
        gammas, lost = (np.r_[x, 0] for x in found.cut_off(self.used, table))
        # The tail acts until the end of the run, or until the state has relaxed.
        share = lost.max() / (np.abs(gammas if markovian else gammas.real).max() + 1e-300)
        share = share if markovian else min(share, lost.max() * strength * (elapsed - end))
        if share > most:
            self._warn(
                "tMax",
                f"The correlation function of {self.name} has not decayed by its tMax = {end:.6g}, "
                "and is taken as zero after that. Its tail could change the result by about "
                f"{min(share, 1):.1g} of itself, which is not in the error bars. Give it over a "
                "longer time.",
            )
