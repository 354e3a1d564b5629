"""The exact discrete form of dx/dt = A x + B u + w, for a held input and white noise w."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import expm

from .checks import Array
from .gaussian import symmetric


def discretise(A: Array, Qc: Array, dt: float) -> tuple[Array, Array, Array]:
    """Return F = expm(A dt), its integral G over the step, and the step's noise covariance Q.

    `Qc` is the spectral density of w, and the discrete input matrix is ``G @ B``. Van Loan's block
    exponential holds expm(-A dt), which overflows for a stiff A. So it is taken over a short step,
    and that step is doubled up to `dt`.
    """
    n = len(A)
    doublings = max(0, math.frexp(np.abs(A).sum(axis=0).max() * dt)[1])
    short = math.ldexp(dt, -doublings)
    noise_scale = np.abs(Qc).max() or 1.0
    block = np.zeros((3 * n, 3 * n))
    block[:n, :n] = A * short
    block[:n, n : 2 * n] = Qc / noise_scale
    block[n : 2 * n, n : 2 * n] = -A.T * short
    block[:n, 2 * n :] = np.eye(n)
    top = expm(block)[:n]
    F, G = top[:, :n].copy(), top[:, 2 * n :] * short
    Q = top[:, n : 2 * n].dot(F.T) * (noise_scale * short)
    for _ in range(doublings):
        F, G, Q = F.dot(F), G + F.dot(G), Q + F.dot(Q).dot(F.T)
    return F, G, symmetric(Q)
