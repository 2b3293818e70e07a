"""Finding the target of a sorting from the results alone, and its figures."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lab_scene import header, small_array
from mikado.analysis import collect_results, scan
from mikado.analysis.notation import as_ranges, numbers
from mikado.contract.wire import Result
from mikado_client.statistics import ShotStatistics
from mikado_client.statistics.sorting import Target

CALIBRATION = small_array()
SITES = 6, 7, 8, 11, 12, 13
IN_TARGET, LEFT_HALF = np.isin(np.arange(20), SITES), np.arange(20) < 10


class Draws:
    def __init__(self, shots=200):
        self.rng, self.shape = np.random.default_rng(0), (shots, 20)

    def __call__(self, chance):
        return self.rng.random(self.shape) < chance


def counted(images, flagged_image=None):
    statistics = ShotStatistics()
    for shot, image in np.ndindex(len(images[0]), len(images)):
        flags = ["poor_fit"] * (image == flagged_image)
        packed = header(1, CALIBRATION, images[image][shot], shot=shot, image=image, flags=flags)
        statistics.add(Result.from_bytes(packed), CALIBRATION.site_brightness)
    return statistics


def qubit_shots(draw, loading=0.55):
    load, sorted_ = draw(loading), IN_TARGET & draw(0.95)
    final = sorted_ & draw(0.97)
    return [load, sorted_, final & draw(0.3), final]


@pytest.mark.parametrize("loading", [0.4, 0.55, 0.9])
def test_the_target_is_found_and_its_figures_are_those_of_a_scan(loading):
    images = qubit_shots(Draws(), loading)
    statistics = counted(images)
    target = statistics.target()
    assert target == Target(1, SITES)
    figures = statistics.streams["", 1].occupancies.figures(target, 150)
    expected = scan(collect_results(np.stack(images, 1)[-150:]), images=1, target=SITES).data
    for name in "filling", "perfect":
        whole = [float(expected[name + end]) for end in ("", "_low", "_high")]
        assert getattr(figures, name) == pytest.approx(whole)


def test_a_reservoir_that_is_kept_is_no_part_of_the_target():
    draw = Draws()
    load = draw(0.7)
    assert counted([load, np.where(IN_TARGET, draw(0.95), load & draw(0.8))]).target() == Target(1, SITES)


def test_the_last_round_of_sorting_counts():
    draw = Draws()
    load = draw(0.5)
    first = np.where(IN_TARGET, draw(0.85), load & draw(0.6))
    assert counted([load, first, IN_TARGET & draw(0.98)]).target() == Target(2, SITES)


def test_a_target_in_a_zone_that_never_loads_is_found():
    draw = Draws()
    zone = np.arange(20) >= 16
    assert counted([LEFT_HALF & draw(0.6), zone & draw(0.95)]).target() == Target(1, (16, 17, 18, 19))


def test_a_new_target_replaces_the_old():
    draw = Draws(400)
    pattern = np.where(np.arange(400)[:, None] < 200, IN_TARGET, np.arange(20) < 5)
    assert counted([draw(0.5), pattern & draw(0.95)]).target() == Target(1, (0, 1, 2, 3, 4))


def test_no_target_is_named_on_a_few_shots():
    assert counted(qubit_shots(Draws(10))).target() is None


def test_sequences_without_sorting_show_no_target():
    draw = Draws()
    atoms = draw(0.9)
    sequences = {
        "loss": [atoms, atoms & draw(0.5)],
        "a dark state": [atoms, atoms & draw(0.1), atoms & draw(0.98)],
        "a background first": [draw(0), atoms],
        "a noisy background first": [draw(0.01), atoms],
        "two species": [LEFT_HALF & draw(0.6), ~LEFT_HALF & draw(0.6)],
        "two loadings": [draw(0.55), draw(0.55)],
    }
    assert [name for name, images in sequences.items() if counted(images).target()] == []


def test_a_readout_does_not_pass_for_sorting_while_the_sorted_image_is_distrusted():
    assert counted(qubit_shots(Draws()), flagged_image=1).target() is None


@given(st.sets(st.integers(0, 60), min_size=1))
def test_a_list_of_sites_is_read_as_it_is_written(sites):
    assert numbers(as_ranges(sites)) == sorted(sites)
