"""The precision of a plan, and the rules for when that may be single."""

from typing import NamedTuple

import numpy as np

from .. import costs
from ..generator.generator import Generator

# From this tolerance on, single precision rounds a thousand times less than is allowed. Products
# are twice as fast in it.
SINGLE_TOLERANCE = 1e-4
ROUNDING_SHARE = 0.15  # of the tolerance, for single precision. A long run needs double.
AIM = 2e-3  # the step's error that is allowed without target_tol, over an observable's scale


class Precision(NamedTuple):
    """How closely a plan computes what is not an error of the step. The defaults serve pilots."""

    single: bool = False  # whether products may be in single precision
    # For the exponentials of H in a split step.
    series: float = 1e-6  # the most that the terms left out of all Chebyshev series may add up to
    substeps: float = 1 / 16  # Magnus substeps for each radian that a time-dependent H may turn
    error: float = 0.0  # what those substeps were measured to add to a ket over the run
    # For propagators and for the Runge-Kutta solver.
    atol: float = AIM
    rtol: float = AIM


def fits_single(generator: Generator, tolerance: float) -> bool:
    """Return whether the tolerance and the sizes of the operators allow single precision."""
    if tolerance < SINGLE_TOLERANCE or not generator.only_pairs:
        return False
    peaks, ops = generator.peaks, [generator.H, *generator.operators, *generator.sinks]
    sizes = np.concatenate([generator.strengths(peaks)[0], *(op.bound(peaks) for op in ops)])
    return bool(np.abs(np.log10(sizes[sizes > 0])).max(initial=0.0) < 12)


def suits_single(generator: Generator, tolerance: float) -> bool:
    """Return whether products with a density matrix may be in single precision, and gain by it."""
    return generator.n >= costs.SMALL and generator.filled and fits_single(generator, tolerance)


def single_error(generator: Generator, span: float) -> float:
    """Return what the rounding of the dissipator to single precision may add to a state."""
    decay = span * generator.peak_rate
    return float(np.finfo(np.float32).eps * (1 + decay))
