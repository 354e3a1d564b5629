"""Independent tasks on joblib's workers."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from joblib import Parallel

from ..core.errors import InputError


def in_order(tasks: Iterable[Any], n_jobs: int | None) -> Iterable[Any]:
    """Return the results of ``delayed`` calls, each as soon as the backend allows."""
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise InputError(f"n_jobs must be None or a whole number other than 0, got {n_jobs!r}")
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # this backend hands back all results at the end
        parallel = Parallel(n_jobs)
    return parallel(tasks)
