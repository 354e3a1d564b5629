"""Several series in one table: choosing one with `where=`, or naming each with `split=`."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ...core.errors import InputError
from ..names import fold, matches
from ..options import Options, as_tuple
from ..report import Report
from ..sources.table import Table
from .channels import Readings


def choose_rows(table: Table, options: Options) -> Table:
    """Keep the rows that `where=` asks for."""
    for key, wanted in options.where.items():
        if options.several and not matches(table.names, key):
            continue
        codes, labels = table.labels(table.locate("where", key))
        known = [_plain(label) for label in labels]
        for label in as_tuple(wanted):
            if _plain(label) not in known:
                raise InputError(
                    f"where= asks for {label!r} in {key!r}, which has {labels[:-1][:20]}"
                )
        chosen = np.isin(known, [_plain(label) for label in as_tuple(wanted)])
        table = replace(table, cells=table.cells[chosen[codes]])
    return table


def _plain(label: object) -> str:
    return fold(label).removesuffix(".0")


def split_series(table: Table, column: int, readings: Readings, report: Report) -> Readings:
    """Put each row's label in front of its channels' names."""
    codes, labels = table.labels(column)
    labels = [re.sub(r"^(\d+)\.0$", r"\1", label) for label in labels]
    unlabelled = np.array([not label for label in labels])[codes]
    lost = unlabelled & ~np.isnan(readings.values).all(axis=1)
    table.note(report, "left out rows with no label to split by", column, lost)
    return readings._replace(
        names=[f"{label} {name}" for label in labels for name in readings.names],
        codes=codes[:, None] * len(readings.names) + readings.codes,
        values=np.where(unlabelled[:, None], np.nan, readings.values),
        units={f"{a} {name}": unit for a in labels if a for name, unit in readings.units.items()},
    )
