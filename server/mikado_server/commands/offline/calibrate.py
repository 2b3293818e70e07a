"""`mikado calibrate` and `mikado show`."""

import csv
import re
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from mikado.atomic import check_writable, replacing
from mikado.contract.images import checked_names
from mikado.errors import FrameError, MikadoError
from mikado.spreadsheet import as_text
from mikado_server.commands import frame_options
from mikado_server.commands.progress import terminal_bar
from mikado_server.commands.service_options import NamesOption

if TYPE_CHECKING:
    from mikado.calibration import Calibration
    from mikado.files.stack import Choice

_REPORT_SUFFIXES = (".png", ".pdf", ".svg")
DOUBTFUL_STATUS = 3

LatticeOption = Annotated[
    bool | None,
    typer.Option("--lattice/--tweezers", help="The kind of array.  [default: told from the frames]"),
]
SpacingOption = Annotated[
    float | None, typer.Option(metavar="PX", help="A lattice's spacing, to within a quarter.")
]
RoiOption = Annotated[
    str | None, typer.Option(metavar="ROWS,COLUMNS", help="Look only at this part, such as 0:118,400:680.")
]
LayoutOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Your traps, as name,x,y in any unit. The sites get their order."),
]
OrientationOption = Annotated[
    str | None,
    typer.Option(metavar="X,Y", help="Where a symmetric layout's x and y point, such as right,up."),
]


@frame_options.choosing_frames
def calibrate(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="CAL", help="The .npz to write.")],
    files: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="FILE...", help="Files, folders or patterns. With --like and --layout there need be none."
        ),
    ] = None,
    dark: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Frames without atoms, for each pixel's offset and noise."),
    ] = None,
    dark_key: Annotated[
        str | None, typer.Option(metavar="NAME", help="As --key, for the dark frames.")
    ] = None,
    lattice: LatticeOption = None,
    spacing: SpacingOption = None,
    roi: RoiOption = None,
    sites: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your own list of sites (CSV or .npy). It keeps its order."),
    ] = None,
    sites_order: Annotated[
        Literal["x,y", "row,column"] | None,
        typer.Option(help="The columns of --sites, if no header names them."),
    ] = None,
    layout: LayoutOption = None,
    orientation: OrientationOption = None,
    like: Annotated[
        Path | None, typer.Option(metavar="OLD", help="Keep this calibration's sites and numbering.")
    ] = None,
    labels: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Known occupancies (CSV or .npy): 1 or 0 by frame and site."),
    ] = None,
    names: NamesOption = None,
    gain: Annotated[float | None, typer.Option(metavar="COUNTS", help="Counts per photoelectron.")] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The report: .png, .pdf or .svg.  [default: CAL-report.png]"),
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="If the fit is doubtful, write only the report and exit with 3.")
    ] = False,
    *,
    choice: "Choice",
) -> None:
    """Fit a calibration to frames of random loadings, and write a one-page report.

    Given whole shots, it finds which of their images are alike, and writes one calibration for them all.
    Given --like and --layout and no frames, it writes the calibration of a new hologram.
    """
    from mikado.calibration import Calibration
    from mikado.files.frames import chosen_frames, read_frames
    from mikado.files.labels import read_labels
    from mikado.files.layout import read_layout
    from mikado.files.site_list import read_sites
    from mikado.fitting.layout.hologram import without_frames
    from mikado.fitting.pipeline import fit
    from mikado.fitting.report import write_report

    for_frames = dark, lattice, spacing, roi, sites, labels, names, gain, report
    report = report or output.with_name(f"{output.stem}-report.png")
    _check_outputs(output, report, [*(files or []), *(dark or [])])
    region = None if roi is None else parse_roi(roi)
    older = None if like is None else Calibration.load(like)
    traps = None if layout is None else read_layout(layout)
    if not files:
        other_options = any(each is not None for each in for_frames)
        _save_without_report(without_frames(older, traps, orientation, other_options), output, strict)
        return
    image_names = checked_names(names)
    frames = chosen_frames(
        files, _with_names(choice, image_names).named(image_names or (older.image_names if older else ()))
    )
    try:
        dark_frames = (
            read_frames(dark, key=dark_key, frame_axis=choice.frame_axis, frame_height=choice.frame_height)
            if dark
            else None
        )
    except FrameError as error:
        raise FrameError(str(error).replace("--key", "--dark-key")) from error
    listed = None if sites is None else read_sites(sites, sites_order)
    known = None if labels is None else read_labels(labels)
    with terminal_bar() as bar:
        task = bar.add_task("", total=1)
        fitted = fit(
            frames,
            dark=dark_frames,
            lattice=lattice,
            spacing=spacing,
            roi=region,
            sites=listed,
            like=older,
            gain=gain,
            labels=known,
            names=image_names,
            layout=traps,
            orientation=orientation,
            progress=lambda stage, share: bar.update(task, description=stage, completed=0.95 * share),
        )
        doubtful = bool(fitted.calibration.fit and fitted.calibration.fit.doubts)
        bar.update(task, description="Drawing the report")
        if strict and doubtful:
            write_report(fitted, report, output.name)
        else:
            # The calibration takes its place last, so that none is ever in use without its report.
            with replacing(output) as draft:
                draft.write_bytes(fitted.calibration.to_bytes())
                write_report(fitted, report, output.name)
    typer.echo(fitted.calibration)
    if strict and doubtful:
        print(f"mikado: the fit is doubtful, so {output} was not written. Look at {report}.", file=sys.stderr)
        raise typer.Exit(DOUBTFUL_STATUS)
    typer.echo(f"Wrote {output}. Look at {report} before you rely on it.")


