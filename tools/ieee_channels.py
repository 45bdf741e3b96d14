"""Counts users over IEEE 802.11 indoor channels from quadriga-lib, a simulator that is not ours.

Uplink at 5.25 GHz and 20 MHz, from 15 m, to a half-wavelength line array. Each frame takes K users
from a pool of channels. The calibration has a pool of its own. It prints CSV.
"""

import argparse

import numpy as np
import quadriga_lib  # type: ignore[import-not-found]

from rx_aue import Estimator, Settings, calibrate
from rx_aue.arrays import Samples
from rx_aue.detection.sequences import own_sequences, subcarriers
from rx_aue.simulation.scoring import CountScore
from rx_aue.simulation.waveforms import phasors, to_time

CARRIER_HZ, SAMPLE_RATE, DISTANCE_M = 5.25e9, 20e6, 15.0
ANTENNAS, USERS, LENGTH, SPACING, NOISE_VAR, CFO_MAX = 8, 10, 64, 80, 0.1, 0.15


def responses(model: str, users: int, seed: int) -> Samples:
    """Of shape (users, M, subcarriers), each scaled to a power of 1."""
    array = quadriga_lib.arrayant.generate("ula", 30, CARRIER_HZ, N=ANTENNAS, spacing=0.5)
    station = quadriga_lib.arrayant.generate("omni", 30)
    distances = np.full(users, DISTANCE_M)
    links = quadriga_lib.channel.get_ieee_indoor(
        array, station, model, CARRIER_HZ, n_users=users, Dist_m=distances, uplink=True, seed=seed
    )
    gains, delays = (np.array([each[key][0][:, 0] for each in links]) for key in ("coeff", "delay"))
    # The prefix of 800 ns outlasts every path, so each subcarrier is just multiplied.
    turns = np.multiply.outer(-delays, subcarriers(LENGTH) * SAMPLE_RATE / LENGTH)
    spectra = np.einsum("ump,umpf->umf", gains, phasors(turns))
    return np.asarray(spectra / np.sqrt(np.mean(np.abs(spectra) ** 2, axis=(1, 2), keepdims=True)))


def draw(pool: Samples, users: int, frames: int, rng: np.random.Generator) -> Samples:
    sent, carriers = np.fft.fft(own_sequences(len(pool), LENGTH, SPACING).T), subcarriers(LENGTH)
    spectra = np.zeros((len(pool), ANTENNAS, LENGTH), np.complex64)
    spectra[..., carriers] = pool * sent[:, np.newaxis, carriers]
    heard = to_time(spectra).swapaxes(1, 2)
    who = rng.random((frames, len(pool))).argsort(axis=1)[:, :users]
    times = np.add.outer([0, SPACING], np.arange(LENGTH)) / SPACING
    offsets = rng.uniform(-CFO_MAX, CFO_MAX, (frames, users, 1, 1))
    turns = phasors(offsets * times + rng.random(offsets.shape))
    noise = rng.normal(0, (NOISE_VAR / 2) ** 0.5, (frames, 2, LENGTH, 2 * ANTENNAS)).view(complex)
    return np.asarray(np.einsum("fksp,fkpm->fspm", turns, heard[who]) + noise)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", default="BDE", help="letters from A to F")
    parser.add_argument("--pool", type=int, default=500, help="channels in each pool")
    parser.add_argument("--frames", type=int, default=3000)
    args, rng = parser.parse_args(), np.random.default_rng(0)
    print("model,calibration,eig_sum,fused,fused_bias,coverage")
    for model in args.models:
        known, unknown = np.split(responses(model, 2 * args.pool, seed=1), 2)
        idle, reference = (draw(known, users, args.frames, rng) for users in (0, USERS))
        frames = draw(unknown, USERS, args.frames, rng)
        for name, settings in (
            ("none", Settings(noise_var=NOISE_VAR)),
            ("gains", Settings(calibration=calibrate(idle, reference, USERS))),
        ):
            score = CountScore()
            score.add(Estimator(settings).update(frames), np.full(args.frames, USERS))
            row = score.nrmse["eig_sum"], score.nrmse["fused"], score.bias["fused"], score.coverage
            print(model, name, *(f"{value:.3f}" for value in row), sep=",")


if __name__ == "__main__":
    main()
