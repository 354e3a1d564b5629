"""The constrained receding-horizon Kalman filter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from ...core.checks import Array, as_count, check_choice
from ...core.errors import InputError
from ...core.readings import Innovation
from ...models.constraints.shapes import Constraint
from ...models.constraints.window import ConstraintReport, WindowConstraints
from ..extended import MultirateExtendedKalmanFilter
from .records import Samples
from .samples import MarkingEngine
from .window import WindowEquations


class _Growing:
    """A read-only attribute whose shape changes. filterpy's Saver would try to stack a property."""

    def __init__(self, read: Callable[[Any], Array]) -> None:
        self._read, self.__doc__ = read, read.__doc__

    def __get__(self, kf: Any, owner: type | None = None) -> Any:
        return self if kf is None else self._read(kf)

    def __set__(self, kf: Any, value: Any) -> None:
        raise AttributeError(f"{self._read.__name__} is read-only; write to x or P instead")


class RecedingHorizonKalmanFilter(
    MultirateExtendedKalmanFilter, equations=WindowEquations, engine=MarkingEngine
):
    """A multirate extended Kalman filter that estimates a window of states within constraints.

    With X the window's states end to end, and its joint prediction of mean X0 and covariance P0,
    the estimate solves the quadratic programme:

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
        `fx`, `hx`, `FJacobian`, `HJacobian`, `dt`, `t0`, `channels`, `max_delay` and the other
        keywords of `MultirateExtendedKalmanFilter`. The constraints come after `project`.

    Raises
    ------
    InputError
        If the constraints contradict each other.
    SolverError
        From a step or an update, if the estimate breaks a declared constraint in a direction in
        which it has no uncertainty. The filter is then as it was.
    """

    _multirate: MarkingEngine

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
        equations = self._multirate.own
        equations.window, equations.prior = as_count("window", window, minimum=1), prior
        equations.constraints = WindowConstraints(constraints, self.dim_x, equations.window)
        equations.samples = Samples({})

    @classmethod
    def from_model(
        cls, model: Any, t_step: float, p_est_list: Sequence[str] = (), **options: Any
    ) -> Self:
        """Build the filter from a do-mpc model, as `MultirateExtendedKalmanFilter.from_model` does.

        The `options` include `window`, `prior` and `constraints`, which may use the `state_names`.
        """
        constraints = options.pop("constraints", ())
        kf = super().from_model(model, t_step, p_est_list, **options)
        kf._multirate.own.constraints = WindowConstraints(
            constraints or kf.constraints, kf.dim_x, kf.window, kf.model_functions
        )
        return kf

    @property
    def window(self) -> int:
        """The number of states in a full window."""
        return self._multirate.own.window

    @property
    def prior(self) -> str:
        """What the window is predicted from: "filtered" or "smoothed"."""
        return self._multirate.own.prior

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints, as they were given."""
        return self._multirate.own.constraints.given

    @_Growing
    def x_window(self) -> Array:
        """The window's constrained states, one a row, oldest first."""
        return self._multirate.history().last.posterior.estimates[-self.window :].copy()

    @_Growing
    def t_window(self) -> Array:
        """The times of the rows of `x_window`."""
        return np.array(self._multirate.own.times(self._multirate.history().last.posterior))

    @_Growing
    def P_window(self) -> Array:
        """The joint covariance of ``x_window.ravel()``, without the constraints."""
        size = self.window * self.dim_x
        return self._multirate.history().last.posterior.covariance[-size:, -size:].copy()

    @property
    def constraint_report(self) -> ConstraintReport:
        """The present window's `active` constraints, and its `inferred` and `dropped` shapes."""
        return self._multirate.own.report_on(self._multirate.history().last.posterior)

    def constraint_reports(self, since: float | None = None) -> list[ConstraintReport]:
        """Return a `constraint_report` for each instant of the kept history as it now stands.

        Parameters
        ----------
        since : float, optional
            Leave out the instants before this time.
        """
        instants = self._multirate.history().since(since, self.dt)
        return [self._multirate.own.report_on(instant.posterior) for instant in instants]

    def mark_sample(self, channels: str | int | Sequence[str | int]) -> float:
        """Note that a sample is drawn now, and return its time.

        Hand each result over as usual, with ``update({channel: value}, t=time)``. It is then fused
        at a cost that does not depend on its delay, which may exceed `max_delay`. Each outstanding
        sample adds one state to the filter, until every one of its channels has a reading of that
        time or `cancel_sample` is called.

        Parameters
        ----------
        channels : str or int, or a list of them
            The channels whose results will come. Marking the same instant again adds to them.
        """
        listed: Any = channels
        if isinstance(channels, str) or not np.iterable(channels):
            listed = [channels]
        rows = {row for channel in listed for row in self._multirate.state.channels.rows(channel)}
        if not rows:
            raise InputError(f"channels must name at least one channel, got {channels!r}")
        return self._multirate.mark(rows)

    def cancel_sample(self, t: float) -> None:
        """Stop waiting for the results of the sample drawn at `t`. Those that are in still count.

        Raises
        ------
        InputError
            If no sample of that time is outstanding.
        """
        self._multirate.cancel(t)

    @property
    def samples(self) -> dict[float, tuple[str, ...]]:
        """The outstanding samples by time, each with the channels that are still to come."""
        engine = self._multirate
        samples = engine.outstanding(engine.history()) if engine.own.samples.by_time else []
        return {s.time: tuple(self.channels[row] for row in s.awaited) for s in samples}

    def retract(self, channel: str | int, t: float | None = None, *, value: Any = None) -> None:
        """Withdraw a reading, as `MultirateExtendedKalmanFilter.retract` does.

        A marked sample's result can be withdrawn until its arrival is older than `max_delay`. That
        does not renew the mark.
        """
        self._multirate.retract(channel, t, value)

    def innovations(
        self, since: float | None = None, *, linearised: bool = False
    ) -> list[Innovation]:
        """Return the innovations, as `MultirateExtendedKalmanFilter.innovations` does.

        A marked sample's result has a record of its own, at its sample time. It is compared with
        all that was known when it arrived. With `linearised` it keeps its place in the order of
        fusing, as the chain of `F` requires.
        """
        records = super().innovations(since, linearised=linearised)
        if linearised:
            return records
        earliest = -np.inf if since is None else since - 1e-6 * self.dt
        return sorted((r for r in records if r.time >= earliest), key=lambda record: record.time)
