"""The limit of a cumulative sum test, from the mean time between its false alarms.

The sum is g <- max(0, g + s - slack), with standard normal scores s. A stretch that starts at g
ends at zero or above the limit h. Its mean length N(g), and the chance P(g) that it ends above the
limit, obey Page's integral equations, with the normal density f and its upper tail F:

    N(g) = 1                + integral from 0 to h of f(v - g + slack) N(v) dv
    P(g) = F(h - g + slack) + integral from 0 to h of f(v - g + slack) P(v) dv

The mean run length is N(0) / P(0). Gauss-Legendre quadrature makes them one linear system.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, roots_legendre


def mean_run_length(limit: float, slack: float) -> float:
    """Return the mean number of scores up to the first false alarm of one sum."""
    nodes, weights = roots_legendre(20 + math.ceil(2 * limit))
    starts = np.append(0.0, (nodes + 1) * limit / 2)
    weights = np.append(0.0, weights * limit / 2)
    kernel = np.exp(-((starts - starts[:, None] + slack) ** 2) / 2) / math.sqrt(2 * math.pi)
    ends = np.column_stack([np.ones_like(starts), ndtr(starts - limit - slack)])
    length, chance = np.linalg.solve(np.eye(len(starts)) - kernel * weights, ends)[0]
    return float(length / chance)


@lru_cache(maxsize=64)
def cusum_limit(run_length: float, slack: float) -> float:
    """Return the limit with this mean run length, which must exceed that of a limit of zero."""

    def excess(limit: float) -> float:
        return math.log(mean_run_length(limit, slack) / run_length)

    upper = 1.0
    while excess(upper) < 0:
        upper *= 2
    return float(brentq(excess, 0.0, upper, xtol=1e-9))
