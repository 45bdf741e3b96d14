"""A capture's periods laid over each other, and the layout of the bursts that this shows."""

import dataclasses
from typing import Self

import numpy as np

from rx_aue.arrays import Floats
from rx_aue.frontend.blind_estimation import burst
from rx_aue.frontend.blind_estimation.capture import loudest
from rx_aue.frontend.chunks import Chunk
from rx_aue.frontend.correlator import TimingMetric
from rx_aue.frontend.framing import Framing
from rx_aue.studies.inspection.layout import Layout, Profile

FEWEST_PERIODS = 8  # with fewer, a period cannot be told from chance, or from its double
TOO_FEW = f"the capture holds fewer than {FEWEST_PERIODS} periods"
_MOST_PERIODS, _MOST_SAMPLES = 256, 2**20  # more cost time, and show nothing new
_MOST_SILENCE = 1024  # likewise
_FEWEST_QUIET = 4  # sample times, to leave two for a `silence` within its margins
_NOMINAL_PPM = 200  # a period this near a whole number is that number, on a drifting clock
_LOUDEST = 2  # times nine periods in ten. The louder are turned down, as they may be intruders
_GAP = 0.75  # of a burst's power: what a gap keeps at an SNR of −5 dB
_DEEP_GAP = 0.25  # gapless users' carriers beat, which makes dips, but shallower ones
_MOSTLY = 0.5  # of the pilots' power repeats, where the users' CFOs are within 0.3 cycles


