"""Pictures of draws and of δ."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxlgs.convergence.curve import BRACKET, DeltaCurve
from jaxlgs.core.arrays import SQRT_2PI
from jaxlgs.core.checks import import_optional, require_type
from jaxlgs.core.errors import Refusal
from jaxlgs.files.writing import atomic_writer, checked_destination

SUFFIXES = (".png", ".pdf", ".svg")
_BINS = 60


def _figure(width: float) -> Any:
    module = import_optional("matplotlib.figure", "plot")
    return module.Figure(figsize=(width, 4), layout="constrained")


def _save(figure: Any, path: Path) -> None:
    with atomic_writer(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _bars(axes: Any, values: np.ndarray) -> None:
    distinct, counts = np.unique(
        np.round(values / max(np.abs(values).max(), 1e-300), 9), return_counts=True
    )
    if len(distinct) > _BINS:
        axes.hist(values, _BINS, weights=np.full(len(values), 1 / len(values)))
    else:
        axes.vlines(distinct * np.abs(values).max(), 0, counts / len(values), linewidth=6)
    axes.set(ylabel="share of draws", ylim=(0, None))


def plot_draws(path: Path, title: str, differences: np.ndarray) -> None:
    """`differences` are points less the centre."""
    figure = _figure(9)
    figure.suptitle(title)
    left, right = figure.subplots(1, 2)
    if differences.shape[1] == 1:
        _bars(left, differences[:, 0])
    else:
        scale = max(np.abs(differences[:, :2]).max(), 1e-300)
        pairs, counts = np.unique(
            np.round(differences[:, :2] / scale, 9), axis=0, return_counts=True
        )
        largest = np.clip(2e4 / len(pairs), 4, 600)
        left.scatter(
            *(pairs.T * scale), s=1 + largest * counts / counts.max(), alpha=0.7, linewidths=0
        )
        left.set(ylabel="(v − c)₂", title="first two coordinates; area is frequency")
        left.set_aspect("equal", adjustable="datalim")
    left.set(xlabel="(v − c)₁")
    _bars(right, (differences**2).sum(axis=1))
    right.set(xlabel="‖v − c‖²", title="squared distance from the centre")
    _save(figure, path)


def plot_delta_curves(
    curves: DeltaCurve | Mapping[str, DeltaCurve], path: str | Path | None = None
) -> Any:
    """A Matplotlib figure of 1/δ against s, for one result of `delta_curve` or several by label.

    The pale band holds the proved bounds, and the dark one two standard errors. Where only a
    bracket is known, the line stops and a bar spans the bounds. `path` is a .png, .pdf or .svg.
    """
    labelled = dict(curves) if isinstance(curves, Mapping) else {"": curves}
    if not labelled:
        raise Refusal("there is no curve to plot", "pass the result of delta_curve")
    for curve in labelled.values():
        require_type(curve, DeltaCurve, "pass the result of delta_curve")
    destination = checked_destination(None if path is None else str(path), SUFFIXES, [])
    figure = _figure(6.5)
    axes = figure.subplots()
    lows = np.concatenate([np.ravel(curve.lower) for curve in labelled.values()])
    highest = -lows[np.isfinite(lows)].min(initial=0)
    is_huge = highest > np.log(1e12)

    def height(values: np.ndarray) -> np.ndarray:
        return -values / np.log(10) if is_huge else np.exp(-values)

    for label, curve in labelled.items():
        order = np.argsort(curve.sigma, axis=None)
        sigma, value, lower, upper, error, route = (np.ravel(column)[order] for column in curve)
        s, is_bracket = sigma * SQRT_2PI, route == BRACKET
        value = np.where(is_bracket, np.nan, value)
        (line,) = axes.plot(s, height(value), marker="." if len(s) < 64 else None, label=label)
        color, likely = (
            line.get_color(),
            np.clip([value - 2 * error, value + 2 * error], lower, upper),
        )
        axes.fill_between(s, height(lower), height(upper), color=color, alpha=0.15, linewidth=0)
        axes.fill_between(s, *height(likely), color=color, alpha=0.45, linewidth=0)
        axes.vlines(s[is_bracket], *height(np.array([lower, upper])[:, is_bracket]), color=color)
    axes.set(xscale="log", xlabel="s = σ√(2π)", ylabel="log₁₀ 1/δ" if is_huge else "1/δ")
    axes.set(yscale="log" if np.log(10) < highest and not is_huge else "linear")
    if np.ptp(np.log10(axes.get_xlim())) < 3:
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    if any(labelled):
        axes.legend()
    if destination is not None:
        _save(figure, destination)
    return figure
