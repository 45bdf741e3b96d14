"""Names the users in one burst, with no noise variance, user power or calibration."""

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples, squared
from rx_aue.detection.antennas import Antennas
from rx_aue.detection.bursts import checks
from rx_aue.detection.bursts.correlator import Correlator
from rx_aue.detection.bursts.dictionary import Dictionary, unit_spectra
from rx_aue.detection.bursts.evidence import independent_looks, threshold
from rx_aue.detection.bursts.interference import borne_out, pieces
from rx_aue.detection.bursts.leftover import FLAWS, Leftover
from rx_aue.detection.bursts.model import Model
from rx_aue.detection.bursts.paths import TONE
from rx_aue.detection.bursts.pursuit import capacity, pursue
from rx_aue.detection.bursts.refinement import CFO_MARGIN
from rx_aue.detection.heard import Heard
from rx_aue.detection.limits import check_population
from rx_aue.detection.statistics import WORST_IMAGE
from rx_aue.errors import InputError, SettingsError, check_number

MIN_DEFAULT_CFO, DEFAULT_CFO_BUDGET, MAX_DEFAULT_CFO_SHARE = 0.5, 32.0, 0.05
"""By default the search covers ±32/N cycles per spacing, so that its time hardly depends on N: at
least ±0.5, and at most 5% of the sample rate."""

_MOST_ANTENNAS = 128  # of a larger array, so many find the paths, and all measure them
_NEARLY_FULL = 0.8  # of the paths that fill a frame: from here on, weak users are missed
_SYMBOLS = 2  # a stranger is the same in both
_PATHS_PER_USER = 4  # in a room with echoes
_IMAGE_LIKENESS = 0.7  # the correlation of one path with another's conjugate


