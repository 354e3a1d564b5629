"""Reading and changing the noise and the parameters of an MHE that is set up, or running.

The weights of the noise are constants of the problem. So the estimator is set up again, and its
run moves to the new problem, with each kept instant under the new values. The next step then
solves the kept history as a whole.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from ..core.checks import Array
from ..core.errors import InputError
from ..core.timeline import Timeline
from ..models.variables import Variables
from .host import vectors as host
from .host.mirror import flatten
from .problem.covariances import Covariances
from .records import Node
from .run import Run


def tuner_of(mhe: Any) -> Tuner:
    """Return the tuner of a `MultirateMHE`."""
    return Tuner(mhe, mhe._mrest)


class Tuner:
    """`Q` is over the whole state here, and `R` over all channels, with zeros for no noise."""

    def __init__(self, mhe: Any, engine: Any) -> None:
        self._mhe, self._engine = mhe, engine
        sizes, state = engine.names.sizes, engine.names.state
        noisy = {name.removesuffix("_noise"): size for name, size in sizes["w"].items()}
        self._noisy_states = [state.names.index(name) for name in Variables(noisy).names]
        self._noisy_states += range(mhe.model.n_x, state.size)

    @property
    def variance_scales(self) -> Mapping[str, float]:
        """By channel, the factor on the variances that readings bring with them in a log."""
        return self._engine.variance_scales

    @variance_scales.setter
    def variance_scales(self, scales: Mapping[str, float]) -> None:
        self._engine.variance_scales = scales

    @property
    def started(self) -> bool:
        return self._engine.current_run("started").estimate is not None

    @contextmanager
    def keeping_all(self) -> Iterator[None]:
        """Keep the whole history for now, without that changing any estimate."""
        settings, engine = self._mhe.settings, self._engine
        before, engine.usual_delay = settings.max_delay, settings.longest_delay
        settings.max_delay = np.inf
        try:
            yield
        finally:
            settings.max_delay, engine.usual_delay = before, None

    def noise(self) -> tuple[Array, Array]:
        node = self._engine.current_run("noise").history.timeline.last
        Q = np.zeros((self._engine.names.state.size,) * 2)
        Q[np.ix_(self._noisy_states, self._noisy_states)] = node.Q
        return Q, node.R.copy()

    def limits(self) -> Array:
        """Return the lower and the upper bounds of the state at the end of the window."""
        return self._engine.assembly.machinery.table.state_limits(self._engine.vectors.bounds())

    def retune(
        self, Q: Array, R: Array, p_set: Mapping[int, float], start: tuple[Array, Array] | None
    ) -> None:
        """Use these from now on. `p_set` is by place in what `p_fun` returns."""
        mhe, engine = self._mhe, self._engine
        run, vectors = engine.current_run("apply"), engine.vectors
        covariances = self._covariances(Q, R, run.history.initial.P if start is None else start[1])
        values = {name: vectors.read(name) for name in vectors.mirrors}
        data, loaded_at = vars(mhe.data).copy(), engine.assembly.functions.loaded_at
        with engine.all_or_nothing():
            engine.covariances = covariances
            if p_set:
                mhe.p_fun = _Overridden(mhe.p_fun, p_set)
            engine.prepare()
            engine.create()
            moved = self._moved(run, p_set)
        vars(mhe.data).update(data)
        vectors.write({name: values[name] for name in vectors.mirrors})
        engine.assembly.functions.loaded_at = loaded_at
        engine.resume(moved)
        if start is not None:
            x, p_est = np.split(start[0], [mhe.model.n_x])
            vectors.write({host.X0: x, host.P_EST0: p_est})
            engine.set_initial_guess()

    def _covariances(self, Q: Array, R: Array, P0: Array) -> Covariances:
        engine, names = self._engine, self._engine.names
        if engine.covariances is None:
            raise InputError(
                "the MHE must have its noise from set_covariances to be retuned, "
                "got one of the host's objectives"
            )
        window, n_x = engine.assembly.window, self._mhe.model.n_x
        if window.problem.extended:
            raise InputError("an MHE whose nlp_obj or nlp_cons was extended cannot be retuned")
        n_w = len(self._noisy_states) - (len(Q) - n_x)
        Q = _of_noisy(Q, self._noisy_states, names.state.names, "set_rhs(..., process_noise=True)")
        rows = window.weights.noisy_rows.tolist()
        R = _of_noisy(R, rows, names.channels.names, "set_meas(..., meas_noise=True)")
        return Covariances(P0, block_diag(Q[:n_w, :n_w], Q[n_w:, n_w:]), R)

    def _moved(self, run: Run, p_set: Mapping[int, float]) -> Run:
        """Return the run on the new problem."""
        machinery, history = self._engine.assembly.machinery, run.history
        window, state, estimate = machinery.window, history.timeline.state(), run.estimate
        if estimate and len(estimate.solution.values) != window.problem.size:
            raise InputError(
                "a running MHE must keep the kind of its noise, got a parameter's drift or a "
                "correlation that comes or goes; apply that before the first step"
            )

        def renewed(node: Node) -> Node:
            given = node.p_set.copy()
            given[list(p_set)] = list(p_set.values())
            Q, R = window.weights.noise(node.tvp, given[:0], given)
            node = node._replace(Q=Q, R=R, p_set=given)
            if node.departure:
                transition = node.departure.transition._replace(Q=window.noise(node, ()))
                node = node._replace(departure=node.departure._replace(transition=transition))
            return window.packer.node(node)

        nodes = state["entries"] = [renewed(node) for node in history.timeline]
        if estimate and machinery.arrival:
            nodes[-1] = nodes[-1]._replace(watch=nodes[-1].watch.with_due(nodes[0].step))
        return Run(machinery, history.initial, Timeline.from_state(state), estimate, history.stale)


def _of_noisy(matrix: Array, noisy: list[int], names: tuple[str, ...], remedy: str) -> Array:
    """Return the part of a covariance that the model has noise variables for."""
    if lacking := [names[i] for i in np.flatnonzero(matrix.diagonal()) if i not in noisy]:
        raise InputError(
            f"{lacking} must have noise in the MHE's model, as in the fit, got none; "
            f"use {remedy}, or fit with a variance of zero there"
        )
    return matrix[np.ix_(noisy, noisy)]


class _Overridden:
    """A `p_fun` with some entries replaced."""

    def __init__(self, p_fun: Callable[[Any], Any], values: Mapping[int, float]) -> None:
        self._p_fun: Callable[[Any], Any] = p_fun
        self._values: dict[int, float] = dict(values)
        if isinstance(p_fun, _Overridden):  # so that retuning again and again costs no more
            self._p_fun, self._values = p_fun._p_fun, p_fun._values | self._values

    def __call__(self, t: Any) -> Any:
        template = self._p_fun(t)
        values = flatten(template).copy()
        values[list(self._values)] = list(self._values.values())
        return template(ca.DM(values))
