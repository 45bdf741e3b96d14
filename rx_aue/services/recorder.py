"""Saves one live stream: its frames, or all of its samples."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

from rx_aue.datatypes import Message
from rx_aue.errors import InputError
from rx_aue.faults import HealthLog
from rx_aue.formats.recordings.sigmf_writer import SampleWriter, SigmfWriter
from rx_aue.formats.wire.frames import Reject
from rx_aue.frontend.batch import Batch
from rx_aue.frontend.chunks import AnyChunk
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.gaps import GapFinder
from rx_aue.stop import Stop
from rx_aue.transport.inlet import AnyInlet
from rx_aue.transport.network import TICK_S

log = logging.getLogger(__name__)

Item = TypeVar("Item")


class _Decoder(Protocol[Item]):
    def decode(self, messages: Sequence[Message], reject: Reject) -> list[Item]: ...

    def flush(self, *, disconnected: bool) -> list[Item]: ...


def listen(
    inlet: AnyInlet,
    decoder: _Decoder[Item],
    on_tick: Callable[[], None],
    stop: Stop,
    seconds: float | None,
) -> Iterator[Item]:
    """What comes, until it ends, or until told to stop, or for so many seconds."""

    def reject(error: InputError) -> None:
        log.warning("rejected a message: %s", error)

    deadline, tick_due = time.monotonic() + (seconds or math.inf), 0.0
    while not (stop.requested or inlet.ended) and time.monotonic() < deadline:
        yield from decoder.decode(inlet.drain(wait=True), reject)
        if (now := time.monotonic()) >= tick_due:
            tick_due = now + TICK_S
            quiet, disconnected = inlet.maintain(now)
            if quiet:
                yield from decoder.flush(disconnected=disconnected)
            on_tick()
    yield from decoder.flush(disconnected=inlet.ended)


def save_frames(
    batches: Iterator[Batch], writer: SigmfWriter, limit: int | None
) -> tuple[int, int]:
    """Those of the first stream heard. Returns the frames saved, and those lost."""
    gaps, stream, saved = GapFinder(), None, 0
    health = HealthLog(lambda text: log.warning("%s. The frames are saved with this code", text))
    for batch in batches:
        stream = batch.stream if stream is None else stream
        if batch.stream != stream:
            log.warning("recording %r, not %r; choose with --stream", stream, batch.stream)
            continue
        part = batch.part(0, limit - saved) if limit else batch
        health.note(part.findings)
        gaps.gap_before(stream, part.seq, len(part.frames))
        writer.add(part)
        if (saved := saved + len(part.frames)) == limit:
            break
    writer.flush()
    return saved, gaps.missed


def save_samples(
    chunks: Iterator[AnyChunk], writer: SampleWriter, framing: Framing, periods: int | None
) -> tuple[int, int]:
    """A period runs from one pilot tag to the next, if there are tags. Returns as `save_frames`."""
    tags_seen = 0
    for chunk in chunks:
        stop = chunk.end + 1
        if periods and framing.pilot_tag:
            marks = writer.marks(chunk)
            stop = marks[periods - tags_seen] if tags_seen + len(marks) > periods else stop
            tags_seen += len(marks)
        elif periods:
            stop = chunk.index + math.ceil(periods * framing.pace) - writer.saved
        writer.add(chunk, min(stop, chunk.end))
        if stop <= chunk.end:
            break
    writer.flush()
    return writer.saved, writer.lost
