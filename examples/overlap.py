"""A family of your own: overlap and kinetic integrals, compiled by rcgc and checked against PySCF.

python examples/overlap.py
"""

from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto

from rcgc.plugin import ONE, Family, Term, cartesian_components, compile_function

Powers = tuple[int, ...]


class Overlap(NamedTuple):
    a: Powers
    b: Powers


class Kinetic(NamedTuple):
    a: Powers
    b: Powers


def shift(powers: Powers, axis: int, step: int) -> Powers:
    return tuple(power + step * (i == axis) for i, power in enumerate(powers))


def recurrence(label: Overlap | Kinetic) -> list[Term]:
    """Obara and Saika's. Terms with a scale of zero are dropped, so no power goes negative."""
    a, b = label
    if isinstance(label, Kinetic):
        # Minus half the Laplacian of the second Gaussian is a sum of Gaussians.
        terms = [Term(2 * sum(b) + 3, "beta", Overlap(a, b))]
        for i in range(3):
            terms.append(Term(-2, "beta_squared", Overlap(a, shift(b, i, 2))))
            terms.append(Term(-b[i] * (b[i] - 1) / 2, "", Overlap(a, shift(b, i, -2))))
        return terms
    if not any(a + b):
        return [Term(np.pi**1.5, "s_overlap", ONE)]
    centre = "B" if any(b) else "A"
    i = next(i for i, power in enumerate(b if any(b) else a) if power)
    a, b = (a, shift(b, i, -1)) if any(b) else (shift(a, i, -1), b)
    return [
        Term(1, f"P{centre}_{'xyz'[i]}", Overlap(a, b)),
        Term(a[i] / 2, "over_p", Overlap(shift(a, i, -1), b)),
        Term(b[i] / 2, "over_p", Overlap(a, shift(b, i, -1))),
    ]


# A point is one pair of primitives. x, y and z are A - B.
ONE_ELECTRON = Family(
    "one_electron",
    recurrence,
    points=["alpha", "beta", "x", "y", "z"],
    factors={
        "over_p": "1 / (alpha + beta)",
        "beta_squared": "beta * beta",
        "s_overlap": "over_p * sqrt(over_p) * exp(-alpha * beta * over_p * (x*x + y*y + z*z))",
        **{f"PA_{axis}": f"-beta * over_p * {axis}" for axis in "xyz"},
        **{f"PB_{axis}": f"alpha * over_p * {axis}" for axis in "xyz"},
    },
)


@cache
def kernel(la: int, lb: int) -> Any:
    pairs = list(product(cartesian_components(la), cartesian_components(lb)))
    module = ONE_ELECTRON.build(kind(*pair) for kind in (Overlap, Kinetic) for pair in pairs)
    return compile_function(module, "schedule-dsa,schedule-depth-first")


def block(mol: Any, i: int, j: int) -> np.ndarray:
    """Both matrices between two shells, in PySCF's spherical functions."""
    la, lb = int(mol.bas_angular(i)), int(mol.bas_angular(j))
    x, y, z = mol.bas_coord(i) - mol.bas_coord(j)
    alpha, beta = np.meshgrid(mol.bas_exp(i), mol.bas_exp(j), indexing="ij")
    values = kernel(la, lb)(alpha=alpha, beta=beta, x=x, y=y, z=z)
    spherical = gto.cart2sph(la), gto.cart2sph(lb)
    values = values.reshape(2, *map(len, spherical), *alpha.shape)
    weights = mol._libcint_ctr_coeff(i), mol._libcint_ctr_coeff(j)
    result = np.einsum("kabpq,pc,qd,am,bn->kcmdn", values, *weights, *spherical, optimize=True)
    return result.reshape(2, result.shape[1] * result.shape[2], -1)


if __name__ == "__main__":
    water = gto.M(atom=str(Path(__file__).parent / "molecules/water.xyz"), basis="cc-pvdz")
    shells = range(water.nbas)
    found = np.block([[block(water, i, j) for j in shells] for i in shells])
    error = np.abs(found - [water.intor("int1e_ovlp"), water.intor("int1e_kin")]).max()
    print(f"Overlap and kinetic integrals differ from PySCF's by {error:.1e}")
    raise SystemExit(int(not error < 1e-12))
