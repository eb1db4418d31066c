"""The methods, each of which advances blocks of trajectories in time."""

from .dense import Dense, DenseCut
from .factor import DenseFactor, Factor, FilledFactor
from .full import Integrated, IntegratedDense, IntegratedSparse, Propagated
from .method import Method
from .sparse import Sparse
from .spectral import Spectral
from .trapezoid import Trapezoid

# What each value of the option `method` admits, in the order of preference where costs are equal.
METHODS: dict[str, tuple[type[Method], ...]] = {
    "auto": (Integrated, Propagated, Trapezoid, Dense, DenseCut, FilledFactor, Sparse, Factor),
    "full": (Integrated, Propagated, Trapezoid),
    "dense": (Dense, DenseCut, Propagated),
    "blas": (IntegratedDense, DenseFactor),
    "sparse": (IntegratedSparse, Sparse, Factor),
    "spectral": (Spectral,),
}
