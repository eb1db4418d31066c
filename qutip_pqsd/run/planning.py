"""Choose the integrator and its steps. Nothing here depends on the seeds or on their number."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import warn
from ..generator.generator import Generator
from ..inputs.states import Mixture
from ..integrators.block import Block, Integrator, advance
from ..integrators.dense import Dense, Superoperators
from ..integrators.kernels.lanes import WIDTH
from ..integrators.sparse import SMALL, Sparse, choose_substeps
from ..integrators.spectral import Spectral
from ..integrators.streams import substream
from ..stepping.bounds import CHECKPOINTS, StepBound
from ..stepping.features import panels
from ..stepping.grid import Steps, inside, lay_steps
from ..stepping.rates import Rates

_DENSE_DECAY = 0.01  # step times fastest rate. The mean is exact for any step; this is for the law.
_SPECTRAL_NOISE = 0.004  # step times dissipative rate, for a method of first order
_SPECTRAL_TURN = 0.05  # step times |H| if H varies: that method takes it at midpoints only
_ALWAYS_DENSE, _LARGEST_DENSE = 4, 32
_TOO_COARSE = 5  # times the automatic step, beyond which dt draws a warning


class Request(NamedTuple):
    method: str
    dt: float | None
    max_step: float
    heterodyne: bool
    record: bool

    @property
    def by_channel(self) -> bool:
        """Whether each channel needs a noise of its own."""
        return self.record or not self.heterodyne

    @property
    def density(self) -> float:
        """The least number of steps per unit time that the user asked for."""
        return 1 / min(self.dt or math.inf, self.max_step)


@dataclass
class _Planner:
    """What is worked out to compare the methods is kept for the one that is chosen."""

    generator: Generator
    tlist: np.ndarray
    start: Mixture
    request: Request

    def lay(self, edges: np.ndarray, density: np.ndarray | float) -> Steps:
        return lay_steps(self.tlist, edges, np.maximum(density, self.request.density))

    @cached_property
    def bound(self) -> StepBound:
        return StepBound(self.generator, self.tlist)

    @cached_property
    def source(self) -> Superoperators:
        return Superoperators(self.generator)

    @cached_property
    def dense_density(self) -> tuple[np.ndarray, np.ndarray]:
        edges = panels(self.generator, self.tlist, 0.03, with_hamiltonian=False)
        if self.request.dt:
            return edges, np.full(len(edges) - 1, self.request.density)
        rates = self.source.decay_rates(inside(edges).ravel()).reshape(3, -1).max(axis=0)
        return edges, rates / _DENSE_DECAY

    def dense(self) -> Dense:
        return Dense(self.source, self.lay(*self.dense_density))

    def dense_is_cheaper(self) -> bool:
        """Compare rough costs. The dense method needs no steps for H, however fast it is."""
        generator, span = self.generator, float(np.ptp(self.tlist))
        if generator.n > _LARGEST_DENSE or not (generator.channels and span):
            return False
        if len(generator.channels) > 4 * generator.n**2:
            return True
        dense = sparse = max(len(self.tlist) - 1, span * self.request.density)
        ratio = Dense.estimate(generator) / Sparse.estimate(generator)
        if not self.request.dt:
            sparse = max(sparse, self.bound(self.first_rates) @ np.diff(self.bound.edges))
            if sparse < ratio * dense:
                return False
            edges, density = self.dense_density
            dense = max(dense, density @ np.diff(edges))
        fits = generator.constant or 16 * dense * generator.n**4 < 1e9
        return fits and ratio * dense < sparse

    @cached_property
    def first_rates(self) -> Rates:
        """A guess from the initial state. That is often dark, though what follows it is not."""
        rates = self.bound.measure([self.start.kets[-WIDTH:]])
        return rates._replace(activity=max(rates.activity, rates.noise))

    def pilot(self, steps: Steps) -> Rates:
        """The rates of a few trajectories with fixed seeds."""
        integrator: Integrator
        if self.request.method == "spectral":
            integrator = Spectral(self.generator, steps)
        else:
            integrator = Sparse(self.generator, steps, self.request.heterodyne)
        keys = substream(np.zeros(1, np.uint64), np.arange(WIDTH))
        block, done, kets = Block(keys, self.start.probabilities, self.start.kets), 0, []
        used = int(np.clip(2**11 // self.generator.n, 1, WIDTH))
        for k, stop in enumerate(np.searchsorted(steps.starts, self.bound.checkpoints).tolist()):
            advance(integrator, block, done, stop, False)
            done = stop
            kets.append(np.roll(np.nan_to_num(block.kets()), k * used, axis=0)[:used])
        return self.bound.measure(kets)

    def split_density(self) -> np.ndarray:
        """Run finer pilots until one is fine enough for its own rates to be believed."""
        bound = self.bound
        widths = np.diff(bound.edges)
        density = np.maximum(bound(self.first_rates), 2 * CHECKPOINTS * bound.unit)
        for _ in range(8):
            steps = self.lay(bound.edges, density)
            fastest = self.pilot(steps)
            excess = bound(fastest) @ widths / len(steps)
            if excess < 4:
                break
            density = np.maximum(density, bound(fastest) * min(1, 16 / excess))
        return bound(fastest, _SPECTRAL_NOISE if self.request.method == "spectral" else None)

    def check_dt(self, steps: Steps) -> None:
        density = self.bound(self.pilot(steps))
        excess = steps.widths * density[np.searchsorted(self.bound.edges[1:-1], steps.middles)]
        if excess.max() > _TOO_COARSE:
            warn(
                f"options['dt'] = {self.request.dt:g} makes steps {excess.max():.0f} times as long "
                "as this equation needs, so the bias may be several per cent or more. Leave dt "
                "out, or check the result against a smaller one."
            )

    def split(self) -> Integrator:
        generator, request, bound = self.generator, self.request, self.bound
        density: np.ndarray | float = 0.0
        if bound.measurable and not request.dt:
            density = self.split_density()
        if request.method == "spectral" and not (request.dt or generator.H.constant):
            density = np.maximum(density, bound.energy * bound.unit / _SPECTRAL_TURN)
        steps = self.lay(bound.edges, density)
        if request.method == "spectral":
            integrator: Integrator = Spectral(generator, steps)
        else:
            substeps = choose_substeps(generator, steps, self.start.kets[::-1])
            integrator = Sparse(generator, steps, request.heterodyne, substeps)
        if bound.measurable and request.dt:
            self.check_dt(steps)
        return integrator


def plan(generator: Generator, tlist: np.ndarray, start: Mixture, request: Request) -> Integrator:
    planner, dense = _Planner(generator, tlist, start, request), request.method == "dense"
    if request.method == "auto" and not request.by_channel:
        always = SMALL if generator.signed else _ALWAYS_DENSE
        dense = generator.n <= always or planner.dense_is_cheaper()
    return planner.dense() if dense else planner.split()
