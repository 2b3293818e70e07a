"""`mikado outcomes`: a row for each shot, with its parameters and its outcome at each site."""

from pathlib import Path
from typing import Annotated

import typer

from mikado_server.commands.analysis import options
from mikado_server.commands.progress import say


def outcomes(
    results: options.Results,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The .csv or .h5 file to write.")
    ],
    state: Annotated[
        str,
        typer.Option(
            metavar="EXPR", help='The image in which an atom means 1, or an expression such as "~image2".'
        ),
    ],
    loaded: Annotated[
        str | None, typer.Option(metavar="EXPR", help="Where this fails, a site is `not loaded`.")
    ] = None,
    survived: Annotated[
        str | None, typer.Option(metavar="EXPR", help="Where this fails, its atom is `lost`.")
    ] = None,
    sites: options.Sites = None,
    parameters: options.Parameters = None,
    where: options.Where = None,
    camera: options.Camera = None,
    calibration: options.Calibration = None,
    accept: options.Accept = None,
    join: options.Join = None,
) -> None:
    """Write each shot's parameters, and its outcome at each site: 0, 1, lost or not loaded."""
    from mikado.analysis.outcomes import checked_suffix, save_outcomes

    checked_suffix(output)
    options.check_output(output, *results, parameters)
    data = options.open_shots(results, parameters, where, camera, calibration, accept, join)
    counts, warnings = save_outcomes(
        data, output, state, loaded=loaded, survived=survived, sites=sites or None
    )
    listing = ", ".join(f"{count:,} times {word}" for word, count in counts.items() if count)
    print(f"Wrote {data.sizes['shot']:,} shots to {output}: {listing}.")
    for warning in warnings:
        say(warning)
