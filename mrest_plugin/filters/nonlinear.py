"""What the filters that take Python functions, or a do-mpc model, have in common."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any, Self

import numpy as np

from ..core.checkpoint import same
from ..core.checks import Array
from ..core.errors import InputError
from ..core.quick_checks import covariance
from .base import MultirateFilter, parts_of
from .engine.equations import Equations
from .engine.functions import UserFunction, check_function, set_functions
from .engine.records import Call, Continuous, FunctionSensor, FunctionStep, new_call
from .engine.screening import check_input, set_options
from .engine.snapshots import Checked, broadcast_covariance, deferred_covariance, fresh
from .engine.state import FilterState, is_no_length
from .lagged import follow_model

_FUNCTIONS = {"hx", "HJacobian", "residual", "UT"}


class NonlinearFilter(MultirateFilter):
    """A filter for x[k] = fx(x[k-1], dt) + w and z[k] = hx(x[k]) + v."""

    fx: Any = None
    hx: Any = None
    vectorized: bool = False

    @classmethod
    def from_model(
        cls,
        model: Any,
        t_step: float,
        p_est_list: Sequence[str] = (),
        *,
        p: Any = None,
        tvp: Any = None,
        z0: Any = None,
        **options: Any,
    ) -> Self:
        """Build the filter from a do-mpc model: discrete or continuous, with or without `_z`.

        The state is `_x` and then the estimated parameters, as `state_names` lists them. The
        channels are the model's ``set_meas`` names. Set `x`, `P`, `Q` (over the whole state) and
        `R` as on any filter, and step with ``predict(u=..., tvp=..., p=...)``. A reading that
        depends on those takes the values of the step before it, unless `update` is given others.

        Parameters
        ----------
        model : do_mpc.model.Model
            A model that has been set up.
        t_step : float
            The length of a step.
        p_est_list : sequence of str
            The parameters to estimate.
        p, tvp : dict by name or array, optional
            Values of the other parameters and of `_tvp`, for calls that give none.
        z0 : array, optional
            A guess at the algebraic states.
        **options
            For the filter's constructor, such as `max_delay`. `valid` may name inputs too.
        """
        from ..models.dompc.functions import ModelFunctions  # only here, because it imports CasADi

        functions = ModelFunctions(model, t_step, p_est_list, p=p, tvp=tvp, z0=z0)
        equations: Any = parts_of(cls)[0]
        valid = options.pop("valid", None)  # it may name inputs, which only the model knows
        kf = cls(
            **{
                **equations.model_arguments(functions.dim_x),
                "dim_z": functions.dim_z,
                "dt": functions.t_step,
                "fx": functions.step,
                "hx": functions.output,
                "channels": functions.channels,
                **options,
            }
        )
        kf.model_functions, kf.state_names, kf.x = functions, functions.state_names, np.ravel(kf.x)
        set_options(kf._multirate.state, None, valid, None)
        follow_model(kf._multirate)
        return kf

    def set_continuous(self, Qc: Any) -> None:
        """Give the process noise as a spectral density, and declare that `fx` honours its `dt`.

        From then on a late reading is fused at its exact time, and a step of any length has the
        noise covariance ``Qc * dt``. To change the noise later, set the attribute `Qc`, not `Q`.

        Parameters
        ----------
        Qc : float or array
            A scalar, a diagonal or a matrix.
        """
        if self.model_functions is not None and not self.model_functions.continuous:
            raise InputError("set_continuous needs a continuous model, got a discrete one")
        Qc = covariance("Qc", Qc, self.dim_x)
        self._multirate.own.adopt_continuous(Continuous(Qc, None, None, {}))


class FunctionEquations(Equations):
    """Reads `fx`, `hx`, `Q` and `R` into records, and calls the functions at sets of points."""

    built: tuple[str, ...] = ("model",)

    def __init__(self, state: FilterState) -> None:
        super().__init__(state)
        self._Q, self._broadcast_Q = Checked("Q", covariance), Checked("Q", broadcast_covariance)
        self._R = Checked("R", deferred_covariance)
        self._sensor = FunctionSensor(None, None, {})  # the latest, which records share
        self._optioned: tuple[Any, Any, Any] = None, None, None  # the same with a call's functions

    def configure(self, *, vectorized: bool | None = None, **functions: Any) -> None:
        set_functions(self.kf, **functions)
        if vectorized is not None:
            self.kf.vectorized = vectorized or self.kf.vectorized  # a subclass may have said so

    @staticmethod
    def model_arguments(dim_x: int) -> dict[str, Any]:
        """Return those of the constructor's arguments in `from_model` that differ by filter."""
        return {"dim_x": dim_x}

    @property
    def model(self) -> Any:
        return self.kf.model_functions

    @model.setter
    def model(self, functions: Any) -> None:
        if functions is not None:
            self.kf.model_functions = functions

    def is_modelled(self, function: Any) -> bool:
        model = self.kf.model_functions
        return model is not None and getattr(function, "__self__", None) is model

    # Steps.

    def broadcasts_Q(self) -> bool:
        """Return whether a scalar `Q` is added to every entry of P, as filterpy does."""
        return False

    def read_Q(self, name: str, value: Any, size: int) -> Array:
        return (self._broadcast_Q if self.broadcasts_Q() else self._Q).of(value, size)

    def process_noise(self, dt: float) -> tuple[Continuous | None, Array]:
        """Return the continuous model, if there is one, and a step's Q."""
        if self.state.continuous is not None and (model := self.continuous_model()) is not None:
            return model, model.Qc * dt
        return None, self.read_Q("Q", self.kf.Q, self.kf.dim_x)

    def function_step(self, dt: Any, fx: Any, kwargs: dict[str, Any]) -> FunctionStep:
        length = self.state.length(dt)
        continuous, Q = self.process_noise(length)
        step = FunctionStep(length, continuous, Q, fx, self.step_arguments(kwargs))
        if dt is continuous is None and length == 1.0 and is_no_length(self.kf.dt):
            return step._replace(fx_dt=(self.kf.dt,))
        return step

    def step_arguments(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        """Return the snapshot of what a step hands to `fx`."""
        if self.kf.valid is not None:
            check_input(self.state, kwargs.get("u"))
        return self.state.keep(kwargs)

    def input_sizes(self) -> Collection[int]:
        if self.model is not None:
            return (self.model.dim_u,)
        if getattr(self.kf, "dim_u", 0):
            return (self.kf.dim_u,)
        step = self.state.timeline and self.state.timeline.last.step
        last = getattr(step, "kwargs", {}).get("u")
        return super().input_sizes() if last is None else (np.size(last),)

    def part(self, step: Any, dt: float) -> Any:
        return step._replace(dt=dt, Q=step.continuous.Qc * dt)

    # Readings.

    def sensor(self, step: Any, previous: Any) -> Any:
        kf, sensor = self.kf, self._sensor
        hx, R, HJacobian = kf.hx, self._R.of(kf.R, kf.dim_z), getattr(kf, "HJacobian", None)
        if hx is not sensor.hx or R is not sensor.R or HJacobian is not sensor.HJacobian:
            self._sensor = sensor = FunctionSensor(hx, R, {}, HJacobian)
        if kf.model_functions is None:
            return sensor
        known = getattr(step, "kwargs", {}) if previous is None else previous.kwargs
        needed = [item for item in known.items() if item[0] in self.model.output_needs]
        return FunctionSensor(hx, R, dict(needed), HJacobian) if needed else sensor

    def call(self, z: Any, R: Any, sensor: Any, options: Any) -> Call:
        """`options` is None, or the fields of the sensor that the call gives."""
        state, follows = self.state, False
        if options:
            follows = "hx" in options or "HJacobian" in options
            sensor = self._with_options(sensor, options)
        if sensor.hx is None:
            raise InputError("update needs Hx, or else a filter that was given hx; got neither")
        channels = state.channels
        size = usual = channels.size
        if follows or R is not None or isinstance(sensor.R, str):
            size = state.size_of(z, R, follows)
        if R is not None and isinstance(R, np.ndarray) and same(R, sensor.R):
            R = None
        readings = (channels if size == usual else state.channels_of(size)).parse(z, R)
        if isinstance(sensor.R, str) or size != len(sensor.R):
            sensor = sensor._replace(R=state.shared_noise(sensor.R, readings, size))
        return new_call(readings, sensor, size, follows or size != usual)

    def _with_options(self, sensor: FunctionSensor, options: dict[str, Any]) -> FunctionSensor:
        """Return the sensor of one call. One with its own hx inherits only R."""
        state, (base, functions, result) = self.state, self._optioned
        if state.awaited is not None:
            state.offer(options.values())
        if sensor is base and options == functions:
            return result
        fields = {"R": sensor.R, "kwargs": {}} if "hx" in options else sensor._asdict()
        for name, value in options.items():
            if name == "kwargs":
                value = state.keep({**fresh(fields["kwargs"]), **value})
            elif name in ("args", "hx_args"):
                value = state.keep(value)
            elif name in _FUNCTIONS:
                check_function(name, value)
            fields[name] = value
        result = FunctionSensor(**fields)
        if options.keys() <= _FUNCTIONS:
            self._optioned = sensor, options, result
        return result

    # The functions at sets of points, a row each.

    def propagated(self, points: Array, step: FunctionStep, time: float) -> Array:
        kwargs = self.state.arguments(step.kwargs)
        fx = UserFunction("fx", step.fx, time, step.fx_dt or (step.dt,), kwargs)
        return self._at_points(fx, points, points.shape[1])

    def measured(self, points: Array, call: Call, time: float) -> Array:
        kwargs = self.state.arguments(call.sensor.kwargs)
        hx = UserFunction("hx", call.sensor.hx, time, (), kwargs, call.readings.rows)
        return self._at_points(hx, points, call.size)

    def _at_points(self, function: UserFunction, points: Array, size: int) -> Array:
        if self.kf.vectorized or self.is_modelled(function.function):
            return function.checked(function(points), (len(points), size))
        return function.at_each(points, size, self.copied_rows(points))

    def copied_rows(self, points: Array) -> Iterable[Array]:
        """Return the points for a function that may write to them."""
        return points.copy()

    def configuration(self) -> dict[str, Any]:
        return {**super().configuration(), "state_names": self.kf.state_names}


def given(**options: Any) -> dict[str, Any]:
    """Return the options of an update that are not at their defaults."""
    return {
        name: value
        for name, value in options.items()
        if value is not None and not (isinstance(value, (tuple, dict)) and not value)
    }
