"""Pickles that outlive the package's layout.

A pickle refers to a class of this package by its bare name, through ``mrest_plugin._unpickle``, and
`HOMES` says where that name now lives. Release 0.1.0 wrote module paths instead. Those that have
`MOVED` since can still be imported, and look their names up in the same table.
"""

from __future__ import annotations

import copyreg
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

PACKAGE = "mrest_plugin"

# All that a pickled filter or detector can hold. A name may move to another module, but must stay.
HOMES = {
    "core.channels": "Channels",
    "core.jumps": "Jump",
    "core.readings": "Above Below Innovation Move Readings",
    "models.constraints.inferred": "InferredShapes _OfContinuousModel _OfDiscreteModel _OfFunction",
    "models.constraints.projection": "Polyhedron",
    "models.constraints.shapes": "Bounds Concave Convex LinearEquality Nondecreasing Nonincreasing",
    "models.constraints.window": "ActiveConstraint ConstraintReport Outcome WindowConstraints",
    "models.dompc.algebraic": "AlgebraicSolver StateFunction",
    "models.dompc.functions": "ModelFunctions _Known",
    "models.dompc.integration": "Flow",
    "models.evaluation": "PointFunction",
    "models.lifting.continuous": "ContinuousSystem",
    "models.lifting.lifted": "LiftedModel",
    "models.reactions.description": "Domain",
    "models.reactions.system": "ReactionSystem",
    "models.variables": "Variables",
    "filters.base": "fill",
    "filters.engine.records": "Belief Call Continuous Correction Drawn FunctionSensor FunctionStep "
    "Instant LinearSensor LinearStep",
    "filters.engine.saved_functions": "Awaited SavedFunction",
    "filters.engine.snapshots": "Kept LeftOut",
    "filters.ensemble": "MultirateEnsembleKalmanFilter",
    "filters.extended": "MultirateExtendedKalmanFilter",
    "filters.kalman": "MultirateKalmanFilter",
    "filters.lifted.channels": "FrameChannels",
    "filters.lifted.filter": "LiftedKalmanFilter",
    "filters.lifted.frames": "FixedGain Frame FrameBelief FrameJump FrameStep JointModel "
    "SteadyState",
    "filters.overrides.records": "Arguments MethodSensor MethodStep",
    "filters.receding.filter": "RecedingHorizonKalmanFilter",
    "filters.receding.records": "Anchor Observation Sample Samples SampleSensor Slot Window "
    "WindowStep",
    "filters.unscented": "MultirateUnscentedKalmanFilter",
    "running.drivers.protocol": "Effects",
    "analysis.faults.detector": "FaultDetector FaultReport _Tested",
    "analysis.faults.diagnosis": "Diagnosis Fault",
    "analysis.faults.evidence": "Evidence",
}

# Modules that the pickles of release 0.1.0 name. One that has become a folder is not listed here:
# its __init__.py has ``__getattr__ = moved_name``.
MOVED = {
    "analysis": "isolation",
    "filters": "lifted_channels lifted_frames records saved_functions window_records",
    "models": "algebraic continuous inferred_shapes integration projection window_constraints",
}

_HOME_OF = {name: f"{PACKAGE}.{home}" for home, names in HOMES.items() for name in names.split()}


def moved_name(name: str) -> Any:
    """Return the class or function that pickles know as `name`."""
    if name not in _HOME_OF:
        raise AttributeError(f"{PACKAGE} has no stored class {name!r}")
    return getattr(import_module(_HOME_OF[name]), name)


def keep_moved_modules() -> None:
    """Let pickle import the `MOVED` modules. That loads nothing until a name is asked for."""
    for folder, names in MOVED.items():
        for name in names.split():
            module = ModuleType(f"{PACKAGE}.{folder}.{name}")
            vars(module)["__getattr__"] = moved_name
            sys.modules[module.__name__] = module


def _unpickle(action: str, target: Any, *arguments: Any) -> Any:
    """Make a "new" object, or "call" a class or function. `target` is it, or its name."""
    if isinstance(target, str):
        target = moved_name(target)
    return target.__new__(target, *arguments) if action == "new" else target(*arguments)


_unpickle.__module__ = PACKAGE


def blank(cls: type) -> tuple[Any, tuple[Any, ...]]:
    """Return how a pickle makes an empty `cls`. From then on, all of `HOMES` pickle by name."""
    for name, home in _HOME_OF.items():
        loaded = getattr(sys.modules.get(home), name, None)
        if isinstance(loaded, type) and loaded.__reduce_ex__ is object.__reduce_ex__:
            copyreg.pickle(loaded, _reduced)
    return _unpickle, ("new", _name_of(cls))


def named(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of `HOMES` in a form that pickles by name."""
    return partial(_unpickle, "call", function.__name__)


def _name_of(target: Any) -> Any:
    """Return the name of one of ours, or else a user's class itself."""
    return target.__name__ if _HOME_OF.get(target.__name__) == target.__module__ else target


def _reduced(value: Any) -> Any:
    maker, arguments, *rest = value.__reduce_ex__(4)
    if maker.__name__ == "__newobj__":
        return _unpickle, ("new", _name_of(arguments[0]), *arguments[1:]), *rest
    return _unpickle, ("call", _name_of(maker), *arguments), *rest
