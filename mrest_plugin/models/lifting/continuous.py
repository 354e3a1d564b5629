"""The matrices of a continuous linear model, from arrays, SciPy or do-mpc."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array, as_array, as_matrix
from ...core.errors import InputError
from ..variables import Variables


class ContinuousSystem(NamedTuple):
    """dx/dt = A x + B u and y = C x + D u, with a name for each entry of y."""

    A: Array
    B: Array
    C: Array
    D: Array
    output_names: tuple[str, ...]


def as_continuous_system(
    A: Any, B: Any, C: Any, D: Any, output_names: Sequence[str] | None
) -> ContinuousSystem:
    """Check four matrices, or take them from a model object given as `A`."""
    own_names = None
    # Models are told apart by their attributes, since importing do-mpc is slow.
    if hasattr(A, "to_ss") or hasattr(A, "model_type"):
        if not (B is None and C is None and D is None):
            raise InputError(f"B, C and D must be left out when A is a {type(A).__name__}")
        (A, B, C, D), own_names = _from_scipy(A) if hasattr(A, "to_ss") else _from_do_mpc(A)

    A = as_matrix("A", A, None, None)
    n = len(A)
    if A.shape != (n, n) or not A.size:
        raise InputError(f"A must be square, got shape {A.shape}")
    C = np.eye(n) if C is None else as_matrix("C", C, None, n)
    B = _as_columns("B", () if B is None else B, n)
    shape = len(C), B.shape[1]
    if D is None or (np.ndim(as_array("D", D)) == 0 and D == 0):
        D = np.zeros(shape)
    D = as_matrix("D", _as_columns("D", D, len(C)) if shape[1] <= 1 else D, *shape)

    if output_names is None:
        output_names = own_names or [f"z[{i}]" for i in range(len(C))]
    names = tuple(output_names) if np.iterable(output_names) else ()
    if (
        isinstance(output_names, str)
        or not all(isinstance(name, str) for name in names)
        or not len(set(names)) == len(names) == len(C)
    ):
        raise InputError(f"output_names must be {len(C)} distinct strings, got {output_names!r}")
    return ContinuousSystem(A, B, C, D, names)


def _as_columns(name: str, value: Any, rows: int) -> Array:
    array = as_array(name, value)
    if not array.size:
        return np.zeros((rows, 0))
    return as_matrix(name, array[:, None] if array.shape == (rows,) else array, rows, None)


def _from_scipy(system: Any) -> tuple[tuple[Any, ...], None]:
    if system.dt is not None:
        raise InputError(f"A must be a continuous system, got a discrete one with dt={system.dt}")
    system = system.to_ss()
    return (system.A, system.B, system.C, system.D), None


def _from_do_mpc(model: Any) -> tuple[tuple[Any, ...], tuple[str, ...]]:
    if not hasattr(type(model), "sys_A"):
        raise InputError(
            f"A must be a do-mpc LinearModel, got a {type(model).__name__}; "
            f"do_mpc.model.linearize makes one"
        )
    if model.model_type != "continuous":
        raise InputError(f"A must be a continuous model, got a {model.model_type} one")
    if not model.flags["setup"]:
        raise InputError("A must be a model that is set up; call its setup() first")
    sizes = {name: model.y[name].numel() for name in model.y.keys()}  # noqa: SIM118 (no dict)
    return (model.sys_A, model.sys_B, model.sys_C, model.sys_D), Variables(sizes).names
