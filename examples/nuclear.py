"""A family with the Boys function: nuclear attraction, on the CPU and as CUDA, beside PySCF.

python examples/nuclear.py [cpu] [cuda-host] [cuda]
"""

import sys
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto

from rcgc.plugin import ONE, Family, Term, Total, cartesian_components, compile_function

Powers = tuple[int, ...]


class Attraction(NamedTuple):
    """(a|1/r|b)^(m), for one nucleus."""

    a: Powers
    b: Powers
    m: int = 0


def lowered(powers: Powers, axis: int) -> Powers:
    return tuple(power - (i == axis) for i, power in enumerate(powers))


def recurrence(label: Attraction) -> list[Term]:
    """Obara and Saika's. Terms with a scale of zero are dropped, so no power goes negative."""
    a, b, m = label
    if not any(a + b):
        return [Term(-2 * np.pi, f"start{m}", ONE)]
    centre = "B" if any(b) else "A"
    i = next(i for i, power in enumerate(b if any(b) else a) if power)
    a, b = (a, lowered(b, i)) if any(b) else (lowered(a, i), b)
    terms = [
        Term(1, f"P{centre}{'xyz'[i]}", Attraction(a, b, m)),
        Term(-1, f"PC{'xyz'[i]}", Attraction(a, b, m + 1)),
    ]
    for power, below in ((a[i], (lowered(a, i), b)), (b[i], (a, lowered(b, i)))):
        terms.append(Term(power / 2, "over_p", Attraction(*below, m)))
        terms.append(Term(-power / 2, "over_p", Attraction(*below, m + 1)))
    return terms


@cache
def kernel(la: int, lb: int, backend: str, pipeline: str = "schedule-depth-first") -> Any:
    """A point is a pair of primitives, and a term a nucleus. Positions are measured from A."""
    factors = {
        "over_p": "1 / (alpha + beta)",
        **{f"PA{i}": f"beta * over_p * B{i}" for i in "xyz"},
        **{f"PB{i}": f"PA{i} - B{i}" for i in "xyz"},
        **{f"PC{i}": f"PA{i} - C{i}" for i in "xyz"},
        "overlap": "over_p * exp(-alpha * beta * over_p * (Bx*Bx + By*By + Bz*Bz))",
        "T": "(alpha + beta) * (PCx*PCx + PCy*PCy + PCz*PCz)",
        **{f"start{m}": f"Z * overlap * boys({m}, T)" for m in range(la + lb + 1)},
    }
    family = Family(
        "attraction",
        recurrence,
        points=["alpha", "beta"],
        constants=["Bx", "By", "Bz"],
        terms=["Z", "Cx", "Cy", "Cz"],
        factors=factors,
    )
    pairs = product(cartesian_components(la), cartesian_components(lb))
    module = family.build(Total(Attraction(*pair)) for pair in pairs)
    return compile_function(module, pipeline, backend)


def inputs(mol: Any, i: int, j: int) -> dict[str, Any]:
    alpha, beta = np.meshgrid(mol.bas_exp(i), mol.bas_exp(j), indexing="ij")
    second, nuclei = mol.bas_coord(j) - mol.bas_coord(i), mol.atom_coords() - mol.bas_coord(i)
    places = zip(["Bx", "By", "Bz", "Cx", "Cy", "Cz"], [*second, *nuclei.T], strict=True)
    return {"alpha": alpha, "beta": beta, "Z": mol.atom_charges(), **dict(places)}


def block(mol: Any, i: int, j: int, backend: str) -> np.ndarray:
    """Between two shells, in PySCF's spherical functions."""
    la, lb = int(mol.bas_angular(i)), int(mol.bas_angular(j))
    values = kernel(la, lb, backend)(**inputs(mol, i, j))
    spherical = gto.cart2sph(la), gto.cart2sph(lb)
    values = values.reshape(*map(len, spherical), mol.bas_nprim(i), mol.bas_nprim(j))
    weights = mol._libcint_ctr_coeff(i), mol._libcint_ctr_coeff(j)
    result = np.einsum("abpq,pc,qd,am,bn->cmdn", values, *weights, *spherical, optimize=True)
    return result.reshape(result.shape[0] * result.shape[1], -1)


def force_on_second(mol: Any, i: int, j: int, density: np.ndarray, backend: str) -> np.ndarray:
    """The derivative of the sum of `density` times the block by the centre of shell j."""
    la, lb = int(mol.bas_angular(i)), int(mol.bas_angular(j))
    spherical = gto.cart2sph(la), gto.cart2sph(lb)
    weights = mol._libcint_ctr_coeff(i), mol._libcint_ctr_coeff(j)
    density = density.reshape(-1, 2 * la + 1, weights[1].shape[1], 2 * lb + 1)
    seeds = np.einsum("cmdn,pc,qd,am,bn->abpq", density, *weights, *spherical, optimize=True)
    named = {f"seed{n}": each for n, each in enumerate(seeds.reshape(-1, *seeds.shape[2:]))}
    backwards = kernel(la, lb, backend, "differentiate{mode=reverse by=Bx,By,Bz}")
    return backwards(**inputs(mol, i, j), **named).sum(axis=1)


if __name__ == "__main__":
    water = gto.M(atom=str(Path(__file__).parent / "molecules/water.xyz"), basis="cc-pvdz")
    shells, errors = range(water.nbas), []
    for backend in sys.argv[1:] or ["cpu", "cuda-host"]:
        found = np.block([[block(water, i, j, backend) for j in shells] for i in shells])
        errors.append(np.abs(found - water.intor("int1e_nuc")).max())
        print(f"{backend}: nuclear attraction differs from PySCF's by {errors[-1]:.1e}")
    raise SystemExit(int(not np.max(errors) < 1e-11))
