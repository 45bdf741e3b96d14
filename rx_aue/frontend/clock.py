"""Relates the count of samples received to the radio's own, from rx_time and rx_rate tags."""

import enum
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

from rx_aue.frontend.chunks import SLIP_TAG, AnyChunk

MAX_OVERFLOW_S = 3600
"""A longer step in the radio's time is a clock being set, not lost samples."""
SAME_RATE = 0.2
"""A radio picks the nearest rate that it can make. Further off, a resampler lies between."""


class Discontinuity(enum.Enum):
    """How the samples before a tag join those after it."""

    NONE = enum.auto()
    MEASURED_GAP = enum.auto()
    UNKNOWN_GAP = enum.auto()


class RadioClock:
    """Attributes:
    skipped: The sample times that overflows have cost so far.
    rate: The sample rate in force, if one is known.
    counted: Whether anything needs an overflow to be measured, and should hear when it cannot be.
    """

    def __init__(
        self, sample_rate: float | None, warn: Callable[[str], None], *, counted: bool = False
    ) -> None:
        self._stated_rate = self.rate = sample_rate
        self._warn, self.counted = warn, counted
        self._tagged_rate: float | None = None
        self._anchor: tuple[int, int] | None = None  # a position and its time in ns
        self._earlier_anchor: tuple[int, int] | None = (
            None  # for frames that were held across a tag
        )
        self._first = True
        self.skipped = 0

    def split(
        self, chunk: AnyChunk, stop: int | None = None
    ) -> Iterator[tuple[int, int, Discontinuity]]:
        """Each run of sample times between tags, and how it joins the last. It takes the tags.

        Nothing from the index `stop` on is looked at.
        """
        stop = chunk.end if stop is None else stop
        if not chunk.tags and chunk.index < stop:
            self._first = False
            yield chunk.index, stop, Discontinuity.NONE
            return
        times, rates, slips = map(chunk.tagged, ("rx_time", "rx_rate", SLIP_TAG))
        edges = sorted({chunk.index, stop, *(at for at in (*times, *rates, *slips) if at < stop)})
        for start, end in itertools.pairwise(edges):
            discontinuity = self.take(start, times.get(start), rates.get(start), first=self._first)
            self._first = False
            yield start, end, Discontinuity.UNKNOWN_GAP if start in slips else discontinuity

    def take(self, index: int, time: Any, rate: Any, *, first: bool) -> Discontinuity:
        """Take the tags at one sample time, None where absent. `first`: no samples came before."""
        discontinuity = Discontinuity.NONE
        if self._tagged_rate is None:
            self._set_rate(rate)  # the tag that measures a gap may be the first to give the rate
        if time is not None:
            discontinuity = self._set_time(index, time, first)
        elif rate is not None and not first:
            self._warn(
                f"rx_rate came without rx_time at sample {index}, which is how gr-soapy marks an "
                "overflow: the pilots may have slipped. --offset auto finds them again"
            )
            discontinuity = Discontinuity.UNKNOWN_GAP
        self._set_rate(rate)
        return discontinuity

    def _set_rate(self, value: Any) -> None:
        if type(value) not in (int, float) or not 1e-3 <= value <= 1e12:
            return
        stated, changed, self._tagged_rate = self._stated_rate, value != self._tagged_rate, value
        if stated is None or math.isclose(value, stated, rel_tol=SAME_RATE):
            self.rate = float(value)
        elif changed:
            self.rate = stated
            self._warn(
                f"rx_rate says {value:g} Hz and --sample-rate {stated:g}: using --sample-rate, "
                "as is right behind a resampler. If there is none, drop the flag"
            )

    def _set_time(self, index: int, value: Any, first: bool) -> Discontinuity:
        match value:
            case (int(seconds), float(fraction)) if 0 <= seconds < 2**33 and abs(fraction) < 1e3:
                time_ns = seconds * 10**9 + round(fraction * 1e9)
            case _:
                self._warn("ignored an rx_time tag that is not a time")
                return Discontinuity.NONE
        discontinuity = Discontinuity.UNKNOWN_GAP
        if self._anchor is None and (index == 0 or first):
            discontinuity = Discontinuity.NONE
        elif self._anchor is None:
            if self.counted:
                self._warn(
                    f"the first rx_time tag is at sample {index}, so any overflow that it marks "
                    "cannot be measured. Start the receiver before the radio, or use --offset auto"
                )
        elif self.rate is None:
            self._warn("cannot check rx_time for an overflow without rx_rate: give --sample-rate")
        else:
            position, then_ns = self._anchor
            elapsed = round((time_ns - then_ns) * self.rate / 1e9)
            discontinuity = self._skip(position + elapsed - index - self.skipped, self.rate)
        self._earlier_anchor, self._anchor = self._anchor, (index + self.skipped, time_ns)
        return discontinuity

    def _skip(self, missing: int, rate: float) -> Discontinuity:
        if not missing:
            return Discontinuity.NONE
        if 0 < missing <= MAX_OVERFLOW_S * rate:
            self._warn(f"the radio overflowed: {missing} sample times are missing")
            self.skipped += missing
            return Discontinuity.MEASURED_GAP
        self._warn(
            f"rx_time stepped by {missing / rate:.3g} s, which no overflow explains; still "
            "counting samples, so check the pilots' position"
        )
        return Discontinuity.UNKNOWN_GAP

    def time_ns(self, position: int) -> int | None:
        anchor = self._anchor
        if anchor is None:
            return None
        if position < anchor[0]:
            anchor = self._earlier_anchor or anchor
        elapsed = position - anchor[0]
        if self.rate is None:
            return None if elapsed else anchor[1]
        time_ns = anchor[1] + round(elapsed * 1e9 / self.rate)
        return time_ns if abs(time_ns) < 2**63 else None
