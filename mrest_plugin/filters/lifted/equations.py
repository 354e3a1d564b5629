"""The lifted filter's equations. An instant is a frame, and its sensor is its `Frame`."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ...core import gaussian
from ...core.checkpoint import same
from ...core.checks import Array
from ...core.errors import InputError
from ..engine.equations import Equations
from ..engine.filterpy_internals import fading
from ..engine.records import RECORDS, Call, Correction, Instant
from ..engine.snapshots import Checked
from ..engine.state import FilterState
from .frames import FRAME_RECORDS, FixedGain, Frame, FrameBelief, FrameStep, JointModel


class LiftedEquations(Equations):
    """Reads the filter's attributes into frames. The algebra of a frame is the `JointModel`'s."""

    kind = "lifted Kalman filter"
    records = (*RECORDS, *FRAME_RECORDS)
    built = ("model",)
    clears_y_on_none = True
    model: JointModel

    def __init__(self, state: FilterState) -> None:
        super().__init__(state)
        self._Q = Checked("Q", lambda _, Q, model: model.disturbance(Q))
        self._R = Checked("R", lambda _, R, model: model.lifted.sensor_covariance(R))
        self._u = Checked("u", lambda name, u, model: model.lifted_input(name, u))
        self._fixed: tuple[Any, Any, Any, Any] = None, None, None, None

    def advance(self, belief: Any, step: Any, time: float, earlier: Array | None = None) -> Any:
        return self.model.advance(belief, step)

    def fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        return self.model.fuse(belief, call.readings, call.sensor)

    def slope(self, belief: Any, instant: Instant) -> Array:
        """Regress the next state on this one. Readings tie x to w, so that is more than A."""
        n, A = self.model.states, self.model.lifted.A
        if belief.joint is None:
            return A
        return A + gaussian.gain(belief.joint[n : 2 * n, :n], belief.P)

    def slope_from(self, before: Instant, instant: Instant) -> Array:
        return self.slope(before.fused, instant)  # w holds the frame's jumps

    def input_sizes(self) -> Collection[int]:
        size = self.model.B.shape[1]
        return size, size // len(self.model.lifted.input_times)

    def frame(self, u: Array | None, Q: Any = None) -> Frame:
        """Return a frame with the noise covariances as they now are."""
        kf, model = self.kf, self.model
        disturbance, R = self._Q.of(kf.Q if Q is None else Q, model), self._R.of(kf.R, model)
        return Frame(disturbance, R, u, self.fixed_gain(disturbance, R) if kf.steady else None)

    def fixed_gain(self, disturbance: Array, R: Array) -> FixedGain:
        if (fade := fading(self.kf)) != 1.0:
            raise InputError(f"alpha must be 1 for a steady state, got {fade**0.5:g}")
        model, known_disturbance, known_R, _ = self._fixed
        if not (model is self.model and same(known_disturbance, disturbance) and same(known_R, R)):
            self._fixed = self.model, disturbance, R, self.model.fixed_gain(disturbance, R)
        return self._fixed[3]

    def lifted_input(self, u: Any) -> Array | None:
        return None if u is None else self._u.of(u, self.model)

    def step(self, u: Array | None, Q: Any) -> FrameStep:
        frame = self.frame(np.zeros(self.model.B.shape[1]) if u is None else u, Q)
        return FrameStep(self.model.lifted.frame, None, frame, fading(self.kf))

    def sensor(self, step: Any, previous: Any) -> Any:
        return self.frame(None if previous is None else previous.u)

    def call(self, z: Any, R: Any, sensor: Any, options: Any) -> Call:
        kf, lifted = self.kf, self.model.lifted
        if R is None or (same(R, kf.R) and same(self.frame(None).R, sensor.R)):
            R = None
        elif isinstance(R, list | tuple | np.ndarray) and np.shape(R)[:1] == (len(kf.channels),):
            R = lifted.sensor_covariance(R)
        return Call(self.state.channels.parse(z, R), sensor, kf.dim_z)

    def alike(self, a: Any, b: Any) -> bool:
        return same(a.R, b.R)  # the engine keeps the rest the same within a frame

    def first_belief(self, x: Array, P: Array, time: float) -> Any:
        # After a write to x alone, what the frame's readings said of its disturbance still holds.
        timeline = self.state.timeline
        if timeline is not None and P is timeline.last.posterior.P:
            return timeline.last.posterior._replace(x=x)
        return FrameBelief(x, P)

    def configuration(self) -> dict[str, Any]:
        lifted = self.model.lifted
        return {
            **super().configuration(),
            **dict(zip("ABCD", lifted.continuous[:4], strict=True)),
            "input_times": lifted.input_times.tolist(),
            "output instants": lifted.entry_times.tolist(),
            "outputs read": lifted.entry_outputs.tolist(),
            "disturbance": lifted.disturbance,
        }
