"""Corrections to a trial steady state, by a Krylov method with no superoperator.

The generator is applied in operator form in the eigenbasis of H. The preconditioner is the secular
equation, in which the populations obey a rate equation and each coherence decays by itself.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, gcrotmk

from .. import costs, limits
from ..generator.generator import Generator
from ..generator.matrices import packed
from ..integrators.operator_form import OperatorForm
from ..integrators.precision import SINGLE_TOLERANCE, suits_single
from ..kernels.master import add_adjoint
from .relaxation import Corrector

USUAL_PRODUCTS = 300  # weak coupling takes 30 to 100 of them, and strong coupling thousands
GAIN = 1e-6  # the most that one correction cuts the residual: ten roundings of single precision
_CYCLE, _KEPT = 40, 20  # vectors in a cycle of GCROT(m, k), and kept from one cycle for the next
_CYCLES = 5  # in one correction, at most
_WORKSPACE = 30  # real n x n matrices besides GCROT's and the operators: 26 to 44 on wire(7)


def product_seconds(generator: Generator) -> float:
    """Return a rough time for one iteration, with every operator dense in the eigenbasis."""
    n, count = generator.n, 3 * len(generator.pairs)
    return (count + 4) * costs.matrix_product(n, n * n)


def require_room(generator: Generator, more: float = 0.0) -> None:
    """Refuse a solution that would not fit, with so many `more` real matrices."""
    count = _CYCLE + 3 * _KEPT + _WORKSPACE + 3 * len(generator.operators) + more
    limits.require(
        8.0 * generator.n**2 * count,
        f"The steady state of {generator.n:,} levels",
        "Truncate the space, or follow the equation to long times with psdesolve.",
    )


def _secular_part(generator: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the dissipator's rates[a, b] from level b to level a, and each coherence's decay."""
    rates, decay = np.zeros((generator.n,) * 2), np.zeros((generator.n,) * 2, complex)
    for own_rates, own_decay in (term.secular_part() for term in generator.terms):
        rates += own_rates
        decay += own_decay
    return rates, decay


class Slope(Protocol):
    """G[rho] for a Hermitian rho, in one precision."""

    dtype: np.dtype
    turning: np.ndarray  # the part of it that H gives, as a factor for each element

    def __call__(self, rho: np.ndarray) -> np.ndarray: ...


class _Slope:
    """A constant generator applied to a Hermitian matrix, in the generator's own basis.

    The diagonal of H acts by its differences alone, so a large energy adds no rounding.
    """

    def __init__(self, generator: Generator, tolerance: float = 0.0) -> None:
        energies = generator.H.sparse(np.ones(1)).diagonal().real
        self.form = OperatorForm(generator, energies, suits_single(generator, tolerance))
        self.dtype = self.form.dtype
        self.turning = (-1j * np.subtract.outer(energies, energies)).astype(self.dtype)

    def __call__(self, rho: np.ndarray) -> np.ndarray:
        slope = self.form(np.ones(1), np.ascontiguousarray(rho))
        slope += self.turning * rho
        return slope


class Krylov:
    """The linear system of one correction, in the precision of its slope."""

    def __init__(self, slope: Slope, secular: tuple[np.ndarray, np.ndarray], scale: float) -> None:
        self.n, self.scale, (rates, decay) = len(slope.turning), scale, secular
        self.slope, self.products, self.dtype = slope, 0, slope.dtype
        # The secular equation may be singular, and would then magnify rounding without limit. So it
        # gets one more rate, the root of the precision, which magnifies it to just that root.
        least = float(np.finfo(self.dtype.char).eps) ** 0.5 * scale
        self.response = (1 / (least + decay - self.slope.turning)).astype(self.dtype)
        # The term scale / n damps the trace, which G leaves alone.
        self.populations = scipy.linalg.lu_factor(least * np.eye(self.n) - rates + scale / self.n)

    def _secular_correction(self, x: np.ndarray) -> np.ndarray:
        """Return the change of rho that cancels the packed slope x in the secular equation."""
        change = np.multiply(x.reshape(self.n, self.n), (1 + 1j) / 2, dtype=self.dtype)
        add_adjoint(change)
        change *= self.response
        populations = scipy.linalg.lu_solve(self.populations, x[:: self.n + 1], check_finite=False)
        np.fill_diagonal(change, populations)
        return change

    def _product(self, x: np.ndarray) -> np.ndarray:
        self.products += 1
        change = self._secular_correction(x)
        image = packed(self.slope(change))
        image[:: self.n + 1] -= self.scale * change.trace().real / self.n
        return image

    def correction(self, slope: np.ndarray, aim: float) -> np.ndarray:
        size = float(np.linalg.norm(slope / self.scale))
        if size <= aim:
            return np.zeros_like(slope)
        x, _ = gcrotmk(
            LinearOperator((self.n**2, self.n**2), self._product, dtype=float),
            packed(slope) / -self.scale / size,
            rtol=max(GAIN, aim / size),
            atol=0.0,  # the default of SciPy 1.14 and later
            maxiter=_CYCLES,
            m=_CYCLE,
            k=_KEPT,
        )
        return self.scale * size * self._secular_correction(x).astype(complex)


class Iterative(Corrector):
    """The corrector that solves G[change] = -G[rho] by GCROT(m, k), with a preconditioner."""

    def __init__(self, generator: Generator, given: Generator) -> None:
        """`given` is `generator` itself, or the form in which the user gave it."""
        require_room(generator)
        alike = given is generator
        super().__init__(generator := replace(generator, basis=None).in_eigenbasis())
        secular = _secular_part(generator)
        self._exact, self._rough = (
            Krylov(_Slope(generator, tolerance), secular, self.scale)
            for tolerance in (0.0, SINGLE_TOLERANCE)
        )
        alike &= generator.basis is None
        self._as_given = self._exact.slope if alike else _Slope(given)

    @property
    def products(self) -> int:
        """How many iterations it has made."""
        return self._exact.products + self._rough.products

    def slope(self, rho: np.ndarray) -> np.ndarray:
        return self._exact.slope(rho)

    def slope_as_given(self, rho: np.ndarray) -> np.ndarray:
        return self._as_given(rho)

    def correction(self, slope: np.ndarray, aim: float, rough: bool) -> np.ndarray:
        return (self._rough if rough else self._exact).correction(slope, aim)
