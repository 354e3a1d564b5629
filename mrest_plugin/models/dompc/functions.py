"""A do-mpc model as step and output functions with exact Jacobians."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ...core.checks import Array, as_number, check_names
from ...core.errors import InputError, ModelError
from ..evaluation import compile_function
from ..normalisation import magnitudes
from ..variables import Variables
from .algebraic import AlgebraicSolver, StateFunction
from .integration import Flow
from .internals import ModelParts, read_model

_DIFFERENCE_STEP = 1e-5


class ModelFunctions:
    """The noise-free step and output of a do-mpc model, on NumPy arrays.

    The state is the model's ``_x`` followed by the estimated parameters, which a step leaves as
    they are. Every method is a pure function of its arguments.

    Jacobians are exact, except where a derivative is not finite and differences stand in. A rate
    may have kinks. If it jumps as the state crosses a threshold, the Jacobian misses that jump.

    Parameters
    ----------
    model : do_mpc.model.Model
        A model that is set up: discrete or continuous, with or without algebraic states.
    t_step : float
        The length of a step.
    p_est_list : iterable of str
        The parameters that join the state. They do so in the model's order, as in do-mpc's MHE.
    p, tvp : dict or array_like, optional
        Values of the other parameters and of the time-varying ones, for calls that give none.
    z0 : dict or array_like, optional
        Where the search for the algebraic states starts. It decides between several roots.

    Attributes
    ----------
    state_names, channels, input_names, noise_names : tuple of str
        One name an entry. An entry of a vector variable is ``name[i]``.
    state_slices, channel_slices : dict of str to slice
        Where each of the model's variables lies.
    dim_x, dim_z, dim_u : int
        The numbers of states, channels and inputs.
    noise_map : ndarray, shape (dim_x, len(noise_names))
        How ``_w`` adds to the next state, or to the rate if the model is `continuous`.
    output_needs : set of str
        Those of "u", "tvp" and "p" that the output depends on.
    rhs, alg, meas : casadi.Function
        The noise-free equations, of (state, ``_z``, known). The last is ``_u``, ``_tvp`` and the
        parameters that are not estimated, end to end.
    """

    def __init__(
        self,
        model: Any,
        t_step: float,
        p_est_list: Iterable[str] = (),
        *,
        p: Any = None,
        tvp: Any = None,
        z0: Any = None,
    ) -> None:
        parts = read_model(model)
        self.t_step = as_number("t_step", t_step, minimum=0.0, above=True)
        self.continuous = parts.continuous
        estimated = _estimated_sizes(p_est_list, parts.sizes)
        given = {name: size for name, size in parts.sizes["p"].items() if name not in estimated}

        states, channels = Variables(parts.sizes["x"] | estimated), Variables(parts.sizes["y"])
        self.state_names, self.state_slices, self.dim_x = states.names, states.slices, states.size
        self.channels, self.channel_slices = channels.names, channels.slices
        self.dim_z = channels.size
        self.noise_names = Variables(parts.sizes["w"]).names
        self.noise_map = np.zeros((self.dim_x, len(self.noise_names)))
        for name, place in Variables(parts.sizes["w"]).slices.items():
            rows = states.slices[name.removesuffix("_noise")]
            self.noise_map[rows, place] = np.eye(place.stop - place.start)

        self._known = _Known({"u": parts.sizes["u"], "tvp": parts.sizes["tvp"], "p": given}, tvp, p)
        self.input_names = self._known.groups["u"].names
        self.dim_u = len(self.input_names)

        rhs, alg, meas = self.rhs, self.alg, self.meas = _in_state_terms(parts, estimated)
        self._step_needs = _needed(rhs, alg)
        self._output_needs = _needed(meas, alg)
        self.output_needs = {self._known.labels[i][0] for i in self._output_needs}
        algebraic = self._algebraic = AlgebraicSolver(alg, _algebraic_guess(z0, parts))
        self._moving = rhs.nnz_out(0)
        self._output = StateFunction(meas, algebraic)
        self._advance: Any = (Flow if self.continuous else StateFunction)(rhs, algebraic)

    def step(
        self, x: Any, dt: float | None = None, u: Any = None, tvp: Any = None, p: Any = None
    ) -> Array:
        """Return the state after `dt`, with `u`, `tvp` and `p` held.

        `x` is one state, or one state a row. `dt` defaults to `t_step`; for a discrete model it
        must be a whole multiple of that. `u`, `tvp` and `p` are vectors, or dicts by name.
        """
        known = self._known.pack(self._step_needs, u, tvp, p)
        states = self._as_states(x)
        points = states.reshape(-1, self.dim_x)
        for length in self._lengths(dt):
            points[:, : self._moving] = self._advance(points, known, *length)
        return states

    def linearise_step(
        self, x: Any, dt: float | None = None, u: Any = None, tvp: Any = None, p: Any = None
    ) -> tuple[Array, Array]:
        """Return `step` for one state, and its Jacobian with respect to that state."""
        known = self._known.pack(self._step_needs, u, tvp, p)
        state, F = self._as_state(x), np.eye(self.dim_x)
        for k, length in enumerate(self._lengths(dt)):
            state[: self._moving], rows = _linearise(self._advance, state, known, *length)
            F[: self._moving] = rows @ F if k else rows
        return state, F

    def output(self, x: Any, u: Any = None, tvp: Any = None, p: Any = None) -> Array:
        """Return every channel's value for one state, or for each row of `x`."""
        known = self._known.pack(self._output_needs, u, tvp, p)
        states = self._as_states(x)
        values = self._output(states.reshape(-1, self.dim_x), known)
        return values if states.ndim == 2 else values[0]

    def linearise_output(
        self, x: Any, u: Any = None, tvp: Any = None, p: Any = None
    ) -> tuple[Array, Array]:
        """Return `output` for one state, and its Jacobian with respect to that state."""
        known = self._known.pack(self._output_needs, u, tvp, p)
        return _linearise(self._output, self._as_state(x), known)

    @cached_property
    def lagged_states(self) -> tuple[int, ...]:
        """The entries of the state before a discrete step that the channels read, by way of z."""
        if self.continuous or not self.meas.jac_sparsity(0, 1).nnz():
            return ()
        return tuple(sorted(set(self.alg.jac_sparsity(0, 0).get_col())))

    @cached_property
    def _output_of_pair(self) -> StateFunction:
        """The output as a function of the states after and before a step, end to end."""
        pair = ca.MX.sym("pair", 2 * self.dim_x)
        z, known = (ca.MX.sym("s", self.meas.nnz_in(i)) for i in (1, 2))
        now, before = ca.vertsplit(pair, self.dim_x)
        meas = compile_function("meas", [pair, z, known], [self.meas(now, z, known)])
        alg = compile_function("alg", [pair, z, known], [self.alg(before, z, known)])
        return StateFunction(meas, self._algebraic.with_residual(alg))

    def output_after_step(
        self, x: Any, before: Any, u: Any = None, tvp: Any = None, p: Any = None
    ) -> Array:
        """Return `output` as do-mpc's simulator reads it after the step from `before` to `x`.

        That differs only where a discrete model has `lagged_states`: its z is solved at `before`.
        """
        if not self.lagged_states:
            return self.output(x, u, tvp, p)
        known = self._known.pack(self._output_needs, u, tvp, p)
        pairs = np.concatenate([self._as_states(x), self._as_states(before)], axis=-1)
        values = self._output_of_pair(np.atleast_2d(pairs), known)
        return values if pairs.ndim == 2 else values[0]

    def linearise_output_after_step(
        self, x: Any, before: Any, u: Any = None, tvp: Any = None, p: Any = None
    ) -> tuple[Array, Array, Array]:
        """Return `output_after_step` for one state, and its Jacobians by `x` and by `before`."""
        if not self.lagged_states:
            y, H = self.linearise_output(x, u, tvp, p)
            return y, H, np.zeros_like(H)
        known = self._known.pack(self._output_needs, u, tvp, p)
        pair = np.concatenate([self._as_state(x), self._as_state(before)])
        y, H = _linearise(self._output_of_pair, pair, known)
        return y, H[:, : self.dim_x], H[:, self.dim_x :]

    def input_vector(self, u: Any) -> Array:
        """Return `u` as a vector, with 0 for the inputs that it leaves out."""
        return np.nan_to_num(self._known.pack([], u, None, None)[: self.dim_u])

    def step_count(self, dt: float | None) -> int:
        """Return the number of a discrete model's steps that make up the time `dt`."""
        return len(self._lengths(dt))

    def rhs_arguments(
        self, x: Any, u: Any = None, tvp: Any = None, p: Any = None
    ) -> tuple[Array, Array]:
        """Return what `rhs` and `alg` take: the row (x, z) for each row of `x`, and known."""
        known = self._known.pack(self._step_needs, u, tvp, p)
        return self._algebraic.solve(self._as_states(x).reshape(-1, self.dim_x), known), known

    def known(self, u: Any = None, tvp: Any = None, p: Any = None) -> Array:
        """Return the last argument of `rhs`, `alg` and `meas`."""
        return self._known.pack([*self._step_needs, *self._output_needs], u, tvp, p)

    def algebraic_states(self, x: Any, known: Array) -> Array:
        """Return z for one state."""
        return self._algebraic.solve(self._as_state(x)[None], known)[0, self.dim_x :]

    @property
    def parameters(self) -> dict[str, float]:
        """Those that are not estimated, for calls that give none; NaN where there is no value."""
        names, known = self._known.groups["p"].names, self._known.pack([], None, None, None)
        return dict(zip(names, known[len(known) - len(names) :].tolist(), strict=True))

    @property
    def channels_of_state(self) -> set[str]:
        """Those that depend on the state, or on z."""
        rows = [row for i in (0, 1) for row in self.meas.jac_sparsity(0, i).row()]
        return {self.channels[row] for row in rows}

    def fingerprint(self) -> tuple[Any, ...]:
        """Return what is equal for equal equations."""
        equations = (function.serialize() for function in (self.rhs, self.alg, self.meas))
        return self.state_names, tuple(self.parameters), self.continuous, *equations

    def set_parameters(self, p: Any) -> None:
        """Change all `parameters`, or some of them by name."""
        self._known.set_defaults(None, p)

    def _as_states(self, x: Any) -> Array:
        states = np.array(x, dtype=float, order="C")
        if states.ndim not in (1, 2) or states.shape[-1] != self.dim_x or not states.size:
            raise InputError(
                f"x must have shape ({self.dim_x},) or (points, {self.dim_x}), "
                f"got shape {states.shape}"
            )
        return states

    def _as_state(self, x: Any) -> Array:
        state = np.array(x, dtype=float).ravel()
        if state.size != self.dim_x:
            raise InputError(f"x must have shape ({self.dim_x},), got shape {np.shape(x)}")
        return state

    def _lengths(self, dt: float | None) -> list[tuple[float, ...]]:
        """Return the last arguments of each call of `_advance` that makes up the time `dt`."""
        dt = self.t_step if dt is None or dt == self.t_step else as_number("dt", dt, minimum=0.0)
        if self.continuous:
            return [(dt,)] if dt else []
        steps = round(dt / self.t_step)
        if abs(dt / self.t_step - steps) > 1e-6:
            raise InputError(
                f"dt must be a whole multiple of t_step = {self.t_step:g} for a discrete model, "
                f"got {dt:g}"
            )
        return [()] * steps


