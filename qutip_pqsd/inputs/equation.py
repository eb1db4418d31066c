"""The whole master equation, as the user gave it."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..generator.canonical import canonical
from ..generator.chebyshev import uneven
from ..generator.matrices import is_hermitian, largest, zero
from ..generator.space import Space
from .baths import Bath, Spectrum, read_baths
from .channels import Channel, read_channels
from .redfield import Redfield
from .terms import Context, Function, Scalar, Varying, read_args, read_operator


@dataclass
class Equation:
    space: Space
    H: Varying
    channels: list[Channel] = field(default_factory=list)
    superoperators: list[Varying] = field(default_factory=list)
    watched: list[Scalar | Function] = field(default_factory=list)  # what derived terms follow
    as_given: bool = True  # whether each channel is one that the user wrote

    @property
    def sources(self) -> list[Scalar | Function]:
        """Everything that depends on time."""
        return list(dict.fromkeys(self.watched + self.term_sources))

    @property
    def term_sources(self) -> list[Scalar | Function]:
        ops = [self.H, *(channel.op for channel in self.channels), *self.superoperators]
        rates = [channel.rate for channel in self.channels if isinstance(channel.rate, Scalar)]
        return [*rates, *(source for op in ops for source in op.sources)]


def not_hermitian(when: str = "") -> ValueError:
    return ValueError(
        f"H is not Hermitian{when}. Add the missing adjoint terms, and give any decay as a "
        "channel in sc_ops rather than as an imaginary energy."
    )


def read_equation(
    H: Any,
    channels: dict[str, Any],
    a_ops: Any = None,
    sec_cutoff: float = 0.1,
    args: dict[str, Any] | None = None,
    tlist: np.ndarray | None = None,
) -> Equation:
    """Check and convert the inputs. `channels` maps argument names to their values."""
    if not isinstance(sec_cutoff, numbers.Real) or np.isnan(sec_cutoff):
        raise TypeError("sec_cutoff must be a number: -1 makes no secular approximation.")
    context = Context(read_args(args), tlist)

    hamiltonian, space, is_super = read_operator(H, "H", context)
    equation = Equation(space, hamiltonian)
    if is_super:
        equation.H = Varying(zero(round(hamiltonian.constant.shape[0] ** 0.5)))
        equation.superoperators.append(hamiltonian)
    for argument, value in channels.items():
        given, superoperators = read_channels(value, argument, context, space)
        equation.channels += given
        equation.superoperators += superoperators
    baths = [] if a_ops is None else read_baths(a_ops, context, space)
    equation.as_given = not (baths or equation.superoperators)
    if baths and is_super:
        raise TypeError("a_ops needs the Hamiltonian as H. Move the superoperator into sc_ops.")
    if baths:
        _add_baths(
            equation, baths, float(sec_cutoff), np.array([0.0, 1.0]) if tlist is None else tlist
        )
    return equation


def _watch_baths(H: Varying, baths: list[Bath], tlist: np.ndarray) -> list[Scalar | Function]:
    """The inputs whose changes the Redfield terms follow."""
    watched = H.sources
    frequencies = largest(H(tlist[0])) * np.array([-1.3, -0.4, 0.0, 0.4, 1.3])
    for bath in baths:
        watched += bath.coupling.sources
        if not bath.timed:
            continue
        spectrum = Scalar(
            f"The spectrum of {bath.name}",
            partial(_digest, bath.spectrum, frequencies),
        )
        if H.varies or bath.evolving:
            watched.append(spectrum)
        elif len(np.unique(spectrum(np.r_[0, tlist[0] + np.ptp(tlist) * uneven(64)]))) > 1:
            raise ValueError(
                f"The spectrum of {bath.name} depends on time, which brmesolve ignores when H and "
                "the coupling are plain Qobj. Pass the coupling as qutip.QobjEvo(op) to follow it."
            )
    return watched


def _digest(spectrum: Spectrum, frequencies: np.ndarray, t: float) -> complex:
    return np.exp(1j * np.arange(len(frequencies))) @ spectrum(t, frequencies)


def _add_baths(equation: Equation, baths: list[Bath], cutoff: float, tlist: np.ndarray) -> None:
    H, n = equation.H, equation.H.constant.shape[0]
    if not is_hermitian([H(tlist[0])])[0]:
        raise not_hermitian()
    equation.watched = _watch_baths(H, baths, tlist)
    first = Redfield(H(tlist[0]), baths, cutoff, float(tlist[0]))

    def derived(function: Callable[[float], Any], size: int) -> Varying:
        return Varying(zero(size), functions=[Function("a_ops", function, derived=True)])

    if not equation.watched:
        terms = first.secular_channels() if first.secular else canonical(first.channels())
        equation.H = H + Varying(terms.H)
        equation.channels += [Channel(Varying(op), c) for op, c in zip(*terms[1:])]
    elif first.secular:
        first.secular_superoperator()  # refuses one that is too large
        equation.superoperators.append(
            derived(lambda t: Redfield(H(t), baths, cutoff, t).secular_superoperator(), n * n)
        )
    else:
        at = lru_cache(maxsize=1)(lambda t: Redfield(H(t), baths, cutoff, t).channels())
        equation.H = H + derived(lambda t: at(t).H, n)
        for j, rate in enumerate(first.channels().rates):
            op = derived(partial(lambda j, t: at(t).ops[j], j), n)
            equation.channels.append(Channel(op, rate))
    first.warn_of_pitfalls()
