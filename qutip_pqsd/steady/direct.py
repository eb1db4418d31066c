"""Corrections to a trial steady state, by an LU factorisation of the Liouvillian."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .. import costs, limits
from ..generator import superoperators
from ..generator.generator import Generator
from ..generator.matrices import hermitian_part, identity
from ..rounding import INPUT_ROUNDING
from .relaxation import Corrector, not_found

_FILL_BYTES = 600  # times the bandwidth squared, for the sparse factors: measured on cavities
# A diagonal entry is the pivot unless it is below this share of the largest in its column. That
# keeps the factors sparse: SuperLU's default of 1 takes fifty times as long on a driven cavity.
_LEAST_PIVOT = 0.01
_SINGULAR = "the linear system is singular"


def _bandwidth(matrix: sp.csr_array) -> float:
    """Return how far its entries lie from the diagonal, in an order that keeps them near."""
    places, entries = np.argsort(reverse_cuthill_mckee(sp.csr_matrix(matrix))), matrix.tocoo()
    return float(np.abs(places[entries.row] - places[entries.col]).max(initial=0))


class Direct(Corrector):
    """The corrector that factorises G in the generator's basis, as a sparse or a dense matrix.

    G is singular, so s - G is factorised, with a rate s so small that it is zero but for rounding.
    A correction then leaves s / (s + r) of a mode that decays at the rate r.
    """

    def __init__(self, generator: Generator, given: Generator) -> None:
        """The Liouvillian is built from `given`, which is `generator` in this or another form."""
        super().__init__(replace(generator, basis=None))
        self.given = given

    @cached_property
    def _liouvillian(self) -> sp.csr_array:
        return self.given.liouvillian()

    @cached_property
    def _seconds(self) -> tuple[float, float]:
        """The estimated times to factorise it as a dense and as a sparse matrix, if that fits."""
        size, width = float(self.generator.n**2), _bandwidth(self._liouvillian)
        dense = 8 / 3 * costs.FLOP * size**3 if limits.fits(32 * size**2) else math.inf
        fits = limits.fits(_FILL_BYTES * width**2)
        return dense, costs.SPARSE_LU * width**3 if fits else math.inf

    def is_faster(self, seconds: float) -> bool:
        """Return whether it fits and takes less time. The Liouvillian is built only if it may."""
        entries = self.given.entries
        building = costs.JOINED_ENTRY * entries
        if building >= seconds or not limits.fits(superoperators.ENTRY_BYTES * entries):
            return False
        return min(self._seconds) < seconds

    @cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        shifted = INPUT_ROUNDING * self.scale * identity(self.generator.n**2) - self._liouvillian
        if self._seconds[0] < self._seconds[1]:
            *factors, singular = scipy.linalg.lapack.zgetrf(shifted.toarray("F"), overwrite_a=True)
            if singular:
                raise not_found(_SINGULAR)
            return partial(scipy.linalg.lu_solve, factors)
        # The pattern is nearly symmetric. The next correction restores what small pivots lose.
        options = {"SymmetricMode": True}
        try:
            lu = splu(shifted.tocsc(), "MMD_AT_PLUS_A", _LEAST_PIVOT, options=options)
        except RuntimeError as error:
            raise not_found(_SINGULAR) from error
        return lu.solve

    def slope(self, rho: np.ndarray) -> np.ndarray:
        return (self._liouvillian @ rho.ravel("F")).reshape(rho.shape, order="F")

    def correction(self, slope: np.ndarray, aim: float, rough: bool) -> np.ndarray:
        return hermitian_part(self._solve(slope.ravel("F")).reshape(slope.shape, order="F"))
