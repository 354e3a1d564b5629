"""Whether an estimator's stated uncertainty can be believed.

If it can, each residual divided by its stated standard deviation is an independent standard normal
number. That can be tested on plant data. Where the truth is known, e' inv(P) e of the estimation
error e is chi-squared, which tests the unmeasured states too.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from ..core.checks import Array, as_array
from ..core.errors import InputError
from ..running.residuals import MARGIN, tail_probability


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
    tail = tail_probability(confidence)
    # Capped at the widest spread of a consistent estimator, so a wild run cannot excuse itself.
    widest = -ndtri(tail) * np.sqrt(2 / n / len(runs))
    reach = max(min(-stdtrit(len(runs) - 1, tail) * error, widest), MARGIN)
    verdict = "overconfident" if mean > 1 else "underconfident"
    return ErrorConsistency(
        float(mean),
        float(error),
        float(median),
        float(np.mean(scores * n <= chdtri(n, 0.05))),
        verdict if abs(mean - 1) > reach else "consistent",
    )
