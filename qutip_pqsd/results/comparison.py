"""The comparison of a run's means with the solution of its master equation."""

from typing import Any

import numpy as np
import qutip
from scipy.special import stdtrit

from .. import plots
from ..integrators.precision import AIM
from ..run.tally import FEWEST_EFFECTIVE
from .data import Reference, ResultData
from .trajectory import fill

_FALSE_ALARM = 1e-3  # the rate that `threshold` promises
_REFERENCE_ERROR = 1e-6, 1e-10  # of a value and of its range: far above the reference's tolerances


class Comparison:
    """A run beside the direct solution of the same master equation.

    Each list has one array for each compared entry of ``e_ops``. If there is none, it has one array
    for the elements of the stored density matrices. One for the yield of each sink follows.

    Attributes
    ----------
    reference : qutip.Result
        The solution of the master equation. Its ``solver`` is "mesolve" or "brmesolve". Where
        those cannot serve it is "psdesolve", at full rank, and ``stats["reason"]`` says why.
        It also has ``yields``.
    deviations : list of numpy.ndarray
        The trajectories' mean minus the reference.
    z_scores : list of numpy.ndarray
        The deviations, or for complex values their moduli, over the standard error. That error is
        widened as in `PSDEResult.error_bars`, and for the error of the reference.
    threshold : float
        What a right run's largest z-score exceeds about once in a thousand times or less.
    skipped : list
        The keys of the callables in ``e_ops`` that were not compared: those that are not linear in
        the density matrix, and those of a loaded result.
    conclusive : bool
        False if the run cannot tell: signed weights have left too small a sample, or an
        observable is lost in its own error bar. Then `agrees` says little.
    """

    def __init__(self, data: ResultData, solution: Reference) -> None:
        tally, self._times = data.tally, data.times
        if tally.count < 2 and not data.stands_for:
            raise ValueError("One trajectory has no error bar to compare within. Raise ntraj.")
        compared = {k: data.observables[k] for k in solution.values}
        self.skipped = [o.key for k, o in enumerate(data.observables) if k not in compared]
        e_ops = {
            o.key: o.for_qutip(data.space, data.times) for o in compared.values() if o.sink is None
        }
        values = list(solution.values.values())
        solver = solution.stats.get("solver", "mesolve")
        self.reference = qutip.Result(e_ops, data.options, solver=solver, stats=solution.stats)
        self._name = "the full rank of psdesolve" if solver == "psdesolve" else solver
        states = list(map(data.state, solution.states))
        fill(self.reference, data.times, values[: len(e_ops)], states)
        self.reference.yields = values[len(e_ops) :]

        found, places = data.uncertainty, list(compared)
        self._entries = [
            (plots.label(o.key), tally.expect[k], solution.values[k]) for k, o in compared.items()
        ]
        self._has_states = not e_ops and bool(tally.stored)
        if self._has_states:
            self._entries.insert(0, ("states", tally.state_moments(), solution.states))
            places.insert(0, -1)
        confidence = 1 - _FALSE_ALARM / sum(exact.size for _, _, exact in self._entries)
        freedom = 1e9 if data.stands_for else tally.count - 1
        self.threshold = float(stdtrit(freedom, (1 + confidence) / 2))
        self.deviations, self.z_scores, unresolved = [], [], []
        for (name, moments, exact), k in zip(self._entries, places):
            largest, start = np.abs(exact).max(), exact[0] if len(exact) == len(data.times) else 0
            change = max(np.abs(exact - start).max(), moments.std.max())
            size = found.sizes[k] if k >= 0 else np.ones(exact.shape)
            # What was never sampled cannot have done more than all that happens to the observable.
            unseen = np.minimum(found.unseen(size, moments, confidence), change)
            if k >= 0:
                floor = (
                    found.capped(k, moments, confidence, unseen + found.step[k]) + found.bound[k]
                )
                half_range = max(size.max(), compared[k].half_range)
            else:
                floor, half_range = unseen + 2 * (data.stats["bias"] or 0.0), 1.0
            if not data.stands_for:  # a step's error within its aim is no sign of a wrong equation
                floor = floor + AIM * change
            rounding = _REFERENCE_ERROR[1] * half_range
            floor = floor + _REFERENCE_ERROR[0] * largest + rounding + 1e-300
            error, deviation = np.hypot(moments.error, floor / self.threshold), moments.mean - exact
            self.deviations.append(deviation)
            self.z_scores.append(
                (np.abs(deviation) if np.iscomplexobj(deviation) else deviation) / error
            )
            # An observable that vanishes by symmetry is held against its range.
            scale = max(largest, change) if largest > 100 * rounding else half_range or np.inf
            if self.threshold * error.max() > scale:  # then even zero would pass
                unresolved.append(name)
        effective, self._doubt = tally.effective_count.min(), ""
        if effective < min(FEWEST_EFFECTIVE, tally.count / 2):
            kind = "uneven" if self.reference.yields else "signed"
            self._doubt = f"{kind} weights have cut the sample to {effective:.2g} trajectories"
        elif unresolved and self.agrees:
            self._doubt = f"the error bars of {', '.join(unresolved)} are as large as the values"
        self.conclusive = not self._doubt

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
        entries = self._entries[self._has_states :]
        curves = [plots.Curve(name, m.mean, m.error, None, exact) for name, m, exact in entries]
        if self._has_states and (not curves or len(self._entries[0][2]) == len(self._times)):
            _, moments, exact = self._entries[0]
            curves += [
                plots.Curve(
                    f"level {i}",
                    moments.mean[:, i, i].real,
                    moments.error[:, i, i],
                    None,
                    exact[:, i, i],
                )
                for i in range(min(exact.shape[1], 10))
            ]
        return plots.means(
            list(self._times[-len(curves[0].mean) :]), curves, axes, self.reference.solver
        )

    def __repr__(self) -> str:
        verdict = (
            f"The trajectories {'agree' if self.agrees else 'do NOT agree'} with {self._name}:"
        )
        lines, stats = [], self.reference.stats
        if self._doubt:
            lines.append(f"Inconclusive: {self._doubt}. Raise ntraj or the option rank.")
            verdict = f"Against {self._name},"
        lines += [
            f"{verdict} the largest z-score is {self.max_z:.2f}, and the threshold "
            f"{self.threshold:.2f}.",
            f"The largest deviation is {max(np.abs(d).max() for d in self.deviations):.3g}.",
        ]
        if stats.get("reason"):
            lines.append(
                f"Our own solver stands in for QuTiP's, since {stats['reason']}. So this checks "
                "the trajectories, but not how the equation was built."
            )
        if stats.get("tables"):
            lines.append(
                f"The reference was solved from the run's own tables, since {stats['tables']}. It "
                "cannot show a mistake in those, or a feature that they missed."
            )
        if self.skipped:
            lines.append(f"Not compared: {', '.join(map(plots.label, self.skipped))}.")
        return "\n".join(lines)
