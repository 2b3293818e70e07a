"""Sites that are given, by the lab's list or an older calibration: find where they lie now."""

import numpy as np
from scipy import ndimage, signal
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.outline import fades_out
from mikado.fitting.start.lattice_search import locate, sharpenings
from mikado.model.lattice import affine_fit, on_lattice, reduced, site_spacing


def onto_spots(sites: Array, spots: Array, hwhm: float) -> tuple[Array, Array] | None:
    """The sites moved onto the spots, and the spots that are left over. None if the patterns differ."""
    spacing, tree = min(site_spacing(sites), settings.WIDEST_MATCH * hwhm), cKDTree(sites)
    tolerance = min(settings.MATCH_TOLERANCE * spacing, 2 * hwhm + 1)
    # Shifts to try: none, those that bring a few spots onto a site nearby, and the one between the centres.
    some, centres = spots[:: 1 + len(spots) // 6], spots.mean(0) - sites.mean(0)
    trials = [np.zeros((1, 2))]
    for guess in np.zeros(2), centres:
        nearest = tree.query(some - guess, min(len(sites), 9))[1].reshape(len(some), -1)
        trials.append((some[:, None] - sites[nearest]).reshape(-1, 2))

    def matched(shift: Array) -> tuple[int, Array]:
        moved = sites + shift
        for _ in range(4):
            distances, partners = cKDTree(moved).query(spots, distance_upper_bound=tolerance)
            close = np.isfinite(distances)
            if not close.any():
                return 0, moved
            pairs, misses = moved[partners[close]], spots[close] - moved[partners[close]]
            centre, moved = pairs.mean(0), moved + misses.mean(0)
            if close.sum() > settings.SITES_FOR_A_PATTERN:
                spread = (pairs - centre).T @ (pairs - centre) + (2 * spacing) ** 2 * np.eye(2)
                moved = moved + (moved - centre) @ np.linalg.solve(spread, (pairs - centre).T @ misses)
        distances, partners = cKDTree(moved).query(spots)
        return len(set(partners[distances < settings.WELL_MATCHED * tolerance])), moved

    shifts = np.concatenate(trials)
    shifts = shifts[np.sort(np.unique(np.rint(shifts / tolerance), axis=0, return_index=True)[1])]
    outcomes = sorted(map(matched, shifts), key=lambda outcome: np.hypot(*(outcome[1] - sites).mean(0)))
    most = max(count for count, _ in outcomes)
    # A grid also matches when moved by one step. Keep the smallest shift unless another is clearly better.
    slack = 0 if most == len(spots) else max(1, settings.BETTER_MATCH * np.sqrt(most))
    count, moved = next(outcome for outcome in outcomes if outcome[0] >= most - slack)
    if count < settings.SPOTS_MATCHED * min(len(spots), len(sites)):
        return None
    distances, partners = cKDTree(moved).query(spots)
    close = distances < tolerance
    moved[partners[close][::-1]] = spots[close][::-1]
    return moved, spots[~close]


def onto_light(sites: Array, image: Array, hwhm: float) -> Array:
    """The sites moved by less than half a spacing, to where the image is brightest."""
    sharp = ndimage.gaussian_filter(image, 0.7 * hwhm) - ndimage.gaussian_filter(image, 2 * hwhm)
    furthest = min(settings.SEARCHED_SHIFT * site_spacing(sites), settings.SEARCHED_WIDTHS * hwhm)
    steps = np.linspace(-1, 1, 21) * furthest
    shifts = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    places = sites[:: 1 + len(sites) // 500] + shifts[:, None]
    light = ndimage.map_coordinates(sharp, np.moveaxis(places, -1, 0), order=1).sum(1)
    return np.asarray(sites + shifts[light.argmax()])


def onto_lattice(
    sites: Array, cells: Array, filling: Array, moving: Array, mean: Array, hwhm: float
) -> tuple[Array, Array]:
    """The sites moved onto the lattice in the images, and each frame's shift from there."""
    old = affine_fit(cells, sites)
    short = reduced(old[:2])
    reciprocal, point, shifts = locate(moving, np.linalg.inv(short).T, sharpenings(hwhm)[::2])
    new = np.linalg.inv(reciprocal).T
    exact = on_lattice(cells, old)
    middle = exact[np.hypot(*(exact - np.average(exact, 0, filling + 1e-3)).T).argmin()]
    anchor = point + np.rint((middle - point) @ np.linalg.inv(new)) @ new
    moved = anchor + (sites - middle) @ np.linalg.solve(short, new)
    if fades_out(sites, filling + 1e-9):
        return moved, shifts
    # An array with edges shows whether it has moved by whole steps as well.
    steps = (np.indices((7, 7)).reshape(2, -1).T - 3) @ new
    outline = np.zeros(mean.shape)
    places = np.rint(moved).astype(int)
    inside = ((places >= 0) & (places < mean.shape)).all(1)
    np.add.at(outline, tuple(places[inside].T), 1)
    blur = max(hwhm, settings.OUTLINE_BLUR * np.hypot(*new.T).max())
    outline, mean = (ndimage.gaussian_filter(image, blur) for image in (outline, mean))
    overlap = signal.fftconvolve(mean - np.quantile(mean, settings.DARKEST_PIXELS), outline[::-1, ::-1])
    fits = ndimage.map_coordinates(overlap, (steps + np.array(mean.shape) - 1).T, order=1)
    step = steps[fits.argmax()]
    likeness = np.corrcoef(ndimage.shift(outline, step, order=1).ravel(), mean.ravel())[0, 1]
    clear = likeness > settings.CLEAR_OUTLINE
    fitting = ((moved + step > -0.5) & (moved + step < np.array(mean.shape) - 0.5)).all()
    return moved + step * (clear and fitting), shifts
