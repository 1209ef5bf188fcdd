"""Registers, spills and off-chip bytes of both pipelines on sm_80, for the classes up to d."""

from __future__ import annotations

import argparse
import re
import sys
from statistics import geometric_mean
from typing import Any

from benchmarks.common import print_heading, print_row
from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.backends.kernels.tools import find_compiler, run_tool
from rcgc.commands.guard import run_guarded
from rcgc.dialects.eri.shells import canonical_quartets
from rcgc.workbench.measure import measure


def in_loop(figures: dict[str, Any]) -> int:
    """ptxas counts spill instructions wherever they are, and each is charged to the loop."""
    return int(figures["spills"] + figures["buffer_bytes_per_primitive"])


def amortised(figures: dict[str, Any], primitives: int) -> float:
    return float(in_loop(figures) + figures["buffer_bytes_per_quartet"] / primitives)


def gpu4pyscf_resources(library: str) -> dict[str, str]:
    """Registers and stack of its unrolled exchange kernels, at their worst over variants."""
    command = [*find_compiler("CUOBJDUMP", ["cuobjdump"], "CUDA"), "-res-usage", "-arch", "sm_80"]
    listing = run_tool([*command, library])
    found: dict[str, tuple[int, int]] = {}
    for name, registers, stack in re.findall(r"rys_k_(\d{4})\S*\s+REG:(\d+) STACK:(\d+)", listing):
        found[name] = max(found.get(name, (0, 0)), (int(registers), int(stack)))
    return {name: f"{registers} / {stack}" for name, (registers, stack) in found.items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gpu4pyscf", metavar="libgvhf_rys.so", help="add its kernels' resources")
    library = parser.parse_args().gpu4pyscf
    theirs = gpu4pyscf_resources(library) if library else {}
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
                if f["slots"]
                else "0",
            )
        ]
        print_row(quartet.name, *cells, theirs.get(quartet.name, ""))
    pairs = [(old, new) for old, new in zip(paper, default, strict=True) if in_loop(old)]
    print("\nBuffer bytes are for each primitive + for each contracted quartet.")
    print(f"Default over paper, in the {len(pairs)} classes where the paper's goes off chip:")
    print(f"  in the primitive loop: at most {max(in_loop(n) / in_loop(o) for o, n in pairs):.2f}")
    for primitives in (1, 3, 9, 81):
        ratios = [amortised(new, primitives) / amortised(old, primitives) for old, new in pairs]
        mean = geometric_mean(ratio for ratio in ratios if ratio)
        print(
            f"  all traffic, with {primitives} primitive quartet(s): geometric mean {mean:.2f}, "
            f"leaving out {ratios.count(0)} zeros"
        )
    return 0


if __name__ == "__main__":
    sys.exit(run_guarded("cuda_resources", main))
