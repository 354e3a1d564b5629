"""A run of the MHE in a checkpoint file."""

from __future__ import annotations

from typing import Any

from ..core import checkpoint
from ..core.checks import Array
from ..core.readings import Readings
from ..core.timeline import Timeline
from . import host, records
from .programme import Solution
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
        "covariances": window.weights.fingerprint(),
        "scaling": [scaling[places.ravel()[: places.shape[-1]]] for places in scaled],
        "problem size": [window.problem.size, window.problem.n_parameters],
    }


def save(
    path: checkpoint.FilePath,
    configuration: dict[str, Any],
    run: Run,
    vectors: dict[str, Array],
    held: tuple[int, ...],
) -> None:
    state = {
        "initial": run.history.initial,
        "timeline": run.history.timeline.state(),
        "estimate": run.estimate,
        "vectors": vectors,
        "held": held,
    }
    checkpoint.save(path, configuration, state, records=_RECORDS)


def load(
    path: checkpoint.FilePath,
    configuration: dict[str, Any],
    machinery: Machinery,
    sizes: dict[str, int],
) -> tuple[Run, dict[str, Array], tuple[int, ...]]:
    state = checkpoint.load(path, configuration, records=_RECORDS)
    with checkpoint.reading(path):
        vectors = {name: state["vectors"][name].reshape(size) for name, size in sizes.items()}
        timeline = Timeline.from_state(state["timeline"])
        return Run(machinery, state["initial"], timeline, state["estimate"]), vectors, state["held"]
