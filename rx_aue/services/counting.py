"""The output side of a receiver, which a combiner shares so that it looks like one."""

from collections.abc import Sequence
from typing import Any, Generic

from rx_aue.estimation.estimates import Estimates
from rx_aue.formats.gnuradio.pdu import encode_pdu
from rx_aue.formats.wire.estimates import EstimateEncoder
from rx_aue.services.service import Service
from rx_aue.services.streams import Stream, StreamT, StreamTable
from rx_aue.stop import Stop
from rx_aue.transport.inlet import AnyInlet
from rx_aue.transport.outlet import Outlet

MAX_BATCH_FRAMES = 1024
"""Bounds an outgoing message, and so the memory that a stalled consumer can hold."""


class EstimateService(Service, Generic[StreamT]):
    def __init__(
        self,
        inlets: Sequence[AnyInlet],
        outlet: Outlet,
        pdu_outlet: Outlet | None,
        streams: StreamTable[StreamT],
        stop: Stop,
    ) -> None:
        super().__init__(inlets, outlet, stop)
        self._pdu_outlet, self._streams = pdu_outlet, streams
        self._encoder = EstimateEncoder()

    @property
    def endpoints(self) -> dict[str, str]:
        pdus = {"pmt-output": self._pdu_outlet.address} if self._pdu_outlet else {}
        return super().endpoints | pdus

    def _publish(self, stream: Stream, estimates: Estimates) -> None:
        if not self._outlet.send(self._encoder.encode(estimates), self._keep_going):
            stream.counters.frames_abandoned += len(estimates)
            return
        stream.published(estimates)
        if self._pdu_outlet:
            self._pdu_outlet.offer([encode_pdu(estimates)])

    def _report(self, now: float) -> dict[str, Any]:
        if self._pdu_outlet:
            self._pdu_outlet.take_joined()  # unread subscriptions would pile up
        streams = {stream.name: stream.report(now) for stream in self._streams}
        return {
            **self._streams.totals().as_dict(),
            "streams_expired": self._streams.expired,
            "streams": streams,
        }
