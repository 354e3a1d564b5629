"""The host-facing half of `MultirateMHE`: its functions and structures in, its results out."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ...core.checks import Array
from ...core.errors import InputError
from ..records import Estimate
from . import structures as host
from .building import BuildingMHE
from .mirror import flatten

_NOTHING = np.zeros(0)


class PublishingMHE(BuildingMHE):
    """See `MultirateMHE`."""

    def _read_state(self) -> Array:
        return np.concatenate([self._mirrors[host.X0].read(), self._mirrors[host.P_EST0].read()])

    def _read_bounds(self) -> list[Array]:
        names = host.LOWER_X, host.UPPER_X, host.LOWER_G, host.UPPER_G
        return [self._mirrors[name].read() for name in names]

    def _read_inputs(self, u: Any) -> Array:
        """Return the known inputs, with NaN for the others."""
        if u is None and not self._needs_inputs:
            return self._unknown_inputs
        if type(u) is np.ndarray and u.shape == (self._inputs.size, 1):  # as an MPC returns it
            u = u[:, 0]
        given = self._inputs.parse(getattr(u, "master", u), name="u")
        if given.below is not None:
            raise InputError(f"u must hold numbers, or NaN for not known; got {u!r}")
        if len(given.rows) == self._inputs.size:
            return given.values
        known = self._unknown_inputs.copy()
        known[list(given.rows)] = given.values
        places = self._parts.index["u"][-1]
        lower, upper = (side[places] for side in self._read_bounds()[:2])
        known = np.where(
            np.isnan(known) & (lower == upper), lower * self._parts.scaling[places], known
        )
        forgotten = np.isnan(known) & self._window.packer.unmeasured
        for name in u if isinstance(u, Mapping) else () if u is None else self._inputs.names:
            forgotten[list(self._inputs.rows(name))] = False
        if self._covariances and forgotten.any():
            names = [name for name, lost in zip(self._inputs.names, forgotten, strict=True) if lost]
            raise InputError(
                f"u must be given, as no channel measures the inputs {names}; got {u!r}. "
                "To have an input estimated freely, give it as NaN"
            )
        return known

    def _call(self, name: str, size: int, finite: bool = True) -> Array:
        """Return what one of the user's functions gives for the present time."""
        if not size:
            return _NOTHING
        values = flatten(getattr(self, name)(np.array([self._clock()])))
        if len(values) != size or (finite and not np.isfinite(values).all()):
            raise InputError(
                f"{name} must return its template with {size} finite numbers, "
                f"got {values} at t={self._clock():.12g}"
            )
        return values

    def _guess_from(self, state: Array) -> None:
        index, guess = self._parts.index, self._mirrors[host.OPT_X].read().copy()
        for kind, values in (
            ("x", state[: self.model.n_x]),
            ("p_est", state[self.model.n_x :]),
            ("u", self._mirrors[host.U0].read()),
            ("z", self._mirrors[host.Z0].read()),
        ):
            guess[index[kind]] = values / self._parts.scaling[index[kind]]
        self._mirrors[host.OPT_X].write(guess)

    def _results(self, estimate: Estimate) -> dict[str, Array]:
        """Return a solution as the host's vectors."""
        problem, index = self._window.problem, self._parts.index
        values, multipliers, _ = estimate.solution
        if problem.rows["repeated"].size:  # the host's twin rows share their multiplier
            values, multipliers = values.copy(), multipliers.copy()
            original, repeated = problem.rows["original"], problem.rows["repeated"]
            values[repeated] = values[original]
            multipliers[repeated] = multipliers[original] = 0.5 * multipliers[original]
        rows = slice(problem.n_variables, problem.n_variables + problem.n_host_rows)
        scaled = estimate.solution.values[: problem.n_host]
        physical = scaled * self._parts.scaling
        return {
            host.OPT_X: scaled,
            host.OPT_P: estimate.parameters[: problem.n_host_parameters],
            "opt_x_num_unscaled": physical,
            "opt_aux_num": self._aux(values[: problem.n_variables], estimate.parameters).copy(),
            "opt_g_num": values[rows],
            "lam_g_num": multipliers[rows],
            "lam_x_num": multipliers[: problem.n_host],
            host.X0: physical[index["x"][-1, -1]],
            host.P_EST0: physical[index["p_est"]],
            host.U0: physical[index["u"][-1]],
            host.Z0: physical[index["z"][-1, -1]],
        }

    def _record(
        self,
        results: dict[str, Array],
        estimate: Estimate,
        stats: dict[str, Any],
        state: Array,
        tvp: Array,
    ) -> None:
        """Append a step to `data` as the host does: with the time and state that it began at."""
        n_x, settings = self.model.n_x, self.settings
        rows: dict[str, Any] = {
            "_time": self._clock(),
            "_x": state[:n_x],
            "_u": results[host.U0],
            "_z": results[host.Z0],
            "_p": np.concatenate([state[n_x:], estimate.window[-1].p_set])[self._p_order],
            "_tvp": tvp,
            "_aux": results["opt_aux_num"][-self.model.n_aux :],
            "opt_p_num": results[host.OPT_P],
        }
        fields = self.data.data_fields
        for field, name in _OPTIONAL_FIELDS.items():
            if field in fields:
                rows[field] = results[name]
        for name in settings.store_solver_stats:
            if name in fields:
                value = stats.get(name)
                rows[name] = value if isinstance(value, float | int | Real) else np.nan
        if "selected" in fields:
            rows["selected"] = np.zeros(len(state))
            rows["selected"][list(estimate.holding.selected)] = 1.0
        self.data.append(rows)

    def _publish(self, results: dict[str, Array], time: float, stats: dict[str, Any]) -> None:
        for name, values in results.items():
            self._mirrors[name].write(values)
        self._set_clock(time)
        self.solver_stats = stats
        self.flags["initial_run"] = True


_OPTIONAL_FIELDS = {
    "_opt_x_num": "opt_x_num_unscaled",
    "_opt_aux_num": "opt_aux_num",
    "_lam_g_num": "lam_g_num",
}
