"""The contents of a result as plain data, and the merging of two results."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..assembly import assemble
from ..control.uncertainty import Uncertainty
from ..errors import AccuracyWarning, warn
from ..generator.generator import Generator
from ..generator.matrices import Snapshot, largest, random_vectors
from ..generator.polynomials import jittered
from ..generator.space import Space
from ..horizon import Tabulation
from ..inputs.equation import Equation
from ..inputs.mixture import Mixture
from ..inputs.observables import Observable, count_e_ops
from ..positivity.report import DivisibilityReport
from ..redfield.accuracy import Accuracy
from ..redfield.validity import Change, Validity
from ..rounding import INPUT_ROUNDING
from ..run.tally import Tally
from ..seeds import Seeds

_FINGERPRINT = 8  # irregular times, at which two different functions will not all agree
_SAME_DECAY = 1e-7  # by which two tables of one dissipator may differ


@dataclass(frozen=True)
class Reference:
    """A reference solution: the values of the compared observables, and the states."""

    values: dict[int, np.ndarray]
    states: np.ndarray
    stats: dict[str, Any]


class Source(NamedTuple):
    """The user's own equation, with some of its values at the time of the run.

    Those show later whether a global variable in one of its functions has been changed.
    """

    equation: Equation
    times: np.ndarray
    values: np.ndarray
    settings: Tabulation  # of the run's tables
    dropped: bool = False  # whether the run was too long to keep those

    @classmethod
    def of(cls, equation: Equation, tlist: np.ndarray, settings: Tabulation) -> "Source":
        times = tlist[0] + np.ptp(tlist) * jittered(_FINGERPRINT)
        return cls(equation, times, equation.fingerprint(times), settings)

    def validity(self, tlist: np.ndarray) -> tuple[Change, Change]:
        """Return by how much the drive and the width of the lines change the rates."""
        return (self.settings.validity or Validity()).measured(float(np.ptp(tlist)))

    def is_unchanged(self) -> bool:
        try:
            return np.array_equal(
                self.equation.fingerprint(self.times), self.values, equal_nan=True
            )
        except ValueError:
            return False


@dataclass
class ResultData:
    """The contents of a `PSDEResult`. All but `source` are saved with it."""

    times: np.ndarray
    space: Space
    generator: Generator | None  # None for merged runs of different equations, or a long run
    start: Mixture
    observables: list[Observable]
    heterodyne: bool
    options: dict[str, Any]
    stats: dict[str, Any]
    seeds: Seeds
    tally: Tally
    uncertainty: Uncertainty
    shares: list[tuple[int, float]] = field(default_factory=list)  # (count, total weight)
    report: DivisibilityReport | None = None
    solution: Reference | None = None
    monitored: int = 0
    stands_for: int = 0  # the ntraj that was asked for, if nothing was random
    process: np.ndarray | None = None  # the initial superoperator, if the states are process maps
    source: Source | None = None

    def __post_init__(self) -> None:
        self.shares = self.shares or [(self.tally.count, 1.0)]

    @property
    def num_e_ops(self) -> int:
        """How many of the observables come before the yields."""
        return count_e_ops(self.observables)

    def without_yields(self) -> "ResultData":
        count = self.num_e_ops
        tally, found = self.tally.first(count), self.uncertainty.first(count)
        return replace(self, observables=self.observables[:count], tally=tally, uncertainty=found)

    def state(self, matrix: np.ndarray) -> Any:
        """Return one of the stored states as a Qobj."""
        return (self.space.operator if self.process is None else self.space.superoperator)(matrix)

    def equation(self, resolved: bool = False) -> Generator:
        """Return the run's generator, which is made again if it was dropped.

        So it is if it has to be `resolved` well enough for the signs of its rates, and was not.
        """
        source, generator = self.source, self.generator
        if source and not source.equation.approximation.window:
            settings = source.settings
            if resolved:
                settings = settings._replace(accuracy=Accuracy(), full=False)
            moving = source.equation.baths and generator and not generator.constant
            again = source.dropped or (moving and settings != source.settings)
            if again and source.is_unchanged():
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # the run has given them
                    return assemble(source.equation, self.times, settings._replace(validity=None))
        if generator is None:
            raise ValueError(
                "This result holds no equation. If it merges runs of different equations, ask each "
                "of them before merging. A very long run keeps no tables, and needs its functions "
                "as they were: ask before they change, or on a shorter tlist."
            )
        return generator


def _differ(a: Snapshot, b: Snapshot, n: int, precision: float) -> bool:
    """Return whether two equations differ, by what each does to one random state.

    Their channels cannot be compared, since those are not unique.
    """
    psi, phi = random_vectors(n)[..., None]

    def parts(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
        jumps, losses = 0 * psi, 0 * psi
        for L, c in zip(snapshot.ops, snapshot.rates):
            image = L @ psi
            jumps = jumps + c * image * np.vdot(image, phi)
            losses = losses + c / 2 * (L.T @ image.conj()).conj()

        def sides(moved: np.ndarray) -> np.ndarray:
            return moved * np.vdot(psi, phi) + psi * np.vdot(moved, phi)

        return sides(-1j * (snapshot.H @ psi)), jumps - sides(losses)

    (turn, decay), (other_turn, other_decay) = parts(a), parts(b)
    allowed = INPUT_ROUNDING * np.abs(turn).max() + (_SAME_DECAY + precision) * np.abs(decay).max()
    return bool(np.abs(turn - other_turn + decay - other_decay).max() > allowed)


def _same_equation(a: Generator | None, b: Generator | None, times: np.ndarray) -> bool:
    if a is None or b is None or a is b:
        return a is not None and a is b
    spots = times[:1]
    if not (a.constant and b.constant) or a.modes or b.modes:
        ends = [x.curves.breaks for x in (a.modes or a, b.modes or b)]
        breaks = np.union1d(np.concatenate(ends), times[-1]).clip(max=times[-1])
        spots = np.interp(jittered(32), np.linspace(0, 1, len(breaks)), breaks)
    for t in spots:
        local = a.windowed and b.windowed  # then neither need be written out
        x, y = (each.for_products(t) if local else each.lab_snapshot(t) for each in (a, b))
        if _differ(x, y, a.n, (a.precision + b.precision) * (a.error_rate + b.error_rate > 0)):
            return False
        mine, theirs = ([A @ random_vectors(a.n)[0] for A in x.lab_sinks(t)] for x in (a, b))
        if len(mine) != len(theirs) or any(
            largest(u - v) > _SAME_DECAY * largest(u) for u, v in zip(mine, theirs)
        ):
            return False
    return True


def merge(a: ResultData, b: ResultData, p: float | None) -> ResultData:
    """Pool two results, or mix them p : 1 - p. Results that do not match are refused."""
    if p is not None and not 0 <= p <= 1:
        raise ValueError(f"p is a probability, so it must lie between 0 and 1, not {p}.")
    if a.process is not None or b.process is not None:
        raise ValueError("Process maps have no trajectories to merge. Combine their states.")
    if not np.array_equal(a.times, b.times):
        raise ValueError("Results must have the same times to be merged. Run both on one tlist.")
    pairs = zip(a.observables, b.observables)
    if (
        a.space != b.space
        or len(a.observables) != len(b.observables)
        or not all(x.same_as(y) for x, y in pairs)
    ):
        raise ValueError(
            "Results must have the same dims and e_ops, and as many sinks, to be merged."
        )
    if a.heterodyne != b.heterodyne:
        raise ValueError("A heterodyne result cannot be merged with a homodyne one.")
    if (
        p is None
        and (a.stands_for or b.stands_for)
        and not (a.tally.count == a.stands_for == b.stands_for)
    ):
        counts = [x.stands_for or x.tally.count for x in (a, b)]
        p = counts[0] / sum(counts)
    random = not (a.stands_for or b.stands_for)
    if random and (shared := len(np.intersect1d(a.seeds.keys(), b.seeds.keys()))):
        warn(
            f"The merged runs share {shared} seeds, so their trajectories are not independent and "
            "the error bars are too small. Give each run its own seeds.",
            AccuracyWarning,
        )

    tally = a.tally.combine(b.tally, p)
    weight = a.tally.count / tally.count if p is None else p
    source, same = a.source, _same_equation(a.generator, b.generator, a.times)
    if source and source.dropped and not (b.source and b.source.equation is source.equation):
        source = source._replace(dropped=False)
    options = {
        **a.options,
        "keep_runs_results": bool(tally.runs),
        "store_states": tally.stored == len(a.times),
        "store_final_state": tally.stored > 0,
        "store_measurement": a.options["store_measurement"] if tally.records else "",
    }
    uncertainty = a.uncertainty.combine(b.uncertainty, weight)
    biases = [a.stats["bias"], b.stats["bias"]]
    if uncertainty.bias:
        biases = [float(np.abs(bias).max()) for bias in uncertainty.bias]
    stats = {
        **a.stats,
        **{key: a.stats[key] + b.stats[key] for key in ("preparation time", "run time")},
        **{key: max(a.stats[key], b.stats[key]) for key in ("dt", "rank", "window error")},
        "window": min(filter(None, (a.stats["window"], b.stats["window"])), default=None),
        **{
            key: max((x.stats[key] for x in (a, b) if x.stats.get(key) is not None), default=None)
            for key in ("drive error", "markov error")
        },
        "bias": None if None in biases else max(biases),
        "end_condition": "Merged results",
    }
    shares = [(k, weight * w) for k, w in a.shares] + [(k, (1 - weight) * w) for k, w in b.shares]
    return replace(
        a,
        generator=a.generator if same else None,
        start=a.start.joined(b.start, weight),
        options=options,
        stats=stats,
        seeds=Seeds.joined(a.seeds.groups + b.seeds.groups),
        tally=tally,
        uncertainty=uncertainty,
        shares=shares,
        report=(a.report or b.report) if same else None,
        solution=None,
        source=source,
        stands_for=a.stands_for and b.stands_for and a.stands_for + b.stands_for,
    )
