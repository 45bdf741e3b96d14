"""Free-running radios that each loop a sequence, and what an array of antennas hears of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from rx_aue.arrays import Floats, Integers, Samples

_TABLE_STEPS = 32  # to a sample; interpolating between them errs by less than −60 dB


def _gaussian(rng: Generator, *shape: int) -> Samples:
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)) @ np.array([1, 1j])


@dataclass(frozen=True)
class Radio:
    """One transmitter and its channel. `power_db` is what the mean antenna receives."""

    sequence: Samples
    power_db: float
    cfo: float  # cycles per sequence
    delay: float  # samples, at time 0
    ppm: float
    path_delays: Floats  # samples after `delay`
    path_gains: Samples  # (paths, antennas)
    image: complex
    leak: complex
    phase_noise: float  # radians RMS that the phase walks in one sample

    @classmethod
    def draw(
        cls,
        rng: Generator,
        sequence: Samples,
        antennas: int,
        power_db: float = 0.0,
        *,
        cfo_share: float = 0.05,
        ppm: float = 50.0,
        paths: int = 3,
        spread: float = 2.0,
        flaws_db: float = -32.0,
        phase_noise: float = 0.002,
    ) -> "Radio":
        """CFO and clock error are uniform up to their limits. Later paths tend to be weaker."""
        length = len(sequence)
        image, leak = 10 ** (flaws_db / 20) * np.exp(2j * np.pi * rng.random(2))
        return cls(
            sequence=np.asarray(sequence, complex),
            power_db=power_db,
            cfo=length * rng.uniform(-cfo_share, cfo_share),
            delay=rng.uniform(0, length),
            ppm=rng.uniform(-ppm, ppm),
            path_delays=np.append(0, np.sort(rng.uniform(0, spread, paths - 1))),
            path_gains=_fading(rng, paths, antennas),
            image=image,
            leak=leak,
            phase_noise=phase_noise,
        )

    def moved(self, rng: Generator) -> "Radio":
        """The same radio through a new channel."""
        return replace(self, path_gains=_fading(rng, *self.path_gains.shape))

    def heard(self, rng: Generator, times: Integers) -> Samples:
        """Shape (times, antennas), at consecutive sample times."""
        length = len(self.sequence)
        sent = self.sequence / np.sqrt(np.mean(np.abs(self.sequence) ** 2))
        sent = sent + self.image * sent.conj() + self.leak
        bins = np.rint(np.fft.fftfreq(length) * length).astype(int)
        channel = np.exp(-2j * np.pi / length * np.outer(bins, self.path_delays)) @ self.path_gains
        spectrum = np.zeros((_TABLE_STEPS * length, channel.shape[1]), complex)
        spectrum[bins] = np.fft.fft(sent)[:, None] * channel
        table = np.fft.ifft(spectrum, axis=0)
        table *= 10 ** (self.power_db / 20) / np.sqrt(np.mean(np.abs(table) ** 2))

        step, part = np.divmod(_TABLE_STEPS * (times * (1 + 1e-6 * self.ppm) - self.delay), 1)
        before, after = (table.take(step.astype(int) + n, axis=0, mode="wrap") for n in (0, 1))
        phase = 2 * np.pi * self.cfo / length * times
        phase += np.cumsum(rng.normal(scale=self.phase_noise, size=len(times)))
        played = before + part[:, None] * (after - before)
        return np.asarray(played * np.exp(1j * phase)[:, None])


def _fading(rng: Generator, paths: int, antennas: int) -> Samples:
    return np.asarray(_gaussian(rng, paths, antennas) * 0.6 ** np.arange(paths)[:, None])


def draw_radios(
    rng: Generator, sequences: Samples, powers_db: dict[int, float], antennas: int, **options: Any
) -> list[Radio]:
    """A radio for each entry of `powers_db`, {user: dB}. `sequences` has shape (P, N)."""
    return [
        Radio.draw(rng, sequences[:, user], antennas, power_db, **options)
        for user, power_db in powers_db.items()
    ]


def listen(
    rng: Generator,
    radios: list[Radio],
    antennas: int,
    times: int,
    *,
    start: int = 0,
    noise_var: float | Floats = 0.01,
    dc: complex | Samples = 0.0,
) -> Samples:
    """Shape (times, antennas), complex64. `noise_var` and `dc` may differ by antenna."""
    samples: Samples = np.sqrt(noise_var) * _gaussian(rng, times, antennas) + dc
    for radio in radios:
        samples += radio.heard(rng, np.arange(start, start + times))
    return samples.astype(np.complex64)


def listen_to_frames(
    rng: Generator,
    radios: list[Radio],
    antennas: int,
    length: int,
    frames: int,
    *,
    first: int = 0,
    **receiver: Any,
) -> Samples:
    """Shape (frames, 2, P, antennas): consecutive frames, from frame `first` of the stream."""
    samples = listen(
        rng, radios, antennas, 2 * length * frames, start=2 * length * first, **receiver
    )
    return samples.reshape(frames, 2, length, antennas)


def gold_codes(count: int) -> Samples:
    """Shape (63, count): real, and with far from flat spectra."""

    def register(taps: tuple[int, ...]) -> Integers:
        bits = [1] * 6
        while len(bits) < 63:
            bits.append(sum(bits[-tap] for tap in taps) % 2)
        return np.array(bits)

    first, second = register((6, 1)), register((6, 5, 2, 1))
    return np.array([1 - 2 * (first ^ np.roll(second, n)) for n in range(count)], complex).T
