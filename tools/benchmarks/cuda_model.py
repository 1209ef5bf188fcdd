"""A model of the CUDA backend's cost, for each class and for whole builds. No GPU is used.

Instructions come from the SASS, bytes from the IR, and quartets from a sample of the screening.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import rcgc
from benchmarks import common
from benchmarks.sass import ClassCost, class_cost, gpu4pyscf_resources
from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.cuda.device import WARP
from rcgc.backends.cuda.host_device import HostDevice
from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.backends.kernels.cache import usable_cores
from rcgc.backends.layouts import BOUND, PairGroup, group_offsets
from rcgc.dialects.eri.shells import Quartet, canonical_quartets

# An A100's FP64 instructions, and bytes of device and of shared memory, in a second.
_RATES = 4.85e12, 1.55e12, 19.5e12
_SAMPLED_BRAS, _SAMPLED_KETS = 48, 64
# Six multiply-adds take each integral into J and K.
_DIGEST = 6


class Work(NamedTuple):
    bras: PairGroup
    kets: PairGroup
    candidates: float
    quartets: float
    primitives: float


def _bounds(group: PairGroup, pair: Any) -> np.ndarray:
    first = pair["primitives"] // group.primitives.shape[1]
    return group.primitives[first : first + pair["primitive_count"], BOUND]


def _tested(kets: np.ndarray, largest: float) -> int:
    """As the screening kernel steps through a row."""
    first = tested = 0
    while first < len(kets):
        is_hopeless = largest * kets["bound"][first] < common.THRESHOLD
        tested += 1 if is_hopeless else min(WARP, len(kets) - first)
        first = kets["run_end"][first] if is_hopeless else first + WARP
    return tested


def sampled_work(mol: Any, dm: np.ndarray, shares_primitives: bool) -> Iterator[Work]:
    with mock.patch.object(CpuBackend, "shares_primitives", shares_primitives):
        prepared = rcgc.JKEngine(mol, "cpu", precision="double")._prepared()
    request, groups, rng = (
        prepared.request(dm[None], dm[None], 0),
        prepared.groups,
        np.random.default_rng(0),
    )
    own = [
        request.pair_weights[at:][: len(g)]
        for g, (at, _) in zip(groups, group_offsets(groups), strict=True)
    ]
    for i, k in np.transpose(np.tril_indices(len(groups))).tolist():
        rows, totals = (
            np.arange(0, len(groups[i]), 1 + len(groups[i]) // _SAMPLED_BRAS),
            np.zeros(3),
        )
        for row in rows:
            bra, kets = groups[i].pairs[row], groups[k].pairs[: row + 1 if i == k else None]
            by_shell = request.shell_weights[[bra["first_shell"], bra["second_shell"]]].max(axis=0)
            density = np.maximum(by_shell[kets["first_shell"]], by_shell[kets["second_shell"]])
            density = np.maximum(density, np.maximum(own[k][: len(kets)], own[i][row]))
            kept = np.flatnonzero(bra["bound"] * kets["bound"] * density >= common.THRESHOLD)
            products = (
                np.outer(_bounds(groups[i], bra), _bounds(groups[k], kets[n])) * density[n]
                for n in rng.permutation(kept)[:_SAMPLED_KETS]
            )
            each = [max(1, (values >= common.THRESHOLD).sum()) for values in products]
            largest = bra["bound"] * max(by_shell.max(), request.pair_weights.max())
            totals += _tested(kets, largest), len(kept), np.mean(each or 0) * len(kept)
        yield Work(groups[i], groups[k], *(totals * len(groups[i]) / len(rows)))


def _build_row(case: str, costs: dict[Quartet, ClassCost]) -> list[str]:
    mol = common.load_case(case)
    dm, totals = common.converged_density(mol), np.zeros(7)
    for bras, kets, candidates, quartets, primitives in sampled_work(mol, dm, True):
        cost = costs[bras.kind.against(kets.kind).quartet]
        blocks, figures = bras.kind.contractions * kets.kind.contractions, cost.figures
        primitives *= -(-blocks // cost.combinations)
        weighted = figures["accumulators"] * cost.combinations * (blocks > 1 < cost.combinations)
        fp64 = (
            primitives * (cost.fp64 + weighted)
            + quartets * blocks * figures["contracted_flops"] / 2
        )
        fp64 += quartets * _DIGEST * bras.kind.packed_size * kets.kind.packed_size
        in_buffer = figures["buffer_bytes_per_primitive"], figures["buffer_bytes_per_quartet"]
        moved = [np.dot(each, (primitives, quartets * blocks)) for each in (in_buffer, cost.shared)]
        seconds = np.divide([fp64, *moved], _RATES).max()
        totals += candidates, quartets, primitives, fp64, *moved, seconds
    apart = sum(work.primitives for work in sampled_work(mol, dm, False))
    candidates, quartets, primitives, fp64, buffered, shared, seconds = totals
    cells = (
        f"{primitives:.2g} ({primitives / apart:.0%})",
        f"{candidates / quartets:.2f}",
        f"{fp64:.2g}",
    )
    return [case, *cells, f"{shared / 1e9:.0f}", f"{buffered / 1e9:.0f}", f"{seconds * 1e3:.1f}"]


def host_milliseconds(case: str) -> tuple[float, float]:
    """The backend's part and the whole call, on a device whose kernels return at once."""
    mol = common.load_case(case)
    dm, engine = common.converged_density(mol), rcgc.JKEngine(mol, "cuda-host", precision="double")
    prepared = engine._prepared()
    request = prepared.request(dm[None], dm[None], 0)
    with mock.patch.object(HostDevice, "launch", lambda *_: None):
        times = common.race(
            20, lambda: prepared.pairs.builder.build(request), lambda: engine.get_jk(dm)
        )
    return times[0].seconds * 1e3, times[1].seconds * 1e3


