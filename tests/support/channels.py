"""Frames over channels that are fresh, slow or fixed, for the health checks to judge."""

import numpy as np

from rx_aue import Settings, calibrate

NOISE_VAR = 0.1


def normal(rng, *shape):
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def received(rng, channels, offsets, sequences=None, noise_var=NOISE_VAR):
    """From channels (frames, users, M) and sequences (users, P), to frames (frames, 2, P, M)."""
    count, users, antennas = channels.shape
    sequences = np.ones((users, 1)) if sequences is None else sequences
    turns = np.exp(2j * np.pi * np.broadcast_to(offsets, (count, users))[:, None] * [[0], [1]])
    sent = turns.astype(np.complex64)[:, :, None] * sequences.T.astype(np.complex64)
    noise = normal(rng, count, 2, sequences.shape[1], antennas)
    return sent @ channels.astype(np.complex64)[:, None] + np.float32(noise_var**0.5) * noise


def own_sequences(rng, users, length):
    return None if length == 1 else 1j ** rng.integers(4, size=(users, length))


def fresh(rng, count, users=10, antennas=8, length=1, cfo_max=0.15, array=None, **noise):
    """The paper's model. `array` mixes the antennas, for gains and correlation."""
    channels = normal(rng, count, users, antennas)
    channels = channels if array is None else channels @ array
    offsets = rng.uniform(-cfo_max, cfo_max, (count, users))
    return received(rng, channels, offsets, own_sequences(rng, users, length), **noise)


def uneven_array(antennas, correlation=0.7, spread_db=10):
    apart = np.abs(np.subtract.outer(range(antennas), range(antennas)))
    gain = 10 ** (np.linspace(0, spread_db, antennas) / 10)
    return np.linalg.cholesky(correlation**apart).T * np.sqrt(gain / gain.mean())


def calibrated(rng, whiten=False, count=2000, **cell):
    idle = fresh(rng, count, **{**cell, "users": 0})
    return calibrate(idle, fresh(rng, count, **{**cell, "users": 10}), 10, whiten=whiten)


def slow(rng, count, users, antennas, length=1, doppler=0.002, coherent=False):
    """Jakes fading, with `doppler` in cycles a frame. If `coherent`, carriers keep their phase."""
    shifts = doppler * np.cos(rng.uniform(0, 2 * np.pi, (users, 24)))
    paths = np.exp(2j * np.pi * shifts[:, None] * np.arange(count)[:, None])
    channels = (paths @ normal(rng, users, 24, antennas)).swapaxes(0, 1) / 24**0.5
    if not coherent:
        channels *= np.exp(2j * np.pi * rng.random((count, users, 1)))
    offsets = rng.uniform(-0.15, 0.15, users if coherent else (count, users))
    return received(rng, channels, offsets, own_sequences(rng, users, length))


class Bench:
    """Three free-running transmitters of equal power. The first has antenna 2 in a 20 dB fade."""

    def __init__(self, rng, length=256, cfo_max=0.15):
        self._rng, self._offsets = rng, rng.uniform(-cfo_max, cfo_max, 3)
        self._sequences, channels = own_sequences(rng, 3, length), normal(rng, 3, 4)
        if rng.random() < 0.5:
            channels /= abs(channels)  # through cables and a splitter
        channels[0, 2] *= 0.1 / abs(channels[0, 2])
        self._channels = channels / np.sqrt(np.mean(abs(channels) ** 2, axis=1, keepdims=True))

    def frames(self, on):
        """`on` has shape (frames, 3)."""
        phases = np.exp(4j * np.pi * self._offsets * np.arange(len(on))[:, None])
        channels = (on * phases)[:, :, None] * self._channels
        return received(self._rng, channels, self._offsets, self._sequences)

    def calibration(self):
        idle, busy = (self.frames(np.full((200, 3), on)) for on in (0, 1))
        return calibrate(idle, busy, 3, static=True)


class Loop:
    """Three radios that loop band-limited sequences, at 20 dB. `cfo` is in cycles a symbol."""

    settings = Settings(noise_var=0.01)

    def __init__(self, rng, antennas, length=256, band=5 / 8, cfo=0.1):
        self._rng, self.cfos = rng, rng.uniform(-cfo, cfo, 3)
        spectra = own_sequences(rng, 3, length) * (abs(np.fft.fftfreq(length)) <= band / 2)
        heard = np.fft.ifft(spectra)[:, :, None] * normal(rng, 3, 1, antennas)
        self._heard = heard / np.sqrt(np.mean(abs(heard) ** 2, axis=(1, 2), keepdims=True))

    def frames(self, on):
        """`on` has shape (frames, 3)."""
        _, length, antennas = self._heard.shape
        within = np.exp(2j * np.pi * np.outer(self.cfos, np.arange(length) / length))
        between = np.exp(2j * np.pi * np.outer(np.arange(2 * len(on)), self.cfos))
        sent = (between * on.repeat(2, axis=0)) @ (self._heard * within[:, :, None]).reshape(3, -1)
        shape = len(on), 2, length, antennas
        return sent.reshape(shape).astype(np.complex64) + np.float32(0.1) * normal(
            self._rng, *shape
        )

    def calibration(self):
        idle, busy = (self.frames(np.tile([on, 0, 0], (100, 1))) for on in (0, 1))
        return calibrate(idle, busy, 1, static=True)
