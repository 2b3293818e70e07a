"""Each site's loading, brightness and survival, against the truth."""

import json

import numpy as np
import pandas as pd
import pytest

from analysis_scenes import covers, dataset, histories
from lab_scene import small_array
from layout_scenes import with_layout
from mikado import Calibration, MikadoError, Simulator, detect_frames
from mikado.analysis import scan, site_statistics

SITES = 200


def read_at_a_threshold(atoms, light, noise, rng, tail=0.0):
    """A data set from a detector that takes every atom for 100 photoelectrons. `tail` is an EMCCD's."""
    brightness = atoms * light + noise * np.sqrt(1 + atoms) * rng.standard_normal(atoms.shape)
    brightness += tail * (rng.exponential(size=atoms.shape) - 1)
    counted = np.rint(brightness / 100).clip(0, atoms.max())
    dims = "shot", "image", "site"
    return dataset(counted > 0, 20).assign(brightness=(dims, brightness), occupation=(dims, counted))


def slope(found, true):
    return np.polyfit(true / true.mean(), found / found.mean(), 1)[0]


@pytest.mark.parametrize(
    ("noise", "chances"),
    [(0.01, [0.5, 0.5]), (10, [0.5, 0.5]), (24, [0.5, 0.5]), (10, [0, 1]), (10, [0.4, 0.35, 0.2, 0.05])],
    ids=["sharp", "bright", "dim", "always filled", "several atoms"],
)
def test_brightness_follows_the_truth_and_its_intervals_cover_it(noise, chances):
    rng = np.random.default_rng(1)
    light = 100 * np.exp(rng.normal(0, 0.1, SITES))
    atoms = rng.choice(len(chances), (800, 1, SITES), p=chances)
    found = site_statistics(read_at_a_threshold(atoms, light, noise, rng)).data
    assert slope(found["brightness"].values, light) == pytest.approx(1, abs=0.05)
    assert covers(found, "brightness", light).mean() == pytest.approx(0.68, abs=0.1)
    assert found.attrs["brightness_spread"] == pytest.approx(light.std() / light.mean(), rel=0.08)


def test_crowded_sites_do_not_take_on_the_errors_of_a_stale_calibration():
    stale = Calibration.from_dict(
        {
            "camera": {"shape": [40, 40], "offset": 100.0, "gain": 2.0, "read_noise": 1.0},
            "lattice": {"origin": [8.0, 8.0], "vectors": [[2.5, 0.0], [0.0, 2.5]], "shape": [10, 10]},
            "psf": {"kind": "gaussian", "hwhm": 1.5},
            "signal": {"brightness": 400.0, "spread": 0.08},
        }
    )
    light = 400 * np.exp(np.random.default_rng(2).normal(0, 0.12, 100))
    camera = Simulator(stale.replace(signal=stale.signal.replace(site_brightness=light)), filling=0.55)
    data = detect_frames([camera.frame().pixels for _ in range(400)], stale)
    found = site_statistics(data).data["brightness"].values
    of_filled_readings = data["brightness"].where(data["occupied"] == 1).mean(["shot", "image"]).values
    assert slope(found, light) == pytest.approx(1, abs=0.06)
    assert np.std(found / light) < 0.015 < np.std(of_filled_readings / light)


@pytest.mark.parametrize("shots", [40, 3000])
@pytest.mark.parametrize(("noise", "tail"), [(22, 0), (8, 16)], ids=["dim", "long tail"])
def test_false_positives_give_a_dead_trap_no_brightness_or_survival(shots, noise, tail):
    rng, dead = np.random.default_rng(3), np.arange(SITES) < 50
    atoms = histories(rng, shots, SITES, 0.55 * ~dead, 0.9).astype(int)
    report = site_statistics(read_at_a_threshold(atoms, 100, noise, rng, tail))
    assert report.data["loading"][dead].mean() > 0.005
    for name in "brightness", "survival":
        assert np.array_equal(report.data[name].isnull(), dead)
    assert "no brightness for 50 sites" in report.warnings[0]


