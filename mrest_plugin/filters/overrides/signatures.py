"""Finds the step's length and the readings' variance among the arguments of a subclass's method."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from ..engine.state import FilterState
from .records import Arguments


class Signature:
    """The parameters of a method, given its definitions from the most derived class on."""

    def __init__(self, definitions: list[Callable[..., Any]], skipped: int) -> None:
        """The first `skipped` parameters, such as `self`, are not among a call's `args`."""
        self.is_overridden = not definitions[0].__module__.startswith("mrest_plugin.")
        self._skipped = skipped
        # A method that takes *args is taken to hand them on to the next.
        self._chain: list[list[inspect.Parameter]] = []
        for definition in definitions:
            self._chain.append(list(inspect.signature(definition).parameters.values()))
            if not any(p.kind is p.VAR_POSITIONAL for p in self._chain[-1]):
                break
        self._takes_any_keyword = any(p.kind is p.VAR_KEYWORD for p in self._chain[0])
        self.keywords = {p.name for p in self._chain[0] if p.kind is p.KEYWORD_ONLY}
        self.names = [parameter.name for parameter in self._chain[0]][1:]

    def take(
        self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[Any, Arguments]:
        """Return the argument `name`, and the others. A method that lacks it gets an attribute."""
        place, default = self._find(name)
        if place is not None and 0 <= place < len(args):
            return args[place], Arguments((*args[:place], None, *args[place + 1 :]), kwargs, place)
        others = dict(kwargs)
        value = others.pop(name, default)
        if name == "dt":
            is_needed = name in self.names
        else:
            is_needed = value is not None and (name in self.names or self._takes_any_keyword)
        return value, Arguments(args, others, name if is_needed else None)

    def _find(self, name: str) -> tuple[int | None, Any]:
        """Return a parameter's place in `args`, and its default if that is a number."""
        for parameters in self._chain:
            for position, parameter in enumerate(parameters):
                if parameter.name == name:
                    by_position = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
                    is_number = isinstance(parameter.default, float | int)
                    place = position - self._skipped if by_position else None
                    return place, parameter.default if is_number else None
        return None, None


def kept(state: FilterState, arguments: Arguments) -> Arguments:
    """Return the arguments as the history holds them."""
    return Arguments(state.keep(arguments.args), state.keep(arguments.kwargs), arguments.place)


def filled(
    state: FilterState, arguments: Arguments, value: Any
) -> tuple[list[Any], dict[str, Any]]:
    """Return kept arguments for a run of the method, with `value` in its place."""
    args, kwargs = list(state.arguments(arguments.args)), dict(state.arguments(arguments.kwargs))
    if isinstance(arguments.place, int):
        args[arguments.place] = value
    elif arguments.place is not None:
        kwargs[arguments.place] = value
    return args, kwargs
