"""A bath's spectrum, in any of the forms that brmesolve takes."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import qutip
from qutip.core.cy.coefficient import ConstantCoefficient, InterCoefficient
from scipy.interpolate import BSpline, PPoly

from ..errors import InputWarning, warn
from .elementwise import at_once
from .environments import (
    Exponents,
    Profile,
    Vectorised,
    around,
    read_bosonic,
    require_finite,
    vectorised,
)
from .varying import Context, build

ENVIRONMENTS = (qutip.BosonicEnvironment, qutip.FermionicEnvironment)
_NEAR_EDGE = 1e-9  # of a frame's frequency: far below any temperature that a bath is given at
_FREQUENCIES = {"w", "omega", "ω", "freq", "frequency", "nu", "energy"}


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A bath's S(w), as a function of a time and an array of frequencies.

    For a bath that is given by its correlation function, `function` is that, and takes times.
    """

    name: str
    function: Callable[[float, np.ndarray], Any]
    source: Any
    timed: bool = False  # whether its form allows it to depend on time
    form: Exponents | Profile | None = None  # of an environment
    place: int = 0  # among the spectra of that environment
    whole: Vectorised | None = None  # as in a `Profile`

    @classmethod
    def of(cls, form: Exponents | Profile, name: str, source: Any, place: int = 0) -> "Spectrum":
        if isinstance(form, Exponents):
            return cls(name, lambda t, w: 2 * form.gamma(w).real, source, False, form, place)
        return cls(name, lambda t, w: form(w), source, False, form, place)

    @property
    def in_time(self) -> bool:
        return isinstance(self.form, Profile) and self.form.in_time

    @property
    def knots(self) -> np.ndarray:
        """The frequencies at which it is known to have features."""
        if isinstance(self.form, Exponents):
            return (self.form.nu.imag + np.outer([-3, -1, 0, 1, 3], self.form.nu.real)).ravel()
        return self.form.knots if self.form and not self.in_time else np.zeros(0)

    @property
    def is_broad(self) -> bool:
        """Whether it is known to have no narrow feature."""
        return isinstance(self.form, Profile) and not (
            self.form.user_defined or len(self.form.knots)
        )

    def profile(self, t: float) -> Exponents | Profile:
        """Return the whole function, over all frequencies or lags, as it is at the time t."""
        if self.form is not None:
            return self.form

        def function(w: Any) -> np.ndarray:
            return np.array(self.function(t, np.atleast_1d(w)))

        return Profile(vectorised(function, self.name), user_defined=True, whole=self.whole)

    def seen_from(self, frame: float, side: int, name: str, place: int) -> "Spectrum":
        """Return S(w + frame). A `side` of 1 or -1 keeps it only where w + frame has that sign."""

        def moved(function: Callable[[np.ndarray], Any], w: np.ndarray) -> np.ndarray:
            out, used = np.zeros(len(w)), (side * (w + frame) > 0) | (not side)
            if used.any():
                out[used] = np.real(function(w[used] + frame))
            return out

        if self.form is None:
            return replace(self, function=lambda t, w: moved(partial(self.function, t), w))
        form = self.form if isinstance(self.form, Profile) else Profile(partial(self.function, 0.0))
        # A cold bath has all of one side next to its edge, far from the frame's own zero.
        knots = np.r_[self.knots - frame, around(-frame, _NEAR_EDGE * abs(frame))]
        found = Profile(partial(moved, form), form.low - frame, form.high - frame, knots)
        found = replace(
            found, user_defined=form.user_defined, density=None if frame else form.density
        )
        return Spectrum.of(found, name, self.source, place)

    def __call__(self, t: float, frequencies: np.ndarray) -> np.ndarray:
        values = np.real(self.function(t, frequencies)).astype(float)
        return require_finite(values, frequencies, self.name)


def parameters(function: Any) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def is_interpolant(value: Any) -> bool:
    """Return whether it is one of SciPy's splines or NumPy's polynomials, of any variable."""
    homes = "scipy.interpolate", "numpy.polynomial"
    return isinstance(value, np.poly1d) or any(
        kind.__module__.startswith(homes) for kind in type(value).__mro__
    )


def as_coefficient(value: Any) -> Any:
    """Turn a spline that QuTiP knows into its own, which keeps its end values beyond the data."""
    if not isinstance(value, PPoly | BSpline):
        return value
    return build(lambda: qutip.coefficient(value), "A spline")


def _changes(value: qutip.Coefficient) -> tuple[bool, bool]:
    """Return whether a few values show it to change with the time, and whether with w."""
    try:
        table = np.array([[value(t, w=w) for w in (-0.7, 0.6, 2.3)] for t in (0.3, 1.1)])
    except Exception:
        return True, False
    return bool((table != table[0]).any()), bool((table != table[:, :1]).any())


