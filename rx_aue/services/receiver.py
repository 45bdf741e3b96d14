"""The live receiver: messages in, each stream's estimates and detections out."""

import logging
import math
import time
from collections.abc import Mapping
from typing import Any

from rx_aue.chain.description import Chain
from rx_aue.chain.live import FramingDecoder
from rx_aue.chain.receiver import Receiver
from rx_aue.chain.spare_time import SpareTime
from rx_aue.datatypes import CF32
from rx_aue.errors import RxAueError
from rx_aue.estimation.estimates import Estimates
from rx_aue.formats.wire.detections import detection_fields, encode_detection
from rx_aue.formats.wire.frames import CutPreambles, Decoder, encode_frames
from rx_aue.frontend.batch import Batch
from rx_aue.services.counting import MAX_BATCH_FRAMES, EstimateService
from rx_aue.services.streams import Stream, StreamTable
from rx_aue.stop import Stop
from rx_aue.transport.inlet import AnyInlet, readable_inlets
from rx_aue.transport.outlet import Outlet
from rx_aue.transport.overload import Shedder

log = logging.getLogger(__name__)

MAX_IDENTIFIED_STREAMS = 16  # each has a search of its own, with tables of up to 100 MB
# The most work in one step, so that a stop is prompt and the status keeps flowing.
_MAX_WHITENING_PRODUCTS, _MAX_IDENTIFIED_FRAMES = 2**27, 4
_LOGGED_AFTER = 8  # detections of the same users, so that bursts of new ones fill no log


class _ReceivedStream(Stream):
    def __init__(self, receiver: Receiver) -> None:
        super().__init__(receiver.stream, receiver.counter)
        receiver.restart()  # one that cuts samples outlives its stream's expiry
        self.receiver = receiver
        self._detections, self._detected_at = 0, 0.0
        self._latest_detection: dict[str, Any] | None = None
        self._held_for = 0
        self._logged: list[int] | None = None

    def _restart(self) -> None:
        self.receiver.restart()

    def detected(self, fields: dict[str, Any]) -> None:
        before, active = self._latest_detection, fields["active"]
        self._held_for = self._held_for + 1 if before and before["active"] == active else 1
        if self._held_for == _LOGGED_AFTER and active not in (None, self._logged):
            self._logged, users = active, ", ".join(map(str, active))
            log.info("stream %r: users on: %d%s", self.name, len(active), users and f" ({users})")
        self._detections += 1
        self._latest_detection, self._detected_at = fields, time.monotonic()

    def report(self, now: float) -> dict[str, Any]:
        framing, latest = self.receiver.chain.framing, self._latest_detection
        report = super().report(now) | {
            "sample_rate": self.receiver.sample_rate,
            "pilot_spacing": framing.pilot_spacing or self.shape[0],
        }
        if self.receiver.chain.identify:
            report["detections"] = self._detections
            report["latest_detection"] = latest and {"health": [], **latest}
            report["detection_age_s"] = latest and round(max(now - self._detected_at, 0), 3)
        return report


