"""Follows running receivers, and summarises each stream for the monitor."""

import math
import time
from collections import deque
from typing import Any

from rx_aue.client import EstimateSubscriber
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.schemes import SCHEMES
from rx_aue.formats.tables import latest_row
from rx_aue.formats.wire.estimates import status_totals
from rx_aue.limits import DEFAULT_MAX_STREAMS

HISTORY_POINTS = 60
STALE_S = 2.5
"""Figures older than this are no longer shown as current. A status comes every second."""
UNCALIBRATED = "uncalibrated"
POWER_CODES = ("unequal", "static", UNCALIBRATED)
"""These put only the counts by power in doubt, and not who was identified."""
_RATE_POINTS = 8
_STREAM_COUNTERS = ("frames_lost", "frames_shed", "frames_invalid", "frames_clipped")
_FORGET_S = 600.0


class _Track:
    def __init__(self, history_points: int) -> None:
        self.latest: dict[str, Any] = {}
        self.antennas = self.frames = self.missed = 0
        self.health: set[str] = set()  # since the last snapshot
        self.clipped = False  # likewise
        self.has_units = True
        self.heard_at: float | None = None
        self.best_scheme: str | None = None
        self.counts: deque[int | None] = deque(maxlen=history_points)
        self.identified: deque[int | None] = deque(maxlen=history_points)
        self.detection_seq: object = None
        self.detected_at = 0.0  # when that number was first seen here
        self.totals: deque[tuple[float, int]] = deque(maxlen=_RATE_POINTS)
        self.unread: Estimates | None = None  # only the newest at each snapshot is worth reading


class Watch:
    """Counts, rate and silence are what arrives here; losses are what the receiver reports."""

    def __init__(
        self, subscriber: EstimateSubscriber, history_points: int = HISTORY_POINTS
    ) -> None:
        self._subscriber, self._history_points = subscriber, history_points
        self._tracks: dict[str, _Track] = {}
        self._statuses: dict[str, tuple[object, float]] = {}

    def add(self, estimates: Estimates) -> None:
        if track := self._track(estimates.stream):
            track.unread = estimates
            track.frames += len(estimates)
            track.health.update(estimates.health)
            track.clipped |= estimates.clipped is not None and bool(estimates.clipped.any())
            track.missed += estimates.gap
            track.heard_at = time.monotonic()

    def _track(self, name: str) -> _Track | None:
        if name not in self._tracks and len(self._tracks) < 4 * DEFAULT_MAX_STREAMS:
            self._tracks[name] = _Track(self._history_points)
        return self._tracks.get(name)

    def snapshot(self) -> dict[str, Any]:
        """Plain data. Each call adds a point to the history."""
        now = time.monotonic()
        reported: dict[str, dict[Any, Any]] = {}
        receivers = {each: self._receiver(each, now) for each in self._subscriber.endpoints}
        for endpoint, receiver in receivers.items():
            if receiver is None:
                continue
            for name, entry in _map(self._subscriber.status[endpoint].get("streams")).items():
                if isinstance(name, str) and self._subscriber.wants(name) and self._track(name):
                    aged = _aged(_map(entry), receiver["status_age_s"])
                    reported[name] = _merged(reported.get(name, {}), aged | {"receiver": endpoint})
        self._tracks = {
            name: track
            for name, track in self._tracks.items()
            if name in reported or now - (track.heard_at or -_FORGET_S) < _FORGET_S
        }
        return {
            "time": round(time.time(), 3),
            "receivers": receivers,
            "streams": {
                name: _stream(self._tracks[name], reported.get(name, {}), now)
                for name in sorted(self._tracks)
            },
        }

    def _receiver(self, endpoint: str, now: float) -> dict[str, Any] | None:
        status = self._subscriber.status.get(endpoint)
        if status is None:
            return None
        if self._statuses.get(endpoint, (None,))[0] is not status:
            self._statuses[endpoint] = status, now
        problems = (
            (name, _map(head).get("problem")) for name, head in _map(status.get("heads")).items()
        )
        inputs = map(_map, _list(status.get("inputs")))
        return {
            **status_totals(status),
            "status_age_s": round(now - self._statuses[endpoint][1], 1),
            "warnings": [f"head {name} {problem}" for name, problem in problems if problem],
            "unconnected": [str(i.get("endpoint")) for i in inputs if i.get("connected") is False],
        }


def _aged(entry: dict[Any, Any], status_age_s: float) -> dict[Any, Any]:
    """A status's ages go on growing after it was sent. What it does not know is left out."""
    ages = {key: _number(entry.get(key)) for key in ("silent_s", "detection_age_s")}
    entry = entry | {key: None if age is None else age + status_age_s for key, age in ages.items()}
    return {key: value for key, value in entry.items() if value is not None}


def _merged(one: dict[Any, Any], other: dict[Any, Any]) -> dict[Any, Any]:
    """A receiver and the detector behind it both tell of a stream; the receiver knows more."""
    return other | one if "latest" in one else one | other


