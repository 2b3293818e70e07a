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
from mikado.limits import MAX_CALIBRATION_BYTES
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
_SINCE_VERSION_3 = {"charge", "occupation", "box_sum", "fit.clusters", "fit.final_threshold"}
_HEADER = "mikado_calibration"
_MAX_ARRAYS = 64


def flatten(calibration: Section, defaults: bool = True) -> tuple[str, dict[str, Array]]:
    """A canonical JSON header and the arrays. Leaving defaults out keeps hashes stable as keys are added."""
    header: dict[str, Any] = {"version": 1} if defaults else {}
    arrays = {}
    for name, info in type(calibration).model_fields.items():
        section, title = getattr(calibration, name), info.alias or name
        if section is None:
            continue
        header[title] = {}
        if defaults and title in _SINCE_VERSION_3:
            header["version"] = 3
        for key, field in type(section).model_fields.items():
            value = getattr(section, key)
            unset = not isinstance(value, np.ndarray) and value == field.default
            newer = key in _SINCE_VERSION_2.get(title, ())
            if value is None or (unset and (newer or not defaults)):
                continue
            if defaults and f"{title}.{key}" in _SINCE_VERSION_3:
                header["version"] = 3
            if newer and defaults:
                header["version"] = max(header["version"], 2)
            if isinstance(value, np.ndarray):
                arrays[f"{title}.{key}"] = value
            else:
                header[title][key] = value
    return json.dumps(header, sort_keys=True), arrays


def encode(header: str, arrays: dict[str, Array]) -> bytes:
    content: dict[str, Any] = {_HEADER: np.frombuffer(header.encode(), np.uint8), **arrays}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **content)
    return buffer.getvalue()


def decode(data: bytes, source: str) -> dict[str, Any]:
    """The sections in either kind of file, not yet validated."""
    zipped = data.startswith(b"PK")
    sections = _decode_npz(data, source) if zipped else parse_toml(data, source, CalibrationError)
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
            title, key = name.split(".")
            sections[title][key] = array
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
