"""A run of frames, fixed by frame number so that batching changes nothing, and its probes.

A probe is a whole period of samples, and one spacing more, which goes to the correlator.
"""

import numpy as np

from rx_aue.arrays import Integers, Samples
from rx_aue.frontend.correlator import FIRST_LOOK, LONG_PILOT
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.sample_buffer import SampleBuffer
from rx_aue.frontend.tracking_loop import Timing

PROBES = 16  # enough for pilots at 0 dB. Long ones, once they are placed, need half as many
DWELL_SAMPLES = 2**21  # bounds a dwell's memory, down to FIRST_LOOK probes


class Dwell:
    """Attributes:
    lead: How long before its frame a probe starts.
    probed, unread: The frames whose probes have been taken, and those yet to be.
    next_look: How many are taken before they are next correlated.
    """

    def __init__(self, framing: Framing, antennas: int, lead: int) -> None:
        self.lead, self._length = lead, round(framing.pace) + framing.spacing
        self._long = framing.pilot_length >= LONG_PILOT
        self.affordable = max(FIRST_LOOK, DWELL_SAMPLES // (round(framing.pace) * antennas))

    def start(self, seq: int, stride: int, *, look_early: bool) -> None:
        """From frame `seq`, with a probe in the last of every `stride` periods."""
        probes = min(PROBES // 2 if stride > 1 and self._long else PROBES, self.affordable)
        self.frames, self.stride = range(seq, seq + stride * probes), stride
        self.unread = self.frames[stride - 1 :: stride]
        self.probed, self.next_look = self.unread[:0], FIRST_LOOK if look_early else PROBES
        self._periods: list[Samples] = []

    def arrived(self, frames: range, timing: Timing, buffer: SampleBuffer) -> range:
        """Those whose probe's last sample has come."""
        stop = timing.first_from(buffer.end + self.lead - self._length + 1)
        return range(frames.start, min(frames.stop, stop), frames.step)

    def places(self, frames: range, timing: Timing) -> tuple[int, Integers]:
        """Where the first one's probe starts, and each one's from there."""
        return timing.start(frames.start) - self.lead, timing.starts(frames)

    def collect(self, timing: Timing, buffer: SampleBuffer) -> bool:
        """Take the probes that have come. Returns whether those of the next look all have."""
        wanted = self.unread[: self.next_look - len(self.probed)]
        if taken := self.arrived(wanted, timing, buffer):
            self.unread = self.unread[len(taken) :]
            self.probed = range(self.probed.start, self.unread.start, self.stride)
            base, starts = self.places(taken, timing)
            if len(starts := starts[starts >= min(buffer.start - base, 2**62)]):  # not in a gap
                self._periods.append(buffer.windows(base, starts, self._length))
        return len(taken) == len(wanted)

    def periods(self) -> Samples | None:
        """Shape (probes, T + S, M)."""
        if len(self._periods) > 1:
            self._periods = [np.concatenate(self._periods)]
        return self._periods[0] if self._periods else None
