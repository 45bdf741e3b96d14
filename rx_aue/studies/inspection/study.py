"""The layouts that fit a capture, likeliest first, from its samples alone."""

from functools import cached_property

import numpy as np

from rx_aue.arrays import Floats
from rx_aue.frontend.blind_estimation import periodicity
from rx_aue.frontend.blind_estimation.capture import loudest
from rx_aue.frontend.chunks import Chunk
from rx_aue.frontend.framing import Framing
from rx_aue.studies.inspection.layout import Layout, Profile
from rx_aue.studies.inspection.overlay import FEWEST_PERIODS, TOO_FEW, Overlay, is_near

# These keep a long capture to a few seconds.
_MOST_TIMES, _MOST_SAMPLES, _MOST_ANTENNAS = 2**21, 2**22, 8
_LIKENESS_TIMES, _LIKENESS_ANTENNAS = 2**17, 3
_MOSTLY = 0.4  # of the power. What repeats less may be one part of something else
_NARROW = 0.7  # so alike across the main lobe, a signal fills under a twentieth of the band


class Study:
    """One capture, and what has been worked out about it so far."""

    def __init__(self, capture: Chunk) -> None:
        samples = np.nan_to_num(capture.samples[:, :_MOST_ANTENNAS], posinf=0, neginf=0)
        scale = float(np.abs(samples.real).max()) or 1.0  # so that no square overflows
        part = loudest(Chunk(capture.index, samples / np.float32(scale)), _MOST_TIMES)
        kept = part.samples[:, : max(_MOST_SAMPLES // part.times, 1)]
        self._part, self._unit = Chunk(part.index, periodicity.without_tones(kept)), scale**2

    def layouts(self, told: Framing) -> list[Layout]:
        """With whichever of P, S and the period was told."""
        if self._part.times < 2 * periodicity.MAIN_LOBE or not self._part.samples.any():
            return []
        lags = [told.pilot_spacing] if told.pilot_spacing else self.lags
        overlay = self._overlay(told, lags)
        if overlay and self.cycle and not told.pilot_spacing:
            # Where signatures fill the period, their own length is the spacing.
            is_filled = not overlay.has_gap and overlay.is_clear(told, [self.cycle])
            lags = [self.cycle] if is_filled else lags
        bursts = overlay.layouts(told, lags) if overlay else []
        length = told.spacing if told.spacing > 1 else self.cycle
        if not (length and self.cycle) or told.period not in (None, 2 * length):
            return bursts
        if length % self.cycle or (overlay and overlay.has_deep_gap):
            return bursts
        # On one antenna, two users can cancel at every other multiple of the true length.
        shorter = [length // k for k in (2, 3) if told.spacing == 1 and length % k == 0]
        gapless = [self.gapless(each) for each in (length, *shorter)]
        if gapless[0].guesses:
            has_bursts = overlay and overlay.has_gap and overlay.is_clear(told, lags)
            return bursts if has_bursts else bursts + gapless
        if overlay and not overlay.has_gap and bursts and bursts[0].has_clear_prefix:
            return bursts + gapless  # a gapless symbol has none, so signatures fill the period
        # Bursts played in a loop also come again whole, but hold a shorter symbol twice.
        inner = [each for each in bursts if periodicity.MAIN_LOBE <= each.framing.spacing < length]
        if inner and overlay and overlay.is_clear(told, lags):
            return inner if overlay.has_gap else inner + gapless
        return gapless + inner

    def gapless(self, length: int) -> Layout:
        # Any pair of pilots comes again after one symbol, but only gapless ones after more.
        multiples = slice(2 * length, periodicity.MULTIPLES * length + 1, length)
        overlap = 1 - np.arange(len(self._likeness)) / min(self._part.times, _LIKENESS_TIMES)
        share = float((self._likeness / np.maximum(overlap, 0.5))[multiples].max(initial=0))
        guesses = []
        if share < _MOSTLY:
            guesses.append(f"only {share:.0%} of the power keeps coming again, symbol after symbol")
        elif self._likeness[periodicity.MAIN_LOBE - 1] > _NARROW * share:
            guesses.append("the signal is narrow, and may be a carrier with a steady modulation")
        if self._part.times < FEWEST_PERIODS * length:
            guesses.append(TOO_FEW)
        power = float(np.mean(np.abs(self._part.samples) ** 2)) * self._unit
        by_lag = self._likeness[: multiples.stop - length // 2]
        profile = Profile("lag", 0, np.full(len(by_lag), power), by_lag * power)
        return Layout(Framing(pilot_length=length), profile, guesses=tuple(guesses), repeated=share)

    def plain_profile(self, told: Framing) -> Profile:
        """Where no pilots were found: over the period that was told, or else the capture."""
        if told.period and (overlay := Overlay.of(self._part, told.period, self._unit)):
            return Profile("period", 0, overlay.power_from_stream_start())
        power = np.mean(np.abs(self._part.samples) ** 2, axis=1, dtype=float)
        return Profile("capture", self._part.index, power * self._unit)

    @cached_property
    def cycle(self) -> int | None:
        """The lag after which the whole signal comes again, if it does."""
        return periodicity.cycle(self._likeness)

    def against_a_gapless(self, length: int) -> str | None:
        """Why this may not be the symbol's length, though the signal comes again after it."""
        first = periodicity.first_return(self._likeness, length)
        if first and not is_near(first, round(first)):
            return (
                f"the signal comes again every {first:.1f} sample times, which is not a whole "
                "number: check that each transmitter plays at the receiver's sample rate"
            )
        if first and first < length - 1:
            return f"much of it also comes again after {first:.0f}, as the pilots of a burst do"
        return None

    @cached_property
    def _likeness(self) -> Floats:
        samples = loudest(self._part, _LIKENESS_TIMES).samples
        strongest = np.argsort(-samples.var(axis=0))[:_LIKENESS_ANTENNAS]
        return periodicity.likeness(samples[:, strongest])

    @cached_property
    def lags(self) -> list[int]:
        """1, for the shortest pilots; then those after which the signal is most like itself."""
        return [1, *periodicity.peak_lags(self._likeness)]

    @cached_property
    def _period_of_power(self) -> float | None:
        return periodicity.burst_period(self._part.samples, [])

    def _overlay(self, told: Framing, lags: list[int]) -> Overlay | None:
        """The power shows the period best. Where data fills the period, only the pilots do."""

        def at(period: float | None) -> Overlay | None:
            if told.period and not (period and is_near(period, told.period)):
                period = told.period
            return Overlay.of(self._part, period, self._unit) if period else None

        by_power = at(self._period_of_power)
        if by_power and by_power.has_gap and by_power.is_clear(told, lags):
            return by_power
        by_pilots = at(periodicity.burst_period(self._part.samples, lags))
        if by_power and by_power.has_gap and not (by_pilots and by_pilots.is_clear(told, lags)):
            return by_power
        return by_pilots
