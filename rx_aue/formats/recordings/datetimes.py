"""What the times in a file say about lost samples. Only a radio's own are exact to the sample."""

import itertools
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Literal, NamedTuple, TypeAlias

from rx_aue.frontend.alignment import Alignment
from rx_aue.frontend.clock import MAX_OVERFLOW_S

Trust: TypeAlias = Literal["auto", "exact", "ignore"]

_FRACTION = re.compile(r"(?<=:\d\d)[.,](\d+)")
_MAX_JITTER_S = 1.0
_MAX_COMPARED = 32


class Stamp(NamedTuple):
    """A time, and the value of the last digit that was written."""

    ns: int
    tick_ns: int = 1


class Step(NamedTuple):
    """The sample times that are missing before a capture, and whether to check the pilots there."""

    missing: int = 0
    doubtful: bool = False


def parse_datetime(text: object) -> Stamp | None:
    """ISO 8601, to the nanosecond, and in UTC unless it says otherwise."""
    if not isinstance(text, str):
        return None
    digits = found[1][:18] if (found := _FRACTION.search(text)) else ""
    try:
        moment = datetime.fromisoformat(_FRACTION.sub("", text.strip().upper()))
        seconds = int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    except (ValueError, OverflowError):
        return None
    return Stamp(seconds * 10**9 + round(float(f"0.{digits}") * 1e9), 10 ** max(9 - len(digits), 0))


def format_datetime(time_ns: int) -> str:
    seconds, nanoseconds = divmod(time_ns, 10**9)
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.{nanoseconds:09d}Z"


def _tick_times(stamps: Sequence[Stamp], rate: float) -> float:
    """How finely these stamps tell the time, in sample times. Writers drop trailing zeros."""
    tick_ns = min(stamp.tick_ns for stamp in stamps)
    # Others pad a coarse clock with zeros, which a few stamps could also end in by chance.
    while len(stamps) > 3 and tick_ns < 10**9 and not any(s.ns % (10 * tick_ns) for s in stamps):
        tick_ns *= 10
    return tick_ns * rate / 1e9


def on_samples(offsets: Sequence[float], tick: float) -> bool:
    """Whether offsets, in sample times, could have come from the sample clock."""
    return tick < 1.001 and all(abs(each - round(each)) <= tick + 0.05 for each in offsets)


def find_steps(
    stamps: dict[int, Stamp], rate: float, trust: Trust, alignment_at: Callable[[int], Alignment]
) -> tuple[dict[int, Step], str]:
    """From the stamps at some sample times: the steps at those, and what to tell the user.

    `alignment_at` compares the samples on either side of one.
    """
    late = {
        at: (stamp.ns - then.ns) * rate / 1e9 - (at - before)
        for (before, then), (at, stamp) in itertools.pairwise(stamps.items())
    }
    late = {at: each for at, each in late.items() if abs(each) >= 0.5}
    # What no overflow and no jitter explains is a clock being set, and says nothing of its kind.
    small = {at: x for at, x in late.items() if -_MAX_JITTER_S <= x / rate <= MAX_OVERFLOW_S}
    steps = {at: Step(doubtful=True) for at in late.keys() - small.keys()}
    if not small:
        note = "core:datetime jumps as no overflow explains; the pilots may have slipped"
        return steps, note if late else ""
    tick, early = _tick_times(list(stamps.values()), rate), max(0, -min(small.values()))
    alignments = {at: alignment_at(at) for at in itertools.islice(small, _MAX_COMPARED)}
    votes = {at: each.favour(round(small[at])) for at, each in alignments.items()}
    refuted = list(votes.values()).count(False) > list(votes.values()).count(True)
    if trust == "exact" or (not early and not refuted and on_samples(list(small.values()), tick)):
        steps |= {at: Step(max(round(x), 0), trust == "auto" or x < 0) for at, x in small.items()}
        return steps, (
            f"by core:datetime, {sum(step.missing for step in steps.values()):,} sample times "
            "are missing; if those times are the host's and not the radio's, give "
            "--datetimes ignore"
        )
    for at, x in small.items():
        unexplained = x > max(tick, 4 * early) and votes.get(at) is not False
        if unexplained or (at in alignments and alignments[at].slipped):
            steps[at] = Step(doubtful=True)
    return steps, (
        f"core:datetime is up to {max(map(abs, small.values())):,.0f} sample times off the count "
        "of samples, but looks like the host's time, which cannot measure a gap. If samples were "
        "lost, give --offset auto, or --datetimes exact if the times are the radio's"
    )
