"""`PSDESolver`: the only place where the stages meet.

QuTiP inputs -> Equation -> Generator -> Integrator -> Tally -> PSDEResult
"""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip

from .errors import PositivityError, warn
from .generator.generator import Generator
from .inputs.equation import read_equation
from .inputs.observables import read_observables
from .inputs.states import Mixture, read_state, read_time, read_times
from .inputs.terms import read_args
from .integrators.block import Block, Integrator
from .integrators.kernels import scalars
from .options import Options, read_count, read_duration
from .positivity.check import examine
from .results.data import ResultData
from .results.result import PSDEResult
from .run.ensemble import Ensemble, read_tolerances
from .run.notices import warn_of_violation, warn_of_weights
from .run.planning import Request, plan
from .run.recorder import Recorder, positivity_of, require_room, travel
from .seeds import read_seeds
from .tabulation.sampling import PROBES, sample

_ABSENT = {
    "run_from_experiment": "its kernels draw their own noise. To follow a record, use SSESolver",
    "m_ops": "its record is always that of the channels. For another signal, use SSESolver",
    "dW_factors": "its record has SSESolver's default noise. Rescale result.dW yourself",
    "current_martingale": "the trajectory's signed weight is the attribute `weight`",
}


@dataclass
class _Walk:
    """The one trajectory of `start` and `step`."""

    block: Block
    t: float
    warned: bool = False


