"""Operators between the Floquet modes of H, as Fourier series in time.

    X_ab(t) = sum over k of X^k_ab exp(i k W t),      W = 2 pi / period

Each term is a line, at which the bath takes the energy w = e_b - e_a - k W. Each quasi-energy e is
put in the zone of its mode's mean energy, so that a weak drive has few lines however wide H is. The
terms are exact integrals of piecewise polynomials, so that no jump or fast term is aliased.
"""

from collections.abc import Sequence

import numpy as np

from .. import limits
from ..generator.curves import Curves, groups
from ..generator.matrices import dag, row_norms, traceless
from ..generator.modes import Modes
from ..generator.polynomials import (
    LEGENDRE,
    ORDER,
    ROUNDS,
    Measured,
    Piecewise,
    combine,
    jittered,
    next_terms,
    nodes,
    points,
    refine,
    worst,
)
from ..generator.tabulated import Tabulated
from ..inputs.equation import not_hermitian
from ..inputs.table import COMPUTED, Table
from ..inputs.varying import Varying
from .quadrature import DEGREES, fourier

_LOOKS = 8  # times for the mean energy of a mode, which need be right only to a zone or so
_FAINT = COMPUTED / 10  # of the largest line. The error of the panels can make one of this size.


def modes_of(H: Varying, breaks: np.ndarray, period: float) -> Modes:
    """Return the modes of the user's H, which is a polynomial between the breaks of one period."""
    table = Table(H.sources, nodes(breaks))
    op = Tabulated.of([(traceless(term), column) for term, column in table.read(H)])
    if (row := op.first_non_hermitian(table.values)) is not None:
        raise not_hermitian(f" at t = {table.times[row]:.6g}")
    return Modes.of(op, Curves.through(breaks, table.values, period))


class Harmonics:
    """The lines of some operators. Arrays of them go by harmonic k, from -K to K, and by a and b.

    `energies` are those of the modes, with equal ones exactly equal, and `zones` says by how many
    zones each is moved here. `powers` holds the mean over time of each operator's squared Frobenius
    norm, and `error` is that of the polynomials, relative to the operators.
    """

    def __init__(self, modes: Modes, operators: Sequence[Varying]) -> None:
        self.modes, self.operators, self.n = modes, operators, modes.H.n
        period, labels = modes.curves.period, groups(modes.energies, modes.resolution)
        self.energies = modes.energies[np.unique(labels, return_index=True)[1]][labels]
        elapsed = period * jittered(_LOOKS)
        states, H = modes(elapsed), modes.H.dense(modes.curves(modes.start + elapsed))
        means = np.einsum("tia,tia->a", states.conj(), H @ states).real / _LOOKS
        self.zones = np.rint((means - self.energies) / modes.frequency).astype(int)
        self.band = float(np.ptp(self.energies + modes.frequency * self.zones))

        self._heights = np.full(len(operators), 1e-300)
        found, errors = refine(self._measure, modes.curves.breaks)
        self._panels, self.error = Piecewise(found.breaks - modes.start, found.series), errors.sum()
        squares = row_norms(found.series.reshape(len(errors), ORDER, len(operators), -1)) ** 2
        self.powers = np.diff(found.breaks) / period @ (1 / (2 * DEGREES + 1) @ squares)

    def _values(self, times: np.ndarray) -> np.ndarray:
        modes = self.modes
        states = modes(times - modes.start, modes.energies + modes.frequency * self.zones)
        Xs = (X.dense(times if X.varies else times[:1]) for X in self.operators)
        return np.stack([dag(states) @ (X @ states) for X in Xs], axis=1)

    def _measure(self, starts: np.ndarray, ends: np.ndarray) -> Measured:
        size = len(self.operators) * self.n**2
        limits.require(
            4 * 16.0 * ORDER * len(starts) * size,  # with the copies that are made of it
            "The couplings between the Floquet modes",
            "Truncate the space.",
        )
        series = np.empty((len(starts), ORDER, size), complex)
        for part in limits.chunks(len(starts), ORDER * size):
            values = self._values(points(starts[part], ends[part]).ravel())
            series[part] = combine(LEGENDRE.fit, values.reshape(-1, ORDER, size))
        each = np.split(series, len(self.operators), axis=2)
        np.maximum(self._heights, [np.abs(x[:, :3]).max() for x in each], out=self._heights)
        errors = np.max([next_terms(x) / h for x, h in zip(each, self._heights)], axis=0)
        # It is the integral of the error that acts, which is smaller by the degree or more.
        shares = errors * (ends - starts) / self.modes.curves.period / ORDER
        noise = self.modes.resolution * self.modes.curves.period
        return Measured(series, shares, worst(shares, COMPUTED / ROUNDS) & (errors > noise))

    def frequencies(self, most: int) -> np.ndarray:
        """Return the frequency w of each line up to this harmonic. A zero is exact."""
        turns = self.zones - self.zones[:, None] - np.arange(-most, most + 1)[:, None, None]
        return self.energies - self.energies[:, None] + self.modes.frequency * turns

    def lines(self, most: int) -> np.ndarray:
        """Return the lines of each operator up to this harmonic. Those that are noise are zero."""
        found = fourier(self._panels, self.modes.frequency * np.arange(-most, most + 1))
        found = found.reshape(2 * most + 1, -1, self.n, self.n).swapaxes(0, 1)
        found = found / self.modes.curves.period
        found[np.abs(found) < _FAINT * self._heights[:, None, None, None]] = 0
        return found

    def in_lab(self, lines: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return operators with these lines in the user's basis, by time and operator."""
        modes, most = self.modes, lines.shape[1] // 2
        elapsed, harmonics = times - modes.start, modes.frequency * np.arange(-most, most + 1)
        out = np.empty((len(times), len(lines), self.n, self.n), complex)
        for part in limits.chunks(len(times), self.n**2 + len(harmonics)):
            states = modes(elapsed[part], modes.energies + modes.frequency * self.zones)
            waves = np.exp(1j * np.outer(elapsed[part], harmonics))
            for k, own in enumerate(lines):
                between = (waves @ own.reshape(len(own), -1)).reshape(states.shape)
                out[part, k] = states @ between @ dag(states)
        return out
