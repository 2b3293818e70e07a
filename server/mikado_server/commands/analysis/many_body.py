"""`mikado bitstrings`, `mikado correlation` and `mikado profile`."""

from typing import Annotated

import typer

from mikado_server.commands.analysis import options


def bitstrings(
    results: options.Results,
    sites: options.Sites = None,
    image: options.Image = None,
    by: options.By = None,
    bins: options.Bins = None,
    groups: options.Groups = None,
    given: options.Given = None,
    filled: options.Filled = None,
    empty: options.Empty = None,
    parameters: options.Parameters = None,
    where: options.Where = None,
    camera: options.Camera = None,
    calibration: options.Calibration = None,
    accept: options.Accept = None,
    join: options.Join = None,
    output: options.Outputs = None,
    as_json: options.AsJson = False,
) -> None:
    """Count the patterns of atoms on some sites, or on each of some groups."""
    from mikado.analysis import bit_strings

    options.check_outputs(output or (), *results, parameters, groups)
    data = options.open_shots(results, parameters, where, camera, calibration, accept, join)
    selection = options.post_selection(data, filled, empty)
    report = bit_strings(
        data, sites or None, image=image, by=by or (), groups=groups, given=given, bins=bins, **selection
    )
    options.tell(report, output, as_json)


def correlation(
    results: options.Results,
    sites: options.Sites = None,
    image: options.Image = None,
    reach: Annotated[int, typer.Option(metavar="N", help="The largest step along each axis.")] = 5,
    filled: options.Filled = None,
    empty: options.Empty = None,
    parameters: options.Parameters = None,
    where: options.Where = None,
    camera: options.Camera = None,
    calibration: options.Calibration = None,
    accept: options.Accept = None,
    join: options.Join = None,
    output: options.Outputs = None,
    as_json: options.AsJson = False,
) -> None:
    """Give the connected density correlation against displacement."""
    from mikado import analysis

    options.check_outputs(output or (), *results, parameters)
    data = options.open_shots(results, parameters, where, camera, calibration, accept, join)
    selection = options.post_selection(data, filled, empty)
    options.tell(
        analysis.correlation(data, sites or None, image=image, reach=reach, **selection), output, as_json
    )


def profile(
    results: options.Results,
    image: options.Image = None,
    centre: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="ROW COLUMN", help="In pixels. By default the atoms' centroid."),
    ] = None,
    width: Annotated[float, typer.Option(help="Of each ring, in spacings of the sites.")] = 1.0,
    filled: options.Filled = None,
    empty: options.Empty = None,
    parameters: options.Parameters = None,
    where: options.Where = None,
    camera: options.Camera = None,
    calibration: options.Calibration = None,
    accept: options.Accept = None,
    join: options.Join = None,
    output: options.Outputs = None,
    as_json: options.AsJson = False,
) -> None:
    """Give a cloud's filling against the distance from its centre."""
    from mikado.analysis import radial_profile

    options.check_outputs(output or (), *results, parameters)
    data = options.open_shots(results, parameters, where, camera, calibration, accept, join)
    selection = options.post_selection(data, filled, empty)
    options.tell(radial_profile(data, image=image, centre=centre, width=width, **selection), output, as_json)
