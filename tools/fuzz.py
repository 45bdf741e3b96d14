"""Sends seeded mutations of valid messages to real receivers on loopback, and damages files.

After each thousand, the receiver must still be running, and must count good frames correctly.
A damaged file or pipe must be read, or refused with a message.
"""

import math
import random
import struct
import subprocess
from collections.abc import Callable
from typing import Any, NamedTuple

import click
import msgpack
import numpy as np
import zmq
from fuzz_files import fuzz_files, fuzz_pipes

import rx_aue
from rx_aue.arrays import Samples
from rx_aue.chain.description import Chain
from rx_aue.formats.gnuradio import pmt
from rx_aue.services.processes import FREE_PORT, Child

ANTENNAS, ROUND = 3, 1000
SETTINGS = {"noise_var": 0.1, "cfo_max": 0.15, "window": 3}
LONG = {"pilot_length": 4}
SEARCHED = {"pilot_length": 8, "period": 40, "offset": "auto", "silence": "20:36"}
IDENTIFIED = {"pilot_length": 16, "identify": True, "population": 3, "user_power": 1}
SCHEMES = ("eig_sum", "eig_diff", "orthogonal", "mle")
GNURADIO = ("--input-format=gnuradio", f"--antennas={ANTENNAS}")
ODD_VALUES = [
    *(None, True, -1, 0, 2, 2**31, 2**50, 2**63, 2**64 - 1, -(2**63), 1.5, 1e308),
    *(float("nan"), float("inf"), "", "ci8", "cu32_be", "rf32_le", "\x1b[2J", b"\xff"),
    *([], [None], [[1]], [-1], {}, {"v": 1}),
    *([[0, 0, 0]] * 3, [[1e30, 0, 1e39, 0, 1e30]] * 3),
]
KEYS = (
    *("v", "seq", "antennas", "dtype", "time_ns", "noise_var", "k_true"),
    *("preamble_length", "pilot_length", "health", "floor"),
)


