"""What the CUDA runtime needs of a device, real or emulated."""

from __future__ import annotations

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from rcgc.dialects.warps import THREADS as THREADS
from rcgc.dialects.warps import WARP as WARP

_GROUP = np.dtype([("pairs", "u8"), ("primitives", "u8"), ("weights", "u8"), ("packed", "i8")])
LAUNCH = np.dtype(
    [
        *((name, _GROUP) for name in ("bras", "kets")),
        ("tasks", "u8"),
        ("task_count", "i8"),
        ("boys_rows", "u8"),
        *((name, "f8") for name in ("omega", "attenuation")),
        *((name, "u8") for name in ("buffer", "blocks", "densities", "packed_densities")),
        *((name, "u8") for name in ("exchange", "packed_coulomb", "forces", "product_weights")),
        *((name, "i8") for name in ("aos", "packed", "coulombs", "exchanges")),
        *((name, "u8") for name in ("shell_weights", "counter", "rows")),
        *((name, "i8") for name in ("shells", "first_row", "end_row", "first_ket", "end_ket")),
        ("same_group", "i8"),
        ("tolerance", "f8"),
        ("packed_strides", "i8", 2),
        ("primitive_strides", "i8", 2),
        ("contractions", "i8", 4),
        ("first_combination", "i8"),
        ("largest_weights", "u8"),
        *((name, "f8") for name in ("lowest", "highest")),
        ("atoms", "u8"),
        *((name, "i8") for name in ("atom_count", "use", "is_swapped")),
        ("left_over", "u8"),
    ]
)
"""`launch` in launch.cuh."""
STREAMS = 4

TASK = np.dtype([("bra", "i4"), ("ket", "i4"), ("cut", "f4"), ("scale", "f4")])


class Device(Protocol):
    """Memory is named by address. Every other method must be called inside `active`."""

    multiprocessors: int

    def active(self) -> AbstractContextManager[None]: ...

    def free_bytes(self) -> int:
        """Less what the driver has yet to reserve for the stacks of expected kernels."""

    def allocate(self, size: int) -> int: ...

    def free(self, address: int) -> None: ...

    def upload(self, address: int, array: np.ndarray) -> None: ...

    def download(self, array: np.ndarray, address: int) -> None: ...

    def clear(self, address: int, size: int) -> None: ...

    def load(self, path: Path) -> Any: ...

    def expect(self, module: Any, kernel: str) -> None:
        """This kernel will be launched, so its stacks will need memory."""

    def launch(
        self,
        module: Any,
        kernel: str,
        blocks: int,
        job: np.ndarray,
        threads: int = THREADS,
        shared: int = 0,
        stream: int = 0,
    ) -> None:
        """Returns at once. Launches on one stream run in order, and a download waits for all."""

    def synchronize(self) -> None: ...

    def close(self) -> None:
        """Unload every module, free what is left and let go of the device."""


class Arena:
    """Allocations that end together."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._addresses: list[int] = []
        self._kept: dict[str, tuple[int, int]] = {}

    def kept(self, name: str, size: int) -> int:
        """The same memory at every call, unless more is asked for."""
        if size > self._kept.get(name, (0, 0))[1]:
            self.drop(name)
            self._kept[name] = self.empty(size), size
        return self._kept.get(name, (0, 0))[0]

    def drop(self, name: str) -> None:
        if name in self._kept:
            address, _ = self._kept.pop(name)
            self._addresses.remove(address)
            self._device.free(address)

    def send(self, name: str, array: np.ndarray) -> int:
        """A copy in kept memory, or null for an empty array."""
        if not array.size:
            return 0
        self._device.upload(address := self.kept(name, array.nbytes), np.ascontiguousarray(array))
        return address

    def empty(self, size: int) -> int:
        """Nothing is allocated for no bytes, and the address is then null."""
        if not size:
            return 0
        self._addresses.append(self._device.allocate(size))
        return self._addresses[-1]

    def zeros(self, size: int) -> int:
        if address := self.empty(size):
            self._device.clear(address, size)
        return address

    def copy_of(self, array: np.ndarray) -> int:
        if address := self.empty(array.nbytes):
            self._device.upload(address, np.ascontiguousarray(array))
        return address

    def release(self) -> None:
        while self._addresses:
            self._device.free(self._addresses.pop())

    def __enter__(self) -> Arena:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()
