"""Figures, drawn from arrays. Nothing else needs matplotlib."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np


class Curve(NamedTuple):
    """One mean over time, with its error and any single runs and reference."""

    label: str
    mean: np.ndarray
    error: np.ndarray
    runs: np.ndarray | None = None
    reference: np.ndarray | None = None


def label(key: Any) -> str:
    return key if isinstance(key, str) else f"e_ops[{key}]"


def _canvas(axes: Any) -> tuple[Any, Any]:
    if axes is not None:
        return axes.figure, axes
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")


def _real_curves(curves: Sequence[Curve]) -> Iterator[Curve]:
    for curve in curves:
        if curve.mean.ndim != 1:
            raise ValueError(f"{curve.label} is an array at each time. Plot its entries yourself.")
        parts = {"Re ": np.real, "Im ": np.imag} if np.iscomplexobj(curve.mean) else {"": np.real}
        for prefix, part in parts.items():
            runs, reference = (None if x is None else part(x) for x in curve[3:])
            yield Curve(prefix + curve.label, part(curve.mean), curve.error, runs, reference)


def means(
    times: Sequence[float], curves: Sequence[Curve], axes: Any, solver: str = ""
) -> tuple[Any, Any]:
    """Draw each mean with its band of error, any runs, and any reference from `solver`."""
    real_curves = list(_real_curves(curves))
    figure, axes = _canvas(axes)
    for k, (name, mean, error, runs, reference) in enumerate(real_curves):
        colour = axes.plot(times, mean, label=name)[0].get_color()
        axes.fill_between(times, mean - error, mean + error, color=colour, alpha=0.3, linewidth=0)
        if runs is not None:
            axes.plot(times, runs.T, color=colour, alpha=0.35, linewidth=0.6, zorder=1)
        if reference is not None:
            last = k == len(real_curves) - 1
            axes.plot(times, reference, "k--", linewidth=0.9, label=solver if last else None)
    axes.set(xlabel="Time", ylabel="Expectation value")
    axes.legend()
    return figure, axes


def rates(times: np.ndarray, values: np.ndarray, axes: Any) -> tuple[Any, Any]:
    figure, axes = _canvas(axes)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.plot(times, values)
    axes.set(xlabel="Time", ylabel="Canonical rates")
    return figure, axes


def least_rate(times: np.ndarray, rates: np.ndarray, axes: Any) -> tuple[Any, Any]:
    figure, axes = _canvas(axes)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.plot(times, rates, marker="o" if len(times) == 1 else None, label="least rate")
    axes.fill_between(times, np.minimum(rates, 0), color="tab:red", alpha=0.25, linewidth=0)
    axes.set(xlabel="Time", ylabel="Least transition rate")
    return figure, axes
