"""Finds a frame's paths: add the likeliest, refine them all together, and drop the needless.

Users hide one another, so a user may join on weak evidence. Only at the end, when the others have
been fitted too, must each pass the test of a false alarm.
"""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples, squared
from rx_aue.detection.bursts.correlator import CFO_STEP, Correlator
from rx_aue.detection.bursts.dictionary import Dictionary
from rx_aue.detection.bursts.evidence import (
    ECHO_COST,
    evidence,
    independent_looks,
    log_ratio,
    search_cost,
    threshold,
)
from rx_aue.detection.bursts.leftover import Leftover
from rx_aue.detection.bursts.model import Atoms, Model, mix
from rx_aue.detection.bursts.paths import DC, TONE, Paths
from rx_aue.detection.bursts.refinement import STALLED, likeliest_background, settled
from rx_aue.detection.single import energies
from rx_aue.detection.statistics import FAINT, TINY

_MAX_ROUNDS, _MAX_PATHS = 24, 256  # these bound the time
_SHORTLIST = 32  # users whose peaks are tested exactly in a round
_ECHO_STEP = 0.7  # of the resolution: how far beside a user's strongest path to try another
# A guess is a user who joins with up to so many nats too few. Only a few rounds in a row may
# guess, or enough guesses would fit a stranger.
_GUESS, _MAX_GUESSING_ROUNDS = 6.0, 2
# On so few antennas one path proves little, and users come out only together. So if what is left
# still repeats (its axes differ by so much), more rounds may guess, however little they gain.
_FEW_ANTENNAS, _REPEATING, _PATIENT_ROUNDS = 2, 4.0, 4
_BORNE_OUT = 1.4  # a round that halves both of the background's levels was not just guessing


def capacity(dictionary: Dictionary) -> int:
    """The paths that fill a frame: one for each subcarrier of each symbol."""
    return min(2 * int(dictionary.band.sum()), _MAX_PATHS)


class Pursuit(NamedTuple):
    """A model in which every source has evidence enough.

    Attributes:
        evidence: Each source's.
        faint: The users who narrowly failed.
    """

    model: Model
    evidence: Floats
    faint: set[int]


def pursue(dictionary: Dictionary, correlator: Correlator, frame: Samples) -> Pursuit:
    empty = settled(Model(dictionary, frame, DC, np.eye(2, dtype=np.complex128)))
    first = _grown(empty, correlator, patient=False)
    model = first.model
    if model.antennas > _FEW_ANTENNAS or model.levels[1] < _REPEATING * model.levels[0]:
        return first
    # Patience can also fit a part of a stranger, so it counts only if it explains everything.
    bolder = _grown(model, correlator, patient=True)
    model = bolder.model
    is_user = model.paths.user[model.paths.leaders()] != TONE
    leftover = Leftover(model, float(model.powers()[is_user].mean(axis=1).sum()))
    return (first if leftover.unexplained else bolder)._replace(faint=first.faint | bolder.faint)


def _grown(model: Model, correlator: Correlator, *, patient: bool) -> Pursuit:
    dictionary, frame = model.dictionary, model.frame
    firm = search_cost(dictionary) + math.log(dictionary.population) + 1
    guess, guessing_rounds = max(firm - _GUESS, 1), 0
    for _ in range(_MAX_ROUNDS):
        looks = independent_looks(model)
        keep = _needed(model, looks, guess)
        in_use = len(keep) > len(DC.user) or Leftover(model, 0).unexplained
        may_guess = guessing_rounds < (_PATIENT_ROUNDS if patient else _MAX_GUESSING_ROUNDS)
        bar = guess if in_use and may_guess else firm
        offered = _candidates(model, correlator)
        atoms = model.atoms_of(offered)
        power, best = _newcomers(model, offered, atoms, looks, bar)
        before, joins = model.levels, power > 0
        paths = model.paths.only(keep).joined_by(offered._replace(power=power).only(joins))
        spectra = np.hstack([model.atoms.spectra[:, keep], atoms.spectra[:, joins]])
        model = settled(Model(dictionary, frame, paths, likeliest_background(model), spectra))
        fall = np.log(before / model.levels).sum()
        guessing_rounds = 0 if best > firm or fall > _BORNE_OUT else guessing_rounds + 1
        stalled = guessing_rounds and fall < STALLED and not (patient and may_guess)
        full = guessing_rounds > 1 and len(model.paths.user) > capacity(dictionary)
        if stalled or full or len(model.paths.user) > _MAX_PATHS:
            break
    return confirmed(settled(model, fully=True))


