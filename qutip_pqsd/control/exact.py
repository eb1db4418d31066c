"""The exact Y of each bath applied to one vector, without diagonalising H.

Y_ab = X_ab Gamma(E_b - E_a). With H scaled into [-1, 1], expand Gamma(y - x) as the sum of
c_jk T_j(x) T_k(y) in Chebyshev's polynomials. Then Y v is the sum of c_jk T_j(H) X T_k(H) v, which
takes two products with H for each order. That is too slow for every step, but once it shows all
that a window leaves out, however slowly wider ones would converge.

A feature of Gamma that is too narrow for the order, such as a line or a step, may leave no trace in
the series. So the series is checked at frequencies that resolve Gamma, and what it misses there is
counted for all the transitions that lie near.
"""

from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebval
from scipy.fft import dct, dctn
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from .. import limits
from ..generator.matrices import apply, compact, diagonal, in_single, random_vectors
from ..generator.operators import Operator, SparseOperator
from ..generator.polynomials import ORDER, Measured, Sampler, jittered, nodes, refine
from ..generator.tabulated import Tabulated
from ..horizon import PROBES
from ..inputs.environments import Exponents
from ..inputs.equation import Equation
from ..inputs.varying import Varying
from ..kernels.workspace import empty
from ..redfield import filter_for
from ..redfield.filter import Filter
from ..redfield.levels import Levels
from ..redfield.readings import History, Reading
from ..rounding import ROUNDING

_FIRST_ORDER, _LAST_ORDER = 32, 2048  # the last has a table of 16 million values of Gamma
_SAMPLES = 8  # of Gamma, for each one that an order can resolve
_AT_ONCE = 16  # vectors that are formed in one product, for BLAS to read the others less often

_PROBES = 4 * PROBES  # of a user's own spectrum, as many as `Levels.crossings` takes under a drive
_RESOLVED = 1e-5  # of Gamma, for the last terms of a panel: a hundredth of a good window's error
_NARROWEST = 1e-9  # of a panel, over the band of H. Only a step is still unresolved there.
# In cells of the grid, for the Gaussian that blurs a narrow feature. Times the order it is 4.5, so
# the series follows the blurred feature to exp(-4.5^2 / 2) = 4e-5.
_BLUR = 9 * _SAMPLES // 8
# The power of an exponential filter, which leaves the first half of a series within 5e-4.
_FADING = 16


class _LenientReading(Reading):
    """A reading for frequencies that H may not have, and at which S need not be finite."""

    def gamma(self, t: float, frequencies: np.ndarray) -> np.ndarray:
        if self.shifted:
            return self.response.gamma(frequencies)
        with np.errstate(all="ignore"):
            values = np.real(self.spectrum.function(t, frequencies))
        return np.nan_to_num(values, posinf=0, neginf=0) / 2


