"""The argument ``e_ops``, whose entries are operators or functions of the state."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import qutip

from ..errors import TrajectoryWarning, warn
from ..generator.matrices import largest, norm_bound, random_vectors, traceless
from ..generator.space import Space
from ..generator.tabulated import Tabulated
from ..plots import label
from .mixture import Mixture
from .spectra import parameters
from .table import Table
from .varying import Context, read_operator

LARGEST_PROJECTOR = 2048  # dimension, at which one takes 64 MB
_LINEAR = 1e-8  # the relative miss of a linear callback, with room for an eigensolver inside it
_PHASE = 1e-6  # the relative change with a ket's phase that draws a warning


@dataclass
class Callback:
    """A user's function f(t, state) in ``e_ops``, with checks on its values."""

    name: str
    function: Callable[..., Any]
    wants_projector: bool
    silent: bool = False  # whether it returns None, and so only takes notes
    skip_next: bool = False  # whether such a one has already been told of the first state

    def __call__(self, t: float, state: qutip.Qobj) -> np.ndarray:
        if self.skip_next:
            self.skip_next = False
            return np.zeros(())
        try:
            value = self.function(
                t, state.proj() if self.wants_projector and state.isket else state
            )
        except Exception as error:
            call = "f(t, ket)" if state.isket else "f(t, rho), and gets kets only at rank 1"
            raise ValueError(
                f"{self.name} raised {error!r} at t = {t:.9g}. It is called as {call}."
            ) from error
        if value is None and self.silent:
            return np.zeros(())
        if isinstance(value, qutip.Qobj) or np.asarray(value).dtype.kind not in "biufc":
            raise TypeError(
                f"{self.name} returned a {type(value).__name__}, which cannot be averaged. Return "
                "a number or an array, such as op.full()."
            )
        self.silent = False
        if not np.isfinite(value).all():
            raise ValueError(
                f"{self.name} is not finite at t = {t:.9g}. Make it return finite values."
            )
        return np.asarray(value) + 0.0

    def is_linear(self, t: float, space: Space, n: int) -> bool:
        """Return whether its mean over trajectories is its value on their density matrix."""
        if self.silent or n > LARGEST_PROJECTOR:
            return False
        a, b = (space.ket(v).unit() for v in random_vectors(n))
        try:
            mixed, first, second = (self(t, s) for s in (0.3 * a.proj() + 0.7 * b.proj(), a, b))
            return bool(
                np.abs(mixed - 0.3 * first - 0.7 * second).max()
                <= _LINEAR * np.abs([first, second]).max() + 1e-300
            )
        except (TypeError, ValueError):
            return False


@dataclass(frozen=True)
class Observable:
    """One entry of ``e_ops``, or the yield of a sink. Those come after the entries.

    An entry is an operator with its coefficients at the output times, or else a callback.
    """

    key: Any
    operator: Tabulated | None = None
    coefficients: np.ndarray | None = None  # one row if the operator is constant
    real: bool = False
    silent: bool = False  # a callback without values
    callback: Callback | None = None
    given: Any = None
    sink: int | None = None  # whose yield it is

    @property
    def is_plain(self) -> bool:
        """Whether it is linear in the state, and needs no function of the user's."""
        return self.operator is not None or self.sink is not None

    def row(self, index: int) -> np.ndarray:
        assert self.coefficients is not None
        return self.coefficients[min(index, len(self.coefficients) - 1)]

    @cached_property
    def half_range(self) -> float:
        """A bound on how far it can be from the mean of its spectrum, or 0 if unknown."""
        if self.operator is None or self.coefficients is None:
            return 0.0
        norms = [norm_bound(traceless(term)) for term in self.operator.handy_terms()]
        return float((np.abs(self.coefficients[:, self.operator.columns]) @ norms).max())

    def offsets(self, space: Space) -> np.ndarray:
        """Return the constant in it for each row of `coefficients`, or 0 if it is a function."""
        if self.operator is None or self.coefficients is None:
            return np.zeros(1)
        constants = [_constant(term.diagonal(), space) for term in self.operator.handy_terms()]
        found = self.coefficients[:, self.operator.columns] @ constants
        return found.real if self.real else found

    @cached_property
    def spacing(self) -> float:
        """About the gap between its eigenvalues: 2 for a Pauli, 1 for a photon number."""
        if self.operator is None or not (half_range := self.half_range):
            return 0.0
        sizes = np.abs(self.operator.values).max(axis=0)
        distinct = int(np.count_nonzero(np.unique(np.round(sizes / sizes.max(), 9))))
        return 2 * half_range / min(distinct, self.operator.n - 1)

    def same_as(self, other: "Observable") -> bool:
        """Return whether the two are equal. Functions that were not saved are compared by key."""
        if self.key != other.key or (self.operator is None) != (other.operator is None):
            return False
        if self.operator is None or other.operator is None:
            return None in (self.callback, other.callback) or _same_function(
                self.given, other.given
            )
        rows = range(max(len(o.coefficients) for o in (self, other) if o.coefficients is not None))
        pairs = [
            (self.operator.sparse(self.row(k)), other.operator.sparse(other.row(k))) for k in rows
        ]
        return max(largest(a - b) for a, b in pairs) <= 1e-12 * max(largest(a) for a, _ in pairs)

    def for_qutip(self, space: Space, times: np.ndarray) -> Any:
        """Return it as an entry of QuTiP's e_ops, rebuilt if the original was not saved."""
        op = self.operator
        if self.given is not None:
            return self.given
        if op is not None and op.constant:
            return space.operator(op.terms()[0])

        def rebuilt(t: float, state: qutip.Qobj) -> Any:
            if op is None or t not in times:
                raise ValueError(f"{label(self.key)} was a function. Only its values were saved.")
            value = qutip.expect(
                space.operator(op.sparse(self.row(int(np.searchsorted(times, t))))), state
            )
            return np.real(value) if self.real else value

        return rebuilt


