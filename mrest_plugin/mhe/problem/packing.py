"""From the calls of one instant to the numbers that its stage puts into the problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...core import gaussian
from ...core.channels import Channels
from ...core.checks import Array
from ...core.errors import InputError
from ...core.readings import Readings, pack
from ...models.variables import Variables
from ..host.structures import HostParts
from ..records import Node, Observation
from .covariances import check_independent
from .jumps import JumpEntries
from .stage import dependence
from .weights import Weights

_KEPT_PATTERNS = 256

NO_READINGS = Readings((), np.zeros(0))
NO_OBSERVATION = Observation(np.zeros(0, int), np.zeros(0), np.zeros((0, 0)))


class _Pattern(NamedTuple):
    """What all instants with the same channels, covariance and known inputs have in common."""

    row: Array
    rows: Array
    kept: Array
    observation: Observation
    guessed: tuple[Array, Array]
    exact: tuple[Array, Array]
    restated: list[tuple[int, int]]
    has_inputs: bool


class Packer:
    """Makes nodes. A node's `row` has these parts, whose places are in `at`:

    y                      the readings, NaN where there is none
    read                   1 for a channel that has a reading
    length, T, p_set, tvp  the stage's other parameters
    guess                  the inputs as given or read, NaN where they are neither
    lower, upper           bounds on the measurement rows, u, the noise and v; NaN: the user's
    jump                   see `JumpEntries`

    Attributes
    ----------
    unmeasured : ndarray of bool
        The inputs that move the state and that no channel depends on.
    input_only : ndarray of bool
        The channels that depend on inputs and on nothing else that is estimated.
    constant : ndarray of bool
        The exact channels that depend on nothing that is estimated, and so can only disagree.
    """

    def __init__(
        self,
        parts: HostParts,
        weights: Weights,
        n_noise: int,
        channels: Channels,
        jumps: JumpEntries,
    ) -> None:
        self._weights, self._channels, model = weights, channels, parts.model
        n_u, n_y = model.meas.nnz_in(1), channels.size
        self._bounded = Variables(
            {"y": n_y, "u": n_u, "noise": n_noise, "v": len(weights.noisy_rows)}
        )
        sizes = {
            "y": n_y,
            "read": n_y,
            "length": 1,
            "T": len(weights.pattern[0]),
            "p_set": parts.join_p.nnz_in(1),
        }
        sizes |= {"tvp": model.rhs.nnz_in(3), "guess": n_u}
        sizes |= dict.fromkeys(("lower", "upper"), self._bounded.size)
        layout, self._jumps = Variables(sizes | {"jump": jumps.size}), jumps
        self.at, self.size = layout.slices, layout.size
        self._u_bounds = np.add.outer(
            [self.at["lower"].start, self.at["upper"].start], n_y + np.arange(n_u)
        )
        self._u_scaling = parts.scaling[parts.index["u"][0]]
        self._patterns: dict[Any, tuple[Array, _Pattern]] = {}

        needs = [dependence(model.meas, i) for i in range(6)]
        self._on_u = needs[1]
        on_unknowns = np.hstack([needs[0], needs[2], needs[4], needs[5]]).any(axis=1)
        self.input_only: Any = self._on_u.any(axis=1) & ~on_unknowns
        estimated = np.array(parts.join_p(np.ones(parts.join_p.nnz_in(0)), 0), bool).ravel()
        varies = np.hstack([*needs[:3], needs[4][:, estimated], needs[5]]).any(axis=1)
        self.constant = ~varies
        moves = dependence(model.rhs, 1).any(axis=0) | dependence(model.alg, 1).any(axis=0)
        self.unmeasured = moves & ~self._on_u.any(axis=0)
        self._direct = _direct_measurements(model.meas, self._on_u)

    def node(self, node: Node) -> Node:
        """Return `node` with what is derived from its calls brought up to date."""
        at, u, calls = self.at, node.u, node.used
        first, *others = calls
        if others or first.R is not None or first.has_limits():
            merged = merge_layers(pack(calls), node.R)
            values, pattern = merged.values, self._pattern(node, merged, ordinary=False)
        else:
            values, key = first.values, (first.rows, (u == u).tobytes(), bool(node.length))
            if key not in self._patterns or self._patterns[key][0] is not node.R:
                if len(self._patterns) >= _KEPT_PATTERNS:
                    self._patterns.clear()
                merged = merge_layers(pack(calls), node.R)
                self._patterns[key] = node.R, self._pattern(node, merged, ordinary=True)
            pattern = self._patterns[key][1]
        row, known = pattern.row.copy(), u
        row.put(pattern.rows, values)
        row[at["p_set"]], row[at["tvp"]] = node.p_set, node.tvp
        row[at["length"].start] = node.length
        if node.entry:
            row[at["jump"]] = self._jumps.of(node.entry)
        if pattern.has_inputs:
            row[at["guess"]] = u
            row.put(self._u_bounds, u / self._u_scaling)
        if len(pattern.guessed[0]):
            row.put(at["guess"].start + pattern.guessed[1], row.take(pattern.guessed[0]))
            known = u.copy()
            known.put(pattern.exact[1], row.take(pattern.exact[0]))
        for channel, entry in pattern.restated:
            if not math.isclose(row[channel], u[entry], rel_tol=1e-6, abs_tol=1e-12):
                raise InputError(
                    f"channel {self._channels.names[channel]!r} measures an input exactly, so it "
                    f"must equal u or be NaN; got {row[channel]:g} beside u = {u[entry]:g}"
                )
        rows, _, R, below, above = pattern.observation
        observation = Observation(rows, values.take(pattern.kept), R, below, above)
        return node._replace(observation=observation, known_u=known, row=row)

    def unread(self, rows: Array) -> Array:
        """Return which channels of the packed `rows` have no ordinary reading."""
        lower, upper = self._open_sides(rows)
        return lower | upper

    def not_reached(self, rows: Array, misfits: Array) -> Array:
        """Return which channels have no reading, or a limit that the prediction keeps to."""
        lower, upper = self._open_sides(rows)
        return np.where(misfits > 0, lower, upper)

    def _open_sides(self, rows: Array) -> list[Array]:
        size = self._channels.size
        return [np.isinf(rows[:, self.at[side]][:, :size]) for side in ("lower", "upper")]

    def check(self, readings: Readings) -> None:
        """Refuse a reading's own variance that the problem has no place for."""
        if readings.R is None:
            return
        own = np.nan_to_num(readings.R)
        for row, variance in zip(readings.rows, own.diagonal(), strict=True):
            if variance and row not in self._weights.noisy_rows:
                raise InputError(
                    f"R needs a channel with measurement noise, got {self._channels.names[row]!r}, "
                    "which the model measures exactly"
                )
        if np.triu(own, 1).any() and not self._weights.correlated:
            raise InputError(
                "R must be diagonal, as the estimator was set up with independent channels; "
                f"got {own.tolist()}"
            )
        check_independent("R", own)

    def _pattern(self, node: Node, merged: Observation, ordinary: bool) -> _Pattern:
        weights, at, places = self._weights, self.at, self._bounded.slices
        rows, R = merged.rows, merged.R
        row = np.full(self.size, np.nan)
        row[at["jump"]] = 0.0
        # At its usual weight, a missing reading's v takes the value that marginalises it. Under
        # Huber's cost it would not.
        if (ordinary and not weights.huber) or not len(rows):
            row[at["T"]] = weights.entries(np.arange(len(node.R)), node.R, node.R)
        else:
            row[at["T"]] = weights.entries(rows, R, node.R)
        variances, read = node.R.diagonal().copy(), np.zeros(len(node.R), bool)
        variances[rows], read[rows] = R.diagonal(), True
        sides = np.zeros(len(read))
        sides[rows] = 0.0 if merged.sides is None else merged.sides
        row[at["read"]], number = read, read & (sides == 0)
        # A row that only restates a known input would be a redundant constraint.
        unknown = np.isnan(node.u)
        redundant: Any = self.input_only & ~(self._on_u & unknown).any(axis=1)
        redundant |= self.constant
        for side, free, limit in (("lower", sides < 0, -np.inf), ("upper", sides > 0, np.inf)):
            bounds = row[at[side]]
            bounds[places["y"]][free | ~read | redundant] = limit
            noise = bounds[places["noise"]]
            noise[weights.silent[: len(noise)] | (not node.length)] = 0.0
            bounds[places["v"]][variances[weights.noisy_rows] == 0] = 0.0

        channels, inputs = self._direct
        guessed = number[channels] & unknown[inputs]
        exact = guessed & (variances[channels] == 0)
        restated = number[channels] & redundant[channels] & bool(node.length)
        kept = np.flatnonzero(~redundant[rows] & ~np.isin(rows, channels[exact]))
        return _Pattern(
            row,
            rows,
            kept,
            merged.select(kept),
            (channels[guessed], inputs[guessed]),
            (channels[exact], inputs[exact]),
            list(zip(channels[restated], inputs[restated], strict=True)),
            not unknown.all(),
        )


