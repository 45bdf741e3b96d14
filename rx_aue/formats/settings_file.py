"""The TOML settings file, whose keys are the flags' names."""

import difflib
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from rx_aue.errors import SettingsError
from rx_aue.formats.settings_keys import KEYS, TABLES
from rx_aue.formats.text import decode_text

DISPLACES = {
    "window": ("forget",),
    "forget": ("window",),
    "cfo_max": ("cfo_max_hz",),
    "cfo_max_hz": ("cfo_max",),
    "period": ("pilot_tag",),
    "pilot_tag": ("period",),
    "users": ("activity", "schedule"),
    "activity": ("schedule",),
    "schedule": ("activity",),
    "calibration": ("noise_var", "user_power"),
    "population": ("sequences",),
}
"""A flag on the left also overrides the file's settings on the right, which say the same thing."""
_JOINED_WITH = {"pilot": ",", "axes": ",", "schedule": ",", "silence": ":", "antenna-range": ":"}


def read_settings(path: Path, command: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys that all commands share, and this command's own table. Keys come with hyphens."""
    document = _parse(path)
    tables = {name: table for name, table in document.items() if isinstance(table, dict)}
    for name in sorted(tables.keys() - TABLES):
        raise unknown(path, f"table [{name}]", name, TABLES)
    shared = {key: value for key, value in document.items() if key not in tables}
    return _checked(path, shared), _checked(path, tables.get(command, {}))


def _checked(path: Path, table: dict[str, Any]) -> dict[str, Any]:
    checked: dict[str, Any] = {}
    for key, value in table.items():
        if (flag := key.replace("_", "-")) not in KEYS:
            raise unknown(path, f"key {key!r}", flag, KEYS)
        if checked.setdefault(flag, value) != value:
            raise SettingsError(f"{path} gives {flag} twice, with hyphens and with underscores")
    return checked


def unknown(path: Path, what: str, name: str, known: Collection[str]) -> SettingsError:
    close = difflib.get_close_matches(name.lower(), known, n=1)
    remedy = f"did you mean {close[0]}?" if close else "keys are the flags' names: see --help"
    return SettingsError(f"{path} has the unknown {what}; {remedy}")


def _parse(path: Path) -> dict[str, Any]:
    text = decode_text(path.read_bytes(), str(path))
    # Text pasted from a page has no-break spaces. In quotes they may be meant.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|\xa0""", lambda found: found[1] or " ", text)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path} is not valid TOML: {error}{_toml_hint(text, error)}") from None
    if "\ufffd" in repr(document):  # in a comment, another code page's letters do no harm
        raise SettingsError(f"{path} has a setting that is not UTF-8; save the file as UTF-8")
    return document


def as_switch(path: Path, key: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise SettingsError(f"{path}: {key} must be true or false, not {value!r}")
    return value


def as_texts(
    path: Path, key: str, value: object, *, many: bool = False, is_path: bool = False
) -> list[str]:
    """As flags would give it, so that 2.5 is refused for a count and not cut to 2."""
    values = value if isinstance(value, list) else [value]
    values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]  # 1e3
    if separator := _JOINED_WITH.get(key):
        values = [separator.join(map(str, values))]
    if isinstance(value, bool) or (len(values) != 1 and not many):
        raise SettingsError(f"{path}: {key} takes one value, not {value!r}")
    if is_path:
        values = [v if v == "-" else path.parent / Path(str(v)).expanduser() for v in values]
    return list(map(str, values))


def _toml_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    if "\\" in str(error) or "hex" in str(error):
        return "; put Windows paths in 'single quotes'"
    number = re.search(r"line (\d+)", str(error))
    line = text.rstrip().split("\n")[: int(number[1]) if number else None][-1].strip()[:80]
    if re.search("[“”‘’]", line):  # noqa: RUF001
        return f"; use straight quotes in {line!r}"
    if re.fullmatch(r"[\w-]+\s*=\s*-?\d*[.,]\d+\s*(#.*)?", line):
        return f"; write a number like 0.5 in {line!r}"
    if bare := re.fullmatch(r"""([\w-]+)\s*=\s*([^\s"'#\[]+)\s*(#.*)?""", line):
        value = bare[2].lower() if bare[2].lower() in ("true", "false") else f'"{bare[2]}"'
        return "" if "overwrite" in str(error) else f"; try {bare[1]} = {value}"
    return f": {line!r}"
