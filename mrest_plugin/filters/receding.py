"""The constrained receding-horizon Kalman filter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from ..core.checks import Array, as_count, check_choice
from ..models.constraints.shapes import Constraint
from ..models.constraints.window import ConstraintReport, WindowConstraints
from .marked_samples import SampleMarkingFilter
from .window_records import WINDOW_RECORDS, Samples, Window


class _Growing:
    """A read-only attribute whose shape changes. filterpy's Saver would try to stack a property."""

    def __init__(self, read: Callable[[Any], Array]) -> None:
        self._read, self.__doc__ = read, read.__doc__

    def __get__(self, kf: Any, owner: type | None = None) -> Any:
        return self if kf is None else self._read(kf)

    def __set__(self, kf: Any, value: Any) -> None:
        raise AttributeError(f"{self._read.__name__} is read-only; write to x or P instead")


class RecedingHorizonKalmanFilter(SampleMarkingFilter):
    """A multirate extended Kalman filter that estimates a window of states within constraints.

    With X the window's states end to end, and its joint prediction of mean X0 and covariance P0,
    the estimate solves the quadratic programme::

        minimise    (X - X0)' inv(P0) (X - X0) + (z - C X)' inv(R) (z - C X)
        subject to  lower <= A X <= upper

    `x` is the newest state of that solution, after a `predict` too, and the model is linearised
    there. `P` is the covariance without the constraints. A late reading is replayed, unless its
    sample was announced with `mark_sample`.

    Parameters
    ----------
    dim_x, dim_z, dim_u : int
        As in filterpy.
    window : int
        The number of states in the window, which grows to that from the initial state.
    constraints : sequence
        `Bounds`, `LinearEquality`, `Nondecreasing`, `Nonincreasing`, `Convex`, `Concave` and
        `InferredShapes`. They do harm if the plant breaks them.
    prior : {"filtered", "smoothed"}
        What the window is predicted from. With ``"filtered"`` each reading counts once, and without
        constraints the filter is the extended Kalman filter. ``"smoothed"`` is the recursion that
        Srinesh et al. print. It starts from the last window's oldest estimate and fuses the
        window's readings again, so each counts `window` times and **its covariance is too small**.
    **options
        `fx`, `hx`, `FJacobian`, `HJacobian`, `dt`, `t0`, `channels`, `max_delay`, `gate` and
        `project`, as for `MultirateExtendedKalmanFilter`. The constraints come after `project`.

    Raises
    ------
    InputError
        If the constraints contradict each other.
    SolverError
        From a step or an update, if the estimate breaks a declared constraint in a direction in
        which it has no uncertainty. The filter is then as it was.
    """

    _kind = "receding-horizon Kalman filter"
    _records = WINDOW_RECORDS

    def __init__(
        self,
        dim_x: int,
        dim_z: int,
        dim_u: int = 0,
        *,
        window: int = 5,
        constraints: Sequence[Constraint] = (),
        prior: str = "filtered",
        **options: Any,
    ) -> None:
        super().__init__(dim_x, dim_z, dim_u, **options)
        check_choice("prior", prior, ("filtered", "smoothed"))
        self._window, self._prior = as_count("window", window, minimum=1), prior
        self._constraints = WindowConstraints(constraints, self.dim_x, self._window)
        self._samples = Samples({})

    @classmethod
    def from_model(
        cls, model: Any, t_step: float, p_est_list: Sequence[str] = (), **options: Any
    ) -> Self:
        """Build the filter from a do-mpc model, as `MultirateExtendedKalmanFilter.from_model` does.

        The `options` include `window`, `prior` and `constraints`, which may use the `state_names`.
        """
        constraints = options.pop("constraints", ())
        kf = super().from_model(model, t_step, p_est_list, **options)
        kf._constraints = WindowConstraints(
            constraints or kf.constraints, kf.dim_x, kf.window, kf._model
        )
        return kf

    @property
    def window(self) -> int:
        """The number of states in a full window."""
        return self._window

    @property
    def prior(self) -> str:
        """What the window is predicted from: "filtered" or "smoothed"."""
        return self._prior

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints, as they were given."""
        return self._constraints.given

    @_Growing
    def x_window(self) -> Array:
        """The window's constrained states, one a row, oldest first."""
        return self._history().last.posterior.estimates[-self._window :].copy()

    @_Growing
    def t_window(self) -> Array:
        """The times of the rows of `x_window`."""
        return np.array(self._times(self._history().last.posterior))

    @_Growing
    def P_window(self) -> Array:
        """The joint covariance of ``x_window.ravel()``, without the constraints."""
        size = self._window * self.dim_x
        return self._history().last.posterior.covariance[-size:, -size:].copy()

    @property
    def constraint_report(self) -> ConstraintReport:
        """The present window's `active` constraints, and its `inferred` and `dropped` shapes."""
        return self._report_on(self._history().last.posterior)

    def constraint_reports(self, since: float | None = None) -> list[ConstraintReport]:
        """Return a `constraint_report` for each instant of the kept history as it now stands.

        Parameters
        ----------
        since : float, optional
            Leave out the instants before this time.
        """
        instants = self._history().since(since, self.dt)
        return [self._report_on(instant.posterior) for instant in instants]

    def _times(self, belief: Window) -> list[float]:
        return [slot.time for slot in belief.slots[-self._window :]]

    def _report_on(self, belief: Window) -> ConstraintReport:
        return self._constraints.report(belief.outcome, self._times(belief))

    def _configuration(self) -> dict[str, Any]:
        return {
            **super()._configuration(),
            "window": self._window,
            "prior": self._prior,
            "constraints": self._constraints.description(),
        }