def merge_layers(layers: Sequence[Readings], R: Array) -> Observation:
    """Return the one reading for each channel that says as much as all its replicates.

    An exact reading overrules noisy ones, and a number overrules a limit.
    """
    if not layers:
        return NO_OBSERVATION
    if len(layers) == 1:
        (layer,) = layers
        return Observation(
            np.array(layer.rows), layer.values, layer.noise(R), layer.below, layer.above
        )
    size = len(R)
    information, weighted = np.zeros((size, size)), np.zeros(size)
    exact: dict[int, list[float]] = {}
    limits: dict[int, tuple[float, float, float]] = {}
    for layer in layers:
        rows, _, noise, *_ = alone = merge_layers([layer], R)
        sides = np.zeros(len(rows)) if alone.sides is None else alone.sides
        for row, value, variance, side in zip(
            layer.rows, layer.values, noise.diagonal(), sides, strict=True
        ):
            if side:  # the tightest limit counts
                if limits.get(row, (side,))[0] != side:
                    raise InputError(
                        "the MHE takes one kind of limit for a channel at one instant, "
                        "got a Below and an Above; retract one"
                    )
                limits[row] = min(
                    limits.get(row, (side, np.inf, 0.0)), (side, -side * value, variance)
                )
            elif not variance:
                exact.setdefault(row, []).append(value)
        number = sides == 0
        weight = gaussian.inverse(noise[number][:, number])
        information[np.ix_(rows[number], rows[number])] += weight
        weighted[rows[number]] += weight @ layer.values[number]
    covariance = gaussian.inverse(information)
    values, read = covariance @ weighted, information.diagonal() > 0
    for row, readings in exact.items():
        values[row], read[row] = np.mean(readings), True
        covariance[row] = covariance[:, row] = 0.0
    sides = np.zeros(size)
    for row, (side, signed, variance) in limits.items():
        if not read[row]:
            values[row], covariance[row, row], sides[row] = -side * signed, variance, side
    rows = np.flatnonzero(read | (sides != 0))
    covariance = gaussian.symmetric(covariance[np.ix_(rows, rows)])
    masks = (mask if mask.any() else None for mask in (sides[rows] < 0, sides[rows] > 0))
    return Observation(rows, values[rows], covariance, *masks)


def _direct_measurements(meas: ca.Function, on_u: Array) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    arguments = [rng.uniform(0.5, 1.5, meas.nnz_in(i)) for i in range(5)]
    y = meas(*arguments, 0).full().ravel()
    rows, inputs = np.nonzero(on_u & (y[:, None] == arguments[1]))
    return rows, inputs
