"""How closely the baths are to be tabulated."""

import math
from typing import NamedTuple

from ..generator.polynomials import ORDER
from ..inputs.table import COMPUTED

# What the tables of the baths may add to the state: a tenth of the full rank's aim.
TOLERANCE = 1e-6
ROUGH = 3e-3  # the resolution for a mean. It only ensures that a table has a shape to measure.


class Accuracy(NamedTuple):
    """What a call needs of the baths' tables."""

    tolerance: float = TOLERANCE  # the error in the state that their tables may cause
    # What those may leave unknown of a rate, relative to the largest. The default tells a negative
    # rate from rounding, which a mean does not need.
    resolution: float = 1e-9
    duration: float = 0.0  # over which that error adds up, if this is longer than the stretch

    def allowed(self, rate: float) -> float:
        """Return the error rate that is allowed of a table of this rate.

        That of a weak bath is small beside its own rate too. None is below the noise of its values.
        """
        wanted = min(
            self.tolerance / (self.duration or math.inf),
            min(self.tolerance, self.resolution) * rate,
        )
        return max(wanted, COMPUTED * rate / ORDER)
