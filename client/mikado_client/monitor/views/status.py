"""The strip along the bottom: the service's own account."""

import time

from PyQt6.QtWidgets import QLabel, QSizePolicy, QStatusBar

from mikado_client.learning import describe_learning
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import Snapshot
from mikado_client.monitor.views.plot import plain_label
from mikado_client.monitor.views.theme import THEMES, Theme

_NEWS_SECONDS = 20.0  # how long a count that rose, or a message, stands out
_ALWAYS, _IF_ANY = ("lost", "late", "refused"), ("skipped", "failed", "uncounted")


class StatusStrip(QStatusBar):
    def __init__(self, endpoint: str) -> None:
        super().__init__()
        self._endpoint, self._theme = endpoint.removeprefix("tcp://"), THEMES["dark"]
        self._risen: dict[str, tuple[int, float]] = {}
        self._news, self._news_is_bad, self._news_until = "", False, 0.0
        self.setSizeGripEnabled(False)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.connection, self.rate, self.calibration = self._label(), self._label(), self._label()
        self.counts = {name: self._label() for name in (*_ALWAYS, *_IF_ANY)}
        self.counts["uncounted"].setToolTip("Results that did not reach the monitor's statistics")
        self.message = plain_label(13)
        self.addWidget(self.message, 1)

    def _label(self) -> QLabel:
        label = plain_label(13)
        label.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Preferred)
        label.setContentsMargins(4, 0, 6, 0)
        self.addWidget(label)
        return label

    def set_theme(self, theme: Theme) -> None:
        self._theme = theme

    def announce(self, text: str, bad: bool = False) -> None:
        self._news, self._news_is_bad, self._news_until = text, bad, time.monotonic() + _NEWS_SECONDS

    def draw(self, snapshot: Snapshot, fault: str) -> None:
        status, now, connected = snapshot.status, time.monotonic(), snapshot.connected
        self._say(
            self.connection,
            f"{'● Connected to' if connected else '○ No service at'} {self._endpoint}",
            not connected,
        )
        self._say(self.rate, f"{status['rate']:.3g} frames/s" if connected and status else "")
        self._say(self.calibration, _calibration(snapshot))
        counts = {**status.get("counts", {}), "uncounted": snapshot.uncounted}
        for name, label in self.counts.items():
            count = counts.get(name, 0)
            before, when = self._risen.get(name, (count, -_NEWS_SECONDS))
            if status:
                self._risen[name] = count, (when := now if count > before else when)
            shown = count or (status and name in _ALWAYS)
            self._say(label, f"{count:,} {name}" if shown else "", count > 0 and now - when < _NEWS_SECONDS)
        message, bad = "", True
        if now < self._news_until:
            message, bad = self._news, self._news_is_bad
        elif fault and connected:
            message = f"No frames to show: {fault}"
        elif status.get("alarms"):
            message = " ".join(status["alarms"])
        elif connected and (learning := describe_learning(status, "press Calibrate")):
            message, bad = learning, False
        elif status.get("changing") and connected:
            message, bad = f"Busy: {status['changing']}", False
        elif snapshot.refusal:
            age = now - snapshot.refusal.time
            message, bad = f"{wording.duration(age)} ago: {snapshot.refusal.reason}", age < _NEWS_SECONDS
        if status.get("last_refusal"):
            last = f"The last, {wording.duration(status['last_refusal_age'])} ago: {status['last_refusal']}"
            self.counts["refused"].setToolTip(wording.tooltip(last))
        self._say(self.message, wording.one_line(message), bad)
        self.message.setToolTip(wording.tooltip(message))

    def _say(self, label: QLabel, text: str, bad: bool = False) -> None:
        label.setText(text)
        label.setVisible(bool(text))
        style = f"QLabel {{ color: {self._theme.bad if bad else self._theme.ink} }}"
        if style != label.styleSheet():
            label.setStyleSheet(style)


def _calibration(snapshot: Snapshot) -> str:
    """The one behind the figures on screen, or else the service's first."""
    if snapshot.figures:
        fields = snapshot.figures.latest.fields
        name, identity, method = (fields.get(key) for key in ("calibration_name", "calibration", "method"))
    elif snapshot.status.get("calibrations"):
        first = min(snapshot.status["calibrations"], key=lambda each: not each["active"])
        name, identity, method = first["name"], first["identity"], snapshot.status["method"]
    else:
        return ""
    text = f"{wording.one_line(name, 24)} ({str(identity)[:8]}), {wording.one_line(method, 16)}"
    loaded = snapshot.status.get("calibrations", ())
    is_predicted = any(each["identity"] == identity and each.get("predicted") for each in loaded)
    return text + ", new layout not refitted yet" * is_predicted
