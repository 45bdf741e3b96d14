"""Chooses among a capture's layouts by counting with them, and says how sure that is."""

import math
from dataclasses import dataclass, field

from rx_aue.chain.description import Chain
from rx_aue.chain.population import MIN_PILOT_LENGTH, Population
from rx_aue.detection.identifier import doubts_about
from rx_aue.errors import RxAueError
from rx_aue.faults import NO_PILOTS, SEARCHING
from rx_aue.frontend.blind_estimation.periodicity import MAIN_LOBE
from rx_aue.frontend.chunks import Chunk
from rx_aue.frontend.framing import Framing
from rx_aue.studies.inspection.diagnosis import describe, likely_antennas, regrouped
from rx_aue.studies.inspection.layout import Layout, Profile
from rx_aue.studies.inspection.overlay import is_near
from rx_aue.studies.inspection.study import Study
from rx_aue.studies.inspection.trial import Heard, Trial
from rx_aue.studies.inspection.users import User, explains, users_in

# Each frame is searched afresh, which takes up to a second.
_LISTED_FRAMES, _RECOGNISED_FRAMES, _MOST_LAYOUTS = 12, 3, 4
_BENCH = Population(16)  # most benches number their radios from 0, and this is quick to search
_USUAL_SPACING = 1280  # a search's cost grows with the square, to minutes for the longest
_SMALL_BENCH = Population(4, cfo_max=32)  # which keeps those to seconds
_QUICK_SPACING = 320  # up to here, the whole default population is quick to search too


@dataclass(frozen=True)
class Advice:
    """Attributes:
    capture: As it was understood, which may be with another number of antennas.
    trial: Of the best layout; None if no pilots were found.
    recognised: The users whose sequences prove the layout.
    doubts: Why the layout may be wrong. It is sure without any.
    remarks: What else the user should know.
    heard: The frames that `--identify` looked at.
    """

    capture: Chunk
    profile: Profile
    trial: Trial | None = None
    recognised: list[User] = field(default_factory=list)
    doubts: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    heard: list[Heard] = field(default_factory=list)

    @property
    def layout(self) -> Layout | None:
        return self.trial.layout if self.trial else None


def advise(capture: Chunk, chain: Chain) -> Advice:
    """`chain` has what the user told: any part of the framing, and whom to identify."""
    study, population = Study(capture), chain.identify or _BENCH
    advice = _advise(capture, study, chain, population)
    if advice.recognised:
        return advice
    for antennas in likely_antennas(capture):
        other = regrouped(capture, antennas)
        likeliest = (other_study := Study(other)).layouts(Framing())[:1]
        likeliest = [each for each in likeliest if each.framing.spacing <= _USUAL_SPACING]
        if _best(other, likeliest, chain, population)[1]:
            return _advise(other, other_study, chain, population)
    trial = None if chain.identify else advice.trial
    if trial and trial.layout.framing.spacing <= _QUICK_SPACING and _recognise(trial, Population()):
        return _advise(capture, study, chain, Population())
    return advice


def _advise(capture: Chunk, study: Study, chain: Chain, population: Population) -> Advice:
    told = _told(chain)
    layouts, rival = _candidates(study, told, identifying=bool(chain.identify))
    trial, recognised = _best(capture, layouts[:_MOST_LAYOUTS], chain, population)
    if trial is None or (not recognised and _is_baseless(trial, study)):
        return Advice(capture, study.plain_profile(told), remarks=(describe(capture, study),))
    layout = trial.layout
    doubts = [*layout.doubts, *(() if recognised else layout.guesses)]
    if layout.is_gapless and not recognised:
        doubts += filter(None, [study.against_a_gapless(layout.framing.spacing)])
    if layout.is_gapless and layout.repeated < _expected_share(recognised) / 2:
        doubts.append("the users' symbols do not repeat steadily, so they may come in bursts")
    remarks = [str(each) for each in trial.findings if each.code not in (SEARCHING, NO_PILOTS)]
    if (failure := trial.failure()) and not (recognised and layout.is_gapless and trial.frames):
        doubts.append(f"with these flags, {failure}")
    if not _agree(layout.framing, told):
        remarks.insert(0, "the pilots do not fit the flags that you gave")
    elif rival:
        doubts.append(f"told nothing, it finds {_in_words(rival.framing)}")

    heard = []
    if chain.identify and _can_identify(chain.identify, layout):
        heard = trial.identify(chain.identify, _LISTED_FRAMES)
    elif chain.identify:
        remarks.append(f"--identify needs pilots of at least {MIN_PILOT_LENGTH} samples")
    # Unasked, a stranger is no news, but our own sequences with I and Q swapped are.
    swapped = [each for each in trial.heard if each.detection.conjugated]
    remarks += _doubts_about_users(heard or swapped)
    return Advice(capture, layout.profile, trial, recognised, (*doubts,), (*remarks,), heard)


