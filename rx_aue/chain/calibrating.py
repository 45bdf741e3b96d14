"""Calibrations that listen for the users' own sequences, to check or to measure a reference."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.activity import Detection
from rx_aue.arrays import Floats, Samples
from rx_aue.chain.population import Population
from rx_aue.detection.heard import Heard, SequenceSearch
from rx_aue.detection.identifier import doubts_about
from rx_aue.errors import InputError, RxAueError
from rx_aue.estimation.calibration import captures, measuring
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.calibration.identified import Users, calibrate_from_users

SEARCHED_FRAMES, CHECKED_FRAMES = 200, 6
"""How many are searched, spread over a capture: to measure its users, and only to check them."""
CHECKED_POPULATION = 16
UNEQUAL_DB = 1.0
"""Two users who are each this far up read as three."""
_NEGLIGIBLE_USER = 0.05  # of the strongest one's power
_MOSTLY = 0.9

Pilot = tuple[complex, complex]


class UserLevel(NamedTuple):
    """`power_db` is over the calibration's user power. The trim is its negative."""

    user: int
    power_db: float
    snr_db: float


def calibrate(
    idle: ArrayLike,
    reference: ArrayLike,
    users: int,
    *,
    whiten: bool = False,
    pilot: Pilot = (1, 1),
    static: bool = False,
) -> Calibration:
    """Measure each antenna's DC offset, noise and gain, and the power of one user.

    An idle capture with a transmitter left on is refused. The result's `warnings` tell of lesser
    doubts, such as a stale start, or users who are unequal or not as many as stated.

    Args:
        idle: Frames of shape (frames, 2, M) or (frames, 2, P, M), with no user active.
        reference: Frames with exactly `users` active, over changing channels unless `static`.
        users: K in the reference capture.
        whiten: Also remove the correlation between antennas, at O(M²) a frame.
        pilot: The two symbols that the users sent.
        static: The channels never change, as on a bench, so a fade is not taken for a gain.
    """
    calibration = measuring.calibrate(
        idle, reference, users, whiten=whiten, pilot=pilot, static=static
    )
    return checked(calibration, {"the reference": reference}, users, pilot)


def checked(
    calibration: Calibration,
    references: Mapping[str, ArrayLike],
    users: int,
    pilot: Pilot,
    spacing: int | None = None,
) -> Calibration:
    """With a warning for each reference, by name, that does not hold so many equal users.

    With no `spacing` the pilots are searched as if gapless, which finds most bursts too.
    """
    population = Population(CHECKED_POPULATION, spacing=spacing)
    warnings = list(calibration.warnings)
    for name, reference in references.items():
        busy = captures.usable_frames(reference, "reference")
        unsteady = captures.check_steady(busy, name) if calibration.static else []
        warnings += unsteady or _check_users(calibration, busy, name, users, pilot, population)
    return dataclasses.replace(calibration, warnings=tuple(warnings))


def _check_users(
    calibration: Calibration,
    busy: Samples,
    name: str,
    stated: int,
    pilot: Pilot,
    population: Population,
) -> list[str]:
    """Says nothing unless the sequences that `waveform` writes explain nearly all its power."""
    if stated > population.users:
        return []
    try:
        search = population.search(busy.shape[2])
    except RxAueError:  # the pilots are too short or too long to search
        return []
    heard: list[Heard] = []
    for each in _listen(search, busy, CHECKED_FRAMES, pilot):
        if each.overloaded or not (heard or len(each.who)):
            return []
        heard.append(each)
    if (users := _users_in(heard)) is None:
        return []
    if users.fading:  # then a few frames show the number, unless all share one sequence
        counts = {len(each.who) for each in heard}
        return [_miscount(name, stated, max(counts))] if min(counts) > stated else []
    if _leftover(busy, heard, calibration, pilot) > 1 - _MOSTLY:
        return []

    powers = dict(zip(users.who, users.powers_under(calibration).tolist(), strict=True))
    if len(powers) > stated:
        powers = {u: p for u, p in powers.items() if p > _NEGLIGIBLE_USER * max(powers.values())}
    if len(powers) < stated and any(each.unexplained for each in heard):
        return []  # the others may send sequences that are not known here
    if len(powers) != stated:
        return [_miscount(name, stated, len(powers))]
    levels = np.array(list(powers.values()))
    if np.abs(_db(levels / levels.mean())).max() < UNEQUAL_DB:
        return []
    trims = zip(powers, _db(np.median(levels) / levels), strict=True)
    return [
        f"the users in {name} are unequal, so counts by power will be wrong; trim "
        f"{', '.join(f'user {user} by {trim:+z.1f} dB' for user, trim in trims)}, and calibrate "
        "again, or count with --identify"
    ]


def _miscount(name: str, stated: int, found: int) -> str:
    return (
        f"--users is {stated}, but the number of users heard in {name} is {found}, so every count "
        "will be wrong; check which transmitters are on, and that each plays a file of its own"
    )


