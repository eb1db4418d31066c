"""Systems that are ready to run: the paper's two, and other standard ones.

::

    m = models.dimer()
    psdesolve(m.H, m.psi0, m.tlist, m.ops_and_rates, e_ops=m.e_ops)
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import qutip
from scipy.integrate import solve_ivp
from scipy.linalg import schur

from .conversion import lindblad_form

__all__ = [
    "AggregateModel",
    "AnnealModel",
    "DrivenModel",
    "RadicalPairModel",
    "RedfieldModel",
    "WireModel",
    "aggregate",
    "anneal",
    "cold_chain",
    "fmo",
    "hot_chain",
    "Model",
    "brownian",
    "cavity",
    "chain",
    "dimer",
    "dimer_tensor",
    "eternal",
    "qubit",
    "radical_pair",
    "transmon",
    "wire",
]


@dataclass
class Model:
    """The arguments of a run with channels.

    They are its attributes ``H``, ``psi0``, ``tlist``, ``ops_and_rates`` and ``e_ops``.
    """

    H: qutip.Qobj
    psi0: qutip.Qobj
    tlist: np.ndarray
    ops_and_rates: list[tuple[qutip.Qobj, Any]]
    e_ops: list[qutip.Qobj]

    def exact(self) -> np.ndarray:
        """Return the expectation values from ``mesolve``, of shape (e_ops, times)."""
        generator = qutip.QobjEvo(qutip.liouvillian(self.H))
        for op, rate in self.ops_and_rates:
            dissipator = qutip.lindblad_dissipator(op)
            generator += qutip.QobjEvo([dissipator, rate]) if callable(rate) else dissipator * rate
        options = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**8}
        return np.array(
            qutip.mesolve(
                generator, self.psi0, self.tlist, e_ops=self.e_ops, options=options
            ).expect
        )


def qubit(rates: Sequence[Any] = (1.0, 1.0, -1.0)) -> Model:
    """Return the paper's qubit, with a drive: the three Pauli channels at these `rates`.

    The default lies exactly on the boundary of P-divisibility. The observables are the Paulis.
    """
    x, y, z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
    tilted = qutip.Qobj([math.cos(0.5), math.sin(0.5)])
    channels = list(zip((x, y, z), rates, strict=True))
    return Model(x / 2, tilted, np.linspace(0, 2, 51), channels, [x, y, z])


def _eternal_rate(t: float) -> float:
    return -math.tanh(t) / 2


def eternal() -> Model:
    """Return the same qubit with the rates (1, 1, -tanh t) / 2: P-divisible, never CP-divisible."""
    model = qubit((0.5, 0.5, _eternal_rate))
    model.tlist = np.linspace(0, 5, 51)
    return model


def dimer_tensor(secular: bool = False) -> np.ndarray:
    """Return the paper's Redfield table for its dimer, in 1/cm, as `lindblad_form` takes it.

    Levels 0 and 1 are the two sites, and level 2 is the ground state. With `secular`, the terms
    that couple populations and coherences, or different coherences, are left out.
    """
    R = np.zeros((3, 3, 3, 3), complex)
    for site in 0, 1:
        R[site, site, 2, 2] = R[2, 2, site, site] = 4
        R[site, site, site, site] = -4
    R[2, 2, 2, 2] = -8
    # Hermiticity gives R[j, i, l, k] as the conjugate of each of these.
    halves = {(0, 1, 0, 1): -8 - 46j, (0, 2, 0, 2): -9 + 12210j, (1, 2, 1, 2): -9 + 12256j}
    if not secular:
        halves[0, 0, 0, 1], halves[1, 1, 0, 1] = -71j, 71j
        halves[0, 1, 0, 0], halves[0, 1, 1, 1] = -1 - 71j, 1 + 71j
        halves[0, 2, 1, 2] = halves[1, 2, 0, 2] = 71j
    for (i, j, k, l), value in halves.items():
        R[i, j, k, l], R[j, i, l, k] = value, np.conj(value)
    return R


def dimer(secular: bool = False) -> Model:
    """Return the paper's dimer, excited on its second site.

    The observables are the sites' populations.

    It has energies of 10,000 beside rates of 4 and, unless `secular`, is slightly non-positive.
    """
    form = lindblad_form(dimer_tensor(secular))
    populations = [qutip.projection(3, site, site) for site in (0, 1)]
    return Model(
        form.H, qutip.basis(3, 1), np.linspace(0, 0.5, 201), form.ops_and_rates, populations
    )


def brownian(n: int = 48) -> Model:
    """Return the Caldeira-Leggett oscillator on `n` levels, with damping 0.05 and temperature 2.

    One rate is negative. It starts in a coherent state, and the observables are x and p.
    """
    damping, root = 0.05, math.sqrt(4 * 2.0)
    x, p = qutip.position(n), qutip.momentum(n)
    H = qutip.num(n) + damping / 2 * qutip.commutator(x, p, "anti")
    channels = [(root * x + 1j / root * p, damping), (p / root, -damping)]
    return Model(H, qutip.coherent(n, 2.0), np.linspace(0, 10, 51), channels, [x, p])


def cavity(n: int = 16) -> Model:
    """Return a driven, leaky cavity of `n` levels with one atom.

    The observables are their excitations.
    """
    field = qutip.tensor(qutip.destroy(n), qutip.qeye(2))
    atom = qutip.tensor(qutip.qeye(n), qutip.destroy(2))
    half = field.dag() * (2.0 * atom + 1.2)
    numbers = [op.dag() * op for op in (field, atom)]
    psi0 = qutip.basis([n, 2], [0, 1])
    return Model(
        half + half.dag(), psi0, np.linspace(0, 5, 51), [(field, 1.0), (atom, 0.2)], numbers
    )


def _placed(op: qutip.Qobj, first: int, dims: int | list[int]) -> qutip.Qobj:
    """Embed an operator on neighbouring sites, from `first` on, among these or so many qubits."""
    dims = dims if isinstance(dims, list) else [2] * dims
    sides = dims[:first], dims[first + len(op.dims[0]) :]
    before, after = (qutip.qeye(math.prod(side), dtype="csr") for side in sides)
    return qutip.Qobj((before & op.to("csr") & after).data, dims=[dims] * 2, copy=False)


def chain(spins: int = 10) -> Model:
    """Return an Ising chain in a transverse field, where each spin decays.

    The observables are the first and the middle spin along z.
    """
    ops = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam()
    x, z, down = ([_placed(op, k, spins) for k in range(spins)] for op in ops)
    H = 0.7 * sum(x) + sum(left * right for left, right in zip(z, z[1:]))
    psi0 = qutip.basis([2] * spins, [0] * spins)
    return Model(H, psi0, np.linspace(0, 2, 21), [(op, 0.2) for op in down], [z[0], z[spins // 2]])


@dataclass
class RedfieldModel:
    """The arguments of a run with baths and ``sec_cutoff=-1``.

    They are its attributes ``H``, ``psi0``, ``tlist``, ``a_ops`` and ``e_ops``.
    """

    H: qutip.Qobj
    psi0: qutip.Qobj
    tlist: np.ndarray
    a_ops: list[tuple[qutip.Qobj, qutip.BosonicEnvironment]]
    e_ops: list[qutip.Qobj]

    def exact(self, rtol: float = 1e-8) -> np.ndarray:
        """Return the expectation values, of shape (e_ops, times), from plain NumPy and SciPy.

        It integrates the Redfield equation in the interaction picture, to the tolerance `rtol`. It
        shares no code with the solver, and so serves the tests as an independent reference. At
        ``rtol=1e-3`` it is the peer of the benchmark.
        """

        def array(op: qutip.Qobj) -> np.ndarray:
            full = op.full()
            return full if full.imag.any() else full.real.copy()

        levels, vectors = np.linalg.eigh(array(self.H))
        n, released = len(levels), levels - levels[:, None]

        def between_levels(op: qutip.Qobj) -> np.ndarray:
            return vectors.conj().T @ array(op) @ vectors

        def rotation(t: float) -> np.ndarray:
            """From the interaction picture to Schrödinger's, element by element."""
            phase = np.exp(1j * (self.tlist[0] - t) * levels)
            return phase[:, None] * phase.conj()

        def product(op: np.ndarray, rho: np.ndarray) -> np.ndarray:
            return (op @ rho.view(op.dtype)).view(complex)

        baths = []
        for op, bath in self.a_ops:
            X = between_levels(op)
            baths.append((X, 0.5 * X * bath.power_spectrum(released.ravel()).reshape(n, n)))

        def change(t: float, y: np.ndarray) -> np.ndarray:
            there = rotation(t)
            rho, total = there * y.reshape(n, n), np.zeros((n, n), complex)
            for X, Y in baths:
                left = product(Y, rho)
                left -= left.conj().T
                total -= product(X, left)
            total += total.conj().T
            return np.ravel(total * there.conj())

        rho0, ends = between_levels(self.psi0.proj()) + 0j, (self.tlist[0], self.tlist[-1])
        path = solve_ivp(change, ends, rho0.ravel(), t_eval=self.tlist, rtol=rtol, atol=rtol / n)
        states = np.array([rotation(t).ravel() * y for t, y in zip(self.tlist, path.y.T)])
        return np.array([(states @ between_levels(op).T.ravel()).real for op in self.e_ops])


