"""`PSDESolver`, which reads a call, runs it, and wraps the result."""

import copy
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from . import limits
from .assembly import assemble, stretches
from .control.chain import suits_chain
from .control.chooser import USUAL_NTRAJ, begins_with_kets, may_be_full, wants_only_mean
from .control.forgetting import lasting_with_memory, with_forgetting
from .control.loop import Run
from .control.reminders import Reminders
from .control.tolerance import Goal
from .control.windows import choose_window
from .errors import ComparisonWarning, PositivityError, warn
from .generator.generator import Generator
from .horizon import Tabulation
from .inputs.equation import Equation, read_approximation, read_equation
from .inputs.mixture import Mixture
from .inputs.observables import read_observables, yields
from .inputs.positions import sorts_positions
from .inputs.states import (
    is_process,
    is_stratified,
    read_duration,
    read_process,
    read_state,
    read_time,
    read_times,
    stratify,
)
from .inputs.varying import is_flag, read_args
from .integrators.precision import AIM
from .job import Job, Request, Window, stored_times
from .options import DEFAULTS, DefaultCount, Options
from .positivity.check import examine
from .redfield.accuracy import ROUGH, TOLERANCE, Accuracy
from .redfield.regression import warn_of_regression
from .redfield.validity import Validity, warn_of_validity
from .results.data import ResultData, Source
from .results.notices import warn_of_run
from .results.outcome import collect, mixed
from .results.process import process_request, trial_state, with_process
from .results.result import PSDEResult
from .seeds import Seeds, read_seeds
from .stepper import Stepper

_NTRAJ = DefaultCount(1)
_ABSENT = {
    "run_from_experiment": "its kernels draw their own noise. To follow a record, use SSESolver",
    "m_ops": "its record is always that of the channels. For another signal, use SSESolver",
    "dW_factors": "its record has SSESolver's default noise. Rescale result.dW yourself",
    "current_martingale": "the trajectory's signed weight is the attribute `weight`",
}
for _name in (
    "StateFeedback",
    "ExpectFeedback",
    "WienerFeedback",
    "CollapseFeedback",
    "add_feedback",
):
    _ABSENT[_name] = "with feedback there is no master equation to unravel. Use SSESolver"
for _name in "rate", "rate_shift", "sqrt_shifted_rate":
    _ABSENT[_name] = "it shifts no rates. For the canonical ones, use redfield_to_lindblad"
for _name in "integrator", "add_integrator", "avail_integrators":
    _ABSENT[_name] = "it does not use QuTiP's integrators. See the option `method`"


class _Stratum(NamedTuple):
    """The trajectories from one initial state. A list of ntraj asks for several strata."""

    start: Mixture
    ntraj: int
    seeds: Seeds


