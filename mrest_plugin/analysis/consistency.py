"""Whether an estimator's stated uncertainty can be believed.

If it can, each residual divided by its stated standard deviation is an independent standard normal
number. That can be tested on plant data. Where the truth is known, e' inv(P) e of the estimation
error e is chi-squared, which tests the unmeasured states too.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from ..core.checks import Array, as_array, as_number
from ..core.errors import InputError
from ..core.gaussian import solve
from ..core.readings import Innovation
from .likelihood import mills_ratio

OUTLIER = 4.0
"""Standard deviations beyond which a residual is listed as an outlier: 1 in 16,000 by chance."""
# A long log shows up any flaw, however small. Those below this size do not matter in practice.
_MARGIN = 0.1
_FEWEST = 5


def innovation_table(records: Iterable[Innovation]) -> pd.DataFrame:
    """Return a row for each reading: its residual, stated deviation, and their ratio.

    Where a record holds a channel more than once, the later residuals are conditional on the
    earlier ones, so that a channel's rows are independent.
    """
    times: list[float] = []
    channels: list[str] = []
    parts = [(np.zeros(0), np.zeros(0), np.zeros(0, bool), np.zeros(0, bool))]
    for record in records:
        y, variance = record.y, record.S.diagonal()
        if len(set(record.channels)) < len(y):
            y, variance = _condition_within_channels(record)
        times += [record.time] * len(y)
        channels += record.channels
        parts.append((y, variance, record.rejected, record.below))
    y, variance, rejected, below = map(np.concatenate, zip(*parts, strict=True))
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
        }
    )


def _condition_within_channels(record: Innovation) -> tuple[Array, Array]:
    y, S = record.y, record.S
    residuals, variances = y.copy(), S.diagonal().copy()
    names, ordinary = np.array(record.channels), ~record.rejected & ~record.below
    for i in range(1, len(y)):
        earlier = np.flatnonzero((ordinary & (names == names[i]))[:i])
        weights = solve(S[np.ix_(earlier, earlier)], S[earlier, i])
        residuals[i] -= weights @ y[earlier]
        variances[i] -= weights @ S[earlier, i]
    return residuals, variances


def is_outlier(table: pd.DataFrame) -> pd.Series:
    """Mark the rows of an innovation table that were refused, or are beyond `OUTLIER`."""
    z = table["normalised"]
    return table["rejected"] | (z < -OUTLIER) | ((z > OUTLIER) & ~table["below"])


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
    tail = _tail(confidence)
    rows = {name: _judge(rows, tail) for name, rows in table.groupby("channel", sort=False)}
    columns = ["outliers", "bias", "rms", "correlation", "verdict"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("channel")


def _tail(confidence: float) -> float:
    if not 0 < as_number("confidence", confidence) < 1:
        raise InputError(f"confidence must be between 0 and 1, got {confidence:g}")
    return (1 - confidence) / 2


def _judge(rows: pd.DataFrame, tail: float) -> tuple[int, float, float, float, str]:
    outliers = int(is_outlier(rows).sum())
    kept = rows[~rows["rejected"] & rows["normalised"].notna()]
    z, below, n = kept["normalised"].to_numpy(), kept["below"].to_numpy(), len(kept)
    # A gate that refuses much hides the large residuals that would have shown the fault.
    gated_often = rows["rejected"].sum() > 2 + 0.05 * len(rows)
    if not n:
        verdict = "overconfident" if gated_often else "too few readings"
        return outliers, np.nan, np.nan, np.nan, verdict
    # Leaving censored readings out would bias the rest, so each counts with its expected moments.
    ratio = mills_ratio(z)
    first, second = np.where(below, -ratio, z), np.where(below, 1 - z * ratio, z * z)
    bias, rms = first.mean(), np.sqrt(second.mean())
    centred = first - bias
    correlation = centred[1:] @ centred[:-1] / (second.sum() - n * bias**2 or np.nan)
    reach = -ndtri(tail) / np.sqrt(n) + _MARGIN
    low, high = np.sqrt(chdtri(n, [1 - tail, tail]) / n)
    faults = {
        "overconfident": rms > high * (1 + _MARGIN) or gated_often,
        "underconfident": rms < low / (1 + _MARGIN) and not gated_often,
        "biased": abs(bias) > reach * rms,
        "correlated": abs(correlation) > reach,
    }
    verdict = ", ".join(name for name, found in faults.items() if found)
    if not verdict or (n < _FEWEST and not faults["overconfident"]):
        verdict = "consistent" if n >= _FEWEST else "too few readings"
    return outliers, bias, rms, correlation, verdict


def normalised_error(errors: Any, covariances: Any) -> Array:
    """Return e' inv(P) e over the number of states, which is 1 on average if P can be believed.

    `errors` has shape (..., n) and `covariances` (..., n, n). States that are stated to be known
    exactly are left out.
    """
    e, P = as_array("errors", errors), as_array("covariances", covariances)
    if not e.ndim or P.shape != (*e.shape, e.shape[-1]):
        raise InputError(
            f"errors and covariances must have shapes (..., n) and (..., n, n), "
            f"got {e.shape} and {P.shape}"
        )
    std = np.sqrt(np.maximum(np.diagonal(P, axis1=-2, axis2=-1), 0.0))
    std = np.where(std > 0, std, np.inf)  # correlations, so that the units do not matter
    values, vectors = np.linalg.eigh(P / std[..., :, None] / std[..., None, :])
    kept = values > 1e-12
    squares = np.einsum("...ij,...i->...j", vectors, e / std) ** 2
    total = (squares / np.where(kept, values, np.inf)).sum(axis=-1)
    return total / np.maximum(kept.sum(axis=-1), 1)


class ErrorConsistency(NamedTuple):
    """`normalised_error` over independent runs.

    Attributes
    ----------
    mean, standard_error : float
        Over all runs and steps. The error comes from the spread of the runs' means.
    median : float
        Of the runs' means. Far below `mean` if a few runs diverged.
    coverage : float
        The share of errors inside the stated 95 % ellipsoid.
    verdict : str
        "consistent", "overconfident" or "underconfident".
    """

    mean: float
    standard_error: float
    median: float
    coverage: float
    verdict: str


def error_consistency(errors: Any, covariances: Any, confidence: float = 0.99) -> ErrorConsistency:
    """Judge `covariances` (runs, steps, n, n) by the true `errors` (runs, steps, n)."""
    scores = normalised_error(errors, covariances)
    if scores.ndim != 2 or len(scores) < 2:
        raise InputError(
            f"errors must have shape (runs, steps, n) with at least 2 runs, got {np.shape(errors)}"
        )
    # Steps are correlated and runs are not.
    runs, n = scores.mean(axis=1), np.shape(errors)[-1]
    mean, error, median = runs.mean(), runs.std(ddof=1) / np.sqrt(len(runs)), np.median(runs)
    # Capped at the widest spread of a consistent estimator, so a wild run cannot excuse itself.
    spread = min(error, np.sqrt(2 / n / len(runs)))
    reach = -ndtri(_tail(confidence)) * spread + _MARGIN
    verdict = "overconfident" if mean > 1 else "underconfident"
    return ErrorConsistency(
        float(mean),
        float(error),
        float(median),
        float(np.mean(scores * n <= chdtri(n, 0.05))),
        verdict if abs(mean - 1) > reach else "consistent",
    )
