import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fit_scenes import converged, no_tick
from lab_frames import Lab, grid
from mikado.fitting import sample
from mikado.fitting.decision import fit_decision
from mikado.fitting.diagnostics import ambiguous_sites
from mikado.fitting.outline import pattern_of, vacancies
from mikado.fitting.priors import Spectrum, denoised
from mikado.fitting.rounds import converge
from mikado.fitting.selection import without_false_atoms
from mikado.fitting.shape import gaussian_psf
from mikado.fitting.tables import COARSE_BITS, Tables, interpolation
from mikado.model.lattice import reduced
from mikado.model.matrix import MeasurementMatrix
from mikado.model.numbering import grid_cells, numbering

PSF = gaussian_psf(1.2)


@given(st.integers(0, 2**32))
def test_the_stamp_kernels_agree_with_a_dense_matrix(seed):
    rng = np.random.default_rng(seed)
    phases, size = 2**COARSE_BITS, (17, 14)
    sites, table = rng.integers(-2 * phases, 19 * phases, (5, 2)) / phases, Tables(PSF).coarse
    kernels = MeasurementMatrix(table, phases, np.zeros(5, int), sites, size)

    def along(place, length):
        """(length, samples) the weight of each of the PSF's samples on each pixel of one axis."""
        pixels = np.arange(length)
        return (
            interpolation(PSF, pixels - place) * (abs(pixels - np.floor(place + 0.5)) <= PSF.reach)[:, None]
        )

    stamps = [along(row, size[0]) @ PSF.samples @ along(column, size[1]).T for row, column in sites]
    matrix = np.reshape(stamps, (5, -1))
    image, amounts, weights = rng.random((1, *size)), rng.random((1, 5)), rng.random(size)
    light = kernels.render(amounts)
    assert light.ravel() == pytest.approx(amounts[0] @ matrix, abs=1e-5)
    assert kernels.project(image)[0] == pytest.approx(matrix @ image.ravel(), abs=1e-5)
    assert kernels.gram(weights).toarray() == pytest.approx(matrix * weights.ravel() @ matrix.T, abs=1e-4)
    gathered = kernels.gather(image, amounts, np.zeros((1, 2)))
    assert (gathered * table[..., : kernels.side]).sum() == pytest.approx((light * image).sum(), abs=1e-4)


@given(st.integers(3, 8), st.integers(3, 8), st.floats(-15, 15), st.floats(72, 108), st.floats(0.7, 1.5))
def test_a_shuffled_grid_is_numbered_row_by_row(rows, columns, degrees, between, aspect):
    rng = np.random.default_rng(0)
    order = rng.permutation(rows * columns)
    sites = grid(rows, columns, 8, degrees, between, aspect)[order] + rng.normal(0, 0.1, (len(order), 2))
    assert order[numbering(sites, grid_cells(sites))].tolist() == sorted(order)


@given(st.integers(-9, 9), st.integers(-9, 9))
def test_any_basis_of_a_lattice_reduces_to_its_shortest_vectors(first, second):
    basis = np.array([[1, first], [0, 1]]) @ [[1, 0], [second, 1]] @ [[2.0, 0.1], [0.4, 3.0]]
    assert np.abs(reduced(basis)) == pytest.approx(np.array([[2.0, 0.1], [0.4, 3.0]]))


def test_probabilities_suit_a_skewed_distribution():
    rng = np.random.default_rng(0)
    filled = rng.random(60_000) < 0.5
    scores = np.where(filled, rng.gamma(9, 1 / 9, filled.size), rng.gamma(1.2, 0.06, filled.size) - 0.07)
    decision, errors, *_ = fit_decision(scores + rng.normal(0, 0.02, filled.size), 0.5)
    wrong = [
        np.mean((scores > threshold) != filled)
        for threshold in (decision.threshold, *np.arange(0.1, 0.6, 0.01))
    ]
    assert wrong[0] < 1.25 * min(wrong)
    assert errors == pytest.approx(wrong[0], rel=0.5)
    assert (np.diff(decision.log_odds) >= 0).all()


@pytest.mark.parametrize("noise", [0.002, 0.05])
def test_a_clear_gap_predicts_hardly_an_error_however_sharp_the_empty_peak(noise):
    rng = np.random.default_rng(0)
    scores = np.r_[rng.normal(0, noise, 4000), rng.normal(1, 0.1, 4000)]
    decision, errors, *_ = fit_decision(scores, 0.5)
    assert np.count_nonzero(scores > decision.threshold) == 4000
    assert errors < 3e-4


