"""A run's master equation, solved with QuTiP, or at full rank where QuTiP cannot."""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import qutip
from numpy.polynomial.legendre import leggauss

from .. import costs, limits
from ..assembly import assemble
from ..control.chooser import Chooser
from ..control.loop import Run
from ..control.tolerance import Goal
from ..generator.generator import Generator
from ..generator.polynomials import divided, points
from ..generator.superoperators import LARGEST
from ..horizon import PROBES
from ..inputs.equation import Equation
from ..inputs.observables import Observable
from ..inputs.sinks import GivenSink
from ..inputs.varying import Scalar
from ..integrators.full import working_bytes
from ..job import Job
from ..redfield.accuracy import Accuracy
from ..redfield.pitfalls import why_not_brmesolve
from ..seeds import read_seeds
from ..stepping.features import SMOOTH, panels
from .bias import job_of
from .data import Reference, ResultData, Source
from .process import process_maps

_TOLERANCES = {"atol": 1e-12, "rtol": 1e-9}
_LONGEST_WAIT = 30  # seconds that QuTiP may be expected to take, however much faster we would be
_LONGER_MEMORY = 4  # about how many times as long as the run it follows a periodic memory
_APART = 1e-10  # of the run, between two times at which QuTiP's integrator can stop
_POINTS, _RADIANS = 8, 3  # in a panel of Gauss's rule for the yields, which then errs by 1e-15
_HAS_MATRIX_FORM = "matrix_form" in qutip.MESolver.solver_options

Values = tuple[dict[int, np.ndarray], np.ndarray]  # of the observables, and the stored states


def _loss(sink: GivenSink) -> Any:
    rate = sink.rate.function if isinstance(sink.rate, Scalar) else sink.rate
    return sink.op.given.dag() * sink.op.given * rate


def _anticommutator(loss: Any) -> Any:
    return -0.5 * (qutip.spre(loss) + qutip.spost(loss))


def _losses(data: ResultData, equation: Equation | None) -> list[Any]:
    """Return the operator of each sink, from the user's inputs or else from constant tables."""
    if equation:
        return list(map(_loss, equation.sinks))
    return list(map(data.space.operator, data.equation().lab_sinks(data.times[0])))