def fmo(kelvin: float = 300.0) -> RedfieldModel:
    """Return the Fenna-Matthews-Olson complex for 5 ps: seven sites, each in a Drude bath.

    Energies are in 1/cm, from Adolphs and Renger, Biophys. J. 91, 2778 (2006). The observables are
    the sites' populations. The equation is far from positive.
    """
    H = [
        [200.0, -87.7, 5.5, -5.9, 6.7, -13.7, -9.9],
        [-87.7, 320.0, 30.8, 8.2, 0.7, 11.8, 4.3],
        [5.5, 30.8, 0.0, -53.5, -2.2, -9.6, 6.0],
        [-5.9, 8.2, -53.5, 110.0, -70.7, -17.0, -63.3],
        [6.7, 0.7, -2.2, -70.7, 270.0, 81.1, -1.3],
        [-13.7, 11.8, -9.6, -17.0, 81.1, 420.0, 39.7],
        [-9.9, 4.3, 6.0, -63.3, -1.3, 39.7, 230.0],
    ]
    boltzmann, picosecond = 0.695, 0.18837  # in 1/cm per kelvin, and in cm
    bath = qutip.DrudeLorentzEnvironment(T=boltzmann * kelvin, lam=35, gamma=106)
    sites = [qutip.projection(7, k, k) for k in range(7)]
    tlist = np.linspace(0, 5 * picosecond, 51)
    return RedfieldModel(qutip.Qobj(H), qutip.basis(7, 0), tlist, [(s, bath) for s in sites], sites)


