"""The generator as a real matrix on Hermitian matrices, and its propagators.

The coordinates are those of the dense kernel: entry (i, i), and for i < j sqrt(2) times the real
part of entry (i, j) at (i, j) and of its imaginary part at (j, i).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .. import memory
from ..generator import superoperators
from ..generator.chebyshev import uneven
from ..generator.generator import Generator
from ..generator.matrices import dag, kron
from ..stepping.features import panels
from ..stepping.grid import GAUSS, Steps, distinct, require_count
from . import products

CURE = "Use options={'method': 'sparse'}, or fewer steps."
_CELL_ERROR = 1e-7  # the most in one cell of a time-dependent propagator ...
_TOTAL_ERROR = 1e-3  # ... and in all of them, before the last halving gains a factor of 16


def to_coordinates(matrices: np.ndarray) -> np.ndarray:
    real = np.sqrt(2) * (np.triu(matrices.real) - np.tril(matrices.imag))
    np.einsum("...ii->...i", real)[:] /= np.sqrt(2)
    return real.reshape(len(matrices), -1)


def from_coordinates(x: np.ndarray, n: int) -> np.ndarray:
    square = x.reshape(-1, n, n)
    half = (np.triu(square) - 1j * np.tril(square, -1)) / np.sqrt(2)
    np.einsum("...ii->...i", half)[:] /= np.sqrt(2)
    return half + dag(half)


class Superoperators:
    """The generator in the real coordinates of the kernel, at many times at once."""

    def __init__(self, generator: Generator) -> None:
        self.generator, n = generator, generator.n
        groups = generator.steady_groups()
        memory.require(8.0 * n**4 * (len(groups) + 20), "The dense method's superoperator", CURE)
        # Row (i, j) picks coordinate (i, j) out of a matrix stacked by columns.
        i, j = np.divmod(np.arange(n * n), n)
        own = np.where(i == j, 0.5, np.where(i < j, 1, 1j) / np.sqrt(2))
        places = np.tile(np.arange(n * n), 2), np.r_[j * n + i, i * n + j]
        self._basis = sp.csr_array((np.r_[own, own.conj()], places))
        self._columns = list(groups)
        self._steady = np.zeros((len(groups), n * n, n * n))
        for out, group in zip(self._steady, groups.values()):
            out[:] = self._real(superoperators.join(group).toarray()[None])[0]

    def _real(self, stacked: np.ndarray) -> np.ndarray:
        size = stacked.shape[1]
        for basis in self._basis.conj(), self._basis:
            stacked = (stacked.reshape(-1, size) @ basis.T).reshape(-1, size, size).swapaxes(1, 2)
        return stacked.real

    def at(self, times: np.ndarray, with_hamiltonian: bool) -> np.ndarray:
        generator, one = self.generator, np.eye(self.generator.n)
        coefficients = generator.curves(times)
        out = np.tensordot(coefficients[:, self._columns].real, self._steady, 1)
        rates = generator.rates(coefficients)[:, :, None, None]
        pairs = [(p.X.dense(coefficients), p.Y.dense(coefficients)) for p in generator.couplings]
        for j, op in enumerate(generator.channels):
            if not op.constant:
                L = op.dense(coefficients)
                pairs.append((L, rates[:, j] / 2 * L))
        if not (pairs or with_hamiltonian or generator.tensor):
            return out
        # Only real parts are kept, so half of the generator, doubled, stands for the whole.
        left = -1j * with_hamiltonian * generator.H.dense(coefficients)
        half = kron(one, left - sum(dag(X) @ Y for X, Y in pairs))
        for X, Y in pairs:
            half += kron(X.conj(), Y)
        if generator.tensor:
            half += generator.tensor.dense(coefficients) / 2
        return out + 2 * self._real(half)

    def chunks(self, count: int) -> Iterator[slice]:
        size = max(1, 2**18 // self.generator.n**4)
        return (slice(start, start + size) for start in range(0, count, size))

    def decay_rates(self, times: np.ndarray) -> np.ndarray:
        """At each time, the rates at which the dissipator shrinks or stretches things."""
        if self.generator.steady_channels and len(times) > 1:
            return np.broadcast_to(self.decay_rates(times[:1]), (len(times), self.generator.n**2))
        out = np.zeros((len(times), self.generator.n**2))
        for part in self.chunks(len(times)):
            D = self.at(times[part], with_hamiltonian=False)
            out[part] = np.abs(np.linalg.eigvalsh(D + D.swapaxes(1, 2))) / 2
        return out


def _exponentials(exponents: np.ndarray) -> np.ndarray:
    """By scaling and squaring. SciPy would loop over thousands of small matrices in Python."""
    halvings = np.ceil(np.log2(np.maximum(8 * np.abs(exponents).sum(axis=1).max(axis=1), 1)))
    scaled = exponents / 2 ** halvings[:, None, None]
    out = one = np.eye(exponents.shape[1])
    for order in range(9, 0, -1):  # at a norm of 1/8, the next term is rounding
        out = one + scaled @ out / order
    for done in range(int(halvings.max(initial=0))):
        out[halvings > done] = np.linalg.matrix_power(out[halvings > done], 2)
    return out


def _magnus(source: Superoperators, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Fourth-order propagators, or second-order ones where the correction could overflow."""
    a, b = (widths[:, None, None] * source.at(starts + x * widths, True) for x in GAUSS)
    turn = np.sqrt(3) / 12 * (b @ a - a @ b)
    turn[np.abs(turn).max(axis=(1, 2)) > 1] = 0
    return _exponentials((a + b) / 2 + turn)


