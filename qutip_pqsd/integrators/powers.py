"""The fine and the coarse map of some periods, which can be squared and applied.

They act on `packed` solutions, of which the fine and the coarse one are the two rows.
"""

from typing import NamedTuple

import numpy as np

from .. import costs
from ..generator.matrices import norm, product_in_time, random_vectors
from ..limits import chunks

# The size of the dissipator's part, up to which it changes an error by less than the turn does.
_SMALL = 0.5
# About the roundings that a map goes through while its two copies share their products: one for
# each of some five squarings, and as many in making it.
_ROUNDINGS = 10


def _counted(n: int, size: int) -> np.ndarray:
    """Return where the populations and the yields lie, whose sum no equation changes."""
    return np.r_[: n * n : n + 1, n * n : size]


def _without_trace(rows: np.ndarray, n: int, trace: np.ndarray | float = 0.0) -> None:
    """Make those along the second axis add up to this. Their error would never decay.

    Each takes a share in proportion to itself, so that a small rate stays right.
    """
    populations = rows[:, (places := _counted(n, rows.shape[1]))]
    sizes, excess = np.abs(populations), populations.sum(axis=1, keepdims=True, dtype=float) - trace
    rows[:, places] -= sizes * (excess / (sizes.sum(axis=1, keepdims=True, dtype=float) + 1e-300))


class Maps:
    """The two maps as they are, in double precision."""

    entry_bytes = 16

    def __init__(self, both: np.ndarray, n: int) -> None:
        size = both.shape[1]
        _without_trace(both, n, np.bincount(_counted(n, size), minlength=size))
        self.both, self.n = both, n

    @staticmethod
    def seconds(n: int) -> tuple[float, float]:
        """Estimate the time to square them, and to apply them."""
        return 4 * costs.FLOP * n**6 + costs.CALL, 2 * costs.STREAM * n**4 + costs.CALL

    def squared(self) -> "Maps":
        return Maps(product_in_time(self.both, self.both), self.n)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (self.both @ x[..., None])[..., 0]


class Turn(NamedTuple):
    """The map that turns each element of a matrix back by its angle, as H alone does."""

    angles: np.ndarray

    def factors(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        return np.cos(self.angles).astype(dtype), np.sin(self.angles).astype(dtype)

    def after(self, matrix: np.ndarray) -> np.ndarray:
        """Return the turn times a map."""
        (cos, sin), x = self.factors(matrix.dtype), matrix.reshape(*self.angles.shape, -1)
        out = cos[..., None] * x
        for k, rows in enumerate(out):  # in parts that stay in the cache
            rows -= sin[k, :, None] * x[:, k]
        return out.reshape(matrix.shape)

    def before(self, matrix: np.ndarray) -> np.ndarray:
        """Return a map times the turn."""
        (cos, sin), x = self.factors(matrix.dtype), matrix.reshape(-1, *self.angles.shape)
        out = cos * x
        for part in chunks(len(x), 2 * cos.size):
            out[part] += sin * x[part].swapaxes(1, 2)
        return out.reshape(matrix.shape)

    def plus(self, matrix: np.ndarray) -> np.ndarray:
        """Return the turn plus a map."""
        out, places = matrix.copy(), np.arange(len(matrix))
        out[places, places] += np.cos(self.angles).ravel()
        out[places, places.reshape(self.angles.shape).T.ravel()] -= np.sin(self.angles).ravel()
        return out


class Increments(Maps):
    """Each map as the turn by H, and what the dissipator adds to that.

    Only the second is rounded to single precision, so that acts as an error of 1e-7 in the rates.
    While it is small, the coarse map needs no product of its own: the difference of the two is
    carried from one period to the next by the turn alone.
    """

    entry_bytes = 8

    def __init__(self, turn: Turn, both: np.ndarray, size: float) -> None:
        """`size` is about the norm of each in `both`."""
        self.turn, self.both, self.n, self.size = turn, both, len(turn.angles), size
        _without_trace(both, self.n)
        self._cos, self._sin = turn.factors(np.dtype(float))

    @classmethod
    def of(cls, turn: Turn, changes: list[np.ndarray]) -> "Increments":
        """Return the maps that add these changes, and then turn."""
        both = np.array([turn.after(change) for change in changes], np.float32)
        # With other last digits, the coarse solution shows what the rounding does.
        left, right = np.sign(random_vectors(both.shape[1]).real).astype(np.float32)
        both[1] += _ROUNDINGS * np.finfo(np.float32).eps * left[:, None] * both[1] * right
        return cls(turn, both, norm(both[0]))

    @staticmethod
    def seconds(n: int) -> tuple[float, float]:
        square = costs.FLOP * n**6 + 5 * costs.ENTRY * n**4 + 30 * costs.CALL
        return square, costs.STREAM * n**4 + 3 * costs.CALL

    def squared(self) -> "Increments":
        turn, out = self.turn, np.empty_like(self.both)
        for k, own in enumerate(self.both):
            if k and self.size < _SMALL:
                difference = own - self.both[0]
                out[k] = out[0] + (turn.after(difference) + turn.before(difference))
            else:
                np.add(product_in_time(turn.plus(own), own), turn.before(own), out=out[k])
        return Increments(Turn(2 * turn.angles), out, 2 * self.size)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        added = (self.both @ x.astype(np.float32)[..., None])[..., 0].astype(float)
        _without_trace(added, self.n)
        x = x.reshape(-1, self.n, self.n)
        return (self._cos * x - self._sin * x.swapaxes(1, 2)).reshape(added.shape) + added
