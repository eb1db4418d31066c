"""The Redfield terms of an equation over one stretch of time.

Without memory, Y_ab = X_ab Gamma(E_b - E_a) in the eigenbasis that H has at the time. The real part
of Gamma is half the spectrum, and its imaginary part gives the Lamb shift. If H is constant,
everything is worked out in its eigenbasis, and stays there.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import limits
from ..generator import superoperators
from ..generator.chebyshev import Curves, Signal, choose_breaks, nodes, probe_times, uneven
from ..generator.generator import Coupling
from ..generator.matrices import (
    Matrix,
    Snapshot,
    as_array,
    dag,
    is_hermitian,
    kron,
    rotated,
)
from ..generator.operator import Operator
from ..inputs.baths import Bath, Spectrum
from ..inputs.equation import Equation
from ..inputs.table import Table, chunks, in_chunks, sketch
from ..rounding import ROUNDING
from . import secular
from .correlation import Exponents, exponents
from .levels import Levels
from .memory import TOLERANCE, History, closed_form, convolve, memory_breaks

_PROBING = 2**19  # calls of a time-dependent spectrum that may be spent on probes
_FOR_EVER = 1e6  # in periods of the system, for a fit that has no last time
_UNDAMPED = 1e-8  # of the band, for an exponent whose decay is no larger
_FEW_TERMS = 6  # up to so many, the terms of a secular tensor are each split into channels
MEMORY_PRECISION = 1e-6  # what the table of a Y with memory leaves unknown, with a margin
_FAINT = 1e-2  # of a spectrum's height, below which Y is not followed in proportion to itself


class Terms(NamedTuple):
    """What the baths add to a generator. Each part of `channels` is keyed by its rate's curve."""

    couplings: list[Coupling]
    channels: dict[int, Snapshot]
    tensor: Operator | None = None


def _cleaned(X: np.ndarray) -> np.ndarray:
    sizes = np.abs(X)
    return np.where(sizes > ROUNDING * sizes.max(axis=(-1, -2), keepdims=True), X, 0)


