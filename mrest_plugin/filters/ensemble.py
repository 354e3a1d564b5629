"""The ensemble Kalman filter."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from filterpy.kalman import EnsembleKalmanFilter

from ..core import draws, gaussian
from ..core.checkpoint import same
from ..core.checks import Array, as_array, as_count, as_matrix, as_vector
from ..core.errors import InputError
from ..core.jumps import Jump
from ..core.quick_checks import covariance
from .engine.functions import UserFunction
from .engine.fusion import weigh, widened
from .engine.methods import left_by
from .engine.records import Belief, Call, Correction, Drawn, FunctionStep, Instant
from .engine.snapshots import fresh
from .engine.state import FilterState
from .nonlinear import FunctionEquations, NonlinearFilter, given

# Draws are keyed on the time, so that a split step draws what two short steps would have.
_TICKS_A_STEP = 2**20


class _Usual(int):
    """A default that gives way to a subclass's attribute of the same name."""


_USUAL_SEED = _Usual(0)


class EnsembleEquations(FunctionEquations):
    """Moments are taken over the members X, each with its own draws of the noises w and v:

    advance    X = fx(X, dt) + w     x = mean(X)        P = cov(X)
    fuse       Z = hx(X)             S = cov(Z) + R     C = cov(X, Z)      K = C inv(S)
               X = X + K (z + v - Z)                    x = mean(X)        P = P - K C'
    """

    kind = "ensemble Kalman filter"
    takes_long_states = True
    saved = ("first_time", "drawn")
    tells_steps_by_time = True  # for its draws
    keeps_members = True

    def __init__(self, state: FilterState) -> None:
        super().__init__(state)
        self.first_time = 0.0
        self.drawn: Drawn | None = None
        # The latest of each, with what it was made from.
        self._roots: dict[str, tuple[Any, Any]] = {"Q": (None, None), "R": (None, None)}
        self._statistics: tuple[Any, Any] = None, None
        self._scratch: tuple[Array, list[Array]] = np.empty(0), []

    def advance(self, belief: Any, step: Any, time: float, earlier: Array | None = None) -> Any:
        members = self.propagated(belief.members, step, time)
        noise = draws.standard_normal(self.kf.seed, self._tick(time), draws.PROCESS, members.shape)
        members += noise.dot(self._root("Q", step.Q))
        return self._belief_of(members)

    def fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        kf, readings, members, count = self.kf, call.readings, belief.members, len(belief.members)
        measured = self.measured(members, call, time)
        if len(readings.rows) < call.size:
            measured = measured.take(readings.rows, 1)
        predicted = _mean(measured)
        R = readings.with_relative_noise(readings.noise(call.sensor.R), predicted)
        (_, dx, P), dz = self._moments(members), measured - predicted
        weighted = dz * (1 / (count - 1))
        cross, S = dx.T.dot(weighted), dz.T.dot(weighted) + R
        correction = weigh(readings, readings.values - predicted, S, cross, None, kf.inv)

        if self.state.nested is not None:
            layer += self.state.nested.layer
        noise = draws.channel_normals(kf.seed, self._tick(time), readings.rows, count, layer)
        errors = noise.dot(self._root("R", widened(R, correction))) - dz
        members = members + (errors.dot(correction.K.T) + correction.shift)
        return Belief(_mean(members), P - correction.K.dot(cross.T), members), correction

    def jump(self, belief: Any, jump: Jump, time: float) -> Any:
        members = jump.mean(belief.members)
        noise = draws.standard_normal(self.kf.seed, self._tick(time), draws.JUMP, members.shape)
        members += (noise - _mean(noise)).dot(gaussian.square_root(jump.Q).T)
        return super().jump(belief, jump, time)._replace(members=members)

    def projected(self, belief: Any, time: float) -> Any:
        project = UserFunction("project", self.kf.project, time)
        members = project.at_each(belief.members, len(belief.x), belief.members.copy())
        if not np.array_equal(members, belief.members):
            belief = self._belief_of(members)
        return super().projected(belief, time)

    def slope(self, belief: Any, instant: Instant) -> Array:
        dx = belief.members - _mean(belief.members)
        moved = self.propagated(belief.members, instant.step, instant.time)
        return gaussian.solve(dx.T.dot(dx), dx.T.dot(moved - _mean(moved))).T

    def smoothed(self, instants: Sequence[Instant]) -> list[tuple[Array, Array]]:
        """Take each member back through the Rauch-Tung-Striebel steps."""
        later, members = instants[-1], instants[-1].fused.members
        results = [(later.fused.x, later.fused.P)]
        for instant in instants[-2::-1]:
            filtered, predicted = instant.fused.members, later.prior.members
            before, after = filtered - _mean(filtered), predicted - _mean(predicted)
            G = gaussian.gain(before.T.dot(after), after.T.dot(after))
            members = filtered + (members - predicted).dot(G.T)
            x, P = self._belief_of(members)[:2]
            results.append((x if self.kf.project is None else self.project(x, instant.time), P))
            later = instant
        return results

    def _belief_of(self, members: Array) -> Belief:
        x, _, P = self._moments(members)
        return Belief(x, P, members)

    def _moments(self, members: Array) -> tuple[Array, Array, Array]:
        """Return the mean, the deviations and the covariance, which an update needs again."""
        if self._statistics[0] is not members:
            x = _mean(members)
            spread = members - x
            self._statistics = members, (x, spread, spread.T.dot(spread) / (len(members) - 1))
        return self._statistics[1]

    # Draws.

    def fresh_members(self, x: Array, P: Array, time: float) -> Array:
        seed, shape = self.kf.seed if self.state.configured else 0, (self.kf.N, len(x))
        noise = draws.standard_normal(seed, self._tick(time), draws.INITIAL, shape)
        return x + noise.dot(gaussian.square_root(P).T)

    def _tick(self, time: float) -> int:
        return round((time - self.first_time) / self.state.first_dt * _TICKS_A_STEP)

    def _root(self, name: str, matrix: Array) -> Array:
        if self._roots[name][0] is not matrix:
            self._roots[name] = matrix, gaussian.square_root(matrix).T
        return self._roots[name][1]

    def copied_rows(self, points: Array) -> Iterable[Array]:
        # Making a view of each row costs a quarter of a cheap function's call, so they are kept.
        scratch, rows = self._scratch
        if scratch.shape != points.shape:
            scratch = np.empty(points.shape)
            self._scratch = scratch, (rows := list(scratch))
        scratch[...] = points
        return rows

    # Between attributes and records.

    @staticmethod
    def model_arguments(dim_x: int) -> dict[str, Any]:
        return {"x": np.zeros(dim_x), "P": np.eye(dim_x), "N": 100}

    def configure(self, *, seed: Any = _USUAL_SEED, **options: Any) -> None:
        super().configure(**options)
        kf, self.first_time = self.kf, self.state.t0
        kf.seed = draws.as_seed(kf.seed if seed is _USUAL_SEED else seed)
        if self.drawn is not None and same(kf.sigmas, self.drawn.belief.members):
            kf.initialize(kf.x, kf.P)  # filterpy's constructor drew before there was a seed

    def step(self, dt: Any, fx_args: dict[str, Any]) -> FunctionStep:
        return self.function_step(dt, self.kf.fx, fx_args)

    def first_belief(self, x: Array, P: Array, time: float) -> Any:
        members, timeline = as_matrix("sigmas", self.kf.sigmas, None, len(x)), self.state.timeline
        if len(members) < 2:
            raise InputError(f"sigmas must have at least 2 rows, got {len(members)}")
        if self.state.nested is not None or self.drawn is None:
            return Belief(x, P, members)
        held = self.drawn.belief
        if timeline is not None and same(members, timeline.last.posterior.members):
            held = timeline.last.posterior
        elif not same(members, held.members):
            return self._belief_of(members)
        if not same(P, held.P):
            return Belief(x, P, self.fresh_members(x, P, time))
        return Belief(x, P, members + (x - held.x))

    def written(self, belief: Any, updating: bool) -> str | None:
        if (name := super().written(belief, updating)) is not None:
            return name
        members = self.kf.sigmas
        if not isinstance(members, np.ndarray) or members.tobytes() != belief.members.tobytes():
            return "sigmas"
        return None

    def members_left(self, x: Array, P: Array, time: float) -> Array | None:
        members = self.kf.sigmas
        return left_by("the subclass", "sigmas", members, (len(members), len(x)), time)

    def shown(self, instant: Instant, updated: bool) -> dict[str, Any]:
        attributes = super().shown(instant, updated)
        attributes["sigmas"] = instant.posterior.members.copy()
        return attributes

    def configuration(self) -> dict[str, Any]:
        return {**super().configuration(), "N": self.kf.N}


