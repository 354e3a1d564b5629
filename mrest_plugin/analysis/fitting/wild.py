"""Keeping wild readings out of a fit: search, judge the readings at the result, search again.

A wild reading inflates the fitted noise until it looks ordinary. So the first judgements go by the
size of a channel's other residuals, and only the last by the stated deviations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...core.checks import Array
from ...core.errors import ModelError
from .search import Maximum, Search

WILD = 6.0
"""The gate of an estimator that has none. By chance, one reading in 500 million is beyond it."""
_GROSS = 30.0  # at the guess, where the model's errors are large too
_ROUNDS = 8
_BULK = 0.8  # the share of a channel's readings that is taken to be sound
_FEWEST = 5  # readings, to say anything of their size


class Screen:
    """`gate` is by channel. With None, `WILD` applies, and only to a reading or two in a row."""

    def __init__(self, search: Search, channels: Sequence[str], gate: Array | None) -> None:
        self.search, self._runs, self._given = search, search.runs, gate is not None
        self._gate = np.full(len(channels), WILD) if gate is None else gate
        self._channels = [pd.Index(channels).get_indexer(r.readings["channel"]) for r in self._runs]

    def open(self, vector: Array) -> bool:
        """Leave out only what is grossly wrong at a guess. Return whether the rest is finite."""
        gross = np.maximum(self._gate, _GROSS)
        # A wild reading may take the filter to where the model is not finite.
        for first in () if np.isinf(gross).all() else (np.inf * gross, 10 * gross):
            with suppress(ModelError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                if np.isfinite(sizes := self._sizes(vector, first)).all():
                    self._judge(vector, gross * np.maximum(sizes, 1), lone=True)
                    break
        return self.search.log_likelihood(vector) > -np.inf

    def climb(
        self, vector: Array, kept: Sequence[Array], report: Callable[[float], None]
    ) -> tuple[Maximum, list[Array]]:
        """Search with the `kept` readings first. Return the maximum and those not wild there."""
        self.keep(kept)
        best = self.search.climb(vector, report)
        for count in range(_ROUNDS):
            if not np.isfinite(best.log_likelihood):
                break
            moved = [run.recentre(best.vector) for run in self._runs]
            if not (self._judge_again(best.vector, first=not count) or any(moved)):
                break
            best = self.search.climb(best.vector, report)
        return best, self.kept()

    def kept(self) -> list[Array]:
        return [run.kept for run in self._runs]

    def keep(self, masks: Sequence[Array]) -> bool:
        """Return whether that changes anything."""
        changed = not all(map(np.array_equal, masks, self.kept()))
        for run, mask in zip(self._runs, masks, strict=True):
            run.kept = mask
        return changed

    def _judge_again(self, vector: Array, first: bool) -> bool:
        if np.isinf(self._gate).all():
            return False
        with suppress(ModelError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            sizes = np.ones(len(self._gate))
            if first or not self._given:
                sizes = self._sizes(vector, np.maximum(self._gate, _GROSS))
            inflated = (sizes < 0.5) & (sizes > 0) & first
            factors = np.where(inflated, sizes, 1.0 if self._given else np.fmax(sizes, 1))
            if inflated.any() and self._judge(vector, self._gate * factors, lone=True):
                return True
            return self._judge(vector, self._gate * np.maximum(factors, 1), lone=not self._given)
        return False

    def _sizes(self, vector: Array, gate: Array) -> Array:
        """Return the deviation of the bulk of each channel's residuals, which should be 1."""
        surprises = np.concatenate([run.surprises(vector, gate) for run in self._runs])
        channel, sizes = np.concatenate(self._channels), np.ones(len(gate))
        for i in range(len(gate)):
            own = surprises[(channel == i) & ~(surprises < 0)]  # a limit may be no surprise at all
            if len(own) >= _FEWEST:
                sizes[i] = np.quantile(own, _BULK, method="lower") / ndtri(0.5 + _BULK / 2)
        return sizes

    def _judge(self, vector: Array, gate: Array, lone: bool) -> bool:
        masks = []
        for run, channel in zip(self._runs, self._channels, strict=True):
            wild = run.surprises(vector, gate) > gate[channel]
            masks.append(~(wild & _is_lone(wild, run.readings)) if lone else ~wild)
        return self.keep(masks)


def _is_lone(wild: Array, readings: pd.DataFrame) -> Array:
    """Three wild readings of a channel in a row are more likely the model's fault than theirs."""
    order = np.lexsort((readings["t"], pd.factorize(readings["channel"])[0]))
    channel, flags = readings["channel"].to_numpy()[order], wild[order]
    spell = np.cumsum(np.append(True, (flags[1:] != flags[:-1]) | (channel[1:] != channel[:-1])))
    lone = np.empty(len(wild), bool)
    lone[order] = np.bincount(spell)[spell[: len(order)]] < 3
    return lone
