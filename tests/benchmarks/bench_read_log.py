"""A million rows through `read_log`, beside a `pandas.read_csv` that is told the format."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from mrest_plugin import MrestWarning, read_log
from tests.benchmarks.timing import take_turns

ROWS = 1_000_000


def cases():
    """Yield a name, the file's text, and the options that pandas needs for it."""
    rng = np.random.default_rng(0)
    pool = np.char.mod("%.3f", rng.normal(300, 30, 50_000)).astype(object)
    a, b, c = (rng.choice(pool, ROWS) for _ in range(3))
    days = pd.date_range("2024-01-13", periods=ROWS // 86400 + 1)
    clock = np.array(
        [f" {s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in range(86400)], object
    )

    def stamps(layout):
        return np.add.outer(days.strftime(layout).to_numpy(object), clock).ravel()[:ROWS]

    def text(header, *columns, delimiter=","):
        return "\n".join([header, *map(delimiter.join, zip(*columns, strict=True))])

    yield "wide, numeric time", text("time,a,b,c", map(str, range(ROWS)), a, b, c), {}
    iso = stamps("%Y-%m-%d")
    dates = {"parse_dates": ["time"], "date_format": "ISO8601"}
    yield "wide, ISO dates", text("time,a,b,c", iso, a, b, c), dates
    dirty = np.where(rng.random(ROWS) < 0.01, rng.choice(["Bad", "< 0.4"], ROWS), a)
    long = text(
        "time,tag,value", iso, rng.choice(["TI101", "FI102", "AI103"], ROWS).tolist(), dirty
    )
    yield "long, with Bad and < 0.4", long, dates | {"na_values": ["Bad"], "low_memory": False}
    quality = np.where(rng.random(ROWS) < 0.01, "24", "192").tolist()
    phase = np.repeat(["fill", "batch", "feed", "drain"], ROWS // 4).tolist()
    yield (
        "wide, with quality and text",
        text("time,a,b,phase,quality", iso, a, b, phase, quality),
        dates,
    )
    european = text("time;a;b;c", stamps("%d/%m/%Y"), a, b, c, delimiter=";").replace(".", ",")
    options = {"sep": ";", "decimal": ",", "date_format": "%d/%m/%Y %H:%M:%S"}
    yield "wide, day first, decimal commas", european, dates | options


def main():
    warnings.simplefilter("ignore", MrestWarning)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for name, text, options in cases():
            path.write_text(text)
            contenders = {
                "pandas": lambda _, options=options: pd.read_csv(path, **options),
                "ours": lambda _: read_log(path),
            }
            seconds = {k: np.median(v) for k, v in take_turns(contenders, 6, warm_up=1).items()}
            print(
                f"{name:<34} read_csv {seconds['pandas']:5.2f} s  read_log {seconds['ours']:5.2f} s"
                f"  ratio {seconds['ours'] / seconds['pandas']:4.2f}",
                flush=True,
            )
