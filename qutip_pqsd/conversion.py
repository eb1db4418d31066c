"""The Lindblad form, with signed rates, of a superoperator or a Redfield equation."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import qutip

from . import limits, plots
from .assembly import is_constant
from .control.growing import GrowingTables
from .errors import names_own_arguments
from .generator import superoperators
from .generator.canonical import canonical
from .generator.matrices import Snapshot, random_vectors, zero
from .generator.space import Space, to_csr
from .inputs.equation import Equation, read_approximation, read_equation
from .inputs.states import read_times
from .inputs.varying import Context, read_operator
from .job import Window
from .limits import in_chunks
from .positivity.intervals import Kossakowski


class _TimeDependentForm(GrowingTables):
    """The canonical form of an equation that depends on time, at any time from the first on."""

    def __init__(self, equation: Equation, tlist: np.ndarray | None) -> None:
        super().__init__(equation, tlist)
        most = self.generator.n**2 - 1
        whole = equation.approximation.secular or equation.superoperators
        self.count = most if whole else min(self.generator.num_channels, most)
        self._last: tuple[float, Snapshot] | None = None

    def _tabulate(self) -> None:
        super()._tabulate()
        self.matrices = Kossakowski(self.generator)

    def rates(self, times: np.ndarray) -> np.ndarray:
        """Return the rates by time and channel. This forms no operators, and so is fast."""
        self.cover(times.min())
        self.cover(times.max())
        size = len(self.matrices.basis) ** 2 + 1
        values = in_chunks(times, size, lambda part: np.linalg.eigvalsh(self.matrices(part)))
        values = np.pad(values, ((0, 0), (0, self.count)))
        largest = np.argsort(-np.abs(values))[:, : self.count]
        return -np.sort(-np.take_along_axis(values, largest, axis=1))

    def __call__(self, t: float) -> Snapshot:
        """Return the form at the time t.

        Zero channels stand between the positive and the negative rates, so that the number of
        channels is the same at all times.
        """
        t = self.cover(t)
        if self._last and self._last[0] == t:
            return self._last[1]
        H, ops, rates = canonical(self.generator.lab_snapshot(t), 1e-2 * self.generator.precision)
        left, right = random_vectors(H.shape[0])  # they fix each operator's phase, smoothly in time
        ops = [op * np.exp(-1j * np.angle(left @ (op @ right))) for op in ops]
        place, missing = np.count_nonzero(rates > 0), self.count - len(ops)
        ops[place:place] = [zero(H.shape[0])] * missing
        self._last = t, Snapshot(H, ops, np.insert(rates, place, np.zeros(missing)))
        return self._last[1]

    def form(self) -> "LindbladForm":
        """Return it as a `LindbladForm` of QobjEvo objects and functions of time."""
        wrap = self.equation.space.operator

        def channel(j: int) -> tuple[qutip.QobjEvo, Any]:
            def rate(t: Any) -> Any:
                times = np.where(t, t, self.cover(0.0))
                return self.rates(times.ravel())[:, j].reshape(times.shape)[()]

            return qutip.QobjEvo(lambda t: wrap(self(t).ops[j])), rate

        H = qutip.QobjEvo(lambda t: wrap(self(t).H))
        return LindbladForm(H, list(map(channel, range(self.count))), self)


@dataclass(frozen=True, repr=False)
class LindbladForm:
    """A master equation in :term:`canonical form`.

    Run it with ``psdesolve(form.H, psi0, tlist, form.ops_and_rates)``.

    Attributes
    ----------
    H : qutip.Qobj or qutip.QobjEvo
        The traceless Hamiltonian, with any Lamb shift.
    ops_and_rates : list of (qutip.Qobj, float)
        Traceless orthonormal operators and their signed rates, by falling rate. Zero rates are
        left out. If the equation depends on time, each pair is a QobjEvo and a function of time.
    """

    H: qutip.Qobj | qutip.QobjEvo
    ops_and_rates: list[tuple[Any, Any]]
    _varying: _TimeDependentForm | None = field(default=None, compare=False)
    _window: Window = field(default=Window(), compare=False)

    @property
    def window(self) -> int | None:
        """The number of subsystems from which the baths were taken, or None if they are exact."""
        return (self._varying.window if self._varying else self._window).width

    @property
    def window_error(self) -> float:
        """The measured error of the baths' terms that is due to the window, relative to them."""
        return (self._varying.window if self._varying else self._window).relative

    def rates(self, tlist: Any = None) -> np.ndarray:
        """Return the canonical rates at these times, of shape (channels, times).

        By default the times are those that the form was made with.
        """
        varying = self._varying
        times = (
            read_times(tlist) if tlist is not None else varying.tlist if varying else np.zeros(1)
        )
        if not varying:
            return np.outer([rate for _, rate in self.ops_and_rates], np.ones(len(times)))
        return varying.rates(times).T

    def plot(self, tlist: Any = None, *, axes: Any = None) -> tuple[Any, Any]:
        """Draw `rates` over time, on `axes` if given. Returns the figure and the axes."""
        if tlist is None:
            if not (self._varying and np.ptp(self._varying.tlist)):
                raise ValueError("This form was made without times. Pass those to plot as tlist.")
            tlist = np.linspace(self._varying.tlist[0], self._varying.tlist[-1], 400)
        return plots.rates(read_times(tlist), self.rates(tlist).T, axes)

    def liouvillian(self) -> qutip.Qobj | qutip.QobjEvo:
        """Return the generator as a superoperator.

        It serves ``qutip.spectrum`` and the ``correlation_*`` functions, within the
        :ref:`limits of the regression theorem <regression-limits>`.
        """
        if varying := self._varying:
            wrap = varying.equation.space.superoperator
            return qutip.QobjEvo(lambda t: wrap(superoperators.join(varying(t))))
        ops = [to_csr(op) for op, _ in self.ops_and_rates]
        snapshot = Snapshot(to_csr(self.H), ops, np.array([c for _, c in self.ops_and_rates]))
        n = self.H.shape[0]
        each = (superoperators.entries(n, op.nnz**2) for op in ops)
        limits.require(
            superoperators.ENTRY_BYTES * superoperators.total_entries(n, snapshot.H.nnz, each),
            "This Liouvillian",
            "psdesolve takes H and ops_and_rates as they are, and builds no superoperator for "
            "them.",
        )
        return Space.of(self.H).superoperator(superoperators.join(snapshot))

    def __repr__(self) -> str:
        if self._varying:
            return f"<LindbladForm on dims {self.H.dims[0]} with rates that depend on time>"
        rates = np.array2string(
            np.array([c for _, c in self.ops_and_rates]), precision=4, threshold=20
        )
        return f"<LindbladForm on dims {self.H.dims[0]} with rates {rates}>"


