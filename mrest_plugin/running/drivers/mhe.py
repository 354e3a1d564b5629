"""The driver of the moving horizon estimator."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ...core.channels import Channels
from ...core.checkpoint import FilePath
from ...core.checks import Array
from ...core.errors import InputError, LateMeasurementError
from ...core.jumps import Jump
from ...core.readings import Innovation
from ...filters.extended import MultirateExtendedKalmanFilter
from ...mhe.estimator import MultirateMHE
from ...mhe.tuner import tuner_of
from ...models.dompc.functions import ModelFunctions
from .effects import effects_on, model_response
from .filter import FilterDriver
from .noise import converted, shares_of
from .protocol import (
    SLACK,
    Batch,
    Driver,
    Effects,
    Equations,
    Guard,
    Noise,
    Sensors,
    Step,
    Tuning,
    unguarded,
)
from .sensors import model_sensors

# The Huber loss distrusts a few readings in a hundred. Only those beyond this are wild.
_GATE_OF_HUBER = 4.0


class MHEDriver:
    """A `Driver` that hands over the late readings, then steps with those of the new instant."""

    framed = False
    merges_replicates = True

    def __init__(self, mhe: MultirateMHE) -> None:
        if not mhe.flags["setup"]:
            raise InputError("the MHE must be set up, got one whose setup() has not been called")
        self._mhe: Any = mhe
        self._tuner = tuner_of(mhe)
        self.softens_outliers = mhe.settings.huber is not None
        self.t0 = self.t
        self.guard: Guard = unguarded

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(self._mhe.channels)

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(self._mhe.state_names)

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._model.input_names

    @property
    def input_offsets(self) -> Array:
        return np.zeros(1)

    @property
    def dt(self) -> float:
        return self._mhe.settings.t_step

    @property
    def max_delay(self) -> float:
        return self._mhe.settings.longest_delay

    @property
    def _estimated(self) -> list[str]:
        return list({name.split("[")[0] for name in self.state_names[self._mhe.model.n_x :]})

    @property
    def _model(self) -> ModelFunctions:
        return _functions_of(self._mhe.model, self.dt, frozenset(self._estimated))

    @property
    def valid(self) -> Mapping[str, Any] | None:
        return self._mhe.settings.valid

    def sensors(self) -> Sensors:
        return model_sensors(self._model, self._output_arguments)

    def _output_arguments(self, t: float, u: Array | None) -> dict[str, Any]:
        needs = self._model.output_needs
        known: dict[str, Any] = {"u": None if u is None else u.ravel()}
        if "p" in needs:
            known["p"] = list(self._parameters_at(t).values())
        if "tvp" in needs:
            known["tvp"] = self._tvp(t)
        return known

    def is_scheduled(self, t: float, channel: str) -> bool:
        return True

    def _tvp(self, t: float) -> Array:
        """Return the time-varying parameters of the step from `t`."""
        if not self._mhe.model.n_tvp:
            return np.zeros(0)
        newest = self._mhe.settings.n_horizon - 1
        return self._mhe.tvp_fun(np.array([t]))["_tvp", newest].full().ravel()

    def begin(self, batches: Sequence[Batch], u: Array | None) -> list[Batch]:
        return self._add(batches)

    def step(self, step: Step) -> list[Batch]:
        newer = [batch for batch in step.batches if not self.belongs_before_step(batch.t)]
        too_late = self._add([batch for batch in step.batches if self.belongs_before_step(batch.t)])
        # With exact times, a sample from within the step has no instant until the step is taken.
        end = self.t + (1 - SLACK) * self.dt if self._mhe.settings.exact_times else -np.inf
        z, variances, replicates = _one_a_channel([batch for batch in newer if batch.t >= end])
        self._mhe.make_step(
            z, u=None if step.u is None else step.u.ravel(), R=self._scaled(variances)
        )
        return too_late + self._add([batch for batch in newer if batch.t < end] + replicates)

    def _add(self, batches: Sequence[Batch]) -> list[Batch]:
        too_late = []
        for batch in batches:
            try:
                self.guard(self._add_one, batch)
            except LateMeasurementError:  # the "fixed" arrival cost takes none behind its window
                too_late.append(batch)
        return too_late

    def _add_one(self, batch: Batch) -> None:
        self._mhe.add_measurement(batch.z, min(batch.t, self.t), R=self._scaled(batch.variances))

    def add_jump(self, t: float, jump: Jump) -> None:
        self._mhe.add_jump(jump.shift, min(t, self.t), scale=jump.scale, Q=jump.Q)

    def belongs_before_step(self, t: float) -> bool:
        reach = SLACK if self._mhe.settings.exact_times else 0.5 - 1e-9
        return t < self.t + reach * self.dt

    def retract(self, channel: str, t: float, value: Any) -> None:
        self._mhe.retract(channel, min(t, self.t), value=value)

    def _scaled(self, variances: Mapping[str, float]) -> dict[str, float] | None:
        scales = self._tuner.variance_scales
        return {name: value * scales.get(name, 1.0) for name, value in variances.items()} or None

    @contextmanager
    def keeping_all(self) -> Iterator[None]:
        with self._tuner.keeping_all():
            yield

    @property
    def t(self) -> float:
        return float(np.ravel(self._mhe.t0)[0])

    def belief(self) -> tuple[Array, Array]:
        mhe = self._mhe
        return np.array(mhe.x0.cat.nonzeros() + mhe.p_est0.cat.nonzeros()), mhe.P

    def smooth(self) -> tuple[Array, Array, Array]:
        return self._mhe.smooth()

    def innovations(self, since: float | None, *, linearised: bool = False) -> list[Innovation]:
        return self._mhe.innovations(since, linearised=linearised)

    def fault_effects(self, records: Sequence[Innovation]) -> list[Effects | None]:
        respond = partial(model_response, model=self._model, with_channels=True)
        return effects_on(records, self, respond)

    def last_sample_time(self) -> float:
        return np.inf

    def last_rejected(self) -> list[str]:
        return []

    def step_failed(self) -> bool:
        return not self._mhe.solver_stats.get("success", True)

    def record_times(self, sample_times: Array) -> Array:
        return sample_times

    def save_state(self, path: FilePath) -> None:
        self._mhe.save_state(path)

    def load_state(self, path: FilePath) -> None:
        self._mhe.load_state(path)

    def noise(self) -> Noise:
        Q, R = self._tuner.noise()
        to_density, on_rate = np.full(len(Q), 1 / self.dt), self._model.continuous
        if on_rate:
            to_density[: self._mhe.model.n_x] = self.dt
        scales = dict(self._tuner.variance_scales)
        return Noise(Q, R, self.state_names, self.channels, scales, to_density, on_rate)

    @property
    def noise_shares(self) -> Array:
        return shares_of(self._mhe.settings.relative_noise, self.channels)

    def reading_variance(self, channel: str, own: Array) -> Array:
        noise, i = self.noise(), self.channels.index(channel)
        return np.where(np.isnan(own), noise.R[i, i], noise.variance_scales.get(channel, 1.0) * own)

    def parameters(self) -> dict[str, float]:
        return self._parameters_at(self.t)

    def _parameters_at(self, t: float) -> dict[str, float]:
        values = self._mhe.p_fun(np.array([t])).cat.full().ravel().tolist()
        return dict(zip(self._model.parameters, values, strict=True))

    def model_attributes(self) -> dict[str, Any] | None:
        return None

    def equations(self) -> Equations | None:
        return None

    @property
    def started(self) -> bool:
        return self._tuner.started

    def retune(self, tuning: Tuning) -> None:
        noise, names = tuning.noise, list(self._model.parameters)
        by_place = {names.index(name): value for name, value in tuning.parameters.items()}
        self._tuner.retune(noise.Q, noise.R, by_place, tuning.start)
        self._tuner.variance_scales = dict(noise.variance_scales)

    @property
    def gate(self) -> Array | None:
        settings = self._mhe.settings
        of_huber = settings.huber and max(settings.huber, _GATE_OF_HUBER)
        gate = of_huber if settings.gate is None else settings.gate
        return Channels(self.channels).thresholds("settings.gate", gate)

    def trial(self, gate: Array | None = None, *, certain: bool = False) -> Driver:
        mhe, noise, at_start = self._mhe, self.noise(), self.parameters()
        lower, upper = self._tuner.limits()
        kf = MultirateExtendedKalmanFilter.from_model(
            mhe.model,
            self.dt,
            self._estimated,
            p=at_start,
            z0=mhe.z0 if np.any(mhe.z0.cat.full()) else None,
            t0=self.t,
            project=lambda x: np.clip(x, lower, upper),
            valid=self.valid,
            relative_noise=mhe.settings.relative_noise,
        )
        if mhe.settings.exact_times:
            kf.set_continuous(0.0)

        def arguments(t: float) -> dict[str, Any]:
            moved = {k: v for k, v in self._parameters_at(t).items() if v != at_start[k]}
            return {"tvp": self._tvp(t), "p": moved}

        twin = FilterDriver(kf, arguments if at_start or mhe.model.n_tvp else None)
        twin.retune(Tuning(converted(noise, twin.noise()), {}, self.belief()))
        return twin.trial(gate, certain=certain)


@lru_cache(maxsize=8)
def _functions_of(model: Any, t_step: float, estimated: frozenset[str]) -> ModelFunctions:
    """Compile once, though a fault detector makes a new driver at every step."""
    return ModelFunctions(model, t_step, estimated)


def _one_a_channel(
    batches: Sequence[Batch],
) -> tuple[dict[str, Any], dict[str, float], list[Batch]]:
    """Return each channel's first reading, their variances, and the replicates that are left."""
    z: dict[str, Any] = {}
    variances: dict[str, float] = {}
    replicates = []
    for batch in batches:
        rest = Batch(batch.t, {}, {})
        for name, value in batch.z.items():
            to_z, to_variances = (rest.z, rest.variances) if name in z else (z, variances)
            to_z[name] = value
            if name in batch.variances:
                to_variances[name] = batch.variances[name]
        if rest.z:
            replicates.append(rest)
    return z, variances, replicates