def _save_without_report(calibration: "Calibration", output: Path, strict: bool) -> None:
    typer.echo(calibration)
    if strict and calibration.fit and calibration.fit.doubts:
        print(f"mikado: the calibration is doubtful, so {output} was not written.", file=sys.stderr)
        raise typer.Exit(DOUBTFUL_STATUS)
    calibration.save(output)
    typer.echo(f"Wrote {output}.")


def _with_names(choice: "Choice", names: tuple[str, ...]) -> "Choice":
    """A name for each image also says how many a shot has."""
    if not names:
        return choice
    if choice.images_per_shot not in (None, len(names)):
        raise MikadoError(
            f"--names gives {len(names)} of them, but --images-per-shot is {choice.images_per_shot}. "
            "Give a name for each image."
        )
    return replace(choice, images_per_shot=len(names))


def show(
    calibration: Annotated[Path, typer.Argument(metavar="CAL", help="A typed .toml or a fitted .npz.")],
    sites: Annotated[
        bool,
        typer.Option(
            "--sites", help="Print the sites instead, as CSV. To even out traps, use `mikado sites`."
        ),
    ] = False,
    image: Annotated[
        str | None, typer.Option(metavar="K", help="Of this image of the shot, by its number or name.")
    ] = None,
) -> None:
    """Print a summary of a calibration."""
    from mikado.calibration import Calibration

    loaded = Calibration.load(calibration)
    if image is not None:
        loaded = loaded.for_image(image)
    if not sites:
        typer.echo(loaded)
        return
    _print_sites(loaded)


def _print_sites(calibration: "Calibration") -> None:
    """The brightness is the detector's own, which the fit has pooled. `mikado sites` measures each alone."""
    from mikado.calibration.dead_traps import measured_brightness

    columns: list[tuple[str, Iterable[object]]] = [
        ("site", range(len(calibration.sites))),
        ("row", (f"{row:.3f}" for row in calibration.sites[:, 0])),
        ("column", (f"{column:.3f}" for column in calibration.sites[:, 1])),
        ("brightness", (f"{brightness:.5g}" for brightness in measured_brightness(calibration))),
    ]
    if calibration.kinds:
        columns.append(("kind", calibration.site_kinds))
    if layout := calibration.layout:
        unit = f" ({layout.unit})" if layout.unit else ""
        columns += [
            ("name", map(as_text, layout.names)),
            (f"x{unit}", layout.points[:, 0].tolist()),
            (f"y{unit}", layout.points[:, 1].tolist()),
        ]
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(title for title, _ in columns)
    table.writerows(zip(*(cells for _, cells in columns), strict=True))


def _check_outputs(output: Path, report: Path, inputs: list[str]) -> None:
    """Refuse now what would otherwise fail, or destroy frames, after the fit."""
    from mikado.calibration import Calibration

    if output.suffix.lower() != ".npz":
        raise MikadoError(f"cannot save a calibration as {output}. Give a name that ends in .npz.")
    if report.suffix.lower() not in _REPORT_SUFFIXES:
        raise MikadoError(
            f"cannot write a report as {report}. Give a name that ends in {', '.join(_REPORT_SUFFIXES)}."
        )
    for path in output, report:
        check_writable(path)
        if any(path.resolve() == Path(name).resolve() for name in inputs):
            raise MikadoError(f"{path} holds the frames. Give the output another name.")
    if output.exists():
        try:
            Calibration.load(output)
        except MikadoError:
            raise MikadoError(
                f"{output} exists and is not a calibration. Remove it, or give another name."
            ) from None


def parse_roi(text: str) -> tuple[slice, slice]:
    parts = re.fullmatch(r"\[?(\d{0,9}):(\d{0,9}),(\d{0,9}):(\d{0,9})\]?", "".join(text.split()))
    if not parts:
        raise MikadoError(
            f"--roi {text:.40} is not a region. Give rows, then columns, such as 0:118,400:680."
        )
    top, bottom, left, right = (int(part) if part else None for part in parts.groups())
    return slice(top, bottom), slice(left, right)
