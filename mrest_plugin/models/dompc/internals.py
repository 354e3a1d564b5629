"""The one place that reads a do-mpc model's private attributes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca

from ...core.errors import InputError


@dataclass(frozen=True)
class ModelParts:
    """What a do-mpc model consists of, free of do-mpc's own types.

    `rhs` and `alg` take (x, u, z, tvp, p, w), and `meas` takes (x, u, z, tvp, p, v). `sizes` maps
    each of "x", "u", "z", "tvp", "p", "w", "v" and "y" to its variables' sizes by name, in order.
    """

    continuous: bool
    rhs: ca.Function
    alg: ca.Function
    meas: ca.Function
    sizes: dict[str, dict[str, int]]


def is_model(candidate: Any) -> bool:
    """Tell a do-mpc model from anything else, without importing do-mpc."""
    return all(hasattr(candidate, name) for name in ("model_type", "flags", "set_rhs"))


def read_model(model: Any) -> ModelParts:
    """Take a do-mpc model apart. It must have been set up."""
    if not is_model(model):
        raise InputError(f"model must be a do_mpc.model.Model, got {model!r}")
    if not model.flags["setup"]:
        raise InputError("model must be set up, got one whose setup() has not been called")
    return ModelParts(
        continuous=model.model_type == "continuous",
        rhs=model._rhs_fun,
        alg=model._alg_fun,
        meas=model._meas_fun,
        sizes={
            kind: _sizes(getattr(model, f"_{kind}"))
            for kind in ("x", "u", "z", "tvp", "p", "w", "v", "y")
        },
    )


def _sizes(structure: Any) -> dict[str, int]:
    names = structure.keys()
    # do-mpc pads most structures with an empty entry.
    return {name: size for name in names if (size := len(structure.f[name]))}


def read_expressions(model: Any) -> tuple[ca.Function, Any, Any]:
    """Return `aux` as a function of (x, u, z, tvp, p), its structure, and that of `alg`."""
    return model._aux_expression_fun, model._aux_expression, model._alg
