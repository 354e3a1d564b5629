"""One table, and the ways in which it can be saved."""

import csv
import io
from dataclasses import dataclass
from datetime import datetime

import pandas as pd
from openpyxl import Workbook

from mrest_plugin import Below

NAMES = ["Temp °C", "glucose", "Dichte ä"]
ROWS = [
    (datetime(2020, 11, 30, 10, 16), [31.905, 2.83, 1.25]),
    (datetime(2020, 11, 30, 13, 53, 30), [32.0, None, -1.5e-5]),
    (datetime(2020, 12, 1), [None, Below(0.4), 1234.5]),
    (datetime(2020, 12, 1, 8, 36), [30.5, 0.0, None]),
]


def expected_log(names=NAMES, rows=ROWS):
    records = [
        (time, name, cell.limit if isinstance(cell, Below) else cell, isinstance(cell, Below))
        for time, cells in rows
        for name, cell in zip(names, cells, strict=True)
        if cell is not None
    ]
    log = pd.DataFrame(records, columns=["time", "channel", "value", "below"])
    if log["time"].dtype.kind == "M":
        log["time"] = log["time"].dt.as_unit("us")
    return log.assign(arrival=log["time"].where(log["time"].isna()))


@dataclass
class Form:
    encoding: str = "utf-8"
    delimiter: str = ","
    decimal: str = "."
    stamp: str = "%Y-%m-%d %H:%M:%S"  # a | splits it into two columns
    newline: str = "\n"
    gap: str = ""
    pad: str = ""
    case: object = str
    title: bool = False
    units: bool = False
    empty_rows: bool = False
    quoted: bool = False
    long: bool = False
    xlsx: bool = False

    def cell(self, value):
        if value is None:
            return self.gap
        if isinstance(value, Below):
            return f"< {self.cell(value.limit)}"
        return value if self.xlsx else repr(value).replace(".", self.decimal)

    def time_cells(self, time):
        if not isinstance(time, datetime):
            return [self.cell(time)]
        if self.xlsx:
            return [time.date(), time.time()] if "|" in self.stamp else [time]
        return time.strftime(self.stamp).split("|")

    def table(self, names, rows):
        clock = ["Date", "Time"][-len(self.time_cells(rows[0][0])) :]
        if self.long:
            header = [self.case(name) for name in [*clock, "Tag", "Value"]]
            body = [
                [*self.time_cells(time), name, self.cell(cells[i])]
                for i, name in enumerate(names)
                for time, cells in rows
            ]
        else:
            header = [*map(self.case, clock), *names]
            body = [[*self.time_cells(time), *map(self.cell, cells)] for time, cells in rows]
        top = [["Export of reactor 7"], ["Printed", "2021-01-15"], []] if self.title else []
        units = [[""] * len(clock) + ["(g/L)"] * (len(header) - len(clock))] if self.units else []
        if self.empty_rows:
            body = [[], body[0], [""] * len(header), *body[1:], []]
        return [*top, header, *units, *body]

    def save(self, names=NAMES, rows=ROWS):
        table = [
            [f"{self.pad}{cell}{self.pad}" if isinstance(cell, str) else cell for cell in row]
            for row in self.table(names, rows)
        ]
        if self.xlsx:
            book, content = Workbook(), io.BytesIO()
            for row in table:
                book.active.append(row)
            book.save(content)
            return content.getvalue()
        text = io.StringIO()
        quoting = csv.QUOTE_ALL if self.quoted else csv.QUOTE_MINIMAL
        csv.writer(
            text, delimiter=self.delimiter, lineterminator=self.newline, quoting=quoting
        ).writerows(table)
        return text.getvalue().encode(self.encoding)


CHOICES = {
    "encoding": ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"],
    "delimiter": [",", ";", "\t", "|"],
    "decimal": [".", ","],
    "stamp": [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y/%m/%d %H:%M:%S",
        "%Y%m%dT%H%M%S",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%A, %B %d, %Y %H:%M:%S",
        "%d.%m.%y|%H:%M:%S",
        "%m/%d/%Y|%I:%M:%S %p",
    ],
    "newline": ["\n", "\r\n", "\r"],
    "gap": ["", "NA", "n/a", "Bad", "BAD", "bAd", "#N/A", "-"],
    "pad": ["", "  "],
    "case": [str, str.upper, str.lower],
    **{flag: [False, True] for flag in ("title", "units", "empty_rows", "quoted", "long", "xlsx")},
}
