"""The Kalman filter of a lifted model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
from filterpy.kalman import KalmanFilter

from ..core.checks import Array, as_array, as_covariance, as_number
from ..core.errors import InputError
from ..core.readings import Innovation
from ..models.lifting.lifted import LiftedModel
from .lifted_channels import FrameChannels
from .lifted_extras import LiftedExtras
from .lifted_frames import JointModel, SteadyState
from .reports import Likelihood


def _from_model(name: str, source: str) -> Any:
    """Return an attribute that shows the lifted model's, and refuses any other value."""

    def refuse_other(kf: LiftedKalmanFilter, value: Any) -> None:
        if hasattr(kf, "_model"):  # filterpy's constructor assigns placeholders before that
            kf._refuse_other(**{name: value})

    return property(attrgetter(f"lifted.{source}"), refuse_other, doc=f"The model's `{source}`.")


class LiftedKalmanFilter(LiftedExtras, Likelihood, KalmanFilter):
    """filterpy's ``KalmanFilter`` for a lifted model: one update and one predict a frame.

    The disturbance phi, of lifted covariance Q, enters both the state and the readings. With the
    innovation y = z - C x - D u and the prior covariance P::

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
    t0, max_delay, gate, project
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

    F = _from_model("F", "A")
    B = _from_model("B", "B")
    H = _from_model("H", "C")
    dt = _from_model("dt", "frame")
    channels = _from_model("channels", "output_names")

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
    ) -> None:
        if not isinstance(lifted, LiftedModel):
            raise InputError(f"lifted must be the result of lift(...), got {lifted!r}")
        super().__init__(len(lifted.A), len(lifted.C), lifted.B.shape[1])
        self._model = JointModel(lifted)
        self._configure(t0=t0, max_delay=max_delay, project=project)
        self._channels = FrameChannels(lifted)
        self._channels.thresholds("gate", gate)
        self.gate, self.steady = gate, bool(steady)
        self.Q = _as_matrix("Q", Q, self.dim_x)
        self.R = _as_matrix("R", R, len(lifted.output_names))
        self.L = np.zeros((self.dim_x, self.dim_z))
        if fixed := self._frame(None).fixed:
            self.P = fixed.P.copy()

    @property
    def filtered_outputs(self) -> Array:
        """The noise-free outputs of the current frame, given the readings so far.

        They are C x(k|k) + D u plus the estimate of J phi, at every entry, read or not. An entry
        is NaN while it waits for the frame's input.
        """
        instant = self._history().last
        outputs = self._model.outputs(self._model.mean(instant.posterior), instant.sensor.u)
        if self._lacks_input(instant):
            outputs[self._model.needs_input] = np.nan
        return outputs[:, None] if self.x.ndim == 2 else outputs

    def update(
        self, z: Any, R: Any = None, H: Any = None, *, u: Any = None, t: float | None = None
    ) -> None:
        """Fuse readings of a frame. Afterwards `x` and `P` belong to the current frame's start.

        Parameters
        ----------
        z : array, dict by sensor, or None
            A lifted vector, with NaN for what was not sampled. In a dict, a sensor has one value,
            which was sampled at `t`, or a value for each of its instants. A value may be `Below`.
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
        if H is not None:
            self._refuse_other(H=H)
        if type(z) is not np.ndarray:
            z = self._channels.addressed(z, self._instant_of(t))
        self._update(z, R, t, self._input(u))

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
            self._refuse_other(B=B, F=F)
        self._end_frame(u, Q)

    def retract(self, channel: str | int, t: float | None = None, *, value: Any = None) -> None:
        """Withdraw a sensor's reading at the sample time `t`, or an entry by its position in `z`.

        With `value`, only one replicate goes. The estimate becomes what it would have been.
        """
        super().retract(self._channels.address(channel, self._instant_of(t)), t, value=value)

    def steady_state(self) -> SteadyState:
        """Return the steady covariances and gains for the present `Q` and `R`.

        Raises
        ------
        InputError
            If the lifted model is not detectable.
        SolverError
            If the Riccati equation has no stabilising solution for another reason.
        """
        frame, n = self._frame(None), self.dim_x
        P, joint, correction = self._fixed_gain(frame.disturbance, frame.R)
        K, S = correction.K, correction.S
        return SteadyState(
            P.copy(), joint[:n, :n].copy(), self._model.F @ K, K[:n].copy(), S.copy()
        )

    def update_steadystate(self, z: Any, *, u: Any = None) -> None:
        """Do as `update`, on the steady-state gains.

        If `steady` is not yet set, this sets it and puts `P` at its steady value, which starts a
        new history.
        """
        if self.steady:
            self.update(z, u=u)
            return
        P, report = self.P, self._report
        try:
            self.P, self.steady = self.steady_state().P_prior, True
            self.update(z, u=u)
        except BaseException:
            if self._report is report:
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
        if since is not None and since != -np.inf:
            since = self.t + self.dt * self.lifted.nearest(as_number("since", since), self.t)[0]
        records = super().innovations(since)
        if not linearised or not records:
            return records
        timeline, size = self._history(), self._model.F.shape[1]
        start = -len(timeline.since(since, self.dt))
        while start > -len(timeline) and not timeline[start - 1].calls:
            start -= 1  # the first F reaches back to the record before
        step, F = np.eye(size, self.dim_x).dot(self._model.F), np.eye(size)
        filled: list[Innovation] = []
        for position in range(start, 0):
            if position > -len(timeline):
                F = step.dot(F)
            for correction in timeline[position].corrections:
                filled.append(replace(records[len(filled)], H=np.array(correction.H), F=F))
                F = np.eye(size)
        return filled


def _as_matrix(name: str, value: Any, size: int) -> Array:
    """Return a covariance, of the given size if `value` is a scalar."""
    array = as_array(name, value)
    return as_covariance(name, array, len(array) if array.ndim else size)
