"""`rcgc build`"""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from pathlib import Path

from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.cuda.runtime import CudaBackend
from rcgc.backends.kernels.library import Library
from rcgc.backends.kernels.library_builder import LibraryBuilder, Settings
from rcgc.backends.kernels.store import COMMON, COMMON_SINGLE, build_order
from rcgc.commands.guard import one_line
from rcgc.dialects.eri.classes import KernelClass, Use, with_forces
from rcgc.dialects.eri.quartets import canonical_quartets
from rcgc.dialects.errors import InputError
from rcgc.engine.ranks import Ranks, launched_world

_HIGHEST_L = {"cuda": CudaBackend.highest_l, "cpu": CpuBackend.highest_l}
_USUAL_ARCH = {"cuda": "sm_80", "cpu": "native"}


def _asked(arguments: argparse.Namespace) -> tuple[Settings, set[KernelClass]]:
    target = arguments.target
    if not 0 <= arguments.lmax <= _HIGHEST_L[target]:
        raise InputError(f"--lmax is 0 to {_HIGHEST_L[target]} for {target}, not {arguments.lmax}")
    classes = {KernelClass(quartet) for quartet in canonical_quartets(arguments.lmax)}
    if arguments.gradients:
        classes = with_forces(classes, target)
    if arguments.precision == "mixed":
        classes |= {each._replace(is_single=True) for each in classes}
    arch = arguments.arch or _USUAL_ARCH[target]
    return Settings(target, arch, arguments.pipeline, not arguments.cart), classes


def _listed(folder: Path) -> tuple[Settings, set[KernelClass]]:
    manifest = Library.open(folder).manifest
    settings = Settings(*(manifest[key] for key in Settings._fields))
    classes = _classes(manifest["kernels"])
    # An older library's forces for the CPU were in forward mode.
    forward = (each for each in classes if each.centres == 2 and each.use is Use.FORCES)
    plain = (each._replace(centres=0) for each in forward)
    return settings, classes | with_forces(plain, settings.target)


def _classes(names: Iterable[str]) -> set[KernelClass]:
    return {KernelClass.from_name(name) for name in names if name not in (COMMON, COMMON_SINGLE)}


def run(arguments: argparse.Namespace) -> int:
    folder, ranks = Path(arguments.upgrade or arguments.output), Ranks(launched_world())
    settings, classes = _listed(folder) if arguments.upgrade else _asked(arguments)
    builder = ranks.together(lambda: LibraryBuilder(folder, settings, arguments.g))
    classes |= _classes(unusable := ranks.together(builder.unusable))
    names = list(dict.fromkeys([*build_order(classes, settings.target), *unusable]))
    compiled = ranks.gather(ranks.together(lambda: builder.build(names[ranks.rank :: ranks.size])))
    if ranks.rank == 0:
        builder.write_manifest()
        by_rank = f" ({' + '.join(map(str, compiled))} by rank)" if ranks.size > 1 else ""
        print(
            f"{len(classes)} classes in {one_line(folder)}: compiled {sum(compiled)} files"
            f"{by_rank}, kept {len(names) - sum(compiled)}. Set RCGC_KERNEL_LIBRARY to use them."
        )
    return 0
