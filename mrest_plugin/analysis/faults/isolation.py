"""From the kept records to a verdict. It asks in turn:

1. Is a sensor frozen?
2. Is any single fault significant? If none is, are the innovations too large all the same?
3. Does the likeliest fault leave much unexplained: another fault, or innovations still too large?
4. Does a fault of another source fit nearly as well?
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, softmax

from ...core.checks import Array
from .diagnosis import PARTS, Diagnosis, Fault
from .evidence import Evidence
from .frozen import newest_repeats
from .misfit import Squares, squares_without
from .signatures import Signatures

# The test for bias and drift has the detector's significance. Each other test has this share of it.
_SIDE_TEST = 0.1
# No real fault is a perfect step. One fits if it leaves less than this share of what it explains.
_LEFT_OVER = 0.1
# A fault that changed, or began before the window, takes several steps of its source to describe.
_MOST_STEPS = 3


class Isolation:
    """One diagnosis of a history that is not empty."""

    def __init__(
        self, history: Sequence[Evidence], sensors: Sequence[str], significance: float
    ) -> None:
        self._history, self._sensors, self._significance = history, sensors, significance
        self._side = _SIDE_TEST * significance
        self._signatures = signatures = Signatures(history, sensors)
        self._statistics = signatures.statistics(signatures.scores)
        self._sources = [(PARTS[kind], name) for kind, name in signatures.faults]
        self._squares = Squares.of(history, [item.y for item in history])
        runs = [newest_repeats(history, i, name) for i, name in enumerate(sensors)]
        self._runs = [run for run in runs if run]
        self._rarest = math.log(self._side / len(sensors))
        # Without the estimator's gains a true fault would not fit either.
        self._tests_fit = all(item.is_linearised for item in history if len(item.record.y))

        # Chance is allowed for by the number of candidates.
        self._counts = counts = (signatures.information > 0).sum(axis=0)
        of_sensor = np.array([part == "sensor" for part, _ in self._sources])
        self._limits = np.where(
            of_sensor,
            chdtri(1, significance / max(counts[of_sensor].sum(), 1)),
            chdtri(1, self._side / max(counts[~of_sensor].sum(), 1)),
        )

    def diagnosis(self) -> Diagnosis | None:
        """Return the verdict, or None if chance explains the innovations."""
        unusual = [run for run in self._runs if run.by_habit < self._rarest]
        if frozen := [run.fault for run in unusual if run.by_rounding < self._rarest]:
            return self._frozen(frozen)
        if not (self._statistics >= self._limits).any():
            misfit = self._tests_fit and self._squares.excess(self._side)
            return self._unexplained() if misfit else None
        faults = self._best_of_each_source()
        fitting = [fault for fault in faults if fault.share >= self._significance * faults[0].share]
        if self._tests_fit and not self._fits(fitting):
            return self._unexplained()
        first = next((fault for fault in fitting if fault.part == "sensor"), fitting[0])
        # Rounding does not excuse the repeats of a sensor that is wrong as well.
        blamed = first.source if first.part == "sensor" else None
        if frozen := [run.fault for run in unusual if run.fault.source == blamed]:
            return self._frozen(frozen)
        others = [fault for fault in fitting if fault is not first]
        return self._described("ambiguous" if others else "named", [first, *others], faults)

    def _best_of_each_source(self) -> list[Fault]:
        """Return them with their shares, the likeliest first."""
        best: dict[tuple[str, str], Fault] = {}
        for i in np.argsort(-self._statistics.max(axis=0), kind="stable"):
            if self._counts[i] and self._sources[i] not in best:
                best[self._sources[i]] = self._fault(i)
        shares = softmax([fault.statistic / 2 for fault in best.values()]).tolist()
        return [f._replace(share=share) for f, share in zip(best.values(), shares, strict=True)]

    def _fault(self, i: int) -> Fault:
        signatures = self._signatures
        k = int(np.where(signatures.information[:, i] > 0, self._statistics[:, i], -1).argmax())
        (kind, source), item = signatures.faults[i], self._history[k]
        by_plant = PARTS[kind] != "sensor" and item.effects
        onset = by_plant.start if by_plant else item.record.time
        growth = self._history[-1].record.time - onset if kind == "drift" else 1.0
        information = float(signatures.information[k, i])
        estimate = float(signatures.scores[k, i]) / information
        size, size_sd = growth * estimate, growth / math.sqrt(information)
        rate = estimate if kind == "drift" else 0.0
        return Fault(kind, source, onset, size, size_sd, rate, float(self._statistics[k, i]), 0.0)

    def _fits(self, fitting: list[Fault]) -> bool:
        """Return whether faults of these sources account for the innovations."""
        signatures, chosen = self._signatures, [_place_of_largest(self._statistics)]
        explained, sources = fitting[0].statistic, {(f.part, f.source) for f in fitting}
        # Noise that was understated long before the fault does not count against it.
        scale = self._squares.least_scale(chosen[0][0] // 2)
        if not (self._statistics >= scale * self._limits).any():
            return False
        while True:
            residuals = signatures.left_by(chosen)
            statistics = signatures.statistics(signatures.backward_pass(residuals)[0])
            place = _place_of_largest(statistics)
            another = statistics[place] * (statistics[place] >= scale * self._limits.max())
            excess = Squares.of(self._history, residuals).excess(self._side, scale)
            if max(another, excess) <= _LEFT_OVER * explained:
                return True
            if not another or self._sources[place[1]] not in sources or len(chosen) == _MOST_STEPS:
                return False
            chosen.append(place)

    def _unexplained(self) -> Diagnosis:
        is_misfit = self._squares.excess(self._side) > 0
        suspects = [
            name
            for i, name in enumerate(self._sensors)
            if is_misfit and squares_without(self._history, i).look_sound(self._side)
        ]
        # A sensor that never moved has no habit to go by, so it counts as frozen only here.
        runs = [run for run in self._runs if run.fault.source in suspects]
        if frozen := [run.fault for run in runs if run.never_moved or run.by_habit < self._rarest]:
            return self._frozen(frozen)
        sensor = suspects[0] if len(suspects) == 1 else None
        nan, shares = math.nan, dict.fromkeys(self._sensors, 0.0)
        return Diagnosis(
            sensor, "unknown", nan, nan, nan, nan, nan, shares, "unexplained", (), self._tried()
        )

    def _frozen(self, faults: list[Fault]) -> Diagnosis:
        """Several can be frozen at once, as when a logger hangs. That is no ambiguity."""
        faults = [fault._replace(share=1 / len(faults)) for fault in faults]
        faults.sort(key=lambda fault: -fault.statistic)
        return self._described("named", faults, faults)

    def _described(self, verdict: str, candidates: list[Fault], faults: list[Fault]) -> Diagnosis:
        first, shares = candidates[0], dict.fromkeys(self._sensors, 0.0)
        shares |= {fault.source: fault.share for fault in faults if fault.part == "sensor"}
        return Diagnosis(
            sensor=first.source if first.part == "sensor" else None,
            kind=first.kind,
            onset=first.onset,
            size=first.size,
            size_sd=first.size_sd,
            rate=first.rate,
            statistic=first.statistic,
            shares=shares,
            verdict=verdict,
            candidates=tuple(candidates),
            tried=self._tried(),
        )

    def _tried(self) -> tuple[str, ...]:
        counted = zip(self._signatures.faults, self._counts, strict=True)
        kinds = {kind for (kind, _), count in counted if count}
        if any(item.record.z is not None for item in self._history):
            kinds.add("frozen")
        return tuple(kind for kind in PARTS if kind in kinds) + ("unknown",) * self._tests_fit


def _place_of_largest(table: Array) -> tuple[int, int]:
    return divmod(int(table.argmax()), table.shape[1])
