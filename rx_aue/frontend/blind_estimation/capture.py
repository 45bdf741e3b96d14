"""Gathers samples to study: consecutive ones, since a gap or an overflow may move the pilots."""

from collections.abc import Iterable

import numpy as np

from rx_aue.frontend.chunks import AnyChunk, Chunk
from rx_aue.frontend.clock import Discontinuity, RadioClock


def longest_unbroken(chunks: Iterable[AnyChunk], times: int, clock: RadioClock) -> Chunk | None:
    """Among the first so many sample times."""
    runs: list[list[Chunk]] = []
    for chunk in chunks:
        for start, end, discontinuity in clock.split(chunk):
            end = min(end, start + times)
            samples = chunk.read(start - chunk.index, end - chunk.index)
            piece = Chunk(start + clock.skipped, samples)
            if (
                discontinuity is not Discontinuity.NONE
                or not runs
                or runs[-1][-1].end != piece.index
            ):
                runs.append([])
            runs[-1].append(piece)
            if not (times := times - piece.times):
                return _longest(runs)
    return _longest(runs) if runs else None


def _longest(runs: list[list[Chunk]]) -> Chunk:
    run = max(runs, key=lambda run: run[-1].end - run[0].index)
    return Chunk(run[0].index, np.concatenate([piece.samples for piece in run]))


def loudest(capture: Chunk, times: int) -> Chunk:
    """So many sample times, which should not be ones in which nobody sends."""
    starts = np.linspace(0, max(capture.times - times, 0), -(-capture.times // times)).astype(int)
    parts = (Chunk(capture.index + at, capture.samples[at : at + times]) for at in starts.tolist())
    return max(parts, key=lambda part: float(np.nan_to_num(np.abs(part.samples)).mean(dtype=float)))
