"""The copies of its kets that a kernel leaves on its way, so that it need not return for each."""

from typing import NamedTuple

import numpy as np

from .compiling import inline, routine
from .views import flat


class Trail(NamedTuple):
    """Room for the arrays of a block after each of the numbers of steps in `marks`."""

    marks: np.ndarray
    states: np.ndarray  # by mark and then by pack, along one axis
    scalars: np.ndarray
    noises: np.ndarray  # since the mark before


@inline
def is_mark(trail: Trail, k: int, steps: int) -> bool:
    """Return whether mark k is reached after so many steps."""
    return k < len(trail.marks) and trail.marks[k] == steps


@routine
def copy_pack(block: np.ndarray, pack: int, k: int, out: np.ndarray) -> None:
    """Copy one pack of a block's array to its place for mark k."""
    source, target = flat(block[pack]), flat(out[k * len(block) + pack])
    for j in range(len(source)):
        target[j] = source[j]


@inline
def leave(trail: Trail, k: int, pack: int, states: np.ndarray, scalars: np.ndarray) -> None:
    copy_pack(states, pack, k, trail.states)
    copy_pack(scalars, pack, k, trail.scalars)
