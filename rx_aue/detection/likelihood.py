"""Fits a preamble's covariance with a power and an offset for each user, and the noise.

The model is Σ = σ²I + Σ_n γ_n·a_n(ω_n)·a_n(ω_n)ᴴ, and the cost ln det Σ + tr(Σ⁻¹S) for each
column. With Q = Σ⁻¹, its gradient in γ is b − e, where b = aᴴQa and e = aᴴQSQa. Powers are shares
of the preamble's mean power, so nothing here depends on units or on power control.
"""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples, squared
from rx_aue.detection.coarse_search import NOBODY, Users, coarse_search
from rx_aue.detection.grid import OffsetGrid

# Evidence, in nats.
TO_STAY, TO_JOIN, CLEAR = 6.0, 6.5, 25.0
SURE = 11.5  # which a silent user reaches about once in 100,000 frames
OUTSIDE_COST = 2.0  # for an offset beyond the expected reach
USER_COST, TRUSTED_GAIN = 7.0, 15.0  # a model's gain for each user: to pay for it, and to suffice

MAX_ROUNDS = 16
FULL = 0.9  # users for each symbol, past which a model settles slowly
STILL, SETTLED, NEARLY_SETTLED = 0.0003, 0.002, 0.08  # a round's gain, for each symbol and column
MIN_STEP, JOIN_STEP, MAX_TURN_BINS, TURN_DAMPING = 0.6, 0.7, 0.3, 0.05
RIVALRY = 0.15  # the squared correlation at which two users explain the same power
MIN_SILENT = 8  # users, to measure their scatter
GRID_ERROR = 0.003  # the share of the power that offsets between grid points leave unexplained
NOISE_SLACK, MIN_NOISE = 3.0, 1e-5


class Reach(NamedTuple):
    """How far from zero the offsets should be, and can be, in cycles per symbol."""

    expected: float
    possible: float


class Fit(NamedTuple):
    """The arrays have an entry for every user, active or not.

    Attributes:
        evidence: About −ln of the chance that a silent user would fit as well, at some offset.
        gain: How much likelier the model makes the preamble than noise alone does, in nats.
        size: How many users the model has.
        misfit: tr (QS − I)² / L. Chance alone gives L over the columns.
    """

    power: Floats
    offsets: Floats
    evidence: Floats
    noise_var: float = 0.0
    gain: float = 0.0
    size: int = 0
    misfit: float = 0.0

    @property
    def merit(self) -> float:
        """For comparing models of different sizes."""
        return self.gain - USER_COST * self.size


class _Round(NamedTuple):
    """What the likelihood says of a model, and the next model.

    Attributes:
        residual: QSQ − Q.
        log_ratios: What the log-likelihood would lose without each user.
        best_power: Each user's, if the others stayed as they are.
        stay: Who has earned a place in the next model.
    """

    inverse: Samples
    residual: Samples
    log_ratios: Floats
    best_power: Floats
    stay: Flags
    users: Users
    noise_var: float
    gain: float


