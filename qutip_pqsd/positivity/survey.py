"""The least rates at the times that have been examined."""

from functools import cached_property

import numpy as np

from ..generator.canonical import canonical
from ..generator.generator import Generator
from ..generator.matrices import Snapshot, norm_bound
from .intervals import Examination, Kossakowski, Margin, certify
from .search import Minimum, search, solve_qubit

STARTS = 32  # random descents at the first time and the worst; the others follow their neighbour
_HALVINGS = 20  # of the interval in which divisibility is lost
_ROUNDING = 1e-11  # of the largest rate, from the search


class Survey:
    """The least transition rate and canonical rate at any time, remembered once found."""

    def __init__(self, generator: Generator, times: np.ndarray) -> None:
        self.generator, self.rng = generator, np.random.default_rng(0)
        self.usual = float(np.median(self._scales(times)))
        self.minima: dict[float, Minimum] = {}
        self.canonical: dict[float, float] = {}
        self._hints: list[np.ndarray] = []

    def _scales(self, times: np.ndarray) -> np.ndarray:
        return self.generator.strengths(self.generator.curves(times)).max(axis=1, initial=0.0)

    def tolerances(self, times: np.ndarray) -> np.ndarray:
        return (self.generator.precision + _ROUNDING) * np.maximum(self.usual, self._scales(times))

    def tolerance(self, t: float) -> float:
        return float(self.tolerances(np.array([t]))[0])

    def failing(self, positive: bool) -> list[float]:
        """Return the times seen at which P-divisibility fails, or else CP-divisibility."""
        times = np.array(sorted(self.minima))
        values = [
            max(self.canonical[t], self.minima[t].rate) if positive else self.canonical[t]
            for t in times
        ]
        return times[values < -self.tolerances(times)].tolist()

    def lost_at(self, positive: bool) -> float | None:
        for _ in range(_HALVINGS):
            failing = self.failing(positive)
            if not failing or not (earlier := [t for t in self.minima if t < failing[0]]):
                break
            self._hints = [self.minima[failing[0]].psi] if self.minima[failing[0]].rate else []
            self.least_rate((max(earlier) + failing[0]) / 2)
        return min(self.failing(positive), default=None)

    @cached_property
    def matrices(self) -> Kossakowski:
        return Kossakowski(self.generator)

    def certify(self, margin: Margin, positive: bool, budget: float) -> Examination:
        """Examine all times up to the first known failure, and record any new one."""
        end = min(self.failing(positive), default=np.inf)
        outcome = certify(self.matrices, margin, self.tolerances, end, budget)
        if outcome.failure is not None:
            self.least_rate(outcome.failure, STARTS)
        return outcome

    def form(self, t: float) -> Snapshot:
        return canonical(self.generator.lab_snapshot(t))

    def least_rate(self, t: float, starts: int = 1) -> float:
        form, n = self.form(t), self.generator.n
        self.canonical[t] = min((c * norm_bound(L) ** 2 for L, c in zip(*form[1:])), default=0.0)
        if self.canonical[t] >= -self.tolerance(t) and len(form.ops) < max(n - 1, 1):
            found = Minimum(0.0, np.zeros(n), np.zeros(n))  # W has a null direction across psi
        elif n == 2:
            found = solve_qubit(form)
        else:
            found = search(form, starts if self._hints else STARTS, self.rng, self._hints)
            self._hints = [found.psi]
        if t not in self.minima or found.rate < self.minima[t].rate:
            self.minima[t] = found
        return found.rate
