"""The Kalman filter of a lifted model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any, NoReturn

import numpy as np
from filterpy.kalman import KalmanFilter

from ...core.checkpoint import same
from ...core.checks import Array, as_array, as_count, as_covariance
from ...core.errors import InputError
from ...core.readings import Innovation
from ...models.lifting.lifted import LiftedModel
from ..base import MultirateFilter, rows_of
from ..engine.reports import last_log_likelihood
from ..engine.screening import set_options
from .channels import FrameChannels
from .engine import FrameEngine, lacks_input
from .equations import LiftedEquations
from .frames import JointModel, SteadyState


def _from_model(name: str, source: str) -> Any:
    """Return an attribute that shows the lifted model's, and refuses any other value."""

    def refuse_other(kf: LiftedKalmanFilter, value: Any) -> None:
        if kf._multirate.state.configured:  # filterpy's constructor assigns placeholders
            _refuse_other(kf, **{name: value})

    return property(attrgetter(f"lifted.{source}"), refuse_other, doc=f"The model's `{source}`.")


class LiftedKalmanFilter(
    MultirateFilter, KalmanFilter, equations=LiftedEquations, engine=FrameEngine
):
    """filterpy's ``KalmanFilter`` for a lifted model: one update and one predict a frame.

    The disturbance phi, of lifted covariance Q, enters both the state and the readings. With the
    innovation y = z - C x - D u and the prior covariance P:

        S = C P C' + J Q J' + R
        K = P C' inv(S)                  x(k|k)   = x + K y
        L = (A P C' + W Q J') inv(S)     x(k+1|k) = A x + B u + L y

    `x` and `P` belong to the time `t`, the start of the current frame. Entries of a frame may be
    missing, late, replicated, censored or withdrawn, as in `MultirateKalmanFilter`.

    Parameters
    ----------
    lifted : LiftedModel
        The result of `lift`.
    Q : float or array
        The covariance of a held disturbance, or the spectral density of a white one.
    R : float or array
        The covariance of the sensors at one instant, or else of a whole lifted vector.
    steady : bool
        Start `P` at its steady value, and use the fixed gains whenever it is there. An incomplete
        frame still gets its exact gain, and so do those after it until `P` has settled again.
    t0, max_delay, gate, project, valid, relative_noise
        As in `MultirateKalmanFilter`. `max_delay` defaults to 1,000 frames.

    Attributes
    ----------
    K, L, S : ndarray
        The last update's filter gain, predictor gain and innovation covariance.
    F, B, H, dt, channels
        The lifted A, B and C, the frame period, and the sensors' names. They cannot be changed;
        `Q` and `R` can.

    Examples
    --------
    >>> from mrest_plugin import lift
    >>> lifted = lift(-1.0, 1.0, 1.0, frame=0.5, output_times=[0, 0.3], output_names=["level"])
    >>> kf = LiftedKalmanFilter(lifted, Q=0.01, R=4.0)
    >>> kf.update([1.2, np.nan], u=1.0)
    >>> kf.predict(1.0)
    >>> kf.update({"level": 0.9}, t=0.3)
    """

    _multirate: FrameEngine

    F = _from_model("F", "A")
    B = _from_model("B", "B")
    H = _from_model("H", "C")
    dt = _from_model("dt", "frame")
    channels = _from_model("channels", "output_names")
    log_likelihood = property(last_log_likelihood)

    def __init__(
        self,
        lifted: LiftedModel,
        Q: Any = 1.0,
        R: Any = 1.0,
        *,
        steady: bool = False,
        t0: float = 0.0,
        max_delay: float | None = None,
        gate: float | Mapping[str, float] | None = None,
        project: Callable[[Array], Any] | None = None,
        valid: Mapping[str, Any] | None = None,
        relative_noise: float | Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(lifted, LiftedModel):
            raise InputError(f"lifted must be the result of lift(...), got {lifted!r}")
        engine = self._multirate
        engine.reset()
        engine.own.model = JointModel(lifted)
        super().__init__(len(lifted.A), len(lifted.C), lifted.B.shape[1])
        engine.configure(t0=t0, max_delay=max_delay, project=project)
        engine.state.channels = FrameChannels(lifted)
        set_options(engine.state, gate, valid, relative_noise)
        self.gate, self.steady = gate, bool(steady)
        self.Q = _as_matrix("Q", Q, self.dim_x)
        self.R = _as_matrix("R", R, len(lifted.output_names))
        self.L = np.zeros((self.dim_x, self.dim_z))
        if fixed := engine.own.frame(None).fixed:
            self.P = fixed.P.copy()

    @property
    def lifted(self) -> LiftedModel:
        """The model."""
        return self._multirate.own.model.lifted

    @property
    def filtered_outputs(self) -> Array:
        """The noise-free outputs of the current frame, given the readings so far.

        They are C x(k|k) + D u plus the estimate of J phi, at every entry, read or not. An entry
        is NaN while it waits for the frame's input.
        """
        instant, model = self._multirate.history().last, self._multirate.own.model
        outputs = model.outputs(model.mean(instant.posterior), instant.sensor.u)
        if lacks_input(instant):
            outputs[model.needs_input] = np.nan
        return self._multirate.own.shaped(outputs)

    def update(
        self, z: Any, R: Any = None, H: Any = None, *, u: Any = None, t: float | None = None
    ) -> None:
        """Fuse readings of a frame. Afterwards `x` and `P` belong to the current frame's start.

        Parameters
        ----------
        z : array, dict by sensor, or None
            A lifted vector, with NaN for what was not sampled. In a dict, a sensor has one value,
            which was sampled at `t`, or a value for each of its instants. A value may be `Below`
            or `Above`.
        R : float, array or dict by sensor, optional
            These readings' own variance.
        H : None
            The model fixes it.
        u : array, optional
            The frame's input, as in `predict`. A past frame remembers its own.
        t : float, optional
            The sample time. It goes to the nearest instant of the schedule, and so picks the
            frame. By default the frame is the current one.

        Raises
        ------
        LateMeasurementError
            If `t` is older than `max_delay`, or than the last write to `x` or `P`.
        InputError
            If an argument is unfit, or `u` is needed. The filter is then as it was.
        """
        engine = self._multirate
        if H is not None:
            _refuse_other(self, H=H)
        if type(z) is not np.ndarray:
            z = engine.channels.addressed(z, engine.instant_of(t))
        engine.update(z, R, t, engine.own.lifted_input(u))

    def predict(self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None) -> None:
        """End the frame, and move `x`, `P` and `t` to the start of the next.

        A frame has one input and one `Q`. If they are not those that its readings were fused
        with, the readings are fused again.

        Parameters
        ----------
        u : array, optional
            The lifted input, a row for each input instant, or one input that is held over the
            frame. By default the one that `update` was given, or else zero.
        B, F : None
            The model fixes them.
        Q : float or array, optional
            The disturbance's covariance for this frame alone.
        """
        if B is not None or F is not None:
            _refuse_other(self, B=B, F=F)
        self._multirate.end_frame(u, Q)

    def retract(self, channel: str | int, t: float | None = None, *, value: Any = None) -> None:
        """Withdraw a sensor's reading at the sample time `t`, or an entry by its position in `z`.

        With `value`, only one replicate goes. The estimate becomes what it would have been.
        """
        engine = self._multirate
        super().retract(engine.channels.address(channel, engine.instant_of(t)), t, value=value)

    def steady_state(self) -> SteadyState:
        """Return the steady covariances and gains for the present `Q` and `R`.

        Raises
        ------
        InputError
            If the lifted model is not detectable.
        SolverError
            If the Riccati equation has no stabilising solution for another reason.
        """
        equations, n = self._multirate.own, self.dim_x
        frame = equations.frame(None)
        P, joint, correction = equations.fixed_gain(frame.disturbance, frame.R)
        K, L = correction.K, equations.model.F @ correction.K
        return SteadyState(P.copy(), joint[:n, :n].copy(), L, K[:n].copy(), correction.S.copy())

    def update_steadystate(self, z: Any, *, u: Any = None) -> None:
        """Do as `update`, on the steady-state gains.

        If `steady` is not yet set, this sets it and puts `P` at its steady value, which starts a
        new history.
        """
        if self.steady:
            self.update(z, u=u)
            return
        P, report = self.P, self._multirate.state.report
        try:
            self.P, self.steady = self.steady_state().P_prior, True
            self.update(z, u=u)
        except BaseException:
            if self._multirate.state.report is report:
                self.P, self.steady = P, False
            raise

    def predict_steadystate(self, u: Any = None, B: Any = None) -> None:
        """Do as `predict`, which does no work on `P` after an update on the steady-state gains."""
        self.predict(u, B)

    def innovations(
        self, since: float | None = None, *, linearised: bool = False
    ) -> list[Innovation]:
        """Return the innovations of the kept frames, from the one that holds the time `since` on.

        A record's time is its frame's start, and a sensor is named once for each of its entries.
        `K`, and with `linearised` also `H` and `F`, are those of the vector (x, W phi, J phi).
        """
        return self._multirate.innovations(since, linearised)

    # The less common methods of filterpy's class, made right for a lifted model.

    def batch_filter(
        self,
        zs: Any,
        Fs: Any = None,
        Qs: Any = None,
        Hs: Any = None,
        Rs: Any = None,
        Bs: Any = None,
        us: Any = None,
        update_first: bool = False,
        saver: Any = None,
    ) -> tuple[Array, Array, Array, Array]:
        """Filter many frames, as in filterpy.

        With inputs pass ``update_first=True``, so that ``us[k]`` is the input during ``zs[k]``.
        """
        if us is not None and not update_first and self._multirate.own.model.needs_input.any():
            raise InputError(
                "update_first must be True when us is given, because a frame's readings depend on "
                "that frame's input; got False"
            )
        given = {"Fs": Fs, "Qs": Qs, "Hs": Hs, "Rs": Rs, "Bs": Bs, "us": us}
        zs, columns = rows_of(zs), {name: rows_of(column) for name, column in given.items()}
        for name, column in columns.items():
            if column is not None and len(column) != len(zs):
                raise InputError(f"{name} must have the length {len(zs)} of zs, got {len(column)}")
        means, means_prior = np.empty((2, len(zs), *np.shape(self.x)))
        covariances, covariances_prior = np.empty((2, len(zs), self.dim_x, self.dim_x))
        for k, z in enumerate(zs):
            F, Q, H, R, B, u = (None if c is None else c[k] for c in columns.values())
            if update_first:
                self.update(z, R, H, u=u)
                means[k], covariances[k] = self.x, self.P
            self.predict(u, B, F, Q)
            means_prior[k], covariances_prior[k] = self.x, self.P
            if not update_first:
                self.update(z, R, H)
                means[k], covariances[k] = self.x, self.P
            if saver is not None:
                saver.save()
        return means, covariances, means_prior, covariances_prior

    def get_prediction(
        self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None
    ) -> tuple[Array, Array]:
        """Return the `x` and `P` that `predict` would give. The filter does not change."""
        _refuse_other(self, B=B, F=F)
        belief = self._multirate.closed(self._multirate.history(), u, Q)[1].prior
        return belief.x.reshape(self.x.shape).copy(), belief.P.copy()

    def get_update(self, z: Any = None, *, u: Any = None) -> tuple[Array, Array]:
        """Return the `x` and `P` that `update` would give. The filter does not change."""
        engine = self._multirate
        belief = engine.preview(engine.channels.addressed(z, None), engine.own.lifted_input(u))
        return belief.x.reshape(self.x.shape).copy(), belief.P.copy()

    def residual_of(self, z: Any) -> Array:
        """Return `z` minus its prediction from `x_prior` and the frame's input."""
        return super().residual_of(self._multirate.without_input(z))

    def log_likelihood_of(self, z: Any) -> float:
        """Return filterpy's log-likelihood of a complete `z`, given the frame's input."""
        return super().log_likelihood_of(None if z is None else self._multirate.without_input(z))

    def update_sequential(
        self, start: int, z_i: Any, R_i: Any = None, H_i: Any = None, *, u: Any = None
    ) -> None:
        """Do as `update` with the entries of the frame from position `start` on."""
        entries = dict(enumerate(np.ravel(np.array(z_i, object)), as_count("start", start)))
        block = slice(start, start + len(entries))
        if block.stop > self.dim_z:
            raise InputError(
                f"z_i must have no entry past position {self.dim_z - 1}, got {len(entries)} "
                f"entries from start={start} on"
            )
        if H_i is not None and not same(np.ravel(H_i), self.lifted.C[block].ravel()):
            raise InputError("H_i must be left out, or be the lifted model's rows; got others")
        R = None
        if R_i is not None:
            R = np.eye(self.dim_z)
            R[block, block] = as_covariance("R_i", R_i, len(entries))
        self.update(entries, R, u=u)

    def update_correlated(self, z: Any, R: Any = None, H: Any = None, *, u: Any = None) -> None:
        """Do as `update`, which allows for the correlation that the model implies."""
        if np.any(self.M):
            raise InputError(
                f"M must be zero, because the lifted model sets the correlations, got {self.M!r}"
            )
        self.update(z, R, H, u=u)

    def rts_smoother(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, because filterpy's result would be wrong. Use `smooth`."""
        raise InputError(
            "rts_smoother cannot serve a lifted model, because Xs and Ps lack what the readings "
            "said of the disturbance; call smooth() instead"
        )

    def test_matrix_dimensions(
        self, z: Any = None, H: Any = None, R: Any = None, F: Any = None, Q: Any = None
    ) -> None:
        """Raise `InputError` if an attribute or an argument is unfit."""
        engine = self._multirate
        _refuse_other(self, H=H, F=F)
        engine.history()
        engine.own.call(engine.channels.addressed(z, None), R, engine.own.frame(None, Q), None)


def _refuse_other(kf: LiftedKalmanFilter, **matrices: Any) -> None:
    """Refuse a matrix or a step length that is not the lifted model's."""
    for name, value in matrices.items():
        if value is not None and not same(value, getattr(kf, name)):
            raise InputError(
                f"{name} must be the lifted model's, got another; to change the model, "
                "call lift again and make a new filter"
            )


def _as_matrix(name: str, value: Any, size: int) -> Array:
    """Return a covariance, of the given size if `value` is a scalar."""
    array = as_array(name, value)
    return as_covariance(name, array, len(array) if array.ndim else size)
