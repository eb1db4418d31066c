"""Everything that a result holds, as plain data, and how two results merge."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import warn
from ..generator.chebyshev import uneven
from ..generator.generator import Generator
from ..generator.matrices import largest
from ..generator.space import Space
from ..inputs.observables import Observable
from ..inputs.states import Mixture
from ..positivity.report import DivisibilityReport
from ..seeds import Seeds
from .tally import Tally


@dataclass(frozen=True)
class Solution:
    """What mesolve found: the values of the observables that can be compared, and the states."""

    values: dict[int, np.ndarray]
    states: np.ndarray
    stats: dict[str, Any]


@dataclass
class ResultData:
    times: np.ndarray
    space: Space
    generator: Generator | None  # None after merging runs of different equations
    start: Mixture
    observables: list[Observable]
    heterodyne: bool
    options: dict[str, Any]
    stats: dict[str, Any]
    seeds: Seeds
    tally: Tally
    shares: list[tuple[int, float]] = field(default_factory=list)  # (count, total weight)
    report: DivisibilityReport | None = None
    solution: Solution | None = None

    def __post_init__(self) -> None:
        self.shares = self.shares or [(self.tally.count, 1.0)]

    def equation(self) -> Generator:
        if self.generator is None:
            raise ValueError(
                "This result merges runs of different equations. Ask each of them before merging."
            )
        return self.generator


def _same_equation(a: Generator | None, b: Generator | None, times: np.ndarray) -> bool:
    if a is None or b is None or len(a.channels) != len(b.channels):
        return False
    spots = times[:1]
    if not (a.constant and b.constant):
        breaks = np.union1d(a.curves.breaks, b.curves.breaks)
        spots = np.interp(uneven(32), np.linspace(0, 1, len(breaks)), breaks)
    for t in spots:
        x, y = a.snapshot(t), b.snapshot(t)
        pairs = zip([x.H, *x.ops], [y.H, *y.ops])
        if not np.allclose(x.rates, y.rates, 1e-9, 0) or any(
            largest(p - q) > 1e-9 * largest(p) for p, q in pairs
        ):
            return False
    return True


def merge(a: ResultData, b: ResultData, p: float | None) -> ResultData:
    if p is not None and not 0 <= p <= 1:
        raise ValueError(f"p is a probability, so it must lie between 0 and 1, not {p}.")
    if not np.array_equal(a.times, b.times):
        raise ValueError("Results must have the same times to be merged. Run both on one tlist.")
    pairs = zip(a.observables, b.observables)
    if (
        a.space != b.space
        or len(a.observables) != len(b.observables)
        or not all(x.same_as(y) for x, y in pairs)
    ):
        raise ValueError("Results must have the same dims and e_ops to be merged.")
    if a.heterodyne != b.heterodyne:
        raise ValueError("A heterodyne result cannot be merged with a homodyne one.")
    if shared := len(np.intersect1d(a.seeds.keys(), b.seeds.keys())):
        warn(
            f"The merged runs share {shared} seeds, so their trajectories are not independent and "
            "the error bars are too small. Give each run its own seeds."
        )

    tally = a.tally.combine(b.tally, p)
    weight = a.tally.count / tally.count if p is None else p
    start = a.start
    if not (
        np.array_equal(start.kets, b.start.kets)
        and np.array_equal(start.probabilities, b.start.probabilities)
    ):
        probabilities = np.r_[weight * a.start.probabilities, (1 - weight) * b.start.probabilities]
        start = Mixture(probabilities, np.vstack([a.start.kets, b.start.kets]))
    same = _same_equation(a.generator, b.generator, a.times)
    options = {
        **a.options,
        "keep_runs_results": bool(tally.runs),
        "store_states": tally.stored == len(a.times),
        "store_final_state": tally.stored > 0,
        "store_measurement": a.options["store_measurement"] if tally.records else "",
    }
    stats = {
        **a.stats,
        **{key: a.stats[key] + b.stats[key] for key in ("preparation time", "run time")},
        "dt": max(a.stats["dt"], b.stats["dt"]),
        "end_condition": "Merged results",
    }
    shares = [(k, weight * w) for k, w in a.shares] + [(k, (1 - weight) * w) for k, w in b.shares]
    return replace(
        a,
        generator=a.generator if same else None,
        start=start,
        options=options,
        stats=stats,
        seeds=Seeds.joined(a.seeds.groups + b.seeds.groups),
        tally=tally,
        shares=shares,
        report=(a.report or b.report) if same else None,
        solution=None,
    )
