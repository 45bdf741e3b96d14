"""The command lines with which radios' own tools play a waveform file in a loop."""

import shlex
from pathlib import Path
from typing import NamedTuple

from rx_aue.datatypes import Datatype

_UHD_TYPES = {"cf64_le": "double", "cf32_le": "float", "ci16_le": "short"}
_PLUTO = "-u ip:192.168.2.1"  # its address as shipped
_PLUTO_CHANNELS = "cf-ad9361-dds-core-lpc voltage0 voltage1"
_HACKRF_RATES = 2e6, 20e6
_PLUTO_RATES = 2_083_334, 61.44e6  # lower ones need a FIR filter loaded first


class Player(NamedTuple):
    """Attributes:
    rates: The least and the most that the radio plays at, if every model agrees.
    starts_on_time: Several can start their files together, as bursts must.
    """

    name: str
    lines: list[str]
    rates: tuple[float, float] | None = None
    starts_on_time: bool = False


def players(
    path: Path, datatype: Datatype, times: int, rate: float | None, hz: float | None, *, timed: bool
) -> list[Player]:
    """Those that take this datatype. RATE and FREQUENCY stand for what is not known."""
    file = shlex.quote(str(path))
    exact_rate = "RATE" if rate is None else f"{rate:.15g}"
    whole_rate = "RATE" if rate is None else round(rate)
    frequency = "FREQUENCY" if hz is None else round(hz)
    found = []
    if datatype.name == "cf32_le":
        line = (
            f"grcc usrp_transmitter.grc && python3 usrp_transmitter.py --file {file} "
            f"--samp-rate {exact_rate} --frequency {frequency} --gain 10"
        )
        name = "USRP, with a flowgraph from rx-aue install-blocks --flowgraphs ."
        found.append(Player(name, [line + " --reference external" * timed], starts_on_time=True))
    # It may pause between passes, which a gapless user survives and timed bursts do not.
    if datatype.name in _UHD_TYPES and not timed:
        line = (
            f"tx_samples_from_file --file {file} --type {_UHD_TYPES[datatype.name]} "
            f"--rate {exact_rate} --freq {frequency} --gain 10 --repeat"
        )
        found.append(Player("USRP, with UHD's example, which may pause at each pass", [line]))
    if datatype.name == "ci8":
        line = f"hackrf_transfer -t {file} -s {whole_rate} -f {frequency} -x 10 -R"
        found.append(Player("HackRF", [line], _HACKRF_RATES))
    if datatype.name == "ci16_le":
        lines = [
            f"iio_attr {_PLUTO} -o -c ad9361-phy voltage0 sampling_frequency {whole_rate}",
            f"iio_attr {_PLUTO} -o -c ad9361-phy altvoltage1 frequency {frequency}",
            f"iio_writedev {_PLUTO} -c -b {times} {_PLUTO_CHANNELS} < {file}",
        ]
        found.append(Player("Pluto", lines, _PLUTO_RATES))
    return found
