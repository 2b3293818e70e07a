"""`mikado calibrations learn`, `report` and `activate`: a calibration from a service's own frames."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mikado.atomic import replacing
from mikado.contract.wire.endpoints import CONTROL_ENDPOINT
from mikado.errors import MikadoError
from mikado_server.commands.offline.calibrate import (
    DOUBTFUL_STATUS,
    LatticeOption,
    LayoutOption,
    OrientationOption,
    RoiOption,
    SpacingOption,
    parse_roi,
)
from mikado_server.commands.service.observe import show, show_calibrations
from mikado_server.commands.service_options import ControlOption, KeysOption, NamesOption

if TYPE_CHECKING:
    from mikado_client import Candidate

Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", metavar="CAL", help="Also write it to this new .npz, with CAL-report.png beside it."
    ),
]


def learn(
    output: Output = None,
    last: Annotated[int | None, typer.Option(metavar="N", min=1, help="Use only the last N frames.")] = None,
    camera: Annotated[str | None, typer.Option(help="Which camera, if there are several.")] = None,
    image: Annotated[
        str | None,
        typer.Option(metavar="K", help="Fit only this image: a name, or a number from 0. [default: all]"),
    ] = None,
    names: NamesOption = None,
    layout: LayoutOption = None,
    orientation: OrientationOption = None,
    lattice: LatticeOption = None,
    spacing: SpacingOption = None,
    roi: RoiOption = None,
    gain: Annotated[float | None, typer.Option(help="Counts per photoelectron, if known.")] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Even if one is in use. The sites are numbered anew.")
    ] = False,
    control: ControlOption = CONTROL_ENDPOINT,
    keys: KeysOption = None,
) -> None:
    """Fit a new calibration to the recent frames, and use it. A doubtful one is only shown: exit status 3."""
    from mikado_client import Control

    files, box = _new_files(output), None if roi is None else parse_roi(roi)
    with Control(control, keys=keys) as service:
        state = service.status()
        served = [route for route in state["routes"] if route["camera"] in (None, camera)]
        if served and not replace:
            raise MikadoError(
                f"calibration {served[0]['calibration']!r} is in use. `mikado calibrations refit` keeps its "
                "sites and their numbers, and `mikado calibrations layout FILE` takes a new hologram's. "
                "To find the sites anew, add --replace."
            )
        show("Fitting the recent frames. `mikado status` shows the progress.", error=True)
        try:
            candidate = service.learn(
                frames=last,
                camera=camera,
                image=image,
                names=names,
                lattice=lattice,
                spacing=spacing,
                roi=box,
                gain=gain,
                layout=layout,
                orientation=orientation,
            )
        except KeyboardInterrupt:
            show("The fit goes on, but will not be used. See `mikado calibrations report`.", error=True)
            raise
        _present(candidate, files)
        if candidate.warnings:
            show(f"mikado: the fit is doubtful, so it is not used. {_how_to_use(candidate)}", error=True)
            raise typer.Exit(DOUBTFUL_STATUS)
        state = service.activate(candidate)
    show("It is in use. Look at the report before you rely on it.")
    show_calibrations(state)


def report(output: Output = None, control: ControlOption = CONTROL_ENDPOINT, keys: KeysOption = None) -> None:
    """Show the last fit of `learn`, or of `mikado serve --learn`, with its warnings."""
    from mikado_client import Control

    files = _new_files(output)
    with Control(control, keys=keys) as service:
        candidate, state = service.candidate(), service.status()
    _present(candidate, files)
    used = any(each["identity"] == candidate.identity and each["active"] for each in state["calibrations"])
    show("It is in use." if used else f"It is not in use. {_how_to_use(candidate)}")


def activate(
    identity: Annotated[str, typer.Argument(help="As `learn` or `report` shows it. Its start is enough.")],
    force: Annotated[
        bool, typer.Option("--force", help="Even if it is doubtful, or does not fit the last frames.")
    ] = False,
    control: ControlOption = CONTROL_ENDPOINT,
    keys: KeysOption = None,
) -> None:
    """Use and save a fit that was left unused."""
    from mikado_client import Control

    with Control(control, keys=keys) as service:
        show_calibrations(service.activate(identity, force=force))


def _how_to_use(candidate: "Candidate") -> str:
    command = f"`mikado calibrations activate {candidate.identity}{' --force' * bool(candidate.warnings)}`"
    return f"If the report looks right to you, run {command}."


def _new_files(output: Path | None) -> list[Path]:
    """The calibration's and the report's. Called before the fit, so that a mistake costs no wait."""
    if output is None:
        return []
    if output.suffix.lower() != ".npz" or not output.parent.is_dir():
        raise MikadoError(f"cannot write {output}. Give a name that ends in .npz, in an existing folder.")
    files = [output, output.with_name(f"{output.stem}-report.png")]
    for path in files:
        if path.exists():
            raise MikadoError(f"{path} exists already. Give -o another name, or remove it.")
    return files


def _present(candidate: "Candidate", files: list[Path]) -> None:
    lines = [*candidate.summary.items(), *(("Note", note) for note in candidate.notes)]
    for title, line in lines + [("DOUBTFUL", warning) for warning in candidate.warnings]:
        show(f"{title:10}{line}")
    if files:
        for path, data in zip(_new_files(files[0]), (candidate.data, candidate.report), strict=True):
            with replacing(path) as scratch:
                scratch.write_bytes(data)
        show(f"Wrote {files[0]} and its report, {files[1]}.")
    elif candidate.report_file:
        show(f"{'Report':10}{candidate.report_file}")
