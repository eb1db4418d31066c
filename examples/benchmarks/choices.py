"""The automatic method and rank beside fixed ones, and the use that is made of BLAS."""

import os
import time
from dataclasses import replace

import numpy as np
import qutip
from measuring import ours, timed, use_one_core, verdict, warm_up
from threadpoolctl import threadpool_limits

from qutip_pqsd import models
from qutip_pqsd.generator import operators

SEEDS = range(1, 9)


def driven(n):
    a = qutip.destroy(n)
    H = [20 * a.dag() * a, [a + a.dag(), lambda t: np.cos(20 * t)]]
    return models.Model(H, qutip.basis(n, 0), np.linspace(0, 5, 21), [(a, 0.5)], [a.dag() * a])


def random(n):
    H, A, B = (qutip.rand_herm(n, 1.0, seed=k).unit("fro") * n**0.5 for k in range(3))
    channels = [(A + 1j * B, 0.1), (B, 0.1)]
    return replace(driven(n), H=H, ops_and_rates=channels)


def over_seeds(model, ntraj, tolerance, **options):
    """The mean seconds of a call, and a result. With a tolerance, the seed decides when it ends."""
    if tolerance is None:
        return timed(ours, model, ntraj, **options)
    ours(model, ntraj, tolerance, **options)  # it may load a kernel
    began = time.perf_counter()
    results = [ours(model, ntraj, tolerance, seed, **options) for seed in SEEDS]
    return (time.perf_counter() - began) / len(SEEDS), results[0]


def compare(name, model, key, choices, ntraj, tolerance=None):
    seconds, result = over_seeds(model, ntraj, tolerance, **{key: "auto"})
    fixed = {c: over_seeds(model, ntraj, tolerance, **{key: c})[0] for c in choices}
    best = min(fixed, key=fixed.get)
    ratio = seconds / fixed[best]
    target = 3 if key == "rank" and result.stats["method"] == "full" else 1.5  # which is preferred
    print(
        f"{name:15}auto takes {key} {result.stats[key]}: {seconds:.3g} s. Best fixed is {best}: "
        f"{fixed[best]:.3g} s. {ratio:.2f}x, target {target}x: {verdict(ratio <= target)}"
    )


def blas_rate():
    """Of the products with the trajectories' columns, beside a large square product."""
    square = np.random.default_rng(0).random((1024, 1024))
    peak = 2 * 1024**3 / timed(np.matmul, square, square)[0]
    original, totals = operators.apply, np.zeros(2)

    def counted(matrix, columns):
        began = time.perf_counter()
        out = original(matrix, columns)
        flops = (4 if matrix.dtype.kind == "f" else 8) * matrix.size * columns.shape[1]
        totals[:] += flops, time.perf_counter() - began
        return out

    operators.apply = counted
    for rank, ntraj in (1, 64), (4, 16):
        totals[:] = 0
        ours(models.hot_chain(10), ntraj, rank=rank)
        share = totals[0] / totals[1] / peak
        print(
            f"hot_chain(10) at rank {rank}: products at {share:.0%} of {peak / 1e9:.0f} GFlop/s, "
            f"target 50%: {verdict(share >= 0.5)}"
        )
    operators.apply = original


def two_cores():
    model, call = models.hot_chain(10), {"rank": 4}
    one = timed(ours, model, 64, **call)[0]
    workers = timed(ours, model, 64, **call, map="parallel", num_cpus=2)[0]
    with threadpool_limits(min(2, os.cpu_count())):
        threads = timed(ours, model, 64, **call)[0]
    print(
        f"hot_chain(10), 64 trajectories at rank 4: {one:.3g} s. Two threads are "
        f"{one / threads:.2f}x as fast, and two workers {one / workers:.2f}x."
    )


if __name__ == "__main__":
    warm_up()
    print("\nChoices.")
    two_cores()
    use_one_core()
    blas_rate()
    for make, n, methods in [
        (driven, 4, ["dense", "sparse"]),
        (driven, 8, ["dense", "sparse"]),
        (driven, 16, ["sparse", "blas"]),
        (random, 6, ["dense", "sparse"]),
        (random, 32, ["sparse", "blas"]),
        (random, 128, ["sparse", "blas"]),
    ]:
        compare(f"{make.__name__}({n})", make(n), "method", methods, 500)
    for make, size, ranks in [
        (models.cavity, 16, [16, 32]),
        (models.chain, 7, [8, 16, 128]),
        (models.chain, 9, [8, 16, 24, 512]),
        (models.hot_chain, 6, [4, 64]),
        (models.hot_chain, 9, [3, 4, 6, 8]),
        (models.cold_chain, 8, [12, 16, 24, 256]),
    ]:
        compare(f"{make.__name__}({size})", make(size), "rank", ranks, 10**6, 0.01)
    for n in 8, 12:
        stats = ours(driven(n), 500, method="dense").stats
        print(
            f"driven({n}), dense, 500 trajectories: {stats['preparation time']:.2g} s to prepare, "
            f"{stats['run time']:.2g} s to run"
        )