class BurstSearch:
    """A `SequenceSearch` for pilots behind a cyclic prefix. Each frame is searched afresh.

    Args:
        sequences: Shape (P, N), finite, each column at any scale but zero.
        spacing: S, which is more than P. Delays from 0 to S − P are searched, and a little beyond.
        cfo_max: In cycles per spacing, either way.
    """

    def __init__(self, sequences: Samples, spacing: int, cfo_max: float | None = None) -> None:
        length, population = sequences.shape
        if spacing <= length:
            raise SettingsError("a search of bursts needs `pilot_spacing` above `pilot_length`")
        check_population(length, population)
        spectra = unit_spectra(sequences)
        checks.check_wide_enough(spectra)
        if cfo_max is None:
            cfo_max = _default_cfo_max(spectra, spacing)
        check_number("cfo_max", cfo_max, 0)
        cfo_max = min(cfo_max, spacing / 2)  # further out, CFOs only alias
        checks.check_cfo(Dictionary(spectra, spacing, cfo_max, checks.MARGIN))
        margin = checks.safe_margin(spectra, spacing, cfo_max)
        self._dictionary = Dictionary(spectra, spacing, cfo_max, margin)
        self._correlator = Correlator(self._dictionary)

    @property
    def cfo_max(self) -> float:
        return self._dictionary.cfo_max

    def search(self, seq: int, frame: Samples) -> Heard:
        """One frame of shape (2, P, M)."""
        antennas = Antennas.of(frame)
        if not antennas.live.any():
            return Heard.only_dc(antennas.mean)
        symbols = antennas.rows.T.reshape(2, frame.shape[1], -1)
        heard, remainder = self._hear(symbols)
        if heard.unexplained:
            mirrored = self._hear(remainder.conj())[0]
            if mirrored.power.sum() > WORST_IMAGE * heard.power.sum():
                heard = heard._replace(conjugated=True, overloaded=False)
        return _in_own_units(heard, antennas)

    def _hear(self, symbols: Samples) -> tuple[Heard, Samples]:
        """On the live antennas, each scaled to a power of 1. Also gives what is left."""
        dictionary = self._dictionary
        spectra = np.ascontiguousarray(np.fft.fft(symbols, axis=1, norm="ortho"))
        stride = -(-spectra.shape[2] // _MOST_ANTENNAS)
        model, scores, faint = pursue(dictionary, self._correlator, spectra[:, :, ::stride])
        if stride > 1:
            model = Model(dictionary, spectra, model.paths, model.background)

        leaders, power = model.paths.only(model.paths.leaders()), model.powers()
        mean_power = power.mean(axis=1)
        is_piece, is_image = pieces(model, mean_power), _images(model, mean_power)
        senders = (leaders.user != TONE) & ~is_image
        # A source that is held at the limit lies beyond it, and is measured wrongly.
        found = senders & ~is_piece & (abs(leaders.cfo) < dictionary.cfo_max + CFO_MARGIN)
        named = found & borne_out(model, is_piece) if found.any() else found
        leftover = Leftover(model, float(mean_power[named].sum()))
        full = len(model.paths.user) > _NEARLY_FULL * capacity(dictionary)
        if leftover.unexplained and not full:
            named = named & _stand_out(model, scores, mean_power)

        others = (senders | is_piece) & ~is_image & ~named
        unexplained = (
            leftover.unexplained
            or mean_power[others].sum() > FLAWS * mean_power[named].sum()
            or not {*faint, *leaders.user[found]} <= {*leaders.user[named | is_image]}
        )
        # Only a large population can leave so much and not be strangers.
        could_fill = _PATHS_PER_USER * dictionary.population > capacity(dictionary)
        order = np.flatnonzero(named)[np.argsort(leaders.user[named])]
        heard = Heard(
            who=leaders.user[order],
            power=power[order],
            cfo=leaders.cfo[order],
            delay=leaders.delay[order],
            evidence=scores[order],
            noise_var=leftover.noise_var(),
            dc_offset=model.gains[0],
            unexplained=bool(unexplained) and not full,
            overloaded=full or (leftover.spread and could_fill),
        )
        return heard, np.fft.ifft(model.remainder(), axis=1, norm="ortho")


def _default_cfo_max(spectra: Samples, spacing: int) -> float:
    """Narrower than the rule where that would be too large a search, or confuse two users."""
    wanted = min(DEFAULT_CFO_BUDGET / spectra.shape[1], MAX_DEFAULT_CFO_SHARE * spacing)
    wanted = min(wanted, checks.widest_cfo(Dictionary(spectra, spacing, 0, checks.MARGIN)))
    try:
        checks.safe_margin(spectra, spacing, wanted)
    except InputError:
        return MIN_DEFAULT_CFO
    return max(wanted, MIN_DEFAULT_CFO)


def _stand_out(model: Model, scores: Floats, power: Floats) -> Flags:
    """The sources that cannot be a chance likeness of the stranger who is left.

    Every antenna and both symbols repeat that one chance, and whitening undoes only a part of that.
    """
    repeats = max(model.antennas / independent_looks(model), _SYMBOLS)
    stronger = power > squared(model.remainder()).mean()
    return np.asarray(stronger | (scores > repeats * threshold(model.dictionary)))


def _images(model: Model, power: Floats) -> Flags:
    """The sources that are only a far stronger one's I/Q image.

    The conjugate of one Zadoff-Chu sequence is another, so an image can be a perfect user.
    """
    leaders = model.paths.only(model.paths.leaders())
    sent = model.dictionary.sent(leaders)
    mirrored = abs(sent @ sent.T) / model.dictionary.length > _IMAGE_LIKENESS
    return np.asarray((mirrored & (power[:, np.newaxis] < FLAWS * power)).any(axis=1))


def _in_own_units(heard: Heard, antennas: Antennas) -> Heard:
    """Back to every antenna, and to the samples' own scale."""
    live, level = antennas.live, antennas.level
    power, noise_var = np.zeros((len(heard.who), len(live))), np.zeros(len(live))
    dc_offset = antennas.mean.copy()
    power[:, live], noise_var[live] = heard.power * level**2, heard.noise_var * level**2
    dc_offset[live] += heard.dc_offset * level
    return heard._replace(power=power, noise_var=noise_var, dc_offset=dc_offset)
