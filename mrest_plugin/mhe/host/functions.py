"""The user's `tvp_fun`, `p_fun` and `y_fun`, and the host's defaults for them."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ...core.checks import Array
from ...core.errors import InputError
from ..problem.window import Window
from ..run import Run
from .mirror import flatten

_NOTHING = np.zeros(0)


class EmptyTemplate:
    """The default `tvp_fun` or `p_fun`, for a model that has nothing to fill in."""

    def __init__(self, template: Any) -> None:
        self._template = template

    def __deepcopy__(self, memo: dict[int, Any]) -> EmptyTemplate:
        return self

    def __call__(self, t: Any) -> Any:
        return self._template


class ReadingsFromData:
    """The default `y_fun`: the newest rows of ``data._y``, padded with the first one."""

    def __init__(self, mhe: Any) -> None:
        self._mhe = mhe

    def __call__(self, t: Any) -> Any:
        template, rows = self._mhe.get_y_template(), self._mhe.data._y
        if len(rows):
            template.master = ca.DM(_padded(rows, self._mhe.settings.n_horizon).ravel())
        return template


def complete_functions(mhe: Any) -> None:
    """Refuse a model that lacks a function which it needs, and supply the host's defaults."""
    for name, size, template in (
        ("tvp_fun", mhe.model.n_tvp, mhe.get_tvp_template),
        ("p_fun", mhe.n_p_set, mhe.get_p_template),
    ):
        if size and not mhe.flags[f"set_{name}"]:
            raise InputError(f"set_{name} must be called before setup(), as the model needs it")
        if name not in vars(mhe) or isinstance(vars(mhe)[name], EmptyTemplate):
            setattr(mhe, name, EmptyTemplate(template()))
            mhe.flags[f"set_{name}"] = True
    if mhe.settings.meas_from_data and not mhe.flags["set_y_fun"]:
        mhe.y_fun, mhe.flags["set_y_fun"] = ReadingsFromData(mhe), True


def has_own_y_fun(mhe: Any) -> bool:
    y_fun = getattr(mhe, "y_fun", None)
    return y_fun is not None and type(y_fun) is not ReadingsFromData


class UserFunctions:
    """Calls whichever functions the estimator has at the time, with the host's clock.

    Attributes
    ----------
    loaded_at : int
        The step at which a checkpoint was loaded. `data` holds nothing of the run before it.
    """

    def __init__(self, mhe: Any, window: Window) -> None:
        self._mhe, self._window = mhe, window
        self._stages, self._n_tvp = window.problem.stages, mhe.model.n_tvp
        self._needed: Array | None = None
        self._no_parameters = np.zeros((self._stages + 1, 0)), _NOTHING
        self.loaded_at = 0

    def parameters(self) -> tuple[Array, Array]:
        """Return the time-varying parameters, and the parameters that are not estimated."""
        if type(self._mhe.tvp_fun) is type(self._mhe.p_fun) is EmptyTemplate:
            return self._no_parameters
        return self._tvp(), self._p_set()

    def parameters_at(self, t: float) -> tuple[Array, Array]:
        """Return `parameters` for a step that starts at another time than the present."""
        now, self._mhe._t0 = self._mhe._t0, np.array([t])
        try:
            return self.parameters()
        finally:
            self._mhe._t0 = now

    def readings(self, run: Run, newest: Array) -> Array | None:
        """Return a row of readings for each stage, or None if they are the ones that `run` has.

        `newest` is the reading of the step under way, which is already in `data`.
        """
        mhe = self._mhe
        if has_own_y_fun(mhe):
            return self._call("y_fun", self._stages * len(newest)).reshape(self._stages, -1)
        if not mhe.flags["set_y_fun"] or mhe.settings.exact_times:  # then rows are not stages
            return None
        known = self.known_readings(run, newest)
        stored = self._stored_readings(run, known)
        return None if stored.tobytes() == known.tobytes() else stored

    def known_readings(self, run: Run, newest: Array) -> Array:
        """Return the punctual readings that `run` has for the next window, padded at the start."""
        nodes = run.history.timeline.tail(self._stages - 1)
        rows = [node.from_y_fun for node in nodes if node.step] + [newest]
        return _padded(np.array(rows), self._stages)

    def _tvp(self) -> Array:
        """Return the time-varying parameters: a row for each stage, and one more."""
        rows = self._stages + 1
        tvp = self._call("tvp_fun", rows * self._n_tvp).reshape(rows, self._n_tvp)
        if tvp.size and not np.isfinite(tvp).all():
            needed = self._needed_parameters()[self._window.problem.parameters["tvp"]]
            if not self._window.padded:  # a row stays with its step, and passes every stage
                needed = np.atleast_1d(needed.any(axis=0))
            self._check_finite("tvp_fun", tvp[:-1], needed)
        return tvp

    def _p_set(self) -> Array:
        """Return the parameters that are not estimated."""
        p_set = self._call("p_fun", self._mhe.n_p_set)
        if p_set.size and not np.isfinite(p_set).all():
            places, needed = self._window.problem.parameters, self._needed_parameters()
            in_a_stage = needed[places["stage_p_set"]].any(axis=0)
            self._check_finite("p_fun", p_set, needed[places["p_set"]] | in_a_stage)
        return p_set

    def _stored_readings(self, run: Run, known: Array) -> Array:
        """Return the window as `data` has it, with the `known` readings where it cannot."""
        rows = self._mhe.data._y[-self._stages :]
        if self.loaded_at:
            rows = rows[self.loaded_at - run.history.timeline.last.step - 1 :]
        if len(rows) == self._stages:
            return rows
        dropped = self.loaded_at or len(rows) == self._mhe.settings.max_data_rows
        if self._window.padded and not dropped:
            return _padded(rows, self._stages)
        return np.vstack([known[: -len(rows)], rows])

    def _call(self, name: str, size: int) -> Array:
        function = getattr(self._mhe, name)
        if type(function) is EmptyTemplate:
            return _NOTHING
        values = flatten(function(self._mhe._t0.copy()))
        if len(values) != size:
            raise InputError(
                f"{name} must return its template with {size} numbers, "
                f"got {values} at t={self._mhe._t0[0]:.12g}"
            )
        return values

    def _check_finite(self, name: str, values: Array, needed: Array) -> None:
        if (needed & ~np.isfinite(values)).any():
            raise InputError(
                f"{name} must return finite numbers wherever the problem uses them, "
                f"got {values.ravel()} at t={self._mhe._t0[0]:.12g}"
            )

    def _needed_parameters(self) -> Array:
        """Return which of the problem's parameters its cost or constraints depend on."""
        if self._needed is None:
            function = self._window.problem.programme.function
            self._needed = np.zeros(function.nnz_in(1), bool)
            for result in range(function.n_out()):
                self._needed[function.jac_sparsity(result, 1).get_col()] = True
        return self._needed


def _padded(rows: Array, count: int) -> Array:
    """Return the newest `count` rows, with the first one repeated if there are fewer."""
    if len(rows) >= count:
        return rows[-count:]
    return np.vstack([np.tile(rows[0], (count - len(rows), 1)), rows])
