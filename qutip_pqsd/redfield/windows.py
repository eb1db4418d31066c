"""The terms of the baths from windows, the few subsystems nearest to each coupling.

Y is the coupling X, spread by H for as long as the bath remembers. So it is nearly what the part of
H within a window makes of X, and only that part is diagonalised.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from .. import limits
from ..generator.curves import Curves
from ..generator.local import LocalTabulated, Sites, embedded
from ..generator.matrices import cleaned, dag, largest, rotated
from ..generator.space import Space
from ..generator.strings import Strings
from ..generator.tabulated import Tabulated
from ..generator.terms import Pair
from ..inputs.baths import Bath, Coupling
from ..inputs.equation import Equation
from ..inputs.table import Table
from ..inputs.varying import Varying
from . import filter_for
from .accuracy import TOLERANCE, Accuracy
from .filter import BathTerms, Filter, Stretch, exact_bytes, gathered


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
    """The sites on which each coupling acts, and how far from there the other sites are."""

    def __init__(self, equation: Equation) -> None:
        self.dims = equation.space.dims
        self.H = Strings.of(equation.H.constant, self.dims)
        self.size = largest(equation.H.constant)
        self.terms = [_local_terms(coupling.X, self.dims) for coupling in equation.couplings]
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
    """The equation's own filter, applied to each part of a coupling within its window.

    It stands in for a `Filter` in `assemble`, and has a term for each width and coupling in turn.
    """

    def __init__(
        self, equation: Equation, stretch: Stretch, layout: Layout, widths: tuple[int, ...]
    ) -> None:
        self.layout, self.breaks, self.kind = layout, stretch.breaks, filter_for(equation)
        self.precision, self._baths = self.kind.precision, equation.baths * len(widths)
        self.pairs: list[Pair] = []  # X and Y of each term, once those are made
        parts = sum(len(terms) ** 2 for terms in layout.terms)
        share = min(stretch.accuracy.tolerance, TOLERANCE) / parts
        accuracy = Accuracy(share, duration=stretch.accuracy.duration)
        stretch = stretch._replace(accuracy=accuracy, energy_scale=layout.size)

        def part(coupling: Coupling, sites: Sites, X: Varying, width: int) -> tuple[Sites, Filter]:
            window = layout.window(sites, width)
            dims = [layout.dims[k] for k in window]
            limits.require(
                exact_bytes(math.prod(dims), 1), f"Diagonalising window={width}", "Narrow it."
            )
            bath = Bath([coupling._replace(X=_widened(X, dims, tuple(map(window.index, sites))))])
            H = Varying(layout.H.traced(window))
            small = replace(equation, space=Space(dims), H=H, baths=[bath])
            found = self.kind(small, stretch._replace(breaks=self.breaks))
            if found.varies:
                raise ValueError(
                    f"The spectrum of {coupling.name} depends on time, and a window needs a "
                    "stationary bath. Move the dependence on time into its coupling. Or: Leave "
                    "window out, so that the whole of H is diagonalised."
                )
            self.breaks = found.breaks
            return window, found

        self._parts = [
            (terms, [part(coupling, sites, X, width) for sites, X in terms.items()])
            for width in widths
            for coupling, terms in zip(equation.couplings, layout.terms)
        ]

    def terms(self, table: Table) -> BathTerms:
        def filtered(part: Filter) -> Tabulated:
            Y, basis = part.pairs(table)[0].Y, part.basis
            return Y if basis is None else Y.mapped(lambda y: cleaned(rotated(y, dag(basis))))

        dims = self.layout.dims
        for terms, parts in self._parts:
            Xs = [Tabulated.of(table.read(X)) for X in terms.values()]
            X = LocalTabulated(dims, list(map(list, terms)), Xs)
            Y = LocalTabulated(dims, [list(w) for w, _ in parts], [filtered(f) for _, f in parts])
            self.pairs.append(Pair(X, Y))
        return BathTerms([self.kind.term(x.X, x.Y) for x in gathered(self._baths, self.pairs)])

    def inspect(self, H: Tabulated, curves: Curves) -> None:
        for _, parts in self._parts:
            for _, part in parts:
                part.inspect(H, curves)

    def report(self) -> float:
        """Do as `Filter.report`. The error of each part's Y is counted for every part of X."""
        return sum(len(terms) * part.report() for terms, parts in self._parts for _, part in parts)
