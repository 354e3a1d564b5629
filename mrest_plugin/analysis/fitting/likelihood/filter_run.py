"""The likelihood of a log under any filter, by running it. Derivatives come from differences.

A parameter that differs between runs is integrated out as by Lindstrom and Bates. The residuals
are linearised in it about the run's own value c, as z = z(c) + J (value - c). With a normal value
that is a linear model again, whose residuals given the earlier ones have a closed form.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from ....core.checks import Array
from ....core.readings import Innovation
from ....running.drivers.protocol import Driver, Tuning
from ....running.plan import Plan
from ....running.residuals import innovation_table
from ....running.stepping import batches_by_step, match_readings, run
from ..unknowns import Unknowns
from .residuals import Residuals, Score, difference_steps, score_by_differences, whiten

Maker = Callable[[Mapping[str, float], Array | None], Driver]
"""From the parameters' values and a gate to the driver of a new filter."""

_SETTLED = 0.03  # a move of a run's own values, as the length of the change in z


class FilterRun:
    """A `RunLikelihood`."""

    def __init__(self, make: Maker, plan: Plan, unknowns: Unknowns) -> None:
        self._make, self._plan, self._unknowns = make, plan, unknowns
        self.readings = plan.readings
        self.kept = np.ones(len(self.readings), bool)
        self._recent: dict[bytes, Residuals] = {}  # a search comes back to the same points
        self._varying = [unknowns.place_of_value(name) for name in unknowns.per_run]
        self._spreads = [unknowns.place_of_spread(name) for name in unknowns.per_run]
        self._centre = unknowns.guess[self._varying]
        bounds = [unknowns.parameters[name][1:] for name in unknowns.per_run]
        self._lower, self._upper = np.reshape(bounds, (-1, 2)).T

    def residuals(self, vector: Array) -> Residuals:
        if not self._varying:
            return self._given(vector)
        return _integrated(*self._linearised(vector), vector[self._spreads])[0]

    def score(self, vector: Array, steps: Array) -> Score:
        return score_by_differences(self.residuals, vector, steps)

    def gradient(self, vector: Array) -> Array | None:
        return None

    def surprises(self, vector: Array, gate: Array) -> Array:
        driver, records = self._run(self._at(vector, self._centre), self.readings, gate)
        table = innovation_table(records)
        z = table["normalised"].where(table["below"], -table["normalised"].abs())
        z = z.mask(table["above"], -table["normalised"])
        labels = match_readings(driver, table, self.readings)
        by_label = pd.Series(-z.to_numpy(), labels)[labels >= 0]
        return by_label.reindex(self.readings.index, fill_value=0.0).to_numpy()

    def recentre(self, vector: Array) -> bool:
        if not self._varying:
            return False
        given, J = self._linearised(vector)
        own = vector[self._varying] + _integrated(given, J, vector[self._spreads])[1]
        move = np.clip(own, self._lower, self._upper) - self._centre
        if np.linalg.norm(J @ move) < _SETTLED:
            return False
        here = self._cost(vector, self._centre)
        for share in 0.5 ** np.arange(6):  # far from the centre, the linearisation overshoots
            if self._cost(vector, self._centre + share * move) < here:
                self._centre = self._centre + share * move
                return True
        return False

    def _cost(self, vector: Array, values: Array) -> float:
        prior = (values - vector[self._varying]) ** 2 / vector[self._spreads]
        return 0.5 * prior.sum() - self._given(self._at(vector, values)).log_likelihood()

    def _at(self, vector: Array, own_values: Array) -> Array:
        vector = vector.copy()
        vector[self._varying] = own_values
        return vector

    def _linearised(self, vector: Array) -> tuple[Residuals, Array]:
        """Return the residuals at the mean over runs, and their slope by the run's own values."""
        centre = self._centre
        sizes = self._unknowns.sizes(self._at(vector, centre))[self._varying]
        # Longer than usual, as differences are taken of these differences.
        steps = difference_steps(centre, 100 * sizes, self._upper)
        here = self._given(self._at(vector, centre))
        moved = (self._given(self._at(vector, centre + step)) for step in np.diag(steps))
        J = np.transpose([m.z * np.exp(m.log_std - here.log_std) - here.z for m in moved]) / steps
        return here._replace(z=here.z + J @ (vector[self._varying] - centre)), J

    def _given(self, vector: Array) -> Residuals:
        """Return the residuals for known values of all parameters."""
        vector = vector.copy()
        vector[self._spreads] = 0.0  # they have no say here
        key = vector.tobytes() + self.kept.tobytes()
        if key not in self._recent:
            if len(self._recent) > (1 + len(vector)) * (1 + len(self._varying)):
                del self._recent[next(iter(self._recent))]
            self._recent[key] = whiten(self._run(vector, self.readings[self.kept], None)[1])
        return self._recent[key]

    def _run(
        self, vector: Array, readings: pd.DataFrame, gate: Array | None
    ) -> tuple[Driver, list[Innovation]]:
        driver = self._make(self._unknowns.values(vector), gate)
        driver.retune(Tuning(self._unknowns.noise(vector, driver.noise()), {}))
        deque(run(driver, self._plan, batches_by_step(readings)), maxlen=0)
        return driver, driver.innovations(driver.t0)


def _integrated(given: Residuals, J: Array, variances: Array) -> tuple[Residuals, Array]:
    """For z + J d with d ~ N(0, variances), return each residual given those before it, and d.

    Censored readings are judged by the others, and do not count towards d.
    """
    J, ordinary = J * np.sqrt(variances), ~given.censored
    told = J * ordinary[:, None]
    # Entry i holds what the readings before i say of d, and the last what they all say.
    squares = np.pad(told[:, :, None] * told[:, None, :], ((1, 0), (0, 0), (0, 0)))
    covariances = np.linalg.inv(np.eye(len(variances)) + squares.cumsum(axis=0))
    pulls = np.pad(told * given.z[:, None], ((1, 0), (0, 0))).cumsum(axis=0)
    means = -np.einsum("kij,kj->ki", covariances, pulls)
    known = np.where(ordinary, np.arange(len(J)), -1)
    std = np.sqrt(1 + np.einsum("ki,kij,kj->k", J, covariances[known], J))
    z = (given.z + (J * means[known]).sum(axis=1)) / std
    residuals = Residuals(z, given.log_std + np.log(std), given.censored)
    return residuals, means[-1] * np.sqrt(variances)
