"""Finds a frame's paths: add the likeliest, refine them all together, and drop the needless."""

import math

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.detection.bursts.correlator import Correlator
from rx_aue.detection.bursts.dictionary import Dictionary
from rx_aue.detection.bursts.evidence import (
    evidence,
    independent_antennas,
    log_ratio,
    search_cost,
    threshold,
)
from rx_aue.detection.bursts.model import Model, mix
from rx_aue.detection.bursts.paths import DC, TONE, Paths

MAX_ROUNDS, MAX_STEPS = 24, 4
MAX_CANDIDATES = 32
MAX_PATHS = 256
PATH_COST = 2.0
SETTLED = 1.0
FULL, STALL = 2.0, 0.2
BOLD, FIRM, MAX_GUESSES = 5.0, 1.0, 2


def pursue(dictionary: Dictionary, correlator: Correlator, frame: Samples) -> Model:
    model = settled(Model(dictionary, frame, DC, np.eye(2, dtype=complex)))
    join = search_cost(dictionary) + math.log(dictionary.population) + FIRM
    guesses = 0
    for _ in range(MAX_ROUNDS):
        looks = independent_antennas(model)
        keep = needed(model, looks, join - BOLD, PATH_COST - 1)
        bar = join - BOLD if guesses < MAX_GUESSES else join
        new, gains = newcomers(model, candidates(model, correlator), looks, bar, PATH_COST)
        fresh = new.source > model.paths.source.max()
        firm = (gains[fresh] > join).any()
        guesses = 0 if firm else guesses + 1
        if (keep.all() and not len(new.user)) or len(keep) > MAX_PATHS:
            break
        before = np.linalg.slogdet(model.background)[1]
        model = settled(model.with_paths(model.paths.only(keep).joined_by(new)))
        if not firm and before - np.linalg.slogdet(model.background)[1] < STALL:
            break
        if guesses > 1 and len(model.paths.user) > FULL * dictionary.band.sum():
            break
    while True:
        scores = evidence(model)
        scores[0] = np.inf
        doubtful = scores < threshold(dictionary)
        if not doubtful.any():
            return model
        if doubtful.sum() > 1 and (best := scores[doubtful].max()) > 0:
            doubtful &= scores < best
        keep = ~model.paths.membership()[doubtful].any(axis=0)
        model = settled(model.with_paths(model.paths.only(keep)))


def settled(model: Model) -> Model:
    for _ in range(MAX_STEPS):
        model, gain = model.refined()
        if gain < SETTLED * len(model.paths.user) * model.columns**0.5:
            break
    return model


def candidates(model: Model, correlator: Correlator) -> Paths:
    paths = model.paths
    residual = mix(model.whitener, model.residual)
    known = paths.only(paths.leaders())
    known = known.only(known.user != TONE)
    expected = model.whitener @ (model.freedom + np.eye(2)) @ model.whitener
    heights, delays, cfos = correlator.peaks(residual, expected)
    cells = abs(correlator.cfos[:, np.newaxis] - known.cfo).argmin(axis=0)
    echoes = delays[cells, known.user]
    for user, cfo in zip(known.user, known.cfo, strict=True):
        heights[abs(cfos[:, user] - cfo) < 0.4, user] = 0
    users = np.argsort(-heights.max(axis=0))[:MAX_CANDIDATES]
    users = users[heights.max(axis=0)[users] > 0]
    rows = heights.argmax(axis=0)[users]
    found = Paths(
        paths.source.max() + 1 + np.arange(len(users) + 1),
        np.append(users, TONE),
        np.append(delays[rows, users], 0),
        np.append(cfos[rows, users], correlator.strongest_tone(mix(model.background, residual))),
        np.zeros(len(users) + 1),
    )
    if not len(known.user):
        return found
    step = 0.7 * model.dictionary.resolution
    for delay in (echoes, known.delay - step, known.delay + step):
        found = found.joined_by(known._replace(delay=delay))
    return found


def newcomers(model: Model, offered: Paths, looks, join: float, echo: float) -> Paths:
    atoms = model.atoms_of(offered)
    gram, matched = model.gram(atoms), atoms.correlated(model.residual)
    costs = np.where(offered.source > model.paths.source.max(), join, echo)
    power, won = np.zeros((2, len(costs)))
    while True:
        expected = np.maximum(gram.diagonal().real, 1e-9)
        ratio = _mean_square(matched) / expected
        gains = log_ratio(ratio, looks) - costs
        best = int(gains.argmax())
        if gains[best] <= 0:
            return offered._replace(power=power).only(power > 0), won[power > 0]
        won[best] = gains[best] + costs[best]
        power[best], costs[best] = (ratio[best] - 1) / expected[best], np.inf
        weights = gram[:, best, np.newaxis] * (power[best] / ratio[best])
        matched -= weights * matched[best]
        gram -= weights * gram[best]


def needed(model: Model, looks, stay: float, echo: float) -> Flags:
    paths = model.paths
    covariance, gains = model.covariance.copy(), model.gains.copy()
    keep = np.ones(len(paths.user), bool)
    siblings = paths.source[:, np.newaxis] == paths.source
    while True:
        variance = covariance.diagonal().real
        ratio = _mean_square(gains) / np.maximum(variance * (1 - variance / paths.power), 1e-30)
        costs = np.where((siblings & keep).sum(axis=1) > 1, echo, stay)
        margins = np.where(keep, log_ratio(ratio, looks) - costs, np.inf)
        margins[0] = np.inf
        worst = int(margins.argmin())
        if margins[worst] > 0:
            return keep
        keep[worst] = False
        weights = covariance[:, worst, np.newaxis] / variance[worst]
        gains -= weights * gains[worst]
        covariance -= weights * covariance[worst]


def _mean_square(rows: Samples) -> Floats:
    parts = rows.view(np.float64)
    return np.asarray(np.einsum("ij,ij->i", parts, parts) / rows.shape[1])