class LiveReceiver(EstimateService[_ReceivedStream]):
    """`max_latency_s` of None is lossless: nothing is shed, and a full queue pushes back.

    Args:
        spare_time: Where to identify frames. Without it, every frame is identified as it comes.
    """

    def __init__(
        self,
        chain: Chain,
        decoders: Mapping[AnyInlet, Decoder],
        outlet: Outlet,
        stop: Stop,
        *,
        pdu_outlet: Outlet | None,
        preamble_outlet: Outlet | None,
        spare_time: SpareTime | None,
        max_latency_s: float | None,
        max_streams: int,
        stream_timeout_s: float,
    ) -> None:
        framing = (each for each in decoders.values() if isinstance(each, FramingDecoder))
        cutting = {each.receiver.stream: each.receiver for each in framing}

        def create(name: str) -> _ReceivedStream:
            receiver = cutting.get(name) or Receiver(chain, name, spare_time=spare_time)
            return _ReceivedStream(receiver)

        if chain.identify:
            max_streams = min(max_streams, MAX_IDENTIFIED_STREAMS)
        streams = StreamTable(create, max_streams, stream_timeout_s)
        super().__init__(list(decoders), outlet, pdu_outlet, streams, stop)
        self._chain, self._decoders, self._preamble_outlet = chain, decoders, preamble_outlet
        self._shedders = {
            inlet: Shedder(max_latency_s, time.monotonic())
            for inlet in decoders
            if max_latency_s is not None and inlet.may_shed
        }
        calibration = chain.settings.calibration
        whitening = calibration.whitening if calibration else None
        self._affordable = _MAX_WHITENING_PRODUCTS // (1 if whitening is None else whitening.size)
        inline = chain.identify and not spare_time
        self._most_frames = _MAX_IDENTIFIED_FRAMES if inline else MAX_BATCH_FRAMES

    @property
    def endpoints(self) -> dict[str, str]:
        outlet = self._preamble_outlet
        return super().endpoints | ({"preambles": outlet.address} if outlet else {})

    def _step(self) -> None:
        started, alone = time.monotonic(), len(self._inlets) == 1
        if not alone:
            readable_inlets(self._inlets)
        waited_s = None
        for inlet in self._inlets:
            messages = inlet.drain(wait=alone)
            now, shedder = time.monotonic(), self._shedders.get(inlet)
            waited_s = now - started if waited_s is None else waited_s
            decode, full = self._decoders[inlet].decode, inlet.backlogged
            if shedder and (old := shedder.too_old(now, waited_s, len(messages), backlogged=full)):
                for batch in decode(messages[:old], self._reject):
                    self._handle(batch, inlet, now, shed=True)
                del messages[:old]
            if messages:
                for batch in decode(messages, self._reject):
                    self._handle(batch, inlet, now, shed=False)
                if self.on_processed:
                    self.on_processed(time.monotonic() - now)

    def _tick(self, now: float) -> None:
        for inlet, decoder in self._decoders.items():
            quiet, disconnected = inlet.maintain(now)
            for batch in decoder.flush(disconnected=disconnected) if quiet else ():
                self._handle(batch, inlet, now, shed=False)
        for stream in self._streams if self._chain.identify else ():
            self._publish_detections(stream)
        self._streams.expire(now)
        if self._preamble_outlet:
            self._preamble_outlet.take_joined()  # unread subscriptions would pile up

    def _finish(self) -> None:
        for inlet, decoder in self._decoders.items():
            for batch in decoder.flush(disconnected=True):
                self._handle(batch, inlet, time.monotonic(), shed=False)
        if self._preamble_outlet:
            try:
                self._preamble_outlet.finish(math.inf, lambda: not self._stop.requested)
            except (TimeoutError, RxAueError) as error:
                log.warning("stopped before the preambles were all taken: %s", error)

    def _handle(self, batch: Batch, inlet: AnyInlet, now: float, *, shed: bool) -> None:
        count, _, length, antennas = batch.frames.shape
        try:
            if calibration := self._chain.settings.calibration:
                calibration.check_size(antennas)
            stream = self._streams.hear(batch.stream, now, inlet)
            if reshaped := (length, antennas) != stream.shape:
                stream.receiver.expect(length)
        except RxAueError as error:
            self._reject(error, batch.messages)
            return
        stream.admit(batch.seq, count, restart=reshaped)
        stream.shape, stream.lock = (length, antennas), batch.lock
        if shed:
            stream.counters.frames_shed += count
            return
        for part in batch.split(min(self._most_frames, self._affordable // length or 1)):
            if self._stop.requested and self._out_of_time():
                stream.counters.frames_abandoned += len(part.frames)
                continue
            for estimates in stream.receiver.count(part):
                self._publish(stream, estimates)
                if self._preamble_outlet:
                    self._publish_preambles(self._preamble_outlet, estimates)
            if self._chain.identify:
                self._publish_detections(stream)
                self._keep_going()

    def _publish_detections(self, stream: _ReceivedStream) -> None:
        for detected in stream.receiver.take_detected():
            fields = detection_fields(*detected)
            if self._outlet.send(encode_detection(stream.name, fields), self._keep_going):
                stream.detected(fields)

    def _publish_preambles(self, outlet: Outlet, estimates: Estimates) -> None:
        if estimates.preambles is not None:
            preambles = CutPreambles(estimates.stream, estimates.seq, estimates.preambles, CF32)
            for message in encode_frames(preambles):
                outlet.send(message, self._keep_going)
