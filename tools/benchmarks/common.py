"""Cases, timing and tables."""

from __future__ import annotations

import multiprocessing
import platform
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyscf
from pyscf import scf

import rcgc
from rcgc.adapters.blas import pyscf_blas
from rcgc.adapters.molecule import load_molecule
from rcgc.backends.cpu.toolchain import find_toolchain
from rcgc.backends.kernels.cache import checksum
from rcgc.backends.kernels.tools import run_tool
from rcgc.engine.basis import read_basis

T = TypeVar("T")
ROOT = Path(__file__).resolve().parents[2]
SCRATCH = ROOT / "build" / "benchmark"
THRESHOLD = 1e-13
MEAN_CASES = (
    "aspirin/def2-SVP",
    "aspirin/cc-pVDZ",
    "water20/cc-pVDZ",
    "aspirin/cc-pVTZ",
    "water5/cc-pVQZ",
)
STANDARD_CASES = (*MEAN_CASES, "bromine/aug-cc-pVTZ", "iodine/ano@7s6p4d")
_REPEAT_SECONDS = 30
# Past this many AOs the density is converged loosely, which screens the same and saves minutes.
_LARGE = 1000


def load_case(case: str) -> Any:
    name, _, basis = case.rpartition("/")
    path = Path(name) if name.endswith(".xyz") else ROOT / "examples" / "molecules" / f"{name}.xyz"
    return load_molecule(str(path), basis, 0, None, "angstrom", False)


def converged_density(mol: Any) -> np.ndarray:
    """Kept between runs, since it is an input and not what is measured."""
    shells, centres = read_basis(mol, True).fingerprint()
    path = SCRATCH / f"density-{checksum(shells + centres.tobytes())}.npy"
    if not path.exists():
        mf = rcgc.accelerate(scf.RHF(mol), "cpu")
        if mol.nao > _LARGE:
            mf.direct_scf_tol, mf.conv_tol, mf.conv_check = 1e-9, 1e-5, False
        mf.kernel()
        if not mf.converged:
            raise rcgc.Error("the SCF that supplies the density did not converge")
        SCRATCH.mkdir(parents=True, exist_ok=True)
        np.save(path, mf.make_rdm1())
    return np.load(path)


def pyscf_direct(mol: Any) -> Callable[[np.ndarray], Any]:
    """PySCF's direct build. As with ours, its Schwarz bounds are made before the clock starts."""
    mf = scf.RHF(mol).set(direct_scf_tol=THRESHOLD)
    mf._opt[None] = mf.init_direct_scf()
    return lambda dm: scf.hf.SCF.get_jk(mf, mol, dm)


class Timed(NamedTuple):
    seconds: float
    result: Any


def race(repeats: int, *actions: Callable[[], Any]) -> list[Timed]:
    """Each action's best time. They take turns, so a noisy spell falls on all of them."""
    runs: list[list[Timed]] = [[] for _ in actions]
    for _ in range(max(1, repeats)):
        for action, own in zip(actions, runs, strict=True):
            if sum(run.seconds for run in own) < _REPEAT_SECONDS:
                start = time.perf_counter()
                result = action()
                own.append(Timed(time.perf_counter() - start, result))
    return [min(own, key=lambda run: run.seconds) for own in runs]


def in_new_process(function: Callable[..., T], *values: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *values).result()


def peak_megabytes() -> float:
    """Unlike ru_maxrss, this is not inherited from the parent."""
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(peak[1]) * 1024e-6 if peak else 0


def largest_difference(one: Any, other: Any) -> float:
    return float(np.abs(np.asarray(one) - np.asarray(other)).max())


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_heading(*cells: str) -> None:
    print_row(*cells)
    print("|" + "---|" * len(cells))


def describe_machine() -> str:
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", listing.read_text() if listing.exists() else "")
    toolchain = find_toolchain()
    compiler = run_tool([toolchain.command[0], "--version"]).splitlines()[0]
    blas = (pyscf_blas() or {}).get("architecture", "the system's")
    features = [name for name in ("AVX2", "AVX512F") if f"__{name}__" in toolchain.macros]
    return (
        f"{model[1] if model else platform.machine()} ({', '.join(features) or 'no AVX2'}), "
        f"{compiler}, PySCF {pyscf.__version__} with {blas} BLAS kernels, "
        f"{pyscf.lib.num_threads()} thread(s)"
    )
