"""When a run is precise enough, and when its step is too long for that."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from ..inputs.observables import Observable
from ..results.tally import Tally
from ..run.methods import USUAL_BIAS

FEWEST = 8  # trajectories before a standard error is believed, above rank 1 ...
FEWEST_PURE = 64  # ... and at rank 1, where single runs are far from Gaussian
_QUANTILE = 0.995  # at which Student's interval is matched to the normal one
_SIGNIFICANT = 3.0  # standard errors of a measured bias, before the step is refined for it
_ROUNDING = 1e-13  # of an observable's values
_NEAR_ZERO = 1e-3  # of its largest, to which a relative tolerance on the bias may fall


def student(count: int) -> float:
    """By how much the error of so few trajectories must be widened to count as a normal one."""
    return float(stdtrit(count - 1, _QUANTILE) / ndtri(_QUANTILE) * np.sqrt(count / (count - 1)))


@dataclass(frozen=True)
class Goal:
    """(atol, rtol) for the first observables, or None to run all of ntraj."""

    tolerances: np.ndarray | None = None
    bounds_bias: bool = True  # whether they bound the step's bias and the error together

    @classmethod
    def read(cls, target_tol: Any, observables: int) -> "Goal":
        if target_tol is None:
            return cls()
        if not observables:
            raise ValueError("target_tol applies to expectation values. Pass e_ops as well.")
        try:
            given = np.array(target_tol, float)
        except (TypeError, ValueError):
            given = np.array(np.nan)
        shapes = (), (2,), (observables, 2)
        if given.shape not in shapes or not (given >= 0).all() or not given.any():
            raise ValueError(
                "target_tol must be a positive atol, a pair (atol, rtol), or one pair for each of "
                "e_ops."
            )
        return cls(np.broadcast_to(given if given.ndim else [given, 0], (observables, 2)))

    @classmethod
    def as_precise_as(cls, samples: list[np.ndarray], count: int) -> "Goal":
        """As the mean of `count` trajectories like these, which lie along the first axis."""
        spreads = [values.std(axis=0).max() for values in samples]
        return cls(np.outer(spreads, [count**-0.5, 0]), bounds_bias=False)

    def accuracy(self, observables: list[Observable]) -> float | None:
        """About the tightest tolerance, relative to its observable."""
        if self.tolerances is None:
            return None
        sizes = [o.quantum() or 1.0 for o in observables]
        wanted = (self.tolerances[:, 0] / sizes + self.tolerances[:, 1] / 4).tolist()
        return min(filter(None, wanted))

    def _allowed(self, means: list[np.ndarray], reaches: Any) -> list[np.ndarray]:
        assert self.tolerances is not None
        return [
            atol + rtol * np.abs(mean) + _ROUNDING * (reach + np.abs(mean).max()) + 1e-300
            for (atol, rtol), mean, reach in zip(self.tolerances, means, reaches)
        ]

    def count_for(self, samples: list[np.ndarray]) -> float:
        """How many trajectories like these it takes."""
        means = [values.mean(axis=0) for values in samples]
        allowed = self._allowed(means, np.zeros(len(means)))
        ratio = max((x.std(axis=0) / limit).max() for x, limit in zip(samples, allowed))
        return float(ratio**2 * (2 if self.bounds_bias and len(samples[0]) < FEWEST else 1))

    def is_met(self, tally: Tally, fewest: int) -> bool:
        if self.tolerances is None or tally.count < fewest:
            return False
        allowed = self._allowed([m.mean for m in tally.expect], tally.reaches)
        share = max((m.error / limit).max() for m, limit in zip(tally.expect, allowed))
        if tally.bias:
            share *= student(tally.count)
        if tally.bias and self.bounds_bias:
            share += max((np.abs(m.mean) / limit).max() for m, limit in zip(tally.bias, allowed))
        return bool(share <= 1)

    def excess_bias(self, tally: Tally) -> float:
        """The bias that was measured beyond doubt, over what is allowed."""
        if self.tolerances is not None and self.bounds_bias:
            wanted = self._allowed([m.mean for m in tally.expect], tally.reaches)
            allowed = [np.maximum(x, _NEAR_ZERO * x.max()) / 2 for x in wanted]
        else:
            allowed = [
                USUAL_BIAS * max(np.abs(m.mean - m.mean[0]).max(), reach)
                + _ROUNDING**0.5 * np.abs(m.mean).max()
                + 1e-300
                for m, reach in zip(tally.expect, tally.reaches)
            ]
        excess = 0.0
        for bias, moments, limit in zip(tally.bias, tally.expect, allowed):
            noise = np.maximum(bias.error, moments.error / 4).max() * student(
                max(bias.count, FEWEST)
            )
            sure = np.abs(bias.mean) > limit + _SIGNIFICANT * noise
            excess = max(excess, float((sure * np.abs(bias.mean) / limit).max()))
        return excess
