"""Runs a subclass's method, which works on the filter's attributes, as it would have run then."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array
from .filterpy_internals import CONSTANTS, NEW_LIKELIHOOD, UNSCENTED_DT
from .functions import UserFunction
from .snapshots import LONGEST_COPIED, fresh, identical, is_plain
from .state import FilterState, Nested, Report, is_no_length

RESULTS = frozenset({"x_prior", "P_prior", "x_post", "P_post", "z", "y", "S", "SI", "K"})
"""What filterpy's calls leave behind, beside the estimate."""

_NOT_SETTINGS = frozenset(
    {"x", "P", "sigmas", "sigmas_f", "sigmas_h", *RESULTS, *NEW_LIKELIHOOD, *CONSTANTS}
)


class Outcome(NamedTuple):
    """What a subclass's method did."""

    returned: Any
    attributes: dict[str, Any]  # all of them, as it left them
    changed: set[str]  # the names of those that it assigned or changed in place
    written: dict[str, Any]  # the settings among those
    report: Report | None  # if it reached this package's update

    def left(self, role: str, name: str, shape: tuple[int, ...], time: float) -> Array:
        """Return an attribute, or raise an error if the method `role` left it unfit."""
        return left_by(role, name, self.attributes[name], shape, time)


def left_by(role: str, name: str, value: Any, shape: tuple[int, ...], time: float) -> Array:
    return UserFunction(f"{role}, in self.{name},", None, time).checked(value, shape)


def overrides(kf: Any, name: str, own: type) -> bool:
    """Return whether the filter's method `name` is another than that of the class `own`."""
    return name in kf.__dict__ or getattr(type(kf), name) is not getattr(own, name)


def has_setters(cls: type) -> bool:
    """Return whether a subclass has a say in how the estimate or another result is assigned."""
    members = (getattr(cls, name, None) for name in _NOT_SETTINGS)
    return cls.__setattr__ is not object.__setattr__ or any(
        hasattr(member, "__get__") and hasattr(member, "__set__") for member in members
    )


def is_setting(name: str, value: Any) -> bool:
    """Return whether an attribute is kept for replay. A long list is a log, and is not."""
    return name not in _NOT_SETTINGS and is_plain(value, LONGEST_COPIED)


def settings_of(kf: Any, previous: dict[str, Any]) -> dict[str, Any]:
    """Return copies of the settings. Those that are unchanged are shared with `previous`."""
    return {
        name: previous[name] if identical(previous.get(name, ...), value) else fresh(value)
        for name, value in kf.__dict__.items()
        if is_setting(name, value)
    }


def step_length(kf: Any, settings: dict[str, Any], dt: float) -> dict[str, Any]:
    """Return the attribute by which a method learns of a step of unusual length, if it is one."""
    usual = settings.get("dt", settings.get(UNSCENTED_DT, kf.dt))
    # The sum is a new object, so that ``self.dt = dt`` can be seen to be a write.
    return {} if dt == (1.0 if is_no_length(usual) else usual) else {"dt": dt + 0.0}


def run_method(
    state: FilterState,
    method: Callable[[], Any],
    settings: dict[str, Any],
    start: dict[str, Any],
    nested: Nested,
    live: bool,
    absent: Collection[str] = (),
) -> Outcome:
    """Call `method` while the filter has the `settings` and `start`, and lacks what is `absent`.

    The filter is put back as it was, whatever happens. It is the filter itself that is changed and
    not a copy, because users' functions often refer to it. Only a `live` run, which is not a
    replay, adds to the subclass's logs, and has its writes shown when the call is committed.
    """
    kf = state.kf
    held, held_state = kf.__dict__, vars(state).copy()
    copied = (np.ndarray,) if live else (np.ndarray, list, dict, set, deque)
    scratch = {
        name: copy.copy(value) if type(value) in copied else value
        for name, value in held.items()
        if name not in settings and name not in absent
    }
    scratch.update(fresh(settings))
    try:
        kf.__dict__ = scratch
        state.timeline = state.report = state.continuous = None
        state.nested, state.t0, state.live = nested, nested.time, {}
        for name, value in start.items():
            setattr(kf, name, fresh(value))
        before = scratch.copy()
        returned, report = method(), state.report
        scratch.update(x=kf.x, P=kf.P)  # a subclass's property holds them under other names
    finally:
        kf.__dict__ = held
        vars(state).update(held_state)

    given = settings | start

    def is_changed(name: str, value: Any) -> bool:
        if name not in before or value is not before[name]:
            return True
        can_change_in_place = name in given and type(value) in (np.ndarray, list, dict, deque)
        return can_change_in_place and not identical(value, given[name])

    changed = {name for name, value in scratch.items() if is_changed(name, value)}
    lent = start.keys() - {"dt"}
    written = {name: scratch[name] for name in changed - _NOT_SETTINGS - lent}
    if live:
        state.written = {**(state.written or {}), **written}
    return Outcome(returned, scratch, changed, written, report)
