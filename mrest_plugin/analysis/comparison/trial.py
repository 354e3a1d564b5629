"""One log of a comparison: what to score against, and what each method knew at those times."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.checks import Array, check_names
from ...core.errors import InputError, ModelError
from ...running.drivers import driver_for
from ...running.drivers.protocol import Driver
from ...running.plan import AFTER_THE_END, Plan, is_tidy, make_plan
from ...running.replay import as_log, follow
from ...running.schedule import Grid
from .baselines import BASELINES, Baselines, Curve


class Trial:
    """`estimator` lends its model to the baselines. `options` are `replay`'s.

    Attributes
    ----------
    results : DataFrame
        The rows of the plan that hold the channel's results.
    truth : DataFrame
        What is scored against: ``time`` as in the log, ``t`` on the estimator's clock, ``value``,
        and any ``variance`` of its own.
    """

    def __init__(
        self, estimator: Any, log: Any, channel: str, reference: Any, options: Mapping[str, Any]
    ) -> None:
        self._log, self._channel, self._options = as_log(log), channel, dict(options)
        self._predict_args, self._by_results = self._options.pop("predict_args"), reference is None
        driver = self._driver(estimator).trial(certain=True)
        self._grid, plan = Grid(driver.t0, driver.dt), self._plan(driver, np.inf)
        rows, self._clock = plan.rows, plan.clock
        sound = rows["reason"].isin(["", AFTER_THE_END]) & ~rows["below"] & ~rows["above"]
        self.results = results = rows[sound & (rows["channel"] == channel)]
        truth = results if reference is None else self._reference(reference, plan)
        last = self._grid.time(plan.steps + 1) - self._grid.slack
        within = (truth["t"] >= driver.t0 - self._grid.slack) & (truth["t"] < last)
        self.truth = truth[within].sort_values("t", kind="stable")

        alone = follow(driver, replace(plan, rows=rows[:0]), False)[0]
        model = Curve(alone.times, alone.outputs[0][channel].to_numpy())
        if not np.isfinite(model.values).all():
            raise ModelError(f"the model alone gives no finite value of {channel!r}")
        t, due, values = results[["t", "due", "value"]].to_numpy().T
        self.baselines = Baselines(model, t, due, values, self._grid.slack)
        self._steps = alone.times

    def _driver(self, estimator: Any) -> Driver:
        driver = driver_for(estimator, self._predict_args)
        check_names("channel", [self._channel], driver.channels)
        return driver

    def _plan(self, driver: Driver, max_delay: float) -> Plan:
        plan = make_plan(driver, self._log, **self._options, max_delay=max_delay)
        rows, jumps, grid = plan.rows, plan.jumps, Grid(driver.t0, driver.dt)
        drawn = rows["channel"] == self._channel
        if jumps is not None:  # a sample is drawn before a jump of the same time
            apart = np.abs(jumps["t"].to_numpy()[:, None] - rows["t"][drawn].to_numpy())
            jumps = _not_at_once(jumps, (apart <= grid.slack).any(axis=1), grid)
        # A result that is scored was not known when it was drawn, even if it has no delay.
        return replace(plan, rows=_not_at_once(rows, drawn & self._by_results, grid), jumps=jumps)

    def _reference(self, reference: Any, plan: Plan) -> pd.DataFrame:
        if isinstance(reference, str):
            check_names(
                "channel as reference:", [reference], plan.rows["channel"].unique().tolist()
            )
            truth = plan.rows[plan.rows["channel"] == reference]
        elif isinstance(reference, pd.Series):
            truth = pd.DataFrame({"time": reference.index, "value": reference.to_numpy(float)})
        elif is_tidy(reference):
            truth = reference[reference["channel"] == self._channel]
        else:
            raise InputError(
                f"reference must be a Series by time, a log, or the name of a channel in the log; "
                f"got {reference!r:.80}"
            )
        if (truth["time"].dtype.kind == "M") != plan.clock.dated:
            raise InputError(f"reference must have times like the log's, got {truth['time'].dtype}")
        truth = truth[np.isfinite(truth["value"]) & ~truth.filter(["below", "above"]).any(axis=1)]
        return truth[["time", "value"]].assign(t=plan.clock.to_estimator(truth["time"]))

    def of_estimator(
        self, estimator: Any, progress: bool | None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the ``estimate`` and ``std`` at each step, and those at the truth's times."""
        driver = self._driver(copy.deepcopy(estimator))
        plan = self._plan(driver, driver.max_delay)
        online = follow(driver, plan, progress)[0]
        mean, std = (frame[self._channel] for frame in online.outputs)
        curve = Curve(online.times, np.column_stack([mean, std]))
        times = plan.clock.to_estimator(self.truth["time"])
        estimate, deviation = curve.at(times, Grid(driver.t0, driver.dt).slack).T
        if self._by_results:  # which have noise of their own
            own = self.truth["variance"].to_numpy()
            noise = np.sqrt(driver.reading_variance(self._channel, own))
            noise += driver.noise_shares[driver.channels.index(self._channel)] * np.abs(estimate)
            deviation = np.hypot(deviation, noise)
        at_truth = pd.DataFrame({"estimate": estimate, "std": deviation})
        return pd.DataFrame({"estimate": mean, "std": std}), at_truth

    def of_baselines(self, gain: float) -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
        """Return the same for each baseline, which states no deviation."""

        def at(times: Array) -> pd.DataFrame:
            baselines = self.baselines
            biased = baselines.bias_update(times, np.array([gain]))[:, 0]
            values = np.column_stack([baselines.hold(times), baselines.model(times), biased])
            return pd.DataFrame(values, columns=BASELINES)

        both = at(self._steps).set_axis(self._clock.to_log(self._steps)), at(self.times)
        return {
            name: tuple(pd.DataFrame({"estimate": each[name], "std": np.nan}) for each in both)
            for name in BASELINES
        }

    @property
    def times(self) -> Array:
        return self.truth["t"].to_numpy()


def _not_at_once(rows: pd.DataFrame, chosen: Any, grid: Grid) -> pd.DataFrame:
    """Return a plan's rows, with the chosen ones due no sooner than just after their time."""
    due = np.maximum(rows["due"], np.where(chosen, rows["t"] + 3 * grid.slack, -np.inf))
    return rows.assign(due=due, step=grid.first_step_from(due))
