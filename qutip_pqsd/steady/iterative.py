"""Corrections towards a steady state by a Krylov method, with no superoperator.

The generator is applied in operator form in the eigenbasis of H. The preconditioner is the secular
equation, in which the populations obey a rate equation and each coherence decays by itself.
"""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, gcrotmk

from .. import limits
from ..generator.generator import Generator
from ..generator.matrices import as_array
from ..integrators import costs
from ..integrators.liouvillian import from_coordinates, to_coordinates
from ..integrators.operator_form import OperatorForm
from ..integrators.products import LOOSE
from .relaxation import Corrector

USUAL_PRODUCTS = 300  # weak coupling takes 30 to 100 of them, and strong coupling thousands
_LEAST_RESIDUAL = 2 * np.finfo(float).eps  # below it there is only rounding to cancel
_GAIN = 1e-6  # the most that one correction cuts the residual: ten roundings of single precision
_CYCLE, _KEPT = 40, 20  # vectors in a cycle of GCROT(m, k), and kept from one cycle for the next
_CYCLES = 5  # in one correction, at most


def product_seconds(generator: Generator) -> float:
    """A rough time for one iteration, with every operator dense in the eigenbasis."""
    n, count = generator.n, 3 * (len(generator.channels) + len(generator.couplings))
    return (count + 4) * (4 * costs.CALL + n * costs.product(n, n * n))


def _secular_part(generator: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Of the dissipator: rates[a, b] from level b to level a, and the decay of each coherence."""
    n, row = generator.n, np.ones(1)
    rates, decay = np.zeros((n, n)), np.zeros((n, n), complex)
    channels = [op.matrix(row) for op in generator.channels]
    halves = ((L, rate / 2 * L) for L, rate in zip(channels, generator.rates(row)))
    for pair in (*generator.pairs(row), *halves):
        X, Y = map(as_array, pair)
        jumps = X.conj() * Y
        loss = jumps.sum(axis=0)
        rates += 2 * (jumps - np.diag(loss)).real
        half = loss[:, None] - np.outer(Y.diagonal(), X.diagonal().conj())
        decay += half + half.conj().T
    if generator.tensor:
        tensor, populations = generator.tensor.terms()[0], np.arange(n) * (n + 1)
        rates += tensor[populations][:, populations].toarray().real
        decay -= tensor.diagonal().reshape(n, n).T
    return rates, decay


class _Secular:
    """The inverse of r - G for the secular part of G, with a small rate r.

    Without r it may be singular, and would magnify rounding without limit. With r the root of the
    precision, the magnified rounding is as small as r itself.
    """

    def __init__(self, rates: np.ndarray, decay: np.ndarray, scale: float, dtype: np.dtype) -> None:
        n, least = len(rates), float(np.finfo(dtype).eps) ** 0.5 * scale
        self.response = 1 / (least + decay)
        # The term scale / n damps the trace, which G leaves alone.
        self.populations = scipy.linalg.lu_factor(least * np.eye(n) - rates + scale / n)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """From the real coordinates of a Hermitian matrix to another such matrix."""
        change = from_coordinates(x, len(self.response))[0]
        populations = scipy.linalg.lu_solve(self.populations, change.diagonal().real)
        change *= self.response
        np.fill_diagonal(change, populations)
        return change


class Iterative(Corrector):
    """`products` counts its iterations."""

    def __init__(self, generator: Generator) -> None:
        limits.require(
            8.0 * generator.n**2 * (_CYCLE + 3 * _KEPT + 30 + 3 * len(generator.operators)),
            f"The steady state of {generator.n:,} levels",
            "Truncate the space, or follow the equation to long times with psdesolve.",
        )
        super().__init__(generator := generator.in_eigenbasis())
        energies = generator.H.at(np.ones(1)).diagonal().real
        self._turning, self.products = -1j * np.subtract.outer(energies, energies), 0
        rates, decay = _secular_part(generator)
        # In double precision, and for rough corrections.
        self._forms = [OperatorForm(generator, energies, tolerance) for tolerance in (0.0, LOOSE)]
        self._secular = [
            _Secular(rates, decay - self._turning, self.scale, form.dtype) for form in self._forms
        ]

    def slope(self, rho: np.ndarray, rough: bool = False) -> np.ndarray:
        form, slope = self._forms[rough], self._turning * rho
        slope += form(np.ones(1), np.ascontiguousarray(rho, form.dtype))
        return slope

    def correction(self, slope: np.ndarray, aim: float, rough: bool) -> np.ndarray:
        n, secular = self.generator.n, self._secular[rough]

        def product(x: np.ndarray) -> np.ndarray:
            self.products += 1
            change = secular(x)
            image = to_coordinates(self.slope(change, rough)[None])[0]
            image[:: n + 1] -= self.scale * change.trace().real / n
            return image

        x, _ = gcrotmk(
            LinearOperator((n * n, n * n), product, dtype=float),
            to_coordinates(slope[None])[0] / -self.scale,
            rtol=_GAIN,
            atol=max(aim, _LEAST_RESIDUAL),
            maxiter=_CYCLES,
            m=_CYCLE,
            k=_KEPT,
        )
        return self.scale * secular(x)
