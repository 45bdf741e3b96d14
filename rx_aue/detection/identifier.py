"""`--identify`: who is active, from the pilots alone, and the units that the counts need."""

from collections import deque
from typing import NamedTuple

import numpy as np

from rx_aue.activity import Detection
from rx_aue.arrays import Samples
from rx_aue.detection.heard import Heard, SequenceSearch
from rx_aue.detection.interface import Symbols, significant
from rx_aue.detection.levels import LevelAverager, Levels
from rx_aue.estimation.settings import Settings
from rx_aue.faults import INTERFERENCE, UNEXPLAINED, Finding

MAX_SNR = 1e12  # noiseless input has a finite SNR too, so that JSON can carry it
DC_FRAMES = 16  # one frame's mean holds enough of the users to pass for a stranger

_STRANGER = Finding(
    UNEXPLAINED,
    "a transmitter is heard that is none of the users, or too faint to name. If it is one of "
    "yours, check its gain, --population or --sequences, --pilot-length, its sample rate, and that "
    "--cfo-max reaches its offset",
)
_CONJUGATED = Finding(
    UNEXPLAINED,
    "the samples are conjugated: I and Q are swapped, or the spectrum is inverted, at the "
    "receiver or at a transmitter. Swap them back, or give conjugated --sequences",
)
_OVERLOADED = Finding(
    UNEXPLAINED, "more users are on than these pilots can tell apart; use a longer --pilot-length"
)
_MASKED = Finding(
    INTERFERENCE,
    "other traffic, or a rise in the noise, hides users who were on; retune to a quieter channel",
)


class Identified(NamedTuple):
    """One frame's detection, and the stream's levels up to that frame."""

    detection: Detection
    levels: Levels

    @property
    def doubts(self) -> tuple[Finding, ...]:
        """Why more may be on than the users who were identified, if so."""
        return doubts_about(self.detection) + ((_MASKED,) if self.levels.masked else ())


class Identifier:
    """Follows one stream.

    Args:
        steady: The users keep their power from frame to frame, until they show otherwise.

    Attributes:
        latest: For the last valid frame.
    """

    def __init__(self, search: SequenceSearch, settings: Settings, *, steady: bool) -> None:
        self._search, self._user_power = search, settings.known_user_power
        self._pilot = np.array(settings.pilot, np.complex64)[:, np.newaxis, np.newaxis]
        self._plain_pilot = tuple(settings.pilot) == (1, 1)
        self._averager = LevelAverager(self._user_power, steady=steady)
        self._means: deque[Samples] = deque(maxlen=DC_FRAMES)
        self.latest: Identified | None = None

    def detect(self, frames: Symbols) -> list[Detection | None]:
        return [self._identify(seq, frame) for seq, frame in enumerate(frames.samples, frames.seq)]

    def _identify(self, seq: int, frame: Samples) -> Detection | None:
        if not (np.isfinite(frame).all() and frame.any()):
            return None
        heard = self._hear(seq, frame)
        detection = _as_detection(heard, self._user_power)
        self.latest = Identified(detection, self._averager.update(heard))
        return detection

    def _hear(self, seq: int, frame: Samples) -> Heard:
        if self._plain_pilot:
            return self._search.search(seq, frame)
        # DC goes first: divided by two different symbols, it would no longer be constant.
        self._means.append(frame.mean(axis=(0, 1)))
        dc_offset = np.mean([m for m in self._means if len(m) == frame.shape[2]], axis=0)
        heard = self._search.search(seq, (frame - dc_offset) / self._pilot)
        noise_gain = float(np.mean(np.abs(self._pilot) ** -2))
        return heard._replace(dc_offset=dc_offset, noise_var=heard.noise_var / noise_gain)


def _as_detection(heard: Heard, user_power: float | None) -> Detection:
    power = heard.power.mean(axis=1, dtype=np.float64)
    median = float(np.median(power)) if user_power is None and len(power) else None
    snr = power / np.maximum(heard.noise_var.mean(dtype=np.float64), power / MAX_SNR)
    return Detection(
        heard.who.tolist(),
        significant(power / (user_power or median or 1.0)),
        heard.cfo.astype(np.float64).round(5).tolist(),
        bool(heard.overloaded),
        bool(heard.unexplained),
        heard.evidence.astype(np.float64).round(2).tolist(),
        heard.delay.astype(np.float64).round(2).tolist(),
        (10 * np.log10(np.maximum(snr, 1 / MAX_SNR))).round(1).tolist(),
        median,
        bool(heard.conjugated),
    )


def doubts_about(detection: Detection) -> tuple[Finding, ...]:
    """Why the frame holds more than the users who were identified, if it does."""
    if detection.conjugated:
        return (_CONJUGATED,)
    if detection.overloaded:
        return (_OVERLOADED,)
    return (_STRANGER,) if detection.unexplained else ()