def _refine(
    source: Superoperators, starts: np.ndarray, widths: np.ndarray, whole: np.ndarray, span: float
) -> np.ndarray:
    """Halve each interval until that no longer changes its propagator."""
    for part in source.chunks(len(starts)):
        t, h = starts[part], widths[part] / 2
        first, second = _magnus(source, t, h), _magnus(source, t + h, h)
        errors = np.abs(second @ first - whole[part]).max(axis=(1, 2))
        bad = errors > 1e-11 + np.minimum(_CELL_ERROR, _TOTAL_ERROR * h / span)
        bad &= h > 16 * np.spacing(np.abs(t))
        if bad.any():
            first[bad] = _refine(source, t[bad], h[bad], first[bad], span)
            second[bad] = _refine(source, (t + h)[bad], h[bad], second[bad], span)
        whole[part] = second @ first
    return whole


def _varying_propagators(source: Superoperators, steps: Steps) -> np.ndarray:
    generator = source.generator
    edges = np.append(steps.starts, steps.starts[-1] + steps.widths[-1])
    cells = panels(generator, edges, 0.1, with_hamiltonian=True)
    starts, widths = cells[:-1], np.diff(cells)
    if not generator.H.constant:
        require_count(
            widths @ generator.H.bound(generator.curves(starts + widths / 2)),
            "substeps to follow the phases of the time-dependent H",
            "Move to a rotating frame, or shorten tlist.",
        )
    owners = np.searchsorted(edges, starts, "right") - 1
    out = np.tile(np.eye(generator.n**2), (len(steps), 1, 1))
    for part in source.chunks(len(starts)):
        t, h = starts[part], widths[part]
        pieces = _refine(source, t, h, _magnus(source, t, h), edges[-1] - edges[0])
        for owner, piece in zip(owners[part], pieces):
            out[owner] = piece @ out[owner]
    return out


class Exact(NamedTuple):
    propagators: np.ndarray
    rows: np.ndarray  # for each step, which of them
    slack: float  # the negative probability that their error can cause


def exact_propagators(source: Superoperators, steps: Steps) -> Exact:
    generator, (widths, rows) = source.generator, distinct(steps.widths)
    count = len(widths) if generator.constant else len(steps)
    memory.require(24.0 * count * generator.n**4, f"Holding {count:,} dense propagators", CURE)
    if not generator.constant and len(steps):
        return Exact(_varying_propagators(source, steps), np.arange(count), 3 * _CELL_ERROR)
    exponents = widths[:, None, None] * source.at(np.zeros(1), with_hamiltonian=True)
    slack = 10 * generator.precision + 1e-14 * np.abs(exponents).max(initial=0.0)
    with np.errstate(over="ignore", invalid="ignore"):  # the run reports when its states overflow
        propagators = scipy.linalg.expm(exponents) if len(steps) else exponents
    return Exact(np.ascontiguousarray(propagators), rows, slack)


def preparation_seconds(generator: Generator, times: np.ndarray, steps: float) -> float:
    """Roughly, for `exact_propagators` and the rates."""
    n, span = generator.n, times[-1] - times[0]
    product = 2 * products.FLOP * n**6 + 4e-9 * n**4
    if generator.constant:
        kinds = len(distinct(np.diff(np.unique(times)))[0])
        return (15 + 20 * kinds) * product
    radians = span * generator.H.bound(generator.curves(times[0] + span * uneven(16))).mean()
    return (
        45
        * product
        * max(steps + len(generator.curves.breaks), 12 * radians * (not generator.H.constant))
    )
