"""Judge a run against the master equation's solution."""

from itertools import repeat
from typing import Any

import numpy as np
import qutip
from scipy.special import stdtrit

from .. import plots
from .data import ResultData, Solution
from .trajectory import fill

_FALSE_ALARM = 1e-3
_BIAS = 2e-3  # of an observable's scale: what the automatic step allows
_UNSEEN = 8  # so many rare events are all missed with probability exp(-8)
_FEWEST_EFFECTIVE = 30  # below this, the error bars of a weighted sample are themselves noise
_VAGUE = 2.5  # times an observable's size: if that much would pass, the size is about 2 errors
_REFERENCE_ERROR = 1e-6, 1e-10  # of a value, and of the observable's range


class Comparison:
    """A run beside the solution of the same equation as a master equation.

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
    conclusive : bool
        False if the run cannot tell: signed weights have left too small a sample, or an
        observable is lost in its own error bar. Then `agrees` says little.
    """

    def __init__(self, data: ResultData, solution: Solution) -> None:
        tally, self._times = data.tally, data.times
        if tally.count < 2 and not data.stands_for:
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
        freedom = 1e9 if data.stands_for else tally.count - 1
        self.threshold = float(-stdtrit(freedom, _FALSE_ALARM / (2 * points)))
        typical_weight = np.hypot(tally.trace.mean, tally.trace.std)
        biases = [data.uncertainty.bar(k, np.zeros(1)).max() / 2 for k in compared]
        self.deviations, self.z_scores, vague = [], [], []
        for (name, moments, exact, reach), bias in zip(self._entries, biases or repeat(0.0)):
            weights = typical_weight[-len(exact) :].reshape(-1, *[1] * (exact.ndim - 1))
            size, start = np.abs(exact).max(), exact[0] if len(exact) == len(data.times) else 0
            change, rounding = np.abs(exact - start).max(), _REFERENCE_ERROR[1] * reach
            # What was never sampled cannot have done more than all that happens to the observable.
            unseen = np.minimum(
                _UNSEEN * reach * weights / tally.count, max(change, moments.std.max())
            )
            # Above rank 1 a rare event is no larger than what the cuts have been seen to do.
            if data.stats["rank"] > 1 or data.stands_for:
                unseen = np.minimum(unseen, _UNSEEN * moments.std.max() / tally.count)
            floor = _BIAS * max(change, moments.std.max()) + 2 * bias + unseen
            floor = floor + _REFERENCE_ERROR[0] * size + rounding + 1e-300
            error, deviation = np.hypot(moments.error, floor / self.threshold), moments.mean - exact
            self.deviations.append(deviation)
            self.z_scores.append(
                (np.abs(deviation) if np.iscomplexobj(deviation) else deviation) / error
            )
            # An observable that vanishes by symmetry is held against its range.
            scale = max(size, change) if size > 100 * rounding else reach or np.inf
            if floor.max() > scale or self.threshold * moments.error.max() > _VAGUE * scale:
                vague.append(name)
        effective = tally.effective_count.min()
        self._doubt = ""
        if effective < min(_FEWEST_EFFECTIVE, tally.count / 2) or (
            tally.is_heavy and effective < 3 * _FEWEST_EFFECTIVE
        ):
            self._doubt = f"signed weights have cut the sample to {effective:.2g} trajectories"
        elif vague and self.agrees:
            self._doubt = f"the error bars of {', '.join(vague)} are as large as the values"
        self.conclusive = not self._doubt
        self._tables = solution.stats.get("tables", "")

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
        verdict = f"The trajectories {'agree' if self.agrees else 'do NOT agree'} with mesolve: the"
        lines = []
        if self._doubt:
            lines.append(f"Inconclusive: {self._doubt}. Raise ntraj or the option rank.")
            verdict = "The"
        lines += [
            f"{verdict} largest z-score is {self.max_z:.2f}, and the threshold "
            f"{self.threshold:.2f}.",
            f"The largest deviation is {max(np.abs(d).max() for d in self.deviations):.3g}.",
        ]
        if self._tables:
            lines.append(
                f"The reference was solved from the run's own tables, since {self._tables}. It "
                "cannot show a feature that those missed."
            )
        if self.skipped:
            lines.append(f"Not compared: {', '.join(map(plots.label, self.skipped))}.")
        return "\n".join(lines)
