"""Who is on in a capture, summed up over the frames that were identified."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rx_aue.activity import Detection
from rx_aue.arrays import Samples
from rx_aue.chain.population import Population
from rx_aue.detection.gapless.acquisition import Surface
from rx_aue.detection.gapless.search import GaplessSearch
from rx_aue.studies.inspection.layout import Layout
from rx_aue.studies.inspection.trial import Heard

_MOST_OF_IT = 0.6  # of the signal. Sequences of the wrong length fit far less, by chance


class User(NamedTuple):
    """Medians over the `frames` in which the user is on.

    Attributes:
        power: On the mean antenna, in the samples' units.
        delay: From the start of one frame, the same for all as far as can be, since clocks drift.
        cfo: In cycles per pilot spacing.
    """

    user: int
    frames: int
    power: float
    snr_db: float
    delay: float
    cfo: float


def users_in(heard: Sequence[Heard]) -> list[User]:
    rows: dict[int, list[tuple[float, ...]]] = {}
    for _, found in _fullest_first(heard):
        powers = [power * (found.user_power or 1) for power in found.power]
        columns = powers, found.snr_db or [], found.delay or [], found.cfo
        for user, *row in zip(found.active, *columns, strict=True):
            rows.setdefault(user, []).append(tuple(row))
    users = []
    for user, each in sorted(rows.items()):
        power, snr_db, _, cfo = np.median(each, axis=0).tolist()
        users.append(User(user, len(each), power, snr_db, each[0][2], cfo))
    return users


def explains(heard: Sequence[Heard], layout: Layout) -> bool:
    """Whether known sequences make up the signal in most of the frames that hold one."""
    votes = Counter(_vote(*each, layout) for each in heard)
    return votes[True] > votes[False]


def _vote(frame: Samples, found: Detection, layout: Layout) -> bool | None:
    if not found.active:
        return False if found.unexplained else None
    if layout.is_gapless and not found.unexplained:
        return True  # even under the noise, which nothing but the search can measure here
    signal = float(np.var(frame.astype(np.complex128), axis=(0, 1)).mean()) - (
        layout.noise_var or 0
    )
    return sum(found.power) * (found.user_power or 1) > _MOST_OF_IT * signal


def surface(heard: Sequence[Heard], population: Population) -> Surface:
    """Gapless users' correlation by CFO and delay: at each point, that of whoever fits best."""
    frame, found = _fullest_first(heard)[0]
    length = frame.shape[1]
    reach = math.ceil(1.25 * max(map(abs, found.cfo))) + 2  # with room around the outer peaks
    search = GaplessSearch(population.sequences_for(length)[:, found.active], length, reach)
    surfaces = [search.surface(frame, column) for column in range(len(found.active))]
    return Surface(surfaces[0].cfos, np.max([each.power for each in surfaces], axis=0))


def _fullest_first(heard: Sequence[Heard]) -> list[Heard]:
    return sorted(heard, key=lambda each: -len(each.detection.active))
