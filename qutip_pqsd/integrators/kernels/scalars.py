"""What each trajectory carries besides its state: one row for each number.

KEY         The 64 bits of its random stream.
WEIGHT      Its signed weight, which above rank 1 is its trace.
LEAST       The least eigenvalue of W that it has met, and LEAST_TIME when.
FIRST_TIME  When it first met a violation. It is infinite until then.
FORGIVEN    The integral of the negative rate that was put down to the time step.
LOST        The trace that its steps have lost, and that was put back. The equation loses none.
MIXED       The probability that its steps moved out of its range, and that a draw then placed.
FLIPS       Above rank 1, how many cuts were expected to pick the less likely sign.
PIECE       Above rank 1, the largest weight that a cut has given to one random column.
"""

from .compiling import inline
from .lanes import Mask, Packs, Real, where

KEY, WEIGHT, LEAST, LEAST_TIME, FIRST_TIME, FORGIVEN, LOST, MIXED, FLIPS, PIECE, ROWS = range(11)

# The most that FORGIVEN may reach. The bias in rho is at most twice this.
ALLOWANCE = 1e-4


@inline
def note(scalars: Packs, t: float, least: Real, violated: Mask) -> None:
    lower = least < scalars[LEAST]
    scalars[LEAST] = where(lower, least, scalars[LEAST])
    scalars[LEAST_TIME] = where(lower, t, scalars[LEAST_TIME])
    scalars[FIRST_TIME] = where(violated & (scalars[FIRST_TIME] > t), t, scalars[FIRST_TIME])
