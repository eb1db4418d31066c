"""The argument ``a_ops``, whose entries are couplings and spectra as brmesolve takes them."""

from typing import Any, NamedTuple

import numpy as np
import qutip

from ..generator.matrices import dag
from ..generator.space import Space
from .environments import (
    read_fermionic,
)
from .spectra import ENVIRONMENTS, Spectrum, is_spectrum, read_spectrum
from .varying import Context, Function, Scalar, Varying, read_operator


class Coupling(NamedTuple):
    """One operator X by which a bath acts, with the spectrum of that action."""

    name: str
    X: Varying
    spectrum: Spectrum
    evolving: bool  # whether X came in a time-dependent form
    must_be_hermitian: bool = False


class Bath(NamedTuple):
    """One entry of ``a_ops``. Each of its couplings becomes a term of the dissipator."""

    couplings: list[Coupling]
    fermionic: bool = False  # whether those change the fermion parity


def _adjoint(op: Varying) -> Varying:
    terms = [(dag(m), Scalar(s.name, lambda t, f=s.function: np.conj(f(t)))) for m, s in op.terms]
    functions = [Function(f.name, lambda t, f=f: dag(f(t))) for f in op.functions]
    return Varying(dag(op.constant), terms, functions)


def misshapen(entry: Any) -> str:
    """Return the cure if this entry has a form of a_ops from QuTiP 4 or from HEOM."""

    def is_operator(value: Any) -> bool:
        return isinstance(value, qutip.Qobj | qutip.QobjEvo)

    if not isinstance(entry, list | tuple) or len(entry) != 2:
        return ""
    first, second = entry
    if is_operator(second) and (isinstance(first, ENVIRONMENTS) or is_spectrum(first, {})):
        return "Its order is reversed."
    if not (isinstance(second, list | tuple) and second and is_spectrum(second[0], {})):
        return ""
    if isinstance(first, list | tuple) and all(map(is_operator, first)):
        return (
            "A pair of couplings is QuTiP 4's form. Give their Hermitian sum with its "
            "coefficients, as ([[a, 'exp(1j*t)'], [a.dag(), 'exp(-1j*t)']], spectrum)."
        )
    return (
        "A spectrum together with a function of time is QuTiP 4's form. Move that function into "
        "the coupling, as ([op, f], spectrum)."
    ) * is_operator(first)


def read_baths(a_ops: Any, context: Context, space: Space) -> list[Bath]:
    """Read ``a_ops``. A fermionic lead couples by X, as particles leave, and by its adjoint."""
    if not isinstance(a_ops, list | tuple):
        raise TypeError("a_ops must be a list of (operator, spectrum) pairs.")
    if (a_ops and isinstance(a_ops[0], qutip.Qobj | qutip.QobjEvo)) or misshapen(a_ops):
        a_ops = [a_ops]
    baths, spectra = [], dict[int, list[Spectrum]]()  # baths of one source share their tables
    for k, pair in enumerate(a_ops):
        name = f"a_ops[{k}]"
        if (cure := misshapen(pair)) or not isinstance(pair, list | tuple) or len(pair) != 2:
            raise TypeError(f"{name} must be a pair (operator, spectrum). {cure}".strip())
        op, source = pair
        X, _, is_super = read_operator(op, name, context, space)
        if is_super:
            raise TypeError(
                f"{name} must couple through an operator. Give a superoperator as a channel."
            )
        evolving = not isinstance(op, qutip.Qobj)
        is_lead = isinstance(source, qutip.FermionicEnvironment)
        if id(source) not in spectra:
            spectra[id(source)] = (
                [
                    Spectrum.of(x, name, source, j)
                    for j, x in enumerate(read_fermionic(source, name))
                ]
                if is_lead
                else [read_spectrum(source, name, context)]
            )
        sides = zip([X, _adjoint(X)] if is_lead else [X], spectra[id(source)])
        couplings = [
            Coupling(name, *side, evolving, must_be_hermitian=not is_lead) for side in sides
        ]
        baths.append(Bath(couplings, fermionic=is_lead))
    return baths
