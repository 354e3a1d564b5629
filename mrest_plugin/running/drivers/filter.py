"""The driver of a filter that steps by `predict` and `update`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any, Self

import numpy as np
from filterpy.kalman import KalmanFilter

from ...core.channels import Channels
from ...core.checkpoint import FilePath
from ...core.checks import Array, as_covariance
from ...core.errors import InputError
from ...core.jumps import Jump
from ...core.pickles import PACKAGE
from ...core.readings import Innovation, Move
from ...filters.engine.screening import option
from .effects import Response, effects_on, function_response, linear_response, model_response
from .noise import shares_of
from .protocol import (
    SLACK,
    Batch,
    Effects,
    Equations,
    Guard,
    Noise,
    Sensors,
    Step,
    Tuning,
    unguarded,
)
from .sensors import function_sensors, linear_sensors, model_sensors

PredictArgs = Callable[[float], Mapping[str, Any]]
_MODEL = ("F", "B", "H", "fx", "hx", "FJacobian", "HJacobian")
_FAR = 1e100


class FilterDriver:
    """A `Driver` that predicts, then hands over each reading with its own sample time."""

    framed = False
    merges_replicates = softens_outliers = False

    def __init__(self, kf: Any, predict_args: PredictArgs | None) -> None:
        self._kf, self._predict_args = kf, predict_args
        self._model = kf.model_functions
        self.t0: float = kf.t
        self.guard: Guard = unguarded
        self._output_arguments_at_start: dict[str, Any] = {}

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(self._kf.channels)

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(self._kf.state_names or (f"x[{i}]" for i in range(self._kf.dim_x)))

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._model.input_names if self._model else ()

    @property
    def input_offsets(self) -> Array:
        return np.zeros(1)

    @property
    def dt(self) -> float:
        return self._kf.dt

    @property
    def max_delay(self) -> float:
        return self._kf.max_delay

    @property
    def valid(self) -> Mapping[str, Any] | None:
        return option(self._kf, "valid")

    def sensors(self) -> Sensors:
        kf, shape = self._kf, (len(self.channels), self._kf.dim_x)
        if isinstance(kf, KalmanFilter):
            if np.size(kf.H) == shape[0] * shape[1]:
                return linear_sensors(np.array(kf.H, float).reshape(shape))
        elif self._reads_by_model():
            return model_sensors(self._model, self._output_arguments)
        elif kf.hx is not None:
            return function_sensors(kf.hx, (1, -1) if kf.vectorized else np.shape(kf.x))
        return linear_sensors(np.full(shape, np.nan))  # its own update knows the sensors

    def _reads_by_model(self) -> bool:
        return self._model is not None and self._kf.hx == self._model.output

    def is_scheduled(self, t: float, channel: str) -> bool:
        return True

    def begin(self, batches: Sequence[Batch], u: Array | None) -> list[Batch]:
        # Later readings take these from the step before them.
        self._output_arguments_at_start = self._output_arguments(self.t0, u)
        self._hand_over(batches)
        return []

    def step(self, step: Step) -> list[Batch]:
        self._kf.predict(**self._step_arguments(self.t, step.u))
        self._hand_over(step.batches)
        return []

    def _step_arguments(self, t: float, u: Array | None) -> dict[str, Any]:
        arguments = dict(self._predict_args(t)) if self._predict_args else {}
        return arguments if u is None else {"u": u.ravel(), **arguments}

    def _output_arguments(self, t: float, u: Array | None) -> dict[str, Any]:
        """Return those of a step's arguments that a do-mpc model's channels depend on."""
        if not (self._reads_by_model() and self._model.output_needs):
            return {}
        arguments = self._step_arguments(t, u)
        return {name: arguments[name] for name in self._model.output_needs & arguments.keys()}

    def _hand_over(self, batches: Sequence[Batch]) -> None:
        for batch in batches:
            self.guard(self._update, batch)

    def _update(self, batch: Batch) -> None:
        at_start = self._output_arguments_at_start
        known = at_start if at_start and self._belongs_to_start(batch.t) else {}
        t = None if batch.t >= self.t else batch.t
        self._kf.update(batch.z, R=self._own_noise(batch), t=t, **known)

    def add_jump(self, t: float, jump: Jump) -> None:
        self._kf.add_jump(jump.shift, min(t, self.t), scale=jump.scale, Q=jump.Q)

    def belongs_before_step(self, t: float) -> bool:
        return False

    def retract(self, channel: str, t: float, value: Any) -> None:
        self._kf.retract(channel, None if t >= self.t else t, value=value)

    def _belongs_to_start(self, t: float) -> bool:
        reach = 0.5 if self._kf.Qc is None else SLACK
        return -reach * self.dt <= t - self.t0 < reach * self.dt

    def _own_noise(self, batch: Batch) -> dict[str, float] | None:
        if not batch.variances:
            return None
        scales = self._kf.variance_scales or {}
        return {name: value * scales.get(name, 1.0) for name, value in batch.variances.items()}

    @contextmanager
    def keeping_all(self) -> Iterator[None]:
        before, self._kf.max_delay = self._kf.max_delay, np.inf
        try:
            yield
        finally:
            self._kf.max_delay = before

    @property
    def t(self) -> float:
        return self._kf.t

    def belief(self) -> tuple[Array, Array]:
        return np.ravel(self._kf.x), self._kf.P

    def smooth(self) -> tuple[Array, Array, Array]:
        times, xs, Ps = self._kf.smooth()
        return times, xs.reshape(len(times), -1), Ps

    def innovations(self, since: float | None, *, linearised: bool = False) -> list[Innovation]:
        return self._kf.innovations(since, linearised=linearised)

    def fault_effects(self, records: Sequence[Innovation]) -> list[Effects | None]:
        return effects_on(records, self, self._response)

    def _response(self, move: Move) -> Response:
        kf = self._kf
        if isinstance(kf, KalmanFilter) or kf.fx is None:
            return linear_response(move, kf.F, kf.B, self.dt)
        if self._model is not None and kf.fx == self._model.step:
            return model_response(move, self._model)
        return function_response(move, kf.fx, (1, -1) if kf.vectorized else np.shape(kf.x))

    def last_sample_time(self) -> float:
        last = self._kf.innovation
        return np.inf if last is None else last.time

    def last_rejected(self) -> list[str]:
        last = self._kf.innovation if self._kf.gate is not None else None
        return [] if last is None else list(compress(last.channels, last.rejected))

    def step_failed(self) -> bool:
        return False

    def record_times(self, sample_times: Array) -> Array:
        return sample_times

    def save_state(self, path: FilePath) -> None:
        self._kf.save_state(path)

    def load_state(self, path: FilePath) -> None:
        self._kf.load_state(path)

    def noise(self) -> Noise:
        kf, states = self._kf, self.state_names
        if kf.Qc is not None:
            Q = _as_matrix("Qc", kf.Qc, kf.dim_x)
        elif np.ndim(kf.Q) or kf.dim_x == 1:
            Q = _as_matrix("Q", kf.Q, kf.dim_x)
        else:
            raise InputError(
                f"Q must be a matrix, since filterpy adds a scalar to every entry of P; "
                f"got {kf.Q!r}"
            )
        R = _as_matrix("R", kf.R, len(self.channels))
        sources = states if len(Q) == len(states) else tuple(f"w[{i}]" for i in range(len(Q)))
        to_density = np.full(len(Q), 1 / self.dt if kf.Qc is None else 1.0)
        return Noise(Q, R, sources, self.channels, dict(kf.variance_scales or {}), to_density)

    @property
    def noise_shares(self) -> Array:
        return shares_of(option(self._kf, "relative_noise"), self.channels)

    def reading_variance(self, channel: str, own: Array) -> Array:
        R, i = _as_matrix("R", self._kf.R, len(self.channels)), self._place_in_R(channel)
        scale = (self._kf.variance_scales or {}).get(channel, 1.0)
        return np.where(np.isnan(own), R[i, i], scale * own)

    def _place_in_R(self, channel: str) -> int:
        return self.channels.index(channel)

    def parameters(self) -> dict[str, float]:
        return self._model.parameters if self._model else {}

    def model_attributes(self) -> dict[str, Any] | None:
        kf = self._kf
        if self._model or self.framed or (kf.Qc is not None and isinstance(kf, KalmanFilter)):
            return None
        return {name: value for name, value in vars(kf).items() if name in _MODEL}

    def equations(self) -> Equations | None:
        kf, model = self._kf, self._model
        if not (self._reads_by_model() and kf.fx == model.step and _has_our_methods(kf)):
            return None
        limits = _clipped_to(kf.project, *self.belief())
        if limits is None:
            return None
        return Equations(model, self._known, limits, kf.Qc is not None)

    def _known(self, t: float, u: Array | None) -> Array:
        return self._model.known(**self._step_arguments(t, u))

    @property
    def started(self) -> bool:
        return self._kf.innovation is not None or len(self._kf.smooth()[0]) > 1

    def retune(self, tuning: Tuning) -> None:
        kf, noise = self._kf, tuning.noise
        if kf.Qc is None:
            kf.Q = noise.Q.copy()
        else:
            kf.Qc = noise.Q.copy()
        kf.R = noise.R.copy()
        if noise.variance_scales or kf.variance_scales:
            kf.variance_scales = dict(noise.variance_scales)
        if tuning.parameters:
            self._model.set_parameters(tuning.parameters)
        for name, value in (tuning.attributes or {}).items():
            setattr(kf, name, value)
        if tuning.start is not None:
            x, P = tuning.start
            kf.x, kf.P = x.reshape(np.shape(kf.x)).copy(), P.copy()

    @property
    def gate(self) -> Array | None:
        return Channels(self.channels).thresholds("gate", self._kf.gate)

    def trial(self, gate: Array | None = None, *, certain: bool = False) -> Self:
        kf = copy.deepcopy(self._kf)
        kf.max_delay, kf.gate = np.inf, None
        if gate is not None:
            kf.gate = {name: g for name, g in zip(self.channels, gate, strict=True) if g < np.inf}
        for name in ("P", "Q" if kf.Qc is None else "Qc") if certain else ():
            setattr(kf, name, 0.0 * np.asarray(getattr(kf, name)))
        return type(self)(kf, self._predict_args)


def _has_our_methods(kf: Any) -> bool:
    """Tell whether the filter steps and reads as this package wrote it."""
    methods = (getattr(kf, name, kf.predict) for name in ("predict", "predict_x", "update"))
    return all(str(method.__module__).startswith(f"{PACKAGE}.") for method in methods)


def _clipped_to(project: Any, x: Array, P: Array) -> Array | None:
    """Return the bounds that `project` clips the state to, or None if it does something else."""
    if project is None:
        return np.outer([-np.inf, np.inf], np.ones(len(x)))
    far = np.outer([-_FAR, _FAR], np.ones(len(x)))
    sizes = np.logspace(-3, 3, 24)[:, None] * (np.abs(x) + np.sqrt(np.abs(np.diag(P))))
    probes = x + sizes * np.random.default_rng(0).normal(size=sizes.shape)
    try:
        with np.errstate(all="ignore"):
            images = np.array([np.ravel(project(p.copy())) for p in np.vstack([far, probes])])
    except Exception:  # it is the user's, and need not work so far from the estimate
        return None
    limits = np.where(images[:2] == far, np.inf * far, images[:2])
    return limits if np.array_equal(images[2:], np.clip(probes, *limits)) else None


def _as_matrix(name: str, value: Any, size: int) -> Array:
    return as_covariance(name, value, len(value) if np.ndim(value) else size)
