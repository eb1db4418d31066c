"""A matrix of spectra S_ab(w), written as real spectra of independent couplings.

The dissipator is linear in S, with the jump terms S_ab X_b rho X_a+. For each a < b, the coupling
X_a + X_b with the spectrum Re S_ab, and X_a + i X_b with Im S_ab, give the terms off the
diagonal. What they add on it is taken off the spectrum of each X_a. These spectra have either sign.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import limits
from ..rounding import ROUNDING
from .entries import as_matrix, first_defect
from .spectra import Spectrum


def combinations(size: int) -> np.ndarray:
    """Return the factor of each X_a in each of the couplings. The first are the X_a themselves."""
    one, (a, b) = np.eye(size), np.triu_indices(size, 1)
    return np.vstack([one, one[a] + one[b], one[a] + 1j * one[b]])


class SpectralMatrix:
    """A user's function of w that returns the matrix, and the `spectra` of the `combinations`."""

    def __init__(self, function: Callable[[float], Any], size: int, name: str) -> None:
        self.function, self.size, self.name = function, size, name
        # Each spectrum asks for much the same, so the values are kept, by rising frequency.
        self._known = np.zeros(0), np.zeros((0, size**2 + 1))

    def spectra(self) -> list[Spectrum]:
        trace = partial(self._one, -1, 0.0)
        each = (partial(self._one, k) for k in range(self.size**2))
        return [Spectrum(self.name, function, None, whole=trace) for function in each]

    def _one(self, k: int, t: float, frequencies: np.ndarray) -> np.ndarray:
        (known, values), wanted = self._known, np.unique(frequencies)
        places = np.searchsorted(known, wanted)
        is_new = np.searchsorted(known, wanted, "right") == places
        # The function may read a global variable, which has changed since an earlier run.
        seen = places[~is_new]
        seen = seen[np.argsort(np.nan_to_num(values[seen, -1]))[-1:]]
        stale = len(seen) and not np.array_equal(self._all(known[seen]), values[seen], True)
        if stale or values.nbytes > limits.SPARE_BYTES:
            known, values = wanted, self._all(wanted)
        elif is_new.any():
            known = np.insert(known, places[is_new], wanted[is_new])
            values = np.insert(values, places[is_new], self._all(wanted[is_new]), axis=0)
        self._known = known, values
        return values[np.searchsorted(known, frequencies), k]

    def _at(self, w: float) -> np.ndarray:
        limits.check_time()
        try:
            value = self.function(w)
        except ArithmeticError:  # as a single spectrum, it may overflow where nothing needs it
            return np.full((self.size, self.size), np.nan)
        if type(value) is np.ndarray and value.shape == (self.size, self.size):
            return value.astype(complex)  # a copy, since the function may fill one array each time
        return as_matrix(value, self.size, f"The spectrum of {self.name} at w = {w:.6g}")

    def _all(self, frequencies: np.ndarray) -> np.ndarray:
        """Return by frequency each of the spectra and then the trace, from checked matrices."""
        S = np.reshape(list(map(self._at, frequencies.tolist())), (-1, self.size, self.size))
        finite = np.isfinite(S).all(axis=(1, 2))
        S[~finite] = 0
        if defect := first_defect(S):
            raise ValueError(
                f"The matrix of spectra of {self.name} {defect[1]} at w = "
                f"{frequencies[defect[0]]:.6g}. That of any bath is Hermitian and positive: "
                "S[b, a] is the conjugate of S[a, b], and no larger than sqrt(S[a, a] S[b, b])."
            )
        across = S[(slice(None), *np.triu_indices(self.size, 1))]
        across = np.hstack([across.real, across.imag])
        own = np.einsum("waa->wa", S).real
        rest = own - across @ np.abs(combinations(self.size)[self.size :])
        found = np.c_[rest, across, own.sum(axis=1)]
        found[np.abs(found) < ROUNDING * found[:, -1:]] = 0
        found[~finite] = np.nan
        return found
