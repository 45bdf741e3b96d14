"""Thin GNU Radio wrappers of the estimator and the simulator."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rx_aue.chain.description import FLAGS, Chain
from rx_aue.chain.receiver import Receiver
from rx_aue.datatypes import CF32
from rx_aue.errors import RxAueError, SettingsError, check_integer
from rx_aue.formats.gnuradio.stream import STREAM_NAME
from rx_aue.simulation.channel import Simulator
from rx_aue.simulation.scenario import Scenario, parse_schedule

try:
    from gnuradio import blocks, gr

    from rx_aue.gnuradio.halves import MESSAGE_PORTS, OUTPUTS, Handover, ResultHalf, SampleHalf
except ImportError as error:
    raise RxAueError(
        "the blocks need GNU Radio in this Python: install it (apt install gnuradio), then "
        "install rx-aue as docs/gnuradio.md says"
    ) from error

__all__ = ["OUTPUTS", "EstimatorBlock", "SourceBlock"]

IDENTIFY_BUDGET_S = 0.05
"""For each batch. The buffers hold several times that from a dongle, so none overflows."""


class EstimatorBlock(gr.hier_block2):  # type: ignore[misc]
    """M complex streams in; one float a frame for each of OUTPUTS, and PDUs, out.

    An invalid frame, or a scheme whose parameter was not given, is NaN. The keywords are the
    command line's flags. With `identify`, the port `detections` says who is on: for as many
    frames as there is time for, or with `lossless` for every one.
    """

    def __init__(self, antennas: int, *, lossless: bool = False, **flags: Any) -> None:
        check_integer("antennas", antennas, 1)
        if unknown := flags.keys() - FLAGS:
            raise TypeError(f"the estimator has no setting {min(unknown)!r}")
        budget_s = math.inf if lossless else IDENTIFY_BUDGET_S
        receiver = Receiver(
            Chain.from_flags(flags).fitted(antennas), STREAM_NAME, budget_s=budget_s
        )
        receiver.prepare()
        receiver.open(antennas, CF32)
        super().__init__(
            "rx_aue_estimator",
            gr.io_signature(antennas, antennas, gr.sizeof_gr_complex),
            gr.io_signature(len(OUTPUTS), len(OUTPUTS), gr.sizeof_float),
        )
        handover = Handover()
        # GNU Radio does not keep a Python block alive.
        self._samples = samples = SampleHalf(receiver, antennas, handover)
        self._results = results = ResultHalf(STREAM_NAME, handover)
        for port in range(antennas):
            self.connect((self, port), (samples, port))
        self.connect(samples, blocks.null_sink(gr.sizeof_char))
        for name in MESSAGE_PORTS:
            self.message_port_register_hier_out(name)
            self.msg_connect(results, name, self, name)
        # A plain block's outputs can be left open only from the last one back.
        spare = blocks.null_sink(gr.sizeof_float)
        for port in range(len(OUTPUTS)):
            self.connect((results, port), (self, port))
            self.connect((results, port), (spare, port))


class SourceBlock(gr.basic_block):  # type: ignore[misc]
    """The true K, one float a frame, and M complex streams with two samples a frame.

    The keywords are those of `Scenario`. With `frames`, it ends after that many.
    """

    def __init__(
        self, *, seed: int = 0, frames: int = 0, schedule: str = "", **scenario: Any
    ) -> None:
        check_integer("frames", frames, 0)
        cell = Scenario(schedule=parse_schedule(schedule), **scenario)
        if cell.pilot_length > 1 or cell.pilot_spacing or cell.period:
            raise SettingsError("this block sends pilots of one sample; see simulated_bench.grc")
        super().__init__("rx_aue_source", None, [np.float32] + [np.complex64] * cell.antennas)
        self._simulator = Simulator(cell, seed)
        self._frames_left = frames or float("inf")
        self.set_output_multiple(2)

    def general_work(self, _inputs: object, outputs: Sequence[Any]) -> int:
        count = int(min(min(map(len, outputs)) // 2, self._frames_left))
        if not count:
            return int(gr.WORK_DONE)
        self._frames_left -= count
        drawn = self._simulator.draw(count)
        outputs[0][:count] = drawn.k_true
        self.produce(0, count)
        for port, samples in enumerate(drawn.frames.reshape(2 * count, -1).T, 1):
            outputs[port][: 2 * count] = samples
            self.produce(port, 2 * count)
        return int(gr.WORK_CALLED_PRODUCE)
