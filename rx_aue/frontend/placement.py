"""What to tell a user whose pilots, or some of them, are not where the frames are."""

from rx_aue.faults import INTERFERENCE, NO_PILOTS, SEARCHING, Finding
from rx_aue.frontend.correlator import TimingMetric
from rx_aue.frontend.framing import Framing

NO_LOCK = Finding(
    SEARCHING,
    "there is signal, but no pilots repeat at this --pilot-spacing and --period. Check them, and "
    "each transmitter's sample rate; rx-aue inspect shows what the stream holds",
)
SLIPPED = Finding(
    NO_PILOTS,
    "samples were lost and nothing says how many, so the pilots may have slipped; "
    "--offset auto finds them again",
)
_MISPLACED = (
    "the pilots are not at --offset {offset} but near {at}; give that, or --offset auto, which "
    "also follows a drifting clock. If they keep moving, check each transmitter's sample rate"
)
_STRAY = (
    "somebody sends elsewhere in the period, about {at} sample times after a frame's start, and "
    "may be miscounted: a transmitter has started late, or has drifted out of the prefix"
)


class Placement:
    """Judges frames that begin at `start` in a metric's period."""

    def __init__(self, framing: Framing) -> None:
        self._framing, self._at, self._finding = framing, 0, Finding("")

    def misplaced(self, metric: TimingMetric, start: int, window: int) -> tuple[Finding, ...]:
        """Unless they are on the plateau about `window`, or an eighth of a symbol off at most."""
        length, size, repeats = metric.pilot_length, len(metric.power), metric.repeats(window)
        middle = (repeats.first + (repeats.length - length) / 2 - start) % size
        allowed = max(repeats.length - length, 0) / 2 + length / 8 + 0.4  # short of half a sample
        if min(middle, size - middle) <= allowed:
            return ()
        first = metric.repeats(metric.first_of_burst(window))
        later = first.first + self._framing.plateau(first.length) / 2 - start
        return self._say(NO_PILOTS, _MISPLACED, round(int(self._framing.offset) + later) % size)

    def strays(self, metric: TimingMetric, start: int) -> tuple[Finding, ...]:
        at = metric.stray(start, self._framing.preamble_length)
        return () if at is None else self._say(INTERFERENCE, _STRAY, at)

    def _say(self, code: str, text: str, at: int) -> tuple[Finding, ...]:
        """A finding's words change only when its place has moved by half a symbol."""
        if self._finding.code != code or abs(at - self._at) > self._framing.pilot_length // 2:
            self._at = at
            self._finding = Finding(code, text.format(at=at, offset=self._framing.offset))
        return (self._finding,)