def yields(count: int, start: Mixture) -> list[Observable]:
    real = not start.probabilities.imag.any()
    return [Observable(f"yields[{j}]", real=real, sink=j) for j in range(count)]


def count_e_ops(observables: list[Observable]) -> int:
    return sum(o.sink is None for o in observables)


def _constant(entries: np.ndarray, space: Space) -> complex:
    """Return the multiple of the identity in an operator with this diagonal.

    Any value leaves a mean unbiased, and one amid the values that are visited adds the least noise.
    The median is 0 for a Pauli operator and for the projector on one of many levels. For a photon
    number it would grow with the truncation, so there only the first level of a mode counts.
    """
    if len(np.unique(entries)) > 2:
        first_levels = tuple(slice(2 if d == 2 else 1) for d in space.dims)
        restricted = space.excitations is not None  # then the first state is the vacuum
        entries = entries[:1] if restricted else entries.reshape(space.dims)[first_levels]
    parts = np.sort([entries.real.ravel(), entries.imag.ravel()])
    return complex(*(parts[:, (entries.size - 1) // 2] + parts[:, entries.size // 2]) / 2)


def most_levels(observables: list[Observable]) -> float:
    """Return the largest half-range of an observable in units of its spacing, and at least 1.

    An observable with many levels magnifies an error of the state by about this factor.
    """
    return max([1, *(o.half_range / (o.spacing or 1) for o in observables)])


def _same_function(f: Any, g: Any) -> bool:
    """Return whether they are one object, or were made by the same code from equal values."""
    if f is g or not (inspect.isfunction(f) and inspect.isfunction(g)):
        return bool(f == g)

    def held(h: Any) -> list[Any]:
        cells = [cell.cell_contents for cell in h.__closure__ or ()]
        return [*(h.__defaults__ or ()), *(h.__kwdefaults__ or {}).values(), *cells]

    code = [(h.__code__.co_code, h.__code__.co_consts, h.__code__.co_names) for h in (f, g)]
    return code[0] == code[1] and all(x is y or np.all(x == y) for x, y in zip(held(f), held(g)))


def _read_callback(
    function: Any, name: str, t: float, space: Space, start: Mixture, mixed: bool
) -> Callback:
    """Try a function on the initial state, to find out whether it takes a ket.

    mesolve hands its callbacks a density matrix and ssesolve a ket, and both kinds must work.
    """
    ket = start.rows(slice(-1, None))[0]
    named = "".join(parameters(function)[1:2]).startswith(("rho", "dm", "ρ"))
    n, small = len(ket), len(ket) <= LARGEST_PROJECTOR
    state = space.operator(start.density_matrix()) if mixed and small else space.ket(ket)
    callback = Callback(name, function, small and (named or mixed), silent=True)
    try:
        value = callback(t, state)
    except ValueError as error:
        if not (small and state.isket) or named:
            raise
        try:
            (callback := replace(callback, wants_projector=True))(t, state)
        except ValueError:
            raise error from error.__cause__
    if callback.silent:
        callback.skip_next = True
    elif callback.wants_projector:
        if not callback.is_linear(t, space, n):
            warn(
                f"{name} is not linear in the density matrix, so its mean over trajectories "
                "depends on their rank, and is what mesolve gives only at full rank. Or apply it "
                "to result.average_states.",
                TrajectoryWarning,
            )
    elif (
        small
        and np.abs(value - callback(t, state * np.exp(1j))).max()
        > _PHASE * np.abs(value).max() + 1e-12
    ):
        warn(
            f"{name} depends on the ket's global phase, which is arbitrary here. If it "
            "expects a density matrix, name its second parameter `rho`.",
            TrajectoryWarning,
        )
    return callback


def read_observables(
    e_ops: Any, space: Space, times: np.ndarray, start: Mixture, mixed: bool
) -> list[Observable]:
    """Read ``e_ops``. If `mixed`, callbacks will get density operators."""
    if e_ops is None:
        return []
    if not isinstance(e_ops, dict):
        e_ops = dict(enumerate(e_ops if isinstance(e_ops, list | tuple) else [e_ops]))
    observables = []
    for key, given in e_ops.items():
        name = f"e_ops[{key!r}]"
        if isinstance(given, qutip.Qobj | qutip.QobjEvo):
            varying, _, is_super = read_operator(given, name, Context({}, None), space)
            if is_super:
                raise TypeError(f"{name} is a superoperator. Give an operator.")
            table = Table(varying.sources, times if varying.varies else times[:1])
            op, values = Tabulated.of(table.read(varying)), table.values
            real = op.first_non_hermitian(values) is None
            real &= not start.probabilities.imag.any()
            observables.append(Observable(key, op, values, bool(real), given=given))
        elif callable(given):
            callback = _read_callback(given, name, float(times[0]), space, start, mixed)
            observables.append(
                Observable(key, silent=callback.silent, callback=callback, given=given)
            )
        else:
            raise TypeError(
                f"{name} must be a Qobj, a QobjEvo or a function f(t, state), not a "
                f"{type(given).__name__}. Wrap a list [op, f] in qutip.QobjEvo."
            )
    return observables
