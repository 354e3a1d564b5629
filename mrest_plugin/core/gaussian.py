"""Gaussian algebra for the filters and the arrival costs. Vectors are flat; nothing is checked.

With residual y, its covariance S and the state's cross-covariance C with it, the update is

    K = C inv(S),    x + K y,    (I - K H) P (I - K H)' + K R K'.

The last is Joseph's form, which stays positive semidefinite whatever rounding does to K.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import erfcx

from . import lapack
from .checks import Array
from .lapack import identity

# An eigenvalue of a correlation matrix below this is rounding error.
_SINGULAR = 1e-14
# A limit this many standard deviations above the prediction says nothing, to double precision.
_UNINFORMATIVE = 8.0
# A change of a covariance, against its standard deviations, that one step's rounding can cause.
_STEADY = 1e-15
# From this many states and readings together on, arithmetic costs more than NumPy's calls.
_LARGE = 30


def symmetric(P: Array) -> Array:
    """Return the symmetric part of a matrix."""
    return 0.5 * (P + P.T)


def cholesky(S: Array) -> Array | None:
    """Return the upper triangular U with U' U = S, or None if the covariance S is singular."""
    factor, failed = lapack.factor(S)
    return factor if _is_regular(factor, failed, S) else None


def solve(S: Array, B: Array) -> Array:
    """Return inv(S) B for a covariance S. Directions in which S has no variance are left out."""
    if not len(S):
        return np.zeros(B.shape)
    factor, solution, failed = lapack.factor_and_solve(S, B)
    return solution if _is_regular(factor, failed, S) else _solve_singular(S, B)


def inverse(S: Array) -> Array:
    """Return the inverse of a covariance, or a generalised inverse if it is singular."""
    SI = solve(S, identity(len(S)))
    return _solve_singular(S, identity(len(S))) if _is_swamped(SI, S) else SI


def log_density(y: Array, S: Array) -> float | None:
    """Return the log of the density of y ~ N(0, S), whatever the units of its entries.

    For a singular S it is the density within the range of S, or None if `y` lies outside that.
    """
    factor = cholesky(S)
    if factor is not None and not _is_swamped(solve(S, identity(len(S))), S):
        white = solve_triangular(factor, y, trans="T", check_finite=False)
        half_log_det = np.log(factor.diagonal()).sum()
    else:
        scale, values, vectors = _scaled_eigen(S)
        kept = values > _SINGULAR * len(S)
        if not scale.all() or values[0] < -1e-8:
            return None
        along = vectors.T.dot(y / scale)
        if np.abs(along[~kept]).max(initial=0.0) > 1e-6 * max(1.0, np.abs(along).max()):
            return None
        white = along[kept] / np.sqrt(values[kept])
        root = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        half_log_det = np.log(np.abs(np.linalg.qr(root).R.diagonal())).sum()
    return -0.5 * white.dot(white) - half_log_det - 0.5 * len(white) * math.log(math.tau)


def gain(cross: Array, S: Array) -> Array:
    """Return the gain from the state's cross-covariance with a residual of covariance `S`."""
    return solve(S, cross.T).T


def gain_and_inverse(cross: Array, S: Array) -> tuple[Array, Array]:
    """Return `gain` and `inverse`, from one factorisation where that loses no accuracy."""
    SI = _accurate_inverse(S)
    return (gain(cross, S), inverse(S)) if SI is None else (cross.dot(SI), SI)


def _accurate_inverse(S: Array) -> Array | None:
    """Return inv(S), unless a product with it would be less accurate than a solve."""
    SI, failed = lapack.inverse(S)
    # The sum is large if the entries are nearly dependent, as redundant sensors under a wide prior.
    return None if failed or not SI.diagonal().dot(S.diagonal()) < max(1e3, 1e2 * len(S)) else SI


def joseph(P: Array, K: Array, H: Array, R: Array) -> Array:
    """Return the covariance after an update with any gain `K`."""
    A = identity(len(P)) - K.dot(H)
    P = A.dot(P).dot(A.T)
    P += K.dot(R).dot(K.T)
    return P


