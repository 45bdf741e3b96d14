"""How unlikely it is that chance made a path, or a user."""

import math

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.detection.bursts.dictionary import Dictionary
from rx_aue.detection.bursts.model import Model

ECHO = 2.0
FALSE_ALARM = 1e-5
"""The chance that a frame names some user who is silent."""


def threshold(dictionary: Dictionary) -> float:
    return math.log(dictionary.population / FALSE_ALARM)


def delay_cost(dictionary: Dictionary) -> float:
    return math.log(1 + 1.5 * (dictionary.latest - dictionary.earliest) / dictionary.resolution)


def search_cost(dictionary: Dictionary) -> float:
    return delay_cost(dictionary) + math.log(1 + 8 * dictionary.cfo_max)


def log_ratio(ratio: Floats, looks: Floats | float) -> Floats:
    ratio = np.maximum(ratio, 1)
    return np.asarray(looks * (ratio - 1 - np.log(ratio)))


def spatial_covariance(model: Model) -> tuple[Samples, float]:
    in_band = model.residual[:, model.dictionary.band].reshape(-1, model.columns)
    return in_band.conj().T @ in_band, max(float(model.freedom.trace().real), 1)


def independent_antennas(model: Model) -> float:
    axis = np.linalg.eigh(model.background)[1][:, 1]
    in_band = np.tensordot(axis.conj(), model.residual[:, model.dictionary.band], 1)
    covariance = in_band.conj().T @ in_band
    dimensions = max((axis.conj() @ model.freedom @ axis).real, 1)
    spread = np.vdot(covariance, covariance).real / max(covariance.trace().real ** 2, 1e-300)
    return float(1 / max(spread - 1 / dimensions, 1 / model.columns))


def spatial_whitener(model: Model) -> Samples:
    covariance, dimensions = spatial_covariance(model)
    columns = model.columns
    levels, axes = np.linalg.eigh(covariance * (1 / dimensions))
    levels = np.maximum(levels, 1e-3 * levels.mean() + 1e-30)
    edge = (1 + math.sqrt(columns / dimensions)) ** 2  # of the Marchenko-Pastur law
    means = np.cumsum(levels) / np.arange(1, columns + 1)
    ordinary = np.flatnonzero(levels <= edge * means)[-1]
    levels[: ordinary + 1] = means[ordinary]
    levels = 2 * levels - means[ordinary]
    return np.asarray(axes / np.sqrt(levels / min(levels.mean(), 1)))


def evidence(model: Model) -> Floats:
    paths, columns = model.paths, model.columns
    members = paths.membership()
    blocks = model.covariance * (paths.source[:, np.newaxis] == paths.source)
    gains = model.gains @ spatial_whitener(model)
    fits = (gains.conj() * np.linalg.solve(blocks, gains)).sum(axis=1).real
    occam = np.log(paths.power / np.linalg.cholesky(blocks).diagonal().real ** 2)
    gain = np.maximum(members @ (fits - columns * occam), 0)
    counts = members.sum(axis=1)
    turns = model.atoms.weights[:, paths.leaders()]
    free = (turns.conj() * (model.freedom @ turns)).sum(axis=0).real
    free = columns * np.maximum(free / (abs(turns) ** 2).sum(axis=0), 1)
    gain = free * np.log1p(gain / free)
    dictionary = model.dictionary
    return np.asarray(gain - search_cost(dictionary) - ECHO * (counts - 1))
