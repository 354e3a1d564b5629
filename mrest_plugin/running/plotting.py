"""The figure of a replay."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from ..core.checks import check_names
from ..core.errors import InputError

_DENSE = 200  # more samples than this are drawn as a cloud
_RESIDUAL_RANGE = 5.0


class Replayed(Protocol):
    """The part of a `ReplayResult` that is drawn."""

    estimates: pd.DataFrame
    std: pd.DataFrame
    smoothed: pd.DataFrame
    inputs: pd.DataFrame
    readings: pd.DataFrame
    innovations: pd.DataFrame
    units: dict[str, str]

    @property
    def outputs(self) -> pd.DataFrame: ...

    @property
    def outputs_std(self) -> pd.DataFrame: ...

    @property
    def smoothed_outputs(self) -> pd.DataFrame: ...


class _Panel(NamedTuple):
    kind: str  # "channel", "state", "input" or "residuals"
    name: str
    state: str | None = None  # one of another name, for which a channel's panel stands too

    def label(self, units: Mapping[str, str]) -> str:
        if self.kind == "residuals":
            return f"{self.name}\nresidual / sd"
        text = self.name if self.state is None else f"{self.name} ({self.state})"
        return _with_unit(text, units.get(self.name) or units.get(self.state or ""))


def plot_result(
    result: Replayed,
    names: Sequence[str] | None,
    axes: Any,
    units: Mapping[str, str] | None,
    *,
    inputs: bool,
    residuals: bool,
) -> Any:
    """Do what `ReplayResult.plot` describes."""
    units = _units(result, units)
    every = list(dict.fromkeys([*result.outputs, *result.estimates]))
    room_for_every = axes is not None and np.size(axes) == len(every) and not (inputs or residuals)
    if names is None and not room_for_every:
        panels = _default_panels(result)
    else:
        panels = _named_panels(result, every if names is None else names)
    if inputs:
        panels += [new for name in result.inputs if (new := _Panel("input", name)) not in panels]
    if residuals:
        panels = _with_residuals(panels)

    if axes is None:
        axes = _new_axes(len(panels), _with_unit("time", units.get("time")))
    axes = np.ravel(axes)
    if len(axes) != len(panels):
        wanted = [panel.name for panel in panels]
        raise InputError(f"axes must have one entry for each of {wanted}, got {len(axes)}")
    for ax, panel in zip(axes, panels, strict=True):
        _DRAW[panel.kind](ax, result, panel.name)
        ax.set_ylabel(panel.label(units), parse_math=False)
        ax.grid(alpha=0.3)
        label_dates(ax, result.estimates.index)
    _add_legend(axes)
    return axes[0].figure


def label_dates(ax: Any, times: pd.Index) -> None:
    """Give the time axis short labels in the log's own zone, if its times are dates."""
    if isinstance(times, pd.DatetimeIndex):
        locator = mdates.AutoDateLocator(times.tz, maxticks=8, minticks=3)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, times.tz))


def _with_unit(text: str, unit: str | None) -> str:
    return f"{text}, {unit}" if unit else text


def _units(result: Replayed, given: Mapping[str, str] | None) -> dict[str, str]:
    if given is None:
        return result.units
    if not isinstance(given, Mapping):
        raise InputError(f"units must be a dict by name, got {given!r}")
    known = dict.fromkeys(["time", *result.outputs, *result.estimates, *result.inputs])
    check_names("name in units:", given, known)
    return {**result.units, **given}


def _named_panels(result: Replayed, names: Sequence[str]) -> list[_Panel]:
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise InputError("names must hold a channel, a state or an input, got none")
    tables = {"input": result.inputs, "state": result.estimates, "channel": result.outputs}
    kinds = {name: kind for kind, table in tables.items() for name in table}  # the last one wins
    check_names("channel or state", names, kinds)
    return [_Panel(kinds[name], name) for name in names]


def _default_panels(result: Replayed) -> list[_Panel]:
    channels = [_Panel("channel", name, _state_read_by(result, name)) for name in result.outputs]
    shown = {*result.outputs, *(panel.state for panel in channels)}
    return channels + [_Panel("state", name) for name in result.estimates if name not in shown]


def _state_read_by(result: Replayed, channel: str) -> str | None:
    """Return the state of another name that has the channel's very estimate and deviation."""
    if channel in result.estimates:
        return None
    mean, std = result.outputs[channel], result.outputs_std[channel]
    for state in result.estimates:
        same_mean = np.allclose(result.estimates[state], mean, rtol=1e-9, atol=0)
        if same_mean and np.allclose(result.std[state], std, rtol=1e-4, atol=0):
            return state
    return None


