"""The data set from results in memory, and from several files or cameras of the same shots."""

import json

import numpy as np
import pytest

from analysis_scenes import grid, write_detections
from lab_scene import small_array
from mikado import Detection, MikadoError
from mikado.analysis import collect_results, fidelity, open_results, scan
from mikado.contract.wire.results import Result, detection_fields

ATOMS = np.random.default_rng(0).random((40, 3, 6)) < 0.6
X = np.arange(40) % 4 / 2


def detection(occupied, flags=()):
    light = occupied.astype(np.float32)
    return Detection(occupied, 100 * light, light, np.zeros(2), 50.0, 1.0, flags)


def published(atoms, camera="top", shots=range(40), first_image=0, x=X):
    return [
        Result(
            detection_fields(detection(occupied))
            | {"camera": camera, "calibration": camera, "shot": shot, "image": first_image + image}
            | {"frame": shot * atoms.shape[1] + image, "parameters": {"x": float(x[shot])}}
        )
        for shot in shots
        for image, occupied in enumerate(atoms[shot])
    ]


def test_results_detections_and_an_array_give_the_data_set_of_a_file(tmp_path):
    on_file = open_results(write_detections(tmp_path / "out.npz", ATOMS), {"x": X})
    detections = [[detection(image) for image in shot] for shot in ATOMS]
    for data in (
        collect_results(published(ATOMS)),
        collect_results(detections, {"x": X}),
        collect_results(ATOMS, {"x": X}),
    ):
        np.testing.assert_array_equal(data["occupied"], ATOMS)
        assert scan(data, "x").to_dict() == scan(on_file, "x").to_dict()
    np.testing.assert_array_equal(collect_results(detections)["brightness"], on_file["brightness"])


def test_a_calibration_places_the_sites_and_bad_frames_are_masked():
    sites = small_array().sites
    frames = [detection(np.ones(len(sites), bool), flags) for flags in ((), ("poor_fit",))]
    data = collect_results(frames, calibration=small_array())
    assert data["status"].values.tolist() == [["ok"], ["distrusted"]] and (data["row"] == sites[:, 0]).all()
    with pytest.raises(MikadoError, match="Give theirs"):
        collect_results(ATOMS, calibration=small_array())


def test_images_on_either_side_of_missed_results_are_not_one_shot():
    results = published(ATOMS)
    for result in results:
        result.fields["shot"] = "same"
    assert collect_results([results[0], results[4], results[5]]).sizes["shot"] == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([],), "no results"),
        (("out.npz",), "open_results"),
        ((ATOMS[0],), "shape"),
        ((2 * ATOMS,), "other values"),
        (([[detection(ATOMS[0, 0])] * n for n in (2, 3)],), "2 or 3 images"),
        ((ATOMS, {"x": X[1:]}), "each of the 40 shots"),
    ],
)
def test_what_is_no_results_is_refused(arguments, words):
    with pytest.raises(MikadoError, match=words):
        collect_results(*arguments)


def test_files_of_different_images_are_joined_with_their_sites_matched(tmp_path, run):
    write_detections("long.npz", ATOMS[:, ::2], image=np.tile([0, 2], 40))
    write_detections("short.npz", ATOMS[:, 1:2, ::-1], grid(1, 6)[::-1], image=np.ones(40, int))
    data = open_results(["long.npz", "short.npz"], {"x": X})
    np.testing.assert_array_equal(data["occupied"], ATOMS)
    np.testing.assert_array_equal(data["brightness"][3:9:2, 1, [4, 0]], 100 * ATOMS[3:9:2, 1][:, [4, 0]])
    np.testing.assert_array_equal(data["atoms"], ATOMS.sum(2))
    assert fidelity(data).data["loss"] == fidelity(collect_results(ATOMS)).data["loss"]
    found = json.loads(
        run("scan", "long.npz", "short.npz", "--event", "image1", "--given", "image2", "--json")[1]
    )
    assert found["points"][0]["probability"]["value"] == ATOMS[:, 1][ATOMS[:, 2]].mean()


def test_files_that_share_an_image_number_are_joined_only_as_told(tmp_path):
    paths = [write_detections(tmp_path / f"{k}.npz", ATOMS[:, part]) for k, part in enumerate(([0, 1], [2]))]
    with pytest.raises(MikadoError, match="--join images"):
        open_results(paths)
    data = open_results(paths, join="images")
    np.testing.assert_array_equal(data["occupied"], ATOMS)
    assert "numbered 0-1 in" in scan(data).warnings[0]
    write_detections(paths[1], ATOMS[1:, 2:])
    with pytest.raises(MikadoError, match="would pair the wrong shots"):
        open_results(paths, join="images")
    write_detections(paths[1], ATOMS[:, 2:], grid(2, 3))
    with pytest.raises(MikadoError, match="--join sites"):
        open_results(paths, join="images")


def test_cameras_are_joined_by_their_shots_labels():
    results = published(ATOMS[..., :4], shots=range(1, 40)) + published(ATOMS[:, :2, 4:], "side", range(39))
    data = collect_results(results, camera=["top", "side"], join="sites")
    expected = ATOMS.astype(float)
    expected[0, :, :4] = expected[39, :, 4:] = expected[:, 2, 4:] = np.nan
    np.testing.assert_array_equal(data["occupied"], expected)
    np.testing.assert_array_equal(data["atoms"][:, :2], expected[:, :2].sum(2))
    assert (data["x"] == X).all() and data.images_missing == 5 and data["site_source"][4] == "camera side"
    both = scan(data, event="image0[0] & image1[1]", groups=[[0, 5]]).data["probability"]
    assert both == (ATOMS[1:39, 0, 0] & ATOMS[1:39, 1, 5]).mean()


def test_cameras_that_disagree_on_a_parameter_are_refused():
    with pytest.raises(MikadoError, match="same run"):
        collect_results(
            published(ATOMS) + published(ATOMS, "side", x=-X), camera=["top", "side"], join="sites"
        )
