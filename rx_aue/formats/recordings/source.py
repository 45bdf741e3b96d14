"""What every file format provides: chunks of samples, read in constant memory."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rx_aue.datatypes import CF64, Datatype
from rx_aue.frontend.batch import Batch
from rx_aue.frontend.chunks import Chunk

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class FileLayout:
    """What the user says about a file that does not describe itself."""

    antennas: int | None = None
    datatype: Datatype | None = None
    axes: str | None = None
    variable: str | None = None


@dataclass(frozen=True, kw_only=True)
class Source:
    """Attributes:
    chunks: Yields chunks of at most the given number of sample times, afresh on each call.
    times: How many sample times it holds.
    origin: The index of the first sample time.
    first_seq: The first frame's number, if the file holds ready-made frames.
    pilot_length: P in those frames, each of which is 2P sample times.
    states_noise: Some chunks carry their own noise variance.
    restore: Gives a batch of ready-made frames the noise floor and findings saved with it.
    """

    chunks: Callable[[int], Iterator[Chunk]]
    antennas: int
    times: int
    datatype: Datatype
    origin: int = 0
    first_seq: int | None = None
    pilot_length: int = 1
    sample_rate: float | None = None
    stream: str | None = None
    states_noise: bool = False
    restore: Callable[[Batch], Batch] = lambda batch: batch


def side_by_side(sources: Sequence[Source]) -> Source:
    """Join files that each hold some antennas, over the sample times that all of them have."""
    if len(sources) == 1:
        return sources[0]
    lengths = sorted(source.times for source in sources)
    if lengths[0] != lengths[-1]:
        log.warning(
            "the antennas' files hold from %d to %d samples; reading those that all of them have",
            lengths[0],
            lengths[-1],
        )

    def chunks(max_times: int) -> Iterator[Chunk]:
        readers = [source.chunks(max_times) for source in sources]
        current = [next(reader, None) for reader in readers]
        while len(parts := [chunk for chunk in current if chunk]) == len(readers):
            start, end = max(part.index for part in parts), min(part.end for part in parts)
            if start < end:
                samples = [part.samples[start - part.index : end - part.index] for part in parts]
                tags = [tag for part in parts for tag in part.tags]
                yield Chunk(start, np.concatenate(samples, axis=1), tags)
            current = [
                next(reader, None) if part.end == end else part
                for reader, part in zip(readers, parts, strict=True)
            ]

    first = sources[0]
    same_type = all(source.datatype is first.datatype for source in sources)
    return dataclasses.replace(
        first,
        chunks=chunks,
        antennas=sum(source.antennas for source in sources),
        times=lengths[0],
        datatype=first.datatype if same_type else CF64,
        origin=min(source.origin for source in sources),
        states_noise=False,
    )
