"""All the terms of a call, as one checked `Equation`."""

import numbers
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import if_it_takes
from ..generator.matrices import largest, zero
from ..generator.space import Space
from .baths import Bath, Coupling, read_baths
from .channels import GivenChannel, read_channels
from .period import read_period
from .sinks import GivenSink, read_sinks
from .varying import Context, Function, Scalar, Varying, is_flag, read_args, read_operator

_DEFAULT_CUTOFF = 0.1  # brmesolve's


class Approximation(NamedTuple):
    """The keywords of a call that say which Redfield equation is meant."""

    sec_cutoff: float = _DEFAULT_CUTOFF
    lamb_shift: bool = False
    bath_memory: bool = False
    window: int | str | None = None
    period: float | None = None

    @property
    def secular(self) -> bool:
        return 0 <= self.sec_cutoff < np.inf


@dataclass
class Equation:
    """The master equation as the user gave it, with its functions not yet tabulated."""

    space: Space
    H: Varying
    approximation: Approximation
    args: dict[str, Any]
    channels: list[GivenChannel] = field(default_factory=list)
    superoperators: list[Varying] = field(default_factory=list)
    baths: list[Bath] = field(default_factory=list)
    # How many of the first channels a detector would watch, or None if that is not defined.
    monitored: int | None = None
    split: bool = False  # whether the call set monitored channels apart from c_ops
    reading_time: float = 0.0  # seconds
    sinks: list[GivenSink] = field(default_factory=list)
    may_lose: bool = False  # whether the caller can take an equation that loses trace

    @property
    def couplings(self) -> list[Coupling]:
        return [coupling for bath in self.baths for coupling in bath.couplings]

    @property
    def sources(self) -> list[Scalar | Function]:
        """The functions of time among the operators and rates."""
        ops = [self.H, *(channel.op for channel in self.channels), *self.superoperators]
        ops += [coupling.X for coupling in self.couplings] + [sink.loss for sink in self.sinks]
        rates = [channel.rate for channel in self.channels if isinstance(channel.rate, Scalar)]
        return list(dict.fromkeys([*rates, *(source for op in ops for source in op.sources)]))

    @property
    def may_vary(self) -> bool:
        timed = any(coupling.spectrum.timed for coupling in self.couplings)
        return bool(self.sources) or timed or self.approximation.bath_memory

    @property
    def period(self) -> float:
        """The time after which it repeats, or 0 if none was given or nothing in it can vary."""
        return (self.approximation.period or 0.0) * self.may_vary

    @property
    def always_repeats(self) -> bool:
        """Whether one period stands for all times, as it does unless a memory has to settle."""
        return bool(self.period) and not self.approximation.bath_memory

    def approximated(self, **changes: Any) -> "Equation":
        """Return the equation with other values of these keywords."""
        return replace(self, approximation=self.approximation._replace(**changes))

    def trial_frequencies(self, t: float) -> np.ndarray:
        """Return a few frequencies of about the size of H, at which to look at a spectrum."""
        matrices = [self.H.constant, *(matrix for matrix, _ in self.H.terms)]
        matrices += [function(t) for function in self.H.functions]
        return (max(map(largest, matrices)) or 1.0) * np.array([-2.1, -0.6, 0.13, 0.7, 1.02, 2.3])

    def fingerprint(self, times: np.ndarray) -> np.ndarray:
        """Return some values of each of its functions, to show later if one has changed."""
        found: list[Any] = [np.zeros(0)]
        for source in self.sources:
            if isinstance(source, Scalar):
                found.append(source(times).ravel())
            else:
                found.append(
                    [np.abs(source(t).data).sum() + source(t).data.sum() for t in times[::3]]
                )
        spectra = dict.fromkeys(c.spectrum for c in self.couplings) if self.may_vary else {}
        frequencies = self.trial_frequencies(times[0]) if spectra else np.zeros(0)
        for spectrum in spectra:
            with np.errstate(all="ignore"), suppress(Exception):
                at = 1 / np.abs(frequencies) if spectrum.in_time else frequencies
                found.append(spectrum.function(times[1], at))
        return np.concatenate(found)


def not_hermitian(when: str = "") -> ValueError:
    return ValueError(
        f"H is not Hermitian{when}. Add the missing adjoint terms, and give any decay as a "
        "channel rather than as an imaginary energy."
        + if_it_takes(
            "sinks", " For a loss -i c L+ L / 2 that returns nothing, pass sinks=[(L, c)]."
        )
    )


def _read_window(window: Any) -> int | str | None:
    if window is None or (isinstance(window, str) and window == "auto"):
        return window
    whole = isinstance(window, numbers.Integral) and not isinstance(window, bool)
    if not whole or window < 1:
        raise (ValueError if whole or isinstance(window, str) else TypeError)(
            f"window must be a number of subsystems, at least 1, or 'auto' or None, not {window!r}."
        )
    return int(window)


