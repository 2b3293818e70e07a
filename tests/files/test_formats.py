"""Each format, written as its usual writer does, reads back as the same frames."""

import struct
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image

from mikado import FrameError, read_frames
from peers import need_module

STACK = np.random.default_rng(0).integers(400, 60_000, (12, 9, 14)).astype(np.uint16)


def read(path, **options):
    return np.array(list(read_frames(path, **options)))


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **options)


def write_appended_tiff(path, stack):
    for frame in stack:
        tifffile.imwrite(path, frame, append=True)


def write_lzw_tiff(path, stack):
    first, *others = map(Image.fromarray, stack)
    first.save(path, compression="tiff_lzw", save_all=True, append_images=others)


def write_matlab_7_3(path, stack):
    """HDF5 behind a 512-byte banner. MATLAB's (rows, columns, frames) lies in it reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file["images"] = stack.transpose(0, 2, 1)
        file["images"].attrs["MATLAB_class"] = np.bytes_("uint16")
        file["notes"] = np.full((20, 14, 9), 65, np.uint16)
        file["notes"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: PCWIN64".ljust(124) + b"\x00\x02IM")


def write_as_matlab_does(path, stack):
    scipy.io.savemat(path, {"images": np.moveaxis(stack, 0, -1), "exposure": 0.02}, do_compression=True)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 5.0 MAT-file, Platform: PCWIN64".ljust(116))


def write_spe(path, stack, version=2.5, stamp=b"", second_region=False):
    count, rows, columns = stack.shape
    pixels = [f.tobytes() + ((f[:4] + 1).tobytes() if second_region else b"") + stamp for f in stack]
    header = bytearray(4100)
    for offset, kind, value in [
        (42, "H", columns),
        (108, "h", 3),
        (656, "H", rows),
        (678, "Q", 4100 + count * len(pixels[0])),
        (1446, "i", count),
        (1992, "f", version),
    ]:
        struct.pack_into(f"<{kind}", header, offset, value)
    regions = "".join(
        f'<DataBlock type="Region" width="{columns}" height="{height}"/>'
        for height in [rows, 4][: 1 + second_region]
    )
    footer = (
        '<SpeFormat xmlns="http://www.princetoninstruments.com/spe/2009"><DataFormat>'
        f'<DataBlock type="Frame" count="{count}" stride="{len(pixels[0])}">{regions}</DataBlock>'
        "</DataFormat></SpeFormat>"
    )
    path.write_bytes(header + b"".join(pixels) + (footer.encode() if version >= 3 else b""))


def write_sif(path, stack, version=65547, binning=(1, 1), tracks=1, comment="", last_lines=("0",)):
    count, rows, columns = stack.shape
    height, right = rows // tracks * binning[0], columns * binning[1]
    spectrograph = ["0 10"] * 8 + ["0 SR303i", "65537", "0 0 0 0 0 0 0 0"] + ["0 10"] * 8
    lines = [
        "Andor Technology Multi-Channel File",
        "65538 1",
        f"{version} 0 0 1 0 -70 " + " " * 10 + "0 1 1 1 1 \0 1 1e-07 0 1 300 0 0 0" + " 0" * 19,
        "DU897",
        f"{columns} {rows} 5",
        "a.sif ",
        f"65538 {len(comment.encode())}",
        comment,
        "65538 12345678" + "0 0",
        *(spectrograph if version > 65565 else []),
        "65539 0 1 0 0",
        *["0 1 0 0"] * 2,
        *["0"] * 4,
        "1",
        "a1",
        "b1",
        f"c65538 1 {tracks * height} {right} 1 {count} {tracks} {stack.size} {rows * columns}",
        *(
            f"65538 1 {(k + 1) * height} {right} {k * height + 1} {binning[0]} {binning[1]} 0"
            for k in range(tracks)
        ),
        *(f"{k:10}" for k in range(count)),
        *last_lines,
    ]
    path.write_bytes("\n".join(lines).encode() + b"\n" + stack.astype("<f4").tobytes() + b"0\n" * 4)


def write_kinetic_asc(path, stack):
    lines = [f"{k}\t" + "\t".join(map(str, row)) + "\t" for frame in stack for k, row in enumerate(frame, 1)]
    path.write_text("\r\n".join([*lines, "", "", "Exposure Time (secs):   0.02", "Gain level:  300"]))


def numbered(stack, name):
    return {name.format(k): frame for k, frame in enumerate(stack)}


def fits_units(stack, kind):
    return fits.HDUList([fits.PrimaryHDU(), *map(kind, stack)])


WRITERS = {
    "plain.npy": np.save,
    "fortran.npy": lambda p, s: np.save(p, np.asfortranarray(s)),
    "big-endian.npy": lambda p, s: np.save(p, s.astype(">u2")),
    "channel.npy": lambda p, s: np.save(p, s[..., None]),
    "stored.npz": lambda p, s: np.savez(p, any_name=s, sites=np.ones((5, 2)), truth=np.ones((12, 5))),
    "compressed.npz": lambda p, s: np.savez_compressed(p, frames=s, labels=s > 0, about="text"),
    "fortran.npz": lambda p, s: np.savez_compressed(p, np.asfortranarray(s)),
    "one-by-one.npz": lambda p, s: np.savez_compressed(p, *s),
    "plain.tif": tifffile.imwrite,
    "big.TIFF": lambda p, s: tifffile.imwrite(p, s, bigtiff=True, byteorder=">", compression="zlib"),
    "imagej.tif": lambda p, s: tifffile.imwrite(p, s, imagej=True),
    "imagej-one-page.tif": lambda p, s: tifffile.imwrite(p, s, imagej=True, truncate=True, byteorder=">"),
    "stack.ome.tif": lambda p, s: tifffile.imwrite(p, s, ome=True),
    "appended.tif": write_appended_tiff,
    "lzw.tif": write_lzw_tiff,
    "stack.h5": lambda p, s: write_hdf5(p, {"camera/data": s}, compression="gzip"),
    "dataset-per-frame.h5": lambda p, s: write_hdf5(p, numbered(s, "frame-{}")),
    "group-per-frame.hdf5": lambda p, s: write_hdf5(p, numbered(s, "shot{}/camera1")),
    "labscript.h5": lambda p, s: write_hdf5(
        p, {"images/side/fluorescence/atoms": s, "globals/x": 1, "devices/dmd/table": s + 1}
    ),
    "cube.fits": lambda p, s: fits.writeto(p, s),
    "extensions.fits": lambda p, s: fits_units(s, fits.ImageHDU).writeto(p),
    "compressed.fits": lambda p, s: fits_units([s], fits.CompImageHDU).writeto(p),
    "scipy.mat": lambda p, s: scipy.io.savemat(p, {"stack": s}),
    "struct.mat": lambda p, s: scipy.io.savemat(p, {"run": {"camera": {"images": s}, "name": "a"}}),
    "matlab.mat": write_as_matlab_does,
    "version-7.3.mat": write_matlab_7_3,
    "winview.spe": write_spe,
    "time-stamps.spe": lambda p, s: write_spe(p, s, 3, stamp=b"\xff" * 16),
    "kinetic.sif": write_sif,
    "no-flag.sif": lambda p, s: write_sif(p, s, last_lines=[]),
    "fine-stamps.sif": lambda p, s: write_sif(p, s, 65567, last_lines=["1", *[f"{10**9:20}"] * len(s)]),
    "binned-tracks.sif": lambda p, s: write_sif(p, s, binning=(4, 2), tracks=3),
    "comment.sif": lambda p, s: write_sif(p, s, comment="µs\n65538 1 2 2 1 1 1 4 4\n65538 1 2 2 1 1 1 0\n0"),
    "kinetic.asc": write_kinetic_asc,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_stack_reads_back_in_order(tmp_path, name):
    WRITERS[name](tmp_path / name, STACK)
    frames = read_frames((tmp_path / name).rename(tmp_path / f"原子 Δ {name}"))  # in no one code page
    assert len(frames) == len(STACK)
    assert np.array_equal(list(frames), STACK)
    assert np.array_equal(list(frames[3::4]), STACK[3::4])
    last = frames[-1]
    assert last.flags.c_contiguous and last.flags.writeable and last.dtype.isnative


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_refused_by_name(tmp_path, name):
    WRITERS[name](tmp_path / name, STACK)
    whole = (tmp_path / name).read_bytes()
    for length in 0, 100, int(0.43 * len(whole)), int(0.61 * len(whole)):
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(FrameError, match=name):
            read(tmp_path / name)


@pytest.mark.parametrize(
    "name", [name for name in WRITERS if name.endswith((".npy", ".npz", ".spe", ".sif"))]
)
def test_a_changed_byte_gives_frames_or_a_frame_error(tmp_path, name):
    WRITERS[name](tmp_path / name, STACK)
    whole, rng, refused = (tmp_path / name).read_bytes(), np.random.default_rng(1), 0
    for place in [0, 42, 108, *rng.integers(0, 250, 20), *rng.integers(-250, 0, 10)]:
        damaged = bytearray(whole)
        damaged[place] ^= 0x55
        (tmp_path / name).write_bytes(damaged)
        try:
            assert all(frame.ndim == 2 for frame in read_frames(tmp_path / name))
        except FrameError:
            refused += 1
    assert refused


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_changed_pixel_in_an_npz_is_noticed_before_any_frame_is_given(tmp_path, save):
    save(tmp_path / "a.npz", STACK)
    data = bytearray((tmp_path / "a.npz").read_bytes())
    data[len(data) // 2] ^= 1
    (tmp_path / "a.npz").write_bytes(data)
    with pytest.raises(FrameError, match="damaged"):
        read_frames(tmp_path / "a.npz")


def test_png_keeps_sixteen_bits_and_takes_grey_saved_as_colour(tmp_path):
    Image.fromarray(STACK[0]).save(tmp_path / "1.png")
    Image.fromarray((STACK[1] >> 8).astype(np.uint8)).convert("RGBA").save(tmp_path / "2.png")
    assert np.array_equal(read(tmp_path), [STACK[0], STACK[1] >> 8])


@pytest.mark.parametrize("name", ["plot.png", "plot.tif"])
def test_a_colour_picture_is_refused(tmp_path, name):
    Image.fromarray(np.moveaxis(STACK[:3], 0, -1).astype(np.uint8)).save(tmp_path / name)
    with pytest.raises(FrameError, match="colour"):
        read(tmp_path / name)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_three_frames_that_tifffile_saved_as_colour_planes_are_three_frames(tmp_path, compression):
    tifffile.imwrite(
        tmp_path / "a.tif", STACK[:3], photometric="rgb", planarconfig="separate", compression=compression
    )
    assert np.array_equal(read(tmp_path / "a.tif"), STACK[:3])


def test_a_tiff_thumbnail_is_no_frame(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(STACK[0])
        tiff.write(STACK[0, ::2, ::2], subfiletype=1)
    assert np.array_equal(read(tmp_path / "a.tif"), STACK[:1])


def test_the_regions_of_an_spe_file_are_picked_by_key(tmp_path):
    write_spe(tmp_path / "a.spe", STACK, 3, second_region=True)
    with pytest.raises(FrameError, match=r"region0 \(12 x 9 x 14\), region1 \(12 x 4 x 14\).*--key"):
        read(tmp_path / "a.spe")
    assert np.array_equal(read(tmp_path / "a.spe", key="region1"), STACK[:, :4] + 1)


@given(arrays("<f4", array_shapes(min_dims=3, max_dims=3, min_side=2)), st.text(), st.integers(1, 8))
def test_a_sif_file_gives_back_any_pixels_under_any_comment(tmp_path_factory, stack, comment, binning):
    path = tmp_path_factory.getbasetemp() / "any.sif"
    write_sif(path, stack, comment=comment, binning=(binning, 1))
    assert read(path).tobytes() == stack.tobytes()


def test_a_sif_header_of_an_unknown_form_gives_no_shifted_pixels(tmp_path):
    write_sif(tmp_path / "a.sif", STACK, last_lines=["0", "a line of a later version"])
    with pytest.raises(FrameError, match="do not end where the header says"):
        read(tmp_path / "a.sif")


def test_sif_parser_reads_the_written_sif_files_alike(tmp_path):
    need_module("sif_parser")
    import sif_parser

    for name in (name for name in WRITERS if name.endswith(".sif")):
        WRITERS[name](tmp_path / name, STACK)
        assert np.array_equal(sif_parser.np_open(str(tmp_path / name))[0], read(tmp_path / name)), name


@pytest.mark.parametrize("name", ["plain.npy", "fortran.npz", "stack.h5", "cube.fits", "scipy.mat"])
def test_frame_axis_turns_a_stack_round(tmp_path, name):
    WRITERS[name](tmp_path / name, np.ascontiguousarray(np.moveaxis(STACK, 0, -1)))
    assert np.array_equal(read(tmp_path / name, frame_axis="last"), STACK)


def test_square_frames_show_which_way_a_matlab_stack_lies(tmp_path):
    square = STACK[:, :, :9]
    scipy.io.savemat(tmp_path / "last.mat", {"stack": np.moveaxis(square, 0, -1)})
    write_as_matlab_does(tmp_path / "first.mat", np.moveaxis(square, -1, 0))
    assert np.array_equal(read(tmp_path / "last.mat"), square)
    assert np.array_equal(read(tmp_path / "first.mat"), square)


def test_objects_are_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", STACK.astype(object))
    np.savez(tmp_path / "b.npz", frames=STACK, settings=np.array({"gain": 3}))
    with pytest.raises(FrameError, match="object values"):
        read(tmp_path / "a.npy")
    assert np.array_equal(read(tmp_path / "b.npz"), STACK)


def test_frames_over_the_size_limit_or_never_written_are_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("huge", (2, 10**5, 10**5), "u2", chunks=(1, 64, 64))
        file.create_dataset("blank", (2, 9, 14), "u2")
    with pytest.raises(FrameError, match="over the limit"):
        read_frames(tmp_path / "a.h5", key="huge")
    with pytest.raises(FrameError, match="never written"):
        read(tmp_path / "a.h5", key="blank")


@pytest.mark.parametrize("name", ["plain.npy", "compressed.npz", "plain.tif", "stack.h5", "cube.fits"])
def test_a_large_stack_is_never_held_whole(tmp_path, name):
    stack = np.arange(1, 301, dtype=np.uint16)[:, None, None] * np.ones((300, 300), np.uint16)
    WRITERS[name](tmp_path / name, stack)
    tracemalloc.start()
    try:
        corners = [frame[-1, -1] for frame in read_frames(tmp_path / name)]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert corners == list(range(1, 301))
    assert peak < stack.nbytes / 2


def test_a_compressed_stack_can_be_read_in_any_order(tmp_path):
    from mikado.files.formats.registry import FrameFile
    from mikado.files.stack import Choice

    rng = np.random.default_rng(2)
    stack = rng.integers(0, 4, (90, 301, 307)).astype(np.uint16)
    np.savez_compressed(tmp_path / "a.npz", stack)
    file = FrameFile(str(tmp_path / "a.npz"), "a.npz", Choice())
    for index in [89, 0, 88, *rng.integers(0, 90, 30)]:
        assert np.array_equal(file.read(index), stack[index])
    file.close()


def test_no_format_library_is_imported_before_a_file_needs_it(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    script = (
        "import sys, mikado.files.labels, mikado.spreadsheet, mikado_server.commands.offline.detect;"
        "list(mikado.files.read_frames('a.npy'));"
        "print(*{'h5py', 'astropy', 'scipy', 'tifffile', 'PIL', 'numba'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True)
    assert not run.stdout.strip()


def test_the_labs_samples_read_as_their_libraries_read_them(real_data):
    import imageio.v3 as imageio

    folder = real_data / "formats"
    with h5py.File(folder / "one-dataset-per-frame.h5") as file:
        datasets = [file[f"frame-0{k}"][()] for k in range(5)]
    expected = {
        "one-dataset-per-frame.h5": datasets,
        "stack.mat": scipy.io.loadmat(folder / "stack.mat")["stack"],
        "row-numbers.asc": [np.loadtxt(folder / "row-numbers.asc")[:, 1:]],
        "princeton.spe": imageio.imread(folder / "princeton.spe", index=...),
        "flat-16bit.png": [imageio.imread(folder / "flat-16bit.png")],
    }
    for name, frames in expected.items():
        assert np.array_equal(read(folder / name), frames), name


def test_the_sample_from_solis_reads_as_sif_parser_reads_it(real_data):
    need_module("sif_parser")
    import sif_parser

    path = real_data / "formats" / "andor.sif"
    assert np.array_equal(read(path), sif_parser.np_open(str(path))[0])
