"""The sizes of a GPU's groups of threads. `kernel.cuh` has them for C."""

WARP = 32
THREADS = 64
"""In a block whose threads each have a quartet of their own."""
