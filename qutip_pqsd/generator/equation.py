"""The whole master equation, as the user gave it."""

import numbers
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from . import redfield
from .canonical import canonical
from .channels import Channel, read_channels
from .matrices import is_hermitian, largest, zero
from .space import Space
from .spectra import Bath, read_baths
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


def _watch_spectrum(bath: Bath, H: Varying, tlist: np.ndarray) -> Scalar:
    frequencies = largest(H(tlist[0])) * np.array([-1.3, -0.4, 0.0, 0.4, 1.3])
    weights = np.exp(1j * np.arange(5))
    return Scalar(f"The spectrum of {bath.name}", lambda t: weights @ bath.spectrum(t, frequencies))


def _add_baths(equation: Equation, baths: list[Bath], cutoff: float, tlist: np.ndarray) -> None:
    H, start = equation.H, float(tlist[0])
    if not is_hermitian([H(start)])[0]:
        raise not_hermitian()
    watched = H.sources
    for bath in baths:
        watched += bath.coupling.sources
        if not bath.timed:
            continue
        spectrum = _watch_spectrum(bath, H, tlist)
        if H.varies or bath.evolving:
            watched.append(spectrum)
        elif np.ptp(
            spectrum(np.r_[0, start + np.ptp(tlist) * np.linspace(0, 1, 64) ** 1.1]).view(float),
            axis=0,
        ).any():
            raise ValueError(
                f"The spectrum of {bath.name} depends on time, which brmesolve ignores when H and "
                "the coupling are plain Qobj. Pass the coupling as qutip.QobjEvo(op) to follow it."
            )
    secular = 0 <= cutoff < np.inf
    if secular:
        redfield.require_secular_fits(H(start), baths, start, bool(watched))

    if not watched:
        if secular:
            terms = redfield.secular(H.constant, baths, cutoff, start)
        else:
            terms = canonical(redfield.nonsecular(H.constant, baths, start))
        equation.H = H + Varying(terms.H)
        equation.channels += [Channel("a_ops", Varying(op), c) for op, c in zip(*terms[1:])]
        return

    def derived(function: Any, size: int) -> Varying:
        return Varying(zero(size), functions=[Function("a_ops", function, derived=True)])

    n, equation.watched = H.constant.shape[0], watched
    if secular:
        equation.superoperators.append(
            derived(lambda t: redfield.secular_tensor(H(t), baths, cutoff, t)[0], n * n)
        )
        return
    at = lru_cache(maxsize=1)(lambda t: redfield.nonsecular(H(t), baths, t))
    equation.H = H + derived(lambda t: at(t).H, n)
    for j, rate in enumerate(at(start).rates):
        equation.channels.append(Channel("a_ops", derived(lambda t, j=j: at(t).ops[j], n), rate))
