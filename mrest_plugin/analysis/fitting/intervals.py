"""What the information at a maximum says: 95 % intervals, and what the logs cannot tell apart."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, stdtrit

from ...models.selection.orthogonalisation import Selection, select_variables
from ...running.drivers.protocol import Noise
from .search import Maximum
from .unknowns import Unknowns, variance_of

_REACH = 1.96
_ROUNDING = 1e-4  # an unknown that others imitate to this share of its effect is not determined
_WIDEST = 50.0  # of the logarithm of a variance


class Intervals:
    """For a maximum over `runs` logs."""

    def __init__(self, best: Maximum, unknowns: Unknowns, runs: int) -> None:
        self._best, self._unknowns, self._runs = best, unknowns, runs
        sizes = unknowns.sizes(best.vector)
        norms = np.linalg.norm(best.root, axis=0)
        effective = norms * sizes > 1e-8
        _, singular, directions = np.linalg.svd(best.root / np.where(effective, norms, np.inf))
        inflation = np.linalg.norm(
            directions / np.maximum(singular, 1e-2 * _ROUNDING)[:, None], axis=0
        )
        determined = effective & (inflation < 1 / _ROUNDING)
        self._errors = np.where(determined, inflation / np.where(effective, norms, 1.0), np.inf)

    def selection(self) -> Selection:
        """Rank the unknowns by the effect of a change of 100 %, which must exceed the noise."""
        unknowns, best = self._unknowns, self._best
        return select_variables(
            best.root * unknowns.sizes(best.vector), _REACH, names=unknowns.names
        )

    def parameters(self) -> pd.DataFrame:
        rows, n = {}, self._runs
        for i, (name, (_, low, high)) in enumerate(self._unknowns.parameters.items()):
            value, reach = self._best.vector[i], _REACH * self._errors[i]
            if name in self._unknowns.per_run:  # a mean of n values whose spread is a guess too
                reach = stdtrit(n - 1, 0.975) * np.sqrt(n / (n - 1)) * self._errors[i]
            rows[name] = value, max(value - reach, low), min(value + reach, high)
        return _table(rows)

    def spreads(self) -> pd.DataFrame:
        """The runs' own estimates vary by the spread and by their errors, like chi-squared."""
        rows, n = {}, self._runs
        for name in self._unknowns.per_run:
            i = self._unknowns.place_of_spread(name)
            variance = self._best.vector[i]
            of_mean = self._best.root[:, self._unknowns.place_of_value(name)]
            total = max(n / (of_mean @ of_mean), variance) if self._errors[i] < np.inf else np.inf
            ends = variance + total * (n / chdtri(n - 1, [0.025, 0.975]) - 1)
            rows[name] = np.sqrt(np.maximum([variance, *ends], 0.0))
        return _table(rows)

    def scales(self, given: Noise) -> pd.DataFrame:
        labels = self._unknowns.scaled
        places = [self._unknowns.place_of_scale(label) for label in labels]
        scale, error = self._best.vector[places], self._errors[places]
        reach = _REACH * error / scale
        factor = np.exp(np.where((reach > _WIDEST) | self._best.at_floor[places], np.inf, reach))
        return pd.DataFrame(
            {
                "scale": scale,
                "low": scale / factor,
                "high": scale * factor,
                "variance": scale * [variance_of(given, label) for label in labels],
            },
            pd.MultiIndex.from_tuples(labels, names=["matrix", "name"]),
        )


def _table(rows: dict[str, Any]) -> pd.DataFrame:
    columns = ["value", "low", "high"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="name"), columns, float)
