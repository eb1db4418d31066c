"""Warnings for the two cases in which evolving A rho gives no correlation function.

That recipe is the regression theorem. It is what an initial operator that is no state is for.
"""

import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..errors import RegressionWarning, warn
from ..generator.matrices import largest, zero
from ..inputs.equation import Equation
from ..inputs.mixture import NEGATIVE, Mixture
from ..inputs.varying import Varying
from ..rounding import INPUT_ROUNDING


def _links(ops: list[Varying], t: float, n: int) -> sp.csr_array:
    """Return the matrix that says which basis states any of these operators connect."""
    matrices = [m for op in ops for m in (op(t), *(term for term, _ in op.terms))]
    return sum((abs(m) > INPUT_ROUNDING * largest(m) for m in matrices), zero(n).real)


def _is_even(start: Mixture, equation: Equation, t: float) -> bool:
    """Return whether the equation shows that this operator keeps the fermion parity.

    H and the bosonic couplings keep that parity, and a lead's coupling changes it. So two basis
    states have the same parity if every path between them takes a lead an even number of times.
    """
    n, baths = start.kets.shape[1], equation.baths
    even = _links([equation.H, *(c.X for b in baths if not b.fermionic for c in b.couplings)], t, n)
    odd = _links([c.X for b in baths if b.fermionic for c in b.couplings], t, n)
    # Each state appears twice, as reached by an even and by an odd number of leads.
    _, labels = connected_components(sp.bmat([[even, odd], [odd, even]], "csr"), directed=False)
    sizes = abs(start.matrix())
    rows, columns = (sizes > NEGATIVE * sizes.max()).nonzero()  # beyond a state's noise
    return bool(((labels[rows] == labels[columns]) & (labels[rows] != labels[columns + n])).all())


def warn_of_regression(start: Mixture, equation: Equation, t: float) -> None:
    if start.is_state:
        return
    if equation.approximation.bath_memory:
        warn(
            "The initial operator is no state. If it is A rho, for a correlation function, note "
            "that with bath_memory the baths start afresh, uncorrelated with the system. That is "
            "right if they do not couple to rho, as in absorption from an uncoupled ground state. "
            "If rho has relaxed in the baths, as in emission, the regression theorem does not "
            "hold, and a side band can come out on the wrong side: then use QuTiP's HEOM solver.",
            RegressionWarning,
        )
    if any(bath.fermionic for bath in equation.baths) and not _is_even(start, equation, t):
        warn(
            "The initial operator may change the fermion parity, as d.dag() * rho does. Such an "
            "operator needs the opposite sign in the jump terms of a fermionic lead, which neither "
            "this equation nor brmesolve's has. For a Green's function, couple each lead through "
            "d * P in place of d, where P is the parity operator. If you have, the result is "
            "right.",
            RegressionWarning,
        )
