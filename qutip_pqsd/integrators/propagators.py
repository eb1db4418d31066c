"""The evolution under H alone, in the split methods.

A split step is half a step under H, then a kick by the dissipator, and then the other half. The
stretch under H between two kicks is called a leg.
"""

import numpy as np
import scipy.sparse as sp
from scipy.special import jv

from .. import costs, limits
from ..generator import matrices
from ..generator.generator import Generator
from ..generator.operators import DenseOperator, DiagonalOperator, Operator, stored
from ..generator.polynomials import subdivide
from ..generator.tabulated import Tabulated
from ..kernels.sparse import Propagators
from ..limits import require_count
from ..stepping.grid import MAGNUS_POINTS, Steps, distinct
from .precision import Precision

# The fourth-order commutator-free Magnus rule: two exponentials, each mixing H at two times.
_MIX = 0.5 + np.array([[1, -1], [-1, 1]]) * np.sqrt(3) / 3
_LONGEST = 200.0  # radians in one Chebyshev series, by which its tail is a small share of its terms
_CURE = "Move to a rotating frame, or shorten tlist."
_MOST_PRODUCTS = 1e9  # some minutes for each trajectory


def _legs(steps: Steps, merge: bool) -> np.ndarray:
    """Return the time under H before and after each kick.

    Halves join where no output lies between.
    """
    legs = np.repeat(steps.widths / 2, 2).reshape(-1, 2)
    if merge:
        joined = np.flatnonzero(np.bincount(steps.stops)[:-1] == 0)
        legs[joined, 0] += legs[joined - 1, 1]
        legs[joined - 1, 1] = 0
    return legs.ravel()


def _chebyshev(
    counts: np.ndarray,
    durations: np.ndarray,
    coefficients: np.ndarray,
    bounds: np.ndarray,
    tolerance: float,
) -> Propagators:
    """Return the series exp(-i z x) = J_0(z) + 2 sum_k (-i)^k J_k(z) T_k(x) for each duration.

    The values of z are rounded up, so that few of them differ.
    """
    exponents, kinds = np.unique(
        np.ceil(16 * np.log2(np.maximum(durations * bounds, 1e-12))), return_inverse=True
    )
    z = 2 ** (exponents / 16)
    orders = np.arange(int(1.5 * z.max(initial=0.0)) + 25)
    series = jv(orders, z[:, None]) * np.where(orders, 2, 1)
    matters = np.abs(series) > tolerance / max(len(durations), 1)
    lengths = np.maximum((matters * orders).max(axis=1) + 1, 2)
    starts = np.r_[0, np.cumsum(counts)]
    return Propagators(starts, kinds, durations / z[kinds], coefficients, series, lengths)


def _exponentials(H: sp.csr_array, durations: np.ndarray) -> list[Tabulated]:
    if not sp.triu(H, 1).count_nonzero():
        keys = np.arange(H.shape[0], dtype=np.int64) * (H.shape[0] + 1)
        phases = np.exp(-1j * np.outer(durations, H.diagonal().real))
        return [Tabulated(H.shape[0], keys, row[None], np.zeros(1, int)) for row in phases]
    energies, basis = np.linalg.eigh(matrices.as_array(H))
    out = []
    for duration in durations:
        U = (basis * np.exp(-1j * duration * energies)) @ basis.conj().T
        U[np.abs(U) < 1e-14] = 0
        out.append(Tabulated.of([(sp.csr_array(U), 0)]))
    return out


def _constant_propagators(
    generator: Generator, steps: Steps, tolerance: float
) -> tuple[Propagators, list[Tabulated]]:
    """Return stored exponentials if they are cheaper to apply, and Chebyshev series otherwise."""
    H, n = matrices.as_csr(generator.H.terms()[0]), generator.n
    bound, ones = matrices.norm_bound(H), np.ones((1, 1), complex)
    legs = _legs(steps, merge=True) * (bound > 0)
    durations, kinds = distinct(legs[legs > 0])
    entries = n * n if sp.triu(H, 1).count_nonzero() else n
    series_work = (H.nnz + 4 * n) * (bound * legs.sum() + 6 * len(kinds))
    fits = 40 * entries * len(durations) < limits.SPARE_BYTES
    if fits and entries * len(kinds) < series_work:
        starts, kinds = np.r_[0, np.cumsum(legs > 0)], 1 + len(generator.channels) + kinds
        unitary = Propagators(starts, kinds, np.zeros(0), ones, np.zeros((0, 0)), np.zeros(0, int))
        return unitary, _exponentials(H, durations)
    require_count(bound * legs.sum(), "products with H", _CURE, _MOST_PRODUCTS)
    counts = np.ceil(bound * legs / _LONGEST).astype(int)
    return _chebyshev(
        counts, subdivide(legs, legs, counts)[1], ones, np.array(bound), tolerance
    ), []