def _with_residuals(panels: list[_Panel]) -> list[_Panel]:
    result = []
    for panel in panels:
        result.append(panel)
        if panel.kind == "channel":
            result.append(_Panel("residuals", panel.name))
    return result


def _new_axes(count: int, time_label: str) -> list[Any]:
    columns = 1 if count <= 6 else 2
    rows = -(-count // columns)
    size = (5 + 4 * columns, 1 + 1.9 * rows)
    _, grid = plt.subplots(
        rows, columns, figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    axes = list(grid.T.ravel())
    for spare in axes[count:]:
        spare.remove()
    for ax in (axes[rows - 1], axes[count - 1]):
        ax.set_xlabel(time_label, parse_math=False)
        ax.tick_params(labelbottom=True)
    return axes[:count]


def _add_legend(axes: Any) -> None:
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure = axes[0].figure
    place = "outside upper center" if figure.get_constrained_layout() else "upper center"
    if entries:
        figure.legend(entries.values(), entries, loc=place, ncols=4, frameon=False)


def _draw_state(ax: Any, result: Replayed, name: str) -> None:
    _draw_estimate(ax, result.estimates[name], result.std[name], result.smoothed[name])


def _draw_channel(ax: Any, result: Replayed, name: str) -> None:
    rows = result.readings[result.readings["channel"] == name].dropna(subset=["time", "value"])
    judged = result.innovations[result.innovations["channel"] == name]
    rejected = judged[judged["rejected"]]
    softened = (
        rows["used"] & rows["time"].isin(rejected["time"]) & rows["value"].isin(rejected["value"])
    )
    _draw_samples(ax, rows[rows["used"] & ~softened], dense=len(rows) > _DENSE)
    _draw_estimate(
        ax, result.outputs[name], result.outputs_std[name], result.smoothed_outputs[name]
    )
    for label, marker, which in (("less weight", "+", softened), ("not used", "x", ~rows["used"])):
        _draw_within_limits(ax, rows["time"][which], rows["value"][which], marker, "C3", label)


def _draw_input(ax: Any, result: Replayed, name: str) -> None:
    ax.plot(result.inputs.index, result.inputs[name], color="0.3", drawstyle="steps-post")


def _draw_residuals(ax: Any, result: Replayed, name: str) -> None:
    rows = result.innovations[result.innovations["channel"] == name]
    ax.axhspan(-2, 2, color="C0", alpha=0.2, lw=0)
    ax.set_ylim(-_RESIDUAL_RANGE, _RESIDUAL_RANGE)
    for which, marker, colour in (
        (~rows["rejected"] & ~rows["below"] & ~rows["above"], ".", "C1"),
        (~rows["rejected"] & rows["above"], "^", "C4"),
        (~rows["rejected"] & rows["below"], "v", "C4"),
        (rows["rejected"], "x", "C3"),
    ):
        _draw_within_limits(ax, rows["time"][which], rows["normalised"][which], marker, colour)


_DRAW = {
    "channel": _draw_channel,
    "state": _draw_state,
    "input": _draw_input,
    "residuals": _draw_residuals,
}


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


def _draw_samples(ax: Any, rows: pd.DataFrame, *, dense: bool) -> None:
    late = rows[rows["arrival"] > rows["time"]]
    if len(late):
        style = {"color": "C1", "linewidth": 0.3 if dense else 1}
        ax.hlines(late["value"], late["time"], late["arrival"], label="sample to arrival", **style)
        if not dense:
            ax.plot(late["arrival"], late["value"], "|", color="C1", markersize=5)
    size = {"markersize": 1.5, "zorder": 1.5} if dense else {"markersize": 4, "zorder": 3}
    for label, which, marker, colour in (
        ("sample", rows[~rows["below"] & ~rows["above"]], "o", "C1"),
        ("above the limit", rows[rows["above"]], "^", "C4"),
        ("below the limit", rows[rows["below"]], "v", "C4"),
    ):
        if len(which):
            ax.plot(which["time"], which["value"], marker, color=colour, label=label, **size)


def _draw_within_limits(
    ax: Any, times: pd.Series, values: pd.Series, marker: str, colour: str, label: str | None = None
) -> None:
    """Draw points without changing the scale. Those beyond it become arrowheads at its edge."""
    low, high = ax.get_ylim()
    style = {"color": colour, "markersize": 5, "zorder": 3, "clip_on": False}
    for which, shape, text in (
        (values.between(low, high), marker, label),
        (values > high, "^", label and f"{label}, too high to show"),
        (values < low, "v", label and f"{label}, too low to show"),
    ):
        if which.any():
            ax.plot(times[which], values[which].clip(low, high), shape, label=text, **style)
    ax.set_ylim(low, high)
