"""Signed-rate Lindblad form, from a superoperator or from a Redfield equation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip

from . import memory
from .generator import superoperators
from .generator.canonical import canonical
from .generator.generator import Snapshot
from .generator.space import Space, to_csr
from .inputs.equation import read_equation
from .inputs.terms import Context, read_operator
from .tabulation.sampling import sample


@dataclass(frozen=True, repr=False)
class LindbladForm:
    """A constant master equation in canonical form.

    Run it with ``psdesolve(form.H, psi0, tlist, form.ops_and_rates)``.

    Attributes
    ----------
    H : qutip.Qobj
        The traceless Hamiltonian, with any Lamb shift.
    ops_and_rates : list of (qutip.Qobj, float)
        Traceless orthonormal operators and their signed rates, by falling rate. Zero rates are
        left out.
    """

    H: qutip.Qobj
    ops_and_rates: list[tuple[qutip.Qobj, float]]

    def liouvillian(self) -> qutip.Qobj:
        """Return the generator as a superoperator."""
        ops = [to_csr(op) for op, _ in self.ops_and_rates]
        snapshot = Snapshot(to_csr(self.H), ops, np.array([c for _, c in self.ops_and_rates]))
        memory.require(
            100 * superoperators.entries_needed(snapshot),
            "This Liouvillian",
            "psdesolve takes H and ops_and_rates as they are, and builds no superoperator for "
            "them.",
        )
        return Space.of(self.H).superoperator(superoperators.join(snapshot))

    def __repr__(self) -> str:
        rates = np.array2string(
            np.array([c for _, c in self.ops_and_rates]), precision=4, threshold=20
        )
        return f"<LindbladForm on dims {self.H.dims[0]} with rates {rates}>"


def _wrap(snapshot: Snapshot, space: Space) -> LindbladForm:
    order = np.argsort(-snapshot.rates, kind="stable")
    channels = [(space.operator(snapshot.ops[j]), float(snapshot.rates[j])) for j in order]
    return LindbladForm(space.operator(snapshot.H), channels)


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


def redfield_to_lindblad(
    H: qutip.Qobj,
    a_ops: Any,
    sec_cutoff: float = 0.1,
    *,
    c_ops: Any = None,
    args: dict[str, Any] | None = None,
) -> LindbladForm:
    """Put a Bloch-Redfield equation in canonical Lindblad form, in the basis of `H`.

    Parameters
    ----------
    H : qutip.Qobj
        The Hamiltonian.
    a_ops, sec_cutoff, c_ops, args
        As in `psdesolve`, but constant in time.

    Returns
    -------
    LindbladForm
    """
    equation = read_equation(H, {"c_ops": c_ops}, a_ops, sec_cutoff, args)
    if equation.sources:
        raise ValueError(
            "redfield_to_lindblad needs H, a_ops and c_ops that are constant in time. Evaluate "
            "them at one time, or pass them to psdesolve, which follows their time dependence."
        )
    return _wrap(canonical(sample(equation, np.zeros(1)).snapshot(0.0)), equation.space)
