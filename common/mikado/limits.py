"""Sizes past which input is refused."""

MAX_SITES = 250_000
MAX_PIXELS = 8192 * 8192
MAX_PSF_REACH = 48  # pixels from a site to the edge of its stamp
MAX_CALIBRATION_BYTES = 256 * 2**20  # after decompression
MAX_TOML_BYTES = 16 * 2**20
MAX_IMAGES = 1000  # of a shot, in one calibration
MAX_IMAGE_KINDS = 16
MAX_LAYOUT_BYTES = 16 * 2**20
MAX_LAYOUT_COLUMNS = 32  # besides the names and the coordinates
MAX_LAYOUT_TEXT = 256  # characters in a cell of those
MAX_SITE_NAME = 64  # characters