class MultirateEnsembleKalmanFilter(
    NonlinearFilter, EnsembleKalmanFilter, equations=EnsembleEquations
):
    """filterpy's ``EnsembleKalmanFilter``, for readings that are partial, late or withdrawn.

    Each of the `N` members in `sigmas` follows:

        x[k] = fx(x[k-1], dt) + w,    w ~ N(0, Q)
        z[k] = hx(x[k]) + v,          v ~ N(0, R)

    with its own draws of w and v. They depend only on the seed, the step and the channel. So a run
    can be repeated, and a late reading gives exactly what a punctual one would have.

    Writing to `x` shifts the members, and writing to `P` draws them again.

    Parameters
    ----------
    x, P, dim_z, dt, N, hx, fx
        As in filterpy.
    seed : int or None
        None picks an unpredictable one, which the attribute `seed` then holds.
    vectorized : bool
        Call `fx` and `hx` once, with a row for each member, and expect a row back for each.
    t0, channels, max_delay, gate, project, valid, relative_noise
        As for `MultirateKalmanFilter`. `project` is applied to each member, and to their mean.
    """

    seed: int = 0

    def __init__(
        self,
        x: Any,
        P: Any,
        dim_z: int,
        dt: float,
        N: int,
        hx: Callable[..., Any],
        fx: Callable[..., Any],
        *,
        seed: Any = _USUAL_SEED,
        vectorized: bool = False,
        t0: float = 0.0,
        channels: Sequence[str] | None = None,
        max_delay: float | None = None,
        gate: float | Mapping[str, float] | None = None,
        project: Callable[[Array], Any] | None = None,
        valid: Mapping[str, Any] | None = None,
        relative_noise: float | Mapping[str, float] | None = None,
    ) -> None:
        dim_z, N = as_count("dim_z", dim_z, minimum=1), as_count("N", N, minimum=2)
        self._multirate.reset()
        super().__init__(np.atleast_1d(as_array("x", x)), P, dim_z, dt, N, hx, fx)
        self._multirate.configure(
            t0=t0,
            channels=channels,
            max_delay=max_delay,
            gate=gate,
            project=project,
            valid=valid,
            relative_noise=relative_noise,
            seed=seed,
            vectorized=vectorized,
            fx=fx,
            hx=hx,
        )

    def initialize(self, x: Any, P: Any) -> None:
        """Draw the members afresh, about `x` with covariance `P`. This starts a new history."""
        equations = self._multirate.own
        x, P = as_vector("x", x, self.dim_x), covariance("P", P, self.dim_x)
        members = equations.fresh_members(x, P, self.t)
        attributes = {"x": x, "x_prior": x, "x_post": x, "P": P, "P_prior": P, "P_post": P}
        self._multirate.assign(fresh({**attributes, "sigmas": members}))
        equations.drawn = Drawn(Belief(x, P, members))

    def predict(self, *, dt: float | None = None, **fx_args: Any) -> None:
        """Take one step, of length `dt` if given, and move the clock `t` on.

        Further keywords, such as `u`, go to `fx`.
        """
        engine = self._multirate
        engine.predict(engine.equations.step(dt, fx_args))

    def update(
        self,
        z: Any,
        R: Any = None,
        *,
        t: float | None = None,
        hx: Callable[..., Any] | None = None,
        **hx_args: Any,
    ) -> None:
        """Fuse readings. Afterwards `x` and `P` belong to the present, whatever `t` is.

        Parameters
        ----------
        z, R, t
            As for `MultirateKalmanFilter.update`.
        hx : callable, optional
            These readings' own measurement function.
        **hx_args
            Keywords for `hx`.
        """
        self._multirate.update(z, R, t, (hx or hx_args) and given(hx=hx, kwargs=hx_args))


def _mean(rows: Array) -> Array:
    # Several times quicker than ndarray.mean down a tall, narrow matrix.
    return _equal_weights(len(rows)).dot(rows)


@lru_cache(maxsize=16)
def _equal_weights(count: int) -> Array:
    return np.full(count, 1 / count)
