"""`rcgc scf --dry-run`, and the memory check before a real run."""

from __future__ import annotations

from typing import Any

from rcgc.adapters.intercept.table import MeanField
from rcgc.adapters.scf.choice import expected_scf
from rcgc.adapters.steps.surrogate import forecast
from rcgc.backends.system.resources import node_memory
from rcgc.dialects.eri.classes import with_forces
from rcgc.dialects.errors import InputError
from rcgc.engine.builds.derivatives import FOR_HESSIAN, FOR_MATRICES, HIGHEST_L
from rcgc.engine.estimate import bytes_per_rank, surviving_quartets
from rcgc.engine.pairs.screening import classes_of


def check_memory(needed_per_rank: float, ranks_on_node: int) -> None:
    if needed_per_rank * ranks_on_node > node_memory():
        raise InputError(
            f"the job does not fit in memory: it needs about {needed_per_rank / 1e9:.1f} GB for "
            f"each of {ranks_on_node} rank(s) on this node, which has {node_memory() / 1e9:.1f} GB"
        )


def describe_job(mf: MeanField, gradient: bool, hessian: bool) -> dict[str, Any]:
    mol, settings, scf = mf.mol, mf._rcgc.settings, expected_scf(mf)
    plain = classes_of(scf.groups)
    classes = set(with_forces(plain, settings.backend_for(mol).name) if gradient else plain)
    if hessian and mol._bas[:, 1].max() <= HIGHEST_L:
        classes.update(*map(FOR_HESSIAN, plain), *map(FOR_MATRICES, plain))
    memory = bytes_per_rank(mol, scf.groups, hessian)
    return {
        "nao": int(mol.nao),
        "shell_pairs": sum(map(len, scf.groups)),
        "surviving_quartets": int(float(f"{surviving_quartets(scf.groups, scf.tolerance):.2g}")),
        "surrogate": forecast(mf, scf)[0],
        "ranks": settings.ranks.size,
        "memory_per_rank_gb": round(memory / 1e9, 2),
        "node_memory_gb": round(node_memory() / 1e9, 2),
        "fits_in_memory": bool(memory * settings.ranks.on_node <= node_memory()),
        "kernels": len(classes),
        "kernels_to_compile": len(settings.backend_for(mol).unbuilt(classes)),
    }
