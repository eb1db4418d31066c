"""The report that `check_p_divisibility` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip

from .. import plots


@dataclass(frozen=True)
class Witness:
    """Two orthonormal kets between which the transition rate is negative.

    Attributes
    ----------
    t : float
        The time.
    psi, phi : qutip.Qobj
        ``qutip.expect(rate_operator(psi, sc_ops, t), phi)`` is the report's ``min_rate``.
    """

    t: float
    psi: qutip.Qobj
    phi: qutip.Qobj


@dataclass(frozen=True, repr=False, eq=False)
class DivisibilityReport:
    """What `check_p_divisibility` found. It prints as a few sentences.

    Attributes
    ----------
    cp_divisible : bool
        Whether no canonical rate is negative.
    p_divisible : bool or None
        True only with a proof, False only with a witness, and otherwise None.
    witness : Witness or None
        Present when `p_divisible` is False.
    times : numpy.ndarray
        The times examined. A constant equation is examined once for all of them.
    min_rates : numpy.ndarray
        At each, the least transition rate between two orthonormal kets. It is exact for a qubit,
        and otherwise the least that the search found.
    resolution : float
        The widest gap between those times, or 0 for a constant equation.
    reason : str
        What the verdict on `p_divisible` rests on. True holds at every time, not only at `times`.
    cp_lost_at, p_lost_at : float or None
        The first times at which a canonical rate, and a transition rate, was found negative.
    """

    cp_divisible: bool
    p_divisible: bool | None
    witness: Witness | None
    times: np.ndarray
    min_rates: np.ndarray
    resolution: float
    reason: str
    cp_lost_at: float | None = None
    p_lost_at: float | None = None

    @property
    def min_rate(self) -> float:
        """The least of `min_rates`."""
        return float(self.min_rates.min())

    def plot(self, *, axes: Any = None) -> tuple[Any, Any]:
        """Draw the least rate over time, on `axes` if given. Returns the figure and the axes."""
        return plots.least_rate(self.times, self.min_rates, axes)

    def __repr__(self) -> str:
        verdict = {
            True: "It is P-divisible",
            False: "It is not P-divisible",
            None: "P-divisibility is undecided",
        }
        lines = [
            "The equation is CP-divisible: no canonical rate is negative."
            if self.cp_divisible
            else "The equation is not CP-divisible: a canonical rate is negative.",
            f"{verdict[self.p_divisible]}: {self.reason}.",
            f"The least rate found is {self.min_rate:.4g}.",
        ]
        if not self.resolution and np.ptp(self.times):
            lines.append("The dissipation is constant, so this holds throughout.")
        if self.resolution:
            lines[2:] = [
                f"{lines[2][:-1]}, at t = {self.times[self.min_rates.argmin()]:.6g}.",
                f"Time was sampled at {len(self.times)} points from {self.times[0]:.6g} to "
                f"{self.times[-1]:.6g}, at most {self.resolution:.3g} apart.",
            ]
            lost = {"CP": self.cp_lost_at, "P": self.p_lost_at}
            lines += [
                f"{kind}-divisibility is first lost at t = {t:.6g}."
                for kind, t in lost.items()
                if t is not None
            ]
        return "\n".join(lines)
