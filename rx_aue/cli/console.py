"""Lets any text reach a console that is not UTF-8, such as cp1252 or ASCII."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "rx_aue.nearest_ascii"
# One character for one, so that tables stay in line.
_LOOKALIKES = dict(
    pair
    for fancy, plain in (
        ("▁▂▃▄▅▆▇█", "_.:-=+*#"),
        ("░▒▓●○■□·•", ".:#*o#o.*"),
        ("−–—─━│┃×", "-----||x"),  # noqa: RUF001
        ("≈≤≥→←↑↓▲▼", "~<>><^v^v"),
        ("σεµμ‘’“”", "seuu''\"\""),  # noqa: RUF001
    )
    for pair in zip(fancy, plain, strict=True)
) | {"±": "+/-"}
_FILE_NAME_BYTES = range(0xDC80, 0xDD00)  # how Python holds a byte that it could not decode


def _nearest_ascii(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if ord(character) in _FILE_NAME_BYTES:
        return bytes([ord(character) & 0xFF]), error.start + 1
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    unknown = "" if unicodedata.combining(character) else "?"
    return _LOOKALIKES.get(character) or bare or unknown, error.start + 1


def tolerate_any_console() -> None:
    codecs.register_error(_HANDLER, _nearest_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
