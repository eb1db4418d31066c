"""This module applies the exact Y of each bath to one vector, without diagonalising H.

Y_ab = X_ab Gamma(E_b - E_a). With H scaled into [-1, 1], expand Gamma(y - x) as the sum of
c_jk T_j(x) T_k(y) in Chebyshev's polynomials. Then Y v is the sum of c_jk T_j(H) X T_k(H) v, which
takes two products with H for each order. That is too slow for every step, but once it shows all
that a window leaves out, however slowly wider ones would converge.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.fft import dctn
from scipy.interpolate import CubicSpline

from .. import limits
from ..generator.matrices import Matrix, apply, diagonal, random_vectors
from ..generator.operator import Operator
from ..inputs.equation import Equation
from ..inputs.terms import Varying
from ..integrators.arrays import empty
from ..integrators.products import clenshaw_term, in_single, multiply, stored
from ..redfield.levels import Levels
from ..redfield.readings import History, Reading

_FIRST_ORDER, _LAST_ORDER = 32, 2048  # the last has a table of 16 million values of Gamma
_SAMPLES = 8  # of Gamma, for each one that an order can resolve
_AT_ONCE = 16  # vectors that are formed in one product, for BLAS to read the others less often
_TABLE_ERROR = 1e-6  # of a correlation function, as a change in the state: far below a window's

Gamma = Callable[[np.ndarray], np.ndarray]


def _gamma(reading: Reading, equation: Equation, elapsed: float, size: float) -> Gamma:
    """Return Gamma(w) at the end of the run, when a memory is longest. `size` is the norm of X."""
    if equation.approximation.bath_memory:
        if not elapsed:
            return np.zeros_like
        table = reading.correlation(elapsed, reading.levels.band, _TABLE_ERROR / (size**2 or 1.0))
        return lambda w: table.gamma(w, np.array([elapsed]))[0]
    if equation.approximation.lamb_shift:
        return reading.response.gamma
    return lambda w: np.real(reading.spectrum.function(float(reading.levels.tlist[0]), w)) / 2


class Probe:
    """A probe holds Y v for one vector v, against which windows are measured.

    `images` has it for each bath and each term of its X, and `errors_left` has the estimated errors
    of those.
    """

    def __init__(
        self,
        equation: Equation,
        H: Operator,
        Xs: list[list[Matrix]],
        tlist: np.ndarray,
        history: History,
        start: np.ndarray | None,
    ) -> None:
        """Take for v a random vector, which samples all states alike, plus any initial ket."""
        self.radius, self.Xs = float(H.norms[0]) or 1.0, Xs
        self.v = random_vectors(H.n)[0] / np.linalg.norm(random_vectors(H.n)[0])
        if start is not None:
            self.v = self.v + start / np.linalg.norm(start)
        self.v = self.v[:, None] / np.linalg.norm(self.v)
        self._H = stored(H.terms()[0] / self.radius, False)
        self._dtype: type = complex
        if 16 * H.n * _LAST_ORDER > limits.SPARE_BYTES:
            self._H, self._dtype = in_single(self._H), np.complex64
        self._powers: list[np.ndarray] = []  # T_k(H) v, in blocks of rows

        band = Varying(diagonal(np.array([-self.radius, self.radius])))
        levels = Levels(band, tlist, tlist[[0, -1]])
        own = History(responses=history.responses)
        spectra = list(dict.fromkeys(bath.spectrum for bath in equation.baths))
        elapsed = tlist[-1] - (tlist[0] if history.origin is None else history.origin)
        size = max(sum(np.linalg.norm(X @ self.v) for X in terms) for terms in Xs)
        self._gammas = [
            _gamma(Reading(spectrum, place, False, levels, own), equation, elapsed, float(size))
            for place, spectrum in enumerate(spectra)
        ]
        self._places = [spectra.index(bath.spectrum) for bath in equation.baths]
        self.order, self.images = _FIRST_ORDER // 2, [[0 * self.v for _ in terms] for terms in Xs]
        self.refine()
        self.refine()

    @property
    def can_refine(self) -> bool:
        size = 2 * self.order * self.v.size * np.dtype(self._dtype).itemsize
        return self.order < _LAST_ORDER and limits.fits(2 * size)  # beside H and its copies

    def frequencies(self) -> np.ndarray:
        """Return the root mean square of the energies that each bath's coupling exchanges."""
        v, moved, found = self.v, self._H @ self.v, []
        for terms in self.Xs:
            commutators = [self._H @ (X @ v) - X @ moved for X in terms]
            size = np.linalg.norm([X @ v for X in terms]) + 1e-300
            found.append(self.radius * np.linalg.norm(commutators) / size)
        return np.array(found)

    def refine(self) -> None:
        """Double the order. What that changes is taken for the error that is left."""
        self.order *= 2
        self._extend()
        series = list(map(self._series, self._gammas))
        images = [
            list(map(partial(self._sum, series[place]), terms))
            for place, terms in zip(self._places, self.Xs)
        ]
        self.errors_left = [
            np.linalg.norm(np.subtract(new, old), axis=(1, 2))
            for new, old in zip(images, self.images)
        ]
        self.images = images

    def _extend(self) -> None:
        known = [row for block in self._powers[-1:] for row in block[-2:]]
        block = empty((self.order - sum(map(len, self._powers)), *self.v.shape), self._dtype)
        self._powers.append(block)
        if not known:
            block[0] = self.v
            block[1] = multiply(self._H, block[0])
            known, block = list(block[:2]), block[2:]
        older, newer = known
        for row in block:
            limits.check_time()
            older, newer = newer, clenshaw_term(self._H, (newer, older, newer, row), (2, -1, 0))

    def _series(self, gamma: Gamma) -> np.ndarray:
        """Return the coefficients c_jk, from twice as many nodes as there are orders."""
        grid, count = np.linspace(-2, 2, _SAMPLES * self.order + 1), 2 * self.order
        with np.errstate(all="ignore"):  # the bound on H reaches beyond its frequencies
            values = np.nan_to_num(gamma(self.radius * grid), posinf=0, neginf=0)
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        table = CubicSpline(grid, values)(nodes - nodes[:, None])
        series = dctn(table, 2)[: self.order, : self.order] / count**2
        series[0] /= 2
        series[:, 0] /= 2
        return series

    def _sum(self, series: np.ndarray, X: Matrix) -> np.ndarray:
        """Return Y v, by Clenshaw's recurrence over j with vectors as its coefficients."""
        unit, size = np.abs(series).max() or 1.0, X.size() / len(self.v) ** 0.5 or 1.0
        series, X = series / unit, stored(1 / size * X)
        if self._dtype is not complex:
            series, X = in_single(series), in_single(X)
        newer, older = np.zeros((2, *self.v.shape), self._dtype)
        edges = np.cumsum([0, *map(len, self._powers)])
        at_once = max(_AT_ONCE, int(limits.SPARE_BYTES / 8 / newer.nbytes))
        for first in reversed(range(0, self.order, at_once)):
            rows = series[first : first + at_once]
            mixed = sum(
                apply(rows[:, start:end], block[..., 0])
                for block, start, end in zip(self._powers, edges, edges[1:])
            )
            mixed = np.ascontiguousarray(multiply(X, np.transpose(mixed)).T)[..., None]
            for j in reversed(range(len(rows))):
                limits.check_time()
                factors = 2 if first + j else 1, -1, 1
                older, newer = (
                    newer,
                    clenshaw_term(self._H, (newer, older, mixed[j], older), factors),
                )
        return unit * size * newer.astype(complex)
