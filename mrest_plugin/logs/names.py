"""What the names of columns usually mean."""

import re
import unicodedata
from collections.abc import Sequence
from numbers import Integral
from typing import Any

# In each tuple the best comes first.
TIME_WORDS = (
    *("time", "timestamp", "datetime", "date", "zeit", "uhrzeit", "datum", "temps", "tiempo"),
    *("elapsed", "ts", "t", "age", "hours", "hour", "minutes", "seconds", "days", "day", "step"),
    *(
        "timepoint",
        "stamp",
        "eft",
        "zeitstempel",
        "zeitpunkt",
        "prozesszeit",
        "horodatage",
        "heure",
    ),
    *("fecha", "hora", "tempo", "tijd", "tid", "czas", "čas", "время", "时间", "時間", "時刻"),
)
ARRIVAL = {"arrival", "arrival time", "arrived", "arrived at", "available at"}
CHANNEL = (
    *("channel", "tag", "tagname", "tag name", "variable", "parameter", "analyte", "signal"),
    *("sensor", "assay", "test", "field", "measurement", "name", "series", "metric", "var name"),
    *("varname", "variable name", "parameter name", "channel name", "signal name", "sensor name"),
    *("test name", "point name", "tag path", "tagpath", "tag id", "item id", "entity id"),
    "data source",
)
VALUE = (
    *("value", "result", "reading", "val", "wert", "var value", "varvalue", "tag value"),
    *("result value", "measured value", "messwert", "valeur", "valor"),
)
UNIT = ("unit", "units", "uom")

# These are searched for in a name's `phrase`.
FLAG = re.compile(
    r"\w*(?:qualit|qualifier|status|flag|validity)\w*(?: code| detail)?"
    r"|\b(?:qc|qa|(?:is )?valid|(?:is )?good|questionable|remark cd|cd$)\b"
)
SERIES = re.compile(
    r"(?:\w*rea[ck]tor|vessel|ferment[eo]r|tank|flask|site|station|batch|run|channel|tag"
    r"|variable|parameter|analyte|sensor|series)(?: ?(?:id|name|no|nr|number|code|unit))?"
)
SAMPLED = re.compile(r"sampl|collect|drawn|taken|probenahme")
OTHER_EVENT = re.compile(
    r"report|receiv|analy[sz]|result|approv|releas|enter|modif|print|export|upload|expir|calib"
)
_TIME = re.compile(r"time(?:stamp)?\d*\b|\bdate\b|zeit\b|datum\b")


def trim(name: object) -> str:
    """A name on one line, without padding, and with accents in their composed form."""
    return unicodedata.normalize("NFC", re.sub(r"\s*[\r\n]\s*", " ", str(name).strip()))


def fold(name: object) -> str:
    """A name without letter case and padding."""
    return " ".join(trim(name).casefold().split())


def words(name: str) -> list[str]:
    """The words of a name, without its unit."""
    name = unicodedata.normalize("NFKC", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", re.sub(r"[(\[].*", "", name))
    return re.findall(r"[^\W_]+", name.casefold())


def phrase(name: str) -> str:
    return " ".join(words(name))


def is_plain_time(name: str) -> bool:
    """Whether a name says "time" and nothing else. LabVIEW calls it X_Value."""
    parts = words(name)
    return parts == ["x", "value"] or (bool(parts) and all(part in TIME_WORDS for part in parts))


def mentions_time(name: str) -> bool:
    return is_plain_time(name) or bool(_TIME.search(phrase(name)))


def matches(names: Sequence[str], wanted: Any) -> list[int]:
    """Positions of a column given by position, by exact name, or else in any letter case."""
    if isinstance(wanted, Integral):
        return [int(wanted)] if 0 <= int(wanted) < len(names) else []
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if fold(name) == fold(wanted)]
