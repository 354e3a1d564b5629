"""A program written against a release keeps working: its names and arguments are all still here."""

import json

import pytest

import mrest_plugin
from tests.released_names import RECORD, parameters, resolve

RELEASED = json.loads(RECORD.read_text())


def breaks(released, now):
    """Yield each way in which a call that fitted the `released` parameters could now go wrong."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    kinds = {kind for _, kind, _ in now}
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"*{name} is gone"
        elif name not in by_name:
            yield f"{name} is gone"
        else:
            new_place, new_kind, new_default = by_name[name]
            if kind != "KEYWORD_ONLY" and (new_place, new_kind) != (place, kind):
                yield f"{name} has moved"
            if default not in ("required", new_default):
                yield f"{name} defaults to {new_default}, not {default}"
    known = {name for name, _, _ in released}
    for name, kind, default in now:
        if name not in known and not kind.startswith("VAR_"):
            if default == "required":
                yield f"{name} is new and required"
            if kind != "KEYWORD_ONLY":
                yield f"{name} is new and not keyword-only"


@pytest.mark.parametrize("owner", sorted({path.partition(":")[0] for path in RELEASED}))
def test_a_released_name_takes_the_calls_that_it_took(owner):
    value, faults = resolve(owner), []
    assert "." in owner or owner in mrest_plugin.__all__
    for path, released in RELEASED.items():
        name, _, member = path.partition(":")
        if name != owner:
            continue
        if member and member not in (*dir(value), *getattr(value, "__dataclass_fields__", ())):
            faults.append(f"{path} is gone")
        elif released is not None:
            now = parameters(getattr(value, member) if member else value)
            faults += [f"{path}: {fault}" for fault in breaks(released, now)]
    assert not faults


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, *, c=2, d=3: None, None),
        (lambda a, b=1: None, "c is gone"),
        (lambda a, *, b=1, c=2: None, "b has moved"),
        (lambda a, b=0, *, c=2: None, "b defaults to 0, not 1"),
        (lambda a, b=1, *, c=2, d: None, "d is new and required"),
        (lambda a, b=1, d=3, *, c=2: None, "d is new and not keyword-only"),
    ],
)
def test_each_kind_of_break_is_seen(changed, fault):
    released = parameters(lambda a, b=1, *, c=2: None)
    assert list(breaks(released, parameters(changed))) == ([fault] if fault else [])
