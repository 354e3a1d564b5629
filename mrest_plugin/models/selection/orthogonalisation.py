"""Choosing the variables that the data can tell apart, by orthogonalisation.

The method takes the longest column of a sensitivity matrix, projects it out of the others, and
repeats until the longest remainder is under a cut-off. That is QR with column pivoting: the
pivots are the order, and the diagonal of R holds the remainders. LAPACK's Householder form never
builds X'X, whose condition number is the square of that of X.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ...core.checks import Array, as_count, as_matrix, as_number, check_names
from ...core.errors import InputError

TIE_MARGIN = 0.05
"""A preferred column counts as this much longer than it is."""
# A remainder under this share of the matrix's largest entry is a rounding error.
_ROUNDING = 1e-12
# A chosen variable is named as a partner if it supplies this share of a dropped column's length.
_PARTNER_SHARE = 0.1


def select_columns(
    factor: Array,
    cutoff: float = 0.0,
    count: int | None = None,
    keep: Sequence[int] = (),
    prefer: Sequence[int] = (),
) -> list[int]:
    """Return the chosen columns in order. This is `select_variables` with no checks or report.

    `factor` is the normalised sensitivity matrix S, or any R with R'R = S'S.
    """
    selected, size = list(keep), factor.shape[1]
    if not factor.size:
        return selected
    rounding = _ROUNDING * np.abs(factor).max()
    # The slight slope gives an exact tie to the earlier column, whatever the rounding.
    weights = 1 + _ROUNDING * np.arange(size, 0, -1)
    if len(prefer):
        weights[list(prefer)] += TIE_MARGIN
    remainder = factor * weights
    if selected:
        reflectors, _, tau, _, _ = lapack.dgeqp3(factor[:, selected])
        rank = np.count_nonzero(np.abs(reflectors.diagonal()) > rounding)
        remainder[:, selected] = 0.0
        remainder = lapack.dormqr("L", "T", reflectors[:, : len(tau)], tau, remainder, size)[0]
        remainder = remainder[rank:]
        if not len(remainder):
            return selected
    triangle, pivots, _, _, _ = lapack.dgeqp3(remainder)
    for pivot, norm in zip(pivots.tolist(), triangle.diagonal().tolist(), strict=False):
        if abs(norm) < cutoff or abs(norm) <= rounding or len(selected) == count:
            break
        selected.append(pivot - 1)
    return selected


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of `select_variables`. It prints as a table.

    Attributes
    ----------
    selected : list of int
        The chosen columns in the order chosen, the kept ones first.
    names : tuple of str
        The name of every column.
    norms : ndarray
        The length of every column.
    residual_norms : ndarray
        For every column, the length left after removing the columns chosen before it. For a
        dropped column, those are all the chosen ones.
    confounded_with : dict of str to list of str
        For each dropped variable, the chosen ones that together imitate it, largest part first.
        The list is empty for a variable that is dropped because it is weak, or by the count.
    cutoff : float
    kept : list of int
    """

    selected: list[int]
    names: tuple[str, ...]
    norms: Array
    residual_norms: Array
    confounded_with: dict[str, list[str]]
    cutoff: float
    kept: list[int]

    @property
    def selected_names(self) -> list[str]:
        """The chosen variables' names, in the order chosen."""
        return [self.names[i] for i in self.selected]

    @property
    def dropped(self) -> list[int]:
        """The other columns, the nearest to being chosen first."""
        order = np.argsort(-self.residual_norms, kind="stable").tolist()
        return [i for i in order if i not in self.selected]

    def __repr__(self) -> str:
        width = max(map(len, ("variable", *self.names)))
        lines = [f"order  {'variable':<{width}}  {'norm':>9}  {'residual':>9}"]
        for order, i in enumerate(self.selected + self.dropped, start=1):
            lines.append(
                f"{order if i in self.selected else '-':>5}  {self.names[i]:<{width}}  "
                f"{self.norms[i]:9.3g}  {self.residual_norms[i]:9.3g}  {self._remark(i)}".rstrip()
            )
        return "\n".join(lines)

    def _remark(self, i: int) -> str:
        if i in self.selected:
            return "kept" if i in self.kept else ""
        if partners := self.confounded_with[self.names[i]]:
            return f"confounded with {', '.join(partners)}"
        if self.norms[i] <= _ROUNDING * self.norms.max():
            return "no effect on the readings"
        return "too weak" if self.residual_norms[i] < self.cutoff else "beyond the count"

    def plot(self, ax: Any = None) -> Any:
        """Draw each variable's norm and residual norm against the cut-off, and return the axes."""
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        order, chosen = self.selected + self.dropped, len(self.selected)
        places, residuals = np.arange(len(order)), self.residual_norms[order]
        ax.bar(places, self.norms[order], color="0.87", label="whole column")
        ax.bar(places[:chosen], residuals[:chosen], 0.5, color="C0", label="residual, selected")
        if chosen < len(order):
            ax.bar(places[chosen:], residuals[chosen:], 0.5, color="C1", label="residual, dropped")
        if self.cutoff:
            ax.axhline(self.cutoff, color="k", linestyle="--", label="cut-off")
        if self.norms.any():
            visible = residuals[residuals > 1e-9 * self.norms.max()]
            ax.set_yscale("log")
            ax.set_ylim(bottom=0.1 * visible.min(initial=self.cutoff or self.norms.max()))
        ax.set_xticks(places, [self.names[i] for i in order], parse_math=False)
        ax.set_ylabel("norm of the sensitivity")
        ax.legend()
        return ax


