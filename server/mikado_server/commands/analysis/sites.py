"""`mikado sites`: each site's loading, brightness and survival."""

from typing import Annotated

import typer

from mikado_server.commands.analysis import options


def sites(
    results: options.Results,
    images: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help="The image for loading and brightness, and a later one for survival. [default: 0,1]",
        ),
    ] = None,
    sites: options.Sites = None,
    parameters: options.Parameters = None,
    where: options.Where = None,
    camera: options.Camera = None,
    calibration: options.Calibration = None,
    accept: options.Accept = None,
    join: options.Join = None,
    output: options.Outputs = None,
    as_json: options.AsJson = False,
) -> None:
    """Give each site's loading, brightness and survival with intervals, as a table or a map."""
    from mikado.analysis import site_statistics

    options.check_outputs(output or (), *results, parameters)
    chosen = options.images(images) if images else None
    data = options.open_shots(results, parameters, where, camera, calibration, accept, join)
    options.tell(site_statistics(data, sites or None, images=chosen), output, as_json)