class RepeatedUpdate:
    """The covariance half of `update`, for `size` readings of `n` states again and again.

    If P, H and R are the same objects as last time, so are the results. Otherwise a small model
    pays for the number of NumPy calls and a large one for arithmetic, so each has its own form.
    """

    def __init__(self, size: int, n: int) -> None:
        self._compute = _short_update
        if size == 1 and n < 2 * _LARGE:
            self._compute = _scalar_update
        elif size + n < _LARGE:
            self._compute = _StackedUpdate(size, n).covariances
        self._last: tuple[Any, Any, Any, Any] = None, None, None, None

    def covariances(self, P: Array, H: Array, R: Array) -> tuple[Array, Array, Array, Array]:
        """Return S, K, the inverse of S, and the new P."""
        last_P, last_H, last_R, results = self._last
        if P is not last_P or H is not last_H or R is not last_R:
            results = self._compute(P, H, R)
            self._last = P, H, R, results
        return results


def _scalar_update(P: Array, H: Array, R: Array) -> tuple[Array, Array, Array, Array]:
    """Take one reading, which needs a division and no factorisation."""
    cross = P.dot(H.T)
    S = H.dot(cross)
    S += R
    SI = np.reciprocal(S) if S.item() > 0 else np.zeros((1, 1))
    K = cross.dot(SI)
    return S, K, SI, joseph(P, K, H, R)


def _short_update(P: Array, H: Array, R: Array) -> tuple[Array, Array, Array, Array]:
    """Take P - K H P, which is far less work than Joseph's form, unless the subtraction cancels."""
    HP = H.dot(P)
    S = HP.dot(H.T)
    S += R
    SI = _accurate_inverse(S)
    if SI is None:
        K = gain(HP.T, S)
        return S, K, inverse(S), joseph(P, K, H, R)
    K = HP.T.dot(SI)
    rest = P - K.dot(HP)
    if has_cancelled(rest, P, 1e-3):
        return S, K, SI, joseph(P, K, H, R)
    rest += rest.T.copy()  # an unstable F would make any asymmetry grow
    rest *= 0.5
    return S, K, SI, rest


def has_cancelled(P: Array, before: Array, share: float) -> bool:
    """Return whether an update has left less than `share` of some variance."""
    return any((P.diagonal() < share * before.diagonal()).tolist())


class _StackedUpdate:
    """With W = diag(P, R) and J = [H, -I], S is J W J'. Joseph's form is G W G', G = [I, 0] - K J.

    H and R are written into those only if they are other objects than last time. No product has
    the form A B', which OpenBLAS is slow at for small matrices.
    """

    def __init__(self, size: int, n: int) -> None:
        self._n, self._first = n, np.eye(n + size, n)
        self._J = -np.eye(size, n + size, n)
        self._J_transposed = self._J.T.copy()
        # The rows below W make W J' end in the identity, so that one solve gives K and inv(S).
        self._stack = np.zeros((n + 2 * size, n + size))
        self._stack[n + size :] = self._J
        self._W = self._stack[: n + size]
        self._P, self._R = self._W[:n, :n], self._W[n:, n:]
        self._state_rows, self._last_rows = slice(n), slice(n + size, None)
        # Products go to the same places at every step, so their views are made once.
        self._product, self._G_transposed = np.empty((n + 2 * size, size)), np.empty((n + size, n))
        self._WJ, self._sides = self._product[: n + size], self._product.T
        self._G = self._G_transposed.T
        self._last_H: Array | None = None
        self._last_R: Array | None = None
        self._safe = 0.0  # under these variances, R keeps S regular in spite of rounding

    def covariances(self, P: Array, H: Array, R: Array) -> tuple[Array, Array, Array, Array]:
        if H is not self._last_H:
            self._J[:, : self._n], self._J_transposed[: self._n], self._last_H = H, H.T, H
        if R is not self._last_R:
            factor, failed = lapack.factor(R)
            safe = 0.0 if failed else min(factor.diagonal().tolist()) ** 2 / _SINGULAR
            self._R[...], self._last_R, self._safe = R, R, safe
        self._P[...] = P
        self._stack.dot(self._J_transposed, self._product)
        S = self._J.dot(self._WJ)
        _, solution, failed = lapack.factor_and_solve(S.T, self._sides)
        if not failed and max(S.diagonal().tolist()) < self._safe:
            solution = solution.T
            K, SI = solution[self._state_rows], solution[self._last_rows]
        else:
            K, SI = gain(self._product[self._state_rows], S), inverse(S)
        np.subtract(self._first, self._J.T.dot(K.T), self._G_transposed)
        return S, K, SI, self._G.dot(self._W).dot(self._G_transposed)


