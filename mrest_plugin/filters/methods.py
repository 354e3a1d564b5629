"""Runs a subclass's method, which works on the filter's attributes, as it would have run then."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.checkpoint import same
from ..core.checks import Array
from .filterpy_internals import CONSTANTS, NEW_LIKELIHOOD
from .functions import UserFunction
from .snapshots import frozen, is_plain

_RESULTS = frozenset(
    {"x", "P", "x_prior", "P_prior", "x_post", "P_post", "z", "y", "S", "SI", "K"}
    | {"sigmas", "sigmas_f", "sigmas_h", "_max_delay", "_t0", "_nested", "_layer", "_continuous"}
    | NEW_LIKELIHOOD.keys()
    | CONSTANTS
)
# A longer list is a log that the subclass keeps, which cannot be copied at every step.
_LONGEST_SETTING = 64


def overrides(kf: Any, name: str, own: type) -> bool:
    """Return whether the filter's method `name` is another than that of the class `own`."""
    return name in kf.__dict__ or getattr(type(kf), name) is not getattr(own, name)


def settings_of(kf: Any) -> dict[str, Any]:
    """Return copies of the attributes that a method may depend on: those of numbers and text."""
    previous = kf._memo.get("settings", {})
    kf._memo["settings"] = settings = {
        name: previous[name] if _identical(previous.get(name), value) else frozen(value)
        for name, value in kf.__dict__.items()
        if name not in _RESULTS and is_plain(value, _LONGEST_SETTING)
    }
    return settings


def run_method(
    kf: Any,
    settings: dict[str, Any],
    start: dict[str, Any],
    method: Callable[[], Any],
    live: bool = False,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Call `method` while the filter has the `settings`, and then the attributes in `start`.

    The filter is put back as it was, whatever happens. It is the filter itself that is changed and
    not a copy, because users' functions often refer to it. Only a `live` call, which is not a
    replay, may add to the subclass's logs.

    Returns
    -------
    after : dict
        All attributes, as the method left them. Under ``"_returned"`` is its result, and under
        ``"_report"`` a report if it reached this package's update.
    written : dict
        The subclass's attributes that it changed, for the caller to show if the call was live.
    """
    held = kf.__dict__, kf._timeline, kf._report
    scratch = {
        name: value.copy() if type(value) in (list, dict, np.ndarray) else value
        for name, value in held[0].items()
        if name not in settings
    }
    if live:
        scratch.update({k: v for k, v in held[0].items() if type(v) in (list, dict)})
    scratch.update(frozen(settings), _nested=True, _continuous=None)
    try:
        kf.__dict__, kf._timeline, kf._report = scratch, None, None
        for name, value in start.items():
            setattr(kf, name, frozen(value))
        before = {**scratch, **{k: frozen(v) for k, v in scratch.items() if k in settings}}
        returned = method()
        report = kf._report
    finally:
        kf.__dict__, kf._timeline, kf._report = held
    written = {
        name: value
        for name, value in scratch.items()
        if live
        and name not in _RESULTS
        and name not in start
        and (name not in before or not _kept(before[name], value))
    }
    return {**scratch, "_report": report, "_returned": returned}, written


def left_by(role: str, after: dict[str, Any], name: str, shape: Any, time: float) -> Array:
    """Return an attribute that a method has set, or raise an error if it is unfit."""
    return UserFunction(f"{role}, in self.{name},", None, time).checked(after[name], shape)


def _identical(copy: Any, value: Any) -> bool:
    return (
        type(copy) is type(value) is np.ndarray
        and (copy.shape, copy.dtype) == (value.shape, value.dtype)
        and copy.tobytes() == value.tobytes()
    )


def _kept(before: Any, after: Any) -> bool:
    if before is after or _identical(before, after):
        return True
    return (
        type(before) is type(after) and is_plain(before) and is_plain(after) and same(before, after)
    )
