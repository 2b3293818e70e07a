"""The fit's one objective: its pixels' costs, the updates that raise it, and the sites that it prefers."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import integrate
from scipy.spatial import cKDTree

from fit_scenes import converged, no_tick, scene_of
from lab_frames import Lab, grid
from mikado import Calibration, Simulator
from mikado.fitting import deviance, moves, rounds
from mikado.fitting.moves import Move
from mikado.fitting.parts import select_parts
from mikado.fitting.posterior import log_posterior
from mikado.fitting.selection import advantage, pruned, select_sites
from mikado.fitting.settings import OUTLIER
from mikado.fitting.shape import Spline, gaussian_psf
from mikado.fitting.start.first import Guess
from mikado.model.occupation import Occupation

LABS = {
    "resolved": Lab(grid(3, 3, 7, 5), hwhm=1.3, brightness=100, margin=8.3),
    "crowded": Lab(grid(3, 4, 3, 5), hwhm=1.7, brightness=400, margin=8.3),
}
EVERY_PART = {
    "camera": {"shape": [38, 40], "offset": 100.0, "gain": 4.0, "read_noise": 1.0, "row_noise": 1.5},
    "lattice": {"origin": [8.2, 8.4], "vectors": [[7.1, 0.2], [-0.2, 7.1]], "shape": [4, 4]},
    "psf": {"kind": "gaussian", "hwhm": 1.2},
    "signal": {"brightness": 300.0, "spread": 0.08, "background": 0.2, "flicker": 0.12},
    "pixels": {
        "origin": [0, 0],
        "shape": [38, 40],
        "scatter": 15 * np.exp2(-np.square((np.indices((38, 40)) - 14) / 6).sum(0)),
    },
}


@cache
def plain_fit(name, seed):
    lab = LABS[name]
    return converged(lab.shots(80, seed)[0], lab.sites, lab.hwhm)


@cache
def fit_with_every_part():
    """Of frames that jump, flicker, and have a patch of scattered light and row noise."""
    truth = Calibration.from_dict(EVERY_PART)
    camera = Simulator(truth, filling=0.6, jitter=0.2)
    frames = np.array([camera.frame().pixels for _ in range(80)])
    return select_parts(converged(frames, truth.sites, truth.psf.hwhm), no_tick)


# Each of these spoils one part of a hypothesis.


def flip_labels(fit, rng):
    flipped = rng.random(fit.hidden.atoms.shape) < 0.05
    atoms = np.where(flipped, ~fit.hidden.filled, fit.hidden.atoms).astype(np.uint8)
    amplitudes = np.where(flipped, atoms, fit.hidden.amplitudes).astype(np.float32)
    return fit.but(hidden=fit.hidden.but(atoms=atoms, amplitudes=amplitudes))


def raise_baseline(fit, rng):
    return fit.with_baseline(fit.baseline + rng.uniform(0.3, 0.6) * np.sqrt(np.median(fit.variance)))


def change_brightness(fit, rng):
    return fit.with_brightness(fit.brightness * np.exp(rng.normal(0, 0.15, len(fit.sites))))


def move_sites(fit, rng):
    return fit.with_sites(fit.sites + rng.normal(0, 0.2, fit.sites.shape))


def widen_psf(fit, rng):
    spline = Spline.of(fit.model.psf)
    values = spline.values_of(fit.model.psf)
    return fit.with_model(psf=spline.to_psf(values + rng.uniform(0.08, 0.15) * spline.widening(values)))


def jolt_frames(fit, rng):
    shifts = fit.hidden.shifts + rng.normal(0, 0.15, fit.hidden.shifts.shape)
    return fit.but(hidden=fit.hidden.but(shifts=shifts))


def change_levels(fit, rng):
    return fit.but(hidden=fit.hidden.but(levels=fit.hidden.levels * rng.lognormal(0, 0.1, len(fit.counts))))


def dim_scatter(fit, rng):
    return fit.with_baseline(fit.baseline, rng.uniform(0.3, 0.6) * fit.scatter)


def shrink_offsets(fit, rng):
    offsets = {name: each * np.float32(rng.uniform(0.3, 0.6)) for name, each in fit.hidden.offsets.items()}
    return fit.but(hidden=fit.hidden.but(offsets=offsets))


def widen_spread(fit, rng):
    return fit.with_signal(spread=rng.uniform(2, 3) * fit.model.signal.spread)


def expect_pairs(fit, rng):
    pairs = rng.uniform(0.3, 0.6)
    return fit.with_model(occupation=Occupation(chances=np.array([1 - pairs, pairs])))


SPOILERS = {
    rounds.update_crowded_labels: flip_labels,
    rounds.update_labels: flip_labels,
    rounds.update_baseline: raise_baseline,
    rounds.update_brightness: change_brightness,
    rounds.update_positions: move_sites,
    rounds.update_psf: widen_psf,
    rounds.update_shifts: jolt_frames,
    rounds.update_levels: change_levels,
    rounds.update_scatter: dim_scatter,
    rounds.update_offsets: shrink_offsets,
    rounds.update_spread: widen_spread,
    rounds.update_occupation: expect_pairs,
}


def afresh(fit):
    """The objective of a copy, so that an update which changes a hypothesis in place is seen too."""
    return log_posterior(replace(fit))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scene", [*LABS, "every part"])
def test_no_update_lowers_the_objective(scene, seed):
    fit, rng = plain_fit(scene, seed) if scene in LABS else fit_with_every_part(), np.random.default_rng(seed)
    for spoil in dict.fromkeys(SPOILERS.values()):
        fit = spoil(fit, rng)
    first = nats = afresh(fit)
    for update in 3 * rounds.OF_ALL:
        before, fit = fit, update(fit)
        assert afresh(before) == nats, f"{update.__name__} changed the hypothesis that it was given"
        nats = afresh(fit)
        assert nats >= log_posterior(before), update.__name__
    assert nats > first + 1000


def assert_regains(fit, update, seed):
    spoilt = SPOILERS[update](fit, np.random.default_rng(seed))
    lost = log_posterior(fit) - log_posterior(spoilt)
    assert lost > 50
    assert log_posterior(update(spoilt)) - log_posterior(spoilt) > 0.7 * lost


@pytest.mark.parametrize(
    "update",
    [update for update in rounds.OF_ALL if update is not rounds.update_crowded_labels],
    ids=lambda update: update.__name__,
)
def test_each_update_regains_most_of_what_spoiling_its_part_has_lost(update):
    for seed in range(3):
        assert_regains(fit_with_every_part(), update, seed)


@pytest.mark.parametrize("update", [*rounds.OF_SITES, rounds.update_psf], ids=lambda update: update.__name__)
def test_an_update_regains_as_much_among_crowded_sites(update):
    for seed in range(3):
        assert_regains(plain_fit("crowded", seed), update, seed)


def wrong_move(fit, kind):
    """A move that spoils the true list of sites, around site 4."""
    place, beside, brightness = fit.sites[4], fit.sites[5], fit.typical
    half = np.array([0.4, 0.3]) * fit.hwhm
    between, pair = (place + beside) / 2, np.array([place - half, place + half])
    return {
        "add": Move("add", between, [], between[None], brightness, 0.5),
        "drop": Move("drop", place, [4], moves.NOWHERE),
        "split": Move("split", place, [4], pair, brightness / 2, 0.5),
        "merge": Move("merge", between, [4, 5], between[None], brightness, 0.75),
    }[kind]


@pytest.mark.parametrize("kind", ["add", "drop", "split", "merge"])
@pytest.mark.parametrize("scene", LABS)
def test_the_true_sites_beat_a_wrong_list_however_well_that_is_fitted(scene, kind):
    for seed in range(3):
        fit = plain_fit(scene, seed)
        rival = rounds.settle(moves.moved(fit, [wrong_move(fit, kind)]), no_tick)
        assert -np.inf < log_posterior(rival) < log_posterior(fit), seed


@pytest.mark.parametrize("kind", ["add", "drop", "split", "merge"])
@pytest.mark.parametrize("scene", LABS)
def test_the_moves_mend_a_wrong_list(scene, kind):
    fit = plain_fit(scene, 0)
    wrong = rounds.converge(moves.moved(fit, [wrong_move(fit, kind)]), no_tick)
    mended = select_sites(pruned(wrong, no_tick), no_tick)
    assert len(mended.sites) == len(fit.sites)
    assert cKDTree(mended.sites).query(LABS[scene].sites)[0].max() < 0.3
    same_sites = cKDTree(mended.sites).query(fit.sites)[1]
    assert np.mean(mended.hidden.filled[:, same_sites] != fit.hidden.filled) < 0.01


# The kernel that weighs the pixels, and its twin.


def half_deviance(reading, light, read_variance, slope):
    """The integral of (reading - u) / V(u) from the light to the reading, with V flat below zero light."""

    def antiderivative(u):
        lit, unlit = np.maximum(u, 0), np.minimum(u, 0)
        above = (reading + read_variance / slope) * np.log1p(slope * lit / read_variance) - lit
        return above / slope + (reading * unlit - unlit**2 / 2) / read_variance

    return antiderivative(reading) - antiderivative(light)


@pytest.mark.parametrize("light", [-3.0, 0.0, 0.4, 50.0])
@pytest.mark.parametrize("reading", [-5.0, 0.0, 2.0, 80.0])
def test_the_twins_deviance_is_its_integral(reading, light):
    def slope_of_cost(u):
        return (reading - u) / (1.7 + 0.6 * max(u, 0))

    integral = sum(integrate.quad(slope_of_cost, *ends)[0] for ends in [(light, 0), (0, reading)])
    assert half_deviance(reading, light, 1.7, 0.6) == pytest.approx(integral, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_kernel_weighs_the_pixels_as_plain_numpy_does(seed):
    rng = np.random.default_rng(seed)
    frames, rows, columns = shape = 4, *rng.integers(8, 40, 2)
    sites, shifts = rng.uniform(0, 1, (3, 2)) * shape[1:], rng.integers(-8, 9, (frames, 2)) / 8
    fit = Guess(scene_of(rng.normal(size=shape)), gaussian_psf(1.2), sites, shifts=shifts).fit
    matrix, slope = fit.matrix, rng.uniform(0.3, 2)

    def uniform(low, high, size=shape[1:]):
        return rng.uniform(low, high, size).astype(np.float32)

    counts, levels = uniform(0, 400, (frames, 3)), uniform(0.7, 1.3, frames)
    by_row, by_column = uniform(-1, 1, (frames, rows)), uniform(-1, 1, (frames, columns))
    maps = {
        "offset": uniform(5, 10),
        "ceiling": uniform(8, 40),
        "read_variance": uniform(0.5, 3),
        "usable": uniform(0, 1) > 0.1,
        "background": uniform(-1, 3),
        "scatter": uniform(0, 2),
    }
    atoms = matrix.render(counts, shifts)
    light = atoms + maps["background"] + (levels - 1)[:, None, None] * maps["scatter"]
    light = light.astype(float) + by_row[:, :, None] + by_column[:, None]
    variance = maps["read_variance"] + slope * light.clip(0)
    noisy = light + rng.normal(0, np.sqrt(variance)) + rng.choice([0, 30, -30], shape, p=[0.9, 0.05, 0.05])
    images = (np.minimum(noisy, maps["ceiling"] + 0.01) + maps["offset"]).astype(np.float32)

    reading = (images - maps["offset"]).astype(float)
    saturated_below_the_model = (reading >= maps["ceiling"]) & (reading < light)
    reading = np.where(saturated_below_the_model, light, reading)
    cost = half_deviance(reading, light, maps["read_variance"], slope)
    excess = np.maximum(cost / OUTLIER, 1)
    cost = maps["usable"] * np.where(cost > OUTLIER, OUTLIER * (1 + np.log(excess)), cost)
    weight = maps["usable"] / (variance * excess)
    pulls = weight * (reading - light)
    assert saturated_below_the_model.any() and (excess > 1).any() and (light < 0).any()

    canvases = {name: getattr(fit.sensor, name) for name in maps}
    for name, image in maps.items():
        fit.image_of(canvases[name])[:] = image
    exposures = fit.exposures._replace(images=images, levels=levels, by_row=by_row, by_column=by_column)
    weighed = deviance.weigh(fit.sensor._replace(slope=slope), exposures, matrix.table, counts)

    def assert_close(found, expected):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)

    assert_close(fit.image_of(weighed.pulls), pulls)
    assert np.count_nonzero(weighed.pulls) == np.count_nonzero(fit.image_of(weighed.pulls))
    assert_close(fit.image_of(weighed.pull), pulls.sum(0))
    assert_close(fit.image_of(weighed.cost), cost.sum(0))
    assert_close(fit.image_of(weighed.weight), weight.sum(0))
    assert_close(fit.image_of(weighed.light), atoms.sum(0))
    assert_close(fit.image_of(weighed.lit_weight), (weight * atoms).sum(0))
    assert_close(weighed.curvature, (weight * atoms**2).sum((1, 2)))
    assert_close(weighed.projections, matrix.project(pulls, shifts))
    assert_close(matrix.project_canvases(weighed.pulls, shifts), matrix.project(pulls, shifts))


def test_a_start_does_not_win_because_only_it_has_fitted_the_row_noise():
    right = fit_with_every_part()
    assert "row_noise" in right.hidden.offsets
    plain = right.but(hidden=right.hidden.but(offsets={}), priors=right.priors.with_part("row_noise", None))
    too_bright = right.with_brightness(1.15 * right.brightness)
    assert log_posterior(too_bright) > log_posterior(plain)
    assert advantage(plain, too_bright) > 0
