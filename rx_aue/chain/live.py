"""The chain's first half behind a GNU Radio sink, so that its input looks like native frames."""

from collections.abc import Sequence

from rx_aue.chain.description import Chain
from rx_aue.datatypes import Message
from rx_aue.formats.gnuradio.stream import GnuRadioDecoder
from rx_aue.formats.wire.frames import Reject
from rx_aue.frontend.batch import Batch


class FramingDecoder:
    def __init__(self, samples: GnuRadioDecoder, chain: Chain, stream: str) -> None:
        self._samples, self.topics = samples, samples.topics
        self._framer = chain.framer(stream, samples.antennas, samples.datatype)

    def decode(self, messages: Sequence[Message], reject: Reject) -> list[Batch]:
        chunks = self._samples.decode(messages, reject)
        return [batch for chunk in chunks for batch in self._framer.push(chunk)]

    def flush(self, *, disconnected: bool) -> list[Batch]:
        chunks = self._samples.flush(disconnected=disconnected)
        batches = [batch for chunk in chunks for batch in self._framer.push(chunk)]
        return batches + self._framer.flush()
