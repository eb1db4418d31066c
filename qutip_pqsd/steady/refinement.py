"""This module makes the small entries of a steady state right, by iterative refinement.

A solution is good only relative to its norm, and a change of basis spreads its error over every
entry. But in the basis of the equation itself, each entry of the slope G[rho] has only the rounding
of the terms that enter it. A correction for that slope is small, and so is the error that it has.
"""

import math

import numpy as np

from ..generator.matrices import dag, hermitian_part, rotated
from .relaxation import ACCURACY, Corrector, Solution

# The second correction is at the size of rounding, so nothing below its own rounding can be right.
_FINEST = math.ulp(1.0) ** 2


def _wanted(rho: np.ndarray) -> float:
    """Return the error to aim at: far below the least population, and no more than rounding."""
    return float(np.clip(ACCURACY * np.abs(rho.diagonal()).min(), _FINEST, math.ulp(1.0)))


def refined(found: Solution, corrector: Corrector) -> np.ndarray:
    """Return the state in the equation's basis, with an error far below its least population."""
    basis, slope_of = corrector.generator.basis, corrector.slope_as_given

    def turned(matrix: np.ndarray, back: bool) -> np.ndarray:
        if basis is None:
            return matrix
        return hermitian_part(rotated(matrix, dag(basis) if back else basis))

    rho = turned(found.rho, back=True)
    slope, error, fresh = slope_of(rho), max(found.distance, found.residual), True
    while error > (wanted := _wanted(rho)) or fresh:
        # A trace is only rounding. The corrector would take it from all levels alike.
        slope = slope - slope.trace().real * rho
        aim = np.linalg.norm(slope / corrector.scale) * min(wanted / (error + _FINEST), 1) / 10
        with np.errstate(all="ignore"):
            change = turned(corrector.correction(turned(slope, back=False), aim, True), back=True)
            change -= change.trace().real * rho
            left = slope + slope_of(change)
            size, gain = np.linalg.norm(change), np.abs(left).max() / np.abs(slope).max()
        # Where G is singular, a correction can magnify rounding without limit. It is then dropped.
        if not (gain < 1 / 2 and size <= max(found.distance, ACCURACY)):
            break
        rho, error = rho + change, float(gain * size)
        # Once the large entries are right, a fresh slope would only bring back their rounding.
        slope, fresh = slope_of(rho) if fresh else left, False
    return rho
