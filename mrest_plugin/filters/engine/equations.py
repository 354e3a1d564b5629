"""What a filter's mathematics must supply to the engine, and what it may leave as it is."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core import gaussian
from ...core.checkpoint import same
from ...core.checks import Array
from ...core.errors import InputError
from ...core.jumps import Jump, combined
from ...core.quick_checks import covariance
from .functions import UserFunction
from .records import RECORDS, Belief, Call, Continuous, Correction, Instant
from .snapshots import fresh
from .state import FilterState


class Equations:
    """One filter's mathematics, as functions of records that are never modified.

    `step`, `sensor` and `call` read the filter's attributes and a call's arguments into records.
    `advance`, `fuse` and `slope` compute from records alone, so that a replay gives what the first
    pass gave. `first_belief` is the one way from attributes to a belief, and `shown` the way back.
    """

    kind = "filter"  # its name in a checkpoint
    records: tuple[type, ...] = RECORDS
    saved: tuple[str, ...] = ()  # own attributes that a checkpoint holds
    built: tuple[str, ...] = ()  # those that the constructor sets, which only a copy needs
    clears_y_on_none = False
    tells_steps_by_time = False
    takes_long_states = False  # whether `LaggedEquations` can run it on more entries than `dim_x`
    keeps_members = False  # its beliefs are ensembles
    own_predict = False  # a subclass's `predict` takes the steps

    def __init__(self, state: FilterState) -> None:
        self.state, self.kf = state, state.kf

    def configure(self) -> None:
        """Take the constructor's keywords that are this filter's own."""

    # What every filter supplies.

    def step(self, *args: Any, **kwargs: Any) -> Any:
        """Return a record of the step that `predict` was asked for, with `dt` and `continuous`."""
        raise NotImplementedError

    def sensor(self, step: Any, previous: Any) -> Any:
        """Return a snapshot of the measurement model, for the instant that `step` leads to.

        `previous` is the snapshot that this instant already has, if any.
        """
        raise NotImplementedError

    def call(self, z: Any, R: Any, sensor: Any, options: Any) -> Call:
        """Return an update's arguments as a record, given its instant's sensor."""
        raise NotImplementedError

    def advance(self, belief: Any, step: Any, time: float, earlier: Array | None = None) -> Any:
        """Return the belief at `time`, after the step.

        `earlier` is the covariance that the step before predicted, for a filter that can settle.
        """
        raise NotImplementedError

    def fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        """Return the belief after one layer of readings, the instant's `layer`-th."""
        raise NotImplementedError

    def slope(self, belief: Any, instant: Instant) -> Array:
        """Return the Jacobian of the step from `belief` to `instant`, or what stands in for it."""
        raise NotImplementedError

    def part(self, step: Any, dt: float) -> Any:
        """Return a step with another length. Only a filter with `set_continuous` needs this."""
        raise NotImplementedError

    def input_sizes(self) -> Collection[int]:
        """Return the numbers of entries that a step's `u` may have, if they are known."""
        shape = np.shape(getattr(self.kf, "B", 0))
        return (shape[1] if len(shape) == 2 else 1,) if shape else ()

    # Jumps.

    def jump(self, belief: Any, jump: Jump, time: float) -> Any:
        """Return the belief after a jump."""
        return Belief(jump.mean(belief.x), jump.covariance(belief.P))

    def slope_from(self, before: Instant, instant: Instant) -> Array:
        """Return the `slope` from the state that the readings of `before` saw, over its jumps."""
        F = self.slope(before.posterior, instant)
        return F * combined(before.jumps).scale if before.jumps else F

    # Between beliefs and attributes.

    def first_belief(self, x: Array, P: Array, time: float) -> Any:
        """Return the belief that a history starts with."""
        return Belief(x, P)

    def shown(self, instant: Instant, updated: bool) -> dict[str, Any]:
        """Return the attributes that show the newest instant, after a predict or an update."""
        belief = instant.posterior
        x, P = belief.x, belief.P
        if self.kf.x.ndim == 2:
            x = x[:, None]
        if updated:
            return {"x": x.copy(), "P": P.copy(), "x_post": x.copy(), "P_post": P.copy()}
        return {"x": x.copy(), "P": P.copy(), "x_prior": x.copy(), "P_prior": P.copy()}

    def written(self, belief: Any, updating: bool) -> str | None:
        """Return the name of an attribute that no longer shows the belief."""
        kf = self.kf
        try:
            if kf.x.tobytes() != belief.x.tobytes():
                return "x"
            return "P" if kf.P.tobytes() != belief.P.tobytes() else None
        except AttributeError:  # it is no array now
            return "P" if isinstance(kf.x, np.ndarray) else "x"

    def members_left(self, x: Array, P: Array, time: float) -> Array | None:
        """Return the points that a subclass's method has left beside `x` and `P`, if any."""
        return None

    def shaped(self, x: Array) -> Array:
        """Return a flat vector in the layout of the user's `x`."""
        return x[:, None] if self.kf.x.ndim == 2 else x

    # The user's `project`.

    def project(self, x: Array, time: float) -> Array:
        return UserFunction("project", self.kf.project, time).vector(self.shaped(x), len(x))

    def projected(self, belief: Any, time: float) -> Any:
        return belief._replace(x=self.project(belief.x, time))

    # The calls of one instant.

    def alike(self, a: Any, b: Any) -> bool:
        """Return whether the readings of two sensors can be fused jointly."""
        return same(a, b)

    def must_follow(self, instant: Instant, call: Call) -> bool:
        """Return whether a call goes after the instant's others, though it has the same sensor."""
        return False

    def sample_time(self, call: Call, arrival: float) -> float:
        """Return the time of the state that a call at the instant `arrival` measures."""
        return arrival

    # Hindsight.

    def smoothed(self, instants: Sequence[Instant]) -> list[tuple[Array, Array]]:
        """Return the Rauch-Tung-Striebel means and covariances, newest first."""
        later = instants[-1]
        results = [(later.fused.x, later.fused.P)]
        # Changes are summed, not taken as differences of states, which an angle's wrap would spoil.
        change = np.zeros(len(later.posterior.x))
        for instant in instants[-2::-1]:
            belief = instant.fused
            shift = sum((correction.shift for correction in later.corrections), change)
            cross = belief.P.dot(self.slope_from(instant, later).T)
            change, P = gaussian.smooth_step(belief.P, cross, later.prior.P, shift, results[-1][1])
            x = self.moved(belief.x, change, instant.time)
            results.append((x if self.kf.project is None else self.project(x, instant.time), P))
            later = instant
        return results

    def moved(self, x: Array, change: Array, time: float) -> Array:
        return x + change

    # The process noise, and a continuous model.

    def read_Q(self, name: str, value: Any, size: int) -> Array:
        """Return the attribute `Q` as a matrix."""
        return covariance(name, value, size)

    def discrete_attributes(self, model: Continuous, dt: float) -> dict[str, Any]:
        """Return the attributes that describe a step of a continuous model."""
        return {"Q": model.Qc * dt}

    def adopt_continuous(self, model: Continuous) -> Continuous:
        attributes = self.discrete_attributes(model, self.state.length())
        self.state.continuous = model = replace(model, attributes=attributes)
        vars(self.kf).update(fresh(attributes), Qc=model.Qc.copy())
        return model

    def continuous_model(self) -> Continuous | None:
        """Return the continuous model, with the `Qc` that the filter now has."""
        kf, model = self.kf, self.state.continuous
        if model is None:
            return None
        for name, value in model.attributes.items():
            if not _unchanged(getattr(kf, name), value):
                raise InputError(
                    f"{name} was changed after set_continuous, which derives it; "
                    "call set_continuous again with the new model"
                )
        if _unchanged(kf.Qc, model.Qc):
            return model
        return self.adopt_continuous(replace(model, Qc=covariance("Qc", kf.Qc, kf.dim_x)))

    # Stored states.

    def configuration(self) -> dict[str, Any]:
        """Return what a filter must have in common with the one whose state it loads."""
        return {
            "estimator": self.kind,
            "dim_x": self.kf.dim_x,
            "channels": self.state.channels.names,
            "dt": self.state.first_dt,
            "max_delay": self.state.longest_delay(),
            "project": "absent" if self.kf.project is None else "given",
        }


def _unchanged(value: Any, original: Array | None) -> bool:
    if isinstance(value, np.ndarray) and original is not None:
        return value.tobytes() == original.tobytes()
    return value is original
