"""The tables of an equation for a caller that does not know how late it will be asked."""

import numpy as np

from ..assembly import assemble
from ..horizon import Tabulation
from ..inputs.equation import Equation
from ..job import Window
from ..redfield.readings import History
from .windows import choose_window


class GrowingTables:
    """A `generator` with its `window`, which are made again whenever they are outgrown.

    They begin at the first of `tlist`, which is by default 0. Periodic ones without memory hold all
    times.
    """

    def __init__(
        self,
        equation: Equation,
        tlist: np.ndarray | None,
        settings: Tabulation = Tabulation(),  # noqa: B008
    ) -> None:
        self.equation, self.settings = equation, settings
        self.tlist = np.unique([0, equation.period]) if tlist is None else tlist
        self._history = History()  # so that each bath is read only once
        self._tabulate()

    def _tabulate(self) -> None:
        call = self.equation, self.tlist, self.settings, self._history
        self.generator, self.window = choose_window(*call) or (assemble(*call), Window())

    def cover(self, t: float) -> float:
        """Extend the tables until they hold the time t, and return it.

        QuTiP tries each function at t = 0, and so that stands for the first time if it is earlier.
        """
        if self.equation.always_repeats:
            return t
        start = float(self.tlist[0])
        if (t := t or max(0.0, start)) < start:
            raise ValueError(
                f"This equation begins at t = {start:g}, after t = {t:g}. Give it an earlier tlist."
            )
        if t > self.tlist[-1]:  # even a memory that has settled may have an echo to come
            self.tlist = np.append(self.tlist, max(t, 2 * self.tlist[-1] - start))
            self._tabulate()
        return t
