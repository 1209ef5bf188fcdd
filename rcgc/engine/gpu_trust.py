"""Whether `auto` may use a GPU: small builds on it must agree with PySCF's on the CPU."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import gto, scf

from rcgc.backends.cuda.runtime import CudaBackend
from rcgc.backends.cuda.several import gpus_of
from rcgc.backends.cuda.verdicts import known_fault, refuse_faulty, remember
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.quartets import Quartet, canonical_quartets
from rcgc.dialects.errors import BackendError, InputError
from rcgc.engine.builds.coulomb_exchange import build_jk
from rcgc.engine.builds.prepared import PreparedMolecule
from rcgc.engine.options import Settings

_UNROLLED = "lower-axis-priority,schedule-axis-major"
PLACEMENTS = {
    "registers": f"{_UNROLLED},legalize-tier{{policy=tier1}}",
    "shared memory": f"{_UNROLLED},split-contract,legalize-tier{{policy=shared}}",
    "the global buffer": f"{_UNROLLED},legalize-tier{{policy=tier2}}",
}
"""Pipelines that put the values of the class (pp|pp) in each place."""
_THRESHOLD, _TOLERANCE = 1e-13, 1e-10
# Enough for a bra to have a whole warp of kets, and for a list to take several blocks.
_SHELLS = 9


def settle_auto(settings: Settings, mol: Any) -> None:
    """Before a first build. If a GPU fails its check, `auto` says so and takes the CPU."""
    backend = settings.backend_for(mol)
    try:
        for gpu in gpus_of(backend):
            if known_fault(gpu) is None:
                check_gpu(gpu)
        refuse_faulty(backend)
    except BackendError as error:
        settings.fall_back(error, not mol.cart)


def check_gpu(gpu: CudaBackend) -> str:
    """What is wrong, or else nothing. An error, such as a lack of memory, leaves no verdict."""
    remember(gpu, fault := next(_faults(gpu), ""))
    return fault


def _cases(gpu: CudaBackend) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """What each tries, its shells and its pipeline. One kind of shell needs just one class."""
    own, to_p = gpu.store.recipe.pipeline, set(map(KernelClass, canonical_quartets(1)))
    yield "the smallest classes", (0, 1) if gpu.obtainable(to_p) == to_p else (0,), own
    if gpu.can_compile:
        for place, pipeline in PLACEMENTS.items():
            yield f"a class in {place}", (1,), pipeline
    elif gpu.obtainable([KernelClass(Quartet(2, 2, 2, 2))]):
        yield "the library's largest class of d shells", (2,), own


def _faults(gpu: CudaBackend) -> Iterator[str]:
    random, device = np.random.default_rng(0), getattr(gpu.device, "index", None)
    for subject, momenta, pipeline in _cases(gpu):
        mol = gto.M(
            atom=[("He", at) for at in random.uniform(0, 4, (_SHELLS // len(momenta), 3))],
            basis=[[l, [1.9, 0.4], [0.5, 0.7]] for l in momenta],
            cart=not gpu.store.recipe.spherical,
            verbose=0,
            parse_arg=False,
        )
        dm = random.uniform(-1, 1, (mol.nao, mol.nao))
        settings = Settings(gpu.name, pipeline=pipeline, device=device, precision="double")
        try:
            prepared = PreparedMolecule(mol, settings, ("", _THRESHOLD))
            found: Any = build_jk(prepared, mol, dm, 0, True, True, None)
        except InputError:
            # The engine blames the basis for numbers that are not finite.
            found = np.inf
        difference = np.abs(np.subtract(found, scf.hf.get_jk(mol, dm, hermi=0))).max()
        if not difference <= _TOLERANCE:
            yield f"with {subject}, its J and K differ from the CPU's by {difference:.1e}"
