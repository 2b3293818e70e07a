"""One data set from several of the same shots: files of different images, or different cameras."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mikado.analysis.data import geometry
from mikado.analysis.data.images import background_images, fixed_prior_images, image_coordinates, image_names
from mikado.analysis.data.labels import SITE_NAME, X, Y, label_names, site_texts
from mikado.analysis.data.lazy import Joined, Piece
from mikado.analysis.data.parameters import first_disagreement, merged_values
from mikado.analysis.data.shots import MISSING, OK, STATUSES
from mikado.analysis.data.sources.results import QUANTITIES
from mikado.arrays import Array
from mikado.errors import MikadoError

Join = Literal["images", "sites"]

_NOT_PARAMETERS = "scan", "file", "published"  # the first part that has a shot gives these


class _Places(NamedTuple):
    """Where a part's shots, images and sites are in the whole."""

    shots: Array
    images: Array
    sites: Array


def joined(parts: Mapping[str, xr.Dataset], join: Join | None) -> xr.Dataset:
    """`parts` are by the name of their file or camera. The values at the sites stay on disk."""
    labels, shots = _matched_shots(parts)
    numbers, warnings = _image_numbers(parts, join)
    images = np.unique(np.concatenate(numbers))
    sites, site_coordinates, about_sites = _side_by_side(parts) if join == "sites" else _same_sites(parts)
    places = [
        _Places(*each)
        for each in zip(shots, [np.searchsorted(images, n) for n in numbers], sites, strict=True)
    ]
    shape = len(labels), len(images), len(site_coordinates["site"][1])
    datasets = list(parts.values())

    variables: dict[str, Any] = {}
    for name in QUANTITIES:
        if all(name in part for part in datasets):
            pieces = [Piece(part.variables[name], *at) for part, at in zip(datasets, places, strict=True)]
            variables[name] = Joined(pieces, shape).variable()
    pieces = [Piece(part.variables["atoms"], *at) for part, at in zip(datasets, places, strict=True)]
    variables["atoms"] = Joined(pieces, shape[:2]).variable()
    variables |= (_of_several_cameras if join == "sites" else _of_each_image)(datasets, places, shape[:2])

    parameters = list(dict.fromkeys(name for part in datasets for name in part.attrs["parameters"]))
    by_shot = {
        name: _by_shot(name, parts, shots, labels) for name in dict.fromkeys([*parameters, *_NOT_PARAMETERS])
    }
    along_images, about_names = _image_coordinates(datasets, numbers, images)
    if "scan" not in parameters:  # the shots that a part lacks have made floats of the count
        by_shot["scan"] = np.asarray(by_shot["scan"], np.int32)
    coordinates = {
        "shot": labels,
        **along_images,
        **site_coordinates,
        **{
            name: xr.Variable("shot", each, fastpath=True)
            for name, each in by_shot.items()
            if each is not None
        },
    }
    if "shift" in variables:
        coordinates["axis"] = ["row", "column"]
    own = [f"{name}: {warning}" for name, part in parts.items() for warning in part.attrs["warnings"]]
    attributes: dict[str, Any] = {
        "source": ", ".join(parts),
        "parameters": parameters,
        "warnings": own + warnings + about_names + about_sites,
    }
    attributes |= {f"images_{name}": int((variables["status"].values == name).sum()) for name in STATUSES}
    return xr.Dataset(variables, coordinates, attributes)


