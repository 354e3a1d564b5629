"""What sampled outputs can tell about the state."""

from __future__ import annotations

import numpy as np
from scipy.linalg import matrix_balance

from ...core.checks import Array

_RANK_TOLERANCE = 1e-11
# Repeated eigenvalues are only known to about the square root of the rounding error.
_ALIAS_TOLERANCE = 1e-6
# A mode this close to the unit circle cannot be told from one on it.
_STABILITY_MARGIN = 1e-10


def decays(modes: Array) -> bool:
    """Return whether all these eigenvalues of a discrete model lie inside the unit circle."""
    return bool((np.abs(modes) < 1 - _STABILITY_MARGIN).all())


def unobservable_modes(A: Array, C: Array) -> Array:
    """Return the eigenvalues of `A` on the largest invariant subspace that `C` does not see.

    The subspace is narrowed by orthogonal steps. The rank of the observability matrix would
    serve for a few states only, since it holds high powers of `A`.
    """
    lengths = np.linalg.norm(C, axis=1, keepdims=True)
    hidden = _null_space(C / np.where(lengths > 0, lengths, 1.0), _RANK_TOLERANCE)
    tolerance = _RANK_TOLERANCE * np.linalg.norm(matrix_balance(A)[0], 2)
    while hidden.size:
        moved = A @ hidden
        staying = _null_space(moved - hidden @ (hidden.T @ moved), tolerance)
        if staying.shape[1] == hidden.shape[1]:
            break
        hidden = hidden @ staying
    found = np.linalg.eigvals(hidden.T @ A @ hidden)

    # Over dozens of steps rounding can uncover a hidden mode, so try each eigenvector as well.
    modes, vectors = np.linalg.eig(A)
    unseen = (np.abs(C @ vectors) <= _RANK_TOLERANCE * np.abs(C) @ np.abs(vectors)).all(axis=0)
    return modes[unseen] if unseen.sum() > len(found) else found


def _null_space(matrix: Array, tolerance: float) -> Array:
    _, singular_values, directions = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return directions[np.count_nonzero(singular_values > tolerance) :].T


def aliased_modes(A: Array, period: float) -> tuple[complex, complex] | None:
    """Return two distinct eigenvalues of `A` that sampling at `period` makes equal, if any."""
    modes = np.linalg.eigvals(A)
    turns = (modes[:, None] - modes) * period / (2j * np.pi)
    whole = np.round(turns.real)
    pairs = np.argwhere((whole > 0) & (np.abs(turns - whole) < _ALIAS_TOLERANCE))
    return (complex(modes[pairs[0, 0]]), complex(modes[pairs[0, 1]])) if len(pairs) else None
