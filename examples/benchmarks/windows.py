"""Redfield equations with windows: against the operator form, by length, and on two cores."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from measuring import in_new_process, ours, timed, verdict

from qutip_pqsd import models
from qutip_pqsd.generator.local import LocalOperator
from qutip_pqsd.generator.operators import stored
from qutip_pqsd.generator.space import to_csr
from qutip_pqsd.integrators import cut, factor
from qutip_pqsd.kernels.workspace import empty, recycling

SEEDS = 1001, 1002, 1003


def windowed(model, seed=SEEDS[0], **options):
    """The seconds, and the result."""
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    result = ours(model, 10_000, 0.01, seed, window="auto", rank="auto", **options)
    return time.perf_counter() - began, result


def describe(seconds, result, truth):
    stats, error = result.stats, np.abs(result.average_expect - truth).max()
    return (
        f"{seconds:8.3g} s, window {stats['window']}, rank {stats['rank']}, "
        f"{result.num_trajectories} trajectories, error {error:.2g}, "
        f"bar {np.max(result.error_bars()):.2g}, of which the window {stats['window error']:.2g}"
    )


def one_wire(spins, threads=1, seed=SEEDS[0]):
    windowed(models.wire(9))  # this loads the kernels
    model = models.wire(spins)
    with ThreadPoolExecutor(threads) as pool:
        seconds, result = windowed(model, seed, map=pool if threads > 1 else "serial")
    return seconds, describe(seconds, result, model.free_fermions())


def against_the_operator_form():
    for name, target in ("wire", 10), ("hot_chain", 20):
        model = getattr(models, name)(10)
        windowed(model)
        other, truth = timed(model.exact, 1e-3)
        truth = model.free_fermions() if name == "wire" else truth
        seconds, result = sorted((windowed(model, seed) for seed in SEEDS), key=lambda x: x[0])[1]
        print(f"{name + '(10)':14}{describe(seconds, result, truth)}")
        ratio = other / seconds
        print(f"{'':14}{other:8.3g} s, {ratio:.1f}x, target {target}x: {verdict(ratio >= target)}")


def by_length():
    seconds, peaks = {}, {}
    for spins in 12, 14, 16, 18:
        (seconds[spins], row), peaks[spins] = in_new_process(one_wire, spins)
        print(f"{f'wire({spins})':14}{row}, {peaks[spins]:.0f} MB")
    growth = (seconds[18] / seconds[12]) ** (1 / 6)
    print(f"{growth:.2f}-fold for each spin, target 2.4: {verdict(growth <= 2.4)}")
    print(f"wire(16), target 2000 MB: {verdict(peaks[16] < 2000)}")


def on_two_cores():
    """In turns, so that a slow spell of the machine does not fall on one side."""
    ratios = [one_wire(14, 1, seed)[0] / one_wire(14, 2, seed)[0] for seed in SEEDS * 3]
    ratio = np.median(ratios)
    print(
        f"wire(14), two threads: {ratio:.2f}x, from {min(ratios):.2f} to {max(ratios):.2f}, "
        f"target 1.7x: {verdict(ratio >= 1.7)}"
    )


@recycling()
def kernels(spins=18, rank=16):
    """On one block of a step. Bytes count each array once, though H reads its rows many times."""
    rng, n = np.random.default_rng(0), 2**spins
    x, y, z = (empty((n, 2, rank), np.complex64) for _ in range(3))
    x[:] = y[:] = z[:] = rng.standard_normal(x.shape)
    H = stored(to_csr(models.wire(spins).H)).in_single()
    # As on the wire, the operator of a window keeps the parity, and so is half empty.
    parities = np.array([k.bit_count() % 2 for k in range(16)])
    part = rng.standard_normal((16, 16)) * (parities[:, None] == parities)
    Y = LocalOperator([2] * spins, [((0, 1, 2, 3), part)]).in_single()
    joined = factor._joined([x, y, z], np.ones(3))
    spectrum = cut.Eigensystem(np.ones((2, 3 * rank)), joined, None)
    mixing, square = np.ones((2, 3 * rank, rank)), np.ones((2000, 2000), np.float32)
    copying = 2 * x.nbytes / timed(np.copyto, y, x)[0]
    blas = 2 * len(square) ** 3 / timed(np.matmul, square, square.copy())[0]
    print(f"Copying: {copying / 1e9:.0f} GB/s. A square product: {blas / 1e9:.0f} GFlop/s.")
    for name, call, work, peak in [
        (
            "a term of the series of H",
            lambda: H.clenshaw_term((x, y, z, y), (1, 0, 1)),
            4 * x.nbytes + 8 * H.matrix().nnz,
            copying,
        ),
        ("a window's operator", lambda: Y.apply(x), 2 * x.nbytes, copying),
        ("joining columns", lambda: factor._joined([x, y, z], np.ones(3)), 6 * x.nbytes, copying),
        ("their Gram matrix", lambda: cut._gram(joined), 2 * n * (6 * rank) ** 2, blas),
        ("mixing them", lambda: spectrum.combine(mixing), 2 * n * 24 * rank**2, blas),
    ]:
        seconds, unit = timed(call)[0], "GB/s" if peak is copying else "GFlop/s"
        rate, each = work / seconds, seconds / (2 * n) * 1e9
        print(f"{name:28}{each:6.0f} ns a row{rate / 1e9:6.0f} {unit}, {rate / peak:.0%}")


if __name__ == "__main__":
    print("\nWindows, with window and rank 'auto' and target_tol=0.01.")
    against_the_operator_form()
    kernels()
    on_two_cores()
    by_length()
