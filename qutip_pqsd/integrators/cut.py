"""Trajectories of higher rank, and the random cut that restores their rank.

A trajectory is rho = V diag(signs) V+, and V is called its factor. The cut is described in the
manual's method page, under "Higher ranks".
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..generator.matrices import dag
from ..inputs.mixture import Kets, Mixture
from ..kernels import scalars
from ..kernels.factors import cut as cut_kernel
from ..kernels.workspace import as_reals, empty
from ..rounding import DERIVED_ROUNDING, ROUNDING
from ..seeds import substream
from .block import Block, KetBlock, States, overlaps

_SUMMED_ROWS = 2**14  # that BLAS adds up at once. Beyond, the sum goes on in double precision.


class Cut(NamedTuple):
    """The new columns as combinations of the eigenvectors, with a sign for each."""

    mixing: np.ndarray  # (trajectories, eigenvalues, rank)
    signs: np.ndarray
    statistics: np.ndarray  # see the kernel


def cut(values: np.ndarray, rank: int, streams: np.ndarray) -> Cut:
    """For each row of ascending eigenvalues, draw a matrix of this rank with that mean."""
    count, size = values.shape
    out = Cut(np.zeros((count, size, rank), complex), np.ones((count, rank)), np.zeros((count, 3)))
    cut_kernel(np.ascontiguousarray(values), streams, *out)
    return out


def _gram(Z: np.ndarray) -> np.ndarray:
    """Z+ Z for each trajectory, in double precision."""
    count, n, size = Z.shape
    # As a real matrix Z needs no conjugated copy, and BLAS works out only half of the product.
    reals, total = Z.view(Z.real.dtype), np.zeros((count, 2 * size, 2 * size))
    for start in range(0, n, _SUMMED_ROWS):
        rows = reals[:, start : start + _SUMMED_ROWS]
        total += rows.swapaxes(1, 2) @ rows
    parts = total.reshape(count, size, 2, size, 2)
    re, im = parts[:, :, 0, :, 0] + parts[:, :, 1, :, 1], parts[:, :, 0, :, 1]
    return re + 1j * (im - im.swapaxes(1, 2))


def _cholesky(gram: np.ndarray, rounding: float) -> np.ndarray:
    """Return the lower factor of a Gram matrix that is positive only up to this relative rounding.

    Its entries off the diagonal shrink by that share, which keeps the trace of every signed sum.
    Any positive matrix would give a cut with the right mean: the nearer, the less noise.
    """
    diagonal = np.einsum("bii->bi", gram).real
    diagonal = diagonal + 1e-30 * diagonal.sum(axis=1, keepdims=True) + 1e-300
    shrunk = gram * (1 - rounding)
    np.einsum("bii->bi", shrunk)[:] = diagonal
    try:
        return np.linalg.cholesky(shrunk)
    except np.linalg.LinAlgError:
        if not (rounding < 1 and np.isfinite(gram).all()):
            raise
    # One at a time, so that no trajectory depends on its neighbours.
    more = rounding * (10 if len(gram) == 1 else 1)
    return np.concatenate([_cholesky(each[None], more) for each in gram])


class Eigensystem:
    """The eigendecomposition of Z diag(signs) Z+ for each trajectory.

    The eigenvectors are not formed, since only a few combinations of them are needed.
    """

    def __init__(self, values: np.ndarray, span: np.ndarray, transform: np.ndarray | None) -> None:
        """Eigenvector i is column i of span @ transform."""
        self.values = values * (np.abs(values) > ROUNDING * np.abs(values).sum(axis=1)[:, None])
        self.span, self.transform = span, transform

    @classmethod
    def of_matrices(cls, matrices: np.ndarray) -> "Eigensystem":
        values, vectors = np.linalg.eigh(matrices)
        return cls(values, vectors, None)

    @classmethod
    def of(cls, Z: np.ndarray, signs: np.ndarray | None) -> "Eigensystem":
        """Diagonalise within the span of the columns of Z, by way of their Gram matrix.

        Z has the shape (trajectories, n, columns). Without `signs`, all are positive.
        """
        count, n, size = Z.shape
        if size >= n:
            Z = Z.astype(complex, copy=False)
            return cls.of_matrices((Z if signs is None else Z * signs[:, None]) @ dag(Z))
        gram = _gram(Z)
        if signs is None:
            values, mixing = np.linalg.eigh(gram)
            values = np.maximum(values, 0)
            return cls(values, Z, mixing / np.sqrt(values + 1e-300)[:, None])
        norms = np.einsum("bii->b", gram).real[:, None]
        lower = _cholesky(gram, max(DERIVED_ROUNDING, size * float(np.finfo(Z.dtype).eps) / 2))
        signed = signs[:, :, None] * lower
        values, mixing = np.linalg.eigh(dag(lower) @ signed)
        values *= np.abs(values) > 10 * DERIVED_ROUNDING * norms / size
        return cls(values, Z, signed @ mixing / np.where(values, values, np.inf)[:, None])

    def combine(self, mixing: np.ndarray) -> np.ndarray:
        """Return combinations of the eigenvectors, of shape (n, trajectories, columns)."""
        out = empty((self.span.shape[1], len(mixing), mixing.shape[2]), self.span.dtype)
        mixing = mixing if self.transform is None else self.transform @ mixing
        mixing = mixing.astype(out.dtype, copy=False)
        if mixing.shape[2] > 1:
            return np.matmul(self.span, mixing, out=out.swapaxes(0, 1)).swapaxes(0, 1)
        return np.ascontiguousarray((self.span @ mixing).swapaxes(0, 1))


class FactorBlock(Block):
    """Trajectories V diag(signs) V+. The weight of each is its trace."""

    cuts = True

    def __init__(
        self,
        keys: np.ndarray,
        start: Mixture,
        rank: int,
        sinks: int,
        dtype: type = complex,
        filled: int = 0,
    ) -> None:
        """Start from the whole mixture if it fits the rank, and otherwise from a draw of it.

        That draw takes only so many columns, if `filled` is given.
        """
        super().__init__(keys, sinks)
        self.detector: KetBlock | None = None  # where monitored channels are measured
        self.vectors: np.ndarray = np.zeros((start.kets.shape[1], self.count, rank), dtype)
        if rank == 1:
            self.vectors[..., 0] = start.draw(keys).T
            self.scalars[:, scalars.RANDOMISED] = start.left_to_chance
        elif start.count <= rank:
            self._draw(start, rank)
        else:
            self._draw(start.unmixed, filled := filled or rank)
            if start.phased:  # so much is the most by which the phases spread a mean
                piece = np.minimum(self.read(scalars.PIECE), (start.purity / filled) ** 0.5)
                self.write(scalars.PIECE, piece)
        self.signs = np.ones((self.count, rank))

    def _draw(self, start: Mixture, width: int) -> None:
        streams = substream(self.keys, -1)
        if start.kind is Kets.COLUMNS:
            streams = substream(streams[:, None], np.arange(width)).ravel()
            columns = start.superposed(streams).T / width**0.5
            self.scalars[:, [scalars.RANDOMISED, scalars.PIECE]] = [[1], [1 / width]]
        else:
            order = np.argsort(start.probabilities)
            mixing = self._cut(np.tile(start.probabilities[order], (self.count, 1)), width, streams)
            columns = start.kets[order].T @ mixing.swapaxes(0, 1).reshape(start.count, -1)
        self.vectors[..., :width] = columns.reshape(-1, self.count, width)

    def _cut(self, values: np.ndarray, rank: int, streams: np.ndarray) -> np.ndarray:
        """Cut these eigenvalues, record the statistics of that draw, and return the mixing."""
        mixing, self.signs, statistics = cut(values, rank, streams)
        if statistics.any():
            self.add(scalars.WEIGHT, statistics[:, 0])
            self.add(scalars.SIGN_CHANGES, statistics[:, 1])
            self.add(scalars.RANDOMISED, np.sort(np.abs(values))[:, :-rank].sum(axis=1))
            piece = statistics[:, 2] * np.abs(self.read(scalars.SURVIVAL))
            self.write(scalars.PIECE, np.maximum(self.read(scalars.PIECE), piece))
        return mixing

    def norms(self) -> np.ndarray:
        """Return the squared length of each column."""
        return overlaps(self.vectors, self.vectors).real

    def take(self, eigensystem: Eigensystem, positive: np.ndarray, streams: np.ndarray) -> None:
        """Replace the states by a random cut of these operators.

        The negative eigenvalues of those that are marked `positive` are errors of the step, and are
        dropped first.
        """
        values, weights = eigensystem.values, self.read(scalars.WEIGHT)
        values = np.where(positive[:, None], np.maximum(values, 0), values)
        # The terms keep the trace. What the step lost of it is spread over all eigenvalues.
        sizes = np.abs(values)
        lost = weights - values.sum(axis=1)
        self.add(scalars.LOST_TRACE, lost)
        lost = lost / sizes.sum(axis=1)
        values = values + sizes * np.where(
            sizes > values, np.clip(lost, -0.5, 0.5)[:, None], np.maximum(lost, -0.99)[:, None]
        )
        self.vectors = eigensystem.combine(self._cut(values, self.signs.shape[1], streams))

    def damp(self, sinks: Iterable[tuple[int, Callable[[np.ndarray], np.ndarray]]]) -> None:
        """Apply the exponential of each of these sinks in turn, and record what it takes."""
        before = first = self.norms()
        for sink, exponential in sinks:
            self.vectors = exponential(self.vectors)
            after = self.norms()
            self.drain((self.signs * (before - after)).sum(axis=1)[None], np.ones(1), sink)
            before = after
        kept = np.maximum(before.sum(axis=1) / first.sum(axis=1), np.finfo(self.vectors.dtype).tiny)
        self.drain(np.zeros(0), kept)
        factors = np.repeat(kept**-0.5, 2 * self.signs.shape[1])
        flat = as_reals(self.vectors)
        flat *= factors.astype(flat.dtype)
        # Only columns of both signs can shift the trace of the rescaled state.
        shift = (self.signs * (before / kept[:, None] - first)).sum(axis=1)
        self.add(scalars.WEIGHT, shift * (self.signs != self.signs[:, :1]).any(axis=1))

    def operators(self, factorised: bool = False) -> States:
        if self.signs.shape[1] > 1:
            return States(self.vectors, self.signs, self.vectors)
        kets = self.vectors / np.sqrt(self.norms())
        return States(kets, self.read(scalars.WEIGHT)[:, None], kets)

    def load(self, states: States) -> None:
        self.vectors = states.vectors * np.sqrt(np.abs(states.coefficients))
        self.signs = np.where(states.coefficients < 0, -1.0, 1.0)

    def take_increments(self, heterodyne: bool) -> np.ndarray:
        return (
            self.detector.take_increments(heterodyne)
            if self.detector
            else super().take_increments(heterodyne)
        )
