"""KrakenSDR's .iqf files: blocks of a header, and then one channel after another."""

import itertools
import logging
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from rx_aue.datatypes import CF32
from rx_aue.errors import InputError
from rx_aue.formats.recordings.raw import Segment, read_segments
from rx_aue.formats.recordings.reopening import open_sparingly
from rx_aue.formats.recordings.source import Source
from rx_aue.frontend.chunks import SLIP_TAG, Chunk, Tag

log = logging.getLogger(__name__)

SUFFIX = ".iqf"
SYNC = struct.pack("<I", 0x2BF7B95A)
MAX_CHANNELS = 32  # the header has room for this many gains
_MAX_LOST_BLOCKS = 2**20
_DATA = 0
# The sync word, type, channels, sample rate, samples a channel, time in ms, block number, bits a
# part, and overdrive flags.
_HEADER = struct.Struct("<4sI20xI24xQI4xQ4xI12xII916x")
_TROUBLES = {
    "overdriven": "%s has %d blocks in which an ADC was overdriven; lower the gain",
    "unnumbered": "%s has %d blocks whose number does not follow; the pilots may have slipped",
}


class _Block(NamedTuple):
    path: Path
    start_byte: int
    channels: int
    rate: int
    times: int
    time_ms: int
    number: int
    overdriven: bool


def are_krakens(paths: Sequence[Path]) -> bool:
    """The last file of a recorder that was killed may be empty."""
    starts = set()
    for path in paths:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            starts.add(file.read(len(SYNC)))
    return starts - {b""} == {SYNC}


def holds_many_blocks(path: Path) -> bool:
    return len(list(itertools.islice(_blocks(path, warn=False), 2))) > 1


def open_kraken(paths: Sequence[Path]) -> Source:
    """Several files follow one another in the order of their headers, whatever their names."""
    name = str(paths[0]) + (f" and {len(paths) - 1:,} more" if len(paths) > 1 else "")
    firsts = [block for path in paths for block in itertools.islice(_blocks(path, warn=False), 1)]
    firsts.sort(key=lambda block: (block.time_ms, block.number))
    for one, other in itertools.pairwise(firsts):
        if (one.time_ms, one.number) == (other.time_ms, other.number):
            raise InputError(
                f"{one.path} and {other.path} are both block {one.number}; name each block once, "
                "or give --per-antenna if they are two arrays side by side"
            )
    if not firsts:
        raise InputError(f"{name} holds no whole block of data: only calibration blocks, or none")
    first, ordered = firsts[0], [block.path for block in firsts]
    troubles: Counter[str] = Counter()
    times = 0
    without_data = sorted(set(paths) - set(ordered))  # for their warnings
    for block, _ in _placed([*ordered, *without_data], troubles, warn=True):
        times += block.times
        if (block.channels, block.rate) != (first.channels, first.rate):
            raise InputError(
                f"{block.path} changes its channels or its sample rate at byte {block.start_byte:,}"
            )
    for trouble, number in troubles.items():
        log.warning(_TROUBLES[trouble], name, number)

    def chunks(max_times: int) -> Iterator[Chunk]:
        for block, segment in _placed(ordered, Counter(), warn=False):
            with open_sparingly(block.path) as file:
                yield from read_segments(file, [segment], first.channels, CF32, max_times)

    return Source(
        chunks=chunks,
        antennas=first.channels,
        times=times,
        datatype=CF32,
        sample_rate=first.rate if 0 < first.rate <= 1e12 else None,
    )


def _placed(
    paths: Sequence[Path], troubles: Counter[str], *, warn: bool
) -> Iterator[tuple[_Block, Segment]]:
    """Blocks of every type take a number, and time, so a jump in the numbers is a gap."""
    index, previous = 0, None
    for block in (block for path in paths for block in _blocks(path, warn=warn)):
        lost = 0 if previous in (None, block.number) else (block.number - previous - 1) % 2**32
        if lost > _MAX_LOST_BLOCKS:
            troubles["unnumbered"] += 1
        else:
            index += lost * block.times
        # Calibration blocks are not as long as these, and may shift the channels.
        tags = [Tag(index, SLIP_TAG)] if lost else []
        if block.overdriven:
            troubles["overdriven"] += 1
        channel_bytes = block.times * CF32.sample_bytes
        yield block, Segment(index, block.start_byte, block.times, tags, None, channel_bytes)
        index, previous = index + block.times, block.number


def _blocks(path: Path, *, warn: bool) -> Iterator[_Block]:
    """Those that hold data."""
    byte, size = 0, path.stat().st_size
    with open_sparingly(path) as file:
        while byte < size:
            file.seek(byte)
            header = _HEADER.unpack(file.read(_HEADER.size).ljust(_HEADER.size, b"\0"))
            sync, kind, channels, rate, times, time_ms, number, bits, overdrive = header
            start = byte + _HEADER.size
            end = start + channels * times * (bits // 4 or CF32.sample_bytes)
            if sync != SYNC or channels > MAX_CHANNELS or end > size:
                if warn:
                    log.warning("%s is truncated or damaged from byte %d on", path, byte)
                return
            byte = end
            if kind != _DATA or not times or not channels:
                continue
            if bits not in (0, 32):
                raise InputError(f"{path} holds {bits}-bit samples from before the decimator")
            yield _Block(path, start, channels, rate, times, time_ms, number, bool(overdrive))
