"""The whole chain as separate processes on free ports. This process is the consumer."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from rx_aue.client import EstimateSubscriber
from rx_aue.errors import RxAueError
from rx_aue.estimation.estimates import Estimates
from rx_aue.formats.wire.detections import ACTIVE_TOPIC
from rx_aue.formats.wire.estimates import decode_body
from rx_aue.services.processes import FREE_PORT, Child
from rx_aue.simulation.channel import Simulator
from rx_aue.simulation.scoring import CountScore, DetectionScore
from rx_aue.stop import Stop
from rx_aue.transport.inlet import Inlet
from rx_aue.transport.network import TICK_S, Endpoint, Network

_STALL_S = 60.0


@dataclass
class LoopbackResult:
    counts: CountScore = field(default_factory=CountScore)
    detections: DetectionScore | None = None
    frames: int = 0
    lost: int = 0
    seconds: float = 0.0
    latest: Estimates | None = None

    @property
    def finished(self) -> int:
        """The frames that have been through every stage, or were lost on the way."""
        counted = self.frames + self.lost
        return min(counted, self.detections.frames + self.lost) if self.detections else counted


class Loopback(contextlib.ExitStack):
    """Every stage is lossless, so each waits for the next one to subscribe, and none sleeps.

    Args:
        transmit, receive, detect: Each command's flags. Without `detect` there is no detector.
        truth: A twin of the transmitter's simulator, which knows who was active.
    """

    def __init__(
        self,
        transmit: Sequence[str],
        receive: Sequence[str],
        detect: Sequence[str] | None,
        truth: Simulator,
    ) -> None:
        super().__init__()
        self._transmit, self._receive, self._detect, self._truth = transmit, receive, detect, truth
        self._children: list[Child] = []
        self._detections: Inlet | None = None

    def _start(self, *arguments: str) -> dict[str, str]:
        child = Child(*arguments, f"--output={FREE_PORT}", "--lossless", "--quiet")
        self._children.append(self.enter_context(child))
        return child.endpoints

    def _connect(self, frames: int) -> EstimateSubscriber:
        preambles = [] if self._detect is None else [f"--preambles={FREE_PORT}"]
        transmitter = self._start("transmit", *self._transmit, *preambles, f"--frames={frames}")
        # Two subscribers are expected when detecting: the first must not start the flow alone.
        consumers = f"--consumers={1 + len(preambles)}"
        receiver = self._start(
            "receive", *self._receive, f"--input={transmitter['output']}", consumers
        )
        if self._detect is not None:
            inputs = f"--input={receiver['output']}", f"--preambles={transmitter['preambles']}"
            detector = self._start("detect", *self._detect, *inputs)
            network = self.enter_context(Network())
            self._detections = Inlet(network, Endpoint(detector["output"]), [ACTIVE_TOPIC])
        return self.enter_context(EstimateSubscriber(receiver["output"]))

    def run(
        self, frames: int, stop: Stop, progress: Callable[[LoopbackResult], None]
    ) -> LoopbackResult:
        consumer = self._connect(frames)
        result = LoopbackResult(detections=DetectionScore() if self._detections else None)
        started = moved_at = time.monotonic()
        while result.finished < frames and not stop.requested:
            before = result.frames, result.finished
            if estimates := consumer.receive(0 if self._detections else TICK_S):
                result.counts.add(estimates, estimates.k_true or [])
                result.frames += len(estimates)
                result.lost = estimates.seq + len(estimates) - result.frames
                result.latest = estimates
            self._score_detections(result, wait=not estimates)
            now = time.monotonic()
            if (result.frames, result.finished) != before:
                moved_at, result.seconds = now, now - started
                progress(result)
                continue
            for child in self._children:
                child.check()
            if now - moved_at > _STALL_S:
                raise RxAueError(f"the chain stalled after {result.finished} of {frames} frames")
        return result

    def _score_detections(self, result: LoopbackResult, *, wait: bool) -> None:
        if self._detections and result.detections:
            for message in self._detections.drain(wait=wait):
                body = decode_body(message)
                while (drawn := self._truth.draw(1)).seq < body["seq"]:
                    pass
                result.detections.add(body["active"] or [], drawn.active[0])
