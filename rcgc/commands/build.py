"""`rcgc build`"""

from __future__ import annotations

import argparse
from pathlib import Path

from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.cuda.runtime import CudaBackend
from rcgc.backends.kernels.library_builder import LibraryBuilder
from rcgc.backends.kernels.store import build_order
from rcgc.commands.guard import one_line
from rcgc.dialects.eri.shells import KernelClass, canonical_quartets, with_forces
from rcgc.dialects.errors import InputError
from rcgc.engine.ranks import Ranks, launched_world

_HIGHEST_L = {"cuda": CudaBackend.highest_l, "cpu": CpuBackend.highest_l}
_USUAL_ARCH = {"cuda": "sm_80", "cpu": "native"}


def run(arguments: argparse.Namespace) -> int:
    target = arguments.target
    if not 0 <= arguments.lmax <= _HIGHEST_L[target]:
        raise InputError(f"--lmax is 0 to {_HIGHEST_L[target]} for {target}, not {arguments.lmax}")
    classes = {KernelClass(quartet) for quartet in canonical_quartets(arguments.lmax)}
    if arguments.gradients:
        classes = with_forces(classes)
    if arguments.precision == "mixed":
        classes |= {each._replace(is_single=True) for each in classes}
    names, ranks = build_order(classes, target), Ranks(launched_world())
    arch, folder = arguments.arch or _USUAL_ARCH[target], Path(arguments.output)
    builder = ranks.together(
        lambda: LibraryBuilder(folder, target, arch, arguments.pipeline, not arguments.cart)
    )
    compiled = ranks.gather(ranks.together(lambda: builder.build(names[ranks.rank :: ranks.size])))
    if ranks.rank == 0:
        builder.write_manifest()
        by_rank = f" ({' + '.join(map(str, compiled))} by rank)" if ranks.size > 1 else ""
        print(
            f"{len(classes)} classes in {one_line(folder)}: compiled {sum(compiled)} files"
            f"{by_rank}, kept {len(names) - sum(compiled)}. Set RCGC_KERNEL_LIBRARY to use them."
        )
    return 0
