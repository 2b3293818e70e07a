"""Options of the commands that talk to a running service."""

from pathlib import Path
from typing import Annotated

import typer

FramesOption = Annotated[
    str, typer.Option("--frames", metavar="ENDPOINT", help="Where to publish frames for the service.")
]
ResultsOption = Annotated[
    str,
    typer.Option(
        "--results", metavar="ENDPOINT", envvar="MIKADO_RESULTS", help="The service's results socket."
    ),
]
ControlOption = Annotated[
    str,
    typer.Option(
        "--control", metavar="ENDPOINT", envvar="MIKADO_CONTROL", help="The service's control socket."
    ),
]
KeysOption = Annotated[
    Path | None,
    typer.Option(
        "--keys", metavar="FOLDER", envvar="MIKADO_KEYS", help="A folder made by `mikado keys add`."
    ),
]

NamesOption = Annotated[
    str | None,
    typer.Option("--names", metavar="A,B", help="The names of a shot's images, such as load,state,final."),
]

# `Detector`'s options. None leaves the choice to the configuration file, or to the detector.
StepsOption = Annotated[int | None, typer.Option("--steps", help="Steps of mikado.")]
ThresholdOption = Annotated[
    float | None, typer.Option("--threshold", help="Final threshold, as a share of an atom's brightness.")
]
EffortOption = Annotated[int | None, typer.Option("--effort", help="How hard the method `refined` searches.")]
ExactOption = Annotated[bool | None, typer.Option("--exact", help="Follow the paper's recipe to the letter.")]
TrackOption = Annotated[
    bool | None, typer.Option("--track/--no-track", help="Follow drift. [default: with fitted calibrations]")
]