def steadied(P: Array, before: Array) -> Array:
    """Return `before` itself if the covariance P differs from it by rounding alone, else P.

    The Riccati recursion converges, but in floating point its last bits go on changing for ever.
    """
    for corner in 0, -1:  # these two usually settle the question
        if abs((new := P.item(corner)) - before.item(corner)) > _STEADY * new:
            return P
    for new, old in zip(P.diagonal().tolist(), before.diagonal().tolist(), strict=True):
        if not abs(new - old) <= _STEADY * new:
            return P
    scale = np.sqrt(_STEADY * P.diagonal())
    return before if (np.abs(P - before) <= scale * scale[:, None]).all() else P


def update(
    x: Array, P: Array, y: Array, H: Array, R: Array, below: Array | None = None
) -> tuple[Array, Array, Array, Array]:
    """Return the new x and P, the gain K and the covariance S of the residual `y`.

    `below` marks censored readings, whose `y` is the limit minus the prediction. The result then
    has the mean and covariance of the true posterior; see `censor`.
    """
    cross = P.dot(H.T)
    S = H.dot(cross) + R
    if below is None or not below.any():
        K = gain(cross, S)
        return x + K.dot(y), joseph(P, K, H, R), K, S
    y, extra, used = censor(y, S, below)
    K = np.zeros(cross.shape)
    K[:, used] = gain(cross[:, used], (S + np.diag(extra))[np.ix_(used, used)])
    return x + K.dot(y), joseph(P, K, H, R + np.diag(extra)), K, S


def censor(
    y: Array, S: Array, below: Array, above: Array | None = None
) -> tuple[Array, Array, Array]:
    """Replace censored readings by ordinary ones that have the same effect on two moments.

    A residual e ~ N(m, s^2) known to be under y has, with a = (y - m) / s and l = pdf(a) / cdf(a),
    the mean m - s l and the variance s^2 (1 - g), where g = l (l + a). So has one that was read as
    m - s / (l + a) through further noise of variance s^2 (1 - g) / g. Here m and s are conditional
    on the other readings. That is exact for one censored reading; several are iterated to agreement
    (expectation propagation). A reading `above` its limit is the mirror image of one `below`.

    Returns
    -------
    y : ndarray
        The residuals to use.
    extra : ndarray
        The variance to add to each reading's noise.
    used : ndarray of bool
        False for a limit so far from the prediction that it says nothing.
    """
    if above is not None and above.any():
        sign = np.where(above, -1.0, 1.0)
        y, extra, used = censor(sign * y, S * np.outer(sign, sign), below | above)
        return sign * y, extra, used
    limits, y = y, np.where(below, 0.0, y)
    extra, used = np.zeros(len(y)), ~below
    censored = np.flatnonzero(below)
    for _ in range(1 if len(censored) == 1 else 50):
        before = y.copy()
        for i in censored:
            used[i] = False
            weights = solve((S + np.diag(extra))[np.ix_(used, used)], S[used, i])
            mean, variance = weights.dot(y[used]), S[i, i] - weights.dot(S[used, i])
            y[i] = extra[i] = 0.0
            if variance <= _SINGULAR * S[i, i]:
                continue
            deviation = math.sqrt(variance)
            a = (limits[i] - mean) / deviation
            if a < _UNINFORMATIVE:
                excess, remaining = _truncation(a)
                y[i], extra[i], used[i] = mean - deviation / excess, variance * remaining, True
        if (np.abs(y - before) <= 1e-12 * np.sqrt(np.abs(S.diagonal()))).all():
            break
    return y, extra, used


