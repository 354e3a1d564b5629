"""What the names of columns usually mean."""

import re
import unicodedata

# The best first.
TIME_WORDS = (
    *("time", "timestamp", "datetime", "date", "zeit", "uhrzeit", "datum", "temps", "tiempo"),
    *("elapsed", "ts", "t", "age", "hours", "hour", "minutes", "seconds", "days", "day", "step"),
)
ARRIVAL = {"arrival", "arrival time", "arrived", "arrived at", "available at"}
CHANNEL = (
    *("channel", "tag", "tagname", "tag name", "variable", "parameter", "analyte", "signal"),
    *("sensor", "assay", "test", "measurement", "name"),
)
VALUE = ("value", "result", "reading", "val", "wert")
QUALITY = ("quality", "status")
UNIT = ("unit", "units", "uom")


def trim(name: object) -> str:
    """A name on one line, without padding, and with accents in their composed form."""
    return unicodedata.normalize("NFC", re.sub(r"\s*[\r\n]\s*", " ", str(name).strip()))


def fold(name: object) -> str:
    """A name without letter case and padding."""
    return " ".join(trim(name).casefold().split())


def words(name: str) -> list[str]:
    """The words of a name, without its unit."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", re.sub(r"[(\[].*", "", name))
    return re.findall(r"[^\W_]+", name.casefold())


def phrase(name: str) -> str:
    return " ".join(words(name))
