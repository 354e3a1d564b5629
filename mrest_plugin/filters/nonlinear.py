"""What the filters that take Python functions, or a do-mpc model, have in common."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from ..core.checkpoint import same
from ..core.checks import Array
from ..core.errors import InputError
from ..core.quick_checks import covariance
from .base import MultirateFilter
from .functions import UserFunction, check_function
from .records import Call, Continuous, FunctionSensor, FunctionStep
from .snapshots import broadcast_covariance, deferred_covariance, frozen


class NonlinearFilter(MultirateFilter):
    """A filter for x[k] = fx(x[k-1], dt) + w and z[k] = hx(x[k]) + v."""

    Q: Any
    fx: Any = None
    hx: Any = None
    vectorized: bool = False
    _model: Any = None  # the functions of a do-mpc model

    @property
    def model_functions(self) -> Any:
        """The functions of the do-mpc model that `from_model` was given, or None."""
        return self._model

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
            For the filter's constructor, such as `max_delay`.
        """
        from ..models.dompc.functions import ModelFunctions  # only here, because it imports CasADi

        functions = ModelFunctions(model, t_step, p_est_list, p=p, tvp=tvp, z0=z0)
        kf = cls(
            **{
                **cls._model_arguments(functions.dim_x),
                "dim_z": functions.dim_z,
                "dt": functions.t_step,
                "fx": functions.step,
                "hx": functions.output,
                "channels": functions.channels,
                **options,
            }
        )
        kf._model, kf.state_names, kf.x = functions, functions.state_names, np.ravel(kf.x)
        return kf

    @classmethod
    def _model_arguments(cls, dim_x: int) -> dict[str, Any]:
        """Return the constructor's arguments that differ from filter to filter."""
        return {"dim_x": dim_x}

    def set_continuous(self, Qc: Any) -> None:
        """Give the process noise as a spectral density, and declare that `fx` honours its `dt`.

        From then on a late reading is fused at its exact time, and a step of any length has the
        noise covariance ``Qc * dt``. To change the noise later, set the attribute `Qc`, not `Q`.

        Parameters
        ----------
        Qc : float or array
            A scalar, a diagonal or a matrix.
        """
        if self._model is not None and not self._model.continuous:
            raise InputError("set_continuous needs a continuous model, got a discrete one")
        self._adopt_continuous(Continuous(covariance("Qc", Qc, self.dim_x), None, None, {}))

    def _process_noise(self, dt: float, as_host: bool) -> tuple[Continuous | None, Array]:
        """Return the continuous model and a step's Q. `as_host` reads a scalar as filterpy does."""
        if self._continuous is not None and (model := self._continuous_model()) is not None:
            return model, model.Qc * dt
        check = broadcast_covariance if as_host else covariance
        return None, self._memo.checked("Q", self.Q, check, self.dim_x)

    def _part(self, step: Any, dt: float) -> Any:
        return step._replace(dt=dt, Q=step.continuous.Qc * dt)

    def _is_modelled(self, function: Any) -> bool:
        return self._model is not None and getattr(function, "__self__", None) is self._model

    def _propagated(self, points: Array, step: FunctionStep, time: float) -> Array:
        fx = UserFunction("fx", step.fx, time, (step.dt,), step.kwargs)
        return self._at_points(fx, points, self.dim_x)

    def _measured(self, points: Array, call: Call, time: float) -> Array:
        sensor = call.sensor
        hx = UserFunction("hx", sensor.hx, time, (), sensor.kwargs, call.readings.rows)
        return self._at_points(hx, points, call.size)

    def _at_points(self, function: UserFunction, points: Array, size: int) -> Array:
        """Return a row of results for each row of `points`."""
        if self.vectorized or self._is_modelled(function.function):
            return function.checked(function(points), (len(points), size))
        return function.at_each(points, size, self._copied_rows(points))

    def _copied_rows(self, points: Array) -> Iterable[Array]:
        """Return the points for a function that may write to them."""
        return points.copy()

    def _sensor(self, step: Any, previous: Any) -> Any:
        kwargs = {}
        if self._model is not None:
            known = getattr(step, "kwargs", {}) if previous is None else previous.kwargs
            kwargs = {name: known[name] for name in known if name in self._model.output_needs}
        R = self._memo.checked("R", self.R, deferred_covariance, self.dim_z)
        return FunctionSensor(self.hx, R, kwargs, getattr(self, "HJacobian", None))

    def _call(self, z: Any, R: Any, sensor: Any, options: Any) -> Call:
        """`options` is None, or the fields of the sensor that the call gives."""
        follows = False
        if options:
            follows = "hx" in options or "HJacobian" in options
            sensor = self._with_options(sensor, options)
        if sensor.hx is None:
            raise InputError("update needs Hx, or else a filter that was given hx; got neither")
        size = self._channels.size
        if follows or R is not None or isinstance(sensor.R, str):
            size = self._size_of(z, R, follows)
        if isinstance(R, np.ndarray) and same(R, sensor.R):
            R = None
        readings = self._channels_of(size).parse(z, R)
        if isinstance(sensor.R, str) or size != len(sensor.R):
            sensor = sensor._replace(R=self._shared_noise(sensor.R, readings, size))
        return Call(readings, sensor, size, follows or size != self._channels.size)

    def _with_options(self, sensor: FunctionSensor, options: dict[str, Any]) -> FunctionSensor:
        """Return the sensor of one call. One with its own hx inherits only R."""
        fields = {"R": sensor.R, "kwargs": {}} if "hx" in options else sensor._asdict()
        for name, value in options.items():
            if name in ("hx", "HJacobian", "residual", "UT"):
                check_function(name, value)
                fields[name] = value
            else:
                fields[name] = (
                    {**fields[name], **frozen(value)} if name == "kwargs" else frozen(value)
                )
        self._offer(*options.values())
        return FunctionSensor(**fields)

    def _configuration(self) -> dict[str, Any]:
        return {**super()._configuration(), "state_names": self.state_names}


def given(**options: Any) -> dict[str, Any]:
    """Return the options of an update that are not at their defaults."""
    return {
        name: value
        for name, value in options.items()
        if value is not None and not (isinstance(value, (tuple, dict)) and not value)
    }