def _matched_shots(parts: Mapping[str, xr.Dataset]) -> tuple[pd.Index, list[Array]]:
    """All the shots' labels, and where each part's are among them."""
    labels = {name: part.indexes["shot"] for name, part in parts.items()}
    first_name, first = next(iter(labels.items()))
    for name, own in labels.items():
        if own.hasnans:
            raise MikadoError(
                f"{name} has results without a shot, which cannot be matched. Label every frame."
            )
    if all(own.equals(first) for own in labels.values()):
        return first, [np.arange(len(first))] * len(parts)
    for name, own in labels.items():
        if not own.is_unique:
            raise MikadoError(
                f"{name} holds shot {own[own.duplicated()][0]} more than once, and the results do not "
                "list the same shots, so they cannot be matched. Give every shot a label of its own."
            )
        if not own.isin(first).any():
            raise MikadoError(
                f"{name} and {first_name} have no shot in common: they start with {own[0]} and {first[0]}. "
                "Only results of the same shots can be joined."
            )
        if "file" in parts[name].coords and own.dtype.kind == "i":
            sizes = " and ".join(f"{len(each):,}" for each in labels.values())
            raise MikadoError(
                f"the results have {sizes} shots, and not the same ones. `mikado detect` has only counted "
                f"those of {name}, so a lost frame would pair the wrong shots. Detect the same shots in each."
            )
    whole = first.append(list(labels.values())[1:]).unique()
    if all(own.is_monotonic_increasing and own.dtype.kind == "i" for own in labels.values()):
        whole = whole.sort_values()
    return whole, [whole.get_indexer(own) for own in labels.values()]


def _image_numbers(parts: Mapping[str, xr.Dataset], join: Join | None) -> tuple[list[Array], list[str]]:
    """Each part's images as the whole numbers them, and what the user should know of that."""
    if join not in (None, "images", "sites"):
        raise MikadoError(f"cannot join by {join!r:.40}. Give images or sites.")
    numbers = [part["image"].to_numpy() for part in parts.values()]
    shared = pd.Index(np.concatenate(numbers))
    if join == "sites" or shared.is_unique:
        return numbers, []
    if join is None:
        raise MikadoError(
            f"more than one of {', '.join(parts):.300} has an image {shared[shared.duplicated()][0]}. Give "
            "--join images if they are further images of the same sites, or --join sites if they show other "
            "sites. For further shots, give all the frames to one `mikado detect`."
        )
    numbers = _numbered_on([len(each) for each in numbers])
    return numbers, [_says_where("images", parts, numbers)]


def _image_coordinates(
    parts: list[xr.Dataset], numbers: list[Array], images: Array
) -> tuple[dict[str, Any], list[str]]:
    """An image is a background, or has a fixed prior, only if that is so in every part that takes it."""
    names: list[tuple[int, str]] = []
    backgrounds, fixed_priors = set(images.tolist()), set(images.tolist())
    for part, renumbered in zip(parts, numbers, strict=True):
        in_whole = dict(zip(part["image"].values.tolist(), renumbered.tolist(), strict=True))
        names += [(in_whole[image], name) for image, name in image_names(part).items()]
        backgrounds -= {in_whole[image] for image in in_whole.keys() - background_images(part)}
        fixed_priors -= {in_whole[image] for image in in_whole.keys() - fixed_prior_images(part)}
    return image_coordinates(images, names, backgrounds, fixed_priors)


def _numbered_on(counts: list[int]) -> list[Array]:
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])


def _says_where(what: str, parts: Mapping[str, xr.Dataset], numbers: list[Array]) -> str:
    spans = [str(each[0]) if len(each) == 1 else f"{each[0]}-{each[-1]}" for each in numbers]
    listing = ", ".join(f"{span} in {name}" for span, name in zip(spans, parts, strict=True))
    return f"the {what} are numbered {listing}."


def _same_sites(parts: Mapping[str, xr.Dataset]) -> tuple[list[Array], dict[str, Any], list[str]]:
    """Each part's sites as the first numbers them, that one's coordinates, and warnings."""
    first_name, first = next(iter(parts.items()))
    places = []
    for name, part in parts.items():
        order = geometry.matching(geometry.positions(part), geometry.positions(first))
        unplaced = "row" not in part.coords or "row" not in first.coords
        if unplaced and geometry.calibrations_of(part) == geometry.calibrations_of(first) != []:
            order = np.arange(first.sizes["site"])
        if order is None:
            raise MikadoError(
                f"the sites of {name} are not known to be those of {first_name}. Give a CSV file its "
                "calibration with -c. If the sites differ, or lie elsewhere on another camera, give --join "
                "sites, and pair them with --groups."
            )
        names, first_names = (site_texts(each, SITE_NAME) for each in (part, first))
        if names and first_names and names != [first_names[place] for place in order]:
            raise MikadoError(
                f"{name} and {first_name} give the same sites different names, so they are of different "
                "layouts. Detect both with one layout."
            )
        places.append(order)
    along_sites = {str(n): each for n, each in first.coords.items() if each.dims == ("site",)}
    return places, {n: ("site", each.values, each.attrs) for n, each in along_sites.items()}, []


