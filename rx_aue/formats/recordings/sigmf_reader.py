"""Reads SigMF recordings.

The `sigmf` package validates the global keys. The samples go through the same decoder as the
wire's, piece by piece, so that live and file results agree and memory stays constant.
"""

import bisect
import contextlib
import dataclasses
import itertools
import logging
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from rx_aue.arrays import Samples
from rx_aue.datatypes import Datatype, find_datatype
from rx_aue.errors import InputError, brief, import_extra
from rx_aue.faults import Finding
from rx_aue.formats.recordings import sigmf_extension as extension
from rx_aue.formats.recordings.datetimes import Stamp, Step, find_steps, parse_datetime
from rx_aue.formats.recordings.joining import side_by_side
from rx_aue.formats.recordings.raw import Segment, read_exactly, read_segments, whole_times
from rx_aue.formats.recordings.recognising import other_datatype, probe
from rx_aue.formats.recordings.sigmf_files import (
    DATA,
    Folder,
    locate_recordings,
    read_json,
    stem_of,
)
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.formats.wire import headers
from rx_aue.frontend.batch import Batch, NoiseFloor
from rx_aue.frontend.chunks import SLIP_TAG, Chunk, Tag
from rx_aue.frontend.seams import Rhythms, times_to_compare
from rx_aue.limits import MAX_ANTENNAS, MAX_PILOT_LENGTH, MAX_SEQ

log = logging.getLogger(__name__)

_GLOBAL_KEYS = ("num_channels", "sample_rate", "offset", "trailing_bytes", "dataset")


class _Capture(NamedTuple):
    start: int
    global_index: int | None
    header_bytes: int
    stamp: Stamp | None
    slipped: bool
    noise_var: float | None
    floor: NoiseFloor | None
    findings: tuple[Finding, ...]


def open_sigmf(path: Path, layout: FileLayout) -> Source:
    import_extra("sigmf", "sigmf", "Reading SigMF")
    folder, names = locate_recordings(path)
    each = layout if len(names) == 1 else dataclasses.replace(layout, one_of_many=True)
    return side_by_side([_Reader(folder, name, each).source() for name in names], layout)


