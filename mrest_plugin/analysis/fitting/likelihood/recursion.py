"""The extended Kalman filter of a do-mpc model as one CasADi function, run over a table's rows.

A row takes the belief (x, P) on by a time h, and then through what happens at its end:

    x = f(x, h)    P = F P F' + weight Q    fuse the readings    x = scale x + shift

The readings are fused one by one into the joint normal distribution of the state and all channels.
That is the filter's joint update whatever their correlation, and gives independent residuals. A
censored one is fused by its first two moments. A parameter that differs between runs is one more
state, with its spread as the prior, so the filter integrates it out.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ....core.checks import Array
from ....models.evaluation import symbols_for
from ....models.variables import Variables
from ....running.drivers.protocol import Equations, Noise
from ..unknowns import Unknowns
from .dynamics import TINY, Dynamics, replaced
from .scan import Scan

# Beyond this many states and channels, a graph of matrix operations is faster to build and to run.
_LARGEST_SCALAR_GRAPH = 16


class Recursion:
    """The filter for all the logs of a fit.

    The state is the estimator's, any noise that is held on its rates, and then the parameters that
    differ between runs and are not in it already. A belief is the state, the lower triangle of P,
    and a guess at the algebraic states.

    Parameters
    ----------
    shares : ndarray
        Each channel's relative noise.
    certain : bool
        Whether P is always zero, so that it need not be worked out.
    censored : list of int
        The channels that have such readings.
    jumps : bool
        Whether the rows have any.

    Attributes
    ----------
    columns : Variables
        Of a row. "fresh" is the factor on the variance of a new noise on the rates, or 0 to hold
        the last. From "end" on, they belong to the end of a stretch, and zeros do nothing. "side"
        is 1 for a reading below its value and -1 for one above. "own" is a reading's own variance.
    results : Variables
        Of a row. "surprise" is what the gate judges, and "before" the belief that it started from.
    states : list of str
        The names of the state's entries, with "" for noise.
    fitted_places : dict of int
        Where the fitted parameters lie in "known".
    """

    def __init__(
        self,
        equations: Equations,
        noise: Noise,
        shares: Array,
        unknowns: Unknowns,
        *,
        certain: bool,
        censored: list[int],
        jumps: bool,
    ) -> None:
        functions = equations.functions
        self.noise, self.unknowns, self._limits = noise, unknowns, equations.limits
        self._shares, self._certain, self._censored = shares, certain, censored
        self._n, m = functions.dim_x, functions.dim_z
        on_rate = noise.Q.diagonal()[: functions.rhs.nnz_out(0)] * noise.on_rate
        self._held = np.flatnonzero(on_rate).tolist()
        added = [name for name in unknowns.per_run if name not in functions.state_names]
        # The parameters that are not estimated end the known vector.
        first = functions.rhs.nnz_in(2) - len(functions.parameters)
        known = {name: first + i for i, name in enumerate(functions.parameters)}
        self.fitted_places = {name: known[name] for name in unknowns.parameters if name in known}
        self._dynamics = dynamics = Dynamics(functions, self._held, [known[name] for name in added])
        self.states = [*functions.state_names, *[""] * len(self._held), *added]
        self.columns = Variables(
            {"h": 1, "fresh": 1, "known": dynamics.n_known, "end": 1, "weight": 1}
            | dict.fromkeys(["value", "read", "side", "has_own", "own"], m)
            | dict.fromkeys(["growth", "shift", "variance"], self._n * jumps)
        )
        self._pattern = ca.Sparsity.lower(len(self.states))
        if certain:
            self._pattern = ca.Sparsity(*self._pattern.shape)
        size = len(self.states) + self._pattern.nnz() + dynamics.n_z
        self.results = Variables({"z": m, "log_std": m, "surprise": m, "before": size, "error": 1})
        self.row = self._row_function()
        self.values = Scan(self.row)

    def belief(self, x: Array, P: Array, z: Array) -> Array:
        return np.concatenate([x, P[self._pattern.get_triplet()] if not self._certain else [], z])

    @cached_property
    def tangents(self) -> Scan:
        """`values`, with the derivatives by each unknown after the belief and as the results.

        Those of the results are of z and log_std.
        """
        count, belief, row, shared, outputs = self._symbolic_row()
        slopes = type(belief).sym("slopes", belief.numel(), count)
        after = outputs[: belief.numel()]
        seeds = ca.vertcat(slopes, ca.sparsify(ca.DM(np.eye(shared.numel(), count))))
        moves = ca.densify(ca.jtimes(outputs, ca.vertcat(belief, shared), seeds))
        of_belief, of_results = moves[: belief.numel(), :], moves[belief.numel() :, :]
        inputs = [ca.vertcat(belief, ca.vec(slopes)), row, shared]
        outputs = [ca.vertcat(after, ca.vec(of_belief)), ca.vec(of_results.T)]
        return _scan("tangents", inputs, outputs)

    @cached_property
    def adjoints(self) -> Scan:
        """Runs backwards, and carries the derivatives of a sum by the belief and by the unknowns.

        Its row is a belief, the row that starts there, and the sum's derivatives by z and log_std.
        The result is the carry.
        """
        count, belief, row, shared, outputs = self._symbolic_row()
        sizes = belief.numel(), count, outputs.numel() - belief.numel()
        by_after, so_far, by_results = (type(belief).sym("s", size) for size in sizes)
        seeds = ca.vertcat(by_after, by_results)
        slopes = ca.jtimes(outputs, ca.vertcat(belief, shared), seeds, True)
        carry = ca.densify(slopes[: belief.numel() + count] + ca.vertcat(0 * by_after, so_far))
        inputs = [ca.vertcat(by_after, so_far), ca.vertcat(belief, row, by_results), shared]
        return _scan("adjoints", inputs, [carry, carry])

    def _symbolic_row(self) -> tuple[int, Any, Any, Any, Any]:
        """Return the number of unknowns, a row's arguments, and the belief, z and log_std after."""
        belief, row, shared = (symbols_for(self.row).sym("s", self.row.nnz_in(i)) for i in range(3))
        after, results = self.row(belief, row, shared)
        outputs = ca.vertcat(after, results[: self.results.slices["log_std"].stop])
        return len(self.unknowns.names), belief, row, shared, outputs

    def _row_function(self) -> ca.Function:
        """Return (belief, row, (unknowns, gate)) -> (belief, results)."""
        size, m = len(self.states), len(self.noise.R)
        x, z = ca.MX.sym("x", size), ca.MX.sym("z", self._dynamics.n_z)
        entries, cells = ca.MX.sym("P", self._pattern.nnz()), ca.MX.sym("row", self.columns.size)
        vector, gate = ca.MX.sym("unknowns", len(self.unknowns.names)), ca.MX.sym("gate", m)
        inputs = [ca.vertcat(x, entries, z), cells, ca.vertcat(vector, gate)]
        row = {name: cells[place, 0] for name, place in self.columns.slices.items()}
        values = [vector[self.unknowns.place_of_value(name)] for name in self.fitted_places]
        row["known"] = replaced(row["known"], list(self.fitted_places.values()), values)

        x, P, error = self._predict(x, ca.tril2symm(ca.MX(self._pattern, entries)), z, row, vector)
        x, P, z, results = self._fuse(self._clipped(x, row), P, z, row, vector, gate)
        x, P = self._jump(self._clipped(x, row), P, row)
        entries = ca.MX(0, 1) if self._certain else ca.vec(ca.project(P, self._pattern).nz[:])
        outputs = [
            ca.densify(ca.vertcat(x, entries, z)),
            ca.densify(ca.vertcat(results, inputs[0], error)),
        ]
        function = ca.Function("row", inputs, outputs)
        if size + m <= _LARGEST_SCALAR_GRAPH and self._dynamics.step.is_a("SXFunction"):
            return function.expand("row", {"cse": True})
        return function

    def _predict(self, x: Any, P: Any, z: Any, row: Any, vector: Any) -> tuple[Any, Any, Any]:
        Q = _scaled(self.noise.Q, self.unknowns.scales(vector, "Q", self.noise.sources))
        to_state = np.eye(len(self.states), self._n)
        if self._held:  # each stretch draws its own
            to_noise = np.eye(len(self.states))[:, self._n : self._n + len(self._held)]
            keep = ca.diag(1 - (row["fresh"] > 0) * _sparse(to_noise.sum(axis=1)))
            drawn = _congruent(_sparse(to_noise), Q[self._held, self._held])
            x, P = keep @ x, _congruent(keep, P) + row["fresh"] * drawn
            to_state[:, self._held] = 0.0
        deviations = ca.sqrt(ca.fabs(ca.diag(P)) + TINY)
        x, F, error = self._dynamics.step(x, z, row["known"], row["h"], deviations)
        return x, _congruent(F, P) + row["weight"] * _congruent(_sparse(to_state), Q), error

    def _fuse(
        self, x: Any, P: Any, z: Any, row: Any, vector: Any, gate: Any
    ) -> tuple[Any, Any, Any, Any]:
        """Return the new x, P and z, and the results but for the error."""
        y, H, z = self._dynamics.output(x, z, row["known"])
        # The model need not be finite for a channel that is not read.
        y = ca.if_else(row["read"], y, 0 * row["read"])
        H = ca.vertcat(*(ca.if_else(row["read"][i], H[i, :], 0) for i in range(y.numel())))
        size, m, cross = x.numel(), y.numel(), P @ H.T
        R, added = self._reading_noise(row, vector), _sparse(np.diag(self._shares)) @ ca.fabs(y)
        R += ca.diag(added * (added + 2 * ca.sqrt(ca.diag(R) + TINY)))
        S = H @ cross + R + ca.diag(1 - row["read"])
        mean, joint = ca.vertcat(x, y), ca.blockcat(P, cross, cross.T, S)

        side, misfit = row["side"], (row["value"] - y) / ca.sqrt(ca.diag(S))
        surprise = ca.if_else(side, -side * misfit, ca.fabs(misfit))
        used = row["read"] * (1 - (surprise > gate))
        whites, log_stds = ca.MX(m, 1), ca.MX(m, 1)
        for i, censored in [*((i, False) for i in range(m)), *((i, True) for i in self._censored)]:
            now = used[i] * (side[i] != 0 if censored else side[i] == 0)
            std = ca.sqrt(ca.if_else(now, joint[size + i, size + i], 1))
            white = ca.if_else(now, row["value"][i] - mean[size + i], 0) / std
            move, shrinkage = white, 1.0
            if censored:
                white *= side[i]
                ratio = _mills_ratio(white)
                move, shrinkage = -side[i] * ratio, ratio * (ratio + white)
            effect = now * joint[:, size + i] / std
            mean += effect * move
            joint -= shrinkage * effect @ effect.T
            whites[i] += white
            log_stds[i] += ca.log(std)
        return mean[:size], joint[:size, :size], z, ca.vertcat(whites, log_stds, surprise)

    def _reading_noise(self, row: Any, vector: Any) -> Any:
        noise = self.noise
        scales = self.unknowns.scales(vector, "R", noise.sensors)
        R = _scaled(noise.R, scales)
        if not self.unknowns.with_own_variance:
            return R
        given = ca.DM([noise.variance_scales.get(name, 1.0) for name in noise.sensors])
        own = row["own"] * given * ca.vertcat(*scales)
        return _congruent(ca.diag(1 - row["has_own"]), R) + ca.diag(own)

    def _clipped(self, x: Any, row: Any) -> Any:
        lower, upper = self._limits
        places = np.flatnonzero(np.isfinite(self._limits).any(axis=0)).tolist()
        inside = [ca.fmin(ca.fmax(x[i], lower[i]), upper[i]) for i in places]
        return ca.if_else(row["end"], replaced(x, places, inside), x) if places else x

    def _jump(self, x: Any, P: Any, row: Any) -> tuple[Any, Any]:
        if not row["shift"].numel():
            return x, P
        rest = ca.DM(len(self.states) - self._n, 1)
        growth, shift, variance = (
            ca.vertcat(row[k], rest) for k in ("growth", "shift", "variance")
        )
        return (1 + growth) * x + shift, _congruent(ca.diag(1 + growth), P) + ca.diag(variance)


