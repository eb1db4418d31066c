"""The rules for when products may be in single precision, and the error that this adds."""

import numpy as np

from ..generator.generator import Generator

# From this tolerance on, single precision rounds a thousand times less than is allowed. Products
# are twice as fast in it.
SINGLE_TOLERANCE = 1e-4


def fits_single(generator: Generator, tolerance: float) -> bool:
    """Return whether the tolerance and the sizes of the operators allow single precision."""
    if tolerance < SINGLE_TOLERANCE or not generator.only_pairs:
        return False
    peaks, ops = generator.peaks, [generator.H, *generator.operators]
    sizes = np.concatenate([generator.strengths(peaks)[0], *(op.bound(peaks) for op in ops)])
    return bool(np.abs(np.log10(sizes[sizes > 0])).max(initial=0.0) < 12)


def suits_single(generator: Generator, tolerance: float) -> bool:
    """Return whether products with a density matrix may be in single precision, and are dense."""
    return all(op.filled for op in generator.operators) and fits_single(generator, tolerance)


def single_error(generator: Generator, span: float) -> float:
    """Return what the rounding of the dissipator to single precision may add to a state."""
    decay = span * generator.peak_rate
    return float(np.finfo(np.float32).eps * (1 + decay))
