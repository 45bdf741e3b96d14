"""The receiver: messages in, each stream's estimates out."""

import logging
import time
from collections.abc import Mapping

from rx_aue.chain.description import Chain
from rx_aue.datatypes import CF32
from rx_aue.errors import InputError, RxAueError
from rx_aue.estimation.estimates import Estimates
from rx_aue.formats.wire.frames import CutPreambles, Decoder, encode_frames
from rx_aue.frontend.batch import Batch
from rx_aue.services.counting import MAX_BATCH_FRAMES, EstimateService
from rx_aue.services.streams import Stream, StreamTable
from rx_aue.stop import Stop
from rx_aue.transport.inlet import Inlet, readable_inlets
from rx_aue.transport.outlet import Outlet
from rx_aue.transport.overload import Shedder

log = logging.getLogger(__name__)

_MAX_WHITENING_PRODUCTS = 2**27  # in one step, so that a stop is prompt on the largest arrays


class Receiver(EstimateService[Stream]):
    """`max_latency_s` of None is lossless: nothing is shed, and a full queue pushes back."""

    def __init__(
        self,
        chain: Chain,
        decoders: Mapping[Inlet, Decoder],
        outlet: Outlet,
        stop: Stop,
        *,
        pdu_outlet: Outlet | None,
        preamble_outlet: Outlet | None = None,
        max_latency_s: float | None,
        max_streams: int,
        stream_timeout_s: float,
    ) -> None:
        streams = StreamTable(
            lambda name: Stream(name, chain.counter()), max_streams, stream_timeout_s
        )
        super().__init__(list(decoders), outlet, pdu_outlet, streams, stop)
        self._calibration, self._decoders = chain.settings.calibration, decoders
        self._preamble_outlet = preamble_outlet
        self._shedders = {
            inlet: Shedder(max_latency_s, time.monotonic())
            for inlet in decoders
            if max_latency_s is not None
        }
        whitening = self._calibration.whitening if self._calibration else None
        self._affordable = _MAX_WHITENING_PRODUCTS // (1 if whitening is None else whitening.size)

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
            shed = shedder is not None and shedder.should_shed(
                now, waited_s, len(messages), backlogged=inlet.backlogged
            )
            if messages:
                for batch in self._decoders[inlet].decode(messages, self._reject):
                    self._handle(batch, inlet, now, shed)
                if self.on_processed and not shed:
                    self.on_processed(time.monotonic() - now)

    def _tick(self, now: float) -> None:
        for inlet, decoder in self._decoders.items():
            quiet, disconnected = inlet.maintain(now)
            for batch in decoder.flush(disconnected=disconnected) if quiet else ():
                self._handle(batch, inlet, now, shed=False)
        self._streams.expire(now)
        if self._preamble_outlet:
            self._preamble_outlet.take_joined()  # unread subscriptions would pile up

    def _finish(self) -> None:
        for inlet, decoder in self._decoders.items():
            for batch in decoder.flush(disconnected=True):
                self._handle(batch, inlet, time.monotonic(), shed=False)
        if self._preamble_outlet:
            try:
                self._preamble_outlet.finish(0)
            except (TimeoutError, RxAueError) as error:
                log.warning("stopped before the preambles were all taken: %s", error)

    def _handle(self, batch: Batch, inlet: Inlet, now: float, shed: bool) -> None:
        count, _, length, antennas = batch.frames.shape
        try:
            if self._calibration:
                self._calibration.check_size(antennas)
            stream = self._streams.hear(batch.stream, now, inlet)
        except InputError as error:
            self._reject(error, batch.messages)
            return
        stream.admit(batch.seq, count, restart=(length, antennas) != stream.shape)
        stream.shape, stream.lock = (length, antennas), batch.lock
        if shed:
            stream.counters.frames_shed += count
            return
        # One at a time, a frame's hint holds what was learned up to it, however samples arrive.
        most = 1 if self._preamble_outlet else self._affordable // length or 1
        for part in batch.split(min(MAX_BATCH_FRAMES, most)):
            if self._out_of_time():
                stream.counters.frames_abandoned += len(part.frames)
                continue
            for estimates in stream.counter.count(part):
                self._publish(stream, estimates)
                if self._preamble_outlet:
                    self._publish_preambles(self._preamble_outlet, estimates)

    def _publish_preambles(self, outlet: Outlet, estimates: Estimates) -> None:
        if estimates.preambles is not None:
            preambles = CutPreambles(estimates.stream, estimates.seq, estimates.preambles, CF32)
            for message in encode_frames(preambles):
                outlet.send(message, self._keep_going)
