from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.estimation.fused import StreamModel
from rx_aue.estimation.health.screen import Levels
from rx_aue.estimation.schemes import Parameters

def frame_sums(
    frames: Samples, sums: Floats, offset: Floats = ..., scale: Floats = ..., /
) -> None: ...
def frame_peaks(frames: Samples, peaks: Floats, /) -> None: ...
def detect_change(
    frames: Samples, count: int, memory: Floats, offset: Floats = ..., scale: Floats = ..., /
) -> bool: ...
def screen(
    frames: Samples, sums: Floats, taps: Floats, levels: Levels, memory: Floats, start: int, /
) -> int: ...
def evaluate(
    sums: Floats,
    means: Floats,
    looks: Floats | None,
    parameters: Parameters,
    model: StreamModel,
    moments: Floats,
    counts: Integers,
    soft: Floats,
    start: int,
    stop: int,
    /,
) -> None: ...
