"""A subclass's attributes through a replay.

An attribute that only the user sets is replayed as it was then. One that the subclass's methods
write, such as an adaptive R or a count, depends on the readings before it. So each belief carries
the attributes as the methods left them, and a replay works those out again.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.checkpoint import same
from ...core.errors import InputError
from ...core.quick_checks import covariance, matrix
from ..engine.equations import Equations
from ..engine.methods import RESULTS, Outcome, is_setting, settings_of
from ..engine.snapshots import CONTAINERS, fresh, identical, is_plain
from ..engine.state import FilterState


class Attributes:
    """Decides which attributes each run of a method sees.

    Attributes
    ----------
    derived : list of str
        The names that the subclass's methods have written so far.
    """

    def __init__(self, state: FilterState) -> None:
        self._state, self._kf = state, state.kf
        self._settings: dict[str, Any] = {}
        self.derived: list[str] = []

    def now(self) -> tuple[dict[str, Any], tuple[str, ...]]:
        """Return the `settings` and `edited` for a new record."""
        self._settings = settings = settings_of(self._kf, self._settings)
        carried, report = self._newest(), self._state.report
        edited = [n for n, value in settings.items() if not identical(carried.get(n, ...), value)]
        if report is not None and report[2] is None:  # update(None) has cleared these
            cleared = {name: fresh(getattr(self._kf, name)) for name in ("y", "z")}
            return {**settings, **cleared}, (*edited, *cleared)
        return settings, tuple(edited)

    def at_start(self) -> dict[str, Any]:
        """Return what the first belief of a history carries."""
        results = {name: fresh(value) for name, value in vars(self._kf).items() if name in RESULTS}
        return {**settings_of(self._kf, self._settings), **results}

    def seen_by(self, record: Any, belief: Any) -> dict[str, Any]:
        """Return the attributes for the method that takes `belief` through a step or a sensor."""
        if record.edited is None or belief.attributes is None:
            return record.settings
        names = RESULTS.union(self.derived).difference(record.edited)
        return record.settings | {n: v for n, v in belief.attributes.items() if n in names}

    def not_yet_made(self, seen: dict[str, Any]) -> list[str]:
        """Return the numbers and arrays that the methods have made only since."""
        held = vars(self._kf)
        return [
            name
            for name in self.derived
            if name not in seen
            and is_plain(held.get(name))
            and type(held.get(name)) not in CONTAINERS
        ]

    def left_by(self, after: Outcome, seen: dict[str, Any]) -> dict[str, Any]:
        """Return what the belief carries that a method has made."""
        carried = dict(seen)
        for name, value in after.written.items():
            carried.pop(name, None)
            if is_setting(name, value):
                carried[name] = fresh(value)
                if name not in self.derived:
                    self.derived = [*self.derived, name]
        return carried | {name: fresh(after.attributes[name]) for name in after.changed & RESULTS}

    def to_show(self, belief: Any) -> dict[str, Any]:
        """Return the derived attributes that a new belief changes, unless the user has set them."""
        held, before, after = vars(self._kf), self._newest(), belief.attributes or {}
        return {
            name: fresh(after[name])
            for name in self.derived
            if name in after
            and identical(held.get(name, ...), before.get(name, ...))
            and not identical(held.get(name, ...), after[name])
        }

    def _newest(self) -> dict[str, Any]:
        timeline = self._state.timeline
        return {} if timeline is None else timeline.last.posterior.attributes or {}


def rederived(record: Any, then: dict[str, Any], seen: dict[str, Any], own: Equations) -> Any:
    """Return a step or a sensor with the matrices now `seen`, for those that it took `then`."""

    def read(name: str, value: Any, like: Any) -> Any:
        if name in ("F", "H"):
            return matrix(name, value, *np.shape(like))
        return (own.read_Q if name == "Q" else covariance)(name, value, len(like))

    for name in ("F", "Q", "H", "R"):
        taken = getattr(record, name, None)
        if isinstance(taken, np.ndarray) and name in then and not identical(then[name], seen[name]):
            try:
                is_attribute = same(taken, read(name, then[name], taken))
            except InputError:
                is_attribute = False  # the call brought its own
            if is_attribute:
                record = record._replace(**{name: read(name, seen[name], taken)})
    return record