class PSDESolver:
    """A master equation, to be unravelled many times or step by step.

    Parameters
    ----------
    H, sc_ops, heterodyne, c_ops, ops_and_rates, sinks, args, options
        As in `psdesolve`.
    a_ops, sec_cutoff, lamb_shift, bath_memory, window, period
        As in `psdesolve`.
    tlist : array_like, optional
        The times of any coefficients that are given as arrays.
    """

    name = "psdesolve"
    solver_options = DEFAULTS

    @sorts_positions(2)
    def __init__(
        self,
        H: Any,
        sc_ops: Any = (),
        heterodyne: bool | None = None,
        *,
        c_ops: Any = None,
        ops_and_rates: Any = None,
        sinks: Any = None,
        a_ops: Any = None,
        sec_cutoff: float | None = None,
        lamb_shift: bool = False,
        bath_memory: bool = False,
        window: int | str | None = None,
        period: float | None = None,
        args: dict[str, Any] | None = None,
        tlist: Any = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        if heterodyne is not None and not is_flag(heterodyne):
            raise TypeError(
                "heterodyne must be True or False. Pass the arguments of other solvers by keyword: "
                "e_ops=, ntraj=, a_ops= and sec_cutoff=."
            )
        self._heterodyne, self._options = heterodyne, Options()
        self._options.update(options)
        channels = {
            "sc_ops": sc_ops,
            "c_ops": c_ops,
            "ops_and_rates": ops_and_rates,
            "sinks": sinks,
        }
        approximation = read_approximation(sec_cutoff, lamb_shift, bath_memory, window, period)
        self._inputs = H, channels, a_ops, approximation
        self._tlist = None if tlist is None else read_times(tlist)
        self._args, self._new_args = read_args(args), dict[str, Any]()
        self._stepper: Stepper | None = None
        self._reminders = Reminders()
        self._read(None)

    @property
    def heterodyne(self) -> bool:
        """Whether the noise is complex."""
        return self._heterodyne is None or bool(self._heterodyne)

    @property
    def sys_dims(self) -> list[int]:
        """The dimensions of the Hilbert space."""
        return list(self._equation.space.dims)

    @property
    def options(self) -> dict[str, Any]:
        """The :ref:`options <options>`. Set one item, or assign a dictionary of those to change."""
        return self._options

    @options.setter
    def options(self, new: dict[str, Any]) -> None:
        self._options.update(new)

    def _read(self, args: dict[str, Any] | None) -> None:
        new = self._new_args | read_args(args)
        self._equation = read_equation(*self._inputs, self._args | new, self._tlist, new)
        self._new_args = new
        self._constant: tuple[Generator, Validity] | None = None
        if self._stepper:
            self._stepper.forget_plan()

    def run(
        self,
        state: Any = None,
        tlist: Any = None,
        ntraj: int | list[int] = _NTRAJ,
        *,
        args: dict[str, Any] | None = None,
        e_ops: Any = None,
        target_tol: Any = None,
        timeout: float | None = None,
        seeds: Any = None,
        state0: Any = None,
    ) -> PSDEResult:
        """Run trajectories from `state`, which may also be called `state0`.

        The other parameters are those of `psdesolve`. As in QuTiP, new `args` stay in force.

        Returns
        -------
        PSDEResult
        """
        began, state = time.time(), _one_of(state=state, state0=state0)
        times, timeout = read_times(tlist), read_duration(timeout, "timeout")
        deadline = began + (math.inf if timeout is None else timeout)
        if args is not None:
            self._read(args)

        # The numbers are those of the steps on the manual's architecture page.
        with _before_any_trajectory(deadline, timeout):
            # 1. The arguments are checked.
            process = read_process(state, self._equation.space) if is_process(state) else None
            request = self._read_request(state, times, e_ops, is_stratified(ntraj))
            goal = Goal.read(target_tol, request.observables)
            strata = _strata(request.start, ntraj, seeds)
            # 2. The equation becomes arrays.
            unsaid = seeds is self._heterodyne is None and isinstance(ntraj, DefaultCount)
            if wants_only_mean(request, self._equation, unsaid):
                request = replace(request, options=request.options | {"rank": "auto"})
                strata = _strata(request.start, USUAL_NTRAJ, None)
            settings = _settings(self._equation, request, goal)
            if self._constant:
                settings = settings._replace(validity=self._constant[1])
            job, generator = self._tabulate(request, goal, settings)
            source = Source.of(self._equation, times, settings)
        self._remind(job, getattr(state, "isket", False))
        report = examine(generator, job.space, times) if job.options["verify"] == "before" else None

        # 3. to 5. A plan is chosen, trajectories are run, and their errors are measured.
        parts: list[ResultData] = []
        for left, (start, count, own_seeds) in zip(range(len(strata), 0, -1), strata):
            now = time.time()  # each stratum gets an equal share of the time that is left
            until = now + (deadline - now) / left
            run = Run(replace(job, start=start), goal, own_seeds, count, until, self._reminders)
            if not (data := self._complete(run, generator, source, now if parts else began)):
                raise _out_of_time(timeout, mixed(parts, job.start) if parts else None)
            if process is not None:
                with _before_any_trajectory(deadline, timeout):
                    data = with_process(data, run, process)
            parts.append(data)
            if data.stats["end_condition"] == "interrupted":
                break

        # 6. The result is built.
        data = mixed(parts, job.start) if strata[1:] else parts[0]
        result = PSDEResult(replace(data, report=report))
        warn_of_validity(*source.validity(times))
        if job.options["compare_mesolve"] and result.stats["end_condition"] != "interrupted":
            _compare(result)
        return result

    def _read_request(self, state: Any, times: np.ndarray, e_ops: Any, stratified: bool) -> Request:
        space, options = self._equation.space, self._options.copy()
        if is_process(state):
            start = trial_state(math.isqrt(state.shape[0]))
            request = Request(
                space, times, start, [], options, self.heterodyne, 0, self._options.unused
            )
            return process_request(request, e_ops)
        start = read_state(state, space, whole=stratified or options["keep_runs_results"])
        warn_of_regression(start, self._equation, float(times[0]))
        kets = begins_with_kets(options) and start.is_state
        observables = read_observables(e_ops, space, times, start, mixed=not kets)
        stored, unused = stored_times(options, len(observables), len(times)), self._options.unused
        observables += yields(len(self._equation.sinks), start)
        request = Request(
            space, times, start, observables, options, self.heterodyne, stored, unused
        )
        if start.count == 1 or stratified or request.shows_single_runs:
            return request
        return replace(request, start=replace(start, phased=True))

    def _tabulate(
        self, request: Request, goal: Goal, settings: Tabulation
    ) -> tuple[Job, Generator]:
        """Return the job of a request, and its generator with any carrier still in it."""
        equation, times, window = self._equation, request.times, Window()
        if found := choose_window(equation, times, settings, None, request, goal):
            generator, window = found
        elif not equation.may_vary:
            assert settings.validity
            plain = Tabulation(validity=settings.validity)
            self._constant = self._constant or (assemble(equation, times, plain), settings.validity)
            generator = self._constant[0]
        elif equation.always_repeats:
            generator = assemble(equation, times, settings)
            generator = with_forgetting(generator, request, settings.accuracy.tolerance)
        elif not may_be_full(request) or request.options["verify"] == "before":
            generator = assemble(equation, times, settings)
        else:
            generator = next(stretches(equation, times, settings))
            if (end := generator.curves.breaks[-1]) < times[-1] and not generator.curves.period:
                rest = partial(stretches, equation, times, settings, end - times[0])
                if suits_chain(job := self._detect(request.on(generator, stretches=rest))):
                    return job, generator
                generator = assemble(equation, times, settings)
        return self._detect(request.on(generator, window=window)), generator

    def _detect(self, job: Job) -> Job:
        """Return the job with its monitored channels counted, or else its carrier removed."""
        record, rank = bool(job.options["store_measurement"]), job.options["rank"]
        if record and not np.diff(job.times).all():
            raise ValueError("A measurement record needs a tlist without repeated times.")
        if record and not job.start.is_state:
            raise ValueError("A measurement record needs psi0 to be a ket or a density matrix.")
        conditional = (
            self._equation.split
            and rank not in (None, 1)
            and (rank != "auto" or job.shows_single_runs)
        )
        return job.detecting(self._equation, record, conditional and job.start.is_state)

    def _remind(self, job: Job, from_ket: bool) -> None:
        """Say where what this job stores differs from what QuTiP's solvers would store."""
        equation, options = self._equation, job.options
        kept = job.stored and options["keep_runs_results"]
        closed = not (
            equation.channels or equation.superoperators or equation.baths or equation.sinks
        )
        if closed and from_ket and job.stored and not kept:
            self._reminders.of_closed_system()
        measured = job.monitored or (
            begins_with_kets(options)
            and equation.monitored
            and not any(c.signed for c in job.generator.channels[: equation.monitored])
        )
        if self._heterodyne is None and (options["store_measurement"] or (kept and measured)):
            self._reminders.of_heterodyne(bool(options["store_measurement"]))

    def _complete(
        self, run: Run, generator: Generator, source: Source, began: float
    ) -> ResultData | None:
        """Take a run to its end, and collect its data. Whatever ends it, keep what is done."""
        gather = partial(collect, run, source=source, generator=generator, began=began)
        try:
            data = gather(run.complete())
        except KeyboardInterrupt:
            if (data := gather("interrupted")) is None:
                raise
        except Exception as error:
            data = gather("error")
            vars(error)["partial_result"] = data and PSDEResult(data)
            raise
        if data:
            warn_of_run(run, data, self._equation)
        return data

    def start(
        self, state0: Any = None, t0: float | None = None, seed: Any = None, *, state: Any = None
    ) -> None:
        """Begin one trajectory from `state0` (or `state`) at time `t0`, for `step` to advance."""
        start = read_state(_one_of(state0=state0, state=state), self._equation.space, "state0")
        if not start.is_state:
            raise ValueError("state0 must be a ket or a density matrix. `run` takes any operator.")
        self._stepper = Stepper(start, read_time(t0, "t0"), read_seeds(seed, 1).keys())

    def step(
        self,
        t: float,
        *,
        args: dict[str, Any] | None = None,
        copy: bool = True,
        wiener_increment: bool = False,
    ) -> Any:
        """Advance the trajectory to time `t`, and return its state. Its weight is `weight`.

        The state is a ket, unless the option ``rank`` is a number above 1. For many trajectories
        `run` is far faster.

        Parameters
        ----------
        t : float
            Not before the trajectory's present time.
        args : dict, optional
            New arguments, in force from the present time on.
        copy : bool
            As in QuTiP. The state is always a copy.
        wiener_increment : bool
            Return ``(state, dW)``, with the noise since the last call. It has the conditions of the
            option ``store_measurement``.
        """
        stepper, t = self._stepping(), read_time(t, "t")
        if t < stepper.t:
            raise ValueError(
                f"t = {t} is before the trajectory's time {stepper.t}. Call start to go back."
            )
        if args is not None:
            self._read(args)
        try:
            state, dW = stepper.step(
                self._equation, self._options, self.heterodyne, wiener_increment, t
            )
        except (KeyboardInterrupt, PositivityError):
            self._stepper = None  # a bath's memory may have moved on without the state
            raise
        if wiener_increment and self._heterodyne is None:
            self._reminders.of_heterodyne(record=True)
        return (state, dW) if wiener_increment else state

    @property
    def weight(self) -> float:
        """The signed weight of the trajectory that `step` advances, which sinks make decay."""
        return self._stepping().weight

    def _stepping(self) -> Stepper:
        if self._stepper is None:
            raise RuntimeError("No trajectory is under way. Call start first.")
        return self._stepper

    def __getstate__(self) -> dict[str, Any]:
        # These hold closures, and are soon made again.
        return {**vars(self), "_equation": None, "_constant": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _constant=None)
        vars(self).setdefault("_reminders", Reminders())
        new = vars(self).setdefault("_new_args", {})
        self._equation = read_equation(*self._inputs, self._args | new, self._tlist, new)

    def __copy__(self) -> "PSDESolver":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _stepper=copy.deepcopy(self._stepper))
        return twin

    def __getattr__(self, name: str) -> Any:
        _refuse_absent(name)
        return super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        _refuse_absent(name)
        super().__setattr__(name, value)