def is_spectrum(value: Any, args: dict[str, Any]) -> bool:
    """Return whether this partner of an operator is a spectrum, and no function of time."""
    if isinstance(value, str):
        return "w" not in args and bool(re.search(r"\bw\b", value))
    if isinstance(value, qutip.Coefficient):
        # One that also changes with time may have a drive frequency of that name.
        return "w" not in args and _changes(value) == (False, True)
    if isinstance(value, qutip.Qobj | qutip.QobjEvo):
        return False
    names = parameters(value)
    unbound = names[1:2] == ["w"] and "w" not in args and not getattr(value, "__defaults__", ())
    return unbound or bool(_FREQUENCIES & set(names[:1])) or isinstance(value, ENVIRONMENTS)


def may_be_spectrum(value: Any, args: dict[str, Any]) -> bool:
    """Return whether this has a form that serves both as a spectrum and as a function of time.

    Such are an array, a spline, a constant string or coefficient, and whatever has a parameter w.
    """
    if isinstance(value, InterCoefficient | ConstantCoefficient) or is_interpolant(value):
        return True
    if args.get("w") is not None and np.any(args["w"]):  # a parameter: a placeholder would be 0
        return False
    if isinstance(value, str):
        return bool(re.search(r"\bw\b", value) or not re.search(r"\bt\b", value))
    if isinstance(value, qutip.Coefficient):
        return "w" in (getattr(value, "args", None) or ()) or _changes(value)[1]
    return "w" in parameters(value)


def _at_each(function: Callable[[float], Any], frequencies: np.ndarray) -> np.ndarray:
    if (found := at_once(function, frequencies)) is not None:
        return found
    distinct, places = np.unique(frequencies, return_inverse=True)
    return np.array(list(map(function, distinct.tolist())))[places]


def _one_each(values: np.ndarray, name: str) -> np.ndarray:
    if values.ndim > 2:
        raise TypeError(
            f"The spectrum of {name} returns a matrix. Pass it as correlated(operators, function), "
            "without correlations."
        )
    return values


def _of_string(text: str, name: str, args: dict[str, Any]) -> Spectrum:
    """Read a spectrum that is a string.

    The frequency takes the place of the time in it, since new arguments are slow without Cython.
    """
    swapped, timed = re.subn(r"\bt\b", "spectrum_time", text)
    swapped, args = re.sub(r"\bw\b", "t", swapped), {**args, "spectrum_time": 0.0}
    made = build(lambda: qutip.coefficient(swapped, args=args), f"The spectrum of {name}")

    def function(t: float, frequencies: np.ndarray) -> np.ndarray:
        return _at_each(made.replace_arguments(spectrum_time=t) if timed else made, frequencies)

    return Spectrum(name, function, text, bool(timed))


def _with_new_args(value: qutip.Coefficient, name: str, context: Context) -> qutip.Coefficient:
    """Apply the args of `run` or `step`. Until then, a coefficient keeps its own, as in QuTiP."""
    args = {key: item for key, item in (context.new_args or {}).items() if key != "w"}
    try:
        return value.replace_arguments(args) if args else value
    except AttributeError:
        warn(
            f"The new args do not reach the spectrum of {name}, since QuTiP cannot change those of "
            "a SpectraCoefficient. If it depends on them, pass a function of w and those args.",
            InputWarning,
        )
        return value


def with_args(function: Callable[..., Any], args: dict[str, Any]) -> Callable[[float], Any]:
    """Return it as a function of its first parameter, with the others taken from the args."""
    names = parameters(function)[1:]
    given = {"args": args} if names == ["args"] else args
    return partial(function, **{key: given[key] for key in names if key in given})


def read_spectrum(value: Any, name: str, context: Context) -> Spectrum:
    """Read a bosonic spectrum in any of its forms, by the rules of brmesolve."""
    args = {key: item for key, item in context.args.items() if key != "w"}
    if isinstance(value, qutip.BosonicEnvironment):
        return Spectrum.of(read_bosonic(value, name), name, value)
    if isinstance(value, str):
        return _of_string(value, name, args)
    if not callable(value) or isinstance(value, qutip.Qobj | qutip.QobjEvo):
        raise TypeError(
            f"The spectrum of {name} must be a function of w, a string, a Coefficient or an "
            f"environment, not {type(value).__name__}. For a flat one use `lambda w: value`."
        )
    if is_interpolant(value := as_coefficient(value)):  # its parameter is x, which we name w
        return Spectrum(name, lambda t, ws: value(ws), lambda w: float(value(w)))
    names = [] if isinstance(value, qutip.Coefficient) else parameters(value)
    if isinstance(value, InterCoefficient) or names[:1] == ["w"]:
        of_w = with_args(value, args)
        return Spectrum(name, lambda t, ws: _one_each(_at_each(of_w, ws), name), value)
    of_time = names[:1] == ["t"] or (names[1:] == ["args"] and names[0] not in _FREQUENCIES)
    if names and "w" not in names and (len(names) == 1 or not of_time):
        raise ValueError(
            f"The spectrum of {name} would be read as a function of time, as in brmesolve. "
            "Name its parameter `w`."
        )
    if isinstance(value, qutip.Coefficient):
        made = _with_new_args(value, name, context)
    else:
        made = build(
            lambda: qutip.coefficient(value, args={**args, "w": 0.0}), f"The spectrum of {name}"
        )
    return Spectrum(name, lambda t, ws: [made(t, w=w) for w in ws.tolist()], value, timed=True)
