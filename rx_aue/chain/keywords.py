"""The command line's flags as Python keywords, with a settings file behind them."""

import difflib
from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from rx_aue.chain.description import FLAGS
from rx_aue.errors import SettingsError
from rx_aue.formats.settings_file import DISPLACES, as_switch, as_texts, read_settings

_PATHS = ("calibration", "sequences")
_NAMES = (*_PATHS, "pilot_tag", "variable")  # even if they look like numbers
_SWITCHES = ("identify", "per_antenna")
_CHOICES = ("cfo_model", "datetimes", "labels_from")  # in any capitals, as on the command line


def flags_from(
    keywords: Mapping[str, Any],
    config: str | PathLike[str] | None,
    command: str,
    also: Collection[str],
) -> dict[str, Any]:
    """The chain's flags and those in `also`: the keywords, over what the file tells `command`."""
    known = (FLAGS | set(also)) - {"preamble_length"}
    for name in sorted(keywords.keys() - known):
        close = difflib.get_close_matches(name, known, n=1)
        remedy = f"did you mean {close[0]}?" if close else f"there are {', '.join(sorted(known))}"
        raise SettingsError(f"there is no flag {name!r} here; {remedy}")
    given = {name: value for name, value in keywords.items() if value is not None}
    for name in _SWITCHES:
        if isinstance(given.get(name), str):  # "no" would be true
            raise SettingsError(f"`{name}` must be True or False, not {given[name]!r}")
    stored = {} if config is None else _stored(Path(config), command, known)
    for name in given:
        for rival in DISPLACES.get(name, ()):
            stored.pop(rival, None)
    return stored | given


def _stored(path: Path, command: str, known: Collection[str]) -> dict[str, Any]:
    shared, own = read_settings(path, command)
    flags: dict[str, Any] = {}
    for key, value in (shared | own).items():
        name = key.replace("-", "_")
        if name not in known:  # it is there for a command, or for the sockets
            continue
        if name in _SWITCHES:
            flags[name] = as_switch(path, key, value)
        else:
            (text,) = as_texts(path, key, value, is_path=name in _PATHS)
            text = text.lower() if name in _CHOICES else text
            flags[name] = text if name in _NAMES else _number_or_text(text)
    return flags


def _number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
