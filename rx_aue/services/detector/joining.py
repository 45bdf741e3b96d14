"""Pairs each frame's estimate with its preamble, in bounded memory. No sockets."""

from collections import OrderedDict, deque
from typing import NamedTuple, TypeAlias

from rx_aue.arrays import Samples
from rx_aue.detection.hints import CountHint

MAX_WAITING_FRAMES = 2**16
MAX_PREAMBLE_BYTES = 32 * 2**20
"""For the preambles that wait for an estimate, and again for those that wait for the detector."""
_OVERHEAD_BYTES = 512

_Key: TypeAlias = tuple[str, int]


class Preamble(NamedTuple):
    samples: Samples
    noise_var: float | None
    corrected: bool = False

    @property
    def size_bytes(self) -> int:
        return self.samples.nbytes + _OVERHEAD_BYTES


class Joined(NamedTuple):
    stream: str
    seq: int
    hint: CountHint
    preamble: Preamble
    joined_at: float


class Joiner:
    """Halves wait for their partner, and pairs for the detector; both give way oldest first."""

    def __init__(self) -> None:
        self._hints: OrderedDict[_Key, tuple[CountHint, float]] = OrderedDict()
        self._preambles: OrderedDict[_Key, tuple[Preamble, float]] = OrderedDict()
        self._ready: deque[Joined] = deque()
        self._waiting_bytes = self._ready_bytes = 0
        self.joined = self.shed = self.estimates_missing = self.preambles_missing = 0

    @property
    def has_ready(self) -> bool:
        return bool(self._ready)

    @property
    def crowded(self) -> tuple[bool, bool]:
        """Whether estimates, and whether preambles, have used half their room."""
        estimates = len(self._hints) > MAX_WAITING_FRAMES / 2
        return estimates, self._waiting_bytes > MAX_PREAMBLE_BYTES / 2

    def add_hint(self, stream: str, seq: int, hint: CountHint, now: float) -> None:
        if partner := self._preambles.pop((stream, seq), None):
            self._waiting_bytes -= partner[0].size_bytes
            self._join(Joined(stream, seq, hint, partner[0], now))
            return
        self.preambles_missing += self._hints.pop((stream, seq), None) is not None
        self._hints[stream, seq] = hint, now

    def add_preamble(self, stream: str, seq: int, preamble: Preamble, now: float) -> None:
        if partner := self._hints.pop((stream, seq), None):
            self._join(Joined(stream, seq, partner[0], preamble, now))
            return
        if (stream, seq) in self._preambles:
            self._drop_preamble((stream, seq))
        self._preambles[stream, seq] = preamble, now
        self._waiting_bytes += preamble.size_bytes

    def take(self) -> Joined:
        pair = self._ready.popleft()
        self._ready_bytes -= pair.preamble.size_bytes
        return pair

    def expire(self, before: float) -> None:
        """Give up on what has waited since `before`."""
        while self._hints and next(iter(self._hints.values()))[1] < before:
            self._drop_oldest_hint()
        while self._preambles and next(iter(self._preambles.values()))[1] < before:
            self._drop_preamble(next(iter(self._preambles)))
        while self._ready and self._ready[0].joined_at < before:
            self._shed_oldest()

    def trim(self, *, shed: bool) -> None:
        """Get back inside the memory bounds. Pairs go only with `shed`."""
        while len(self._hints) > MAX_WAITING_FRAMES:
            self._drop_oldest_hint()
        while self._waiting_bytes > MAX_PREAMBLE_BYTES:
            self._drop_preamble(next(iter(self._preambles)))
        while shed and self._ready_bytes > MAX_PREAMBLE_BYTES:
            self._shed_oldest()

    def _join(self, pair: Joined) -> None:
        self._ready.append(pair)
        self._ready_bytes += pair.preamble.size_bytes
        self.joined += 1

    def _drop_oldest_hint(self) -> None:
        self._hints.popitem(last=False)
        self.preambles_missing += 1

    def _drop_preamble(self, key: _Key) -> None:
        self._waiting_bytes -= self._preambles.pop(key)[0].size_bytes
        self.estimates_missing += 1

    def _shed_oldest(self) -> None:
        self.take()
        self.shed += 1
