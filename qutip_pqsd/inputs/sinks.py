"""The argument ``sinks``: loss from the system, which has no jump term."""

from typing import Any, NamedTuple

import numpy as np

from ..generator.matrices import dag, product, zero
from ..generator.space import Space
from ..rounding import INPUT_ROUNDING
from .channels import read_channels, real_rate, scaled
from .varying import Context, Function, Scalar, Varying


class GivenSink(NamedTuple):
    """An operator L with its rate c, and the `loss` c L+ L that they make."""

    name: str
    op: Varying
    rate: float | Scalar
    loss: Varying

    def check(self, times: np.ndarray) -> None:
        """Refuse a rate that is complex or negative at any of these times."""
        varies = isinstance(self.rate, Scalar)
        rates = self.rate(times)[:, 0] if isinstance(self.rate, Scalar) else np.array([self.rate])
        rates = real_rate(rates, f"The rate of {self.name}", times)
        if rates.min() < -INPUT_ROUNDING * rates.max():
            when = f" at t = {times[rates.argmin()]:.6g}" if varies else ""
            raise ValueError(
                f"The rate of {self.name} is negative{when}: {rates.min():.6g}. A sink only takes "
                "probability away, so make it zero or more. A channel's rate may be negative."
            )


def _squared(op: Varying, name: str) -> Varying:
    if not op.varies:
        return Varying(product(dag(op.constant), op.constant))
    square = Function(name, lambda t: product(dag(L := op(t)), L))
    return Varying(zero(op.constant.shape[0]), functions=[square])


def read_sinks(value: Any, context: Context, space: Space) -> list[GivenSink]:
    """Read ``sinks``, whose entries are pairs (operator, rate), or operators with the rate 1."""
    channels, superoperators = read_channels(value, "sinks", context, space)
    if superoperators:
        raise TypeError(
            "sinks takes pairs (operator, rate). Give a superoperator that loses trace in c_ops."
        )
    found = []
    for k, (op, rate) in enumerate(channels):
        name = f"sinks[{k}]"
        found.append(GivenSink(name, op, rate, scaled(_squared(op, name), rate, name)))
    return found
