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
from ..core.quick_checks import covariance
from .functions import UserFunction
from .fusion import weigh, widened
from .nonlinear import NonlinearFilter, given
from .records import Belief, Call, Correction, Drawn, FunctionStep, Instant
from .snapshots import frozen

# Draws are keyed on the time, so that a split step draws what two short steps would have.
_TICKS_A_STEP = 2**20


class MultirateEnsembleKalmanFilter(NonlinearFilter, EnsembleKalmanFilter):
    """filterpy's ``EnsembleKalmanFilter``, for readings that are partial, late or withdrawn.

    Each of the `N` members in `sigmas` follows::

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
    t0, channels, max_delay, gate, project
        As for `MultirateKalmanFilter`. `project` is applied to each member, and to their mean.
    """

    _kind = "ensemble Kalman filter"
    _tells_steps_by_time = True  # for its draws
    seed: int = 0
    sigmas: Any
    _first_dt: float = 1.0
    _first_time: float = 0.0
    _drawn: Drawn | None = None
    _layer = 0  # inside a subclass's update, the layer that it is fusing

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
        seed: Any = 0,
        vectorized: bool = False,
        t0: float = 0.0,
        channels: Sequence[str] | None = None,
        max_delay: float | None = None,
        gate: float | Mapping[str, float] | None = None,
        project: Callable[[Array], Any] | None = None,
    ) -> None:
        dim_z, N = as_count("dim_z", dim_z, minimum=1), as_count("N", N, minimum=2)
        super().__init__(np.atleast_1d(as_array("x", x)), P, dim_z, dt, N, hx, fx)
        self._set_functions(fx=fx, hx=hx)
        self.vectorized = vectorized
        self._configure(
            seed=seed, t0=t0, channels=channels, max_delay=max_delay, gate=gate, project=project
        )

    def _configure(self, *, seed: Any = 0, **options: Any) -> None:
        super()._configure(**options)
        self.seed, self._first_time = draws.as_seed(seed), self._t0
        if self._drawn is not None and same(self.sigmas, self._drawn.belief.members):
            self.initialize(self.x, self.P)  # filterpy's constructor drew before there was a seed

    @classmethod
    def _model_arguments(cls, dim_x: int) -> dict[str, Any]:
        return {"x": np.zeros(dim_x), "P": np.eye(dim_x), "N": 100}

    def initialize(self, x: Any, P: Any) -> None:
        """Draw the members afresh, about `x` with covariance `P`. This starts a new history."""
        x, P = as_vector("x", x, self.dim_x), covariance("P", P, self.dim_x)
        belief = Belief(x, P, self._fresh_members(x, P, self.t))
        attributes = {"x": x, "x_prior": x, "x_post": x, "P": P, "P_prior": P, "P_post": P}
        self.__dict__.update(
            frozen(attributes), sigmas=frozen(belief.members), _drawn=Drawn(belief)
        )

    def predict(self, *, dt: float | None = None, **fx_args: Any) -> None:
        """Take one step, of length `dt` if given, and move the clock `t` on.

        Further keywords, such as `u`, go to `fx`.
        """
        length = self._length(dt)
        continuous, Q = self._process_noise(length, as_host=False)
        self._predict(
            FunctionStep(length, continuous, Q, self.fx, frozen(fx_args) if fx_args else {})
        )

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
        self._update(z, R, t, (hx or hx_args) and given(hx=hx, kwargs=hx_args))

    def _tick(self, time: float) -> int:
        return round((time - self._first_time) / self._first_dt * _TICKS_A_STEP)

    def _fresh_members(self, x: Array, P: Array, time: float) -> Array:
        noise = draws.standard_normal(self.seed, self._tick(time), draws.INITIAL, (self.N, len(x)))
        return x + noise.dot(gaussian.square_root(P).T)

    def _root(self, name: str, matrix: Array) -> Array:
        known = self._memo.get(name)
        if known is None or known[0] is not matrix:
            self._memo[name] = known = matrix, gaussian.square_root(matrix).T
        return known[1]

    def _copied_rows(self, points: Array) -> Iterable[Array]:
        # Making a view of each row costs a quarter of a cheap function's call, so they are kept.
        scratch, rows = self._memo.get("scratch", (None, None))
        if scratch is None or scratch.shape != points.shape:
            scratch = np.empty(points.shape)
            self._memo["scratch"] = scratch, (rows := list(scratch))
        scratch[...] = points
        return rows

    def _written(self, belief: Any) -> str | None:
        if (name := super()._written(belief)) is not None:
            return name
        members = self.sigmas
        if not isinstance(members, np.ndarray) or members.tobytes() != belief.members.tobytes():
            return "sigmas"
        return None

    def _first_belief(self, x: Array, P: Array, time: float) -> Any:
        members = as_matrix("sigmas", self.sigmas, None, self.dim_x)
        if len(members) < 2:
            raise InputError(f"sigmas must have at least 2 rows, got {len(members)}")
        if self._nested or self._drawn is None:
            return Belief(x, P, members)
        held = self._drawn.belief
        if self._timeline is not None and same(members, self._timeline.last.posterior.members):
            held = self._timeline.last.posterior
        elif not same(members, held.members):
            return self._belief_of(members)
        if not same(P, held.P):
            return Belief(x, P, self._fresh_members(x, P, time))
        return Belief(x, P, members + (x - held.x))

    def _belief_of(self, members: Array) -> Belief:
        x, _, P = self._statistics(members)
        return Belief(x, P, members)

    def _statistics(self, members: Array) -> tuple[Array, Array, Array]:
        """Return the mean, the deviations and the covariance, which an update needs again."""
        known = self._memo.get("statistics")
        if known is None or known[0] is not members:
            x = _mean(members)
            spread = members - x
            known = members, (x, spread, spread.T.dot(spread) / (len(members) - 1))
            self._memo["statistics"] = known
        return known[1]

    def _advance(self, belief: Any, step: Any, time: float) -> Any:
        members = self._propagated(belief.members, step, time)
        noise = draws.standard_normal(self.seed, self._tick(time), draws.PROCESS, members.shape)
        members += noise.dot(self._root("root of Q", step.Q))
        return self._belief_of(members)

    def _fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        readings, members, count = call.readings, belief.members, len(belief.members)
        measured = self._measured(members, call, time)
        if len(readings.rows) < call.size:
            measured = measured.take(readings.rows, 1)
        R, predicted = readings.noise(call.sensor.R), _mean(measured)
        (_, dx, P), dz = self._statistics(members), measured - predicted
        weighted = dz * (1 / (count - 1))
        cross, S = dx.T.dot(weighted), dz.T.dot(weighted) + R
        correction = weigh(readings, readings.values - predicted, S, cross, None, self.inv)

        layer += self._layer
        noise = draws.channel_normals(self.seed, self._tick(time), readings.rows, count, layer)
        errors = noise.dot(self._root("root of R", widened(R, correction))) - dz
        members = members + (errors.dot(correction.K.T) + correction.shift)
        return Belief(_mean(members), P - correction.K.dot(cross.T), members), correction

    def _projected(self, belief: Any, time: float) -> Any:
        project = UserFunction("project", self.project, time)
        members = project.at_each(belief.members, self.dim_x, belief.members.copy())
        if not np.array_equal(members, belief.members):
            belief = self._belief_of(members)
        return super()._projected(belief, time)

    def _slope(self, belief: Any, instant: Instant) -> Array:
        dx = belief.members - _mean(belief.members)
        moved = self._propagated(belief.members, instant.step, instant.time)
        return gaussian.solve(dx.T.dot(dx), dx.T.dot(moved - _mean(moved))).T

    def _smoothed(self, instants: Sequence[Instant]) -> list[tuple[Array, Array]]:
        """Take each member back through the Rauch-Tung-Striebel steps."""
        later, members = instants[-1], instants[-1].posterior.members
        results = [(later.posterior.x, later.posterior.P)]
        for instant in instants[-2::-1]:
            filtered, predicted = instant.posterior.members, later.prior.members
            before, after = filtered - _mean(filtered), predicted - _mean(predicted)
            G = gaussian.gain(before.T.dot(after), after.T.dot(after))
            members = filtered + (members - predicted).dot(G.T)
            x, P = self._belief_of(members)[:2]
            results.append((x if self.project is None else self._project(x, instant.time), P))
            later = instant
        return results

    def _published(self, instant: Instant, updated: bool) -> dict[str, Any]:
        attributes = super()._published(instant, updated)
        attributes["sigmas"] = instant.posterior.members.copy()
        return attributes

    def _configuration(self) -> dict[str, Any]:
        return {**super()._configuration(), "N": self.N}


def _mean(rows: Array) -> Array:
    # Several times quicker than ndarray.mean down a tall, narrow matrix.
    return _equal_weights(len(rows)).dot(rows)


@lru_cache(maxsize=16)
def _equal_weights(count: int) -> Array:
    return np.full(count, 1 / count)
