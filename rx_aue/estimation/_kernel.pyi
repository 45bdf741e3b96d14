from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.estimation.fused import StreamModel
from rx_aue.estimation.schemes import Parameters

def frame_sums(frames: Samples, antennas: int, sums: Floats, /) -> None: ...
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