def _settings(equation: Equation, request: Request, goal: Goal) -> Tabulation:
    """Return how closely a request needs its equation tabulated."""
    options, full = request.options, may_be_full(request)
    tolerance = asked = goal.for_tables(request.observables, options)
    if asked == math.inf:  # a tenth of the aim of the full rank, or a twentieth of the others'
        tolerance = TOLERANCE if full else AIM / 20
    # The rates of a secular equation are as a rule positive, and trajectories must find them so.
    signs = request.shows_single_runs or request.strict or options["verify"] == "before"
    signs = signs or (equation.approximation.secular and not full)
    accuracy = Accuracy(min(tolerance, TOLERANCE)) if signs else Accuracy(tolerance, ROUGH)
    longest, full = options["max_step"] or math.inf, full and not signs
    settings = Tabulation(longest, accuracy=accuracy, evolved=True, validity=Validity(), full=full)
    if not (equation.approximation.bath_memory and 0 < 2 * equation.period < request.span):
        return settings
    # A tolerance that the call gave has to hold, however slowly the memory settles.
    settled = settings.settled * (asked == math.inf)
    return settings._replace(lasting=lasting_with_memory(equation, request), settled=settled)


def _strata(start: Mixture, ntraj: Any, seeds: Any) -> list[_Stratum]:
    starts = stratify(start, ntraj)
    ends = np.cumsum([count for _, count in starts]).tolist()
    whole = read_seeds(seeds, ends[-1])
    if starts[1:]:
        whole.require(ends[-1])
    return [
        _Stratum(part, count, whole.part(end - count, min(end, len(whole))))
        for (part, count), end in zip(starts, ends)
    ]