class PSDESolver:
    """A master equation that is ready to be unravelled many times, or step by step.

    Parameters
    ----------
    H, sc_ops, heterodyne, c_ops, ops_and_rates, a_ops, sec_cutoff, args, options
        As in `psdesolve`.
    tlist : array_like, optional
        The times of any coefficients that are given as arrays.
    """

    name = "psdesolve"

    def __init__(
        self,
        H: Any,
        sc_ops: Any = (),
        heterodyne: bool = True,
        *,
        c_ops: Any = None,
        ops_and_rates: Any = None,
        a_ops: Any = None,
        sec_cutoff: float = 0.1,
        args: dict[str, Any] | None = None,
        tlist: Any = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        began = time.time()
        if not isinstance(heterodyne, int | np.bool_) or heterodyne not in (0, 1):
            raise TypeError(
                "heterodyne must be True or False. Pass the arguments of other solvers by keyword: "
                "e_ops=, ntraj=, a_ops= and sec_cutoff=."
            )
        self._heterodyne, self._options = bool(heterodyne), Options()
        self._options.update(options)
        channels = {"sc_ops": sc_ops, "c_ops": c_ops, "ops_and_rates": ops_and_rates}
        self._inputs = H, channels, a_ops, sec_cutoff
        self._tlist = None if tlist is None else read_times(tlist)
        self._args: dict[str, Any] = {}
        self._walk: _Walk | None = None
        self._read(args)
        self._init_time = time.time() - began

    @property
    def heterodyne(self) -> bool:
        """Whether the noise is complex."""
        return self._heterodyne

    @property
    def options(self) -> dict[str, Any]:
        """The :ref:`options <options>`. Set one item, or assign a dictionary of those to change."""
        return self._options

    @options.setter
    def options(self, new: dict[str, Any]) -> None:
        self._options.update(new)

    def _read(self, args: dict[str, Any] | None) -> None:
        merged = self._args | read_args(args)
        self._equation = read_equation(*self._inputs, merged, self._tlist)
        self._args = merged
        self._constant: Generator | None = None

    def _generator(self, times: np.ndarray, probes: int = PROBES) -> Generator:
        if self._equation.sources:
            return sample(self._equation, times, self._options["max_step"] or math.inf, probes)
        self._constant = self._constant or sample(self._equation, times)
        return self._constant

    def _plan(
        self, generator: Generator, times: np.ndarray, start: Mixture, record: bool
    ) -> Integrator:
        options = self._options
        request = Request(
            options["method"],
            options["dt"],
            options["max_step"] or math.inf,
            self._heterodyne,
            record,
        )
        if request.by_channel:
            what = "heterodyne=False" if not self._heterodyne else "A measurement record"
            cure = "Use heterodyne=True, and leave out store_measurement."
            if generator.signed:
                raise ValueError(
                    f"{what} needs rates that are never negative: otherwise no measurement is "
                    f"known that these trajectories describe. {cure}"
                )
            if not self._equation.as_given:
                raise ValueError(
                    f"{what} needs each channel as an operator: a_ops and superoperators do not "
                    "say what is measured. Pass the ops_and_rates of their LindbladForm, or: "
                    f"{cure}"
                )
            if request.method in ("dense", "spectral"):
                raise ValueError(
                    f"{what} needs a noise for each channel, which method={request.method!r} does "
                    "not have. Leave the option method at its default."
                )
            if record and not np.diff(times).all():
                raise ValueError("A measurement record needs a tlist without repeated times.")
        return plan(generator, times, start, request)

    def run(
        self,
        state: qutip.Qobj,
        tlist: Any,
        ntraj: int = 1,
        *,
        args: dict[str, Any] | None = None,
        e_ops: Any = None,
        target_tol: Any = None,
        timeout: float | None = None,
        seeds: Any = None,
    ) -> PSDEResult:
        """Run trajectories from `state`.

        The other parameters are those of `psdesolve`. As in QuTiP, new `args` stay in force.

        Returns
        -------
        PSDEResult
        """
        began, options = time.time(), self._options.copy()
        times, ntraj = read_times(tlist), read_count(ntraj, "ntraj")
        timeout = read_duration(timeout, "timeout")
        if args is not None:
            self._read(args)
        space = self._equation.space
        start = read_state(state, space)
        observables = read_observables(e_ops, space, times, start.kets[-1])
        tolerances = read_tolerances(target_tol, len(observables))
        channels = len(self._equation.channels)
        require_room(options, start.kets.shape[1], channels, len(observables), len(times), ntraj)
        all_seeds = read_seeds(seeds, ntraj)

        generator = self._generator(times)
        integrator = self._plan(generator, times, start, bool(options["store_measurement"]))
        recorder = Recorder(
            generator, integrator, space, start, times, observables, self._heterodyne, options
        )
        ensemble = Ensemble(recorder, all_seeds, options, tolerances, timeout)
        report = examine(generator, space, times) if options["verify"] == "before" else None
        prepared = time.time()

        def finish(end_condition: str) -> PSDEResult | None:
            if (finished := ensemble.collect()) is None:
                return None
            stats = {
                "solver": "Positive quantum state diffusion",
                "method": integrator.name,
                "dt": float(integrator.steps.widths.max(initial=0.0)),
                "num_steps": len(integrator.steps),
                "num_collapse": len(generator.channels),
                "init time": self._init_time,
                "preparation time": prepared - began,
                "run time": time.time() - prepared,
                "end_condition": end_condition,
            }
            tally, used = finished
            return PSDEResult(
                ResultData(
                    times,
                    space,
                    generator,
                    start,
                    observables,
                    self._heterodyne,
                    options,
                    stats,
                    used,
                    tally,
                    report=report,
                )
            )

        try:
            result = finish(ensemble.run())
        except KeyboardInterrupt:
            if (result := finish("interrupted")) is None:
                raise
            warn(
                f"Interrupted: the result holds {result.num_trajectories} of {ntraj} trajectories."
            )
        except Exception as error:
            vars(error)["partial_result"] = finish("error")
            raise
        assert result is not None
        warn_of_weights(result)
        if options["compare_mesolve"] and result.stats["end_condition"] != "interrupted":
            _compare(result)
        return result

    def start(self, state0: qutip.Qobj, t0: float, seed: Any = None) -> None:
        """Begin one trajectory from `state0` at time `t0`, to be advanced by `step`."""
        start = read_state(state0, self._equation.space, "state0")
        block = Block(read_seeds(seed, 1).keys(), start.probabilities, start.kets)
        self._walk = _Walk(block, read_time(t0, "t0"))

    def step(
        self,
        t: float,
        *,
        args: dict[str, Any] | None = None,
        copy: bool = True,
        wiener_increment: bool = False,
    ) -> Any:
        """Advance the trajectory to time `t`, and return its ket. Its weight is `weight`.

        Each call chooses its own steps, so for many trajectories `run` is far faster.

        Parameters
        ----------
        t : float
            Not before the trajectory's present time.
        args : dict, optional
            New arguments, in force from the present time on.
        copy : bool
            As in QuTiP. The ket is always a copy.
        wiener_increment : bool
            Return ``(ket, dW)``, with the noise since the last call. It has the conditions of the
            option ``store_measurement``.
        """
        walk = self._walking()
        times, block = np.array([walk.t, read_time(t, "t")]), walk.block
        if times[1] < walk.t:
            raise ValueError(
                f"t = {t} is before the trajectory's time {walk.t}. Call start to go back."
            )
        if args is not None:
            self._read(args)
        space, here = self._equation.space, Mixture(np.ones(1), block.kets())
        integrator = self._plan(self._generator(times, PROBES // 16), times, here, wiener_increment)
        try:
            travel(
                integrator,
                block,
                0,
                len(integrator.steps),
                self._options["on_negative"] == "raise",
                space,
            )
        except (KeyboardInterrupt, PositivityError):
            self._walk = None  # it stopped at no known time
            raise
        walk.t, block.clock = float(times[1]), block.clock + len(integrator.steps)
        positivity = positivity_of(block, walk.t)
        if positivity.affected_fraction and not walk.warned:
            walk.warned = True
            warn_of_violation(
                positivity, "Multiply what you compute from each ket by solver.weight."
            )
        ket, dW = space.ket(block.kets()[0]), block.take_increments(self._heterodyne)[0]
        return (ket, dW) if wiener_increment else ket

    @property
    def weight(self) -> float:
        """The signed weight of the trajectory that `step` advances."""
        return float(self._walking().block.read(scalars.WEIGHT)[0])

    def _walking(self) -> _Walk:
        if self._walk is None:
            raise RuntimeError("No trajectory is under way. Call start first.")
        return self._walk

    def __getattr__(self, name: str) -> Any:
        _refuse_absent(name)
        return super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        _refuse_absent(name)
        super().__setattr__(name, value)


def _refuse_absent(name: str) -> None:
    if name in _ABSENT:
        raise AttributeError(f"A PSDESolver has no {name}: {_ABSENT[name]}.")


def _compare(result: PSDEResult) -> None:
    """A comparison that cannot be made must not cost the run."""
    try:
        comparison = result.compare_mesolve()
    except Exception as error:
        warn(f"The comparison with mesolve was not made. {error}")
    else:
        if not comparison.agrees:
            warn(f"{comparison} See result.comparison.")
