"""`rcgc report --molecule`: a J/K build for CUDA, with the density that an SCF ends with."""

from __future__ import annotations

import argparse
from itertools import product

from pyscf import scf

from rcgc.adapters.accelerate import accelerate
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
from rcgc.workbench.documents import Report
from rcgc.workbench.measure import compiler_name

_NOTE = (
    "Target: cuda. Counts are from a sample of one J/K build, run on the host, and are for one"
    " quartet. Cycles and times come from a model of an A100. Nothing ran on a GPU."
)


def profile(arguments: argparse.Namespace) -> Report:
    if not (arguments.molecule and arguments.basis) or arguments.target != "cuda":
        raise InputError("a build's profile takes --molecule, --basis and --target cuda")
    if chosen_quartets(arguments) or arguments.time:
        raise InputError("--molecule decides the classes, and has a model in place of --time")
    if arguments.files or arguments.kind or arguments.ablations or arguments.max_registers:
        raise InputError("--molecule takes no IR, --kind, --ablations or --max-registers")
    compilers = [find_nvcc(arch) for arch in dict.fromkeys(arguments.arch or [USUAL_ARCH])]
    for nvcc in compilers:
        find_disassembler(nvcc)
    mol = load_molecule(arguments.molecule, arguments.basis, None, None, None, arguments.cart)
    if max(mol._bas[:, 1]) > CudaBackend.highest_l:
        raise InputError(f"the CUDA backend has no kernels beyond l = {CudaBackend.highest_l}")
    mf = accelerate(scf.RHF(mol), "cpu").run(conv_tol=1e-6, verbose=0)
    dm, rows = mf.make_rdm1().reshape(-1, mol.nao, mol.nao).sum(axis=0), []
    pipelines = list(dict.fromkeys(arguments.pipeline or ["paper", "default"]))
    for nvcc, pipeline in product(compilers, pipelines):
        store = profiles.counting_store(resolved(pipeline), nvcc.arch, not mol.cart)
        counted = profiles.counted_build(mol, dm, store)
        code = profiles.code_of(store, {name for name, _ in counted}, nvcc)
        settings = {"pipeline": pipeline, "target": "cuda", "arch": nvcc.arch}
        for name, figures in profiles.profile_rows(counted, code, nvcc.arch).items():
            row = {"quartet": ",".join(name) if name.isdigit() else name, **settings, **figures}
            row |= code_figures(code[name]) if name.isdigit() else {}
            rows.append(row | {"compiler": compiler_name(nvcc)})
        print(
            f"{one_line(pipeline)}, {nvcc.arch}: {rows[-1]['build_ms']} ms on an A100, by the model"
        )
    rows.sort(key=lambda row: row["quartet"])
    return Report("cuda", _NOTE, [*map(Variant, pipelines)], [], rows)
