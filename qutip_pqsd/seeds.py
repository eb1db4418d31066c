"""Random numbers, and QuTiP's seeds from which they follow.

Each random number is a hash of a trajectory's key and a few counters. Seeds are held as ranges. One
SeedSequence costs as much as a whole trajectory of a qubit, so they are made only when a user asks
for them.
"""

import numbers
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from .kernels.lanes import GOLDEN, MIXING

_MIXING = [tuple(map(np.uint64, pair)) for pair in MIXING]


def substream(streams: np.ndarray, index: int | np.ndarray) -> np.ndarray:
    """Output `index` of SplitMix64 seeded with each stream. It serves as a stream in turn."""
    if isinstance(index, int):
        bits = streams + np.uint64((index + 1) * GOLDEN % 2**64)
    else:
        bits = streams + (np.atleast_1d(index) + 1).astype(np.uint64) * np.uint64(GOLDEN)
    for shift, factor in _MIXING:
        bits = (bits ^ (bits >> shift)) * factor
    return bits


def uniform(streams: np.ndarray, index: int | np.ndarray) -> np.ndarray:
    """Return numbers strictly between 0 and 1."""
    return ((substream(streams, index) >> np.uint64(12)) + 0.5) * 2.0**-52


def random_phases(streams: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return numbers of modulus 1, with one row for each stream and one column for each index."""
    return np.exp(2j * np.pi * uniform(streams[:, None], index))


def complex_normal(streams: np.ndarray, count: int) -> np.ndarray:
    """Return `count` standard complex Gaussians for each stream."""
    u = uniform(streams[:, None], np.arange(2 * count))
    return np.sqrt(-np.log(u[:, :count])) * np.exp(2j * np.pi * u[:, count:])


@dataclass(frozen=True)
class Siblings:
    """A range of `count` children of one SeedSequence, from the child `first` on.

    With first = -1 it stands for that SeedSequence itself.
    """

    entropy: int | tuple[int, ...]
    spawn_key: tuple[int, ...]
    pool_size: int
    first: int
    count: int

    @classmethod
    def of(
        cls, parent: SeedSequence, first: int, count: int, depth: int | None = None
    ) -> "Siblings":
        entropy: Any = parent.entropy
        entropy = int(entropy) if np.ndim(entropy) == 0 else tuple(map(int, entropy))
        return cls(entropy, tuple(parent.spawn_key[:depth]), parent.pool_size, first, count)

    def seed(self, *child: int) -> SeedSequence:
        path = self.spawn_key + tuple(k for k in child if k >= 0)
        return SeedSequence(self.entropy, spawn_key=path, pool_size=self.pool_size)

    def followed_by(self, other: "Siblings") -> bool:
        mine = self.entropy, self.spawn_key, self.pool_size, self.first + self.count
        return mine == (other.entropy, other.spawn_key, other.pool_size, other.first)


@dataclass(frozen=True)
class Seeds:
    """The seeds of a run, one for each trajectory, as a list of ranges."""

    groups: list[Siblings]

    @classmethod
    def joined(cls, parts: list[Siblings]) -> "Seeds":
        groups: list[Siblings] = []
        for part in parts:
            if groups and groups[-1].followed_by(part):
                groups[-1] = replace(groups[-1], count=groups[-1].count + part.count)
            else:
                groups.append(part)
        return cls(groups)

    @cached_property
    def _offsets(self) -> np.ndarray:
        return np.cumsum([0, *(group.count for group in self.groups)])

    def __len__(self) -> int:
        return int(self._offsets[-1])

    def require(self, ntraj: int) -> None:
        if len(self) < ntraj:
            raise ValueError(
                f"seeds holds {len(self)} seeds for ntraj = {ntraj}. Pass ntraj={len(self)}, more "
                "seeds, or a single one."
            )

    def part(self, start: int, stop: int) -> "Seeds":
        parts, offsets = [], self._offsets
        for k in range(
            np.searchsorted(offsets, start, "right") - 1, np.searchsorted(offsets, stop)
        ):
            group, skipped = self.groups[k], max(start - int(offsets[k]), 0)
            count = min(group.count, stop - int(offsets[k])) - skipped
            parts.append(replace(group, first=group.first + skipped, count=count))
        return Seeds(parts)

    def keys(self) -> np.ndarray:
        """Return each trajectory's key: the 64 bits from which all its random numbers follow."""
        return np.concatenate(
            [
                substream(g.seed().generate_state(1, np.uint64), g.first + np.arange(g.count))
                for g in self.groups
            ]
        )

    def as_list(self) -> list[SeedSequence]:
        return [g.seed(k) for g in self.groups for k in range(g.first, g.first + g.count)]


def _is_words(seed: Any) -> bool:
    """Return whether this is a sequence of integers, which NumPy takes for one seed."""
    if not isinstance(seed, list | tuple | range | np.ndarray) or getattr(seed, "ndim", 1) != 1:
        return False
    return len(seed) > 0 and all(isinstance(word, numbers.Integral) for word in seed)


def _sequence(seed: Any) -> SeedSequence:
    if isinstance(seed, SeedSequence):
        return seed
    if isinstance(seed, np.random.Generator):
        return SeedSequence(int(seed.integers(2**63)))
    if seed is None:
        return SeedSequence()
    words = list(seed) if _is_words(seed) else [seed]
    whole = all(isinstance(word, numbers.Integral) for word in words)
    if whole and min(words) >= 0:
        return SeedSequence(tuple(map(int, words)) if _is_words(seed) else int(seed))
    raise (ValueError if whole else TypeError)(
        "seeds must be an integer >= 0, a tuple of them, a SeedSequence, or a list of such seeds, "
        f"not {seed!r}."
    )


def read_seeds(seeds: Any, ntraj: int) -> Seeds:
    """Read `seeds` as QuTiP does: one seed spawns `ntraj`, and a list has one for each.

    A tuple of integers is one seed. So is an array of them, unless it has one for each trajectory.
    """
    short = isinstance(seeds, range | np.ndarray) and np.size(seeds) < ntraj
    single = (isinstance(seeds, tuple) or short) and _is_words(seeds)
    if single or not isinstance(seeds, list | tuple | range | np.ndarray):
        parent = _sequence(seeds)
        first = parent.n_children_spawned
        if parent is seeds:  # the next use of the same object must give new trajectories
            spawned = min(first + ntraj, 2**32 - 1)
            # Spawning would make every child, and the counter can only be set this way.
            SeedSequence.__init__(parent, **{**parent.state, "n_children_spawned": spawned})
        return Seeds([Siblings.of(parent, first, ntraj)])
    if not len(seeds):
        raise ValueError("seeds is empty. Pass one for each trajectory, a single one, or None.")
    return Seeds.joined(
        [
            Siblings.of(seed, seed.spawn_key[-1] if seed.spawn_key else -1, 1, -1)
            for seed in map(_sequence, seeds[:ntraj])
        ]
    )
