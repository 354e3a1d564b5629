"""A million filter steps with dropouts, late and retracted samples, refused calls and interrupts.

MREST_SOAK_STEPS sets another length.
"""

import gc
import os
import sys
from time import perf_counter

import numpy as np

from mrest_plugin import Below, InputError, MultirateKalmanFilter

DT, BLOCKS = 0.1, 10
F = np.array([[0.95, 0.1, 0.0], [0.0, 0.9, 0.1], [0.0, 0.0, 0.999]])
Q, R = np.diag([1e-3, 1e-3, 1e-5]), np.diag([0.1, 0.2, 0.001])


class Interrupter:
    """An `inv` hook that raises on its second use, so in the middle of a replay."""

    uses = 0

    def __call__(self, S):
        self.uses += 1
        if self.uses == 2:
            raise KeyboardInterrupt
        return np.linalg.inv(S)


def disturb(kf):
    before = kf.x.tobytes(), kf.P.tobytes(), kf.t
    kf.inv = Interrupter()
    for z, t, error in (
        ({"lab": 0.0}, kf.t - 15, KeyboardInterrupt),
        ({"lap": 0}, None, InputError),
    ):
        try:
            kf.update(z, t=t)
        except error:
            continue
        raise AssertionError(f"expected {error.__name__}")
    kf.inv = np.linalg.inv
    assert before == (kf.x.tobytes(), kf.P.tobytes(), kf.t)


def main():
    steps = int(os.environ.get("MREST_SOAK_STEPS", 1_000_000))
    rng, length = np.random.default_rng(0), steps // BLOCKS
    kf = MultirateKalmanFilter(3, 3, dt=DT, channels=["a", "b", "lab"], max_delay=20.0)
    kf.x, kf.P, kf.F, kf.Q, kf.H, kf.R = np.zeros(3), 0.01 * np.eye(3), F, Q, np.eye(3), R
    x, at_the_lab, k, blocks = np.zeros(3), {}, 0, []
    for _ in range(BLOCKS):
        noise = rng.normal(size=(length, 2, 3)) * np.sqrt([Q.diagonal(), R.diagonal()])
        sampled = rng.random((length, 3)) < [0.95, 0.7, 0.0]
        errors, asymmetry, smallest, start = [], 0.0, np.inf, perf_counter()
        for (w, v), present in zip(noise, sampled, strict=True):
            k += 1
            x = F @ x + w
            kf.predict()
            kf.update(np.where(present, x + v, np.nan))
            if k % 50 == 0:
                assay = x[2] + v[2] if x[2] + v[2] > -0.1 else Below(-0.1)
                at_the_lab.setdefault(k + rng.integers(1, 80), []).append((k * DT, assay))
            for t, assay in at_the_lab.pop(k, ()):
                if rng.random() < 0.05:
                    kf.update({"lab": 10.0}, t=t)
                    kf.retract("lab", t=t)
                kf.update({"lab": assay}, t=t)
            if k % 1000 == 0:
                disturb(kf)
            if k % 20 == 0:
                errors.append((x - kf.x) @ np.linalg.solve(kf.P, x - kf.x) / 3)
                asymmetry = max(asymmetry, np.abs(kf.P - kf.P.T).max() / kf.P.max())
                smallest = min(smallest, np.linalg.eigvalsh(kf.P)[0])
        seconds = perf_counter() - start
        gc.collect()
        blocks.append(sys.getallocatedblocks())
        print(
            f"step {k:>9,}  {1e6 * seconds / length:6.1f} us a step  {blocks[-1]:,} memory blocks  "
            f"clock error {kf.t - k * DT:.0e}  asymmetry {asymmetry:.0e}  "
            f"least eigenvalue {smallest:.1e}  error / claimed {np.mean(errors):.2f}",
            flush=True,
        )
        assert kf.t == k * DT
        assert asymmetry < 1e-12
        assert smallest > 0
    assert blocks[-1] < blocks[1] + 2000, "memory grows"
