"""The one place that touches the private attributes of do-mpc's MHE."""

from __future__ import annotations

import copy
import math
import warnings
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...core.checks import Array, as_vector, check_choice, check_names
from ...core.errors import InputError
from ...models.dompc.internals import ModelParts, read_model
from .mirror import Mirror, Mirrored, flatten

with warnings.catch_warnings():
    warnings.simplefilter("ignore", UserWarning)  # about optional features that are not installed
    import casadi.tools as structures
    from do_mpc.data import Data
    from do_mpc.estimator import MHE, MHESettings
    from do_mpc.tools import IndexedProperty

__all__ = ["Data", "HostMHE", "HostParts", "MHESettings"]

# The names under which the estimator reads and writes the host's vectors.
X0, U0, Z0, P_EST0 = "_x0", "_u0", "_z0", "_p_est0"
OPT_X, OPT_P, LOWER_X, UPPER_X = "_opt_x_num", "_opt_p_num", "_lb_opt_x", "_ub_opt_x"
LOWER_G, UPPER_G = "_nlp_cons_lb", "_nlp_cons_ub"


@dataclass(frozen=True, eq=False)
class HostParts:
    """What the user has told the host, as plain functions and arrays in physical units.

    Attributes
    ----------
    join_p : (p_est, p_set) -> p
    aux : (x, u, z, tvp, p) -> expressions
    stage_cost : (w, v, tvp, p) -> cost
    arrival_cost : (x, x_prev, p_est, p_prev, p_set) -> cost
        Both are None after `set_covariances`.
    nl_cons : (x, u, z, tvp, p_est, p_set, eps) -> rows, and slack_cost : (eps) -> cost
    index : dict of ndarray
        Where each kind of variable lies in `opt_x`, by stage.
    """

    model: ModelParts
    join_p: ca.Function
    aux: ca.Function
    stage_cost: ca.Function | None
    arrival_cost: ca.Function | None
    nl_cons: ca.Function
    nl_cons_upper: Array
    slack_cost: ca.Function
    opt_x: Any
    opt_p: Any
    index: dict[str, Array]
    scaling: Array
    integer: Array

    def __deepcopy__(self, memo: dict[int, Any]) -> HostParts:
        return self


