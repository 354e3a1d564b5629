"""Giving values to an estimator, or to the function that builds one."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...core.checks import Array, as_covariance, check_names
from ...core.errors import InputError
from ...running.drivers import driver_for
from ...running.drivers.noise import converted
from ...running.drivers.protocol import Driver, Noise, Tuning


class Source:
    """The estimator of one log, or the function that builds it from the values.

    Attributes
    ----------
    driver : Driver
        Of the estimator as the user has made it, at the guess. It must not be changed.
    """

    def __init__(self, estimator: Any, guess: Mapping[str, float], predict_args: Any) -> None:
        self.builder = estimator if callable(estimator) else None
        self._predict_args = predict_args
        if not self.builder:
            self.driver = driver_for(estimator, predict_args)
            check_names("parameter", guess, names_of(self.driver))
            return
        try:
            self.driver = self.at(guess)
        except KeyError as error:
            raise InputError(
                f"the function that builds the filter asks for the unknown parameter {error}; "
                f"the known ones are {list(guess)}"
            ) from error

    def at(self, values: Mapping[str, float]) -> Driver:
        """Return `driver`, or that of the estimator which is built from other values."""
        if not self.builder:
            return self.driver
        return driver_for(build(self.builder, values), self._predict_args)

    def trial(
        self,
        values: Mapping[str, float],
        gate: Array | None,
        *,
        noise: Noise,
        per_run: Sequence[str],
        simulated: bool,
    ) -> Driver:
        """Return the driver of a new filter, which is certain of the values that are `per_run`."""
        driver = self.at(values).trial(gate)
        if not self.builder:
            driver.retune(tuning_for(driver, noise, values, dict.fromkeys(per_run, 0.0)))
        return driver.trial(gate, certain=True) if simulated else driver


def build(builder: Callable[..., Any], values: Mapping[str, float]) -> Any:
    """Call a function that takes the values as keywords, or else as one dict."""
    signature = inspect.signature(builder)
    if _takes(signature, **values):
        return builder(**values)
    if _takes(signature, values):
        return builder(dict(values))
    raise InputError(
        f"the function that builds the filter must take one dict, or the keywords {list(values)}; "
        f"got one that takes {signature}"
    )


def _takes(signature: inspect.Signature, /, *arguments: Any, **keywords: Any) -> bool:
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def names_of(driver: Driver) -> list[str]:
    """Return all that can be given a value by name."""
    return [*driver.parameters(), *driver.state_names]


def tuning_for(
    driver: Driver, noise: Noise, values: Mapping[str, float], spreads: Mapping[str, float]
) -> Tuning:
    """Return these in an estimator's terms. One that has started keeps its estimate."""
    given, states = driver.parameters(), driver.state_names
    parameters = {name: value for name, value in values.items() if name in given}
    tuning = Tuning(converted(noise, driver.noise()), parameters)
    if values.keys().isdisjoint(states) or driver.started:
        return tuning
    x, P = start_of(driver)
    for name in values.keys() & set(states):
        i = states.index(name)
        x[i] = values[name]
        if name in spreads:
            P[i] = P[:, i] = 0.0
            P[i, i] = spreads[name] ** 2
    return tuning._replace(start=(x, P))


def start_of(driver: Driver) -> tuple[Array, Array]:
    """Return a copy of the present mean and covariance."""
    x, P = driver.belief()
    return np.array(x, float), as_covariance("P", P, len(x))
