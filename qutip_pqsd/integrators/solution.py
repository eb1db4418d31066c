"""What the methods at full rank evolve: density matrices, with the yields of any sinks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..generator.matrices import packed, unpacked


@dataclass(frozen=True)
class Solution:
    """Matrices and their yields, which share the leading axes. Indexing acts on those."""

    rho: np.ndarray
    yields: np.ndarray

    @classmethod
    def of(cls, rho: np.ndarray, sinks: int = 0) -> "Solution":
        """Return these matrices, from which nothing has been taken."""
        return cls(rho, np.zeros((*rho.shape[:-2], sinks)))

    @classmethod
    def stacked(
        cls, parts: Iterable["Solution"], join: Callable[..., Any] = np.array
    ) -> "Solution":
        return cls(*map(join, zip(*((part.rho, part.yields) for part in parts))))

    @classmethod
    def unpacked(cls, x: np.ndarray, n: int) -> "Solution":
        return cls(unpacked(x[..., : n * n], n), x[..., n * n :])

    def packed(self) -> np.ndarray:
        """Return each as one real vector: the `packed` matrix, and then the yields."""
        return np.concatenate([packed(self.rho), self.yields], axis=-1)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Solution":
        """Return it with this function applied to the matrices."""
        return Solution(function(self.rho), self.yields)

    def __len__(self) -> int:
        return len(self.rho)

    def __getitem__(self, index: Any) -> "Solution":
        return Solution(self.rho[index], self.yields[index])

    def __iter__(self) -> Iterator["Solution"]:
        return map(Solution, self.rho, self.yields)