def test_a_trap_that_is_too_dim_for_the_detector_or_seldom_loads_has_its_own_brightness():
    rng = np.random.default_rng(4)
    light, loading = np.r_[30, 250, np.full(SITES - 2, 100)], np.r_[0.5, 0.5, 0.03, np.full(SITES - 3, 0.5)]
    report = site_statistics(
        read_at_a_threshold(histories(rng, 600, SITES, loading).astype(int), light, 4, rng)
    )
    assert report.data["brightness"][:3].values == pytest.approx(light[:3], rel=0.04)
    assert "misreads 1 site, so their loading and survival are off: 0." in report.warnings[0]


def test_loading_and_survival_are_those_of_a_scan_and_choosing_sites_changes_nothing():
    rng = np.random.default_rng(5)
    data = read_at_a_threshold(histories(rng, 100, SITES, 0.6, 0.9, 0.7).astype(int), 100, 10, rng)
    data = data.where(data["shot"] != 7)
    found = site_statistics(data, images=[1, 2]).data
    assert found.attrs["shots"] == 99
    for name, images in ("loading", 1), ("survival", [1, 2]):
        scanned = scan(data, images=images, curves="site").data
        for end in "", "_low", "_high":
            assert found[name + end].values == pytest.approx(scanned[name + end].values)
    assert site_statistics(data, "9,3", images=[1, 2]).data.equals(found.sel(site=[9, 3]))
    with pytest.raises(MikadoError, match="two in order"):
        site_statistics(data, images=[2, 1])


def test_results_with_no_brightness_or_no_atoms_say_so():
    rng = np.random.default_rng(6)
    assert "hold no brightness" in site_statistics(dataset(histories(rng, 9, SITES, 0.5))).warnings[0]
    for noise in 5, 25:
        empty = site_statistics(
            read_at_a_threshold(np.r_[[[[1] + [0] * 99]], np.zeros((300, 1, 100))], 0, noise, rng)
        )
        assert empty.data["brightness"].isnull().all()
        assert empty.warnings


def test_the_command_gives_a_table_json_csv_and_a_map_in_the_labs_coordinates(run):
    names = [f"q{k}" for k in range(19)] + ["=dead"]
    calibration = with_layout(small_array(), names, zone=["left", "right"] * 10, depth=range(20))
    camera = Simulator(calibration, filling=[0.6] * 19 + [0], loss=0.1)
    np.save("frames.npy", [frame.pixels for _ in range(60) for frame in camera.shot(2)])
    calibration.save("cal.npz")
    run("detect", "frames.npy", "-c", "cal.npz", "--images-per-shot", 2, "-o", "out.npz")

    status, printed, warned = run("sites", "out.npz", "-o", "sites.csv", "-o", "map.png")
    assert status == 0
    assert printed.split()[:8] == ["site", "name", "x", "(um)", "y", "(um)", "zone", "loading"]
    assert "false positives: =dead." in warned
    table = pd.read_csv("sites.csv")
    assert table["name"].tolist() == [*names[:-1], "'=dead"]
    assert table["brightness"][:19].values == pytest.approx(600, rel=0.04)
    assert table["layout_depth"][3] == "'3"

    *_, last = sites = json.loads(run("sites", "out.npz", "--sites", "right", "--json")[1])["sites"]
    assert [site["name"] for site in sites] == names[1::2]
    assert (last["x"], last["y"], last["unit"], last["zone"]) == (20, -16, "um", "right")
    assert last["brightness"] == last["survival"] == {"value": None, "low": None, "high": None}

    axes = site_statistics(detect_frames("frames.npy", calibration)).plot().axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.yaxis_inverted()) == ("x (um)", "y (um)", False)
    assert np.array_equal(axes.collections[0].get_offsets(), calibration.layout.points)
