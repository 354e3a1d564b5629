"""Describes what users may rely on. `released_names.json` is that description of release 0.1.0.

A release adds its own names with ``python -m tests.released_names``. Nothing is ever taken out.
"""

import ast
import inspect
import json
import pkgutil
from importlib import import_module
from pathlib import Path

import mrest_plugin
import mrest_plugin.plants

RECORD = Path(__file__).with_suffix(".json")
NAMED_IN_THE_MANUAL = ["analysis.consistency.error_consistency"]


def parameters(function):
    """Return [name, kind, default] for each. Only a literal default is spelt out."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, int | float | str | tuple | None) else "optional"

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in found]


def members(cls):
    """Return the public members that the package gives a class, with the methods' parameters."""
    found = {}
    for owner in reversed(cls.__mro__):
        if owner.__module__.startswith("mrest_plugin"):
            for name in (*vars(owner), *vars(owner).get("__dataclass_fields__", ())):
                if not name.startswith("_") or name == "__init__":
                    member = getattr(cls, name, None)
                    is_method = inspect.isfunction(member) or inspect.ismethod(member)
                    found[name] = parameters(member) if is_method else None
    return found


def defined_in(module):
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            names = (n for n in ast.walk(node) if isinstance(n, ast.Name))
            yield from (name.id for name in names if isinstance(name.ctx, ast.Store))


def resolve(path):
    module, _, name = f"mrest_plugin.{path}".rpartition(".")
    return getattr(import_module(module), name)


def describe():
    paths = [*mrest_plugin.__all__, *NAMED_IN_THE_MANUAL]
    for plant in pkgutil.iter_modules(mrest_plugin.plants.__path__):
        names = defined_in(import_module(f"mrest_plugin.plants.{plant.name}"))
        paths += [f"plants.{plant.name}.{name}" for name in names if not name.startswith("_")]
    found = {}
    for path in paths:
        value = resolve(path)
        found[path] = parameters(value) if inspect.isfunction(value) else None
        if inspect.isclass(value):
            found.update({f"{path}:{name}": given for name, given in members(value).items()})
    return found


if __name__ == "__main__":
    entries = describe() | (json.loads(RECORD.read_text()) if RECORD.exists() else {})
    lines = [f"{json.dumps(path)}: {json.dumps(entries[path])}" for path in sorted(entries)]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
