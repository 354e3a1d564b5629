"""do-mpc's classes, and the layout of its MHE's variables and parameters."""

from __future__ import annotations

import copy
import math
import warnings
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...core.checks import Array
from ...core.errors import InputError
from ...models.dompc.internals import ModelParts, read_model
from .mirror import flatten

with warnings.catch_warnings():
    warnings.simplefilter("ignore", UserWarning)  # about optional features that are not installed
    import casadi.tools as structures
    from do_mpc.data import Data
    from do_mpc.estimator import MHE, MHESettings
    from do_mpc.tools import IndexedProperty

__all__ = ["MHE", "Data", "HostParts", "IndexedProperty", "MHESettings"]

# Each kind of entry, with how often it is repeated and its own structure.
_Layout = dict[str, tuple[list[int], Any]]


@dataclass(frozen=True, eq=False)
class HostParts:
    """What the user has told the host, as plain functions and arrays in physical units.

    Attributes
    ----------
    join_p : (p_est, p_set) -> p
    aux : (x, u, z, tvp, p) -> expressions
    stage_cost : (w, v, tvp, p) -> cost
    arrival_cost : (x, x_prev, p_est, p_prev, p_set) -> cost
        Both are None after `set_covariances`.
    nl_cons : (x, u, z, tvp, p_est, p_set, eps) -> rows, and slack_cost : (eps) -> cost
    index : dict of ndarray
        Where each kind of variable lies in `opt_x`, by stage.
    """

    model: ModelParts
    join_p: ca.Function
    aux: ca.Function
    stage_cost: ca.Function | None
    arrival_cost: ca.Function | None
    nl_cons: ca.Function
    nl_cons_upper: Array
    nl_cons_names: tuple[str, ...]
    slack_cost: ca.Function
    opt_x: Any
    opt_p: Any
    index: dict[str, Array]
    scaling: Array
    integer: Array

    def __deepcopy__(self, memo: dict[int, Any]) -> HostParts:
        return self


def declare_limits(mhe: Any) -> None:
    """Have the host turn what `set_nl_cons` was given into functions and slack variables."""
    mhe.slack_cost = 0  # the host would add to that of an earlier set-up
    mhe._setup_nl_cons([*mhe.model["x", "u", "z", "tvp"], mhe._p_est, mhe._p_set])


def declare(mhe: Any, own_objective: bool) -> HostParts:
    """Give `mhe` the symbolic structures that the host's set-up does, and return its parts."""
    model, stages = mhe.model, mhe.settings.n_horizon
    variables = _variables(mhe)
    mhe._opt_x = opt_x = _structure(model, variables)
    mhe._opt_p = _structure(
        model,
        {
            "x_prev": ([], model._x),
            "p_est_prev": ([], mhe._p_est_prev),
            "p_set": ([], mhe._p_set),
            "tvp": ([stages], model._tvp),
            "y_meas": ([stages], model._y),
        },
    )
    mhe.aux_struct = _structure(model, {"aux": ([stages], model._aux_expression)})
    mhe.n_opt_x, mhe.n_opt_p, mhe.n_opt_aux = opt_x.size, mhe._opt_p.size, mhe.aux_struct.size

    index = _positions(variables)
    scaling = np.ones(opt_x.size)
    for kind in ("x", "z", "u", "p_est"):
        scaling[index[kind]] = factors = flatten(getattr(mhe, f"_{kind}_scaling"))
        if not (factors > 0).all():
            raise InputError(f"the scaling of _{kind} must be positive, got {factors}")
    mhe.opt_x_scaling = opt_x(ca.DM(scaling))
    mhe.opt_x_unscaled = opt_x(opt_x.cat * mhe.opt_x_scaling.cat)
    mhe._p_scaling = model._p(mhe._p_cat_fun(mhe._p_est_scaling, mhe._p_set_scaling))

    integer = np.zeros(opt_x.size, bool)
    for name in mhe.integer_u:
        integer[index["u"][:, model._u.f[name]]] = True
    if integer.any():
        mhe.opt_x_integer_flag = integer.tolist()

    return HostParts(
        model=read_model(model),
        join_p=mhe._p_cat_fun,
        aux=model._aux_expression_fun,
        stage_cost=None if own_objective else mhe.stage_cost_fun,
        arrival_cost=None if own_objective else mhe.arrival_cost_fun,
        nl_cons=mhe._nl_cons_fun,
        nl_cons_upper=flatten(mhe._nl_cons_ub),
        nl_cons_names=tuple(
            entry["expr_name"] for entry in mhe.nl_cons_list for _ in range(entry["expr"].numel())
        ),
        slack_cost=mhe.epsterm_fun,
        opt_x=opt_x.cat,
        opt_p=mhe._opt_p.cat,
        index=index,
        scaling=scaling,
        integer=integer,
    )


def deep_copy(mhe: Any, memo: dict[int, Any]) -> Any:
    """Return an independent estimator with the same symbols.

    Copies of symbols would be unrelated to the expressions that use them.
    """
    twin = memo[id(mhe)] = object.__new__(type(mhe))
    for shared in (mhe.model, mhe.data.model):
        memo[id(shared)] = shared
    for value in [*vars(mhe).values(), *vars(mhe.data).values()]:
        if isinstance(getattr(value, "master", None), ca.DM):
            memo[id(value)] = value(ca.DM(value.master))
        elif hasattr(value, "master") or isinstance(value, ca.Function):
            memo[id(value)] = value
    vars(twin).update(copy.deepcopy(vars(mhe), memo))
    return twin


def _variables(mhe: Any) -> _Layout:
    model, settings, stages = mhe.model, mhe.settings, mhe.settings.n_horizon
    points = 0
    if model.model_type == "continuous":
        points = (settings.collocation_deg + 1) * settings.collocation_ni
    return {
        "x": ([stages + 1, 1 + points], model._x),
        "z": ([stages, max(points, 1)], model._z),
        "u": ([stages], model._u),
        "w": ([stages], model._w),
        "v": ([stages], model._v),
        "eps": ([1 if settings.nl_cons_single_slack else stages], mhe._eps),
        "p_est": ([], mhe._p_est),
    }


def _structure(model: Any, layout: _Layout) -> Any:
    return model.sv.sym_struct(
        [
            structures.entry(f"_{kind}", repeat=repeat, struct=structure)
            for kind, (repeat, structure) in layout.items()
        ]
    )


def _positions(layout: _Layout) -> dict[str, Array]:
    index, start = {}, 0
    for kind, (repeat, structure) in layout.items():
        shape = (*repeat, structure.size)
        index[kind] = start + np.arange(math.prod(shape)).reshape(shape)
        start += index[kind].size
    return index
