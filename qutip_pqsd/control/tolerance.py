"""The goal of a run: how small its error bars must be before it may stop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..inputs.observables import Observable, count_e_ops
from ..run.tally import MIN_SAMPLE, Tally
from .uncertainty import ONE_SIGMA, Uncertainty, widening

# Of a tolerance. A window that takes more would leave so little to the noise that the run needed
# over sixteen times its trajectories. The tolerance is then given up, and applies to the rest.
MOST_WINDOW_SHARE = 0.75


@dataclass(frozen=True)
class Goal:
    """(atol, rtol) for each of the first observables, or None to run all of ntraj."""

    tolerances: np.ndarray | None = None
    given: bool = True  # whether the user set them. Otherwise they bound only the noise.
    reserved: Sequence[np.ndarray] = ()  # for each observable, the error of the window

    @classmethod
    def read(cls, target_tol: Any, observables: list[Observable]) -> "Goal":
        """Check ``target_tol``, and return its goal."""
        if target_tol is None:
            return cls()
        if not observables:
            raise ValueError("target_tol applies to expectation values. Pass e_ops as well.")
        try:
            given = np.array(target_tol, float)
        except (TypeError, ValueError):
            given = np.array(np.nan)
        shapes = (), (2,), (count_e_ops(observables), 2), (len(observables), 2)
        if given.shape not in shapes or not (given >= 0).all() or not given.any():
            raise ValueError(
                "target_tol must be a positive atol, a pair (atol, rtol), or one pair for each of "
                "e_ops."
            )
        pairs = np.atleast_2d(given if given.ndim else [given, 0])
        tightest = min((pair for pair in pairs if pair.any()), key=sum)
        return cls(np.vstack([pairs, *[tightest] * (len(observables) - len(pairs))]))

    @classmethod
    def as_precise_as(cls, samples: list[np.ndarray], count: int) -> "Goal":
        """Return the goal of being as precise as the mean of `count` trajectories like these."""
        spreads = [values.std(axis=0).max() for values in samples]
        return cls(np.outer(spreads, [count**-0.5, 0]), given=False)

    def accuracy(self, observables: list[Observable], scale: float) -> float | None:
        """Estimate the tightest tolerance, relative to its observable, to guide the first plan."""
        return self._least([scale * (o.spacing or 1.0) for o in observables])

    def _least(self, sizes: list[float]) -> float | None:
        """Return the tightest tolerance in units of these sizes of the observables."""
        if self.tolerances is None:
            return None
        wanted = (self.tolerances[:, 0] / sizes + self.tolerances[:, 1] / 4).tolist()
        return min(filter(None, wanted))

    def for_tables(self, observables: list[Observable], options: dict[str, Any]) -> float:
        """Return the error in the state that the tables may cause: a fifth of the whole.

        It is infinite if the call sets no tolerance.
        """
        asked = self._least([o.half_range or 1.0 for o in observables]) or math.inf
        return min(asked, max(options["atol"] or 0, options["rtol"] or 0) or math.inf) / 5

    def _allowed(self, means: list[np.ndarray], least: float = 1e-12) -> list[np.ndarray]:
        """Return atol + rtol |mean| for each observable, less the error of any window.

        A mean counts as no less than `least` of its largest value.
        """
        assert self.tolerances is not None
        limits = [
            atol + rtol * np.maximum(np.abs(mean), least * np.abs(mean).max()) + 1e-300
            for (atol, rtol), mean in zip(self.tolerances, means)
        ]
        for limit, error in zip(limits, self.reserved if self.given else ()):
            limit -= error * (error < MOST_WINDOW_SHARE * limit)
        return limits

    def for_steps(self, tally: Tally, alone: bool) -> list[np.ndarray]:
        """Return the error that is allowed of the step, for each observable with a tolerance.

        If the step is the `alone` source of error, as at full rank, it gets 0.9 of the tolerance.
        Otherwise it gets 1 / sqrt(2), and the noise gets as much. A mean then counts as at least a
        thousandth of its largest value, since near a zero no number of trajectories would meet an
        rtol either.
        """
        if self.tolerances is None or not self.given:
            return []
        means = [moments.mean for moments in tally.expect]
        return (
            [x * 0.9 for x in self._allowed(means)]
            if alone
            else [x / math.sqrt(2) for x in self._allowed(means, 1e-3)]
        )

    def count_for(self, samples: list[np.ndarray]) -> float:
        """Estimate how many trajectories like these reach the goal.

        If the sample is very small, the number is doubled to be safe.
        """
        allowed = self._allowed([values.mean(axis=0) for values in samples])
        ratio = max((x.std(axis=0) / limit).max() for x, limit in zip(samples, allowed))
        return float(
            min(ratio, 1e100) ** 2 * (2 if self.given and len(samples[0]) < MIN_SAMPLE else 1)
        )

    def shortfall(self, tally: Tally, found: Uncertainty) -> float:
        """Return the largest error bar over its tolerance, or infinity without tolerances."""
        if self.tolerances is None:
            return math.inf
        worst = 0.0
        for k, limit in enumerate(self._allowed([moments.mean for moments in tally.expect])):
            moments = tally.expect[k]
            unseen = found.unseen(found.sizes[k], moments, ONE_SIGMA)
            noise = np.hypot(widening(tally.count) * moments.error, unseen)
            judged = found.bar if self.given else found.capped
            with np.errstate(over="ignore"):
                worst = max(worst, (judged(k, moments, ONE_SIGMA, noise) / limit).max())
        return float(worst)
