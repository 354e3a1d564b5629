"""Set-up: from what the user has declared to all that a run needs."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ..core.checks import check_choice
from ..core.errors import InputError
from ..solver.ipopt import QUIET
from ..solver.solvers import Solvers
from .arguments import Arguments, Names
from .arrival.costs import Arrival
from .arrival.selector import Selector
from .host import structures
from .host.bounds import Bounds
from .host.data import Recorder
from .host.functions import UserFunctions, has_own_y_fun
from .host.nlp import HostProblem
from .host.results import Results
from .host.vectors import Vectors
from .machinery import Machinery
from .problem.covariances import Covariances
from .problem.jumps import Room
from .problem.weights import CovarianceWeights, HostWeights, Weights
from .problem.window import Window


class Assembly:
    """One set-up, in the host's two halves: the constructor prepares, and `finish` creates.

    In between, the user may extend `nlp`. After it, `machinery` runs the steps, `arguments` and
    `functions` read what goes into them, and `results` and `recorder` report what comes out.
    """

    def __init__(
        self,
        mhe: Any,
        names: Names,
        covariances: Covariances | None,
        vectors: Vectors,
        bounds: Bounds,
        room: Room,
    ) -> None:
        self._mhe, self._names, self._vectors = mhe, names, vectors
        self._own_objective, self.finished = covariances is not None, False
        self.own_solver = False  # whether the user has assigned `S`
        settings = mhe.settings
        _check_settings(settings, mhe.model.model_type == "continuous", has_own_y_fun(mhe))
        self._selector = Selector(names.state, mhe.model.n_x, settings)
        self._arrival = _arrival_cost(settings, self._own_objective)
        if settings.exact_times:
            _check_exact_times(mhe, self._arrival)

        structures.declare_limits(mhe)
        mhe._check_validity()
        self.parts = bounds.parts = parts = structures.declare(mhe, self._own_objective)
        vectors.declare_variables()
        mhe._update_bounds()
        bounds.check_order()

        weights: Weights
        if covariances:
            weights = CovarianceWeights(parts, covariances, settings.huber)
        else:
            weights = HostWeights(parts, settings.huber)
        self.window = Window(parts, weights, names.channels, settings, self._arrival is None, room)
        self.nlp = HostProblem(parts, self.window)
        mhe._nlp_cons_lb, mhe._nlp_cons_ub = self.nlp.block_bounds()

    def finish(self) -> None:
        """Make the solvers for the problem as it now stands."""
        mhe, window, settings = self._mhe, self.window, self._mhe.settings
        rows, lower, upper = self.nlp.collect(mhe._nlp_cons_lb, mhe._nlp_cons_ub)
        window.problem.finish(self.nlp.cost, rows)
        self.nlp.check_twin_rows()
        window.problem.extended |= self.nlp.has_other_rows
        self._selects = settings.selects
        self._connect()
        self.recorder = Recorder(settings.max_data_rows)
        self._at_setup = self._checked = settings.snapshot()
        mhe.nlp, mhe.n_opt_lagr = window.problem.nlp, len(lower)
        self._prepare_data()
        self._vectors.declare_rows(lower, upper)
        self.finished = True

    def with_room(self, room: Room) -> Assembly:
        """Return this finished set-up, or one of a problem that has other room for jumps."""
        old, twin = self.window, copy.copy(self)
        if room == old.stage.jumps.room:
            return self
        if old.problem.extended:
            raise InputError(
                "a jump changes the problem, so it needs nlp_obj and nlp_cons as prepare_nlp() "
                "made them; got additions to those"
            )
        if self.own_solver:
            raise InputError("a first jump changes the problem, so it cannot follow assigning S")
        settings = self._mhe.settings
        twin.window = Window(self.parts, old.weights, old.channels, settings, old.padded, room)
        twin.nlp, problem = HostProblem(self.parts, twin.window), twin.window.problem
        problem.finish(problem.cost, problem.host_rows)
        twin._connect()
        twin.functions.loaded_at, twin.results.own_aux = (
            self.functions.loaded_at,
            self.results.own_aux,
        )
        return twin

    def _connect(self) -> None:
        """Build what works with the finished problem."""
        mhe, window, settings = self._mhe, self.window, self._mhe.settings
        window.connect()
        selector = self._selector if self._selects else None
        self.machinery = Machinery(
            window, self._solvers(), self._arrival, selector, settings.nlpsol_opts
        )
        self.arguments = Arguments(self._names, window, self._vectors, self._own_objective)
        self._take_up(settings)
        self.functions = UserFunctions(mhe, window)
        self.results = Results(mhe, self.parts, window.problem)

    def follow_settings(self) -> None:
        """Take up the settings that may change while running, and refuse other changes."""
        settings = self._mhe.settings
        if vars(settings) != self._checked:
            settings.check_change(self._at_setup)
            self._selector.configure(settings)
            self._take_up(settings)
            self._checked = settings.snapshot()

    def _take_up(self, settings: Any) -> None:
        self.arguments.take_up(settings)
        if settings.max_step_time is not None:
            self.machinery.build_ahead()

    def _solvers(self) -> Solvers:
        settings, integer = self._mhe.settings, self.parts.integer
        defaults = QUIET if self._own_objective and not integer.any() else {}
        solvers = Solvers(self.window.problem.programme, defaults | settings.nlpsol_opts, integer)
        solvers.prepare(settings.solver)
        return solvers

    def _prepare_data(self) -> None:
        data, state = self._mhe.data, self._names.state
        if self.machinery.selector:
            data.data_fields["selected"] = state.size
        data.set_meta(**copy.deepcopy(self._mhe.settings.as_dict()), state_names=list(state.names))
        self._mhe._prepare_data()


def _check_settings(settings: Any, continuous: bool, own_y_fun: bool) -> None:
    settings.check_for_mandatory_settings()
    if isinstance(settings.t_step, np.ndarray):  # of one entry, which the host accepts
        settings.t_step = settings.t_step.item()
    if continuous:
        method = settings.state_discretization
        check_choice("settings.state_discretization", method, ["collocation"])
        check_choice("settings.collocation_type", settings.collocation_type, ["radau", "legendre"])
    if own_y_fun and (settings.max_data_rows or settings.n_horizon) < settings.n_horizon:
        raise InputError(
            f"settings.max_data_rows must be at least n_horizon={settings.n_horizon}, as a "
            f"y_fun may read the window from data; got {settings.max_data_rows}"
        )


def _check_exact_times(mhe: Any, arrival: Arrival | None) -> None:
    for lacking, need in (
        (mhe.model.model_type != "continuous", "a continuous model, got a discrete one"),
        (arrival is None, "a filter arrival cost, got 'fixed'; set settings.arrival_cost = 'ekf'"),
        (has_own_y_fun(mhe), "readings from make_step and add_measurement, got a y_fun"),
    ):
        if lacking:
            raise InputError(f"settings.exact_times splits steps, so it needs {need}")


def _arrival_cost(settings: Any, own_objective: bool) -> Arrival | None:
    """Return the filter behind the window, or None for the host's fixed weight."""
    kind = settings.arrival_cost
    if isinstance(kind, str) and kind == "auto":
        kind = "ekf" if own_objective else "fixed"
    return None if isinstance(kind, str) and kind == "fixed" else Arrival(kind, settings)
