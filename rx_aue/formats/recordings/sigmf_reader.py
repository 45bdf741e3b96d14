"""Reads SigMF recordings.

The samples go through the same decoder as the wire's, piece by piece, so that live and file
results agree and memory stays constant.
"""

import bisect
import dataclasses
import itertools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from rx_aue.arrays import Samples
from rx_aue.errors import import_extra
from rx_aue.formats.recordings.datetimes import Step, find_steps
from rx_aue.formats.recordings.joining import side_by_side
from rx_aue.formats.recordings.raw import Segment, read_exactly, read_segments, whole_times
from rx_aue.formats.recordings.recognising import other_datatype, probe
from rx_aue.formats.recordings.sigmf_files import Folder, locate_recordings
from rx_aue.formats.recordings.sigmf_metadata import Metadata
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.frontend.alignment import Alignment, times_to_compare
from rx_aue.frontend.batch import Batch
from rx_aue.frontend.chunks import SLIP_TAG, Chunk, Tag

log = logging.getLogger(__name__)


def open_sigmf(path: Path, layout: FileLayout) -> Source:
    import_extra("sigmf", "sigmf", "Reading SigMF")
    folder, names = locate_recordings(path)
    each = layout if len(names) == 1 else dataclasses.replace(layout, one_of_many=True)
    return side_by_side([_Reader(folder, name, each).source() for name in names], layout)


class _Reader:
    def __init__(self, folder: Folder, name: str, layout: FileLayout) -> None:
        self._folder, self._layout, self._meta = folder, layout, Metadata(folder, name, layout)

    def source(self) -> Source:
        meta = self._meta
        folder, data, antennas, datatype = self._folder, meta.data, meta.antennas, meta.datatype
        captures = meta.captures
        # Some writers count from the file's start whatever core:offset says.
        file_start = meta.offset if captures[0].start >= meta.offset else 0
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
            origin=origin if meta.first_index is None else 0,
            start=captures[0].stamp if origin == first.first else None,
            first_seq=meta.first_seq,
            pilot_length=meta.pilot_length,
            sample_rate=meta.rate,
            stream=meta.stream,
            states_noise=any(each.noise_var is not None or each.floor for each in captures),
            restore=self._restorer([segment.first - origin for segment in segments]),
        )

    def _segments(self, file_start: int) -> Iterator[Segment]:
        meta = self._meta
        captures = meta.captures
        size = self._folder.size(meta.data) - meta.trailing_bytes
        time_bytes = meta.antennas * meta.datatype.sample_bytes
        byte, index = (captures[0].start - file_start) * time_bytes, captures[0].start
        for capture, following in zip(captures, [*captures[1:], None], strict=True):
            byte += capture.header_bytes
            index = index if capture.global_index is None else capture.global_index
            times = following.start - capture.start if following else 0
            if is_last := not following or byte + times * time_bytes > size:
                times = whole_times(meta.data, max(size - byte, 0), meta.antennas, meta.datatype)
            first = index + (meta.first_index or 0)
            tags = [Tag(first, SLIP_TAG)] if capture.slipped else []
            yield Segment(first, min(byte, max(size, 0)), times, tags, capture.noise_var)
            if is_last:
                if following:
                    log.warning("%s is truncated: it ends before its last capture", meta.data)
                return
            byte, index = byte + times * time_bytes, index + times

    def _timed(self, segments: list[Segment], file: IO[bytes]) -> list[Segment]:
        """With the gaps that show only in the times."""
        meta = self._meta
        captures, framing, trust = meta.captures, self._layout.framing, meta.trust
        stamps = {s.first: c.stamp for s, c in zip(segments, captures, strict=False) if c.stamp}
        indexed = any(capture.global_index is not None for capture in captures[1:])
        if indexed or len(stamps) < 2 or trust == "ignore":
            return segments
        if not meta.rate:
            log.warning("%s: core:datetime cannot show gaps without --sample-rate", meta.name)
            return segments
        joins = {after.first: (before, after) for before, after in itertools.pairwise(segments)}
        most = times_to_compare(framing, meta.antennas)

        def read(segment: Segment, skip: int) -> Samples:
            time_bytes = meta.antennas * meta.datatype.sample_bytes
            size = min(segment.times - skip, most) * time_bytes
            data = read_exactly(file, segment.start_byte + skip * time_bytes, size)
            return meta.datatype.decode(data).reshape(-1, meta.antennas)

        def alignment_at(index: int) -> Alignment:
            before, after = joins[index]
            end = read(before, max(before.times - most, 0))
            return Alignment(end, read(after, 0), len(end), framing)

        steps, note = find_steps(stamps, meta.rate, trust, alignment_at)
        if note:
            log.warning("%s: %s", meta.name, note)
        timed, missing = [], 0
        for segment in segments:
            step = steps.pop(segment.first, Step()) if segment.times else Step()
            first = segment.first + (missing := missing + step.missing)
            timed.append(segment._replace(first=first, tags=[Tag(first, SLIP_TAG)] * step.doubtful))
        return timed

    def _labelled(self, segments: list[Segment], file_start: int) -> list[Segment]:
        meta = self._meta
        if not meta.labels:
            return segments
        length = meta.captures[0].start - file_start + sum(each.times for each in segments)
        later = self._labels_start(file_start, length) - file_start
        labelled = []
        for segment, capture in zip(segments, meta.captures, strict=False):
            start = capture.start + later
            low, high = (bisect.bisect_left(meta.labels, (start + n,)) for n in (0, segment.times))
            tags = [Tag(segment.first + at - start, text) for at, text in meta.labels[low:high]]
            labelled.append(segment._replace(tags=[*segment.tags, *tags]))
        return labelled

    def _labels_start(self, file_start: int, length: int) -> int:
        """What the annotations call the file's first sample: 0, or core:offset."""
        meta = self._meta
        if stated := self._layout.labels_from:
            return meta.offset if stated == "stream" else 0
        low, high = meta.labels[0][0], meta.labels[-1][0]
        fitting = {zero for zero in (0, meta.offset) if zero <= low and high <= zero + length}
        if len(fitting) == 1:
            return fitting.pop()
        if file_start != meta.offset:
            log.warning(
                "%s: its captures count from the file's start, and its labels are read so too; "
                "if they include core:offset, give --labels-from stream",
                meta.name,
            )
        return file_start

    def _restorer(self, positions: list[int]) -> Callable[[Batch], Batch]:
        meta = self._meta
        captures, first_seq, frame_times = meta.captures, meta.first_seq, 2 * meta.pilot_length

        def restore(batch: Batch) -> Batch:
            if first_seq is not None:
                which = bisect.bisect_right(positions, (batch.seq - first_seq) * frame_times)
                capture = captures[max(which - 1, 0)]
                batch.floor, batch.findings = capture.floor, capture.findings
            return batch

        return restore