@dataclass
class AggregateModel(RedfieldModel):
    """A `RedfieldModel` with a real H, and one and the same kind of bath on each site."""

    def by_sites(self, rtol: float = 1e-3) -> np.ndarray:
        """Return the same values as `exact`, with four products of matrices for all the baths.

        With the site k as a row u of the eigenvectors, Y rho X is (u * (Gamma (u * rho u))) u.
        At its default tolerance it is the peer of the benchmark.
        """
        levels, sites = np.linalg.eigh(self.H.full().real)
        n, released = len(levels), levels - levels[:, None]
        gamma = 0.5 * self.a_ops[0][1].power_spectrum(released.ravel()).reshape(n, n)
        columns = sites.T.copy()
        K = columns @ (sites**2 @ gamma * sites)

        def rotation(t: float) -> np.ndarray:
            phase = np.exp(1j * (self.tlist[0] - t) * levels)
            return np.outer(phase, phase.conj())

        def change(t: float, y: np.ndarray) -> np.ndarray:
            there = rotation(t)
            rho = there * y.reshape(n, n)
            total = columns * (gamma @ (columns * (rho @ columns))) @ sites - K @ rho
            return np.ravel((total + total.conj().T) * there.conj())

        ket, ends = columns @ self.psi0.full(), (self.tlist[0], self.tlist[-1])
        rho0 = np.ravel(ket * ket.conj().T)
        path = solve_ivp(change, ends, rho0, t_eval=self.tlist, rtol=rtol, atol=rtol / n)
        states = np.array([rotation(t).ravel() * y for t, y in zip(self.tlist, path.y.T)])
        return np.array(
            [(states @ (columns @ op.full().T @ sites).ravel()).real for op in self.e_ops]
        )


