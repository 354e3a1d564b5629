"""What `compare` returns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.checks import check_names
from ...core.errors import InputError
from .baselines import BASELINES

_BAND = 1.96
_BLOCKS = 10
_STYLES = dict(zip(BASELINES, [("0.75", "-"), ("0.35", ":"), ("0.2", "--")], strict=True))


class Comparison:
    """The on-line errors of estimators and baselines on the same runs.

    Attributes
    ----------
    table : DataFrame
        By method: the ``rmse`` over all scored values; the ``standard_error`` of its difference
        from that of the bias update; the ``coverage`` of the 95 % band, where a method has one; and
        the ``count`` of values.
    by_log : DataFrame
        The RMSE of each method, with a column for each scored log.
    scores : DataFrame
        For each ``method``, ``log`` and ``time``: the ``value`` that was scored against, the
        ``estimate`` of it, and the ``std`` that was expected of their difference.
    gain : float
        Of the bias update.
    """

    def __init__(
        self,
        channel: str,
        scores: pd.DataFrame,
        curves: Mapping[tuple[int, str], pd.DataFrame],
        results: Mapping[int, pd.DataFrame],
        gain: float,
        gain_in_sample: bool,
    ) -> None:
        self.scores, self.gain = scores, gain
        self._channel, self._curves, self._results = channel, curves, results
        self._gain_in_sample = gain_in_sample
        errors = (scores["estimate"] - scores["value"]).abs()
        inside = (errors <= _BAND * scores["std"]).astype(float).where(scores["std"].notna())
        method = scores["method"]
        self._squares = dict(iter((errors**2).groupby(method, sort=False)))
        self._blocks = _blocks(scores["log"][method == BASELINES[0]])
        methods = pd.Index(list(self._squares), name="method")
        self.table = pd.DataFrame(
            {
                "rmse": [_root_mean(squares) for squares in self._squares.values()],
                "standard_error": [self.difference(name)[1] for name in methods],
                "coverage": inside.groupby(method).mean(),
                "count": method.value_counts(),
            },
            methods,
        )
        self.by_log = (errors**2).groupby([method, scores["log"]]).agg(_root_mean).unstack()
        self.by_log = self.by_log.reindex(methods)

    def difference(self, method: str, baseline: str = "bias update") -> tuple[float, float]:
        """Return by how much a method's RMSE exceeds another's, and the standard error of that.

        The errors are paired. Neighbours in time are not independent, so the standard error comes
        from the scatter between about ten stretches of the logs, or between the logs if more.
        """
        check_names("method", [method, baseline], list(self._squares))
        ours, theirs = (self._squares[name].to_numpy() for name in (method, baseline))
        a, b = _root_mean(ours), _root_mean(theirs)
        # What each value adds to the difference, to first order.
        shares = ours / (2 * a or 1.0) - theirs / (2 * b or 1.0)
        sums = np.bincount(self._blocks, shares - shares.mean())
        n = len(sums)
        return a - b, float(np.sqrt(n / (n - 1) * (sums @ sums)) / len(shares)) if n > 1 else np.nan

    def plot(self, log: int | None = None, *, unit: str | None = None) -> Any:
        """Draw each method's estimate through one log, and the RMSE over all of them.

        Parameters
        ----------
        log : int, optional
            Its position in `logs`. By default the last that was scored.
        unit : str, optional
            The channel's, for the labels.

        Returns
        -------
        matplotlib.figure.Figure
        """
        import matplotlib.pyplot as plt  # only here, because it is slow to import

        from ...running.plotting import label_dates

        log = max(self._results) if log is None else log
        if log not in self._results:
            raise InputError(f"log must be one of those scored, {list(self._results)}; got {log!r}")
        figure, (course, bars) = plt.subplots(
            2, figsize=(10, 6.5), height_ratios=[3, 1], layout="constrained"
        )
        styles = {name: _STYLES.get(name, (f"C{i}", "-")) for i, name in enumerate(self._squares)}
        self._draw_course(course, log, styles)
        label_dates(course, self._curves[log, BASELINES[0]].index)
        colours, table = [colour for colour, _ in styles.values()], self.table
        bars.barh(table.index, table["rmse"], xerr=table["standard_error"].fillna(0), color=colours)
        bars.axvline(table.loc["bias update", "rmse"], color="0.2", linestyle="--", linewidth=0.8)
        bars.invert_yaxis()
        with_unit = f", {unit}" if unit else ""
        course.set(xlabel="time", ylabel=f"{self._channel}{with_unit}")
        bars.set_xlabel(f"RMSE{with_unit}, with the standard error against the bias update")
        return figure

    def _draw_course(self, ax: Any, log: int, styles: Mapping[str, tuple[str, str]]) -> None:
        scores, results = self.scores, self._results[log]
        truth = scores[(scores["log"] == log) & (scores["method"] == BASELINES[0])]
        if len(truth) > len(results):
            ax.plot(truth["time"], truth["value"], color="C3", linewidth=0.7, label="reference")
        for name, (colour, line) in styles.items():
            curve, ours = self._curves[log, name], name not in BASELINES
            style = {"color": colour, "linestyle": line, "linewidth": 1.4 if ours else 1.0}
            ax.step(curve.index, curve["estimate"], where="post", label=name, **style)
        ax.plot(results["time"], results["value"], "o", color="C3", markersize=3.5, label="results")
        ax.set_ylim(ax.get_ylim())  # a wide band at the start must not flatten the rest
        name, (colour, _) = next(iter(styles.items()))
        mean, reach = self._curves[log, name]["estimate"], _BAND * self._curves[log, name]["std"]
        band = {"color": colour, "alpha": 0.18, "linewidth": 0, "label": f"95 % band of {name}"}
        ax.fill_between(mean.index, mean - reach, mean + reach, step="post", **band)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)

    def __repr__(self) -> str:
        table = self.table.rename_axis(None).to_string(float_format="{:.3f}".format, na_rep="")
        chosen_on = "the scored runs" if self._gain_in_sample else "the training runs"
        return (
            f"{table}\nStandard errors are of the difference from the bias update, "
            f"whose gain of {self.gain:g} is the best for {chosen_on}."
        )


def _root_mean(squares: Any) -> float:
    return float(np.sqrt(np.mean(np.asarray(squares))))


def _blocks(logs: pd.Series) -> Any:
    """Number the stretches that the scored values fall into. None spans two logs."""
    by_log = logs.groupby(logs)
    size = by_log.transform("size")
    pieces = np.ceil(_BLOCKS * size / len(logs)) if by_log.ngroups < _BLOCKS else 1
    return logs.groupby([logs, by_log.cumcount() * pieces // size]).ngroup().to_numpy()
