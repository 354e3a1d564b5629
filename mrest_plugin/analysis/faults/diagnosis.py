"""What `FaultDetector.isolate` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

PARTS = {
    "bias": "sensor",
    "drift": "sensor",
    "frozen": "sensor",
    "input offset": "actuator",
    "input gain": "actuator",
    "process": "process",
}


class Fault(NamedTuple):
    """One explanation of the innovations. Its fields are those of `Diagnosis`."""

    kind: str
    source: str
    onset: float
    size: float
    size_sd: float
    rate: float
    statistic: float
    share: float

    @property
    def part(self) -> str:
        """Where it lies: "sensor", "actuator" or "process"."""
        return PARTS[self.kind]


@dataclass(frozen=True)
class Diagnosis:
    """The single fault that explains the innovations best, and whether to believe it.

    Attributes
    ----------
    verdict : {"named", "ambiguous", "unexplained"}
        One source fits; or several do, and the readings so far cannot tell them apart; or something
        is wrong that no single fault fits. Then `kind` is "unknown", and the numbers are NaN.
    candidates : tuple of Fault
        The best fault of each source that fits. The other attributes describe the first, which is
        a sensor's if one fits. The rest follow by likelihood.
    source : str or None
        The faulty channel, input or state.
    sensor : str or None
        The faulty channel, or None if the fault lies elsewhere. In an unexplained verdict it is
        the one channel without which the others look sound, if there is such a one.
    kind : str
        A sensor's "bias", even "drift" from zero or "frozen" reading; an actuator's "input offset"
        or "input gain"; or "process", a constant that is added to a state's right-hand side.
    onset : float
        The time at which it began, to the nearest record.
    size, size_sd : float
        The fault at the newest record, and its standard deviation given the source, kind and onset.
        It is in the units of the reading, the input or the right-hand side. A gain's is relative:
        -0.3 if 70 % of the input arrives. A frozen sensor's is its newest innovation.
    rate : float
        The growth of a drift in unit time. It is zero for all else.
    statistic : float
        Twice the log likelihood ratio against no fault.
    shares : dict
        Each sensor's share of the best likelihoods. Actuators and the process have the rest.
    tried : tuple of str
        The kinds that the records allowed to be tried. "unknown" stands for the test of fit.
    """

    sensor: str | None
    kind: str
    onset: float
    size: float
    size_sd: float
    rate: float
    statistic: float
    shares: dict[str, float]
    verdict: str = "named"
    candidates: tuple[Fault, ...] = ()
    tried: tuple[str, ...] = ("bias", "drift")

    @property
    def source(self) -> str | None:
        """The faulty channel, input or state."""
        return self.candidates[0].source if self.candidates else self.sensor
