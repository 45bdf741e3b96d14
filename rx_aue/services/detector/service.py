"""The live detection stage: estimates and preambles in, who is active out."""

import logging
import time
from collections.abc import Collection
from typing import Any

import numpy as np

from rx_aue.datatypes import Message
from rx_aue.detection.detector import UNEXPLAINED_PREAMBLE, PreambleDetector
from rx_aue.detection.hints import count_hints
from rx_aue.detection.interface import Symbols
from rx_aue.detection.signatures import check_preambles
from rx_aue.errors import InputError, RxAueError
from rx_aue.faults import HealthLog
from rx_aue.formats.wire.detections import detection_fields, encode_detection
from rx_aue.formats.wire.estimates import decode_estimates
from rx_aue.formats.wire.frames import CutPreambles, NativeDecoder
from rx_aue.frontend.gaps import GapFinder
from rx_aue.limits import DEFAULT_MAX_STREAMS, MAX_SEQ
from rx_aue.services.detector.joining import Joined, Joiner, Preamble
from rx_aue.services.service import Service
from rx_aue.stop import Stop
from rx_aue.transport.inlet import AnyInlet, Inlet, readable_inlets
from rx_aue.transport.network import TICK_S
from rx_aue.transport.outlet import Outlet

log = logging.getLogger(__name__)


class _Stream:
    """What the receiver last said of a stream, and what was last found in it."""

    def __init__(self, name: str) -> None:
        self.heard_at, self.calibrated = 0.0, False
        self.health: tuple[str, ...] = ()
        self.health_log = HealthLog(lambda text: log.warning("stream %r: %s", name, text))
        self.latest_detection: dict[str, Any] | None = None


class LiveDetector(Service):
    """`max_latency_s` of None is lossless: nothing expires, and a full queue pushes back."""

    def __init__(
        self,
        detector: PreambleDetector,
        estimates: Inlet,
        preambles: Inlet,
        outlet: Outlet,
        stop: Stop,
        *,
        wanted: Collection[str],
        calibrated: bool,
        max_latency_s: float | None,
    ) -> None:
        super().__init__([estimates, preambles], outlet, stop)
        self._detector, self._wanted, self._calibrated = detector, wanted, calibrated
        self._max_latency_s = max_latency_s
        self._decoder = NativeDecoder(wanted, preambles=True)
        self._joiner, self._gaps = Joiner(), GapFinder()
        self._streams: dict[str, _Stream] = {}
        self._out = self._invalid = self._overloaded = 0
        self._refused = self._failed = self._abandoned = 0

    def _step(self) -> None:
        joiner = self._joiner
        if self._max_latency_s is not None:
            self._read(list(self._inlets), 0 if joiner.has_ready else TICK_S)
            joiner.expire(time.monotonic() - self._max_latency_s)
        elif not joiner.has_ready:
            # Let the half that is ahead wait in its socket, unless both are full of orphans.
            crowded = zip(self._inlets, joiner.crowded, strict=True)
            self._read([inlet for inlet, full in crowded if not full] or list(self._inlets), TICK_S)
        if joiner.has_ready:
            self._detect(joiner.take())

    def _finish(self) -> None:
        while self._joiner.has_ready:
            pair = self._joiner.take()
            if self._out_of_time():
                self._abandoned += 1
            else:
                self._detect(pair)

    def _read(self, inlets: list[AnyInlet], timeout_s: float) -> None:
        for inlet in readable_inlets(inlets, timeout_s):
            messages, now = inlet.drain(wait=False), time.monotonic()
            if inlet is self._inlets[0]:
                for message in messages:
                    self._take_estimates(message, now)
            else:
                self._take_preambles(messages, now)
        self._joiner.trim(shed=self._max_latency_s is not None)

    def _take_estimates(self, message: Message, now: float) -> None:
        try:
            estimates = decode_estimates(message)
        except InputError as error:
            self._reject(error)
            return
        if self._wanted and estimates.stream not in self._wanted:
            return
        name = estimates.stream
        stream = self._streams.pop(name) if name in self._streams else _Stream(name)
        self._streams[name] = stream  # last, so that the longest silent gives way
        if len(self._streams) > DEFAULT_MAX_STREAMS:
            del self._streams[next(iter(self._streams))]
        stream.health_log.note(estimates.findings)
        stream.heard_at, stream.health = now, estimates.health
        stream.calibrated = estimates.effective_antennas is not None
        self._gaps.gap_before(estimates.stream, estimates.seq, len(estimates))
        for seq, hint in enumerate(count_hints(estimates), estimates.seq):
            self._joiner.add_hint(estimates.stream, seq, hint, now)

    def _take_preambles(self, messages: list[Message], now: float) -> None:
        for batch in self._decoder.decode(messages, self._reject):
            frames = batch.frames[:, :, 0] if batch.frames.shape[2] == 1 else batch.frames
            try:
                check_preambles(frames.shape, self._detector.shape)
            except InputError as error:
                self._reject(error, batch.messages)
                continue
            for seq, samples in enumerate(frames, batch.seq):
                # A copy, since a view would keep its whole message alive.
                preamble = Preamble(
                    samples.copy(), batch.noise_var, isinstance(batch, CutPreambles)
                )
                self._joiner.add_preamble(batch.stream, seq, preamble, now)

    def _detect(self, pair: Joined) -> None:
        samples, noise_var, corrected = pair.preamble
        stream = self._streams.get(pair.stream) or _Stream(pair.stream)
        if stream.calibrated and not (corrected or self._calibrated):
            self._refused += 1
            self._reject(
                InputError("the receiver is calibrated: give the detector --calibration too")
            )
            return
        try:
            frame = Symbols(pair.seq, samples[np.newaxis], [pair.hint], corrected, noise_var)
            (detection,) = self._detector.detect(frame)
        except RxAueError as error:
            self._failed += 1
            log.warning("cannot detect: %s", error)
            return
        fields = detection_fields(pair.seq, detection, pair.hint.health)
        if not self._outlet.send(encode_detection(pair.stream, fields), self._keep_going):
            self._abandoned += 1
            return
        if detection and detection.unexplained and not pair.hint.health:
            stream.health_log.note([UNEXPLAINED_PREAMBLE])
        stream.latest_detection = {"health": [], **fields}
        self._out += 1
        self._invalid += detection is None
        self._overloaded += bool(detection and detection.overloaded)
        if self.on_processed:
            self.on_processed(time.monotonic() - pair.joined_at)

    def _report(self, now: float) -> dict[str, Any]:
        joiner = self._joiner
        counters = {
            "frames_in": joiner.joined - self._refused,
            "frames_out": self._out,
            "frames_lost": min(self._gaps.missed, MAX_SEQ),
            "frames_invalid": self._invalid,
            "frames_shed": joiner.shed + self._failed,
            "frames_abandoned": self._abandoned,
            "frames_overloaded": self._overloaded,
            "estimates_missing": joiner.estimates_missing,
            "preambles_missing": joiner.preambles_missing,
        }
        for name in ("frames_shed", "estimates_missing", "preambles_missing"):
            if counters[name] > self.status.get(name, 0):
                log.warning("%s has reached %d", name, counters[name])
        streams = {
            name: {
                "silent_s": round(now - stream.heard_at, 3),
                "health": list(stream.health),
                "latest_detection": stream.latest_detection,
            }
            for name, stream in self._streams.items()
        }
        return {**counters, "streams": streams}
