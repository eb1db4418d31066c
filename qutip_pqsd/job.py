"""What one run is asked for: a `Request`, and the `Job` that it makes with a generator."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from . import limits
from .generator.carrier import without_carrier
from .generator.generator import Generator
from .generator.matrices import as_csr, diagonal
from .generator.space import Space
from .generator.tabulated import Tabulated
from .inputs.equation import Equation
from .inputs.mixture import Mixture
from .inputs.observables import Observable, most_levels

Made = TypeVar("Made")


class Window(NamedTuple):
    """The width of the windows from which the baths are taken, and the measured error of that."""

    width: int | None = None  # or None if they are exact
    relative: float = 0.0  # the error of Y over Y
    rate: float = 0.0  # at which that error can change the state
    responses: Sequence[float] = ()  # what it was seen to do to the first observables, or infinity

    def error_of(self, k: int, size: np.ndarray | float, elapsed: np.ndarray) -> np.ndarray:
        """Return the error of observable k, which has this size, after these times."""
        response = self.responses[k] if k < len(self.responses) else math.inf
        change = np.minimum(self.rate * elapsed, 2)  # two states are no further apart
        return np.minimum(change * size, response)


@dataclass(frozen=True)
class Request:
    """What a call asks for, apart from its equation."""

    space: Space
    times: np.ndarray
    start: Mixture
    observables: list[Observable]
    options: dict[str, Any]
    heterodyne: bool = True
    stored: int = 0  # at how many of the last output times states are stored
    unused_options: tuple[str, ...] = ()  # those of QuTiP's other solvers that the call gave

    @property
    def n(self) -> int:
        return self.start.kets.shape[1]

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def strict(self) -> bool:
        return self.options["on_negative"] == "raise"

    @property
    def sets_step_tolerances(self) -> bool:
        """Whether the options give atol or rtol, which the full rank would otherwise choose."""
        return self.options["atol"] is not None or self.options["rtol"] is not None

    @property
    def density(self) -> float:
        """The least number of steps per unit time that the user asked for."""
        return 1 / min(self.options["dt"] or math.inf, self.options["max_step"] or math.inf)

    @cached_property
    def shows_single_runs(self) -> bool:
        """Whether anything is read off that depends on more than the mean of the trajectories."""
        if self.options["keep_runs_results"] or self.options["store_measurement"]:
            return True
        callbacks = [o.callback for o in self.observables if o.callback]
        return not all(f.is_linear(float(self.times[-1]), self.space, self.n) for f in callbacks)

    def on(self, generator: Generator, **more: Any) -> "Job":
        """Return the job of this request for that equation. Every job is made here."""
        own = {each.name: getattr(self, each.name) for each in fields(Request)}
        return Job(**(own | more), generator=generator)


class Shared:
    """What all the plans of a job have in common, such as large matrices. A copy starts empty."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Any] = {}

    def __call__(self, make: Callable[..., Made], *arguments: Hashable) -> Made:
        """Return make(*arguments), which is called only the first time."""
        return self.under((make, *arguments), lambda: make(*arguments))

    def under(self, key: Hashable, make: Callable[[], Made]) -> Made:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Shared, ()


