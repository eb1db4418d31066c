"""How time and memory grow with workers, trajectories, duration and size."""

import numpy as np
import qutip
from measuring import in_new_process, ours, signed_chain, timed, use_one_core, verdict

from qutip_pqsd import models, redfield_to_lindblad


def workers() -> None:
    model = models.cavity()
    ours(model, 1)
    ntraj, maps = int(10_000 * 12 / timed(ours, model, 10_000)[0]), ["serial", "parallel", "loky"]
    rounds = [[timed(ours, model, ntraj, map=m, num_cpus=2)[0] for m in maps] for _ in range(5)]
    one, *others = np.median(rounds, axis=0)
    for name, two in zip(maps[1:], others):
        print(
            f"cavity, {ntraj} trajectories: {one:.1f} s serial, {two:.1f} s on two workers of "
            f"{name!r}. {one / two:.2f}x, target 1.7x: {verdict(one / two >= 1.7)}"
        )


def longer(name: str, ntraj: int, stretch: int) -> float:
    model = getattr(models, name)()
    model.tlist = np.linspace(0, stretch * model.tlist[-1], len(model.tlist))
    ours(model, 1)
    return timed(ours, model, ntraj)[0]


def tenfold(name: str, ntraj: int) -> None:
    (base, small), (many, large), (long, _) = (
        in_new_process(longer, name, *size) for size in [(ntraj, 1), (10 * ntraj, 1), (ntraj, 10)]
    )
    print(
        f"{name}, {ntraj} trajectories: {base:.2f} s. Ten times as many take {many / base:.1f}x, "
        f"ten times the duration {long / base:.1f}x. Peak memory {small:.0f} MB, then {large:.0f}."
    )


def sixteen_spins(signed: bool, end: float) -> float:
    model = signed_chain(16) if signed else models.chain(16)
    model.tlist = model.tlist[model.tlist <= end]
    return timed(ours, model, 16)[0]


def conversion(n: int) -> float:
    H, coupling = (qutip.Qobj(qutip.rand_herm(n, 1.0, seed=k).full().real) for k in (1, 2))
    bath = qutip.OhmicEnvironment(T=1.0, alpha=0.1, wc=10.0, s=1.0)
    return timed(redfield_to_lindblad, H, [(coupling, bath)], sec_cutoff=-1)[0]


if __name__ == "__main__":
    print("\nScaling.")
    workers()
    use_one_core()
    tenfold("qubit", 200_000)
    tenfold("cavity", 10_000)
    for signed, end in (False, 2.0), (True, 0.2):
        seconds, peak = in_new_process(sixteen_spins, signed, end)
        print(
            f"chain(16){' with negative rates' * signed}, 16 trajectories to t = {end}: "
            f"{seconds:.0f} s, {peak:.0f} MB, target 4000 MB: {verdict(peak < 4000)}"
        )
    seconds, peak = in_new_process(conversion, 500)
    print(
        f"redfield_to_lindblad at dimension 500: {seconds:.1f} s, {peak:.0f} MB, "
        f"target 1000 MB: {verdict(peak < 1000)}"
    )
