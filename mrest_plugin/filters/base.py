"""What every filter offers beyond filterpy's own methods."""

from __future__ import annotations

import copy
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from ..core import pickles
from ..core.checkpoint import FilePath
from ..core.checks import Array, as_number
from ..core.jumps import read_jump
from ..core.readings import Innovation
from ..core.timeline import as_max_delay
from .engine import hindsight, persistence, retraction
from .engine.engine import Engine
from .engine.equations import Equations
from .engine.forecast import forecast
from .engine.reports import innovation_of, shape_placeholders
from .lagged import follow_model

_PARTS: WeakKeyDictionary[type, tuple[type[Equations], type[Engine]]] = WeakKeyDictionary()


class _Usual(float):
    """A default that gives way to a subclass's attribute of the same name."""


USUAL_DT = _Usual(1.0)


class _Estimate:
    """The attribute `x`, whose layout the others follow. With no __get__, reading costs nothing."""

    def __set__(self, kf: Any, x: Any) -> None:
        kf.__dict__["x"], state = x, kf._multirate.state
        if state.configured and state.timeline is state.nested is None and np.iterable(x):
            shape_placeholders(kf, state.channels.size)


class MultirateFilter:
    """The first base of every filter, ahead of filterpy's class.

    A filter names its mathematics in its class statement, as ``equations=LinearEquations``. It has
    one private name, so a subclass is free to use any other.
    """

    # Outside __dict__, because filterpy's Saver copies all of that at every step.
    __slots__ = ("_multirate",)
    _multirate: Engine

    dim_x: int
    x: Any = _Estimate()
    gate: Any = None
    valid: Any = None
    relative_noise: Any = None
    project: Any = None
    Qc: Any = None
    state_names: tuple[str, ...] | None = None
    model_functions: Any = None  # those of a do-mpc model, after `from_model`
    variance_scales: dict[str, float] | None = None  # fitted factors for a log's own variances

    def __init_subclass__(
        cls, equations: type[Equations] | None = None, engine: type[Engine] = Engine, **kwargs: Any
    ) -> None:
        super().__init_subclass__(**kwargs)
        if equations is not None:
            _PARTS[cls] = equations, engine

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        equations, engine = parts_of(cls)
        self._multirate = engine(self, equations)
        return self

    @property
    def t(self) -> float:
        """The time of `x` and `P`. Setting it starts a new history."""
        return self._multirate.state.t

    @t.setter
    def t(self, value: float) -> None:
        self._multirate.set_time(as_number("t", value))

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the entries of `z`."""
        return self._multirate.state.channels.names

    @channels.setter
    def channels(self, names: Sequence[str]) -> None:
        self._multirate.state.name_channels(names)

    @property
    def max_delay(self) -> float:
        """The longest delay that a reading may have, in the units of `t`."""
        return self._multirate.state.longest_delay()

    @max_delay.setter
    def max_delay(self, value: float) -> None:
        self._multirate.state.max_delay = as_max_delay(value)

    @property
    def innovation(self) -> Innovation | None:
        """The last update's readings against their prediction, or None before the first update.

        The prediction is for their sample time, and includes the readings already known of it.
        A subclass that assigns to this name reads back what it assigned.
        """
        if "innovation (assigned)" in self.__dict__:
            return self.__dict__["innovation (assigned)"]
        state = self._multirate.state
        if state.report is None:
            return None
        time, size, correction = state.report
        return innovation_of(time, state.channels_of(size).names, correction)

    @innovation.setter
    def innovation(self, value: Any) -> None:
        self.__dict__["innovation (assigned)"] = (
            value  # under its own name Saver would take it twice
        )

    def retract(self, channel: str | int, t: float | None = None, *, value: Any = None) -> None:
        """Withdraw a reading. The estimate becomes what it would have been without it.

        Parameters
        ----------
        channel : str or int
            The channel's name or position.
        t : float, optional
            The sample time. By default, now.
        value : float, Below or Above, optional
            Withdraw only one replicate, with this value. By default they all go.

        Raises
        ------
        InputError
            If there is no such reading.
        LateMeasurementError
            If `t` is older than the kept history.
        """
        retraction.retract(self._multirate, channel, t, value)

    def add_jump(
        self, shift: Any = None, t: float | None = None, *, scale: Any = None, Q: Any = None
    ) -> None:
        """Report a bolus, a drawn sample or a dilution: x becomes ``scale * x + shift``.

        It comes after the readings of its time, whenever those arrive. Unlike a write to `x`, it
        keeps the history. Of several at one time, all scales come first, and then all shifts.

        Parameters
        ----------
        shift, scale : dict by state name or position, or array, optional
            States that a dict leaves out stay as they are. One number can scale all states.
        t : float, optional
            When it happened. By default, now.
        Q : dict by state, float or array, optional
            The variance that it adds, if its size is uncertain.

        Raises
        ------
        LateMeasurementError
            If `t` is older than the kept history.
        """
        self._multirate.add_jump(read_jump(self.state_names or self.dim_x, shift, scale, Q), t)

    def forecast(self, steps: int, u: Any = None, **arguments: Any) -> tuple[Array, Array, Array]:
        """Return what `steps` calls of `predict` would give. The filter does not change.

        Parameters
        ----------
        steps : int
        u : optional
            One input for all steps, or a row for each.
        **arguments
            Further keywords for every `predict`, such as ``dt``.

        Returns
        -------
        times : ndarray, shape (steps,)
            The first is one step after the present.
        xs : ndarray, shape (steps, dim_x), or (steps, dim_x, 1) if `x` is a column
        Ps : ndarray, shape (steps, dim_x, dim_x)
        """
        return forecast(self._multirate, steps, u, arguments)

    def smooth(self) -> tuple[Array, Array, Array]:
        """Return the estimates in hindsight, over the kept history. The filter does not change.

        At the time of a jump, they are of the state before it.

        Returns
        -------
        times : ndarray, shape (n,)
            Oldest first, with the sample times at which steps were split.
        xs : ndarray, shape (n, dim_x), or (n, dim_x, 1) if `x` is a column
        Ps : ndarray, shape (n, dim_x, dim_x)
        """
        return hindsight.smooth(self._multirate)

    def innovations(
        self, since: float | None = None, *, linearised: bool = False
    ) -> list[Innovation]:
        """Return the innovations over the kept history as it now stands, oldest first.

        Readings that were fused jointly share a record, whenever they arrived.

        Parameters
        ----------
        since : float, optional
            Leave out sample times before this.
        linearised : bool
            Fill in each record's `H` and `F` too. That linearises every step again.
        """
        return hindsight.innovations(self._multirate, since, linearised)

    def save_state(self, path: FilePath) -> None:
        """Write all that is needed to carry on exactly to one ``.npz`` file, atomically.

        That is the history, and every attribute that holds only numbers or text. Functions are not
        stored, only named; see `load_state`.

        Parameters
        ----------
        path : str or path
            The file's exact name. No suffix is added.
        """
        persistence.save_state(self._multirate, path)

    def load_state(
        self, path: FilePath, *, functions: Iterable[Any] | Mapping[str, Any] = ()
    ) -> None:
        """Carry on from a file that `save_state` wrote. It restores `F`, `Q`, `R` and the like.

        Parameters
        ----------
        path : str or path
        functions : list of callable, or dict by name, optional
            Functions that were handed to single calls, such as ``update(z, HJacobian, Hx)``. One
            that is left out is recognised when it is next handed to a call.

        Raises
        ------
        CheckpointError
            If the file is damaged, too new, or from a differently configured filter.
        """
        persistence.load_state(self._multirate, path, functions)

    # The engine is copied beside __getstate__, which a subclass may have taken over.

    def __getstate__(self) -> Any:
        return self.__dict__.copy()

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, tuple):
            persistence.restore_first_release(self._multirate, state)
        else:
            self.__dict__.update(state)
        follow_model(self._multirate)

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        fill(twin, (self.__getstate__(), persistence.contents_of(self._multirate)))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = twin = type(self).__new__(type(self))
        contents = self.__getstate__(), persistence.contents_of(self._multirate)
        fill(twin, copy.deepcopy(contents, memo))
        return twin

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # cloudpickle, which carries filters to joblib's and Dask's workers, can store a lambda.
        pickler = sys._getframe(1).f_globals.get("__name__", "")
        by_name = "cloudpickle" not in pickler and "dill" not in pickler
        contents = self.__getstate__(), persistence.contents_of(self._multirate, by_name=by_name)
        return *pickles.blank(type(self)), contents, None, None, pickles.named(fill)


def parts_of(cls: type) -> tuple[type[Equations], type[Engine]]:
    """Return the classes of a filter's equations and engine."""
    return next(_PARTS[base] for base in cls.__mro__ if base in _PARTS)


def fill(kf: MultirateFilter, contents: tuple[Any, dict[str, Any]]) -> None:
    """Give a blank filter the attributes and the engine's contents of another."""
    attributes, of_engine = contents
    persistence.restore_contents(kf._multirate, of_engine)
    kf.__setstate__(attributes)


def rows_of(table: Any) -> Any:
    """Return a DataFrame's rows or a Series's values as a list, and anything else as it is."""
    if not hasattr(table, "iloc"):
        return table
    return [row for _, row in table.iterrows()] if table.ndim == 2 else list(table)