@contextmanager
def _before_any_trajectory(deadline: float, timeout: float | None) -> Iterator[None]:
    """Hold the work in this context to the timeout."""
    try:
        with limits.until(deadline):
            yield
    except limits.OutOfTime:
        raise _out_of_time(timeout, None) from None


def _out_of_time(timeout: float | None, finished: ResultData | None) -> TimeoutError:
    error = TimeoutError(
        f"No trajectory had finished within timeout = {timeout:g} s. Raise the timeout or shorten "
        "tlist. If the energies are far above the rates, a rotating frame needs far fewer steps."
    )
    vars(error)["partial_result"] = finished and PSDEResult(finished)
    return error


def _one_of(**states: Any) -> Any:
    given = [state for state in states.values() if state is not None]
    if len(given) != 1:
        raise TypeError(f"Give the initial state once, as {' or as '.join(states)}.")
    return given[0]


def _refuse_absent(name: str) -> None:
    if name in _ABSENT:
        raise AttributeError(f"A PSDESolver has no {name}: {_ABSENT[name]}.")


def _compare(result: PSDEResult) -> None:
    """Compare with mesolve, and only warn if that fails, so that the run is not lost."""
    try:
        comparison = result.compare_mesolve()
    except Exception as error:
        warn(f"The comparison with mesolve was not made. {error}", ComparisonWarning)
    else:
        if not (comparison.agrees and comparison.conclusive):
            warn(f"{comparison} See result.comparison.", ComparisonWarning)
