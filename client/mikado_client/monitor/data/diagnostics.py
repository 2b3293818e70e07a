"""Whether atoms are loading and the detection can be trusted, in a few words."""

import statistics
from collections import deque
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from mikado.contract import result as flags
from mikado.contract.wire import DOUBTFUL_LABELS, Result
from mikado.contract.wire.results import FAILED, OK, REFUSED, SKIPPED
from mikado_client.learning import describe_learning
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.refusals import Refusal
from mikado_client.monitor.data.snapshot import Diagnosis, Figures, Level

STALE_SECONDS = 3.0  # or three usual gaps between frames, if that is longer
DOUBTFUL_ERRORS, BAD_ERRORS = 0.01, 0.1

_ENOUGH_READINGS = 100
_REFUSED_IN_A_ROW = 3  # frames of one image, however many others a shot has
_FLAGS = {
    flags.TOO_LITTLE_NOISE: (Level.BAD, "Blank pixels", "all or part has no noise. Check the camera's link."),
    flags.FLIPPED: (Level.BAD, "Flipped", "the image is flipped. Set the camera as it was."),
    flags.REGION_MOVED: (Level.BAD, "Array moved", "site numbers are off. Check the camera's region."),
    flags.BRIGHTNESS_CHANGED: (
        Level.BAD,
        "Brightness changed",
        "check the light, exposure and gain, or refit.",
    ),
    flags.OFFSET_CHANGED: (Level.BAD, "Offset changed", "check the camera and stray light, or refit."),
    flags.FOCUS_CHANGED: (Level.BAD, "Out of focus", "the spots' width has changed. Refocus, or refit."),
    flags.ROTATED: (Level.BAD, "Array turned", "check the camera's mount, or refit."),
    flags.MAGNIFICATION_CHANGED: (Level.BAD, "Array resized", "check the lenses and the traps, or refit."),
    flags.STRAY_LIGHT: (Level.BAD, "Stray light", "look for a light leak, or refit."),
    flags.UNEVEN_LIGHT: (Level.BAD, "Uneven light", "check the imaging beam and the traps' depths."),
    flags.POOR_FIT: (Level.BAD, "Poor fit", "the calibration does not explain them. Refit it."),
    DOUBTFUL_LABELS: (Level.BAD, "Doubtful labels", "images may be miscounted. Run mikado resync."),
    flags.AMBIGUOUS_SHIFT: (Level.DOUBTFUL, "Large shift", "site numbers may be off by one."),
    flags.DRIFT_LIMIT: (Level.DOUBTFUL, "Drifted far", "tracking is at its limit. Refit the calibration."),
    flags.SATURATED: (Level.DOUBTFUL, "Saturated", "pixels clip. Lower the gain or the exposure."),
}


class _Beat(NamedTuple):
    arrival: float
    status: str
    reason: str
    flags: tuple[str, ...]
    late: bool
    atoms: int
    changes: dict[str, float]


class Pulse:
    """When the last ten results came, and how they fared."""

    def __init__(self) -> None:
        self.beats: deque[_Beat] = deque(maxlen=10)

    def add(self, result: Result, now: float) -> None:
        atoms = result.atoms if result.ok else 0
        reason = result.reason or ""
        self.beats.append(_Beat(now, result.status, reason, result.flags, result.late, atoms, result.changes))

    def forgive(self) -> None:
        """Keep the times, but hold nothing of the past against a new calibration."""
        cleared = (beat._replace(status=OK, reason="", flags=(), changes={}) for beat in self.beats)
        self.beats = deque(cleared, self.beats.maxlen)

    @property
    def atoms(self) -> int:
        return sum(beat.atoms for beat in self.beats)

    def age(self, now: float) -> float:
        return now - self.beats[-1].arrival

    def is_stale(self, now: float) -> bool:
        gaps = [later.arrival - earlier.arrival for earlier, later in pairwise(self.beats)]
        return self.age(now) > max(STALE_SECONDS, 3 * statistics.median_high(gaps or [0]))

    def has_dried_up(self, others: Iterable["Pulse"], now: float) -> bool:
        """Stale while others went on. When a run ends, its last shot's later images do not count as that."""
        last = self.beats[-1].arrival
        since = (sum(beat.arrival > last for beat in other.beats) for other in others)
        return self.is_stale(now) and max(since, default=0) > 1

    def often(self, count: int) -> bool:
        """Whether so many of these results are more than a stray one or two."""
        return count > 0.2 * len(self.beats)


def diagnose(
    status: dict[str, Any],
    results: Pulse,
    shown: tuple[Figures, Pulse] | None,
    others: Mapping[str, Pulse],
    refusal: Refusal | None,
    now: float,
) -> Diagnosis:
    """For a service that is heard. `results` are all of them, and `shown` the source on screen.

    `others` are the other images of its shots, by name.
    """
    stale = shown is not None and shown[1].is_stale(now)
    if status.get("learning"):
        return _on_learning(status, results, now)
    refused = [beat for beat in results.beats if beat.status in (REFUSED, FAILED)]
    if refusal and refusal.in_a_row >= _REFUSED_IN_A_ROW:
        return Diagnosis(Level.BAD, "Frames refused", refusal.reason, stale)
    if refused and (results.often(len(refused)) or shown is None):
        return Diagnosis(Level.BAD, "Frames refused", refused[-1].reason, stale)
    if shown is None:
        return Diagnosis(Level.IDLE, "Waiting for frames", _why_no_frames(status, results, now))
    figures, pulse = shown
    if stale:
        title = f"Stale for {wording.duration(pulse.age(now))}"
        if results.age(now) < STALE_SECONDS:
            return Diagnosis(
                Level.IDLE, title, "Other frames arrive, but none of this image is detected.", True
            )
        return Diagnosis(Level.IDLE, title, _why_no_frames(status, results, now), True)
    flowing = {name: other for name, other in others.items() if not other.is_stale(now)}
    return (
        _on_flags({"": pulse} | {f" of {name}": other for name, other in flowing.items()})
        or _on_darkness(figures, pulse, flowing)
        or _on_figures(figures)
        or _on_service(status, results)
        or Diagnosis(Level.GOOD, "Detecting well", _harmless_changes(pulse))
    )


