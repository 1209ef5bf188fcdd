"""What the steps share: the device, the molecules and the form of a comparison."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from statistics import median
from typing import Any

import numpy as np

from gpu.steps import AGREES, Row, Skipped
from rcgc.backends.cuda.gpu_device import GpuDevice
from rcgc.backends.cuda.toolchain import find_host_compiler, find_nvcc

JK_TOLERANCE = 1e-9
"""Of an element. Each side screens at 1e-13, and an element sums thousands of quartets."""
FORCE_TOLERANCE = 1e-8
"""What the manual promises under the default `conv_tol`."""


def device(backend: str) -> Iterator[Row]:
    if backend != "cuda":
        yield {"GPU": "none", "Compiler": find_host_compiler().version.splitlines()[0]}
        return
    gpu = GpuDevice(0)
    with gpu.active():
        name, free = gpu.driver.device_name(gpu.index), gpu.free_bytes()
    major, minor = divmod(gpu.driver_version // 10, 100)
    about = f"{gpu.arch}, {gpu.multiprocessors} multiprocessors, {free / 1e9:.0f} GB free"
    versions = find_nvcc(gpu.arch, gpu.driver_version).version.splitlines()
    yield {
        "GPU": f"{name} ({about})",
        "Driver": f"CUDA {major}.{minor}, through {gpu.driver.name}",
        "Compiler": next((line for line in versions if "release" in line), versions[0]),
    }


def case_for(backend: str, molecule: str, basis: str) -> str:
    """A rehearsal takes water for every molecule."""
    return f"{molecule if backend == 'cuda' else 'water'}/{basis}"


def require_gpu4pyscf(backend: str) -> None:
    if backend != "cuda" or not find_spec("gpu4pyscf"):
        raise Skipped("it needs a GPU, and GPU4PySCF installed")


def spread(values: Sequence[float]) -> list[float]:
    return [median(values), min(values), max(values)]


def gain(theirs: Sequence[float], ours: Sequence[float]) -> list[float]:
    """From each round's seconds."""
    return spread(np.divide(theirs, ours).tolist())


def random_density(mol: Any) -> np.ndarray:
    """Not symmetric, so that no mistake can cancel against its transpose."""
    return np.random.default_rng(0).uniform(-0.5, 0.5, (mol.nao, mol.nao))


def compared(found: Any, expected: Any, tolerance: float) -> Row:
    difference = float(np.abs(np.subtract(found, expected)).max())
    # JSON has no NaN.
    shown = difference if np.isfinite(difference) else "not finite"
    return {"Difference": shown, "Tolerance": tolerance, AGREES: difference <= tolerance}