class _Reader:
    """Only the keys that decide how samples are read must be valid."""

    def __init__(self, folder: Folder, name: str, layout: FileLayout) -> None:
        self._folder, self._name, self._layout = folder, name, layout
        document = read_json(folder, name)
        try:
            self._parse(document)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        except KeyError as error:
            raise InputError(f"{name} is not SigMF metadata: it lacks {error}") from None
        except (TypeError, AttributeError):
            raise InputError(f"{name} is not laid out as SigMF metadata") from None
        self._data = self._find_data()

    def _parse(self, document: dict[str, Any]) -> None:
        self._info = info = {k: v for k, v in document["global"].items() if v is not None}
        self._datatype: Datatype = find_datatype(info["core:datatype"])
        if isinstance(info.get("core:sample_rate"), str):
            with contextlib.suppress(ValueError):
                info["core:sample_rate"] = float(info["core:sample_rate"])
        _validate(info)
        self._rate = info.get("core:sample_rate") or self._layout.framing.sample_rate
        stated = _whole(info, "core:num_channels", 1, MAX_ANTENNAS)
        self._antennas = stated or self._layout.antennas_if_unstated or 1
        if not stated and not self._layout.antennas_if_unstated:
            log.warning(
                "%s has no core:num_channels: reading 1 antenna; if more, give --antennas",
                self._name,
            )
        self._offset = _whole(info, "core:offset") or 0
        self._first_seq = _whole(info, extension.FIRST_SEQ)
        self._first_index = _whole(info, extension.FIRST_INDEX)
        self._pilot_length = _whole(info, extension.PILOT_LENGTH, 1, MAX_PILOT_LENGTH) or 1
        captures = document.get("captures") or [{"core:sample_start": 0}]
        self._captures = [self._parse_capture(capture) for capture in captures]
        if (starts := [capture.start for capture in self._captures]) != sorted(starts):
            raise InputError("the captures are not in the order of their core:sample_start")
        self._labels = sorted(
            (_start_of(note), str(note["core:label"]))
            for note in document.get("annotations") or ()
            if note.get("core:label") is not None
        )
        self._check_extensions(info.get("core:extensions"))

    def _parse_capture(self, capture: dict[str, Any]) -> _Capture:
        stamp = parse_datetime(written := capture.get("core:datetime"))
        if written and not stamp and self._layout.datetimes != "ignore":
            log.warning("%s: ignoring core:datetime %s: not ISO 8601", self._name, brief(written))
            self._layout = dataclasses.replace(self._layout, datetimes="ignore")
        return _Capture(
            _start_of(capture),
            _whole(capture, "core:global_index"),
            _whole(capture, "core:header_bytes") or 0,
            stamp,
            capture.get(extension.SLIP) is True,
            headers.optional_number(capture, extension.NOISE_VAR),
            extension.read_floor(capture, self._antennas),
            extension.read_findings(capture),
        )

    def _check_extensions(self, declared: object) -> None:
        if type(declared) is dict:  # before SigMF 1.0: each name, and a version or "optional"
            declared = [{"name": k, "optional": v == "optional"} for k, v in declared.items()]
        for each in (e for e in declared if type(e) is dict) if type(declared) is list else ():
            name, version = each.get("name"), str(each.get("version", "1"))
            if name == extension.NAME and version.lstrip("v").partition(".")[0] != "1":
                raise InputError(f"its extension {name} is version {brief(version)}: upgrade")
            if name != extension.NAME and each.get("optional") is False:
                log.warning(
                    "%s requires the extension %s, which rx-aue does not know: the counts are "
                    "wrong if it changes how the samples are stored",
                    self._name,
                    brief(name),
                )

    def _find_data(self) -> str:
        usual = stem_of(self._name) + DATA
        home, dataset = PurePosixPath(self._name).parent, self._info.get("core:dataset")
        wanted = str(home / dataset) if dataset else usual
        if found := self._folder.find(wanted):
            return found
        if self._info.get("core:metadata_only"):
            raise InputError(f"{self._name} is core:metadata_only: it comes with no samples")
        raise InputError(f"{self._name} has no samples: {wanted!r} does not exist")

    def source(self) -> Source:
        folder, data, antennas, datatype = self._folder, self._data, self._antennas, self._datatype
        captures, stream = self._captures, self._info.get(extension.STREAM)
        # Some writers count from the file's start whatever core:offset says.
        file_start = self._offset if captures[0].start >= self._offset else 0
        segments = list(self._segments(file_start))
        with folder.open(data) as file:
            first = segments[0]
            size = min(first.times * antennas * datatype.sample_bytes, 2**16)
            if likely := other_datatype(probe(file, first.start_byte, size), datatype):
                log.warning("%s looks more like %s than its core:datatype", data, likely.name)
            segments = self._labelled(self._timed(segments, file), file_start)

        def chunks(max_times: int) -> Iterator[Chunk]:
            with folder.open(data) as file:
                yield from read_segments(file, segments, antennas, datatype, max_times)

        origin = first.first - (captures[0].start - file_start)
        return Source(
            chunks=chunks,
            antennas=antennas,
            times=sum(segment.times for segment in segments),
            datatype=datatype,
            origin=origin if self._first_index is None else 0,
            start=captures[0].stamp if origin == first.first else None,
            first_seq=self._first_seq,
            pilot_length=self._pilot_length,
            sample_rate=self._rate,
            stream=stream if isinstance(stream, str) else None,
            states_noise=any(each.noise_var is not None or each.floor for each in captures),
            restore=self._restorer([segment.first - origin for segment in segments]),
        )

    def _segments(self, file_start: int) -> Iterator[Segment]:
        captures = self._captures
        size = self._folder.size(self._data) - int(self._info.get("core:trailing_bytes", 0))
        time_bytes = self._antennas * self._datatype.sample_bytes
        byte, index = (captures[0].start - file_start) * time_bytes, captures[0].start
        for capture, following in zip(captures, [*captures[1:], None], strict=True):
            byte += capture.header_bytes
            index = index if capture.global_index is None else capture.global_index
            times = following.start - capture.start if following else 0
            if is_last := not following or byte + times * time_bytes > size:
                times = whole_times(self._data, max(size - byte, 0), self._antennas, self._datatype)
            first = index + (self._first_index or 0)
            tags = [Tag(first, SLIP_TAG)] if capture.slipped else []
            yield Segment(first, min(byte, max(size, 0)), times, tags, capture.noise_var)
            if is_last:
                if following:
                    log.warning("%s is truncated: it ends before its last capture", self._data)
                return
            byte, index = byte + times * time_bytes, index + times

    def _timed(self, segments: list[Segment], file: IO[bytes]) -> list[Segment]:
        """With the gaps that show only in the times."""
        captures, framing, trust = self._captures, self._layout.framing, self._layout.datetimes
        stamps = {s.first: c.stamp for s, c in zip(segments, captures, strict=False) if c.stamp}
        indexed = any(capture.global_index is not None for capture in captures[1:])
        if indexed or len(stamps) < 2 or trust == "ignore":
            return segments
        if not self._rate:
            log.warning("%s: core:datetime cannot show gaps without --sample-rate", self._name)
            return segments
        seams = {after.first: (before, after) for before, after in itertools.pairwise(segments)}
        most = times_to_compare(framing, self._antennas)

        def read(segment: Segment, skip: int) -> Samples:
            time_bytes = self._antennas * self._datatype.sample_bytes
            size = min(segment.times - skip, most) * time_bytes
            data = read_exactly(file, segment.start_byte + skip * time_bytes, size)
            return self._datatype.decode(data).reshape(-1, self._antennas)

        def rhythms_at(index: int) -> Rhythms:
            before, after = seams[index]
            end = read(before, max(before.times - most, 0))
            return Rhythms(end, read(after, 0), len(end), framing)

        steps, note = find_steps(stamps, self._rate, trust, rhythms_at)
        if note:
            log.warning("%s: %s", self._name, note)
        timed, missing = [], 0
        for segment in segments:
            step = steps.pop(segment.first, Step()) if segment.times else Step()
            first = segment.first + (missing := missing + step.missing)
            timed.append(segment._replace(first=first, tags=[Tag(first, SLIP_TAG)] * step.doubtful))
        return timed

    def _labelled(self, segments: list[Segment], file_start: int) -> list[Segment]:
        if not self._labels:
            return segments
        self._check_spelling()
        length = self._captures[0].start - file_start + sum(each.times for each in segments)
        later = self._labels_start(file_start, length) - file_start
        labelled = []
        for segment, capture in zip(segments, self._captures, strict=False):
            start = capture.start + later
            low, high = (bisect.bisect_left(self._labels, (start + n,)) for n in (0, segment.times))
            tags = [Tag(segment.first + at - start, text) for at, text in self._labels[low:high]]
            labelled.append(segment._replace(tags=[*segment.tags, *tags]))
        return labelled

    def _check_spelling(self) -> None:
        spellings: dict[str, str] = {}
        for label in sorted({label for _, label in self._labels}):
            plain = re.sub(r"[\s.]", "", unicodedata.normalize("NFKC", label).casefold())
            if (other := spellings.setdefault(plain, label)) != label:
                log.warning(
                    "%s has the labels %s and %s, and --pilot-tag takes only one spelling",
                    self._name,
                    brief(other),
                    brief(label),
                )
                return

    def _labels_start(self, file_start: int, length: int) -> int:
        """What the annotations call the file's first sample: 0, or core:offset."""
        if stated := self._layout.labels_from:
            return self._offset if stated == "stream" else 0
        low, high = self._labels[0][0], self._labels[-1][0]
        fitting = {zero for zero in (0, self._offset) if zero <= low and high <= zero + length}
        if len(fitting) == 1:
            return fitting.pop()
        if file_start != self._offset:
            log.warning(
                "%s: its captures count from the file's start, and its labels are read so too; "
                "if they include core:offset, give --labels-from stream",
                self._name,
            )
        return file_start

    def _restorer(self, positions: list[int]) -> Callable[[Batch], Batch]:
        captures, first_seq, frame_times = self._captures, self._first_seq, 2 * self._pilot_length

        def restore(batch: Batch) -> Batch:
            if first_seq is not None:
                which = bisect.bisect_right(positions, (batch.seq - first_seq) * frame_times)
                capture = captures[max(which - 1, 0)]
                batch.floor, batch.findings = capture.floor, capture.findings
            return batch

        return restore


