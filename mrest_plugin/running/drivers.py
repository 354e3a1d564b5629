"""One way to step every estimator: the filters, the lifted filter and the MHE."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.errors import InputError, LateMeasurementError
from ..filters.base import MultirateFilter
from ..filters.functions import numerical_jacobian

SLACK = 1e-6
"""The share of a step within which two times are the same."""


class Batch(NamedTuple):
    """Readings of distinct channels with one sample time."""

    t: float
    z: dict[str, Any]
    R: dict[str, float] | None


Sensors = Callable[[Array, Array, float, Array | None], tuple[Array, Array]]
"""From x, P, the time and the input to the channels' values and their Jacobian."""


class FilterDriver:
    """Predicts, then hands over what has arrived, each reading with its own sample time."""

    input_offsets: Array = np.zeros(1)
    """When, within a step, the inputs are looked up."""
    drops_rejected = True
    framed = False

    def __init__(self, estimator: Any, predict_args: Callable[[float], Any] | None = None) -> None:
        self.estimator, self._predict_args = estimator, predict_args
        self.channels: tuple[str, ...] = tuple(estimator.channels)
        names = getattr(estimator, "state_names", None)
        self.state_names = tuple(names or (f"x[{i}]" for i in range(estimator.dim_x)))
        self.t0 = self.t
        owner = getattr(getattr(estimator, "hx", None), "__self__", None)
        self._model: Any = owner if hasattr(owner, "linearise_output") else None
        self._first_known: dict[str, Any] = {}
        self.too_late: list[Batch] = []

    @property
    def _timing(self) -> Any:
        """The object that has `max_delay`."""
        return self.estimator

    @property
    def t(self) -> float:
        return self.estimator.t

    @property
    def dt(self) -> float:
        return self.estimator.dt

    @property
    def max_delay(self) -> float:
        return self.estimator.max_delay

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._model.input_names if self._model else ()

    def belief(self) -> tuple[Array, Array]:
        return np.ravel(self.estimator.x), self.estimator.P

    def history_start(self) -> float:
        """Return the earliest sample time that the estimator can still take."""
        return float(self.estimator.smooth()[0][0])

    def channels_read_now(self) -> list[str]:
        records = self.estimator.innovations(self.t)
        now = self.t - SLACK * self.dt
        return [name for record in records if record.time >= now for name in record.channels]

    @contextmanager
    def keeping_all(self) -> Iterator[None]:
        """Keep the whole history for a while, so that hindsight covers the whole run."""
        before, self._timing.max_delay = self._timing.max_delay, np.inf
        try:
            yield
        finally:
            self._timing.max_delay = before

    def off_schedule(self, times: Array, channels: Sequence[str]) -> Array:
        """Mark the readings at whose time the estimator has no place for that channel."""
        return np.zeros(len(times), bool)

    def record_times(self, times: Array, records: Array) -> Array:
        """Return, for each sample time, that of the innovation record which holds the reading."""
        middles = (records[1:] + records[:-1]) / 2
        return records[np.searchsorted(middles, times + 1e-9 * self.dt, side="right")]

    def begin(self, batches: Sequence[Batch], u: Array | None) -> None:
        """Hand over what is known at the start. `u` is the input of the first step."""
        if self._model and self._model.output_needs:  # no step has given these values yet
            known = self._arguments(self.t, u)
            self._first_known = {k: v for k, v in known.items() if k in self._model.output_needs}
        self._hand_over(batches)

    def step(self, batches: Sequence[Batch], u: Array | None, next_u: Array | None) -> None:
        self.estimator.predict(**self._arguments(self.t, u))
        self._hand_over(batches)

    def _arguments(self, t: float, u: Array | None) -> dict[str, Any]:
        arguments = dict(self._predict_args(t)) if self._predict_args else {}
        return arguments if u is None else {"u": u.ravel(), **arguments}

    def _hand_over(self, batches: Sequence[Batch]) -> None:
        for t, z, R in batches:
            known = self._first_known if self._first_known and self._at_start(t) else {}
            self.estimator.update(z, R=R, t=None if t >= self.t else t, **known)

    def _at_start(self, t: float) -> bool:
        reach = 0.5 if self.estimator.Qc is None else SLACK
        return -reach * self.dt <= t - self.t0 < reach * self.dt

    def sensors(self) -> Sensors:
        kf, model, size = self.estimator, self._model, len(self.channels)
        hx = getattr(kf, "hx", None)
        if hx is None:
            H = np.array(getattr(kf, "H", np.nan), float)
            H = (
                H.reshape(size, -1)
                if H.size == size * kf.dim_x
                else np.full((size, kf.dim_x), np.nan)
            )
            return lambda x, P, t, u: (H @ x, H)

        def modelled(x: Array, P: Array, t: float, u: Array | None) -> tuple[Array, Array]:
            known = self._arguments(max(t - self.dt, self.t0), u) if model.output_needs else {}
            return model.linearise_output(x, **known)

        def numerical(x: Array, P: Array, t: float, u: Array | None) -> tuple[Array, Array]:
            def output(point: Array) -> Array:
                shape = (1, -1) if kf.vectorized else np.shape(kf.x)
                return np.array(hx(point.reshape(shape).copy()), float).ravel()

            y = output(x)
            return y, numerical_jacobian(output, x, P, y)

        return modelled if model else numerical


