"""The master equation as a problem for the Runge-Kutta solver.

If the diagonal of H is its larger part, that part is treated exactly, by going to its frame.
"""

import numpy as np

from ..generator.generator import Generator
from ..generator.matrices import diagonal, norm_bound
from ..stepping.features import SMOOTH, jumps, panels, with_breaks
from .operator_form import OperatorForm, slope_seconds
from .precision import SINGLE_TOLERANCE, Precision, suits_single
from .runge_kutta import EIGHTH, FIFTH

_ROUNDED_STEP = 0.05  # radians, at which the formula of order eight errs by 0.05^9 / 9! = 5e-18


def _frame(generator: Generator) -> np.ndarray:
    """Return the diagonal of the constant part of H, if that is over half of its norm."""
    H = generator.constant_H
    energies = H.diagonal().real
    return energies * (2 * norm_bound(H - diagonal(energies)) < norm_bound(H))


def seconds(generator: Generator, span: float, tolerance: float) -> float:
    """Estimate the time that the fine and the coarse solution take together."""
    # Measured: the bound is a few times too high, and a slope is needed for each radian of it.
    slopes = generator.radians(span) * (SINGLE_TOLERANCE / tolerance) ** (1 / EIGHTH.order)
    slopes += 3 * EIGHTH.stages * (1 + (not generator.constant) * 4 * len(generator.curves.breaks))
    seconds = slope_seconds(generator) * slopes
    return seconds / (1 + suits_single(generator, tolerance))


class MasterEquation:
    """The `Problem` for the flattened density matrix, between the two times in `ends`."""

    def __init__(
        self,
        generator: Generator,
        ends: np.ndarray,
        precision: Precision,
        longest_step: float,
        dense: bool | None,
    ) -> None:
        self.generator = generator
        self.atol, self.rtol = precision.atol, precision.rtol
        self.longest_step = longest_step
        # Whichever takes fewer products.
        self.formula = FIFTH if self.atol >= SINGLE_TOLERANCE else EIGHTH
        self.stops = with_breaks(generator, panels(generator, ends, SMOOTH, with_hamiltonian=True))
        self.jumps = (
            {*ends.tolist(), *jumps(generator).tolist()} if not generator.constant else set()
        )
        self.speed = generator.radians(ends[1] - ends[0]) / (ends[1] - ends[0] or 1.0) + 1e-300
        self.first_step = self.formula.stages / self.speed

        self.energies = _frame(generator)
        self.form = OperatorForm(generator, self.energies, precision.single, dense)
        self.dtype = self.form.dtype

    def shortest_step(self, t: float) -> float:
        breaks = self.generator.curves.breaks
        piece = np.searchsorted(breaks[1:-1], t, "right")
        smooth = np.inf if self.generator.constant else breaks[piece + 1] - breaks[piece]
        return max(_ROUNDED_STEP * min(1 / self.speed, smooth), 16 * np.spacing(abs(t)))

    def coefficients(self, times: np.ndarray) -> np.ndarray:
        return self.generator.curves(times)

    def phases(self, t: float) -> np.ndarray:
        """Return the factors that take each element of rho out of the frame."""
        phases = np.exp(-1j * (t - self.stops[0]) * self.energies).astype(self.dtype)
        return phases[:, None] * phases.conj()

    def slope(self, t: float, row: np.ndarray, y: np.ndarray) -> np.ndarray:
        n = self.generator.n
        phases = self.phases(t) if self.energies.any() else None
        rho = y.reshape(n, n) if phases is None else y.reshape(n, n) * phases
        slope = self.form(row, rho)
        if phases is not None:
            slope *= np.conjugate(phases, out=phases)
        return slope.ravel()
