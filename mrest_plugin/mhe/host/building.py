"""The set-up half of `MultirateMHE`: from the user's declarations to the machinery of a run."""

from __future__ import annotations

import copy
from pathlib import Path
from typing import Any

import numpy as np

from ...core.channels import Channels
from ...core.checks import Array, check_choice
from ...core.errors import InputError
from ...models.variables import Variables
from ...solver.ipopt import QUIET
from ...solver.programme import Call
from ...solver.solvers import Solvers
from ..arrival.costs import Arrival
from ..arrival.selector import Selector
from ..problem.covariances import Covariances, read_covariances
from ..problem.guesses import Guesses
from ..problem.weights import CovarianceWeights, HostWeights
from ..problem.window import Window
from ..run import Machinery
from ..settings import MultirateMHESettings
from .data import GrowingData
from .structures import HostMHE


class BuildingMHE(HostMHE):
    """See `MultirateMHE`."""

    def __init__(self, model: Any, p_est_list: Any) -> None:
        super().__init__(model, p_est_list)
        self.data = GrowingData(model)
        self.data.dtype = "Estimator"
        sizes = self._model_parts.sizes
        self._channels = Channels.from_sizes(sizes["y"])
        self._inputs = Channels.from_sizes(sizes["u"])
        # A parameter may have the name of a state.
        shared = {f"p.{n}" if n in sizes["x"] else n: size for n, size in self._estimated.items()}
        self._state = Variables(sizes["x"] | shared)
        self._covariances: Covariances | None = None

    @property
    def settings(self) -> Any:
        """A `MultirateMHESettings`. One of the host's may be assigned, and is then copied."""
        return self._settings

    @settings.setter
    def settings(self, settings: Any) -> None:
        ours = isinstance(settings, MultirateMHESettings)
        self._settings = settings if ours else MultirateMHESettings(**vars(settings))

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the measurements' entries, in the order of ``y``."""
        return self._channels.names

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the entries of ``_x``, then of the estimated parameters."""
        return self._state.names

    @property
    def S(self) -> Any:
        """The CasADi solver that runs where the fast path does not."""
        self._require_setup("S")
        return self._machinery.solvers.ipopt

    @S.setter
    def S(self, solver: Any) -> None:
        self._machinery.solvers.ipopt = solver

    def set_covariances(
        self, P0: Any, Q: Any = None, R: Any = None, P_p: Any = None, Q_p: Any = None
    ) -> None:
        """Set the objective from the noise model, in place of `set_default_objective`.

        Each argument is a variance for all entries, a diagonal, a matrix, or a dict of those by
        name. A variance may be zero. These are covariances, not the host's weights.

        Parameters
        ----------
        P0
            Of `x0`.
        Q
            Of the model's ``_w``. A continuous model adds ``_w`` to the rate, held over a step.
        R
            Of the model's ``_v``.
        P_p
            Of `p_est0`.
        Q_p : optional
            Of the estimated parameters' change in one step. By default they are constant.
        """
        self._refuse_after_setup("set_covariances")
        given = {"P0": P0, "Q": Q, "R": R, "P_p": P_p, "Q_p": Q_p}
        self._covariances = read_covariances(self._model_parts.sizes, self._estimated, given)

    def set_objective(self, stage_cost: Any, arrival_cost: Any) -> None:
        """Set the host's kind of objective, in place of any earlier one."""
        super().set_objective(stage_cost, arrival_cost)
        self._covariances = None

    def prepare_nlp(self) -> None:
        """Build the problem, which `nlp_obj` and `nlp_cons` can then extend."""
        self._refuse_after_setup("setup")
        settings, covariances = self.settings, self._covariances
        settings.check_for_mandatory_settings()
        if self._model_parts.continuous:
            check_choice(
                "settings.state_discretization", settings.state_discretization, ["collocation"]
            )
            check_choice(
                "settings.collocation_type", settings.collocation_type, ["radau", "legendre"]
            )
        if self.flags["set_y_fun"] and (settings.max_data_rows or np.inf) < settings.n_horizon:
            raise InputError(
                f"settings.max_data_rows must be at least n_horizon={settings.n_horizon}, as a "
                f"y_fun may read the window from data; got {settings.max_data_rows}"
            )
        kind = settings.arrival_cost
        if isinstance(kind, str) and kind == "auto":
            kind = "ekf" if covariances else "fixed"
        padded = isinstance(kind, str) and kind == "fixed"
        self._selector = Selector(self._state, self.model.n_x, settings)
        self._arrival = None if padded else Arrival(kind, settings)
        parts = self._declare(own_objective=covariances is not None)
        if covariances:
            weights: Any = CovarianceWeights(parts, covariances, settings.huber)
        else:
            weights = HostWeights(parts, settings.huber)
        self._window = Window(parts, weights, self._channels, settings, padded)
        problem = self._window.problem
        self._offer(problem.cost, problem.host_rows, *problem.host_row_bounds())

    def create_nlp(self) -> None:
        """Make the solvers for the problem as it now stands."""
        self._refuse_after_setup("create_nlp")
        if not self.flags["prepare_nlp"]:
            raise InputError("prepare_nlp() must be called before create_nlp()")
        settings, problem = self.settings, self._window.problem
        cost, rows, bounds = self._collect()
        problem.finish(cost, rows)
        self._window.connect()
        options = (
            QUIET if self._covariances and not self._parts.integer.any() else {}
        ) | settings.nlpsol_opts
        solvers = Solvers(problem.programme, options, self._parts.integer)
        solvers.prepare(settings.solver)
        selector = self._selector if settings.selects else None
        self._machinery = Machinery(
            self._window, Guesses(self._window), solvers, self._arrival, selector
        )
        self._needs_inputs = bool(self._window.packer.unmeasured.any())
        self._unknown_inputs = np.full(self._inputs.size, np.nan)
        self._aux = Call(problem.aux)
        self._p_order = np.array(self._parts.join_p(*self._numbered_parameters()), int).ravel()
        self.nlp = problem.nlp
        if selector:
            self.data.data_fields["selected"] = self._state.size
        self.data.max_rows = settings.max_data_rows
        self.data.set_meta(**copy.deepcopy(settings.as_dict()), state_names=list(self.state_names))
        self._at_setup = self._checked = settings.snapshot()
        self._finish(rows, bounds)

    def compile_nlp(
        self,
        overwrite: bool = False,
        cname: str = "nlp.c",
        libname: str = "nlp.so",
        compiler_command: str | None = None,
    ) -> None:
        """Compile the problem's functions for both solvers, and use them from now on.

        This is optional, and the only thing here that needs a C compiler.

        Parameters
        ----------
        overwrite : bool
            Compile even if `libname` was already made for this very problem.
        cname, libname : str
            The C file and the shared library to write.
        compiler_command : str, optional
            The shell command that makes the one from the other. The default calls gcc.
        """
        self._require_setup("compile_nlp")
        self._machinery.solvers.compile(overwrite, Path(cname), Path(libname), compiler_command)

    def _numbered_parameters(self) -> list[Array]:
        return np.split(np.arange(self.model.n_p), [self.n_p_est])

    def _check_settings(self) -> None:
        if vars(self.settings) != self._checked:
            self.settings.check_change(self._at_setup)
            self._selector.configure(self.settings)
            self._checked = self.settings.snapshot()

    def _require_setup(self, name: str) -> None:
        if not self.flags["setup"]:
            raise InputError(f"setup() must be called before {name}")

    def _refuse_after_setup(self, name: str) -> None:
        if self.flags["setup"]:
            raise InputError(f"{name} cannot be called after setup()")
