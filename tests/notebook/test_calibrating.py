"""`calibrate` with files in place of arrays and objects."""

import numpy as np
import pytest

from holograms import GRID, ORIENTATION, RING, apparatus, write_layout
from mikado import Calibration, CalibrationError, MikadoError, Simulator, calibrate
from processes import mikado


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The files of a lab that has taken 100 frames of the grid, and 20 without atoms."""
    folder, truth = tmp_path_factory.mktemp("files"), apparatus(GRID.points)
    simulator = Simulator(truth, 3)
    frames = [simulator.frame() for _ in range(100)]
    np.save(folder / "frames.npy", [frame.pixels for frame in frames])
    np.save(folder / "labels.npy", [frame.occupied for frame in frames])
    np.save(
        folder / "dark.npy", [simulator.frame(np.zeros(len(truth.sites), bool)).pixels for _ in range(20)]
    )
    np.savetxt(folder / "sites.csv", truth.sites, delimiter=",", header="row,column", comments="")
    write_layout(folder / "grid.csv", GRID)
    write_layout(folder / "ring.csv", RING)
    return folder


@pytest.fixture(scope="module")
def fitted(folder):
    frames, dark, layout = str(folder / "frames.npy"), folder / "dark.npy", str(folder / "grid.csv")
    calibration = calibrate(frames, dark=dark, layout=layout, orientation=ORIENTATION)
    calibration.save(folder / "cal.npz")
    return calibration


def test_files_give_what_their_contents_give(folder, fitted):
    frames, dark = np.load(folder / "frames.npy"), np.load(folder / "dark.npy")
    from_arrays = calibrate(frames, dark=dark, layout=GRID, orientation=ORIENTATION)
    assert fitted.names == from_arrays.names
    np.testing.assert_array_equal(fitted.sites, from_arrays.sites)


@pytest.mark.usefixtures("fitted")
def test_a_new_hologram_takes_two_files(folder):
    ring = calibrate(like=str(folder / "cal.npz"), layout=folder / "ring.csv")
    np.testing.assert_allclose(ring.sites, apparatus(RING.points).sites, atol=0.1)


def test_sites_and_labels_may_be_files_and_names_part_a_file_into_shots(folder):
    calibration = calibrate(
        [folder / "frames.npy"], sites=folder / "sites.csv", labels=folder / "labels.npy", names="load,again"
    )
    assert calibration.image_names == ("load", "again")
    np.testing.assert_allclose(calibration.sites, apparatus(GRID.points).sites, atol=0.1)


def test_a_reader_needs_only_a_length_and_an_index(folder):
    frames = np.load(folder / "frames.npy")

    class Reader:
        def __len__(self):
            return len(frames)

        def __getitem__(self, index):
            return frames[index]

    assert len(calibrate(Reader()).sites) == len(GRID.points)


def test_a_list_of_sites_without_a_header_is_not_guessed(folder, tmp_path):
    np.savetxt(tmp_path / "bare.csv", apparatus(GRID.points).sites, delimiter=",")
    with pytest.raises(CalibrationError, match="Give it the header x,y or row,column"):
        calibrate(folder / "frames.npy", sites=tmp_path / "bare.csv")


@pytest.mark.parametrize("name", ["frames", "dark", "sites", "like", "labels", "layout"])
def test_a_missing_file_is_named(folder, name):
    with pytest.raises(MikadoError, match=r"absent\.npz"):
        calibrate(**{"frames": folder / "frames.npy", name: folder / "absent.npz"})


@pytest.mark.usefixtures("fitted")
def test_print_shows_what_the_command_shows(folder):
    shown = mikado("show", folder / "cal.npz").stdout
    assert shown == f"{Calibration.load(folder / 'cal.npz')}\n" and "Layout" in shown
