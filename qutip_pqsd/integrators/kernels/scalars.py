"""What each trajectory carries besides its state: one row for each number."""

from .compiling import inline
from .lanes import Mask, Packs, Real, where

KEY = 0  # the 64 bits of its random stream
WEIGHT = 1
LEAST = 2  # the least eigenvalue of W that it has met ...
LEAST_TIME = 3  # ... and when
FIRST_TIME = 4  # when it first met a violation; infinite until then
FORGIVEN = 5  # the integral of the negative rate that was put down to the time step
STRAIN = 6  # the greatest product of its step and a rate that it has met
FLIPS = 7  # above rank 1: how many draws were expected to pick the less likely sign ...
FLIPPED = 8  # ... and the weight at stake in them
ROWS = 9

IDLE = 1e-10  # dissipation in one step below which no rate is read off: it would be rounding

# The most that FORGIVEN may reach. The bias in rho is at most twice this.
ALLOWANCE = 1e-4


@inline
def note(scalars: Packs, t: float, least: Real, violated: Mask) -> None:
    lower = least < scalars[LEAST]
    scalars[LEAST] = where(lower, least, scalars[LEAST])
    scalars[LEAST_TIME] = where(lower, t, scalars[LEAST_TIME])
    scalars[FIRST_TIME] = where(violated & (scalars[FIRST_TIME] > t), t, scalars[FIRST_TIME])


@inline
def strain(scalars: Packs, value: Real) -> None:
    scalars[STRAIN] = where(value > scalars[STRAIN], value, scalars[STRAIN])
