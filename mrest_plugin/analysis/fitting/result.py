"""What `fit` returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.checks import Array, check_names
from ...core.errors import InputError
from ...models.selection.orthogonalisation import Selection
from ...running.drivers import driver_for
from ...running.drivers.protocol import Driver, Noise, Tuning
from .estimators import build, names_of, start_of, tuning_for


@dataclass(frozen=True, eq=False)
class Fit:
    """The most likely values, with 95 % intervals from ``low`` to ``high``.

    Attributes
    ----------
    parameters : DataFrame
        By name: ``value``, ``low`` and ``high``. For one that differs by run, of the mean.
    spreads : DataFrame
        The same for the standard deviation between runs.
    scales : DataFrame
        By ("Q", state) and ("R", channel): the ``scale`` of the variance, with ``low`` and
        ``high``, and the fitted ``variance``.
    Q, R : ndarray
        The fitted matrices, over all states and channels, in the terms of the fitted estimator.
    selection : Selection
        The unknowns in the order in which the logs determine them; see `select_variables`.
    floors : dict
        The variances that fell to their floor, with its value.
    log_likelihood, initial_log_likelihood : float
        At the fitted values and at the guess, of the readings that count.
    converged : bool
    failure : str
        Why not, or empty.
    starts : DataFrame
        Where each start ended: the parameters, ``log_likelihood`` and ``converged``.
    outliers : DataFrame
        The readings that were left out as wild.
    """

    parameters: pd.DataFrame
    spreads: pd.DataFrame
    scales: pd.DataFrame
    selection: Selection
    floors: dict[str, float]
    log_likelihood: float
    initial_log_likelihood: float
    failure: str
    starts: pd.DataFrame
    outliers: pd.DataFrame
    noise: Noise
    _guess: Mapping[str, float]
    _builder: Callable[..., Any] | None

    @property
    def converged(self) -> bool:
        return not self.failure

    @property
    def Q(self) -> Array:
        return self.noise.Q

    @property
    def R(self) -> Array:
        return self.noise.R

    @property
    def values(self) -> dict[str, float]:
        """The parameters' values by name."""
        return self.parameters["value"].to_dict()

    @property
    def confounded(self) -> dict[str, list[str]]:
        """For each unknown that the logs cannot tell from others, those others."""
        return {name: others for name, others in self.selection.confounded_with.items() if others}

    def apply(self, estimator: Any) -> None:
        """Give the values and the noise to a filter or an MHE of the same model.

        A parameter that it estimates starts from the value, with any spread as its deviation. An
        estimator that is running keeps its estimate and its history.
        """
        driver = driver_for(estimator)
        if self._builder and not self.values.keys() <= set(names_of(driver)):
            driver.retune(self._as_built(self._builder, driver))
            return
        check_names("parameter", self.values, names_of(driver))
        spreads = self.spreads["value"].to_dict()
        driver.retune(tuning_for(driver, self.noise, self.values, spreads))

    def build(self) -> Any:
        """Return what the function that was fitted builds from the values, with the noise."""
        if not self._builder:
            raise InputError("build() needs a fit of a function, got one of an estimator; apply it")
        estimator = build(self._builder, self.values)
        driver_for(estimator).retune(Tuning(self.noise, {}))
        return estimator

    def _as_built(self, builder: Callable[..., Any], driver: Driver) -> Tuning:
        """Return the model of the built filter, and what the values change of its start."""
        built, guessed = driver_for(self.build()), driver_for(build(builder, self._guess))
        attributes, own = built.model_attributes(), driver.model_attributes()
        if attributes is None or own is None or not attributes.keys() <= own.keys():
            raise InputError(
                "apply can give the values of a function only to a filter like the one that it "
                "builds, whose model is matrices or functions of one step; use build()"
            )
        tuning = tuning_for(driver, self.noise, {}, {})._replace(attributes=attributes)
        if driver.started:
            return tuning
        triples = zip(start_of(built), start_of(guessed), start_of(driver), strict=True)
        x, P = (np.where(new != old, new, present) for new, old, present in triples)
        return tuning._replace(start=(x, P))

    def __repr__(self) -> str:
        spreads = self.spreads.rename(index="spread of {}".format)
        tables = [pd.concat([self.parameters, spreads]).rename_axis(None), self.scales]
        lines = [table.to_string(float_format="{:.4g}".format) for table in tables if len(table)]
        for name, others in self.confounded.items():
            lines.append(f"{name} is confounded with {', '.join(others)}")
        lines += [f"{name} is held at its floor, {v:.3g}" for name, v in self.floors.items()]
        if len(self.outliers):
            lines.append(f"wild readings left out: {len(self.outliers)}")
        lines.append(
            f"log-likelihood {self.initial_log_likelihood:.1f} -> {self.log_likelihood:.1f}"
            + ("" if self.converged else ", not converged")
        )
        return "\n".join(lines)
