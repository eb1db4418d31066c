"""The class `PSDEResult`.

Saved files name the module and the class, so neither may move.
"""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import qutip

from .. import limits, plots
from ..positivity.check import examine
from ..positivity.report import DivisibilityReport
from ..run.tally import Positivity
from . import reference, storage
from .bias import estimate_bias
from .comparison import Comparison
from .data import ResultData, merge
from .trajectory import Trajectory, fill, wiener_process

_NO_JUMPS = "these trajectories diffuse, and have no collapses. Use mcsolve to count jumps"
_MIXED = "each trajectory draws its own initial state. Keep the runs, and read runs_states[k][0]"
_ABSENT = dict.fromkeys(
    [
        "collapse",
        "col_times",
        "col_which",
        "num_c_ops",
        "photocurrent",
        "runs_photocurrent",
        "plot_photocurrent",
    ],
    _NO_JUMPS,
) | dict.fromkeys(["initial_states", "ntraj_per_initial_state"], _MIXED)


class PSDEResult(qutip.MultiTrajResult):
    """The result of `psdesolve`.

    It has the attributes of :class:`qutip.solver.multitrajresult.MultiTrajResult`. Averages are
    means of weight times value, and ``std_expect`` is the spread of that product, so
    ``std_expect / sqrt(num_trajectories)`` is the standard error. A constant in an operator is
    added after the weighting, so that it adds no noise. The values and states of single runs do not
    include their weights, which are in `runs_trace`. Above rank 1 their states are density
    operators. With sinks, a single run stays normalised and its weight decays, while all averages
    are those of the unnormalised state.

    Attributes
    ----------
    stats : dict
        ``"method"`` and ``"rank"`` are those used, ``"dt"`` is the longest step and ``"num_steps"``
        their number. At :term:`full rank` the method is "full", and these two describe the output
        times, not the integrator's own steps. With :term:`monitored channels <monitored channel>`
        the full rank is still random, and the method is "sparse" or "blas".
        ``"bias"`` is the largest modulus in `estimate_bias`, or None for a result that was saved
        without it. ``"end_condition"`` is "ntraj reached", "target tolerance reached", "timeout",
        "limited by the window", "interrupted", "error" or "Merged results". ``"window"`` is the
        number of subsystems from which the baths were taken, or None if they are exact, and
        ``"window error"`` is the most that this adds to an error bar. ``"drive error"`` and
        ``"markov error"`` are the shares by which the drive and the baths' memory would change the
        rates of a Markovian equation, or None for any other: see :ref:`validity-warning`.
        ``"unused options"`` lists those that were given but had no effect, such as ``nsteps``.
        A result that an earlier release saved may lack the last three keys.
    """

    solver = "psdesolve"

    def __init__(self, data: ResultData) -> None:
        # The base class adds trajectories one at a time; here whole blocks arrive already reduced.
        self._data, self._e_ops = data, data.observables[: data.num_e_ops]
        self.times = data.times.tolist()
        self.num_trajectories = data.tally.count
        self.options, self.stats, self.heterodyne = data.options, data.stats, data.heterodyne
        self.deterministic_trajectories: list[qutip.Result] = []

    def _by_key(self, arrays: Any) -> dict[Any, list[Any]]:
        return {
            o.key: np.full(array.shape, None).tolist() if o.silent else list(array)
            for o, array in zip(self._e_ops, arrays)
        }

    def _given_e_ops(self) -> dict[Any, Any]:
        return {o.key: o.for_qutip(self._data.space, self._data.times) for o in self._e_ops}

    @cached_property
    def e_ops(self) -> dict[Any, Any]:
        return qutip.Result(self._given_e_ops(), self.options).e_ops

    @cached_property
    def seeds(self) -> list[np.random.SeedSequence]:
        return self._data.seeds.as_list()

    @cached_property
    def average_e_data(self) -> dict[Any, list[Any]]:
        return self._by_key(moments.mean for moments in self._data.tally.expect)

    @cached_property
    def std_e_data(self) -> dict[Any, list[Any]]:
        return self._by_key(moments.std for moments in self._data.tally.expect)

    @cached_property
    def runs_e_data(self) -> dict[Any, list[Any]]:
        return self._by_key(self.runs_expect)

    @property
    def runs_expect(self) -> list[np.ndarray]:
        values = (runs.values[: len(self._e_ops)] for runs in self._data.tally.runs)
        return [np.concatenate(parts) for parts in zip(*values)]

    @property
    def expect(self) -> list[np.ndarray]:
        return self.runs_expect or self.average_expect

    @property
    def runs_weights(self) -> list[float]:
        return [total / count for count, total in self._data.shares for _ in range(count)]

    @property
    def deterministic_weights(self) -> list[float]:
        return []

    @property
    def _stores_all_states(self) -> bool:
        return self._data.tally.stored == len(self.times)

    def _single_states(self, slots: range) -> list[list[qutip.Qobj]]:
        tally, space, n = self._data.tally, self._data.space, self._data.start.kets.shape[1]
        mixed = sum(len(runs.kets) for runs in tally.runs if runs.coefficients is not None)
        limits.require(
            16.0 * mixed * len(slots) * n * n,
            "Forming the density matrices of these runs",
            "Use average_states, runs_final_states or e_ops.",
        )
        found = []
        for runs in tally.runs:
            states = [runs.states(slot) for slot in slots]
            found += [[each.as_qobj(k, space) for each in states] for k in range(len(runs.kets))]
        return found

    @cached_property
    def _kets(self) -> list[list[qutip.Qobj]]:
        return self._single_states(range(self._data.tally.stored))

    @cached_property
    def _averages(self) -> list[qutip.Qobj]:
        tally, n = self._data.tally, self._data.start.kets.shape[1]
        limits.require(
            72.0 * tally.stored * n * n, "Averaging these states", "Work with runs_states."
        )
        return list(map(self._data.state, tally.state_moments().mean))

    @property
    def runs_states(self) -> list[list[qutip.Qobj]] | None:
        return (self._kets or None) if self._stores_all_states else None

    @property
    def average_states(self) -> list[qutip.Qobj] | None:
        return self._averages if self._stores_all_states else None

    @property
    def runs_final_states(self) -> list[qutip.Qobj] | None:
        runs = self._single_states(range(-1, 0)) if self._data.tally.stored else []
        return [state for (state,) in runs] or None

    @property
    def average_final_state(self) -> qutip.Qobj | None:
        return self._averages[-1] if self._data.tally.stored else None

    @cached_property
    def trajectories(self) -> list[Trajectory]:
        e_ops = self._given_e_ops()
        values = self.runs_expect
        dW = self.dW
        measurement = self.measurement
        trajectories = []
        for k, trace in enumerate(self.runs_trace):
            run = Trajectory(e_ops, self.options, solver=self.solver)
            fill(run, self._data.times, [value[k] for value in values], self._kets[k])
            run.trace = trace
            if dW is not None and measurement is not None:
                run.dW, run.measurement = dW[k], measurement[k]
            trajectories.append(run)
        return trajectories

    @property
    def average_trace(self) -> np.ndarray:
        """The trace of the averaged state at each time: 1 within its error, less any loss."""
        return self._data.tally.trace.mean.copy()

    @property
    def std_trace(self) -> np.ndarray:
        """The spread of the weights at each time."""
        return self._data.tally.trace.std

    @cached_property
    def runs_trace(self) -> list[np.ndarray]:
        """The signed weight of each kept run at each time.

        Above rank 1 it is the trace of the run's operator, which is divided by it. Where that
        trace is under 0.1, the operator is left as it is, and the weight is 1. Sinks
        multiply it by the share that has survived. At :term:`full rank` they leave it at 1, and
        the one run is the unnormalised density matrix.
        """
        return [weights for part in self._data.tally.runs for weights in part.weights.copy()]

    @property
    def trace(self) -> list[np.ndarray] | np.ndarray:
        """`runs_trace` if runs are kept, and otherwise `average_trace`."""
        return self.runs_trace or self.average_trace

    @property
    def effective_ntraj(self) -> np.ndarray:
        """At each time, how many unweighted trajectories the sample is worth: (Σw)² / Σw²."""
        return self._data.tally.effective_count

    def error_bars(self, confidence: float = 0.6827) -> list[np.ndarray]:
        """Return the half-width of an interval around each mean of ``e_ops``, at each time.

        It is meant to hold the true mean with the probability `confidence` or more, and the
        :ref:`benchmark <coverage>` measures how often it does. It is Student's interval, widened by
        the measured errors of the step and of any window, and for events that are too rare to have
        been sampled. See :doc:`guide/errors`.
        """
        return self._bars(confidence)[: len(self._e_ops)]

    @property
    def yields(self) -> list[np.ndarray]:
        """For each of ``sinks``, the probability that it has taken by each time."""
        return [moments.mean.copy() for moments in self._data.tally.expect[len(self._e_ops) :]]

    def yield_error_bars(self, confidence: float = 0.6827) -> list[np.ndarray]:
        """Return the error bars of `yields`, which are made as in `error_bars`."""
        return self._bars(confidence)[len(self._e_ops) :]

    def _bars(self, confidence: float = 0.6827) -> list[np.ndarray]:
        tally = self._data.tally
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
        if tally.count < 2 and not self._data.stands_for:
            raise ValueError("One trajectory has no error bar. Raise ntraj.")
        found = self._data.uncertainty
        return [found.bar(k, m, confidence) for k, m in enumerate(tally.expect)]

    def estimate_bias(self) -> list[np.ndarray]:
        """Return what the step adds to each mean of ``e_ops``, or else to the stored states.

        The run has measured it for ``e_ops``, against a second solution with other steps. For
        trajectories the estimate has a noise of its own, about 0.3 of the standard error. At full
        rank it is made to err on the large side. For states, and for a result that was saved
        without the estimate, the trajectories are run again with three times the step. Kets with a
        bias of many standard errors are run again with half the step. A function in ``e_ops`` that
        was not saved then gets NaN.
        """
        return estimate_bias(self._data.without_yields())

    @property
    def positivity(self) -> Positivity:
        """What the trajectories saw of the rate operator, as a `Positivity`."""
        return self._data.tally.positivity

    @property
    def p_divisibility(self) -> DivisibilityReport | None:
        """The `DivisibilityReport` on the run's equation, or None under ``verify="never"``."""
        data = self._data
        if data.report is None and self.options["verify"] != "never":
            data.report = examine(data.equation(resolved=True), data.space, data.times)
        return data.report

    def _recorded(self, name: str) -> np.ndarray | None:
        records = self._data.tally.records
        return np.concatenate([getattr(record, name) for record in records]) if records else None

    @cached_property
    def measurement(self) -> np.ndarray | None:
        """Under ``store_measurement``, the signal by run, channel, quadrature and interval.

        Homodyne detection has no axis for the quadrature.
        """
        return self._recorded("measurement")

    @cached_property
    def dW(self) -> np.ndarray | None:
        """The Wiener increments in `measurement`."""
        return self._recorded("dW")

    @cached_property
    def wiener_process(self) -> np.ndarray | None:
        """The running sum of `dW`, from zero."""
        return None if self.dW is None else wiener_process(self.dW)

    def compare_mesolve(self) -> Comparison:
        """Solve the same master equation directly, once, and return the `Comparison`.

        It calls `qutip.mesolve`, or `qutip.brmesolve` for ``a_ops``, on the inputs of the run.
        Where QuTiP cannot state the equation, gets it wrong or cannot afford it, our own full rank
        stands in, and the printed comparison says why. If that would not fit in memory either, it
        raises a ValueError without trying.
        """
        self._data.solution = self._data.solution or reference.solve(self._data)
        return Comparison(self._data, self._data.solution)

    @property
    def comparison(self) -> Comparison | None:
        """The `Comparison`, if `compare_mesolve` or the option of that name has made one."""
        return self.compare_mesolve() if self._data.solution else None

    def plot(self, *, show_trajectories: int = 0, axes: Any = None) -> tuple[Any, Any]:
        """Draw each mean and yield with its band of error, and return the figure and the axes.

        Parameters
        ----------
        show_trajectories : int
            How many single runs to draw as well. They must have been kept.
        axes : matplotlib.axes.Axes, optional
            Where to draw.
        """
        data = self._data
        if not data.observables:
            raise ValueError("There is nothing to plot. Run with e_ops.")
        if show_trajectories and not data.tally.runs:
            raise ValueError(
                "show_trajectories needs a run with options={'keep_runs_results': True}."
            )
        runs = self.runs_expect if show_trajectories else []
        lone = data.tally.count < 2 and not data.stands_for
        bars = [m.error for m in data.tally.expect] if lone else self._bars()
        curves = [
            plots.Curve(
                plots.label(o.key),
                m.mean,
                bars[k],
                runs[k][:show_trajectories] if runs[k:] else None,
            )
            for k, (o, m) in enumerate(zip(data.observables, data.tally.expect))
        ]
        return plots.means(self.times, curves, axes)

    def merge(self, other: "PSDEResult", p: float | None = None) -> "PSDEResult":
        """Combine two results, keeping what both store. ``a + b`` is ``a.merge(b)``.

        Parameters
        ----------
        other : PSDEResult
            A result with the same times and ``e_ops``, and different seeds.
        p : float, optional
            The probability of this result in the mixture. By default all trajectories count alike.
        """
        if not isinstance(other, PSDEResult):
            raise TypeError(f"other must be a result of psdesolve, not a {type(other).__name__}.")
        return PSDEResult(merge(self._data, other._data, p))

    def __radd__(self, other: Any) -> "PSDEResult":
        return self if isinstance(other, int) and other == 0 else self.merge(other)

    def add(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            "A PSDEResult is finished. Run more trajectories, and merge the results with +."
        )

    add_deterministic = add_end_condition = add_processor = add

    def __getattr__(self, name: str) -> Any:
        if name in _ABSENT:
            raise AttributeError(f"A PSDEResult has no {name}: {_ABSENT[name]}.")
        return super().__getattribute__(name)

    def __getstate__(self) -> dict[str, Any]:
        own = vars(PSDEResult(self._data)).keys() | dir(PSDEResult)
        notes = {name: value for name, value in vars(self).items() if name not in own}
        return {**storage.save(self._data), "attributes": notes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = vars(PSDEResult(storage.load(state))) | state["attributes"]

    def __repr__(self) -> str:
        stored = (
            "none"
            if not self._data.tally.stored
            else "all"
            if self._stores_all_states
            else "the last"
        )
        seen = self.positivity
        verdict = "no violation met"
        if seen.first_time is not None:
            verdict = (
                f"not P-divisible, first violated at t = {seen.first_time:.6g}, least eigenvalue "
                f"{seen.min_eigenvalue:.3g}"
            )
        lines = [
            f"Solver: {self.solver}",
            *(f"  {key}: {value!r}" for key, value in self.stats.items()),
            f"Times: {len(self.times)}, from {self.times[0]:g} to {self.times[-1]:g}",
            f"Number of e_ops: {len(self._e_ops)}",
            f"States stored: {stored}",
            f"Trajectories: {self.num_trajectories}, "
            f"{'kept' if self._data.tally.runs else 'not kept'}",
            f"Positivity: {verdict}",
            f"Share with weights: {seen.affected_fraction:.1%}",
        ]
        return "<PSDEResult\n  " + "\n  ".join(lines) + "\n>"
