"""The algebra of one frame of the lifted filter.

The same disturbance phi moves the state and shows in the frame's readings. With w = W phi and
v = J phi beside x in one joint vector s = (x, w, v), the frame is an ordinary linear model,

    z = [C 0 I] s + D u + o,        x(k+1) = [A I 0] s + B u,

whose noise o is independent of s. So the shared update serves for any part of a frame, in any
order. The names and the order of the records' fields are part of the checkpoint format.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from ...core import gaussian
from ...core.checkpoint import same
from ...core.checks import Array, as_array, as_vector
from ...core.errors import InputError, SolverError
from ...core.jumps import Jump
from ...core.readings import Readings
from ...models.lifting.lifted import LiftedModel
from ...models.lifting.observability import decays
from ..engine.fusion import linear_update
from ..engine.records import Correction

# Relative to the standard deviations. A covariance this near the steady one is taken to be it.
_CONVERGED = 1e-11
_NOT_STABILISING = (
    "the Riccati equation has no stabilising solution; the usual causes are a mode on the unit "
    "circle that Q does not disturb, and a singular R"
)


class SteadyState(NamedTuple):
    """The limit of the filter's covariances and gains when every frame is complete.

    Attributes
    ----------
    P_prior, P_post : ndarray
        The covariance of x(k|k-1) and of x(k|k).
    L, K : ndarray
        The gain of the one-step predictor and that of the filter.
    S : ndarray
        The covariance of the innovations.
    """

    P_prior: Array
    P_post: Array
    L: Array
    K: Array
    S: Array


class FixedGain(NamedTuple):
    """A complete frame's update from the steady covariance `P`, but for the readings' values."""

    P: Array
    joint: Array
    correction: Correction


class Frame(NamedTuple):
    """A frame's noise covariances and its input, which is None until it is given."""

    disturbance: Array  # the covariance of s when x is known
    R: Array
    u: Array | None
    fixed: FixedGain | None

    def with_input(self, u: Array | None) -> Frame:
        return Frame(self.disturbance, self.R, u, self.fixed)

    def acts_as(self, other: Frame) -> bool:
        """Return whether both have the same disturbance and input, with none counted as zero."""
        if not same(self.disturbance, other.disturbance):
            return False
        if self.u is None:
            return other.u is None or not np.count_nonzero(other.u)
        return same(self.u, other.u)

    def revised(self, newer: Frame) -> Frame:
        """Take the newer disturbance and input, of which a frame has only one, and keep R."""
        return newer if same(self.R, newer.R) else newer._replace(R=self.R, fixed=None)


class FrameStep(NamedTuple):
    """The step out of a frame."""

    dt: float
    continuous: None
    frame: Frame
    fading: float


class FrameBelief(NamedTuple):
    """x and P at a frame's start. Once it has readings, also the mean of (w, v) and cov(s)."""

    x: Array
    P: Array
    effects: Array | None = None
    joint: Array | None = None


class FrameJump(NamedTuple):
    """A jump, and how far into its frame it lies."""

    instant: float
    jump: Jump


FRAME_RECORDS = (FixedGain, Frame, FrameStep, FrameBelief, FrameJump)


