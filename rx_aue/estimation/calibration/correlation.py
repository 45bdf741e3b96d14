"""How a reference capture's antennas are correlated, and the matrix that undoes it."""

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.errors import InputError

FOLDS = 5


def covariance_of(frames: Samples) -> Samples:
    rows = frames.reshape(-1, frames.shape[-1])
    return np.asarray(rows.conj().T @ rows / len(rows))


def effective_antennas(frames: Samples) -> float:
    """(tr C)² / ‖C‖², or less if the frames' power varies by more than that explains."""
    # A frame's rows share their channels, so only one is a new sample.
    length = frames.shape[2]
    rows = frames[np.arange(len(frames)), 0, np.arange(len(frames)) % length]
    power = np.sum(np.abs(rows) ** 2, axis=1)
    count = len(rows)
    # Leaving out each row's product with itself removes the bias of a short capture.
    squared_norm = np.sum(np.abs(rows.conj().T @ rows) ** 2) - np.sum(power**2)
    by_correlation = squared_norm / (count * (count - 1))
    # One sample of a long pilot also varies with the waveform's envelope.
    by_power = power.var() / (1 + 2 * np.sqrt(2 / count)) if length == 1 else 0.0
    return float(
        np.clip(power.mean() ** 2 / max(by_correlation, by_power, 1e-300), 1, rows.shape[1])
    )


def fit_whitening(frames: Samples, noise: Samples, signal_power: float) -> tuple[Samples, float]:
    """A matrix that decorrelates the antennas and keeps the users' power, and its M_eff.

    A whitener scores the frames that it was fitted on too low, which would bias K. So it is the
    mean of several, each scaled on the frames that it did not see.
    """
    antennas = frames.shape[-1]
    folds = np.array_split(frames, FOLDS)
    covariances = [covariance_of(fold) for fold in folds]
    floor = max(float(np.trace(noise).real) / antennas / signal_power, 0.01)
    shrinkage = antennas / (antennas + len(frames) / 2)
    weighting, unseen_power, unseen = np.zeros_like(noise), 0.0, []
    for fold, covariance in zip(folds, covariances, strict=True):
        others = (np.sum(covariances, axis=0) - covariance) / (FOLDS - 1)
        strength, directions = np.linalg.eigh((others - noise) / signal_power)
        strength = (1 - shrinkage) * np.maximum(strength, 0) + shrinkage
        # 1/λ where the users are strong, and back to 0 where there is only noise to amplify.
        root = directions * (np.sqrt(strength) / (strength + floor)) @ directions.conj().T
        weights = root @ root
        weighting += weights / FOLDS
        unseen_power += float(np.vdot(weights, covariance - noise).real) / (FOLDS * antennas)
        unseen.append(fold @ root)
    if unseen_power <= 0:
        raise InputError("the reference capture is too weak or short to whiten; leave that out")
    weight, directions = np.linalg.eigh(weighting * (signal_power / unseen_power))
    whitening = directions * np.sqrt(np.maximum(weight, 0)) @ directions.conj().T
    return whitening, effective_antennas(np.concatenate(unseen))
