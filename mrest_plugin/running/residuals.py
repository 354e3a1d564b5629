"""Innovations as a table, and whether each channel's match their stated variance."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import chdtri, erfcx, ndtri

from ..core.checks import Array, as_number
from ..core.errors import InputError
from ..core.gaussian import solve
from ..core.readings import Innovation

OUTLIER = 4.0
"""Standard deviations beyond which a residual is listed as an outlier: 1 in 16,000 by chance."""
# A long log shows up any flaw, however small. Those below this size do not matter in practice.
MARGIN = 0.1
_FEWEST = 5


def mills_ratio(z: Array) -> Array:
    """Return pdf(z) / cdf(z) of the standard normal, without underflow."""
    return np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))


def innovation_table(records: Iterable[Innovation]) -> pd.DataFrame:
    """Return a row for each reading: its residual, stated deviation, and their ratio.

    Where a record holds a channel more than once, the later residuals are conditional on the
    earlier ones, so that a channel's rows are independent.
    """
    times: list[float] = []
    channels: list[str] = []
    parts = [(np.zeros(0), np.zeros(0), *np.zeros((3, 0), bool))]
    for record in records:
        y, variance = record.y, record.S.diagonal()
        if len(set(record.channels)) < len(y):
            y, variance = _condition_within_channels(record)
        times += [record.time] * len(y)
        channels += record.channels
        parts.append((y, variance, record.rejected, record.below, record.above))
    y, variance, rejected, below, above = map(np.concatenate, zip(*parts, strict=True))
    std = np.sqrt(np.maximum(variance, 0.0))
    return pd.DataFrame(
        {
            "time": np.array(times, float),
            "channel": pd.Series(channels, dtype=str),
            "residual": y,
            "std": std,
            "normalised": y / np.where(std > 0, std, np.nan),
            "rejected": rejected,
            "below": below,
            "above": above,
        }
    )


def _condition_within_channels(record: Innovation) -> tuple[Array, Array]:
    y, S = record.y, record.S
    residuals, variances = y.copy(), S.diagonal().copy()
    names, ordinary = np.array(record.channels), ~record.rejected & ~record.censored
    for i in range(1, len(y)):
        earlier = np.flatnonzero((ordinary & (names == names[i]))[:i])
        weights = solve(S[np.ix_(earlier, earlier)], S[earlier, i])
        residuals[i] -= weights @ y[earlier]
        variances[i] -= weights @ S[earlier, i]
    return residuals, variances


def is_outlier(table: pd.DataFrame) -> pd.Series:
    """Mark the rows of an innovation table that were refused, or are beyond `OUTLIER`."""
    z = table["normalised"]
    return (
        table["rejected"] | ((z < -OUTLIER) & ~table["above"]) | ((z > OUTLIER) & ~table["below"])
    )


def channel_consistency(table: pd.DataFrame, confidence: float = 0.99) -> pd.DataFrame:
    """Test each channel's normalised residuals for size, bias and correlation.

    Parameters
    ----------
    table : DataFrame
        From `innovation_table`.
    confidence : float
        Of each of the three tests.

    Returns
    -------
    DataFrame
        By channel: ``outliers``; the ``bias`` (should be 0), ``rms`` (1) and lag-one
        ``correlation`` (0) of the normalised residuals; and a ``verdict``, which is "consistent",
        "too few readings", or any of "overconfident", "underconfident", "biased" and "correlated".
    """
    tail = tail_probability(confidence)
    rows = {name: _judge(rows, tail) for name, rows in table.groupby("channel", sort=False)}
    columns = ["outliers", "bias", "rms", "correlation", "verdict"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("channel")


def tail_probability(confidence: float) -> float:
    if not 0 < as_number("confidence", confidence) < 1:
        raise InputError(f"confidence must be between 0 and 1, got {confidence:g}")
    return (1 - confidence) / 2


def _judge(rows: pd.DataFrame, tail: float) -> tuple[int, float, float, float, str]:
    outliers = int(is_outlier(rows).sum())
    kept = rows[~rows["rejected"] & rows["normalised"].notna()]
    z, n = kept["normalised"].to_numpy(), len(kept)
    side = kept["above"].to_numpy(int) - kept["below"].to_numpy(int)
    # A gate that refuses much hides the large residuals that would have shown the fault.
    gated_often = rows["rejected"].sum() > 2 + 0.05 * len(rows)
    if not n:
        verdict = "overconfident" if gated_often else "too few readings"
        return outliers, np.nan, np.nan, np.nan, verdict
    # Leaving censored readings out would bias the rest, so each counts with its expected moments.
    first = np.where(side, side * mills_ratio(-side * z), z)
    second = np.where(side, 1 + z * first, z * z)
    bias, rms = first.mean(), np.sqrt(second.mean())
    centred = first - bias
    correlation = centred[1:] @ centred[:-1] / (second.sum() - n * bias**2 or np.nan)
    reach = max(-ndtri(tail) / np.sqrt(n), MARGIN)
    low, high = np.sqrt(chdtri(n, [1 - tail, tail]) / n)
    faults = {
        "overconfident": rms > max(high, 1 + MARGIN) or gated_often,
        "underconfident": rms < min(low, 1 / (1 + MARGIN)) and not gated_often,
        "biased": abs(bias) > reach * rms,
        "correlated": abs(correlation) > reach,
    }
    verdict = ", ".join(name for name, found in faults.items() if found)
    if not verdict or (n < _FEWEST and not faults["overconfident"]):
        verdict = "consistent" if n >= _FEWEST else "too few readings"
    return outliers, bias, rms, correlation, verdict