class JointModel:
    """The lifted model, written for the joint vector. Never modified."""

    def __init__(self, lifted: LiftedModel) -> None:
        self.lifted = lifted
        self.states = n = len(lifted.A)
        entries = len(lifted.C)
        self.H = np.hstack([lifted.C, np.zeros((entries, n)), np.eye(entries)])
        self.F = np.hstack([lifted.A, np.eye(n), np.zeros((n, entries))])
        self.B, self.D = lifted.B.copy(), lifted.D.copy()
        self.needs_input = np.any(self.D, axis=1)
        self._no_effects = np.zeros(n + entries)

    def __deepcopy__(self, memo: dict[int, Any]) -> JointModel:
        return self

    def disturbance(self, Q: Any) -> Array:
        """Return the covariance of s when x is known."""
        n = self.states
        state, cross, output = self.lifted.disturbance_covariances(Q)
        joint = np.zeros((self.H.shape[1],) * 2)
        joint[n:, n:] = np.block([[state, cross], [cross.T, output]])
        return joint

    def lifted_input(self, name: str, u: Any) -> Array:
        """Return a flat lifted input, from that, a row an instant, or one value for the frame."""
        u = as_array(name, u)
        instants, size = len(self.lifted.input_times), self.B.shape[1]
        if u.shape in ((size,), (instants, size // instants)):
            return u.ravel()
        if u.ndim == 0 and not u:  # filterpy's way of saying that there is no input
            return np.zeros(size)
        if u.size * instants == size:
            return np.tile(as_vector(name, u, u.size), instants)
        if u.shape not in ((size, 1), (1, size)):
            raise InputError(
                f"{name} must have shape ({size},) or ({instants}, {size // instants}), or "
                f"({size // instants},) to be held over the frame, got shape {u.shape}"
            )
        return u.ravel()

    def mean(self, belief: FrameBelief) -> Array:
        """Return the mean of s."""
        effects = self._no_effects if belief.effects is None else belief.effects
        return np.concatenate((belief.x, effects))

    def covariance(self, belief: FrameBelief, frame: Frame) -> Array:
        """Return the covariance of s."""
        if belief.joint is not None:
            return belief.joint
        joint = frame.disturbance.copy()
        joint[: self.states, : self.states] = belief.P
        return joint

    def outputs(self, mean: Array, u: Array | None) -> Array:
        """Return the noise-free outputs."""
        return self.H.dot(mean) if u is None else self.H.dot(mean) + self.D.dot(u)

    def fuse(
        self, belief: FrameBelief, readings: Readings, frame: Frame
    ) -> tuple[FrameBelief, Correction]:
        """Return the belief after a layer of readings. The correction's gain is that of s."""
        n, mean, H = self.states, self.mean(belief), self.H
        predicted = self.outputs(mean, frame.u)
        if len(readings.rows) < len(H):
            H, predicted = H.take(readings.rows, 0), predicted.take(readings.rows)
        y = readings.values - predicted
        if frame.fixed is not None and _holds(frame.fixed, belief, readings, y):
            _, joint, known = frame.fixed
            shift = known.K.dot(y)
        else:
            prior = self.covariance(belief, frame)
            joint, known = linear_update(prior, readings, y, H, readings.noise(frame.R))
            shift = known.shift
        mean += shift
        correction = Correction(readings, y, known.S, known.SI, known.K, shift[:n], *known[6:])
        return FrameBelief(mean[:n], joint[:n, :n], mean[n:], joint), correction

    def advance(self, belief: FrameBelief, step: FrameStep) -> FrameBelief:
        """Return the belief at the start of the next frame."""
        frame, fixed = step.frame, step.frame.fixed
        x = self.F.dot(self.mean(belief))
        if frame.u is not None:
            x += self.B.dot(frame.u)
        if fixed is not None and same(belief.joint, fixed.joint):
            return FrameBelief(x, fixed.P)
        P = gaussian.symmetric(self.F.dot(self.covariance(belief, frame)).dot(self.F.T))
        if step.fading != 1.0:
            P += (step.fading - 1.0) * self.lifted.A.dot(belief.P).dot(self.lifted.A.T)
        if fixed is not None:
            scale = np.sqrt(np.abs(fixed.P.diagonal()))
            if (np.abs(P - fixed.P) <= _CONVERGED * scale * scale[:, None]).all():
                P = fixed.P
        return FrameBelief(x, P)

    def fixed_gain(self, disturbance: Array, R: Array) -> FixedGain:
        """Solve the Riccati equation with its cross term."""
        lifted, n = self.lifted, self.states
        if not lifted.detectable:
            raise InputError(
                "a steady state needs a detectable pair (A, C), got an undetectable one: no "
                "reading reveals the modes of the lifted A with the eigenvalues "
                f"{np.real_if_close(lifted.unobservable_modes).round(6).tolist()}, "
                "and not all of them decay"
            )
        w, v = slice(n, 2 * n), slice(2 * n, None)
        noise = gaussian.symmetric(disturbance[v, v] + R)
        try:
            # Without `e`, SciPy 1.16.0 takes `s` for it.
            P = solve_discrete_are(
                lifted.A.T, lifted.C.T, disturbance[w, w], noise, e=None, s=disturbance[w, v]
            )
        except (np.linalg.LinAlgError, ValueError) as error:
            raise SolverError(_NOT_STABILISING) from error
        zeros = np.zeros(len(R))
        belief, correction = self.fuse(
            FrameBelief(np.zeros(n), P),
            Readings(tuple(range(len(R))), zeros),
            Frame(disturbance, R, None, None),
        )
        if not decays(np.linalg.eigvals(lifted.A - self.F @ correction.K @ lifted.C)):
            raise SolverError(_NOT_STABILISING)
        assert belief.joint is not None
        return FixedGain(P, belief.joint, correction)


def _holds(fixed: FixedGain, belief: FrameBelief, readings: Readings, y: Array) -> bool:
    """Return whether this is a complete, ordinary frame at the steady covariance."""
    S = fixed.correction.S
    return (
        belief.joint is None
        and len(y) == len(S)
        and not readings.has_limits()
        and readings.R is readings.share is None
        and same(belief.P, fixed.P)
        and (readings.gate is None or bool((abs(y) <= readings.gate * S.diagonal() ** 0.5).all()))
    )
