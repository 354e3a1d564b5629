"""A do-mpc model or a pair of plain functions, with its inputs, as one system to simulate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ...core.checks import Array, as_array, as_number, check_names
from ...core.errors import InputError, ModelError
from ..dompc.functions import ModelFunctions
from ..dompc.internals import is_model, read_model
from ..variables import Variables


class System(ABC):
    """A state with its parameters appended, which steps from sample k to k + 1."""

    methods: tuple[str, ...]
    variables: Variables
    channels: Variables
    start: Array

    @abstractmethod
    def step(self, x: Array, k: int) -> Array:
        """Return the state at sample k + 1."""

    @abstractmethod
    def output(self, x: Array, before: Array, k: int) -> Array:
        """Return every channel's value at sample k. A discrete DAE reads the state `before` too."""

    def simulate(self, start: Array, steps: int) -> tuple[Array, Array]:
        """Return the states and outputs at the samples 0 to `steps`."""
        states = [start]
        for k in range(steps):
            states.append(self.step(states[k], k))
        outputs = [self.output(x, states[max(k - 1, 0)], k) for k, x in enumerate(states)]
        return np.array(states), np.array(outputs)


class _Series:
    """Keyword arguments that are constant or change at every step."""

    def __init__(self, steps: int, widths: Mapping[str, Any], **series: Any) -> None:
        self._rows: list[dict[str, Any]] = [{} for _ in range(max(steps, 1))]
        for argument, values in series.items():
            if values is not None:
                rows = self._split(argument, values, widths.get(argument))
                for row, value in zip(self._rows, rows, strict=True):
                    row[argument] = value

    def _split(self, argument: str, values: Any, layout: Variables | None) -> list[Any]:
        steps = len(self._rows)
        if hasattr(values, "columns") and layout:
            values = dict(values.items())
        if isinstance(values, Mapping):
            columns = {
                name: self._split(f"{argument}[{name!r}]", value, _part(layout, name))
                for name, value in values.items()
            }
            return [{name: column[k] for name, column in columns.items()} for k in range(steps)]
        array = as_array(argument, values)
        if layout:
            constant = array.size == layout.size
        else:
            constant = array.ndim == 0 or (array.ndim == 1 and len(array) != steps)
        if not constant and (array.ndim == 0 or len(array) != steps):
            raise InputError(
                f"{argument} must be one value for the whole run or have {steps} rows, "
                f"got shape {array.shape}"
            )
        return [array[()]] * steps if constant else list(array)

    def after(self, k: int) -> dict[str, Any]:
        return self._rows[min(k, len(self._rows) - 1)]

    def before(self, k: int) -> dict[str, Any]:
        return self._rows[max(k - 1, 0)]


def _part(layout: Variables | None, name: str) -> Variables | None:
    if layout is None:
        return None
    check_names("name", [name], layout.places)
    return Variables({name: len(layout.names[layout.places[name]])})


class ModelSystem(System):
    """A do-mpc model, which also has exact Jacobians."""

    methods = ("direct", "finite_difference")

    def __init__(
        self, model: Any, x0: Any, steps: int, t_step: Any, known: dict[str, Any], estimated: Any
    ) -> None:
        parts, p = read_model(model), known["p"]
        if t_step is None and parts.continuous:
            raise InputError("t_step must be given for a continuous model, got None")
        values = _complete("p", p, Variables(parts.sizes["p"]))
        estimated = list(values) if estimated is None else estimated
        if isinstance(estimated, Iterable) and not isinstance(estimated, str):
            estimated = list(estimated)
        given = {
            n: v for n, v in values.items() if isinstance(estimated, list) and n not in estimated
        }
        self._functions = ModelFunctions(
            model, 1.0 if t_step is None else t_step, estimated, p=given, z0=known["z0"]
        )
        initial = _complete("x0", x0, Variables(parts.sizes["x"]))
        initial |= {name: value for name, value in values.items() if name not in given}
        self.variables = Variables({name: value.size for name, value in initial.items()})
        self.start = np.concatenate(list(initial.values()))
        self.channels = Variables(parts.sizes["y"])
        layouts = {kind: Variables(parts.sizes[kind]) for kind in ("u", "tvp")}
        self._series = _Series(steps, layouts, u=known["u"], tvp=known["tvp"])

    def step(self, x: Array, k: int) -> Array:
        return _finite("the model's step", k, self._functions.step(x, **self._series.after(k)))

    def output(self, x: Array, before: Array, k: int) -> Array:
        y = self._functions.output_after_step(x, before, **self._series.before(k))
        return _finite("the model's output", k, y)

    def step_jacobian(self, x: Array, k: int) -> Array:
        jacobian = self._functions.linearise_step(x, **self._series.after(k))[1]
        return _finite("the Jacobian of the model's step", k, jacobian)

    def output_jacobians(self, x: Array, before: Array, k: int) -> Array:
        """Return those by `x` and by `before`, stacked."""
        known = self._series.before(k)
        jacobians = np.array(self._functions.linearise_output_after_step(x, before, **known)[1:])
        return _finite("the Jacobian of the model's output", k, jacobians)


