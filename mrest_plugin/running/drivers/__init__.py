"""One way to reach every estimator: `driver_for` wraps it in a `Driver`."""

from __future__ import annotations

from typing import Any

from ...core.errors import InputError
from ...filters.base import MultirateFilter
from ...filters.lifted.filter import LiftedKalmanFilter
from .filter import FilterDriver, PredictArgs
from .lifted import LiftedDriver
from .protocol import Driver


def driver_for(estimator: Any, predict_args: PredictArgs | None = None) -> Driver:
    """Return the driver of any of this package's estimators, which starts where that now stands."""
    if predict_args is not None and not callable(predict_args):
        raise InputError(f"predict_args must be a function of the time, got {predict_args!r}")
    if isinstance(estimator, LiftedKalmanFilter):
        return LiftedDriver(estimator, predict_args)
    if isinstance(estimator, MultirateFilter):
        return FilterDriver(estimator, predict_args)

    from .mhe import MHEDriver, MultirateMHE  # only now, because they import do-mpc

    if not isinstance(estimator, MultirateMHE):
        raise InputError(
            f"estimator must be one of this package's filters or a MultirateMHE, "
            f"got {type(estimator).__name__}"
        )
    if predict_args is not None:
        raise InputError("predict_args is for filters; an MHE has set_tvp_fun and set_p_fun")
    return MHEDriver(estimator)
