"""Saves one live stream."""

import logging
import math
import time

from rx_aue.errors import InputError
from rx_aue.formats.recordings.sigmf_writer import SigmfWriter
from rx_aue.formats.wire.frames import Decoder
from rx_aue.frontend.gaps import GapFinder
from rx_aue.stop import Stop
from rx_aue.transport.inlet import Inlet
from rx_aue.transport.network import TICK_S

log = logging.getLogger(__name__)


def record(
    inlet: Inlet,
    decoder: Decoder,
    writer: SigmfWriter,
    stop: Stop,
    *,
    frames: int | None,
    seconds: float | None,
) -> tuple[int, int]:
    """Record the first stream heard, up to a limit. Returns the frames saved, and those lost."""

    def reject(error: InputError) -> None:
        log.warning("rejected a message: %s", error)

    gaps, stream, saved = GapFinder(), None, 0
    deadline, tick_due = time.monotonic() + (seconds or math.inf), 0.0
    while not stop.requested and saved != frames and time.monotonic() < deadline:
        batches = decoder.decode(inlet.drain(wait=True), reject)
        if (now := time.monotonic()) >= tick_due:
            tick_due = now + TICK_S
            quiet, disconnected = inlet.maintain(now)
            batches += decoder.flush(disconnected=disconnected) if quiet else []
            writer.flush()
        for batch in batches:
            stream = batch.stream if stream is None else stream
            if batch.stream != stream:
                log.warning("recording %r, not %r; choose with --stream", stream, batch.stream)
            elif saved != frames:
                batch.frames = batch.frames[: frames and frames - saved]
                gaps.gap_before(stream, batch.seq, len(batch.frames))
                writer.add(batch.standing_alone())
                saved += len(batch.frames)
    writer.flush()
    return saved, gaps.missed
