"""What a user's function returns when it is called with CasADi symbols."""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np

from ..core.errors import InputError


def as_expression(name: str, value: Any, size: int) -> Any:
    """Return a column of `size` expressions from what the function `name` returned."""
    if isinstance(value, np.ndarray):
        value = list(value.flat)
    try:
        column = casadi.vec(
            casadi.SX(casadi.vertcat(*value) if isinstance(value, list | tuple) else value)
        )
    except NotImplementedError:
        raise InputError(f"{name} must return CasADi expressions, got {value!r}") from None
    if column.numel() != size:
        raise InputError(f"{name} must return {size} value(s), got {column.numel()}")
    # Python's math functions turn a symbol into NaN without complaint.
    function = casadi.Function("check", casadi.symvar(column), [column])
    if any(
        function.instruction_id(k) == casadi.OP_CONST and np.isnan(function.instruction_constant(k))
        for k in range(function.n_instructions())
    ):
        raise InputError(
            f"{name} must work on CasADi symbols, got NaN: use casadi.exp and the like, "
            f"not the math module"
        )
    return column
