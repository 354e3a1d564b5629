"""The likelihood of a log under a do-mpc model, and its exact derivatives, from a `Recursion`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....core.checks import Array
from ....core.errors import InputError, ModelError
from ....running.drivers.protocol import Driver, Equations
from ....running.plan import Plan
from .recursion import Recursion
from .residuals import Residuals, Score, score_by_differences, score_of
from .rows import stretches_of

_MOST_ATTEMPTS = 1000  # at the parts of one stretch; a model that needs more is too stiff
_LARGEST_ERROR = 10.0  # over what the parts were cut for, before they are cut again


class _Mesh(NamedTuple):
    """The stretch that each row of the recursion is a part of, and that part's length."""

    stretch: Array
    h: Array

    @property
    def ends(self) -> Array:
        """The last part of each stretch."""
        return np.flatnonzero(np.diff(self.stretch, append=-1))


class ModelRun:
    """A `RunLikelihood`.

    A continuous model's stretches are cut into parts under error control. The cuts are held while
    they are good enough, so that the likelihood is smooth and its derivatives are exact.
    """

    def __init__(self, recursion: Recursion, driver: Driver, plan: Plan) -> None:
        """`driver` is of a filter that has `equations`, and the guess as its parameters."""
        equations = driver.equations()
        assert equations
        self._recursion, self.readings = recursion, plan.readings
        self.kept = np.ones(len(self.readings), bool)
        self._table = stretches_of(
            driver, equations, plan, recursion.columns, recursion.noise.on_rate
        )
        known = self._table.rows[:, recursion.columns.slices["known"]]
        for name, place in recursion.fitted_places.items():
            if (known[:, place] != recursion.unknowns.parameters[name].guess).any():
                raise InputError(
                    f"parameter {name!r} must be a constant to be fitted, "
                    f"got one that predict_args or p_fun changes"
                )
        self._censored = self._table.rows[self._cells("side")] != 0
        self._no_gate = np.full(len(driver.channels), np.inf)
        self._mesh = _Mesh(np.arange(len(self._table.rows)), self._table.rows[:, 0])
        self._latest = self._mesh
        self._start, self._start_slopes = self._first_belief(driver, equations, known[0])

    def _cells(self, name: str) -> tuple[Array, Array]:
        """Return where the table holds this of each reading."""
        row, channel = self._table.places
        return row, self._recursion.columns.slices[name].start + channel

    def _first_belief(
        self, driver: Driver, equations: Equations, known: Array
    ) -> tuple[Array, Array]:
        """Return b and the matrix B for which the belief at the start is b + B unknowns."""
        recursion, unknowns, (x0, P0) = self._recursion, self._recursion.unknowns, driver.belief()
        more = len(recursion.states) - len(x0)
        z = equations.functions.algebraic_states(x0, known)

        def belief(vector: Array) -> Array:
            x, P = np.pad(x0, (0, more)), np.pad(P0, (0, more))
            for name in unknowns.parameters.keys() & set(recursion.states):
                i = recursion.states.index(name)
                x[i] = vector[unknowns.place_of_value(name)]
                if name in unknowns.per_run:
                    P[i] = P[:, i] = 0.0
                    P[i, i] = vector[unknowns.place_of_spread(name)]
            return recursion.belief(x, P, z)

        start = belief(np.zeros(len(unknowns.names)))
        return start, np.transpose([belief(unit) - start for unit in np.eye(len(unknowns.names))])

    def residuals(self, vector: Array) -> Residuals:
        return self._residuals(self._results(vector, self.kept, self._no_gate)[self._latest.ends])

    def _residuals(self, results: Array) -> Residuals:
        z, log_std = (self._of_readings(results, name)[self.kept] for name in ("z", "log_std"))
        return Residuals(z, log_std, self._censored[self.kept])

    def gradient(self, vector: Array) -> Array | None:
        results, at = (
            self._results(vector, self.kept, self._no_gate),
            self._recursion.results.slices,
        )
        self._mesh = mesh = self._latest
        row, channel = (place[self.kept] for place in self._table.places)
        seeds = np.zeros((len(results), at["log_std"].stop))
        weights = self._residuals(results[mesh.ends]).weights()
        for name, weight in zip(("z", "log_std"), weights, strict=True):
            seeds[mesh.ends[row], at[name].start + channel] = weight
        rows = np.hstack([results[:, at["before"]], self._rows(mesh, self.kept), seeds])
        size, shared = len(self._start), np.concatenate([vector, self._no_gate])
        first = self._recursion.adjoints(np.zeros(size + len(vector)), rows[::-1], shared)[-1]
        gradient = first[size:] + first[:size] @ self._start_slopes
        return gradient if np.isfinite(gradient).all() else None

    def score(self, vector: Array, steps: Array) -> Score:
        here = self.residuals(vector)
        self._mesh = mesh = self._latest
        start = np.concatenate([self._belief(vector), self._start_slopes.ravel(order="F")])
        rows, shared = self._rows(mesh, self.kept), np.concatenate([vector, self._no_gate])
        slopes = self._recursion.tangents(start, rows, shared)[mesh.ends]
        slopes = slopes.reshape(len(slopes), -1, len(vector))
        dz, dlog = (self._of_readings(slopes, name)[self.kept] for name in ("z", "log_std"))
        if not (np.isfinite(dz).all() and np.isfinite(dlog).all()):  # as of a root at zero
            return score_by_differences(self.residuals, vector, steps)
        return score_of(here, dz, dlog)

    def surprises(self, vector: Array, gate: Array) -> Array:
        results = self._results(vector, np.ones_like(self.kept), gate)
        return self._of_readings(results[self._latest.ends], "surprise")

    def recentre(self, vector: Array) -> bool:
        return False  # the filter follows the run's own values by itself

    def _belief(self, vector: Array) -> Array:
        return self._start + self._start_slopes @ vector

    def _of_readings(self, results: Array, name: str) -> Array:
        row, channel = self._table.places
        return results[row, self._recursion.results.slices[name].start + channel]

    def _results(self, vector: Array, read: Array, gate: Array) -> Array:
        """Return the results of each part, and leave the parts in `_latest`."""
        scan, shared = self._recursion.values, np.concatenate([vector, gate])
        start, self._latest = self._belief(vector), self._mesh
        results = scan(start, self._rows(self._mesh, read), shared)
        if not (results[:, -1] <= _LARGEST_ERROR).all():
            self._latest, results = self._cut(start, self._stretches(read), shared)
        return results

    def _stretches(self, read: Array) -> Array:
        rows = self._table.rows.copy()
        rows[self._cells("read")] = read
        return rows

    def _rows(self, mesh: _Mesh, read: Array) -> Array:
        rows, at = self._stretches(read)[mesh.stretch], self._recursion.columns.slices
        within = np.flatnonzero(np.diff(mesh.stretch) == 0)
        rows[:, 0], rows[within + 1, at["fresh"]], rows[within, at["end"].start :] = mesh.h, 0, 0
        return rows

    def _cut(self, belief: Array, stretches: Array, shared: Array) -> tuple[_Mesh, Array]:
        """Run the recursion with each part as long as its error allows."""
        scan, at = self._recursion.values, self._recursion.columns.slices
        parts, every, proposal = [], [], np.inf
        for index, stretch in enumerate(stretches):
            left, inner = stretch[0], stretch.copy()
            inner[at["end"].start :] = 0.0
            for _ in range(_MOST_ATTEMPTS):
                count = max(np.ceil(left / proposal), 1)
                row = stretch if count == 1 else inner
                row[0] = h = left / count
                after, results = scan.step(belief, row, shared)
                error = results[-1] if results[-1] < 1e6 else 1e6  # NaN too
                if error <= 1:
                    parts.append((index, h))
                    every.append(results)
                    belief, left = after, left - h
                    stretch[at["fresh"]] = inner[at["fresh"]] = 0.0
                if h:
                    proposal = h * min(max(0.8 * (error + 1e-30) ** -0.2, 0.1), 5.0)
                if (error <= 1 and count == 1) or proposal <= 1e-12 * left or not h:
                    break
            if left or error > 1:
                raise ModelError(
                    f"the model could not be integrated up to t={self._table.times[index]:g}"
                )
        stretch_of_part, lengths = map(np.array, zip(*parts, strict=True))
        return _Mesh(stretch_of_part, lengths), np.array(every)
