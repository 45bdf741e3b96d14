from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.datatypes import Bytes

def from_antennas(buffers: list[Samples], starts: Integers, length: int, out: Samples) -> None: ...
def from_messages(payloads: list[Bytes], starts: Integers, size: int, out: Integers) -> None: ...
def products(
    windows: Samples, times: int, antennas: int, pairs: Integers, dc: Samples, out: Samples
) -> None: ...
def moments(
    windows: Samples,
    times: int,
    antennas: int,
    parts: int,
    means: Floats,
    variances: Floats,
    by_part: Floats,
) -> None: ...
