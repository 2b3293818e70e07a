"""`mikado export`: from the service's recording to CSV or HDF5."""

import math
import sys
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import typer

from mikado.errors import MikadoError
from mikado_server.commands.progress import progress_bar, say

_HDF5 = ".h5", ".hdf5"


def export(
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A file of `mikado serve --record`.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The .csv or .h5 file to write.")],
    values: Annotated[
        Literal["occupied", "occupation", "brightness", "probability"],
        typer.Option(help="What a CSV file gives for each site. HDF5 holds them all."),
    ] = "occupied",
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="From this local time on, such as 2026-03-01T14:30.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Up to this local time.")] = None,
    calibrations: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Also save each calibration there, as IDENTITY.npz.")
    ] = None,
) -> None:
    """Write a recording's results to CSV or HDF5, also while the service runs."""
    from mikado.atomic import replacing
    from mikado.recording import RecordedResult, Recording
    from mikado.recording.export import write_csv, write_hdf5
    from mikado.recording.holograms import calibrations_in, holograms_in
    from mikado.recording.site_labels import write_site_list

    suffix = output.suffix.lower()
    if suffix not in (".csv", *_HDF5):
        raise MikadoError(f"cannot export to {output}. Give a name that ends in .csv or .h5.")
    if output.resolve() == recording.resolve():
        raise MikadoError(f"{output} is the recording itself. Give another name.")
    start, end = _seconds("--since", since, -math.inf), _seconds("--until", until, math.inf)
    if start >= end:
        raise MikadoError(f"--since {since} is not before --until {until}. A date alone means its midnight.")
    with Recording(recording) as source, replacing(output) as scratch, progress_bar() as show:

        def counted() -> Iterator[RecordedResult]:
            total = None if since or until else len(source)
            for done, result in enumerate(source.results(start, end)):
                if done % 100 == 0:
                    show("Exporting", done, total)
                yield result

        if calibrations:  # first, since it is quick and may fail
            _make_folder(calibrations)
            for calibration in calibrations_in(source):
                calibration.save(calibrations / f"{calibration.identity}.npz")
        site_list, holograms = None, len(set(holograms_in(source).values()))
        if suffix in _HDF5:
            count = write_hdf5(source, counted(), scratch)
        else:
            count = write_csv(source, counted(), scratch, values)
            site_list = write_site_list(output, calibrations_in(source))
        dropped, _ = source.dropped()
    print(f"Wrote {count:,} results to {output}.")
    if site_list:
        print(f"Wrote the sites' names and coordinates to {site_list}.")
    if site_list and holograms > 1:
        say(
            f"the recording holds {holograms} layouts, so a site's column is not the same trap in every row. "
            f"Tell the rows apart by `calibration`, as {site_list} does."
        )
    if dropped:
        print(
            f"mikado: the recording lacks {dropped:,} results that the disk did not take. "
            "Jumps in the column `sequence` show where, unless they were a run's last.",
            file=sys.stderr,
        )


def _seconds(flag: str, text: str | None, default: float) -> float:
    try:
        return default if text is None else datetime.fromisoformat(text.strip()).timestamp()
    except (ValueError, OverflowError, OSError):
        raise MikadoError(f"{flag} {text!r} is not a time. Write 2026-03-01 or 2026-03-01T14:30.") from None


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as cause:
        raise MikadoError(f"cannot make the folder {folder}: {cause.strerror}. Choose another.") from cause
