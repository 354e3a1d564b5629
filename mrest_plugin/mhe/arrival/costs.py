"""Arrival costs: how the prior of the window's first state absorbs the stage that leaves it."""

from __future__ import annotations

import warnings
from typing import Any, Protocol

import numpy as np

from ...core import draws, gaussian
from ...core.checks import Array, as_covariance, as_matrix, as_vector
from ...core.errors import InputError, ModelError, MrestWarning
from ..problem.stage import StageModel
from ..records import Belief, Departure, Node
from .conditioning import FLAT, Conditioned, condition, predict, unknown_inputs

# Points are pushed through the model itself, so they cannot be spread as far as `FLAT`.
_SAMPLED_FLAT = 1.0
# A point that lands this many times the points' whole spread off the tangent has exploded.
_EXPLODED = 5.0
# The points' mean must be this many deviations inside the bounds, and no further than this from
# the window's estimate. Otherwise they would show the model where the state cannot be.
_CLEARANCE, _STRAY = 1.0, 4.0


class ArrivalStage:
    """A step that leaves the window, as an arrival cost sees it.

    A state is the model's ``_x``, then the estimated parameters.

    Attributes
    ----------
    time : float
        The end of the step, where its readings were taken. The very first stage has no length: it
        holds the readings taken at the start.
    estimate : ndarray
        The window's last estimate of the state at the beginning of the step.
    rows : ndarray of int
        The channels that were read.
    y, R : ndarray
        Their readings, replicates merged, and covariance.
    below, above : ndarray of bool
        Which entries of `y` are detection limits.
    Q : ndarray
        The covariance of the step's noise: the model's ``_w``, then the parameters' drift. Once
        the run has a jump, the unit noises of uncertain jumps follow.
    """

    def __init__(
        self,
        model: StageModel,
        huber: float | None,
        node: Node,
        departure: Departure,
        limits: Array,
    ) -> None:
        self._model, self._huber, self._node = model, huber, node
        self._transition = transition = departure.transition
        self._pull, self._limits = departure.pull, limits
        self._judged_at = transition.output if departure.judged else None
        self._gain: Array | None = None
        self.time, self.Q = node.time, transition.Q
        self.estimate = transition.point[: model.n_state]
        self.rows, self.y, self.R, *masks = node.observation
        self.below, self.above = (np.zeros(len(self.y), bool) if m is None else m for m in masks)

    def kalman_step(self, x: Array, P: Array) -> tuple[Array, Array]:
        """Predict with the model linearised at the window's estimate, and absorb the readings.

        The constraints that were active and the readings' weights are as the window left them.
        """
        return self._state_of(self._condition(*predict(self._transition, x, P, self._pull), FLAT))

    def propagate(self, states: Any, noise: Any = None) -> Array:
        """Return for each row of `states` the next state, then all noise-free measurements."""
        at = self._model.at
        states = as_matrix("states", states, None, self._model.n_state)
        points = np.tile(self._transition.point, (len(states), 1))
        points[:, at["state"]] = states
        points[:, at["random"]] = 0.0 if noise is None else noise
        settled, outputs = self._model.settle(points), self._model.outputs(points)
        size = self._model.n_state
        if not (settled and np.isfinite(outputs[:, [*range(size), *(size + self.rows)]]).all()):
            raise ModelError(f"the model has no finite solution for a point at t={self.time:.12g}")
        return np.where(np.isfinite(outputs), outputs, 0.0)  # in channels that were not read

    def _sample(self, states: Array, noise: Array, P: Array) -> Array:
        """Return `propagate` under the pull, for points of covariance `P`.

        The model is called only where the state can be, and continued from there along its tangent.
        So the bounds bias neither the mean nor the spread, and a linear model stays exact.
        """
        transition, size = self._transition, self._model.n_state
        if self._pull:
            states = states - P.dot(self._pull.state)
        offsets = states - self.estimate
        linear = offsets.dot(transition.A[:size].T)
        noisy = np.sqrt(np.abs(transition.spread.diagonal()[:size]))
        spread = max(np.abs(each).max() for each in (offsets, linear, noisy))
        # A model that explodes out there is called closer in, and at last at the estimate alone.
        for share in (1.0, 0.25, 0.0) if self._is_possible(states.mean(axis=0), P) else (0.0,):
            called, outputs = self._call_within_bounds(states - (1 - share) * offsets, noise)
            outputs += (states - called).dot(transition.A.T)
            bend = outputs[:, :size] - transition.output[:size] - linear
            if np.abs(bend).max() <= _EXPLODED * spread:
                break
        return outputs + self._pull.outputs if self._pull else outputs

    def _is_possible(self, mean: Array, P: Array) -> bool:
        """Tell whether a Gaussian lies where the bounds and the window allow the state to be."""
        deviations, n_x = np.sqrt(np.abs(P.diagonal())), self._model.n_x
        lower, upper = self._limits
        crowded = np.minimum(mean - lower, upper - mean) < _CLEARANCE * deviations
        stray = np.abs(mean - self.estimate) > _STRAY * deviations + 1e-7 * np.abs(mean)
        return not (crowded[:n_x].any() or stray.any())

    def _call_within_bounds(self, states: Array, noise: Array) -> tuple[Array, Array]:
        """Return where the model was called, and its outputs.

        A parameter's bounds more often state a belief than the model's range, so they count only
        if the model fails without them.
        """
        inside, n_x = np.clip(states, *self._limits), self._model.n_x
        try:
            called = np.hstack([inside[:, :n_x], states[:, n_x:]])
            return called, self.propagate(called, noise)
        except ModelError:
            return inside, self.propagate(inside, noise)

    def _condition(self, mean: Array, covariance: Array, flat: float) -> Conditioned:
        free, size = unknown_inputs(self._transition, flat), self._model.n_state
        observation = self._node.observation
        result = condition(mean, covariance, free, observation, size, self._huber, self._judged_at)
        self._gain = result.K
        return result

    def _state_of(self, result: Conditioned) -> tuple[Array, Array]:
        size = self._model.n_state
        return result.mean[:size], gaussian.symmetric(result.covariance[:size, :size])