class CovarianceFit:
    """One preamble's fit.

    Args:
        sample: The mean of y·yᴴ over `columns` columns, scaled to a mean diagonal of 1.
        noise_var: Only where the fit starts, and a floor well below that.
    """

    def __init__(
        self, grid: OffsetGrid, sample: Samples, columns: int, noise_var: float, reach: Reach
    ) -> None:
        self._grid, self._sample, self._columns, self._reach = grid, sample, columns, reach
        self._length, self._noise_var = len(sample), noise_var
        self._min_noise_var = max(min(noise_var, 1) / NOISE_SLACK, MIN_NOISE)
        # How many chances a silent user gets in each range, by Rice's formula for level crossings.
        inside, outside = (math.log(0.12 + 0.82 * len(sample) * min(side, 0.5)) for side in reach)
        self._costs = inside, outside + OUTSIDE_COST

    def best(self) -> Fit:
        fits = []
        if (noise_var := self._noise_var + GRID_ERROR) < 0.5:
            likely = coarse_search(self._grid, self._sample, noise_var, self._reach.expected)
            fits.append(self._settle(likely, noise_var))
        # Faint users hardly hide one another, so scans alone find them. And a coarse search
        # told of too little noise makes up users to explain the rest.
        if not fits or fits[0].gain < TRUSTED_GAIN * fits[0].size:
            fits.append(self._settle(NOBODY, 1.0))
        return max(fits, key=lambda fit: fit.merit)

    def _settle(self, users: Users, noise_var: float) -> Fit:
        """Refine the model, dropping and adding users, until it stands still."""
        for number in range(1, MAX_ROUNDS + 1):
            step = self._refine(users, noise_var)
            users, noise_var = step.users.only(step.stay), step.noise_var
            if step.gain > NEARLY_SETTLED and number % 3 and number < MAX_ROUNDS:
                continue
            fit, users, dispersion = self._scan(step)
            # With this much left over, the scatter is more likely from users not yet found.
            others = fit.evidence * (dispersion if noise_var > NOISE_SLACK * self._noise_var else 1)
            others[users.who] = -np.inf
            if others.max() > TO_JOIN:
                users = users.joined_by(self._newcomers(fit, others, step.inverse))
            elif step.gain < self._tolerance(fit, users):
                break
        whitened = step.inverse @ self._sample
        cost = whitened.trace().real - np.linalg.slogdet(step.inverse)[1]
        whitened.flat[:: self._length + 1] -= 1
        misfit = float((whitened * whitened.T).sum().real) / self._length
        gain, real = self._columns * (self._length - cost), slice(self._grid.population)
        arrays = fit.power[real], fit.offsets[real], fit.evidence[real]
        return Fit(*arrays, noise_var, gain, len(step.stay), misfit)

    def _tolerance(self, fit: Fit, users: Users) -> float:
        """Only a close decision is worth many rounds."""
        if len(users.who) > FULL * self._length:
            return SETTLED
        in_doubt = ((fit.evidence > TO_JOIN) & (fit.evidence < CLEAR)).any()
        return STILL if in_doubt else NEARLY_SETTLED

    def _refine(self, users: Users, noise_var: float) -> _Round:
        """One step of Fisher scoring: joint for the offsets, and one by one for the powers."""
        length, count, power = self._length, len(users.who), users.power
        turned = self._grid.turned(users.who, users.offsets)
        both = np.concatenate([turned, self._grid.ramp * turned], axis=1)  # a, and da/dω
        conjugates = both.conj()
        model = turned * power @ conjugates[:, :count].T
        model.flat[:: length + 1] += noise_var
        inverse: Samples = np.asarray(np.linalg.inv(model))
        residual = inverse @ self._sample @ inverse - inverse
        gram = conjugates.T @ (inverse @ both)
        plain, mixed, slopes = gram[:count, :count], gram[count:, :count], gram[count:, count:]
        pulls = conjugates.reshape(length, 2, count) * (residual @ turned)[:, np.newaxis]
        excess, sideways = pulls.sum(axis=0).real
        expected = plain.diagonal().real
        share, relative = power * expected, excess / expected
        # e/b − 1 as it would be without this user in the model.
        log_ratios = _log_ratio((relative + share) / np.maximum(1 - share, 1e-12), self._columns)

        information = (slopes * plain.T + mixed * mixed.T).real
        information.flat[:: count + 1] += TURN_DAMPING * slopes.diagonal().real * expected
        most = MAX_TURN_BINS / length
        turn = (np.linalg.solve(information, sideways) / power).clip(-most, most)
        # A faint user would only chase the noise out of the range where it is expected.
        held = (log_ratios < CLEAR) & (abs(users.offsets) <= self._reach.expected)
        limit = np.where(users.who < self._grid.population, np.where(held, *self._reach), 1)
        offsets = (users.offsets + turn).clip(-limit, limit)
        # Faint users overlap, so each takes only a part of the step that it would take alone.
        change = np.maximum(np.maximum(share, MIN_STEP) * relative / expected, -0.9 * power)
        noise_pull = residual.trace().real
        noise_change = max(
            noise_var * noise_pull / inverse.trace().real, self._min_noise_var - noise_var
        )

        stay = log_ratios - self._search_cost(offsets) > TO_STAY
        if not stay.all():  # two who explain the same power both look needless: keep the better
            beats_a_rival = _rivals(plain) & (log_ratios[:, np.newaxis] > log_ratios)
            stay |= beats_a_rival.any(axis=1)
        gain = change @ excess + 2 * power @ ((offsets - users.offsets) * sideways)
        return _Round(
            inverse,
            residual,
            log_ratios,
            np.maximum(power + relative / expected, 0),
            stay,
            Users(users.who, power + change, offsets),
            noise_var + noise_change,
            (gain + noise_change * noise_pull) / (2 * length),
        )

    def _scan(self, step: _Round) -> tuple[Fit, Users, float]:
        """Try everyone, at every offset, on what the model leaves.

        Also gives who stays in the model, and what the log ratios were divided by.
        """
        grid, members = self._grid, step.users
        points, population = grid.within(self._reach.possible), grid.population
        expected, excess = grid.quadratic_forms(step.inverse, step.residual, slice(None))
        excess /= np.maximum(expected, 1e-20, out=expected)
        # Columns that are not independent show as a wider scatter among the silent users.
        silent = np.delete(excess[points][::2], members.who, axis=1)
        scatter = float(abs(silent - silent.mean()).mean()) if silent.shape[1] >= MIN_SILENT else 0
        dispersion = max(self._columns * scatter**2 * math.pi / 2, 1)

        offsets = grid.offsets
        scores = _log_ratio(excess, self._columns / dispersion)
        scores -= self._search_cost(offsets).astype(np.float32)[:, np.newaxis]
        scores[: points.start, :population] = scores[points.stop :, :population] = -np.inf
        best = scores.argmax(axis=0), np.arange(scores.shape[1])
        power = np.maximum(excess[best], 0).astype(np.float64) / expected[best]
        fit = Fit(power, offsets[best[0]], scores[best].astype(np.float64))

        own = step.log_ratios / dispersion - self._search_cost(members.offsets)
        here = own >= fit.evidence[members.who]  # or else it fits better at another offset
        who = members.who[here]
        fit.power[who], fit.offsets[who] = step.best_power[here], members.offsets[here]
        fit.evidence[who] = own[here]
        return fit, members.only(here & step.stay), dispersion

    def _newcomers(self, fit: Fit, evidence: Floats, inverse: Samples) -> Users:
        """The best by `evidence`, but only one of any who would explain the same power."""
        who = np.argsort(-evidence)[: self._length // 4 + 1]
        who = who[evidence[who] > TO_JOIN]
        turned = self._grid.turned(who, fit.offsets[who])
        beaten = np.tril(_rivals(turned.conj().T @ inverse @ turned), -1).any(axis=1)
        return Users(who, JOIN_STEP * fit.power[who], fit.offsets[who]).only(np.asarray(~beaten))

    def _search_cost(self, offsets: Floats) -> Floats:
        """What to take off a log ratio for having searched for the offset."""
        return np.where(abs(offsets) <= self._reach.expected + self._grid.step / 2, *self._costs)


def _rivals(gram: Samples) -> Flags:
    norms = gram.diagonal().real
    return np.asarray(squared(gram) > RIVALRY * np.outer(norms, norms))


def _log_ratio(excess: Floats, columns: float) -> Floats:
    """What the log-likelihood gains from a user for whom e/b − 1 is `excess`."""
    excess = np.maximum(excess, 0)
    return np.asarray(columns * (excess - np.log1p(excess)))
