"""A solution as a table with a row for each stage, whichever problem it came from."""

from __future__ import annotations

import numpy as np

from ...core.checks import Array
from ...models.variables import Variables
from ...solver.programme import Solution
from .window import Window


class Table:
    """The columns: the state at a stage's start, its own variables, and its rows of g.

    Entries are scaled as in the window's problem. A stage's `start` is the `end` of the one before.

    Attributes
    ----------
    at : dict of slice
        The columns by kind.
    places : ndarray of int
        Where the window's table lies in its [x; g].
    states : ndarray of int
        The columns that hold x, a row for each instant: start, collocation points, end.
    twins : ndarray of int
        Columns that the collocation makes equal; see `state_once`.
    """

    def __init__(self, window: Window) -> None:
        problem, stage = window.problem, window.stage
        self._window, self._stage, self._packer = window, stage, window.packer
        variables, stages = problem.variables, problem.stages
        own = ("u", "noise", "kick", "inner", "v", "outliers", "slack")
        rows, equalities = problem.rows["stage"], problem.terms.n_equalities
        last_limit = equalities + problem.terms.n_limits
        columns = {
            "start": variables["state"][:-1],
            **{kind: variables[kind][-stages:] for kind in own},
            "end": variables["state"][1:],
            "model": rows[:, : equalities - stage.n_y],
            "y": problem.rows["y"],
            "nl_cons": rows[:, equalities:last_limit],
            "ours": rows[:, last_limit:],
        }
        self.at = at = dict(Variables({k: v.shape[1] for k, v in columns.items()}).slices)
        at["variables"], at["own"] = slice(at["end"].stop), slice(at["start"].stop, at["end"].stop)
        self.places = np.hstack(list(columns.values()))
        self._single_slack = len(variables["slack"]) > stages
        self.width = self.places.shape[1]
        self.scaling = problem.scaling[self.places[0, at["variables"]]]

        self._limit_places, constant = self.places.copy(), window.constant_parameters
        for first in (0, at["end"].start):
            self._limit_places[:, first + constant] = variables["state"][-1, constant]

        column_of = np.zeros(problem.size, int)
        column_of[self.places[0]] = np.arange(self.width)
        self.states = column_of[np.vstack([variables["x"][0, -1], variables["x"][1]])]
        self.twins = column_of[window.twins[:, 0]]
        self.dependent = column_of[problem.rows["dependent"][0]]
        # Without drift the problem has no variables for it, though a point has room.
        in_point = problem.points[0] < problem.n_variables
        self._in_point = np.flatnonzero(in_point)
        self._of_point = column_of[problem.points[0, in_point]]

    def limits(self, host_bounds: list[Array], stages: int | slice) -> Array:
        """Return the user's lower and upper bounds on some of the window's stages.

        The problem bounds a constant parameter once, at its end. Here every copy shows that bound.
        """
        return self._window.limits(host_bounds, self._limit_places[stages])

    def state_limits(self, host_bounds: list[Array]) -> Array:
        """Return the user's bounds on the newest state, in physical units."""
        return self.physical(self.limits(host_bounds, -1), "end")

    def read(self, solution: Solution, places: Array) -> Solution:
        """Return the entries of a solution at `places`."""
        values, multipliers, side = solution
        return Solution(values.take(places), multipliers.take(places), side.take(places))

    def write(self, table: Solution, places: Array, into: Solution) -> Solution:
        """Return `into` with `table` at `places`."""
        written = Solution(*(vector.copy() for vector in into))
        for vector, entries in zip(written, table, strict=True):
            vector[places] = entries
        return written

    def gather_multipliers(self, table: Solution, rows: Array) -> None:
        """Move the multipliers of all copies of a stage's end state onto that state, in place.

        An interior-point method spreads them over the copies, each of which has the bound.
        """
        at, n_x, size = self.at, self._stage.n_x, self._stage.n_state
        _, multipliers, side = table
        idle, end = rows[:, self._packer.at["length"].start] == 0, at["end"].start
        copies = self.twins[1:, -n_x:] if self.twins.size else self.states[:0]
        for k in np.flatnonzero(side[:, at["variables"]].any(axis=1)):
            others = self.states[:-1] if idle[k] else copies
            multipliers[k, end : end + n_x] += multipliers[k, others].sum(axis=0)
            if idle[k]:
                multipliers[k, end + n_x : end + size] += multipliers[k, n_x:size]
            if k + 1 < len(rows):
                multipliers[k + 1, :size] = multipliers[k, at["end"]]

    def with_slack_fixed(self, limits: Array, values: Array) -> Array:
        """Return `limits` with a single slack held at its `values`, since it spans one window."""
        if self._single_slack:
            limits[..., self.at["slack"]] = values[..., self.at["slack"]]
        return limits

    def points(self, values: Array, rows: Array) -> Array:
        """Return the stages' points, given their packed nodes."""
        points = np.zeros((len(values), self._stage.size))
        points[:, self._in_point] = values[:, self._of_point] * self.scaling[self._of_point]
        for given in ("tvp", "p_set", "length", "jump"):
            points[:, self._stage.at[given]] = rows[:, self._packer.at[given]]
        return points

    def values(self, points: Array, ends: Array) -> Array:
        """Return a table of the stages' points and end states, with zeros for the rest."""
        values = np.zeros((len(points), self.width))
        values[:, self._of_point] = points[:, self._in_point] / self.scaling[self._of_point]
        values[:, self.at["end"]] = ends / self.scaling[self.at["end"]]
        return values

    def physical(self, values: Array, kind: str) -> Array:
        """Return the columns of a kind of variable, of values or of bounds, in physical units."""
        return values[..., self.at[kind]] * self.scaling[self.at[kind]]

    def gradient(self, multipliers: Array) -> Array:
        """Return the gradient, by the point, of one stage's bounds times their multipliers."""
        gradient = np.zeros(self._stage.size)
        gradient[self._in_point] = multipliers[self._of_point] / self.scaling[self._of_point]
        return gradient
