"""A run of the MHE in a checkpoint file."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..core import checkpoint
from ..core.checks import Array
from ..core.errors import CheckpointError
from ..core.readings import Readings
from ..core.timeline import Timeline
from ..solver.programme import Solution
from . import records
from .host import vectors as host
from .problem.window import Window
from .run import Machinery, Run

VECTORS = (host.X0, host.P_EST0, host.U0, host.Z0, host.OPT_X)

# The records' names and fields, and the layout of the problem, are part of the file format.
_RECORDS = (
    *(records.Belief, records.Observation, records.Transition, records.Sensitivities),
    *(records.Summary, records.Departure, records.Node, records.Holding, records.Estimate),
    *(Readings, Solution),
)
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


def configuration(
    names: dict[str, Any], settings: Any, machinery: Machinery, scaling: Array
) -> dict[str, Any]:
    """Return what an estimator must have in common with the one whose file it loads."""
    window = machinery.window
    scaled = [window.problem.variables[kind] for kind in ("x", "z", "u", "p_est")]
    return {
        "estimator": "MultirateMHE",
        **names,
        **{name: getattr(settings, name) for name in _SETTINGS},
        "arrival_cost": machinery.arrival.name if machinery.arrival else "fixed",
        "variable selection": machinery.selector is not None,
        "scaling": [scaling[places.ravel()[: places.shape[-1]]] for places in scaled],
        "problem size": [window.problem.size, window.problem.n_parameters],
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
        "probe": probe,
        "answers": _answers(window, probe),
    }
    checkpoint.save(path, configuration, state, records=_RECORDS)


def load(
    path: checkpoint.FilePath,
    configuration: dict[str, Any],
    machinery: Machinery,
    sizes: dict[str, int],
) -> Saved:
    state = checkpoint.load(path, configuration, records=_RECORDS)
    with checkpoint.reading(path):
        for name, ours in _answers(machinery.window, state["probe"]).items():
            theirs = state["answers"][name]
            rounding = 1e-9 * np.abs(np.nan_to_num(theirs, posinf=0, neginf=0)).max(-1, initial=0)
            if not np.allclose(ours, theirs, 1e-7, rounding[..., None], equal_nan=True):
                raise CheckpointError(
                    f"{path} was saved by a differently configured estimator: {name} differ"
                )
        initial, timeline, *rest = state["run"]
        run = Run(machinery, initial, Timeline.from_state(timeline), *rest)
        vectors = {name: state["vectors"][name].reshape(size) for name, size in sizes.items()}
        return Saved(run, vectors, state["held"], state["data"])


def _answers(window: Window, probe: Array) -> dict[str, Array]:
    """Return what the model and the objective give at a point, to tell them from others."""
    at, (outputs, jacobians) = window.stage.at, window.stage.linearise(probe)
    Q, R = window.weights.noise(*(probe[0, at[name]] for name in ("tvp", "p", "p_set")))
    return {
        "the model's equations": np.hstack([outputs.T, jacobians[0]]),
        "the covariances or weights of the process noise": Q,
        "the covariances or weights of the measurement noise": R,
    }
