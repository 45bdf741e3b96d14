"""A service's status as Prometheus metrics, through the official client."""

import logging
from collections.abc import Iterator
from typing import Any

from rx_aue.errors import RxAueError, SettingsError, import_extra
from rx_aue.estimation.schemes import SCHEMES
from rx_aue.faults import CODES
from rx_aue.formats.text import plain_text
from rx_aue.formats.wire.estimates import status_totals
from rx_aue.services.service import Service
from rx_aue.transport.network import is_loopback

log = logging.getLogger(__name__)

_LATENCY_BUCKETS_S = (25e-6, 1e-4, 2.5e-4, 1e-3, 2.5e-3, 0.01, 0.025, 0.1, 0.25, 1.0)


def serve_metrics(service: Service, address: str) -> str:
    """Serve at PORT on loopback, or at HOST:PORT, and return the URL."""
    client = import_extra("prometheus_client", "metrics", "Serving metrics")
    host, _, port = address.rpartition(":")
    host = host or "127.0.0.1"
    if not port.isdecimal() or int(port) >= 2**16:
        raise SettingsError(f"`metrics` must be PORT or HOST:PORT, not {address!r}")
    registry = client.CollectorRegistry()
    registry.register(_StatusCollector(service))
    client.ProcessCollector(registry=registry)
    service.on_processed = client.Histogram(
        "rx_aue_processing_seconds",
        "From taking messages off the socket to publishing their results",
        buckets=_LATENCY_BUCKETS_S,
        registry=registry,
    ).observe
    try:
        server, _ = client.start_http_server(int(port), host.strip("[]"), registry)
    except OSError as error:
        raise RxAueError(f"cannot serve metrics at {host}:{port}: {error.strerror}") from None
    if not is_loopback(host):
        log.warning(
            "the metrics at %s are open beyond this machine, and keys do not cover them", host
        )
    return f"http://{host}:{server.server_port}/metrics"


class _StatusCollector:
    """Reads the last status when scraped, so the receive loop does no work for it."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._core = import_extra("prometheus_client.core", "metrics", "Serving metrics")

    def collect(self) -> Iterator[Any]:
        status = self._service.status
        counter, gauge = self._core.CounterMetricFamily, self._core.GaugeMetricFamily
        for name, value in status_totals(status).items():
            yield counter(f"rx_aue_{name}", f"{name} in the status", value)

        connected = gauge("rx_aue_input_connected", "A sender is connected", labels=["endpoint"])
        for source in status.get("inputs", ()):
            connected.add_metric([source["endpoint"]], source["connected"])
        yield connected
        yield from self._of_streams(status.get("streams", {}))

    def _of_streams(self, streams: dict[str, Any]) -> Iterator[Any]:
        """A detector's entries have only some of a receiver's keys."""

        def gauge(name: str, text: str, *labels: str) -> Any:
            return self._core.GaugeMetricFamily(f"rx_aue_{name}", text, labels=["stream", *labels])

        users = gauge("users", "The latest count", "scheme")
        identified = gauge("users_identified", "How many the latest detection names")
        detection_age = gauge("detection_age_seconds", "Since its last detection")
        silence = gauge("stream_silent_seconds", "Since its last frame")
        health = gauge("health", "1 while the code holds", "code")
        locked = gauge("pilots_locked", "1 while --offset auto sees the pilots")
        drift = gauge("pilots_drift_ppm", "Of the pilots against the period")
        frames = self._core.CounterMetricFamily(
            "rx_aue_stream_frames", "Frames by fate", labels=["stream", "fate"]
        )
        for name, stream in streams.items():
            label = plain_text(name)
            silence.add_metric([label], stream["silent_s"])
            for code in CODES:
                health.add_metric([label, code], code in stream.get("health", ()))
            for fate in ("in", "out", "lost", "shed", "invalid", "clipped"):
                if (total := stream.get(f"frames_{fate}")) is not None:
                    frames.add_metric([label, fate], total)
            for scheme in SCHEMES:
                if (count := stream.get("latest", {}).get(scheme)) is not None:
                    users.add_metric([label, scheme], count)
            if (active := (stream.get("latest_detection") or {}).get("active")) is not None:
                identified.add_metric([label], len(active))
            if (age_s := stream.get("detection_age_s")) is not None:
                detection_age.add_metric([label], age_s)
            if lock := stream.get("lock"):
                locked.add_metric([label], lock["state"] == "locked")
                drift.add_metric([label], lock["drift_ppm"] or 0)
        yield from (users, identified, detection_age, silence, health, locked, drift, frames)
