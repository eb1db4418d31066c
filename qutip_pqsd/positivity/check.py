"""Decide P-divisibility: look for a witness, then for a proof."""

import math
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ..generator.canonical import canonical
from ..generator.generator import Generator, Snapshot
from ..generator.matrices import norm_bound
from ..generator.space import Space
from ..inputs.equation import read_equation
from ..inputs.states import read_times
from ..options import read_duration
from ..stepping.features import panels
from ..tabulation.sampling import sample
from . import proof
from .report import DivisibilityReport, Witness
from .search import Minimum, search, solve_qubit

_EVEN_SAMPLES = 129
_STARTS = 32  # random descents at the first time and the worst; the others follow their neighbour


class _Survey:
    """The least rate, and the least canonical one, at any time asked for."""

    def __init__(self, generator: Generator, times: np.ndarray) -> None:
        self.generator, self.rng = generator, np.random.default_rng(0)
        self.usual = float(np.median(self._scales(times)))
        self.minima: dict[float, Minimum] = {}
        self.canonical: dict[float, float] = {}
        self._hints: list[np.ndarray] = []

    def _scales(self, times: np.ndarray) -> np.ndarray:
        return self.generator.strengths(self.generator.curves(times)).max(axis=1, initial=0.0)

    def tolerance(self, t: float) -> float:
        return (self.generator.precision + 1e-11) * max(self.usual, self._scales(np.array([t]))[0])

    def form(self, t: float) -> Snapshot:
        return canonical(self.generator.snapshot(t))

    def least_canonical(self, t: float, form: Snapshot | None = None) -> float:
        _, ops, rates = form or self.form(t)
        self.canonical[t] = min((c * norm_bound(L) ** 2 for L, c in zip(ops, rates)), default=0.0)
        return self.canonical[t]

    def least_rate(self, t: float, starts: int = 1) -> float:
        form, n = self.form(t), self.generator.n
        if self.least_canonical(t, form) >= -self.tolerance(t) and len(form.ops) < max(n - 1, 1):
            found = Minimum(0.0, np.zeros(n), np.zeros(n))  # W has a null direction across psi
        elif n == 2:
            found = solve_qubit(form)
        else:
            found = search(form, starts if self._hints else _STARTS, self.rng, self._hints)
            self._hints = [found.psi]
        if t not in self.minima or found.rate < self.minima[t].rate:
            self.minima[t] = found
        return found.rate


def _descend(function: Any, times: np.ndarray, values: list[float]) -> None:
    """Follow the three deepest dips of a sampled function to their floors."""
    padded = np.r_[np.inf, values, np.inf]
    dips = np.flatnonzero((padded[1:-1] < padded[:-2]) & (padded[1:-1] <= padded[2:]))
    for k in dips[np.argsort(padded[1 + dips])[:3]]:
        low, high = times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)]
        minimize_scalar(
            lambda x, low=low, high=high: function(float(low + x * (high - low))),
            bounds=(0, 1),
            method="bounded",
            options={"xatol": 1e-4},
        )


def _sample_times(generator: Generator, tlist: np.ndarray) -> np.ndarray:
    if generator.steady_channels:
        return tlist[:1]
    even = np.linspace(tlist[0], tlist[-1], _EVEN_SAMPLES)
    edges = panels(generator, np.r_[tlist, even], 0.01, with_hamiltonian=False)
    return np.union1d(edges, (edges[1:] + edges[:-1]) / 2)


def _verdict(survey: _Survey, doubtful: list[float]) -> tuple[bool | None, str]:
    """With no witness at hand, and negative canonical rates at the `doubtful` times."""
    n = survey.generator.n
    if not doubtful:
        return True, "that follows from CP-divisibility"
    if n == 2:
        return True, "for a qubit the least rate is computed exactly"
    if n > proof.LARGEST:
        return (
            None,
            f"the search found no witness, and no proof is tried above dimension {proof.LARGEST}",
        )
    prover = proof.Prover(n)
    if all(prover.proves(survey.form(t), survey.generator.precision) for t in doubtful):
        return (
            True,
            "it splits into a completely positive part and one that is so after transposition",
        )
    return None, "the search found no witness, and the semidefinite problem gave no proof"


def examine(generator: Generator, space: Space, tlist: np.ndarray) -> DivisibilityReport:
    times = _sample_times(generator, tlist)
    survey = _Survey(generator, times)
    rates = [survey.least_rate(t) for t in times.tolist()]
    if len(times) > 1:
        survey.least_rate(float(times[np.argmin(rates)]), _STARTS)
        _descend(survey.least_canonical, times, [survey.canonical[t] for t in times])
        _descend(survey.least_rate, times, rates)
        for t in survey.canonical.keys() - survey.minima.keys():
            survey.least_rate(t)

    seen = sorted(survey.minima)
    doubtful = [t for t in seen if survey.canonical[t] < -survey.tolerance(t)]
    negative = [t for t in doubtful if survey.minima[t].rate < -survey.tolerance(t)]
    witness = None
    verdict: tuple[bool | None, str]
    if negative:
        t = min(negative, key=lambda t: survey.minima[t].rate)
        witness = Witness(t, space.ket(survey.minima[t].psi), space.ket(survey.minima[t].phi))
        verdict = False, "the witness holds two orthonormal kets with a negative rate between them"
    else:
        verdict = _verdict(survey, doubtful)
    course = [survey.minima[t].rate for t in seen]
    course = [rate if abs(rate) > survey.tolerance(t) else 0.0 for t, rate in zip(seen, course)]
    if len(seen) == 1:
        times, course, resolution = tlist.copy(), course * len(tlist), 0.0
    else:
        times, resolution = np.array(seen), float(np.diff(seen).max())
    return DivisibilityReport(
        not doubtful, verdict[0], witness, times, np.array(course), resolution, verdict[1]
    )


def check_p_divisibility(
    H: Any,
    sc_ops: Any = (),
    tlist: Any = None,
    *,
    c_ops: Any = None,
    ops_and_rates: Any = None,
    a_ops: Any = None,
    sec_cutoff: float = 0.1,
    args: dict[str, Any] | None = None,
    max_step: float | None = None,
) -> DivisibilityReport:
    """Find out whether a master equation keeps every state positive over every interval.

    Parameters
    ----------
    H, sc_ops
        As in `psdesolve`.
    tlist : array_like, optional
        A time-dependent equation is examined from its first time to its last, and between them.
    c_ops, ops_and_rates, a_ops, sec_cutoff, args
        As in `psdesolve`.
    max_step : float, optional
        As the :ref:`option <options>`: no feature that lasts this long is missed.

    Returns
    -------
    DivisibilityReport
    """
    times = None if tlist is None else read_times(tlist)
    channels = {"sc_ops": sc_ops, "c_ops": c_ops, "ops_and_rates": ops_and_rates}
    equation = read_equation(H, channels, a_ops, sec_cutoff, args, times)
    if times is None:
        if set(equation.sources) - set(equation.H.sources) or equation.watched:
            raise ValueError("The dissipation depends on time: give the times to examine as tlist.")
        times = np.zeros(1)
    generator = sample(equation, times, read_duration(max_step, "max_step") or math.inf)
    return examine(generator, equation.space, times)
