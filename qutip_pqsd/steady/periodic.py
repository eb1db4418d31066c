"""The state that one period of an equation leaves unchanged, from products with its map.

Between the Floquet states, a period adds some d[rho] and then turns each element by an angle. So

    G[rho] = (d[rho] + (1 - exp(i angle)) rho) / period

vanishes at the periodic state, and is solved as a constant equation is.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..generator.generator import Generator
from ..generator.matrices import dag, hermitian_part, rotated
from ..generator.polynomials import divided
from ..generator.space import Space
from ..generator.terms import Tensor
from ..inputs.mixture import pure
from ..integrators.cycle import NODES, Cycle, Seen, change
from ..integrators.evolver import Evolver, within
from ..integrators.liouvillian import exponentials
from ..job import Job, Request
from ..options import Options
from ..rounding import INPUT_ROUNDING
from .iterative import GAIN, USUAL_PRODUCTS, Krylov, require_room
from .relaxation import RESIDUAL, Corrector

# The bound on the decay in one period, up to which it is summed as a series. Beyond, the state
# changes by as much as itself, and the solver of a run is as precise and quicker.
_WEAK = 4


def _job(generator: Generator, space: Space, times: np.ndarray, tolerance: float) -> Job:
    start = pure(np.eye(1, generator.n, dtype=complex))
    return within(
        Request(space, times, start, [], Options().copy()).on(generator), times, tolerance
    )


def _secular_part(cycle: Cycle, panels: list[Seen]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates between the modes and the decay of each coherence, over a whole period."""
    n, period = cycle.generator.n, cycle.curves.period
    rates, decay = np.zeros((n, n)), np.zeros((n, n), complex)
    for seen in panels:
        half = np.repeat(np.einsum("taa->a", seen.K)[:, None], n, axis=1)
        for X, Y in seen.pairs:
            rates += 2 * (Y * X.conj()).sum(axis=0).real
            half -= np.einsum("taa,tbb->ab", Y, X.conj())
        decay += half + dag(half)
    for term in cycle.generator.terms:
        if isinstance(term, Tensor):  # its first term is the mean, as a rule between these modes
            own = term.secular_part()
            rates, decay = rates + period * own[0], decay + period * own[1]
    # Negative rates would make the exponentials overflow, and they only guide the iteration.
    rates = np.maximum(rates, 0) * (1 - np.eye(n))
    rates -= np.diag(rates.sum(axis=0))
    decay = np.maximum(decay.real, 0) + 1j * decay.imag
    moved = exponentials(rates[None])[0] - np.eye(n)  # that of SciPy 1.12 can overflow for a qubit
    return moved / period, -np.expm1(-decay) / period


class _Slope:
    """G[rho], from a function that gives d[rho]."""

    dtype = np.dtype(complex)

    def __init__(self, cycle: Cycle, added: Callable[[np.ndarray], np.ndarray]) -> None:
        self.added, self.period = added, cycle.curves.period
        self.turning = -np.expm1(1j * cycle.angles) / self.period

    def __call__(self, rho: np.ndarray) -> np.ndarray:
        return self.added(rho) / self.period + self.turning * rho


def _evolved(cycle: Cycle, evolver: Evolver, rho: np.ndarray) -> np.ndarray:
    """Return d[rho] from a method at full rank, whose tolerances are for a matrix of norm 1."""
    vectors, size = cycle.modes.vectors, np.linalg.norm(rho) or 1.0
    after = rotated(evolver(vectors @ rho @ dag(vectors) / size)[-1, 0], vectors)
    return hermitian_part(size * np.exp(1j * cycle.angles) * after - rho)


class Periodic(Corrector):
    """The corrector for that G. Its states are between `vectors`, in the generator's basis."""

    def __init__(self, generator: Generator, space: Space) -> None:
        cycle, period = Cycle(generator, RESIDUAL), generator.curves.period
        self.generator, self.vectors, self.space = generator, cycle.modes.vectors, space
        self.scale = generator.peak_rate or 1 / period
        weak = generator.peak_rate * period <= _WEAK
        edges = divided(cycle.edges, generator.peak_rate) if weak else cycle.edges
        require_room(generator, 3 * NODES * len(edges) * (2 * len(generator.pairs) + 2))
        panels = [cycle.seen(edges[k : k + 2]) for k in range(len(edges) - 1)]
        secular, added = _secular_part(cycle, panels), []
        for precision in INPUT_ROUNDING, GAIN:
            if weak:
                own = [seen.in_single() for seen in panels] if precision == GAIN else panels
                added.append(partial(change, own, precision=precision))
            else:
                job = _job(generator, space, generator.curves.breaks[[0, -1]], precision)
                added.append(partial(_evolved, cycle, Evolver.of(job, USUAL_PRODUCTS)))
        self._exact, self._rough = (Krylov(_Slope(cycle, x), secular, self.scale) for x in added)

    def slope(self, rho: np.ndarray) -> np.ndarray:
        return self._exact.slope(rho)

    def correction(self, slope: np.ndarray, aim: float, rough: bool) -> np.ndarray:
        return (self._rough if rough else self._exact).correction(slope, aim)

    def states(self, rho: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
        """Return what this periodic state is at these times, in the user's basis."""
        generator = self.generator
        phases, places = np.unique(np.r_[0, times % generator.curves.period], return_inverse=True)
        found = [rho := self.vectors @ rho @ dag(self.vectors)]
        if len(phases) > 1:
            found = list(Evolver.of(_job(generator, self.space, phases, RESIDUAL))(rho)[:, 0])
        frames = (generator.to_lab(np.eye(generator.n), t) for t in phases.tolist())
        found = [hermitian_part(V @ each @ dag(V)) for V, each in zip(frames, found)]
        return [found[k] for k in places[1:]]