class _Known:
    """Inputs, time-varying parameters and given parameters, as one vector."""

    def __init__(self, sizes: Mapping[str, Mapping[str, int]], tvp: Any, p: Any) -> None:
        self.groups = {argument: Variables(group) for argument, group in sizes.items()}
        self.labels = [(key, name) for key, group in self.groups.items() for name in group.names]
        self._places = Variables({key: group.size for key, group in self.groups.items()}).slices
        self._defaults = np.full(len(self.labels), np.nan)
        self.set_defaults(tvp, p)

    def set_defaults(self, tvp: Any, p: Any) -> None:
        self._defaults = self.pack([], None, tvp, p)

    def pack(self, needed: list[int], *values: Any) -> Array:
        known = self._defaults.copy()
        for (argument, group), value in zip(self.groups.items(), values, strict=True):
            if value is not None:
                group.fill(argument, value, known[self._places[argument]])
        entries = known.tolist()
        missing = [self.labels[i] for i in needed if entries[i] != entries[i]]
        if missing:
            argument = missing[0][0]
            names = [name for key, name in missing if key == argument]
            raise InputError(f"{argument} must give the model a value for {names}, got none")
        return known


def _linearise(function: Any, x: Array, *arguments: Any) -> tuple[Array, Array]:
    """Return the value and the exact Jacobian, or central differences where there is none."""
    with suppress(ModelError):
        value, jacobian = function.linearise(x, *arguments)
        if np.isfinite(jacobian).all():
            return value, jacobian
    # An empty tank's sqrt(fmax(h, 0)) has the derivative 0 * inf, though its step is well defined.
    steps = _DIFFERENCE_STEP * magnitudes(x)
    values = function(np.vstack([x, x + np.diag(steps), x - np.diag(steps)]), *arguments)
    return values[0], (values[1 : 1 + x.size] - values[1 + x.size :]).T / (2 * steps)


