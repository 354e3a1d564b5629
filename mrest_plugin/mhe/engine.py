"""What `MultirateMHE` does: it sets up, keeps a run in line with the host's state, and steps."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from ..core import checkpoint
from ..core.checks import Array, as_number
from ..core.errors import InputError, MrestWarning, SolverError
from ..core.jumps import read_jump
from ..core.readings import Innovation, Readings
from ..core.timeline import Timeline
from . import persistence
from .arguments import Names
from .arrival.history import new_node
from .arrival.start import Start
from .assembly import Assembly
from .host import vectors as host
from .host.bounds import Bounds
from .host.functions import has_own_y_fun
from .host.solving import OwnSolve, solve_before_first_step
from .host.subclassing import UnavailableError
from .migration import with_room_for_jumps
from .problem.covariances import Covariances
from .problem.jumps import Room
from .problem.packing import NO_READINGS
from .records import Belief, Inputs
from .run import Run, Step
from .settings import MultirateMHESettings
from .stepping.rescue import describe

_CALL_OURS = "An override of _prepare_nlp or _create_nlp must call the one that it overrides"


class Engine:
    """All that a `MultirateMHE` has beyond the host's attributes.

    Attributes
    ----------
    covariances : Covariances or None
        None under one of the host's objectives.
    assembly : Assembly
        The latest set-up. There is none before `prepare`.
    held : tuple of int
        The entries of the state that the user holds.
    """

    assembly: Assembly
    settings: MultirateMHESettings

    def __init__(self, mhe: Any, model: Any, p_est_list: Sequence[str]) -> None:
        self._mhe = mhe
        self.names = Names(model, p_est_list)
        self.vectors = host.Vectors(mhe)
        self.bounds = Bounds(mhe, self.vectors)
        self.covariances: Covariances | None = None
        self.held: tuple[int, ...] = ()
        self.usual_delay: float | None = None  # see `Inputs`
        self.variance_scales: Mapping[str, float] = {}  # see `Tuner`
        self._run: Run | None = None
        self._handed_out = np.zeros(0)  # the last state, to notice a write to x0 or p_est0
        # The host calls tvp_fun and p_fun once a step, so a step that starts a run reuses these.
        self._at_start: tuple[Array, Array] | None = None
        self._own_solve: OwnSolve | None = None  # only while a subclass's solve() is running

    # Set-up

    def prepare(self) -> None:
        mhe = self._mhe
        room = self.assembly.window.stage.jumps.room if self._run else Room.NONE
        with self.all_or_nothing():
            mhe.flags.update(prepare_nlp=False, setup=False)
            self.assembly = Assembly(
                mhe, self.names, self.covariances, self.vectors, self.bounds, room
            )
            mhe.flags["prepare_nlp"], self._run = True, None

    def create(self) -> None:
        flags = self._mhe.flags
        if flags["setup"] or not flags["prepare_nlp"]:
            raise InputError("prepare_nlp() must be called before each create_nlp()")
        self.prepared("create_nlp").finish()
        flags["setup"] = True

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Go back to the last set-up, and its run, if the new one fails."""
        mhe = self._mhe
        owners = mhe, mhe.data, self, self.vectors, self.bounds
        tables = [*map(vars, owners), mhe.flags, mhe.data.data_fields, mhe.data.meta_data]
        saved = [table.copy() for table in tables]
        try:
            yield
        except BaseException:
            for table, entries in zip(tables, saved, strict=True):
                table.clear()
                table.update(entries)
            raise

    def prepared(self, caller: str) -> Assembly:
        """Return the latest set-up, finished or not."""
        if not hasattr(self, "assembly"):
            raise UnavailableError(f"prepare_nlp() must be called before {caller}. {_CALL_OURS}")
        return self.assembly

    def ready(self, caller: str) -> Assembly:
        """Return the finished set-up."""
        if not (self._mhe.flags["setup"] and self.prepared(caller).finished):
            hint = f". {_CALL_OURS}" if self._mhe.flags["prepare_nlp"] else ""
            raise UnavailableError(f"setup() must be called before {caller}{hint}")
        return self.assembly

    # The run

    def current_run(self, caller: str) -> Run:
        """Return the run, after following the user's changes to settings, state and clock."""
        assembly, run = self.ready(caller), self._run
        assembly.follow_settings()
        if run is None:
            return self._start(None)
        filtered = not assembly.window.padded
        if filtered and self.vectors.state().tobytes() != self._handed_out.tobytes():
            return self._start("x0 or p_est0 was written to")
        if self.vectors.time != run.history.timeline.last.time:
            run.history.move_clock(self.vectors.time)
        return run

    def set_initial_guess(self) -> None:
        assembly = self.ready("set_initial_guess")
        if self._run and not assembly.window.padded:
            self._start("set_initial_guess() was called")
        self.vectors.guess_from_initial_values(assembly.parts)
        self._mhe.flags["set_initial_guess"] = True

    def resume(self, run: Run) -> None:
        """Carry on with a run that has been moved to the latest set-up."""
        self._run = run

    def forget_run(self) -> None:
        self._run = None

    def _start(self, cause: str | None) -> Run:
        """Begin a run at the present time and state."""
        assembly, state = self.assembly, self.vectors.state()
        window, functions = assembly.window, assembly.functions
        if not np.isfinite(state).all():
            raise InputError(f"x0 and p_est0 must be finite, got {state}")
        calls: tuple[Readings, ...] = (NO_READINGS,)
        if self._run and not self._run.estimate:  # all that has happened is readings of the start
            timeline = self._run.history.timeline
            calls, cause = timeline.last.calls, timeline.state()["cause"]
        self._at_start = tvp, p_set = functions.parameters()
        given = assembly.arguments.no_inputs, tvp[0], p_set
        first = new_node(window, self.vectors.time, given, state[window.stage.n_x :], calls)
        initial = Belief(state, window.weights.prior(state, p_set))
        if not window.padded:
            self.vectors.guess_from_initial_values(assembly.parts)
        self._run = Run(assembly.machinery, initial, Timeline(first, cause))
        self._handed_out, functions.loaded_at = state, 0
        return self._run

    # A step

    def step(self, y: Any, u: Any, R: Any, dt: Any, own_solve: bool) -> Array:
        """Take a step, through the estimator's `solve()` if that is the user's own."""
        self._at_start = None
        run, assembly, data = self.current_run("make_step"), self.assembly, self._mhe.data
        readings, known = assembly.arguments.readings(y, R, "y0"), assembly.arguments.inputs(u)
        dt = self._step_length(dt)
        readings = assembly.arguments.valid(readings, self.vectors.time + dt)
        self._warn_of_no_guess()
        data_before = vars(data).copy()
        try:
            inputs, last_tvp = self._gather(run, readings, known, dt)
            step, solution, stats = self._work_out(run, inputs, own_solve)
            time = step.nodes[-1].time
            if not step.stats["success"] and self.settings.on_failure == "raise":
                raise SolverError(describe(time, step.stats, undone=True))
            vectors = solution | assembly.results.newest(solution[host.OPT_X])
            self._record(step, vectors, stats, inputs, last_tvp)
            run.commit(step, self.settings, dt)
        except BaseException:
            vars(data).update(data_before)
            raise
        try:
            self._hand_out(vectors, time, stats)
        except KeyboardInterrupt:  # too late to undo the step, so finish it
            self._hand_out(vectors, time, stats)
            raise
        if not step.stats["success"]:
            warnings.warn(describe(time, step.stats, undone=False), MrestWarning, stacklevel=3)
        return vectors[host.X0].reshape(-1, 1).copy()

    def solve(self) -> None:
        """Solve the problem that the host's vectors describe, and write the solution to them."""
        if self._own_solve:
            step = self._own_solve.solve()
            self._publish(self.assembly.results.solution(step.estimate), step.stats)
            return
        run, vectors = self.current_run("solve"), self.vectors
        if run.estimate:
            guess, opt_p = vectors.read(host.OPT_X), vectors.read(host.OPT_P)
            bounds = self.assembly.nlp.bounds(vectors)
            estimate, stats = run.solve_again(guess, opt_p, bounds, self.settings)
        else:
            step = solve_before_first_step(run, self.assembly, vectors, self.settings, self.held)
            estimate, stats = step.estimate, step.stats
        self._publish(self.assembly.results.solution(estimate), stats)

    def _step_length(self, dt: Any) -> float:
        usual = self.settings.t_step
        dt = usual if dt is None else as_number("dt", dt, minimum=0.0, above=True)
        if self._mhe.model.model_type == "continuous" or dt == usual:
            return dt
        if abs(dt - usual) > 1e-9 * usual:
            raise InputError(f"dt must be t_step={usual:.12g} for a discrete model, got {dt:.12g}")
        return usual

    def _warn_of_no_guess(self) -> None:
        flags = self._mhe.flags
        if not flags["set_initial_guess"] and self.assembly.window.padded:
            message = "set_initial_guess() was not called, so the estimate starts from zero"
            warnings.warn(message, MrestWarning, stacklevel=4)
            flags["set_initial_guess"] = True

    def _gather(self, run: Run, readings: Readings, u: Array, dt: float) -> tuple[Inputs, Array]:
        """Return what goes into a step, and the row of `tvp_fun` that only goes into `data`."""
        assembly, functions = self.assembly, self.assembly.functions
        recorded = assembly.arguments.as_row(readings)
        assembly.recorder.append(self._mhe.data, {"_y": recorded})  # first, as a y_fun reads it
        tvp, p_set = self._at_start or functions.parameters()
        inputs = Inputs(
            readings=readings,
            recorded=recorded,
            u=u,
            tvp=tvp[:-1],
            p_set=p_set,
            y=functions.readings(run, recorded),
            state=self.vectors.state(),
            guess=self.vectors.read(host.OPT_X),
            bounds=assembly.nlp.bounds(self.vectors),
            held=self.held,
            dt=dt,
            usual_delay=self.usual_delay,
        )
        return inputs, tvp[-1]

    def _work_out(
        self, run: Run, inputs: Inputs, own_solve: bool
    ) -> tuple[Step, dict[str, Array], dict[str, Any]]:
        """Return a step, and the host's vectors and the statistics that report it."""
        if self.covariances is None:  # a schedule shared with a simulator needs the host's clock
            run.history.timeline.drop_carry()
        if not own_solve:
            step = run.work_out(inputs, self.settings)
            return step, self.assembly.results.solution(step.estimate), step.stats
        self._own_solve = OwnSolve(run, inputs, self.assembly, self.vectors, self.settings)
        try:
            return self._own_solve.call(self._mhe)
        finally:
            self._own_solve = None

    def _record(
        self,
        step: Step,
        vectors: dict[str, Array],
        stats: dict[str, Any],
        inputs: Inputs,
        tvp: Array,
    ) -> None:
        assembly = self.assembly
        row = assembly.results.row(vectors, stats, inputs.state, inputs.p_set)
        row["_time"], row["_tvp"] = self.vectors.time, tvp
        if assembly.machinery.selector:
            row["selected"] = np.zeros(len(inputs.state))
            row["selected"][list(step.estimate.holding.selected)] = 1.0
        assembly.recorder.append(self._mhe.data, row)

    def _hand_out(self, vectors: dict[str, Array], time: float, stats: dict[str, Any]) -> None:
        self._publish(vectors, stats)
        self.vectors.time = time
        self._handed_out = np.concatenate([vectors[host.X0], vectors[host.P_EST0]])

    def _publish(self, vectors: dict[str, Array], stats: dict[str, Any]) -> None:
        self.vectors.write(vectors)
        self._mhe.solver_stats = stats
        self._mhe.flags["initial_run"] = True

    # The history

    def add_measurement(self, y: Any, t: float | None, R: Any) -> None:
        run = self.current_run("add_measurement")
        readings = self.assembly.arguments.readings(y, R, "y")
        time = self.vectors.time if t is None else t
        run.history.find(time, self.settings)  # a bad time is refused before any warning
        readings = self.assembly.arguments.valid(readings, float(time))
        if readings.rows:
            run, position = run.with_instant(time, self.vectors.bounds(), self.settings)
            calls = [*run.history.timeline[position].calls, readings]
            run.history.amend(position, calls, withdrawn=False)
            self._carry_on_with(run, self.assembly)

    def retract(self, channel: str | int, t: float | None, value: Any) -> None:
        history, time = self.current_run("retract").history, self.vectors.time if t is None else t
        position, exists = history.find(time, self.settings)
        node = history.timeline[position]
        calls, time = (node.calls, node.time) if exists else ((), time)
        remaining = self.names.channels.retract(calls, channel, value, time)
        history.amend(position, remaining, withdrawn=True)

    def add_jump(self, shift: Any, t: float | None, scale: Any, Q: Any) -> None:
        run, assembly, n_x = self.current_run("add_jump"), self.assembly, self._mhe.model.n_x
        jump, window = read_jump(self.names.state.names, shift, scale, Q), assembly.window
        moves_parameters = (
            (jump.scale[n_x:] != 1).any() or jump.shift[n_x:].any() or jump.Q[n_x:].any()
        )
        if moves_parameters and (window.padded or self.held or assembly.machinery.selector):
            raise InputError(
                "a jump of an estimated parameter needs a filter arrival cost, and no parameter "
                "that is held or selected"
            )
        time = self.vectors.time if t is None else t
        run, position = run.with_instant(time, self.vectors.bounds(), self.settings, jump=True)
        assembly = assembly.with_room(max(window.stage.jumps.room, Room.needed_by(jump)))
        if assembly is not self.assembly:
            run = with_room_for_jumps(run, assembly.machinery)
        run.history.add_jump(position, jump)
        self._carry_on_with(run, assembly)
        if position == -1:
            self._handed_out = state = run.state()
            self.vectors.write({host.X0: state[:n_x], host.P_EST0: state[n_x:]})

    def _carry_on_with(self, run: Run, assembly: Assembly) -> None:
        if run.estimate and run is not self._run:  # the next step takes its guess from there
            self.vectors.write(assembly.results.solution(run.estimate))
        self._run, self.assembly, self._mhe.nlp = run, assembly, assembly.window.problem.nlp

    def forecast(self, steps: Any, u: Any) -> tuple[Array, Array, Array]:
        run, assembly, vectors = self.current_run("forecast"), self.assembly, self.vectors
        dt, given = self.settings.t_step, []
        for k, known in enumerate(
            assembly.arguments.future_inputs(u, steps, vectors.read(host.U0))
        ):
            tvp, p_set = assembly.functions.parameters_at(vectors.time + k * dt)
            given.append((known, tvp[-2], p_set))
        bounds = vectors.bounds()
        belief = (
            run.present(bounds, self.settings) if run.estimate else self._start_of(run).belief()
        )
        return run.forecast(given, belief, vectors.read(host.Z0), bounds, self.settings)

    def covariance(self) -> Array:
        return self.current_run("P").covariance().copy()

    def selected(self) -> list[str]:
        names = self.names.state.names
        if self._run and self._run.estimate:
            return [names[i] for i in self._run.estimate.holding.selected]
        return [name for i, name in enumerate(names) if i not in self.held]

    def innovations(self, since: float | None, linearised: bool) -> list[Innovation]:
        run = self.current_run("innovations")
        if run.estimate:
            return run.innovations(since, linearised, self.vectors.bounds())
        wanted = run.history.timeline.since(since, self.settings.t_step)
        return self._start_of(run).innovations(linearised) if wanted else []

    def smooth(self) -> tuple[Array, Array, Array]:
        run = self.current_run("smooth")
        if run.estimate:
            return run.smooth(self.vectors.bounds(), self.settings)
        x, P, _ = self._start_of(run).belief()
        return np.array([self.vectors.time]), x[None], P[None]

    def _start_of(self, run: Run) -> Start:
        vectors = self.vectors
        return run.start(vectors.read(host.U0), vectors.read(host.Z0), vectors.bounds())

    # Checkpoints

    def save(self, path: checkpoint.FilePath) -> None:
        run, recent = self.current_run("save_state"), {}
        vectors = {name: self.vectors.read(name) for name in persistence.VECTORS}
        if has_own_y_fun(self._mhe):
            rows = self.settings.n_horizon  # all that it can need of `data`
            recent = {name: field[-rows:] for name, field in self._mhe.data.export().items()}
        saved = persistence.Saved(run, vectors, self.held, recent)
        persistence.save(
            path, persistence.configuration(self.names, self.settings, self.assembly), saved
        )

    def load(self, path: checkpoint.FilePath) -> None:
        assembly, data = self.ready("load_state"), self._mhe.data
        sizes = {name: len(self.vectors.read(name)) for name in persistence.VECTORS}
        configuration = persistence.configuration(self.names, self.settings, assembly)
        with_room = cache(assembly.with_room)
        run, vectors, held, recent = persistence.load(
            path, configuration, lambda room: with_room(room).machinery, sizes
        )
        self.assembly = assembly = with_room(run.history.window.stage.jumps.room)
        self._mhe.nlp = assembly.window.problem.nlp
        solution = assembly.results.solution(run.estimate) if run.estimate else {}
        self._hand_out(solution | vectors, run.history.timeline.last.time, {})
        for name in recent.keys() & data.data_fields.keys():
            setattr(data, name, np.array(recent[name], float))
        self._run, self.held, self._mhe.flags["set_initial_guess"] = run, held, True
        assembly.functions.loaded_at = run.history.timeline.last.step
