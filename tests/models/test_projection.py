"""The window's quadratic programme, where it is badly scaled and its rows are dependent."""

import numpy as np

from mrest_plugin.models.constraints.projection import Polyhedron
from mrest_plugin.models.constraints.shapes import differences


def degenerate_window(rng):
    """Return limits that a constant trajectory just meets, and moments that can reach it."""
    n, m = rng.integers(2, 5), rng.integers(7, 10)
    units = 10.0 ** rng.uniform(-4, 3, n)
    noise = 10.0 ** rng.uniform(-4, -1, n) * (rng.random(n) > 0.25)
    start = np.kron(np.ones((m, 1)), rng.normal(size=(n, n)))
    L = np.hstack([start, np.kron(np.tri(m), np.diag(noise))]) * np.tile(units, m)[:, None]
    truth = np.tile(np.abs(rng.normal(size=n)) * units * (rng.random(n) > 0.3), m)
    blocks = [(np.diag(np.tile(1 / units, m)), np.zeros(m * n), np.full(m * n, np.inf))]
    for order in rng.integers(0, 3, 6):
        weights = np.eye(n)[rng.integers(n)] if rng.random() < 0.6 else rng.normal(size=n)
        rows = np.kron(differences(order, [1] * (m - 1)), weights / units)
        limit = rows @ truth * (order == 0)
        blocks.append(
            (rows * (rng.choice([-1, 1]) if order else 1), limit, limit + (order and np.inf))
        )
    limits = [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
    return limits, truth + 3 * L @ rng.normal(size=L.shape[1]), L, truth


def test_every_feasible_window_is_solved():
    rng = np.random.default_rng(0)
    for _ in range(500):
        (A, lower, upper), mean, L, truth = degenerate_window(rng)
        x, _ = Polyhedron(A, lower, upper).nearest(mean, L @ L.T)
        assert np.maximum(lower - A @ x, A @ x - upper).max() < 1e-7
        scale = np.linalg.norm(L, axis=1)
        moves = np.linalg.lstsq(L / scale[:, None], ((np.array([x, truth]) - mean) / scale).T)[0]
        found, feasible = np.linalg.norm(moves, axis=0)
        assert found <= feasible * (1 + 1e-6)
