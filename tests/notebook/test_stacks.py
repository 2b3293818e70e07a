"""From a stack of frames to the data set, and through netCDF."""

import numpy as np
import pytest
import xarray as xr

from analysis_scenes import write_detections
from mikado import Detector, FrameError, MikadoError, Simulator, analysis, detect_frames, read_frames
from mikado.analysis import collect_results, open_results, save_results


def test_every_form_of_a_stack_gives_the_detector_s_answers(lab):
    calibration, flat = lab.calibration, lab.shots.reshape(-1, *lab.shots.shape[2:])
    detector = Detector(calibration)
    expected = collect_results(
        [[detector.detect(frame) for frame in shot] for shot in lab.shots], calibration=calibration
    )
    np.testing.assert_array_equal(expected["occupied"], lab.truth)
    for data in (
        detect_frames(lab.shots, calibration),
        detect_frames([list(shot) for shot in lab.shots], Detector(calibration)),
        detect_frames(flat, lab.calibration_file, images_per_shot=3),
        detect_frames(iter(flat), calibration, images_per_shot=3),
        detect_frames(lab.frames_file, calibration, images_per_shot=3).drop_vars("file"),
        detect_frames(read_frames(lab.frames_file, images_per_shot=3), calibration).drop_vars("file"),
    ):
        xr.testing.assert_equal(data, expected)
    assert detect_frames(flat, calibration).sizes["shot"] == 120
    assert detect_frames(flat[0], calibration)["occupied"].shape == (1, 1, 16)


def test_picked_frames_keep_their_labels(lab):
    data = detect_frames(read_frames(lab.frames_file, images_per_shot=3, image=2)[5:9], lab.calibration)
    assert data["shot"].values.tolist() == [5, 6, 7, 8] and data["image"].values.tolist() == [2]
    np.testing.assert_array_equal(data["occupied"][:, 0], lab.truth[5:9, 2])


def test_each_image_is_read_with_its_own_calibration(whole_shot):
    simulator = Simulator(whole_shot, 2)
    shots = np.array([[frame.pixels for frame in simulator.shot()] for _ in range(4)])
    data, detector = detect_frames(shots, whole_shot), Detector(whole_shot)
    expected = [[detector.detect(frame, k).brightness for k, frame in enumerate(shot)] for shot in shots]
    np.testing.assert_array_equal(data["brightness"], expected)
    assert tuple(data["image_name"].values) == whole_shot.image_names
    with pytest.raises(FrameError, match=r"images_per_shot=.* or image="):
        detect_frames(shots[:, 1], whole_shot)
    alone = detect_frames(shots[:, 1], whole_shot, image=whole_shot.image_names[1])
    np.testing.assert_array_equal(alone["occupied"], data["occupied"].sel(image=[1]))


def test_a_damaged_frame_keeps_its_place(lab):
    shots = lab.shots.copy()
    shots[3, 1] = np.nan
    data = detect_frames(shots, lab.calibration)
    assert (
        data["status"][3].values.tolist() == ["ok", "failed", "ok"] and data["occupied"][3, 1].isnull().all()
    )
    np.testing.assert_array_equal(data["occupied"][4:], lab.truth[4:])
    assert "NaN" in analysis.scan(data).warnings[0]


def test_frames_that_could_get_a_wrong_label_are_refused(lab):
    for frames, options, message in (
        (lab.shots[:, 0], {"images_per_shot": 3}, "no whole number of shots"),
        (lab.shots, {"images_per_shot": 2}, "a shot has 3"),
        (lab.shots, {"image": 1}, "include image 0"),
        (read_frames(lab.frames_file), {"images_per_shot": 3}, "to `read_frames`"),
        ([lab.shots[0], lab.shots[1, 0]], {}, r"frames\[1\] is not a whole shot"),
        ([lab.shots[0], lab.shots[1, :2]], {}, "shots have 3 and 2 images"),
        (lab.shots[..., :-1], {}, "the calibration is for"),
        ([], {}, "empty"),
    ):
        with pytest.raises(FrameError, match=message):
            detect_frames(frames, lab.calibration, **options)
    with pytest.raises(FrameError, match="detect_frames"):
        Detector(lab.calibration).detect(lab.shots[0])


def answers(data, by):
    reports = analysis.scan(data, by), analysis.correlation(data), analysis.bit_strings(data, [0, 1], by=by)
    return [report.to_dict() for report in reports]


@pytest.fixture
def gappy(lab):
    """With a failed image, one warning, and a text that some shots lack or have empty."""
    shots = lab.shots.copy()
    shots[3, 1] = np.nan
    return detect_frames(shots, lab.calibration, {"state": [None, "up", "", "µ"] * 10}, names="a,b,c")


def test_xarray_s_own_netcdf_serves_every_analysis(gappy, tmp_path):
    gappy.to_netcdf(tmp_path / "run.nc")
    assert answers(xr.load_dataset(tmp_path / "run.nc"), "state") == answers(gappy, "state")
    xr.testing.assert_identical(open_results(tmp_path / "run.nc"), gappy)


def test_saved_results_come_back_whole(gappy, tmp_path):
    mixed = np.array(["x", 1.5, None, True, 2, "␀", "a\0b", "1.5"] * 5, object)
    data = gappy.assign_coords(
        {
            "shot": np.array([None, "first", *range(2**62, 2**62 + 38)], object),
            "mixed": ("shot", mixed),
            "t (µs) / 2": ("shot", np.arange(40.0) % 4),
            "t__µs____2": ("shot", np.zeros(40)),
            "published": ("shot", np.array(["NaT", "2026-01-02T03:04:05.678901"] * 20, "M8[us]")),
        }
    ).assign_attrs(parameters=["state", "mixed", "t (µs) / 2"])
    save_results(data, tmp_path / "run.nc")
    back = open_results(tmp_path / "run.nc")
    xr.testing.assert_identical(back, data)
    assert back.attrs == data.attrs and list(map(repr, back["mixed"].values)) == list(map(repr, mixed))
    assert answers(back, "t (µs) / 2") == answers(data, "t (µs) / 2")
    np.testing.assert_array_equal(
        back["brightness"][[5, 2], 1, [7, 0]], data["brightness"][[5, 2], 1, [7, 0]]
    )
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "run.nc")["occupied"], data["occupied"])


def test_results_on_disk_are_copied_in_blocks(tmp_path):
    occupied = np.random.default_rng(0).random((300, 2, 1000)) < 0.5
    write_detections(tmp_path / "run.npz", occupied)
    save_results(open_results(tmp_path / "run.npz"), tmp_path / "run.nc")
    np.testing.assert_array_equal(open_results(tmp_path / "run.nc")["occupied"], occupied)


def test_a_netcdf_file_that_cannot_serve_is_refused(lab, tmp_path):
    path = tmp_path / "run.nc"
    save_results(lab.data, path)
    opened = open_results(path)
    with pytest.raises(MikadoError, match="opened as it was saved"):
        open_results(path, accept=["poor_fit"])
    save_results(opened.isel(shot=slice(5)), path)
    with pytest.raises(MikadoError, match="has changed since it was opened"):
        analysis.scan(opened)
    with pytest.raises(MikadoError, match="netCDF cannot hold"):
        save_results(lab.data.assign_attrs(note={"a": 1}), path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(MikadoError, match="damaged"):
        open_results(path)
    lab.data.assign_attrs(mikado_data_set=2).to_netcdf(path)
    with pytest.raises(MikadoError, match="Upgrade"):
        open_results(path)
    xr.Dataset({"a": 1}).to_netcdf(path)
    with pytest.raises(MikadoError, match="holds no results"):
        open_results(path)
