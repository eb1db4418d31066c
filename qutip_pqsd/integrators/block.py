"""A block of trajectories in the layout of the kernels, and what moves it."""

from typing import Protocol

import numpy as np

from ..stepping.grid import Steps
from .kernels import scalars
from .kernels.lanes import WIDTH, allocate
from .streams import uniform


class Block:
    """Whole packs of trajectories. The last is filled up with copies of the last trajectory."""

    def __init__(self, keys: np.ndarray, probabilities: np.ndarray, kets: np.ndarray) -> None:
        """Start each key from one of `kets`, drawn with these probabilities."""
        self.count, self.keys = len(keys), keys
        self.packs = -(-self.count // WIDTH)
        self.clock = 0  # steps taken under earlier plans
        self.states = allocate(self.packs, kets.shape[1], 2)
        self.noises = allocate(self.packs, 0, 2)  # since they were last read
        self.scalars = allocate(self.packs, scalars.ROWS)
        self.scalars[:, scalars.WEIGHT], self.scalars[:, scalars.FIRST_TIME] = 1.0, np.inf
        self.write(scalars.KEY, keys.view(float))
        if len(kets) > 1:
            self.set_kets(kets[np.searchsorted(np.cumsum(probabilities)[:-1], uniform(keys, -1))])
        else:
            self.states[:] = np.c_[kets[0].real, kets[0].imag][:, :, None]

    def _pack(self, values: np.ndarray) -> np.ndarray:
        padded = values[np.minimum(np.arange(self.packs * WIDTH), self.count - 1)]
        return np.moveaxis(padded.reshape(self.packs, WIDTH, *values.shape[1:]), 1, -1)

    def _unpack(self, packed: np.ndarray) -> np.ndarray:
        pairs = np.ascontiguousarray(packed.transpose(0, 3, 1, 2))
        return pairs.view(complex).reshape(self.packs * WIDTH, packed.shape[1])[: self.count]

    def read(self, row: int) -> np.ndarray:
        """One of the scalars, for every trajectory."""
        return self.scalars[:, row].flatten()[: self.count]

    def write(self, row: int, values: np.ndarray) -> None:
        self.scalars[:, row] = self._pack(values)

    def kets(self) -> np.ndarray:
        return self._unpack(self.states)

    def set_kets(self, kets: np.ndarray) -> None:
        self.states[:] = self._pack(np.stack([kets.real, kets.imag], axis=-1))

    def take_increments(self, heterodyne: bool) -> np.ndarray:
        """ssesolve's dW since the last call, by trajectory, channel and any quadrature."""
        xi = self._unpack(self.noises).copy()
        self.noises[:] = 0
        return np.sqrt(2) * np.stack([xi.real, -xi.imag], axis=-1) if heterodyne else xi.real

    def violation(self) -> tuple[float, np.ndarray, float]:
        """The time, ket and eigenvalue at which a strict integrator stopped."""
        times = self.read(scalars.FIRST_TIME)
        k = int(times.argmin())
        return float(times[k]), self.kets()[k], float(self.read(scalars.LEAST)[k])


class Integrator(Protocol):
    """Holds the arrays for one plan of steps. It is pickled to reach workers."""

    name: str
    steps: Steps
    cost: float  # rough seconds for each trajectory and step
    vectors: int  # kets of working memory for each trajectory

    def advance(self, block: Block, first: int, last: int, strict: bool) -> bool:
        """Take steps first..last. If `strict`, stop at a violation and return False."""


def advance(integrator: Integrator, block: Block, first: int, last: int, strict: bool) -> bool:
    """`Integrator.advance`, in stretches that are short enough for Ctrl-C to be noticed."""
    stretch = max(1, int(0.2 / (integrator.cost * block.packs * WIDTH)))
    return all(
        integrator.advance(block, start, min(start + stretch, last), strict)
        for start in range(first, last, stretch)
    )