def _truncation(a: float) -> tuple[float, float]:
    """Return l + a and (1 - g) / g of `censor`."""
    if a < -60.0:  # both differences cancel here, so take their series
        q = 1.0 / (a * a)
        lost = q * (1 - q * (6 - 50 * q))
        return -(1 - q * (2 - q * (10 - 74 * q))) / a, lost / (1 - lost)
    ratio = math.sqrt(2 / math.pi) / erfcx(-a / math.sqrt(2))
    g = ratio * (ratio + a)
    return ratio + a, (1 - g) / g


def square_root(P: Array) -> Array:
    """Return L with L L' = P: the lower Cholesky factor if there is one.

    A semidefinite matrix is factored through its correlations, so that small variances keep their
    accuracy beside large ones. Negative eigenvalues count as zero.
    """
    if not len(P):
        return np.zeros((0, 0))
    factor, failed = lapack.factor(P, True)
    if not failed:
        return factor
    # Cholesky's recursion with zero columns, so that the root does not jump as P turns singular.
    factor, rest = np.zeros(P.shape), symmetric(P)
    variances = np.maximum(P.diagonal(), 0.0)
    for i, variance in enumerate(variances):
        if rest[i, i] > _SINGULAR * variance:
            factor[i:, i] = rest[i:, i] / math.sqrt(rest[i, i])
            rest -= np.outer(factor[:, i], factor[:, i])
    if (np.abs(rest) <= 1e-12 * np.sqrt(np.outer(variances, variances))).all():
        return factor
    scale, values, vectors = _scaled_eigen(P)
    if values[0] < -1e-6:  # some variances are rounding error, so the correlations mean nothing
        scale, (values, vectors) = np.ones(len(P)), np.linalg.eigh(symmetric(P))
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))).dot(vectors.T)


def smooth_step(
    P: Array, cross: Array, P_prior: Array, shift: Array, P_smoothed: Array
) -> tuple[Array, Array]:
    """Take one Rauch-Tung-Striebel step back. Return the change of the mean, and the covariance.

    `P` is this instant's filtered covariance and `cross` its cross-covariance with the next
    instant's prediction (``P F'``). The rest belong to the next instant: the predicted covariance,
    the smoothed mean minus the predicted one, and the smoothed covariance.
    """
    G = gain(cross, P_prior)
    return G.dot(shift), symmetric(P + G.dot(P_smoothed - P_prior).dot(G.T))


def _is_regular(factor: Array, failed: int, S: Array) -> bool:
    """Rounding can let the factorisation of a singular matrix pass, with a pivot of noise."""
    pivots = zip(factor.diagonal().tolist(), S.diagonal().tolist(), strict=True)
    return not failed and all(pivot * pivot >= _SINGULAR * variance for pivot, variance in pivots)


def _is_swamped(SI: Array, S: Array) -> bool:
    """A singular S can pass for regular. That hardly harms a gain, but it swamps the inverse."""
    return abs(SI.diagonal().dot(S.diagonal())) * _SINGULAR * len(S) > 1


def _solve_singular(S: Array, B: Array) -> Array:
    scale, values, vectors = _scaled_eigen(S)
    kept = values > _SINGULAR * len(S)
    vectors = vectors[:, kept] / np.where(scale > 0, scale, np.inf)[:, None]
    return (vectors / values[kept]).dot(vectors.T.dot(B))


def _scaled_eigen(P: Array) -> tuple[Array, Array, Array]:
    """Return the standard deviations, and the eigenvalues and vectors of the correlations."""
    scale = np.sqrt(np.maximum(P.diagonal(), 0.0))
    divisor = np.where(scale > 0, scale, np.inf)
    values, vectors = np.linalg.eigh(symmetric(P) / divisor / divisor[:, None])
    return scale, values, vectors
