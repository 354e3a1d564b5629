"""One live step, and what is done when a reading or the step itself goes wrong."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from ...core.checks import Array
from ...core.jumps import Jump
from ..drivers.protocol import Batch, Driver, Step
from ..schedule import Grid, Reading, Screen, batches_of
from .held import HeldInputs
from .inbox import JUMP, Delivery, Inbox
from .unused import UnusedList, logger


class Stepper:
    """Moves what is due from the inbox to the estimator. For one thread at a time.

    Attributes
    ----------
    steps : int
        How many have been taken; -1 until the readings of the start are handed over.
    failed : bool
        Whether the last step went wrong, or the next one cannot be taken.
    """

    def __init__(self, driver: Driver, inbox: Inbox, held: HeldInputs, unused: UnusedList) -> None:
        self.steps, self.failed = -1, False
        self._driver, self._inbox, self._held, self._unused = driver, inbox, held, unused
        self._grid, self._channels = Grid(driver.t0, driver.dt), driver.channels
        self._batches: list[Batch] = []  # out of the inbox, and not yet with the estimator
        self._jumps: list[Delivery] = []  # likewise
        self._first_u: Array | None = None
        self._last_u: Array | None = None
        self._obstacle: str | None = None
        driver.guard = self._guard

    def step(self) -> bool:
        """Take the next step, and return whether that was possible."""
        step, held = self.steps + 1, self._held
        if self._inbox.next_step == step:  # else this step has been tried before
            if step == 0 and (missing := self._find_first_inputs()):
                return self._blocked(f"there is no value yet of the inputs {missing}")
            self._collect(step)
        self._add_jumps([jump for jump in self._jumps if self._driver.belongs_before_step(jump.t)])
        try:
            self._move(step) if step else self._begin()
        except Exception as error:
            return self._blocked(_described(error), error)
        self._add_jumps(self._jumps)
        self.steps, self._batches, self._obstacle = step, [], None
        held.forget_before(self._grid.time(step))
        return True

    def state(self) -> dict[str, Any]:
        """Return what `restore` needs, for a checkpoint."""
        held = {name: list(map(tuple, rows)) for name, rows in self._held.rows.items()}
        inputs = {"held": held, "first_u": self._first_u, "last_u": self._last_u}
        due = {"batches": self._batches, "jumps": self._jumps}
        return {"steps": self.steps, "failed": self.failed, **due, **inputs}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps, self.failed, self._batches = state["steps"], state["failed"], state["batches"]
        self._jumps = state.get("jumps", [])
        for name, rows in state["held"].items():
            for row in rows:
                self._held.add(name, *row)
        self._first_u, self._last_u = state["first_u"], state["last_u"]
        if self.steps >= 0:  # a late reading of the start may depend on the first input
            self._driver.begin((), self._first_u)

    def _collect(self, step: int) -> None:
        screen, readings = Screen(self._driver, self._driver.max_delay), []
        for entry in sorted(self._inbox.take(), key=attrgetter("delivery.t", "due")):
            channel, t, value, variance, _, _ = entry.delivery
            if channel in self._held.rows and not entry.withdraws:
                self._held.add(channel, t, entry.due, value)
            if channel == JUMP and (reason := screen.reason_of_jump(t, step)):
                self._unused.add_at(t, channel, value, reason)
            elif channel == JUMP:
                self._jumps.append(entry.delivery)
            if channel not in self._channels:
                continue
            if entry.withdraws:
                self._retract(entry.delivery)
            elif reason := screen.reason(t, step, channel):
                self._unused.add_at(t, channel, value, reason)
            else:
                readings.append(Reading(t, channel, value, variance))
        self._batches = batches_of(readings)

    def _add_jumps(self, jumps: list[Delivery]) -> None:
        self._jumps = [other for other in self._jumps if other not in jumps]
        for channel, t, fields, *_ in jumps:
            try:
                self._driver.add_jump(self._grid.snapped(t), Jump(*map(np.array, fields)))
            except Exception as error:
                self._unused.add_at(t, channel, fields, _described(error))

    def _retract(self, delivery: Delivery) -> None:
        channel, t, value = delivery[:3]
        try:
            self._driver.retract(channel, t, value)
        except Exception as error:
            self._unused.add_at(t, channel, value, f"its withdrawal failed: {_described(error)}")

    def _find_first_inputs(self) -> list[str]:
        """Let an input's first value stand for the time before it. Return those that have none."""
        for name in self._held.missing():
            if entry := self._inbox.first_of(name):
                if entry.step:
                    logger.warning("input %s has no value at the start: its first is taken", name)
                self._held.add(name, -np.inf, -np.inf, entry.delivery.value)
        return self._held.missing()

    def _begin(self) -> None:
        self._first_u = self._held.after(self._grid, 0)
        self._driver.begin(self._batches, self._first_u)
        self.failed = False

    def _move(self, step: int) -> None:
        """Step with all that is due. Failing that, do without the readings or the new input."""
        u = self._held.after(self._grid, step - 1)
        next_u = self._held.after(self._grid, step) if self._driver.framed else None
        error = self._attempt(Step(self._batches, u, next_u))
        if error is None:
            self._last_u = u
            return
        reason = f"the step failed with it: {_described(error)}"
        if self._batches and self._attempt(Step((), u, next_u)) is None:
            self._last_u = u
            for batch in self._batches:
                self._set_aside(batch, reason)
        elif u is not None and self._attempt_with_last_input(u, next_u):
            self._unused.add_at(self._grid.time(step - 1), "u", np.ravel(u).tolist(), reason)
        else:
            raise error
        self.failed = True

    def _attempt_with_last_input(self, u: Array, next_u: Array | None) -> bool:
        if self._last_u is None or np.array_equal(u, self._last_u):
            return False
        return self._attempt(Step(self._batches, self._last_u, next_u)) is None

    def _attempt(self, step: Step) -> Exception | None:
        """Return the error that kept the estimator from moving on, if any."""
        driver = self._driver
        try:
            driver.step(step)
        except Exception as error:
            if driver.t < self._grid.time(self.steps + 0.5):
                return error
            logger.warning("a step ended with %s", _described(error))  # a warning, made an error
        self.failed = driver.step_failed()
        return None

    def _guard(self, give: Callable[[Batch], None], batch: Batch) -> None:
        """Hand a batch over, once only, so that a reading that is refused harms no other."""
        self._batches = [other for other in self._batches if other is not batch]
        try:
            give(batch)
        except Exception as error:
            if len(batch.z) == 1:
                self._set_aside(batch, _described(error))
                return
            for name, value in batch.z.items():
                variances = {name: batch.variances[name]} if name in batch.variances else {}
                self._guard(give, Batch(batch.t, {name: value}, variances))
        else:
            for name in batch.z.keys() & self._driver.last_rejected():
                self._unused.add_at(batch.t, name, batch.z[name], "refused by the gate")

    def _set_aside(self, batch: Batch, reason: str) -> None:
        for name, value in batch.z.items():
            self._unused.add_at(batch.t, name, value, reason)

    def _blocked(self, obstacle: str, error: Exception | None = None) -> bool:
        if obstacle != self._obstacle:  # once, however often it is tried
            level = logger.error if error else logger.warning
            level("the next step cannot be taken, and waits: %s", obstacle, exc_info=error)
        self._obstacle, self.failed = obstacle, True
        return False


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
