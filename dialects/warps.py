"""The sizes of a GPU's groups of threads, which `kernel.cuh` has too, and its other limits."""

WARP = 32
THREADS = 64
"""In a block whose threads each have a quartet of their own."""

LEAST_CAP, MOST_REGISTERS = 24, 255
"""Registers of 32 bits, for one thread. ptxas takes no lower cap."""
ARCH_PATTERN = r"sm_\d{2,3}[a-z]?"
