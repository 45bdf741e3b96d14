"""Radios that play their `waveform` files in step, each a little late, and what an array hears."""

import numpy as np

from rx_aue.frontend.framing import Framing
from rx_aue.simulation.transmission import looped_waveform

FLAT, FOUR_TAPS, ROOM = {0: 1}, dict.fromkeys(range(4), 1), {0: 1, 0.7: 0.5, 1.6: 0.3}
"""Channels: each path's delay in samples, and its amplitude."""


def gaussian(rng, *shape):
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)) @ [1, 1j]


class TimedRadios:
    """Each period holds one burst, whose first prefix begins at `lead` or up to `lateness` later.

    Args:
        trimmed: Each radio's mean power on the antennas is exactly its level; else it fades.
        flaws_db: Each radio's I/Q image and leaking carrier. With them comes phase noise.
    """

    def __init__(
        self,
        antennas,
        *,
        length=64,
        spacing=80,
        sequences=None,
        channel=ROOM,
        lateness=6.0,
        cfo_max=0.15,
        common_cfo=0.0,
        noise_var=0.1,
        trimmed=True,
        flaws_db=None,
    ):
        self.antennas, self.length, self.spacing = antennas, length, spacing
        self.period, self.lead = 5 * spacing, spacing
        self.sequences, self.channel, self.lateness = sequences, channel, lateness
        self.cfo_max, self.common_cfo, self.noise_var = cfo_max, common_cfo, noise_var
        self.trimmed, self.flaws_db = trimmed, flaws_db
        self.truth = {}  # for the last period: each user's power by antenna, CFO and lateness

    def period_of(self, rng, levels_db):
        """Shape (period, antennas), for {user: dB}. Channels, CFOs and lateness are drawn anew."""
        samples = np.sqrt(self.noise_var) * gaussian(rng, self.period, self.antennas)
        self.truth = {}
        for user, level_db in levels_db.items():
            samples += self._heard(rng, user, level_db)
        return samples

    def frame(self, rng, levels_db, early=8):
        """Shape (2, P, antennas), cut so many samples before the prefix ends."""
        return self._cut(self.period_of(rng, levels_db), early)

    def _cut(self, samples, early):
        start = self.lead + self.spacing - self.length - early
        return np.stack([samples[at : at + self.length] for at in (start, start + self.spacing)])

    def _heard(self, rng, user, level_db):
        framing = Framing(pilot_length=self.length, pilot_spacing=self.spacing, period=self.period)
        sent = looped_waveform(user, framing, 1, sequences=self.sequences)[: self.period]
        sent = sent / np.sqrt(np.mean(abs(sent[: self.length]) ** 2))
        late, cfo = rng.uniform(0, self.lateness), rng.uniform(-self.cfo_max, self.cfo_max)
        phase = 2 * np.pi * (cfo + self.common_cfo) * np.arange(self.period) / self.spacing
        if self.flaws_db is not None:
            sent = sent + 10 ** (self.flaws_db / 20) * (sent.conj() + 1)
            phase += np.cumsum(rng.normal(scale=0.002, size=self.period))
        delays, amplitudes = np.array(list(self.channel.items())).T
        cycles = np.outer(np.fft.fftfreq(self.period), self.lead + late + delays)
        paths = np.exp(-2j * np.pi * cycles) * amplitudes / np.linalg.norm(amplitudes)
        response = paths @ gaussian(rng, len(delays), self.antennas)
        heard = np.fft.ifft(np.fft.fft(sent)[:, None] * response, axis=0)
        power = np.mean(abs(self._cut(heard, 0)) ** 2, axis=(0, 1))
        gain = 10 ** (level_db / 10) / (power.mean() if self.trimmed else 1)
        self.truth[user] = gain * power, cfo + self.common_cfo, late
        return heard * np.sqrt(gain) * np.exp(1j * phase)[:, None]


def crowd(rng, users, spread_db=0.0, population=100):
    """Levels for so many users, drawn at random."""
    who = np.sort(rng.choice(population, users, replace=False)).tolist()
    return dict(zip(who, rng.normal(scale=spread_db, size=users), strict=True))