def _candidates(model: Model, correlator: Correlator) -> Paths:
    """The highest peaks of what is left, a tone, and some echoes of each user in the model."""
    residual = mix(model.whitener, model.residual)
    by_chance = model.whitener @ (model.freedom + np.eye(2)) @ model.whitener
    scale = math.sqrt(model.levels[0])  # to suit single precision
    peaks = correlator.peaks(residual * scale, by_chance)

    known = model.paths.only(model.paths.leaders())
    known = known.only(known.user != TONE)
    rows = abs(correlator.cfos[:, np.newaxis] - known.cfo).argmin(axis=0)
    step = _ECHO_STEP * model.dictionary.resolution
    echo_delays = peaks.delay[rows, known.user], known.delay - step, known.delay + step
    # At a CFO far from its own, a known user is another source: two radios may play one file.
    near, source = np.nonzero(abs(peaks.cfo[:, known.user] - known.cfo) < CFO_STEP)
    peaks.height[near, known.user[source]] = 0

    heights = peaks.height.max(axis=0)
    users = np.argsort(-heights)[: min(_SHORTLIST, np.count_nonzero(heights > 0))]
    best = peaks.height.argmax(axis=0)[users], users
    offered = Paths(
        source=model.paths.source.max() + 1 + np.arange(len(users) + 1),
        user=np.append(users, TONE),
        delay=np.append(peaks.delay[best], 0),
        cfo=np.append(peaks.cfo[best], correlator.strongest_tone(model.remainder())),
        power=np.zeros(len(users) + 1),
    )
    echoes = (known._replace(delay=delay) for delay in echo_delays)
    return offered.joined_by(*echoes)


def _newcomers(
    model: Model, offered: Paths, atoms: Atoms, looks: float, bar: float
) -> tuple[Floats, float]:
    """Forward selection: the best path joins, and the rest are tested on what it leaves.

    A new source must gain `bar`. Gives each offered path's power, 0 unless it joins, and the most
    that any new source gained.
    """
    overlaps = model.atoms.inner(atoms)
    filtered, transposed = model.covariance @ overlaps, overlaps.conj().T
    variances = atoms.energies() - (transposed * filtered.T).sum(axis=1).real
    matched = atoms.correlated(model.residual)
    fresh = offered.source > model.paths.source.max()
    costs = np.where(fresh, bar, ECHO_COST)
    power, gained = np.zeros((2, len(costs)))
    # Each path that joins takes a term rrᴴ from AᴴQA. These are the rows r.
    taken, count = np.empty((len(costs), len(costs)), np.complex128), 0
    weights, spectra = atoms.weights.conj(), atoms.spectra.conj()
    while True:
        by_chance = np.maximum(variances, 1e-9 / model.levels[0])
        ratio = _mean_square(matched) / by_chance
        gains = log_ratio(ratio, looks)
        best = int((gains - costs).argmax())
        if gains[best] <= costs[best]:
            return power, float(gained[fresh].max())
        power[best] = (ratio[best] - 1) / by_chance[best]
        gained[best], costs[best] = gains[best], np.inf
        column = (atoms.weights[:, best] @ weights) * (atoms.spectra[:, best] @ spectra)
        column -= transposed @ filtered[:, best] + taken[:count, best].conj() @ taken[:count]
        root = math.sqrt(power[best] / ratio[best])
        taken[count] = column = root * column
        count += 1
        matched -= column[:, np.newaxis] * (root * matched[best])
        variances -= squared(column)


def _needed(model: Model, looks: float, bar: float) -> Flags:
    """Backward elimination, one path at a time: of two alike, each makes the other needless."""
    paths, siblings = model.paths, model.paths.siblings()
    covariance, gains = model.covariance.copy(), model.gains.copy()
    keep = np.ones(len(paths.user), bool)
    while True:
        variance = covariance.diagonal().real
        ratio = _mean_square(gains) / np.maximum(variance * (1 - variance / paths.power), TINY)
        # An echo may stay on half of what it took to join, so that it does not come and go.
        costs = np.where((siblings & keep).sum(axis=1) > 1, ECHO_COST / 2, bar)
        margins = np.where(keep, log_ratio(ratio, looks) - costs, np.inf)
        margins[0] = np.inf  # DC
        worst = margins.argmin()
        if margins[worst] > 0:
            return keep
        keep[worst] = False
        weights = covariance[:, worst, np.newaxis] / variance[worst]
        gains -= weights * gains[worst]
        covariance -= weights * covariance[worst]


def confirmed(model: Model) -> Pursuit:
    """Drop the sources that chance could have made, and test the others again without them."""
    faint: set[int] = set()
    while True:
        scores = evidence(model)
        doubtful = scores < threshold(model.dictionary)
        doubtful[0] = False  # DC
        if not doubtful.any():
            return Pursuit(model, scores, faint - {TONE})
        if doubtful.sum() > 1 and (best := scores[doubtful].max()) > 0:
            doubtful[np.flatnonzero(scores == best)[0]] = False  # it may only have had a rival
        else:  # only now, since guesses inflate each other's evidence
            likely = doubtful & (scores > threshold(model.dictionary, FAINT))
            faint.update(model.paths.user[model.paths.leaders()[likely]].tolist())
        keep = np.flatnonzero(model.paths.membership()[~doubtful].any(axis=0))
        model = settled(model.with_paths(model.paths.only(keep)))


def _mean_square(rows: Samples) -> Floats:
    return np.asarray(energies(rows) / rows.shape[1])