class LiftedDriver(FilterDriver):
    """A step is a frame. Readings from within a frame are handed over when it ends."""

    framed = True

    def __init__(self, estimator: Any, predict_args: Callable[[float], Any] | None = None) -> None:
        super().__init__(estimator, predict_args)
        self.input_offsets = np.asarray(estimator.lifted.input_times)

    def off_schedule(self, times: Array, channels: Sequence[str]) -> Array:
        def refused(t: float, name: str) -> bool:
            try:
                lifted.entry(name, lifted.nearest(t, self.t0)[1])
            except InputError:
                return True
            return False

        lifted = self.estimator.lifted
        return np.array(list(map(refused, times, channels)), bool)

    def record_times(self, times: Array, records: Array) -> Array:
        frames = np.array([self.estimator.lifted.nearest(t, self.t0)[0] for t in times])
        return super().record_times(self.t0 + frames * self.dt, records)

    def begin(self, batches: Sequence[Batch], u: Array | None) -> None:
        for t, z, R in batches:
            current = self.estimator.lifted.nearest(t, self.t)[0] == 0
            self.estimator.update(z, R=R, t=t, u=u if current else None)

    def step(self, batches: Sequence[Batch], u: Array | None, next_u: Array | None) -> None:
        self.estimator.predict(**self._arguments(self.t, u))
        self.begin(batches, next_u)

    def sensors(self) -> Sensors:
        system = self.estimator.lifted.continuous
        return lambda x, P, t, u: (system.C @ x + (0 if u is None else system.D @ u[0]), system.C)


class HorizonDriver(FilterDriver):
    """Hands over the late readings, then takes the step with those of the new instant."""

    drops_rejected = False  # the Huber loss only gives them less weight

    def __init__(self, estimator: Any, predict_args: Callable[[float], Any] | None = None) -> None:
        if predict_args is not None:
            raise InputError("predict_args is for filters; an MHE has set_tvp_fun and set_p_fun")
        estimator.P  # noqa: B018 (raises, with advice, before setup())
        super().__init__(estimator)

    @property
    def _timing(self) -> Any:
        return self.estimator.settings

    @property
    def t(self) -> float:
        return float(np.ravel(self.estimator.t0)[0])

    @property
    def dt(self) -> float:
        return self.estimator.settings.t_step

    @property
    def max_delay(self) -> float:
        return self.estimator.settings.longest_delay

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._functions().input_names

    def belief(self) -> tuple[Array, Array]:
        mhe = self.estimator
        return np.array(mhe.x0.cat.nonzeros() + mhe.p_est0.cat.nonzeros()), mhe.P

    def begin(self, batches: Sequence[Batch], u: Array | None) -> None:
        for batch in batches:
            try:
                self.estimator.add_measurement(batch.z, min(batch.t, self.t), R=batch.R)
            except LateMeasurementError:  # the "fixed" arrival cost takes none behind its window
                self.too_late.append(batch)

    def step(self, batches: Sequence[Batch], u: Array | None, next_u: Array | None) -> None:
        middle = self.t + (0.5 - 1e-9) * self.dt
        self.begin([batch for batch in batches if batch.t < middle], None)
        z: dict[str, Any] = {}
        R: dict[str, float] = {}
        replicates = []
        for batch in batches:
            if batch.t >= middle:
                again = {name: value for name, value in batch.z.items() if name in z}
                own = batch.R or {}
                R |= {name: own[name] for name in own if name not in z}
                z = batch.z | z
                if again:
                    replicates.append(Batch(batch.t, again, {n: own[n] for n in own if n in again}))
        self.estimator.make_step(z, u=None if u is None else u.ravel(), R=R or None)
        self.begin(replicates, None)  # a step takes one reading a channel

    def _functions(self) -> Any:
        from ..models.dompc.functions import ModelFunctions  # only here, because it imports CasADi

        model = self.estimator.model
        estimated = {name.split("[")[0] for name in self.state_names[model.n_x :]}
        return ModelFunctions(model, self.dt, list(estimated))

    def sensors(self) -> Sensors:
        mhe, model = self.estimator, self._functions()

        def modelled(x: Array, P: Array, t: float, u: Array | None) -> tuple[Array, Array]:
            known, before = (
                {"u": None if u is None else u.ravel()},
                np.array([max(t - self.dt, self.t0)]),
            )
            if "p" in model.output_needs:
                known["p"] = mhe.p_fun(before).cat.full().ravel()
            if "tvp" in model.output_needs:
                known["tvp"] = (
                    mhe.tvp_fun(before)["_tvp", mhe.settings.n_horizon - 1].full().ravel()
                )
            return model.linearise_output(x, **known)

        return modelled


def driver_for(estimator: Any, predict_args: Callable[[float], Any] | None = None) -> FilterDriver:
    """Tell the estimators apart by their looks, so that do-mpc need not be imported."""
    if predict_args is not None and not callable(predict_args):
        raise InputError(f"predict_args must be a function of the time, got {predict_args!r}")
    if hasattr(estimator, "add_measurement"):
        return HorizonDriver(estimator, predict_args)
    if not isinstance(estimator, MultirateFilter):
        raise InputError(
            f"estimator must be one of this package's filters or a MultirateMHE, "
            f"got {type(estimator).__name__}"
        )
    return (LiftedDriver if hasattr(estimator, "lifted") else FilterDriver)(estimator, predict_args)
