"""Rough times in seconds, measured on one core of the benchmark's machine.

They rank the methods and size the tasks. A wrong one costs time, and never accuracy.
"""

SMALL = 32  # the dimension up to which a product of two matrices costs no more than its call
FLOP = 2.2e-11  # in a large dense product
CALL = 6e-6  # to start any one product from Python
ENTRY = 2e-9  # for one pass of NumPy over an entry, or for one of a sparse superoperator
STREAM = 3e-10  # for a real entry of a large matrix, in its product with one vector
SPARSE_ENTRY = 4e-10  # for each stored entry and column, in a kernel
KERNEL_CALL = 1.5e-7  # to start one product or pass within a kernel
KERNEL_ENTRY = 7e-10  # for such a pass over a complex entry
ELEMENT = 1.5e-9  # for one element of a superoperator there
CHANNEL = 8e-8  # for the random numbers and logarithms of one kick of a ket
QUBIT_STEP = 1.5e-8  # for one trajectory, in the kernel for two levels
JACOBI = 7e-9  # times n^3, to diagonalise in the dense kernel
SUPEROPERATOR_ENTRY = 1.5e-10  # to apply one there
READING = 1e-4  # the calls that stop a block at an output time and read it, if it leaves no trail
VALUE = 6e-8  # to read one trajectory at one output time, and to add that to the sums
CUT_CALLS = 6e-4  # the calls that a cut makes, however small its block
PILOTS = 0.03  # to find the first step for kets, with few channels
COPIES = 1.7  # the factor by which copying slows the step on factors
JOINED_ENTRY = 2e-7  # to build a superoperator from H and channels
SPARSE_LU = 1e-8  # times its bandwidth cubed, to factorise it
_EIGH = 5e-6, 7e-8, 5e-10  # LAPACK: fixed, by entry, and by size cubed


def eigh(size: int) -> float:
    return _EIGH[0] * min(1, size / 6) + _EIGH[1] * size**2 + _EIGH[2] * size**3


def kernel_pass(n: int) -> float:
    """Return the time of a pass over one of a solver's matrices, which may outgrow the cache."""
    return KERNEL_ENTRY * n * n * min(max(n / 200, 1), 5)


def product(n: int, entries: int) -> float:
    """Return the time to apply an operator to one column, as a sparse or a real dense matrix."""
    return min(SPARSE_ENTRY * (entries + 2 * n), 4 * FLOP * n * n + ENTRY * n / 2)


def matrix_product(n: int, entries: int) -> float:
    """Return the time to apply it to a whole matrix, with the calls and the pass around that."""
    return 4 * CALL + n * (product(n, entries) + ENTRY * n)