def aggregate(sites: int = 100, seed: int = 1) -> AggregateModel:
    """Return a chain of pigments for 1 ps, excited in its middle, with a Drude bath on each.

    Energies are in 1/cm, and the sites' own are drawn from the `seed`. The observables are the
    populations of the middle site, and of the eleven about it.
    """
    hopping = np.diag(np.full(sites - 1, -200.0), 1)
    H = hopping + hopping.T + np.diag(np.random.default_rng(seed).normal(0, 50, sites))
    bath, middle = qutip.DrudeLorentzEnvironment(T=208, lam=10, gamma=200), sites // 2
    each = [qutip.projection(sites, k, k) for k in range(sites)]
    e_ops = [each[middle], sum(each[max(middle - 5, 0) : middle + 6])]
    a_ops, tlist = [(site, bath) for site in each], np.linspace(0, 0.18837, 21)
    return AggregateModel(qutip.Qobj(H), qutip.basis(sites, middle), tlist, a_ops, e_ops)


def _bathed_chain(spins: int, temperature: float, duration: float) -> RedfieldModel:
    closed, first = chain(spins), qutip.expand_operator(qutip.sigmax(), [2] * spins, 0)
    a_ops = [(first, qutip.OhmicEnvironment(T=temperature, alpha=0.03, wc=20.0, s=1.0))]
    return RedfieldModel(closed.H, closed.psi0, np.linspace(0, duration, 21), a_ops, closed.e_ops)


def hot_chain(spins: int = 10) -> RedfieldModel:
    """Return the Hamiltonian of `chain`, with its first spin in a hot Ohmic bath.

    The rank stays low.
    """
    return _bathed_chain(spins, 5.0, 2.0)


def cold_chain(spins: int = 9) -> RedfieldModel:
    """Return the system of `hot_chain` in a cold bath, for ten times as long.

    The state develops many small eigenvalues of both signs, so a low rank gains little.
    """
    return _bathed_chain(spins, 0.5, 20.0)


