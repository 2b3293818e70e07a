import numpy as np
import pytest

from lab_frames import Lab, grid, ring
from mikado import Calibration, CalibrationError, Detector, calibrate
from mikado.files.site_list import read_sites

LAB = Lab(grid(3, 5, 7, 8), margin=18)
ORDER = np.random.default_rng(0).permutation(15)


@pytest.fixture(scope="module")
def old():
    return calibrate(LAB.shots(50)[0], sites=LAB.sites[ORDER].round() + 1)


def test_a_rough_list_counted_from_one_is_refined_and_keeps_its_order(old):
    assert old.sites == pytest.approx(LAB.sites[ORDER], abs=0.1)


@pytest.mark.parametrize("shift", [(0.3, -0.6), (5.0, 8.0)])
def test_like_keeps_the_numbers_of_an_array_that_moved(old, shift):
    new = calibrate(LAB.shots(30, seed=1, shift=shift)[0], like=old)
    assert new.sites == pytest.approx(old.sites + shift, abs=0.15)
    assert bool(new.fit.doubts) == (shift[0] > 3)


def test_like_keeps_a_site_that_no_longer_loads(old):
    lab = Lab(LAB.pattern, margin=18, filling=0.5 * (np.arange(15) != 4))
    new = calibrate(lab.shots(40, shift=(1, 1))[0], like=old)
    assert new.sites == pytest.approx(old.sites + 1, abs=0.2)
    assert any("never held an atom" in note for note in new.fit.notes)


def test_like_doubts_atoms_at_a_new_place():
    frames = LAB.shots(50)[0]
    partial = calibrate(frames, sites=LAB.sites[:-1])
    assert partial.fit.doubts == ()
    new = calibrate(frames, like=partial)
    assert len(new.sites) == 14
    assert "does not list" in new.fit.doubts[0]


def test_like_takes_a_typed_calibration():
    typed = Calibration.from_dict(
        {
            "camera": {"shape": np.array(LAB.shape).tolist(), "offset": 190, "gain": 3, "read_noise": 1},
            "sites": {"positions": (LAB.sites[ORDER] + 0.7).tolist()},
            "psf": {"kind": "gaussian", "hwhm": 1.8},
            "signal": {"brightness": 100},
        }
    )
    new = calibrate(LAB.shots(40)[0], like=typed)
    assert new.sites == pytest.approx(LAB.sites[ORDER], abs=0.15)
    assert LAB.wrong(Detector(new)) == 0


def test_like_refuses_another_pattern(old):
    with pytest.raises(CalibrationError, match="do not match"):
        calibrate(Lab(ring(10, 9), margin=15).shots(40)[0], like=old)


def test_swapped_coordinates_are_named():
    lab = Lab(grid(2, 6, 7, 25), margin=25)
    with pytest.raises(CalibrationError, match="rows and columns swapped"):
        calibrate(lab.shots(40)[0], sites=lab.sites[:, ::-1])


def test_roi_leaves_the_rest_out_and_keeps_the_frames_coordinates():
    lab = Lab(np.r_[grid(3, 3, 7), grid(3, 3, 7) + np.array([0, 40])])
    calibration = calibrate(lab.shots(50)[0], roi=np.s_[:, 42:])
    assert calibration.sites == pytest.approx(lab.sites[9:], abs=0.15)
    assert calibration.camera.shape == lab.shape


@pytest.mark.parametrize(
    ("text", "order"),
    [
        ("2.5,1\n4,3\n", "x,y"),
        ("1 2.5\n3 4\n", "row,column"),
        ("\ufeffsite;X (px);Y (px)\n0;2,5;1\n1;4;3\n", None),
        ("row,col,y,x\n0,0,1,2.5\n0,1,3,4\n", None),
    ],
)
def test_a_site_file_reads_as_rows_and_columns(tmp_path, text, order):
    (tmp_path / "sites.csv").write_text(text, encoding="utf-8")
    assert read_sites(tmp_path / "sites.csv", order).tolist() == [[1, 2.5], [3, 4]]


def test_the_order_of_coordinates_is_never_guessed(tmp_path):
    np.save(tmp_path / "sites.npy", LAB.sites)
    (tmp_path / "sites.csv").write_text("x,y\n1,2\n", encoding="utf-8")
    with pytest.raises(CalibrationError, match="--sites-order"):
        read_sites(tmp_path / "sites.npy", None)
    with pytest.raises(CalibrationError, match="contradicts"):
        read_sites(tmp_path / "sites.csv", "row,column")
