"""Output that any console can show."""

import codecs
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_HANDLER = "dnopt.spelt_out"
_IN_ASCII = {"≤": "<=", "≥": ">=", "×": "x", "±": "+/-", "–": "-", "−": "-", "€": "EUR", "Ω": "ohm", "²": "2"}


@contextmanager
def any_encoding() -> Iterator[None]:
    """What a stream cannot encode is spelt out or escaped. Windows redirects output in a legacy code page."""
    codecs.register_error(_HANDLER, _spelt_out)
    streams = [(one, one.errors) for one in (sys.stdout, sys.stderr) if isinstance(one, io.TextIOWrapper)]
    for stream, _ in streams:
        stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        for stream, errors in streams:
            stream.reconfigure(errors=errors)


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = "".join(_IN_ASCII.get(one, one) for one in error.object[error.start : error.end])
    return text.encode("ascii", "backslashreplace").decode(), error.end
