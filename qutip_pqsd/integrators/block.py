"""Blocks of trajectories that are stepped together, and the states that are read off them."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import costs
from ..generator.space import Space
from ..generator.tabulated import Tabulated, pack_operators
from ..inputs.mixture import Mixture
from ..job import Job
from ..kernels import scalars
from ..kernels.factors import add_overlaps
from ..kernels.lanes import WIDTH, allocate
from ..kernels.operators import OperatorStack, expectations
from ..kernels.trail import Trail
from ..kernels.workspace import as_reals

BasisChange = Callable[[np.ndarray], np.ndarray]  # a change of basis, acting on columns


def overlaps(bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
    """Return the inner product of each pair of columns, in double precision."""
    dtype, total = np.result_type(bras, kets), np.zeros(kets.shape[1:], complex)
    left, right = (as_reals(np.ascontiguousarray(x, dtype)) for x in (bras, kets))
    add_overlaps(left, right, np.empty((2, left.shape[1]), left.dtype), total.view(float).ravel())
    return total


class States(NamedTuple):
    """The states of a block, in a form that does not depend on its method.

    The state of trajectory b is sum_k coefficients[b, k] |vectors[:, b, k]><duals[:, b, k]|.
    """

    vectors: np.ndarray
    coefficients: np.ndarray
    duals: np.ndarray

    @property
    def is_pure(self) -> bool:
        """Whether they are projectors on kets."""
        return self.coefficients.shape[1] == 1 and bool((self.coefficients == 1).all())

    def as_qobj(self, index: int, space: Space) -> Any:
        """Return the state of one trajectory as a Qobj, which is a ket if the state is pure."""
        if self.coefficients.shape[1] == 1 and self.coefficients[index, 0] == 1:
            return space.ket(self.vectors[:, index, 0])
        return space.operator(self.matrices(slice(index, index + 1))[0])

    def transformed(self, change: BasisChange) -> "States":
        def each(x: np.ndarray) -> np.ndarray:
            return change(x.reshape(len(x), -1)).reshape(x.shape)

        vectors = each(self.vectors)
        duals = vectors if self.duals is self.vectors else each(self.duals)
        return States(vectors, self.coefficients, duals)

    def in_double(self) -> "States":
        """Return the same states in double precision."""
        return self.transformed(lambda x: x.astype(complex, copy=False))

    def traces(self, images: np.ndarray) -> np.ndarray:
        """Return tr(O rho) for each trajectory, given O applied to `vectors`."""
        return (overlaps(self.duals, images) * self.coefficients).sum(axis=1)

    def matrices(self, part: slice = slice(None)) -> np.ndarray:
        left = (self.vectors[:, part] * self.coefficients[part]).transpose(1, 0, 2)
        return np.ascontiguousarray(left) @ self.duals[:, part].conj().transpose(1, 2, 0)


class Block:
    """A set of trajectories that are stepped together.

    Each has a state, and the numbers that ``kernels/scalars.py`` lists. A trail is a block that
    holds them at several `times`, one time after another. It is read, and never stepped.
    """

    pure = False  # whether each state is a normalised ket, with its weight kept apart
    cuts = False  # whether only what is cut off a state is random
    coarse: Any = None  # the same with steps twice as long, if the method carries that along
    times = 1
    timed: tuple[str, ...] = ("scalars",)  # the arrays that a trail holds for each of its times
    trail: Any = None  # where the method is to leave the states on its way
    marks = np.zeros(0, np.int64)  # of a trail: the numbers of steps after which it holds them

    def __init__(self, keys: np.ndarray, sinks: int = 0) -> None:
        self.count, self.keys, self.sinks = len(keys), keys, sinks
        self.clock = 0  # steps taken under earlier plans
        self.packs = -(-self.count // WIDTH)  # the last is filled up with copies
        self.scalars = allocate(self.packs, scalars.ROWS + sinks)
        self.scalars[:, scalars.WEIGHT], self.scalars[:, scalars.FIRST_TIME] = 1.0, np.inf
        self.scalars[:, scalars.SURVIVAL] = 1.0
        self.write(scalars.KEY, keys.view(float))

    def _padded(self, values: np.ndarray) -> np.ndarray:
        """Repeat the value of the last trajectory until the last pack is full."""
        return values[np.minimum(np.arange(self.packs * WIDTH), self.count - 1)]

    def _pack(self, values: np.ndarray) -> np.ndarray:
        return np.moveaxis(
            self._padded(values).reshape(self.packs, WIDTH, *values.shape[1:]), 1, -1
        )

    def read(self, row: int) -> np.ndarray:
        """Return one of the scalars, for every trajectory."""
        return self.unpadded(self.scalars[:, row]).flatten()

    def unpadded(self, packed: np.ndarray) -> np.ndarray:
        """Return numbers by time and trajectory, for those by pack and lane on the last axes."""
        return packed.reshape(*packed.shape[:-2], self.times, self.packs * WIDTH)[..., : self.count]

    def at(self, rows: np.ndarray) -> "Block":
        """Return the trail of these of its times, which may repeat."""
        twin = copy.copy(self)
        twin.times, twin.coarse = len(rows), self.coarse and self.coarse.at(rows)
        for name in self.timed:
            count, *shape = (array := getattr(self, name)).shape
            by_time = array.reshape(self.times, count // self.times, *shape)
            setattr(twin, name, by_time[rows].reshape(len(rows) * count // self.times, *shape))
        return twin

    def lay_trail(self, marks: np.ndarray) -> None:
        """Make room for the states after these numbers of steps."""
        self.trail = self.at(np.zeros(len(marks), int))
        self.trail.marks = marks

    def write(self, row: int, values: np.ndarray) -> None:
        self.scalars[:, row] = self._padded(values).reshape(self.packs, WIDTH)

    def add(self, row: int, values: np.ndarray) -> None:
        self.write(row, self.read(row) + values)

    def drain(self, taken: np.ndarray, kept: np.ndarray, first: int = 0) -> None:
        """Record that sinks, from the `first` on, have taken so much trace from the states.

        Those have been divided by the factors in `kept`.
        """
        survival = self.read(scalars.SURVIVAL)
        for sink, trace in enumerate(taken, first):
            self.add(scalars.ROWS + sink, survival * trace)
        self.write(scalars.SURVIVAL, survival * kept)

    def traces(self) -> np.ndarray:
        """Return what each trajectory adds to the trace of the mean state."""
        return self.read(scalars.WEIGHT) * self.read(scalars.SURVIVAL)

    def record_rate(self, t: float, least: np.ndarray, violated: np.ndarray) -> None:
        """Record each trajectory's least eigenvalue of W at the time t, and any first violation."""
        lower = least < self.read(scalars.LEAST_RATE)
        for row, mask, value in (
            (scalars.LEAST_RATE, lower, least),
            (scalars.LEAST_TIME, lower, t),
            (scalars.FIRST_TIME, violated & (self.read(scalars.FIRST_TIME) > t), t),
        ):
            if mask.any():
                self.write(row, np.where(mask, value, self.read(row)))

    def operators(self, factorised: bool = False) -> States:
        """Return the states, times their weights but not their survival.

        If `factorised`, the duals are the vectors.
        """
        raise NotImplementedError

    @staticmethod
    def reads_directly(job: Job, turned: bool) -> bool:
        """Return whether `expect` is quicker than forming the states.

        If `turned`, the observables would first have to be taken to the generator's basis.
        """
        return False

    @staticmethod
    def packed(terms: list[Tabulated], n: int) -> Any:
        """Return constant operators in the form that `expect` takes."""
        return terms

    @staticmethod
    def expect(blocks: list[Any], factors: list[complex], terms: Any, out: np.ndarray) -> None:
        """Write the means in the sum of these blocks to `out`, by part, term, pack and lane."""
        raise NotImplementedError

    def load(self, states: States) -> None:
        """Take over factorised states of the same rank, whose weights are already here."""
        raise NotImplementedError

    def copy(self) -> "Block":
        twin = copy.copy(self)
        vars(twin).update({k: v.copy() for k, v in vars(self).items() if isinstance(v, np.ndarray)})
        return twin

    def clear_step_data(self) -> None:
        """Drop the data that belong to the steps just taken, such as their noise."""

    def take_increments(self, heterodyne: bool) -> np.ndarray:
        """Return ssesolve's dW since the last call, by trajectory, channel and any quadrature."""
        return np.zeros((self.times * self.count, 0, 2)[: 2 + heterodyne])

    def violation(self) -> tuple[float, States, float]:
        """Return the time, state and eigenvalue at which a strict method stopped."""
        times = self.read(scalars.FIRST_TIME)
        k, (vectors, coefficients, duals) = int(times.argmin()), self.operators()
        state = States(
            vectors[:, [k]], coefficients[[k]] / self.read(scalars.WEIGHT)[k], duals[:, [k]]
        )
        return float(times[k]), state, float(self.read(scalars.LEAST_RATE)[k])