def _require_windows(equation: Equation) -> None:
    """Refuse an equation whose baths cannot be taken from windows."""
    memory, space = equation.approximation.bath_memory, equation.space
    couplings = [coupling.X for coupling in equation.couplings]
    if not couplings:
        raise ValueError("window concerns the baths in a_ops. Pass a_ops too, or leave it out.")
    if equation.approximation.secular:
        need = "sec_cutoff=-1: the secular terms depend on the levels of the whole H. Pass that"
    elif equation.period and not equation.H.varies:
        need = "an equation without a period. Leave period out"
    elif equation.H.varies:
        need = "a constant H, and this one depends on time. Go to a frame in which it does not"
    elif len(space.dims) < 2 or space.excitations is not None:
        need = (
            "an H on a tensor product of subsystems, with no limit on their excitations, and "
            f"this one has dims {space.dims}. Build it with qutip.tensor"
        )
    elif memory and any(X.varies for X in couplings):
        need = "constant couplings under bath_memory. Use lamb_shift=True in its place"
    elif any(X.functions for X in couplings):
        need = "to see where each coupling acts. Give it as a list [[op, f], ...], not a function"
    else:
        return
    raise ValueError(f"window needs {need}, or leave window out.")


def read_approximation(
    sec_cutoff: Any,
    lamb_shift: Any,
    bath_memory: Any = False,
    window: Any = None,
    period: Any = None,
) -> Approximation:
    """Check the keywords that choose the Redfield equation, and fill in their defaults."""
    for name, value in ("lamb_shift", lamb_shift), ("bath_memory", bath_memory):
        if not is_flag(value):
            raise TypeError(f"{name} must be True or False, not {value!r}.")
    if sec_cutoff is None:
        sec_cutoff = -1 if bath_memory else _DEFAULT_CUTOFF
    if not isinstance(sec_cutoff, numbers.Real) or np.isnan(float(sec_cutoff)):
        raise TypeError("sec_cutoff must be a number: -1 makes no secular approximation.")
    approximation = Approximation(
        float(sec_cutoff),
        bool(lamb_shift),
        bool(bath_memory),
        _read_window(window),
        read_period(period),
    )
    if approximation.secular and bath_memory:
        raise ValueError(
            "bath_memory=True makes no secular approximation. Leave sec_cutoff out, or use "
            "lamb_shift=True for a secular equation with its shift."
        )
    return approximation


def read_equation(
    H: Any,
    channels: dict[str, Any],
    a_ops: Any = None,
    approximation: Approximation = Approximation(),  # noqa: B008
    args: dict[str, Any] | None = None,
    tlist: np.ndarray | None = None,
    new_args: dict[str, Any] | None = None,
) -> Equation:
    """Check and convert the inputs.

    `channels` maps argument names to their values. Only with "sinks" among them may trace be lost.
    """
    began, context = time.time(), Context(read_args(args), tlist, new_args)
    hamiltonian, space, is_super = read_operator(H, "H", context)
    equation = Equation(space, hamiltonian, approximation, context.args)
    if is_super:
        equation.H = Varying(zero(round(hamiltonian.constant.shape[0] ** 0.5)))
        equation.superoperators.append(hamiltonian)
    equation.may_lose, channels = "sinks" in channels, dict(channels)
    equation.sinks = read_sinks(channels.pop("sinks", None), context, space)
    read = {name: read_channels(value, name, context, space) for name, value in channels.items()}
    for given, superoperators in read.values():
        equation.channels += given
        equation.superoperators += superoperators
    equation.baths = [] if a_ops is None else read_baths(a_ops, context, space)
    if equation.baths and is_super:
        raise TypeError("a_ops needs the Hamiltonian as H. Give the superoperator as a channel.")
    if not equation.baths and (approximation.lamb_shift or approximation.bath_memory):
        name = "lamb_shift" if approximation.lamb_shift else "bath_memory"
        raise ValueError(f"{name} concerns the baths in a_ops. Pass a_ops too.")
    if approximation.window:
        _require_windows(equation)

    sc_channels, sc_superoperators = read.get("sc_ops", ([], []))
    split = any(read.get("c_ops", ())) and isinstance(channels.get("sc_ops"), list)
    if (sc_channels or split) and not sc_superoperators:
        equation.monitored, equation.split = len(sc_channels), any(read.get("c_ops", ()))
    elif not (equation.baths or equation.superoperators):
        equation.monitored = len(equation.channels)
    equation.reading_time = time.time() - began
    return equation
