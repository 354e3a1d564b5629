"""The figure of a replay."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from ..core.checks import check_names
from ..core.errors import InputError

if TYPE_CHECKING:
    from .result import ReplayResult

_DENSE = 200  # more samples than this are drawn as a cloud


def plot_result(result: ReplayResult, names: Sequence[str] | None, axes: Any) -> Any:
    known = list(dict.fromkeys([*result.outputs, *result.estimates]))
    names = known if names is None else [names] if isinstance(names, str) else list(names)
    check_names("channel or state", names, known)
    axes = _new_axes(len(names)) if axes is None and names else np.ravel(axes)
    if len(axes) != len(names):
        raise InputError(f"axes must have one entry for each of {names}, got {len(axes)}")
    for ax, name in zip(axes, names, strict=True):
        if name in result.outputs:
            curves = result.outputs, result.outputs_std, result.smoothed_outputs
            _draw_samples(ax, result, name)
        else:
            curves = result.estimates, result.std, result.smoothed
        _draw_estimate(ax, *(frame[name] for frame in curves))
        ax.set_ylabel(name)
        ax.grid(alpha=0.3)
        if isinstance(index := result.estimates.index, pd.DatetimeIndex):
            locator = mdates.AutoDateLocator(index.tz, maxticks=8, minticks=3)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, index.tz))
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure = axes[0].figure
    place = "outside upper center" if figure.get_constrained_layout() else "upper center"
    figure.legend(entries.values(), entries, loc=place, ncols=4, frameon=False)
    return figure


def _new_axes(count: int) -> list[Any]:
    columns = 1 if count <= 4 else 2
    rows = -(-count // columns)
    size = (5 + 4 * columns, 1 + 1.9 * rows)
    _, grid = plt.subplots(
        rows, columns, figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    axes = list(grid.T.ravel())
    for spare in axes[count:]:
        spare.remove()
    for ax in (axes[rows - 1], axes[count - 1]):
        ax.set_xlabel("time")
        ax.tick_params(labelbottom=True)
    return axes[:count]


def _draw_estimate(ax: Any, mean: pd.Series, std: pd.Series, hindsight: pd.Series) -> None:
    ax.plot(mean.index, mean, color="C0", drawstyle="steps-post", label="on line")
    ax.plot(mean.index, hindsight, "--", color="C2", linewidth=1.2, label="hindsight")
    low, high = ax.get_ylim()
    band = mean - 2 * std, mean + 2 * std
    ax.fill_between(mean.index, *band, step="post", color="C0", alpha=0.2, lw=0, label="± 2 sd")
    # A vague start must not flatten the rest.
    reach = max((high - low) / 2, 2.5 * np.nan_to_num(std.median()))
    if reach > 0:
        ax.set_ylim(max(ax.get_ylim()[0], low - reach), min(ax.get_ylim()[1], high + reach))


def _draw_samples(ax: Any, result: ReplayResult, name: str) -> None:
    rows = result.readings[result.readings["channel"] == name].dropna(subset=["time", "value"])
    dense = len(rows) > _DENSE
    late = rows[rows["used"] & (rows["arrival"] > rows["time"])]
    if len(late):
        style = {"color": "C1", "linewidth": 0.3 if dense else 1}
        ax.hlines(late["value"], late["time"], late["arrival"], label="sample to arrival", **style)
        if not dense:
            ax.plot(late["arrival"], late["value"], "|", color="C1", markersize=5)
    used = rows["used"]
    for label, which, marker, colour in (
        ("sample", used & ~rows["below"], "o", "C1"),
        ("below the limit", used & rows["below"], "v", "C4"),
        ("not used", ~used, "x", "C3"),
    ):
        if which.any():
            points = rows["time"][which], rows["value"][which]
            ax.plot(
                *points,
                marker,
                color=colour,
                markersize=1.5 if dense else 4,
                label=label,
                zorder=1.5 if dense else 3,
            )
