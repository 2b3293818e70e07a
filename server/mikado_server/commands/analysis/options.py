"""What the commands that analyse results share: their options, opening the file, and telling the outcome."""

import json
import operator
import re
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from mikado.analysis.notation import numbers
from mikado.atomic import check_writable
from mikado.errors import MikadoError
from mikado_server.commands.progress import say

if TYPE_CHECKING:
    import xarray as xr

    from mikado.analysis import Report

Results = Annotated[
    list[Path],
    typer.Argument(
        metavar="RESULTS...",
        help="The output of `mikado detect`, an export or a recording. Several have to be of the same shots.",
    ),
]
Join = Annotated[
    Literal["images", "sites"] | None,
    typer.Option(help="Whether several files or cameras hold further images, or further sites."),
]
Parameters = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A table with a column `shot`, or the folder of labscript's files."),
]
Where = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="Only the shots with this value, or in LOW..HIGH."),
]
Camera = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Which one, where there are several. Repeat it to join them."),
]
Calibration = Annotated[
    list[str] | None,
    typer.Option(
        "--calibration", "-c", metavar="CAL", help="A file or an identity: picks or places the sites."
    ),
]
By = Annotated[list[str] | None, typer.Option(metavar="NAME", help="The parameter. Give it twice for two.")]
Bins = Annotated[int | None, typer.Option(metavar="N", help="Gather the first parameter in N bins.")]
Given = Annotated[
    str | None, typer.Option(metavar="EXPR", help='Count only where this holds, such as "image1 & image3".')
]
Groups = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="A line for each group, such as a pair, with its sites' numbers or names."
    ),
]
Accept = Annotated[list[str] | None, typer.Option(metavar="FLAG", help="Use the images with this flag too.")]
Sites = Annotated[
    str | None,
    typer.Option(
        "--sites",
        metavar="SITES",
        help="Only these: numbers, names or zones, such as 0,3,10-19 or q7,storage.",
    ),
]
Filled = Annotated[
    list[str] | None, typer.Option(metavar="IMAGE:SITES", help="Only the shots in which these were filled.")
]
Empty = Annotated[
    list[str] | None, typer.Option(metavar="IMAGE:SITES", help="Only the shots in which these were empty.")
]
Image = Annotated[
    str | None, typer.Option(metavar="K", help="Which image, by name or number. By default the last.")
]
Outputs = Annotated[
    list[Path] | None,
    typer.Option(
        "--output", "-o", metavar="FILE", help="Write .json, .csv, or a plot as .png, .pdf or .svg."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]


def images(text: str) -> list[int | str]:
    """Such as 1-3. Words, as in sorted-final, are handed on: only the data set knows what they mean."""
    parts = re.split(r"[,\s]+", text.strip())
    return [image for part in parts for image in ([part] if _has_a_name(part) else numbers(part))]


def _has_a_name(images: str) -> bool:
    return any(end.isidentifier() for end in images.split("-"))


def pairs(flag: str, texts: Sequence[str] | None, mark: str = "=") -> list[tuple[str, str]]:
    if wrong := [text for text in texts or () if mark not in text]:
        raise MikadoError(f"{flag} {wrong[0]!r:.60} lacks its {mark!r}. See --help.")
    return [
        (name.strip(), value.strip()) for name, _, value in (text.partition(mark) for text in texts or ())
    ]


def number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise MikadoError(f"{flag}: {text!r:.40} is not a number. Write it like 1.5e-3.") from None


def post_selection(
    data: "xr.Dataset", filled: Sequence[str] | None, empty: Sequence[str] | None
) -> dict[str, dict[int | str, list[int]]]:
    """The arguments `filled` and `empty`."""
    from mikado.analysis.data.labels import site_finder

    found: dict[str, dict[int | str, list[int]]] = {"filled": {}, "empty": {}}
    for name, texts in ("filled", filled), ("empty", empty):
        for listed, sites in pairs(f"--{name}", texts, ":"):
            for image in images(listed):
                found[name][image] = sorted({*found[name].get(image, ()), *site_finder(data).find(sites)})
    return found


def check_outputs(outputs: Sequence[Path], *inputs: Path | None) -> None:
    """Before the work, and so that no input is lost."""
    from mikado.analysis.report import checked_suffix

    for output in outputs:
        checked_suffix(output)
        check_output(output, *inputs)


def check_output(output: Path, *inputs: Path | None) -> None:
    if output.exists() and any(each and each.exists() and output.samefile(each) for each in inputs):
        raise MikadoError(f"{output} is one of the files to read. Give the output another name.")
    check_writable(output)


def open_shots(
    results: Sequence[Path],
    parameters: Path | None,
    where: Sequence[str] | None,
    camera: Sequence[str] | None,
    calibration: Sequence[str] | None,
    accept: Sequence[str] | None,
    join: Literal["images", "sites"] | None,
) -> "xr.Dataset":
    from mikado.analysis import open_results
    from mikado.analysis.data.choosing import shots_with

    data = open_results(
        results, parameters, camera=camera, calibration=calibration, accept=accept or (), join=join
    )
    # Each is looked up among all the shots, so that their order makes no difference.
    conditions = [shots_with(data, name, wanted) for name, wanted in pairs("--where", where)]
    if not conditions:
        return data
    chosen = reduce(operator.and_, conditions)
    if not chosen.any():
        raise MikadoError(f"no shot has {' and '.join(where or ())} at once. Leave out a --where.")
    return data.isel(shot=chosen)


def tell(report: "Report", outputs: Sequence[Path] | None, as_json: bool) -> None:
    for output in outputs or ():
        report.save(output)
    try:
        print(json.dumps(report.to_dict()) if as_json else report, flush=True)
    finally:  # also after `| head`
        for warning in report.warnings:
            say(warning)
