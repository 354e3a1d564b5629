"""What is fitted, as one vector: the parameters, the variances between runs, the noise's scales."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import qmc

from ...core.checks import Array, as_number, check_names
from ...core.errors import InputError
from ...running.drivers.protocol import Noise

Label = tuple[str, str]
"""("Q", state) or ("R", channel)."""

_FIRST_SPREAD = 0.2  # of a parameter's size
_SMALLEST_SCALE = 1e-20
_SMALLEST_SHARE = 1e-10  # of a channel's own variance, which its noise must keep


class Parameter(NamedTuple):
    guess: float
    low: float
    high: float

    @property
    def size(self) -> float:
        """A change that is large, but not absurd."""
        width = self.high - self.low
        return min(abs(self.guess) or (width / 4 if width < np.inf else 1.0), width)


def read_parameters(parameters: Any) -> dict[str, Parameter]:
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must be a dict of guesses by name, got {parameters!r}")
    return {name: _read(f"parameters[{name!r}]", given) for name, given in parameters.items()}


def _read(name: str, given: Any) -> Parameter:
    if np.ndim(np.array(given, object)) == 0:
        return Parameter(as_number(name, given), -np.inf, np.inf)
    if len(given) != 3:
        raise InputError(f"{name} must be a guess or (guess, low, high), got {given!r}")
    guess = as_number(f"the guess of {name}", given[0])
    low, high = (
        none if bound is None or bound == none else as_number(f"a bound of {name}", bound)
        for bound, none in zip(given[1:], (-np.inf, np.inf), strict=True)
    )
    if not low < high:
        raise InputError(f"{name} must have its bounds as low < high, got {low:g} and {high:g}")
    if not low <= guess <= high:
        raise InputError(
            f"the guess of {name} must lie within its bounds, {low:g} to {high:g}; "
            f"got {guess:g}, which is outside"
        )
    return Parameter(guess, low, high)


@dataclass(frozen=True)
class Unknowns:
    """The layout of the vector, and what its entries mean.

    Attributes
    ----------
    per_run : list of str
        The parameters that differ between runs. Their value is the mean.
    scaled : list of Label
        The variances that get a factor.
    with_own_variance : list of str
        The channels of which some readings bring their variance with them.
    """

    parameters: dict[str, Parameter]
    per_run: list[str]
    scaled: list[Label]
    with_own_variance: list[str]

    @property
    def names(self) -> list[str]:
        spreads = [f"spread of {name}" for name in self.per_run]
        return [*self.parameters, *spreads, *(f"{kind} of {name}" for kind, name in self.scaled)]

    @property
    def is_variance(self) -> Array:
        return np.arange(len(self.names)) >= len(self.parameters)

    @property
    def guess(self) -> Array:
        spreads = [(_FIRST_SPREAD * self.parameters[name].size) ** 2 for name in self.per_run]
        guesses = [parameter.guess for parameter in self.parameters.values()]
        return np.array([*guesses, *spreads, *[1.0] * len(self.scaled)])

    def sizes(self, vector: Array) -> Array:
        """Return for each entry a change that is large."""
        least = [parameter.size for parameter in self.parameters.values()]
        return np.maximum(np.abs(vector), np.pad(least, (0, len(vector) - len(least))))

    def bounds(self, noise: Noise, readings: pd.DataFrame) -> Array:
        """Return the lower and upper bounds. They keep readings with no noise from giving R = 0."""
        lower, upper = _SMALLEST_SCALE * self.guess, np.full(len(self.names), np.inf)
        for i, parameter in enumerate(self.parameters.values()):
            lower[i], upper[i] = parameter.low, parameter.high
        for label in self.scaled:
            if label[0] == "R":
                rows, i = readings[readings["channel"] == label[1]], self.place_of_scale(label)
                given = rows["variance"].fillna(variance_of(noise, label)).mean()
                lower[i] = np.clip(_SMALLEST_SHARE * rows["value"].var(ddof=0) / given, lower[i], 1)
        return np.array([lower, upper])

    def starts(self, count: int, seed: int) -> Array:
        """Return the guess, then points whose parameters are spread over a Latin hypercube."""
        points = np.tile(self.guess, (count, 1))
        if count > 1 and self.parameters:
            shares = qmc.LatinHypercube(len(self.parameters), rng=seed).random(count - 1)
            for i, parameter in enumerate(self.parameters.values()):
                points[1:, i] = _spread_out(parameter, shares[:, i])
        return points

    def place_of_value(self, name: str) -> int:
        return list(self.parameters).index(name)

    def place_of_spread(self, name: str) -> int:
        """Return the place of the square of that parameter's spread."""
        return len(self.parameters) + self.per_run.index(name)

    def place_of_scale(self, label: Label) -> int:
        return len(self.parameters) + len(self.per_run) + self.scaled.index(label)

    def values(self, vector: Array) -> dict[str, float]:
        return dict(zip(self.parameters, vector.tolist(), strict=False))

    def scales(self, vector: Any, kind: str, names: Sequence[str]) -> list[Any]:
        """Return the factor on the variance of each of `names`. The vector may be symbolic."""
        labels = ((kind, name) for name in names)
        return [vector[self.place_of_scale(x)] if x in self.scaled else 1.0 for x in labels]

    def noise(self, vector: Array, given: Noise) -> Noise:
        """Return the scaled noise, with the correlations that it had."""
        q = np.sqrt(self.scales(vector, "Q", given.sources))
        r = np.sqrt(self.scales(vector, "R", given.sensors))
        own, names = dict(given.variance_scales), self.with_own_variance
        for name, scale in zip(names, self.scales(vector, "R", names), strict=True):
            own[name] = own.get(name, 1.0) * float(scale)
        return given._replace(
            Q=given.Q * np.outer(q, q), R=given.R * np.outer(r, r), variance_scales=own
        )


