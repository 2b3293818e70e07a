"""`mikado calibrations`, `mikado method` and `mikado resync`: changes to a running service."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mikado.contract.wire.endpoints import CONTROL_ENDPOINT
from mikado_server.commands.offline.calibrate import OrientationOption
from mikado_server.commands.service.learn import activate, learn, report
from mikado_server.commands.service.observe import method_line, show, show_calibrations
from mikado_server.commands.service_options import (
    ControlOption,
    EffortOption,
    ExactOption,
    KeysOption,
    StepsOption,
    ThresholdOption,
    TrackOption,
)

if TYPE_CHECKING:
    from mikado_client import Control

calibrations = typer.Typer(help="List, learn, load, switch and refit the calibrations of a running service.")

calibrations.command()(learn)
calibrations.command()(report)
calibrations.command()(activate)

Name = Annotated[str, typer.Argument(help="A name that `mikado calibrations list` shows.")]
NameOrDefault = Annotated[str | None, typer.Argument(help="A calibration's name. [default: the default one]")]
Force = Annotated[bool, typer.Option("--force", help="Even if it does not fit the recent frames.")]
Camera = Annotated[str | None, typer.Option(help="Only for this camera.")]


def _connect(control: str, keys: Path | None) -> "Control":
    from mikado_client import Control

    return Control(control, keys=keys)


@calibrations.command("list")
def list_(control: ControlOption = CONTROL_ENDPOINT, keys: KeysOption = None) -> None:
    """List the loaded calibrations."""
    with _connect(control, keys) as service:
        show_calibrations(service.status())


@calibrations.command()
def load(
    file: Annotated[Path, typer.Argument(help="A .toml or .npz on this computer.")],
    name: Annotated[
        str | None,
        typer.Option(help="Replace this one, or stand by under a new name. [default: the default one]"),
    ] = None,
    use: Annotated[bool, typer.Option("--use", help="With --name: make it the default too.")] = False,
    force: Force = False,
    control: ControlOption = CONTROL_ENDPOINT,
    keys: KeysOption = None,
) -> None:
    """Send a calibration to the service, which swaps it in between two frames."""
    with _connect(control, keys) as service:
        show_calibrations(service.load(file, name, use=use, force=force))


@calibrations.command()
def switch(
    name: Name,
    camera: Camera = None,
    image: Annotated[
        str | None, typer.Option(metavar="K", help="Only for this image: a name, or a number from 0.")
    ] = None,
    force: Force = False,
    control: ControlOption = CONTROL_ENDPOINT,
    keys: KeysOption = None,
) -> None:
    """Use a calibration that is loaded."""
    with _connect(control, keys) as service:
        show_calibrations(service.switch(name, camera=camera, image=image, force=force))


@calibrations.command()
def layout(
    file: Annotated[Path, typer.Argument(help="The new traps: a table with the columns name, x and y.")],
    name: Annotated[str | None, typer.Option(help="Only for this calibration. [default: all in use]")] = None,
    orientation: OrientationOption = None,
    anew: Annotated[
        bool, typer.Option("--anew", help="Start from the last fit, even if this layout has a cached one.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Even if its calibration is doubtful.")] = False,
    control: ControlOption = CONTROL_ENDPOINT,
    keys: KeysOption = None,
) -> None:
    """Read a new hologram's traps from the next shot on. It needs no frames: `refit` refines it later."""
    with _connect(control, keys) as service:
        show_calibrations(service.set_layout(file, name, orientation=orientation, anew=anew, force=force))


@calibrations.command()
def refit(
    name: NameOrDefault = None,
    last: Annotated[int | None, typer.Option(metavar="N", help="Use only the last N frames.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Even if the fit is doubtful.")] = False,
    control: ControlOption = CONTROL_ENDPOINT,
    keys: KeysOption = None,
) -> None:
    """Fit a calibration again to the recent frames. The sites keep their numbers."""
    with _connect(control, keys) as service:
        show_calibrations(service.refit(name, frames=last, force=force))


@calibrations.command()
def save(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The .npz to write.")],
    name: NameOrDefault = None,
    control: ControlOption = CONTROL_ENDPOINT,
    keys: KeysOption = None,
) -> None:
    """Write one of the service's calibrations to a file, as after a refit."""
    from mikado import Calibration

    with _connect(control, keys) as service:
        calibration = Calibration.from_bytes(service.fetch(name))
    calibration.save(output)
    show(f"Saved {calibration.identity} as {output}.")


@calibrations.command()
def remove(name: Name, control: ControlOption = CONTROL_ENDPOINT, keys: KeysOption = None) -> None:
    """Unload a calibration that is not in use."""
    with _connect(control, keys) as service:
        show_calibrations(service.remove(name))


def method(
    name: Annotated[str, typer.Argument(help="mikado, refined, prior, posterior, deconvolution or binning.")],
    steps: StepsOption = None,
    threshold: ThresholdOption = None,
    effort: EffortOption = None,
    exact: ExactOption = None,
    track: TrackOption = None,
    control: ControlOption = CONTROL_ENDPOINT,
    keys: KeysOption = None,
) -> None:
    """Change a running service's method. Options that are left out go back to their defaults."""
    with _connect(control, keys) as service:
        state = service.set_method(
            name, steps=steps, threshold=threshold, effort=effort, exact=exact, track=track
        )
    show(f"The method is now {method_line(state)}.")


def resync(
    shot: Annotated[
        str | None, typer.Option(help="The next shot's label. A number is counted on from.")
    ] = None,
    camera: Camera = None,
    control: ControlOption = CONTROL_ENDPOINT,
    keys: KeysOption = None,
) -> None:
    """Tell a service that counts images that the next frame starts a shot."""
    label = int(shot) if shot and re.fullmatch(r"0|-?[1-9][0-9]{0,17}", shot) else shot
    with _connect(control, keys) as service:
        service.resync(label, camera=camera)
    show(f"The next frame is image 0 of {'a new shot' if label is None else f'shot {label!r}'}.")
