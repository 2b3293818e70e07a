"""`mikado fidelity`: error rates, loss and hopping from repeated images."""

from typing import Annotated

import typer

from mikado.contract.result import AMBIGUOUS_SHIFT
from mikado_server.commands.analysis import options


def fidelity(
    results: options.Results,
    images: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="The images of the same atoms, such as 1-3 or 0,2,4. By default all."
        ),
    ] = None,
    hopping: Annotated[
        bool | None,
        typer.Option(help="Whether atoms can arrive on empty sites. By default, if that is seen."),
    ] = None,
    parameters: options.Parameters = None,
    where: options.Where = None,
    camera: options.Camera = None,
    calibration: options.Calibration = None,
    accept: options.Accept = None,
    join: options.Join = None,
    output: options.Outputs = None,
    as_json: options.AsJson = False,
) -> None:
    """Measure each image's error rates, the loss and hopping, on repeated images of the same atoms."""
    from mikado import analysis

    options.check_outputs(output or (), *results, parameters)
    chosen = options.images(images) if images else None
    data = options.open_shots(results, parameters, where, camera, calibration, accept, join)
    if data.attrs["images_distrusted"] and "i" in data.coords:
        # On a grid the images are registered on each other, so the sites' own numbers do not matter.
        accept = [*(accept or ()), AMBIGUOUS_SHIFT]
        data = options.open_shots(results, parameters, where, camera, calibration, accept, join)
    options.tell(analysis.fidelity(data, chosen, hopping=hopping), output, as_json)
