"""This module builds Redfield terms from windows, the few subsystems nearest to each coupling.

Y is the coupling X, spread by H for as long as the bath remembers. So it is nearly what the part of
H within a window makes of X, and only that part is diagonalised.
"""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from .. import limits
from ..generator.local import LocalTabulated, Sites, embedded
from ..generator.matrices import dag, largest, rotated
from ..generator.space import Space
from ..generator.strings import Strings
from ..generator.tabulated import Tabulated
from ..generator.terms import Pair
from ..inputs.baths import Bath
from ..inputs.equation import Equation
from ..inputs.table import Table
from ..inputs.varying import Varying
from .readings import History
from .terms import Redfield, Terms, cleaned, exact_bytes

_WITHOUT = "Leave window out, so that the whole of H is diagonalised."


def _local_terms(coupling: Varying, dims: list[int]) -> dict[Sites, Varying]:
    """Split a coupling into terms, keyed by their sites. No term lies within another."""
    matrices = [coupling.constant, *(matrix for matrix, _ in coupling.terms)]
    left, found = [Strings.of(matrix, dims) for matrix in matrices], {}
    while len(acting := np.vstack([strings.acting for strings in left])):
        sites = tuple(np.flatnonzero(acting[acting.sum(axis=1).argmax()]).tolist()) or (0,)
        found[sites] = [strings.only(strings.within(sites)) for strings in left]
        left = [strings.only(~strings.within(sites)) for strings in left]
    terms = {}
    for sites, strings in (found or {(0,): left}).items():
        if not limits.fits(exact_bytes(math.prod(dims[k] for k in sites), 1)):
            raise ValueError(
                f"A coupling in a_ops acts on {len(sites)} subsystems at once, and no window of so "
                "many fits in memory. For fermions, a Jordan-Wigner string counts as acting."
            )
        constant, *others = (each.traced(sites) for each in strings)
        terms[sites] = Varying(constant, [(m, f) for m, (_, f) in zip(others, coupling.terms)])
    return terms


class Layout:
    """A layout says where each coupling acts, and how far from there the other sites are."""

    def __init__(self, equation: Equation) -> None:
        self.dims = equation.space.dims
        self.H = Strings.of(equation.H.constant, self.dims)
        self.size = largest(equation.H.constant)
        self.terms = [_local_terms(bath.coupling, self.dims) for bath in equation.baths]
        self.narrowest = max(len(sites) for terms in self.terms for sites in terms)
        # The length of a bond is about the time that it takes to carry an operator across.
        bonds = sp.csr_array(self.H.bonds())
        bonds.data = bonds.data.max(initial=0.0) / bonds.data
        self._distances = dijkstra(bonds)

    def window(self, sites: Sites, width: int) -> Sites:
        """Return the `width` nearest sites, or all that H connects to these if they are fewer."""
        distances = self._distances[list(sites)].min(axis=0)
        nearest = np.argsort(distances.round(6), kind="stable")[:width]  # ties go by their order
        return tuple(sorted(nearest[np.isfinite(distances[nearest])].tolist()))

    def windows(self, width: int) -> list[Sites]:
        return [self.window(sites, width) for terms in self.terms for sites in terms]

    def dimension(self, width: int) -> int:
        """Return the dimension of the largest window of this width."""
        return max(math.prod(self.dims[k] for k in sites) for sites in self.windows(width))

    def is_exact(self, width: int) -> bool:
        """Return whether H connects no window to anything outside it."""
        return self.windows(width) == self.windows(len(self.dims))


def _widened(op: Varying, dims: list[int], sites: Sites) -> Varying:
    widen = partial(embedded, dims=dims, sites=sites)
    return Varying(widen(op.constant), [(widen(matrix), f) for matrix, f in op.terms])


class Windowed:
    """This class takes the place of `Redfield`, and builds each Y from the H of a window.

    It gives one coupling for each width and bath, in that order.
    """

    basis = None

    def __init__(
        self,
        layout: Layout,
        widths: tuple[int, ...],
        equation: Equation,
        tlist: np.ndarray,
        breaks: np.ndarray,
        probes: int,
        history: History | None,
        tolerance: float,
    ) -> None:
        self.layout, self.breaks, history = layout, breaks, history or History()
        spectra = list(dict.fromkeys(bath.spectrum for bath in equation.baths))
        share = tolerance / sum(len(terms) ** 2 for terms in layout.terms)

        def part(bath: Bath, sites: Sites, X: Varying, width: int) -> tuple[Sites, Redfield]:
            window = layout.window(sites, width)
            dims = [layout.dims[k] for k in window]
            limits.require(
                exact_bytes(math.prod(dims), 1), f"Diagonalising window={width}", "Narrow it."
            )
            bath = bath._replace(coupling=_widened(X, dims, tuple(map(window.index, sites))))
            H, place = Varying(layout.H.traced(window)), spectra.index(bath.spectrum)
            small = replace(equation, space=Space(dims), H=H, baths=[bath])
            redfield = Redfield(
                small, tlist, self.breaks, probes, history, share, place, layout.size
            )
            if redfield.varies:
                raise ValueError(
                    f"The spectrum of {bath.name} depends on time, and a window needs a stationary "
                    f"bath. Move the dependence on time into its coupling. Or: {_WITHOUT}"
                )
            self.breaks = redfield.breaks
            return window, redfield

        self.baths = [
            (terms, [part(bath, sites, X, width) for sites, X in terms.items()])
            for width in widths
            for bath, terms in zip(equation.baths, layout.terms)
        ]

    def enter(self, table: Table, keep_tensor: bool = False) -> Terms:
        def dressed(redfield: Redfield) -> Tabulated:
            Y, basis = cast(Pair, redfield.enter(table).terms[0]).Y, redfield.basis
            return Y if basis is None else Y.mapped(lambda y: cleaned(rotated(y, dag(basis))))

        dims, couplings = self.layout.dims, []
        for terms, windows in self.baths:
            Xs = [Tabulated.of(table.read(X)) for X in terms.values()]
            X = LocalTabulated(dims, list(map(list, terms)), Xs)
            Y = LocalTabulated(
                dims, [list(w) for w, _ in windows], [dressed(r) for _, r in windows]
            )
            couplings.append(Pair(X, Y))
        return Terms(couplings, {})

    def report(self) -> float:
        """Do as `Redfield.report`. The error of each term's Y is counted for every term of X."""
        return sum(len(terms) * part.report() for terms, parts in self.baths for _, part in parts)
