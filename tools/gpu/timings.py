"""The steps that time builds. Each also compares what it has timed."""

from __future__ import annotations

import gc
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np

import rcgc
from benchmarks import common
from gpu.cases import (
    FORCE_TOLERANCE,
    JK_TOLERANCE,
    case_for,
    compared,
    gain,
    require_gpu4pyscf,
    spread,
)
from gpu.steps import Row
from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.engine.builds.energy import mean_field_energy
from rcgc.engine.builds.forces import build_forces, force_tolerance
from rcgc.passes.analyses.shared_memory import USUAL_ARCH
from rcgc.workbench import profiles
from rcgc.workbench.ablations import CHANGES, changed_paper

Build = Callable[[np.ndarray], Any]
_MOLECULES = ("aspirin", "sucrose", "water20")
# Its classes take long enough for the wait after each not to count.
_FOR_CLASSES = "sucrose"
_ROUNDS = {"cuda": 5, "cuda-host": 2}


def _raced(
    backend: str, case: str, mol: Any, sides: dict[str, Build], tolerance: float = JK_TOLERANCE
) -> Iterator[Row]:
    """Whole calls, so with the host's part. The last side is the peer."""
    dm = common.converged_density(mol)
    actions = [partial(build, dm) for build in sides.values()]
    common.race(1, *actions)
    *_, peer = times = common.race(_ROUNDS[backend], *actions)
    for side, own in zip(sides, times, strict=True):
        yield {
            "Case": case,
            "Side": side,
            "ms": spread([1e3 * seconds for seconds in own.runs]),
            "Gain": gain(peer.runs, own.runs),
            **compared(own.result, peer.result, tolerance),
        }


def _on_the_cpu(mol: Any) -> dict[str, Build]:
    return {"cpu, all cores, mixed": rcgc.JKEngine(mol, "cpu").get_jk}


def _on_the_device(backend: str, mol: Any, pipeline: str, precision: str) -> dict[str, Build]:
    engine = rcgc.JKEngine(mol, backend, pipeline=pipeline, precision=precision)
    return {f"{backend}, {pipeline}, {precision}": engine.get_jk}


def _svp_cases(backend: str) -> Iterator[tuple[str, Any]]:
    for case in dict.fromkeys(case_for(backend, each, "def2-SVP") for each in _MOLECULES):
        yield case, common.load_case(case)
        # The engines of the last case give their device memory back.
        gc.collect()


def builds(backend: str, pipeline: str) -> Iterator[Row]:
    """`default` in FP64 is always a side. Beside it is mixed precision, or the other pipeline."""
    precision = "mixed" if pipeline == "default" else "double"
    for case, mol in _svp_cases(backend):
        sides = _on_the_device(backend, mol, pipeline, precision)
        sides |= _on_the_device(backend, mol, "default", "double") | _on_the_cpu(mol)
        yield from _raced(backend, case, mol, sides)


def _forces(backend: str, mol: Any) -> Build:
    prepared = rcgc.JKEngine(mol, backend)._prepared()
    return lambda dm: build_forces(
        prepared, mol, mean_field_energy(dm, True, 0.5), force_tolerance(mol.natm)
    )


def forces(backend: str) -> Iterator[Row]:
    """The two-electron part, at its default threshold."""
    for case, mol in _svp_cases(backend):
        sides = {backend: _forces(backend, mol), "cpu, all cores": _forces("cpu", mol)}
        yield from _raced(backend, case, mol, sides, FORCE_TOLERANCE)


def _gpu4pyscf(mol: Any) -> Build:
    import cupy
    from gpu4pyscf import scf

    mf = scf.RHF(mol)
    mf.direct_scf_tol = common.THRESHOLD
    # Its SCF calls these two, which are other kernels than its get_jk.
    return lambda dm: [cupy.asnumpy(get(mol, cupy.asarray(dm), 1)) for get in (mf.get_j, mf.get_k)]


def beside_gpu4pyscf(backend: str) -> Iterator[Row]:
    require_gpu4pyscf(backend)
    for case, mol in _svp_cases(backend):
        sides = _on_the_device(backend, mol, "default", "mixed")
        sides |= _on_the_device(backend, mol, "default", "double")
        yield from _raced(backend, case, mol, sides | {"GPU4PySCF": _gpu4pyscf(mol)})


