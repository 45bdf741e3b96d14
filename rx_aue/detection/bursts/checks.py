"""Refuse a search that is too large, or sequences that could never name a user."""

import itertools
import math

import numpy as np

from rx_aue.arrays import Samples, squared
from rx_aue.detection.bursts.correlator import CFO_STEP, coarse_grids
from rx_aue.detection.bursts.dictionary import Dictionary
from rx_aue.detection.likeness import alike_pairs
from rx_aue.errors import InputError, SettingsError

MAX_USER_PRODUCTS = 2**23  # delays × subcarriers, which are held at once
MAX_PRODUCTS = 2**30  # users × CFOs × delays × subcarriers: some seconds a frame for each antenna
MARGIN = 3.0
"""Sample times searched either side of the prefix, for filters, echoes and errors of timing."""

_MIN_SUBCARRIERS = 4
_SAME = 0.9  # the share of one sequence's power that a shift of another explains
_OVERSAMPLING = 4


def widest_cfo(dictionary: Dictionary) -> float:
    """The largest `cfo_max` that the limits allow, or an error if they allow none."""
    delays, bins = len(coarse_grids(dictionary)[1]), int(dictionary.band.sum())
    cfos = MAX_PRODUCTS // (dictionary.population * delays * bins)
    if delays * bins > MAX_USER_PRODUCTS or not cfos:
        raise SettingsError(
            f"the search is too large: {dictionary.population:,} users at {delays:,} delays on "
            f"{bins:,} subcarriers, where the limit is {MAX_PRODUCTS:,} in all, and "
            f"{MAX_USER_PRODUCTS:,} for one user. Lower `population` or `pilot_length`, or "
            "shorten the prefix with `pilot_spacing`"
        )
    return float(cfos * CFO_STEP / 2)


def check_cfo(dictionary: Dictionary) -> None:
    if dictionary.cfo_max > (widest := widest_cfo(dictionary)):
        raise SettingsError(
            f"the search is too large: the limit is {MAX_PRODUCTS:,} for users × CFOs × delays × "
            f"subcarriers. Lower `cfo_max` from {dictionary.cfo_max:g} to {widest:g} cycles per "
            "spacing, or lower `population`"
        )


def check_wide_enough(spectra: Samples) -> None:
    """`spectra` has a column of power 1 for each user."""
    subcarriers = len(spectra) / (squared(spectra) ** 2).mean(axis=0)
    if subcarriers.min() < _MIN_SUBCARRIERS - 0.5:
        raise InputError(
            f"user {subcarriers.argmin()}'s sequence cannot be told from a tone: it has its power "
            f"in about {subcarriers.min():.0f} of {len(spectra)} subcarriers, and needs "
            f"{_MIN_SUBCARRIERS}. Use longer pilots, with their power spread evenly"
        )


def safe_margin(spectra: Samples, spacing: int, cfo_max: float) -> float:
    """How far past the prefix to search, short of where one user would pass for another.

    Raises an error if that can happen within the prefix. Two users can only be mistaken where their
    CFOs differ by whole cycles: otherwise the phase between the symbols parts them.
    """
    length, prefix = len(spectra), spacing - len(spectra)
    rows, margin = spectra.T, MARGIN
    shifts = abs(np.fft.fftfreq(_OVERSAMPLING * length) * length)
    symbols = np.fft.ifft(rows)
    most = max(math.ceil(2 * cfo_max) - 1, 0)  # not that between the range's very ends
    for first, pairs in itertools.groupby(alike_pairs(rows), key=lambda pair: pair[0]):
        others = [second for _, second in pairs]
        for cfo in sorted(range(-most, most + 1), key=abs):
            moved = np.fft.fft(
                symbols[first] * np.exp(2j * np.pi * cfo * np.arange(length) / spacing)
            )
            products = np.fft.fftshift(rows[others] * moved.conj(), axes=1)
            shares = squared(np.fft.fft(products, len(shifts))) / length**2
            peaks = (
                (shares > _SAME)
                & (shares >= np.roll(shares, 1, 1))
                & (shares >= np.roll(shares, -1, 1))
            )
            apart = np.where(peaks, shifts, np.inf).min(axis=1)
            if apart.min() <= prefix:
                turned = f" and moved by {cfo} cycles per spacing" if cfo else ""
                raise InputError(
                    f"users {first} and {others[apart.argmin()]} cannot be told apart: one's "
                    f"sequence is the other's, shifted by {apart.min():g} samples{turned}, and "
                    f"users may arrive up to {prefix} samples apart. Give each a sequence of its "
                    "own, or shifts further apart than the prefix"
                )
            margin = min(margin, (apart.min() - prefix) / 2 - 1 / _OVERSAMPLING)
    return max(float(margin), 0.0)
