"""`rcgc report --molecule`: a J/K build, with the density that an SCF ends with."""

from __future__ import annotations

import argparse
import textwrap
from itertools import product
from typing import Any

import numpy as np
from pyscf import scf

from rcgc.adapters.accelerate import accelerate
from rcgc.backends.cpu.sampler import Sampler
from rcgc.backends.cpu.toolchain import find_toolchain
from rcgc.backends.cuda.compiled_counts import code_figures
from rcgc.backends.cuda.runtime import CudaBackend
from rcgc.backends.cuda.sass import find_disassembler
from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.commands.arguments import chosen_quartets
from rcgc.commands.guard import one_line
from rcgc.dialects.errors import InputError
from rcgc.formats.molecule import load_molecule
from rcgc.passes.analyses.shared_memory import USUAL_ARCH
from rcgc.passes.manager.tables import resolved
from rcgc.workbench import profiles
from rcgc.workbench.comparison import Variant
from rcgc.workbench.cpu_profiles import COLUMNS, cpu_profiles
from rcgc.workbench.documents import Report
from rcgc.workbench.measure import compiler_name
from rcgc.workbench.tables import text_table
from rcgc.workbench.timing import processor

_CUDA_NOTE = (
    "Target: cuda. Counts are from a sample of one J/K build, run on the host, and are for one"
    " quartet. Cycles and times come from a model of an A100. Nothing ran on a GPU."
)
_C_NOTE = (
    "Target: c, in FP64 on one thread of {}. Shares are percentages of the pipeline's build. boys,"
    " vrr, hrr and digest are generated code, and the rest is screening, loops and lanes."
)


def profile(arguments: argparse.Namespace) -> Report:
    if not (arguments.molecule and arguments.basis):
        raise InputError("a build's profile takes --molecule and --basis")
    if chosen_quartets(arguments) or arguments.time:
        raise InputError(
            "--molecule decides the classes and times them itself, so drop those flags"
        )
    if arguments.files or arguments.kind or arguments.ablations or arguments.max_registers:
        raise InputError("--molecule takes no IR, --kind, --ablations or --max-registers")
    mol = load_molecule(arguments.molecule, arguments.basis, None, None, None, arguments.cart)
    return _for_cuda(arguments, mol) if arguments.target == "cuda" else _for_c(arguments, mol)


def _density(mol: Any) -> np.ndarray:
    mf = accelerate(scf.RHF(mol), "cpu").run(conv_tol=1e-6, verbose=0)
    return np.asarray(mf.make_rdm1().reshape(-1, mol.nao, mol.nao).sum(axis=0))


def _for_c(arguments: argparse.Namespace, mol: Any) -> Report:
    sampler, pipelines = Sampler(), list(dict.fromkeys(arguments.pipeline or ["default"]))
    found = cpu_profiles(mol, _density(mol), [*map(resolved, pipelines)], sampler)
    machine = {"machine": processor(), "compiler": compiler_name(find_toolchain())}
    rows: list[dict[str, Any]] = []
    for pipeline, by_class in zip(pipelines, found, strict=True):
        own = [{"quartet": _quartet(name), **figures} for name, figures in by_class.items()]
        whole, shown = own[-1], ("build_ms", *COLUMNS)
        gain = "{speedup:.2f}x ({speedup_min:.2f} to {speedup_max:.2f})".format(**whole)
        print(f"{one_line(pipeline)}: {whole['build_ms']:.1f} ms" + f", {gain}" * bool(rows))
        cells = [{"quartet": row["quartet"]} | {n: f"{row[n]:6.1f}" for n in shown} for row in own]
        print(text_table(cells), end="\n\n")
        settings = {"pipeline": pipeline, "target": "c"}
        rows += [{"quartet": row["quartet"]} | settings | row | machine for row in own]
    print(textwrap.fill(note := _C_NOTE.format(machine["machine"]), 100))
    return Report("c", note, [*map(Variant, pipelines)], [], rows)


def _quartet(name: str) -> str:
    return ",".join(name) if name.isdigit() else name


def _for_cuda(arguments: argparse.Namespace, mol: Any) -> Report:
    compilers = [find_nvcc(arch) for arch in dict.fromkeys(arguments.arch or [USUAL_ARCH])]
    for nvcc in compilers:
        find_disassembler(nvcc)
    if max(mol._bas[:, 1]) > CudaBackend.highest_l:
        raise InputError(f"the CUDA backend has no kernels beyond l = {CudaBackend.highest_l}")
    dm, rows = _density(mol), []
    pipelines = list(dict.fromkeys(arguments.pipeline or ["paper", "default"]))
    for nvcc, pipeline in product(compilers, pipelines):
        store = profiles.counting_store(resolved(pipeline), nvcc.arch, not mol.cart)
        counted = profiles.counted_build(mol, dm, store)
        code = profiles.code_of(store, {name for name, _ in counted}, nvcc)
        settings = {"pipeline": pipeline, "target": "cuda", "arch": nvcc.arch}
        for name, figures in profiles.profile_rows(counted, code, nvcc.arch).items():
            row = {"quartet": _quartet(name), **settings, **figures}
            row |= code_figures(code[name]) if name.isdigit() else {}
            rows.append(row | {"compiler": compiler_name(nvcc)})
        print(
            f"{one_line(pipeline)}, {nvcc.arch}: {rows[-1]['build_ms']} ms on an A100, by the model"
        )
    rows.sort(key=lambda row: row["quartet"])
    return Report("cuda", _CUDA_NOTE, [*map(Variant, pipelines)], [], rows)
