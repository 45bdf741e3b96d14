"""How unlikely it is that chance made a path, or a user. Everything here is in nats.

A likelihood ratio passes e^t with a chance of at most e^−t. Each place that was searched is one
more try, so the log of their number is taken off.
"""

import math

import numpy as np

from rx_aue.arrays import Floats, Samples, squared
from rx_aue.detection.bursts.dictionary import Dictionary
from rx_aue.detection.bursts.model import Model, along, mix
from rx_aue.detection.statistics import TINY

FALSE_ALARM = 1e-5
"""The chance, in one frame, of naming any silent user, or of hearing a stranger in noise."""

ECHO_COST = 2.0
"""For each path but a user's first: it is chosen among about e² delays near the others."""

_MIN_SHARE = 1e-3  # of the mean: no antenna or direction is trusted to be quieter


def threshold(dictionary: Dictionary, chance: float = FALSE_ALARM) -> float:
    """The evidence that any silent user reaches with this chance. The default names a user."""
    return math.log(dictionary.population / chance)


def search_cost(dictionary: Dictionary) -> float:
    """The log of one user's tries: 1.5 to each resolution of delay, and 4 to a cycle of CFO."""
    delays = 1 + 1.5 * (dictionary.latest - dictionary.earliest) / dictionary.resolution
    return math.log(delays * (1 + 8 * dictionary.cfo_max))


def log_ratio(ratio: Floats, looks: float) -> Floats:
    """The gain of a path with `ratio` times the power that chance gives, in so many looks."""
    ratio = np.maximum(ratio, 1)
    return np.asarray(looks * (ratio - 1 - np.log(ratio)))


def independent_looks(model: Model) -> float:
    """M where only noise is left, and 1 where one transmitter is: all antennas hear the same."""
    in_band = mix(model.axes.conj().T, model.residual)[1, model.dictionary.band]
    spatial = in_band.conj().T @ in_band
    spread = squared(spatial).sum() / max(spatial.trace().real ** 2, TINY)
    by_chance = 1 / max(along(model.freedom, model.axes)[1], 1)
    return float(1 / max(spread - by_chance, 1 / model.antennas))


def evidence(model: Model) -> Floats:
    """For each source: what the likelihood would lose without it, less the cost of finding it."""
    paths, members = model.paths, model.paths.membership()
    blocks = model.covariance * paths.siblings()
    blocks = (blocks + blocks.conj().T) / 2
    gains = model.gains @ _spatial_whitener(model)
    fits = (gains.conj() * np.linalg.solve(blocks, gains)).sum(axis=1).real
    occam = np.log(paths.power / squared(np.linalg.cholesky(blocks).diagonal()))
    # The background's level is unknown too, and measured in the dimensions that are free at the
    # source's CFO. The fewer those are, the heavier the tail, as with Student's t.
    turns, counts = model.atoms.weights[:, paths.leaders()], members.sum(axis=1)
    free = np.maximum(along(model.freedom, turns) / squared(turns).sum(axis=0), 1)
    samples = model.antennas * (free + counts)
    gain = samples * np.log1p(members @ fits / samples) - model.antennas * (members @ occam)
    return np.asarray(gain - search_cost(model.dictionary) - ECHO_COST * (counts - 1))


def _spatial_whitener(model: Model) -> Samples:
    """Evens the residual out over the antennas, and then over the directions of arrival.

    It only undoes differences that chance would not give, since they are measured in few samples.
    """
    in_band = model.residual[:, model.dictionary.band].reshape(-1, model.antennas)
    dimensions = max(model.freedom.trace().real, 2)
    scales = _antenna_levels(in_band, dimensions) ** -0.5
    evened = in_band * scales
    levels, directions = np.linalg.eigh(evened.conj().T @ evened / dimensions)
    levels = np.maximum(levels, _MIN_SHARE * levels.mean() + TINY)
    edge = (1 + math.sqrt(model.antennas / dimensions)) ** 2  # of the Marchenko-Pastur law
    means = np.cumsum(levels) / np.arange(1, model.antennas + 1)
    ordinary = np.flatnonzero(levels <= edge * means)[-1] + 1
    # Each strong direction has also taken one dimension's noise from the ordinary ones.
    noise = means[ordinary - 1] * dimensions / max(dimensions - (len(levels) - ordinary), 1)
    excess = np.where(np.arange(len(levels)) < ordinary, 0, np.maximum(levels - noise, 0))
    # What repeats lies on one of the two axes, so at its own CFO it is twice as strong.
    levels = noise + 2 * excess
    return np.asarray(scales[:, np.newaxis] * directions * np.sqrt(min(levels.mean(), 1) / levels))


def _antenna_levels(in_band: Samples, dimensions: float) -> Floats:
    """Each one's residual over the mean, drawn towards 1 as far as chance explains the scatter."""
    power = squared(in_band).sum(axis=0) + TINY
    logs = np.log(np.maximum(power / power.mean(), _MIN_SHARE))
    trust = max(1 - 1 / (dimensions * logs.var() + TINY), 0)
    levels = np.exp(trust * logs)
    return np.asarray(levels * (power / levels).mean() / power.mean())