def _side_by_side(parts: Mapping[str, xr.Dataset]) -> tuple[list[Array], dict[str, Any], list[str]]:
    """The same for sites that are numbered on. Pixels of different cameras make no common map."""
    counts = [part.sizes["site"] for part in parts.values()]
    places = _numbered_on(counts)
    coordinates = {
        "site": ("site", np.concatenate(places)),
        "site_source": ("site", np.repeat(np.array(list(parts), object), counts)),
    }
    for name in dict.fromkeys(name for part in parts.values() for name in label_names(part)):
        absent = np.array([np.nan]) if name in (X, Y) else np.array([""], object)
        pieces = [
            part[name].values if name in label_names(part) else absent.repeat(part.sizes["site"])
            for part in parts.values()
        ]
        coordinates[name] = "site", np.concatenate(pieces)
    return places, coordinates, [_says_where("sites", parts, places)]


def _of_each_image(parts: list[xr.Dataset], places: list[_Places], shape: tuple[int, int]) -> dict[str, Any]:
    """What the detector says of a whole frame, where each image comes from one part."""
    absent = {
        "status": MISSING,
        "flags": "",
        "calibration": "",
        "threshold": np.nan,
        "misfit": np.nan,
        "shift": np.nan,
    }
    variables = {}
    for name, filler in absent.items():
        model = parts[0].variables[name]
        whole = np.full((*shape, *model.shape[2:]), filler, model.dtype)
        for part, at in zip(parts, places, strict=True):
            whole[np.ix_(at.shots, at.images)] = part.variables[name].values
        variables[name] = xr.Variable(model.dims, whole, fastpath=True)
    return variables


def _of_several_cameras(
    parts: list[xr.Dataset], places: list[_Places], shape: tuple[int, int]
) -> dict[str, Any]:
    """An image is ok only if it is in every part that takes it. Flags and calibrations are all listed."""
    status, texts = (
        np.full(shape, OK, object),
        {name: np.full(shape, "", object) for name in ("flags", "calibration")},
    )
    for part, at in zip(parts, places, strict=True):
        own = np.full((shape[0], len(at.images)), MISSING, object)
        own[at.shots] = part["status"].values
        status[:, at.images] = np.where(status[:, at.images] == OK, own, status[:, at.images])
        for name, whole in texts.items():
            cells = np.ix_(at.shots, at.images)
            whole[cells] = _listed_together(whole[cells], part[name].values)
    return {
        name: xr.Variable(("shot", "image"), each, fastpath=True)
        for name, each in (texts | {"status": status}).items()
    }


def _listed_together(first: Array, second: Array) -> Array:
    """The words of both. Each distinct text is held once."""
    (codes, texts), (other_codes, others) = pd.factorize(first.ravel()), pd.factorize(second.ravel())
    both = [[" ".join(dict.fromkeys(f"{text} {other}".split())) for other in others] for text in texts]
    return np.asarray(np.array(both, object)[codes, other_codes].reshape(first.shape))


def _by_shot(
    name: str, parts: Mapping[str, xr.Dataset], shots: list[Array], labels: pd.Index
) -> Array | None:
    """A parameter or the like, from all the parts that have it."""
    whole = None
    for (source, part), places in zip(parts.items(), shots, strict=True):
        if name not in part.coords:
            continue
        own = pd.Series(part[name].values, places, part[name].dtype).reindex(range(len(labels))).to_numpy()
        if whole is None:
            whole = own
        elif name not in part.attrs["parameters"]:
            whole = np.where(pd.isna(whole), own, whole)
        elif (shot := first_disagreement(whole, own)) is None:
            whole = merged_values(whole, own)
        else:
            raise MikadoError(
                f"shot {labels[shot]} has {name} = {own[shot]} in {source}, but {whole[shot]} in the results "
                "before it. Check that they are of the same run."
            )
    return whole
