"""This module measures the rates that limit the step, on a few trajectories with fixed seeds."""

from collections.abc import Callable

import numpy as np

from ..generator.generator import Generator
from ..integrators.block import Block, Integrator, KetBlock
from ..job import Job
from ..kernels.lanes import WIDTH
from ..seeds import substream
from ..stepping.bounds import CHECKPOINTS, STEP_LIMIT_SIGNED, Rates, StepBound
from ..stepping.grid import Steps
from .advance import StopRules, advance_block

_ACCEPTED_EXCESS = 4  # a pilot's rates are trusted if they ask for under this many times its steps


def pilot_keys(count: int) -> np.ndarray:
    return substream(np.zeros(1, np.uint64), np.arange(count))


def pilot_block(job: Job, integrator: Integrator, count: int) -> Block:
    shares = np.abs(job.start.probabilities) / np.abs(job.start.probabilities).sum()
    kets = integrator.generator.rows_from_lab(job.start.kets)
    return integrator.begin(pilot_keys(count), shares, kets)


class Pilots:
    """Pilots are short runs of kets that find the rates on the states that are in fact visited."""

    def __init__(self, job: Job, generator: Generator, chord_error: float) -> None:
        self.job, self.bound = job, StepBound(generator, job.times, chord_error)
        self._settled = not self.bound.measurable
        self._density: np.ndarray | None = None
        self.rates: Rates | None = None

    def guess(self) -> bool:
        """Measure the rates on the initial state, unless that is done.

        Returns whether it did. This is only a start, since the dissipator often leaves that state
        alone.
        """
        if self.rates or self._settled:
            return False
        kets = self.bound.generator.rows_from_lab(self.job.start.kets[-WIDTH:])
        rates = self.bound.measure([kets])
        self.rates = rates._replace(magnitude=max(rates.magnitude, rates.dissipation))
        return True

    def run(self, integrator: Integrator) -> Rates:
        """Run a few kets with this integrator, and return their rates at the checkpoints."""
        job = self.job
        used = int(np.clip(2**11 // job.n, 1, WIDTH))  # a large ket averages over itself
        block = pilot_block(job, integrator, max(used, integrator.batch))
        rules, done, kets = StopRules.of(job)._replace(strict=False), 0, []
        stops = np.searchsorted(integrator.steps.starts, self.bound.checkpoints).tolist()
        for k, stop in enumerate(stops):
            advance_block(integrator, block, done, stop, rules)
            found = (
                block.kets() if isinstance(block, KetBlock) else block.operators().vectors[..., 0].T
            )
            kets.append(np.roll(np.nan_to_num(found), k * used, axis=0)[:used])
            done = stop
        return self.bound.measure(kets)

    def refine(
        self,
        steps_between: Callable[[np.ndarray, np.ndarray], Steps],
        build: Callable[[Steps], Integrator],
        step_limit: float,
    ) -> bool:
        """Run the next finer pilot, unless the last was fine enough to be trusted."""
        if self._settled or not self.rates:
            return False
        bound = self.bound
        if self._density is None:
            usual = bound(self.rates, max(step_limit, STEP_LIMIT_SIGNED))
            self._density = np.maximum(usual, 2 * CHECKPOINTS * bound.unit)
        steps = steps_between(bound.edges, self._density)
        self.rates = self.run(build(steps))
        needed = bound(self.rates, max(step_limit, STEP_LIMIT_SIGNED))
        excess = needed @ np.diff(bound.edges) / len(steps)
        self._settled = not excess >= _ACCEPTED_EXCESS
        # A pilot that is far too coarse overrates the rates, so the next is at most 16 times finer.
        self._density = np.maximum(
            self._density, needed * min(1, _ACCEPTED_EXCESS**2 / (excess or 1))
        )
        return True
