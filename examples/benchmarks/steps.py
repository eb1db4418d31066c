"""The cost of a step, beside a plain Numba loop that applies every operator once."""

import numba
import numpy as np
import scipy.sparse as sp
from measuring import ours, timed, use_one_core

from qutip_pqsd.models import Model, cavity, chain


@numba.njit(fastmath=True)
def plain_loop(indptr, indices, values, re, im, out_re, out_im, repeats):
    """Operators stacked by rows, real and imaginary parts apart, and trajectories innermost."""
    n, count = re.shape
    for _ in range(repeats):
        for row in range(len(indptr) - 1):
            i = row % n
            for k in range(indptr[row], indptr[row + 1]):
                a, b, j = values[k].real, values[k].imag, indices[k]
                for t in range(count):
                    out_re[i, t] += a * re[j, t] - b * im[j, t]
                    out_im[i, t] += a * im[j, t] + b * re[j, t]


def loop_seconds(stacked: sp.csr_matrix) -> float:
    """For one trajectory, at whichever size of block is best."""
    best = np.inf
    for count in 16, 64, 256:
        vectors = np.random.default_rng(0).random((4, stacked.shape[1], count))
        arrays = stacked.indptr, stacked.indices, stacked.data, *vectors
        repeats = 1 + int(5e7 / (stacked.nnz * count))
        plain_loop(*arrays, 0)
        best = min(best, timed(plain_loop, *arrays, repeats)[0] / (repeats * count))
    return best


def report(name: str, model: Model, ntraj: int) -> None:
    ops = [model.H, *(op for op, _ in model.ops_and_rates)]
    stacked = sp.vstack([op.to("csr").data_as("csr_matrix") for op in ops], "csr")
    stacked.eliminate_zeros()
    ours(model, 1)
    seconds, result = timed(ours, model, ntraj)
    steps, loop = result.stats["num_steps"], loop_seconds(stacked)
    step = seconds / (ntraj * steps)
    print(
        f"{name:10}{ntraj:7}{stacked.nnz:11}{steps:7}{1e6 * step:10.3g}{1e6 * loop:10.3g}"
        f"{step / loop:8.1f}{1e9 * step / stacked.nnz:14.1f}"
    )


if __name__ == "__main__":
    use_one_core()
    print("\nOne step of one trajectory: the whole call over ntraj and the number of steps.")
    print(f"{'':10}  ntraj  non-zeros  steps   step us   loop us   ratio   ns/non-zero")
    report("cavity", cavity(), 10_000)
    for spins, ntraj in (8, 1024), (10, 256), (12, 128), (14, 64):
        report(f"chain({spins})", chain(spins), ntraj)
