"""The weights of a stage's cost, and the covariances that they stand for.

A stage's cost is a function of the noise and of T v. The matrix T is a parameter, so that
replicates, a reading's own variance and the fixed structure change a weight without changing the
problem. After `set_covariances` T whitens v. With one of the host's objectives it is the identity
for ordinary readings, and the covariances are read off the curvature of the user's cost.

Huber's cost is the least of |T (v - o)|^2 + 2 k sum |o_i| / s_i over an outlier o_i in each
channel, where s_i is the deviation of that channel's noise given the others'. Independent channels
have it in closed form. For correlated ones o is a variable, split into two that are not negative.
So no channel comes first, and one channel's outlier is not blamed on another.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ...core.checks import Array
from ...core.errors import InputError
from ...models.evaluation import compile_function, symbols_for
from ...solver.programme import Call
from ..host.structures import HostParts
from .covariances import Covariances

# The variance that stands for a weight of zero, relative to that of the largest weight.
_UNWEIGHTED = 1e10


class Weights:
    """What both kinds of objective have in common.

    Attributes
    ----------
    noisy_rows : ndarray of int
        The channel that each entry of v belongs to.
    pattern : (ndarray, ndarray)
        The rows and columns of the entries of T.
    silent : ndarray of bool
        The entries of the noise (w, then drift) that are always zero.
    dependent : ndarray
        Combinations of the noise that are always zero, as a singular dense Q demands.
    n_outliers : int
        How many variables a stage needs for Huber's cost.
    """

    silent: Array
    dependent: Array
    huber: float | None = None
    n_outliers = 0

    def __init__(self, parts: HostParts, correlated: bool) -> None:
        meas = parts.model.meas
        self._by_v = np.array(ca.DM(meas.jac_sparsity(0, 5), 1.0)).reshape(meas.nnz_out(0), -1)
        self.noisy_rows = self._by_v.argmax(axis=0)
        self.correlated, count = correlated, len(self.noisy_rows)
        self.pattern = np.tril_indices(count) if correlated else np.diag_indices(count)

    def cost(self, noise: Any, T: Any, v: Any, outliers: Any, tvp: Any, p: Any) -> Any:
        """Return the symbolic cost of a stage."""
        raise NotImplementedError

    def noise(self, tvp: Array, p_est: Array, p_set: Array) -> tuple[Array, Array]:
        """Return the covariances of the noise (w, then drift) and of all channels."""
        raise NotImplementedError

    def prior(self, state: Array, p_set: Array) -> Array:
        """Return the covariance of the initial state."""
        raise NotImplementedError

    def entries(self, rows: Array, R: Array, nominal: Array) -> Array:
        """Return T's entries for readings of `rows` with covariance `R`, in place of `nominal`."""
        full = np.diag(nominal.diagonal())
        full[rows[:, None], rows] = R
        return self._relative(self._whitening(full), nominal)[self.pattern]

    def _relative(self, whitening: Array, nominal: Array) -> Array:
        return whitening

    def _whitening(self, R: Array) -> Array:
        R = R[self.noisy_rows[:, None], self.noisy_rows]
        R = R + np.diag(R.diagonal() == 0)  # such a v is held at zero, so any weight will do
        if not self.correlated:
            return np.diag(R.diagonal() ** -0.5)
        return solve_triangular(np.linalg.cholesky(R), np.eye(len(R)), lower=True)


class CovarianceWeights(Weights):
    """The least-squares cost of Gaussian noise, or Huber's cost for the measurements."""

    def __init__(self, parts: HostParts, covariances: Covariances, huber: float | None) -> None:
        P0, Q, R = covariances
        super().__init__(parts, correlated=bool(np.triu(R, 1).any()))
        self._P0, self._noise, self.huber = P0, (Q, self._by_v @ R @ self._by_v.T), huber
        self.n_outliers = 2 * len(self.noisy_rows) if huber and self.correlated else 0
        self.silent = Q.diagonal() == 0
        scale = np.eye(len(Q))[~self.silent] / np.sqrt(Q.diagonal()[~self.silent])[:, None]
        values, vectors = np.linalg.eigh(scale @ Q @ scale.T)
        kept = values > 1e-12
        self.dependent = vectors[:, ~kept].T @ scale
        self._root = (vectors[:, kept] / np.sqrt(values[kept])).T @ scale

    def cost(self, noise: Any, T: Any, v: Any, outliers: Any, tvp: Any, p: Any) -> Any:
        process = ca.sumsqr(ca.sparsify(ca.DM(self._root)) @ noise) if self._root.size else 0
        if self.huber and self.n_outliers:
            up, down = ca.vertsplit(outliers, v.numel())
            ordinary = v - (up - down) / ca.sqrt(ca.sum1(T**2)).T
            return process + ca.sumsqr(T @ ordinary) + 2 * self.huber * ca.sum1(outliers)
        weighted_v = T @ v
        if self.huber is None:
            return process + ca.sumsqr(weighted_v)
        size = ca.fabs(weighted_v)
        robust = ca.if_else(size <= self.huber, weighted_v**2, self.huber * (2 * size - self.huber))
        return process + ca.sum1(robust)

    def noise(self, tvp: Array, p_est: Array, p_set: Array) -> tuple[Array, Array]:
        return self._noise

    def prior(self, state: Array, p_set: Array) -> Array:
        return self._P0