def _scan(name: str, inputs: list[Any], outputs: list[Any]) -> Scan:
    return Scan(ca.Function(name, inputs, outputs, {"cse": isinstance(inputs[0], ca.SX)}))


def _sparse(matrix: Array) -> Any:
    return ca.sparsify(ca.DM(matrix))


def _congruent(A: Any, P: Any) -> Any:
    return A @ P @ A.T


def _scaled(covariance: Array, scales: list[Any]) -> Any:
    """Return the covariance with these factors on its variances, and the same correlations."""
    factors, variances = ca.MX(ca.vertcat(*scales)), np.diag(covariance.diagonal())
    between = _congruent(ca.diag(ca.sqrt(factors)), _sparse(covariance - variances))
    return _sparse(variances) @ ca.diag(factors) + between


def _mills_ratio(a: Any) -> Any:
    """Return pdf(a) / cdf(a). Far below zero, where erf cancels, by its continued fraction."""
    near, far = ca.fmax(a, -4.0), -ca.fmin(a, -4.0)
    fraction = far
    for k in range(20, 0, -1):
        fraction = far + k / fraction
    direct = np.sqrt(2 / np.pi) * ca.exp(-0.5 * near**2) / (1 + ca.erf(near / np.sqrt(2)))
    return ca.if_else(a > -4.0, direct, fraction)
