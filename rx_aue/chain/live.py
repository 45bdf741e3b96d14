"""Puts a receiver's synchroniser behind a live input, so that its samples come out as frames."""

from collections.abc import Sequence
from typing import TypeAlias

from rx_aue.chain.receiver import Receiver
from rx_aue.datatypes import Message
from rx_aue.formats.gnuradio.stream import GnuRadioDecoder
from rx_aue.formats.recordings.pipe import PipeDecoder
from rx_aue.formats.wire.frames import Reject
from rx_aue.frontend.batch import Batch
from rx_aue.frontend.chunks import AnyChunk

SampleDecoder: TypeAlias = GnuRadioDecoder | PipeDecoder


class FramingDecoder:
    def __init__(self, samples: SampleDecoder, receiver: Receiver) -> None:
        self._samples, self.topics, self.receiver = samples, samples.topics, receiver
        receiver.prepare()
        self._opened = False

    def decode(self, messages: Sequence[Message], reject: Reject) -> list[Batch]:
        return self._cut(self._samples.decode(messages, reject))

    def flush(self, *, disconnected: bool) -> list[Batch]:
        batches = self._cut(self._samples.flush(disconnected=disconnected))
        return batches + self.receiver.release(ended=disconnected)

    def _cut(self, chunks: Sequence[AnyChunk]) -> list[Batch]:
        if chunks and not self._opened:
            samples = self._samples
            self.receiver.open(samples.antennas, samples.datatype, sample_rate=samples.sample_rate)
            self._opened = True
        return [batch for chunk in chunks for batch in self.receiver.synchronise(chunk)]
