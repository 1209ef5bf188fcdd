"""A sampling profiler for compiled kernels, which needs no privilege and no `perf`.

A timer interrupts the running thread, and the compiler's debugging information says which generated
function each address belongs to, even where that was inlined.
"""

from __future__ import annotations

import os
import platform
import re
import shutil
import signal
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from ctypes import byref, c_char_p, c_long, c_size_t
from dataclasses import replace
from pathlib import Path

import numpy as np

from rcgc.backends.cpu.structures import address_of
from rcgc.backends.cpu.toolchain import NATIVE_SOURCES, Toolchain, find_toolchain
from rcgc.backends.kernels.cache import built_function
from rcgc.backends.kernels.tools import open_library, run_tool
from rcgc.dialects.errors import BackendError

STAGES = {
    "boys": r"boys_stage\d+",
    "vrr": "vrr",
    "hrr": "transform",
    "digest": "digest_coulomb|digest_exchange",
}
"""The generated functions of each. A compiler may add a suffix such as `.constprop.0`."""

_SECONDS_BETWEEN_SAMPLES = 2e-4
_MOST_SAMPLES = 1 << 22
_ADDRESSES_IN_A_CALL = 2000


def toolchain_with_lines() -> Toolchain:
    """It gives the same machine code."""
    plain = find_toolchain()
    return replace(plain, command=(*plain.command, "-g1"))


class Sampler:
    def __init__(self) -> None:
        if platform.system() != "Linux" or platform.machine() not in ("x86_64", "aarch64"):
            raise BackendError("a CPU build can be profiled only on Linux, on x86-64 or ARM64")
        if not shutil.which("addr2line"):
            raise BackendError("a CPU build's profile needs addr2line; install binutils")
        source = (NATIVE_SOURCES / "sampler.c").read_text(encoding="utf-8")
        self._library = open_library(built_function(source, find_toolchain()))
        self._library.rcgc_stop_sampling.restype = c_long
        self._library.rcgc_file_at.restype = c_char_p

    def addresses_during(self, action: Callable[[], object]) -> list[int]:
        """Only the main thread is sampled, so `action` must do its work there."""
        room = np.zeros(_MOST_SAMPLES, np.uintp)
        self._library.rcgc_start_sampling(address_of(room), c_long(len(room)))
        try:
            signal.setitimer(signal.ITIMER_REAL, *[_SECONDS_BETWEEN_SAMPLES] * 2)
            action()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            count = self._library.rcgc_stop_sampling()
        return list(room[:count].tolist())

    def stages(self, addresses: Iterable[int]) -> Counter[tuple[str, str]]:
        """How many of them lie in each class's generated code, by its name and the stage."""
        by_file: dict[Path, Counter[int]] = defaultdict(Counter)
        for address, count in Counter(addresses).items():
            if path := self._library.rcgc_file_at(byref(offset := c_size_t(address))):
                by_file[Path(os.fsdecode(path))][offset.value] += count
        found: Counter[tuple[str, str]] = Counter()
        for path, counts in by_file.items():
            name = path.name.partition(".")[0]
            for place, stage in _stages_in(path, list(counts)).items() if name.isdigit() else ():
                found[name, stage] += counts[place]
        return found


def _stages_in(binary: Path, offsets: list[int]) -> dict[int, str]:
    found = {}
    for start in range(0, len(offsets), _ADDRESSES_IN_A_CALL):
        some = offsets[start : start + _ADDRESSES_IN_A_CALL]
        listing = run_tool(["addr2line", "-afi", "-e", str(binary), *map(hex, some)])
        # After each address come a function and its line, and then each that it was inlined in.
        for offset, frames in zip(some, re.split(r"(?m)^0x\w+$", listing)[1:], strict=True):
            for stage, functions in STAGES.items():
                if re.search(rf"(?m)^({functions})(\.[\w.]+)?$", frames):
                    found[offset] = stage
    return found
