"""What users are told about weights."""

from ..errors import PositivityWarning, SampleSizeWarning, warn
from ..results.result import PSDEResult
from ..results.tally import Positivity


def warn_of_violation(positivity: Positivity, where_to_look: str) -> None:
    warn(
        f"The rate operator first had a negative eigenvalue at t = {positivity.first_time:.6g}, "
        f"and reached {positivity.min_eigenvalue:.3g} at t = {positivity.time:.6g}. The equation "
        "is not P-divisible and may take a state to a non-positive one. With signed weights the "
        f"averages still solve it exactly, within their error bars. {where_to_look}",
        PositivityWarning,
    )


def warn_of_weights(result: PSDEResult) -> None:
    share = result.positivity.affected_fraction
    if not share:
        return
    warn_of_violation(
        result.positivity,
        f"{100 * share:.3g}% of the trajectories carry a weight: multiply single runs by "
        "runs_trace.",
    )
    effective = result.effective_ntraj
    if effective.min() < 0.1 * result.num_trajectories:
        warn(
            "Signed weights have cut the effective number of trajectories to "
            f"{effective.min():.3g} of {result.num_trajectories} at t = "
            f"{result.times[effective.argmin()]:.6g}; see result.effective_ntraj. Where it is "
            "below about 30, the error bars are themselves unreliable. Raise ntraj, end tlist "
            "earlier, or use mesolve.",
            SampleSizeWarning,
        )
