"""Fault detection from an estimator's innovations."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from ...core import checkpoint
from ...core.checks import Array, as_count, as_number
from ...core.errors import InputError
from ...core.readings import Innovation
from ...running.drivers import driver_for
from ...running.drivers.protocol import Driver, Effects
from .cusum import cusum_limit, mean_run_length
from .diagnosis import Diagnosis
from .evidence import Evidence
from .isolation import Isolation

_ALMOST_ONE = 1 - 1e-6
_SAVED_RECORDS = (Innovation, Effects)


@dataclass(frozen=True)
class FaultReport:
    """The two tests at one innovation record. Each index has its limit at 1.

    Attributes
    ----------
    time : float
        The time of the record.
    index : float
        The chi-square statistic over its limit, or 0 if the record holds no ordinary reading.
    dof : int
        Its degrees of freedom.
    drift_indices : dict
        Each sensor's cumulative sum over its limit.
    """

    time: float
    index: float
    dof: int
    drift_indices: dict[str, float]

    @property
    def alarm(self) -> bool:
        """Whether the chi-square test alarms."""
        return self.index >= 1

    @property
    def drift_index(self) -> float:
        """The largest of `drift_indices`."""
        return max(self.drift_indices.values())

    @property
    def drift_alarm(self) -> bool:
        """Whether the cumulative test alarms."""
        return self.drift_index >= 1


class _Tested(NamedTuple):
    evidence: Evidence
    sums: Array  # upward and downward, by sensor
    report: FaultReport


class FaultDetector:
    """Detect and name faults from the innovations of any of this package's estimators.

    With sound sensors and a right model the innovations y are white, with covariance S. Then

    - y' inv(S) y is chi-square, with a degree of freedom for each reading that is present;
    - a' inv(S) y / sqrt(a' inv(S) a) is standard normal, where a marks the entries of one sensor.
      An upward and a downward cumulative sum of it find faults that are too small for one record.

    Readings that a gate refused count as evidence. Those beyond a limit do not.

    Parameters
    ----------
    channels : sequence of str
        The sensors to watch for drift and to suspect, usually the estimator's `channels`.
    significance : float
        The chi-square test's chance of a false alarm at each record. It also bounds the chance
        that one call of `isolate` blames a sound sensor. A fault is ruled out if it is less likely
        than this share of the likeliest.
    drift_significance : float
        The cumulative test's rate of false alarms a record, all sensors together: one over the
        mean number of records before the first. It is lower if some records lack some sensors.
    drift_shift : float
        The offset that the cumulative test finds soonest, in standard deviations of its score.
    window : int
        The number of records that are kept. It bounds how far back an onset can be found, and
        how far back a late reading can revise the tests.

    Examples
    --------
    >>> detector = FaultDetector(kf.channels)
    >>> kf.update(z)
    >>> report = detector.update(kf)
    >>> if report.alarm or report.drift_alarm:
    ...     diagnosis = detector.isolate()
    """

    def __init__(
        self,
        channels: Sequence[str],
        *,
        significance: float = 0.01,
        drift_significance: float = 1e-6,
        drift_shift: float = 0.5,
        window: int = 1000,
    ) -> None:
        names = tuple(channels) if np.iterable(channels) and not isinstance(channels, str) else ()
        if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
            raise InputError(f"channels must be a list of distinct names, got {channels!r}")
        self._channels = names
        self._significance = _as_chance("significance", significance, 1.0)
        self._slack = as_number("drift_shift", drift_shift, minimum=0, above=True) / 2
        sums = 2 * len(names)
        highest = min(1.0, sums / mean_run_length(0.0, self._slack))
        rate = _as_chance("drift_significance", drift_significance, highest)
        self._drift_limit = cusum_limit(sums / rate, self._slack)
        self._window = as_count("window", window, minimum=1)
        self._kept: deque[_Tested] = deque()
        self._closed_until = -math.inf
        self._closed_sums = np.zeros((2, len(names)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _kept=state["_kept"].copy())  # even a shallow copy is independent

    @property
    def reports(self) -> list[FaultReport]:
        """The reports on the kept records, oldest first."""
        return [tested.report for tested in self._kept]

    def update(self, source: Any, *, since: float | None = None) -> FaultReport:
        """Test new innovations, and test again those that a late reading has changed.

        Parameters
        ----------
        source : estimator, Innovation or sequence of Innovation
            An estimator is asked for what is new since the last call, and for all that has
            changed. Records are given oldest first, and replace those kept for the span of
            time that they cover. Records from before the window, or before a `reset`, are skipped.
        since : float, optional
            All that is kept from this time on is replaced. Give the earliest sample time after
            `retract`, or after late readings that leave the newest innovations as they were.

        Returns
        -------
        FaultReport
            The report on the newest record.
        """
        start = None if since is None else as_number("since", since)
        from_estimator = not isinstance(source, Innovation) and not np.iterable(source)
        if from_estimator:
            driver = _driver_of(source)
            if start is not None:  # a reading may belong to a step before its sample time
                start -= _ALMOST_ONE * driver.dt
            unseen = self._unseen_from(driver) if start is None else start
            source = driver.innovations(unseen, linearised=True)
        records = [r for r in _as_records(source) if r.time > self._closed_until]
        effects = driver.fault_effects(records) if from_estimator else [None] * len(records)
        fresh = [Evidence.of(r, self._channels, e) for r, e in zip(records, effects, strict=True)]
        first = records[0].time if records else math.inf
        last = records[-1].time if records and start is None and not from_estimator else math.inf
        self._replace(first if start is None else min(first, start), last, fresh)
        if self._kept:
            return self._kept[-1].report
        return FaultReport(math.nan, 0.0, 0, dict.fromkeys(self._channels, 0.0))

    def _unseen_from(self, driver: Driver) -> float | None:
        changed = self._changed_from(driver) if self._kept else self._closed_until
        start = min(changed, driver.last_sample_time())
        return start if math.isfinite(start) else None

    def _changed_from(self, driver: Driver) -> float:
        """Return the time of the oldest record that has changed, or else that of the newest.

        A late reading changes the innovations after it, so look back until they are as they were.
        """
        kept, reach = self._kept, 1
        while True:
            since = kept[-min(reach, len(kept))].report.time
            now = driver.innovations(since)
            oldest = now[0].time if now else math.inf  # the estimator may have forgotten more
            differing = set(map(_fingerprint, now)) ^ set(map(_fingerprint, self._since(oldest)))
            changed = min((time for time, _ in differing), default=math.inf)
            if changed > since or reach >= len(kept):
                return min(changed, kept[-1].report.time)
            reach *= 2

    def _since(self, time: float) -> Iterator[Innovation]:
        newest_first = (tested.evidence.record for tested in reversed(self._kept))
        return takewhile(lambda record: record.time >= time, newest_first)

    def _replace(self, first: float, last: float, fresh: list[Evidence]) -> None:
        kept = self._kept
        standing = len(kept)
        while standing and kept[standing - 1].report.time >= first:
            standing -= 1
        later = [kept[i].evidence for i in range(standing, len(kept)) if kept[i].report.time > last]
        sums = kept[standing - 1].sums if standing else self._closed_sums
        tested = self._tested(fresh + later, sums)

        while len(kept) > standing:
            kept.pop()
        kept.extend(tested)
        # Records of one instant leave together, since they are replaced together.
        while kept and (len(kept) > self._window or kept[0].report.time == self._closed_until):
            if kept[0].report.time == kept[-1].report.time:
                break
            _, self._closed_sums, report = kept.popleft()
            self._closed_until = report.time

    def _tested(self, history: list[Evidence], sums: Array) -> list[_Tested]:
        tested = []
        for evidence in history:
            tested.append(self._test(evidence, sums))
            sums = tested[-1].sums
        return tested

    def _test(self, evidence: Evidence, sums: Array) -> _Tested:
        record, used, y, weight, membership, _ = evidence
        marks, weighted = membership[used], weight @ y
        variances = (marks * (weight @ marks)).sum(axis=0)
        read = variances > 0
        scores = weighted @ marks / np.sqrt(np.where(read, variances, 1.0))
        sums = np.maximum(sums + np.array([scores, -scores]) - self._slack * read, 0.0)
        index = float(y @ weighted / chdtri(len(y), self._significance)) if len(y) else 0.0
        drift = (sums.max(axis=0) / self._drift_limit).tolist()
        report = FaultReport(
            record.time, index, len(y), dict(zip(self._channels, drift, strict=True))
        )
        return _Tested(evidence, sums, report)

    def isolate(self) -> Diagnosis | None:
        """Name the faulty sensor, actuator or state, and estimate the fault's size and onset.

        Each kind of fault is tried from every kept record on, allowing for the part of it that the
        estimator has absorbed. Actuator and process faults need `update` to have been given the
        estimator itself. The result's `tried` lists what the records allowed.

        Returns
        -------
        Diagnosis or None
            None if chance explains the innovations.
        """
        history = [tested.evidence for tested in self._kept]
        if not history:
            return None
        return Isolation(history, self._channels, self._significance).diagnosis()

    def reset(self) -> None:
        """Forget all records so far and clear the cumulative sums, as after a repair."""
        if self._kept:
            self._closed_until = self._kept[-1].report.time
        self._kept.clear()
        self._closed_sums = np.zeros_like(self._closed_sums)

    def save_state(self, path: checkpoint.FilePath) -> None:
        """Write all that is needed to carry on exactly to one ``.npz`` file, atomically."""
        records = [(tested.evidence.record, tested.evidence.effects) for tested in self._kept]
        state = records, self._closed_until, self._closed_sums
        checkpoint.save(path, self._configuration(), state, records=_SAVED_RECORDS)

    def load_state(self, path: checkpoint.FilePath) -> None:
        """Carry on from a file that a detector with the same arguments saved.

        Raises
        ------
        CheckpointError
            If the file is damaged or of another configuration. The detector is then as it was.
        """
        state = checkpoint.load(path, self._configuration(), records=_SAVED_RECORDS)
        with checkpoint.reading(path):
            records, closed_until, closed_sums = state
            closed_until, closed_sums = float(closed_until), closed_sums.reshape(2, -1)
            history = [Evidence.of(record, self._channels, effects) for record, effects in records]
            kept = deque(self._tested(history, closed_sums))
        self._kept, self._closed_until, self._closed_sums = kept, closed_until, closed_sums

    def _configuration(self) -> dict[str, Any]:
        return {
            "kind": "fault detector",
            "channels": self._channels,
            "significance": self._significance,
            "drift_shift": 2 * self._slack,
            "the limit for drift_significance": round(self._drift_limit, 4),
            "window": self._window,
        }


def _fingerprint(record: Innovation) -> tuple[float, tuple[float, ...]]:
    """Return the time and what the tests see of a record, but for rounding."""
    variances = np.maximum(record.S.diagonal(), 1e-300)
    seen = np.append(record.y / np.sqrt(variances), np.log(variances))
    return record.time, tuple(seen.round(7).tolist())


def _as_chance(name: str, value: Any, highest: float) -> float:
    chance = as_number(name, value)
    if not 0 < chance < highest:
        raise InputError(f"{name} must lie between 0 and {highest:.3g}, got {chance:g}")
    return chance


def _driver_of(source: Any) -> Driver:
    try:
        return driver_for(source)
    except InputError as error:
        raise InputError(
            f"source must be an estimator or its innovation records, got {source!r:.80}: {error}"
        ) from None


def _as_records(source: Any) -> list[Innovation]:
    records = [source] if isinstance(source, Innovation) else list(source)
    for i, record in enumerate(records):
        if not isinstance(record, Innovation):
            raise InputError(
                f"source must be an estimator or its innovation records, got {source!r:.80}"
            )
        if i and record.time < records[i - 1].time:
            raise InputError(
                f"source must be in order of time, got {record.time:g} "
                f"after {records[i - 1].time:g}"
            )
    return records
