"""Which calibration reads which image, by the rules of the service."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from mikado import Calibration, MikadoError
from mikado.contract.images import image_number, number_or_name

Routes = dict[int | None, Calibration]
"""By image. That of None reads all the others, and gives the output its sites."""


def resolve(
    calibrations: Mapping[str, Calibration], routes: Sequence[Mapping[str, Any]], camera: str | None
) -> Routes:
    """The first calibration is the default. `camera` is the one that --key takes from a recording."""
    default = next(iter(calibrations))
    for route in routes:
        if route["calibration"] not in calibrations:
            raise MikadoError(f"a route names {route['calibration']!r}. Choose among {list(calibrations)}.")
    if unused := calibrations.keys() - {default, *(route["calibration"] for route in routes)}:
        name = min(unused)
        raise MikadoError(
            f"no route leads to the calibration {name!r}, so it would read no frame. Leave it out, give "
            f"--route IMAGE={name}, or calibrate on whole shots for one file that reads every image."
        )
    own = [each["calibration"] for each in routes if (each["camera"], each["image"]) == (camera, None)]
    names = calibrations[own[0] if own else default].image_names
    keyed = {_key(route, names, camera): route["calibration"] for route in routes}
    if len(keyed) < len(routes):
        raise MikadoError("two routes are for the same camera and image. Remove one.")

    # The most specific route wins: the camera's for that image, the camera's, the image's, the default.
    chosen = {None: default} | {image: name for (of, image), name in keyed.items() if of is None}
    if camera is not None and (camera, None) in keyed:
        chosen = {}
    chosen |= {image: name for (of, image), name in keyed.items() if of == camera}
    return {image: calibrations[name] for image, name in chosen.items()}


def _key(route: Mapping[str, Any], names: Sequence[str], camera: str | None) -> tuple[str | None, int | None]:
    """In `--route state=short`, the word may be a camera's name or an image's."""
    of, image = route["camera"], route["image"]
    if image is None and of not in (None, camera) and (of in names or isinstance(number_or_name(of), int)):
        of, image = None, of
    if of is not None and camera is None:
        raise MikadoError(
            f"a route is for {of!r}, which is not the name of an image. If it is a recording's camera, "
            "give --key with the camera to read."
        )
    return of, None if image is None else image_number(image, names)


def check_same_sites(routes: Routes) -> None:
    """One output has one list of sites, and a column has to be the same site in every row."""
    main = routes[None]
    for image, other in routes.items():
        alike = other.sites.shape == main.sites.shape and other.camera.shape == main.camera.shape
        if not (
            alike and np.array_equal(cKDTree(main.sites).query(other.sites)[1], np.arange(len(main.sites)))
        ):
            raise MikadoError(
                f"the calibration of image {image} has other sites or frames than the first, and one output "
                "holds one list of sites. Calibrate on whole shots or with --like, or detect each image by "
                "itself with --image."
            )
        if other.layout and main.layout and other.names != main.names:
            raise MikadoError(
                f"the calibration of image {image} gives the sites other names than the first. Give both the "
                "same layout."
            )
