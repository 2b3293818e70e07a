"""The two files of a calibration: TOML, and a .npz of a JSON header and one array per dotted key."""

import io
import json
import math
import zipfile
import zlib
from typing import Any

import numpy as np

from mikado.arrays import Array
from mikado.errors import CalibrationError
from mikado.limits import MAX_CALIBRATION_BYTES, MAX_IMAGE_KINDS
from mikado.model.fields import Section
from mikado.settings import parse_toml

VERSION = 3
# A calibration is stored as the oldest version that has all its keys, so that older releases can read it.
_SINCE_VERSION_2 = {
    "camera": {"minimum", "row_noise", "column_noise", "offset_noise", "column_read_noise"},
    "lattice": {"distortion"},
    "psf": {"widening", "variants", "site_variant"},
    "kinds": {"site_kind", "hwhm", "brightness"},
    "signal": {"flicker", "scatter", "loss"},
    "pixels": {"scatter"},
    "decision": {"filling"},
    "pixel_filter": {"filling", "likelihood_weight"},
    "fit": {"warnings", "score", "shift_range", "centre_scatter"},
}
_SINCE_VERSION_3 = {
    "charge",
    "occupation",
    "box_sum",
    "view",
    "images",
    "strays",
    "layout",
    "layout_map",
    "fit.clusters",
    "fit.final_threshold",
    "fit.valley_share",
}
_HEADER = "mikado_calibration"
_MAX_ARRAYS = 40 * MAX_IMAGE_KINDS


def flatten(calibration: Section, defaults: bool = True) -> tuple[str, dict[str, Array]]:
    """A canonical JSON header and the arrays. Leaving defaults out keeps hashes stable as keys are added."""
    arrays: dict[str, Array] = {}
    header = _header_of(calibration, "", arrays, defaults)
    if defaults:
        stored = [
            *header,
            *arrays,
            *(f"{title}.{key}" for title in header.keys() - {"images"} for key in header[title]),
        ]
        header["version"] = max(map(_first_version_with, stored))
    return json.dumps(header, sort_keys=True), arrays


def _header_of(section: Section, path: str, arrays: dict[str, Array], defaults: bool) -> dict[str, Any]:
    """The section's keys but for its arrays, which go into `arrays` under their dotted `path`."""
    header: dict[str, Any] = {}
    for name, field in type(section).model_fields.items():
        value, key = getattr(section, name), field.alias or name
        if isinstance(value, np.ndarray):
            arrays[f"{path}{key}"] = value
        elif isinstance(value, Section):
            header[key] = _header_of(value, f"{path}{key}.", arrays, defaults)
        elif key == "images" and value:
            header[key] = [
                _header_of(image, f"{key}.{number}.", arrays, defaults) for number, image in enumerate(value)
            ]
        elif value is not None:
            keeps_default = defaults and _first_version_with(f"{path}{key}") == 1
            if keeps_default or value != field.default:
                header[key] = value
    return header


def _first_version_with(dotted_key: str) -> int:
    title, _, key = dotted_key.partition(".")
    if title in _SINCE_VERSION_3 or dotted_key in _SINCE_VERSION_3:
        return 3
    return 2 if key in _SINCE_VERSION_2.get(title, ()) else 1


def is_npz(data: bytes) -> bool:
    return data.startswith(b"PK")


def encode(header: str, arrays: dict[str, Array]) -> bytes:
    content: dict[str, Any] = {_HEADER: np.frombuffer(header.encode(), np.uint8), **arrays}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **content)
    return buffer.getvalue()


def decode(data: bytes, source: str) -> dict[str, Any]:
    """The sections in either kind of file, not yet validated."""
    sections = _decode_npz(data, source) if is_npz(data) else parse_toml(data, source, CalibrationError)
    version = sections.pop("version", VERSION)
    if version not in range(1, VERSION + 1):
        newer = isinstance(version, int) and version > VERSION
        raise CalibrationError(
            f"{source}: version = {version!r:.20}, but this release reads versions 1 to {VERSION}. "
            + ("Upgrade mikado-atoms." if newer else f"Write version = {VERSION}.")
        )
    return sections


def _decode_npz(data: bytes, source: str) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            if f"{_HEADER}.npy" not in archive.namelist():
                raise CalibrationError(f"{source} is not a calibration. Make one with `mikado calibrate`.")
            if len(members) > _MAX_ARRAYS or sum(m.file_size for m in members) > MAX_CALIBRATION_BYTES:
                raise CalibrationError(
                    f"{source} unpacks to more than the limit of {MAX_CALIBRATION_BYTES >> 20} MiB in "
                    f"{_MAX_ARRAYS} arrays. Calibrate a smaller part of the frame with --roi."
                )
            arrays = {m.filename.removesuffix(".npy"): _read_array(archive, m) for m in members}
        sections = dict(json.loads(arrays.pop(_HEADER).tobytes()))
        for name, array in arrays.items():
            *image, title, key = name.split(".")
            holder = sections["images"][int(image[-1])] if image else sections
            holder[title][key] = array
    except CalibrationError:
        raise
    # A damaged zip surfaces as any of these, depending on which byte is wrong.
    except (zipfile.BadZipFile, zlib.error, ValueError, LookupError, TypeError, EOFError, OSError,
            RuntimeError, SyntaxError, OverflowError) as cause:  # fmt: skip
        raise CalibrationError(f"{source} is damaged ({cause!s:.80}). Copy or fit it again.") from cause
    return sections


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    """Read without `np.load`, which allocates whatever shape the member's header claims."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("unknown compression")
    with archive.open(member) as packed:
        stream = io.BytesIO(packed.read(member.file_size))
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "iuf":
        raise ValueError(f"{member.filename} does not hold numbers")
    values = np.frombuffer(stream.getbuffer(), dtype, math.prod(shape), stream.tell())
    return values.reshape(shape, order="F" if fortran else "C")
