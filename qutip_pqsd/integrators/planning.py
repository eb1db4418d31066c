"""Choose the integrator and its steps. Nothing here depends on the seeds or on their number."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..generator.curves import uneven
from ..generator.model import Generator
from ..generator.panels import panels
from ..generator.states import Mixture
from .block import Block, Integrator
from .dense import Dense, Superoperators
from .kernels.lanes import WIDTH
from .pace import pace
from .sparse import SMALL, Sparse, choose_substeps
from .spectral import Spectral
from .steps import Steps, inside, lay_steps
from .streams import substream

# The greatest product of the step with ...
_DENSE_DECAY = 0.01  # ... the dissipator's fastest rate. The mean is exact; this is for the law.
_NOISE = {"positive": 0.06, "signed": 0.02, "spectral": 0.004}  # ... the dissipative rate
_TURNING = 0.06  # ... the geometric mean of that rate and the dissipator's turning frequency
_FLICKER = 1.0  # ... its highest frequency, so that none is aliased

_LARGEST_DENSE = 32
_CHECKPOINTS = 8


class Request(NamedTuple):
    method: str = "auto"
    dt: float | None = None
    max_step: float = math.inf
    heterodyne: bool = True
    record: bool = False

    @property
    def by_channel(self) -> bool:
        """Whether each channel needs a noise of its own."""
        return self.record or not self.heterodyne


class _Demand:
    """Steps per unit time in each panel, for a split step.

    The pace is measured at a few checkpoints, and carried to other times by the operators' norms.
    """

    def __init__(self, generator: Generator, tlist: np.ndarray, limit: float) -> None:
        self.generator, self.limit = generator, limit
        self.edges = np.union1d(
            panels(generator, tlist, 1e-3, with_hamiltonian=False),
            panels(generator, tlist, 1e-2, with_hamiltonian=True)
            if not generator.H.constant
            else [],
        )
        self.unit = 1 / (tlist[-1] - tlist[0] or 1.0)
        times = inside(self.edges)
        self.decay, self.energy = (x.reshape(3, -1).max(axis=0) for x in self._norms(times.ravel()))
        self.checkpoints = self._checkpoints(times) if len(self.edges) > 1 else np.zeros(0)

    def _norms(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = self.generator.curves(times[:1] if self.generator.constant else times)
        norms = self.generator.strengths(rows).sum(axis=1), self.generator.H.bound(rows)
        decay, energy = (np.broadcast_to(x / self.unit + 1e-30, times.shape) for x in norms)
        return decay, energy

    def _checkpoints(self, times: np.ndarray) -> np.ndarray:
        """The start, some times spread by dissipation and some by panels, and each curve's peak."""
        clock = np.r_[0, np.cumsum(self.decay * np.diff(self.edges))]
        shares = np.r_[0.01, uneven(_CHECKPOINTS)]
        found = [self.edges[:1], np.interp(shares * clock[-1], clock, self.edges)]
        if not self.generator.constant:
            peaks = np.abs(self.generator.curves(times[1])).argmax(axis=0)[1 : 1 + 2 * _CHECKPOINTS]
            found += [
                times[1, peaks],
                times[1, (uneven(_CHECKPOINTS) * times.shape[1]).astype(int)],
            ]
        return np.unique(np.concatenate(found))

    def __call__(self, kets: list[np.ndarray]) -> np.ndarray:
        """The demand, given some kets at each checkpoint, or at the first only."""
        generator, times = self.generator, self.checkpoints
        if generator.constant:
            times, steady = times[: len(kets)], generator.snapshot(0.0)
        if not len(times):
            return np.zeros(0)
        decay, energy = self._norms(times)
        noise, activity, turning, flicker = (
            np.transpose(
                [
                    pace(
                        steady if generator.constant else generator.snapshot(t),
                        kets[k % len(kets)],
                        self.unit,
                    )
                    for k, t in enumerate(times)
                ]
            )
            / decay
        )
        activity = activity.max() + 1e-9 * noise.max() + 1e-300
        rate = noise.max() * self.decay
        frequency = (turning / energy).max() / activity * self.energy
        mean_decay = self.decay @ np.diff(self.edges) * self.unit
        highest = (
            (flicker / energy**4).max() / activity * np.minimum(self.decay / mean_decay, 1)
        ) ** 0.25
        demands = (
            rate / self.limit,
            np.sqrt(rate * frequency) / _TURNING,
            highest * self.energy / _FLICKER,
        )
        return self.unit * np.max(demands, axis=0)


