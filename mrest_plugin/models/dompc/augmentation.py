"""`augment`: a do-mpc model with states for a sensor's offset, an input's gain or a disturbance."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from do_mpc.model import LinearModel, Model

from ...core.checks import as_number, check_names, is_real
from ...core.errors import InputError, MrestWarning
from ..variables import Variables
from .internals import ModelParts, read_expressions, read_model
from .observability import hidden_states


class _Addition(NamedTuple):
    """A new state, which acts on the entries `place` of the model's "y", "u" or "x"."""

    name: str
    acts_on: str
    place: slice
    time_constant: float

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start


def augment(
    model: Any,
    *,
    offsets: Iterable[str] = (),
    gains: Iterable[str] = (),
    disturbances: Mapping[str, float] | None = None,
    t_step: float | None = None,
) -> Any:
    """Return a new do-mpc model, with further states for what the given one does not know.

    The new states follow the model's own, in the order of the arguments. Each has process noise,
    which lets it wander. A vector variable gets a vector state. One entry, such as ``"T[1]"``, gets
    a scalar one, such as ``T_1_offset``. All else keeps its name, shape and place.

    Parameters
    ----------
    model : do_mpc.model.Model
        A model that is set up. It is left as it is.
    offsets : list of str
        Channels. The state ``<channel>_offset`` adds to the reading.
    gains : list of str
        Inputs. The state ``<input>_gain`` multiplies the input, so start it at 1. A channel that
        reads no state is taken to record the input as it was asked for, without the gain.
    disturbances : dict
        A time constant by state. The state ``<state>_disturbance`` adds to that state's right-hand
        side, and decays with the time constant. With ``inf`` it does not decay.
    t_step : float, optional
        The length of a discrete model's step. Without it, its time constants count steps.

    Returns
    -------
    do_mpc.model.Model
        Set up. A ``LinearModel`` stays one unless it gets a gain, which is not linear.

    Warns
    -----
    MrestWarning
        If the sensors cannot tell an addition from the rest, however the inputs move.
    """
    parts = read_model(model)
    step = 1.0 if t_step is None else as_number("t_step", t_step, minimum=0.0, above=True)
    additions = [
        *_additions("offsets", "y", _lasting("offsets", offsets), parts),
        *_additions("gains", "u", _lasting("gains", gains), parts),
        *_additions("disturbances", "x", _decaying(disturbances), parts),
    ]
    taken = [*parts.sizes["x"], *parts.sizes["p"]]  # an estimated parameter joins the states
    for addition in additions:
        if addition.name in taken:
            raise InputError(f"augment would add {addition.name!r}, but that name is taken")
        taken.append(addition.name)

    augmented = _Copy(model, parts, additions).finish(step)
    _warn_of_hidden(augmented, first_addition=model.n_x)
    return augmented


def _lasting(argument: str, names: Any) -> list[tuple[str, float]]:
    if isinstance(names, str | Mapping) or not isinstance(names, Iterable):
        raise InputError(f"{argument} must be a list of names, got {names!r}")
    return [(name, math.inf) for name in names]


def _decaying(disturbances: Any) -> list[tuple[str, float]]:
    if disturbances is None:
        return []
    if not isinstance(disturbances, Mapping):
        raise InputError(
            f"disturbances must be a dict of time constants by state, got {disturbances!r}"
        )
    for name, value in disturbances.items():
        if not (is_real(value) and value > 0):
            raise InputError(
                f"disturbances[{name!r}] must be a time constant above 0, or inf, got {value!r}"
            )
    return [(name, float(value)) for name, value in disturbances.items()]


def _additions(
    argument: str, acts_on: str, wanted: list[tuple[str, float]], parts: ModelParts
) -> list[_Addition]:
    variables = Variables(parts.sizes[acts_on])
    check_names(f"name in {argument}:", [name for name, _ in wanted], list(variables.places))
    additions, covered = [], np.zeros(variables.size, bool)
    for name, time_constant in wanted:
        place = variables.places[name]
        if covered[place].any():
            raise InputError(f"{argument} must name each entry once, got {name!r} again")
        covered[place] = True
        stem = name.replace("[", "_").replace("]", "")
        additions.append(_Addition(f"{stem}_{argument[:-1]}", acts_on, place, time_constant))
    return additions


