"""This module builds the Redfield terms of an equation over one stretch of time.

Without memory, Y_ab = X_ab Gamma(E_b - E_a) in the eigenbasis that H has at the time. The real part
of Gamma is half the spectrum, and its imaginary part gives the Lamb shift. If H is constant,
everything is worked out in its eigenbasis, and stays there.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import limits
from ..errors import if_it_takes
from ..generator import dissipator, superoperators
from ..generator.curves import Signal, choose_breaks, probe_times
from ..generator.dissipator import Pairs
from ..generator.matrices import (
    Matrix,
    Snapshot,
    as_array,
    dag,
    diagonalised,
    is_hermitian,
    kron,
    norm,
    random_elements,
    rotated,
)
from ..generator.polynomials import jittered, nodes
from ..generator.tabulated import Tabulated
from ..generator.terms import Pair, Tensor, Term
from ..inputs.baths import Bath, Spectrum
from ..inputs.environments import WARNING_LEVEL
from ..inputs.equation import Equation
from ..inputs.table import COMPUTED, Table
from ..limits import chunks, in_chunks
from ..rounding import ROUNDING
from . import secular
from .levels import Levels
from .memory import CoupledBath, Memory, moving_memories, steady_memories
from .readings import History, Reading

_SPECTRUM_CALLS = 2**19  # calls of a time-dependent spectrum that may be spent on probes
TOLERANCE = (
    1e-6  # what the tables of the baths may add to the state: a tenth of the full rank's aim
)
_FEW_TERMS = 6  # up to so many, the terms of a secular tensor are each split into channels
MEMORY_PRECISION = 1e-6  # what the table of a Y with memory leaves unknown, with a margin
# Of a spectrum's height, below which Y is not followed in proportion to itself.
_SPECTRUM_FLOOR = 1e-2


class Terms(NamedTuple):
    """These are the terms that the baths add to a generator.

    Each part of `channels` is keyed by the column of its rate's curve.
    """

    terms: Sequence[Term]
    channels: dict[int, Snapshot]
    error_rate: float = 0.0  # at which their tables, or the splitting, can change the state


def exact_bytes(n: int, baths: int) -> float:
    """Return the memory needed for the eigenvectors of H, and for X and Y in that basis."""
    return 24.0 * (3 + 2 * baths) * n**2


def cleaned(X: np.ndarray) -> np.ndarray:
    """Return the matrix with the entries that are only rounding set to zero."""
    sizes = np.abs(X)
    return np.where(sizes > ROUNDING * sizes.max(axis=(-1, -2), keepdims=True), X, 0)


class Redfield:
    """This class builds X and Y of every bath from the eigenstates of the whole H.

    `assemble` asks it for the `breaks` in time that the baths need, then lets it `enter` its
    terms into the table, and last calls `report` for their error.
    """

    def __init__(
        self,
        equation: Equation,
        tlist: np.ndarray,
        breaks: np.ndarray,
        probes: int,
        history: History | None = None,
        tolerance: float = TOLERANCE,
        place: int = 0,
        whole: float = 0.0,
    ) -> None:
        """Diagonalise H, and check the baths.

        breaks: times between which H and the couplings are polynomials.
        probes: at how many times a spectrum is searched for a dependence on time.
        history: what the baths remember. It is read, and brought up to date.
        tolerance: the error in the state that the tables of the baths may cause.
        place: the number by which the history knows the first of this equation's spectra.
        whole: the size of a larger H, if this one is a window of it.
        """
        self.H, self.approximation, self.tolerance = equation.H, equation.approximation, tolerance
        self.n, self.tlist, self.probes = self.H.constant.shape[0], tlist, probes
        self.history, self.span = history or History(), float(np.ptp(tlist))
        limits.require(
            exact_bytes(self.n, len(equation.baths)),
            "Diagonalising H for a_ops",
            if_it_takes(
                "window",
                "If H is constant and made of subsystems, pass window='auto' and sec_cutoff=-1. "
                "Otherwise truncate the space, or give the dissipation as channels.",
                "Truncate the space.",
            ),
        )
        self.levels = Levels(self.H, tlist, breaks, whole)
        self.basis = self.levels.basis
        self.energies = self.levels.energies
        self.band = self.levels.band
        shifted = self.approximation.lamb_shift
        readings = {
            given: Reading(given, k, shifted, self.levels, self.history)
            for k, given in enumerate(dict.fromkeys(b.spectrum for b in equation.baths), place)
        }
        self.baths = [b._replace(spectrum=readings[b.spectrum].spectrum) for b in equation.baths]
        self.readings = {reading.spectrum: reading for reading in readings.values()}
        self.timed = {s: self.levels.depends_on_time(s, probes) for s in self.readings}
        for bath in self.baths:
            if self.timed[bath.spectrum] and (shifted or self.approximation.bath_memory):
                raise ValueError(
                    f"The spectrum of {bath.name} depends on time, but the Lamb shift and the "
                    "memory need a stationary bath. Move the dependence on time into its coupling."
                )
            if self.timed[bath.spectrum] and not (self.H.varies or bath.evolving):
                raise ValueError(
                    f"The spectrum of {bath.name} depends on time, which brmesolve ignores when H "
                    "and the coupling are plain Qobj. Pass the coupling as qutip.QobjEvo(op) to "
                    "follow it."
                )
        self.varies = self.H.varies or any(self.timed.values())
        self.constant = not (self.varies or any(bath.coupling.varies for bath in self.baths))
        self._memories: list[Memory] = []
        self._given_breaks = breaks

    @cached_property
    def breaks(self) -> np.ndarray:
        """The breaks that were given, together with those that the baths need."""
        if not self.span:
            return self._given_breaks
        refine = self._refine_for_memory if self.approximation.bath_memory else self._refine
        return refine(self._given_breaks)

    def _gamma(self, spectrum: Spectrum, t: float, gaps: np.ndarray) -> np.ndarray:
        return self.readings[spectrum].gamma(t, gaps)

    def _in_eigenbasis(self, X: Matrix) -> Matrix:
        return X if self.basis is None else cleaned(rotated(X, self.basis))

    def _dressed(self, X: Matrix, spectrum: Spectrum) -> Matrix:
        """Return Y for a constant H and spectrum. S is evaluated only where X has an element."""
        energies, t = self.energies[0], float(self.tlist[0])
        if sp.issparse(X):
            rows, columns = np.repeat(np.arange(self.n), np.diff(X.indptr)), X.indices
            gamma = self._gamma(spectrum, t, energies[columns] - energies[rows])
            return sp.csr_array((X.data * gamma, X.indices, X.indptr), shape=X.shape)
        Y = X.astype(complex if self.approximation.lamb_shift else X.dtype)
        for part in chunks(self.n, self.n):
            used = X[part] != 0
            Y[part][used] *= self._gamma(spectrum, t, (energies - energies[part, None])[used])
        return Y

    def _coupling(self, bath: Bath, times: np.ndarray) -> np.ndarray:
        X = bath.coupling.dense(times if bath.coupling.varies else times[:1])
        X = X if self.basis is None else cleaned(dag(self.basis) @ X @ self.basis)
        return np.broadcast_to(X, (len(times), self.n, self.n))

    def instant(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, Pairs]:
        """Return at each time the energies, any moving eigenvectors, and X and Y in that basis."""
        energies, vectors = np.repeat(self.energies[:1], len(times), axis=0), None
        if self.H.varies:
            eigenvalues, vectors = diagonalised(np.linalg.eigh, self.H.dense(times))
            energies = self.levels.merged(eigenvalues)
        gaps, pairs = self.levels.gaps(energies), []
        for bath in self.baths:
            X = self._coupling(bath, times)
            X = cleaned(X if vectors is None else dag(vectors) @ X @ vectors)
            Y, used = X.copy(), X != 0
            if self.timed[bath.spectrum]:
                for k, t in enumerate(times.tolist()):
                    Y[k][used[k]] *= self._gamma(bath.spectrum, t, gaps[k][used[k]])
            else:
                Y[used] *= self._gamma(bath.spectrum, times[0], gaps[used])
            pairs.append((X, Y))
        return energies, vectors, pairs

    def pairs(self, times: np.ndarray) -> np.ndarray:
        """Return X and Y without memory, of shape (times, baths, 2, n, n), in `basis`."""
        _, vectors, pairs = self.instant(times)
        inner: np.ndarray = np.array(pairs)
        return np.moveaxis(inner if vectors is None else vectors @ inner @ dag(vectors), 2, 0)

    def tensors(self, times: np.ndarray) -> np.ndarray:
        """Return the secular superoperator at each time, in `basis`."""
        energies, vectors, pairs = self.instant(times)
        kept, indices = self._kept(energies), dissipator.all_indices(self.n)
        tensors = dissipator.elements(pairs, dissipator.loss(pairs), indices).reshape(kept.shape)
        tensors *= kept
        if vectors is None:
            return tensors
        rotation = kron(vectors.conj(), vectors)
        return rotation @ tensors @ dag(rotation)

    def _kept(self, energies: np.ndarray) -> np.ndarray:
        return secular.kept_terms(energies, self.secular_width(energies))

    def secular_width(self, energies: np.ndarray) -> np.ndarray:
        return secular.width(energies, self.approximation.sec_cutoff, self.levels.resolution)

    def _refine(self, breaks: np.ndarray) -> np.ndarray:
        """Add breaks until Y and any secular tensor are polynomials between them."""
        signals, probes = [], [probe_times(self.tlist, 1)]
        if self.varies:
            for spectrum, timed in self.timed.items():
                if timed:
                    count = max(self.probes // 8, _SPECTRUM_CALLS // self.n**2)
                    probes.append(
                        probe_times(
                            self.tlist, min(count, self.probes) if self.n > 4 else self.probes
                        )
                    )
                elif self.H.varies:
                    probes.append(self.levels.crossings(spectrum, self.probes))
            size = 2 * len(self.baths) * self.n**2
            signals.append(self._signal(lambda t: self.pairs(t)[:, :, 1], size, probes, 1))
        if self.approximation.secular and not self.constant:
            secular.require_room(self.n, 16.0 * self.n**4)
            signals.append(self._signal(self.tensors, self.n**4, probes[:1], 2))
            if self.H.varies:
                breaks = np.union1d(breaks, secular.changes(self._signature, breaks))
        return choose_breaks(signals, self.tlist, breaks)

    def _signature(self, times: np.ndarray) -> np.ndarray:
        """Return a number that changes when the set of secular terms does."""
        labels = np.random.default_rng(0).integers(2**20, size=self.n**4).astype(float)
        return in_chunks(
            times, self.n**4, lambda t: self._kept(self.levels.at(t)).reshape(len(t), -1) @ labels
        )

    def _signal(
        self, function: Callable[..., np.ndarray], size: int, probes: list[np.ndarray], power: int
    ) -> Signal:
        """Return a signal that follows a matrix function of time.

        Its floor is a share of the size that it would have if each spectrum had its greatest value
        everywhere.
        """
        times = self.tlist[0] + self.span * jittered(8)
        floor = 1e-300
        frequencies = self.levels.bohr[:: 1 + len(self.levels.bohr) // 8, :64].ravel()
        for bath in self.baths:
            with np.errstate(all="ignore"):
                heights = np.abs(bath.spectrum.function(times[4], frequencies))
            X = np.linalg.norm(bath.coupling.dense(times), axis=(1, 2)).mean()
            floor += _SPECTRUM_FLOOR * X**power * heights[np.isfinite(heights)].max(initial=0.0)
        evaluate = partial(in_chunks, size=size, function=lambda t: random_elements(function(t)))
        return Signal("A spectrum in a_ops", evaluate, np.unique(np.concatenate(probes)), floor)

    @cached_property
    def _strengths(self) -> list[float]:
        """For each bath, the rate at which a Gamma of 1 can change the state: 4 |X|^2."""
        times = nodes(self._given_breaks)
        found = []
        for X in (bath.coupling for bath in self.baths):
            size = norm(X.constant)
            if X.varies:
                sums = in_chunks(times, self.n**2, lambda t, X=X: np.abs(X.dense(t)).sum(axis=1))
                size = sums.max()
            found.append(4 * float(size) ** 2)
        return found

    def _refine_for_memory(self, breaks: np.ndarray) -> np.ndarray:
        """Work out each bath's memory, and add the breaks that it needs."""
        # Half of the tolerance goes to the tables of C, and half to what is made of them.
        tolerance = self.tolerance / (2 * sum(self._strengths) + 1e-300)
        baths = [
            CoupledBath(bath.name, partial(self._coupling, bath), self.readings[bath.spectrum])
            for bath in self.baths
        ]
        if self.constant:
            self._memories = steady_memories(baths, self.levels, self.history, tolerance)
        else:
            self._memories = moving_memories(baths, self.levels, self.history, tolerance, breaks)
        for memory in self._memories:
            breaks = memory.refine(breaks)
        return breaks

    def report(self) -> float:
        """Warn of what the baths' data leave out. Returns the rate at which their errors act."""
        elapsed, rate = np.inf, 0.0
        if self.approximation.bath_memory:
            if not self._memories:
                return rate
            elapsed = self.tlist[-1] - self.history.origin
        for k, bath in enumerate(self.baths):
            reading = self.readings[bath.spectrum]
            reading.warn_of_range()
            if error := reading.error(elapsed) + (self._memories[k].error if self._memories else 0):
                rate += error * self._strengths[k]
                reading.warn_of_error(error, self._strengths[k], elapsed)
            if bath.spectrum.in_time:
                most = WARNING_LEVEL * self.tolerance / TOLERANCE
                reading.warn_of_tmax(most, self._strengths[k], elapsed)
        return rate

    def _read_coupling(self, bath: Bath, table: Table) -> Tabulated:
        X, values = Tabulated.of(table.read(bath.coupling)), table.values
        if (
            bath.hermitian
            and not is_hermitian([X.sparse(values[k]) for k in X.spanning_rows(values)]).all()
        ):
            raise ValueError(
                f"The coupling of {bath.name} is not Hermitian. Give the whole of it, such as "
                "a + a.dag()."
            )
        return X.mapped(self._in_eigenbasis)

    def couplings(self, table: Table) -> list[Pair]:
        """Return X and Y of each bath, if H and the spectra are constant and there is no memory."""
        Xs = [self._read_coupling(bath, table) for bath in self.baths]
        return [
            Pair(X, X.mapped(partial(self._dressed, spectrum=bath.spectrum)))
            for X, bath in zip(Xs, self.baths)
        ]

    def steady_tensor(self, couplings: list[Pair]) -> sp.csr_array:
        """Return the secular superoperator of these constant couplings, in `basis`."""
        pairs = [(as_array(c.X.terms()[0]), as_array(c.Y.terms()[0])) for c in couplings]
        return secular.sparse_tensor(self.energies[0], pairs, self.secular_width(self.energies[0]))

    def enter(self, table: Table, keep_tensor: bool = False) -> Terms:
        """Tabulate the terms, at the nodes of `breaks`. See `assemble` for `keep_tensor`."""
        if self.approximation.secular and self.constant:
            return self._steady_secular(self.couplings(table), keep_tensor)
        if not (self.varies or self.approximation.secular or self.approximation.bath_memory):
            return Terms(self.couplings(table), {})
        Xs, times = [self._read_coupling(bath, table) for bath in self.baths], table.times
        if self.approximation.bath_memory:
            Ys = [memory.tabulate(table) for memory in self._memories]
            return Terms(list(map(Pair, Xs, Ys or [X.mapped(lambda x: 0 * x) for X in Xs])), {})
        if self.approximation.secular:
            return self._varying_secular(table)
        size = len(self.baths) * self.n**2
        stacks = (self.pairs(times[part])[:, :, 1] for part in chunks(len(times), size))
        pairs = list(map(Pair, Xs, table.tabulate_each("a_ops", stacks)))
        values = table.values
        # An error dY enters four terms of the dissipator, each of which is up to |X| |dY|.
        rates = (4 * (pair.X.bound(values) * pair.Y.bound(values)).max() for pair in pairs)
        return Terms(pairs, {}, error_rate=COMPUTED * sum(rates))

    def _varying_secular(self, table: Table) -> Terms:
        times = table.times
        stacks = (self.tensors(times[part]) for part in chunks(len(times), self.n**4))
        tensor = table.tabulate("the secular terms of a_ops", stacks, real=True)
        error = COMPUTED * tensor.bound(table.values).max()
        if len(tensor.columns) > _FEW_TERMS:
            return Terms([Tensor(tensor)], {}, error)
        parts = map(superoperators.split, map(sp.csr_array, tensor.terms()))
        return Terms([], dict(zip(tensor.columns.tolist(), parts)), error_rate=error)

    def _steady_secular(self, couplings: list[Pair], keep_tensor: bool) -> Terms:
        if keep_tensor:
            return Terms([Tensor(Tabulated.of([(self.steady_tensor(couplings), 0)]))], {})
        # There is up to one channel for each transition, as dense as the eigenvectors are.
        spread = 1 if self.basis is None else np.count_nonzero(self.basis) / self.n
        links = np.count_nonzero(sum(np.abs(as_array(c.X.terms()[0])) for c in couplings))
        secular.require_room(self.n, float(links * max(self.n, spread**2)))
        tensor = self.steady_tensor(couplings)
        return Terms(
            [], {0: superoperators.split(tensor)}, error_rate=superoperators.rounding(tensor)
        )
