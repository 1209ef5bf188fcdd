"""Cases, timing and tables."""

from __future__ import annotations

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyscf
from pyscf import df, scf

import rcgc
from rcgc.adapters.blas import pyscf_blas
from rcgc.backends.cpu.toolchain import find_toolchain
from rcgc.backends.kernels.cache import checksum
from rcgc.engine.pairs.basis import read_basis
from rcgc.formats.molecule import load_molecule
from rcgc.workbench.measure import compiler_name
from rcgc.workbench.timing import processor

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
# Past this many AOs the density is converged loosely, which screens the same and saves minutes.
_LARGE = 1000


def load_case(case: str) -> Any:
    """As a user builds it. PySCF needs the basis's name to look up its fitting basis."""
    name, _, basis = case.rpartition("/")
    path = Path(name) if name.endswith(".xyz") else ROOT / "examples" / "molecules" / f"{name}.xyz"
    checked = load_molecule(str(path), basis, 0, None, "angstrom", False)
    return pyscf.M(atom=checked.atom, basis=basis, ecp=checked.ecp, spin=checked.spin, verbose=0)


def fitting_basis(mf: Any) -> str:
    """The name and size of what `mf.density_fit()` chooses."""
    auxmol = df.make_auxmol(mf.mol, mf.density_fit().with_df.auxbasis)
    chosen = auxmol.basis.values() if isinstance(auxmol.basis, dict) else [auxmol.basis]
    names = {each if isinstance(each, str) else "generated" for each in chosen}
    return f"{' and '.join(sorted(names))}, {auxmol.nao:,} functions"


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
    runs: list[float]
    """Seconds, for each round."""
    result: Any

    @property
    def seconds(self) -> float:
        return median(self.runs)


def take_turns(rounds: int, *actions: Callable[[], tuple[float, Any]]) -> list[Timed]:
    """Each action gives its own seconds and result. A noisy spell falls on all of them."""
    table = [[action() for action in actions] for _ in range(max(1, rounds))]
    return [Timed([seconds for seconds, _ in own], own[-1][1]) for own in zip(*table, strict=True)]


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = action()
    return time.perf_counter() - start, result


def race(rounds: int, *actions: Callable[[], Any]) -> list[Timed]:
    return take_turns(rounds, *(partial(timed, action) for action in actions))


def gain(peer: Timed, ours: Timed, scale: float = 1) -> str:
    """The median of the rounds' ratios, with their range."""
    ratios = [scale * theirs / own for theirs, own in zip(peer.runs, ours.runs, strict=True)]
    if len(ratios) == 1:
        return f"{ratios[0]:.2f}x (one round)"
    return f"{median(ratios):.2f}x ({min(ratios):.2f} to {max(ratios):.2f})"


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
    toolchain = find_toolchain()
    blas = (pyscf_blas() or {}).get("architecture", "the system's")
    features = [name for name in ("AVX2", "AVX512F") if f"__{name}__" in toolchain.macros]
    return (
        f"{processor()} ({', '.join(features) or 'no AVX2'}), "
        f"{compiler_name(toolchain)}, PySCF {pyscf.__version__} with {blas} BLAS kernels, "
        f"{pyscf.lib.num_threads()} thread(s)"
    )
