"""The advance of a block of trajectories through some steps, and what stops it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import PositivityError
from ..generator.space import Space
from ..integrators.block import Block
from ..integrators.method import Method
from ..job import Job
from ..kernels import scalars
from .tally import Positivity, has_large_weights


class WeightsTooLarge(Exception):
    """The signal to stop a run of kets whose weights leave too small an effective sample."""

    def __init__(self, positivity: Positivity) -> None:
        super().__init__(positivity)
        self.positivity = positivity


class StopRules(NamedTuple):
    """What ends a run early."""

    space: Space
    strict: bool  # whether a violation raises PositivityError
    # Unless this is 0, weights that are too large for a sample of this size raise WeightsTooLarge.
    weight_sample: int = 0

    @classmethod
    def of(cls, job: Job) -> "StopRules":
        return cls(job.space, job.strict, job.weight_sample)


def positivity_of(block: Block, start: float) -> Positivity:
    least, when, first = (
        block.read(row) for row in (scalars.LEAST_RATE, scalars.LEAST_TIME, scalars.FIRST_TIME)
    )
    lowest, affected = float(least.min()), np.isfinite(first)
    time = float(when[least == lowest].min()) if lowest else start
    return Positivity(
        lowest, time, float(first.min()) if affected.any() else None, float(affected.mean())
    )


def trail_of(
    method: Method, block: Block, first: int, marks: np.ndarray, rules: StopRules
) -> Block:
    """Advance a block from the step `first`, and return its states at these numbers of steps."""
    if len(marks) > 1:
        block.lay_trail(marks)
    advance_block(method, block, first, int(marks[-1]), rules)
    trail, block.trail = block.trail, None
    return trail or block


def advance_block(method: Method, block: Block, first: int, last: int, rules: StopRules) -> None:
    """Take the steps first..last. It raises PositivityError or WeightsTooLarge by the rules."""
    for part in method.stretches(block, first, last):
        if not method.advance(block, *part, rules.strict):
            t, state, eigenvalue = block.violation()
            elapsed = t - method.steps.starts[0]
            state = state.transformed(partial(method.generator.to_lab, elapsed=elapsed))
            raise PositivityError(t, state.as_qobj(0, rules.space), eigenvalue)
        if rules.weight_sample:
            squares = (block.read(scalars.WEIGHT) ** 2).sum()
            if has_large_weights(squares / max(block.count, rules.weight_sample)):
                raise WeightsTooLarge(positivity_of(block, method.steps.starts[0]))
