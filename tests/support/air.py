"""Streams of bursts with known positions, made with nothing from rx_aue's own simulator."""

from typing import NamedTuple

import numpy as np

from rx_aue.chain.description import Chain
from rx_aue.datatypes import CF32
from rx_aue.frontend.chunks import Chunk
from tests.support.channels import normal


def symbols(rng, users, length, spacing):
    """Each user's own QPSK symbol behind its prefix, of unit power: shape (users, spacing)."""
    if length == 1:
        return np.ones((users, spacing), np.complex64)
    inner = np.abs(np.fft.fftfreq(length)) < 0.41
    inner[0] = False
    body = np.fft.ifft(inner * 1j ** rng.integers(4, size=(users, length)))
    body /= np.sqrt(np.mean(np.abs(body) ** 2))
    return body[:, np.arange(length - spacing, length) % length].astype(np.complex64)


class Air(NamedTuple):
    samples: np.ndarray
    starts: np.ndarray  # of each burst's prefix


def bursts(
    users,
    *,
    antennas=4,
    length=64,
    spacing=80,
    period=600,
    start=217,
    ppm=0,
    noise_var=0.1,
    late=6,
    data=0,
    signatures=0,
    fixed=False,
    seed=0,
):
    """`users` has each burst's K. `data` sample times of equal power follow the symbols."""
    rng, users = np.random.default_rng(seed), np.asarray(users)
    frames, most, count = len(users), max(users.max(), 1), 2 + signatures
    own = symbols(rng, most, length, spacing)
    turns = np.exp(2j * np.pi * rng.random((most, count, 1)) * (np.arange(count) > 1)[:, None])
    train = (turns * own[:, None]).reshape(most, -1)
    sent = np.zeros((most, count * spacing + late), np.complex64)
    for user, delay in enumerate(rng.integers(0, late + 1, most)):
        sent[user, delay : delay + count * spacing] = train[user]
    draws = 1 if fixed else frames
    offsets = rng.uniform(-0.15, 0.15, (draws, most, 1))
    channels = normal(rng, draws, most, antennas)
    if fixed:
        channels /= np.sqrt(np.mean(np.abs(channels) ** 2, axis=2, keepdims=True))
    channels = channels * np.exp(2j * np.pi * rng.random((frames, most, 1))).astype(np.complex64)
    channels *= (np.arange(most) < users[:, None])[..., None]
    angles = (2 * np.pi / spacing * offsets * np.arange(sent.shape[1])).astype(np.float32)
    heard = (sent * (np.cos(angles) + 1j * np.sin(angles))).transpose(0, 2, 1) @ channels

    starts = np.rint(start + np.arange(frames) * period * (1 + ppm * 1e-6)).astype(int)
    samples = normal(rng, starts[-1] + int(period) + heard.shape[1] + data, antennas)
    samples *= noise_var**0.5
    for at, burst, k in zip(starts, heard, users, strict=True):
        samples[at : at + len(burst)] += burst
        behind = at + count * spacing + late // 2
        samples[behind : behind + data] += np.float32(k**0.5) * normal(rng, data, antennas)
    return Air(samples[: starts[-1] + int(period) - spacing], starts)


def cut(samples, sizes=(2**15,), **flags):
    """The batches that the chain's front end makes of chunks of these sizes, in turn."""
    framer, batches, at = Chain.from_flags(flags).framer("x", samples.shape[1], CF32), [], 0
    while at < len(samples):
        for size in sizes:
            if at < len(samples):
                batches += framer.push(Chunk(at, samples[at : at + size]))
            at += size
    return batches + framer.flush()


class Counted(NamedTuple):
    """An entry for each frame."""

    seq: np.ndarray
    k: np.ndarray
    repeated: np.ndarray  # Eig-diff, which unlike Eig-sum needs the pilots' repetition
    health: np.ndarray
    batches: list


def count(samples, sizes=(2**15,), **flags):
    flags = {"cfo_max": 0.15, **flags}
    batches, counter = cut(samples, sizes, **flags), Chain.from_flags(flags).counter()
    parts = [part for batch in batches for part in counter.count(batch)]
    return Counted(
        np.concatenate([part.seq + np.arange(len(part)) for part in parts]),
        np.concatenate([part.best for part in parts]),
        np.concatenate([part.k["eig_diff"] for part in parts]),
        np.concatenate([["+".join(part.health)] * len(part) for part in parts]),
        batches,
    )


def known_timing(air, length=64, spacing=80):
    """The frames, cut in the middle of the part of the prefix that every user has sent."""
    first = air.starts + (spacing - length + 6) // 2 * (spacing > length)
    return air.samples[first[:, None, None] + spacing * np.arange(2)[:, None] + np.arange(length)]