class FunctionSystem(System):
    """The functions ``fx(x, dt, u=, p=)`` and ``hx(x, p=)``."""

    methods = ("finite_difference",)

    def __init__(
        self, model: Any, x0: Any, steps: int, t_step: Any, known: dict[str, Any], estimated: Any
    ) -> None:
        self._fx, self._hx = model
        self._dt = as_number("t_step", 1.0 if t_step is None else t_step, minimum=0.0, above=True)
        self._p = {name: as_array(f"p[{name!r}]", value) for name, value in known["p"].items()}
        estimated = list(self._p if estimated is None else estimated)
        check_names("parameter in p_est_list:", estimated, self._p)
        self._estimated = [name for name in self._p if name in estimated]
        named = x0 if isinstance(x0, Mapping) else {"x": x0}
        initial = {name: as_array("x0", value) for name, value in named.items()}
        self._states = sum(value.size for value in initial.values())
        if shared := [name for name in self._estimated if name in initial]:
            raise InputError(f"p must not hold the name of a state, got {shared}")
        initial |= {name: self._p[name] for name in self._estimated}
        self.variables = Variables({name: value.size for name, value in initial.items()})
        self.start = np.concatenate([value.ravel() for value in initial.values()])
        self._series = _Series(steps, {}, u=known["u"])
        names = known["channels"]
        size = self._call(self._hx, self.start).size
        self.channels = Variables({"y": size} if names is None else dict.fromkeys(names, 1))

    def _call(self, function: Callable[..., Any], x: Array, *dt: float, **args: Any) -> Array:
        if self._p:
            p = self._p | {
                name: x[self.variables.slices[name]].reshape(self._p[name].shape)
                for name in self._estimated
            }
            args["p"] = {name: value.copy()[()] for name, value in p.items()}
        return np.array(function(x[: self._states].copy(), *dt, **args), dtype=float).ravel()

    def step(self, x: Array, k: int) -> Array:
        after = self._call(self._fx, x, self._dt, **self._series.after(k))
        return np.concatenate([_finite("fx", k, after, self._states), x[self._states :]])

    def output(self, x: Array, before: Array, k: int) -> Array:
        return _finite("hx", k, self._call(self._hx, x), self.channels.size)


def make_system(
    model: Any, x0: Any, steps: int, t_step: Any, known: dict[str, Any], estimated: Any
) -> System:
    """Check and combine the arguments of `sensitivity_matrix`.

    `known` holds its "u", "tvp", "p", "z0" and "channels".
    """
    known = known | {"p": {} if known["p"] is None else known["p"]}
    if not isinstance(known["p"], Mapping):
        raise InputError(f"p must be a dict of values by name, got {known['p']!r}")
    plain = isinstance(model, tuple | list) and len(model) == 2 and all(map(callable, model))
    if not plain and not is_model(model):
        raise InputError(f"model must be a do-mpc model or a pair (fx, hx), got {model!r}")
    for argument in ("tvp", "z0") if plain else ("channels",):
        if known[argument] is not None:
            kind = "plain functions" if plain else "a do-mpc model"
            raise InputError(f"{argument} does not apply to {kind}, got {known[argument]!r}")
    return (FunctionSystem if plain else ModelSystem)(model, x0, steps, t_step, known, estimated)


def _complete(argument: str, values: Any, layout: Variables) -> dict[str, Array]:
    vector = np.full(layout.size, np.nan)
    layout.fill(argument, values, vector)
    if missing := [layout.names[i] for i in np.flatnonzero(np.isnan(vector))]:
        raise InputError(f"{argument} must give a value for {missing}, got none")
    return {name: vector[place] for name, place in layout.slices.items()}


def _finite(source: str, sample: int, values: Array, size: int | None = None) -> Array:
    if size not in (None, values.size):
        raise ModelError(f"{source} must return {size} values, got {values.size}")
    if not np.isfinite(values).all():
        raise ModelError(f"{source} is not finite at sample {sample}: {values}")
    return values
