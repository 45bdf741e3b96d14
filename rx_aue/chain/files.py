"""`estimate`, for Python."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from rx_aue.chain.description import Chain
from rx_aue.chain.keywords import flags_from
from rx_aue.chain.recorded import RecordedChain
from rx_aue.datatypes import find_datatype
from rx_aue.errors import InputError, SettingsError
from rx_aue.estimation.estimates import Estimates
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout

_LAYOUT = (
    *("antennas", "datatype", "axes", "variable", "skip_bytes"),
    *("datetimes", "labels_from", "per_antenna"),
)
_RHYTHM = ("pilot_length", "pilot_spacing", "period", "pilot_tag", "sample_rate")


def estimate_file(
    path: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    config: str | PathLike[str] | None = None,
    **flags: Any,
) -> list[Estimates]:
    """Count the users in any recording that `rx-aue estimate` reads.

    Args:
        path: The file, or several: one for each antenna, or KrakenSDR's one for each block.
        config, flags: As for `Receiver.from_flags`, and the flags that describe a file, such as
            `datatype` and `axes`.

    Raises:
        SettingsError: A flag is unknown, out of range, or contradicts another.
        InputError: The file cannot be read, or holds no frame.
    """
    flags = flags_from(flags, config, "estimate", also=_LAYOUT)
    paths = [Path(each) for each in ([path] if isinstance(path, str | PathLike) else path)]
    if not paths:
        raise InputError("there is no file to read")
    recorded = RecordedChain(Chain.from_flags(flags), Recording(paths, file_layout(flags)))
    return list(recorded.estimates(recorded.receiver()))


def file_layout(flags: Mapping[str, Any]) -> FileLayout:
    """What the flags say of a file that does not describe itself."""
    given = {name: flags[name] for name in _LAYOUT if flags.get(name) is not None}
    if "datatype" in given:
        try:
            given["datatype"] = find_datatype(given["datatype"])
        except InputError as error:
            raise SettingsError(str(error).replace("datatype", "`datatype`", 1)) from None
    framing = Chain.from_flags({name: flags.get(name) for name in _RHYTHM}).framing
    return FileLayout(**given, framing=framing)
