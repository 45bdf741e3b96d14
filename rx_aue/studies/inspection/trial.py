"""Counts a capture with one layout, through the same receiver as every other command."""

import dataclasses
from typing import NamedTuple

import numpy as np

from rx_aue.activity import Detection
from rx_aue.arrays import Samples
from rx_aue.chain.description import Chain
from rx_aue.chain.population import Population
from rx_aue.chain.receiver import Receiver
from rx_aue.datatypes import CF32
from rx_aue.faults import NO_PILOTS, SEARCHING, Finding, codes_of
from rx_aue.frontend.batch import Batch
from rx_aue.frontend.chunks import Chunk
from rx_aue.studies.inspection.layout import Layout

_CHUNK_TIMES = 2**16
_MOST_COUNTED = 1024  # frames: enough for every health check to have its say
_MOST_LOST = 0.25  # of the frames. A search, and a slip or two, take fewer


class Heard(NamedTuple):
    """One frame, of shape (2, P, M), and who is in it."""

    frame: Samples
    detection: Detection


class Trial:
    """Attributes:
    frames, lost: How many were counted, and how many of those missed the pilots.
    heard: What `identify` last gave.
    findings: The first of each health code.
    """

    def __init__(self, capture: Chunk, layout: Layout, chain: Chain) -> None:
        """`chain` gives whatever does not depend on the layout."""
        self.layout, self._antennas = layout, capture.samples.shape[1]
        framing = dataclasses.replace(layout.framing, sample_rate=chain.framing.sample_rate)
        self._chain = dataclasses.replace(chain, framing=framing)
        receiver = Receiver(Chain(framing=framing))
        receiver.open(self._antennas, CF32)
        batches = []
        for at in range(0, capture.times, _CHUNK_TIMES):
            samples = capture.samples[at : at + _CHUNK_TIMES].astype(np.complex64, copy=False)
            batches += receiver.synchronise(Chunk(capture.index + at, samples))
        batches += receiver.release(ended=True)
        self._batches = [each for each in batches if SEARCHING not in codes_of(each.findings)]

        self.heard: list[Heard] = []
        self.frames = self.lost = 0
        findings: dict[str, Finding] = {}
        for batch in (part for each in batches for part in each.split(_MOST_COUNTED)):
            for estimates in receiver.count(batch) if self.frames < _MOST_COUNTED else ():
                self.frames += len(estimates)
                self.lost += int(
                    np.sum(estimates.flagged(SEARCHING) | estimates.flagged(NO_PILOTS))
                )
                findings = {each.code: each for each in estimates.findings} | findings
        self.findings: tuple[Finding, ...] = tuple(findings.values())

    def failure(self) -> str | None:
        """Why these flags do not count the capture by power, if they do not."""
        if not self.frames:
            return "the capture holds no whole frame"
        if self.lost > _MOST_LOST * self.frames:
            return f"the receiver missed the pilots in {self.lost} of {self.frames} frames"
        if not self.layout.is_gapless and not any(map(self._is_on_the_pilots, self._batches)):
            return "the receiver did not lock on the start of the burst"
        return None

    def _is_on_the_pilots(self, batch: Batch) -> bool:
        layout, period = self.layout, self.layout.framing.pace
        if not batch.lock or batch.lock.state != "locked" or batch.lock.position is None:
            return False
        drift = (batch.seq + len(batch.frames)) * period * (layout.drift_ppm or 0) * 1e-6
        error = (batch.lock.position - (layout.offset or 0) - drift + period / 2) % period
        return abs(error - period / 2) <= max(layout.framing.spacing / 2, 1)

    def identify(self, population: Population, frames: int, among: int = 0) -> list[Heard]:
        """So many frames, evenly spread; or the loudest so many, `among` more that are."""
        population = dataclasses.replace(population, spacing=self.layout.framing.spacing)
        chain = dataclasses.replace(self._chain, identify=population).fitted(self._antennas)
        receiver = Receiver(chain)
        receiver.prepare()
        places = [(batch, at) for batch in self._batches for at in range(len(batch.frames))]
        chosen = np.linspace(0, len(places) - 1, min(max(frames, among), len(places))).round()
        singles = [batch.part(at, at + 1) for batch, at in (places[int(i)] for i in chosen)]
        singles = [each for each in singles if np.isfinite(each.frames).all()]
        singles = sorted(singles, key=lambda each: -float(np.abs(each.frames).mean()))[:frames]
        self.heard = [
            Heard(single.frames[0], detection)
            for single in sorted(singles, key=lambda each: each.seq)
            for estimates in receiver.count(single)
            for detection in estimates.detections or ()
            if detection
        ]
        return self.heard
