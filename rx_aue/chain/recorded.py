"""The chain, run over a recording."""

import dataclasses
import logging
from collections.abc import Callable, Iterator

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.chain.description import Chain
from rx_aue.chain.receiver import Receiver
from rx_aue.detection.detector import PreambleDetector
from rx_aue.errors import InputError, SettingsError
from rx_aue.estimation.estimates import Estimates
from rx_aue.faults import SEARCHING, codes_of
from rx_aue.formats.recordings.recording import Recording
from rx_aue.frontend.batch import DEFAULT_STREAM, Batch
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.placement import UNEVEN

log = logging.getLogger(__name__)

Progress = Callable[[int], None]
"""Gets each step's share of the source's `times`."""


class RecordedChain:
    """Attributes:
    chain: Fitted to the recording.
    """

    def __init__(self, chain: Chain, recording: Recording) -> None:
        self.recording, source = recording, recording.source
        self.chain = chain.fitted(source.antennas, source.sample_rate)
        if source.first_seq is not None:
            self.chain = dataclasses.replace(self.chain, framing=self._ready_made(chain.framing))

    def _ready_made(self, asked: Framing) -> Framing:
        name, source = self.recording.name, self.recording.source
        # What `record` cut names its stream, and the settings that cut it may well be given again.
        if asked.searches and source.stream is None:
            raise SettingsError(
                f"{name} holds ready-made frames, so `period`, `offset`, `pilot_tag` and "
                "`silence` do not apply"
            )
        if asked.preamble_length:
            raise InputError(f"{name} holds only pilots; save every sample with record --raw")
        if asked.pilot_length not in (1, source.pilot_length):
            raise InputError(
                f"{name} holds pilots of {source.pilot_length} samples, but --pilot-length is "
                f"{asked.pilot_length}; long pilots in an array have shape (frames, 2, P, M)"
            )
        return Framing(pilot_length=source.pilot_length)

    def receiver(self, preamble_detector: PreambleDetector | None = None) -> Receiver:
        """A new one, for one pass over the recording."""
        stream = self.recording.source.stream or DEFAULT_STREAM
        receiver = Receiver(self.chain, stream, preamble_detector=preamble_detector)
        receiver.prepare()
        has_unit = self.chain.identify or self.chain.settings.known_user_power
        if self.recording.source.datatype.half_range and not has_unit:
            log.warning(
                "integers are scaled to ±1, so a user would have to fill the radio's whole range "
                "to count as one; give --identify, or else --calibration or --user-power"
            )
        return receiver

    def batches(
        self, progress: Progress = lambda times: None, receiver: Receiver | None = None
    ) -> Iterator[Batch]:
        """Read from the start, and cut the frames."""
        name, source, framing = self.recording.name, self.recording.source, self.chain.framing
        if receiver is None:
            receiver = Receiver(self.chain, source.stream or DEFAULT_STREAM)
        receiver.open(source.antennas, source.datatype, first_seq=source.first_seq or 0)
        found, end = False, 0
        for chunk in self.recording.chunks():
            batches = receiver.synchronise(chunk)
            found, end = found or bool(batches), chunk.end
            yield from map(source.restore, batches)
            progress(chunk.times)
        yield from (batches := receiver.release(ended=True))
        if not (found or batches):
            where = f" at a tag or label {framing.pilot_tag!r}" if framing.pilot_tag else ""
            raise InputError(f"{name} holds no whole frame{where}")
        if not framing.searches and 0 < end % framing.pace < framing.extent:
            log.warning("%s is truncated: it ends half way through a frame", name)

    def estimates(
        self, receiver: Receiver, progress: Progress = lambda times: None
    ) -> Iterator[Estimates]:
        for batch in self.batches(progress, receiver):
            yield from receiver.count(batch)
            receiver.take_detected()  # the estimates hold them too

    def frames(self, max_samples: int) -> Samples:
        """The frames as one array, or the first of them if the file is longer than that."""
        name, pieces, samples, unlocked = self.recording.name, [], 0, None
        uneven = False
        for batch in self.batches():
            if SEARCHING in codes_of(batch.findings):
                unlocked = batch.findings[0]
                continue
            for finding in batch.findings:
                if finding != UNEVEN:  # a ramp that is always there belongs in a calibration
                    raise InputError(f"{name}: {finding.text}")
                uneven = True
            pieces.append(batch.frames)
            samples += batch.frames.size
            if samples > max_samples:
                log.info("using only the first %d samples of %s's frames", max_samples, name)
                break
        if uneven:
            log.warning("%s: %s", name, UNEVEN.text)
        if unlocked and not pieces:
            raise InputError(f"{name}: {unlocked.text}")
        return np.concatenate(pieces)[: max_samples // pieces[0][0].size]