@dataclass
class WireModel(RedfieldModel):
    """A `RedfieldModel` of an XY chain, which also has a solution by free fermions.

    The attributes ``xx`` and ``yy`` are its couplings, and ``field`` is its field.
    """

    xx: np.ndarray
    yy: np.ndarray
    field: np.ndarray

    def magnetisation(self) -> np.ndarray:
        """Return the exact mean of every spin along z, of shape (spins, times), at any length.

        By the Jordan-Wigner transformation, H is quadratic in two Majorana operators g for each
        spin. The couplings are the first of these and, up to the parity, which drops out, the last.
        So the covariances G = <i g g> obey a closed linear equation, with a constant source.
        """
        size = 2 * len(self.field)
        # Under H, dg/dt = motion @ g.
        upper = np.diag(np.c_[self.field, np.r_[self.xx, 0]].ravel()[:-1], 1)
        upper[np.arange(0, size - 2, 2), np.arange(3, size, 2)] = -self.yy
        motion = 2 * (upper.T - upper)
        frequencies, modes = np.linalg.eigh(1j * motion)
        dressed = np.zeros((size, size), complex)  # in each row, Y of that coupling as a sum of g
        for row, (_, bath) in zip((0, -1), self.a_ops):
            dressed[row] = (modes * bath.power_spectrum(-frequencies) / 2) @ modes[row].conj()
        drift, source = motion - 4 * dressed.real, 4 * (dressed.imag - dressed.imag.T)

        def change(t: float, y: np.ndarray) -> np.ndarray:
            G = y.reshape(size, size)
            return np.ravel(drift @ G + G @ drift.T + source)

        up, ends = np.kron(np.eye(size // 2), [[0, 1], [-1, 0]]), (self.tlist[0], self.tlist[-1])
        path = solve_ivp(change, ends, up.ravel(), "DOP853", self.tlist, rtol=1e-11, atol=1e-12)
        return path.y[1 :: 2 * size + 2]

    def free_fermions(self) -> np.ndarray:
        """Return the same values as `exact`, from `magnetisation`."""
        return self.magnetisation()[[0, 2, -1]]


def wire(
    spins: int = 9,
    xx: Any = 0.6,
    yy: Any = 0.4,
    field: Any = 0.5,
    temperatures: tuple[float, float] = (2.0, 0.5),
    end: float = 5.0,
) -> WireModel:
    """Return an XY chain that carries heat between a hot and a cold Ohmic bath at its ends.

    Each of `xx`, `yy` and `field` is one number, or one for each bond or spin. It starts with all
    spins up, and runs until the time `end`. The observables are the first, third and last spin
    along z.
    """
    xx, yy, field = np.full(spins - 1, xx), np.full(spins - 1, yy), np.full(spins, field)
    x, y, z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
    H = sum(_placed(h * z, k, spins) for k, h in enumerate(field))
    H += sum(_placed(a * (x & x) + b * (y & y), k, spins) for k, (a, b) in enumerate(zip(xx, yy)))
    baths = [qutip.OhmicEnvironment(T=T, alpha=0.03, wc=20.0, s=1.0) for T in temperatures]
    a_ops = [(_placed(x, k, spins), bath) for k, bath in zip((0, spins - 1), baths, strict=True)]
    psi0 = qutip.basis([2] * spins, [0] * spins)
    e_ops = [_placed(z, k, spins) for k in (0, 2, spins - 1)]
    return WireModel(H, psi0, np.linspace(0, end, 21), a_ops, e_ops, xx, yy, field)


@dataclass
class AnnealModel:
    """A run with baths and ``sec_cutoff=-1``, whose H goes in a straight line between two others.

    Its attributes are ``H``, ``psi0``, ``tlist``, ``a_ops`` and ``e_ops``, and ``initial`` and
    ``final`` for the two ends of H.
    """

    initial: qutip.Qobj
    final: qutip.Qobj
    psi0: qutip.Qobj
    tlist: np.ndarray
    a_ops: list[tuple[qutip.Qobj, qutip.BosonicEnvironment]]
    e_ops: list[qutip.Qobj]

    @property
    def H(self) -> list[Any]:
        duration = float(self.tlist[-1])
        return [self.initial, [self.final - self.initial, lambda t: t / duration]]

    def exact(self, steps: int = 100) -> np.ndarray:
        """Return the expectation values, of shape (e_ops, times), from plain NumPy.

        Between two output times it takes so many `steps`, each in the eigenbasis that H has at its
        middle: half of the turn under H, a midpoint step of the baths, and the other half. The
        error falls as the square of the step. With 5 steps it is the peer of the benchmark. H must
        be real, and the couplings diagonal and all to one bath.
        """

        def product(real: np.ndarray, matrix: np.ndarray) -> np.ndarray:
            return (real @ np.ascontiguousarray(matrix).view(float)).view(complex)

        def decay(pairs: list[tuple[np.ndarray, np.ndarray]], rho: np.ndarray) -> np.ndarray:
            total = np.zeros_like(rho)
            for X, Y in pairs:
                left = product(Y, rho)
                total += product(X, left.conj().T - left)
            return total + total.conj().T

        first, last = self.initial.full().real, self.final.full().real
        sites, bath = [op.diag().real for op, _ in self.a_ops], self.a_ops[0][1]
        states = [rho := self.psi0.proj().full()]
        for start, end in zip(self.tlist, self.tlist[1:]):
            h = (end - start) / steps
            for t in start + h * (np.arange(steps) + 0.5):
                levels, V = np.linalg.eigh(first + t / self.tlist[-1] * (last - first))
                released = np.round(levels - levels[:, None], 10)
                weights = 0.5 * bath.power_spectrum(released.ravel()).reshape(released.shape)
                pairs = [(X := V.T @ (z[:, None] * V), weights * X) for z in sites]
                turn = np.exp(0.5j * h * released)
                rho = turn * product(V.T, product(V.T, rho).conj().T)
                rho = turn * (rho + h * decay(pairs, rho + 0.5 * h * decay(pairs, rho)))
                rho = product(V, product(V, rho).conj().T)
            states.append(rho)
        return np.array([[np.vdot(op.full(), x).real for x in states] for op in self.e_ops])


def anneal(qubits: int = 8, end: float = 50.0, seed: int = 2) -> AnnealModel:
    """Return a quantum anneal of a random Ising chain, in which each qubit has an Ohmic bath.

    H goes from a transverse field to the chain in the time `end`, and the state starts as the
    ground state of that field. The `seed` draws the bonds and the fields, which all favour spins
    that point up. The observables are the probability of that solution, and the first spin along z.
    """
    rng, x, z = np.random.default_rng(seed), qutip.sigmax(), qutip.sigmaz()
    bonds, fields = rng.uniform(0.5, 1, qubits - 1), rng.uniform(0, 0.3, qubits)
    spins = [_placed(z, k, qubits) for k in range(qubits)]
    chain = sum(h * spin for h, spin in zip(fields, spins))
    chain += sum(_placed(J * (z & z), k, qubits) for k, J in enumerate(bonds))
    field = sum(_placed(x, k, qubits) for k in range(qubits))
    bath = qutip.OhmicEnvironment(T=0.5, alpha=0.005, wc=8.0, s=1.0)
    psi0 = qutip.Qobj(np.full(2**qubits, 2 ** (-qubits / 2)), dims=[[2] * qubits, [1] * qubits])
    e_ops = [qutip.basis([2] * qubits, [0] * qubits, dtype="csr").proj(), spins[0]]
    a_ops = [(spin, bath) for spin in spins]
    return AnnealModel(-field, -chain, psi0, np.linspace(0, end, 11), a_ops, e_ops)


@dataclass
class DrivenModel:
    """A run with baths and a ``period``, whose H is ``H0 + cos(2 pi t / period) H1``.

    Its other attributes are ``H`` in QuTiP's list form, ``psi0``, ``tlist``, ``a_ops`` and
    ``e_ops``. The output times are whole periods from zero.
    """

    H0: qutip.Qobj
    H1: qutip.Qobj
    period: float
    psi0: qutip.Qobj
    tlist: np.ndarray
    a_ops: list[tuple[qutip.Qobj, qutip.BosonicEnvironment]]
    e_ops: list[qutip.Qobj]

    @property
    def H(self) -> list[Any]:
        frequency = 2 * np.pi / self.period
        return [self.H0, [self.H1, lambda t: np.cos(frequency * t)]]

    def exact(self, harmonics: int = 32) -> np.ndarray:
        """Return the expectation values, of shape (e_ops, times), from plain NumPy and SciPy.

        The equation is Floquet-Redfield with ``sec_cutoff=-1``, no Lamb shift, and so many
        `harmonics` on each side. Each element of the density matrix is integrated through one
        period, and the outputs come from powers of that map. This is the peer of the benchmark.
        """
        still, drive, n = self.H0.full(), self.H1.full(), self.H0.shape[0]
        count, frequency = 2 * harmonics, 2 * np.pi / self.period

        def integrated(slope: Any, start: np.ndarray, times: Any) -> np.ndarray:
            def flat(t: float, y: np.ndarray) -> np.ndarray:
                return slope(t, y.reshape(start.shape)).ravel()

            call = flat, (0, self.period), start.ravel().astype(complex), "DOP853", times
            return solve_ivp(*call, rtol=1e-12, atol=1e-13).y.T.reshape(-1, *start.shape)

        times = np.linspace(0, self.period, count + 1)
        U = integrated(
            lambda t, y: -1j * (still + np.cos(frequency * t) * drive) @ y, np.eye(n), times
        )
        triangle, first = schur(U[-1], output="complex")
        energies = (1j * np.log(triangle.diagonal())).real / self.period
        modes = U[:-1] @ first * np.exp(1j * np.outer(times[:-1], energies))[:, None]
        quanta = frequency * np.fft.fftfreq(count, 1 / count)
        gaps = energies - energies[:, None]
        released = gaps - quanta[:, None, None]
        lines = []
        for op, bath in self.a_ops:
            X = np.fft.fft(modes.conj().swapaxes(1, 2) @ op.full() @ modes, axis=0, norm="forward")
            lines.append([X, X * bath.power_spectrum(released.ravel()).reshape(X.shape) / 2])

        def decay(t: float, rho: np.ndarray) -> np.ndarray:
            total = np.zeros_like(rho)
            for X, Y in np.einsum("bjkmn,kmn->bjmn", series, np.exp(-1j * t * released)):
                moved = Y @ rho - rho @ Y.conj().T
                total += moved @ X - X @ moved
            return total

        series = np.array(lines)
        images = integrated(decay, np.eye(n * n).reshape(-1, n, n), [self.period])[0]
        cycle = (images * np.exp(1j * self.period * gaps)).reshape(n * n, -1).T
        ket = first.conj().T @ self.psi0.full()
        states = [(ket @ ket.conj().T).ravel()]
        for gap in np.diff(np.rint(self.tlist / self.period)).astype(int):
            states.append(np.linalg.matrix_power(cycle, gap) @ states[-1])
        ops = [first.conj().T @ op.full() @ first for op in self.e_ops]
        return np.array([[np.vdot(op, x).real for x in states] for op in ops])


def transmon(
    levels: Sequence[int] = (4, 4), periods: int = 10_000, drive: float = 0.12
) -> DrivenModel:
    """Return a strongly driven transmon and its resonator, with no rotating-wave approximation.

    `levels` are those kept of the two. The transmon is at 5 GHz with an anharmonicity of 250 MHz,
    the resonator is at 5.6 GHz, and they couple by 100 MHz. The `drive` is in GHz, and has a
    frequency of 4.85 GHz. Each has an Ohmic bath at 46 mK. Times are in ns and energies in rad/ns.
    There are 100 equal steps, so `periods` should be a multiple of that. The observables are the
    two numbers of quanta.
    """
    b, a = (qutip.expand_operator(qutip.destroy(levels[k]), list(levels), k) for k in (0, 1))
    charge, field, period = b + b.dag(), a + a.dag(), 1 / 4.85
    numbers = [b.dag() * b, a.dag() * a]
    H0 = 5.0 * numbers[0] - 0.125 * numbers[0] * (numbers[0] - 1) + 5.6 * numbers[1]
    H0 += 0.1 * field * charge
    baths = (qutip.OhmicEnvironment(T=6.0, alpha=x, wc=200.0, s=1.0) for x in (1e-4, 1e-5))
    tlist, psi0 = period * np.linspace(0, periods, 101), qutip.basis(list(levels), [0, 0])
    a_ops = list(zip((field, charge), baths))
    return DrivenModel(
        2 * np.pi * H0, 2 * np.pi * drive * charge, period, psi0, tlist, a_ops, numbers
    )


@dataclass
class RadicalPairModel:
    """Two electrons, born in their singlet, each of which feels its own unpolarised nuclei.

    The arguments of a run are its attributes ``H``, ``rho0``, ``tlist``, ``ops_and_rates``,
    ``a_ops``, ``sinks`` and ``e_ops``, with ``sec_cutoff=-1``. Frequencies are in rad/µs. The
    observable is the singlet's population, and the sinks are the singlet and the triplet.
    """

    spins: tuple[tuple[float, ...], tuple[float, ...]]  #: of the nuclei of each radical
    hyperfine: tuple[float, float] = (60.0, 25.0)  #: the coupling of each electron to its nuclei
    rates: tuple[float, float] = (3.0, 1.0)  #: of recombination, from the singlet and the triplet
    relaxation: float = 1.0  #: the rate of a channel for each component of each electron's spin
    field: float = 20.0  #: the electrons' Zeeman frequency
    bath: Any = None  #: if given, each of those components has this environment and no channel

    def __post_init__(self) -> None:
        every = [0.5, 0.5, *self.spins[0], *self.spins[1]]
        dims = [round(2 * spin + 1) for spin in every]

        def vector(k: int) -> list[qutip.Qobj]:
            return [_placed(op, k, dims) for op in qutip.jmat(every[k])]

        def dot(first: list[qutip.Qobj], second: list[qutip.Qobj]) -> qutip.Qobj:
            return sum(map(qutip.Qobj.__matmul__, first, second))

        electrons = vector(0), vector(1)
        exchange, owners = dot(*electrons), [0] * len(self.spins[0]) + [1] * len(self.spins[1])
        self.H = self.field * (electrons[0][2] + electrons[1][2]) - 10 * exchange
        for k, owner in enumerate(owners, 2):
            self.H += self.hyperfine[owner] * dot(electrons[owner], vector(k))
        singlet, components = 0.25 - exchange, electrons[0] + electrons[1]
        self.rho0, self.e_ops, self.tlist = singlet / singlet.tr(), [singlet], np.linspace(0, 1, 51)
        self.sinks = [(singlet, self.rates[0]), (1 - singlet, self.rates[1])]
        self.ops_and_rates = [(op, self.relaxation) for op in components if self.bath is None]
        self.a_ops = [(op, self.bath) for op in components if self.bath is not None]

    def by_density_matrix(self, rtol: float = 1e-8) -> np.ndarray:
        """Return the singlet's population and then the two yields, from SciPy's ODE solver.

        It shares no code with `psdesolve`, and is the peer of the benchmark.
        """
        n, losses = self.H.shape[0], [rate * projector for projector, rate in self.sinks]
        L = qutip.liouvillian(self.H, [rate**0.5 * op for op, rate in self.ops_and_rates])
        L = (L - (qutip.spre(sum(losses)) + qutip.spost(sum(losses))) / 2).to("csr").data_as()
        readers, baths = np.array([op.full().ravel() for op in [*self.e_ops, *losses]]), []
        if self.a_ops:
            levels, vectors = np.linalg.eigh(self.H.full())
            gamma = 0.5 * self.bath.power_spectrum((levels - levels[:, None]).ravel()).reshape(n, n)
            for X in (op.to("csr").data_as() for op, _ in self.a_ops):
                baths.append(
                    (X, vectors @ (vectors.conj().T @ (X @ vectors) * gamma) @ vectors.conj().T)
                )

        def change(t: float, y: np.ndarray) -> np.ndarray:
            out = np.concatenate([L @ y[:-2], readers[1:] @ y[:-2]])
            for X, Y in baths:
                moved = Y @ y[:-2].reshape(n, n).T
                half = X @ (moved.conj().T - moved)
                out[:-2] += np.ravel(half.T + half.conj())
            return out

        start, ends = np.append(self.rho0.full().T, [0, 0]), (self.tlist[0], self.tlist[-1])
        y = solve_ivp(change, ends, start, "DOP853", self.tlist, rtol=rtol, atol=rtol / 1e3).y
        return np.vstack([readers[0] @ y[:-2], y[-2:]]).real

    def exact(self, rtol: float = 1e-8) -> np.ndarray:
        """Return the same values for any number of nuclei.

        An electron feels only the total spin of its nuclei, which is conserved. So they are a mean
        over pairs that have one nucleus on each radical.
        """

        def totals(spins: tuple[float, ...]) -> list[tuple[float, float]]:
            """Each total spin, with the share of the nuclear states that it has."""
            shares = np.ones(1)  # of each projection, from the highest down
            for size in (round(2 * spin + 1) for spin in spins):
                shares = np.convolve(shares, np.full(size, 1 / size))
            each = zip(np.arange(sum(spins), -0.25, -1), np.diff(shares, prepend=0))
            return [(spin, (2 * spin + 1) * share) for spin, share in each if share > 1e-15]

        found = np.zeros((3, len(self.tlist)))
        for (first, p), (second, q) in itertools.product(*map(totals, self.spins)):
            sector = replace(self, spins=((first,) * bool(first), (second,) * bool(second)))
            sector.tlist = self.tlist
            found += p * q * sector.by_density_matrix(rtol)
        return found


def radical_pair(nuclei: int = 12, **changes: Any) -> RadicalPairModel:
    """Return a radical pair with so many protons, half of them on each radical, for 1 µs.

    Its dimension is 2^(nuclei + 2). The keywords are the other fields of `RadicalPairModel`.
    """
    return RadicalPairModel(((0.5,) * (nuclei // 2), (0.5,) * (nuclei - nuclei // 2)), **changes)
