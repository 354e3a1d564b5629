"""Jumps within a frame. They reach its later readings and its end, as the disturbance does.

A jump of size d at the instant tau adds exp(A (T - tau)) d to w, and C exp(A (t - tau)) d to the
entry of v that is read at t > tau. So it changes the joint vector s before any reading is fused.
At the frame's start d may depend on x, which allows a scale there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from ...core.checks import Array
from ...core.jumps import Jump, combined
from .frames import Frame, FrameBelief, FrameJump, JointModel

SAME_INSTANT = 1e-9
"""The share of a frame within which two times are the same."""


def with_jumps(
    model: JointModel, prior: FrameBelief, frame: Frame, jumps: Sequence[FrameJump], moves_x: bool
) -> FrameBelief:
    """Return the belief in s that the frame's readings start from.

    Its x is the state after a jump at the frame's start if `moves_x`, and else the one before.
    """
    n, mean, joint = model.states, model.mean(prior), model.covariance(prior, frame)
    for instant, jump in _by_instant(jumps):
        T, G = _transform(model, instant, jump, moves_x)
        mean = T.dot(mean) + G.dot(jump.shift)
        joint = T.dot(joint).dot(T.T) + G.dot(jump.Q).dot(G.T)
    return FrameBelief(mean[:n], joint[:n, :n], mean[n:], joint)


def slope_of_jumps(model: JointModel, jumps: Sequence[FrameJump]) -> Array:
    """Return the Jacobian of `with_jumps`, where x is the state before them."""
    for instant, jump in _by_instant(jumps)[:1]:
        return _transform(model, instant, jump, False)[0]
    return np.eye(model.H.shape[1])


def _by_instant(jumps: Sequence[FrameJump]) -> list[tuple[float, Jump]]:
    instants = sorted({each.instant for each in jumps})
    return [(at, combined([each.jump for each in jumps if each.instant == at])) for at in instants]


def _transform(model: JointModel, instant: float, jump: Jump, moves_x: bool) -> tuple[Array, Array]:
    """Return T and G, by which s becomes T s + G (shift + error)."""
    lifted, n = model.lifted, model.states
    A, C = lifted.continuous.A, lifted.continuous.C
    G = np.zeros((model.H.shape[1], n))
    G[n : 2 * n] = expm(A * (lifted.frame - instant))
    for entry, (t, output) in enumerate(zip(lifted.entry_times, lifted.entry_outputs, strict=True)):
        if t > instant + SAME_INSTANT * lifted.frame:
            G[2 * n + entry] = C[output].dot(expm(A * (t - instant)))
    if moves_x and not instant:  # x then carries the jump on, so w and v must not count it again
        G += np.vstack([np.eye(n), -lifted.A, -lifted.C])
    T = np.eye(len(G))
    T[:, :n] += G * (jump.scale - 1.0)
    return T, G
