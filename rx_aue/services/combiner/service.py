"""The combiner: several receivers' sums in, the whole array's estimates out."""

import itertools
import logging
import time
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from rx_aue.datatypes import Message
from rx_aue.errors import InputError
from rx_aue.estimation.combining import combine
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.estimation.settings import Settings
from rx_aue.faults import Finding
from rx_aue.formats.wire.estimates import decode_estimates
from rx_aue.services.combiner.alignment import Aligned, Aligner, Run
from rx_aue.services.counting import MAX_BATCH_FRAMES, EstimateService
from rx_aue.services.streams import Stream, StreamTable
from rx_aue.stop import Stop
from rx_aue.transport.inlet import Inlet, readable_inlets
from rx_aue.transport.outlet import Outlet

log = logging.getLogger(__name__)

DEFAULT_DEADLINE_S = 0.5
_PROBLEM_SHOWN_S = 5.0


class _CombinedStream(Stream):
    def __init__(self, name: str, settings: Settings, aligner: Aligner) -> None:
        super().__init__(name, FrameCounter(settings))
        self.aligner = aligner


class Combiner(EstimateService[_CombinedStream]):
    """Each inlet is one head, named by its endpoint."""

    def __init__(
        self,
        settings: Settings,
        heads: Sequence[Inlet],
        outlet: Outlet,
        stop: Stop,
        *,
        pdu_outlet: Outlet | None,
        wanted: Collection[str],
        deadline_s: float,
        max_streams: int,
        stream_timeout_s: float,
    ) -> None:
        def create(name: str) -> _CombinedStream:
            def report(head: int, problem: str, frames: int) -> None:
                self._dropped[head] += frames
                self._note(head, f"{problem} (stream {name!r})")

            return _CombinedStream(name, settings, Aligner(len(heads), deadline_s, report))

        streams = StreamTable(create, max_streams, stream_timeout_s)
        super().__init__(heads, outlet, pdu_outlet, streams, stop)
        self._settings, self._wanted = settings, wanted
        self._dropped = [0] * len(heads)
        self._problems: dict[int, tuple[str, float]] = {}
        self._partial_frames = 0

    def _note(self, head: int, problem: str) -> None:
        self._problems[head] = problem, time.monotonic()
        log.warning("head %s %s", self._inlets[head].address, problem)

    def _step(self) -> None:
        ready = readable_inlets(self._inlets)
        now = time.monotonic()
        heard = {
            stream: None
            for inlet in ready
            for message in inlet.drain(wait=False)
            if (stream := self._take(self._inlets.index(inlet), message, now))
        }
        for stream in heard:
            self._release(stream, now)
        if self.on_processed and heard:
            self.on_processed(time.monotonic() - now)

    def _tick(self, now: float) -> None:
        super()._tick(now)
        for stream in self._streams:
            self._release(stream, now)
        self._streams.expire(now)

    def _take(self, head: int, message: Message, now: float) -> _CombinedStream | None:
        try:
            estimates = decode_estimates(message)
            if self._wanted and estimates.stream not in self._wanted:
                return None
            if estimates.averaged:
                self._dropped[head] += len(estimates)
                raise InputError(
                    "its sums are already windowed; give --window or --forget to the combiner only"
                )
            stream = self._streams.hear(estimates.stream, now)
        except InputError as error:
            self._rejected += 1
            self._note(head, f"cannot be combined: {error}")
            return None
        if estimates.findings:
            first, address = stream.aligner.antennas_before(head), self._inlets[head].address
            estimates.findings = tuple(_passed_on(f, address, first) for f in estimates.findings)
        stream.aligner.add(head, estimates, now)
        return stream

    def _release(self, stream: _CombinedStream, now: float) -> None:
        for aligned in stream.aligner.release(now):
            stream.admit(aligned.seq, aligned.frames, restart=aligned.restart)
            for seq, count, runs in _by_heads_with_signal(aligned):
                self._estimate(stream, seq, count, runs)

    def _estimate(self, stream: _CombinedStream, seq: int, count: int, runs: list[Run]) -> None:
        pieces = [(run.estimates, slice(seq - run.seq, seq - run.seq + count)) for run in runs]
        sums, aperture = combine(pieces, self._settings.noise_var, self._settings.user_power)
        findings = tuple(finding for head, _ in pieces for finding in head.findings)
        estimates = stream.counter.count_sums(seq, sums, aperture, findings)
        estimates.stream = stream.name
        for head, part in pieces:
            if head.clipped is not None:
                so_far = False if estimates.clipped is None else estimates.clipped
                estimates.clipped = head.clipped[part] | so_far
            if head.k_true is not None:
                estimates.k_true = head.k_true[part]
            if head.time_ns is not None and head.seq == seq:
                estimates.time_ns = head.time_ns
        self._partial_frames += count * (len(runs) < len(self._inlets))
        self._publish(stream, estimates)

    def _report(self, now: float) -> dict[str, Any]:
        recent = {
            h: text for h, (text, at) in self._problems.items() if now - at < _PROBLEM_SHOWN_S
        }
        status, missing = super()._report(now), {}
        for stream in self._streams:
            for head in stream.aligner.missing:
                missing[head] = f"is missing (stream {stream.name!r})"
                warning = f"head {self._inlets[head].address} is missing"
                status["streams"][stream.name]["warnings"].append(warning)
        heads = {
            inlet.address: {
                "frames_dropped": self._dropped[head],
                "missing": head in missing,
                "problem": recent.get(head) or missing.get(head),
            }
            for head, inlet in enumerate(self._inlets)
        }
        return {**status, "frames_partial": self._partial_frames, "heads": heads}


def _passed_on(finding: Finding, address: str, first_antenna: int) -> Finding:
    """The whole array's antennas are numbered through its heads, in order."""
    own = f" for its antennas {list(finding.antennas)}" if finding.antennas else ""
    return Finding(
        finding.code,
        f"head {address} reports this{own}; its log has the cause and the remedy",
        tuple(first_antenna + antenna for antenna in finding.antennas),
    )


def _by_heads_with_signal(aligned: Aligned) -> list[tuple[int, int, list[Run]]]:
    """Leave a head out of the frames in which it sent only zeros, which would lower the count."""
    seq, count, runs = aligned.seq, aligned.frames, aligned.runs
    has_signal = np.array([run.estimates.cov[seq - run.seq :][:count].any(axis=1) for run in runs])
    changes = np.flatnonzero((has_signal[:, 1:] != has_signal[:, :-1]).any(axis=0)) + 1
    edges = sorted({*range(0, count, MAX_BATCH_FRAMES), *changes.tolist(), count})
    return [
        (seq + start, end - start, list(itertools.compress(runs, has_signal[:, start])) or runs)
        for start, end in itertools.pairwise(edges)
    ]
