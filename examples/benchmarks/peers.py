"""psdesolve beside other trajectory solvers, with their errors."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import qutip
from measuring import QUIET, amplitudes, for_dynamiqs, ours, timed, use_one_core, verdict

from qutip_pqsd.models import Model, brownian, cavity, chain, dimer, eternal, qubit

Estimate = tuple[np.ndarray, np.ndarray]  # the means and spreads, by observable and time
Solver = Callable[[Model, int], Estimate]


def _estimate(result: qutip.MultiTrajResult) -> Estimate:
    return np.real(result.average_expect), np.array(result.std_expect)


def psdesolve(model: Model, ntraj: int) -> Estimate:
    return _estimate(ours(model, ntraj))


def nm_mcsolve(model: Model, ntraj: int) -> Estimate:
    """Its own std_expect is not the spread of weight times value, so that is taken from runs."""
    options = QUIET | {"nsteps": 10**7, "keep_runs_results": True}
    call = {"e_ops": model.e_ops, "ntraj": ntraj, "seeds": 1, "options": options}
    result = qutip.nm_mcsolve(model.H, model.psi0, model.tlist, model.ops_and_rates, **call)
    samples = np.real(result.runs_expect) * np.real(result.runs_trace)
    return samples.mean(axis=1), samples.std(axis=1)


def mcsolve(model: Model, ntraj: int) -> Estimate:
    call = {"e_ops": model.e_ops, "ntraj": ntraj, "seeds": 1, "options": QUIET}
    return _estimate(qutip.mcsolve(model.H, model.psi0, model.tlist, amplitudes(model), **call))


def ssesolve(model: Model, ntraj: int) -> Estimate:
    call = {"e_ops": model.e_ops, "ntraj": ntraj, "seeds": 1, "options": QUIET | {"dt": 0.01}}
    channels = amplitudes(model)
    return _estimate(qutip.ssesolve(model.H, model.psi0, model.tlist, channels, True, **call))


def dssesolve(method: str, model: Model, ntraj: int) -> Estimate:
    import dynamiqs
    import jax

    call, keywords = for_dynamiqs(model)
    keys, stepping = jax.random.split(jax.random.key(1), ntraj), getattr(dynamiqs.method, method)
    result = dynamiqs.dssesolve(*call, keys, **keywords, method=stepping(dt=0.01))
    samples = np.real(np.asarray(result.expects))
    return samples.mean(axis=0), samples.std(axis=0)


SOLVERS: dict[str, Solver] = {
    **{solver.__name__: solver for solver in (psdesolve, nm_mcsolve, mcsolve, ssesolve)},
    "dynamiqs Rouchon1": partial(dssesolve, "Rouchon1"),
    "dynamiqs Euler": partial(dssesolve, "EulerMaruyama"),
}

# Each problem with our number of trajectories, and each peer with its number and our target.
RACES = [
    (qubit, 10_000, [("nm_mcsolve", 1000, 200)]),
    (eternal, 10_000, [("nm_mcsolve", 1000, 200)]),
    (dimer, 10_000, [("nm_mcsolve", 100, 500)]),
    (brownian, 2000, [("nm_mcsolve", 100, 30)]),
    (
        cavity,
        10_000,
        [("ssesolve", 200, 200), ("mcsolve", 2000, 8), ("dynamiqs Rouchon1", 2000, 2)],
    ),
    (chain, 256, [("mcsolve", 256, 3), ("dynamiqs Euler", 256, 5)]),
]


def race(name: str, model: Model, exact: np.ndarray, ntraj: int) -> tuple[float, str]:
    """The seconds for each trajectory, and the row of the table."""
    SOLVERS[name](model, ntraj if name.startswith("dynamiqs") else 2)  # JAX compiles for each size
    seconds, (mean, spread) = timed(SOLVERS[name], model, ntraj)
    each, miss, error = seconds / ntraj, np.abs(mean - exact).max(), spread.max() / ntraj**0.5
    needed = f"{seconds * (error / 0.01) ** 2:.2g}" if miss < 5 * error else "biased"
    return each, f"{name:18}{ntraj:7}{1e3 * each:10.3g}{miss:10.2g}{error:10.2g}{needed:>11}"


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore")
    print("\nPeers. The error and the standard error (SE) are the largest over e_ops and times.")
    print("The last column is the time to an SE of 0.01, unless the error is over five SE.")
    print(f"{'':10}{'solver':18}{'ntraj':>7}{'ms each':>10}{'error':>10}{'SE':>10}{'s to .01':>11}")
    for make, ntraj, peers in RACES:
        model = make()
        exact = model.exact()
        own, row = race("psdesolve", model, exact, ntraj)
        print(f"{make.__name__:10}{row}")
        for name, count, target in peers:
            if name.startswith("dynamiqs") and not find_spec("dynamiqs"):
                print(f"{'':10}{name}: not run. Install the extra 'benchmark'.")
                continue
            each, row = race(name, model, exact, count)
            ratio = each / own
            print(f"{'':10}{row}{ratio:8.1f}x, target {target}x: {verdict(ratio >= target)}")