def _estimated_sizes(p_est_list: Any, sizes: Mapping[str, Mapping[str, int]]) -> dict[str, int]:
    if isinstance(p_est_list, str) or not isinstance(p_est_list, Iterable):
        raise InputError(f"p_est_list must be a list of parameter names, got {p_est_list!r}")
    names = list(p_est_list)
    check_names("parameter in p_est_list:", names, list(sizes["p"]))
    if shared := [name for name in names if name in sizes["x"]]:
        raise InputError(f"p_est_list must not hold the name of a state, got {shared}")
    return {name: size for name, size in sizes["p"].items() if name in names}


def _algebraic_guess(z0: Any, parts: ModelParts) -> Array | None:
    if z0 is None:
        return None
    variables = Variables(parts.sizes["z"])
    guess = np.ones(variables.size)
    variables.fill("z0", z0, guess)
    return guess


def _in_state_terms(parts: ModelParts, estimated: Mapping[str, int]) -> list[ca.Function]:
    """Return the noise-free rhs, alg and meas as functions of (state, z, known)."""
    x, u, z, tvp = (ca.MX.sym(k, sum(parts.sizes[k].values())) for k in ("x", "u", "z", "tvp"))
    p = {name: ca.MX.sym(name, size) for name, size in parts.sizes["p"].items()}
    state = ca.vertcat(x, *(p[name] for name in estimated))
    known = ca.vertcat(u, tvp, *(symbol for name, symbol in p.items() if name not in estimated))
    arguments = x, u, z, tvp, ca.vertcat(*p.values()), 0
    return [
        compile_function(function.name(), [state, z, known], [ca.vec(function(*arguments))])
        for function in (parts.rhs, parts.alg, parts.meas)
    ]


def _needed(function: ca.Function, alg: ca.Function) -> list[int]:
    """Return the entries of the known vector that `function` reads, also by way of z."""
    needed = set(function.jac_sparsity(0, 2).get_col())
    if function.jac_sparsity(0, 1).nnz():
        needed |= set(alg.jac_sparsity(0, 2).get_col())
    return sorted(needed)
