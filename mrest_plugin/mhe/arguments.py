"""The names in a model, and the readings and inputs that a user gives by those names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..core.channels import Channels
from ..core.checks import Array, check_names
from ..core.errors import InputError
from ..core.forecasts import inputs_by_step
from ..core.readings import Readings
from ..core.screening import noise_shares, valid_ranges, with_shares, within
from ..models.dompc.internals import read_model
from ..models.variables import Variables
from .arrival.selector import positions
from .host.vectors import LOWER_X, UPPER_X, Vectors
from .problem.window import Window


class Names:
    """The channels, inputs and state of a model. The state is x, then the estimated parameters.

    Attributes
    ----------
    sizes : dict of dict
        See `ModelParts`.
    estimated : dict of int
        The sizes of the estimated parameters, in the model's order.
    """

    def __init__(self, model: Any, p_est_list: Sequence[str]) -> None:
        parts = read_model(model)
        self.sizes = sizes = parts.sizes
        if parts.meas.nnz_out(0) != model.n_y:
            raise InputError(
                "a measurement without noise must be dense, as do-mpc drops its structural zeros "
                f"and shifts the rest; got {parts.meas.nnz_out(0)} entries for {model.n_y} "
                "channels. Wrap it in casadi.densify"
            )
        if isinstance(p_est_list, str):
            raise InputError(f"p_est_list must be a list of names, got {p_est_list!r}")
        wanted, empty = list(p_est_list), {*model.p.keys()} - sizes["p"].keys()
        check_names("parameter in p_est_list:", [n for n in wanted if n not in empty], sizes["p"])
        self.estimated = {name: size for name, size in sizes["p"].items() if name in wanted}
        self.channels = Channels.from_sizes(sizes["y"])
        self.inputs = Channels.from_sizes(sizes["u"])
        # A parameter may have the name of a state.
        apart = {f"p.{n}" if n in sizes["x"] else n: size for n, size in self.estimated.items()}
        self.state = Variables(sizes["x"] | apart)

    def parameter_positions(self, name: str) -> list[int]:
        """Return where an estimated parameter, or one entry of it, lies in the state."""
        found = positions(Variables(self.estimated), name, "estimated parameter")
        return [sum(self.sizes["x"].values()) + i for i in found]


class Arguments:
    """Reads the `y` and `u` of a call.

    Parameters
    ----------
    strict : bool
        Whether to refuse a step without an input that no channel measures. The host estimates it.
    """

    def __init__(self, names: Names, window: Window, vectors: Vectors, strict: bool) -> None:
        self._channels, self._inputs = names.channels, names.inputs
        self._window, self._vectors, self._strict = window, vectors, strict
        self._all_measured = not window.packer.unmeasured.any()
        self._gate: Array | None = None
        self._ranges: Array | None = None
        self._shares: Array | None = None
        self._nothing_read = np.full(names.channels.size, np.nan)
        self.no_inputs = np.full(names.inputs.size, np.nan)

    def readings(self, y: Any, R: Any, name: str) -> Readings:
        readings = self._channels.parse(_as_flat(y, self._channels.size), R, name)
        self._window.packer.check(readings)
        if self._gate is not None and readings.rows:
            readings = readings._replace(gate=self._gate.take(readings.rows))
        return with_shares(readings, self._shares)

    def valid(self, readings: Readings, time: float) -> Readings:
        """Return the readings that lie within ``settings.valid``, and warn of the others."""
        return within(readings, self._ranges, self._channels.names, time)

    def take_up(self, settings: Any) -> None:
        """Give the readings from now on the gate, the ranges and the relative noise of these."""
        channels, noisy = self._channels, self._window.weights.noisy_rows
        if settings.gate is not None and not self._strict:
            raise InputError(
                "settings.gate counts standard deviations, so it needs set_covariances; "
                "got one of the host's objectives"
            )
        gate = channels.thresholds("settings.gate", settings.gate)
        ranges = valid_ranges("settings.valid", settings.valid, channels, self._inputs.names)
        shares = noise_shares("settings.relative_noise", settings.relative_noise, channels)
        if shares is not None:
            exact = np.setdiff1d(np.flatnonzero(shares), noisy)
            if exact.size and isinstance(settings.relative_noise, Mapping):
                raise InputError(
                    "settings.relative_noise needs channels with measurement noise, "
                    f"got {channels.names[exact[0]]!r}, which the model measures exactly"
                )
            shares[exact] = 0.0
        self._gate, self._ranges, self._shares = gate, ranges, shares

    def as_row(self, readings: Readings) -> Array:
        """Return a number for each channel, or NaN if it has none."""
        if len(readings.rows) == self._channels.size and not readings.has_limits():
            return readings.values
        row = self._nothing_read.copy()
        row.put(readings.rows, readings.values)
        if readings.has_limits():
            row[np.array(readings.rows)[readings.censored()]] = np.nan
        return row

    def inputs(self, u: Any) -> Array:
        """Return the known inputs, with NaN for the others."""
        if u is None and self._all_measured:
            return self.no_inputs
        u = _as_flat(u, self._inputs.size)
        given = self._given_inputs(u)
        if len(given.rows) == self._inputs.size:
            return given.values
        known = self._pinned_inputs()
        known[list(given.rows)] = given.values
        if self._strict:
            self._refuse_forgotten(u, np.isnan(known) & self._window.packer.unmeasured)
        return known

    def future_inputs(self, u: Any, steps: Any, held: Array) -> list[Array]:
        """Return the inputs of each step of a forecast. Those that are not given are `held`."""
        found, size = [], self._inputs.size
        for each in inputs_by_step(getattr(u, "master", u), steps, [size]):
            given = self._given_inputs(_as_flat(each, size))
            found.append(held.copy())
            found[-1][list(given.rows)] = given.values
        return found

    def _given_inputs(self, u: Any) -> Readings:
        given = self._inputs.parse(u, name="u")
        if given.has_limits():
            raise InputError(f"u must hold numbers, or NaN for not known; got {u!r}")
        if self._ranges is not None:
            self._refuse_invalid(given, self._ranges[self._channels.size :])
        return given

    def _refuse_invalid(self, given: Readings, ranges: Array) -> None:
        for row, value in zip(given.rows, given.values, strict=True):
            if not ranges[row, 0] <= value <= ranges[row, 1]:
                raise InputError(
                    f"u must lie in its valid range, got {self._inputs.names[row]} = {value:.12g} "
                    f"outside ({ranges[row, 0]:g}, {ranges[row, 1]:g})"
                )

    def _pinned_inputs(self) -> Array:
        """Return the inputs that equal bounds fix, with NaN for the others."""
        problem = self._window.problem
        if not problem.factored_prior:  # as in the host, the bounds of the day hold on every stage
            return self.no_inputs.copy()
        places = problem.variables["u"][-1]
        lower, upper = self._vectors.read(LOWER_X)[places], self._vectors.read(UPPER_X)[places]
        return np.where(lower == upper, lower * problem.scaling[places], np.nan)

    def _refuse_forgotten(self, u: Any, free: Array) -> None:
        """Refuse the `free` inputs, unless `u` gives them as NaN on purpose."""
        if isinstance(u, Mapping):
            for name in u:
                free[list(self._inputs.rows(name))] = False
        elif u is not None:
            return
        if free.any():
            names = [self._inputs.names[i] for i in np.flatnonzero(free)]
            raise InputError(
                f"u must be given, as no channel measures the inputs {names}; got {u!r}. "
                "To have an input estimated freely, give it as NaN"
            )


def _as_flat(value: Any, size: int) -> Any:
    """Unwrap a do-mpc structure. As the host does, read an array of any shape row by row."""
    value = getattr(value, "master", value)
    if type(value) is ca.DM:
        value = value.full()
    return value.ravel() if type(value) is np.ndarray and value.size == size else value
