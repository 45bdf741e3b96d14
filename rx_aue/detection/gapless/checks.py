"""Refuse a search that is too large, or sequences that could never name a user."""

import itertools
from collections.abc import Iterable

import numpy as np

from rx_aue.arrays import squared
from rx_aue.detection.gapless import evidence
from rx_aue.detection.gapless.acquisition import count_cfos
from rx_aue.detection.gapless.codebook import Codebook
from rx_aue.detection.likeness import alike_pairs
from rx_aue.errors import InputError, SettingsError

MIN_SUBCARRIERS = 8
MAX_USER_CELLS = 2**24  # CFOs × delays, which are held at once
MAX_CELLS = 2**28  # users × CFOs × delays: some seconds for each user found

_FEW_BINS = 12  # so few can nearly match by chance, which fingerprints would miss


def check_size(length: int, population: int, cfo_max: float) -> None:
    most_cfos = min(MAX_USER_CELLS, MAX_CELLS // population) // length
    if count_cfos(cfo_max) > most_cfos:
        raise SettingsError(
            f"the search is too large: {population:,} users at {length:,} delays and "
            f"{count_cfos(cfo_max):,} CFOs, where the limit is {MAX_CELLS:,} cells, and "
            f"{MAX_USER_CELLS:,} for one user. Lower `cfo_max` from {cfo_max:g} to "
            f"{(most_cfos - 1) // 8} cycles per spacing, or lower `population`"
        )


def check_long_enough(codebook: Codebook, needed: float) -> None:
    """Each user, alone and with no noise, must reach the surprise that is `needed` to name it."""
    for user in range(codebook.population):
        perfect = squared(codebook.spectra[user]).astype(np.complex128)
        best = evidence.surprise(codebook, np.array([user]), perfect[None, None], np.zeros(1))
        bins = codebook.occupied[user].sum()
        if bins < MIN_SUBCARRIERS or best[0] < needed:
            raise InputError(
                f"user {user}'s sequence is too short to identify it: with {codebook.length} "
                f"samples and power in {bins} subcarriers, noise could "
                "match it as well. Use longer pilots, with their power spread evenly"
            )


def check_distinct(codebook: Codebook, cfo_max: float) -> None:
    """No sequence may be another one, delayed, and moved by a CFO that the search allows."""
    reach = min(int(2 * cfo_max + 0.5), codebook.length // 2)
    cycles = sorted(range(-reach, reach + 1), key=abs)
    pairs: Iterable[tuple[int, int]] = itertools.combinations(range(codebook.population), 2)
    if codebook.bins > _FEW_BINS:
        pairs = alike_pairs(codebook.spectra[:-1])
    for first, second in pairs:
        for cfo in cycles:
            shift = codebook.shift_between(np.roll(codebook.spectra[first], cfo), second)
            if shift is not None:
                moved = f" and moved by {cfo} cycles per spacing" if cfo else ""
                raise InputError(
                    f"users {first} and {second} cannot be told apart in a gapless stream: one's "
                    f"sequence is the other's, or nearly, shifted by {shift:g} "
                    f"samples{moved}. Give each user a sequence of its own, long enough to differ"
                )