def calibrate_identified(
    references: Mapping[str, Samples],
    population: Population,
    *,
    idle: Samples | None = None,
    stated_users: int | None = None,
    pilot: Pilot = (1, 1),
    static: bool = False,
) -> tuple[Calibration, list[UserLevel]]:
    """From captures, by name, of users at any powers. The unit is the median user's.

    The noise and DC are what the users leave, unless there is an `idle` capture. Channels that
    are seen not to change make the calibration static.
    """
    parts = [captures.usable_frames(frames, "reference") for frames in references.values()]
    busy, heard, warnings = np.concatenate(parts), [], []
    for name, part in zip(references, parts, strict=True):
        found = list(_listen(population.search(part.shape[2]), part, SEARCHED_FRAMES, pilot))
        warnings += _doubts(name, found, population, stated_users)
        heard += found
    users = _users_in(heard)
    assert users  # or `_doubts` would have refused

    if idle is None:
        dc_offset = busy.mean(axis=(0, 1, 2))
        noise = np.median([each.noise_var for each in heard], axis=0).astype(np.float64)
    else:
        quiet, notes = captures.quiet_frames(idle)
        warnings += notes + captures.check_idle(quiet, busy, len(users.who))
        dc_offset, noise = quiet.mean(axis=(0, 1, 2)), quiet.var(axis=(0, 1, 2), ddof=1)
    static = static or not users.fading
    calibration = calibrate_from_users(busy, users, dc_offset, noise, pilot, static=static)

    powers = users.powers_under(calibration)
    leftover = _leftover(busy, heard, calibration, pilot) if len(parts) == 1 else 0.0
    if not warnings and leftover > max(1 - _MOSTLY, calibration.user_power / powers.sum() / 4):
        warnings.append(
            f"the users explain only {1 - leftover:.0%} of the reference's signal, so their powers "
            "may be off, and the rest, such as a tone, will be counted as users"
        )
    snrs = powers / np.maximum(calibration.noise_var, 1e-12 * powers)
    levels = map(UserLevel, users.who, _db(powers / calibration.user_power), _db(snrs))
    warnings += calibration.warnings
    return dataclasses.replace(calibration, warnings=tuple(warnings)), list(levels)


def _doubts(name: str, heard: list[Heard], population: Population, stated: int | None) -> list[str]:
    """What is amiss in one capture. One with no user at all is refused."""
    often = {
        flag: np.mean([getattr(each, flag) for each in heard]) > 1 - _MOSTLY
        for flag in ("unexplained", "conjugated", "overloaded")
    }
    doubts = [finding.text for finding in doubts_about(Detection([], [], [], **often))]
    users = _users_in(heard)
    if users is None:
        advice = "check that they are on, and --pilot-length, --population and --cfo-max"
        raise InputError(
            f"none of the users 0 to {population.users - 1} is heard in {name}; "
            f"{doubts[0] if doubts else advice}"
        )
    warnings = [f"in {name}, {doubt}" for doubt in doubts]
    if stated not in (None, found := round(np.median([len(each.who) for each in heard]))):
        warnings.append(f"--users is {stated}, but the number heard in {name} is {found}")
    shares = zip(users.who, np.divide(users.sightings, len(heard)), strict=True)
    partial = [f"user {user} in {share:.0%}" for user, share in shares if share < _MOSTLY]
    if partial and not users.fading:
        warnings.append(
            f"some users come and go, or are barely heard, in the frames of {name}: "
            f"{', '.join(partial)}. Each one's power is from the frames that have it"
        )
    return warnings


def _spread(frames: Samples, most: int) -> list[int]:
    return [round(at) for at in np.linspace(0, len(frames) - 1, min(most, len(frames)))]


def _listen(search: SequenceSearch, frames: Samples, most: int, pilot: Pilot) -> Iterator[Heard]:
    """Search some frames, as if they had been sent with the pilot 1,1."""
    symbols, dc_offset = np.reshape(pilot, (2, 1, 1)), frames.mean(axis=(0, 1, 2))
    noise_gain = float(np.mean(np.abs(symbols) ** -2.0))
    for seq in _spread(frames, most):
        heard = search.search(seq, (frames[seq] - dc_offset) / symbols)
        yield heard._replace(noise_var=heard.noise_var / noise_gain)


def _users_in(heard: list[Heard]) -> Users | None:
    return Users.of([(each.who, each.power) for each in heard])


def _leftover(frames: Samples, heard: list[Heard], calibration: Calibration, pilot: Pilot) -> float:
    """The share of the power above the noise that the users who were heard do not explain."""
    live, searched = calibration.live, frames[_spread(frames, len(heard))]
    signal = np.mean(np.abs(searched - calibration.dc_offset) ** 2, axis=(0, 1, 2))
    signal -= calibration.antenna_noise_var
    of_users = np.mean([each.power.sum(axis=0) for each in heard], axis=0)
    explained = float(of_users[live].sum() * np.mean(np.abs(pilot) ** 2))
    return 1 - explained / max(float(signal[live].sum()), explained)


def _db(ratios: Floats) -> Floats:
    return np.asarray(10 * np.log10(np.maximum(ratios, 1e-30)))
