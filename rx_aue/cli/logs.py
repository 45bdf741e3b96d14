"""Logging to standard error: plain text, and rate-limited so that a fault cannot fill a disk."""

import logging
import re
import sys
import time
from collections import Counter

from rx_aue.formats.text import plain_text

PERIOD_S = 10.0
LINES_FOR_EACH_CAUSE, LINES_IN_ALL = 3, 30
_PARTICULARS = re.compile(r"""b?'.*'|b?".*"|-?\d[\d,.e+]*|, not .*""")
_MAX_LINE_CHARACTERS = 600


class _RateLimitedHandler(logging.Handler):
    """Limits each cause apart, so that a flood of one fault does not hide another."""

    def __init__(self, command: str, *, limited: bool) -> None:
        super().__init__()
        self._command, self._limited = command, limited
        self._period_end = 0.0
        self._shown: Counter[str] = Counter()
        self._suppressed = 0

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()[:_MAX_LINE_CHARACTERS]
        if self._limited and not self._admit(_PARTICULARS.sub("", message)):
            self._suppressed += 1
            return
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        self._write(level + plain_text(message))

    def _admit(self, cause: str) -> bool:
        if (now := time.monotonic()) >= self._period_end:
            self.flush()
            self._period_end = now + PERIOD_S
            self._shown.clear()
        if self._shown[cause] >= LINES_FOR_EACH_CAUSE or self._shown.total() >= LINES_IN_ALL:
            return False
        self._shown[cause] += 1
        return True

    def flush(self) -> None:
        if self._suppressed:
            self._write(f"{self._suppressed:,} more messages like those were not shown")
            self._suppressed = 0

    def _write(self, text: str) -> None:
        prefix = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {self._command}: " if self._limited else ""
        try:
            # Looked up each time, since a progress bar redirects it.
            print(prefix + text, file=sys.stderr, flush=True)
        except OSError:  # a closed terminal or a full disk is no reason to stop receiving
            self._suppressed += 1


def start_logging(command: str, *, quiet: bool, limited: bool) -> None:
    logger = logging.getLogger("rx_aue")
    logger.handlers = [_RateLimitedHandler(command, limited=limited)]
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.propagate = False
