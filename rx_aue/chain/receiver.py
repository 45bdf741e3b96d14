"""The one object between samples and estimates, for sockets, files, the block and Python."""

import math
import operator
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.arrays import Samples
from rx_aue.chain.description import Chain
from rx_aue.chain.detecting import Detected, IdentifyingStage, PreambleStage
from rx_aue.chain.keywords import flags_from
from rx_aue.chain.spare_time import SpareTime, SpareTimeStage
from rx_aue.datatypes import CF32, CF64, Datatype
from rx_aue.detection.detector import PreambleDetector
from rx_aue.errors import InputError, check_integer
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.estimation.sums import check_antennas, check_complex
from rx_aue.frontend.batch import DEFAULT_STREAM, Batch, Lock
from rx_aue.frontend.chunks import AnyChunk, Chunk, Tag
from rx_aue.frontend.framer import Framer
from rx_aue.limits import MAX_ANTENNAS


class Receiver:
    """Finds the pilots in one stream of raw samples, counts the users, and names them if asked.

    How the stream is cut into pushes changes nothing.

    >>> receiver = Receiver.from_flags(pilot_length=256, identify=True, population=8)
    >>> for estimates in receiver.push(samples) + receiver.finish():  # doctest: +SKIP
    ...     print(estimates.seq, estimates.best, estimates.detections)

    `from_flags`, `push`, `finish` and `lock` are public. The rest is for the package's own
    inputs, which bring chunks that are still bytes, or frames that are cut already.
    """

    def __init__(
        self,
        chain: Chain,
        stream: str = DEFAULT_STREAM,
        *,
        preamble_detector: PreambleDetector | None = None,
        spare_time: SpareTime | None = None,
        budget_s: float = math.inf,
    ) -> None:
        """Args:
        spare_time, budget_s: Two ways to identify only as many frames as there is time for: on a
            thread beside the counting, or for at most so long in each batch.
        """
        self.chain, self.stream = chain, stream
        self.counter = counter = chain.counter()
        self._framer: Framer | None = None
        self._antennas: int | None = None
        self._next_index = 0
        self._detected: list[Detected] = []
        report = self._detected.append
        self._stage: FrameCounter | IdentifyingStage | PreambleStage = counter
        if preamble_detector:
            cut_here = bool(chain.framing.preamble_length)
            self._stage = PreambleStage(counter, preamble_detector, report, cut_here=cut_here)
        elif chain.identify and spare_time:
            self._stage = SpareTimeStage(chain, counter, report, spare_time)
        elif chain.identify:
            self._stage = IdentifyingStage(chain, counter, report, budget_s)
        self.count = self._stage.count  # frames to estimates, with no call in between

    @classmethod
    def from_flags(cls, *, config: str | PathLike[str] | None = None, **flags: Any) -> Self:
        """The keywords are the flags of `rx-aue receive` that describe the signal.

        Args:
            config: A settings file. The other keywords override it.
            flags: Such as `antennas=4`, `offset="auto"` or `identify=True`. `sequences` and
                `calibration` take an array and a `Calibration` as well as a path.

        Raises:
            SettingsError: A flag is unknown, out of range, or contradicts another.
        """
        flags = flags_from(flags, config, "receive", also=("antennas",))
        if (antennas := flags.get("antennas")) is not None:
            check_integer("antennas", antennas, 1, MAX_ANTENNAS)
        receiver = cls(Chain.from_flags(flags).fitted(antennas))
        receiver._antennas = antennas
        receiver.prepare()
        return receiver

    def push(
        self, samples: ArrayLike, *, index: int | None = None, time_ns: int | None = None
    ) -> list[Estimates]:
        """Take the next samples, and return the estimates for the frames that they complete.

        Args:
            samples: Complex, of shape (times, antennas), or (times,) for one antenna. The
                receiver keeps no reference to them, so the array may be used again.
            index: The first one's number in the stream; by default the next. A jump forward is a
                gap, which no frame is built across. A jump back restarts the stream.
            time_ns: The first one's time by the radio's own clock, like GNU Radio's `rx_time`.
                With `sample_rate` it shows lost samples, and gives the estimates their time.

        Raises:
            InputError: The samples have the wrong shape or type. No state has changed.
        """
        array = self._checked(samples)
        if index is not None:
            check_integer("index", index, 0, 2**62)
        first, tags = self._next_index if index is None else operator.index(index), []
        if time_ns is not None:
            check_integer("time_ns", time_ns, 0, 2**63 - 1)
            seconds, rest_ns = divmod(operator.index(time_ns), 10**9)
            tags.append(Tag(first, "rx_time", (seconds, rest_ns / 1e9)))
        if not len(array):
            return []
        if self._framer is None:
            self.open(array.shape[1], CF32 if array.dtype == np.complex64 else CF64)
        self._next_index = first + len(array)
        return self._counted(self.synchronise(Chunk(first, array, tags)))

    def finish(self) -> list[Estimates]:
        """The stream has ended: return the estimates for the frames that were still held."""
        return self._counted(self.release(ended=True))

    @property
    def lock(self) -> Lock | None:
        """With `offset="auto"`: the `state`, the pilots' `position` and their `drift_ppm`."""
        if self._framer is None and self.chain.framing.offset == "auto":
            return Lock("searching")
        return self._framer.lock if self._framer else None

    @property
    def sample_rate(self) -> float | None:
        """As stated, or as the stream's tags give it."""
        return self._framer.sample_rate if self._framer else self.chain.framing.sample_rate

    def prepare(self) -> None:
        """For raw samples: raise now whatever the first would show to be wrong with the flags."""
        self.chain.framing.check_fit()
        self.chain.check_identifiable()
        self.expect(self.chain.framing.pilot_length)

    def expect(self, pilot_length: int) -> None:
        """Raise now if such frames cannot be identified, and otherwise get ready for them."""
        if isinstance(self._stage, IdentifyingStage):
            self._stage.prepare(pilot_length)

    def open(
        self,
        antennas: int,
        datatype: Datatype,
        *,
        sample_rate: float | None = None,
        first_seq: int = 0,
    ) -> None:
        """Get ready to `synchronise` samples, from what their source says of them."""
        self.chain = self.chain.fitted(antennas, sample_rate)
        self._framer = self.chain.framer(self.stream, antennas, datatype, first_seq)
        self._antennas = antennas

    def synchronise(self, chunk: AnyChunk) -> list[Batch]:
        """The frames that these samples complete, which are for `count`."""
        assert self._framer
        return self._framer.push(chunk)

    def release(self, *, ended: bool) -> list[Batch]:
        """The frames that are held, when the stream has ended or has paused."""
        if self._framer is None:
            return []
        return self._framer.flush() if ended else self._framer.pause()

    def take_detected(self) -> list[Detected]:
        """The detections since the last call. In spare time they come after their counts."""
        if isinstance(self._stage, SpareTimeStage):
            self._stage.collect()
        detected = self._detected.copy()
        self._detected.clear()
        return detected

    def restart(self) -> None:
        """Forget what the frames so far have taught."""
        self.counter.reset()
        if isinstance(self._stage, IdentifyingStage):
            self._stage.reset()

    def _counted(self, batches: list[Batch]) -> list[Estimates]:
        counted = [estimates for batch in batches for estimates in self.count(batch)]
        self._detected.clear()  # the estimates hold them too
        return counted

    def _checked(self, samples: ArrayLike) -> Samples:
        array = np.asarray(samples)
        if array.ndim == 1 and (self._antennas in (None, 1) or not array.size):
            array = array.reshape(-1, self._antennas or 1)
        if array.ndim != 2 or not array.shape[1] or self._antennas not in (None, array.shape[1]):
            advice = ""
            if array.ndim > 2:
                advice = "; frames that are cut already go to an Estimator"
            elif array.ndim == 2 and len(array) == self._antennas:
                advice = "; transpose them"
            raise InputError(
                f"samples must have shape (times, {self._antennas or 'antennas'}), "
                f"not {array.shape}{advice}"
            )
        if self._antennas is None and 0 < len(array) < array.shape[1]:
            raise InputError(
                f"samples of shape {array.shape} have more antennas than times: transpose them, "
                "or give `antennas`"
            )
        if array.size:
            check_antennas(array.shape[1])
            check_complex(array.dtype)
        return array.astype(np.complex64 if array.itemsize == 8 else np.complex128, copy=False)
