"""The number of steps that a split method needs in each stretch of time.

Norms of operators would be far too cautious for an oscillator, and would count energies that
commute with the dissipator. So the rates that limit the step are measured on kets. The rules are in
the manual's method page, under "The first plan".
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..generator.generator import Generator
from ..generator.matrices import Snapshot, gaussians
from ..generator.operators import Operator
from ..generator.polynomials import jittered
from .features import panels
from .grid import Steps, inside

# The first guess at the step times the dissipative rate, which as a rule leaves a quarter of
# `AIM`. Even one trajectory, which cannot measure its error, then has a good step.
STEP_LIMIT_POSITIVE, STEP_LIMIT_SIGNED = 0.07, 0.02
CHECKPOINTS = 8  # times at which the rates are measured, each for the price of a few steps
# Relative to the dissipative rate: a smaller |D[P]| is rounding, and has no frequency.
_MAGNITUDE_FLOOR = 1e-9
_ORDER = 4  # the highest derivative, whose fourth root shows even a weak part with a high frequency
_RANDOM_VECTORS = 3  # random bras and kets, whose nine elements give a norm to about a third
_NOISE_FLOOR = 1e-4  # of the signal, for noise that has no direction of its own


class Rates(NamedTuple):
    """The rates at a ket with the projector P, for the dissipator D.

    The derivatives are those of exp(iHs) D[P(s)] exp(-iHs) with respect to s, where P(s) evolves
    under H. Their ratios to `magnitude` give the frequencies at which H makes the dissipator
    oscillate.
    """

    dissipation: float  # the dissipative rate at a ket and next to it
    magnitude: float  # |D[P]|, for the dissipator D
    first_derivative: float  # its first derivative, as seen in the frame of H
    fourth_derivative: float  # its fourth


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ak,ak->k", a.conj(), b)


def _squares(a: np.ndarray) -> np.ndarray:
    return _dots(a, a).real


def _dissipative_rate(snapshot: Snapshot, psi: np.ndarray) -> float:
    """Return the greatest sum |c| |(L - l) u|^2, for u the ket or a direction in which it moves.

    If the means l displace the ket faster than that, it is their rate.
    """
    directions = [snapshot.H @ psi, np.zeros_like(psi), np.zeros_like(psi)]
    means, displacement_rate = [], np.zeros(psi.shape[1])
    for j, (L, c) in enumerate(zip(snapshot.ops, snapshot.rates)):
        image = L @ psi
        l = _dots(psi, image)
        v, back = image - l * psi, (L.T @ psi.conj()).conj() - l.conj() * psi
        directions[1] += np.sqrt(abs(c)) * np.exp(2.4j * j * j) * v
        directions[2] += abs(c) * back * l
        displacement_rate += abs(c) * np.abs(l) * (np.sqrt(_squares(v)) + np.sqrt(_squares(back)))
        means.append(l)
    fastest = displacement_rate.mean()
    # Noise far below the signal, as in a coherent state, points wherever truncation sends it.
    signal = np.abs(snapshot.rates) @ np.abs(means) ** 2
    floors = 1e-24 * _squares(directions[0]), _NOISE_FLOOR * signal, 1e-24 * _squares(directions[2])
    across = (direction - _dots(psi, direction) * psi for direction in directions)
    for u in psi, *(u / np.sqrt(_squares(u) + floor + 1e-300) for u, floor in zip(across, floors)):
        rates = [abs(c) * _squares(L @ u - l * u) for L, c, l in zip(*snapshot[1:], means)]
        fastest = max(fastest, np.sum(rates, axis=0).mean())
    return fastest


def _taylor_terms(H: Operator, x: np.ndarray) -> np.ndarray:
    """Return the Taylor coefficients of exp(-iHs) x, of shape (n, order, column)."""
    terms = [x]
    for k in range(1, _ORDER + 1):
        terms.append(-1j / k * (H @ terms[-1]))
    return np.stack(terms, axis=1)


def _collect(products: np.ndarray) -> np.ndarray:
    """Return the Taylor coefficients of a product, from all pairs of those of its factors."""
    return np.array([sum(products[i, k - i] for i in range(k + 1)) for k in range(_ORDER + 1)])


def _derivatives(snapshot: Snapshot, sinks: Sequence[Operator], psi: np.ndarray) -> np.ndarray:
    """Estimate the norms of the derivatives of exp(iHs) D[P(s)] exp(-iHs), by random elements."""
    n = len(psi)
    probes = gaussians(n, 2 * _RANDOM_VECTORS) / np.sqrt(2)
    bras = _taylor_terms(snapshot.H, probes).reshape(n, -1).conj().T
    kets = _taylor_terms(snapshot.H, psi).reshape(n, -1)

    def elements(images: np.ndarray) -> np.ndarray:
        pairs = (bras @ images).reshape(_ORDER + 1, 2 * _RANDOM_VECTORS, _ORDER + 1, -1)
        return _collect(pairs.swapaxes(1, 2))

    def outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _collect(
            a[:, None, :_RANDOM_VECTORS, None] * b[None, :, None, _RANDOM_VECTORS:].conj()
        )

    total, decayed = np.zeros(1, complex), np.zeros_like(kets)
    for sink in sinks:
        decayed += sink @ kets / 2
    for L, c in zip(snapshot.ops, snapshot.rates):
        images = L @ kets
        decayed += (L.T @ images.conj()).conj() * (c / 2)
        seen = elements(images)
        total = total + c * outer(seen, seen)
    own, lost = elements(kets), elements(decayed)
    total = total - outer(own, lost) - outer(lost, own)
    sizes = np.sqrt((np.abs(total) ** 2).mean(axis=(1, 2, 3)))
    return sizes * [math.factorial(k) for k in range(_ORDER + 1)]


def measure_rates(
    snapshot: Snapshot, kets: np.ndarray, unit: float, sinks: Sequence[Operator] = ()
) -> Rates:
    """Return the rates, averaged over the kets.

    They are in multiples of `unit`, so that their powers cannot overflow.
    """
    if not (snapshot.ops or sinks):
        return Rates(0.0, 0.0, 0.0, 0.0)
    H, ops, _ = snapshot
    scaled, psi = Snapshot(1 / unit * H, ops, snapshot.rates / unit), np.ascontiguousarray(kets.T)
    sinks = [1 / unit * sink for sink in sinks]
    sizes, rate = _derivatives(scaled, sinks, psi), _dissipative_rate(scaled, psi) if ops else 0.0
    # A fast sink stays almost empty, so no ket shows its rate.
    return Rates(rate + sum(sink.norm for sink in sinks), sizes[0], sizes[1], sizes[4])


class StepBound:
    """The steps per unit time that measured `Rates` ask for, in each panel between `edges`.

    The rates are measured at a few checkpoints, and carried to other times by the operators' norms.
    """

    def __init__(self, generator: Generator, tlist: np.ndarray, chord_error: float) -> None:
        """Divide the run into panels, over which the equation changes almost linearly.

        The dissipator stays within `chord_error` of a straight line, and H within ten times that.
        """
        self.generator = generator
        self.edges = panels(generator, tlist, chord_error, with_hamiltonian=False)
        self.edges = panels(generator, self.edges, 10 * chord_error, with_hamiltonian=True)
        self.unit = 1 / (tlist[-1] - tlist[0] or 1.0)
        first, kinds = generator.curves.alike(self.edges[:-1], np.diff(self.edges))
        times = inside(self.edges)[:, first]
        norms = self._norms(times.ravel())
        self.decay, self.energy = (x.reshape(3, -1).max(axis=0)[kinds] for x in norms)
        self.measurable = not generator.closed and len(self.edges) > 1
        self.checkpoints = self._checkpoints(times[1]) if self.measurable else np.zeros(0)

    def _norms(self, times: np.ndarray) -> list[np.ndarray]:
        """Return bounds on the dissipator and on H, in multiples of `unit`."""
        rows = self.generator.curves(times[:1] if self.generator.constant else times)
        norms = self.generator.decay(rows), self.generator.H.bound(rows)
        return [np.broadcast_to(norm / self.unit + 1e-30, times.shape) for norm in norms]

    def _checkpoints(self, middles: np.ndarray) -> np.ndarray:
        """Choose the times at which the rates are measured.

        They are the start, some times spread by dissipation and some by panels, and the peak of
        each curve.
        """
        clock = np.r_[0, np.cumsum(self.decay * np.diff(self.edges))]
        shares = np.r_[0, jittered(CHECKPOINTS)]
        found = [np.interp(shares * clock[-1], clock, self.edges), self.edges[:1]]
        if not self.generator.constant:
            peaks = np.abs(self.generator.curves(middles)).argmax(axis=0)[1 : 1 + 2 * CHECKPOINTS]
            found += [middles[peaks], middles[(jittered(CHECKPOINTS) * len(middles)).astype(int)]]
        return np.unique(np.concatenate(found))

    def by_step(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """Return a value for each step, given one for each panel."""
        return values[np.searchsorted(self.edges[1:-1], steps.middles)]

    def measure(self, kets: list[np.ndarray], times: np.ndarray | None = None) -> Rates:
        """Return the greatest rates at `times` or the checkpoints, divided by the norms there.

        `kets` holds some for each time, or for fewer, and then they are used in turn.
        """
        generator = self.generator
        if times is None:
            times = self.checkpoints[: len(kets)] if generator.constant else self.checkpoints
        measured = []
        for k, t in enumerate(times):
            if not (k and generator.constant):
                snapshot = generator.for_products(t)
                sinks = [sink.at(generator.row(t)) for sink in generator.sinks]
            measured.append(measure_rates(snapshot, kets[k % len(kets)], self.unit, sinks))
        decay, energy = self._norms(times)
        return Rates(
            *(np.transpose(measured) / decay / [energy**k for k in (0, 0, 1, 4)]).max(axis=1)
        )

    def steps_against_aliasing(self, vectors: np.ndarray, times: np.ndarray) -> float:
        """Return how many steps the run needs so that no frequency in these vectors is aliased.

        There is one vector for each time.
        """
        kets = vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
        rates = self.measure(list(kets[:, None]), times)
        rates = rates._replace(
            dissipation=0.0, magnitude=rates.magnitude + _MAGNITUDE_FLOOR * rates.dissipation
        )
        return float(self(rates, 1.0) @ np.diff(self.edges))

    def __call__(self, fastest: Rates, step_limit: float, slack: float = 1.0) -> np.ndarray:
        """Return the steps per unit time in each panel.

        fastest: the greatest rates that were measured.
        step_limit: the most that the step times the dissipative rate may be.
        slack: a factor by which the steps may be longer, except for the limit against aliasing.
        """
        # No frequency of the dissipator exceeds 4 |H|.
        magnitude = max(
            fastest.magnitude,
            fastest.first_derivative / 4,
            fastest.fourth_derivative / 4**4,
            1e-300,
        )
        magnitude += _MAGNITUDE_FLOOR * fastest.dissipation
        rate = fastest.dissipation * self.decay
        frequency = fastest.first_derivative / magnitude * self.energy
        # Aliasing does no harm while the dissipator is switched off.
        share = np.minimum(self.decay / np.average(self.decay, weights=np.diff(self.edges)), 1)
        highest = (share * fastest.fourth_derivative / magnitude) ** 0.25 * self.energy
        needed = (
            rate / (step_limit * slack),
            np.sqrt(rate * frequency) / (STEP_LIMIT_POSITIVE * slack),
            highest,  # one radian in a step, so that none is aliased
        )
        return self.unit * np.max(needed, axis=0)
