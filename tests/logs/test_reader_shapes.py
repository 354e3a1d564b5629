"""Known series in random combinations of shapes give those series or an error, and nothing else."""

import csv
import io
import random
from datetime import datetime, timedelta
from itertools import zip_longest

import pytest

from mrest_plugin import InputError
from tests.logs.reading import outcome

STAMPS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%y/%m/%d", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y"]
STATUSES = [("Good", "Bad"), ("192", "24"), ("OK", "Substituted"), ("0", "2147483648")]
UNITS = ["barg", "t/h", "°C", "%", "mS/cm"]


class Export:
    """Two or three series of a few readings, and one random way to write them."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.arrangement = rng.choice(
            [self.wide, self.long, self.paired, self.stacked, self.vessels]
        )
        self.stamp = rng.choice([*STAMPS, None])
        self.decimal, self.delimiter = rng.choice([".,", ".;", ",;", ".\t", ",\t"])
        self.status = rng.choice([None, None, *STATUSES])
        self.unit_in = rng.choice([None, "row", "cell"])
        self.code = rng.choice(["", "NA", "-999"])
        self.step = rng.choice([1, -1])
        start = datetime(2015, 1, 1) + timedelta(days=rng.randrange(3000), hours=rng.randrange(24))
        # At least a day passes: the rows of one day cannot show where a short year stands.
        period, count = timedelta(hours=rng.choice([5, 8, 24, 170])), rng.randint(6, 14)
        own_clocks = self.arrangement != self.wide and rng.random() < 0.5
        self.units, self.series = {}, {}
        for i, name in enumerate(["TI7", "FI8", "AI9"][: rng.randint(2, 3)]):
            first = start + own_clocks * timedelta(minutes=15 * i)
            length = count - (self.arrangement != self.wide) * rng.randint(0, 1) * (i > 0)
            times = [first + k * period for k in range(length)]
            if self.stamp is None:
                times = [(time - start) / timedelta(hours=1) for time in times]
            # None is a gap, and a negative number a reading that is marked as bad.
            kinds = [1, 1, *rng.choices([1, 1, 1, None, -1 if self.status else 1], k=length - 2)]
            kinds[1] = -1 if self.status else 1
            values = [kind and kind * (5000 * i + rng.randint(100, 999)) / 100 for kind in kinds]
            self.series[name] = list(zip(times, values, strict=True))[:: self.step]
            self.units[name] = rng.choice(UNITS)

    def expected(self):
        return {
            name: sorted(
                (time if self.stamp is None else f"{time:%Y-%m-%d %H:%M}", value)
                for time, value in readings
                if value and value > 0
            )
            for name, readings in self.series.items()
        }

    def number(self, number):
        return repr(number).replace(".", self.decimal)

    def time(self, time):
        return self.number(time) if self.stamp is None else f"{time:{self.stamp} %H:%M}"

    def cells(self, name, value):
        cell = self.code if value is None else self.number(abs(value))
        cell += f" {self.units[name]}" if value and self.unit_in == "cell" else ""
        return [cell, self.status[(value or 0) < 0]] if self.status else [cell]

    def block(self, names, title=None):
        """The rows of a wide table of these series, which share their times."""
        flag = bool(self.status)
        header, units = ["Time"], [""]
        for name in names:
            header += [title or name, *["Quality"] * flag]
            units += [self.units[name], *[""] * flag]
        rows = [header, units] if self.unit_in == "row" else [header]
        for k, (time, _) in enumerate(self.series[names[0]]):
            cells = (cell for name in names for cell in self.cells(name, self.series[name][k][1]))
            rows.append([self.time(time), *cells])
        return rows

    def wide(self):
        return self.block(list(self.series)), {}

    def paired(self):
        blocks = [self.block([name]) for name in self.series]
        empty = [""] * len(blocks[0][0])
        rows = zip_longest(*blocks, fillvalue=empty)
        return [[cell for part in row for cell in part] for row in rows], {}

    def stacked(self):
        title = self.rng.choice([None, None, "Level"])
        between = self.rng.choice([[], [[]], [[], ["Next unit"]]])
        return [row for name in self.series for row in self.block([name], title) + between], {}

    def labelled(self, label, value):
        rows = [
            (time, [name, self.time(time), *self.cells(name, number)])
            for name, readings in self.series.items()
            for time, number in readings
        ]
        if self.rng.random() < 0.5:
            rows.sort(key=lambda row: row[0], reverse=self.step < 0)
        return [[label, "Time", value, *["Quality"] * bool(self.status)], *(row for _, row in rows)]

    def long(self):
        names = self.rng.choice([("Tag", "Value"), ("Series", "Value"), ("Messstelle", "Value")])
        return self.labelled(*names), {}

    def vessels(self):
        options = self.rng.choice([{}, {"channel": "Vessel", "value": "Level"}])
        return self.labelled("Vessel", "Level"), options

    def write(self):
        rows, options = self.arrangement()
        titles = self.rng.choice(
            [[], [["Plant export"], []], [["Rate", "10"], ["Axis", "Time"], []]]
        )
        text = io.StringIO()
        quoting = self.rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
        csv.writer(text, delimiter=self.delimiter, quoting=quoting).writerows(titles + rows)
        return text.getvalue(), options | {"missing": -999}


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_the_result_is_the_table_or_an_error(first):
    read = 0
    for seed in range(first, first + 100):
        export = Export(seed)
        text, options = export.write()
        try:
            series, _ = outcome(text, **options)
        except InputError:
            continue
        assert series == export.expected(), f"seed {seed}:\n{text}"
        read += 1
    assert read >= 55  # so that refusing everything does not pass