class _GammaTable:
    """Gamma of one bath, on the frequencies from -2 to 2 of the scaled H.

    It is held on panels that resolve it, as the table of a spectrum is.
    """

    def __init__(self, reading: Reading, kind: type[Filter], elapsed: float, size: float) -> None:
        gamma, unit = kind.transfer(reading, elapsed, size), reading.levels.band / 2
        edges, probes = np.array([-2.0, 0, 2]), np.zeros(0)
        # With a shift or a memory, a line has tails like 1 / w, which lead the bisection to it.
        # Without, it has to be known or probed for.
        if not (kind.remembers or reading.shifted):
            form = reading.given.profile(0.0)
            knots = form.nu.imag if isinstance(form, Exponents) else form.knots * (not form.in_time)
            edges = np.union1d(edges, (knots / unit).clip(-2, 2))
            if not isinstance(form, Exponents) and (form.user_defined or form.in_time):
                probes = 4 * jittered(_PROBES) - 2
        sampler, typical = Sampler(lambda x: gamma(unit * x), probes), 0.0

        def measure(starts: np.ndarray, ends: np.ndarray) -> Measured:
            nonlocal typical
            series, errors = sampler(starts, ends)
            sizes, widths = np.abs(series).max(axis=(1, 2)), ends - starts
            typical = max(typical, sizes @ widths / 4)
            bad = errors > _RESOLVED * (sizes + typical / ORDER)
            return Measured(series, errors, bad & (widths > _NARROWEST))

        self.panels = refine(measure, edges)[0]
        self.narrow = False  # whether some order has shown it to have a narrow feature
        # Equal levels have the value at zero itself, which may be set apart.
        self.points = np.append(nodes(self.panels.breaks), 0.0)
        self.values = np.append(self.panels(self.points[:-1]), gamma(np.zeros(1)))

    def _misses(self, series: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Return the most that a Chebyshev series in the frequency misses, by cell of the grid."""
        missed = np.abs(chebval(grid / 2, series) - self.panels(grid)[:, 0])
        cells = np.rint((self.points + 2) / (grid[1] + 2)).astype(int)
        np.maximum.at(missed, cells, np.abs(chebval(self.points / 2, series) - self.values))
        return missed

    def at_order(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return on an even grid the part of Gamma that this order holds, and the size of the rest.

        That part is a series in the frequency alone, of twice the order, which has the same
        resolution where that is coarsest.
        """
        grid, count = np.linspace(-2, 2, _SAMPLES * order + 1), 2 * order
        series = dct(self.panels(-2 * chebpts1(2 * count))[:, 0], 2)[:count] / (2 * count)
        series[0] /= 2
        missed = self._misses(series, grid)
        # Doubling the order halves what it misses at a kink. A feature that is missed as much as
        # before would ring across the whole band, unless the last terms fade out.
        self.narrow |= missed.max() > 0.75 * self._misses(series[:order], grid).max()
        if self.narrow:
            series *= ROUNDING ** (np.arange(count) / count) ** _FADING
            missed = self._misses(series, grid)
        # Widened by two standard deviations to each side, a peak keeps 95% of its height.
        envelope = gaussian_filter1d(maximum_filter1d(missed, 4 * _BLUR + 1), _BLUR)
        return chebval(grid / 2, series), envelope


class ExactY:
    """The exact Y v for one test vector v, against which windows are measured.

    `images` has it for each bath and each term of its X, and `errors_left` has the estimated errors
    of those. `unresolved` is the part of these that is due to narrow features.
    """

    def __init__(
        self,
        equation: Equation,
        H: Tabulated,
        Xs: list[list[Operator]],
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
        self._H = SparseOperator(compact(H.terms()[0] / self.radius, False))
        self._dtype: type = complex
        if 16 * H.n * _LAST_ORDER > limits.SPARE_BYTES:
            self._H, self._dtype = SparseOperator(in_single(self._H.matrix())), np.complex64
        self._powers: list[np.ndarray] = []  # T_k(H) v, in blocks of rows

        band = Varying(diagonal(np.array([-self.radius, self.radius])))
        levels = Levels(band, tlist, tlist[[0, -1]])
        own = History(responses=history.responses)
        spectra = list(dict.fromkeys(coupling.spectrum for coupling in equation.couplings))
        elapsed = tlist[-1] - (tlist[0] if history.origin is None else history.origin)
        size = max(sum(np.linalg.norm(X @ self.v) for X in terms) for terms in Xs)
        kind, shifted = filter_for(equation), equation.approximation.lamb_shift
        self._tables = [
            _GammaTable(_LenientReading(spectrum, shifted, levels, own), kind, elapsed, float(size))
            for spectrum in spectra
        ]
        self._places = [spectra.index(coupling.spectrum) for coupling in equation.couplings]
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
        """Double the order. What that changes, or misses, is taken for the error that is left."""
        self.order *= 2
        self._extend()
        values, envelopes = zip(*(each.at_order(self.order) for each in self._tables))
        series, old = list(map(self._series, values)), self.images
        self.images = [
            list(map(partial(self._sum, series[place]), terms))
            for place, terms in zip(self._places, self.Xs)
        ]
        changes = [np.linalg.norm(np.subtract(*x), axis=(1, 2)) for x in zip(self.images, old)]
        self.unresolved = [
            np.array([self._unresolved(envelopes[place], *each) for each in zip(terms, change)])
            for place, terms, change in zip(self._places, self.Xs, changes)
        ]
        self.errors_left = list(map(np.add, changes, self.unresolved))

    def _unresolved(self, envelope: np.ndarray, X: Operator, change: float) -> float:
        """Return by how much the error that this envelope allows in Y v exceeds that change."""
        if envelope.max() * np.linalg.norm(X @ self.v) <= change:  # even if it acted everywhere
            return 0.0
        return max(float(np.linalg.norm(self._sum(self._series(envelope), X))) - change, 0.0)

    def _extend(self) -> None:
        known = [row for block in self._powers[-1:] for row in block[-2:]]
        block = empty((self.order - sum(map(len, self._powers)), *self.v.shape), self._dtype)
        self._powers.append(block)
        if not known:
            block[0] = self.v
            block[1] = self._H.apply(block[0])
            known, block = list(block[:2]), block[2:]
        older, newer = known
        for row in block:
            limits.check_time()
            older, newer = newer, self._H.clenshaw_term((newer, older, newer, row), (2, -1, 0))

    def _series(self, values: np.ndarray) -> np.ndarray:
        """Return the c_jk of a function on the grid, from twice as many nodes as orders."""
        grid, count = np.linspace(-2, 2, len(values)), 2 * self.order
        x = -chebpts1(count)
        table = CubicSpline(grid, values)(x - x[:, None])
        series = dctn(table, 2)[: self.order, : self.order] / count**2
        series[0] /= 2
        series[:, 0] /= 2
        return series

    def _sum(self, series: np.ndarray, X: Operator) -> np.ndarray:
        """Return Y v, by Clenshaw's recurrence over j with vectors as its coefficients."""
        unit, size = np.abs(series).max() or 1.0, X.frobenius() / len(self.v) ** 0.5 or 1.0
        series, X = series / unit, 1 / size * X
        if self._dtype is not complex:
            series, X = in_single(series), X.in_single()
        newer, older = np.zeros((2, *self.v.shape), self._dtype)
        edges = np.cumsum([0, *map(len, self._powers)])
        at_once = max(_AT_ONCE, int(limits.SPARE_BYTES / 8 / newer.nbytes))
        for first in reversed(range(0, self.order, at_once)):
            rows = series[first : first + at_once]
            mixed = sum(
                apply(rows[:, start:end], block[..., 0])
                for block, start, end in zip(self._powers, edges, edges[1:])
            )
            mixed = np.ascontiguousarray(X.apply(np.transpose(mixed)).T)[..., None]
            for j in reversed(range(len(rows))):
                limits.check_time()
                factors = 2 if first + j else 1, -1, 1
                older, newer = (
                    newer,
                    self._H.clenshaw_term((newer, older, mixed[j], older), factors),
                )
        return unit * size * newer.astype(complex)
