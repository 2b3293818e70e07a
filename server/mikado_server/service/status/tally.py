"""Counts of what has been published, and the log lines that go with them."""

import bisect
import statistics
from collections import deque
from typing import Any, NamedTuple

from mikado.contract.result import POOR_FIT, describe_changes
from mikado.contract.wire.results import FAILED, OK, REFUSED, SKIPPED, UNTRUSTED
from mikado_server.service.status.logs import FaultLog

STATUSES = OK, REFUSED, SKIPPED, FAILED
LATENCY_BOUNDS_MS = 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 1000, 5000
_RECENT = 200  # results
_RECENT_FITS = 20
_USUAL = 0.25  # share of the recent results that must show a change
_RATE_WINDOW = 10  # heartbeats


class Health(NamedTuple):
    """What one result says about the apparatus."""

    calibration: str
    image: int | None
    changes: dict[str, float]
    error_rate: float


class Tally:
    """Written by the frame loop. Other threads may read it."""

    def __init__(self, faults: FaultLog) -> None:
        others = "lost", "late", "flagged", "publisher_restarts", "bad_shots"
        self.counts = dict.fromkeys(("received", *STATUSES, *others), 0)
        self.flags = dict.fromkeys(sorted(UNTRUSTED), 0)
        self.latency_buckets, self.latency_sum_ms = [0] * (len(LATENCY_BOUNDS_MS) + 1), 0.0
        self._faults = faults
        self._latencies: deque[float] = deque(maxlen=_RECENT)
        self._poor_fits: deque[bool] = deque(maxlen=_RECENT_FITS)
        self._health: deque[Health] = deque(maxlen=_RECENT_FITS)
        self._marks: deque[tuple[float, int]] = deque(maxlen=_RATE_WINDOW)
        self._last_frame: float | None = None
        self._last_status: str | None = None
        self._refusal: tuple[str, float] | None = None

    def count(self, fields: dict[str, Any], now: float) -> None:
        counts, status, report = self.counts, fields["status"], self._faults.report
        counts[status] += 1
        self._last_frame, self._last_status = now, status
        if status == OK:
            total = fields["total_ms"]
            self._latencies.append(total)
            self.latency_buckets[bisect.bisect_left(LATENCY_BOUNDS_MS, total)] += 1
            self.latency_sum_ms += total
            self._poor_fits.append(POOR_FIT in fields["flags"])
            changes, error_rate = fields.get("changes", {}), fields.get("error_rate", 0.0)
            self._health.append(Health(fields["calibration_name"], fields.get("image"), changes, error_rate))
            if fields["late"]:
                counts["late"] += 1
                report("late", "a result was late. Lower the frame rate, or choose a faster method.")
        else:
            if status != SKIPPED:
                self._refusal = fields["reason"], now
            report(status, f"{status} a frame of {fields['camera']!r}: {fields['reason']}")
        if fields["flags"]:
            counts["flagged"] += 1
            cause = f": {describe_changes(fields['changes'])}" if "changes" in fields else ""
            for flag in fields["flags"]:
                self.flags[flag] = self.flags.get(flag, 0) + 1
                report(flag, f"a result of {fields['camera']!r} was flagged {flag}{cause}.")
        if "lost" in fields:
            counts["lost"] = min(counts["lost"] + fields["lost"], 2**63)
            report("lost", f"{fields['lost']} frame(s) of {fields['camera']!r} never arrived.")
        if "restarted" in fields:
            counts["publisher_restarts"] += 1
            report("restart", f"the publisher of {fields['camera']!r} restarted.")
        if "bad_shot" in fields:
            counts["bad_shots"] += 1
            report("bad shot", f"shot {fields['bad_shot']!r} had the wrong number of images.")

    def mark(self, now: float) -> None:
        """Take a sample for the frame rate."""
        self._marks.append((now, self.counts["received"]))

    def forget_fits(self) -> None:
        self._poor_fits.clear()
        self._health.clear()

    def summary(self, now: float) -> dict[str, Any]:
        """Its part of the status."""
        times, fits, marks = sorted(self._latencies.copy()), self._poor_fits.copy(), self._marks.copy()
        then, received = marks[0] if marks else (now, 0)
        refusal, latency, health = self._refusal, None, list(self._health.copy())
        if times:
            latency = {
                "median": times[len(times) // 2],
                "p99": times[len(times) * 99 // 100],
                "max": times[-1],
            }
        return {
            "counts": self.counts.copy(),
            "flags": self.flags.copy(),
            "rate": (self.counts["received"] - received) / max(now - then, 0.5),
            "latency_ms": latency,
            "poor_fit_share": sum(fits) / len(fits) if fits else 0.0,
            "changes": _usual_changes(health),
            "error_rates": _error_rates(health),
            "last_status": self._last_status,
            "last_frame_age": None if self._last_frame is None else now - self._last_frame,
            "last_refusal": refusal and refusal[0],
            "last_refusal_age": refusal and now - refusal[1],
        }


def _by_image(recent: list[Health]) -> dict[tuple[str, int | None], list[Health]]:
    """One image of a shot may be harmed alone, and must not be lost among the others."""
    grouped: dict[tuple[str, int | None], list[Health]] = {}
    for health in recent:
        grouped.setdefault((health.calibration, health.image), []).append(health)
    return grouped


def _usual_changes(recent: list[Health]) -> dict[str, dict[str, float]]:
    """For each calibration, the median amount of each change that the results of some image often show."""
    amounts: dict[str, dict[str, list[float]]] = {}
    for (name, _), own in _by_image(recent).items():
        for quantity in dict.fromkeys(quantity for health in own for quantity in health.changes):
            seen = [health.changes[quantity] for health in own if quantity in health.changes]
            if len(seen) >= _USUAL * len(own):
                amounts.setdefault(name, {}).setdefault(quantity, []).extend(seen)
    return {
        name: {quantity: statistics.median(seen) for quantity, seen in by_quantity.items()}
        for name, by_quantity in amounts.items()
    }


def _error_rates(recent: list[Health]) -> dict[str, float]:
    """For each calibration, the mean rate of its worst image."""
    worst: dict[str, float] = {}
    for (name, _), own in _by_image(recent).items():
        worst[name] = max(worst.get(name, 0.0), statistics.fmean(health.error_rate for health in own))
    return worst
