"""Multirate, delayed measurements for filterpy's filters and do-mpc's moving horizon estimator."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core import pickles as _pickles

if TYPE_CHECKING:
    from .analysis.comparison.compare import compare
    from .analysis.faults.detector import FaultDetector
    from .analysis.fitting.fit import fit
    from .analysis.fitting.tuning import tune_noise
    from .analysis.monte_carlo import monte_carlo
    from .core.errors import (
        CheckpointError,
        InputError,
        LateMeasurementError,
        ModelError,
        MrestError,
        MrestWarning,
        SolverError,
    )
    from .core.readings import Above, Below
    from .filters.ensemble import MultirateEnsembleKalmanFilter
    from .filters.extended import MultirateExtendedKalmanFilter
    from .filters.kalman import MultirateKalmanFilter
    from .filters.lifted.filter import LiftedKalmanFilter
    from .filters.mixin import MultirateMixin
    from .filters.receding.filter import RecedingHorizonKalmanFilter
    from .filters.unscented import MultirateUnscentedKalmanFilter
    from .logs.reader import read_log
    from .mhe.estimator import MultirateMHE
    from .models.constraints.inferred import InferredShapes
    from .models.constraints.shapes import (
        Bounds,
        Concave,
        Convex,
        LinearEquality,
        Nondecreasing,
        Nonincreasing,
    )
    from .models.dompc.augmentation import augment
    from .models.lifting.lifted import lift
    from .models.reactions.system import ReactionSystem
    from .models.selection.orthogonalisation import noise_cutoff, select_variables
    from .models.selection.sensitivity import sensitivity_matrix
    from .running.live.estimator import LiveEstimator
    from .running.live.opcua import OpcUaConnection
    from .running.replay import replay

# Names load on first use, so that a filterpy user never waits for do-mpc or pandas.
_EXPORTS = {
    "analysis.comparison.compare": ["compare"],
    "analysis.faults.detector": ["FaultDetector"],
    "analysis.fitting.fit": ["fit"],
    "analysis.fitting.tuning": ["tune_noise"],
    "analysis.monte_carlo": ["monte_carlo"],
    "core.errors": [
        "CheckpointError",
        "InputError",
        "LateMeasurementError",
        "ModelError",
        "MrestError",
        "MrestWarning",
        "SolverError",
    ],
    "core.readings": ["Above", "Below"],
    "filters.ensemble": ["MultirateEnsembleKalmanFilter"],
    "filters.extended": ["MultirateExtendedKalmanFilter"],
    "filters.kalman": ["MultirateKalmanFilter"],
    "filters.lifted.filter": ["LiftedKalmanFilter"],
    "filters.mixin": ["MultirateMixin"],
    "filters.receding.filter": ["RecedingHorizonKalmanFilter"],
    "filters.unscented": ["MultirateUnscentedKalmanFilter"],
    "logs.reader": ["read_log"],
    "running.live.estimator": ["LiveEstimator"],
    "running.live.opcua": ["OpcUaConnection"],
    "running.replay": ["replay"],
    "mhe.estimator": ["MultirateMHE"],
    "models.constraints.shapes": [
        "Bounds",
        "Concave",
        "Convex",
        "LinearEquality",
        "Nondecreasing",
        "Nonincreasing",
    ],
    "models.constraints.inferred": ["InferredShapes"],
    "models.dompc.augmentation": ["augment"],
    "models.lifting.lifted": ["lift"],
    "models.reactions.system": ["ReactionSystem"],
    "models.selection.orthogonalisation": ["noise_cutoff", "select_variables"],
    "models.selection.sensitivity": ["sensitivity_matrix"],
}

__all__ = [
    "Above",
    "Below",
    "Bounds",
    "CheckpointError",
    "Concave",
    "Convex",
    "FaultDetector",
    "InferredShapes",
    "InputError",
    "LateMeasurementError",
    "LiftedKalmanFilter",
    "LinearEquality",
    "LiveEstimator",
    "ModelError",
    "MrestError",
    "MrestWarning",
    "MultirateEnsembleKalmanFilter",
    "MultirateExtendedKalmanFilter",
    "MultirateKalmanFilter",
    "MultirateMHE",
    "MultirateMixin",
    "MultirateUnscentedKalmanFilter",
    "Nondecreasing",
    "Nonincreasing",
    "OpcUaConnection",
    "ReactionSystem",
    "RecedingHorizonKalmanFilter",
    "SolverError",
    "augment",
    "compare",
    "fit",
    "lift",
    "monte_carlo",
    "noise_cutoff",
    "read_log",
    "replay",
    "select_variables",
    "sensitivity_matrix",
    "tune_noise",
]

# Pickles depend on these two, and on no other path in the package.
_unpickle = _pickles._unpickle
_pickles.keep_moved_modules()


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
