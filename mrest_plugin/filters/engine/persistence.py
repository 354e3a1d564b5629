"""A filter's state in a checkpoint, a pickle or a copy."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ...core import checkpoint
from ...core.timeline import Timeline
from .engine import Engine
from .saved_functions import Awaited, describer, picklable, restorer
from .snapshots import is_plain

# These describe the functions of the filter that loads, and so are not part of a saved state.
_ABOUT_FUNCTIONS = ("vectorized", "fx", "hx", "x_mean", "z_mean")
# A filter has these as attributes of its own only once they are set.
_OPTIONAL = ("gate", "Qc", "variance_scales")


def save_state(engine: Engine, path: checkpoint.FilePath) -> None:
    """Write the history, the engine's fields, and every attribute of plain data."""
    kf, state, equations = engine.kf, engine.state, engine.equations
    attributes = {
        name: value
        for name, value in vars(kf).items()
        if name not in _ABOUT_FUNCTIONS and (name == "z" or is_plain(value))
    }
    fields = _exported(engine, whole=False)
    contents = {
        # A write to x or P since the last call is among the attributes.
        "timeline": None if state.timeline is None else state.timeline.state(),
        "report": state.report,
        "attributes": {**attributes, **fields},
        "hidden": {name: attributes[name] for name in fields if name in attributes},
    }
    describe = describer(kf, state.timeline or ())
    checkpoint.save(
        path, equations.configuration(), contents, records=equations.records, describe=describe
    )


def load_state(
    engine: Engine, path: checkpoint.FilePath, functions: Iterable[Any] | Mapping[str, Any]
) -> None:
    """Carry on from a file that `save_state` wrote."""
    kf, state, equations = engine.kf, engine.state, engine.equations
    restore, awaited = restorer(kf, functions)
    contents = checkpoint.load(
        path, equations.configuration(), records=equations.records, restore=restore
    )
    with checkpoint.reading(path):
        timeline = contents["timeline"] and Timeline.from_state(contents["timeline"])
        saved, fields = _parted(engine, contents["attributes"], whole=False)
        kept = {name: value for name, value in vars(kf).items() if name not in _OPTIONAL}
        attributes = {**kept, **saved, **contents.get("hidden", {})}
        report = contents["report"]
    _adopt(engine, {"_continuous": None, **fields, "_awaited": awaited})
    kf.__dict__, state.timeline, state.report = attributes, timeline, report


def contents_of(engine: Engine, *, by_name: bool = False) -> dict[str, Any]:
    """Return all that the engine holds, for a copy or a pickle.

    With `by_name`, what pickle would refuse is left out of the history; see `picklable`.
    """
    state, fields = engine.state, _exported(engine, whole=True)
    history = None if state.timeline is None else state.timeline.state()
    if history and by_name:
        fields["_awaited"] = awaited = Awaited(state.awaited)
        history["entries"] = picklable(history["entries"], awaited)
    return {"fields": fields, "history": history, "report": state.report}


def restore_contents(engine: Engine, contents: dict[str, Any]) -> None:
    """Make a new engine hold what `contents_of` returned."""
    state, history = engine.state, contents["history"]
    _adopt(engine, contents["fields"])
    state.timeline, state.report = history and Timeline.from_state(history), contents["report"]
    state.configured = True


def restore_first_release(engine: Engine, pickled: tuple[Any, ...]) -> None:
    """Take a pickle of release 0.1.0, where the engine's fields were attributes of the filter."""
    mixed, timeline, report = pickled
    attributes, fields = _parted(engine, mixed, whole=True)
    vars(engine.kf).update(attributes)
    history = timeline and timeline.state()
    restore_contents(engine, {"fields": fields, "history": history, "report": report})


def _places(engine: Engine, whole: bool) -> Iterator[tuple[str, Any, str]]:
    """Yield each stored field's key, its holder, and its name there."""
    holders: list[tuple[Any, tuple[str, ...], tuple[str, ...]]] = [
        (engine.state, ("t0", "first_dt", "max_delay", "continuous"), ("channels", "awaited")),
        *((e, e.saved, e.built) for e in dict.fromkeys((engine.own, engine.equations))),
    ]
    for holder, saved, built in holders:
        for name in saved + built if whole else saved:
            yield f"_{name}", holder, name


def _exported(engine: Engine, whole: bool) -> dict[str, Any]:
    return {key: getattr(holder, name) for key, holder, name in _places(engine, whole)}


def _parted(
    engine: Engine, mixed: dict[str, Any], whole: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the filter's attributes, and the engine's fields that were stored among them."""
    attributes = dict(mixed)
    keys = [key for key, _, _ in _places(engine, whole) if key in attributes]
    return attributes, {key: attributes.pop(key) for key in keys}


def _adopt(engine: Engine, fields: dict[str, Any]) -> None:
    for key, holder, name in _places(engine, whole=True):
        if key in fields:
            setattr(holder, name, fields[key])
