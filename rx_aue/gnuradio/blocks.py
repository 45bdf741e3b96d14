"""Thin GNU Radio wrappers of the estimator and the simulator."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.chain.description import FLAGS, Chain
from rx_aue.chain.receiver import Receiver
from rx_aue.datatypes import CF32
from rx_aue.errors import InputError, RxAueError, SettingsError, check_integer
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.schemes import SCHEMES
from rx_aue.faults import HealthLog
from rx_aue.formats.gnuradio.pdu import encode_detection_pdu, encode_pdu
from rx_aue.formats.gnuradio.pmt import Reader
from rx_aue.formats.gnuradio.stream import STREAM_NAME
from rx_aue.formats.wire.detections import detection_fields
from rx_aue.frontend.chunks import AntennaBuffers, Tag
from rx_aue.simulation.channel import Simulator
from rx_aue.simulation.scenario import Scenario, parse_schedule

try:
    import pmt
    from gnuradio import blocks, gr
except ImportError as error:
    raise RxAueError(
        "the blocks need GNU Radio in this Python: install it (apt install gnuradio), then "
        "install rx-aue as docs/gnuradio.md says"
    ) from error

log = logging.getLogger(__name__)

OUTPUTS = (*SCHEMES, "k_low", "k_high")  # as the rows of a table of counts
MESSAGE_PORTS = ("estimates", "detections")
IDENTIFY_BUDGET_S = 0.05
"""For each batch. The buffers hold several times that from a dongle, so none overflows."""
BUFFER_SAMPLES = 2**21
"""Over all inputs. A call costs much the same whatever it brings, so a fast stream needs room."""


class EstimatorBlock(gr.hier_block2):  # type: ignore[misc]
    """M complex streams in; one float a frame for each of OUTPUTS, and PDUs, out.

    An invalid frame, or a scheme whose parameter was not given, is NaN. The keywords are the
    command line's flags. With `identify`, the port `detections` says who is on: for as many
    frames as there is time for, or with `lossless` for every one.
    """

    def __init__(self, antennas: int, **settings: Any) -> None:
        counter = _Counter(antennas, **settings)
        super().__init__(
            "rx_aue_estimator",
            gr.io_signature(antennas, antennas, gr.sizeof_gr_complex),
            gr.io_signature(len(OUTPUTS), len(OUTPUTS), gr.sizeof_float),
        )
        self._counter = counter  # GNU Radio does not keep a Python block alive
        for name in MESSAGE_PORTS:
            self.message_port_register_hier_out(name)
            self.msg_connect(counter, name, self, name)
        for port in range(antennas):
            self.connect((self, port), (counter, port))
        # A plain block's outputs can be left open only from the last one back.
        spare = blocks.null_sink(gr.sizeof_float)
        for port in range(len(OUTPUTS)):
            self.connect((counter, port), (self, port))
            self.connect((counter, port), (spare, port))


class _Counter(gr.basic_block):  # type: ignore[misc]
    def __init__(self, antennas: int, *, lossless: bool = False, **flags: Any) -> None:
        check_integer("antennas", antennas, 1)
        if unknown := flags.keys() - FLAGS:
            raise TypeError(f"the estimator has no setting {min(unknown)!r}")
        chain = Chain.from_flags(flags).fitted(antennas)
        receiver = Receiver(
            chain, STREAM_NAME, budget_s=math.inf if lossless else IDENTIFY_BUDGET_S
        )
        receiver.prepare()
        receiver.open(antennas, CF32)
        super().__init__("rx_aue_counter", [np.complex64] * antennas, [np.float32] * len(OUTPUTS))
        self._receiver = receiver
        self._tag_keys, self._pilot_tag = chain.framing.tag_keys, chain.framing.pilot_tag
        self._health = HealthLog(lambda text: log.warning("%s", text))
        self._unsent = np.empty((len(OUTPUTS), 0), np.float32)
        self._estimates, self._detections = map(pmt.intern, MESSAGE_PORTS)
        self.message_port_register_out(self._estimates)
        self.message_port_register_out(self._detections)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        # GNU Radio sizes the buffers upstream from this. No call waits for them to fill.
        self.set_relative_rate(1, max(BUFFER_SAMPLES // (2 * antennas), 1))

    def forecast(self, _wanted: int, inputs: int) -> list[int]:
        return [0 if self._unsent.size else 1] * inputs

    def general_work(self, inputs: Sequence[Samples], outputs: Sequence[Floats]) -> int:
        if not self._unsent.size:
            self._count(inputs)
        produced = min(self._unsent.shape[1], *map(len, outputs))
        for output, values in zip(outputs, self._unsent, strict=True):
            output[:produced] = values[:produced]
        self._unsent = self._unsent[:, produced:]
        return produced

    def _count(self, inputs: Sequence[Samples]) -> None:
        times = min(map(len, inputs))
        tags = [
            Tag(tag.offset, key, None if key == self._pilot_tag else _plain(tag.value))
            for tag in self.get_tags_in_window(0, 0, times)
            if pmt.is_symbol(tag.key) and (key := pmt.symbol_to_string(tag.key)) in self._tag_keys
        ]
        tables = [self._unsent]
        receiver = self._receiver
        for batch in receiver.synchronise(AntennaBuffers(self.nitems_read(0), inputs, tags)):
            for estimates in receiver.count(batch):
                self._health.note(estimates.findings)
                tables.append(_output_rows(estimates))
                if not pmt.is_null(self.message_subscribers(self._estimates)):
                    self._post(self._estimates, encode_pdu(estimates))
        for detected in receiver.take_detected():
            fields = detection_fields(*detected)
            self._post(self._detections, encode_detection_pdu(STREAM_NAME, fields))
        self._unsent = np.concatenate(tables, axis=1)
        self.consume_each(times)

    def _post(self, port: Any, pdu: bytes) -> None:
        self.message_port_pub(port, pmt.deserialize_str(pdu))


def _output_rows(estimates: Estimates) -> Floats:
    rows = estimates.count_table.astype(np.float32)
    known = (*estimates.schemes, *(() if estimates.k_low is None else OUTPUTS[len(SCHEMES) :]))
    rows[[name not in known for name in OUTPUTS]] = np.nan
    rows[:, ~estimates.valid] = np.nan
    return rows


def _plain(value: Any) -> Any:
    """Through the wire's reader, since pmt.to_python hangs the flowgraph on some types."""
    try:
        return Reader(pmt.serialize_str(value)).read()
    except (InputError, RuntimeError, ValueError):
        return False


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