class HostWeights(Weights):
    """The user's own objective."""

    def __init__(self, parts: HostParts, huber: float | None) -> None:
        if huber is not None:
            raise InputError(
                "settings.huber counts standard deviations, so it needs set_covariances; "
                "got one of the host's objectives"
            )
        self._parts = parts
        stage_cost: Any = parts.stage_cost
        self._n_w, n_p = stage_cost.nnz_in(0), parts.index["p_est"].size
        symbol = type(parts.opt_x)
        sizes = [*(stage_cost.nnz_in(i) for i in range(3)), n_p, parts.join_p.nnz_in(1)]
        w, v, *given = (symbol.sym("argument", size) for size in sizes)
        total = stage_cost(w, v, given[0], parts.join_p(*given[1:]))
        cost = compile_function("cost", [w, v, *given], [total])
        w, v, *given = (symbols_for(cost).sym("argument", size) for size in sizes)
        curvatures = [ca.hessian(cost(w, v, *given), noise)[0] for noise in (w, v)]
        super().__init__(parts, correlated=ca.triu(curvatures[1], False).nnz() > 0)
        both = ca.densify(ca.diagcat(*curvatures))
        self._curvature = Call(ca.Function("curvature", [*given, w, v], [both]))
        self._varies = any(symbols.numel() and ca.depends_on(both, symbols) for symbols in given)
        self._noise: tuple[Array, Array] | None = None
        self.silent = np.arange(self._n_w + n_p) >= self._n_w
        self.dependent = np.zeros((0, len(self.silent)))

    def cost(self, noise: Any, T: Any, v: Any, outliers: Any, tvp: Any, p: Any) -> Any:
        stage_cost: Any = self._parts.stage_cost
        return stage_cost(noise[: self._n_w, 0], T @ v, tvp, p)

    def noise(self, tvp: Array, p_est: Array, p_set: Array) -> tuple[Array, Array]:
        if self._noise is None or self._varies:
            n_w, size = self._n_w, self._n_w + len(self.noisy_rows)
            both = self._curvature(tvp, p_est, p_set).reshape(size, size)
            Q = block_diag(_covariance(both[:n_w, :n_w]), np.zeros((len(p_est), len(p_est))))
            self._noise = Q, self._by_v @ _covariance(both[n_w:, n_w:]) @ self._by_v.T
        return self._noise

    def prior(self, state: Array, p_set: Array) -> Array:
        arrival_cost: Any = self._parts.arrival_cost
        n_x, a = arrival_cost.nnz_in(0), ca.MX.sym("state", len(state))
        cost = arrival_cost(a[:n_x, 0], state[:n_x], a[n_x:, 0], state[n_x:], p_set)
        return _covariance(ca.Function("curvature", [a], [ca.hessian(cost, a)[0]])(state).full())

    def _relative(self, whitening: Array, nominal: Array) -> Array:
        return solve_triangular(self._whitening(nominal), whitening, lower=True)


def _covariance(hessian: Array) -> Array:
    """Return the covariance whose least-squares cost has this Hessian."""
    weight = np.nan_to_num(0.5 * hessian, posinf=0.0, neginf=0.0)
    diagonal = weight.diagonal()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max(initial=0.0) or 1.0))
    values, vectors = np.linalg.eigh(weight / np.outer(scale, scale))
    vectors = vectors / scale[:, None]
    return (vectors / np.maximum(values, 1 / _UNWEIGHTED)) @ vectors.T
