"""Tables for the dense kernel: one propagator of the master equation for each step."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .. import memory
from ..generator import superoperators
from ..generator.generator import Generator
from ..stepping.features import panels
from ..stepping.grid import GAUSS, Steps, distinct, lay_steps, require_count
from .block import Block
from .kernels import dense, qubit, scalars
from .kernels.lanes import allocate
from .streams import substream

_CURE = "Use options={'method': 'sparse'}, or fewer steps."


class Superoperators:
    """The generator in the real coordinates of the kernel, at many times at once."""

    def __init__(self, generator: Generator) -> None:
        self.generator, n = generator, generator.n
        groups = generator.steady_groups()
        memory.require(8.0 * n**4 * (len(groups) + 20), "The dense method's superoperator", _CURE)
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

    def _kron(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        size = self.generator.n**2
        return (a[..., :, None, :, None] * b[..., None, :, None, :]).reshape(-1, size, size)

    def at(self, times: np.ndarray, with_hamiltonian: bool) -> np.ndarray:
        generator, one = self.generator, np.eye(self.generator.n)
        coefficients = generator.curves(times)
        out = np.tensordot(coefficients[:, self._columns].real, self._steady, 1)
        varying = [j for j, op in enumerate(generator.channels) if not op.constant]
        if not (varying or with_hamiltonian):
            return out
        left, rest = -1j * with_hamiltonian * generator.H.dense(coefficients), 0
        rates = generator.rates(coefficients)[:, :, None, None]
        for j in varying:
            L = generator.channels[j].dense(coefficients)
            left = left - 0.5 * rates[:, j] * L.conj().swapaxes(1, 2) @ L
            rest = rest + self._kron(rates[:, j] * L.conj(), L)
        return out + self._real(rest + self._kron(one, left) + self._kron(left.conj(), one))

    def chunks(self, count: int) -> Iterator[slice]:
        size = max(1, 2**18 // self.generator.n**4)
        return (slice(start, start + size) for start in range(0, count, size))

    def decay_rates(self, times: np.ndarray) -> np.ndarray:
        """At each time, the fastest rate at which the dissipator shrinks or stretches anything."""
        if self.generator.steady_channels and len(times) > 1:
            return np.repeat(self.decay_rates(times[:1]), len(times))
        out = np.zeros(len(times))
        for part in self.chunks(len(times)):
            D = self.at(times[part], with_hamiltonian=False)
            out[part] = np.abs(np.linalg.eigvalsh(D + D.swapaxes(1, 2))).max(axis=1) / 2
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
        bad = errors > 1e-11 + np.minimum(1e-7, 1e-3 * h / span)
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


class Dense:
    name = "dense"
    vectors = 1

    def __init__(self, source: Superoperators, steps: Steps) -> None:
        generator = self.generator = source.generator
        self.n, self.steps, self.cost = generator.n, steps, self.estimate(generator)
        widths, rows = distinct(steps.widths)
        count = len(widths) if generator.constant else len(steps)
        memory.require(24.0 * count * self.n**4, f"Holding {count:,} dense propagators", _CURE)
        if generator.constant or not len(steps):
            exponents = widths[:, None, None] * source.at(np.zeros(1), with_hamiltonian=True)
            propagators = scipy.linalg.expm(exponents) if len(steps) else exponents
            slack = 10 * generator.precision + 1e-14 * np.abs(exponents).max(initial=0.0)
        else:
            propagators, rows, slack = _varying_propagators(source, steps), np.arange(count), 3e-7

        watched = len(steps) if generator.signed and not generator.steady_channels else 1
        # A hair after each start, to be on this step's side of a jump.
        times = (steps.starts + 1e-9 * steps.widths)[:watched]
        dissipators = np.zeros((len(times), self.n**2, self.n**2))
        for part in source.chunks(len(times)):
            dissipators[part] = source.at(times[part], with_hamiltonian=False)
        sizes = np.abs(dissipators).max(axis=(1, 2))
        usual = np.average(sizes, weights=steps.widths[:watched]) if len(steps) else 0.0
        self.tables = dense.Tables(
            steps.starts,
            steps.widths,
            rows,
            np.ascontiguousarray(propagators),
            dissipators,
            generator.precision * (sizes + usual) + 1e-290,
            slack,
            generator.signed,
        )

    @staticmethod
    def estimate(generator: Generator) -> float:
        n = generator.n
        return 5e-9 if n == 2 else (1 + generator.signed / 2) * (2.5e-9 * n**3 + 5e-11 * n**4)

    def advance(self, block: Block, first: int, last: int, strict: bool) -> bool:
        common = block.states, block.scalars, self.tables, first, last, block.clock, strict
        if self.n == 2:
            finished = qubit.advance(*common)
        else:
            finished = dense.advance(*common, allocate(2, self.n, self.n, 2), allocate(self.n**2))
        if not finished and (block.read(scalars.WEIGHT) != 1).any():
            self._locate(block)
        return finished

    def _locate(self, block: Block) -> None:
        """W turned negative only inside a step. Retake it in parts, to stop where that happens."""
        t, ket, _ = block.violation()
        span = np.array([t, t + self.steps.widths[np.searchsorted(self.steps.starts, t)]])
        finer = Dense(Superoperators(self.generator), lay_steps(span, span, 32 / np.ptp(span)))
        trial = Block(substream(block.keys[:1], np.arange(256)), np.ones(1), ket[None])
        if not finer.advance(trial, 0, len(finer.steps), True):
            vars(block).update(vars(trial))
