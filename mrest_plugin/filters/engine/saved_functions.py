"""How a checkpoint refers to the functions in a history, which it cannot store.

The filter's own function is referred to by its role, such as ``hx``. One that was handed to one
call is referred to by name, and only ever stands for a function that the user hands over again.
"""

from __future__ import annotations

import hashlib
import inspect
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from ...core.errors import CheckpointError, InputError
from .records import Instant
from .snapshots import Kept, LeftOut, is_plain, snapshot, taken_apart

_ROLES = ("fx", "hx", "FJacobian", "HJacobian")


class SavedFunction:
    """Stands in a loaded history for a function that the user has yet to hand over."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.function: Callable[..., Any] | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.function is None:
            raise CheckpointError(
                f"the loaded history needs the function {self.name!r}, which a file cannot hold; "
                "hand it to a call first, or over with "
                f"load_state(path, functions={{{self.name!r}: function}})"
            )
        return self.function(*args, **kwargs)

    def __eq__(self, other: object) -> bool:
        return self is other or (self.function is not None and self.function == other)

    def __hash__(self) -> int:
        return hash(self.name)


class Awaited:
    """The functions that a loaded history still lacks."""

    def __init__(self, earlier: Awaited | None = None) -> None:
        self.by_name: dict[str, SavedFunction] = {} if earlier is None else dict(earlier.by_name)

    def stand_in(self, name: str) -> SavedFunction:
        return self.by_name.setdefault(name, SavedFunction(name))

    def offer(self, functions: Iterable[Any]) -> None:
        """Take those of `functions` that are awaited."""
        for function in functions:
            if self.by_name and callable(function):
                saved = self.by_name.pop(name_of(function), None)
                if saved is not None:
                    saved.function = function


def describer(kf: Any, instants: Iterable[Instant]) -> Callable[[Any, str], Any]:
    """Return the `describe` of `checkpoint.save` for a filter and its history."""
    # If the user swaps `hx` between functions, a fresh filter may hold any one of them.
    sensors = [instant.sensor for instant in instants] + [
        call.sensor for instant in instants for call in instant.calls if not call.follows
    ]
    sensors = [getattr(sensor, "inner", None) or sensor for sensor in sensors]
    own = {
        role: getattr(kf, role, None)
        for role in _ROLES
        if all(getattr(sensor, role, None) in (None, getattr(kf, role, None)) for sensor in sensors)
    }
    names: dict[int, str] = {}
    restored = cache(Kept.restored)

    def describe(value: Any, role: str) -> Any:
        if isinstance(value, Kept):
            return "value", restored(value)
        if isinstance(value, deque):
            return "deque", (list(value), value.maxlen)
        if isinstance(value, np.ndarray) and is_plain(value.tolist()):
            return "entries", value.tolist()
        if not callable(value):
            return None
        if value == own.get(role):
            return "own", role
        if id(value) not in names:
            names[id(value)] = name_of(value)
        return "named", names[id(value)]

    return describe


def restorer(kf: Any, functions: Any) -> tuple[Callable[[Any], Any], Awaited]:
    """Return the `restore` of `checkpoint.load`, and what will still be lacking after the load."""
    given = list(functions.values() if isinstance(functions, Mapping) else functions)
    if not all(map(callable, given)):
        raise InputError(f"functions must be a list or dict of functions, got {functions!r}")
    methods = (
        getattr(kf, name)
        for cls in type(kf).__mro__
        if cls.__module__.partition(".")[0] not in ("mrest_plugin", "filterpy", "builtins")
        for name, member in vars(cls).items()
        if inspect.isfunction(member) or isinstance(member, staticmethod)
    )
    known = {name_of(f): f for f in (*methods, *vars(kf).values(), *given) if callable(f)}
    if isinstance(functions, Mapping):
        known.update(functions)
    awaited = Awaited()

    def restore(description: Any) -> Any:
        kind, value = description
        if kind == "value":
            return snapshot(value)
        if kind == "deque":
            return deque(*value)
        if kind == "entries":
            return np.array(value, object)
        if kind == "named":
            return known.get(value) or awaited.stand_in(value)
        if value not in _ROLES or not callable(getattr(kf, value, None)):
            raise CheckpointError(f"the saved filter had a function {value}, but this one has none")
        return getattr(kf, value)

    return restore, awaited


def picklable(instants: list[Instant], awaited: Awaited) -> list[Instant]:
    """Return the history with stand-ins for the functions and arguments that pickle refuses."""
    done: dict[int, Any] = {}  # records that were shared stay so

    def replaced(value: Any) -> Any:
        if id(value) not in done:
            done[id(value)] = rebuilt(value)
        return done[id(value)]

    def rebuilt(value: Any) -> Any:
        if type(value) is dict:
            return {key: replaced(item) for key, item in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(replaced, value))
        if isinstance(value, tuple) and hasattr(value, "_make"):
            return value._make(map(replaced, value))
        if type(value) is Kept and not _can_pickle(value):
            return LeftOut(type(value.original).__name__)
        if callable(value) and not _can_pickle(value):
            return awaited.stand_in(name_of(value))
        return value

    return replaced(instants)


def _can_pickle(value: Any) -> bool:
    """Judge without pickling, for the value may refer to the filter that is being pickled."""
    if isinstance(value, partial):
        return all(map(_can_pickle, (value.func, *value.args, *value.keywords.values())))
    if isinstance(value, SavedFunction):
        return _can_pickle(value.function)
    if inspect.ismethod(value):
        return _can_pickle(value.__self__)
    if callable(value):
        return "<" not in getattr(value, "__qualname__", type(value).__qualname__)
    structure, parts = (value.structure, value.parts) if type(value) is Kept else taken_apart(value)
    # Methods are passed over, as they may lead back to this object.
    functions = (part for part in parts if callable(part) and not inspect.ismethod(part))
    return bool(structure) and all(map(_can_pickle, functions))


def name_of(function: Any) -> str:
    """Return a function's name, with a digest of what tells it from others of that name."""
    if isinstance(function, SavedFunction):
        return function.name
    details: list[Any] = []
    while isinstance(function, partial):
        details += [*function.args, *sorted(function.keywords.items())]
        function = function.func
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", None)
    owner = getattr(function, "__self__", None) if name else function
    if not hasattr(owner, "save_state"):  # a filter's own attributes change at every step
        details += getattr(owner, "__dict__", {}).values()
    if inspect.isfunction(function):
        details += [cell.cell_contents for cell in function.__closure__ or ()]
        details += function.__defaults__ or ()
        if function.__name__ == "<lambda>":
            code = function.__code__
            details += [code.co_code.hex(), code.co_names, *code.co_consts]
    name = name or type(function).__qualname__
    plain = [d.tolist() if isinstance(d, np.ndarray) else d for d in details if is_plain(d)]
    return f"{name}#{hashlib.sha256(repr(plain).encode()).hexdigest()[:8]}" if plain else name
