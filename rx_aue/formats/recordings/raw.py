"""Samples with nothing to describe them: interleaved, or one channel after another."""

import bisect
import logging
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from rx_aue.datatypes import CF32, Datatype, datatype_of_name
from rx_aue.errors import InputError, SettingsError
from rx_aue.formats.recordings.arrays import in_time_order, parse_axes
from rx_aue.formats.recordings.recognising import other_datatype, probe
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.frontend.chunks import Chunk, Tag

log = logging.getLogger(__name__)


class Segment(NamedTuple):
    """Samples with no gap among them.

    Attributes:
        first: The index of its first sample time.
        tags: In order, and counted as `first` is.
        channel_bytes: From one channel's start to the next one's, unless they are interleaved.
    """

    first: int
    start_byte: int
    times: int
    tags: Sequence[Tag] = ()
    noise_var: float | None = None
    channel_bytes: int = 0


def whole_times(name: str, size_bytes: int, antennas: int, datatype: Datatype) -> int:
    times, spare = divmod(size_bytes, antennas * datatype.sample_bytes)
    if spare:
        log.warning(
            "%s is truncated, or is not %d antennas of %s: ignoring its last %d bytes",
            name,
            antennas,
            datatype.name,
            spare,
        )
    return times


def read_exactly(file: IO[bytes], start_byte: int, size: int) -> bytes:
    file.seek(start_byte)
    if len(data := file.read(size)) < size:
        raise InputError("the file got shorter while it was being read")
    return data


def read_segments(
    file: IO[bytes], segments: Iterable[Segment], antennas: int, datatype: Datatype, max_times: int
) -> Iterator[Chunk]:
    for segment in segments:
        planes = antennas if segment.channel_bytes else 1
        row_bytes = antennas // planes * datatype.sample_bytes
        for done in range(0, segment.times, max_times):
            times = min(max_times, segment.times - done)
            byte = segment.start_byte + done * row_bytes
            starts = (byte + plane * segment.channel_bytes for plane in range(planes))
            parts = [datatype.decode(read_exactly(file, at, times * row_bytes)) for at in starts]
            samples = np.stack(parts, axis=1) if planes > 1 else parts[0].reshape(-1, antennas)
            first = segment.first + done
            low, high = (
                bisect.bisect_left(segment.tags, at, key=lambda tag: tag.at)
                for at in (first, first + times)
            )
            yield Chunk(first, samples, segment.tags[low:high], segment.noise_var)


def open_raw(path: Path, layout: FileLayout) -> Source:
    if (antennas := layout.antennas_if_unstated) is None:
        raise SettingsError(
            f"{path} is not SigMF, .npy or .mat. To read it as raw samples, give `antennas`, "
            "and `datatype` unless it is cf32_le or the file's extension says it"
        )
    skip = layout.skip_bytes or 0
    if (size := path.stat().st_size - skip) < 0:
        raise InputError(f"{path} is shorter than the {skip:,} bytes of --skip-bytes")
    with path.open("rb") as file:
        datatype = _choose_datatype(path, layout.datatype, probe(file, skip, size))
    planar = antennas > 1 and _is_planar(path, layout)
    if planar and size % (antennas * datatype.sample_bytes):
        raise InputError(
            f"{path} is truncated, or is not {antennas} antennas of {datatype.name}, so nothing "
            "shows where each channel starts"
        )
    times = whole_times(str(path), size, antennas, datatype)
    segment = Segment(0, skip, times, channel_bytes=size // antennas if planar else 0)

    def chunks(max_times: int) -> Iterator[Chunk]:
        with path.open("rb") as file:
            yield from read_segments(file, [segment], antennas, datatype, max_times)

    return Source(chunks=chunks, antennas=antennas, times=times, datatype=datatype)


def _choose_datatype(path: Path, given: Datatype | None, some: bytes) -> Datatype:
    named = datatype_of_name(path.name)
    datatype = given or named or CF32
    likely = other_datatype(some, datatype)
    if likely is CF32 and not given:
        datatype, likely = CF32, None
    if likely:
        doubt = f"{path} does not look like {datatype.name}, and may be {likely.name}"
        if not given:
            raise InputError(f"{doubt}: give --datatype, or --skip-bytes if it has a header")
        log.warning("%s: check --datatype and --skip-bytes", doubt)
    elif named not in (None, datatype):
        log.warning("reading %s as %s despite its name", path, datatype.name)
    return datatype


def _is_planar(path: Path, layout: FileLayout) -> bool:
    axes = parse_axes(layout.axes or "sample,antenna")
    if not in_time_order(axes) or "antenna" in axes[1:-1]:
        raise SettingsError(
            f"{path} is raw samples, so its `axes` are sample,antenna or antenna,sample"
        )
    return axes[0] == "antenna"
