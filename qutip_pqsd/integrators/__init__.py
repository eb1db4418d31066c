"""The methods, each of which advances blocks of trajectories in time."""

from .averaged import Averaged
from .blocks import Blockwise
from .dense import Dense, DenseCut
from .factor import DenseFactor, Factor, FilledFactor
from .full import Integrated, IntegratedDense, IntegratedSparse, Propagated
from .method import Method
from .sparse import Sparse
from .spectral import Spectral
from .stroboscopic import Powered
from .trapezoid import Trapezoid

_FULL = Integrated, Propagated, Trapezoid, Powered, Averaged, Blockwise

# What each value of the option `method` admits, in the order of preference where costs are equal.
METHODS: dict[str, tuple[type[Method], ...]] = {
    "auto": (*_FULL, Dense, DenseCut, FilledFactor, Sparse, Factor),
    "full": _FULL,
    "dense": (Dense, DenseCut, Propagated, Powered),
    "blas": (IntegratedDense, DenseFactor),
    "sparse": (IntegratedSparse, Sparse, Factor),
    "spectral": (Spectral,),
}
