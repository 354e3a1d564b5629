"""A solution as the host reports it: in its vectors, and as a row of `data`."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from ...core.checks import Array
from ...solver.programme import Call
from ..problem.formulation import Problem
from ..records import Estimate
from . import vectors as host
from .mirror import flatten
from .structures import HostParts

_NUMBERS = float, int, Real  # the first two are only quicker to check


class Results:
    """Translates the estimates of one finished problem.

    Attributes
    ----------
    own_aux : callable or None
        What the user has assigned to `opt_aux_expression_fun`.
    """

    def __init__(self, mhe: Any, parts: HostParts, problem: Problem) -> None:
        self._mhe, self._parts, self._problem = mhe, parts, problem
        self._aux = Call(problem.aux)
        # A model without expressions of its own has only the host's placeholder.
        self._constant_aux = None if mhe.model.n_aux > 1 else self._aux().copy()
        self.own_aux: Any = None
        self._newest = {
            host.X0: parts.index["x"][-1, -1],
            host.P_EST0: parts.index["p_est"],
            host.U0: parts.index["u"][-1],
            host.Z0: parts.index["z"][-1, -1],
        }
        numbered = np.split(np.arange(mhe.model.n_p), [mhe.n_p_est])
        self._p_order = np.array(parts.join_p(*numbered), int).ravel()

    def solution(self, estimate: Estimate) -> dict[str, Array]:
        """Return the vectors that the host's `solve()` writes."""
        problem = self._problem
        values, multipliers = estimate.solution.values, estimate.solution.multipliers
        if problem.rows["repeated"].size:  # the host's twin rows share their multiplier
            values, multipliers = values.copy(), multipliers.copy()
            original, repeated = problem.rows["original"], problem.rows["repeated"]
            values[repeated] = values[original]
            multipliers[repeated] = multipliers[original] = 0.5 * multipliers[original]
        rows = slice(problem.n_variables, problem.n_variables + problem.n_host_rows)
        opt_x = estimate.solution.values[: problem.n_host]
        opt_p = estimate.parameters[: problem.n_host_parameters]
        if self.own_aux is not None:
            aux = flatten(self.own_aux(opt_x, opt_p))
        elif self._constant_aux is not None:
            aux = self._constant_aux
        else:
            aux = self._aux(values[: problem.n_variables], estimate.parameters).copy()
        return {
            host.OPT_X: opt_x,
            host.UNSCALED: opt_x * self._parts.scaling,
            host.OPT_P: opt_p,
            host.AUX: aux,
            host.OPT_G: values[rows],
            host.LAM_G: multipliers[rows],
            host.LAM_X: multipliers[: problem.n_host],
        }

    def newest(self, opt_x: Array) -> dict[str, Array]:
        """Return the next `x0`, `p_est0`, `u0` and `z0`."""
        physical = opt_x * self._parts.scaling
        return {name: physical[places] for name, places in self._newest.items()}

    def row(
        self, vectors: dict[str, Array], stats: dict[str, Any], state: Array, p_set: Array
    ) -> dict[str, Any]:
        """Return a step's entries of `data`. As in the host, `state` is the one it began at."""
        mhe, n_x = self._mhe, len(vectors[host.X0])
        settings, fields = mhe.settings, mhe.data.data_fields
        row: dict[str, Any] = {
            "_x": state[:n_x],
            "_u": vectors[host.U0],
            "_z": vectors[host.Z0],
            "_p": np.concatenate([state[n_x:], p_set]).take(self._p_order),
            "_aux": vectors[host.AUX][-mhe.model.n_aux :],
            "opt_p_num": vectors[host.OPT_P],
        }
        if settings.store_full_solution:
            row["_opt_x_num"], row["_opt_aux_num"] = vectors[host.UNSCALED], vectors[host.AUX]
        if settings.store_lagr_multiplier:
            row["_lam_g_num"] = vectors[host.LAM_G]
        for name in settings.store_solver_stats:
            if name in fields:
                value = stats.get(name)
                row[name] = value if isinstance(value, _NUMBERS) else np.nan
        return row
