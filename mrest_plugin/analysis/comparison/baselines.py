"""What a plant runs without an estimator: holding the last result, and the bias update."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.checks import Array

BASELINES = ("hold", "model", "bias update")
_GAINS = np.linspace(0.0, 1.0, 101)


class Curve(NamedTuple):
    """Values that each stand from their time until the next. The first stands before, too."""

    times: Array
    values: Array

    def at(self, times: Array, slack: float) -> Array:
        newest = np.searchsorted(self.times, times + slack, side="right") - 1
        return self.values[np.maximum(newest, 0)]


class Baselines:
    """For one log, from the model alone and the results with their sample and arrival times.

    Times that differ by less than `slack` are the same.
    """

    def __init__(self, model: Curve, t: Array, due: Array, values: Array, slack: float) -> None:
        order = np.lexsort((t, due))
        self._t, self._values, self._model, self._slack = t[order], values[order], model, slack
        self._known_from = np.append(-np.inf, due[order])

    def model(self, times: Array) -> Array:
        return self._model.at(times, self._slack)

    def hold(self, times: Array) -> Array:
        """Return the newest sample that has arrived. Before the first, the model's start."""
        is_newest = np.append(True, self._t >= np.maximum.accumulate(self._t))
        values = np.append(self._model.values[0], self._values)
        return Curve(self._known_from[is_newest], values[is_newest]).at(times, self._slack)

    def bias_update(self, times: Array, gains: Array) -> Array:
        """Return the model plus b, with a column for each gain.

        As a result arrives, b += gain * (result - the model at its sample time - b).
        """
        biases = [np.zeros(len(gains))]
        for misfit in self._values - self.model(self._t):
            biases.append(biases[-1] + gains * (misfit - biases[-1]))
        bias = Curve(self._known_from, np.array(biases)).at(times, self._slack)
        return self.model(times)[:, None] + bias


def best_gain(runs: Sequence[tuple[Baselines, Array, Array]]) -> float:
    """Return the gain with the least squared error, for baselines with true times and values."""
    costs = sum(
        ((baselines.bias_update(times, _GAINS) - values[:, None]) ** 2).sum(axis=0)
        for baselines, times, values in runs
    )
    return float(_GAINS[np.argmin(costs)])
