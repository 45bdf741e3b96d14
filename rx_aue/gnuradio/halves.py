"""The two blocks inside the estimator: one takes the samples, and one gives out the results.

GNU Radio ends a block as soon as its input ends, so a single block could never give out the frames
that its receiver still holds. A source can.
"""

import ctypes
import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from rx_aue.arrays import Floats, Samples, reuse_large_blocks
from rx_aue.chain.detecting import Detected
from rx_aue.chain.receiver import Receiver
from rx_aue.datatypes import CF32
from rx_aue.errors import InputError
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.schemes import SCHEMES
from rx_aue.faults import HealthLog
from rx_aue.formats.gnuradio.pdu import encode_detection_pdu, encode_pdu
from rx_aue.formats.gnuradio.pmt import Reader
from rx_aue.formats.wire.detections import detection_fields
from rx_aue.frontend.batch import Batch
from rx_aue.frontend.chunks import AntennaBuffers, Tag

log = logging.getLogger(__name__)

OUTPUTS = (*SCHEMES, "k_low", "k_high")  # as the rows of a table of counts
MESSAGE_PORTS = ("estimates", "detections")
BUFFER_SAMPLES = 2**21
"""Over all inputs. A call costs much the same whatever it brings, so a fast stream needs room."""
MAX_WAITING_CALLS = 64
"""With this many calls' results not yet given out, the input waits."""
_GATHER_S = 0.02  # a call costs as much as thousands of frames, so results wait for more
_WAIT_S = 0.05  # and then back to the scheduler, which may want to stop
_READ_ONLY = 0x100  # PyBUF_READ
_address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_memory_at = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_int)(
    ("PyMemoryView_FromMemory", ctypes.pythonapi)
)


class Handover:
    """Carries results from one half's thread to the other's.

    Attributes:
        runs_ended: A flowgraph may be stopped and started again, so an end is counted.
    """

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.waiting: deque[tuple[list[Estimates], list[Detected]]] = deque()
        self.runs_ended = 0


class SampleHalf(gr.basic_block):  # type: ignore[misc]
    """Its one output carries nothing. A sink would not be called until its buffers were full."""

    def __init__(self, receiver: Receiver, antennas: int, handover: Handover) -> None:
        super().__init__("rx_aue_samples", [np.complex64] * antennas, [np.uint8])
        self._receiver, self._handover = receiver, handover
        framing = receiver.chain.framing
        self._tag_keys, self._pilot_tag = framing.tag_keys, framing.pilot_tag
        self.set_tag_propagation_policy(gr.TPP_DONT)
        # GNU Radio sizes the buffers upstream from this. No call waits for them to fill.
        self.set_relative_rate(1, max(BUFFER_SAMPLES // (2 * antennas), 1))
        reuse_large_blocks()

    def forecast(self, _wanted: int, inputs: int) -> list[int]:
        return [1] * inputs

    def handle_general_work(self, *arguments: Any) -> int:
        """GNU Radio's own defines a class for each input in every call, which costs more than
        counting does on a large array. This wraps the same memory, if it comes in the same way."""
        match arguments:
            case (_, list(counts), list(capsules), _) if type(capsules[0]).__name__ == "PyCapsule":
                return self.general_work(list(map(_samples_at, capsules, counts)), None)
        return int(super().handle_general_work(*arguments))

    def general_work(self, inputs: Sequence[Samples], _outputs: object) -> int:
        handover = self._handover
        with handover.changed:
            if len(handover.waiting) >= MAX_WAITING_CALLS:
                handover.changed.wait(_WAIT_S)
                return 0
        times = min(map(len, inputs))
        tags = [
            Tag(tag.offset, key, None if key == self._pilot_tag else _plain(tag.value))
            for tag in self.get_tags_in_window(0, 0, times)
            if pmt.is_symbol(tag.key) and (key := pmt.symbol_to_string(tag.key)) in self._tag_keys
        ]
        if batches := self._receiver.synchronise(AntennaBuffers(self.nitems_read(0), inputs, tags)):
            self._count(batches)
        self.consume_each(times)
        return 0

    def stop(self) -> bool:
        try:
            self._count(self._receiver.release(ended=True))
        finally:
            with self._handover.changed:
                self._handover.runs_ended += 1
                self._handover.changed.notify()
        return True

    def _count(self, batches: list[Batch]) -> None:
        counted = [estimates for batch in batches for estimates in self._receiver.count(batch)]
        with self._handover.changed:
            self._handover.waiting.append((counted, self._receiver.take_detected()))
            self._handover.changed.notify()


class ResultHalf(gr.sync_block):  # type: ignore[misc]
    def __init__(self, stream: str, handover: Handover) -> None:
        super().__init__("rx_aue_results", None, [np.float32] * len(OUTPUTS))
        self._stream, self._handover, self._runs_started = stream, handover, 0
        self._health = HealthLog(lambda text: log.warning("%s", text))
        self._unsent = np.empty((len(OUTPUTS), 0), np.float32)
        self._estimates, self._detections = map(pmt.intern, MESSAGE_PORTS)
        self.message_port_register_out(self._estimates)
        self.message_port_register_out(self._detections)

    def start(self) -> bool:
        self._runs_started += 1
        return True

    def work(self, _inputs: object, outputs: Sequence[Floats]) -> int:
        if not self._unsent.size:
            handover = self._handover
            time.sleep(_GATHER_S)
            with handover.changed:
                if not handover.waiting:
                    if handover.runs_ended >= self._runs_started:
                        return int(gr.WORK_DONE)
                    handover.changed.wait(_WAIT_S)
                results = list(handover.waiting)
                handover.waiting.clear()
                handover.changed.notify()
            self._take(results)
        produced = min(self._unsent.shape[1], *map(len, outputs))
        for output, values in zip(outputs, self._unsent, strict=True):
            output[:produced] = values[:produced]
        self._unsent = self._unsent[:, produced:]
        return produced

    def _take(self, results: list[tuple[list[Estimates], list[Detected]]]) -> None:
        tables = [self._unsent]
        has_reader = not pmt.is_null(self.message_subscribers(self._estimates))
        for counted, found in results:
            for estimates in counted:
                self._health.note(estimates.findings)
                tables.append(_output_rows(estimates))
                if has_reader:
                    self._post(self._estimates, encode_pdu(estimates))
            for detected in found:
                pdu = encode_detection_pdu(self._stream, detection_fields(*detected))
                self._post(self._detections, pdu)
        self._unsent = np.concatenate(tables, axis=1)

    def _post(self, port: Any, pdu: bytes) -> None:
        self.message_port_pub(port, pmt.deserialize_str(pdu))


def _samples_at(capsule: object, count: int) -> Samples:
    memory = _memory_at(_address_in(capsule, None), count * CF32.sample_bytes, _READ_ONLY)
    return np.frombuffer(memory, np.complex64)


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
