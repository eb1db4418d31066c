"""The Markovian filter: Y_ab = X_ab Gamma(E_b - E_a), in the eigenbasis that H has at the time.

The real part of Gamma is half the spectrum, and its imaginary part gives the Lamb shift.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..generator.curves import Signal, choose_breaks, probe_times
from ..generator.dissipator import Pairs
from ..generator.matrices import Matrix, dag, diagonalised, random_elements
from ..generator.polynomials import jittered
from ..generator.tabulated import Tabulated
from ..inputs.baths import Spectrum
from ..inputs.environments import Vectorised
from ..inputs.equation import Equation
from ..inputs.table import COMPUTED, Table
from ..limits import chunks, in_chunks
from .filter import BathTerms, Filter, cleaned
from .readings import Reading

_SPECTRUM_CALLS = 2**19  # calls of a time-dependent spectrum that may be spent on probes
# Of a spectrum's height, below which Y is not followed in proportion to itself.
_SPECTRUM_FLOOR = 1e-2


class Markovian(Filter):
    """The filter of the Redfield equation. A subclass may put another `factor` for Gamma."""

    @staticmethod
    def serves(equation: Equation) -> bool:
        return True

    @staticmethod
    def factor(reading: Reading, t: float, gaps: np.ndarray) -> np.ndarray:
        """Return Y_ab / X_ab at these gaps E_b - E_a. It is complex only with the Lamb shift."""
        return reading.gamma(t, gaps)

    @classmethod
    def transfer(cls, reading: Reading, elapsed: float, size: float) -> Vectorised:
        return partial(cls.factor, reading, float(reading.levels.tlist[0]))

    def filtered(self, Xs: list[Tabulated], table: Table) -> list[Tabulated]:
        if not self.varies:
            spectra = [coupling.spectrum for coupling in self.couplings]
            return [X.mapped(partial(self._filtered, spectrum=S)) for X, S in zip(Xs, spectra)]
        parts = chunks(len(table.times), len(Xs) * self.n**2)
        return table.tabulate_each("a_ops", (self._moving(table.times[part]) for part in parts))

    def terms(self, table: Table) -> BathTerms:
        found = super().terms(table)
        if not self.varies:
            return found
        # An error dY enters four terms of the dissipator, and `strength` counts two.
        values = table.values
        rate = sum(2 * term.strength(values).max() for term in found.terms)
        return found._replace(error_rate=COMPUTED * rate)

    def refined(self, breaks: np.ndarray) -> np.ndarray:
        return choose_breaks(self.signals(), self.tlist, breaks)

    def signals(self) -> list[Signal]:
        """Return what the pieces of time have to resolve, besides H and the couplings."""
        if not self.varies:
            return []
        most, probes = self.stretch.probes, [probe_times(self.tlist, 1)]
        for spectrum, timed in self.timed.items():
            if timed:
                count = max(most // 8, _SPECTRUM_CALLS // self.n**2)
                probes.append(probe_times(self.tlist, min(count, most) if self.n > 4 else most))
            elif self.H.varies:
                probes.append(self.levels.crossings(spectrum, most))
        return [self.signal(self._moving, 2 * len(self.couplings) * self.n**2, probes, 1)]

    def _filtered(self, X: Matrix, spectrum: Spectrum) -> Matrix:
        """Return Y for a constant H and spectrum. S is evaluated only where X has an element."""
        energies, t = self.levels.energies[0], float(self.tlist[0])
        if sp.issparse(X):
            rows, columns = np.repeat(np.arange(self.n), np.diff(X.indptr)), X.indices
            gamma = self.factor(self.readings[spectrum], t, energies[columns] - energies[rows])
            return sp.csr_array((X.data * gamma, X.indices, X.indptr), shape=X.shape)
        Y = X.astype(complex if self.approximation.lamb_shift else X.dtype)
        for part in chunks(self.n, self.n):
            used = X[part] != 0
            Y[part][used] *= self.factor(
                self.readings[spectrum], t, (energies - energies[part, None])[used]
            )
        return Y

    def instant(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, Pairs]:
        """Return at each time the energies, any moving eigenvectors, and X and Y in that basis."""
        energies, vectors = np.repeat(self.levels.energies[:1], len(times), axis=0), None
        if self.H.varies:
            eigenvalues, vectors = diagonalised(np.linalg.eigh, self.H.dense(times))
            energies = self.levels.merged(eigenvalues)
        gaps, pairs = self.levels.gaps(energies), []
        for coupling in self.couplings:
            X = self.dense_coupling(coupling, times)
            X = cleaned(X if vectors is None else dag(vectors) @ X @ vectors)
            Y, used = X.copy(), X != 0
            if self.timed[coupling.spectrum]:
                for k, t in enumerate(times.tolist()):
                    Y[k][used[k]] *= self.factor(
                        self.readings[coupling.spectrum], t, gaps[k][used[k]]
                    )
            else:
                Y[used] *= self.factor(self.readings[coupling.spectrum], times[0], gaps[used])
            pairs.append((X, Y))
        return energies, vectors, pairs

    def _moving(self, times: np.ndarray) -> np.ndarray:
        """Return Y by time and coupling, in `basis`."""
        _, vectors, pairs = self.instant(times)
        inner: np.ndarray = np.array([Y for _, Y in pairs])
        return (inner if vectors is None else vectors @ inner @ dag(vectors)).swapaxes(0, 1)

    def signal(
        self, function: Callable[..., np.ndarray], size: int, probes: list[np.ndarray], power: int
    ) -> Signal:
        """Return a signal that follows a matrix function of time.

        Its floor is a share of the size that it would have if each spectrum had its greatest value
        everywhere.
        """
        times = self.tlist[0] + self.span * jittered(8)
        floor = 1e-300
        frequencies = self.levels.bohr[:: 1 + len(self.levels.bohr) // 8, :64].ravel()
        for coupling in self.couplings:
            with np.errstate(all="ignore"):
                heights = np.abs(coupling.spectrum.function(times[4], frequencies))
            X = np.linalg.norm(coupling.X.dense(times), axis=(1, 2)).mean()
            floor += _SPECTRUM_FLOOR * X**power * heights[np.isfinite(heights)].max(initial=0.0)
        evaluate = partial(in_chunks, size=size, function=lambda t: random_elements(function(t)))
        return Signal("A spectrum in a_ops", evaluate, np.unique(np.concatenate(probes)), floor)
