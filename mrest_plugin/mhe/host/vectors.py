"""The host's numeric vectors, such as `x0` and `opt_x_num`, held as arrays."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...core.checks import Array
from ...core.errors import InputError
from .mirror import Mirror, flatten
from .structures import HostParts

# The host's names for them.
X0, U0, Z0, P_EST0 = "_x0", "_u0", "_z0", "_p_est0"
OPT_X, UNSCALED, OPT_P, AUX = "_opt_x_num", "opt_x_num_unscaled", "_opt_p_num", "opt_aux_num"
OPT_G, LAM_X, LAM_G = "opt_g_num", "lam_x_num", "lam_g_num"
LOWER_X, UPPER_X, LOWER_G, UPPER_G = "_lb_opt_x", "_ub_opt_x", "_nlp_cons_lb", "_nlp_cons_ub"
SOLUTION = OPT_X, UNSCALED, OPT_P, AUX, OPT_G, LAM_X, LAM_G


class Vectors:
    """The vectors of one estimator, and its clock."""

    def __init__(self, mhe: Any) -> None:
        self._mhe = mhe
        self.mirrors: dict[str, Mirror] = {}

    def read(self, name: str) -> Array:
        return self.mirrors[name].read()

    def write(self, vectors: dict[str, Array]) -> None:
        for name, values in vectors.items():
            self.mirrors[name].write(values)

    def state(self) -> Array:
        """Return `x0`, then `p_est0`."""
        return np.concatenate([self.mirrors[X0].read(), self.mirrors[P_EST0].read()])

    def bounds(self) -> list[Array]:
        """Return the lower and upper bounds on `opt_x`, then those on `nlp_cons`."""
        return [self.mirrors[name].read() for name in (LOWER_X, UPPER_X, LOWER_G, UPPER_G)]

    @property
    def time(self) -> float:
        if not math.isfinite(t := float(self._mhe._t0.item(0))):
            raise InputError(f"t0 must be finite, got {t}")
        return t

    @time.setter
    def time(self, t: float) -> None:
        self._mhe._t0 = np.array([t])

    def adopt_initial_values(self) -> None:
        """Take over the structures that the host's constructor has made."""
        for name in (X0, U0, Z0, P_EST0):
            structure = vars(self._mhe).pop(name)
            self.mirrors[name] = Mirror(flatten(structure), structure)

    def declare_variables(self) -> None:
        """Make the vectors of a problem that has just been laid out, and forget an earlier one."""
        mhe = self._mhe
        self.mirrors = {name: self.mirrors[name] for name in (X0, U0, Z0, P_EST0)}
        for name, structure, value in (
            (OPT_X, mhe._opt_x, 0.0),
            (UNSCALED, mhe._opt_x, 0.0),
            (LOWER_X, mhe._opt_x, -math.inf),
            (UPPER_X, mhe._opt_x, math.inf),
            (OPT_P, mhe._opt_p, 0.0),
            (AUX, mhe.aux_struct, 0.0),
        ):
            self.mirrors[name] = Mirror(np.full(structure.size, value), structure)

    def declare_rows(self, lower: Array, upper: Array) -> None:
        """Make the vectors that depend on the constraints, now that no more can be added."""
        self.mirrors[LOWER_G], self.mirrors[UPPER_G] = Mirror(lower), Mirror(upper)
        for name, size in ((LAM_X, self._mhe.n_opt_x), (LAM_G, len(lower)), (OPT_G, len(lower))):
            self.mirrors[name] = Mirror(np.zeros(size))

    def guess_from_initial_values(self, parts: HostParts) -> None:
        """Fill every stage of `opt_x_num` with `x0`, `p_est0`, `u0` and `z0`."""
        guess = self.read(OPT_X).copy()
        for kind, name in (("x", X0), ("p_est", P_EST0), ("u", U0), ("z", Z0)):
            places = parts.index[kind]
            guess[places] = self.read(name) / parts.scaling[places]
        self.mirrors[OPT_X].write(guess)


class Mirrored:
    """An attribute of the estimator that is ordinary until its `Vectors` hold one of that name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, mhe: Any, owner: type | None = None) -> Any:
        if mhe is None:
            return self
        mirror = mhe._mrest.vectors.mirrors.get(self._name)
        return mirror.twin() if mirror else vars(mhe).get(self._name)

    def __set__(self, mhe: Any, value: Any) -> None:
        mirror = mhe._mrest.vectors.mirrors.get(self._name)
        if mirror is None:
            vars(mhe)[self._name] = value
            return
        values, size = flatten(value), len(mirror.read())
        if len(values) != size:
            raise InputError(
                f"{self._name.lstrip('_')} must have {size} entries, got {len(values)}"
            )
        mirror.write(values)