def _told(chain: Chain) -> Framing:
    """Only the layout. Sequences tell their own length."""
    framing, sequences = chain.framing, chain.identify.sequences if chain.identify else None
    length = framing.pilot_length
    if length == 1 and sequences is not None:
        length = min(len(sequences), framing.pilot_spacing or len(sequences))
    return Framing(pilot_length=length, pilot_spacing=framing.pilot_spacing, period=framing.period)


def _candidates(
    study: Study, told: Framing, *, identifying: bool
) -> tuple[list[Layout], Layout | None]:
    """Those that fit what was told come first. Also a sure one that contradicts it, if any."""
    layouts = study.layouts(told)
    unaided = layouts if told == Framing() else study.layouts(Framing())
    if identifying and told.pilot_length == told.spacing > 1 and not told.period:
        layouts = layouts or [study.gapless(told.pilot_length)]  # they may be under the noise
    rival = _rival(unaided, told)
    # The receiver follows a period that is a little wrong, so counting would not show that up.
    if rival and told.period and not is_near(rival.framing.pace, told.period):
        layouts = []
    known = {each.framing for each in layouts}
    return layouts + [each for each in unaided if each.framing not in known], rival


def _best(
    capture: Chunk, layouts: list[Layout], chain: Chain, population: Population
) -> tuple[Trial | None, list[User]]:
    """The first layout with known sequences and a lock; or with sequences; or just the first."""
    tried = []
    for layout in layouts:
        trial = Trial(capture, layout, chain)
        tried.append((trial, users := _recognise(trial, population)))
        if users and (layout.is_gapless or not trial.failure()):
            return trial, users
    return next((each for each in tried if each[1]), tried[0] if tried else (None, []))


def _is_baseless(trial: Trial, study: Study) -> bool:
    """Whether an unrecognised layout is not even worth a guess."""
    layout = trial.layout
    if layout.is_gapless:
        return not study.cycle
    # In a burst that never changes, some neighbouring samples are always alike.
    trivial = bool(study.cycle or trial.failure()) and layout.framing.spacing < MAIN_LOBE
    return bool(layout.doubts) and (trivial or trial.lost == trial.frames)


def _recognise(trial: Trial, population: Population) -> list[User]:
    if population is _BENCH and trial.layout.framing.spacing > _USUAL_SPACING:
        population = _SMALL_BENCH
    try:
        heard = trial.identify(population, 1, among=_LISTED_FRAMES)
        if any(each.detection.active for each in heard):  # a search that fails is the slowest
            heard = trial.identify(population, _RECOGNISED_FRAMES, among=_LISTED_FRAMES)
    except RxAueError:  # no such sequences exist at this length, or the search is too large
        return []
    return users_in(heard) if explains(heard, trial.layout) else []


def _expected_share(users: list[User]) -> float:
    """Of the power, that would repeat if these users sent without a gap, at any CFOs."""
    snrs = [10 ** (user.snr_db / 10) for user in users]
    return math.hypot(*snrs) / (1 + sum(snrs))


def _can_identify(population: Population, layout: Layout) -> bool:
    return population.sequences is not None or layout.framing.pilot_length >= MIN_PILOT_LENGTH


def _doubts_about_users(heard: list[Heard]) -> list[str]:
    findings = [finding for each in heard for finding in doubts_about(each.detection)]
    return [
        f"{finding} (in {findings.count(finding)} of {len(heard)} frames)"
        for finding in dict.fromkeys(findings)
    ]


def _rival(unaided: list[Layout], told: Framing) -> Layout | None:
    """A layout that is sure without the user's flags, and contradicts them."""
    if not unaided or any(_agree(each.framing, told) for each in unaided):
        return None
    return None if unaided[0].doubts or unaided[0].guesses else unaided[0]


def _agree(found: Framing, told: Framing) -> bool:
    return (
        told.pilot_length in (1, found.pilot_length)
        and told.pilot_spacing in (None, found.spacing)
        and (told.period is None or is_near(found.pace, told.period))
    )


def _in_words(framing: Framing) -> str:
    period = f"every {framing.period:.10g}" if framing.period else "with no gap"
    return f"symbols of {framing.pilot_length}, {framing.spacing} apart, {period}"
