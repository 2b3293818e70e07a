"""The kinds of image, put together as one calibration."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.calibration.shot import View
from mikado.fitting.findings import Code, Findings
from mikado.fitting.one_kind import Fitted
from mikado.fitting.shot import settings
from mikado.fitting.shot.images import Shots
from mikado.fitting.shot.odds import with_fixed_prior
from mikado.fitting.shot.single import with_doubt_if_mixed
from mikado.fitting.shot.sites import AllSites, Kind, for_sites
from mikado.model.geometry import SiteList
from mikado.model.numbering import grid_cells, numbering

_ABOUT_DARK_SITES: tuple[Code, ...] = "never_filled", "seldom_filled", "grid_gaps"
_ABOUT_AN_IMAGE = "Image"  # how `Shots.title` begins
_REPORTED_FRAMES = 200  # of each image


def joined(
    kinds: Sequence[Kind],
    sites: AllSites,
    failures: Mapping[int, str],
    shots: Shots,
    like: Calibration | None,
) -> Fitted:
    """One calibration from those of the kinds. An image with no frames keeps what `like` has for it."""
    if len(shots.images) == 1:
        kinds = [kinds[0]._replace(fitted=with_doubt_if_mixed(kinds[0].fitted))]
    older = dict(enumerate(like.image_kinds)) if like and like.images_differ else {}
    kept = {
        image: like.kinds_of_image[kind]
        for image, kind in older.items()
        if like and kind is not None and image not in shots.images
    }
    keeps_main = bool(older) and all(older.get(image) != 0 for image in shots.images)
    geometry, kinds = _numbered(kinds, sites, like, keeps_main)
    differ = len(kinds) > 1 or bool(kept)
    plains = [
        _at_all_sites(kind, kinds, geometry, differ and not _is_loading(kind, kinds, keeps_main))
        for kind in kinds
    ]

    by_image = kept | {
        image: plain for kind, plain in zip(kinds, plains, strict=True) for image in kind.images
    }
    main = like.kinds_of_image[0] if like and keeps_main else plains[0]
    whole = _findings(main, by_image, failures, shots).written_into(main) if main.fit else main
    count = max(len(older), len(shots.names), shots.images[-1] + 1)
    # Where all images are alike, those that were not among the frames are taken to be so too.
    otherwise = None if differ or failures else whole
    images = [whole if by_image.get(k) is main else by_image.get(k, otherwise) for k in range(count)]
    calibration = whole.with_images(images, shots.names if len(shots.names) == count else ())

    shown = {image: shots.some_of(image, _REPORTED_FRAMES) for kind in kinds for image in kind.images}
    return kinds[0].fitted._replace(
        calibration=calibration,
        numbers=kinds[0].numbers,
        by_image=shown,
        places=shots.places(kinds[0].images),
    )


def _numbered(
    kinds: Sequence[Kind], sites: AllSites, like: Calibration | None, keeps_main: bool
) -> tuple[dict[str, Any], Sequence[Kind]]:
    """The sections that list all sites, and the kinds with their numbers there."""
    main = kinds[0].calibration
    if like and keeps_main:
        return {"lattice": like.lattice, "site_list": like.site_list}, kinds
    if sites.in_order and np.array_equal(main.sites, sites.positions):
        return {"lattice": main.lattice, "site_list": main.site_list}, kinds
    cells = like.cells if like else grid_cells(sites.positions)
    order = np.arange(len(sites.positions)) if sites.in_order else numbering(sites.positions, cells)
    site_list = SiteList(positions=sites.positions[order], cells=None if cells is None else cells[order])
    new_number = np.argsort(order)
    renumbered = [kind._replace(numbers=new_number[kind.numbers]) for kind in kinds]
    return {"lattice": None, "site_list": site_list}, renumbered


def _is_loading(kind: Kind, kinds: Sequence[Kind], keeps_main: bool) -> bool:
    """Whether this is the main kind and the first image with atoms, which shows the loading, not a state."""
    first = min((each.images[0] for each in kinds if not each.calibration.is_background), default=None)
    return kind is kinds[0] and kind.images[0] == first and not keeps_main


def _at_all_sites(
    kind: Kind, kinds: Sequence[Kind], geometry: dict[str, Any], fixed_prior: bool
) -> Calibration:
    """The kind's plain calibration, with the shared list of sites and a view of its own ones."""
    own = with_fixed_prior(kind.calibration) if fixed_prior else kind.calibration.replace(view=None)
    if any(len(np.setdiff1d(other.lit, kind.lit)) for other in kinds):
        own = _without(_ABOUT_DARK_SITES, own)
    shared = geometry["lattice"] or geometry["site_list"]
    every, positions = np.arange(len(shared.positions)), shared.positions
    if np.array_equal(kind.numbers, every) and np.array_equal(own.sites, positions):
        return own.replace(**geometry)

    frame = np.s_[0 : own.camera.shape[0], 0 : own.camera.shape[1]]
    kind = kind._replace(fitted=kind.fitted._replace(calibration=own))
    plain = for_sites(kind, every, SiteList(positions=positions), frame).replace(**geometry)
    view = plain.view or View()
    if len(kind.numbers) < len(every) or not _lies_at(kind, positions):
        view = view.replace(sites=kind.numbers, positions=own.sites, cells=own.cells)
    return plain.replace(view=None if view == View() else view)


def _lies_at(kind: Kind, positions: Array) -> bool:
    """Whether the kind's atoms are where the shared list has their sites."""
    apart = np.hypot(*(kind.calibration.sites - positions[kind.numbers]).T)[kind.is_lit]
    return bool(np.square(apart).sum() <= len(apart) * (settings.OWN_PLACES * kind.calibration.psf.hwhm) ** 2)


def _without(codes: Sequence[Code], calibration: Calibration) -> Calibration:
    findings = Findings.of(calibration)
    findings.doubts = [each for each in findings.doubts if each[0] not in codes]
    findings.advice = [each for each in findings.advice if each[0] not in codes]
    return findings.written_into(calibration)


def _findings(
    main: Calibration, by_image: Mapping[int, Calibration], failures: Mapping[int, str], shots: Shots
) -> Findings:
    """The main kind's warnings and notes, and those of the others with their images' numbers in front."""
    own = Findings.of(main)
    # The main kind of an older calibration still carries the other images' warnings. Drop those.
    findings = Findings(
        [each for each in own.doubts if not each[1].startswith(_ABOUT_AN_IMAGE)],
        [each for each in own.advice if not each[1].startswith(_ABOUT_AN_IMAGE)],
        [each for each in own.notes if not each.startswith(_ABOUT_AN_IMAGE)],
    )
    for plain in {id(each): each for _, each in sorted(by_image.items())}.values():
        title = shots.title([image for image, each in by_image.items() if each is plain])
        if plain is not main:
            others = Findings.of(plain)
            findings.doubts += [(code, f"{title}: {text}") for code, text in others.doubts]
            findings.advice += [(code, f"{title}: {text}") for code, text in others.advice]
        if plain.is_background:
            findings.notes.append(
                f"{title}: no atoms were seen, so it is taken as a background. If it may hold dim ones, "
                "calibrate on shots in which it does."
            )
        elif (count := len(plain.shown_sites)) < len(plain.sites):
            findings.notes.append(
                f"{title}: only {count} of the {len(plain.sites)} sites are read. The rest always read empty."
            )
    for image, reason in sorted(failures.items()):
        text = f"{shots.title([image])} cannot be fitted, and its frames will be refused: {reason}"
        findings.doubts.append(("image_not_fitted", text))
    return findings
