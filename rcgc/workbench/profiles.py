"""A molecule's J/K build for CUDA, class by class: counted on the host, and timed by the model."""

from __future__ import annotations

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from rcgc.backends.cuda.compiled_counts import stack_traffic
from rcgc.backends.cuda.counting_compiler import find_counting_compiler
from rcgc.backends.cuda.profiler import KernelProfile, Profiler
from rcgc.backends.cuda.sass import MachineCode, machine_code
from rcgc.backends.cuda.toolchain import Nvcc
from rcgc.backends.kernels.store import COMMON, BinaryStore, Recipe
from rcgc.backends.system.resources import usable_cores
from rcgc.dialects.warps import WARP
from rcgc.engine.builds.energy import energy_request, mean_field_energy, squares_of
from rcgc.engine.builds.forces import force_tolerance
from rcgc.engine.builds.prepared import PreparedMolecule
from rcgc.engine.options import Settings
from rcgc.engine.pairs.screening import classes_of
from rcgc.passes.analyses.cuda_model import CYCLES_IN_A_SECOND, Counts, Footprint, cycles

THRESHOLD = 1e-13
SCREENING, WHOLE_BUILD = "screening", "all"
Figures = dict[str, Any]


def counting_store(pipeline: str, arch: str, spherical: bool = True) -> BinaryStore:
    recipe = Recipe("cuda", pipeline, spherical, arch)
    return BinaryStore(recipe, find_counting_compiler)


def counted_build(
    mol: Any, dm: np.ndarray, store: BinaryStore, of_forces: bool = False
) -> dict[tuple[str, str], KernelProfile]:
    """By class and kernel, in FP64. The CPU backend makes the pairs, which are the same."""
    prepared = PreparedMolecule(mol, Settings("cpu", precision="double"), ("", THRESHOLD))
    profiler = Profiler(store)
    try:
        if of_forces:
            _run_forces(prepared, dm, profiler, force_tolerance(mol.natm))
        else:
            profiler.prepare(classes_of(prepared.groups))
            profiler.bind(prepared.groups).build(prepared.request(dm[None], dm[None], 0))
    finally:
        profiler.close()
    return {key: each for key, each in profiler.profiles.items() if np.any(each.totals)}


def _run_forces(
    prepared: PreparedMolecule, dm: np.ndarray, profiler: Profiler, tolerance: float
) -> None:
    """Of RHF."""
    pairs, squares = prepared.force_pairs, squares_of(prepared, mean_field_energy(dm, True, 0.5))
    profiler.prepare(k for each in classes_of(pairs.groups) for k in each.for_forces_on("cuda"))
    profiler.bind(pairs.groups).forces(energy_request(prepared, squares, 0, pairs, tolerance))


def modelled_cycles(profile: KernelProfile, code: MachineCode, arch: str) -> float:
    resources, parts = code.resources, profile.parts
    moved = stack_traffic(code, profile.counts.primitives, profile.quartets * parts / WARP, parts)
    shared = profile.shared_bytes + resources.shared_bytes
    return cycles(
        profile.counts, Footprint(profile.threads, resources.registers, shared, *moved), arch
    )


def _row(profiles: list[KernelProfile], quartets: float, total_cycles: float) -> Figures:
    counts = Counts(*np.sum([each.totals for each in profiles], axis=0).tolist())
    evaluated = sum(each.quartets for each in profiles)
    ratios = {
        "active_lanes": (counts.lanes, WARP * (counts.fp64 + counts.fp32)),
        "sectors_for_a_load": (counts.load_sectors, counts.loads),
        "warps_with_one_bra": (WARP * sum(each.warps_with_one_bra for each in profiles), evaluated),
        "busiest_warp": (counts.imbalance, 1),
    }
    listed = "fp64 loads load_sectors atomics atomic_sectors collisions wavefronts bank_conflicts"
    ratios |= {name: (getattr(counts, name), quartets) for name in listed.split()}
    ratios |= {
        "counted_cycles": (total_cycles, quartets),
        "build_ms": (1e3 * total_cycles, CYCLES_IN_A_SECOND),
    }
    figures = {name: float(f"{a / b:.4g}") if b else None for name, (a, b) in ratios.items()}
    return {"quartets": round(quartets), **figures}


def profile_rows(
    profiles: dict[tuple[str, str], KernelProfile],
    code: dict[str, dict[str, MachineCode]],
    arch: str,
) -> dict[str, Figures]:
    """For each class, the screening and the whole build. Counts and cycles are for one quartet."""
    by_class, spent = defaultdict(list), dict[str, float]()
    for (name, kernel), each in sorted(profiles.items()):
        by_class[name].append(each)
        spent[name] = spent.get(name, 0) + modelled_cycles(each, code[name][kernel], arch)
    quartets = {name: sum(each.quartets for each in own) for name, own in by_class.items()}
    total = quartets[COMMON] = sum(quartets.values())
    rows = {
        SCREENING if name == COMMON else name: _row(own, quartets[name], spent[name])
        for name, own in by_class.items()
    }
    return rows | {WHOLE_BUILD: _row(list(profiles.values()), total, sum(spent.values()))}


def code_of(store: BinaryStore, names: set[str], nvcc: Nvcc) -> dict[str, dict[str, MachineCode]]:
    with ThreadPoolExecutor(usable_cores()) as pool:
        running = {
            name: pool.submit(machine_code, store.recipe.source(name), nvcc)
            for name in sorted(names)
        }
        return {name: each.result() for name, each in running.items()}
