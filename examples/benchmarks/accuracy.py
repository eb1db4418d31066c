"""Time to a given error, beside the strongest peer. Saves accuracy.png in the current folder."""

from importlib.util import find_spec

import matplotlib.pyplot as plt
import numpy as np
import qutip
from measuring import (
    amplitudes,
    dissipators,
    for_dynamiqs,
    in_new_process,
    ours,
    timed,
    use_one_core,
    verdict,
    warm_up,
)

from qutip_pqsd import models

SEEDS = 1, 2, 3
# With these, mesolve is two or three times as fast as at its own defaults, and meets target_tol.
TUNED = {"method": "tsit5", "atol": 1e-5, "rtol": 1e-3, "nsteps": 10**8}


def automatic(model, tolerance, exact):
    """The median time and the median true error over the seeds, and the rank."""
    runs = [timed(ours, model, 10**6, tolerance, seed, rank="auto") for seed in SEEDS]
    misses = [np.abs(result.average_expect - exact).max() for _, result in runs]
    return np.median([t for t, _ in runs]), np.median(misses), runs[0][1].stats["rank"]


def mesolve(model, **options):
    """In matrix form, unless a rate is negative or varies: those go in as superoperators."""
    if all(not callable(rate) and rate >= 0 for _, rate in model.ops_and_rates):
        c_ops, options = amplitudes(model), options | {"matrix_form": True}
    else:
        c_ops = dissipators(model.ops_and_rates)
    call = {"e_ops": model.e_ops, "options": options}
    return np.array(qutip.mesolve(model.H, model.psi0, model.tlist, c_ops, **call).expect)


def pure_seconds(model, tolerance):
    """Extrapolated from 2,000 trajectories."""
    seconds, result = timed(ours, model, 2000, rank=1)
    run = seconds - result.stats["preparation time"]
    return seconds + run * ((np.max(result.std_expect) / tolerance) ** 2 / 2000 - 1)


def low_rank(model, rank):
    import dynamiqs
    import jax

    call, keywords = for_dynamiqs(model)
    method = dynamiqs.method.LowRank(rank, key=jax.random.key(0))
    result = dynamiqs.mesolve(*call, **keywords, method=method, progress_meter=False)
    return np.real(np.asarray(result.expects))


def race(name, model, tolerance, exact, *peers):
    """Each peer is its name, its seconds, its values if they are to be checked, and our target."""
    own, miss, rank = automatic(model, tolerance, exact)
    for peer, seconds, values, target in peers:
        judged = f", target {target}x: {verdict(seconds / own >= target)}" if target else ""
        print(
            f"{name:15}{tolerance:7g}{rank:6}{own:9.3g}{miss:9.2g}   {peer:14}{seconds:9.3g}"
            f"{seconds / own:9.3g}x{judged}"
        )
        if values is not None:
            print(f"{'':49}its error is {np.abs(values - exact).max():.2g}")


def tuned(model):
    return "tuned mesolve", *timed(mesolve, model, **TUNED), None


def twelve_spins():
    warm_up()
    seconds, result = timed(ours, models.hot_chain(12), 10**6, 0.01, rank="auto")
    return seconds, result.stats["rank"], max(bar.max() for bar in result.error_bars())


def curve(axes, model, exact, tolerances):
    points = [automatic(model, tolerance, exact)[1::-1] for tolerance in tolerances]
    axes.loglog(*np.transpose(points), "o-", label='psdesolve, rank "auto"')
    runs = [timed(ours, model, count, rank=1) for count in (64, 256, 1024)]
    points = [(np.abs(result.average_expect - exact).max(), t) for t, result in runs]
    axes.loglog(*np.transpose(points), "s-", label="psdesolve, rank 1")


def figure():
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    model = models.hot_chain(9)
    exact = model.exact(1e-9)
    curve(left, model, exact, [0.03, 0.003, 3e-4, 3e-5])
    runs = [timed(model.exact, rtol) for rtol in (1e-2, 1e-3, 1e-4, 1e-5)]
    left.loglog(
        [np.abs(v - exact).max() for _, v in runs],
        [t for t, _ in runs],
        "^-",
        label="operator form",
    )

    model = models.chain(9)
    exact = mesolve(model)
    curve(right, model, exact, [0.1, 0.03, 0.01, 0.003])
    right.axhline(timed(mesolve, model, **TUNED)[0], color="C2", label="tuned mesolve")
    if find_spec("dynamiqs"):
        points = []
        for rank in 8, 32:
            low_rank(model, rank)
            seconds, values = timed(low_rank, model, rank)
            points.append((np.abs(values - exact).max(), seconds))
            print(f"chain(9), dynamiqs LowRank({rank}): {seconds:.3g} s, error {points[-1][0]:.2g}")
        right.loglog(*np.transpose(points), "d-", color="C3", label="dynamiqs LowRank")
    for axes, title in (left, "hot_chain(9), non-secular Redfield"), (right, "chain(9), Lindblad"):
        axes.set(title=title, xlabel="True error", ylabel="Seconds")
        axes.invert_xaxis()
        axes.legend(fontsize="small")
    plt.savefig("accuracy.png", dpi=100)


if __name__ == "__main__":
    use_one_core()
    warm_up()
    print('\nTime to target_tol with rank "auto": medians over three seeds.')
    print("problem      tolerance  rank  seconds    error   peer            seconds    ratio")
    for make, spins, target in [
        (models.hot_chain, 5, None),
        (models.hot_chain, 7, 0.8),
        (models.hot_chain, 8, None),
        (models.hot_chain, 9, None),
        (models.hot_chain, 10, 4),
        (models.cold_chain, 8, 0.8),
        (models.cold_chain, 9, 0.8),
    ]:
        name, model = f"{make.__name__}({spins})", make(spins)
        peer = "operator form", *timed(model.exact, 1e-3), target
        race(name, model, 0.01, model.exact(1e-6), peer)
    for spins, target in (4, None), (6, None), (8, None), (10, 15):
        model = models.chain(spins)
        seconds, exact = timed(mesolve, model)
        untuned = "mesolve", seconds, None, target
        race(f"chain({spins})", model, 0.01, exact, tuned(model), untuned)
    for make, tolerance, target in (models.cavity, 1e-3, 100), (models.brownian, 0.01, 20):
        model = make()
        kets = "our rank 1", pure_seconds(model, tolerance), None, target
        race(make.__name__, model, tolerance, model.exact(), tuned(model), kets)
    (seconds, rank, bar), peak = in_new_process(twelve_spins)
    print(f"hot_chain(12): rank {rank}, {seconds:.3g} s, {peak:.0f} MB, error bar {bar:.2g}.")
    figure()