def _quadrature(generator: Generator, tlist: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss's points between these times, and their weights."""
    edges, (x, weights) = divided(tlist, generator.speed / _RADIANS), leggauss(_POINTS)
    wide = np.diff(edges) > _APART * _POINTS**2 * np.ptp(tlist)
    starts, ends = edges[:-1][wide], edges[1:][wide]
    return points(starts, ends, x).ravel(), np.outer(ends - starts, weights / 2).ravel()


def _terms(equation: Equation) -> tuple[Any, list[Any]]:
    """Return the user's H and channels, as QuTiP's solvers take them."""
    c_ops = [op.given for op in equation.superoperators]
    for op, rate in equation.channels:
        if isinstance(rate, Scalar):
            c_ops.append(qutip.lindblad_dissipator(op.given) * rate.function)
        else:
            c_ops.append(
                op.given * rate**0.5 if rate >= 0 else qutip.lindblad_dissipator(op.given) * rate
            )
    for sink in equation.sinks:
        c_ops.append(_anticommutator(_loss(sink)))
    return (c_ops.pop(0), c_ops) if equation.H.given is None else (equation.H.given, c_ops)


def _couplings(equation: Equation) -> list[tuple[Any, Any]]:
    """Return the user's a_ops, from the first coupling of each bath.

    A constant one goes as a Qobj, since with a QobjEvo brmesolve can lose the decay by a lead.
    """
    pairs, args = [], {**equation.args, "w": 0}
    for _, X, spectrum, *_ in (bath.couplings[0] for bath in equation.baths):
        op, source = X.given, spectrum.source
        steady = isinstance(op, qutip.QobjEvo) and not (X.varies or spectrum.timed)
        given = qutip.coefficient(source, args=args) if isinstance(source, str) else source
        pairs.append((op(0) if steady else op, given))
    return pairs


def _is_plain(equation: Equation) -> bool:
    """Return whether QuTiP can take all its channels as operators."""
    rates = [rate for _, rate in equation.channels]
    if equation.superoperators or equation.sinks:
        return False
    return all(not isinstance(c, Scalar) and c >= 0 for c in rates)


def _saved_terms(data: ResultData) -> tuple[Any, list[Any]]:
    """Rebuild H and the channels from the matrices of a constant equation."""
    H, ops, rates = data.equation().lab_snapshot(data.times[0])
    dissipators = (qutip.lindblad_dissipator(data.space.operator(op)) for op in ops)
    terms = [D * rate for D, rate in zip(dissipators, rates)]
    return data.space.operator(H), terms + list(map(_anticommutator, _losses(data, None)))


def _cost(
    generator: Generator, equation: Equation | None, span: float
) -> tuple[float, float, bool]:
    """Return QuTiP's rough seconds and bytes, and whether mesolve should use its matrix form."""
    n, ops, matrix_form = generator.n, generator.operators, False
    entries = generator.entries
    size, each, preparation = 64.0 * entries, costs.ENTRY * entries, 0.0
    each += 10 * costs.CALL * len(generator.sinks)  # for their fluxes
    if equation and equation.baths:  # its tensor is turned to the user's basis by dense products
        size, each, preparation = 96.0 * n**4, costs.ENTRY * n**4, 32 * costs.FLOP * n**6
        each += equation.may_vary * (30 * costs.CALL + 16 * each)
    elif equation and entries > LARGEST and _is_plain(equation) and _HAS_MATRIX_FORM:
        size, each = 0.0, 2 * costs.ENTRY * n * sum(op.size for op in [generator.H, *ops])
        matrix_form = True
    # Measured: at these tolerances it takes a few products for each radian of the bound.
    return preparation + 4 * generator.radians(span) * (each + costs.CALL), size, matrix_form


def _with_qutip(
    data: ResultData,
    compared: dict[int, Observable],
    generator: Generator,
    equation: Equation | None,
    matrix_form: bool,
) -> Values:
    """Solve the equation with mesolve or brmesolve, at tight tolerances."""
    # Its integrator ends a step on each time that it is given, so it cannot step over a pulse.
    wanted, stops = np.unique(data.times), panels(generator, data.times, SMOOTH, True)
    gaps = np.diff(stops, prepend=-np.inf, append=np.inf) > _APART * np.ptp(wanted)
    tlist = np.union1d(wanted, stops[gaps[:-1] & (gaps[1:] | ~np.isin(np.roll(stops, -1), wanted))])
    ops = {k: o.for_qutip(data.space, data.times) for k, o in compared.items() if o.sink is None}
    # QuTiP has no yields, so it is asked for the flux into each sink on its way.
    nodes, weights = _quadrature(generator, tlist if len(ops) < len(compared) else tlist[:1])
    tlist = np.union1d(tlist, nodes)
    fluxes: dict[float, Any] = dict.fromkeys(nodes.tolist())
    stored, found = set(data.times[len(data.times) - data.tally.stored :]), dict.fromkeys(wanted)

    def value(k: int, t: float, rho: qutip.Qobj) -> Any:
        o, op = compared[k], ops[k]
        if o.callback or not isinstance(op, qutip.Qobj | qutip.QobjEvo):
            return (o.callback or op)(t, rho)
        mean = qutip.expect(op if isinstance(op, qutip.Qobj) else op(t), rho)
        return np.real(mean) if o.real else complex(mean)

    def read(t: float, rho: qutip.Qobj) -> None:
        if t in fluxes:
            fluxes[t] = [complex(A.expect(t, rho)) for A in losses]
        if t in found:
            found[t] = [value(k, t, rho) for k in ops], rho.full() if t in stored else None

    options = {**_TOLERANCES, "method": "dop853", "nsteps": 2**31 - 1, "normalize_output": False}
    span = float(np.ptp(wanted))
    options["first_step"] = span / (1 + generator.radians(span))  # its own guess assumes units
    options["atol"] = _TOLERANCES["atol"] * np.abs(data.start.probabilities).sum()
    # In small units QuTiP would drop entries, and take any two operators for equal.
    with qutip.CoreOptions(auto_tidyup=False, atol=1e-12 * min(1, 1 / (span or 1))):
        H, c_ops = _terms(equation) if equation else _saved_terms(data)
        losses = list(map(qutip.QobjEvo, _losses(data, equation)))
        first = data.start.density_matrix() if data.process is None else data.process
        rho0 = data.state(first).to("dense")
        call = {"c_ops": c_ops, "e_ops": [read], "options": options}
        a_ops = _couplings(equation) if equation else []
        if equation and a_ops and _is_plain(equation):
            cutoff = equation.approximation.sec_cutoff
            qutip.brmesolve(H, rho0, tlist, a_ops, sec_cutoff=cutoff, args=equation.args, **call)
        else:
            if equation and a_ops:  # brmesolve takes no superoperator, and so no signed rate
                cutoff = equation.approximation.sec_cutoff
                H = qutip.bloch_redfield_tensor(H, a_ops, sec_cutoff=cutoff, fock_basis=True)
            options |= {"matrix_form": True} if matrix_form and data.process is None else {}
            qutip.mesolve(H, rho0, tlist, **call)
    rows, states = zip(*(found[t] for t in data.times))
    values = {k: np.array(column) for k, column in zip(ops, zip(*rows))}
    for k, o in list(compared.items())[len(ops) :]:
        taken = np.r_[0, np.cumsum(weights * [each[o.sink] for each in fluxes.values()])]
        values[k] = (taken.real if o.real else taken)[np.searchsorted(nodes, data.times)]
    return values, np.array(states[len(states) - data.tally.stored :])


def _with_full_rank(
    job: Job, compared: dict[int, Observable], process: np.ndarray | None
) -> Values:
    run = Run(job, Goal(), read_seeds(0, 1), 1)
    run.complete()
    done = run.finished()
    assert done
    if process is not None:
        return {}, process_maps(run, process)[0]
    values = {k: moments.mean for k, moments in zip(compared, done.tally.expect)}
    return values, done.tally.state_moments().mean if job.stored else np.zeros(0)


def _finer_generator(data: ResultData, source: Source) -> Generator:
    """Tabulate the user's functions anew, and more closely than the run did."""
    equation, known = source.equation, source.settings
    own = known._replace(probes=3 * PROBES // 2, accuracy=Accuracy(_TOLERANCES["rtol"]))
    if equation.period and equation.approximation.bath_memory:
        # A memory that settles as 1 / t would have to be followed for ever to reach that.
        closer = known.accuracy._replace(tolerance=known.accuracy.tolerance / _LONGER_MEMORY)
        own = own._replace(accuracy=closer, settled=known.settled / _LONGER_MEMORY)
    return assemble(equation, data.times, own._replace(validity=None, full=bool(equation.period)))


def solve(data: ResultData) -> Reference:
    """Return the reference solution. Its stats say which solver made it, and why."""
    generator, times, began = data.equation(), data.times, time.time()
    limits.require(
        working_bytes(generator.n) + 64.0 * generator.n**2 * data.tally.stored,
        f"mesolve in dimension {generator.n:,}",
        "Compare on a smaller version of the system.",
    )
    compared = {
        k: o
        for k, o in enumerate(data.observables)
        if o.is_plain
        or (o.callback and o.callback.is_linear(float(times[-1]), data.space, generator.n))
    }
    if not (compared or data.tally.stored):
        raise ValueError(
            "This result holds nothing that mesolve could give: no states, and no e_ops that are "
            "linear in the density matrix. Run with an operator in e_ops, or with store_states."
        )
    equation, tables, reason = data.source and data.source.equation, "", ""
    if data.source is None:
        tables = "a loaded result does not hold your inputs"
    elif not data.source.is_unchanged():
        equation = None
        tables = "your functions no longer give the values that they gave in the run"
    elif equation and (equation.may_vary or generator.windowed):
        # Probe the functions at other times than the run did, and take the baths from all of H.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            generator = _finer_generator(data, data.source)
    if generator.windowed:
        tables += ", and so the reference shares the error of the window"
    if equation and equation.baths:
        reason = why_not_brmesolve(equation, times, generator.curves.breaks)
        if data.process is not None and equation.may_vary:
            reason = reason or "brmesolve cannot evolve a superoperator under a drive"
    elif tables and (generator.modes or not generator.constant):
        reason = "QuTiP would need your functions of time"

    options = {"method": "auto", "rank": generator.n, "dt": None, "keep_runs_results": False}
    options |= {**_TOLERANCES, "map": "serial", "progress_bar": ""}
    own = job_of(replace(data, generator=generator, monitored=0), **options).for_trial()
    own = replace(own, observables=list(compared.values()), stored=data.tally.stored)
    solver = "brmesolve" if equation and equation.baths and _is_plain(equation) else "mesolve"
    seconds, size, matrix_form = _cost(generator, equation, own.span)
    if not reason and not limits.fits(size):
        reason = f"{solver} would need about {size / 1e9:,.0f} GB of memory"
    if not reason and seconds > max(_LONGEST_WAIT, 3 * Chooser(own).least_seconds(own.n, 1)):
        reason = f"{solver} would need about {seconds:.1g} seconds"
    if not reason:
        try:
            found = _with_qutip(data, compared, generator, equation, matrix_form)
        except Exception as error:
            reason = f"{solver} raised {error!r}"
    if reason:
        solver, found = "psdesolve", _with_full_rank(own, compared, data.process)
    stats = {"solver": solver, "run time": time.time() - began, "reason": reason, "tables": tables}
    return Reference(*found, stats)