def select_variables(
    S: Any,
    cutoff: float = 0.0,
    keep: Iterable[int | str] = (),
    *,
    count: int | None = None,
    prefer: Iterable[int | str] = (),
    names: Iterable[str] | None = None,
) -> Selection:
    """Rank variables by what each adds to those before it, and choose the ones worth estimating.

    Parameters
    ----------
    S : Sensitivity, DataFrame or array_like, shape (readings, variables)
        A sensitivity matrix. It is used as it is, so its columns must be in comparable units.
    cutoff : float
        Stop when the longest remaining column is shorter than this; see `noise_cutoff`. The
        search always stops at the rank of `S`.
    keep : iterable of int or str
        Variables that are chosen first, whatever their columns hold.
    count : int, optional
        Choose at most this many, the kept ones included.
    prefer : iterable of int or str
        Variables that win a near tie, with another variable or with the cut-off: their columns
        count as 5 % longer. Pass the previous choice to keep it from flickering.
    names : iterable of str, optional
        The columns' names. By default those that `S` carries, or else ``x[0]``, ``x[1]``, ...

    Returns
    -------
    Selection
    """
    matrix = as_matrix("S", S, None, None)
    size = matrix.shape[1]
    if not size:
        raise InputError(f"S must have a column for each variable, got shape {matrix.shape}")
    labels = _labels(S, names, size)
    cutoff = as_number("cutoff", cutoff, minimum=0.0)
    kept, preferred = _columns("keep", keep, labels), _columns("prefer", prefer, labels)
    if count is not None and not len(kept) <= as_count("count", count) <= size:
        raise InputError(
            f"count must lie between the number of kept variables, {len(kept)}, "
            f"and the number of variables, {size}, got {count}"
        )
    selected = select_columns(matrix, cutoff, count, kept, preferred)

    norms = np.linalg.norm(matrix, axis=0)
    directions = matrix / np.where(norms > _ROUNDING * norms.max(), norms, np.inf)
    residual_norms, confounded_with = norms.copy(), {}
    for i in range(size):
        before = selected[: selected.index(i)] if i in selected else selected
        shares = np.linalg.lstsq(directions[:, before], directions[:, i], rcond=_ROUNDING)[0]
        residual_norms[i] *= np.linalg.norm(directions[:, i] - directions[:, before] @ shares)
        if i not in selected:
            imitated = residual_norms[i] < 0.5 * norms[i] or residual_norms[i] < cutoff <= norms[i]
            partners = np.argsort(-np.abs(shares), kind="stable").tolist() if imitated else []
            confounded_with[labels[i]] = [
                labels[before[j]] for j in partners if abs(shares[j]) >= _PARTNER_SHARE
            ]
    return Selection(selected, labels, norms, residual_norms, confounded_with, cutoff, kept)


def noise_cutoff(process_sd: float, measurement_sd: float, alpha: float = 2.0) -> float:
    """Return the cut-off ``alpha * sqrt(process_sd**2 + measurement_sd**2)``.

    The standard deviations are relative ones, to go with relative sensitivities. A variable that
    just passes moves the readings by `alpha` noise levels when it changes by 100 %. Divide the
    result by the variables' relative uncertainty to ask the same of a change of that size.
    """
    return as_number("alpha", alpha, minimum=0.0) * math.hypot(
        as_number("process_sd", process_sd, minimum=0.0),
        as_number("measurement_sd", measurement_sd, minimum=0.0),
    )


def _labels(S: Any, names: Iterable[str] | None, size: int) -> tuple[str, ...]:
    if names is None:
        names = getattr(S, "names", getattr(S, "columns", [f"x[{i}]" for i in range(size)]))
    labels = tuple(map(str, names))
    if len(labels) != size or len(set(labels)) != size:
        raise InputError(f"names must be {size} different names, one a column, got {list(labels)}")
    return labels


def _columns(argument: str, variables: Any, labels: tuple[str, ...]) -> list[int]:
    if isinstance(variables, str) or not isinstance(variables, Iterable):
        variables = [variables]
    columns: list[int] = []
    for variable in variables:
        if isinstance(variable, str):
            entries = [i for i, label in enumerate(labels) if label.startswith(f"{variable}[")]
            if not entries:
                check_names(f"variable in {argument}:", [variable], labels)
            columns += entries or [labels.index(variable)]
        elif (
            isinstance(variable, Integral)
            and not isinstance(variable, bool)
            and 0 <= int(variable) < len(labels)
        ):
            columns.append(int(variable))
        else:
            raise InputError(
                f"{argument} must hold names, or column numbers from 0 to {len(labels) - 1}, "
                f"got {variable!r}"
            )
    return list(dict.fromkeys(columns))
