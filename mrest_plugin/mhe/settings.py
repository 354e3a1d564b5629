"""The settings of `MultirateMHE`: the host's, and ours."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

from ..core.checks import as_count, as_number, check_choice
from ..core.errors import InputError
from ..core.timeline import as_max_delay
from .host.structures import MHESettings

ARRIVAL_COSTS = ("auto", "fixed", "ekf", "ukf", "enkf", "smoothed")


@dataclass
class MultirateMHESettings(MHESettings):
    """do-mpc's ``MHESettings``, and the following. Times are in the unit of `t_step`.

    `max_delay`, `gate`, `valid`, `relative_noise`, `solver`, `on_failure`, `max_step_time` and the
    selection's cut-off, count and kept names may be changed while running. `setup()` fixes the
    others.

    Attributes
    ----------
    max_delay : float, optional
        The longest delay of a reading. The default is 1,000 times `t_step`.
    arrival_cost : {"auto", "fixed", "ekf", "ukf", "enkf", "smoothed"} or object
        "auto" means "ekf" after `set_covariances`, and "fixed" after the host's objective methods.
        An object needs a method ``advance(x, P, stage)`` that returns the next ``(x, P)``.
    kappa : float
        The spread of the sigma points of the "ukf" arrival cost.
    ensemble_size, seed : int
        The members of the "enkf" arrival cost, and the seed of their draws.
    structure : {"variable", "fixed"}
        "fixed" fades a slow sample in over its `slow_period`, which makes the estimate jump less.
    slow_period : dict of float
        The nominal time between the samples of each slow channel, by name.
    huber : float, optional
        Residuals beyond this many standard deviations cost linearly, not quadratically.
    solver : {"auto", "ipopt"}
        "auto" tries the fast path first.
    on_failure : {"warn", "raise"}
        "warn" leaves out what makes a solve fail, or falls back on a filter.
        "raise" undoes the step.
    max_data_rows : int, optional
        Keep only this many of the newest rows in `data`.
    selection_cutoff : float, optional
        Estimate only the variables whose independent sensitivity reaches this norm.
    selection_count : int, optional
        Estimate at most this many variables.
    selection_keep : sequence of str
        States and parameters that are always estimated.
    selection_normalisation : {"relative", "prior"}
        Scale sensitivities by the values, or by the prior and noise standard deviations.
    selection_span : float, optional
        The time that the sensitivities cover. The default is all since the start.
    gate : float or dict of float, optional
        Leave out a reading that is more standard deviations than this from its prediction.
    max_step_time : float, optional
        The seconds after which a step stops solving, and returns the best estimate that it has.
    exact_times : bool
        Split a continuous model's steps at sample times, in place of moving those to the nearest.
    valid : dict of (low, high), optional
        Set aside a reading outside its channel's range.
    relative_noise : float or dict of float, optional
        The share of its predicted value that adds to a channel's standard deviation.
    """

    max_delay: float | None = None
    arrival_cost: Any = "auto"
    kappa: float = 3.0
    ensemble_size: int = 150
    seed: int = 0
    structure: str = "variable"
    slow_period: dict[str, float] = field(default_factory=dict)
    huber: float | None = None
    solver: str = "auto"
    on_failure: str = "warn"
    max_data_rows: int | None = None
    selection_cutoff: float | None = None
    selection_count: int | None = None
    selection_keep: tuple[str, ...] | list[str] = ()
    selection_normalisation: str = "relative"
    selection_span: float | None = None
    gate: float | dict[str, float] | None = field(default=None, kw_only=True)
    max_step_time: float | None = field(default=None, kw_only=True)
    exact_times: bool = field(default=False, kw_only=True)
    valid: dict[str, tuple[float, float]] | None = field(default=None, kw_only=True)
    relative_noise: float | dict[str, float] | None = field(default=None, kw_only=True)

    @property
    def selects(self) -> bool:
        """Whether variable selection is on."""
        return self.selection_cutoff is not None or self.selection_count is not None

    @property
    def longest_delay(self) -> float:
        """`max_delay`, with its default filled in."""
        return 1000 * self.t_step if self.max_delay is None else self.max_delay

    def as_dict(self) -> dict[str, Any]:
        """Return the settings by name, with a user's arrival cost as the name of its class."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        if not isinstance(self.arrival_cost, str):
            values["arrival_cost"] = type(self.arrival_cost).__name__
        return values

    def snapshot(self) -> dict[str, Any]:
        """Return the settings by name, safe from later changes in place."""
        return {
            name: value.copy() if isinstance(value, list | dict) else value
            for name, value in vars(self).items()
        }

    def check_for_mandatory_settings(self) -> None:
        """Refuse a setting that is missing, misspelt or out of range."""
        known = [entry.name for entry in fields(self)]
        if unknown := sorted(vars(self).keys() - known):
            raise InputError(f"unknown setting {unknown[0]!r}; the known ones are {known}")
        for name in ("n_horizon", "t_step"):
            if getattr(self, name) is None:
                raise InputError(f"settings.{name} must be set, got None")
        as_count("settings.n_horizon", self.n_horizon, minimum=1)
        as_count("settings.ensemble_size", self.ensemble_size, minimum=2)
        as_count("settings.seed", self.seed)
        as_number("settings.kappa", self.kappa, minimum=0.0)
        for name in ("t_step", "huber", "selection_span", "max_step_time"):
            if getattr(self, name) is not None:
                as_number(f"settings.{name}", getattr(self, name), minimum=0.0, above=True)
        if self.max_delay is not None:
            as_max_delay(self.max_delay)
        if self.max_data_rows is not None:
            as_count("settings.max_data_rows", self.max_data_rows, minimum=1)
        if self.selection_cutoff is not None:
            as_number("settings.selection_cutoff", self.selection_cutoff, minimum=0.0)
        if self.selection_count is not None:
            as_count("settings.selection_count", self.selection_count)
        if not callable(getattr(self.arrival_cost, "advance", None)):
            kind = "settings.arrival_cost, unless it is an object with advance(x, P, stage),"
            check_choice(kind, self.arrival_cost, ARRIVAL_COSTS)
        for name, choices in _CHOICES.items():
            check_choice(f"settings.{name}", getattr(self, name), choices)
        if not isinstance(self.slow_period, dict) or (
            self.structure == "fixed" and not self.slow_period
        ):
            raise InputError(
                "settings.slow_period must be a dict of each slow channel's period by name, "
                f"got {self.slow_period!r}"
            )
        for name, period in self.slow_period.items():
            as_number(f"settings.slow_period[{name!r}]", period, minimum=0.0, above=True)

    def check_change(self, at_setup: dict[str, Any]) -> None:
        """Refuse a change, since `setup()`, of one of our settings that it has fixed."""
        self.check_for_mandatory_settings()
        for name in _FIXED_BY_SETUP:
            if getattr(self, name) != at_setup[name]:
                raise InputError(
                    f"settings.{name} cannot change after setup(): it was {at_setup[name]!r}, "
                    f"got {getattr(self, name)!r}"
                )
        if self.selects and at_setup["selection_cutoff"] is at_setup["selection_count"] is None:
            raise InputError(
                "variable selection must be turned on before setup(), got a "
                "settings.selection_cutoff or selection_count after it"
            )


def as_multirate(settings: Any) -> MultirateMHESettings:
    """Return `settings`, or ours sharing the host's values so that a change to either counts."""
    if isinstance(settings, MultirateMHESettings):
        return settings
    ours = MultirateMHESettings()
    vars(settings).update(vars(ours) | vars(settings))
    ours.__dict__ = vars(settings)
    return ours


_CHOICES = {
    "structure": ("variable", "fixed"),
    "solver": ("auto", "ipopt"),
    "on_failure": ("warn", "raise"),
    "selection_normalisation": ("relative", "prior"),
}
_FIXED_BY_SETUP = (
    *("n_horizon", "t_step", "arrival_cost", "kappa", "ensemble_size", "seed", "structure"),
    *("slow_period", "huber", "max_data_rows", "selection_normalisation", "selection_span"),
    "exact_times",
)
