"""What a user should hear about a GNU Radio stream that can be read, but perhaps not as meant."""

import logging
import math
import time
from collections.abc import Sequence

from rx_aue.datatypes import Datatype
from rx_aue.errors import brief
from rx_aue.frontend.chunks import Tag
from rx_aue.frontend.framing import Framing

log = logging.getLogger(__name__)

PILOT_TAG_PATIENCE_S = 1.5
_MAX_NAMED_TAGS = 12
_CONVINCING_HEADERS = 6


class Advice:
    def __init__(
        self, antennas: int, framing: Framing, datatype: Datatype, vlen: int | None
    ) -> None:
        self._antennas, self._framing, self._vlen = antennas, framing, vlen
        self._sample_bytes = datatype.sample_bytes
        self._awaited_tag, self._tag_due = framing.pilot_tag, math.inf
        self._other_tags: set[str] = set()
        self._implied_size = self._repeats = 0
        self._told_coarse = False
        if vlen:
            self.note_item_size(vlen * self._sample_bytes)

    def note_start(self, item: int, tags: Sequence[Tag]) -> None:
        """The first message of a stream."""
        self._tag_due = min(self._tag_due, time.monotonic() + PILOT_TAG_PATIENCE_S)
        if item and self._framing.counts_samples and not any(tag.key == "rx_time" for tag in tags):
            log.warning(
                "joined the stream late, at item %d, and missed any rx_time at its start: frames "
                "have no time, and a radio's first overflow cannot be measured. Start the receiver "
                "before the flowgraph",
                item,
            )

    def note_tag(self, key: object) -> None:
        if type(key) is not str or self._awaited_tag is None:
            return
        if key == self._awaited_tag:
            self._awaited_tag = None
        elif len(self._other_tags) < _MAX_NAMED_TAGS:
            self._other_tags.add(brief(key))

    def look_for_pilot_tag(self, *, last: bool = False) -> None:
        if self._awaited_tag is None or self._tag_due == math.inf:
            return
        if last or time.monotonic() >= self._tag_due:
            others = ", ".join(sorted(self._other_tags))
            log.warning(
                "no tag named %r has come, so there are no frames; check --pilot-tag. %s",
                self._awaited_tag,
                f"These came: {others}" if others else "No other tag came either",
            )
            self._awaited_tag = None

    def note_item_size(self, item_bytes: int) -> None:
        samples = item_bytes / self._sample_bytes
        times = samples / self._antennas
        if samples <= 1 or times == 1:
            return
        if times % 1:
            log.warning(
                "the sink's items hold %g samples, which contradicts --antennas %d: check that, "
                "and --datatype",
                samples,
                self._antennas,
            )
        elif not self._vlen:
            log.log(
                logging.INFO if times == self._framing.pace else logging.WARNING,
                "the sink's items hold %d samples, which --antennas %d makes %d sample times. If "
                "that is meant, say so with --vlen",
                samples,
                self._antennas,
                times,
            )

    def note_implied_size(self, item_bytes: int) -> None:
        """Items that look too small may be drops, but not by the same share every time."""
        self._repeats = self._repeats + 1 if item_bytes == self._implied_size else 1
        self._implied_size = item_bytes
        samples = item_bytes / self._sample_bytes
        if self._repeats == _CONVINCING_HEADERS and 0 < samples < (self._vlen or 0):
            log.warning(
                "the sink's items seem to hold %g samples, not %d: check --vlen and --antennas",
                samples,
                self._vlen,
            )

    def note_coarse_tags(self) -> None:
        if not self._told_coarse:
            self._told_coarse = True
            log.warning(
                "an item holds more than one sample time, so tags may not be exact to the "
                "sample; use a vector length of %d",
                self._antennas,
            )
