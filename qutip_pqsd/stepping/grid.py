"""The grid of time steps, which end on every output time."""

from dataclasses import dataclass

import numpy as np

from ..generator.polynomials import subdivide
from ..limits import require_count

_CURE = "Shorten tlist, raise the options dt and max_step, or check the units of the rates."
MAGNUS_POINTS = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6  # where in a step the Magnus rules look


@dataclass(frozen=True)
class Steps:
    """The time steps of a run, each with its start and its width."""

    starts: np.ndarray
    widths: np.ndarray
    stops: np.ndarray  # for each output time, how many steps lead to it

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def middles(self) -> np.ndarray:
        return self.starts + self.widths / 2

    def elapsed(self, power: int) -> np.ndarray:
        """Return the sum of (width / span)^power over the steps up to each output time."""
        return np.r_[0, np.cumsum((self.widths / self.widths.sum()) ** power)][self.stops]

    def finer(self, factor: int) -> "Steps":
        require_count(len(self) * factor, "steps", _CURE)
        return Steps(
            *subdivide(self.starts, self.widths, np.full(len(self), factor)), self.stops * factor
        )

    def coarser(self, factor: int, jumps: np.ndarray) -> tuple["Steps", np.ndarray]:
        """Return steps about `factor` times as long, and the output times that they still hit."""
        forced = {*np.searchsorted(self.middles, jumps).tolist(), len(self)}
        edges = [0]
        for stop in sorted({*self.stops.tolist(), *forced}):
            count = stop - edges[-1]
            if count >= factor or (count and stop in forced):
                edges += (
                    np.linspace(edges[-1], stop, max(1, round(count / factor)) + 1)[1:]
                    .round()
                    .astype(int)
                    .tolist()
                )
        stops = np.searchsorted(edges, self.stops, "right") - 1
        coarse = Steps(self.starts[edges[:-1]], np.add.reduceat(self.widths, edges[:-1]), stops)
        return coarse, np.array(edges)[stops] == self.stops


def make_steps(tlist: np.ndarray, edges: np.ndarray, density: np.ndarray | float) -> Steps:
    """Return equal steps within each panel between `edges`, at least `density` per unit time."""
    widths = np.diff(edges)
    counts = np.maximum(np.ceil(widths * density * (1 - 1e-9)), 1)
    require_count(counts.sum(), "steps", _CURE)
    counts = counts.astype(int)
    stops = np.r_[0, np.cumsum(counts)][np.searchsorted(edges, tlist)]
    return Steps(*subdivide(edges[:-1], widths, counts), stops)


def inside(edges: np.ndarray) -> np.ndarray:
    """Return three times in each panel, of shape (3, panels), clear of any jump at its ends."""
    return edges[:-1] + np.outer([0.02, 0.5, 0.98], np.diff(edges))


def distinct(widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the widths that differ by more than rounding, and which of them each width is."""
    _, first, which = np.unique(
        np.round(np.log(widths), 10), return_index=True, return_inverse=True
    )
    return widths[first], which
