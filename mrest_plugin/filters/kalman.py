"""The linear Kalman filter. Its mathematics is in `linear.py`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from filterpy.kalman import KalmanFilter

from ..core.checks import Array, as_array, as_count, as_matrix
from ..core.errors import InputError
from ..core.quick_checks import covariance
from .base import USUAL_DT, MultirateFilter, rows_of
from .engine.records import Continuous
from .engine.reports import last_log_likelihood, log_density, restore_other_channels
from .engine.snapshots import input_effect, transition
from .linear import LinearEquations, OwnModel, fixed_gain_predict, fixed_gain_update


class MultirateKalmanFilter(MultirateFilter, KalmanFilter, equations=LinearEquations):
    """filterpy's ``KalmanFilter``, for readings that are partial, late or withdrawn.

    The model is:

        x[k] = F x[k-1] + B u + w,    w ~ N(0, Q)
        z[k] = H x[k] + v,            v ~ N(0, R)

    A late reading is put in at its sample time, and the steps since are taken again with the
    matrices and inputs that they had. So `x` and `P` are those of a filter that had it on time.

    Parameters
    ----------
    dim_x, dim_z, dim_u : int
        As in filterpy.
    dt : float
        The length of a step, by which `predict` moves the clock `t`. By default a subclass's
        attribute `dt`, or else 1.
    t0 : float
        The time of the initial `x` and `P`.
    channels : sequence of str, optional
        Names for the entries of `z`. By default ``z[0]``, ``z[1]``, ...
    max_delay : float, optional
        The longest delay of a reading, and so the span of the kept history. By default 1,000
        times `dt`. With 0 there is no history, and the filter stays small.
    gate : float or dict by channel, optional
        Refuse a reading that is more than this many standard deviations from its prediction.
    project : callable, optional
        ``project(x)`` returns the state clipped or normalised. It is applied after every predict
        and update, on replay too. Writing to `x` or `P` instead starts a new history.
    valid : dict of (low, high) by channel, optional
        Set a reading outside its range aside, with a warning.
    relative_noise : float or dict by channel, optional
        The share of its predicted value that adds to a reading's standard deviation.

    Examples
    --------
    >>> kf = MultirateKalmanFilter(dim_x=1, dim_z=2, channels=["fast", "lab"])
    >>> kf.H = np.ones((2, 1))
    >>> kf.predict()
    >>> kf.update([1.1, np.nan])
    >>> kf.predict()
    >>> kf.update({"lab": 0.9}, t=1.0)
    """

    log_likelihood = property(last_log_likelihood)

    def __init__(
        self,
        dim_x: int,
        dim_z: int,
        dim_u: int = 0,
        *,
        dt: float = USUAL_DT,
        t0: float = 0.0,
        channels: Sequence[str] | None = None,
        max_delay: float | None = None,
        gate: float | Mapping[str, float] | None = None,
        project: Callable[[Array], Any] | None = None,
        valid: Mapping[str, Any] | None = None,
        relative_noise: float | Mapping[str, float] | None = None,
    ) -> None:
        self._multirate.reset()
        super().__init__(
            as_count("dim_x", dim_x, minimum=1),
            as_count("dim_z", dim_z, minimum=1),
            as_count("dim_u", dim_u),
        )
        self._multirate.configure(
            dt=None if dt is USUAL_DT else dt,
            t0=t0,
            channels=channels,
            max_delay=max_delay,
            gate=gate,
            project=project,
            valid=valid,
            relative_noise=relative_noise,
        )

    def set_continuous(self, A: Any, Qc: Any, B: Any = None) -> None:
        """Give the model as dx/dt = A x + B u + w, with `u` held over each step.

        From then on a late reading is fused at its exact time, and ``predict(dt=...)`` takes any
        length. `F`, `Q` and `B` are set to those of a step of `dt`. To change them, call it again;
        the attribute `Qc` can also be set directly.

        Parameters
        ----------
        A : array, shape (dim_x, dim_x)
        Qc : float or array
            The spectral density of the white noise w: a scalar, a diagonal or a matrix.
        B : array, shape (dim_x, dim_u), optional
        """
        A, Qc = transition("A", A, self.dim_x), covariance("Qc", Qc, self.dim_x)
        if B is not None:
            B = as_array("B", B)
            B = as_matrix("B", B[:, None] if B.ndim == 1 else B, self.dim_x, None)
        self._multirate.own.adopt_continuous(Continuous(Qc, A, B, {}))

    def predict(
        self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None, *, dt: float | None = None
    ) -> None:
        """Take one step, and move the clock `t` on.

        Parameters
        ----------
        u, B, F, Q : optional
            As in filterpy: the input, and matrices for this step alone.
        dt : float, optional
            The step's length. It needs `set_continuous`, or else the `F` that goes with it.
        """
        engine = self._multirate
        engine.predict(engine.equations.step(u, B, F, Q, dt))

    def update(self, z: Any, R: Any = None, H: Any = None, *, t: float | None = None) -> None:
        """Fuse readings. Afterwards `x` and `P` belong to the present, whatever `t` is.

        Parameters
        ----------
        z : array, dict by channel, Series or None
            NaN, None, ``pd.NA`` and masked entries were not sampled. An entry may be `Below`
            or `Above`.
        R : float, array or dict by channel, optional
            These readings' own variance.
        H : array, optional
            These readings' own measurement matrix, with any number of rows.
        t : float, optional
            The sample time. By default, now.

        Raises
        ------
        LateMeasurementError
            If `t` is older than `max_delay`, or than the last write to `x` or `P`.
        InputError
            If an argument is unfit. The filter is then as it was.
        """
        if H is not None and H is self.H and R is self.R and isinstance(R, np.ndarray):
            R = H = None  # batch_filter hands over the filter's own
        self._multirate.update(z, R, t, None if H is None else OwnModel(H))

    def predict_steadystate(self, u: Any = 0, B: Any = None) -> None:
        """Step `x` and the clock, but not `P`, as in filterpy.

        A late reading needs the true `P`, so this starts a new history.
        """
        fixed_gain_predict(self._multirate, u, B)

    def update_steadystate(self, z: Any) -> None:
        """Update `x` with the fixed gain `K`, as in filterpy. This starts a new history.

        `K` holds only for a complete vector, so `z` must have every channel or none.
        """
        fixed_gain_update(self._multirate, z)

    def update_correlated(
        self, z: Any, R: Any = None, H: Any = None, *, t: float | None = None
    ) -> None:
        """Do as `update`, for noise that has the cross-covariance `M` with the state's error."""
        size = self.dim_z if H is None else len(as_matrix("H", H, None, self.dim_x))
        M = as_matrix("M", self.M, self.dim_x, size)
        self._multirate.update(z, R, t, OwnModel(H, M, follows=True))

    def update_sequential(
        self, start: int, z_i: Any, R_i: Any = None, H_i: Any = None, *, t: float | None = None
    ) -> None:
        """Fuse the channels from position `start` on, as independent of the others.

        As in filterpy, it changes only those channels' parts of `z`, `y` and `K`.
        """
        entries: list[Any] = list(np.ma.asarray(z_i, dtype=object).ravel())
        size = len(self.channels)
        block = slice(as_count("start", start), start + len(entries))
        if block.stop > size:
            raise InputError(
                f"z_i must have at most {max(size - start, 0)} entries from start={start} on, "
                f"got {len(entries)}"
            )
        H = R = None
        if R_i is not None:
            R = np.eye(size)
            R[block, block] = covariance("R_i", R_i, len(entries))
        if H_i is not None:
            H, rows = np.zeros((size, self.dim_x)), as_array("H_i", H_i)
            if rows.size == H[block].size:
                rows = rows.reshape(-1, self.dim_x)
            H[block] = as_matrix("H_i", rows, *H[block].shape)
        before = {name: np.array(getattr(self, name)) for name in ("z", "y", "K", "S", "SI")}
        z = [None] * start + entries + [None] * (size - block.stop)
        self._multirate.update(z, R, t, OwnModel(H, follows=True))
        restore_other_channels(self, before, block, size)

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
        """Do as in filterpy. Any of `zs` may be partial, and a DataFrame has a row a step."""
        columns = map(rows_of, (zs, Fs, Qs, Hs, Rs, Bs, us))
        return super().batch_filter(*columns, update_first, saver)

    def get_prediction(
        self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None, *, dt: float | None = None
    ) -> tuple[Array, Array]:
        """Return the `x` and `P` that `predict` would give. The filter does not change."""
        engine = self._multirate
        step, timeline = engine.own.step(u, B, F, Q, dt), engine.history()
        belief = engine.predicted(timeline.last.posterior, step, timeline.next_time(step.dt))
        return belief.x.reshape(self.x.shape), belief.P

    def get_update(self, z: Any = None) -> tuple[Array, Array]:
        """Return the `x` and `P` that `update` would give. The filter does not change."""
        belief = self._multirate.preview(z, None)
        return belief.x.reshape(self.x.shape).copy(), belief.P.copy()

    def residual_of(self, z: Any) -> Array:
        """Return `z` minus its prediction from `x_prior`, with NaN where it has no number."""
        return super().residual_of(self._multirate.state.channels_of(self.dim_z).numbers(z))

    def log_likelihood_of(self, z: Any) -> float:
        """Return filterpy's log-likelihood of `z`, over the channels in which it has a number."""
        if z is None:
            return super().log_likelihood_of(None)
        state = self._multirate.state
        numbers = state.channels_of(self.dim_z).numbers(z)
        read = ~np.isnan(numbers)
        if not read.any():
            return 0.0
        S = self.S[np.ix_(read, read)]
        if state.report is not None and not S.diagonal().all():
            raise InputError(
                f"z must have only channels of the last update, as S covers no others, got {z!r}"
            )
        return log_density((numbers - np.ravel(np.dot(self.H, self.x)))[read], S)

    def rts_smoother(
        self,
        Xs: Any,
        Ps: Any,
        Fs: Any = None,
        Qs: Any = None,
        inv: Any = np.linalg.inv,
        *,
        us: Any = None,
        Bs: Any = None,
    ) -> tuple[Array, Array, Array, Array]:
        """Smooth the output of `batch_filter`, as in filterpy, and with its inputs `us` and `Bs`.

        Without `us` it takes the inputs to have been zero. `smooth` needs no arguments at all.
        """
        xs, Ps, Ks, priors = super().rts_smoother(Xs, Ps, Fs, Qs, inv)
        if us is not None:
            Bs = [self.B] * len(xs) if Bs is None else Bs
            if not len(us) == len(Bs) == len(xs):
                raise InputError(
                    f"us and Bs must have the length {len(xs)} of Xs, got {len(us)} and {len(Bs)}"
                )
            change = np.zeros(self.dim_x)  # the smoother is linear, so the inputs' part adds on
            for k in range(len(xs) - 1, 0, -1):
                if us[k] is not None and Bs[k] is not None:
                    change = change - input_effect(as_array("B", Bs[k]), us[k], self.dim_x)
                change = Ks[k - 1].dot(change)
                xs[k - 1] += change.reshape(xs[k - 1].shape)
        return xs, Ps, Ks, priors
