"""GNU Radio's File Meta Sink: segments behind PMT headers, which may be in a .hdr file instead."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from rx_aue.datatypes import DATATYPES, Datatype
from rx_aue.errors import InputError
from rx_aue.formats.gnuradio import pmt
from rx_aue.formats.recordings.datetimes import Stamp
from rx_aue.formats.recordings.raw import read_exactly, whole_times
from rx_aue.formats.recordings.recognising import START_BYTES
from rx_aue.formats.recordings.reopening import open_sparingly
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.frontend.chunks import SLIP_TAG, Chunk, Tag
from rx_aue.frontend.clock import SAME_RATE, Discontinuity, RadioClock

log = logging.getLogger(__name__)

DETACHED = ".hdr"
_FIRST_KEYS = b"strt", b"bytes", b"rx_time", b"rx_rate", b"version", b"size", b"type", b"cplx"
_STARTS = tuple(
    cell + b"\x07\x02\0" + bytes([len(key)]) + key
    for cell in (b"\x09", b"\x07")
    for key in _FIRST_KEYS
)
_DATATYPES = {0: "ci8", 1: "ci16_le", 2: "ci32_le", 5: "cf32_le", 6: "cf64_le"}
_MAX_WARNINGS = 3
_UNSET = (0, 0)
"""The sink's time until a tag sets it, though a radio may start there too."""
_LONGEST_UNTIMED_GAP_S = 0.1
"""From there, a longer step is the first tag: gr-uhd takes this long to start streaming."""

Warn = Callable[[str], None]


class _Header(NamedTuple):
    """`form` is the item's bytes, GNU Radio's code for its type, and whether it is complex."""

    form: tuple[int, int, bool]
    rate: float
    time: tuple[int, float]
    start_byte: int
    size: int

    @property
    def items(self) -> int:
        return self.size // self.form[0]

    def seconds_after(self, other: "_Header") -> float:
        return self.time[0] - other.time[0] + (self.time[1] - other.time[1])


def starts_with_header(start: bytes) -> bool:
    return start.startswith(_STARTS)


def open_file_meta(path: Path, headers_path: Path, layout: FileLayout) -> Source:
    """`headers_path` is `path` itself, unless the headers are detached."""
    opening = list(itertools.islice(_headers(path, headers_path, lambda text: None), 3))
    if not opening:
        raise InputError(f"{headers_path} is a File Meta Sink's, but holds no whole segment")
    first, datatype = opening[0], _datatype(path, opening[0], layout)
    antennas = _antennas(path, first.form[0], datatype, layout)
    time_bytes, tagged = antennas * datatype.sample_bytes, _late_rate(path, headers_path, first)
    pace = _pace([header for header in opening if header.rate == first.rate])
    # If an item is not one sample time, nothing says which of the two the rate counts.
    rate = (tagged or first.rate * pace) if first.form[0] == time_bytes else None
    rate = _rate_in_force(path, rate, layout.framing.sample_rate)

    def segments(warn: Warn) -> Iterator[tuple[_Header, int, list[Tag]]]:
        """Each segment, with the sample times lost before it and its tags."""
        clock, byte, previous = RadioClock(rate, warn), 0, None
        timed = first.time != _UNSET
        for header in _headers(path, headers_path, warn):
            before = (previous or first).rate
            steady = math.isclose(header.rate, before, rel_tol=1e-6)
            if header.form != first.form or not (steady or header.rate == tagged):
                raise InputError(f"{path} changes its rate or type at byte {header.start_byte:,}")
            index, slipped = byte // time_bytes, False
            if not previous:
                clock.take(0, header.time, None, first=True)
            elif layout.datetimes == "ignore":
                pass
            elif _is_radios(header, previous, 1.0 if before == tagged else pace):
                if not timed and (
                    tagged or header.seconds_after(previous) > _LONGEST_UNTIMED_GAP_S
                ):
                    clock = RadioClock(rate, warn)
                    clock.take(index, header.time, None, first=True)
                    slipped = True  # as a rule a filter delayed the tag, but it may mark a gap
                elif rate:
                    step = clock.take(index, header.time, None, first=False)
                    unsure = step is Discontinuity.MEASURED_GAP and not timed
                    slipped = step is Discontinuity.UNKNOWN_GAP or unsure
                else:
                    warn("its time jumps, but only items of one sample time can measure the gap")
                    slipped = True
                timed = True
            tags = [Tag(index + clock.skipped, SLIP_TAG)] if slipped else []
            if rate and first.time != _UNSET and (slipped or not previous):
                tags.append(Tag(index + clock.skipped, "rx_time", header.time))
            yield header, clock.skipped, tags
            byte, previous = byte + header.size, header

    warnings = itertools.count()

    def warn(text: str) -> None:
        if next(warnings) < _MAX_WARNINGS:
            log.warning("%s: %s", path, text)

    size = sum(header.size for header, _, _ in segments(warn))

    def chunks(max_times: int) -> Iterator[Chunk]:
        index, spare = 0, b""  # a segment may end in the middle of a sample time
        with open_sparingly(path) as file:
            for header, lost, tags in segments(lambda text: None):
                end = header.start_byte + header.size
                for byte in range(header.start_byte, end, step := max_times * time_bytes):
                    data = spare + read_exactly(file, byte, min(step, end - byte))
                    times = len(data) // time_bytes
                    data, spare = data[: times * time_bytes], data[times * time_bytes :]
                    if times:
                        yield Chunk(index + lost, datatype.decode(data).reshape(times, -1), tags)
                    index += times

    return Source(
        chunks=chunks,
        antennas=antennas,
        times=whole_times(str(path), size, antennas, datatype),
        datatype=datatype,
        start=Stamp(first.time[0] * 10**9 + round(first.time[1] * 1e9)),
        sample_rate=rate,
    )


