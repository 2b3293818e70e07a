"""What the menus do: export, and change the calibration. Dialogs never block, and slow work is done aside."""

from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QImage
from PyQt6.QtWidgets import QFileDialog, QMessageBox, QWidget

from mikado.atomic import replacing
from mikado.calibration import Calibration
from mikado.calibration.layout import Layout
from mikado.errors import MikadoError
from mikado_client import Candidate, RequestRefused
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import Table
from mikado_client.monitor.data.view_csv import write_csv
from mikado_client.monitor.views.calibrate_dialog import LAYOUT_FILES, CalibrateDialog, LayoutChoice
from mikado_client.monitor.views.report_dialog import ReportDialog
from mikado_client.monitor.workers.link import Link, in_background

if TYPE_CHECKING:
    from mikado.analysis import Report

_BUTTON = QMessageBox.StandardButton
_Answer = TypeVar("_Answer")
_Shown = tuple[Candidate, dict[str, Any], str]  # with the service's status, and why it was not activated


class MenuActions:
    def __init__(self, parent: QWidget, link: Link, announce: Callable[[str], None]) -> None:
        self.folder = str(Path.cwd())
        self._parent, self._link, self._announce = parent, link, announce
        self._layout_choice = LayoutChoice()  # the last, so that a fit that was refused is easily tried again
        self._running: list[tuple[Future[Any], str, str, Callable[[Any], None] | None]] = []

    def export_png(self, name: str, widget: QWidget) -> None:
        image = widget.grab().toImage()
        self._export(name, "png", lambda path: _write_png(path, image))

    def export_csv(self, name: str, table: "Table | Report | None") -> None:
        if table is None:
            self._announce("There is nothing to export in that view yet.")
        elif isinstance(table, dict):
            self._export(name, "csv", lambda path: write_csv(path, table))
        else:
            self._export(name, "csv", table.save)

    def load(self, name: str | None) -> None:
        def confirm(path: Path) -> None:
            self._confirm(
                f"Replace {_called(name)} with {path.name}?",
                "Every later frame is detected with it, for all of the service's clients. "
                "Its sites may be numbered differently.",
                lambda: self._start(lambda: send(path), f"Loading {path.name}", f"Loaded {path.name}."),
            )

        def send(path: Path) -> None:
            with self._link.connect() as control:
                control.load(path, name)

        dialog = self._file_dialog("Load a calibration", "Calibrations (*.npz *.toml)", confirm)
        dialog.setFileMode(QFileDialog.FileMode.ExistingFile)
        dialog.open()

    def refit(self, name: str | None) -> None:
        def ask() -> None:
            with self._link.connect() as control:
                control.refit(name)

        self._confirm(
            f"Refit {_called(name)} to the recent frames?",
            "They should be ordinary random loadings. Sites keep their numbers, and detection goes on.",
            lambda: self._start(ask, "Refitting the calibration", "Refitted the calibration."),
        )

    def set_layout(self) -> None:
        def confirm(path: Path) -> None:
            done = f"The next shot is read with {path.name}. Refit after about 100 shots."
            self._confirm(
                f"Read the traps of {path.name} from the next shot on?",
                "Results will have its order and its names, for all of the service's clients. "
                "It needs no frames. Refit refines it once some have come.",
                lambda: self._start(lambda: send(path), f"Switching to {path.name}", done),
            )

        def send(path: Path) -> None:
            with self._link.connect() as control:
                control.set_layout(path)

        dialog = self._file_dialog("The new hologram's layout", LAYOUT_FILES, confirm)
        dialog.setFileMode(QFileDialog.FileMode.ExistingFile)
        dialog.open()

    def calibrate(
        self, camera: str | None, image: int | None, replaces: bool, in_use: Calibration | None = None
    ) -> None:
        """Fit the recent frames, use the result unless it is doubtful, and show its report."""

        def fit(layout: Path | Layout | None, orientation: str | None) -> _Shown:
            with self._link.connect() as control:
                candidate = control.learn(camera=camera, image=image, layout=layout, orientation=orientation)
                try:
                    status = control.status() if candidate.warnings else control.activate(candidate)
                except RequestRefused as refusal:
                    return candidate, control.status(), f"The service says: {refusal}"
                return candidate, status, ""

        def start(choice: LayoutChoice) -> None:
            self._layout_choice = choice
            layout = in_use.layout if in_use and choice.keeps_layout else choice.file
            self._start(
                lambda: fit(layout, choice.orientation), "Calibrating", "The fit is done.", self._show
            )

        dialog = CalibrateDialog(self._parent, self.folder, self._layout_choice, replaces, in_use)
        dialog.chosen.connect(start)
        dialog.open()

    def show_report(self) -> None:
        def fetch() -> _Shown:
            with self._link.connect() as control:
                return control.candidate(), control.status(), ""

        self._start(fetch, "Fetching the report", "", self._show)

    def _show(self, shown: _Shown) -> None:
        candidate, status, remark = shown

        def activate() -> None:
            with self._link.connect() as control:
                control.activate(candidate, force=bool(candidate.warnings))

        used = [c for c in status["calibrations"] if c["identity"] == candidate.identity and c["active"]]
        if used and used[0]["file"]:
            remark = f"The service has saved it as {used[0]['file']}"
        elif status["routes"] and not (used or remark):
            remark = "Using it in place of another calibration may change the sites' numbers."
        dialog = ReportDialog(self._parent, candidate, bool(used), remark)
        dialog.accepted.connect(lambda: self._start(activate, "Activating the fit", "The fit is in use."))
        dialog.open()

    def check(self) -> None:
        """Report the actions that have ended."""
        for action in [each for each in self._running if each[0].done()]:
            self._running.remove(action)
            job, doing, done, then = action
            if failure := job.exception():
                self._announce(f"{doing} failed.")
                self._box(QMessageBox.Icon.Warning, f"{doing} failed.", str(failure)).open()
            else:
                self._announce(done)
                if then:
                    then(job.result())

    def _start(
        self,
        work: Callable[[], _Answer],
        doing: str,
        done: str,
        then: Callable[[_Answer], None] | None = None,
    ) -> None:
        self._announce(f"{doing}…")
        self._running.append((in_background(work), doing, done, then))

    def _export(self, name: str, suffix: str, write: Callable[[Path], None]) -> None:
        def save(path: Path) -> None:
            self._start(lambda: write(path), f"Writing {path.name}", f"Wrote {path}.")

        dialog = self._file_dialog("Export", f"{suffix.upper()} files (*.{suffix})", save)
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(suffix)
        dialog.selectFile(f"{name}.{suffix}")
        dialog.open()

    def _file_dialog(self, title: str, kinds: str, then: Callable[[Path], None]) -> QFileDialog:
        def chosen(name: str) -> None:
            self.folder = str(Path(name).parent)
            then(Path(name))

        dialog = QFileDialog(self._parent, title, self.folder, kinds)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.fileSelected.connect(chosen)
        return dialog

    def _confirm(self, question: str, consequence: str, then: Callable[[], None]) -> None:
        box = self._box(QMessageBox.Icon.Question, question, consequence)
        box.setStandardButtons(_BUTTON.Yes | _BUTTON.Cancel)
        box.setDefaultButton(_BUTTON.Cancel)
        box.finished.connect(lambda answer: then() if answer == _BUTTON.Yes else None)
        box.open()

    def _box(self, icon: QMessageBox.Icon, text: str, more: str) -> QMessageBox:
        box = QMessageBox(icon, "Mikado monitor", "", _BUTTON.Ok, self._parent)
        box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        box.setTextFormat(Qt.TextFormat.PlainText)
        box.setText(f"{text}\n\n{wording.one_line(more, 1000)}")
        return box


def _called(name: str | None) -> str:
    return "the default calibration" if name is None else f"the calibration “{wording.one_line(name, 60)}”"


def _write_png(path: Path, image: QImage) -> None:
    with replacing(path) as scratch:
        if not image.save(str(scratch), "PNG"):
            raise MikadoError(f"cannot write {path}. Choose a folder with free space.")
