"""Finds a frame's paths: add the likeliest, refine them all together, and drop the needless."""

import math

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.detection.bursts.background import Background, mix
from rx_aue.detection.bursts.dictionary import Dictionary, symbol_turns
from rx_aue.detection.bursts.model import Model
from rx_aue.detection.bursts.paths import DC, TONE, Paths

FALSE_ALARM = 1e-5
"""The chance that a frame names some user who is silent."""

MAX_ROUNDS, MAX_STEPS = 24, 4
MAX_CANDIDATES = 64
MAX_PATHS = 256
PATH_COST = 3.0
SETTLED = 0.5


def threshold(dictionary: Dictionary) -> float:
    return math.log(dictionary.population / FALSE_ALARM)


def search_cost(dictionary: Dictionary) -> float:
    return math.log(len(dictionary.delays) * len(dictionary.cfos))


def pursue(dictionary: Dictionary, frame: Samples) -> Model:
    model = settled(Model(dictionary, frame, DC, Background.white(dictionary.band)))
    join = search_cost(dictionary) + math.log(dictionary.population) - 2
    for _ in range(MAX_ROUNDS):
        before = len(model.paths.user)
        new = newcomers(model, join)
        if not len(new.user) or before > MAX_PATHS:
            break
        model = settled(model.with_paths(model.paths.joined_by(new)))
        keep = needed(model, join - 1)
        if not keep.all():
            model = model.with_paths(model.paths.only(keep))
        if not keep[before:].any():
            break
    while True:
        scores = evidence(model)
        scores[0] = np.inf
        if scores.min() > threshold(dictionary):
            return model
        doubtful = scores <= max(scores.min(), threshold(dictionary) / 2)
        keep = ~model.paths.membership()[doubtful].any(axis=0)
        model = settled(model.with_paths(model.paths.only(keep)))


def settled(model: Model) -> Model:
    for _ in range(MAX_STEPS):
        model, gain = model.refined()
        if gain < SETTLED * len(model.paths.user) * model.columns**0.5:
            break
    return model


def candidates(model: Model) -> Paths:
    dictionary, paths = model.dictionary, model.paths
    residual = mix(model.whitener, model.residual.reshape(model.frame.shape))
    known = paths.only(paths.leaders())
    known = known.only(known.user != TONE)
    peaks, delays = dictionary.correlate(residual)
    for user, cfo in zip(known.user, known.cfo, strict=True):
        peaks[abs(dictionary.cfos - cfo) < 0.4, user] = 0
    users = np.argsort(-peaks.max(axis=0))[:MAX_CANDIDATES]
    users = users[peaks.max(axis=0)[users] > 0]
    rows = peaks.argmax(axis=0)[users]
    found = Paths(
        paths.source.max() + 1 + np.arange(len(users) + 1),
        np.append(users, TONE),
        np.append(delays[rows, users], 0),
        np.append(dictionary.cfos[rows], dictionary.strongest_tone(residual)),
        np.zeros(len(users) + 1),
    )
    if not len(known.user):
        return found
    echoes = dictionary.delays[dictionary.own_profiles(residual, known).argmax(axis=1)]
    return found.joined_by(known._replace(delay=echoes))


def newcomers(model: Model, join: float) -> Paths:
    offered = candidates(model)
    atoms = model.whitened(model.dictionary.responses(offered))
    gram, matched = model.gram(atoms), atoms.conj().T @ model.residual
    costs = np.where(offered.source > model.paths.source.max(), join, PATH_COST)
    power = np.zeros(len(costs))
    while True:
        expected = np.maximum(gram.diagonal().real, 1e-9)
        ratio = _mean_square(matched) / expected
        gains = log_ratio(ratio, model.columns) - costs
        best = int(gains.argmax())
        if gains[best] <= 0:
            return offered._replace(power=power).only(power > 0)
        power[best], costs[best] = (ratio[best] - 1) / expected[best], np.inf
        weights = gram[:, best, np.newaxis] * (power[best] / ratio[best])
        matched -= weights * matched[best]
        gram -= weights * gram[best]


def needed(model: Model, stay: float) -> Flags:
    paths = model.paths
    covariance, gains = model.covariance.copy(), model.gains.copy()
    keep = np.ones(len(paths.user), bool)
    siblings = paths.source[:, np.newaxis] == paths.source
    while True:
        variance = covariance.diagonal().real
        ratio = _mean_square(gains) / np.maximum(variance * (1 - variance / paths.power), 1e-30)
        costs = np.where((siblings & keep).sum(axis=1) > 1, PATH_COST - 1, stay)
        margins = np.where(keep, log_ratio(ratio, model.columns) - costs, np.inf)
        worst = 1 + int(margins[1:].argmin())
        if margins[worst] > 0:
            return keep
        keep[worst] = False
        weights = covariance[:, worst, np.newaxis] / variance[worst]
        gains -= weights * gains[worst]
        covariance -= weights * covariance[worst]


def evidence(model: Model) -> Floats:
    paths, columns = model.paths, model.columns
    siblings = paths.source[:, np.newaxis] == paths.source
    blocks = model.covariance * siblings
    fits = (model.gains.conj() * np.linalg.solve(blocks, model.gains)).sum(axis=1).real
    occam = np.log(paths.power / np.linalg.cholesky(blocks).diagonal().real ** 2)
    members = paths.membership()
    gain = np.maximum(members @ (fits - columns * occam), 0)
    turns = model.whitener[:, :, model.background.parts[0].argmax(), 0] @ symbol_turns(
        paths.cfo[paths.leaders()]
    )
    free = (turns.conj() * (model.freedom[0] @ turns)).sum(axis=0).real
    free = columns * np.maximum(free / (abs(turns) ** 2).sum(axis=0), 1)
    gain = free * np.log1p(gain / free)
    return np.asarray(gain - search_cost(model.dictionary) - PATH_COST * (members.sum(axis=1) - 1))


def log_ratio(ratio: Floats, columns: int) -> Floats:
    ratio = np.maximum(ratio, 1)
    return np.asarray(columns * (ratio - 1 - np.log(ratio)))


def _mean_square(rows: Samples) -> Floats:
    parts = rows.view(np.float64)
    return np.asarray(np.einsum("ij,ij->i", parts, parts) / rows.shape[1])
