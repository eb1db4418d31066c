"""The error of a window, measured as the method page describes under "Windows".

The error dY of each bath's Y is measured against the exact Y on a test vector. It changes the state
at a rate of no more than about 4 |X| |dY|. Observables see far less of that as a rule, since dY is
spread over many operators. So where that first estimate matters, trials measure the response of
each observable: they run with the error of the window greatly amplified, and with it reversed.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..assembly import assemble, assemble_windows
from ..generator.generator import Generator
from ..generator.tabulated import Tabulated
from ..generator.terms import Pair
from ..horizon import Tabulation
from ..inputs.equation import Approximation, Equation
from ..inputs.observables import Observable
from ..job import Job, Request, Window
from ..redfield import filter_for
from ..redfield.readings import History
from ..redfield.windows import Layout
from ..run.tally import MIN_SAMPLE
from .chooser import Chooser
from .exact import ExactY
from .tolerance import Goal
from .trials import trial

# The tolerance where the call gives none: of an observable's scale, or else of Y.
_DEFAULT_TOLERANCE = 0.01
# Of the tolerance, at which a window does not yet double the trajectories needed.
WINDOW_SHARE = 0.25
WIDEST = 1024  # dimension of a window that is tried: its products then take most of a step
# The trials amplify the error until it could change the state by the first of these, or is the
# second's share of Y, whichever comes later. The generator is linear in Y, so either limit alone
# keeps the response within the margin of linear.
_AMPLIFIED, _PERTURBED, _MARGIN = 2.0, 0.1, 2.0
TRIAL_RANKS = 4, 16  # the second has a fifth of the noise, for about four times the work
_LEAST_SEEN = 0.25  # of the error, which a wider window must show if it is to stand for it


def _sizes(request: Request) -> np.ndarray:
    """Return the half-range of each observable, and then 1 for any states.

    A function is taken to be of order one.
    """
    sizes = [o.half_range if o.operator else 1.0 - o.silent for o in request.observables]
    return request.start.scale * np.array(sizes + [1.0] * bool(request.stored or not sizes))


def _tolerances(request: Request, goal: Goal) -> np.ndarray:
    """Return the tolerance for each of `_sizes`.

    A mean is taken to be a quarter of its scale, as in `Goal.accuracy`.
    """
    scales = [o.spacing / 2 or 1.0 for o in request.observables]
    scales = request.start.scale * np.array(scales + [1.0] * bool(request.stored or not scales))
    found = _DEFAULT_TOLERANCE * scales
    if (given := goal.tolerances) is not None:
        found[: len(given)] = given[:, 0] + given[:, 1] * scales[: len(given)] / 4
    return found + 1e-300


class Candidate(NamedTuple):
    """The equation with windows of one width, and what is known of its error."""

    generator: Generator
    error: Window
    missing: np.ndarray  # for each bath, the error of Y on the test vector
    attenuation: float  # the inverse of the trials' amplification


class WindowGauge:
    """The windows of one equation at any width, and the measurement of their error."""

    def __init__(
        self,
        equation: Equation,
        tlist: np.ndarray,
        settings: Tabulation,
        history: History,
        request: Request | None,
        goal: Goal,
        layout: Layout,
    ) -> None:
        self.equation, self.tlist, self.history, self.request = equation, tlist, history, request
        self.layout, self.span = layout, float(np.ptp(tlist))
        self.settings, self.filter = settings, filter_for(equation)
        alone = Equation(equation.space, equation.H, Approximation(), equation.args)
        self.H = assemble(alone, tlist, settings).H
        self.sizes = _sizes(request) if request else np.ones(1)
        self.tolerances = _tolerances(request, goal) if request else np.full(1, _DEFAULT_TOLERANCE)
        self._exact: ExactY | None = None

    def generator(self, *widths: int) -> tuple[Generator, list[Pair]]:
        """Return the generator with the terms of each width in turn, and their X and Y."""
        found, pairs = assemble_windows(
            self.equation, self.tlist, self.settings, self.history, self.layout, widths
        )
        if not found.H.values.any():
            return replace(found, H=self.H), pairs
        terms = [term for H in (self.H, found.H) for term in zip(H.terms(), H.columns)]
        return replace(found, H=Tabulated.of(terms)), pairs

    def _with_baths(self, generator: Generator, pairs: list[Pair]) -> Generator:
        """Return the generator with the terms of these X and Y in place of its windows."""
        others = [term for term in generator.terms if not term.is_local]
        baths = [self.filter.term(pair.X, pair.Y) for pair in pairs]
        return replace(generator, terms=others).with_terms(baths)

    def _rows(self, generator: Generator, pair: Pair) -> np.ndarray:
        """Return a row for each term of X, at its peak. A memory is taken at the end."""
        if self.filter.remembers:
            return generator.curves(self.tlist[-1:])
        return np.diag(generator.curves.peaks)[pair.X.columns]

    def _images(self, generator: Generator, pairs: list[Pair]) -> list[np.ndarray]:
        """Return Y v for the test vector v, for each bath and each term of its X."""
        if self._exact is None:
            Xs = [list(map(pair.X.at, self._rows(generator, pair))) for pair in pairs]
            ket = self.request.start.superposition() if self.request else None
            self._exact = ExactY(self.equation, self.H, Xs, self.tlist, self.history, ket)
        v = self._exact.v
        return [np.array([p.Y.at(row) @ v for row in self._rows(generator, p)]) for p in pairs]

    def errors(self, error: Window) -> np.ndarray:
        """Return the error of each thing that was requested, at the end of the run."""
        if not self.request:
            return np.array([error.relative])
        return np.array(
            [error.error_of(k, x, np.array(self.span)) for k, x in enumerate(self.sizes)]
        )

    def excess(self, error: Window) -> float:
        """Return the largest error over its tolerance."""
        return float((self.errors(error) / self.tolerances).max())

    def candidate(self, width: int) -> Candidate:
        """Return the equation at this width, with the first estimate of its error."""
        generator, pairs = self.generator(width)
        if self.layout.is_exact(width):
            return Candidate(generator, Window(width), np.zeros(0), 0.0)
        ours, exact = self._images(generator, pairs), self._exact
        assert exact
        norms = [self.filter.term(p.X, p.Y).X.bound(generator.peaks)[0] for p in pairs]
        while True:
            seen = np.array([_length(np.subtract(a, b)) for a, b in zip(exact.images, ours)])
            missing = seen + [uncertainty.sum() for uncertainty in exact.errors_left]
            whole = np.dot(
                norms, list(map(partial(_dissipative_length, exact.v), exact.Xs, exact.images))
            )
            rate = 4 * float(np.dot(norms, missing))
            error = Window(width, rate / (4 * float(whole) + 1e-300), rate)
            # The exact Y is good enough if it is the lesser part of the error, or that is small.
            resolved = (
                np.dot(norms, seen) * 4 > 2 / 3 * rate or self.excess(error) < WINDOW_SHARE / 4
            )
            if resolved or not exact.can_refine:
                break
            exact.refine()
        attenuation = min(rate * self.span / _AMPLIFIED, error.relative / _PERTURBED, 1.0)
        return Candidate(generator, error, missing, attenuation)

    def _amplified_equations(self, candidate: Candidate) -> tuple[list[Generator], float] | None:
        """Return the equation with Y, and with Y plus and minus its amplified error, or else None.

        The change to a wider window gives that error its form, and the exact Y gives it its size.
        With them comes the share of the error that even the wider window does not show.
        """
        width, count = candidate.error.width or 0, len(candidate.missing)
        fitting = (w for w in (width + 2, width + 1) if self.layout.dimension(w) <= WIDEST)
        if not (wider := next(fitting, 0)) or not self._exact:
            return None
        both, found = self.generator(width, wider)
        images = self._images(both, found)
        changes = np.array([_length(b - a) for a, b in zip(images, images[count:])])
        shown = changes > _LEAST_SEEN * candidate.missing
        if candidate.missing[~shown].sum() > _LEAST_SEEN * candidate.missing.sum():
            return None
        # What the other baths leave unexplained is made up for by these.
        factors = np.where(shown, np.maximum(candidate.missing / (changes + 1e-300), 1), 0)
        factors *= candidate.missing.sum() / candidate.missing[shown].sum() / candidate.attenuation
        pairs: list[Any] = list(zip(found, found[count:]))
        amplified = (
            [Pair(a.X, a.Y.plus(b.Y, 1 - x, x)) for (a, b), x in zip(pairs, sign * factors)]
            for sign in (1, -1)
        )
        sides = [self._with_baths(both, each) for each in (found[:count], *amplified)]
        unseen = sum(map(_length, map(np.subtract, self._exact.images, images[count:])))
        unseen += sum(each.sum() for each in self._exact.unresolved)
        return sides, unseen / candidate.missing.sum()

    def with_responses(self, candidate: Candidate, ranks: tuple[int, ...]) -> Candidate:
        """Return the candidate with the measured response of each operator and each yield.

        An observable may be blind to the part of the error that the trials have, and yet feel the
        rest. So none is taken to feel that rest less than the energy would, in which the errors
        of all times add up. The change in energy over that of one event counts the false events.
        """
        request = self.request
        if not (
            request
            and any(o.is_plain for o in request.observables)
            and (made := self._amplified_equations(candidate))
        ):
            return candidate
        assert self._exact
        (plain, *sides), unseen = made
        event = (
            request.start.scale * np.average(self._exact.frequencies(), weights=candidate.missing)
            + 1e-300
        )
        read = [o if o.is_plain else Observable(o.key) for o in request.observables]
        read.append(Observable(None, self.H, np.ones((1, 1)), real=True))
        options = request.options | {"method": "auto", "dt": None, "atol": None, "rtol": None}
        job = request.on(plain, observables=read, options=options, accuracy=_DEFAULT_TOLERANCE)
        job = replace(job.for_trial(), heterodyne=True)
        for rank in ranks:
            try:
                *found, (energy, uncertainty) = _responses(job, sides, rank)
            except (ValueError, np.linalg.LinAlgError):  # they overflowed, or would not fit
                break
            # Use only the part of the response beyond two standard errors.
            least = unseen * (energy.max() - 2 * uncertainty.max()) / event
            responses = [
                _MARGIN * candidate.attenuation * max((change + noise).max(), least * size)
                if o.is_plain
                else math.inf
                for o, size, (change, noise) in zip(read, self.sizes, found)
            ]
            candidate = candidate._replace(error=candidate.error._replace(responses=responses))
            noisy = any(change.max() < 3 * noise.max() for change, noise in found)
            if self.excess(candidate.error) <= WINDOW_SHARE or not noisy:
                break
        return candidate


def _length(images: np.ndarray) -> float:
    return float(np.linalg.norm(images, axis=(1, 2)).sum())


def _dissipative_length(v: np.ndarray, Xs: list[Any], images: list[np.ndarray]) -> float:
    """Return the length of Y v, less any imaginary multiple of X v, which only shifts H by X^2."""
    total = 0.0
    for X, image in zip(Xs, images):
        x = X @ v
        shift = 1j * np.vdot(x, image).imag / (np.vdot(x, x).real + 1e-300)
        total += float(np.linalg.norm(image - shift * x))
    return total


def _responses(job: Job, sides: list[Generator], rank: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Half the difference between the two sides in each observable, and its standard error.

    They take the steps of the job itself. Their own norms are those of two large terms that
    nearly cancel, and would ask for far more.
    """
    plan, count = Chooser(job).quickest_of(rank, MIN_SAMPLE // 2)
    jobs = (job.on(side, accuracy=job.accuracy) for side in sides)
    values = [trial(each, plan.precise(each), count) for each in jobs]
    return [
        (
            np.abs(a.mean(axis=0) - b.mean(axis=0)) / 2,
            np.sqrt((a.var(axis=0) + b.var(axis=0)) / max(count - 1, 1)) / 2,
        )
        for a, b in zip(*values)
    ]