class HostMHE(MHE):
    """do-mpc's MHE, with its structures held as arrays and its problem left to a subclass."""

    _x0, _u0, _z0, _p_est0 = Mirrored(), Mirrored(), Mirrored(), Mirrored()
    _opt_x_num, _opt_p_num = Mirrored(), Mirrored()
    _lb_opt_x, _ub_opt_x, _nlp_cons_lb, _nlp_cons_ub = (Mirrored() for _ in range(4))
    opt_x_num_unscaled, opt_aux_num, opt_g_num = Mirrored(), Mirrored(), Mirrored()
    lam_x_num, lam_g_num = Mirrored(), Mirrored()

    def __init__(self, model: Any, p_est_list: Any) -> None:
        self._model_parts = read_model(model)
        if isinstance(p_est_list, str):
            raise InputError(f"p_est_list must be a list of names, got {p_est_list!r}")
        names, sizes = list(p_est_list), self._model_parts.sizes["p"]
        check_names("parameter in p_est_list:", names, sizes)
        self._estimated = {name: size for name, size in sizes.items() if name in names}
        self._mirrors: dict[str, Mirror] = {}
        super().__init__(model, names)
        for name in (X0, U0, Z0, P_EST0):
            structure = self.__dict__.pop(name)
            self._mirrors[name] = Mirror(flatten(structure), structure)
        self._noise_bounds: dict[tuple[str, str], Any] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = memo[id(self)] = object.__new__(type(self))
        for value in [*vars(self).values(), *self._noise_bounds.values()]:
            # Copies of symbols would be unrelated to the expressions that use them.
            if isinstance(getattr(value, "master", None), ca.DM):
                memo[id(value)] = value(ca.DM(value.master))
            elif value is self.model or hasattr(value, "master") or isinstance(value, ca.Function):
                memo[id(value)] = value
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    @IndexedProperty
    def bounds(self, index: Any) -> Any:
        """The host's bounds, which here also take the noise variables ``'_w'`` and ``'_v'``."""
        if not _is_noise(index):
            return MHE.bounds.fget(self, index)
        structure, name = self._noise_bound(index)
        return structure[name]

    @bounds.setter  # type: ignore[no-redef]
    def bounds(self, index: Any, value: Any) -> None:
        if np.isnan(flatten(value)).any():
            raise InputError(f"bounds{list(index)} must be a number or infinite, got {value!r}")
        if not _is_noise(index):
            MHE.bounds.fset(self, index, value)
            return
        structure, name = self._noise_bound(index)
        structure[name] = value
        self._noise_bounds[index[:2]] = structure
        if self.flags["prepare_nlp"]:
            self._update_bounds()

    def _noise_bound(self, index: Any) -> tuple[Any, tuple[Any, ...]]:
        side, kind, name, *entry = index
        check_choice("the side of a bound", side, ("lower", "upper"))
        known = self._model_parts.sizes[kind[1:]]
        name = f"{name}_noise" if f"{name}_noise" in known else name
        check_names(f"{kind} variable", [name], known)
        unbounded = getattr(self.model, kind)(-math.inf if side == "lower" else math.inf)
        return self._noise_bounds.get((side, kind), unbounded), (name, *entry)

    def _convert2struct(self, value: Any, structure: Any) -> Array:
        name = f"the value for {[key for key in structure.keys() if key != 'default']}"  # noqa: SIM118
        return as_vector(name, getattr(value, "cat", value), structure.size)

    def _update_bounds(self) -> None:
        index, settings = self._parts.index, self.settings
        everywhere = settings.cons_check_colloc_points
        places = {
            "_x": index["x"] if everywhere else index["x"][:, -1],
            "_z": index["z"] if everywhere else index["z"][:, [0, -1]],
            **{f"_{kind}": index[kind] for kind in ("u", "eps", "p_est")},
        }
        for name, side, suffix in ((LOWER_X, "lower", "_lb"), (UPPER_X, "upper", "_ub")):
            bounds = self._mirrors[name].read().copy()
            given = [(place, getattr(self, kind + suffix)) for kind, place in places.items()]
            given += [
                (index[kind[1:]], structure)
                for (its_side, kind), structure in self._noise_bounds.items()
                if its_side == side
            ]
            for place, structure in given:
                bounds[place] = flatten(structure) / self._parts.scaling[place]
            self._mirrors[name].write(bounds)

    def _declare(self, own_objective: bool) -> HostParts:
        """Check the host's set-up, and declare its structures in its own layout."""
        model, settings = self.model, self.settings
        if not (own_objective or self.flags["set_objective"]):
            raise InputError(
                "the objective must be set before setup(), got none: call set_covariances, "
                "set_default_objective or set_objective"
            )
        for flag, size in (("set_tvp_fun", model.n_tvp), ("set_p_fun", self.n_p_set)):
            if size and not self.flags[flag]:
                raise InputError(f"{flag} must be called before setup(), as the model needs it")
        self.slack_cost = 0
        self._setup_nl_cons([*model["x", "u", "z", "tvp"], self._p_est, self._p_set])

        stages = settings.n_horizon
        points = (settings.collocation_deg + 1) * settings.collocation_ni
        points *= self._model_parts.continuous
        layout = {
            "x": ([stages + 1, 1 + points], model._x),
            "z": ([stages, max(points, 1)], model._z),
            **{kind: ([stages], getattr(model, f"_{kind}")) for kind in "uwv"},
            "eps": ([1 if settings.nl_cons_single_slack else stages], self._eps),
            "p_est": ([], self._p_est),
        }
        self._opt_x = opt_x = self._structure(layout)
        self._opt_p = self._structure(
            {
                "x_prev": ([], model._x),
                "p_est_prev": ([], self._p_est_prev),
                "p_set": ([], self._p_set),
                "tvp": ([stages], model._tvp),
                "y_meas": ([stages], model._y),
            }
        )
        self.aux_struct = self._structure({"aux": ([stages], model._aux_expression)})
        self.n_opt_x, self.n_opt_p, self.n_opt_aux = (
            structure.size for structure in (opt_x, self._opt_p, self.aux_struct)
        )

        index, start = {}, 0
        for kind, (repeat, structure) in layout.items():
            shape = (*repeat, structure.size)
            index[kind] = start + np.arange(math.prod(shape)).reshape(shape)
            start += index[kind].size
        scaling, integer = np.ones(start), np.zeros(start, bool)
        for kind in ("x", "z", "u", "p_est"):
            scaling[index[kind]] = factors = flatten(getattr(self, f"_{kind}_scaling"))
            if not (factors > 0).all():
                raise InputError(f"the scaling of _{kind} must be positive, got {factors}")
        for name in self.integer_u:
            integer[index["u"][:, model._u.f[name]]] = True
        self.opt_x_scaling = opt_x(ca.DM(scaling))
        self.opt_x_unscaled = opt_x(opt_x.cat * self.opt_x_scaling.cat)

        self._parts = HostParts(
            self._model_parts,
            self._p_cat_fun,
            model._aux_expression_fun,
            None if own_objective else self.stage_cost_fun,
            None if own_objective else self.arrival_cost_fun,
            self._nl_cons_fun,
            flatten(self._nl_cons_ub),
            self.epsterm_fun,
            opt_x.cat,
            self._opt_p.cat,
            index,
            scaling,
            integer,
        )
        for name, structure, value in (
            (OPT_X, opt_x, 0.0),
            ("opt_x_num_unscaled", opt_x, 0.0),
            (LOWER_X, opt_x, -math.inf),
            (UPPER_X, opt_x, math.inf),
            (OPT_P, self._opt_p, 0.0),
            ("opt_aux_num", self.aux_struct, 0.0),
        ):
            self._mirrors[name] = Mirror(np.full(structure.size, value), structure)
        self._update_bounds()
        crossed = self._mirrors[LOWER_X].read() > self._mirrors[UPPER_X].read()
        if crossed.any():
            raise InputError(
                "a lower bound must not exceed its upper bound, got that for "
                f"{opt_x.getLabel(int(crossed.argmax()))}"
            )
        return self._parts

    def _structure(self, layout: dict[str, tuple[list[int], Any]]) -> Any:
        return self.model.sv.sym_struct(
            [
                structures.entry(f"_{kind}", repeat=repeat, struct=structure)
                for kind, (repeat, structure) in layout.items()
            ]
        )

    def _offer(self, cost: Any, rows: Any, lower: Array, upper: Array) -> None:
        """Put the problem where users can extend it before `create_nlp`."""
        self._mirrors.pop(LOWER_G, None)
        self._mirrors.pop(UPPER_G, None)
        self._nlp_obj, self._nlp_cons = cost, [rows]
        self._nlp_cons_lb, self._nlp_cons_ub = [lower], [upper]
        self.flags["prepare_nlp"] = True

    def _collect(self) -> tuple[Any, Any, list[Array]]:
        """Return the cost, the rows and their bounds, as the user left them."""
        rows = ca.vertcat(*self._nlp_cons)
        bounds = [flatten(ca.vertcat(*getattr(self, name))) for name in (LOWER_G, UPPER_G)]
        if any(len(side) != rows.numel() for side in bounds):
            raise InputError(
                f"nlp_cons_lb and nlp_cons_ub must each bound the {rows.numel()} rows of nlp_cons, "
                f"got {len(bounds[0])} and {len(bounds[1])} entries"
            )
        return self._nlp_obj, rows, bounds

    def _finish(self, rows: Any, bounds: list[Array]) -> None:
        """Make room for solutions, and declare the set-up done."""
        self._nlp_cons, self.n_opt_lagr = rows, rows.numel()
        self._mirrors[LOWER_G], self._mirrors[UPPER_G] = map(Mirror, bounds)
        self._mirrors["lam_x_num"] = Mirror(np.zeros(self.n_opt_x))
        for name in ("lam_g_num", "opt_g_num"):
            self._mirrors[name] = Mirror(np.zeros(self.n_opt_lagr))
        self._prepare_data()
        self.flags["setup"] = True

    def _clock(self) -> float:
        if not math.isfinite(t := float(self._t0[0])):
            raise InputError(f"t0 must be finite, got {t}")
        return t

    def _set_clock(self, t: float) -> None:
        self._t0 = np.array([t])


def _is_noise(index: Any) -> bool:
    return isinstance(index, tuple) and len(index) >= 3 and index[1] in ("_w", "_v")