class ArrivalCost(Protocol):
    """What ``settings.arrival_cost`` takes in place of a name."""

    def advance(self, x: Array, P: Array, stage: ArrivalStage) -> tuple[Array, Array]:
        """Return the mean and covariance at the end of `stage` from those at its beginning.

        A late reading has stages absorbed again, so keep nothing from one call to the next.
        """
        ...


class Arrival:
    """The arrival cost that the settings name."""

    def __init__(self, kind: Any, settings: Any) -> None:
        self._kind, self._kappa = kind, float(settings.kappa)
        self._size, self._seed = settings.ensemble_size, int(settings.seed)
        self.name = kind if isinstance(kind, str) else type(kind).__name__

    @property
    def linearises(self) -> bool:
        """Whether the result depends on where the stages were linearised."""
        return not (isinstance(self._kind, str) and self._kind in ("ukf", "enkf"))

    @property
    def reuses_readings(self) -> bool:
        """Whether the prior starts from the window's estimate, which has met the constraints."""
        return isinstance(self._kind, str) and self._kind == "smoothed"

    def advance(
        self, belief: Belief, stage: ArrivalStage, smoothing: Array
    ) -> tuple[Belief, Array | None]:
        """Return the belief after `stage`, and the gain. For `smoothing`, see `Departure`."""
        return self._advance(belief, stage, smoothing), stage._gain

    def _advance(self, belief: Belief, stage: ArrivalStage, smoothing: Array) -> Belief:
        x, P, _ = belief
        if not isinstance(self._kind, str):
            return self._ask_user(belief, stage)
        if not self.linearises:
            try:
                return self._sampled(belief, stage)
            except ModelError as error:
                message = f"{error}, so the {self._kind} arrival cost took a linearised step"
                warnings.warn(message, MrestWarning, stacklevel=2)
        return Belief(*stage.kalman_step(x + smoothing if self.reuses_readings else x, P))

    def _sampled(self, belief: Belief, stage: ArrivalStage) -> Belief:
        with np.errstate(all="ignore"):
            after = (self._unscented if self._kind == "ukf" else self._ensemble)(belief, stage)
            variances = after.P.diagonal()
            rounding = 1e-12 * np.abs(belief.P.diagonal())
            if not (np.isfinite(after.x.sum() + after.P.sum()) and (variances >= -rounding).all()):
                raise ModelError(f"the points gave no covariance at t={stage.time:.12g}")
        return after

    def _unscented(self, belief: Belief, stage: ArrivalStage) -> Belief:
        n, noisy = len(belief.x), gaussian.square_root(stage.Q)
        noisy = noisy[:, noisy.any(axis=0)]
        count = n + noisy.shape[1]
        root = np.zeros((count, n + len(noisy)))
        root[:n, :n], root[n:, n:] = gaussian.square_root(belief.P).T, noisy.T
        root *= np.sqrt(count + self._kappa)
        offsets = np.concatenate([np.zeros((1, root.shape[1])), root, -root])
        outputs = stage._sample(belief.x + offsets[:, :n], offsets[:, n:], belief.P)
        weights = np.full(len(outputs), 0.5 / (count + self._kappa))
        weights[0] *= 2 * self._kappa
        mean = outputs[0] + weights.dot(outputs - outputs[0])
        spread = outputs - mean
        result = stage._condition(mean, (spread.T * weights).dot(spread), _SAMPLED_FLAT)
        return Belief(*stage._state_of(result))

    def _ensemble(self, belief: Belief, stage: ArrivalStage) -> Belief:
        n, step, members = len(belief.x), stage._node.step, belief.members

        def draw(channel: int, root: Array, layer: int = 0) -> Array:
            shape = self._size, root.shape[1]
            return draws.standard_normal(self._seed, step, channel, shape, layer).dot(root.T)

        if members is None:
            spread = draw(draws.INITIAL, gaussian.square_root(belief.P))
            members = belief.x + spread - spread.mean(axis=0)
        outputs = stage._sample(
            members, draw(draws.PROCESS, gaussian.square_root(stage.Q)), belief.P
        )
        mean = outputs.mean(axis=0)
        spread = outputs - mean
        result = stage._condition(mean, spread.T.dot(spread) / (self._size - 1), _SAMPLED_FLAT)
        members = outputs[:, :n] + draw(draws.PROCESS, result.unfixed[:n], layer=1)
        if len(stage.rows):
            noise = draws.channel_normals(self._seed, step, stage.rows.tolist(), self._size)
            noise = noise.dot(gaussian.square_root(result.R).T)
            members += (result.residual + noise - spread[:, n + stage.rows]).dot(result.K[:n].T)
        x = members.mean(axis=0)
        return Belief(x, (members - x).T.dot(members - x) / (self._size - 1), members)

    def _ask_user(self, belief: Belief, stage: ArrivalStage) -> Belief:
        result, size = self._kind.advance(belief.x.copy(), belief.P.copy(), stage), len(belief.x)
        name = f"{self.name}.advance at t={stage.time:.12g}"
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError(f"{name} must return (x, P), got {result!r}")
        x, P = result
        return Belief(
            as_vector(f"x from {name}", x, size), as_covariance(f"P from {name}", P, size)
        )
