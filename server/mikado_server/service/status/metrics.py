"""Prometheus metrics, computed when they are scraped."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from mikado.contract.wire.endpoints import host_and_port
from mikado.errors import MikadoError
from mikado_server.service.shared import Shared
from mikado_server.service.status.tally import LATENCY_BOUNDS_MS, STATUSES

_COUNTERS = {
    "received": ("frames_received", "Messages received from cameras."),
    "lost": ("frames_lost", "Frames that never arrived, by their numbers."),
    "late": ("results_late", "Results past the budget."),
    "publisher_restarts": ("publisher_restarts", "Restarts of a camera's publisher."),
    "bad_shots": ("bad_shots", "Counted shots with the wrong number of images."),
}


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    text: str,
    label: str,
    values: dict[str, float],
) -> Metric:
    family = kind(f"mikado_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


class _Collector(Collector):
    def __init__(self, shared: Shared) -> None:
        self._shared = shared

    def collect(self) -> Iterator[Metric]:
        shared, status = self._shared, self._shared.status()
        counts, age = status["counts"], status["last_frame_age"]
        for key, (name, text) in _COUNTERS.items():
            yield CounterMetricFamily(f"mikado_{name}", text, counts[key])
        yield _family(CounterMetricFamily, "results", "Results.", "status", {s: counts[s] for s in STATUSES})
        yield _family(CounterMetricFamily, "results_flagged", "Results with a flag.", "flag", status["flags"])
        for name, text, value in (
            ("budget_seconds", "A slower result is late.", status["budget_ms"] / 1e3),
            ("queued_frames", "Frames that wait for the detector.", status["queued"]),
            (
                "last_frame_timestamp_seconds",
                "0 before the first.",
                0 if age is None else status["time"] - age,
            ),
            ("heartbeat_timestamp_seconds", "When the frame loop was last alive.", shared.last_heartbeat),
            ("poor_fit_ratio", "Share of the recent results flagged poor_fit.", status["poor_fit_share"]),
        ):
            yield GaugeMetricFamily(f"mikado_{name}", text, value)
        text = "Estimated share of misread sites, in the worst image."
        yield _family(GaugeMetricFamily, "misread_ratio", text, "calibration", status["error_rates"])
        links = {camera["name"]: float(camera["connected"]) for camera in status["cameras"]}
        yield _family(GaugeMetricFamily, "camera_connected", "1 while the link is up.", "camera", links)
        alarms = {source: float(bool(text)) for source, text in shared.alarms.items()}
        yield _family(GaugeMetricFamily, "alarm", "1 while `mikado status` shows an alarm.", "source", alarms)
        active = GaugeMetricFamily(
            "mikado_calibration_info", "Calibrations in use.", labels=["name", "identity"]
        )
        for calibration in status["calibrations"]:
            if calibration["active"]:
                active.add_metric([calibration["name"], calibration["identity"]], 1)
        yield active
        bounds = [*(str(bound / 1e3) for bound in LATENCY_BOUNDS_MS), "+Inf"]
        yield HistogramMetricFamily(
            "mikado_latency_seconds",
            "From a frame's arrival to its result.",
            buckets=list(zip(bounds, itertools.accumulate(shared.tally.latency_buckets.copy()), strict=True)),
            sum_value=shared.tally.latency_sum_ms / 1e3,
        )


@contextmanager
def serving_metrics(shared: Shared, endpoint: str) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(_Collector(shared))
    ProcessCollector(registry=registry)
    host, port = host_and_port(endpoint)
    try:
        server, _ = start_http_server(port, "0.0.0.0" if host == "*" else host, registry)
    except OSError as error:
        raise MikadoError(
            f"cannot serve metrics on {host}:{port}: {error.strerror}. Choose a free port."
        ) from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
