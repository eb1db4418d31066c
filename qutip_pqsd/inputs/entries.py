"""`correlated` and `rotating_wave`, which make entries of ``a_ops`` that no pair can state."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip

from ..rounding import INPUT_ROUNDING


@dataclass(frozen=True, eq=False)
class Correlated:
    """The arguments of `correlated`."""

    operators: list[Any]
    spectrum: Any
    correlations: np.ndarray | None


@dataclass(frozen=True, eq=False)
class RotatingWave:
    """The arguments of `rotating_wave`."""

    operator: Any
    environment: Any
    frequency: float


def as_matrix(value: Any, size: int, name: str) -> np.ndarray:
    """Return a matrix that has one row and one column for each operator, or refuse it."""
    try:
        matrix = np.array(
            value.full() if isinstance(value, qutip.Qobj) else value, complex, ndmin=2
        )
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a matrix of numbers.") from None
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} has the shape {np.shape(value)}, and must be a {size} x {size} matrix, with a "
            "row for each operator. With a single spectrum, give that matrix as `correlations`."
        )
    return matrix


def first_defect(matrices: np.ndarray) -> tuple[int, str] | None:
    """Return the first of these matrices that is not Hermitian and positive, and what it lacks."""
    adjoints = matrices.conj().swapaxes(1, 2)
    allowed = INPUT_ROUNDING * len(matrices.T) * np.abs(matrices).max(axis=(1, 2)) + 1e-300
    if (skew := np.abs(matrices - adjoints).max(axis=(1, 2)) > allowed).any():
        return int(skew.argmax()), "is not Hermitian"
    least = np.linalg.eigvalsh(matrices)[:, 0]
    if (negative := least < -allowed).any():
        return int(negative.argmax()), f"has the negative eigenvalue {least[negative][0]:.3g}"
    return None


def correlated(operators: Any, spectrum: Any, correlations: Any = None) -> Correlated:
    r"""Make one entry of ``a_ops`` for several operators that feel the same bath.

    The coupling is :math:`\sum_a X_a B_a`, and the bath has the matrix of spectra

    .. math::

        S_{ab}(\omega) = \int \langle B_a^\dagger(t) B_b(0) \rangle e^{i \omega t} dt

    That matrix is Hermitian and positive at every frequency, and may be complex. See
    :doc:`guide/baths`.

    Parameters
    ----------
    operators : list of qutip.Qobj or qutip.QobjEvo
        The :math:`X_a`, which need not be Hermitian.
    spectrum : callable, str or environment
        With `correlations`, one spectrum in any form that ``a_ops`` takes. Without, a function of
        ``w`` that returns the whole matrix.
    correlations : array_like, optional
        The constant matrix by which that one spectrum is multiplied. The identity stands for
        independent baths, and a matrix of ones for a common bath.

    Returns
    -------
    object
        An entry of ``a_ops``. It counts as one bath in `bath_currents`.

    Raises
    ------
    ValueError
        If `correlations` is not Hermitian and positive. A function is checked wherever a solver
        calls it, and that error gives the frequency.
    """
    if isinstance(operators, qutip.Qobj | qutip.QobjEvo) or not hasattr(operators, "__iter__"):
        raise TypeError("operators must be a list, even of one operator.")
    if not (operators := list(operators)):
        raise ValueError("operators is empty. Give at least one.")
    if correlations is not None:
        correlations = as_matrix(correlations, len(operators), "correlations")
        if not np.isfinite(correlations).all():
            raise ValueError("correlations has entries that are NaN or infinite. Make them finite.")
        if defect := first_defect(correlations[None]):
            raise ValueError(
                f"correlations {defect[1]}, at every frequency. Give a Hermitian and positive "
                "matrix, as the correlations of any noise are."
            )
    return Correlated(operators, spectrum, correlations)


def rotating_wave(operator: Any, environment: Any, frequency: float = 0.0) -> RotatingWave:
    r"""Make an entry of ``a_ops`` for the coupling :math:`A B^\dagger + A^\dagger B`.

    Here B lowers the bath's modes. So A acts only as the system gives energy to the bath, with the
    spectrum at positive frequencies, and its adjoint only as it takes energy from it. See
    :doc:`guide/baths`.

    Parameters
    ----------
    operator : qutip.Qobj or qutip.QobjEvo
        The lowering operator A, such as ``qutip.destroy(n)`` or ``qutip.sigmam()``.
    environment : environment, callable or str
        The bath's spectrum in the laboratory, in any form that ``a_ops`` takes.
    frequency : float
        That of the rotating frame in which H is written, where A would turn as
        :math:`e^{-i \omega t}`. Give A without that phase.

    Returns
    -------
    object
        An entry of ``a_ops``.
    """
    if isinstance(frequency, bool) or not isinstance(frequency, numbers.Real):
        raise TypeError(f"frequency must be the rotating frame's, a number, not {frequency!r}.")
    if not math.isfinite(frequency):
        raise ValueError(f"frequency must be finite, not {frequency!r}.")
    return RotatingWave(operator, environment, float(frequency))
