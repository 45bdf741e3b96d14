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
_RATE_POINTS = 8
_STREAM_COUNTERS = ("frames_lost", "frames_shed", "frames_invalid", "frames_clipped")
_FORGET_S = 600.0


class _Track:
    def __init__(self, history_points: int) -> None:
        self.latest: dict[str, Any] = {}
        self.antennas = self.frames = self.missed = 0
        self.health: set[str] = set()  # since the last snapshot
        self.heard_at: float | None = None
        self.counts: deque[int | None] = deque(maxlen=history_points)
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
        for status in self._subscriber.status.values():
            for name, entry in _map(status.get("streams")).items():
                if isinstance(name, str) and self._subscriber.wants(name) and self._track(name):
                    reported[name] = _merged(reported.get(name, {}), _map(entry))
        self._tracks = {
            name: track
            for name, track in self._tracks.items()
            if name in reported or now - (track.heard_at or -_FORGET_S) < _FORGET_S
        }
        return {
            "time": round(time.time(), 3),
            "receivers": {e: self._receiver(e, now) for e in self._subscriber.endpoints},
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
        return {
            **status_totals(status),
            "status_age_s": round(now - self._statuses[endpoint][1], 1),
            "warnings": [f"head {name} {problem}" for name, problem in problems if problem],
        }


def _merged(one: dict[Any, Any], other: dict[Any, Any]) -> dict[Any, Any]:
    """A receiver and the detector behind it both tell of a stream; the receiver knows more."""
    return other | one if "latest" in one else one | other


def _stream(track: _Track, reported: dict[Any, Any], now: float) -> dict[str, Any]:
    best = None
    if estimates := track.unread:
        track.latest, track.antennas, track.unread = latest_row(estimates), estimates.antennas, None
        best = int(estimates.best[-1]) if estimates.valid[-1] else None
    track.counts.append(best)
    track.totals.append((now, track.frames))
    then, frames_then = track.totals[0]
    latest = track.latest or _map(reported.get("latest"))
    silent_s = reported.get("silent_s") if track.heard_at is None else now - track.heard_at
    health, track.health = {*_texts(reported.get("health")), *track.health}, set()
    detection = _map(reported.get("latest_detection"))
    return {
        "antennas": track.antennas or _integer(reported.get("antennas")),
        "k": {name: _integer(latest[name]) for name in SCHEMES if name in latest},
        **{name: _integer(latest.get(name)) for name in ("seq", "k_low", "k_high")},
        "history": list(track.counts),
        "frames_per_second": round((track.frames - frames_then) / (now - then))
        if now > then
        else 0,
        **{name: _integer(reported.get(name)) for name in _STREAM_COUNTERS},
        "frames_missed": track.missed,
        "silent_s": round(silent_s, 1) if isinstance(silent_s, float) else None,
        "health": sorted(health),
        "lock": _lock(_map(reported.get("lock"))),
        "active": _active(detection) if detection else None,
        "warnings": _texts(reported.get("warnings")),
    }


def _lock(lock: dict[Any, Any]) -> dict[str, Any] | None:
    numbers = {key: _number(lock.get(key)) for key in ("position", "drift_ppm")}
    return {"state": str(lock.get("state")), **numbers} if lock else None


def _active(detection: dict[Any, Any]) -> list[dict[str, Any]]:
    columns = (_list(detection.get(key)) for key in ("active", "power", "cfo"))
    return [
        {"user": _integer(user), "power": _number(power), "cfo": _number(cfo)}
        for user, power, cfo in zip(*columns, strict=False)
    ]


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
