"""Sends seeded mutations of valid messages to real receivers on loopback.

After each thousand, the receiver must still be running, and must count good frames correctly.
"""

import random
import struct
import subprocess
from collections.abc import Callable
from typing import NamedTuple

import click
import msgpack
import numpy as np
import zmq

import rx_aue
from rx_aue.formats.gnuradio import pmt
from rx_aue.services.processes import FREE_PORT, Child

ANTENNAS, ROUND = 3, 1000
SETTINGS = rx_aue.Settings(noise_var=0.1, cfo_max=0.15, window=3)
FLAGS = ("--noise-var=0.1", "--cfo-max=0.15", "--window=3", "--lossless", "--quiet")
GNURADIO = ("--input-format=gnuradio", f"--antennas={ANTENNAS}")
ODD_VALUES = [
    *(None, True, -1, 0, 2, 2**31, 2**50, 2**63, 2**64 - 1, -(2**63), 1.5, 1e308),
    *(float("nan"), float("inf"), "", "ci8", "cu32_be", "rf32_le", "\x1b[2J", b"\xff"),
    *([], [None], [[1]], [-1], {}, {"v": 1}),
]
KEYS = ("v", "seq", "antennas", "dtype", "time_ns", "noise_var", "k_true", "preamble_length")


def native(seq: int, samples: bytes) -> list[bytes]:
    count = len(samples) // (16 * ANTENNAS)
    header = {"v": 1, "seq": seq, "antennas": ANTENNAS, "k_true": [1] * count}
    return [b"cell0", msgpack.packb(header), samples]


def tagged(seq: int, samples: bytes) -> list[bytes]:
    time = b"\x0c\0\0\0\x02" + struct.pack(">BQBd", 0x0B, 5, 0x04, 2 * seq / 1e6)
    tags = {
        "rx_time": time,
        "rx_rate": pmt.serialize(1e6),
        "note": pmt.serialize(pmt.Pair({"a": 1, "b": "c"}, np.ones(3, np.float32))),
    }
    header = struct.pack("=HBQQ", 0x5FF0, 1, 2 * seq, len(tags))
    for key, value in tags.items():
        header += struct.pack("=Q", 2 * seq) + pmt.serialize(key) + value + pmt.serialize(False)
    return [header + samples]


class Target(NamedTuple):
    flags: tuple[str, ...]
    build: Callable[[int, bytes], list[bytes]]


TARGETS = {
    "native": Target((), native),
    "gnuradio with tags": Target((*GNURADIO, "--tags"), tagged),
    "gnuradio without": Target((*GNURADIO, f"--vlen={2 * ANTENNAS}"), lambda _, data: [data]),
}


def mutate(parts: list[bytes], rng: random.Random) -> list[bytes]:
    index = rng.randrange(len(parts))
    data = bytearray(parts[index])
    at = rng.randrange(min(len(data), rng.choice((20, 150, 10_000))) or 1)
    match rng.randrange(8):
        case 0 if data:
            data[at] ^= 1 << rng.randrange(8)
        case 1:
            data[at : at + 8] = rng.choice((b"\xff", b"\0", b"\x7f", b"\x07")) * 8
        case 2:
            del data[at:]
        case 3:
            data[at:at] = rng.randbytes(rng.choice((1, 8, 48)))
        case 4:
            data = bytearray(rng.randbytes(rng.randrange(200)))
        case 5:
            return [*parts[:index], bytes(data[:at]), bytes(data[at:]), *parts[index + 1 :]]
        case 6:
            return rng.choices(parts, k=rng.choice((1, 2, 3, 4, 40)))
        case _ if len(parts) == 3:
            header = {"v": 1, "seq": rng.randrange(99), "antennas": ANTENNAS}
            changed = {key: rng.choice(ODD_VALUES) for key in rng.sample(KEYS, rng.randint(1, 2))}
            return [parts[0], msgpack.packb(header | changed), parts[2]]
    return [*parts[:index], bytes(data), *parts[index + 1 :]]


def fuzz(target: Target, mutations: int, seed: int) -> int:
    """Returns how many messages the receiver rejected."""
    rng = random.Random(seed)
    simulator = rx_aue.Simulator(rx_aue.Scenario(antennas=ANTENNAS), seed)
    with zmq.Context() as context, context.socket(zmq.XPUB) as sender:
        sender.linger, sender.xpub_nodrop, sender.sndhwm, sender.rcvtimeo = 0, 1, 0, 20_000
        sender.bind(FREE_PORT)
        ends = f"--input={sender.getsockopt_string(zmq.LAST_ENDPOINT)}", f"--output={FREE_PORT}"
        with (
            Child("receive", *ends, *FLAGS, *target.flags, stderr=subprocess.DEVNULL) as receiver,
            rx_aue.EstimateSubscriber(receiver.endpoints["output"]) as subscriber,
        ):
            subscriber.wait_until_joined()
            sender.recv()
            for start in range(0, mutations, ROUND):
                for seq in range(0, 2 * min(ROUND, mutations - start), 2):
                    parts = target.build(seq, simulator.draw(2).frames.tobytes())
                    for _ in range(rng.choice((1, 1, 2, 3))):
                        parts = mutate(parts, rng)
                    sender.send_multipart(parts)
                good = simulator.draw(50).frames
                sender.send_multipart(target.build(0, good.tobytes()))
                check_good_frames(rx_aue.Estimator(SETTINGS).update(good), subscriber, receiver)
            subscriber.status.clear()
            subscriber.wait_until_joined()
            return int(next(iter(subscriber.status.values()))["messages_rejected"])


def check_good_frames(
    expected: rx_aue.Estimates, subscriber: rx_aue.EstimateSubscriber, receiver: Child
) -> None:
    """Untagged frames have no numbers to restart from, so skip those that share a window."""
    while estimates := subscriber.receive(timeout=20):
        if len(estimates) >= len(expected):
            for scheme in ("eig_sum", "eig_diff", "orthogonal", "mle"):
                if not np.array_equal(estimates.k[scheme][-48:], expected.k[scheme][-48:]):
                    break
            else:
                return
    receiver.check()
    raise click.ClickException("good frames after the mutations got no right answer")


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--mutations", default=100_000, help="For each input format.")
@click.option("--seed", default=0)
def main(mutations: int, seed: int) -> None:
    for name, target in TARGETS.items():
        rejected = fuzz(target, mutations, seed)
        click.echo(f"{name}: survived {mutations:,} mutations, and rejected {rejected:,}")


if __name__ == "__main__":
    main()