def native(seq: int, periods: Samples) -> list[bytes]:
    header = {"v": 1, "seq": seq, "antennas": ANTENNAS, "k_true": [1] * len(periods)}
    length = {"pilot_length": periods.shape[1] // 2} if periods.shape[1] > 2 else {}
    return [b"cell0", msgpack.packb(header | length), periods.tobytes()]


def tagged(seq: int, periods: Samples) -> list[bytes]:
    item = seq * periods.shape[1]
    time = b"\x0c\0\0\0\x02" + struct.pack(">BQBd", 0x0B, 5, 0x04, item / 1e6)
    tags = {
        "rx_time": time,
        "rx_rate": pmt.serialize(1e6),
        "note": pmt.serialize(pmt.Pair({"a": 1, "b": "c"}, np.ones(3, np.float32))),
    }
    header = struct.pack("=HBQQ", 0x5FF0, 1, item, len(tags))
    for key, value in tags.items():
        header += struct.pack("=Q", item) + pmt.serialize(key) + value + pmt.serialize(False)
    return [header + periods.tobytes()]


class Target(NamedTuple):
    flags: tuple[str, ...]
    build: Callable[[int, Samples], list[bytes]]
    framing: dict[str, Any]

    @property
    def weight(self) -> float:
        """Identifying a frame of junk takes hundreds of times as long as counting it."""
        return 0.05 if self.framing.get("identify") else 1


TARGETS = {
    "native": [Target((), native, framing) for framing in ({}, LONG, IDENTIFIED)],
    "gnuradio with tags": [
        Target((*GNURADIO, "--tags"), tagged, each) for each in ({}, SEARCHED, IDENTIFIED)
    ],
    "gnuradio without": [
        Target((*GNURADIO, f"--vlen={2 * ANTENNAS}"), lambda _, periods: [periods.tobytes()], {})
    ],
}
"""Each input format's receivers share its mutations."""


def draw(chain: Chain, count: int, rng: np.random.Generator) -> Samples:
    """Shape (periods, sample times, M): noise, with pilots at the end of each period."""

    def gaussian(times: int) -> Samples:
        return rng.standard_normal((count, times, 2 * ANTENNAS), np.float32).view(np.complex64)

    length = chain.framing.pilot_length
    periods: Samples = 0.05**0.5 * gaussian(round(chain.framing.pace))
    periods[:, -2 * length :] += np.tile(2 * gaussian(length), (1, 2, 1))
    return periods


def rows(estimates: rx_aue.Estimates) -> list[tuple[int, ...]]:
    return list(zip(*(estimates.k[scheme].tolist() for scheme in SCHEMES), strict=True))


def counted_here(chain: Chain, periods: Samples) -> list[tuple[int, ...]]:
    receiver = rx_aue.Receiver(chain)
    counted = receiver.push(periods.reshape(-1, ANTENNAS)) + receiver.finish()
    return [row for each in counted for row in rows(each)]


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
    rng, noise = random.Random(seed), np.random.default_rng(seed)
    chain = Chain.from_flags(settings := SETTINGS | target.framing)
    flags = [
        f"--{name.replace('_', '-')}={value}".removesuffix("=True")
        for name, value in settings.items()
    ]
    flags += ["--lossless", "--quiet", *target.flags]
    searched = chain.framing.searches
    with zmq.Context() as context, context.socket(zmq.XPUB) as sender:
        sender.linger, sender.xpub_nodrop, sender.sndhwm, sender.rcvtimeo = 0, 1, 0, 20_000
        sender.bind(FREE_PORT)
        ends = f"--input={sender.getsockopt_string(zmq.LAST_ENDPOINT)}", f"--output={FREE_PORT}"
        with (
            Child("receive", *ends, *flags, stderr=subprocess.DEVNULL) as receiver,
            rx_aue.EstimateSubscriber(receiver.endpoints["output"]) as subscriber,
        ):
            subscriber.wait_until_joined()
            sender.recv()
            for start in range(0, mutations, ROUND):
                for seq in range(0, 2 * min(ROUND, mutations - start), 2):
                    parts = target.build(seq, draw(chain, 2, noise))
                    # A front end must get sound messages too, or it has no lock to lose.
                    for _ in range(rng.choice((0, 0, 0, 1) if searched else (1, 1, 2, 3))):
                        parts = mutate(parts, rng)
                    sender.send_multipart(parts)
                good = draw(chain, 50, noise)
                sender.send_multipart(target.build(0, good))
                check_good_frames(counted_here(chain, good), subscriber, receiver)
            subscriber.status.clear()
            subscriber.wait_until_joined()
            return int(next(iter(subscriber.status.values()))["messages_rejected"])


def check_good_frames(
    expected: list[tuple[int, ...]], subscriber: rx_aue.EstimateSubscriber, receiver: Child
) -> None:
    """Untagged frames have no numbers to restart from, so skip those that share a window."""
    wanted, latest = expected[2:], list[tuple[int, ...]]()
    while estimates := subscriber.receive(timeout=20):
        if (latest := (latest + rows(estimates))[-len(wanted) :]) == wanted:
            return
    receiver.check()
    raise click.ClickException("good frames after the mutations got no right answer")


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--mutations", default=100_000, help="For each input format; a tenth as many files.")
@click.option("--seed", default=0)
def main(mutations: int, seed: int) -> None:
    for name, targets in TARGETS.items():
        share = mutations / sum(target.weight for target in targets)
        rejected = sum(fuzz(each, math.ceil(share * each.weight), seed) for each in targets)
        click.echo(f"{name}: survived {mutations:,} mutations, and rejected {rejected:,}")
    rng, files, pipes = random.Random(seed), mutations // 10, mutations // 100

    def damage(data: bytes) -> bytes:
        return b"".join(mutate([data], rng))

    refused = fuzz_files(damage, ODD_VALUES, files, rng)
    click.echo(f"files: read {files - refused:,} damaged ones, and refused {refused:,}")
    refused = fuzz_pipes(damage, pipes, rng)
    click.echo(f"pipes: identified {pipes - refused:,} damaged ones, and refused {refused:,}")


if __name__ == "__main__":
    main()
