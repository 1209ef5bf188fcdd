"""What the CUDA kernels' warps do in a J/K build, and its time by the model. No GPU is used.

Counts come from `cuda-host`, and registers and spills from the compiled code.
"""

from __future__ import annotations

import argparse
import json
import re
import sysconfig
from pathlib import Path
from typing import Any
from unittest import mock

import rcgc
from benchmarks import common
from benchmarks.released_kernels import ReleasedRecipe
from rcgc.backends.cuda.compiled_counts import code_figures
from rcgc.backends.cuda.host_device import HostDevice
from rcgc.backends.cuda.toolchain import Nvcc, find_nvcc
from rcgc.backends.kernels.tools import find_compiler, run_tool
from rcgc.workbench import profiles

_SIDES = ("default", "release", "paper", "released paper", "gradient")
_COLUMNS = {
    "registers": "Registers / stack",
    "spills_in_loop": "Spill bytes in the loop",
    "load_sectors": "Sectors",
    "active_lanes": "Active lanes",
    "warps_with_one_bra": "Warps with one bra",
    "busiest_warp": "Busiest warp",
    "wavefronts": "Shared wavefronts",
    "counted_cycles": "Cycles",
    "build_ms": "ms",
}


def _profile(case: str, side: str, nvcc: Nvcc) -> dict[str, dict[str, Any]]:
    pipeline = "paper" if "paper" in side else "default"
    store = profiles.counting_store(pipeline, nvcc.arch)
    if "release" in side:
        store.recipe = ReleasedRecipe("cuda", pipeline, True, nvcc.arch)
    mol = common.load_case(case)
    counted = profiles.counted_build(mol, common.converged_density(mol), store, side == "gradient")
    code = profiles.code_of(store, {name for name, _ in counted}, nvcc)
    rows = profiles.profile_rows(counted, code, nvcc.arch)
    for name in rows.keys() & code.keys():
        rows[name] |= code_figures(code[name])
        rows[name]["registers"] = "{registers} / {stack_bytes}".format(**rows[name])
    return rows


def gpu4pyscf_resources(library: str, arch: str) -> dict[str, str]:
    """Registers and stack of its unrolled exchange kernels, at their worst over variants."""
    wheel = Path(sysconfig.get_path("purelib")) / "nvidia/cu13/bin/cuobjdump"
    cuobjdump = find_compiler("CUOBJDUMP", [str(wheel), "cuobjdump"], "CUDA")
    listing = run_tool([*cuobjdump, "-res-usage", "-arch", arch, library])
    found: dict[str, tuple[int, int]] = {}
    for name, registers, stack in re.findall(r"rys_k_(\d{4})\S*\s+REG:(\d+) STACK:(\d+)", listing):
        found[name] = max(found.get(name, (0, 0)), (int(registers), int(stack)))
    return {name: f"{registers} / {stack}" for name, (registers, stack) in found.items()}


def host_milliseconds(case: str) -> tuple[float, float]:
    """The backend's part and the whole call, on a device whose kernels return at once."""
    mol = common.load_case(case)
    dm, engine = common.converged_density(mol), rcgc.JKEngine(mol, "cuda-host", precision="double")
    prepared: Any = engine._prepared()
    request = prepared.request(dm[None], dm[None], 0)
    with mock.patch.object(HostDevice, "launch", lambda *_: None):
        times = common.race(
            20, lambda: prepared.pairs.builder.build(request), lambda: engine.get_jk(dm)
        )
    return times[0].seconds * 1e3, times[1].seconds * 1e3


def main(parser: argparse.ArgumentParser, flags: list[str]) -> int:
    add = parser.add_argument
    add("--case", action="append", metavar="MOLECULE/BASIS", help="may repeat")
    add("--side", action="append", choices=_SIDES, help="may repeat (default: the first two)")
    add("--arch", default="sm_80")
    add("--json", metavar="FILE", help="also write every figure")
    add("--host", metavar="MOLECULE/BASIS", help="also time the host's own work")
    add("--gpu4pyscf", metavar="libgvhf_rys.so", help="also list its registers and stack")
    arguments = parser.parse_args(flags)
    nvcc, sides, results = find_nvcc(arguments.arch), arguments.side or _SIDES[:2], {}
    for case in arguments.case or ["aspirin/def2-SVP"]:
        results[case] = found = {side: _profile(case, side, nvcc) for side in sides}
        print(f"\n{case}, for one quartet. In each cell: {'; '.join(sides)}.\n")
        common.print_heading("Class", *_COLUMNS.values())
        for name in sorted({name for rows in found.values() for name in rows}):
            rows = [own.get(name, {}) for own in found.values()]
            cells = ("; ".join(str(row.get(key) or "-") for row in rows) for key in _COLUMNS)
            common.print_row(name, *cells)
    if arguments.json:
        with open(arguments.json, "w") as file:
            json.dump({"version": 1, "cases": results}, file, indent=1)
    if arguments.gpu4pyscf:
        print("\nGPU4PySCF:", gpu4pyscf_resources(arguments.gpu4pyscf, nvcc.arch))
    if arguments.host:
        backend, whole = host_milliseconds(arguments.host)
        print(f"\nHost: {backend:.1f} ms in the backend, {whole:.1f} ms in all")
    return 0
