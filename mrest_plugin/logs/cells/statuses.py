"""What a historian's quality or a laboratory's qualifier says about a reading."""

from __future__ import annotations

import re
from collections.abc import Sequence
from enum import IntEnum

from ..names import phrase, words


class Verdict(IntEnum):
    GOOD = 0
    BELOW = 1
    ABOVE = 2
    BAD = 3
    UNKNOWN = 4


_SIGNS = {"<": Verdict.BELOW, "≤": Verdict.BELOW, ">": Verdict.ABOVE, "≥": Verdict.ABOVE}
_GOOD = re.compile(
    r"good.*|ok(?:ay)?|gut|bon|valid(?:ated)?|gültig|normal|final(?:i[sz]ed)?|approved|accepted"
    r"|authori[sz]ed|released|verified|reviewed|completed?|done|pass(?:ed)?|success(?:ful)?"
    r"|measured|reported|raw|no errors?|none"
)
# Also the words that a historian writes in place of a value.
_BAD = re.compile(
    r"\b(?:bad\w*|uncertain\w*|questionable|suspect|doubtful|invalid|ungültig|schlecht|not|nok"
    r"|err(?:or)?|fail\w*|fault\w*|reject\w*|cancel+ed|void|stale|offline|timeout|shutdown"
    r"|scan off|intf shut|pt created|configure|no (?:result|sample|data)|out of serv\w*"
    r"|(?:over|under) ?(?:range|flow)|disconnected|missing)\b"
)
_NOT_DETECTED = {"u", "nd", "n d", "bdl", "lt", "not detected"}
_TRUTH = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}


def is_sign(label: str) -> bool:
    return label.rstrip("=") in _SIGNS


def is_fault(label: str) -> bool:
    return bool(_BAD.search(phrase(label)))


def judge(labels: Sequence[str], name: str) -> list[Verdict]:
    """A verdict for each distinct label of the column with this name. An empty one is good."""
    codes = {label: _code(label) for label in labels}
    known = [code for code in codes.values() if code is not None]
    return [_verdict(label, codes[label], known, words(name)) for label in labels]


def _code(label: str) -> int | None:
    if re.fullmatch(r"-?\d+|0[xX][\da-fA-F]+", label):
        return int(label, 16 if "x" in label.lower() else 10) % 2**32
    return None


def _verdict(label: str, code: int | None, codes: list[int], name: list[str]) -> Verdict:
    if label in ("", "=", "-"):
        return Verdict.GOOD
    if label[0] in _SIGNS:
        return _SIGNS[label[0]]
    if label.lower() in _TRUTH and {"valid", "validity", "good", "questionable"} & set(name):
        return Verdict.GOOD if _TRUTH[label.lower()] != ("questionable" in name) else Verdict.BAD
    if code is not None:
        return _opc_verdict(code, codes)
    if "qualifier" in name and phrase(label) in _NOT_DETECTED:
        return Verdict.BELOW
    if _GOOD.fullmatch(phrase(label)):
        return Verdict.GOOD
    return Verdict.BAD if is_fault(label) else Verdict.UNKNOWN


def _opc_verdict(code: int, codes: list[int]) -> Verdict:
    """0 is bad in OPC DA and good in OPC UA, so the column's other codes must show which it is."""
    if any(other >> 30 and other < 0xC0000000 for other in codes):
        return Verdict.BAD if code >> 30 else Verdict.GOOD
    if any(192 <= other <= 195 or 216 <= other <= 219 for other in codes):
        return {3: Verdict.GOOD, 0: Verdict.BAD, 1: Verdict.BAD}.get(code >> 6, Verdict.UNKNOWN)
    return Verdict.UNKNOWN
