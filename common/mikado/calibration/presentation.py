"""A calibration as a notebook and `print` show it."""

from itertools import chain, repeat

from mikado.calibration.model import Calibration
from mikado.calibration.summary import error_rate_in_words, summary
from mikado.display import counted, html_doubts, html_notes, html_page, html_table


def headline(calibration: Calibration) -> str:
    fit, (rows, columns) = calibration.fit, calibration.camera.shape
    parts = [counted(len(calibration.sites), "named site" if calibration.layout else "site")]
    parts.append(f"frames of {rows} x {columns} pixels")
    if len(calibration.images) > 1:
        parts.append(f"{len(calibration.images)} images per shot")
    parts.append(f"predicted errors {error_rate_in_words(fit.error_rate)}" if fit else "not fitted")
    if fit and fit.doubts:
        parts.append("DOUBTFUL")
    return f"Calibration {calibration.identity}: {', '.join(parts)}"


def in_text(calibration: Calibration) -> str:
    """What `mikado show` prints."""
    doubts, notes = _doubts_and_notes(calibration)
    lines = [*summary(calibration).items(), *zip(repeat("Note"), notes), *zip(repeat("DOUBTFUL"), doubts)]
    return "\n".join(
        f"{title:10}{''.join(each if each.isprintable() else ' ' for each in line)}" for title, line in lines
    )


def in_html(calibration: Calibration) -> str:
    doubts, notes = _doubts_and_notes(calibration)
    table = html_table((), summary(calibration).items(), "left")
    return html_page(headline(calibration), html_doubts(doubts), table, html_notes(notes))


def _doubts_and_notes(calibration: Calibration) -> tuple[list[str], list[str]]:
    """Each with its code, under which docs/calibrating.md explains it."""
    fit = calibration.fit
    if fit is None:
        return [], []
    codes = chain((f" [{code}]" for code in fit.warnings), repeat(""))
    return [doubt + next(codes) for doubt in fit.doubts], [note + next(codes) for note in fit.notes]
