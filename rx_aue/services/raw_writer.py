"""Writes bare samples to a file or a pipe at a chosen pace, as a dongle's own tool does."""

import select
import sys
import time
from collections.abc import Iterable
from pathlib import Path

from rx_aue.errors import SettingsError
from rx_aue.stop import Stop
from rx_aue.transport.network import TICK_S

_MAX_CATCH_UP_S = 1.0


def write_paced(steps: Iterable[tuple[int, bytes]], path: Path, rate: float, stop: Stop) -> int:
    """Write each step's bytes, at `rate` frames a second (0: unpaced). Returns the frames written.

    The path - is standard output. A reader that leaves ends the writing, and is no error.
    """
    piped = str(path) == "-"
    if piped and sys.stdout.isatty():
        raise SettingsError(
            "`raw_output` - writes samples to standard output: pipe it into a receiver"
        )
    written, due = 0, time.monotonic()
    with open(sys.stdout.fileno() if piped else path, "wb", 0, closefd=not piped) as output:
        for frames, data in steps:
            due, rest = max(due, time.monotonic() - _MAX_CATCH_UP_S), memoryview(data)
            while rest:
                if stop.requested:
                    return written
                if (early := due - time.monotonic()) > 0:
                    time.sleep(min(early, TICK_S))
                # A write to a full pipe would outlast a signal. Windows cannot select on one.
                elif sys.platform == "win32" or select.select([], [output], [], TICK_S)[1]:
                    try:
                        rest = rest[output.write(rest) :]
                    except BrokenPipeError:
                        return written
            written += frames
            due += frames / rate if rate else 0
    return written