def _validate(info: dict[str, Any]) -> None:
    sigmf = import_extra("sigmf", "sigmf", "Reading SigMF")
    invalid = import_extra("jsonschema", "sigmf", "Reading SigMF").ValidationError
    used = {"core:datatype": "cf32_le", "core:version": "1.2.0"}
    used |= {f"core:{key}": info[f"core:{key}"] for key in _GLOBAL_KEYS if f"core:{key}" in info}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sigmf.SigMFFile(metadata={"global": used, "captures": [], "annotations": []}).validate()
    except invalid as error:
        cause = error.message if len(error.message) < 120 else brief(error.instance)
        where = "/".join(map(str, error.absolute_path))
        raise InputError(f"not valid SigMF at {where}: {cause}") from None
    headers.optional_number(info, "core:sample_rate")  # the schema lets NaN through


def _start_of(section: dict[str, Any]) -> int:
    if (start := _whole(section, "core:sample_start")) is None:
        raise KeyError("core:sample_start")
    return start


def _whole(section: dict[str, Any], key: str, low: int = 0, high: int = MAX_SEQ) -> int | None:
    value = section.get(key)
    if isinstance(value, float) and value.is_integer() and value < 2**53:
        value = int(value)  # some JSON tools write every number with a point
    return None if value is None else headers.integer({key: value}, key, low, high)
