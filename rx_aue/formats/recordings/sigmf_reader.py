"""Reads SigMF recordings.

The `sigmf` package holds and validates the metadata. The samples go through the same decoder as
the wire's, piece by piece, so that live and file results agree and memory stays constant.
"""

import bisect
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from rx_aue.datatypes import find_datatype
from rx_aue.errors import InputError, brief, import_extra
from rx_aue.formats.recordings.raw import read_samples, whole_times
from rx_aue.formats.recordings.sigmf_files import DATA, Folder, locate_recordings
from rx_aue.formats.recordings.source import FileLayout, Source, side_by_side
from rx_aue.formats.text import parse_json_object
from rx_aue.formats.wire import headers
from rx_aue.frontend.chunks import Chunk, Tag
from rx_aue.limits import MAX_SEQ

log = logging.getLogger(__name__)

EXTENSION = {"name": "rx_aue", "version": "1.0.0", "optional": True}
FIRST_SEQ_KEY, STREAM_KEY, NOISE_KEY = "rx_aue:first_seq", "rx_aue:stream", "rx_aue:noise_var"
PILOT_LENGTH_KEY = "rx_aue:pilot_length"
_GLOBAL_KEYS = ("num_channels", "sample_rate", "offset", "trailing_bytes", "dataset")
_SEGMENT_KEYS = ("sample_start", "global_index", "header_bytes", "label")


class _Segment(NamedTuple):
    """Samples with no gap among them."""

    start: int  # as the metadata counts them
    global_index: int  # as the radio did
    start_byte: int
    times: int
    noise_var: float | None


def open_sigmf(path: Path, layout: FileLayout) -> Source:
    folder, names = locate_recordings(path)
    antennas = layout.antennas if len(names) == 1 else 1
    return side_by_side([_open_recording(folder, name, antennas) for name in names])


def _open_recording(folder: Folder, name: str, antennas_if_unstated: int | None) -> Source:
    with folder.open(name) as file:
        info, captures, annotations = _read_metadata(file.read(), name)
    datatype = find_datatype(info.get("core:datatype"))
    antennas = int(info.get("core:num_channels") or antennas_if_unstated or 1)
    if "core:num_channels" not in info and antennas_if_unstated is None:
        log.warning(
            "%s has no core:num_channels: reading 1 antenna; if more, give --antennas", name
        )
    meta = PurePosixPath(name)
    data = str(meta.with_suffix(DATA))
    if dataset := info.get("core:dataset"):
        data = str(meta.parent / dataset)
    size = folder.size(data) - int(info.get("core:trailing_bytes", 0))

    segments = []
    time_bytes = antennas * datatype.sample_bytes
    first = int(info.get("core:offset", 0))
    if not captures or captures[0]["core:sample_start"] < first:
        first = 0  # some writers count from the file's start whatever core:offset says
    captures = captures or [{"core:sample_start": 0}]
    starts = [int(capture["core:sample_start"]) for capture in captures]
    byte, index = (starts[0] - first) * time_bytes, starts[0]
    for capture, start, end in zip(captures, starts, [*starts[1:], None], strict=True):
        byte += int(capture.get("core:header_bytes", 0))
        index = int(capture.get("core:global_index", index))
        is_last = end is None or byte + (end - start) * time_bytes > size
        if end is None or is_last:
            times = whole_times(data, max(size - byte, 0), antennas, datatype)
        else:
            times = end - start
        segments.append(
            _Segment(start, index, byte, times, headers.optional_number(capture, NOISE_KEY))
        )
        if is_last:
            if end is not None:
                log.warning("%s is truncated: it ends before the last capture in %s", data, name)
            break
        byte, index = byte + times * time_bytes, index + times

    labels = sorted(
        (int(note["core:sample_start"]), note["core:label"])
        for note in annotations
        if "core:label" in note
    )

    def chunks(max_times: int) -> Iterator[Chunk]:
        with folder.open(data) as file:
            for segment in segments:
                file.seek(segment.start_byte)
                for at, samples in read_samples(file, segment.times, antennas, datatype, max_times):
                    low = bisect.bisect_left(labels, (segment.start + at,))
                    high = bisect.bisect_left(labels, (segment.start + at + len(samples),))
                    shift = segment.global_index - segment.start
                    tags = [Tag(start + shift, label) for start, label in labels[low:high]]
                    yield Chunk(segment.global_index + at, samples, tags, segment.noise_var)

    stream = info.get(STREAM_KEY)
    return Source(
        chunks=chunks,
        antennas=antennas,
        times=sum(segment.times for segment in segments),
        datatype=datatype,
        origin=segments[0].global_index - (starts[0] - first),
        first_seq=_first_seq(info),
        pilot_length=headers.pilot_length({"pilot_length": info.get(PILOT_LENGTH_KEY)}),
        sample_rate=info.get("core:sample_rate"),
        stream=stream if isinstance(stream, str) else None,
        states_noise=any(segment.noise_var is not None for segment in segments),
    )


def _read_metadata(data: bytes, name: str) -> tuple[dict[str, Any], list[Any], list[Any]]:
    """Validate the fields that decide how samples are read; a flaw elsewhere does no harm."""
    sigmf = import_extra("sigmf", "sigmf", "Reading SigMF")
    invalid = import_extra("jsonschema", "sigmf", "Reading SigMF").ValidationError
    document = parse_json_object(data, name)
    try:
        info = document["global"]
        find_datatype(info["core:datatype"])
        captures, annotations = document.get("captures") or [], document.get("annotations") or []
        annotations = [note for note in annotations if "core:label" in note]
        used = {
            "global": {
                "core:datatype": "cf32_le",
                "core:version": "1.2.0",
                **_only(info, _GLOBAL_KEYS),
            },
            "captures": [_only(capture, _SEGMENT_KEYS) for capture in captures],
            "annotations": sorted(
                (_only(note, _SEGMENT_KEYS) for note in annotations),
                key=lambda note: note["core:sample_start"],
            ),
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sigmf.SigMFFile(metadata=used).validate()
        _first_seq(info)
        for capture in captures:
            headers.optional_number(capture, NOISE_KEY)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except KeyError as error:
        raise InputError(f"{name} is not SigMF metadata: it lacks {error}") from None
    except (TypeError, AttributeError):
        raise InputError(f"{name} is not laid out as SigMF metadata") from None
    except invalid as error:
        where = "/".join(map(str, error.absolute_path)) or "captures"
        cause = error.message if len(error.message) < 120 else brief(error.instance)
        raise InputError(f"{name} is not valid SigMF at {where}: {cause}") from None
    return info, captures, annotations


def _first_seq(info: dict[str, Any]) -> int | None:
    value = info.get(FIRST_SEQ_KEY)
    if isinstance(value, float) and value.is_integer() and 0 <= value < 2**53:
        return int(value)  # some JSON tools write every number with a point
    return None if value is None else headers.integer(info, FIRST_SEQ_KEY, 0, MAX_SEQ)


def _only(section: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {f"core:{key}": section[f"core:{key}"] for key in keys if f"core:{key}" in section}
