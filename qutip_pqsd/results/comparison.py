"""Judge a run against the master equation's solution."""

from typing import Any

import numpy as np
import qutip
from scipy.special import stdtrit

from .. import plots
from .data import ResultData, Solution
from .tally import Moments
from .trajectory import fill

_FALSE_ALARM = 1e-3
_BIAS = 2e-3  # of an observable's scale: what the automatic step allows
_UNSEEN = 8  # so many rare events are all missed with probability exp(-8)


class Comparison:
    """A run beside the solution of the same equation by ``mesolve``.

    Each list has one array for each compared entry of ``e_ops``. If there is none, it has one array
    for the elements of the stored density matrices.

    Attributes
    ----------
    reference : qutip.Result
        The solution of the master equation.
    deviations : list of numpy.ndarray
        The trajectories' mean minus the reference.
    z_scores : list of numpy.ndarray
        The deviations, or for complex values their moduli, over the standard error. That error has
        a floor for the bias of the step and for events too rare to have been sampled.
    threshold : float
        What a right run's largest z-score exceeds about once in a thousand times or less.
    skipped : list
        The keys of the callables in ``e_ops`` that were not compared: those that are not linear in
        the density matrix, and those of a loaded result.
    """

    def __init__(self, data: ResultData, solution: Solution) -> None:
        tally, self._times = data.tally, data.times
        if tally.count < 2:
            raise ValueError("One trajectory has no error bar to compare within. Raise ntraj.")
        compared = {k: data.observables[k] for k in solution.values}
        self.skipped = [o.key for k, o in enumerate(data.observables) if k not in compared]
        e_ops = {o.key: o.for_qutip(data.space, data.times) for o in compared.values()}
        self.reference = qutip.Result(e_ops, data.options, solver="mesolve", stats=solution.stats)
        states = [data.space.operator(rho) for rho in solution.states]
        fill(self.reference, data.times, list(solution.values.values()), states)

        # How far an event that was never sampled could go: by one quantum, or as far as any was
        # seen to. A change of sign can land anywhere in an observable's range.
        weighted = tally.positivity.affected_fraction > 0
        self._entries = [
            (
                plots.label(o.key),
                tally.expect[k],
                solution.values[k],
                max(o.quantum(), tally.reaches[k], weighted * o.reach()),
            )
            for k, o in compared.items()
        ] or [("states", tally.state_moments(), solution.states, 1.0)]
        self._has_e_ops = bool(compared)
        points = sum(exact.size for _, _, exact, _ in self._entries)
        self.threshold = float(-stdtrit(tally.count - 1, _FALSE_ALARM / (2 * points)))
        typical_weight = np.hypot(tally.trace.mean, tally.trace.std)
        self.deviations, self.z_scores = [], []
        for _, moments, exact, reach in self._entries:
            weights = typical_weight[-len(exact) :].reshape(-1, *[1] * (exact.ndim - 1))
            floor = _bias(moments, exact) + _UNSEEN * reach * weights / tally.count
            deviation = moments.mean - exact
            size = np.abs(deviation) if np.iscomplexobj(deviation) else deviation
            self.deviations.append(deviation)
            self.z_scores.append(size / np.hypot(moments.error, floor / self.threshold))

    @property
    def max_z(self) -> float:
        """The largest z-score, in modulus."""
        return max(float(np.abs(z).max()) for z in self.z_scores)

    @property
    def agrees(self) -> bool:
        """Whether `max_z` is within `threshold`."""
        return self.max_z <= self.threshold

    def plot(self, *, axes: Any = None) -> tuple[Any, Any]:
        """Draw the means and their error bands beside the reference, on `axes` if given.

        Without ``e_ops`` it draws the first ten populations. Returns the figure and the axes.
        """
        if self._has_e_ops:
            curves = [
                plots.Curve(name, m.mean, m.error, None, exact)
                for name, m, exact, _ in self._entries
            ]
        else:
            _, moments, exact, _ = self._entries[0]
            curves = [
                plots.Curve(
                    f"level {i}",
                    moments.mean[:, i, i].real,
                    moments.error[:, i, i],
                    None,
                    exact[:, i, i],
                )
                for i in range(min(exact.shape[1], 10))
            ]
        return plots.means(list(self._times[-len(curves[0].mean) :]), curves, axes)

    def __repr__(self) -> str:
        largest = max(np.abs(d).max() for d in self.deviations)
        return (
            f"The trajectories {'agree' if self.agrees else 'do NOT agree'} with mesolve: the "
            f"largest z-score is {self.max_z:.2f}, and the threshold {self.threshold:.2f}.\n"
            f"The largest deviation is {largest:.3g}."
            + (
                f"\nNot compared: {', '.join(map(plots.label, self.skipped))}."
                if self.skipped
                else ""
            )
        )


def _bias(moments: Moments, exact: np.ndarray) -> float:
    scale = max(np.abs(exact - exact[0]).max(), moments.std.max())
    return _BIAS * scale + 1e-6 * np.abs(exact).max() + 1e-12
