"""`compare`: do your estimators beat what the plant runs today?"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import pandas as pd

from ...core.errors import InputError
from ...running.inputs import Inputs
from ..logs import as_list, one_each, options_by_log
from .baselines import BASELINES, best_gain
from .report import Comparison
from .trial import Trial


def compare(
    estimators: Mapping[str, Any],
    logs: Any,
    channel: str,
    *,
    delays: Mapping[str, Any] | None = None,
    training: Any = None,
    reference: Any = None,
    inputs: Inputs = None,
    mean_inputs: bool | Sequence[str] | None = None,
    jumps: Any = None,
    valid: Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
    time_unit: Any = None,
    predict_args: Callable[[float], Mapping[str, Any]] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Score estimators of one channel beside holding its last result, the model and a bias update.

    Each method gets a result only once it has arrived. By default it is scored at each sample time,
    against the result that is still to come. The baselines use the first estimator's model.

    Parameters
    ----------
    estimators : dict by name
        Filters or MHEs at their initial state. They are not changed.
    logs : DataFrame or list of DataFrames
        The runs to score, as `replay` takes them.
    channel : str
        The slow channel.
    training : DataFrame, or list of them or of positions in `logs`, optional
        The runs that were fitted. They choose the gain of the bias update, and are not scored.
        Without them the scored runs choose it, which favours the bias update.
    reference : str, Series or DataFrame, optional
        Score against these values of the channel instead: another channel of the log, a Series by
        time, or a log that has the channel.
    delays, inputs, mean_inputs, jumps, valid, start, end, time_unit, predict_args, progress
        As in `replay`.

    Returns
    -------
    Comparison

    Notes
    -----
    An estimator, `reference` and each of `replay`'s options may be a list, with an entry for each
    of `logs` and then for each training log.
    """
    _check_names(estimators)
    every, scored, trained = _runs(as_list("logs", logs), training)
    count = len(every)
    each = {name: one_each(f"estimators[{name!r}]", e, count) for name, e in estimators.items()}
    options = options_by_log(
        count,
        delays=delays,
        inputs=inputs,
        mean_inputs=mean_inputs,
        jumps=jumps,
        valid=valid,
        start=start,
        end=end,
        time_unit=time_unit,
        predict_args=predict_args,
    )
    references, lenders = _references(reference, count, scored), next(iter(each.values()))
    trials = [Trial(lenders[i], every[i], channel, references[i], options[i]) for i in range(count)]
    for name, runs in (("logs", scored), ("training", trained)):
        if not any(len(trials[i].truth) for i in runs):
            what = "reading" if references[runs[0]] is None else "reference value"
            raise InputError(f"{name} have no {what} of {channel!r} to score against")

    tuning = (trials[i] for i in trained)
    gain = best_gain([(t.baselines, t.times, t.truth["value"].to_numpy()) for t in tuning])
    curves, scores = {}, {}
    for i in scored:
        trial = trials[i]
        methods = {name: trial.of_estimator(own[i], progress) for name, own in each.items()}
        for name, (curve, at_truth) in (methods | trial.of_baselines(gain)).items():
            truth = trial.truth[["time", "value"]].reset_index(drop=True)
            curves[i, name], scores[name, i] = curve, truth.join(at_truth)
    table = pd.concat(scores, names=["method", "log", None]).reset_index(["method", "log"])
    results = {i: trials[i].results[["time", "value"]] for i in scored}
    return Comparison(
        channel, table.reset_index(drop=True), curves, results, gain, trained == scored
    )


def _check_names(estimators: Any) -> None:
    if not isinstance(estimators, Mapping) or not estimators:
        raise InputError(f"estimators must be a dict of them by name, got {estimators!r:.80}")
    if taken := [name for name in estimators if name in BASELINES]:
        raise InputError(f"estimators must not have a baseline's name, got {taken[0]!r}")


def _runs(logs: list[Any], training: Any) -> tuple[list[Any], list[int], list[int]]:
    """Return all logs, and the positions of those to score and of those to train on."""
    positions = list(range(len(logs)))
    if training is None:
        return logs, positions, positions
    training = as_list("training", list(training) if isinstance(training, range) else training)
    if not all(isinstance(entry, Integral) for entry in training):
        return logs + training, positions, [len(logs) + i for i in range(len(training))]
    if not set(training) < set(positions):
        raise InputError(
            f"training must hold positions in logs, from 0 to {len(logs) - 1}, and leave one to "
            f"score; got {training}"
        )
    return logs, sorted({*positions} - {*training}), sorted({*training})


def _references(reference: Any, count: int, scored: list[int]) -> list[Any]:
    """Values that are given for the scored logs alone leave the others to their own results."""
    if reference is None or isinstance(reference, str):
        return [reference] * count
    given = as_list("reference", reference)
    if len(given) == len(scored):
        by_position = dict(zip(scored, given, strict=True))
        return [by_position.get(i) for i in range(count)]
    return one_each("reference", given, count)
