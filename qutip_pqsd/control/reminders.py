"""The warnings that say where a solver differs from QuTiP's, and where it could be faster.

Those of `Reminders` are given only once.
"""

import math
from dataclasses import dataclass, field

from ..errors import PSDEWarning, SpeedWarning, TrajectoryWarning, warn
from ..integrators.full import PERIODIC_CURE

_LONG_WAIT = 300  # seconds, which no one expects of a run that was given its period


@dataclass
class Reminders:
    """Each of those warnings, and a record of which have been given."""

    said: set[str] = field(default_factory=set)

    def _once(self, topic: str, message: str, category: type[PSDEWarning]) -> None:
        if topic not in self.said:
            self.said.add(topic)
            warn(message, category)

    def of_heterodyne(self, record: bool) -> None:
        what = (
            "This record is heterodyne, with two quadratures for each channel"
            if record
            else "The states of these runs are those of heterodyne detection"
        )
        self._once(
            "heterodyne",
            f"{what}, where ssesolve and smesolve default to homodyne. Pass heterodyne=False for "
            f"their {'signal' if record else 'runs'}, or heterodyne=True to confirm.",
            TrajectoryWarning,
        )

    def of_closed_system(self) -> None:
        self._once(
            "closed",
            "The stored states of this closed system are density matrices, where mesolve and "
            "sesolve give kets, so an overlap with one comes out squared. For kets, pass ntraj=1 "
            "and options={'keep_runs_results': True}, and read result.runs_states[0]. To confirm "
            "density matrices, give psi0 as one.",
            TrajectoryWarning,
        )

    def of_faster_rank(self, rank: int, seconds: float, at_full_rank: float) -> None:
        self._once(
            "rank",
            f"At rank {rank} these trajectories take about {_rounded(seconds)} s on one core. If "
            "you need only averages, options={'rank': 'auto'} gives them at least as precisely, "
            f"and is much faster: about {_rounded(at_full_rank)} s.",
            SpeedWarning,
        )


def warn_of_periods(seconds: float, n: int) -> None:
    """Warn before a periodic equation takes so long at full rank, if that is a long wait."""
    if _LONG_WAIT < seconds < math.inf:
        warn(
            f"At full rank these {n} levels take about {_rounded(seconds)} s on one core. "
            + PERIODIC_CURE,
            SpeedWarning,
        )


def _rounded(seconds: float) -> str:
    """Format a time to the one digit that an estimate has."""
    return f"{float(f'{seconds:.1g}'):,.12g}"
