"""The numbers that each trajectory carries besides its state, one in each row.

KEY: the 64 bits of its random stream.
WEIGHT: its signed weight, which above rank 1 is its trace.
LEAST_RATE and LEAST_TIME: the least eigenvalue of W that it has met, and when.
FIRST_TIME: when it first met a violation, which is a negative eigenvalue of W that is no numerical
    error. It is infinite until then.
DROPPED: the integral of the negative rate that was taken for an error of the step, and dropped.
LOST_TRACE: the trace that its steps have lost, and that was put back. A sink's is not in it.
RANDOMISED: the probability that its steps moved out of its span, and that a random draw placed.
SIGN_CHANGES: above rank 1, how many cuts were expected to pick the less likely sign.
PIECE: above rank 1, the largest weight that a cut has given to one random column.
SURVIVAL: the factor by which sinks have shrunk it. That multiplies its weight.

After these ROWS comes one for each sink, with the yield that it has taken from the trajectory.
"""

from .compiling import inline
from .lanes import Mask, Packs, Real, where

(
    KEY,
    WEIGHT,
    LEAST_RATE,
    LEAST_TIME,
    FIRST_TIME,
    DROPPED,
    LOST_TRACE,
    RANDOMISED,
    SIGN_CHANGES,
    PIECE,
    SURVIVAL,
    ROWS,
) = range(12)

# The most that DROPPED may reach. The changes to rho add up to at most twice this.
MOST_DROPPED = 1e-4


@inline
def record_rate(scalars: Packs, t: float, least: Real, violated: Mask) -> None:
    """Record the least eigenvalue of W at the time t, and any first violation."""
    lower = least < scalars[LEAST_RATE]
    scalars[LEAST_RATE] = where(lower, least, scalars[LEAST_RATE])
    scalars[LEAST_TIME] = where(lower, t, scalars[LEAST_TIME])
    scalars[FIRST_TIME] = where(violated & (scalars[FIRST_TIME] > t), t, scalars[FIRST_TIME])


@inline
def add_yield(scalars: Packs, sink: int, share: Real) -> None:
    """Give a sink this share of the trajectory."""
    scalars[ROWS + sink] += share * scalars[WEIGHT] * scalars[SURVIVAL]