def variance_of(noise: Noise, label: Label) -> float:
    kind, name = label
    matrix, names = (noise.Q, noise.sources) if kind == "Q" else (noise.R, noise.sensors)
    return matrix.diagonal()[names.index(name)]


def _spread_out(parameter: Parameter, shares: Array) -> Array:
    """Cover the bounds, by their ratio if they have one. Without them, go up to 5 times off."""
    guess, low, high = parameter
    if high - low < np.inf:
        return low * (high / low) ** shares if low > 0 else low + shares * (high - low)
    return np.clip(guess * 5.0 ** (2 * shares - 1) if guess else 2 * shares - 1, low, high)


def choose_scales(
    noise: Noise, readings: pd.DataFrame, states: Any, channels: Any, taken: set[Label]
) -> list[Label]:
    """Return the variances to scale. By default, all that count and are not `taken`."""
    read = set(readings["channel"])
    with_own = set(readings["channel"][readings["variance"] > 0])
    scaled = []
    for kind, what, chosen, known in (
        ("Q", "state", states, list(dict.fromkeys(noise.sources))),
        ("R", "channel", channels, list(dict.fromkeys(noise.sensors))),
    ):
        noisy = [name for name in known if variance_of(noise, (kind, name))]
        if kind == "R":
            noisy = [name for name in known if name in read.intersection(noisy) | with_own]
        if chosen is None:
            scaled += [(kind, name) for name in noisy if (kind, name) not in taken]
            continue
        chosen = [chosen] if isinstance(chosen, str) else chosen
        names = [known[c] if isinstance(c, int) and 0 <= c < len(known) else c for c in chosen]
        check_names(what, names, known)
        for name in dict.fromkeys(names):
            if name not in noisy:
                unread = kind == "R" and name not in read
                lack = "the logs have no reading of it" if unread else "it has no noise"
                raise InputError(f"{what} {name!r} cannot be tuned: {lack}")
            scaled.append((kind, name))
    return scaled
