"""What to tell a user whose pilots, or some of them, are not where the frames are."""

import numpy as np

from rx_aue.arrays import Integers
from rx_aue.faults import INTERFERENCE, NO_PILOTS, SEARCHING, Finding
from rx_aue.frontend.correlator import CONSTANT, LONG_PILOT, MIN_COHERENCE, TimingMetric
from rx_aue.frontend.framing import Framing

SAME_POWER = 0.3  # how far a signature symbol's power may be from the pilots'
CROSS_TERMS = 3.3  # or so much over √(P·M): users on one clock beat differently in each symbol
LEAST_STRAY = 0.05  # of the pilots' power; less may be an echo, or a filter's ringing
UNPOWERED = 4.0  # times its own power, which nothing repeats by: the floor must be wrong there
RAMP = 1.3  # times its own power: a window repeats by more only if its senders grow louder
LEAST_RISE = 0.1  # of the pilots' power: half as much is lost from the count
RISE_SIGMAS = 3.0  # 1e-3, and only where the periods do not average the users' cross terms

NO_LOCK = Finding(
    SEARCHING,
    "there is signal, but no pilots repeat at this --pilot-spacing and --period. Check them, and "
    "each transmitter's sample rate; rx-aue inspect shows what the stream holds",
)
SLIPPED = Finding(
    NO_PILOTS,
    "samples were lost and nothing says how many, so the pilots may have slipped; "
    "--offset auto finds them again",
)
UNEVEN = Finding(
    INTERFERENCE,
    "each burst starts weaker than it goes on, so the count may be too low: a transmitter is late "
    "or early by more than the prefix, or the radios ramp up for longer than the prefix lasts",
)
_MISPLACED = (
    "the pilots are not at --offset {offset} but near {at}; give that, or --offset auto, which "
    "also follows a drifting clock. If they keep moving, check each transmitter's sample rate"
)
_STRAY = (
    "somebody sends elsewhere in the period, about {at} sample times after a frame's start, and "
    "may be miscounted: a transmitter has started late, or has drifted out of the prefix"
)


class Placement:
    """Judges frames that begin at `start` in a metric's period."""

    def __init__(self, framing: Framing) -> None:
        self._framing, self._at, self._finding = framing, 0, Finding("")

    def misplaced(self, metric: TimingMetric, start: int, window: int) -> tuple[Finding, ...]:
        """Unless they are on the plateau about `window`, or an eighth of a symbol off at most."""
        length, size, repeats = metric.pilot_length, len(metric.power), metric.repeats(window)
        middle = (repeats.first + (repeats.length - length) / 2 - start) % size
        allowed = max(repeats.length - length, 0) / 2 + length / 8 + 0.4  # short of half a sample
        if min(middle, size - middle) <= allowed or metric.overrules(start, middle):
            return ()
        first = metric.repeats(metric.first_of_burst(window))
        later = first.first + self._framing.plateau(first.length) / 2 - start
        return self._say(NO_PILOTS, _MISPLACED, round(int(self._framing.offset) + later) % size)

    def strays(self, metric: TimingMetric, start: int) -> tuple[Finding, ...]:
        """If somebody's burst does not begin within the prefix."""
        if metric.pilot_length < LONG_PILOT:
            return ()
        size = len(metric.power)
        start %= size
        declared = self._framing.preamble_length
        symbols = 2 + declared if declared else _burst_symbols(metric, start)
        later = _repeating(metric, start, symbols)
        if not len(later):
            return (UNEVEN,) if _is_uneven(metric, start) else ()
        windows = (start + later) % size
        power = metric.excess[windows] + metric.mean_power.min()
        if np.quantile(metric.repetition[windows] / power, 3 / 4) > RAMP:
            return (UNEVEN,)
        strongest = int(later[metric.repetition[windows].argmax()])
        return self._say(INTERFERENCE, _STRAY, _onset(metric, start) or strongest)

    def _say(self, code: str, text: str, at: int) -> tuple[Finding, ...]:
        """A finding's words change only when its place has moved by half a symbol."""
        if self._finding.code != code or abs(at - self._at) > self._framing.pilot_length // 2:
            self._at = at
            self._finding = Finding(code, text.format(at=at, offset=self._framing.offset))
        return (self._finding,)