class KetBlock(Block):
    """Normalised kets, in packs of eight as the kernels take them."""

    pure, timed = True, ("scalars", "states", "noises")

    def __init__(self, keys: np.ndarray, start: Mixture, sinks: int = 0) -> None:
        super().__init__(keys, sinks)
        self.states = allocate(self.packs, start.kets.shape[1], 2)
        self.noises = allocate(self.packs, 0, 2)  # since they were last read
        if start.count > 1:
            self.set_kets(start.draw(keys))
            self.scalars[:, scalars.RANDOMISED] = start.left_to_chance
        else:
            (ket,) = start.rows(slice(1))
            self.states[:] = np.c_[ket.real, ket.imag][:, :, None]

    def _unpack(self, packed: np.ndarray) -> np.ndarray:
        pairs = np.ascontiguousarray(packed.transpose(0, 3, 1, 2))
        found = pairs.view(complex).reshape(self.times, self.packs * WIDTH, packed.shape[1])
        return found[:, : self.count].reshape(self.times * self.count, packed.shape[1])

    def hold_noises(self, channels: int) -> None:
        """Make room for the noise of so many channels, here and on any trail."""
        for block in filter(None, (self, self.trail)):
            if block.noises.shape[1] != channels:
                block.noises = allocate(len(block.states), channels, 2)

    def arrays(self, first: int) -> tuple[np.ndarray, np.ndarray, Trail]:
        """Return what a kernel takes of the block, with the trail that lies beyond this step."""
        trail = self.trail or self
        passed = int(np.searchsorted(trail.marks, first, "right"))
        room = (x[passed * self.packs :] for x in (trail.states, trail.scalars, trail.noises))
        return self.states, self.scalars, Trail(trail.marks[passed:], *room)

    def kets(self) -> np.ndarray:
        return self._unpack(self.states)

    def set_kets(self, kets: np.ndarray) -> None:
        self.states[:] = self._pack(np.stack([kets.real, kets.imag], axis=-1))

    def operators(self, factorised: bool = False) -> States:
        vectors = self.kets().T[:, :, None]
        return States(vectors, self.read(scalars.WEIGHT)[:, None], vectors)

    def load(self, states: States) -> None:
        self.set_kets(states.vectors[..., 0].T)

    @staticmethod
    def reads_directly(job: Job, turned: bool) -> bool:
        return job.start.is_state and (not turned or job.n <= costs.SMALL)

    @staticmethod
    def packed(terms: list[Tabulated], n: int) -> OperatorStack:
        return pack_operators(terms, n)

    @staticmethod
    def expect(blocks: list[Any], factors: list[complex], terms: Any, out: np.ndarray) -> None:
        expectations(blocks[0].states, terms, out)

    def clear_step_data(self) -> None:
        self.noises[:] = 0

    def take_increments(self, heterodyne: bool) -> np.ndarray:
        xi = self._unpack(self.noises).copy()
        self.noises[:] = 0
        return np.sqrt(2) * np.stack([xi.real, -xi.imag], axis=-1) if heterodyne else xi.real
