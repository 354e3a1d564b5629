"""A run of the MHE in a checkpoint file."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core import checkpoint
from ..core.checks import Array
from ..core.errors import CheckpointError
from ..core.jumps import Jump
from ..core.readings import Readings
from ..core.timeline import Timeline
from ..solver.programme import Solution
from . import migration, records
from .arguments import Names
from .assembly import Assembly
from .host import vectors as host
from .machinery import Machinery
from .problem.jumps import Room
from .problem.window import Window
from .run import Run

VECTORS = (host.X0, host.P_EST0, host.U0, host.Z0, host.OPT_X)

# The records' names and fields, and the layout of the problem, are part of the file format.
_RECORDS = (
    *(records.Belief, records.Observation, records.Transition, records.Sensitivities),
    *(records.Summary, records.Departure, records.Node, records.Holding, records.Estimate),
    *(records.Pull, records.Watch, Jump, Readings, Solution),
)
_EQUATIONS = "the model's equations"
_SETTINGS = (
    *("n_horizon", "t_step", "collocation_type", "collocation_deg", "collocation_ni"),
    *("kappa", "ensemble_size", "seed", "structure", "slow_period", "huber"),
    *("selection_normalisation", "selection_span"),
)


class Saved(NamedTuple):
    """The run, the host's `VECTORS`, the entries that the user holds, and some rows of `data`."""

    run: Run
    vectors: dict[str, Array]
    held: tuple[int, ...]
    data: dict[str, Array]


def configuration(names: Names, settings: Any, assembly: Assembly) -> dict[str, Any]:
    """Return what an estimator must have in common with the one whose file it loads."""
    machinery, problem, scaling = (
        assembly.machinery,
        assembly.window.problem,
        assembly.parts.scaling,
    )
    scaled = [problem.variables[kind] for kind in ("x", "z", "u", "p_est")]
    return {
        "estimator": "MultirateMHE",
        "states": names.state.names,
        "channels": names.channels.names,
        "inputs": names.inputs.names,
        **{name: getattr(settings, name) for name in _SETTINGS},
        "arrival_cost": machinery.arrival.name if machinery.arrival else "fixed",
        "exact_times": settings.exact_times or None,
        "variable selection": machinery.selector is not None,
        "scaling": [scaling[places.ravel()[: places.shape[-1]]] for places in scaled],
        "problem size": [
            int(problem.released.sum()),
            problem.n_parameters - problem.parameters["jump"].size,
        ],
    }


def save(path: checkpoint.FilePath, configuration: dict[str, Any], saved: Saved) -> None:
    history, estimate = saved.run.history, saved.run.estimate
    window = history.window
    if estimate:
        probe = window.problem.gather(
            estimate.solution.values, estimate.parameters, slice(-1, None)
        )
    else:
        probe = np.ones((1, window.stage.size))
        probe[0, window.stage.at["state"]] = history.initial.x
    state = saved._asdict() | {
        "run": [history.initial, history.timeline.state(), estimate, history.stale],
        "room for jumps": int(window.stage.jumps.room),
        "probe": probe,
        "answers": _answers(window, probe),
    }
    checkpoint.save(path, configuration, state, records=_RECORDS)


def load(
    path: checkpoint.FilePath,
    configuration: dict[str, Any],
    machinery_with: Callable[[Room], Machinery],
    sizes: dict[str, int],
) -> Saved:
    state = checkpoint.load(path, configuration, records=_RECORDS)
    with checkpoint.reading(path):
        machinery = machinery_with(Room(state.get("room for jumps", 0)))
        window = machinery.window
        lacks_z_end = state["probe"].shape[1] < window.stage.size
        for name, ours in _answers(window, migration.with_z_end(window, state["probe"])).items():
            theirs = state["answers"][name]
            if lacks_z_end and name == _EQUATIONS:  # its readings were of another instant
                ours, theirs = ours[: window.stage.n_state], theirs[: window.stage.n_state]
            rounding = 1e-9 * np.abs(np.nan_to_num(theirs, posinf=0, neginf=0)).max(-1, initial=0)
            if not np.allclose(ours, theirs, 1e-7, rounding[..., None], equal_nan=True):
                raise CheckpointError(
                    f"{path} was saved by a differently configured estimator: {name} differ"
                )
        initial, timeline, estimate, stale = state["run"]
        if lacks_z_end:
            timeline["entries"] = [
                migration.node_with_z_end(window, node) for node in timeline["entries"]
            ]
        estimate = estimate and migration.in_present_layout(window, estimate)
        run = Run(machinery, initial, Timeline.from_state(timeline), estimate, stale)
        vectors = {name: state["vectors"][name].reshape(size) for name, size in sizes.items()}
        return Saved(run, vectors, state["held"], state["data"])


def _answers(window: Window, probe: Array) -> dict[str, Array]:
    """Return what the model and the objective give at a point, to tell them from others."""
    at, (outputs, jacobians) = window.stage.at, window.stage.linearise(probe)
    Q, R = window.weights.noise(*(probe[0, at[name]] for name in ("tvp", "p", "p_set")))
    return {
        _EQUATIONS: np.hstack([outputs.T, jacobians[0]]),
        "the covariances or weights of the process noise": Q,
        "the covariances or weights of the measurement noise": R,
    }
