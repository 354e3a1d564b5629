"""Room for a subclass's own attributes, and refusals of overrides that cannot be honoured."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...core.errors import InputError
from .structures import MHE

# The host's methods that ours replace without calling them.
_REPLACED = (
    *("make_step", "solve", "set_initial_guess", "compile_nlp"),
    *("_prepare_nlp", "_create_nlp", "_check_validity", "_update_bounds"),
)


class UnavailableError(InputError, AttributeError):
    """Something that the estimator does not have as it is set up, so `hasattr` is False."""


class Report:
    """A computed attribute that gives way to the user's own of the same name.

    The host has no such attribute, so a project may be using the name already. After
    `set_covariances` a first assignment is refused, as it would be taken to change the estimate.
    """

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, mhe: Any, owner: type | None = None) -> Any:
        if mhe is None:
            return self
        return vars(mhe)[self._name] if self._name in vars(mhe) else self._compute(mhe)

    def __set__(self, mhe: Any, value: Any) -> None:
        attributes = vars(mhe)
        if self._name not in attributes and "_mrest" in attributes and mhe._mrest.covariances:
            raise AttributeError(f"{self._name} is computed by the estimator, and cannot be set")
        attributes[self._name] = value

    def __delete__(self, mhe: Any) -> None:
        vars(mhe).pop(self._name, None)


def is_replaced(method: Any, original: Callable[..., Any]) -> bool:
    """Tell whether a subclass, or an assignment, has put `method` in the place of `original`."""
    return getattr(method, "__func__", None) is not original


def check_overrides(mhe: Any, ours: type) -> None:
    """Refuse an override that would never be called."""
    if is_replaced(mhe._setup_discretization, MHE._setup_discretization):
        raise InputError(
            "_setup_discretization cannot be overridden, as the stages are discretised in another "
            "way here; use the collocation settings, or a discrete model"
        )
    bases = type(mhe).__mro__
    for base in bases[bases.index(ours) + 1 : bases.index(MHE)]:
        if hidden := [name for name in _REPLACED if name in vars(base)]:
            raise InputError(
                f"{base.__name__} must come before MultirateMHE among the bases of "
                f"{type(mhe).__name__}, or its {hidden[0]} is never called"
            )
