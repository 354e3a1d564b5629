"""Choosing, at every step, which states and parameters the window estimates.

The sensitivity of each reading to the state at the start is kept as the triangular factor of the
normalised sensitivity matrix. A stage joins that factor as it leaves the window. The stages inside
the window are linearised afresh at every step.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgeqrf

from ...core import gaussian
from ...core.checks import Array, check_names
from ...core.errors import InputError
from ...models.normalisation import magnitudes
from ...models.selection.orthogonalisation import select_columns
from ...models.variables import Variables
from ..records import Belief, Holding, Sensitivities

# On an unstable plant the sensitivities grow without end. At this size they start afresh.
_LARGEST = 1e8


def positions(state: Variables, names: Sequence[str] | str, kind: str) -> list[int]:
    """Return the entries of the state that names of variables, or of their entries, stand for."""
    names = [names] if isinstance(names, str) else list(names)
    check_names(kind, names, state.places)
    return list(dict.fromkeys(i for name in names for i in range(state.size)[state.places[name]]))


class Selector:
    """The sensitivities, and the choice that follows from them."""

    def __init__(self, state: Variables, n_x: int, settings: Any) -> None:
        self._state, self._n_x = state, n_x
        self._relative = settings.selection_normalisation == "relative"
        span = settings.selection_span
        self.span = None if span is None else max(1, round(span / settings.t_step))
        self._upper = np.triu(np.ones((state.size, state.size)))
        self.configure(settings)

    def configure(self, settings: Any) -> None:
        """Take over the settings that may change while running."""
        keep = positions(self._state, settings.selection_keep, "name in settings.selection_keep:")
        count = settings.selection_count
        if count is not None and not len(keep) <= count <= self._state.size:
            raise InputError(
                f"settings.selection_count must lie between the {len(keep)} kept variables and "
                f"all {self._state.size}, got {count}"
            )
        self.enabled = settings.selects
        self._keep, self._count, self._cutoff = keep, count, settings.selection_cutoff or 0.0

    def extend(
        self,
        so_far: Sensitivities | None,
        initial: Belief,
        states: Array,
        outputs: Array,
        jacobians: Array,
        deviations: Array,
    ) -> Sensitivities:
        """Add stages, given by their first states, outputs, Jacobians and noise levels.

        A channel that was not read has an infinite noise level.
        """
        n_x, size = self._n_x, self._state.size
        prior = np.sqrt(initial.P.diagonal())
        sizes = (
            magnitudes(states, prior) if self._relative else np.broadcast_to(prior, states.shape)
        )
        if so_far is None or not np.abs(so_far.factor).max() < _LARGEST:
            of_state = np.eye(size)
            of_state[:n_x] *= sizes[0, :n_x, None]
            so_far = Sensitivities(
                np.zeros((size, size)), of_state, np.zeros(outputs.shape[1] - size)
            )

        # Each stage scales the parameters by its own values, so that exact symmetries stay exact.
        jacobians = (
            np.nan_to_num(jacobians) if not np.isfinite(jacobians).all() else jacobians.copy()
        )
        jacobians[:, :, n_x:] *= sizes[:, None, n_x:]
        jacobians[:, n_x:size] = gaussian.identity(size)[n_x:]
        results, of_state = np.empty(jacobians.shape), so_far.of_state
        with np.errstate(over="ignore", invalid="ignore"):
            for jacobian, result in zip(jacobians, results, strict=True):
                of_state = np.dot(jacobian, of_state, out=result)[:size]
        if not np.abs(results).max() < 1e100:  # the path has left the model's range
            return so_far

        read, y = deviations < np.inf, np.abs(outputs[:, size:])
        peak = np.fmax(so_far.peak, y.max(axis=0))
        if self._relative:
            scales = magnitudes(np.fmax(y, deviations, where=read, out=y), peak)
        else:
            scales = np.maximum(deviations, 1e-6 * magnitudes(peak))  # for exact readings
        rows = results[:, size:][read] / scales[read][:, None]
        factor = dgeqrf(np.concatenate([so_far.factor, rows]))[0][:size] * self._upper
        return Sensitivities(factor, of_state, peak)

    def choose(self, factor: Array, held: Sequence[int], before: Sequence[int]) -> tuple[int, ...]:
        """Return the entries to estimate, which are never those that the user holds."""
        if before and not np.abs(factor).max() < _LARGEST:  # rounding would decide
            return tuple(i for i in before if i not in held)
        if held:
            factor = factor.copy()
            factor[:, list(held)] = 0.0
        keep = [i for i in self._keep if i not in held]
        return tuple(select_columns(factor, self._cutoff, self._count, keep, before))


def joint_with_start(initial: Belief, n_x: int) -> Belief:
    """Return the joint belief of the state and of x at the start, when the two are the same."""
    places = [*range(len(initial.x)), *range(n_x)]
    return Belief(initial.x[places], initial.P[np.ix_(places, places)])


def start_given_state(joint: Belief, size: int) -> tuple[Array, Array, Array]:
    """Return c, M and S such that x at the start is c + M state, give or take the covariance S."""
    x, P, _ = joint
    M = gaussian.gain(P[size:, :size], P[:size, :size])
    return x[size:] - M.dot(x[:size]), M, P[size:, size:] - M.dot(P[:size, size:])


def hold(prior: Belief, holding: Holding, values: Array, joint: Belief) -> tuple[Array, Array]:
    """Return the prior's mean and covariance, given that the held entries are as they are held.

    A parameter is held at `values`, and the rest is conditioned on that, as a constraint on the
    whole history would do. A state is held where its sensitivity was taken. If that is the start,
    the prior is conditioned on it through `joint`. Otherwise it is fixed at `values` and cut loose,
    since its last estimate is not news about anything else.
    """
    x, P, size = prior.x, prior.P, len(prior.x)
    fixed, states = list(holding.parameters), list(holding.states)
    if fixed:
        H, R = gaussian.identity(size)[fixed], np.zeros((len(fixed), len(fixed)))
        x, P, _, _ = gaussian.update(x, P, (values - x)[fixed], H, R)
    if holding.starts is None:
        fixed += states
    elif states:
        c, M, S = start_given_state(joint, size)
        y = (holding.starts - c - M.dot(x))[states]
        x, P, _, _ = gaussian.update(x, P, y, M[states], S[states][:, states])
    x, P = x.copy(), gaussian.symmetric(P)
    x[fixed] = values[fixed]
    P[fixed] = P[:, fixed] = 0.0
    return x, P


def with_held_uncertainty(P: Array, holding: Holding) -> Array:
    """Return the covariance of the estimate that takes held parameters at their word.

    `P` is that of the estimate which does not. The held values' own errors pass into the rest
    through the regression of the state on them.
    """
    if not holding.parameters:
        return P
    held = list(holding.parameters)
    regression = gaussian.gain(P[:, held], P[np.ix_(held, held)])
    regression[held] = np.eye(len(held))
    change = holding.covariance - P[np.ix_(held, held)]
    return gaussian.symmetric(P + regression.dot(change).dot(regression.T))