class _Copy:
    """The new model while it is built, by calling the old one's functions on new symbols."""

    def __init__(self, model: Any, parts: ModelParts, additions: list[_Addition]) -> None:
        self._old, self._parts = model, parts
        is_linear = isinstance(model, LinearModel) and all(a.acts_on != "u" for a in additions)
        self._new = (LinearModel if is_linear else Model)(model.model_type, model.symvar_type)
        self._symbolic = getattr(ca, model.symvar_type)
        x, self._asked, z, tvp, p = map(self._declare, ("x", "u", "z", "tvp", "p"))
        self._added = [(a, self._new.set_variable("_x", a.name, (a.size, 1))) for a in additions]
        self._arguments = x, self._asked * self._spread("u", model.n_u, 1.0), z, tvp, p

    def finish(self, step: float) -> Any:
        self._set_rhs(step)
        self._set_meas()
        aux, aux_structure, alg_structure = read_expressions(self._old)
        for name, value in _entries(aux_structure, aux(*self._arguments)).items():
            self._new.set_expression(name, value)
        alg = self._parts.alg(*self._arguments, self._noise("w"))
        for name, value in _entries(alg_structure, alg).items():
            self._new.set_alg(name, value)
        self._new.setup()
        return self._new

    def _declare(self, kind: str) -> Any:
        """Give the new model the old one's variables of a kind, and return them end to end."""
        old, column = self._old[kind], [self._symbolic(0, 1)]
        for name in self._parts.sizes[kind]:
            is_integer = kind == "u" and name in self._old.integer
            symbol = self._new.set_variable(f"_{kind}", name, old[name].shape, is_integer)
            column.append(ca.vec(symbol))
        return ca.vertcat(*column)

    def _spread(self, acts_on: str, size: int, neutral: float) -> Any:
        """Return a vector with the additions in their places."""
        vector = self._symbolic(ca.DM(np.full((size, 1), neutral)))
        for addition, state in self._added:
            if addition.acts_on == acts_on:
                vector[addition.place] = state
        return vector

    def _noise(self, kind: str) -> Any:
        """Return the old model's "w" or "v" in the new symbols, with 0 for those yet to come."""
        made = getattr(self._new, kind)
        known = made.keys()
        column = [
            made[name] if name in known else ca.DM.zeros(size)
            for name, size in self._parts.sizes[kind].items()
        ]
        return ca.vertcat(self._symbolic(0, 1), *column)

    # These two call Model's methods, because LinearModel's add noise every time.

    def _set_rhs(self, step: float) -> None:
        old, new = self._old, self._new
        for noise in self._parts.sizes["w"]:  # only to make the symbols, in the old order
            name = noise.removesuffix("_noise")
            Model.set_rhs(new, name, self._symbolic.zeros(old.x[name].shape), process_noise=True)
        rhs = self._parts.rhs(*self._arguments, self._noise("w")) + self._spread("x", old.n_x, 0.0)
        for name, value in _entries(old.x, rhs).items():
            Model.set_rhs(new, name, value)
        for addition, state in self._added:
            rate = -1 / addition.time_constant
            factor = rate if self._parts.continuous else math.exp(rate * step)
            Model.set_rhs(new, addition.name, factor * state, process_noise=True)

    def _set_meas(self) -> None:
        old, meas = self._old, self._parts.meas
        x, _, z, tvp, p = self._arguments
        reads_state = {*meas.jac_sparsity(0, 0).row(), *meas.jac_sparsity(0, 2).row()}
        of_inputs = [row for row in range(old.n_y) if row not in reads_state]
        offsets = self._spread("y", old.n_y, 0.0)
        for name in self._parts.sizes["y"]:
            v = self._noise("v")  # a channel may be built on an earlier one, noise and all
            y = meas(*self._arguments, v)
            if of_inputs:
                y[of_inputs] = meas(x, self._asked, z, tvp, p, v)[of_inputs]
            value = ca.reshape((y + offsets)[old.y.f[name]], old.y[name].shape)
            Model.set_meas(self._new, name, value, f"{name}_noise" in self._parts.sizes["v"])


def _entries(structure: Any, column: Any) -> dict[str, Any]:
    """Cut a column into the named entries of one of do-mpc's structures."""
    names = structure.keys()
    return {
        name: ca.reshape(column[structure.f[name]], structure[name].shape)
        for name in names
        if name != "default"
    }


def _warn_of_hidden(model: Any, first_addition: int) -> None:
    parts = read_model(model)
    names = Variables(parts.sizes["x"]).names
    hidden = hidden_states(parts, range(first_addition, len(names)))
    if hidden:
        warnings.warn(
            f"the sensors cannot tell {[names[i] for i in hidden]} from the rest of the state, so "
            "an estimate will lean on its prior; add a sensor, or leave an addition out",
            MrestWarning,
            stacklevel=3,
        )
