"""Saving a filter's state to a file, and carrying on from one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from ..core import checkpoint
from ..core.timeline import Timeline
from .engine import Engine
from .records import RECORDS
from .saved_functions import Awaited, describer, restorer
from .snapshots import is_plain

# These describe the functions of the filter that loads, and so are not part of a saved state.
_ABOUT_FUNCTIONS = ("vectorized", "_given_fx", "fx", "hx", "x_mean", "z_mean")


class Persistence(Engine):
    """A part of every filter."""

    _records: ClassVar[tuple[type, ...]] = RECORDS
    _kind: ClassVar[str]
    _awaited: Awaited | None = None
    _first_dt: float

    def save_state(self, path: checkpoint.FilePath) -> None:
        """Write all that is needed to carry on exactly to one ``.npz`` file, atomically.

        That is the history, and every attribute that holds only numbers or text. Functions are not
        stored, only named; see `load_state`.

        Parameters
        ----------
        path : str or path
            The file's exact name. No suffix is added.
        """
        timeline = self._timeline  # a write to x or P since is among the attributes
        state = {
            "timeline": None if timeline is None else timeline.state(),
            "report": self._report,
            "attributes": {
                name: value
                for name, value in vars(self).items()
                if name not in _ABOUT_FUNCTIONS
                and (name == "z" or isinstance(value, self._records) or is_plain(value))
            },
        }
        describe = describer(self, timeline or ())
        checkpoint.save(
            path, self._configuration(), state, records=self._records, describe=describe
        )

    def load_state(
        self, path: checkpoint.FilePath, *, functions: Iterable[Any] | Mapping[str, Any] = ()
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
        restore, awaited = restorer(self, functions)
        state = checkpoint.load(path, self._configuration(), records=self._records, restore=restore)
        with checkpoint.reading(path):
            timeline = state["timeline"] and Timeline.from_state(state["timeline"])
            attributes = {**vars(self), "_awaited": awaited, **state["attributes"]}
            for name in {"gate", "Qc", "_continuous"} - set(state["attributes"]):
                attributes.pop(name, None)
            report = state["report"]
        self.__dict__, self._timeline, self._report = attributes, timeline, report

    def _configuration(self) -> dict[str, Any]:
        """Return what a filter must have in common with the one whose state it loads."""
        return {
            "estimator": self._kind,
            "dim_x": self.dim_x,
            "channels": self._channels.names,
            "dt": self._first_dt,
            "max_delay": self._longest_delay(),
            "project": "absent" if self.project is None else "given",
        }

    def _offer(self, *functions: Any) -> None:
        """Let a loaded history recognise the functions that a call was given."""
        if self._awaited is not None:
            self._awaited.offer(functions)