def _burst_symbols(metric: TimingMetric, start: int) -> int:
    """Where signatures are not declared, any symbols that keep the pilots' power may be some."""
    size, spacing = len(metric.power), metric.spacing
    starts = (start + spacing * np.arange(1, max(size // spacing, 2))) % size
    levels = metric.excess[starts]
    variances = np.abs(metric.power_variance(starts) + metric.power_variance(starts - spacing))
    variances = (variances + variances[0]) / 2  # of a level less the pilots', in one period
    errors = RISE_SIGMAS * np.sqrt(variances / metric.periods)
    share = max(SAME_POWER, CROSS_TERMS / (metric.pilot_length * len(metric.dc)) ** 0.5)
    tolerance = np.maximum(min(share, 1 / 2) * np.maximum(levels, levels[0]), errors)
    alike = np.abs(levels - levels[0]) <= tolerance
    # Under other traffic, or users who fade or come and go, only a fall to half ends the burst.
    pilots = min(metric.repetition[start], levels[0])
    alike |= (variances > CONSTANT * pilots**2) & (levels > pilots / 2)
    symbols = 1 + [*alike, False].index(False)
    return symbols if symbols > 3 else 2  # a signature has at least two


def _repeating(metric: TimingMetric, start: int, symbols: int) -> Integers:
    """The windows that repeat outside a burst of so many symbols, from the frame's start."""
    size, length, spacing = len(metric.power), metric.pilot_length, metric.spacing
    excess, level = metric.excess, metric.excess[(start + spacing) % size]
    first, stop = 0, (symbols - 1) * spacing
    run = metric.repeats(start)  # it is longer where the symbol is sent more than twice
    ends = round(run.first) + np.array([0, int(run.length) + spacing - length])
    if (abs(excess[ends % size] - level) <= SAME_POWER * level).all():
        first, stop = min(first, ends[0] - start), max(stop, ends[0] - start + int(run.length))
    guard = max(spacing - length + length // 8, length // 4)  # the prefix, and the lock's error
    later = np.arange(stop + guard, size + first - length - guard)
    at = (start + later) % size
    weaker = np.minimum(excess[at], excess[(at + spacing) % size])  # of a window and its repeat
    noise = metric.mean_power.min() - abs(metric.floor)
    # Data that is played in a loop repeats by chance, with a deviation of 1/√P.
    least = np.maximum(max(MIN_COHERENCE, 4 / length**0.5) * (weaker + noise), LEAST_STRAY * level)
    repetition = metric.repetition[at]
    found = later.compress((repetition > least) & (repetition < UNPOWERED * weaker))
    return found.compress(metric.is_telling((start + found) % size)) if len(found) else found


def _is_uneven(metric: TimingMetric, start: int) -> bool:
    """Whether the second symbol is louder than the first, and not by chance."""
    size, length = len(metric.power), metric.pilot_length
    first, second = metric.excess[[start, (start + metric.spacing) % size]]
    # What does not repeat beats with what does. It is measured in the last quarter, by when a
    # late user has come, and doubled since so few samples may show only half of it.
    end = (start + np.arange(length - length // 4, length)) % size
    at_end = (metric.power[end].mean() - abs(metric.products[end].mean())) / metric.periods
    power = metric.mean_power[start]
    unrepeated = min(power - metric.repetition[start], 2 * at_end)
    of_beats = 4 * power * unrepeated / (length * len(metric.dc))
    # Other traffic scatters the power alone. Fades and cross terms scatter the products as well,
    # but a few periods do not show by exactly how much.
    scatter = metric.power_variance(start)
    of_bursts = 4 * max(scatter - metric.product_variance(start), scatter / 4) / metric.periods
    chance = RISE_SIGMAS * max(of_beats, of_bursts, 0) ** 0.5
    return bool(second - first > max(LEAST_RISE * second, chance))


def _onset(metric: TimingMetric, start: int) -> int:
    """How long after the frame's start the power steps up most, or 0 if it nowhere does."""
    spacing, excess = metric.spacing, np.roll(metric.excess, -start)
    before = excess[: max(len(excess) - 2 * spacing - metric.pilot_length, 1)]
    rises = excess[spacing:][: len(before)] - before
    beyond_chance = rises - SAME_POWER * before  # data's power steps by chance, unlike the pilots'
    at = int(np.append(rises[0], beyond_chance[1:]).argmax())
    if rises[at] < LEAST_RISE * excess[spacing]:
        return 0
    # From there on, each sample is weaker than its repeat until the newcomer is in both.
    power = metric.own_power.take(start + at + np.arange(3 * spacing), mode="wrap") / metric.periods
    steps = power[spacing:] - power[:-spacing]
    return at + 1 + int(np.cumsum(steps - rises[at] / 2).argmax())
