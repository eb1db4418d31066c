"""The physics of baths: how each coupling X and its spectrum become a term of the dissipator."""

from ..inputs.equation import Equation
from .filter import Filter
from .floquet import Floquet
from .markovian import Markovian
from .memory import WithMemory
from .secular import Secular

# There is one for each master equation. The first that serves an equation is used.
FILTERS: list[type[Filter]] = [WithMemory, Floquet, Secular, Markovian]


def filter_for(equation: Equation) -> type[Filter]:
    return next(kind for kind in FILTERS if kind.serves(equation))
