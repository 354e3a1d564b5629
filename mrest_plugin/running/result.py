"""What `replay` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.checks import Array
from ..core.errors import InputError
from .drivers.protocol import Estimate, Sensors
from .residuals import channel_consistency, is_outlier


@dataclass
class Trajectory:
    """A mean and a covariance at each step, and the frames that follow from them."""

    xs: Array
    Ps: Array
    index: pd.Index
    times: Array
    inputs: Array | None
    names: tuple[str, ...]
    channels: tuple[str, ...]
    sensors: Sensors | None

    @cached_property
    def states(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self._frames(self.xs, np.diagonal(self.Ps, axis1=1, axis2=2), self.names)

    @cached_property
    def outputs(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Worked out on first use, since a nonlinear model is linearised at every step."""
        assert self.sensors is not None
        means, variances = np.full((2, len(self.xs), len(self.channels)), np.nan)
        for k in np.flatnonzero(np.isfinite(self.xs).all(axis=1)).tolist():
            try:
                means[k], variances[k] = self.sensors(self._at(k), self._at(max(k - 1, 0)))
            except InputError:  # they depend on an input that the MHE was left to estimate
                break
        return self._frames(means, variances, self.channels)

    def _at(self, k: int) -> Estimate:
        u = None if self.inputs is None else self.inputs[k]
        return Estimate(self.times[k], self.xs[k], self.Ps[k], u)

    def _frames(self, means: Array, variances: Array, names: Sequence[str]) -> tuple[Any, Any]:
        std = np.sqrt(np.maximum(variances, 0.0))
        labels = self.index, list(names)
        return pd.DataFrame(means, *labels), pd.DataFrame(std, *labels)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "outputs": self.outputs, "sensors": None}  # closures do not pickle


class ReplayResult:
    """The estimates of a `replay`, and what became of each reading.

    Attributes
    ----------
    estimates, std : DataFrame
        The states as they were known at the start and after each step, by time.
    smoothed, smoothed_std : DataFrame
        The same in hindsight, given all readings.
    outputs, outputs_std, smoothed_outputs, smoothed_outputs_std : DataFrame
        Those four for the channels' noise-free values.
    covariances : ndarray, shape (len(estimates), n, n)
        Of `estimates`.
    innovations : DataFrame
        For each reading, in order of sample time: ``value``; its ``residual`` from what earlier
        samples predicted; the ``std`` expected of that; their ratio, ``normalised``; and whether it
        was ``rejected`` (by the gate, or given less weight by the Huber loss), or ``below`` or
        ``above`` a limit.
    readings : DataFrame
        The log's readings, with the ``arrival`` that applied, ``used`` and ``reason``.
    unused : DataFrame
        Those of them that were not used, with any such inputs and jumps.
    outliers : DataFrame
        The innovations that were rejected, or lie beyond four standard deviations.
    inputs : DataFrame
        The inputs that the estimator was given, by the time from which they applied.
    units : dict
        By channel, where the log names them.
    """

    def __init__(
        self,
        online: Trajectory,
        hindsight: Trajectory,
        readings: pd.DataFrame,
        innovations: pd.DataFrame,
        *,
        inputs: pd.DataFrame,
        units: dict[str, str],
    ) -> None:
        self._online, self._hindsight = online, hindsight
        self.estimates, self.std = online.states
        self.smoothed, self.smoothed_std = hindsight.states
        self.covariances = online.Ps
        self.readings, self.innovations = readings, innovations
        self.inputs, self.units = inputs, units
        self.unused = readings[~readings["used"]].drop(columns="used")
        self.outliers = innovations[is_outlier(innovations)]

    @property
    def outputs(self) -> pd.DataFrame:
        return self._online.outputs[0]

    @property
    def outputs_std(self) -> pd.DataFrame:
        return self._online.outputs[1]

    @property
    def smoothed_outputs(self) -> pd.DataFrame:
        return self._hindsight.outputs[0]

    @property
    def smoothed_outputs_std(self) -> pd.DataFrame:
        return self._hindsight.outputs[1]

    def summary(self, confidence: float = 0.99) -> pd.DataFrame:
        """Say, by channel, whether the stated uncertainty can be believed.

        Parameters
        ----------
        confidence : float
            Of each test. A departure must also exceed 0.1, or 10 %, to count.

        Returns
        -------
        DataFrame
            The numbers of ``used`` and ``unused`` readings and of ``outliers``. The ``bias``
            (should be 0), ``rms`` (1) and lag-one ``correlation`` (0) of the normalised residuals.
            A ``verdict``: "consistent", "too few readings", or any of "overconfident",
            "underconfident", "biased" and "correlated".
        """
        channels = pd.Index(self._online.channels, name="channel")
        counts = {
            name: self.readings["channel"][rows].value_counts().reindex(channels, fill_value=0)
            for name, rows in (("used", self.readings["used"]), ("unused", ~self.readings["used"]))
        }
        table = pd.DataFrame(counts).join(channel_consistency(self.innovations, confidence))
        verdict = table["verdict"].astype(object)
        return table.assign(
            outliers=table["outliers"].astype(float).fillna(0).astype(int),
            verdict=verdict.where(verdict.notna(), "too few readings"),
        )

    def plot(
        self,
        names: Sequence[str] | None = None,
        *,
        axes: Any = None,
        units: Mapping[str, str] | None = None,
        inputs: bool = False,
        residuals: bool = False,
    ) -> Any:
        """Draw the estimates with their bands, and each sample joined to its arrival.

        A reading that was rejected or not used does not stretch its panel: if it lies outside, it
        is marked at the edge.

        Parameters
        ----------
        names : list of str, optional
            The channels, states and inputs to show, one a panel. By default all channels, and the
            states that no channel reads directly.
        axes : list of matplotlib Axes, optional
            Where to draw them. By default in a new figure.
        units : dict, optional
            For the labels, by name or for "time". They add to those that the log names.
        inputs : bool
            Add a panel for each input.
        residuals : bool
            Add a panel under each channel, of its residuals over their standard deviations.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .plotting import plot_result  # only here, because Matplotlib is slow to import

        return plot_result(self, names, axes, units, inputs=inputs, residuals=residuals)

    def __repr__(self) -> str:
        index = self.estimates.index
        head = f"Replay of {len(index) - 1} steps, from {index[0]} to {index[-1]}"
        reasons = self.unused["reason"].value_counts()
        lines = [f"{count} unused: {reason}" for reason, count in reasons.items()]
        return "\n".join([head, self.summary().to_string(float_format="{:.2f}".format), *lines])
