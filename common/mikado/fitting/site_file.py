"""A lab's own list of sites."""

from mikado.files.site_list import Order, read_sites

__all__ = ["Order", "read_sites"]
