"""The whole chain as separate processes on free ports. This process is the consumer."""

import contextlib
import dataclasses
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import IO, Any

from rx_aue.activity import Detection
from rx_aue.chain.description import Chain
from rx_aue.client import EstimateSubscriber
from rx_aue.errors import RxAueError
from rx_aue.faults import UNEQUAL
from rx_aue.formats.wire.detections import ACTIVE_TOPIC
from rx_aue.formats.wire.estimates import decode_body
from rx_aue.services.processes import FREE_PORT, Child
from rx_aue.simulation.cell import Cell
from rx_aue.simulation.identification import IdentificationScore
from rx_aue.simulation.scoring import CountScore, DetectionScore
from rx_aue.stop import Stop
from rx_aue.transport.inlet import Inlet
from rx_aue.transport.network import TICK_S, Endpoint, Network

_STALL_S = 60.0


@dataclass
class LoopbackResult:
    counts: CountScore = field(default_factory=CountScore)
    detections: DetectionScore | None = None
    identified: IdentificationScore | None = None  # its decisions are `detections`
    frames: int = 0
    lost: int = 0
    seconds: float = 0.0
    latest: tuple[int, int] | None = None  # the last frame's K, and its count

    @property
    def finished(self) -> int:
        """The frames that have been through every stage, or were lost on the way."""
        counted = self.frames + self.lost
        return min(counted, self.detections.frames + self.lost) if self.detections else counted


class Loopback(contextlib.ExitStack):
    """Every stage is lossless, so each waits for the next one to subscribe, and none sleeps.

    Args:
        transmit, receive, detect: Each command's flags. Without `detect` there is no detector.
        truth: A twin of the transmitter's cell, which knows who was active.
        chain: What the receiver's flags say. If it identifies, that is scored too.
        bursts: The transmitter sends a stream of bursts, and the receiver cuts any preambles.
    """

    def __init__(
        self,
        transmit: Sequence[str],
        receive: Sequence[str],
        detect: Sequence[str] | None,
        truth: Cell,
        chain: Chain,
        *,
        bursts: bool,
    ) -> None:
        super().__init__()
        self._transmit, self._receive, self._detect, self._truth = transmit, receive, detect, truth
        self._chain, self._bursts = chain, bursts
        self._children: list[Child] = []
        self._detections: Inlet | None = None

    def _start(self, *arguments: str) -> dict[str, str]:
        log = None
        if arguments[0] == "receive" and self._chain.identify:
            log = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self.callback(_pass_on, log)
        child = Child(*arguments, f"--output={FREE_PORT}", "--lossless", "--quiet", stderr=log)
        self._children.append(self.enter_context(child))
        return child.endpoints

    def _connect(self, frames: int) -> EstimateSubscriber:
        preambles = [] if self._detect is None else [f"--preambles={FREE_PORT}"]
        # A front end holds frames back while it looks ahead, so bursts are given no end.
        sent, cut = ([], preambles) if self._bursts else ([*preambles, f"--frames={frames}"], [])
        transmitter = self._start("transmit", *self._transmit, *sent)
        # Two subscribers are expected when detecting: the first must not start the flow alone.
        consumers = f"--consumers={2 if preambles or self._chain.identify else 1}"
        receiver = self._start(
            "receive", *self._receive, *cut, f"--input={transmitter['output']}", consumers
        )
        detector = receiver if self._chain.identify else None
        if self._detect is not None:
            source = (receiver if self._bursts else transmitter)["preambles"]
            inputs = f"--input={receiver['output']}", f"--preambles={source}"
            detector = self._start("detect", *self._detect, *inputs)
        if detector:
            network = self.enter_context(Network())
            self._detections = Inlet(network, Endpoint(detector["output"]), [ACTIVE_TOPIC])
        consumer = self.enter_context(EstimateSubscriber(receiver["output"]))
        # From the source down and before any reader leaves, or each would report what is unread.
        for child in reversed(self._children):
            self.callback(child.process.wait)
            self.callback(child.process.kill)
        return consumer

    def run(
        self, frames: int, stop: Stop, progress: Callable[[LoopbackResult], None]
    ) -> LoopbackResult:
        consumer = self._connect(frames)
        result = LoopbackResult(detections=DetectionScore() if self._detections else None)
        if self._chain.identify:
            result.identified = IdentificationScore()
            result.detections = result.identified.decisions
        started = moved_at = time.monotonic()
        while result.finished < frames and not stop.requested:
            before = result.frames, result.finished
            estimates = consumer.receive(0 if self._detections else TICK_S)
            if estimates and (count := min(len(estimates), frames - estimates.seq)) > 0:
                k_true = estimates.k_true
                if k_true is None:
                    k_true = self._truth.active(estimates.seq, len(estimates)).sum(axis=1).tolist()
                result.counts.add(estimates, k_true, range(frames))
                result.frames += count
                result.lost = estimates.seq + count - result.frames
                result.latest = k_true[-1], int(estimates.best[-1])
            self._score_detections(result, frames, wait=not estimates)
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

    def _score_detections(self, result: LoopbackResult, frames: int, *, wait: bool) -> None:
        if self._detections and result.detections:
            for message in self._detections.drain(wait=wait):
                if (body := decode_body(message))["seq"] >= frames:
                    continue
                if result.identified:
                    truth, unit = (
                        self._truth.arrivals(body["seq"]),
                        self._chain.settings.known_user_power,
                    )
                    result.identified.add(_detection(body), truth, unit)
                else:
                    (active,) = self._truth.active(body["seq"], 1)
                    result.detections.add(body["active"] or [], active)


def _pass_on(log: IO[bytes]) -> None:
    """A receiver's warnings, less its advice to trim radios that are unequal on purpose."""
    log.seek(0)
    lines = (line.decode(errors="replace") for line in log)
    sys.stderr.writelines(line for line in lines if f" {UNEQUAL}: " not in line)


def _detection(body: dict[str, Any]) -> Detection | None:
    names = body.keys() & {each.name for each in dataclasses.fields(Detection)}
    return None if body["active"] is None else Detection(**{name: body[name] for name in names})