def _on_learning(status: dict[str, Any], results: Pulse, now: float) -> Diagnosis:
    learning, detail = status["learning"], describe_learning(status, "press Calibrate")
    if status["fitting"] or status["changing"]:
        return Diagnosis(
            Level.IDLE, "Calibrating", detail if status["fitting"] else "Preparing the detector."
        )
    if learning["problem"]:
        return Diagnosis(Level.BAD, "Not calibrated", detail)
    if learning["camera"] is None:  # no frame with pixels has come
        return Diagnosis(Level.IDLE, "No calibration yet", _why_no_frames(status, results, now))
    return Diagnosis(Level.DOUBTFUL, "No calibration yet", detail)


def _why_no_frames(status: dict[str, Any], results: Pulse, now: float) -> str:
    for camera in status.get("cameras", ()):
        if not camera["connected"]:
            return str(camera["problem"] or f"No camera publishes at {camera['endpoint']}.")
    if results.beats and results.beats[-1].reason:
        last = results.beats[-1]
        return f"The last was {last.status} {wording.duration(results.age(now))} ago: {last.reason}"
    return "The camera is connected, and has sent nothing new."


def _on_flags(pulses: Mapping[str, Pulse]) -> Diagnosis | None:
    """The keys say whose frames they are."""
    for flag, (level, title, meaning) in _FLAGS.items():
        for whose, pulse in pulses.items():
            flagged = [beat for beat in pulse.beats if flag in beat.flags]
            if pulse.often(len(flagged)):
                detail = f"{len(flagged)} of the last {len(pulse.beats)} frames{whose}: {meaning}"
                return Diagnosis(level, title, f"{detail} {_in_words(flagged[-1].changes)}".strip())
    return None


def _harmless_changes(pulse: Pulse) -> str:
    changed = [beat.changes for beat in pulse.beats if beat.changes and not beat.flags]
    if pulse.often(len(changed)):
        return f"{_in_words(changed[-1])} The answers still hold."
    return "Atoms load, and the calibration fits."


def _in_words(changes: dict[str, float]) -> str:
    words = flags.describe_changes(changes)
    return f"{words[0].upper()}{words[1:]}." if words else ""


def _on_darkness(figures: Figures, pulse: Pulse, others: Mapping[str, Pulse]) -> Diagnosis | None:
    misread = min(0.05, max(1e-3, 2 * figures.predicted_error_rate))  # what may read as filled in the dark

    def is_dark(pulse: Pulse) -> bool:
        return pulse.atoms <= misread * len(pulse.beats) * len(figures.counted)

    # A single trap is often empty, so wait for ten readings.
    if len(pulse.beats) * len(figures.counted) < 10 or not is_dark(pulse):
        return None
    found = f"{wording.counted(pulse.atoms, 'atom')} in the last {wording.counted(len(pulse.beats), 'frame')}"
    # The image of one state is dark whenever the atoms are in the other.
    if figures.array.is_background:
        return Diagnosis(Level.IDLE, "Background image", "The calibration expects no atoms in it.")
    if bright := [name for name, other in others.items() if not is_dark(other)]:
        return Diagnosis(Level.IDLE, "Dark image", f"{found}, though {bright[0]} shows atoms.")
    return Diagnosis(
        Level.BAD, "No atoms", f"{found}, which noise can explain." if pulse.atoms else f"{found}."
    )


def _on_figures(figures: Figures) -> Diagnosis | None:
    if (readings := figures.frames * len(figures.counted)) < _ENOUGH_READINGS:
        return Diagnosis(Level.IDLE, "Collecting", "Too few frames to judge the detection.")
    if figures.histogram.outside > 0.05 * readings:
        return Diagnosis(Level.BAD, "Off the scale", "Brightnesses are far from the calibration's. Refit it.")
    if (errors := figures.error_rate) > DOUBTFUL_ERRORS:
        level = Level.BAD if errors > BAD_ERRORS else Level.DOUBTFUL
        return Diagnosis(
            level, "Peaks overlap", f"About {wording.error_rate(errors)} of the sites are misread."
        )
    rarer = min(float(figures.loading.value), 1 - float(figures.loading.value))
    if figures.peaks is None and rarer > max(0.05, 20 / readings):
        return Diagnosis(Level.DOUBTFUL, "No two peaks", "Empty and filled sites are not told apart.")
    if (fit := figures.array.whole.fit) and fit.doubts:
        return Diagnosis(Level.DOUBTFUL, "Doubtful calibration", fit.doubts[0])
    return None


def _on_service(status: dict[str, Any], results: Pulse) -> Diagnosis | None:
    if alarms := status.get("alarms"):
        return Diagnosis(Level.BAD, "Alarm", str(alarms[0]))
    behind = sum(beat.late or beat.status == SKIPPED for beat in results.beats)
    if results.often(behind):
        detail = f"{behind} of the last {len(results.beats)} frames were late or skipped."
        return Diagnosis(Level.DOUBTFUL, "Falling behind", detail)
    return None