class Redfield:
    def __init__(
        self,
        equation: Equation,
        tlist: np.ndarray,
        breaks: np.ndarray,
        probes: int,
        history: History | None = None,
    ) -> None:
        """`breaks` resolve H and the couplings. A `history` is read, and brought up to date."""
        self.H, self.baths, self.approximation = equation.H, equation.baths, equation.approximation
        self.n, self.tlist, self.probes = self.H.constant.shape[0], tlist, probes
        self.history, self.span = history, float(np.ptp(tlist))
        limits.require(
            24.0 * (3 + 2 * len(self.baths)) * self.n**2,
            "Diagonalising H for a_ops",
            "Truncate the space, or give the dissipation as channels in sc_ops.",
        )
        self.levels = Levels(self.H, tlist, breaks, self.approximation.secular)
        self.basis, self.energies, self.band = (
            self.levels.basis,
            self.levels.energies,
            self.levels.band,
        )
        self.fits = self._fit()
        spectra = dict.fromkeys(bath.spectrum for bath in self.baths)
        self.timed = {
            spectrum: self.levels.depends_on_time(spectrum, probes) for spectrum in spectra
        }
        for bath in self.baths:
            if self.timed[bath.spectrum] and not (self.H.varies or bath.evolving):
                raise ValueError(
                    f"The spectrum of {bath.name} depends on time, which brmesolve ignores when H "
                    "and the coupling are plain Qobj. Pass the coupling as qutip.QobjEvo(op) to "
                    "follow it."
                )
        self.varies = self.H.varies or any(self.timed.values())
        self.constant = not (self.varies or any(bath.coupling.varies for bath in self.baths))
        self.breaks = self._refine(breaks)

    def _fit(self) -> dict[Spectrum, Exponents]:
        spectra = list(dict.fromkeys(bath.spectrum for bath in self.baths))
        markovian = not self.approximation.bath_memory
        if markovian and not self.approximation.lamb_shift:
            return {}
        if self.history and self.history.exponents:
            return dict(zip(spectra, self.history.exponents))
        endless = markovian or self.history is not None or not self.span
        span = _FOR_EVER / self.band if endless else self.span
        return {spectrum: exponents(spectrum, self.band, span, markovian) for spectrum in spectra}

    def _gamma(self, spectrum: Spectrum, t: float, gaps: np.ndarray) -> np.ndarray:
        if not self.fits:
            return spectrum(t, gaps) / 2
        fitted = self.fits[spectrum].gamma(gaps)
        # From a correlation function QuTiP has the spectrum only by a coarse Fourier transform.
        return (
            fitted if hasattr(spectrum.source, "tMax") else spectrum(t, gaps) / 2 + 1j * fitted.imag
        )

    def _turned(self, X: Matrix) -> Matrix:
        return X if self.basis is None else _cleaned(rotated(X, self.basis))

    def _dressed(self, X: Matrix, spectrum: Spectrum) -> Matrix:
        """Y, for a constant H and spectrum. The spectrum is asked only where X has an element."""
        energies, t = self.energies[0], float(self.tlist[0])
        if sp.issparse(X):
            rows, columns = np.repeat(np.arange(self.n), np.diff(X.indptr)), X.indices
            gamma = self._gamma(spectrum, t, energies[columns] - energies[rows])
            return sp.csr_array((X.data * gamma, X.indices, X.indptr), shape=X.shape)
        Y = X.astype(complex if self.fits else X.dtype)
        for part in chunks(self.n, self.n):
            used = X[part] != 0
            Y[part][used] *= self._gamma(spectrum, t, (energies - energies[part, None])[used])
        return Y

    def _coupling(self, bath: Bath, times: np.ndarray) -> np.ndarray:
        X = bath.coupling.dense(times if bath.coupling.varies else times[:1])
        X = X if self.basis is None else dag(self.basis) @ X @ self.basis
        return np.broadcast_to(X, (len(times), self.n, self.n))

    def instant(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, secular.Pairs]:
        """At each time the energies, the eigenvectors if they move, and X and Y between those."""
        energies, vectors = np.repeat(self.energies[:1], len(times), axis=0), None
        if self.H.varies:
            energies, vectors = np.linalg.eigh(self.H.dense(times))
        gaps, pairs = self.levels.gaps(energies), []
        for bath in self.baths:
            X = self._coupling(bath, times)
            X = _cleaned(X if vectors is None else dag(vectors) @ X @ vectors)
            Y, used = X.copy(), X != 0
            if self.timed[bath.spectrum]:
                for k, t in enumerate(times.tolist()):
                    Y[k][used[k]] *= self._gamma(bath.spectrum, t, gaps[k][used[k]])
            else:
                Y[used] *= self._gamma(bath.spectrum, times[0], gaps[used])
            pairs.append((X, Y))
        return energies, vectors, pairs

    def pairs(self, times: np.ndarray) -> np.ndarray:
        """Without memory, X and Y of shape (times, baths, 2, n, n), in `basis`."""
        _, vectors, pairs = self.instant(times)
        inner: np.ndarray = np.array(pairs)
        return np.moveaxis(inner if vectors is None else vectors @ inner @ dag(vectors), 2, 0)

    def tensors(self, times: np.ndarray) -> np.ndarray:
        """The secular superoperator at each time, in `basis`."""
        energies, vectors, pairs = self.instant(times)
        tensors = secular.dense_tensors(pairs, self._kept(energies))
        if vectors is None:
            return tensors
        rotation = kron(vectors.conj(), vectors)
        return rotation @ tensors @ dag(rotation)

    def _kept(self, energies: np.ndarray) -> np.ndarray:
        resolution = self.levels.resolution * self.H.varies
        return secular.kept_terms(energies, self.approximation.sec_cutoff, resolution)

    def _refine(self, breaks: np.ndarray) -> np.ndarray:
        if not self.span:
            return breaks
        if self.approximation.bath_memory:
            return self._refine_for_memory(breaks)
        signals, probes = [], [probe_times(self.tlist, 1)]
        if self.varies:
            for spectrum, timed in self.timed.items():
                if timed:
                    count = max(self.probes // 8, _PROBING // self.n**2)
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
        """A number that changes when the set of secular terms does."""
        labels = np.random.default_rng(0).integers(2**20, size=self.n**4).astype(float)
        return in_chunks(
            times, self.n**4, lambda t: self._kept(self.levels.at(t)).reshape(len(t), -1) @ labels
        )

    def _signal(
        self, function: Callable[..., np.ndarray], size: int, probes: list[np.ndarray], power: int
    ) -> Signal:
        """Its floor is what it would be if the spectrum had its greatest value everywhere."""
        times = self.tlist[0] + self.span * uneven(8)
        floor, frequencies = (
            1e-300,
            self.levels.bohr[:: 1 + len(self.levels.bohr) // 8, :64].ravel(),
        )
        for bath in self.baths:
            with np.errstate(all="ignore"):
                heights = np.abs(bath.spectrum.function(times[4], frequencies))
            X = np.linalg.norm(bath.coupling.dense(times), axis=(1, 2)).mean()
            floor += _FAINT * X**power * heights[np.isfinite(heights)].max(initial=0.0)
        evaluate = partial(in_chunks, size=size, function=lambda t: sketch(function(t)))
        return Signal("A spectrum in a_ops", evaluate, np.unique(np.concatenate(probes)), floor)

    def _refine_for_memory(self, breaks: np.ndarray) -> np.ndarray:
        ops = [op for op in (self.H, *(bath.coupling for bath in self.baths)) if op.varies]
        jumps = np.zeros(0)
        if ops:
            seen = [
                in_chunks(nodes(breaks), self.n**2, lambda t, op=op: sketch(op.dense(t)))
                for op in ops
            ]
            curves = Curves.through(breaks, np.column_stack([np.ones(len(seen[0])), *seen]))
            jumps = curves.jumps(np.r_[0, 1 / (curves.peaks[1:] + 1e-300)])
        together = Exponents(*map(np.concatenate, zip(*self.fits.values())))
        return memory_breaks(breaks, jumps, together, self.band, self.constant and not self.history)

    def _remembered(self, table: Table) -> list[Operator]:
        H = self.H.dense if self.H.varies else self.energies[0] - self.energies.mean()
        basis, found, integrals = np.eye(self.n) if self.basis is None else self.basis, [], []
        for k, bath in enumerate(self.baths):
            fit = self.fits[bath.spectrum]
            X, name = partial(self._coupling, bath), f"the memory of {bath.name}"
            # Without damping, the closed form would divide by zero at a resonance.
            damped = fit.nu.real.min(initial=np.inf) > _UNDAMPED * self.band
            if self.constant and damped and not self.history:
                fixed = X(self.tlist[:1])[0]
                found.append(closed_form(self.energies[0], fixed, fit, table, self.tlist[0], name))
                continue
            limits.require(
                48.0 * len(fit.c) * self.n**2,
                f"The memory of {bath.name}",
                "Truncate the space, or pass a fit of the bath with fewer exponents.",
            )
            known = np.zeros((len(fit.c), self.n, self.n), complex)
            if self.history and self.history.integrals:
                known[:] = dag(basis) @ self.history.integrals[k] @ basis
            found.append(table.tabulate(name, convolve(H, X, fit, self.breaks, known), TOLERANCE))
            if self.history:
                integrals.append(basis @ known @ dag(basis))
        if self.history:
            self.history.exponents, self.history.integrals = list(self.fits.values()), integrals
        return found

    def _read_coupling(self, bath: Bath, table: Table) -> Operator:
        X, values = Operator.of(table.read(bath.coupling)), table.values
        if (
            bath.hermitian
            and not is_hermitian([X.at(values[k]) for k in X.telling_rows(values)]).all()
        ):
            raise ValueError(
                f"The coupling of {bath.name} is not Hermitian. Give the whole of it, such as "
                "a + a.dag()."
            )
        return X.mapped(self._turned)

    def enter(self, table: Table) -> Terms:
        """Tabulate the terms, at the nodes of `breaks`."""
        Xs, times = [self._read_coupling(bath, table) for bath in self.baths], table.times
        if self.approximation.bath_memory:
            return Terms(list(map(Coupling, Xs, self._remembered(table))), {})
        if self.approximation.secular:
            return self._secular(Xs, table)
        if not self.varies:
            Ys = [
                X.mapped(partial(self._dressed, spectrum=b.spectrum))
                for X, b in zip(Xs, self.baths)
            ]
            return Terms(list(map(Coupling, Xs, Ys)), {})
        size = len(self.baths) * self.n**2
        stacks = (self.pairs(times[part])[:, :, 1] for part in chunks(len(times), size))
        return Terms(list(map(Coupling, Xs, table.tabulate_each("a_ops", stacks))), {})

    def _secular(self, Xs: list[Operator], table: Table) -> Terms:
        if not self.constant:
            times = table.times
            stacks = (self.tensors(times[part]) for part in chunks(len(times), self.n**4))
            tensor = table.tabulate("the secular terms of a_ops", stacks, real=True)
            if len(tensor.columns) > _FEW_TERMS:
                return Terms([], {}, tensor)
            parts = map(superoperators.split, map(sp.csr_array, tensor.terms()))
            return Terms([], dict(zip(tensor.columns.tolist(), parts)))
        couplings = [as_array(X.terms()[0]) for X in Xs]
        # There is up to one channel for each transition, as dense as the eigenvectors are.
        spread = 1 if self.basis is None else np.count_nonzero(self.basis) / self.n
        links = np.count_nonzero(sum(map(np.abs, couplings)))
        secular.require_room(self.n, float(links * max(self.n, spread**2)))
        pairs = [(X, self._dressed(X, bath.spectrum)) for X, bath in zip(couplings, self.baths)]
        tensor = secular.sparse_tensor(self.energies[0], pairs, self.approximation.sec_cutoff)
        return Terms([], {0: superoperators.split(tensor)})
