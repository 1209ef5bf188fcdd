"""The recurrences. Every node is a sum of terms, and this is their only definition.

A vertex [e|f]^(m) is the usual auxiliary integral times rho^m. That takes rho out of every
coefficient, so a step needs only the factors in `factors`.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from rcgc.dialects.eri.layouts import TAG_MEANINGS, TAGS, Layout, Product, Tag, positions
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.shells import ORIGIN, Harmonic, Powers, harmonic_expansion, shifted
from rcgc.dialects.labels import Term, identifier

AXES = "xyz"


class Vertex(NamedTuple):
    """[e|f]^(m)."""

    e: Powers
    f: Powers
    m: int

    @property
    def level(self) -> int:
        return sum(self.e) + sum(self.f)

    def powers(self, side: Side) -> Powers:
        return self.e if side is Side.BRA else self.f


class Coefficient(NamedTuple):
    """What one axis contributes from order m + k to a vertex with powers e and f on that axis."""

    e: int
    f: int
    k: int


_FACTORS = {
    Side.BRA: ("PA", "WP", "half_p", "half_pp"),
    Side.KET: ("QC", "WQ", "half_q", "half_qq"),
}


def _axis_terms(
    e: int, f: int, side: Side, traceless: bool, suffix: str
) -> list[tuple[int, str, int, int, int]]:
    """The VRR on one axis, as (scale, factor, e, f, rise in order)."""
    to_centre, to_weighted, half, half_squared = _FACTORS[side]
    own, other = (e - 1, f) if side is Side.BRA else (f - 1, e)
    rows = [(1, to_centre + suffix, own, other, 0), (1, to_weighted + suffix, own, other, 1)]
    if own and not traceless:
        rows += [(own, half, own - 1, other, 0), (own, half_squared, own - 1, other, 1)]
    if other:
        rows.append((other, "half_pq", own, other - 1, 1))
    if side is Side.BRA:
        return rows
    return [(scale, factor, bra, ket, rise) for scale, factor, ket, bra, rise in rows]


def vrr_terms(
    vertex: Vertex, side: Side, axis: int, traceless: bool, lone: bool = False
) -> list[Term]:
    """The step that reaches `vertex` by raising `side` along `axis`.

    A traceless step leaves out the terms that lower its own side twice. On a side (l, 0) they
    only add multiples of r^2, which no solid harmonic sees. A lone shell is its own pair's centre,
    so its steps lack the term in P - A or Q - C.
    """
    return list(_vrr_terms(vertex, side, axis, traceless, lone))


@lru_cache(maxsize=1 << 14)
def _vrr_terms(vertex: Vertex, side: Side, axis: int, traceless: bool, lone: bool) -> list[Term]:
    """Every pass asks again, and neighbouring classes share most vertices."""
    e, f, m = vertex
    rows = _axis_terms(e[axis], f[axis], side, traceless, f"_{AXES[axis]}")
    if lone:
        del rows[0]
    return [
        Term(
            scale,
            factor,
            Vertex(shifted(e, axis, bra - e[axis]), shifted(f, axis, ket - f[axis]), m + rise),
        )
        for scale, factor, bra, ket, rise in rows
    ]


def factor_terms(coefficient: Coefficient, side: Side, traceless: bool) -> list[Term]:
    """The same step, acting on one axis's polynomial in the operator that raises m."""
    e, f, k = coefficient
    return [
        Term(scale, factor, Coefficient(bra, ket, k - rise))
        for scale, factor, bra, ket, rise in _axis_terms(e, f, side, traceless, "")
        if 0 <= k - rise <= bra + ket
    ]


def hrr_terms(product: Product, axis: int) -> list[Term]:
    """(a, b + 1| = (a + 1, b| + (A - B) (a, b|."""
    first, lowered = product.first, shifted(product.second, axis, -1)
    return [
        Term(1, "", Product(shifted(first, axis, 1), lowered, product.tag)),
        Term(1, f"R_{AXES[axis]}", Product(first, lowered, product.tag)),
    ]


def derivative_terms(product: Product) -> list[Term]:
    """d/dA (a, b| = 2 alpha (a + 1, b| - a (a - 1, b|, and likewise for B."""
    weights, (*others, coordinate) = TAG_MEANINGS[product.tag]
    centre, axis = divmod(coordinate, 3)
    powers = product.components[centre]

    def moved(step: int, *weights: int) -> Product:
        tag = TAG_MEANINGS.index(Tag(tuple(sorted(weights)), tuple(others)))
        return product.with_component(centre, shifted(powers, axis, step))._replace(tag=tag)

    terms = [Term(1, "", moved(1, centre, *weights))]
    return terms + [Term(-powers[axis], "", moved(-1, *weights))] * bool(powers[axis])


def cart2sph_terms(product: Product, index: int) -> list[Term]:
    """The transform of the pair's first (0) or second (1) shell."""
    harmonic = product.components[index]
    assert isinstance(harmonic, Harmonic)
    expansion = harmonic_expansion(harmonic)
    return [Term(scale, "", product.with_component(index, powers)) for scale, powers in expansion]


def output_vertices(layout: Layout) -> list[Vertex]:
    """The vertices that a contraction sums, in storage order."""
    bra, ket = layout.spans
    return [Vertex(e.first, f.first, 0) for e in positions(bra) for f in positions(ket)]


def output_position(layout: Layout, vertex: Vertex) -> int:
    """Among the vertices. Each weighted sum of the bra is a whole set of them further on."""
    bra, ket = map(positions, layout.spans)
    return bra[Product(vertex.e, ORIGIN)] * len(ket) + ket[Product(vertex.f, ORIGIN)]


def coefficients(max_e: int, max_f: int) -> list[Coefficient]:
    """Every coefficient of one axis, in storage order, which is also a valid schedule."""
    return [
        Coefficient(e, f, k)
        for e in range(max_e + 1)
        for f in range(max_f + 1)
        for k in range(e + f + 1)
    ]


@identifier.register
def _(label: Vertex) -> str:
    return f"e{_digits(label.e)}_f{_digits(label.f)}_m{label.m}"


@identifier.register
def _(label: Coefficient) -> str:
    return f"e{label.e}_f{label.f}_k{label.k}"


@identifier.register
def _(label: Product) -> str:
    first, second = (
        f"m{part.m}".replace("-", "n") if isinstance(part, Harmonic) else _digits(part)
        for part in label.components
    )
    return f"a{first}_b{second}_{TAGS[label.tag]}".rstrip("_")


def _digits(powers: Powers) -> str:
    return "".join(f"{power:x}" for power in powers)
