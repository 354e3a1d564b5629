"""The less common methods of filterpy's ``KalmanFilter``, made right for a lifted model."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
from filterpy.kalman import KalmanFilter

from ..core.checkpoint import same
from ..core.checks import Array, as_count, as_covariance
from ..core.errors import InputError
from .lifted_engine import LiftedEngine


class LiftedExtras(LiftedEngine):
    """A part of `LiftedKalmanFilter`."""

    M: Any
    predict: Any
    update: Any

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
        if us is not None and not update_first and self._model.needs_input.any():
            raise InputError(
                "update_first must be True when us is given, because a frame's readings depend on "
                "that frame's input; got False"
            )
        columns = {"Fs": Fs, "Qs": Qs, "Hs": Hs, "Rs": Rs, "Bs": Bs, "us": us}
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
        self._refuse_other(B=B, F=F)
        return self._shown(self._closed(self._history(), u, Q)[1].prior)

    def get_update(self, z: Any = None, *, u: Any = None) -> tuple[Array, Array]:
        """Return the `x` and `P` that `update` would give. The filter does not change."""
        last, z = self._history().last, self._channels.addressed(z, None)
        frame = self._sensor(last.step, last.sensor)
        return self._shown(self._amended(last, frame, z, None, self._input(u))[0].posterior)

    def _shown(self, belief: Any) -> tuple[Array, Array]:
        return belief.x.reshape(self.x.shape).copy(), belief.P.copy()

    def residual_of(self, z: Any) -> Array:
        """Return `z` minus its prediction from `x_prior` and the frame's input."""
        return KalmanFilter.residual_of(self, self._without_input(z))

    def log_likelihood_of(self, z: Any) -> float:
        """Return filterpy's log-likelihood of a complete `z`, given the frame's input."""
        return KalmanFilter.log_likelihood_of(self, None if z is None else self._without_input(z))

    def _without_input(self, z: Any) -> Array:
        readings, u = self._channels.parse(z), self._history().last.sensor.u
        full = np.full(self.dim_z, np.nan)
        full[list(readings.rows)] = np.where(readings.censored(), np.nan, readings.values)
        return full if u is None else full - self._model.D.dot(u)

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
        self._refuse_other(H=H, F=F)
        self._history()
        self._call(self._channels.addressed(z, None), R, self._frame(None, Q), None)
