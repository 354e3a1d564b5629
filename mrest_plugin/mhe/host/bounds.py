"""From the bounds that the user sets on each variable to those on every stage of `opt_x`."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np

from ...core.checks import Array, check_choice, check_names
from ...core.errors import InputError
from .mirror import flatten
from .structures import MHE, HostParts
from .vectors import LOWER_X, UPPER_X, Vectors


class Bounds:
    """The host's bounds, and those on the noise, which the host does not have."""

    def __init__(self, mhe: Any, vectors: Vectors) -> None:
        self._mhe, self._vectors = mhe, vectors
        self._on_noise: dict[tuple[str, str], Array] = {}
        self.parts: HostParts | None = None

    def get(self, index: Any) -> Any:
        if not _is_noise(index):
            return MHE.bounds.fget(self._mhe, index)
        structure, entry = self._find_noise(index)
        return structure[entry]

    def set(self, index: Any, value: Any) -> None:
        if np.isnan(flatten(value)).any():
            raise InputError(f"bounds{list(index)} must be a number or infinite, got {value!r}")
        if not _is_noise(index):
            MHE.bounds.fset(self._mhe, index, value)
            return
        structure, entry = self._find_noise(index)
        structure[entry] = value
        self._on_noise[index[:2]] = flatten(structure)
        if self._mhe.flags["prepare_nlp"]:
            self._mhe._update_bounds()

    def spread(self) -> None:
        """Write each variable's bounds to all its places in `lb_opt_x` and `ub_opt_x`."""
        assert self.parts
        index, scaling = self.parts.index, self.parts.scaling
        places = {f"_{kind}": index[kind] for kind in ("x", "z", "u", "eps", "p_est")}
        if not self._mhe.settings.cons_check_colloc_points:
            places |= {"_x": index["x"][:, -1], "_z": index["z"][:, [0, -1]]}
        for name, side, suffix in ((LOWER_X, "lower", "_lb"), (UPPER_X, "upper", "_ub")):
            bounds = self._vectors.read(name).copy()
            for kind, place in places.items():
                bounds[place] = flatten(getattr(self._mhe, kind + suffix)) / scaling[place]
            for kind in ("_w", "_v"):
                if (side, kind) in self._on_noise:
                    bounds[index[kind[1:]]] = self._on_noise[side, kind]
            self._vectors.write({name: bounds})

    def check_order(self) -> None:
        crossed = self._vectors.read(LOWER_X) > self._vectors.read(UPPER_X)
        if crossed.any():
            raise InputError(
                "a lower bound must not exceed its upper bound, got that for "
                f"{self._mhe._opt_x.getLabel(int(crossed.argmax()))}"
            )

    def _find_noise(self, index: Any) -> tuple[Any, tuple[Any, ...]]:
        """Return a structure with one side's bounds on `_w` or `_v`, and the entry meant."""
        side, kind, name, *entry = index
        check_choice("the side of a bound", side, ("lower", "upper"))
        noise = getattr(self._mhe.model, kind)
        known = [key for key in noise.keys() if key != "default"]  # noqa: SIM118
        name = f"{name}_noise" if f"{name}_noise" in known else name
        check_names(f"{kind} variable", [name], known)
        values = self._on_noise.get((side, kind), -math.inf if side == "lower" else math.inf)
        return noise(ca.DM(values)), (name, *entry)


def _is_noise(index: Any) -> bool:
    return isinstance(index, tuple) and len(index) >= 3 and index[1] in ("_w", "_v")
