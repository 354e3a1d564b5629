"""From the bytes of a text file to UTF-8."""

from __future__ import annotations

import codecs
import re
from contextlib import suppress

from ...core.errors import InputError
from ..report import Report

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257"]
_CODE_PAGES = [*_LATIN, "cp850", "cp1251", "cp1253", "cp1255", "cp1256", "cp866"]
_CODE_PAGES += ["cp932", "cp949", "big5hkscs", "gb18030"]
# As in units and punctuation: at most two together, and few kinds inside a word.
_SYMBOLS = re.compile(
    r"(?<![^\0-\x7f])(?!(?<=[A-Za-z]{2})[²³£\u201a-\u201e][a-zà-ÿ])"
    r"(?:Ø\b|[°µ²³±·‰€£§ºª®™\xa0\u2013\u2014\u2018-\u201e]){1,2}"
)
# German, French, Spanish, Portuguese, Italian and the Nordic languages.
_ALPHABETS = ("äöüßé", "àâçéèêëîïôùûüœ", "áéíñóúü", "áàâãçéêíóôõú", "àèéìòù", "åäöæøé")
_OTHER_FORMATS = {
    rb"\x1f\x8b": "compressed; unpack it, or pass gzip.open(path)",
    rb"%PDF": "a PDF; export the table as CSV or .xlsx",
    rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html|table)": "XML or HTML; save it as CSV",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON; pass a DataFrame, as from pandas.read_json(path)",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def to_utf8(content: bytes | str, encoding: str | None, report: Report) -> bytes:
    """Return the text in UTF-8 with no byte-order mark."""
    if isinstance(content, bytes):
        for start, advice in _OTHER_FORMATS.items():
            if re.match(start, content):
                raise InputError(f"the file is {advice}")
        if encoding is None and content.isascii() and b"\0" not in content:
            return content.rstrip(b"\x1a")  # the end-of-file mark of DOS
        try:
            content = content.decode(encoding) if encoding else _decode(content, report)
        except (UnicodeError, LookupError) as error:
            raise InputError(f"cannot decode it ({error}); pass encoding=") from None
    content = content.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in content:
        raise InputError("it holds NUL characters, so it is damaged or is not a text file")
    return content.encode()


def _decode(content: bytes, report: Report) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding)
    head = content[:4096].rstrip(b"\0")
    if head.count(0) > len(head) // 5:
        little_endian = head[1::2].count(0) > head[::2].count(0)
        return content.decode("utf-16-le" if little_endian else "utf-16-be")
    text = content.decode(errors="surrogateescape")
    if not _STRAY_BYTE.search(text):
        return text
    # No number depends on what follows, but the spelling of a name may.
    if len(content) - len(text) > 2 * len(_STRAY_BYTE.findall(text)):
        report.note("decoded as UTF-8, with stray bytes as cp1252", warn=False)
        return _STRAY_BYTE.sub(lambda byte: _as_western(bytes([ord(byte[0]) & 0xFF])), text)
    encoding, doubtful = _guess_code_page(content)
    report.note(f"decoded as {encoding}; encoding= overrides that", warn=doubtful)
    return content.decode(encoding)


def _guess_code_page(content: bytes) -> tuple[str, bool]:
    """Western European, unless the words look wrong in it. Also return whether there is doubt."""
    cells = re.split(rb"[\t\r\n;,]", _from_first_accent(content))
    sample = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    # Units and a few accented words are too short for statistics, which would guess at random.
    western = _SYMBOLS.sub(" ", _as_western(sample))
    letters = {letter.lower() for letter in western if not letter.isascii()}
    one_language = any(letters <= set(alphabet) for alphabet in _ALPHABETS)
    if re.search(r"(?<![^\W\d_])ø[CF]\b", western):  # where DOS has its degree sign
        return "cp850", True
    if not one_language or re.search(r"[^\0-\x7f]{3}", western):
        return _likeliest(sample, content, _CODE_PAGES), True
    if letters <= set(_ALPHABETS[0]):  # the same in all Latin code pages
        return "cp1252", False
    rival = _likeliest(sample, content, _LATIN)
    # Where Polish has the common ś, French has the rare œ.
    return rival if "œ" in letters else "cp1252", rival != "cp1252"


def _from_first_accent(content: bytes) -> bytes:
    first = re.search(rb"[\x80-\xff]", content)
    start = max(first.start() - 100, 0) if first else 0
    return content[start : start + 65536].rsplit(b"\n", len(content) > start + 65536)[0]


def _likeliest(sample: bytes, content: bytes, code_pages: list[str]) -> str:
    """The code page in which the sample reads best, of those that can decode all the content."""
    from chardet import detect_all

    guesses = detect_all(sample, ignore_threshold=True, include_encodings=code_pages)
    encodings = [codecs.lookup(guess["encoding"]).name for guess in guesses if guess["encoding"]]
    encodings.sort(key=lambda encoding: "°C" not in sample.decode(encoding, errors="replace"))
    for encoding in encodings:
        with suppress(UnicodeError):
            content.decode(encoding)
            text = sample.decode(encoding)
            # Names have no box drawing, and Korean ones no Chinese characters.
            korean = encoding in ("cp949", "euc_kr")
            if re.search("[\u2500-\u25ff]" + "|[\u4e00-\u9fff]" * korean, text):
                continue
            return "cp1252" if text == _as_western(sample) else encoding
    return "cp1252"


def _as_western(sample: bytes) -> str:
    return sample.decode("cp1252", errors="replace")
