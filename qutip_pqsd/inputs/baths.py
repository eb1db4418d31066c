"""The argument ``a_ops``, whose entries become couplings that each have one real spectrum."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import qutip

from ..generator.matrices import dag, zero
from ..generator.space import Space
from ..rounding import ROUNDING
from .entries import Correlated, RotatingWave
from .environments import read_fermionic
from .spectra import (
    ENVIRONMENTS,
    Spectrum,
    is_interpolant,
    is_spectrum,
    parameters,
    read_spectrum,
    with_args,
)
from .spectral_matrix import SpectralMatrix, combinations
from .varying import Context, Function, Scalar, Varying, read_operator


class Coupling(NamedTuple):
    """One operator X by which a bath acts, with the spectrum of that action."""

    name: str
    X: Varying
    spectrum: Spectrum
    evolving: bool  # whether X came in a time-dependent form
    must_be_hermitian: bool = False


class Bath(NamedTuple):
    """One entry of ``a_ops``, as couplings that are independent of each other."""

    couplings: list[Coupling]
    fermionic: bool = False  # whether those change the fermion parity
    is_pair: bool = True  # whether it came in the form that brmesolve takes
    # If given, the X of each coupling as a combination of those of the first few.
    combinations: np.ndarray | None = None


def _adjoint(op: Varying) -> Varying:
    terms = [(dag(m), Scalar(s.name, lambda t, f=s.function: np.conj(f(t)))) for m, s in op.terms]
    functions = [Function(f.name, lambda t, f=f: dag(f(t))) for f in op.functions]
    return Varying(dag(op.constant), terms, functions)


def _combined(ops: list[Varying], factors: np.ndarray) -> Varying:
    def times(op: Varying, c: complex) -> Varying:
        functions = [Function(f.name, lambda t, f=f: c * f(t)) for f in op.functions]
        return Varying(c * op.constant, [(c * m, s) for m, s in op.terms], functions)

    terms = (times(op, c) for op, c in zip(ops, factors.tolist()) if c)
    return reduce(Varying.__add__, terms, Varying(zero(ops[0].constant.shape[0])))


def _independent(correlations: np.ndarray) -> np.ndarray:
    """Return the combinations of the operators whose baths these correlations leave independent."""
    values, vectors = np.linalg.eigh(correlations if correlations.imag.any() else correlations.real)
    found = np.sqrt(values.clip(0)) * vectors.conj()
    found[np.abs(found) < ROUNDING * np.abs(found).max()] = 0
    count = int((values > len(values) * ROUNDING * values[-1]).sum())
    return found.T[-max(count, 1) :]


def is_entry(value: Any) -> bool:
    """Return whether `correlated` or `rotating_wave` has made it."""
    return isinstance(value, Correlated | RotatingWave)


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


class _Reader:
    """The reader of the entries of one call. Baths of one source share their tables."""

    def __init__(self, context: Context, space: Space) -> None:
        self.context, self.space = context, space
        self._spectra: dict[tuple[int, float | None], list[Spectrum]] = {}

    def __call__(self, entry: Any, name: str) -> Bath:
        if isinstance(entry, Correlated):
            return self._correlated(entry, name)
        if isinstance(entry, RotatingWave):
            ops, source = [entry.operator], entry.environment
            spectra = self._one_sided(source, entry.frequency, name)
            return self._bath(name, ops, spectra, source, np.ones((1, 1)))
        if (cure := misshapen(entry)) or not isinstance(entry, list | tuple) or len(entry) != 2:
            raise TypeError(f"{name} must be a pair (operator, spectrum). {cure}".strip())
        op, source = entry
        return self._bath(name, [op], self._read_spectra(source, name), source, None)

    def _operator(self, op: Any, name: str) -> Varying:
        X, _, is_super = read_operator(op, name, self.context, self.space)
        if is_super:
            raise TypeError(
                f"{name} must couple through an operator. Give a superoperator as a channel."
            )
        return X

    def _read_spectra(self, source: Any, name: str) -> list[Spectrum]:
        """Return a bath's spectrum, or those of a lead as particles leave and as they enter."""
        if (key := (id(source), None)) not in self._spectra:
            if isinstance(source, qutip.FermionicEnvironment):
                forms = enumerate(read_fermionic(source, name))
                self._spectra[key] = [Spectrum.of(form, name, source, j) for j, form in forms]
            else:
                self._spectra[key] = [read_spectrum(source, name, self.context)]
        return self._spectra[key]

    def _one_sided(self, source: Any, frame: float, name: str) -> list[Spectrum]:
        """Return the spectra of A and of its adjoint. A lead has one for each already."""
        whole = self._read_spectra(source, name)
        if whole[0].in_time:
            raise ValueError(
                f"The environment of {name} is given by its correlation function, which "
                "rotating_wave cannot split into emission and absorption. Give it by its spectral "
                "density or spectrum, or fit it with its method `approximate`."
            )
        if whole[1:] and not frame:
            return whole
        if (key := (id(source), frame)) not in self._spectra:
            self._spectra[key] = [
                spectrum.seen_from(sign * frame, sign * (len(whole) == 1), name, 2 + (sign < 0))
                for spectrum, sign in ((whole[0], 1), (whole[-1], -1))
            ]
        return self._spectra[key]

    def _bath(
        self,
        name: str,
        ops: list[Any],
        spectra: list[Spectrum],
        source: Any,
        rows: np.ndarray | None,
    ) -> Bath:
        """Return the bath of these combinations of operators, or of one that came in a pair.

        With two spectra, the adjoint of each combination couples too.
        """
        Xs, is_pair = [self._operator(op, name) for op in ops], rows is None
        evolving = not all(isinstance(op, qutip.Qobj) for op in ops)
        couplings = [
            Coupling(name, *side, evolving, must_be_hermitian=is_pair and not spectra[1:])
            for X in (Xs if rows is None else [_combined(Xs, row) for row in rows])
            for side in zip([X, _adjoint(X)] if spectra[1:] else [X], spectra)
        ]
        return Bath(couplings, isinstance(source, qutip.FermionicEnvironment), is_pair)

    def _correlated(self, entry: Correlated, name: str) -> Bath:
        ops, source, correlations = entry.operators, entry.spectrum, entry.correlations
        names = [] if isinstance(source, qutip.Coefficient | qutip.Qobj) else parameters(source)
        if correlations is None and names and names[0] != "t" and not is_interpolant(source):
            Xs, rows = [self._operator(op, name) for op in ops], combinations(len(ops))
            spectra = SpectralMatrix(with_args(source, self.context.args), len(ops), name).spectra()
            couplings = [Coupling(name, _combined(Xs, x), S, False) for x, S in zip(rows, spectra)]
            return Bath(couplings, is_pair=False, combinations=rows)
        if correlations is None and ops[1:]:
            raise TypeError(
                f"{name} has one spectrum for {len(ops)} operators, and no correlations. Give that "
                "matrix, such as np.ones((m, m)) for a common bath, or a function of w alone that "
                "returns the matrix of spectra."
            )
        rows = _independent(np.ones((1, 1)) if correlations is None else correlations)
        return self._bath(name, ops, self._read_spectra(source, name), source, rows)


def read_baths(a_ops: Any, context: Context, space: Space) -> list[Bath]:
    """Read ``a_ops``. A fermionic lead couples by X, as particles leave, and by its adjoint."""
    if not (isinstance(a_ops, list | tuple) or is_entry(a_ops)):
        raise TypeError("a_ops must be a list of (operator, spectrum) pairs.")
    lone = is_entry(a_ops) or (a_ops and isinstance(a_ops[0], qutip.Qobj | qutip.QobjEvo))
    read = _Reader(context, space)
    entries = [a_ops] if lone or misshapen(a_ops) else a_ops
    return [read(entry, f"a_ops[{k}]") for k, entry in enumerate(entries)]
