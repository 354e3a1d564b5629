"""The driver of the moving horizon estimator."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np

from ...core.checkpoint import FilePath
from ...core.checks import Array
from ...core.errors import InputError, LateMeasurementError
from ...core.readings import Innovation
from ...mhe.estimator import MultirateMHE
from ...models.dompc.functions import ModelFunctions
from .effects import effects_on, model_response
from .protocol import Batch, Effects, Guard, Noise, Sensors, Step, unguarded
from .sensors import model_sensors

_TUNE_A_FILTER = (
    "estimator must be a filter, got an MHE; tune "
    "MultirateExtendedKalmanFilter.from_model(...) of the same model"
)


class MHEDriver:
    """A `Driver` that hands over the late readings, then steps with those of the new instant."""

    framed = False
    softens_outliers = True  # by the Huber loss

    def __init__(self, mhe: MultirateMHE) -> None:
        if not mhe.flags["setup"]:
            raise InputError("the MHE must be set up, got one whose setup() has not been called")
        self._mhe: Any = mhe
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
    def _model(self) -> ModelFunctions:
        model = self._mhe.model
        estimated = {name.split("[")[0] for name in self.state_names[model.n_x :]}
        return _functions_of(model, self.dt, frozenset(estimated))

    def sensors(self) -> Sensors:
        return model_sensors(self._model, self._output_arguments)

    def _output_arguments(self, t: float, u: Array | None) -> dict[str, Any]:
        mhe, needs, step_start = self._mhe, self._model.output_needs, np.array([t])
        known = {"u": None if u is None else u.ravel()}
        if "p" in needs:
            known["p"] = mhe.p_fun(step_start).cat.full().ravel()
        if "tvp" in needs:
            newest = mhe.settings.n_horizon - 1
            known["tvp"] = mhe.tvp_fun(step_start)["_tvp", newest].full().ravel()
        return known

    def is_scheduled(self, t: float, channel: str) -> bool:
        return True

    def begin(self, batches: Sequence[Batch], u: Array | None) -> list[Batch]:
        return self._add(batches)

    def step(self, step: Step) -> list[Batch]:
        middle = self.t + (0.5 - 1e-9) * self.dt
        too_late = self._add([batch for batch in step.batches if batch.t < middle])
        z, variances, replicates = _one_a_channel([b for b in step.batches if b.t >= middle])
        self._mhe.make_step(z, u=None if step.u is None else step.u.ravel(), R=variances or None)
        return too_late + self._add(replicates)

    def _add(self, batches: Sequence[Batch]) -> list[Batch]:
        too_late = []
        for batch in batches:
            try:
                self.guard(self._add_one, batch)
            except LateMeasurementError:  # the "fixed" arrival cost takes none behind its window
                too_late.append(batch)
        return too_late

    def _add_one(self, batch: Batch) -> None:
        self._mhe.add_measurement(batch.z, min(batch.t, self.t), R=batch.variances or None)

    def retract(self, channel: str, t: float, value: Any) -> None:
        self._mhe.retract(channel, min(t, self.t), value=value)

    @contextmanager
    def keeping_all(self) -> Iterator[None]:
        settings = self._mhe.settings
        before, settings.max_delay = settings.max_delay, np.inf
        try:
            yield
        finally:
            settings.max_delay = before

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
        raise InputError(_TUNE_A_FILTER)

    def set_noise(self, Q: Array, R: Array, variance_scales: Mapping[str, float]) -> None:
        raise InputError("an MHE takes its noise through set_covariances, before setup()")

    @property
    def gated(self) -> bool:
        return False

    def trial(self, *, gated: bool) -> Self:
        raise InputError(_TUNE_A_FILTER)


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
