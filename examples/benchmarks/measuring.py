"""What the sections share: the call under test, the clock and the memory gauge."""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import qutip

from qutip_pqsd import PSDEResult, SpeedWarning, models, psdesolve

QUIET = {"progress_bar": ""}
warnings.simplefilter("ignore", SpeedWarning)


def ours(
    model: Any,
    ntraj: int,
    target_tol: float | None = None,
    seeds: int = 1,
    window: Any = None,
    **options: Any,
) -> PSDEResult:
    call = {"e_ops": model.e_ops, "ntraj": ntraj, "target_tol": target_tol, "seeds": seeds}
    if isinstance(model, models.RedfieldModel):
        call |= {"a_ops": model.a_ops, "sec_cutoff": -1, "window": window}
    else:
        call |= {"ops_and_rates": model.ops_and_rates}
    return psdesolve(model.H, model.psi0, model.tlist, **call, options=QUIET | options)


def amplitudes(model: models.Model) -> list[qutip.Qobj]:
    """The channels of a completely positive model, as other solvers take them."""
    return [rate**0.5 * op for op, rate in model.ops_and_rates]


def dissipators(ops_and_rates: list[tuple[qutip.Qobj, Any]]) -> list[Any]:
    """The channels as superoperators, in which mesolve takes rates of either sign."""
    return [
        qutip.lindblad_dissipator(op) * (qutip.coefficient(rate) if callable(rate) else rate)
        for op, rate in ops_and_rates
    ]


def for_dynamiqs(model: models.Model) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments that its solvers share, in double precision."""
    import dynamiqs

    dynamiqs.set_precision("double")
    banded = partial(dynamiqs.asqarray, layout=dynamiqs.dia)
    channels = [banded(op) for op in amplitudes(model)]
    call = banded(model.H), channels, dynamiqs.asqarray(model.psi0), model.tlist
    return call, {"exp_ops": [banded(op) for op in model.e_ops], "save_states": False}


def signed_chain(spins: int) -> models.Model:
    """`chain`, with a negative rate of dephasing on every spin."""
    model = models.chain(spins)
    model.ops_and_rates += [(2 * op.dag() * op - 1, -0.01) for op, _ in model.ops_and_rates]
    return model


def warm_up() -> None:
    """Load every kernel."""
    ours(models.chain(6), 8, rank=4)
    for model in models.cavity(), models.brownian(20), models.dimer():
        ours(model, 8)


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[float, Any]:
    """The median seconds of up to five calls, as many as start within 3 s, and the last value."""
    times: list[float] = []
    while sum(times) < 3 and len(times) < 5:
        began = time.perf_counter()
        value = function(*args, **kwargs)
        times.append(time.perf_counter() - began)
    return sorted(times)[(len(times) - 1) // 2], value


def in_turn(*calls: Callable[[], Any]) -> list[tuple[float, Any]]:
    """Do as `timed` for several calls, after one of each to warm up.

    They take turns, up to fifteen times, so that a change in the machine's speed meets all alike.
    """
    values, times = [call() for call in calls], [[] for _ in calls]
    while len(times[0]) < 3 or (sum(map(sum, times)) < 3 and len(times[0]) < 15):
        for call, own in zip(calls, times):
            began = time.perf_counter()
            call()
            own.append(time.perf_counter() - began)
    return [(sorted(own)[len(own) // 2], value) for own, value in zip(times, values)]


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak as well
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def _with_peak(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    return function(*args), _peak_bytes() / 1e6


def in_new_process(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The function's value, and the peak memory in MB of the whole process that ran it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"
