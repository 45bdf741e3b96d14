"""Joins files that each hold some of the antennas."""

import logging
import math
from collections.abc import Iterator, Sequence

import numpy as np

from rx_aue.datatypes import CF64
from rx_aue.errors import InputError
from rx_aue.formats.recordings.datetimes import on_samples
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.frontend.alignment import Alignment, times_to_compare
from rx_aue.frontend.chunks import Chunk
from rx_aue.frontend.framing import Framing

log = logging.getLogger(__name__)


def side_by_side(sources: Sequence[Source], layout: FileLayout) -> Source:
    """One source, over the sample times that all of them have, counted from the earliest."""
    if len(sources) == 1:
        return sources[0]
    if len({(source.first_seq is None, source.pilot_length) for source in sources}) > 1:
        raise InputError("the antennas' files do not hold the same kind of frames or samples")
    rate = _common_rate(sources)
    delays = _delays(sources, rate, layout)
    times = _common_times(sources, delays)

    def chunks(max_times: int) -> Iterator[Chunk]:
        readers = [
            _delayed(source.chunks(max_times), delay)
            for source, delay in zip(sources, delays, strict=True)
        ]
        current = [next(reader, None) for reader in readers]
        while len(parts := [chunk for chunk in current if chunk]) == len(readers):
            start, end = max(part.index for part in parts), min(part.end for part in parts)
            if start < end:
                samples = [part.samples[start - part.index : end - part.index] for part in parts]
                tags = [tag for part in parts for tag in part.tags]
                yield Chunk(start, np.concatenate(samples, axis=1), tags)
            current = [
                next(reader, None) if part.end == end else part
                for reader, part in zip(readers, parts, strict=True)
            ]

    first = sources[0]
    same_type = all(source.datatype is first.datatype for source in sources)
    return Source(
        chunks=chunks,
        antennas=sum(source.antennas for source in sources),
        times=times,
        datatype=first.datatype if same_type else CF64,
        origin=min(source.origin for source in sources),
        first_seq=first.first_seq,
        pilot_length=first.pilot_length,
        sample_rate=rate,
        stream=first.stream,
    )


def _common_times(sources: Sequence[Source], delays: list[int]) -> int | None:
    lengths = [source.times for source in sources if source.times is not None]
    if len(lengths) < len(sources):
        return None
    ends = [delay + length for length, delay in zip(lengths, delays, strict=True)]
    if min(ends) != max(ends):
        log.warning(
            "the antennas' files hold from %d to %d samples; reading those that all of them have",
            min(lengths),
            max(lengths),
        )
    return max(min(ends) - max(delays), 0)


def shifted(chunk: Chunk, later: int) -> Chunk:
    if not later:
        return chunk
    tags = [tag._replace(at=tag.at + later) for tag in chunk.tags]
    return Chunk(chunk.index + later, chunk.samples, tags, chunk.noise_var)


def _delayed(chunks: Iterator[Chunk], later: int) -> Iterator[Chunk]:
    return (shifted(chunk, later) for chunk in chunks)


def _common_rate(sources: Sequence[Source]) -> float | None:
    rates = [source.sample_rate for source in sources if source.sample_rate]
    if rates and not math.isclose(min(rates), max(rates), rel_tol=1e-5):
        raise InputError(
            f"the antennas' files differ in sample rate (core:sample_rate), from {min(rates):g} "
            f"to {max(rates):g} Hz; resample them to one, or leave the odd ones out"
        )
    return rates[0] if rates else None


def _delays(sources: Sequence[Source], rate: float | None, layout: FileLayout) -> list[int]:
    """How many sample times after the earliest file each one starts."""
    none, stamps = [0] * len(sources), [source.start for source in sources if source.start]
    placed = len({source.origin for source in sources}) > 1  # by their indices, which are exact
    if placed or layout.datetimes == "ignore" or len(stamps) < len(sources):
        return none
    earliest = min(stamps).ns
    spread_s = (max(stamps).ns - earliest) / 1e9
    offsets = [(stamp.ns - earliest) * (rate or 0) / 1e9 for stamp in stamps]
    delays = [round(offset) for offset in offsets]
    if not spread_s or (rate and not any(delays)):
        return none
    tick = min(stamp.tick_ns for stamp in stamps) * (rate or math.inf) / 1e9
    # A host that stamps each file as it opens it leaves files of one length, with times apart.
    by_radio = tick < 0.1 or len({source.times for source in sources}) > 1
    overlap = all(
        max(delays) < d + (each.times or 0) for d, each in zip(delays, sources, strict=True)
    )
    line_up = _pilots_favour(sources, delays, layout.framing) if overlap else False
    if line_up is None:
        line_up = by_radio and on_samples(offsets, tick)
    if rate and (line_up or layout.datetimes == "exact"):
        log.warning(
            "the antennas' files start up to %d sample times apart, and are lined up by their "
            "times; if those are the host's and not the radio's, give --datetimes ignore",
            max(delays),
        )
        return delays
    log.warning(
        "the antennas' files say that they start up to %.3g s apart, but are read from their "
        "first samples, as is right if the host stamped them; if the radio did, give "
        "--datetimes exact%s",
        spread_s,
        "" if rate else " and --sample-rate",
    )
    return none


def _pilots_favour(sources: Sequence[Source], delays: list[int], framing: Framing) -> bool | None:
    """Whether the earliest and the latest file keep one rhythm with their delay, or without."""
    pair = [sources[delays.index(delay)] for delay in (0, max(delays))]
    times = times_to_compare(framing, max(source.antennas for source in pair))
    one, other = (next(source.chunks(times), None) if times else None for source in pair)
    if not one or not other:
        return None
    return Alignment(one.samples, other.samples, 0, framing).favour(max(delays))