def _varying_propagators(generator: Generator, steps: Steps, precision: Precision) -> Propagators:
    """Return the series for Magnus substeps over each half step of a time-dependent H."""
    widths = _legs(steps, merge=False)
    starts = np.c_[steps.starts, steps.middles].ravel()
    turns = widths * generator.H.bound(generator.curves(starts + widths / 2))
    counts = np.ceil(np.maximum(precision.substeps * (turns + 4), turns / _LONGEST))
    require_count(counts.sum(), "substeps to follow the time-dependent H", _CURE)
    starts, widths = subdivide(starts, widths, counts.astype(int))
    values = np.stack([generator.curves(starts + x * widths) for x in MAGNUS_POINTS], axis=1)
    coefficients = (_MIX @ values).reshape(-1, values.shape[2])
    durations = np.repeat(widths / 2, 2)
    return _chebyshev(
        2 * counts.astype(int),
        durations,
        coefficients,
        generator.H.bound(coefficients),
        precision.series,
    )


def propagators(
    generator: Generator, steps: Steps, precision: Precision
) -> tuple[Propagators, list[Tabulated], float]:
    """Return the table of exponentials, any stored matrices, and their error over the run."""
    if generator.H.constant:
        table, found = _constant_propagators(generator, steps, precision.series)
    else:
        table, found = _varying_propagators(generator, steps, precision), []
    left_out = np.abs(table.series) * (np.arange(table.series.shape[1]) >= table.lengths[:, None])
    error = precision.error + (
        0.0 if found or not left_out.size else left_out.sum(axis=1)[table.kinds].sum()
    )
    return table, found, 2 * float(error)  # a ket's error enters its projector twice


class UnitarySteps:
    """The same exponentials as those of the sparse kernel, for an array of columns."""

    def __init__(
        self,
        generator: Generator,
        steps: Steps,
        precision: Precision,
        dense: bool | None,
        single: bool,
    ) -> None:
        """If `single`, the matrices are held in single precision."""
        self.H, self.dense, self.offset = generator.H, dense, 1 + len(generator.channels)
        self.table, found, self.error = propagators(generator, steps, precision)
        self.matrices = [
            DiagonalOperator(U.diagonal()) if matrices.is_diagonal(U) else stored(U)
            for U in (op.terms()[0] for op in found)
        ]
        self._formed: dict[int, Operator] = {}  # by leg, for the blocks that follow
        self.steady = stored(self.H.terms()[0], dense) if self.H.constant and not found else None
        if single:
            self.matrices = [U.in_single() for U in self.matrices]
            self.steady = self.steady and self.steady.in_single()

    def __call__(self, leg: int, columns: np.ndarray) -> np.ndarray:
        first, last = self.table.starts[leg : leg + 2]
        if self.matrices or first == last:
            for kind in self.table.kinds[first:last]:
                columns = self.matrices[kind - self.offset].apply(columns)
            return columns
        if len(columns) > costs.SMALL:
            return self._evolve(first, last, columns)
        if (U := self._formed.get(leg)) is None:
            U = DenseOperator(self._evolve(first, last, np.eye(len(columns), dtype=complex)))
            if len(self._formed) * 16 * U.n**2 < limits.SPARE_BYTES:
                self._formed[leg] = U
        return U.apply(columns)

    def _evolve(self, first: int, last: int, x: np.ndarray) -> np.ndarray:
        for part in range(first, last):
            limits.check_time()
            x = self._series(part, x)
        return x

    def _series(self, part: int, x: np.ndarray) -> np.ndarray:
        H, kind, scale = self.steady, self.table.kinds[part], self.table.scales[part]
        if H is None:
            H = self.H.at(self.table.coefficients[part], self.dense)
        series = self.table.series[kind, : self.table.lengths[kind]]
        series = series * (-1j) ** (np.arange(len(series)) % 4)
        return H.chebyshev_sum(float(scale), series, np.ascontiguousarray(x))
