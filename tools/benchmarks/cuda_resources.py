"""Registers, spills and off-chip bytes of both pipelines on sm_80, for the classes up to d."""

from __future__ import annotations

import argparse

from benchmarks.common import print_heading, print_row
from benchmarks.sass import gpu4pyscf_resources
from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.dialects.eri.shells import canonical_quartets
from rcgc.workbench.measure import measure


def main(parser: argparse.ArgumentParser, flags: list[str]) -> int:
    parser.add_argument("--gpu4pyscf", metavar="libgvhf_rys.so", help="add its kernels' resources")
    library = parser.parse_args(flags).gpu4pyscf
    theirs = gpu4pyscf_resources(library, "sm_80") if library else {}
    quartets, nvcc = canonical_quartets(2), find_nvcc("sm_80")
    paper, default = (
        [each.figures for each in measure([(q, pipeline) for q in quartets], "cuda", nvcc)]
        for pipeline in ("paper", "default")
    )
    print_heading(
        "Class",
        *(
            f"{p}: {c}"
            for p in ("paper", "default")
            for c in ("tier, registers", "spills", "buffer")
        ),
        "GPU4PySCF: registers / stack",
    )
    for quartet, *both in zip(quartets, paper, default, strict=True):
        cells = [
            cell
            for f in both
            for cell in (
                f"{f['tier']}, {f['registers']}",
                f"{f['spills']:,}",
                f"{f['buffer_bytes_per_primitive']:,} + {f['buffer_bytes_per_quartet']:,}"
                if f["buffer_bytes"]
                else "0",
            )
        ]
        print_row(quartet.name, *cells, theirs.get(quartet.name, ""))
    print("\nBuffer bytes are for each primitive + for each contracted quartet.")
    return 0