def _stream(track: _Track, reported: dict[Any, Any], now: float) -> dict[str, Any]:
    stream = _counts(track, reported, now) | _who(track, reported, now)
    flags = {"clipped": track.clipped, UNCALIBRATED: not track.has_units}
    track.clipped = False
    return stream | _answer(stream, track.best_scheme, [flag for flag in flags if flags[flag]])


def _counts(track: _Track, reported: dict[Any, Any], now: float) -> dict[str, Any]:
    best = None
    if estimates := track.unread:
        track.latest, track.antennas, track.unread = latest_row(estimates), estimates.antennas, None
        track.best_scheme = estimates.best_scheme
        track.has_units = estimates.noise_var is not None or estimates.user_power is not None
        best = int(estimates.best[-1]) if estimates.valid[-1] else None
    track.counts.append(best)
    track.totals.append((now, track.frames))
    then, frames_then = track.totals[0]
    latest = track.latest or _map(reported.get("latest"))
    silent_s = reported.get("silent_s") if track.heard_at is None else now - track.heard_at
    health = {*_texts(reported.get("health")), *track.health, *_codes(latest.get("health"))}
    track.health = set()
    return {
        "antennas": track.antennas or _integer(reported.get("antennas")),
        "k": {name: _integer(latest[name]) for name in SCHEMES if name in latest},
        **{name: _integer(latest.get(name)) for name in ("seq", "k_low", "k_high")},
        "history": list(track.counts),
        "history_step_s": round((now - then) / max(len(track.totals) - 1, 1), 3),
        "frames_per_second": round((track.frames - frames_then) / (now - then))
        if now > then
        else 0,
        **{name: _integer(reported.get(name)) for name in _STREAM_COUNTERS},
        "frames_missed": track.missed,
        "silent_s": None if silent_s is None else round(silent_s, 1),
        "health": sorted(health),
        "lock": _lock(_map(reported.get("lock"))),
        "warnings": _texts(reported.get("warnings")),
        "receiver": reported.get("receiver"),
    }


def _who(track: _Track, reported: dict[Any, Any], now: float) -> dict[str, Any]:
    detection, age_s = _map(reported.get("latest_detection")), None
    if detection:
        if detection.get("seq") != track.detection_seq:
            track.detection_seq, track.detected_at = detection.get("seq"), now
        # A detector states no age, but its frame number stands still when it finds nothing new.
        age_s = reported.get("detection_age_s", now - track.detected_at)
        age_s = round(max(age_s, reported.get("silent_s", 0)), 1)
    known = isinstance(detection.get("active"), list)  # an invalid frame has nil
    active = _active(detection, reported) if known else None
    identified = None if active is None or (age_s or 0) > STALE_S else len(active)
    track.identified.append(identified)
    flags = [flag for flag in ("unexplained", "overloaded") if detection.get(flag)]
    return {
        "active": active,
        "identified": identified,
        "identified_history": list(track.identified),
        "detection_age_s": age_s,
        "detection_health": sorted({*flags, *_texts(detection.get("health"))}),
    }


def _answer(stream: dict[str, Any], best_scheme: str | None, flags: list[str]) -> dict[str, Any]:
    """The one number to go by, what counted it, and every reason to doubt it."""
    stale = (stream["silent_s"] or 0) > STALE_S
    doubts = {*stream["health"], *flags}
    users, counted_by = stream["k"].get(best_scheme), best_scheme
    if stream["identified"] is not None:
        users, counted_by = stream["identified"], "identified"
        doubts = doubts.union(stream["detection_health"]).difference(POWER_CODES)
    return {
        "users": None if stale else users,
        "counted_by": counted_by,
        "doubts": sorted(doubts),
        "stale": stale,
    }


def _lock(lock: dict[Any, Any]) -> dict[str, Any] | None:
    numbers = {key: _number(lock.get(key)) for key in ("position", "drift_ppm")}
    return {"state": str(lock.get("state")), **numbers} if lock else None


def _active(detection: dict[Any, Any], reported: dict[Any, Any]) -> list[dict[str, Any]]:
    rate, spacing = (_number(reported.get(key)) for key in ("sample_rate", "pilot_spacing"))
    columns = {key: _list(detection.get(key)) for key in ("power", "cfo", "snr_db", "delay")}
    users = []
    for row, user in enumerate(detection["active"]):
        figures = {key: _number(c[row]) if row < len(c) else None for key, c in columns.items()}
        power, cfo = figures["power"], figures["cfo"]
        trim_db = round(-10 * math.log10(power), 2) + 0 if power and power > 0 else None
        cfo_hz = round(cfo * rate / spacing, 1) if rate and spacing and cfo is not None else None
        users.append({"user": _integer(user), **figures, "trim_db": trim_db, "cfo_hz": cfo_hz})
    return users


def _codes(joined: object) -> list[str]:
    return joined.split("+") if isinstance(joined, str) and joined else []


def _list(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def _texts(value: object) -> list[str]:
    return list(map(str, _list(value)))


def _number(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def _map(value: object) -> dict[Any, Any]:
    return value if isinstance(value, dict) else {}


def _integer(value: object) -> int | None:
    return value if type(value) is int else None
