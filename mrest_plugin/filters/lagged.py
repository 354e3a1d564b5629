"""A filter on a discrete do-mpc model whose readings depend on the state before their step.

The filter's own equations are run on the long state of `LaggedFunctions`. A belief shows the
model's state, as the filter's attributes do, and carries the long one as its `whole`.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, UnscentedKalmanFilter

from ..core import gaussian
from ..core.checks import Array
from ..core.errors import MrestWarning
from ..core.jumps import Jump
from .engine.engine import Engine
from .engine.filterpy_internals import resized_points
from .engine.records import Belief, Call, Correction, Instant

_READ_AT_THE_END = (
    "do-mpc reads a discrete model's algebraic states as they were before the step, but {} reads "
    "them after it; make them states of the model to have do-mpc's timing"
)


def follow_model(engine: Engine) -> None:
    """Run `LaggedEquations` around the filter's own, if its do-mpc model needs that."""
    model = engine.kf.model_functions
    if model is None or not model.lagged_states or isinstance(engine.equations, LaggedEquations):
        return
    if engine.equations is engine.own and engine.own.takes_long_states:
        equations: Any = LaggedEquations(engine)
        engine.equations = equations
    else:
        message = _READ_AT_THE_END.format(type(engine.kf).__name__)
        warnings.warn(message, MrestWarning, stacklevel=3)


class LaggedEquations:
    """Stands in for a filter's `Equations`, and leaves to them all that is not defined here."""

    saved = built = ()

    def __init__(self, engine: Engine) -> None:
        from ..models.dompc.lagged import LaggedFunctions  # only here, because it imports CasADi

        self._engine, self._kf, self._own = engine, engine.kf, engine.own
        self._model, self._size = LaggedFunctions(engine.kf.model_functions), engine.kf.dim_x

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def first_belief(self, x: Array, P: Array, time: float) -> Any:
        """After a write to the estimate, the state before stays as it was given the present one."""
        belief, timeline = self._own.first_belief(x, P, time), self._own.state.timeline
        old = None if timeline is None else timeline.last.posterior.whole
        if old is None:
            return belief
        n = self._size
        G = np.vstack([np.eye(n), gaussian.gain(old.P[n:, :n], old.P[:n, :n])])
        mean = old.x + G.dot(belief.x - old.x[:n])
        spread = old.P + G.dot(belief.P - old.P[:n, :n]).dot(G.T)
        mean[:n], spread[:n, :n], members = belief.x, belief.P, None  # without the rounding
        if old.members is not None:
            if old.members[:, :n].shape != belief.members.shape:
                return belief
            members = old.members + (belief.members - old.members[:, :n]).dot(G.T)
        return belief._replace(whole=Belief(mean, spread, members))

    def advance(self, belief: Any, step: Any, time: float, earlier: Array | None = None) -> Any:
        if not self._own.is_modelled(step.fx) or step.attributes is not None or step.FJacobian:
            warnings.warn(_READ_AT_THE_END.format("a step by your own function"), MrestWarning, 2)
            return self._own.advance(belief, step, time)
        if isinstance(self._kf, ExtendedKalmanFilter):
            self._own.advance(belief, step, time)  # for the attribute F
        whole, long_step = self._whole(belief), self._long_step(step)
        return self._shown(self._long_equations().advance(whole, long_step, time))

    def fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        whole, n = self._whole(belief), self._size
        after, made = self._long_equations().fuse(whole, self._long_call(call), time, layer)
        cross = made.cross if made.H is None else whole.P.dot(made.H.T)
        made = made._replace(K=made.K[:n], shift=made.shift[:n], H=None, cross=cross[:n])
        return self._shown(after), made

    def jump(self, belief: Any, jump: Jump, time: float) -> Any:
        long_jump = jump.padded(self._model.dim_x)
        return self._shown(self._long_equations().jump(self._whole(belief), long_jump, time))

    def projected(self, belief: Any, time: float) -> Any:
        return self._shown(self._long_equations().projected(self._whole(belief), time))

    def smoothed(self, instants: Sequence[Instant]) -> list[tuple[Array, Array]]:
        """Filter again on the long state, since the history keeps only part of each correction."""
        engine, n = copy.copy(self._engine), self._size
        engine.equations = self._long_equations()
        again: list[Instant] = []
        for instant in instants:
            jumps = tuple(jump.padded(self._model.dim_x) for jump in instant.jumps)
            if not again:
                after, before = self._whole(instant.posterior), self._whole(instant.fused)
                again.append(instant._replace(posterior=after, jumps=jumps, before_jumps=before))
                continue
            calls = tuple(map(self._long_call, instant.calls))
            long = instant._replace(step=self._long_step(instant.step), calls=calls, jumps=jumps)
            again.append(engine.recomputed(again[-1], long))
        return [(x[:n], P[:n, :n]) for x, P in engine.equations.smoothed(again)]

    def _whole(self, belief: Belief) -> Belief:
        if belief.whole is not None:
            return belief.whole
        E, members = self._model.lengthen, None
        if belief.members is not None and not isinstance(self._kf, UnscentedKalmanFilter):
            members = belief.members.dot(E.T)
        return Belief(E.dot(belief.x), E.dot(belief.P).dot(E.T), members)

    def _shown(self, whole: Belief) -> Belief:
        n = self._size
        members = None if whole.members is None else whole.members[:, :n].copy()
        return Belief(whole.x[:n], whole.P[:n, :n].copy(), members, whole=whole)

    def _long_equations(self) -> Any:
        """Return the filter's equations, on a stand-in for it that has the long state."""
        kf, size = self._kf, self._model.dim_x
        changed = {"x": np.zeros(size), "dim_x": size, "model_functions": self._model}
        if kf.project is not None:
            changed["project"] = self._long_project
        if isinstance(kf, UnscentedKalmanFilter):
            points = resized_points(kf.points_fn, size)
            changed |= {"points_fn": points, "Wm": points.Wm, "Wc": points.Wc}
        equations = copy.copy(self._own)
        equations.kf = object.__new__(type(kf))
        vars(equations.kf).update(vars(kf), **changed)
        return equations

    def _long_project(self, x: Array) -> Array:
        return np.append(self._kf.project(x[: self._size]), x[self._size :])

    def _long_step(self, step: Any) -> Any:
        Q = np.pad(step.Q, (0, self._model.dim_x - self._size))
        return step._replace(fx=self._model.step, Q=Q, FJacobian=None, attributes=None)

    def _long_call(self, call: Call) -> Call:
        sensor = call.sensor
        if self._own.is_modelled(sensor.hx):
            return call._replace(sensor=sensor._replace(hx=self._model.output, HJacobian=None))
        HJacobian = sensor.HJacobian and self._of_long(sensor.HJacobian, jacobian=True)
        hx = self._of_long(sensor.hx, jacobian=False)
        return call._replace(sensor=sensor._replace(hx=hx, HJacobian=HJacobian))

    def _of_long(self, function: Callable[..., Any], *, jacobian: bool) -> Callable[..., Any]:
        """Return the user's function of the model's state as one of the long state."""
        n = self._size

        def of_long(x: Array, *args: Any, **kwargs: Any) -> Any:
            result = function(x[..., :n], *args, **kwargs)
            return np.reshape(result, (-1, n)).dot(np.eye(n, len(x))) if jacobian else result

        return of_long
