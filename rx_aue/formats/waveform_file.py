"""Saves what a transmitter plays, and the settings with which a receiver counts it."""

import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.datatypes import Datatype
from rx_aue.errors import RxAueError, SettingsError
from rx_aue.formats.recordings.sigmf_files import ARCHIVES, COLLECTION, DATA, META
from rx_aue.formats.text import decode_text, replace_file

_PIECE_TIMES = 2**20
_OTHER_FORMATS = (
    *ARCHIVES,
    COLLECTION,
    ".npz",
    ".mat",
    ".wav",
    ".sdriq",
    ".iqf",
    ".csv",
    ".txt",
    ".toml",
    ".h5",
)


def check_waveform_name(path: Path, datatype: Datatype) -> None:
    if path.name.lower().endswith(_OTHER_FORMATS):
        raise SettingsError(
            f"cannot write {path.name}: name the `output` .cf32, .cs16, .cs8, .cu8, .npy or {META}"
        )
    if path.suffix.lower() == ".npy" and datatype.half_range:
        raise SettingsError("a .npy file has no complex integers; leave out `datatype`")


def raw_samples_of(path: Path) -> Path | None:
    """The file that a radio's player can take, once `path` is saved."""
    if path.suffix.lower() == ".npy":
        return None
    return path.with_suffix(DATA) if path.suffix == META else path


def save_waveform(
    path: Path, samples: Samples, datatype: Datatype, description: str, sample_rate: float | None
) -> None:
    """Raw, unless the name says SigMF or .npy."""
    if path.suffix.lower() == ".npy":
        with path.open("wb") as file:
            np.save(file, samples.astype(datatype.sample, copy=False))
    elif path.suffix in (META, DATA):
        _write_raw(path.with_suffix(DATA), samples, datatype)
        about = {
            "core:version": "1.2.0",
            "core:datatype": datatype.name,
            "core:num_channels": 1,
            "core:recorder": "rx-aue",
            "core:description": description,
            **({"core:sample_rate": sample_rate} if sample_rate else {}),
        }
        metadata = {"global": about, "captures": [{"core:sample_start": 0}], "annotations": []}
        replace_file(path.with_suffix(META), json.dumps(metadata, indent=2) + "\n")
    else:
        _write_raw(path, samples, datatype)


def _write_raw(path: Path, samples: Samples, datatype: Datatype) -> None:
    with path.open("wb") as file:
        for at in range(0, len(samples), _PIECE_TIMES):
            file.write(datatype.encode(samples[at : at + _PIECE_TIMES]))


def save_settings(path: Path, settings: Mapping[str, Any], *, overwrite: bool) -> None:
    """A None is a key that must be absent. A file that already agrees keeps its other keys."""
    if overwrite or not path.exists():
        heading = "# For rx-aue --config: the pilots that rx-aue waveform wrote.\n"
        replace_file(path, heading + _as_toml(settings))
        return
    text = decode_text(path.read_bytes(), str(path))
    try:
        found = {key.replace("_", "-"): value for key, value in tomllib.loads(text).items()}
    except tomllib.TOMLDecodeError:
        found = {}
    # Any other key that is absent has its default, and so disagrees.
    added = {"population": settings.get("population")} if "population" not in found else {}
    for key in (key for key, value in settings.items() if (found | added).get(key) != value):
        raise RxAueError(f"{path} exists with another {key}; use --overwrite to replace it")
    if lines := _as_toml(added):
        replace_file(path, lines + text)  # first, since the file may end inside a table


def _as_toml(settings: Mapping[str, Any]) -> str:
    return "".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}\n"
        for key, value in settings.items()
        if value is not None
    )
