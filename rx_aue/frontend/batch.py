"""Consecutive frames of one stream: what every source of frames yields."""

import dataclasses
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from rx_aue.arrays import Floats, Samples
from rx_aue.datatypes import Datatype
from rx_aue.faults import Finding

DEFAULT_STREAM = "cell0"
LockState: TypeAlias = Literal["searching", "locked", "coasting"]


@dataclass(frozen=True, slots=True, eq=False)
class NoiseFloor:
    """Each antenna's DC offset and noise variance, as measured where nobody sends.

    Attributes:
        tone: If a tone is part of that noise, what it adds to each antenna's R̃.
    """

    dc_offset: Samples
    noise_var: Floats
    tone: Samples | None = None


class Lock(NamedTuple):
    """Where `--offset auto` has the pilots: in sample times into the nominal period."""

    state: LockState
    position: float | None = None
    drift_ppm: float | None = None


@dataclass(slots=True, eq=False)
class Batch:
    """Everything besides the arrays and `k_true` holds for every frame in it.

    Attributes:
        frames: Shape (frames, symbols, P, M): two symbols for pilots, L for preambles.
        time_ns: The first frame's time.
        messages: How many were joined to make it.
        preambles: Shape (frames, L, P, M): the symbols behind these pilots, if they were cut.
        findings: What the front end saw amiss.
    """

    stream: str
    seq: int
    frames: Samples
    datatype: Datatype
    noise_var: float | None = None
    time_ns: int | None = None
    k_true: list[int] | None = None
    messages: int = 1
    preambles: Samples | None = None
    floor: NoiseFloor | None = None
    lock: Lock | None = None
    findings: tuple[Finding, ...] = ()

    def part(self, start: int, stop: int) -> "Batch":
        if not start and stop >= len(self.frames):
            return self
        return dataclasses.replace(
            self,
            seq=self.seq + start,
            frames=self.frames[start:stop],
            time_ns=None if start else self.time_ns,
            k_true=self.k_true and self.k_true[start:stop],
            preambles=None if self.preambles is None else self.preambles[start:stop],
        )

    def split(self, max_frames: int) -> list["Batch"]:
        if len(self.frames) <= max_frames:
            return [self]
        return [self.part(at, at + max_frames) for at in range(0, len(self.frames), max_frames)]

    def standing_alone(self) -> "Batch":
        """For the wire, whose reader may know no floor: less its DC, with its mean noise.

        The floor keeps what is left of the DC, which in integers is under one step.
        """
        if self.floor is None:
            return self
        dc_offset = self.datatype.decode(self.datatype.encode(self.floor.dc_offset))
        frames = self.frames - dc_offset.astype(self.frames.dtype)
        frames[~self.frames.any(axis=(1, 2, 3))] = 0  # a dropout must stay one
        floor = dataclasses.replace(self.floor, dc_offset=self.floor.dc_offset - dc_offset)
        noise_var = float(floor.noise_var.mean())
        return dataclasses.replace(self, frames=frames, noise_var=noise_var, floor=floor)
