"""Reading a few typed lines, and the result in a form that a test can spell out."""

import io
import warnings

from mrest_plugin import read_log


def outcome(content, **options):
    """Return ``{channel: [(time, value), ...]}`` with dates as text, and the warning's text."""
    sources = content if isinstance(content, list) else [content]
    streams = [io.StringIO(one) if isinstance(one, str) else io.BytesIO(one) for one in sources]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log = read_log(streams, **options)
    series = {}
    for row in log.itertuples():
        time = row.time if isinstance(row.time, float) else row.time.isoformat(" ", "minutes")
        sign = "<" if row.below else ">" if getattr(row, "above", False) else ""
        series.setdefault(row.channel, []).append(
            (time, f"{sign}{row.value}" if sign else row.value)
        )
    return series, "".join(str(warning.message) for warning in caught)


def check(content, expected, warning="", **options):
    """The readings are as expected, and the warning has this text, or there is none."""
    series, message = outcome(content, **options)
    assert series == expected, series
    assert warning in message if warning else not message, message
