"""What each trajectory carries besides its state: one row for each number."""

from .compiling import inline
from .lanes import Mask, Packs, Real, where

KEY = 0  # the 64 bits of its random stream
WEIGHT = 1
LEAST = 2  # the least eigenvalue of W that it has met ...
LEAST_TIME = 3  # ... and when
FIRST_TIME = 4  # when it first met a violation; infinite until then
FORGIVEN = 5  # the integral of the negative rate that was put down to the time step
ROWS = 6

# The most that FORGIVEN may reach. The bias in rho is at most twice this.
ALLOWANCE = 1e-4


@inline
def note(scalars: Packs, t: float, least: Real, violated: Mask) -> None:
    lower = least < scalars[LEAST]
    scalars[LEAST] = where(lower, least, scalars[LEAST])
    scalars[LEAST_TIME] = where(lower, t, scalars[LEAST_TIME])
    scalars[FIRST_TIME] = where(violated & (scalars[FIRST_TIME] > t), t, scalars[FIRST_TIME])