def _installed_gpu4pyscf() -> str | None:
    spec = find_spec("gpu4pyscf")
    return str(Path(spec.origin).parent / "lib/libgvhf_rys.so") if spec and spec.origin else None


def main(parser: argparse.ArgumentParser, flags: list[str]) -> int:
    parser.add_argument("--case", action="append", metavar="MOLECULE/BASIS", help="may repeat")
    parser.add_argument("--arch", default="sm_80")
    parser.add_argument("--host", metavar="MOLECULE/BASIS", help="also time the host's own work")
    parser.add_argument("--gpu4pyscf", metavar="libgvhf_rys.so", default=_installed_gpu4pyscf())
    arguments = parser.parse_args(flags)
    cases, nvcc = arguments.case or common.MEAN_CASES[:2], find_nvcc(arguments.arch)
    theirs = gpu4pyscf_resources(arguments.gpu4pyscf, nvcc.arch) if arguments.gpu4pyscf else {}
    quartets = canonical_quartets(max(int(common.load_case(c)._bas[:, 1].max()) for c in cases))
    with ThreadPoolExecutor(usable_cores()) as pool:
        costs = dict(zip(quartets, pool.map(lambda q: class_cost(q, nvcc), quartets), strict=True))
    common.print_heading(
        "Class",
        "Memory",
        "Threads",
        "Registers / stack",
        "Warps",
        "FP64",
        "Loads",
        "Shared bytes",
        "Buffer bytes",
        "GPU4PySCF: registers / stack",
    )
    for quartet, cost in costs.items():
        f = cost.figures
        common.print_row(
            quartet.name,
            f["memory"],
            f["threads"],
            f"{f['registers']} / {f['stack_bytes']}",
            cost.warps,
            f"{cost.fp64:,.0f}" + "*" * (cost.loads is None),
            cost.loads or "",
            "{:,} + {:,}".format(*cost.shared),
            f["buffer_bytes"],
            theirs.get(quartet.name, ""),
        )
    print(
        "\nFP64 and loads are for a primitive (* from the IR); bytes for a primitive + a quartet.\n"
    )
    common.print_heading(
        "Build",
        "Primitive quartets (of unshared)",
        "Tested for a survivor",
        "FP64",
        "Shared / GB",
        "Buffer / GB",
        "Least time on an A100 / ms",
    )
    for case in cases:
        common.print_row(*_build_row(case, costs))
    if arguments.host:
        print(
            "\nHost: {:.1f} ms in the backend, {:.1f} ms in all".format(
                *host_milliseconds(arguments.host)
            )
        )
    return 0