def _fly_pilot(integrator: Integrator, start: Mixture, checkpoints: np.ndarray) -> list[np.ndarray]:
    """The kets of a few trajectories with fixed seeds, at each checkpoint."""
    keys = substream(np.zeros(1, np.uint64), np.arange(WIDTH))
    block, done, kets = Block(keys, start.probabilities, start.kets), 0, []
    used = int(np.clip(2**11 // start.kets.shape[1], 1, WIDTH))
    for k, stop in enumerate(np.searchsorted(integrator.steps.starts, checkpoints).tolist()):
        integrator.advance(block, done, stop, False)
        done = stop
        kets.append(np.roll(block.kets(), k * used, axis=0)[:used])
    return kets


def _plan_split(
    generator: Generator, tlist: np.ndarray, start: Mixture, request: Request
) -> Integrator:
    spectral = request.method == "spectral"
    kind = "signed" if generator.signed else "positive"
    demand = _Demand(generator, tlist, _NOISE[kind])

    def lay(density: np.ndarray | float) -> Steps:
        return lay_steps(tlist, demand.edges, np.maximum(density, 1 / request.max_step))

    make: Callable[[Steps], Integrator] = (
        (lambda steps: Spectral(generator, steps))
        if spectral
        else (lambda steps: Sparse(generator, steps, request.heterodyne))
    )
    density: np.ndarray | float = 1 / request.dt if request.dt else 0.0
    if not request.dt and generator.channels and len(demand.edges) > 1:
        density = demand([start.kets[-WIDTH:]])
        for _ in range(4):
            steps = lay(np.maximum(density, 2 * _CHECKPOINTS * demand.unit))
            kets = _fly_pilot(make(steps), start, demand.checkpoints)
            density = demand(kets)
            if len(lay(density)) < 4 * len(steps):  # the pilot was fine enough to be believed
                break
        if spectral:
            demand.limit = _NOISE["spectral"]
            density = demand(kets)
    if spectral:
        if not (request.dt or generator.H.constant):  # its H is only taken at each midpoint
            density = np.maximum(density, demand.energy * demand.unit / 0.05)
        return make(lay(density))
    steps = lay(density)
    return Sparse(
        generator, steps, request.heterodyne, choose_substeps(generator, steps, start.kets[::-1])
    )


def _dense_steps(
    source: Superoperators, tlist: np.ndarray, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    edges = panels(source.generator, tlist, 0.03, with_hamiltonian=False)
    if request.dt:
        density = np.full(len(edges) - 1, 1 / request.dt)
    else:
        density = (
            source.decay_rates(inside(edges).ravel()).reshape(3, -1).max(axis=0) / _DENSE_DECAY
        )
    return edges, np.maximum(density, 1 / request.max_step)


def _dense_is_cheaper(
    generator: Generator, tlist: np.ndarray, start: Mixture, request: Request
) -> bool:
    """Compare rough costs. The dense method needs no steps for H, however fast it is."""
    if generator.n > _LARGEST_DENSE or not generator.channels or tlist[0] == tlist[-1]:
        return False
    intervals = len(tlist) - 1.0
    dense = sparse = max(intervals, np.ptp(tlist) / min(request.dt or math.inf, request.max_step))
    each = Sparse.estimate(generator) + 3e-10 * generator.n**2
    if len(generator.channels) > 4 * generator.n**2:
        return True
    if not request.dt:
        demand = _Demand(generator, tlist, _NOISE["signed" if generator.signed else "positive"])
        widths = np.diff(demand.edges)
        sparse = max(sparse, demand([start.kets[-WIDTH:]]) @ widths)
        if sparse * each < dense * Dense.estimate(generator):
            return False
        edges, density = _dense_steps(Superoperators(generator), tlist, request)
        dense = max(dense, density @ np.diff(edges))
    fits = generator.constant or 16 * dense * generator.n**4 < 1e9
    return fits and dense * Dense.estimate(generator) < sparse * each


def plan(generator: Generator, tlist: np.ndarray, start: Mixture, request: Request) -> Integrator:
    dense = request.method == "dense"
    if request.method == "auto" and not request.by_channel:
        dense = generator.n <= SMALL or _dense_is_cheaper(generator, tlist, start, request)
    if not dense:
        return _plan_split(generator, tlist, start, request)
    source = Superoperators(generator)
    return Dense(source, lay_steps(tlist, *_dense_steps(source, tlist, request)))