class _ClassTimes(NamedTuple):
    seconds: dict[str, list[float]]
    """By class, and for the screening: one for each round."""
    quartets: dict[str, int]
    matrices: Any


def _class_times(backend: str, mol: Any, pipelines: Sequence[str]) -> list[_ClassTimes]:
    """In FP64, with the host waiting for each class. The pipelines take turns."""
    make = partial(rcgc.JKEngine, mol, backend, None, common.THRESHOLD, precision="double")
    # One pipeline's slowest class would leave most cores idle while it compiles.
    with ThreadPoolExecutor(len(pipelines)) as pool:
        engines: list[Any] = list(pool.map(make, pipelines))
    dm = common.converged_density(mol)
    results = [_ClassTimes(defaultdict(list), {}, engine.get_jk(dm)) for engine in engines]
    for _ in range(_ROUNDS[backend]):
        for engine, result in zip(engines, results, strict=True):
            _time_one_build(engine, dm, result)
    return results


def _time_one_build(engine: Any, dm: np.ndarray, times: _ClassTimes) -> None:
    prepared = engine._prepared()
    prepared.pairs.builder.timed = True
    engine.get_jk(dm)
    by_class = defaultdict(list)
    for (bra, ket), work in prepared.last_work.items():
        by_class[bra.against(ket).name].append(work)
    for name, parts in sorted(by_class.items()):
        times.seconds[name].append(sum(part.seconds for part in parts))
        times.quartets[name] = sum(part.quartets for part in parts)
    times.seconds[profiles.SCREENING].append(prepared.pairs.builder.screening_seconds)


def _class_rows(case: str, times: _ClassTimes) -> Iterator[Row]:
    for name, seconds in times.seconds.items():
        milliseconds = spread([1e3 * each for each in seconds])
        yield {
            "Case": case,
            "Class": name,
            "Quartets": times.quartets.get(name),
            "ms": milliseconds,
        }


def classes_beside_model(backend: str) -> Iterator[Row]:
    mol = common.load_case(case := case_for(backend, _FOR_CLASSES, "def2-SVP"))
    (times,) = _class_times(backend, mol, ["default"])
    yield from _class_rows(case, times)
    opened: Any = rcgc.JKEngine(mol, backend, precision="double")._prepared().backend
    nvcc = opened.store.compiler if backend == "cuda" else find_nvcc(USUAL_ARCH)
    store = profiles.counting_store("default", nvcc.arch)
    counted = profiles.counted_build(mol, common.converged_density(mol), store)
    code = profiles.code_of(store, {name for name, _ in counted}, nvcc)
    for name, figures in profiles.profile_rows(counted, code, nvcc.arch).items():
        if name in times.seconds:
            measured, modelled = 1e3 * median(times.seconds[name]), figures["build_ms"]
            yield {
                "Class": name,
                "Measured ms": measured,
                "Modelled ms, for an A100": modelled,
                "Measured over modelled": measured / modelled,
            }


def ablation(backend: str, *variants: str) -> Iterator[Row]:
    mol = common.load_case(case := case_for(backend, _FOR_CLASSES, "def2-SVP"))
    paper, *others = _class_times(
        backend, mol, [changed_paper(CHANGES[n]) for n in ("paper", *variants)]
    )
    for variant, own in zip(variants, others, strict=True):
        yield {"Variant": variant, **compared(own.matrices, paper.matrices, JK_TOLERANCE)}
        for name, quartets in paper.quartets.items():
            yield {
                "Case": case,
                "Class": name,
                "Quartets / ms under `paper`": quartets / (1e3 * median(paper.seconds[name])),
                f"With {variant}": own.quartets[name] / (1e3 * median(own.seconds[name])),
                "`paper` gains": gain(own.seconds[name], paper.seconds[name]),
            }


def large_basis(backend: str, molecule: str, basis: str) -> Iterator[Row]:
    mol = common.load_case(case := case_for(backend, molecule, basis))
    sides = _on_the_device(backend, mol, "default", "double") | _on_the_cpu(mol)
    yield from _raced(backend, case, mol, sides)
    (times,) = _class_times(backend, mol, ["default"])
    yield from _class_rows(case, times)
