"""Choose the width of the windows, and say so if their error is too large."""

import math

import numpy as np

from .. import limits
from ..errors import warn
from ..generator.generator import Generator
from ..inputs.equation import Equation
from ..redfield.readings import History
from ..redfield.terms import exact_bytes
from ..redfield.windows import Layout
from ..run.job import WindowError
from .tolerance import HOPELESS
from .window_errors import PILOT_RANKS, SHARE, WIDEST, Fit, Tabulate, Windows, Wish

_QUICK = 256  # the dimension up to which diagonalising H takes less time than measuring a window
_FIRST_GUESS = 0.25  # at an amplified response. It only decides which widths are worth pilots.


def _given(windows: Windows, width: int) -> Fit:
    fit = windows.fit(width)
    return windows.sharpened(fit, PILOT_RANKS) if windows.excess(fit.error) > SHARE / 4 else fit


def _narrowest(windows: Windows, largest: float) -> Fit | None:
    """The first that meets its share, or else the widest of up to this dimension."""
    layout, fit, guess = windows.layout, None, _FIRST_GUESS
    widths = range(layout.narrowest, len(layout.dims))
    widths = range(widths.start, widths.start + sum(layout.dimension(w) <= largest for w in widths))
    for width in widths:
        if windows.excess((fit := windows.fit(width)).error) <= SHARE:
            break
        if width == widths[-1]:
            return windows.sharpened(fit, PILOT_RANKS)
        if not windows.wish:
            continue
        sizes = [
            math.inf if o.callback else x for o, x in zip(windows.wish.observables, windows.sizes)
        ]
        hoped = fit.error._replace(responses=[guess * fit.exposure * x for x in sizes])
        if windows.excess(hoped) <= SHARE:
            fit = windows.sharpened(fit, PILOT_RANKS[:1])
            if windows.excess(fit.error) <= SHARE:
                break
            guess *= windows.excess(fit.error) / windows.excess(hoped)
    return fit


def _figure(windows: Windows, error: WindowError) -> str:
    wrong = f"the terms of the baths are wrong by {100 * error.relative:.2g}%"
    if not windows.wish:
        return wrong
    errors = windows.errors(error)
    k = int((errors / windows.tolerances).argmax())
    return (
        f"{wrong}, which may change a value by {errors[k]:.2g} where "
        f"{windows.tolerances[k]:.2g} is allowed"
    )


def with_windows(
    equation: Equation,
    tlist: np.ndarray,
    tabulate: Tabulate,
    history: History | None = None,
    wish: Wish | None = None,
) -> tuple[Generator, WindowError] | None:
    """The equation as its `window` asks, or None if that is the exact one.

    `tabulate` is `assembly.sample`. Without a `wish`, the error is judged by that of Y alone.
    """
    width, dims, history = equation.approximation.window, equation.space.dims, history or History()
    n = math.prod(dims)
    if width is None or (isinstance(width, int) and width >= len(dims)):
        return None
    affordable = limits.fits(exact_bytes(n, len(equation.baths)))
    rank = wish and (n if wish.options["method"] == "full" else wish.options["rank"])
    if width == "auto" and affordable and (n <= _QUICK or (isinstance(rank, int) and rank >= n)):
        return None
    layout = Layout(equation)
    if isinstance(width, int) and width < layout.narrowest:
        raise ValueError(
            f"window={width} is too narrow: a coupling in a_ops acts on {layout.narrowest} "
            "subsystems at once. Give at least so many."
        )
    windows = Windows(equation, tlist, tabulate, history, wish, layout)
    causes = "A slow bath, a low temperature or couplings of long range need a wide window."
    if isinstance(width, int):
        fit = _given(windows, width)
        if windows.excess(fit.error) > 1 and ("window", "error") not in history.warned:
            history.warned.add(("window", "error"))
            warn(
                f"With window={width}, {_figure(windows, fit.error)}. {causes} Widen it, or use "
                f"window='auto'.{' The error is counted in error_bars.' * bool(wish)}"
            )
        return fit.generator, fit.error
    # A window of a quarter of the space has products that are nearly as dense as the exact ones.
    found = _narrowest(windows, min(WIDEST, n / 4) if affordable else WIDEST)
    if found and windows.excess(found.error) < (2 * SHARE if affordable else HOPELESS):
        return found.generator, found.error
    if affordable:
        return None
    reached = (
        f"With {found.error.width} subsystems, {_figure(windows, found.error)}. " if found else ""
    )
    raise ValueError(
        f"No window of dimension up to {WIDEST:,} meets the tolerance, and H is too large to "
        f"diagonalise. {reached}{causes} Loosen target_tol, or give window as a number to accept "
        "its error."
    )
