"""The choice of the windows' width, and the warning if their error is too large."""

import math

import numpy as np

from .. import limits
from ..errors import ToleranceWarning, warn
from ..generator.generator import Generator
from ..horizon import Tabulation
from ..inputs.equation import Equation
from ..job import Request, Window
from ..redfield.filter import exact_bytes
from ..redfield.readings import History
from ..redfield.windows import Layout
from .chooser import asked_rank
from .tolerance import MOST_WINDOW_SHARE, Goal
from .window_errors import TRIAL_RANKS, WIDEST, WINDOW_SHARE, Candidate, WindowGauge

# The dimension up to which diagonalising H takes less time than measuring a window.
_SMALL_DIMENSION = 256
_FIRST_GUESS = 0.25  # at an amplified response. It only decides which widths are worth trials.


def _given(windows: WindowGauge, width: int) -> Candidate:
    """Return the candidate of a width that the user gave, with its error measured."""
    candidate = windows.candidate(width)
    return (
        windows.with_responses(candidate, TRIAL_RANKS)
        if windows.excess(candidate.error) > WINDOW_SHARE / 4
        else candidate
    )


def _narrowest(windows: WindowGauge, largest: float) -> Candidate | None:
    """Return the narrowest candidate that meets its share of the tolerance.

    If none does, return the widest whose dimension is at most `largest`.
    """
    layout, candidate, guess = windows.layout, None, _FIRST_GUESS
    widths = range(layout.narrowest, len(layout.dims))
    widths = range(widths.start, widths.start + sum(layout.dimension(w) <= largest for w in widths))
    for width in widths:
        if windows.excess((candidate := windows.candidate(width)).error) <= WINDOW_SHARE:
            break
        if width == widths[-1]:
            return windows.with_responses(candidate, TRIAL_RANKS)
        if not windows.request:
            continue
        sizes = [
            math.inf if o.callback else x
            for o, x in zip(windows.request.observables, windows.sizes)
        ]
        predicted = candidate.error._replace(
            responses=[guess * candidate.attenuation * x for x in sizes]
        )
        if windows.excess(predicted) <= WINDOW_SHARE:
            candidate = windows.with_responses(candidate, TRIAL_RANKS[:1])
            if windows.excess(candidate.error) <= WINDOW_SHARE:
                break
            guess *= windows.excess(candidate.error) / windows.excess(predicted)
    return candidate


def _describe_error(windows: WindowGauge, error: Window) -> str:
    wrong = f"the terms of the baths are wrong by {100 * error.relative:.2g}%"
    if not windows.request:
        return wrong
    errors = windows.errors(error)
    k = int((errors / windows.tolerances).argmax())
    return (
        f"{wrong}, which may change a value by {errors[k]:.2g} where "
        f"{windows.tolerances[k]:.2g} is allowed"
    )


def choose_window(
    equation: Equation,
    tlist: np.ndarray,
    settings: Tabulation,
    history: History | None = None,
    request: Request | None = None,
    goal: Goal = Goal(),  # noqa: B008
) -> tuple[Generator, Window] | None:
    """Return the generator that `window` asks for with its error, or None for the exact one.

    Without a `request`, the error is judged by that of Y alone.
    """
    width, dims, history = equation.approximation.window, equation.space.dims, history or History()
    n = math.prod(dims)
    if width is None or (isinstance(width, int) and width >= len(dims)):
        return None
    affordable = limits.fits(exact_bytes(n, len(equation.couplings)))
    rank = request and asked_rank(request.options, n)
    if (
        width == "auto"
        and affordable
        and (n <= _SMALL_DIMENSION or (isinstance(rank, int) and rank >= n))
    ):
        return None
    layout = Layout(equation)
    if isinstance(width, int) and width < layout.narrowest:
        raise ValueError(
            f"window={width} is too narrow: a coupling in a_ops acts on {layout.narrowest} "
            "subsystems at once. Give at least so many."
        )
    windows = WindowGauge(equation, tlist, settings, history, request, goal, layout)
    causes = "A slow bath, a low temperature or couplings of long range need a wide window."
    if isinstance(width, int):
        candidate = _given(windows, width)
        if windows.excess(candidate.error) > 1 and ("window", "error") not in history.warned:
            history.warned.add(("window", "error"))
            warn(
                f"With window={width}, {_describe_error(windows, candidate.error)}. {causes} "
                "Widen it, or use window='auto'."
                f"{' The error is counted in error_bars.' * bool(request)}",
                ToleranceWarning,
            )
        return candidate.generator, candidate.error
    # A window of a quarter of the space has products that are nearly as dense as the exact ones.
    found = _narrowest(windows, min(WIDEST, n / 4) if affordable else WIDEST)
    if found and windows.excess(found.error) < (
        2 * WINDOW_SHARE if affordable else MOST_WINDOW_SHARE
    ):
        return found.generator, found.error
    if affordable:
        return None
    reached = (
        f"With {found.error.width} subsystems, {_describe_error(windows, found.error)}. "
        if found
        else ""
    )
    raise ValueError(
        f"No window of dimension up to {WIDEST:,} meets the tolerance, and H is too large to "
        f"diagonalise. {reached}{causes} Give window as a number to accept its error"
        f"{', or loosen target_tol' * bool(request)}."
    )
