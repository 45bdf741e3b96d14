"""A model for attaching your own detector: join a receiver's estimates with your preambles.

It prints a JSON line for each frame. Replace `detect` with your method.
"""

import contextlib
import json

import click
import msgpack
import numpy as np
import zmq
from numpy.typing import NDArray

import rx_aue

MAX_WAITING_FRAMES = 10_000
DETECTOR = rx_aue.Detector(rx_aue.random_signatures(32, 100), rx_aue.Settings(cfo_max=0.15))


def detect(preamble: NDArray[np.complex64], hint: rx_aue.CountHint) -> list[int] | None:
    """`preamble` has shape (L, P·M). Use the hint to start or to budget, never as a quota."""
    detection = DETECTOR.detect(preamble, hint)
    return detection.active if detection else None


@click.command(help=__doc__)
@click.option("--estimates", default="tcp://127.0.0.1:5556", show_default=True)
@click.option("--preambles", default="tcp://127.0.0.1:5557", show_default=True)
def main(estimates: str, preambles: str) -> None:
    hints: dict[tuple[str, int], rx_aue.CountHint] = {}
    waiting: dict[tuple[str, int], NDArray[np.complex64]] = {}
    with (
        contextlib.suppress(KeyboardInterrupt),
        rx_aue.EstimateSubscriber(estimates) as subscriber,
        zmq.Context() as context,
        context.socket(zmq.SUB) as socket,
    ):
        socket.linger, socket.rcvhwm = 0, 32
        socket.subscribe(b"")
        socket.connect(preambles)
        while True:
            while batch := subscriber.receive(timeout=0):
                for seq, hint in enumerate(rx_aue.count_hints(batch), batch.seq):
                    hints[batch.stream, seq] = hint
            if socket.poll(10):
                name, packed, samples = socket.recv_multipart()
                header = msgpack.unpackb(packed)
                columns = header.get("pilot_length", 1) * header["antennas"]
                shape = -1, header["preamble_length"], columns
                frames = np.frombuffer(samples, "<c8").reshape(shape)
                for seq, preamble in enumerate(frames, header["seq"]):
                    waiting[name.decode(), seq] = preamble
            for stream, seq in [key for key in waiting if key in hints]:
                active = detect(waiting.pop((stream, seq)), hints.pop((stream, seq)))
                click.echo(json.dumps({"stream": stream, "seq": seq, "active": active}))
            for half in (hints, waiting):  # one whose partner was lost must not stay for ever
                while len(half) > MAX_WAITING_FRAMES:
                    del half[next(iter(half))]


if __name__ == "__main__":
    main()