class Overlay:
    """Attributes:
    has_gap, has_deep_gap: Whether a part of the period is quiet; and too quiet for gapless pilots.
    """

    def __init__(self, whole: Chunk, period: float, unit: float) -> None:
        """`unit` is the power of a sample of 1, in the capture's own units."""
        self._period, self._size, self._unit, self._times = period, round(period), unit, whole.times
        count = _MOST_SAMPLES // (self._size * whole.samples.shape[1])
        count = min(max(count, FEWEST_PERIODS), _MOST_PERIODS)
        part = loudest(whole, round((count + 2) * period))
        starts = np.rint(np.arange(0, part.times - 2 * self._size, period)).astype(np.int64)
        # Each is two periods long, so that a burst is whole wherever it starts.
        self._index, self._periods = part.index, part.windows(starts, 2 * self._size)
        energy = np.sum(np.abs(self._periods) ** 2, axis=(1, 2), keepdims=True) + 1e-30
        self._periods *= np.sqrt(np.minimum(_LOUDEST * np.quantile(energy, 0.9) / energy, 1))
        once = self._periods[:, : self._size]
        self._power = np.mean(np.abs(once) ** 2, axis=(0, 2), dtype=float)
        self._pairs: dict[tuple[int, ...], burst.Pair | None] = {}
        self.has_gap = self.has_deep_gap = False
        self._edge, self._sent, self._noise_var = None, self._size, 0.0
        if quiet := burst.quiet_part(once):
            noise_var, level = map(np.mean, np.split(np.roll(self._power, -quiet[0]), [quiet[1]]))
            if noise_var < _GAP * level:
                self.has_gap, self.has_deep_gap = True, bool(noise_var < _DEEP_GAP * level)
                self._edge, self._sent = sum(quiet) % self._size, self._size - quiet[1]
                self._noise_var = float(noise_var)

    @classmethod
    def of(cls, whole: Chunk, period: float, unit: float) -> Self | None:
        """None with too few periods to compare."""
        return cls(whole, period, unit) if whole.times > 5 * (period + 1) else None

    def power_from_stream_start(self) -> Floats:
        return np.asarray(np.roll(self._power, round(self._index % self._period)) * self._unit)

    def is_clear(self, told: Framing, lags: list[int]) -> bool:
        """Whether two symbols are more alike than chance allows, or are all that a burst holds."""
        pair = self._pair(told, lags)
        return bool(pair and self._is_clear(pair))

    def layouts(self, told: Framing, lags: list[int]) -> list[Layout]:
        """One for each pilot length that is worth trying, the likeliest first."""
        if not (pair := self._pair(told, lags)) or told.pilot_length > pair.spacing:
            return []
        if told.pilot_length > 1:
            return [self._layout(pair, told.pilot_length, told)]
        lengths, is_sure = burst.symbol_lengths(self._periods, pair)
        guess = () if is_sure else ("no prefix is clear, so the pilot length is a guess",)
        layouts = (self._layout(pair, length, told) for length in lengths)
        return [dataclasses.replace(each, guesses=guess) for each in layouts]

    def _is_clear(self, pair: burst.Pair) -> bool:
        is_all = self.has_gap and abs(self._sent - 2 * pair.spacing) <= 1
        return pair.evidence > burst.CLEAR or is_all

    def _pair(self, told: Framing, lags: list[int]) -> burst.Pair | None:
        """The pilots open a burst. Failing that, they may be any two equal symbols."""
        if (key := (told.pilot_spacing or 0, *lags)) in self._pairs:
            return self._pairs[key]
        pair = None
        if self._edge is not None:
            sent = self._periods[:, self._edge : self._edge + self._sent]
            pair = burst.pair_at_start(sent, self._noise_var, told.pilot_spacing)
            pair = pair and pair._replace(start=self._edge)
        if not (pair and self._is_clear(pair)):
            other = burst.pair_anywhere(self._periods, self._size, lags)
            pair = other if other and (not pair or self._is_clear(other)) else pair
        self._pairs[key] = pair
        return pair

    def _layout(self, pair: burst.Pair, length: int, told: Framing) -> Layout:
        size, spacing = self._size, pair.spacing
        period = told.period or _nominal(self._period, self._times)
        framing = Framing(pilot_length=length, pilot_spacing=spacing, period=period, offset="auto")
        periods = np.ascontiguousarray(self._periods[:, : size + spacing])
        metric = TimingMetric.of(periods, length, spacing)
        assert metric  # the samples are finite
        repeats = metric.repeats((pair.start + (spacing - length) // 2) % size)
        plateau = max(framing.plateau(min(repeats.length, spacing)), 0)
        late = np.clip(self._after(repeats.first, pair.start), 0, spacing - length - plateau)
        lead = round(float(late) + plateau / 2)
        start = pair.start + lead

        power, quiet = np.roll(self._power, -start) * self._unit, self._quiet(start, framing)
        if quiet:
            margin = min((quiet[1] - quiet[0]) // 4, spacing // 2 + 1)
            stop = quiet[1] - margin  # the far end, as a burst's data may vary in length
            silence = max(quiet[0] + margin, stop - _MOST_SILENCE), stop
            framing = dataclasses.replace(framing, silence=silence)
        symbols = self._periods[:, pair.start :][:, : min(self._sent + spacing // 2, size)]
        signatures = burst.signature_symbols(symbols, spacing)
        before = size - framing.silence[1] if framing.silence else lead + size // 32
        repetition = np.roll(metric.repetition, before - start + length // 2) * self._unit
        return Layout(
            framing,
            Profile("frame", -before, np.roll(power, before), repetition),
            self._doubts(pair, signatures),
            offset=round((self._index + start) % self._period) % size,
            lead=lead,
            plateau=round(plateau) + 1,
            drift_ppm=(self._period / period - 1) * 1e6,
            quiet=quiet,
            noise_var=self._variance(start + quiet[0], start + quiet[1]) if quiet else None,
            signatures=signatures,
        )

    def _variance(self, start: int, stop: int) -> float:
        """About the part's own mean, since the bursts move the capture's."""
        part = self._periods[:, start % self._size :][:, : stop - start]
        return float(part.var(axis=(0, 1)).mean()) * self._unit

    def _after(self, time: float, origin: int) -> float:
        """The nearer way round the period."""
        return (time - origin + self._size / 2) % self._size - self._size / 2

    def _quiet(self, start: int, framing: Framing) -> tuple[int, int] | None:
        if self._edge is None:
            return None
        stop = self._size - (start - self._edge) % self._size
        first, stop = (
            max(stop - (self._size - self._sent), framing.extent),
            min(stop, int(framing.pace)),
        )
        return (first, stop) if stop - first >= _FEWEST_QUIET else None

    def _doubts(self, pair: burst.Pair, signatures: int) -> tuple[str, ...]:
        doubts = []
        if not self._is_clear(pair):
            doubts.append("the two symbols are hardly more alike than chance would make them")
        elif pair.coherence < _MOSTLY:
            doubts.append(
                f"only {pair.coherence:.0%} of the first symbol comes again in the second"
            )
        if self.has_gap and pair.start != self._edge:
            doubts.append("the two equal symbols do not open the burst, as pilots should")
        if signatures and not self.has_gap:
            doubts.append("no quiet part shows which of the repeated symbols come first")
        if round(self._times / self._period) < FEWEST_PERIODS:
            doubts.append(TOO_FEW)
        return tuple(doubts)


def is_near(period: float, nominal: float) -> bool:
    return abs(period / nominal - 1) <= _NOMINAL_PPM * 1e-6


def _nominal(period: float, times: int) -> float:
    """The roundest number that fits. A capture shows its length to a sample or two."""
    error = 2 * period / times
    if abs(period - round(period)) <= error or is_near(period, round(period)):
        return round(period)
    roundings = (round(period * parts) / parts for parts in (2, 4, *(10**d for d in range(1, 9))))
    return next(each for each in roundings if abs(each - period) <= error)
