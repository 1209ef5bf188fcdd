"""lower-digest: turn the six contractions of a block with the density into nests of loops.

A *walk* goes once over the block, and feeds each integral to one or more contractions. Its indices
are named by its first contraction, out[i, j] += (ij|kl) D[k, l]. The innermost ones are unrolled
into a graph, which holds its densities and its sums in registers.

A derivative of the energy needs the pair density instead. Its walks are over D[i, j] D[k, l].
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import groupby, permutations
from math import prod
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass

from rcgc.dialects.eri.consumers import EnergyOp, NestingOp
from rcgc.dialects.eri.digestion import NestOp, Products, Sizes
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.target import target_of
from rcgc.passes.analyses.nests import nests_for

_ROLES = "ijkl"
# A CPU has the registers for two contractions. A GPU thread adds each sum at once, by an atomic,
# and keeps its block in registers only if no loop indexes it.
_USUAL = {"c": ("pairing", "jkli", 45), "cuda": ("contraction", "ijkl", 256)}
# Both of K's products add to the same element of a pair density. In a larger graph, a CPU spills
# the densities that it holds for later.
_FOR_PAIR_DENSITIES = {"c": ("matrix", "ijkl", 9), "cuda": ("matrix", "ijkl", 256)}


def _orders() -> list[str]:
    return ["usual", *map("".join, permutations(_ROLES))]


@dataclass(frozen=True)
class LowerDigestPass(ModulePass):
    """Lower each digestion or pair density that has no nests. `usual` and 0 suit the target.

    There is one `walk` for each contraction, for each pairing of the indices, or for each matrix.
    `order` lists its loops, outermost first. A graph takes at most `blocks` values of i, j, k and
    l, and the outer ones shrink until it has at most `unroll` integrals.
    """

    name = "lower-digest"

    walk: Literal["usual", "contraction", "pairing", "matrix"] = "usual"
    order: str = field(default="usual", metadata={"choices": _orders})
    blocks: tuple[int, ...] = (0, 0, 0, 0)
    unroll: int = field(default=0, metadata={"range": (0, 1000)})

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        if len(self.blocks) != len(_ROLES) or min(self.blocks) < 0:
            raise PipelineError(f"{self.name}: blocks is four sizes such as 3,1,0,0; 0 is no limit")
        for kernel in kernels_in(op):
            for consumer in kernel.nesting:
                if not consumer.nests:
                    self._lower(consumer, target_of(op).name)

    def _lower(self, consumer: NestingOp, target: str) -> None:
        usual = _FOR_PAIR_DENSITIES if isinstance(consumer, EnergyOp) else _USUAL
        walk, order, unroll = usual[target]
        walks = _walks(consumer.PRODUCTS, walk if self.walk == "usual" else self.walk)
        order, unroll = order if self.order == "usual" else self.order, self.unroll or unroll
        nests = (self._nests(each, consumer.sizes, order, unroll) for each in walks)
        consumer.set_nests([nest for own in nests for nest in own])

    def _nests(self, walk: Products, sizes: Sizes, roles: str, most: int) -> list[NestOp]:
        _, first_pair, second_pair = walk[0]
        indices = first_pair + second_pair
        order = "".join(indices[_ROLES.index(role)] for role in roles)
        limits = zip(indices, self.blocks, strict=True)
        blocks = {index: min(sizes[index], limit or sizes[index]) for index, limit in limits}
        for index in order:
            while blocks[index] > 1 and prod(blocks.values()) > most:
                # A block that divides its index leaves nothing over to compile.
                blocks[index] = max(n for n in range(1, blocks[index]) if sizes[index] % n == 0)
        return nests_for(walk, sizes, order, blocks)


def _walks(products: Products, walk: str) -> list[Products]:
    def key(each: tuple[str, str, str]) -> object:
        matrix, *pairs = each
        return {"contraction": each, "pairing": set(pairs), "matrix": matrix}[walk]

    return [list(group) for _, group in groupby(products, key)]
