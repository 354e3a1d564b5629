"""do-mpc's moving horizon estimator, for readings that are sparse, late and out of order."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core import checkpoint
from ..core.checks import Array
from ..core.errors import InputError, MrestWarning, SolverError
from ..core.readings import Innovation, Readings
from ..core.timeline import Timeline
from ..models.variables import Variables
from . import persistence
from .arrival.history import new_node
from .arrival.selector import positions
from .host import structures as host
from .host.publishing import PublishingMHE
from .problem.packing import NO_READINGS
from .records import Belief, Node
from .run import Inputs, Run


class MultirateMHE(PublishingMHE):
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
        super().__init__(model, p_est_list)
        self._run: Run | None = None
        self._estimate = np.zeros(0)  # as last handed out, to notice a write to x0 or p_est0
        self._held: tuple[int, ...] = ()

    @property
    def P(self) -> Array:
        """The covariance of the last estimate: of ``_x``, then of the estimated parameters."""
        return self._current_run("P").covariance().copy()

    @property
    def selected(self) -> list[str]:
        """The states and parameters that the last step estimated, in the order chosen."""
        if self._run and self._run.estimate:
            return [self.state_names[i] for i in self._run.estimate.holding.selected]
        return [name for i, name in enumerate(self.state_names) if i not in self._held]

    def set_initial_guess(self) -> None:
        """Start from `x0`, `p_est0`, `u0` and `z0`. A filter arrival cost starts afresh too."""
        self._require_setup("set_initial_guess")
        if self._run and not self._window.padded:
            self._start("set_initial_guess() was called")
        self._guess_from(self._read_state())
        self.flags["set_initial_guess"] = True

    def reset_history(self) -> None:
        """Empty `data`, forget all readings, and set the clock to zero."""
        super().reset_history()
        self._run = None

    def make_step(self, y0: Any, *, u: Any = None, R: Any = None) -> Array:
        """Move on by one step, and return the estimate of the state at the new time.

        Parameters
        ----------
        y0 : array_like, dict or None
            The readings at ``t0 + t_step``, in order or by name. NaN or None: not sampled.
        u : array_like or dict, optional
            The inputs applied during the step. One that is left out or NaN is estimated.
        R : optional
            These readings' own variances; see `add_measurement`.

        Returns
        -------
        ndarray, shape (n_x, 1)
        """
        run, settings = self._current_run("make_step"), self.settings
        readings, known = self._parse(y0, R, "y0"), self._read_inputs(u)
        stages, model, mark = settings.n_horizon, self.model, self.data.mark()
        if not self.flags["set_initial_guess"] and self._window.padded:
            message = "set_initial_guess() was not called, so the estimate starts from zero"
            warnings.warn(message, MrestWarning, stacklevel=2)
            self.flags["set_initial_guess"] = True
        try:
            y = readings.values
            if len(y) < model.n_y or readings.below is not None:
                y = np.full(model.n_y, np.nan)
                y.put(readings.rows, readings.values)
                if readings.below is not None:
                    y[np.array(readings.rows)[readings.below]] = np.nan
            self.data.append({"_y": y})  # first, as a user's y_fun reads it
            tvp = self._call("tvp_fun", (stages + 1) * model.n_tvp).reshape(stages + 1, model.n_tvp)
            p_set, window_y = self._call("p_fun", self.n_p_set), None
            if self.flags["set_y_fun"]:
                window_y = self._call("y_fun", stages * model.n_y, finite=False).reshape(stages, -1)
            state, guess = self._read_state(), self._mirrors[host.OPT_X].read()
            given = readings, y, known, tvp[:-1], p_set, window_y, state, guess
            step = run.work_out(Inputs(*given, self._read_bounds(), self._held), settings)
            time, stats = step.nodes[-1].time, step.stats
            if not stats["success"] and settings.on_failure == "raise":
                raise SolverError(f"the step to t={time:.12g} failed: {stats['return_status']}")
            results = self._results(step.estimate)
            self._record(results, step.estimate, stats, state, tvp[-1])
            run.commit(step, settings)
        except BaseException:
            self.data.rewind(mark)
            raise
        try:
            self._hand_out(results, time, stats)
        except KeyboardInterrupt:  # too late to undo the step, so finish it
            self._hand_out(results, time, stats)
            raise
        if not stats["success"]:
            warnings.warn(
                f"the step to t={time:.12g} failed ({stats['return_status']}), so the estimate is "
                "the model's prediction; the readings are kept",
                MrestWarning,
                stacklevel=2,
            )
        return results[host.X0].reshape(-1, 1).copy()

    def add_measurement(self, y: Any, t: float | None = None, *, R: Any = None) -> None:
        """Hand over readings that were sampled at time `t`. They count from the next step on.

        Parameters
        ----------
        y : dict or array_like
            By name, or in order with NaN for not sampled. `Below` marks a censored reading. A
            second reading of a channel at one instant is a replicate.
        t : float, optional
            The sample time, which goes to the nearest step. The default is the present, `t0`.
        R : optional
            The readings' own variances: a scalar, a dict by name, a diagonal or a matrix.

        Raises
        ------
        LateMeasurementError
            If `t` is before the start or older than ``settings.max_delay``.
        """
        run = self._current_run("add_measurement")
        readings = self._parse(y, R, "y")
        time = self._clock() if t is None else t
        run.history.amend(
            time, self.settings, lambda node: [*node.calls, readings], withdrawn=False
        )

    def retract(self, channel: str | int, t: float | None = None, *, value: Any = None) -> None:
        """Withdraw a channel's readings at time `t`, or only the replicate that equals `value`."""
        run = self._current_run("retract")

        def without(node: Node) -> list[Readings]:
            return self._channels.retract(node.calls, channel, value, node.time)

        run.history.amend(self._clock() if t is None else t, self.settings, without, withdrawn=True)

    def hold(self, name: str) -> None:
        """Stop estimating a parameter. It keeps its value and its uncertainty until `release`."""
        self._held = tuple(sorted({*self._held, *self._parameter_positions(name)}))

    def release(self, name: str) -> None:
        """Estimate a held parameter again, from all the readings so far."""
        released = self._parameter_positions(name)
        self._held = tuple(i for i in self._held if i not in released)

    def innovations(
        self, since: float | None = None, *, linearised: bool = False
    ) -> list[Innovation]:
        """Return how the readings differed from their predictions, oldest first.

        The records cover the kept history, or the part of it from the time `since` on. Replicates
        are merged. ``rejected`` marks the readings that ``settings.huber`` gave less weight.
        With `linearised` they have `K`, `H` and `F`, over the state and then the channels' values.
        """
        run = self._current_run("innovations")
        timeline = run.history.timeline
        wanted = timeline.since(since, self.settings.t_step)
        if not (run.estimate and wanted):
            return []
        count = len(wanted)
        # The first F reaches back to the record before.
        while (
            linearised and count < len(timeline) and not len(timeline[-count - 1].observation.rows)
        ):
            count += 1
        records = run.posterior.innovations(*run.standing(timeline.tail(count)), linearised)
        return [record for record in records if record.time >= wanted[0].time]

    def smooth(self) -> tuple[Array, Array, Array]:
        """Return the times, states and covariances of the kept history, given all its readings.

        A state is ``_x``, then the estimated parameters. The "fixed" arrival cost has no history
        behind the window.
        """
        run = self._current_run("smooth")
        if not run.estimate:
            return np.array([self._clock()]), self._read_state()[None], self.P[None]
        return run.posterior.smooth(*run.standing(list(run.history.timeline)))

    def solve(self) -> None:
        """Solve the last step's problem again, with `opt_p_num` and the bounds as they are now."""
        run = self._current_run("solve")
        if not run.estimate:
            raise InputError("make_step must be called before solve, to fill the window")
        guess, given = (self._mirrors[name].read() for name in (host.OPT_X, host.OPT_P))
        estimate, stats = run.solve_again(guess, given, self._read_bounds(), self.settings)
        results = self._results(estimate)
        for name in (host.X0, host.P_EST0, host.U0, host.Z0):
            del results[name]
        self._publish(results, self._clock(), stats)

    def save_state(self, path: checkpoint.FilePath) -> None:
        """Write all that is needed to carry on exactly to an ``.npz`` file."""
        run = self._current_run("save_state")
        vectors = {name: self._mirrors[name].read() for name in persistence.VECTORS}
        rows = self.settings.n_horizon  # all that a user's y_fun can need of `data`
        recent = {name: field[-rows:] for name, field in self.data.export().items()}
        saved = persistence.Saved(
            run, vectors, self._held, recent if self.flags["set_y_fun"] else {}
        )
        persistence.save(path, self._configuration(), saved)

    def load_state(self, path: checkpoint.FilePath) -> None:
        """Carry on from a file that an estimator with the same model and settings saved.

        Raises
        ------
        CheckpointError
            If the file is damaged, newer, or from another configuration. Nothing changes then.
        """
        self._require_setup("load_state")
        sizes = {name: len(self._mirrors[name].read()) for name in persistence.VECTORS}
        run, vectors, held, recent = persistence.load(
            path, self._configuration(), self._machinery, sizes
        )
        results = self._results(run.estimate) if run.estimate else {}
        self._hand_out(results | vectors, run.history.timeline.last.time, {})
        for name in recent.keys() & self.data.data_fields.keys():
            setattr(self.data, name, recent[name])
        self._run, self._held, self.flags["set_initial_guess"] = run, held, True

    def _configuration(self) -> dict[str, Any]:
        names = {
            "states": self.state_names,
            "channels": self.channels,
            "inputs": self._inputs.names,
        }
        return persistence.configuration(names, self.settings, self._machinery, self._parts.scaling)

    def _hand_out(self, results: dict[str, Array], time: float, stats: dict[str, Any]) -> None:
        self._publish(results, time, stats)
        self._estimate = np.concatenate([results[host.X0], results[host.P_EST0]])

    def _parse(self, y: Any, R: Any, name: str) -> Readings:
        if type(y) is np.ndarray and y.shape == (self._channels.size, 1):  # as a simulator gives it
            y = y[:, 0]
        readings = self._channels.parse(getattr(y, "master", y), R, name)
        self._window.packer.check(readings)
        return readings

    def _parameter_positions(self, name: str) -> list[int]:
        found = positions(Variables(self._estimated), name, "estimated parameter")
        return [self.model.n_x + i for i in found]

    def _current_run(self, caller: str) -> Run:
        """Return the run, after following the user's changes to settings, state and clock."""
        self._require_setup(caller)
        self._check_settings()
        run = self._run
        if run is None:
            return self._start(None)
        if not self._window.padded and self._read_state().tobytes() != self._estimate.tobytes():
            return self._start("x0 or p_est0 was written to")
        if self._clock() != run.history.timeline.last.time:
            run.history.move_clock(self._clock())
        return run

    def _start(self, cause: str | None) -> Run:
        """Begin a run at the present time and state."""
        window, state = self._window, self._read_state()
        calls: tuple[Readings, ...] = (NO_READINGS,)
        if not np.isfinite(state).all():
            raise InputError(f"x0 and p_est0 must be finite, got {state}")
        if (
            self._run and not self._run.estimate
        ):  # nothing has happened yet but readings of the start
            timeline = self._run.history.timeline
            calls, cause = timeline.last.calls, timeline.state()["cause"]
        p_set, count = self._call("p_fun", self.n_p_set), self.model.n_tvp
        tvp = self._call("tvp_fun", (self.settings.n_horizon + 1) * count)[:count]
        given = self._unknown_inputs, tvp, p_set
        first = new_node(window, self._clock(), 0, given, state[self.model.n_x :], calls)
        initial = Belief(state, window.weights.prior(state, p_set))
        if not window.padded:
            self._guess_from(state)
        self._run, self._estimate = Run(self._machinery, initial, Timeline(first, cause)), state
        return self._run