def _wrap(snapshot: Snapshot, space: Space) -> LindbladForm:
    order = np.argsort(-snapshot.rates, kind="stable")
    channels = [(space.operator(snapshot.ops[j]), float(snapshot.rates[j])) for j in order]
    return LindbladForm(space.operator(snapshot.H), channels)


@names_own_arguments
def lindblad_form(generator: Any) -> LindbladForm:
    r"""Put a generator in canonical Lindblad form, with rates of either sign.

    Parameters
    ----------
    generator : qutip.Qobj or array_like
        A superoperator, or an array of shape ``(n, n, n, n)`` indexed as in the paper:
        :math:`R_{ijkl} = \langle i | \mathcal{G}[|k\rangle\langle l|] | j \rangle`.

    Returns
    -------
    LindbladForm

    Raises
    ------
    ValueError
        If the generator does not preserve the trace or Hermiticity.
    """
    if isinstance(generator, np.ndarray | list):
        tensor = np.asarray(generator)
        if tensor.shape != tensor.shape[:1] * 4 or tensor.dtype.kind not in "iufc":
            raise ValueError(
                f"generator must be a numeric array of shape (n, n, n, n), not {tensor.shape}. "
                "Pass a matrix as a superoperator Qobj, which fixes its index order."
            )
        n = len(tensor)
        generator = Space([n]).superoperator(tensor.transpose(1, 0, 3, 2).reshape(n * n, n * n))
    if not isinstance(generator, qutip.Qobj) or not generator.issuper:
        raise TypeError(
            "generator must be a superoperator Qobj, such as qutip.liouvillian(H, c_ops), or a "
            "rank-4 array. Evaluate a QobjEvo at one time first."
        )
    op, space, _ = read_operator(generator, "generator", Context({}, None))
    superoperators.require_generator(op.constant, "generator")
    return _wrap(superoperators.split(op.constant), space)


@names_own_arguments
def redfield_to_lindblad(
    H: Any,
    a_ops: Any,
    sec_cutoff: float | None = None,
    *,
    c_ops: Any = None,
    args: dict[str, Any] | None = None,
    lamb_shift: bool = False,
    bath_memory: bool = False,
    window: int | str | None = None,
    tlist: Any = None,
    period: float | None = None,
) -> LindbladForm:
    """Put a Redfield equation in canonical Lindblad form.

    Parameters
    ----------
    H, a_ops, sec_cutoff, c_ops, args, lamb_shift, bath_memory, period
        As in `psdesolve`.
    window : int or "auto", optional
        As in `psdesolve`. The operators are then sparse. There is no tolerance to go by, so the
        terms of the baths are to be right to 1%, and a warning says if they are not.
    tlist : array_like, optional
        For an equation that depends on time: its times, of which the first is when the baths are
        switched on. By default it begins at 0.

    Returns
    -------
    LindbladForm
    """
    times = None if tlist is None else read_times(tlist)
    approximation = read_approximation(sec_cutoff, lamb_shift, bath_memory, window, period)
    equation = read_equation(H, {"c_ops": c_ops}, a_ops, approximation, args, times)
    if not is_constant(equation):
        return _TimeDependentForm(equation, times).form()
    tables = GrowingTables(equation, np.zeros(1))
    form = _wrap(canonical(tables.generator.lab_snapshot(0.0)), equation.space)
    return replace(form, _window=tables.window)