def test_the_sample_is_bounded_and_large_frames_are_cut_to_the_light(monkeypatch):
    monkeypatch.setattr(sample, "MAX_SAMPLE_PIXELS", 700_000)
    lab = Lab(grid(3, 3, 7), margin=130)
    taken = sample.take_sample(lab.shots(80)[0], np.s_[0 : lab.shape[0], 0 : lab.shape[1]])
    assert taken.images.size <= 700_000
    assert 30 < len(taken.images) < taken.total == 80
    assert (np.diff(taken.times) > 0).all()
    assert (lab.sites > taken.origin + 10).all()
    assert (lab.sites < taken.origin + taken.images.shape[1:] - 10).all()


@pytest.mark.parametrize(
    "part", [np.s_[7, :], np.s_[:, 19], np.s_[3:7, 10:14]], ids=["row", "column", "patch"]
)
def test_a_part_without_two_peaks_is_found(part):
    rng, sites = np.random.default_rng(0), grid(20, 20, 4, 1)
    scores = rng.normal(rng.random((10, 400)) < 0.5, 0.15)
    assert not ambiguous_sites(sites, scores).any()
    scores.reshape(10, 20, 20)[:, *part] = rng.normal(0.5, 0.25, (10, *np.empty((20, 20))[part].shape))
    ambiguous = ambiguous_sites(sites, scores).reshape(20, 20)
    assert ambiguous[part].mean() > 0.7
    assert ambiguous.mean() < 0.2


def test_scores_that_are_poor_everywhere_single_out_no_part():
    rng = np.random.default_rng(0)
    assert not ambiguous_sites(grid(20, 20, 4), rng.normal(rng.random((500, 400)) < 0.3, 0.4)).any()


@pytest.mark.parametrize(("filling", "taken_up"), [(0.7, 0.6), (0, -1), (0, -0.6), (1, 0.8)])
def test_a_site_whose_light_the_baseline_took_up_is_freed(filling, taken_up):
    lab = Lab(grid(4, 4, 7), filling=np.where(np.arange(16) == 5, filling, 0.6))
    frames, filled = lab.shots(60)
    fit = converged(frames, lab.sites, lab.hwhm)
    spot = fit.matrix_at(fit.sites[[5]]).render(np.array([taken_up * fit.typical]))
    brightness = np.where(np.arange(16) == 5, fit.typical * (0.4 if filling else -taken_up), fit.brightness)
    spoilt = fit.with_baseline(fit.baseline + spot).with_brightness(brightness)
    mended = without_false_atoms(converge(spoilt, no_tick), no_tick)
    assert np.array_equal(mended.hidden.filled, filled)


def test_structure_in_a_map_costs_more_than_noise_and_more_the_stronger_it_is():
    noise = np.random.default_rng(0).normal(0, 2, (60, 80))
    spot = np.exp2(-np.square(np.indices((60, 80)) - 25.3).sum(0) / 4)
    information = np.full(noise.shape, 1 / 4)

    def cost(image):
        """Of the likeliest map under its own spectrum: its misfit, its prior and its Occam factors."""
        spectrum, smooth = Spectrum.of(image, np.zeros(image.shape), information, np.inf), denoised(image, 2)
        misfit = np.sum(information * (image - smooth) ** 2) / 2
        return misfit - spectrum.nats_by_pixel(smooth).sum() + spectrum.cost

    plain, faint, bright = (cost(noise + height * spot) for height in (0, 20, 100))
    assert plain == pytest.approx(noise.size / 2, rel=0.05)
    assert plain + 50 < faint < bright - 200


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), min_size=4, max_size=9, unique=True))
@example([(35, 0), (19, 26), (18, 36), (38, 33), (18, 35)])
def test_scattered_sites_have_cells_of_their_own_or_none(sites):
    cells = grid_cells(np.array(sites, float))
    assert cells is None or len(np.unique(cells, axis=0)) == len(sites)


def test_a_stray_site_does_not_hide_the_gaps_of_a_grid():
    whole = grid(6, 6, 7) + 10
    sites = np.r_[np.delete(whole, 14, 0), whole[[30]] + [2.2, 2.9]]
    assert vacancies(sites, (80, 80), evident=True) == pytest.approx(whole[[14]], abs=0.01)
    assert np.flatnonzero(np.isnan(pattern_of(sites)[:, 0])).tolist() == [35]