@dataclass(frozen=True, kw_only=True)
class Job(Request):
    """A request together with its equation as arrays."""

    generator: Generator
    monitored: int = 0  # how many of the first channels need a noise of their own
    accuracy: float | None = None  # wanted of the mean, relative to the observables' scales
    # Unless 0, give up once the weights are too large for a sample of this many kets.
    weight_sample: int = 0
    window: Window = Window()
    # If `generator` covers only the first stretch of a long run, this gives all of them in turn.
    stretches: Callable[[], Iterator[Generator]] | None = None
    shared: Shared = field(default_factory=Shared)

    @property
    def laps(self) -> float:
        """By what factor the run is longer than a table that repeats, and otherwise 1."""
        return self.generator.curves.laps(self.span)

    @property
    def state_accuracy(self) -> float:
        """Roughly the error of the state that leaves each mean its `accuracy`, or 0 without one."""
        return self.accuracy / most_levels(self.observables) if self.accuracy else 0.0

    @property
    def offsets(self) -> list[np.ndarray]:
        """The constant in each observable, whose mean is known unless sinks take from the trace."""
        lossy = bool(self.generator.sinks)
        return [np.zeros(1) if lossy else o.offsets(self.space) for o in self.observables]

    def at(self, times: np.ndarray) -> "Job":
        """Return the job for other output times. What its plans have shared no longer holds."""
        return replace(self, times=times, shared=Shared())

    def detecting(self, equation: Equation, record: bool, conditional: bool) -> "Job":
        """Return the job with its monitored channels counted, or else its carrier removed."""
        if monitored := _count_monitored(equation, self, record, conditional):
            return replace(self, monitored=monitored)
        return replace(self, generator=without_carrier(self.generator, self.span))

    def is_deterministic(self, rank: int) -> bool:
        """Return whether nothing is random at this rank, so that one trajectory is enough."""
        if self.monitored:
            return False
        if rank == self.n:
            return True
        fits = all(part.count <= rank for _, part in self.start.parts)
        return fits and not self.generator.mixes

    def with_test_operators(self) -> "Job":
        """Return the job with some operators added, by which the error of states is judged."""
        if self.observables and not self.stored:
            return self
        n, ones = self.n, np.ones((1, 1))
        signs = np.random.default_rng(0).permutation(np.arange(n) % 2 * 2.0 - 1)
        ops = diagonal(np.linspace(-1, 1, n)), diagonal(signs), as_csr(sp.eye_array(n, k=1))
        added = [Observable(None, Tabulated.of([(op, 0)]), ones) for op in ops]
        return replace(self, observables=self.observables + added)

    def for_trial(self, keep: bool = False) -> "Job":
        """Return the job for a trial run: the same, with no states stored and no early end."""
        quiet = {"keep_runs_results": keep, "store_measurement": "", "on_negative": "weight"}
        observables = [Observable(o.key) if o.silent else o for o in self.observables]
        return replace(
            self,
            observables=observables,
            options={**self.options, **quiet},
            stored=0,
            weight_sample=0,
        )

    def require_room(self, rank: int, ntraj: int) -> None:
        """Refuse a result that would not fit, allowing for the copies made while it is built."""
        n, stored, times = self.n, self.stored, len(self.times)
        if self.options["keep_runs_results"]:
            columns = rank * len(self.start.parts)
            limits.require(
                32.0 * ntraj * (stored * n * columns + times * (len(self.observables) + 1)),
                f"Keeping {ntraj:,} runs with {stored:,} states and {times:,} times each",
                "Lower ntraj, shorten tlist, pass e_ops in place of store_states, or turn off "
                "keep_runs_results.",
            )
        else:
            limits.require(
                120.0 * stored * n * n,
                f"Storing the averaged state of dimension {n:,} at {stored:,} times",
                "Pass e_ops and turn off store_states and store_final_state. Or, for kets, use "
                "options={'keep_runs_results': True} and read runs_states.",
            )
        if rank > 1 and any(o.callback for o in self.observables):
            limits.require(
                32.0 * n * n,
                f"Handing a density matrix of dimension {n:,} to a function in e_ops",
                "Give operators in e_ops, or set the option rank to 1, so that it gets kets.",
            )
        if self.options["store_measurement"]:
            limits.require(
                64.0 * ntraj * self.monitored * times,
                f"Storing the measurement record of {ntraj:,} runs",
                "Lower ntraj or shorten tlist.",
            )


def stored_times(options: dict[str, Any], observables: int, times: int) -> int:
    """Return at how many of the output times states are stored, by QuTiP's rule."""
    if options["store_states"] or (options["store_states"] is None and not observables):
        return times
    return int(options["store_final_state"])


def _count_monitored(equation: Equation, job: Job, record: bool, conditional: bool) -> int:
    """Return how many channels are measured one by one.

    A record and homodyne noise need that. So do `conditional` states, if the call has both c_ops
    and sc_ops.
    """
    count, heterodyne = equation.monitored or 0, job.heterodyne
    negative = any(channel.signed for channel in job.generator.channels[:count])
    if heterodyne and not record:
        return count * bool(conditional and equation.split and not negative)
    what = "A measurement record" if heterodyne else "heterodyne=False"
    cure = "Use heterodyne=True, and leave out store_measurement."
    if negative:
        raise ValueError(
            f"{what} needs monitored rates that are never negative: otherwise no measurement is "
            f"known that these trajectories describe. Move the others into c_ops, or: {cure}"
        )
    if equation.monitored is None:
        raise ValueError(
            f"{what} needs each monitored channel as an operator in sc_ops: a_ops and "
            f"superoperators do not say what is measured. {cure}"
        )
    return count
