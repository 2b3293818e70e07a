"""Compiled code's plumbing: all that touches Numba's internals, and the threads that run kernels."""
