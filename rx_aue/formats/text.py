"""The one place where text is decoded, made safe to show, and saved."""

import codecs
import json
from pathlib import Path
from typing import Any

from rx_aue.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes, name: str) -> str:
    """UTF-8, or what a byte-order mark says, with any line ending.

    Letters from a legacy code page become U+FFFD, since they are mostly in comments and
    descriptions. A caller that uses such text must check.
    """
    encoding = next((code for mark, code in _MARKS if data.startswith(mark)), "utf-8-sig")
    text = data.decode(encoding, "replace")
    if "\0" in text:
        raise InputError(f"{name} is not UTF-8 text; save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_json_object(data: bytes | str, name: str) -> dict[str, Any]:
    text = data if isinstance(data, str) else decode_text(data, name)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "; it is not UTF-8 either, so save it as that" if "\ufffd" in text else ""
        raise InputError(f"{name} is not valid JSON: {error}{hint}") from None
    if not isinstance(document, dict):
        raise InputError(f"{name} must hold a JSON object")
    return document


def replace_file(path: Path, text: str) -> None:
    """Write so that a reader, or a kill, finds the old file or the new one but never half."""
    draft = path.with_name(f".{path.name}.tmp")
    try:
        draft.write_text(text, encoding="utf-8", newline="\n")
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def plain_text(text: str) -> str:
    """Spell out whatever a terminal or a parser could take for a command."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
