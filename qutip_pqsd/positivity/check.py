"""The verdict on P-divisibility, from a search for a witness and then for a proof.

The manual's method page describes both, under "Verification".
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ..assembly import assemble, is_constant
from ..errors import names_own_arguments
from ..generator.generator import Generator
from ..generator.space import Space
from ..horizon import Tabulation
from ..inputs.equation import read_approximation, read_equation
from ..inputs.states import read_duration, read_times
from ..stepping.features import SMOOTH, panels
from . import proof
from .intervals import Examination
from .report import DivisibilityReport, Witness
from .search import least_qubit_rates
from .survey import STARTS, Survey

_EVEN_SAMPLES = 129  # times, which draw the least rate as a smooth curve
_DIPS = 8  # that are followed in search of a witness. One that is missed cannot pass a proof.
# Cells of time that may be examined: some seconds' worth, times the cost of one.
_CHEAP_CELLS, _PROVED_CELLS = 3e6, 400


def _descend(function: Any, times: np.ndarray, values: list[float]) -> None:
    """Follow the deepest dips of a sampled function to their floors."""
    padded = np.r_[np.inf, values, np.inf]
    dips = np.flatnonzero((padded[1:-1] < padded[:-2]) & (padded[1:-1] <= padded[2:]))
    for k in dips[np.argsort(padded[1 + dips])[:_DIPS]]:
        low, high = times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)]
        minimize_scalar(
            lambda x, low=low, high=high: function(float(low + x * (high - low))),
            bounds=(0, 1),
            method="bounded",
            options={"xatol": 1e-4},
        )


def _sample_times(generator: Generator, tlist: np.ndarray) -> np.ndarray:
    if generator.constant_terms:
        return tlist[:1]
    if generator.curves.period:  # the table holds all that ever happens
        end = generator.curves.breaks[-1]
        tlist = np.append(tlist[tlist < end], end)
    even = np.linspace(tlist[0], tlist[-1], _EVEN_SAMPLES)
    edges = panels(generator, np.r_[tlist, even], SMOOTH, with_hamiltonian=False)
    return np.union1d(edges, (edges[1:] + edges[:-1]) / 2)


def _cp_throughout(survey: Survey) -> bool:
    """Return whether no canonical rate is negative at any time."""
    generator = survey.generator
    if generator.constant_terms or not generator.signed or not np.ptp(generator.curves.breaks):
        return not survey.failing(positive=False)
    terms = sum(len(op.columns) for op in generator.operators)
    size = min(terms, generator.n**2) if generator.only_pairs else generator.n**2
    if survey.failing(positive=False) and size > proof.LARGEST**2:
        return False

    def margin(matrices: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(matrices).min(axis=-1, initial=0.0) / generator.n

    return survey.certify(margin, False, _CHEAP_CELLS / size**2).complete and not survey.failing(
        False
    )


def _verdict(survey: Survey) -> tuple[bool | None, str]:
    """Look for a proof of P-divisibility. That may turn up a witness instead."""
    generator, n, proved = survey.generator, survey.generator.n, True
    varies = not generator.constant_terms and np.ptp(generator.curves.breaks)
    if _cp_throughout(survey):
        return True, "that follows from CP-divisibility"
    if n == 2:
        reason = "for a qubit the least rate is computed exactly"
        if varies:
            ops = np.array([op.toarray() for op in survey.matrices.operators()])
            outcome = survey.certify(lambda A: least_qubit_rates(A, ops), True, _CHEAP_CELLS / 16)
            proved = outcome == Examination(None, True)
    elif n > proof.LARGEST:
        return (
            None,
            f"the search found no witness, and no proof is tried above dimension {proof.LARGEST}",
        )
    elif not survey.failing(positive=True):
        reason = "it splits into a completely positive part and one that is so after transposition"
        prover = proof.Prover(n)

        def margin(matrices: np.ndarray) -> np.ndarray:
            """One matrix without a proof settles its cell."""
            out = np.zeros(matrices.shape[:2])
            for row, cell in zip(out, matrices):
                for k, form in enumerate(map(survey.matrices.channels, cell)):
                    if form.rates[0] < 0 and not prover.proves(form, generator.precision):
                        row[k] = -np.inf
                        break
            return out

        if varies:
            proved = survey.certify(margin, True, _PROVED_CELLS) == Examination(None, True)
        else:
            proved = prover.proves(survey.form(min(survey.minima)), generator.precision)
    else:
        proved = False
    return (
        (True, reason)
        if proved
        else (None, "the search found no witness, and no proof was found that holds throughout")
    )


def examine(generator: Generator, space: Space, tlist: np.ndarray) -> DivisibilityReport:
    """Return the report on a tabulated equation, from the first time to the last."""
    times = _sample_times(generator, tlist)
    survey = Survey(generator, times)
    rates = [survey.least_rate(t) for t in times.tolist()]
    if len(times) > 1:
        survey.least_rate(float(times[np.argmin(rates)]), STARTS)
        _descend(survey.least_rate, times, rates)
    verdict, witness = _verdict(survey), None
    lost = survey.lost_at(positive=False), survey.lost_at(positive=True)
    if negative := survey.failing(positive=True):
        t = min(negative, key=lambda t: survey.minima[t].rate)
        witness = Witness(t, space.ket(survey.minima[t].psi), space.ket(survey.minima[t].phi))
        verdict = False, "the witness holds two orthonormal kets with a negative rate between them"
    seen = sorted(survey.minima)
    least_rates = [survey.minima[t].rate for t in seen]
    least_rates = [
        rate if abs(rate) > survey.tolerance(t) else 0.0 for t, rate in zip(seen, least_rates)
    ]
    if len(seen) == 1:
        times, least_rates, resolution = tlist.copy(), least_rates * len(tlist), 0.0
    else:
        times, resolution = np.array(seen), float(np.diff(seen).max())
    return DivisibilityReport(
        lost[0] is None,
        verdict[0],
        witness,
        times,
        np.array(least_rates),
        resolution,
        verdict[1],
        *lost,
    )


@names_own_arguments
def check_p_divisibility(
    H: Any,
    sc_ops: Any = (),
    tlist: Any = None,
    *,
    c_ops: Any = None,
    ops_and_rates: Any = None,
    sinks: Any = None,
    a_ops: Any = None,
    sec_cutoff: float | None = None,
    lamb_shift: bool = False,
    bath_memory: bool = False,
    args: dict[str, Any] | None = None,
    max_step: float | None = None,
    period: float | None = None,
) -> DivisibilityReport:
    """Find out whether a master equation keeps every state positive over every interval.

    Parameters
    ----------
    H, sc_ops
        As in `psdesolve`.
    tlist : array_like, optional
        A time-dependent equation is examined from its first time to its last, and between them.
        With a `period` and no memory, one period from the first time on, or from 0, stands for all.
    c_ops, ops_and_rates, a_ops, sec_cutoff, lamb_shift, bath_memory, args, period
        As in `psdesolve`.
    sinks
        As in `psdesolve`. They keep every state positive, and so never change the verdict.
    max_step : float, optional
        As the :ref:`option <options>`: no feature that lasts this long is missed.

    Returns
    -------
    DivisibilityReport
    """
    times = None if tlist is None else read_times(tlist)
    channels = {"sc_ops": sc_ops, "c_ops": c_ops, "ops_and_rates": ops_and_rates, "sinks": sinks}
    approximation = read_approximation(sec_cutoff, lamb_shift, bath_memory, period=period)
    equation = replace(read_equation(H, channels, a_ops, approximation, args, times), sinks=[])
    if times is None and equation.always_repeats:
        times = np.array([0, equation.period])
    elif times is None:
        if set(equation.sources) - set(equation.H.sources) or (
            equation.baths and not is_constant(equation)
        ):
            raise ValueError("The dissipation depends on time: give the times to examine as tlist.")
        times = np.zeros(1)
    generator = assemble(
        equation, times, Tabulation(read_duration(max_step, "max_step") or math.inf)
    )
    return examine(generator, equation.space, times)
