"""Where trajectories overtake the density matrix. Saves scaling.png in the current folder."""

from collections.abc import Callable
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import qutip
from measuring import QUIET, amplitudes, in_new_process, timed, use_one_core

from qutip_pqsd import models, psdesolve

PRECISE = {"ntraj": 10**6, "target_tol": 0.01, "seeds": 1, "options": QUIET}


def chain(n: int, stochastic: bool) -> Callable[[], qutip.Result]:
    m = models.chain(n.bit_length() - 1)
    solver = partial(psdesolve, **PRECISE) if stochastic else qutip.mesolve
    return partial(solver, m.H, m.psi0, m.tlist, amplitudes(m), e_ops=m.e_ops)


def redfield(n: int, stochastic: bool) -> Callable[[], qutip.Result]:
    """The chain's H, with a hot Ohmic bath on its first spin and no secular approximation."""
    m = models.chain(n.bit_length() - 1)
    bath = qutip.OhmicEnvironment(T=5.0, alpha=0.03, wc=20.0, s=1.0)
    coupling = qutip.expand_operator(qutip.sigmax(), m.H.dims[0], 0)
    solver = partial(psdesolve, **PRECISE) if stochastic else qutip.brmesolve
    call = {"a_ops": [(coupling, bath)], "sec_cutoff": -1, "e_ops": m.e_ops}
    return partial(solver, m.H, m.psi0, m.tlist, **call)


def run(problem: Callable, n: int, stochastic: bool) -> tuple[float, np.ndarray]:
    problem(min(n, 64 if stochastic else 4), stochastic)()
    seconds, result = timed(problem(n, stochastic))
    return seconds, np.real(result.expect)


def compare(problem: Callable, peer: str, sizes: list[int], largest: int, axes: list) -> None:
    """The peer runs up to the dimension `largest`."""
    print(f"\n{problem.__name__}: psdesolve to a standard error of 0.01, beside {peer}.")
    print("dimension    seconds      MB    peer s  peer MB  difference")
    own, other = [], []
    for n in sizes:
        (seconds, mean), peak = in_new_process(run, problem, n, True)
        own.append((n, seconds, peak))
        row = f"{n:9}{seconds:11.3g}{peak:8.0f}"
        if n <= largest:
            (seconds, exact), peak = in_new_process(run, problem, n, False)
            other.append((n, seconds, peak))
            row += f"{seconds:10.3g}{peak:9.0f}{np.abs(mean - exact).max():12.3f}"
        print(row)
    for name, rows in ("psdesolve", own), (peer, other):
        n, *costs = np.transpose(rows)
        for ax, cost in zip(axes, costs):
            ax.loglog(n, cost, "o-", label=name)
            ax.set_xscale("log", base=2)
    axes[0].legend()


if __name__ == "__main__":
    use_one_core()
    figure, grid = plt.subplots(2, 2, figsize=(8, 5.5), sharex="col", layout="constrained")
    compare(chain, "mesolve", [2**k for k in range(2, 13)], 2048, grid[:, 0])
    compare(redfield, "brmesolve", [2**k for k in range(2, 9)], 64, grid[:, 1])
    grid[0, 0].set(title="Ising chain with decay", ylabel="Seconds")
    grid[0, 1].set(title="Non-secular Redfield")
    grid[1, 0].set(xlabel="Dimension", ylabel="Peak memory (MB)")
    grid[1, 1].set(xlabel="Dimension")
    figure.savefig("scaling.png", dpi=100)
