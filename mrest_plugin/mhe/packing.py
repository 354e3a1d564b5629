"""From the calls of one instant to the numbers that its stage puts into the problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..core import gaussian
from ..core.channels import Channels
from ..core.checks import Array
from ..core.errors import InputError
from ..core.readings import Readings, pack
from ..models.variables import Variables
from .covariances import check_independent
from .host import HostParts
from .records import Node, Observation
from .weights import Weights

NO_READINGS = Readings((), np.zeros(0))
NO_OBSERVATION = Observation(np.zeros(0, int), np.zeros(0), np.zeros((0, 0)))


class Packer:
    """Makes nodes. A node's `row` has these parts, whose places are in `at`:

    y                      the readings, NaN where there is none
    no_lower, no_upper     1 where a side of the measurement's row is free though there is a reading
    u, noise, v            the value that a variable is fixed at, NaN where it is free
    length, T, p_set, tvp  parameters

    Attributes
    ----------
    direct : (ndarray, ndarray)
        The channels that are just an input, and those inputs.
    unmeasured : ndarray of bool
        The inputs that move the state and that no channel depends on.
    """

    def __init__(
        self, parts: HostParts, weights: Weights, n_noise: int, channels: Channels
    ) -> None:
        self._weights, self._channels, model = weights, channels, parts.model
        n_u, n_y = model.meas.nnz_in(1), channels.size
        sizes = {"y": n_y, "no_lower": n_y, "no_upper": n_y, "u": n_u, "noise": n_noise}
        sizes |= {"v": len(weights.noisy_rows), "length": 1, "T": len(weights.pattern[0])}
        sizes |= {"p_set": parts.join_p.nnz_in(1), "tvp": model.rhs.nnz_in(3)}
        self.at = at = dict(Variables(sizes).slices)
        at["pins"] = slice(at["u"].start, at["v"].stop)
        self._blank = np.zeros(at["tvp"].stop)
        self._blank[at["y"]] = self._blank[at["pins"]] = np.nan
        self._blank[at["noise"]][weights.silent[:n_noise]] = 0.0
        self._usual: tuple[Any, Array] = None, self._blank

        needs = [dependence(model.meas, i) for i in range(6)]
        self._on_u = needs[1]
        on_unknowns = np.hstack([needs[0], needs[2], needs[4], needs[5]]).any(axis=1)
        self._input_only = self._on_u.any(axis=1) & ~on_unknowns
        moves = dependence(model.rhs, 1).any(axis=0) | dependence(model.alg, 1).any(axis=0)
        self.unmeasured = moves & ~self._on_u.any(axis=0)
        self.direct = _direct_measurements(model.meas, self._on_u)

    def node(self, node: Node) -> Node:
        """Return `node` with its observation and row brought up to date."""
        at = self.at
        layers = pack(node.calls)
        ordinary = len(layers) < 2 and all(layer.R is None for layer in layers)
        observation = _merge(layers, node.R)
        rows = observation.rows
        row = self._usual_row(node.R).copy()
        row[rows] = observation.values
        row[at["u"]], row[at["length"]] = node.u, node.length
        row[at["p_set"]], row[at["tvp"]] = node.p_set, node.tvp
        if not node.length:
            row[at["noise"]] = 0.0
        # Left at its usual weight, a reading's missing partner would still count under Huber's cost.
        if not ordinary or (self._weights.correlated and self._weights.huber):
            row[at["T"]] = self._weights.entries(rows, observation.R, node.R)
            variances = node.R.diagonal().copy()
            variances[rows] = observation.R.diagonal()
            row[at["v"]] = np.where(variances[self._weights.noisy_rows] > 0, np.nan, 0.0)
        if observation.below is not None:
            row[at["no_lower"]][rows] = observation.below
        if self._input_only.any():
            observation = self._drop_known_inputs(node, observation, row)
        return Node(*node[:-3], observation, row, node.departure)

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

    def _usual_row(self, R: Array) -> Array:
        if self._usual[0] is not R:
            weights, row = self._weights, self._blank.copy()
            row[self.at["T"]] = weights.entries(np.arange(len(R)), R, R)
            row[self.at["v"]][R.diagonal()[weights.noisy_rows] == 0] = 0.0
            self._usual = R, row
        return self._usual[1]

    def _drop_known_inputs(self, node: Node, observation: Observation, row: Array) -> Observation:
        """Free the rows that only restate a known input. They would be redundant constraints."""
        redundant = self._input_only & ~(self._on_u & np.isnan(node.u)).any(axis=1)
        if not redundant.any():
            return observation
        for channel, entry in zip(*self.direct, strict=True):
            reading, known = row[channel], node.u[entry]
            if (
                redundant[channel]
                and node.length
                and abs(reading - known) > 1e-6 * abs(known) + 1e-12
            ):
                raise InputError(
                    f"channel {self._channels.names[channel]!r} measures an input exactly, so it "
                    f"must equal u or be NaN; got {reading:g} beside u = {known:g}"
                )
        row[self.at["no_lower"]][redundant] = row[self.at["no_upper"]][redundant] = 1.0
        rows, values, R, below = observation
        kept = ~redundant[rows]
        below = None if below is None else below[kept]
        return Observation(rows[kept], values[kept], R[kept][:, kept], below)


def _merge(layers: Sequence[Readings], R: Array) -> Observation:
    """Return the one reading for each channel that says as much as all its replicates.

    An exact reading overrules noisy ones, and a number overrules a `Below`.
    """
    if not layers:
        return NO_OBSERVATION
    if len(layers) == 1:
        return Observation(
            np.array(layers[0].rows), layers[0].values, layers[0].noise(R), layers[0].below
        )
    size = len(R)
    information, weighted = np.zeros((size, size)), np.zeros(size)
    exact: dict[int, list[float]] = {}
    limits: dict[int, tuple[float, float]] = {}
    for layer in layers:
        rows, noise, below = np.array(layer.rows), layer.noise(R), layer.censored()
        for row, value, variance, censored in zip(
            layer.rows, layer.values, noise.diagonal(), below, strict=True
        ):
            if censored:
                limits[row] = min(limits.get(row, (np.inf, 0.0)), (value, variance))
            elif not variance:
                exact.setdefault(row, []).append(value)
        weight = gaussian.inverse(noise[~below][:, ~below])
        information[np.ix_(rows[~below], rows[~below])] += weight
        weighted[rows[~below]] += weight @ layer.values[~below]
    covariance = gaussian.inverse(information)
    values, read = covariance @ weighted, information.diagonal() > 0
    for row, readings in exact.items():
        values[row], read[row] = np.mean(readings), True
        covariance[row] = covariance[:, row] = 0.0
    below = np.zeros(size, bool)
    for row, (limit, variance) in limits.items():
        if not read[row]:
            values[row], covariance[row, row], below[row] = limit, variance, True
    rows = np.flatnonzero(read | below)
    covariance = gaussian.symmetric(covariance[np.ix_(rows, rows)])
    return Observation(rows, values[rows], covariance, below[rows] if below.any() else None)


def dependence(function: ca.Function, argument: int) -> Array:
    """Return which results depend on which entries of an argument."""
    found = np.zeros((function.nnz_out(0), function.nnz_in(argument)), bool)
    if found.size:
        found[function.jac_sparsity(0, argument).get_triplet()] = True
    return found


def _direct_measurements(meas: ca.Function, on_u: Array) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    arguments = [rng.uniform(0.5, 1.5, meas.nnz_in(i)) for i in range(5)]
    y = meas(*arguments, 0).full().ravel()
    rows, inputs = np.nonzero(on_u & (y[:, None] == arguments[1]))
    return rows, inputs
