"""do-mpc's moving horizon estimator, for readings that are sparse, late and out of order."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import casadi as ca

from ..core import checkpoint
from ..core.checks import Array, as_vector
from ..core.errors import InputError
from ..core.readings import Innovation
from .engine import Engine
from .host.functions import complete_functions
from .host.nlp import SolverView, check_solver
from .host.structures import MHE, IndexedProperty, deep_copy
from .host.subclassing import Report, check_overrides, is_replaced
from .host.vectors import Mirrored
from .problem.covariances import read_covariances
from .settings import as_multirate


class MultirateMHE(MHE):
    """A ``do_mpc.estimator.MHE`` that takes missing, late, repeated and withdrawn readings.

    The model is x+ = f(x, u, z, p) + w, or the same for the rate, with y = h(x, u, z, p) + v. After
    `set_covariances`, each step minimises over the last ``n_horizon`` steps

        |x_first - x_prior|^2 / P_prior  +  sum |w|^2 / Q  +  sum |v|^2 / R,

    where only readings that were taken and have arrived have a v, each at its own sample time. The
    prior is a filter's summary of all readings behind the window, so delays may exceed the horizon.
    With the host's objective and nothing new in use, the results are the host's.

    Parameters
    ----------
    model : do_mpc.model.Model or do_mpc.model.LinearModel
        Its ``set_meas`` names are the channels.
    p_est_list : list of str
        The parameters to estimate.

    Attributes
    ----------
    settings : MultirateMHESettings
    solver_stats : dict
        Of the last step. ``"solver"`` says which one ran: ``"fast"`` or ``"ipopt"``.

    Examples
    --------
    >>> mhe = MultirateMHE(model)  # doctest: +SKIP
    >>> mhe.settings.n_horizon, mhe.settings.t_step = 10, 0.2  # doctest: +SKIP
    >>> mhe.set_covariances(P0=1.0, Q=1e-4, R={"T": 0.04, "c_lab": 1e-4})  # doctest: +SKIP
    >>> mhe.setup()  # doctest: +SKIP
    >>> x = mhe.make_step({"T": 351.2}, u=u)  # doctest: +SKIP
    >>> mhe.add_measurement({"c_lab": 0.93}, t=0.2)  # doctest: +SKIP
    """

    def __init__(self, model: Any, p_est_list: Sequence[str] = ()) -> None:
        self._mrest = Engine(self, model, p_est_list)
        super().__init__(model, list(self._mrest.names.estimated))
        self._mrest.vectors.adopt_initial_values()

    def __copy__(self) -> Any:
        return deep_copy(self, {})  # two estimators cannot share one history

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return deep_copy(self, memo)

    # Declaring the problem

    @property
    def settings(self) -> Any:
        """A `MultirateMHESettings`. One of the host's may be assigned, and stays in use."""
        return self._mrest.settings

    @settings.setter
    def settings(self, settings: Any) -> None:
        self._mrest.settings = as_multirate(settings)

    @IndexedProperty
    def bounds(self, index: Any) -> Any:
        """The host's bounds, which here also take the noise variables ``'_w'`` and ``'_v'``."""
        return self._mrest.bounds.get(index)

    @bounds.setter  # type: ignore[no-redef]
    def bounds(self, index: Any, value: Any) -> None:
        self._mrest.bounds.set(index, value)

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
        if self.flags["setup"]:
            raise InputError("set_covariances cannot be called after setup()")
        names, given = self._mrest.names, {"P0": P0, "Q": Q, "R": R, "P_p": P_p, "Q_p": Q_p}
        self._mrest.covariances = read_covariances(names.sizes, names.estimated, given)

    def set_objective(self, stage_cost: Any, arrival_cost: Any) -> None:
        """Set the host's kind of objective, in place of any earlier one."""
        super().set_objective(stage_cost, arrival_cost)
        self._mrest.covariances = None

    def setup(self) -> None:
        """Build the problem and its solvers. A second call empties `data` and the history."""
        with self._mrest.all_or_nothing():
            super().setup()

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
        solvers = self._mrest.ready("compile_nlp").machinery.solvers
        solvers.compile(overwrite, Path(cname), Path(libname), compiler_command)

    # Running

    def set_initial_guess(self) -> None:
        """Start from `x0`, `p_est0`, `u0` and `z0`. A filter arrival cost starts afresh too."""
        self._mrest.set_initial_guess()

    def reset_history(self) -> None:
        """Empty `data`, forget all readings, and set the clock to zero."""
        super().reset_history()
        self._mrest.forget_run()

    def make_step(self, y0: Any, *, u: Any = None, R: Any = None, dt: Any = None) -> Array:
        """Move on by one step, and return the estimate of the state at the new time.

        Parameters
        ----------
        y0 : array_like, dict or None
            The readings at ``t0 + t_step``, in order or by name. NaN or None: not sampled.
        u : array_like or dict, optional
            The inputs applied during the step. One that is left out or NaN is estimated.
        R : optional
            These readings' own variances; see `add_measurement`.
        dt : float, optional
            The step's length, if it is not ``t_step``. The model must be continuous.

        Returns
        -------
        ndarray, shape (n_x, 1)
        """
        return self._mrest.step(y0, u, R, dt, own_solve=is_replaced(self.solve, _OUR_SOLVE))

    def solve(self) -> None:
        """Solve the problem with `opt_p_num` and the bounds as they are now, without moving on.

        As in the host, `make_step` goes through a subclass's own `solve`.
        """
        self._mrest.solve()

    def add_measurement(self, y: Any, t: float | None = None, *, R: Any = None) -> None:
        """Hand over readings that were sampled at time `t`. They count from the next step on.

        Parameters
        ----------
        y : dict or array_like
            By name, or in order with NaN for not sampled. `Below` and `Above` mark limits. A
            second reading of a channel at one instant is a replicate.
        t : float, optional
            The sample time. It goes to the nearest step, unless ``settings.exact_times`` is on.
            The default is the present, `t0`.
        R : optional
            The readings' own variances: a scalar, a dict by name, a diagonal or a matrix.

        Raises
        ------
        LateMeasurementError
            If `t` is before the start or older than ``settings.max_delay``.
        """
        self._mrest.add_measurement(y, t, R)

    def retract(self, channel: str | int, t: float | None = None, *, value: Any = None) -> None:
        """Withdraw a channel's readings at time `t`, or only the replicate that equals `value`."""
        self._mrest.retract(channel, t, value)

    def add_jump(
        self, shift: Any = None, t: float | None = None, *, scale: Any = None, Q: Any = None
    ) -> None:
        """Report a sudden change of the state, x <- scale * x + shift, after the readings of `t`.

        One of the present shows in `x0` and `P` at once, and an earlier one from the next step on.
        The first jump has the problem built again, which takes about as long as `setup()`.

        Parameters
        ----------
        shift, scale : dict or array_like, optional
            By state name, or over `state_names`. One number can scale all.
        t : float, optional
            As in `add_measurement`.
        Q : optional
            The covariance of the jump's error: a scalar, a dict by name, a diagonal or a matrix.
        """
        self._mrest.add_jump(shift, t, scale, Q)

    def forecast(self, steps: int, u: Any = None) -> tuple[Array, Array, Array]:
        """Return the times, states and covariances of the next `steps` steps. Nothing changes.

        `u` is one input for all steps, or one for each. An input that is left out stays at `u0`.
        `tvp_fun` and `p_fun` are called for the future times. The states keep to their bounds.
        """
        return self._mrest.forecast(steps, u)

    def hold(self, name: str) -> None:
        """Stop estimating a parameter. It keeps its value and its uncertainty until `release`."""
        engine = self._mrest
        engine.held = tuple(sorted({*engine.held, *engine.names.parameter_positions(name)}))

    def release(self, name: str) -> None:
        """Estimate a held parameter again, from all the readings so far."""
        engine = self._mrest
        engine.held = tuple(sorted({*engine.held} - {*engine.names.parameter_positions(name)}))

    def save_state(self, path: checkpoint.FilePath) -> None:
        """Write all that is needed to carry on exactly to an ``.npz`` file."""
        self._mrest.save(path)

    def load_state(self, path: checkpoint.FilePath) -> None:
        """Carry on from a file that an estimator with the same model and settings saved.

        Raises
        ------
        CheckpointError
            If the file is damaged, newer, or from another configuration. Nothing changes then.
        """
        self._mrest.load(path)

    # Results

    @Report
    def P(self) -> Array:
        """The covariance of the last estimate: of ``_x``, then of the estimated parameters."""
        return self._mrest.covariance()

    @Report
    def selected(self) -> list[str]:
        """The states and parameters that the last step estimated, in the order chosen."""
        return self._mrest.selected()

    @Report
    def channels(self) -> tuple[str, ...]:
        """The names of the measurements' entries, in the order of ``y``."""
        return self._mrest.names.channels.names

    @Report
    def state_names(self) -> tuple[str, ...]:
        """The names of the entries of ``_x``, then of the estimated parameters."""
        return self._mrest.names.state.names

    def innovations(
        self, since: float | None = None, *, linearised: bool = False
    ) -> list[Innovation]:
        """Return how the readings differed from their predictions, oldest first.

        The records cover the kept history, or the part of it from the time `since` on. Replicates
        are merged. ``rejected`` marks the readings that were left out, or that ``settings.huber``
        gave less weight.
        With `linearised` they have `K`, `H` and `F`, over the state and then the channels' values.
        """
        return self._mrest.innovations(since, linearised)

    def smooth(self) -> tuple[Array, Array, Array]:
        """Return the times, states and covariances of the kept history, given all its readings.

        A state is ``_x``, then the estimated parameters. The "fixed" arrival cost has no history
        behind the window.
        """
        return self._mrest.smooth()

    # The host's attributes and hooks, under the host's names

    _x0, _u0, _z0, _p_est0 = (Mirrored() for _ in range(4))
    _opt_x_num, opt_x_num_unscaled, _opt_p_num, opt_aux_num = (Mirrored() for _ in range(4))
    _lb_opt_x, _ub_opt_x, _nlp_cons_lb, _nlp_cons_ub = (Mirrored() for _ in range(4))
    opt_g_num, lam_x_num, lam_g_num = (Mirrored() for _ in range(3))

    @property
    def S(self) -> Any:
        """The CasADi solver that runs where the fast path does not.

        Assigning one for `nlp` sets ``settings.solver = "ipopt"``, so that it runs at every step.
        """
        assembly = self._mrest.ready("S")
        solver = assembly.machinery.solvers.ipopt
        return SolverView(solver, assembly.nlp, self) if isinstance(solver, ca.Function) else solver

    @S.setter
    def S(self, solver: Any) -> None:
        if self.flags["setup"]:  # as in the host, setup() replaces an earlier one
            self._mrest.assembly.machinery.solvers.ipopt = check_solver(solver, self.nlp)
            self._mrest.assembly.own_solver, self.settings.solver = True, "ipopt"

    @property
    def opt_aux_expression_fun(self) -> Any:
        """The function from `opt_x` and `opt_p` to the model's expressions at every stage."""
        assembly = self._mrest.ready("opt_aux_expression_fun")
        return assembly.results.own_aux or assembly.nlp.aux_function

    @opt_aux_expression_fun.setter
    def opt_aux_expression_fun(self, function: Any) -> None:
        self._mrest.ready("opt_aux_expression_fun").results.own_aux = function

    @property
    def _opt_aux(self) -> Any:
        return self.aux_struct(self.opt_aux_expression_fun(self.opt_x, self.opt_p))

    @property
    def _nlp_obj(self) -> Any:
        nlp = self._mrest.prepared("nlp_obj").nlp
        return nlp.restated()[0] if self.flags["setup"] else nlp.cost

    @_nlp_obj.setter
    def _nlp_obj(self, cost: Any) -> None:
        self._mrest.prepared("nlp_obj").nlp.cost = cost

    @property
    def _nlp_cons(self) -> Any:
        nlp = self._mrest.prepared("nlp_cons").nlp
        return nlp.restated()[1] if self.flags["setup"] else nlp.blocks

    @_nlp_cons.setter
    def _nlp_cons(self, blocks: Any) -> None:
        self._mrest.prepared("nlp_cons").nlp.blocks = blocks

    def _prepare_nlp(self) -> None:
        check_overrides(self, MultirateMHE)
        self._mrest.prepare()

    def _create_nlp(self) -> None:
        self._mrest.create()

    def _check_validity(self) -> None:
        if not (self._mrest.covariances or self.flags["set_objective"]):
            raise InputError(
                "the objective must be set before setup(), got none: call set_covariances, "
                "set_default_objective or set_objective"
            )
        complete_functions(self)

    def _update_bounds(self) -> None:
        self._mrest.bounds.spread()

    def _convert2struct(self, value: Any, structure: Any) -> Array:
        name = f"the value for {[key for key in structure.keys() if key != 'default']}"  # noqa: SIM118
        return as_vector(name, getattr(value, "cat", value), structure.size)


_OUR_SOLVE = MultirateMHE.solve  # kept, to notice one that is patched onto the class itself