def _late_rate(path: Path, headers_path: Path, first: _Header) -> float | None:
    """The radio's rate, if its first tags came late and replaced the sink's own."""
    headers = _headers(path, headers_path, lambda text: None) if first.time == _UNSET else ()
    return next((header.rate for header in headers if header.rate != first.rate), None)


def _rate_in_force(path: Path, stored: float | None, stated: float | None) -> float | None:
    """As for a live stream: a decimator passes the radio's rx_rate on unchanged."""
    if not stored or not stated or math.isclose(stored, stated, rel_tol=SAME_RATE):
        return stored or stated
    log.warning(
        "%s says %g Hz and --sample-rate %g: using --sample-rate, as is right behind a resampler. "
        "If there is none, drop the flag",
        *(path, stored, stated),
    )
    return stated


def _is_radios(header: _Header, previous: _Header, pace: float) -> bool:
    """Whether a segment's time came in a tag.

    The sink adds a full segment's length to the time before, but where some other tag ends a
    segment it repeats that time, and is behind from then on.
    """
    items = header.seconds_after(previous) * previous.rate * pace
    return bool(items) and abs(items - previous.items) >= 0.5


def _pace(opening: list[_Header]) -> float:
    """The sink's Relative Rate Change. Until a tag comes, it is in the times but not the rate."""
    if len(opening) < 2 or opening[0].time != _UNSET:
        return 1.0
    steps = [(a.items, b.seconds_after(a) * a.rate) for a, b in itertools.pairwise(opening)]
    items, took = steps[0]
    if took <= 0 or abs(took - items) < 0.5:
        return 1.0
    if len(steps) > 1:
        steady = steps[1][0] == items and abs(steps[1][1] - took) < 1e-3
    else:
        ratio = max(items / took, took / items)
        full = items >= opening[1].items  # or else a late tag ended it
        steady = full and ratio < 1e6 and abs(ratio - round(ratio)) < 1e-9
    return items / took if steady else 1.0


def _datatype(path: Path, header: _Header, layout: FileLayout) -> Datatype:
    _, code, is_complex = header.form
    if code not in _DATATYPES:
        raise InputError(f"{path} holds the File Meta Sink's type {code}, which is not samples")
    stored = DATATYPES[_DATATYPES[code]]
    if layout.datatype and layout.datatype.part.itemsize == stored.part.itemsize:
        return layout.datatype  # the header does not say whether bytes are signed
    # GNU Radio has no complex integers, so those are always pairs of real ones.
    if not is_complex and not stored.half_range:
        raise InputError(
            f"{path} is real-valued, but the schemes need complex samples; if it holds I and Q "
            f"in turn, give --datatype {stored.name}"
        )
    return stored


def _antennas(path: Path, item_bytes: int, datatype: Datatype, layout: FileLayout) -> int:
    in_item = max(item_bytes // datatype.sample_bytes, 1)
    if layout.antennas is None:
        if in_item == 1 and not layout.one_of_many:
            log.warning("%s has no vectors: reading 1 antenna; if more, give --antennas", path)
        return in_item
    if in_item % layout.antennas and layout.antennas % in_item:
        return in_item  # for the caller to refuse
    return layout.antennas


def _headers(path: Path, headers_path: Path, warn: Warn) -> Iterator[_Header]:
    """Those of the segments that hold samples, each cut to what the file has."""
    inline, size, headers_size = path == headers_path, path.stat().st_size, headers_path.stat()
    at = byte = 0
    with open_sparingly(headers_path) as file:
        while at < headers_size.st_size:
            file.seek(at)
            if (header := _parse(file.read(START_BYTES))) is None:
                warn(f"truncated or damaged at byte {at:,} of its headers: reading up to there")
                return
            at += header.start_byte
            start, stated = at if inline else byte, header.size
            if not stated:  # the sink writes a length only when it ends the segment
                file.seek(at)
                following = file.read(START_BYTES)
                stated = 0 if starts_with_header(following) else max(size - start, 0)
            if (held := min(stated, size - start)) > 0:
                yield header._replace(start_byte=start, size=held)
            if held < stated:
                warn("truncated: it ends before its last segment does")
                return
            byte = start + stated
            at = byte if inline else at
    if byte < size:
        warn(f"ignoring its last {size - byte:,} bytes, which no header describes")


def _parse(data: bytes) -> _Header | None:
    """With `start_byte` counted from the header's own start."""
    try:
        fields = (reader := pmt.Reader(data)).read()
    except InputError:
        return None
    if type(fields) is pmt.Pair:  # before 3.8.3, a dict was a plain list of pairs
        cell, fields = fields, {}
        while type(cell) is pmt.Pair and type(cell.car) is pmt.Pair and type(cell.car.car) is str:
            fields[cell.car.car], cell = cell.car.cdr, cell.cdr
    match fields:
        case {
            "size": int(item_bytes),
            "type": int(code),
            "cplx": bool(is_complex),
            "rx_rate": int(rate) | float(rate),
            "rx_time": (int(seconds), float(fraction)),
            "strt": int(start),
            "bytes": int(size),
        } if (
            item_bytes > 0
            and size >= 0
            and start >= reader.position
            and 1e-3 <= rate <= 1e12
            and abs(fraction) < 1e3
        ):
            return _Header((item_bytes, code, is_complex), rate, (seconds, fraction), start, size)
    return None
