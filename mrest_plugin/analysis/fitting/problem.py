"""From the arguments of `fit` to the unknowns and the likelihood of each log."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.checks import check_names
from ...core.errors import InputError, ModelError
from ...running.drivers.noise import converted
from ...running.drivers.protocol import Driver
from ...running.plan import Plan, make_plan
from ..logs import one_each
from .estimators import Source
from .likelihood.filter_run import FilterRun
from .likelihood.residuals import RunLikelihood
from .unknowns import Label, Parameter, Unknowns, choose_scales, variance_of


class Problem:
    """Checks a fit's arguments against each other. `options` are `replay`'s, for each log.

    Attributes
    ----------
    source : Source
        The first log's, whose noise the scales apply to.
    """

    def __init__(
        self,
        estimator: Any,
        logs: list[Any],
        options: list[dict[str, Any]],
        parameters: dict[str, Parameter],
        *,
        states: Any,
        channels: Any,
        per_run: Sequence[str] = (),
        simulated: bool = False,
    ) -> None:
        check_names("parameter in per_run:", per_run, list(parameters))
        if per_run and len(logs) < 2:
            raise InputError(f"per_run needs at least 2 logs to find a spread, got {len(logs)}")
        if simulated and states is not None and len(states):
            raise InputError(f"a simulation has no process noise to fit, got states={states!r}")
        self._simulated = simulated
        self._guess = {name: parameter.guess for name, parameter in parameters.items()}
        estimators = one_each("estimator", estimator, len(logs))
        self._sources = [
            Source(each, self._guess, own.pop("predict_args"))
            for each, own in zip(estimators, options, strict=True)
        ]
        self.source, self._noise = self._sources[0], self._sources[0].driver.noise()
        self._makers = [
            partial(source.trial, noise=self._noise, per_run=per_run, simulated=simulated)
            for source in self._sources
        ]
        self._trials = [make(self._guess, None) for make in self._makers]
        self._plans = list(map(_plan, self._trials, logs, options))

        self._readings = readings = pd.concat([plan.readings for plan in self._plans])
        if readings.empty:
            raise InputError(
                f"the logs have no reading of {list(self.source.driver.channels)} that the "
                f"estimator can use; check the channels' names, and start="
            )
        states = [] if simulated else states
        scaled = choose_scales(self._noise, readings, states, channels, self._set_by_values())
        with_own = sorted(set(readings["channel"][readings["variance"].notna()]))
        self.unknowns = Unknowns(parameters, list(per_run), scaled, with_own)
        if not self.unknowns.names:
            raise InputError(
                "there is nothing to tune: no parameter is given, and no chosen state or channel "
                "has noise"
            )
        self.bounds = self.unknowns.bounds(self._noise, readings)

    def _set_by_values(self) -> set[Label]:
        """Return the variances that a builder takes from the values, which need no scale too."""
        noise = self._noise
        moved = {name: value * (1 - 1e-6) or 1e-6 for name, value in self._guess.items()}
        other = self.source.at(moved).noise()
        labels = [*(("Q", s) for s in noise.sources), *(("R", s) for s in noise.sensors)]
        return {x for x in labels if variance_of(noise, x) != variance_of(other, x)}

    def likelihoods(self, prepare: Callable[[list[RunLikelihood]], bool]) -> list[RunLikelihood]:
        """Return that of each log: by the recursion if it serves, or else by running the filter.

        `prepare` makes them ready for a search, and tells whether they are finite at the guess.
        """
        try:
            runs = self.recursions()
            if runs and prepare(runs):
                return runs
            runs = self.filter_runs()
            if prepare(runs):
                return runs
            for run in runs:  # for the cause
                run.residuals(self.unknowns.guess)
            cause = "its likelihood is not a number"
        except np.linalg.LinAlgError:
            raise InputError("R must give every reading some variance, got one with none") from None
        except ModelError as error:
            cause = str(error)
        raise InputError(f"the model is not finite at the guess {self._guess}: {cause}")

    def filter_runs(self) -> list[RunLikelihood]:
        pairs = zip(self._makers, self._plans, strict=True)
        return [FilterRun(make, plan, self.unknowns) for make, plan in pairs]

    def recursions(self) -> list[RunLikelihood]:
        """Return none unless every estimator is no more than its do-mpc model."""
        every = [trial.equations() for trial in self._trials]
        plain = [each for each in every if each and not each.functions.lagged_states]
        if len(plain) < len(every) or any(source.builder for source in self._sources):
            return []
        from .likelihood.model_run import ModelRun  # only here, because they import CasADi
        from .likelihood.recursion import Recursion

        censored = set(self._readings["channel"][self._readings["below"] | self._readings["above"]])
        built: dict[Any, Recursion] = {}
        runs: list[RunLikelihood] = []
        for source, trial, equations, plan in zip(
            self._sources, self._trials, plain, self._plans, strict=True
        ):
            noise = trial.noise()
            if not self._simulated:  # an MHE's is not quite that of its trial
                noise = converted(self._noise, source.driver.noise())
            arrays = equations.limits, noise.Q, noise.R, trial.noise_shares
            key = equations.functions.fingerprint(), noise.on_rate, *map(np.ndarray.tobytes, arrays)
            if key not in built:
                built[key] = Recursion(
                    equations,
                    noise,
                    trial.noise_shares,
                    self.unknowns,
                    certain=self._simulated and not self.unknowns.per_run,
                    censored=[i for i, name in enumerate(trial.channels) if name in censored],
                    jumps=any(each.jumps is not None for each in self._plans),
                )
            runs.append(ModelRun(built[key], trial, plan))
        return runs


def _plan(driver: Driver, log: Any, options: dict[str, Any]) -> Plan:
    """Delays do not change the likelihood, so every reading is taken as punctual."""
    if isinstance(log, pd.DataFrame):
        log = log.drop(columns="arrival", errors="ignore")
    plan, equations = make_plan(driver, log, **options), driver.equations()
    if equations is None:
        return plan
    # do-mpc models often list their inputs as channels with no noise. Those tell nothing.
    exact = np.array(driver.channels)[driver.noise().R.diagonal() + driver.noise_shares == 0]
    echoes = set(exact) - equations.functions.channels_of_state
    rows = plan.rows
    is_echo = rows["channel"].isin(echoes) & ~(rows["variance"] > 0)
    return replace(plan, rows=rows.assign(reason=rows["reason"].mask(is_echo, "an input")))
