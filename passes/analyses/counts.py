"""Liveness and operation counts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xdsl.ir import Block, Operation, SSAValue

from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.node_ops import SinkOp, StepOp
from rcgc.dialects.eri.shells import Layout
from rcgc.dialects.eri.stage_ops import FactoredVrrOp, SweepOp
from rcgc.dialects.eri.terms import coefficients
from rcgc.passes.analyses.graph import nodes_of


def live_counts(ops: Sequence[Operation]) -> list[int]:
    """The paper's Eq. 4: after each node, how many values a later node still needs.

    An output that leaves the graph straight away is never counted.
    """
    last_use: dict[SSAValue, Operation] = {v: op for op in ops for v in op.operands}
    counts: list[int] = []
    live = 0
    for op in ops:
        live -= sum(last_use[operand] is op for operand in set(op.operands))
        live += sum(result in last_use for result in op.results)
        if not isinstance(op, SinkOp):
            counts.append(live)
        elif op.prev_op is op.value.owner:
            counts[-1] = live
    return counts


def peak_live(block: Block) -> int:
    return max(live_counts(list(block.ops)), default=0)


def block_flops(block: Block) -> int:
    """Multiplications and additions. A factor with its integer scale counts as one number."""
    total = 0
    for op in block.ops:
        if isinstance(op, StepOp):
            terms = op.terms()
            total += len(terms) - 1 + sum(bool(t.factor) or abs(t.scale) != 1 for t in terms)
    return total


class Tile(NamedTuple):
    """The outputs of a factorised VRR with ex + ey = `e` and fx + fy = `f`.

    They differ in how e and f are split between x and y, which is a loop, and in z.
    """

    e: int
    f: int
    bra_z: range
    ket_z: range

    @property
    def orders(self) -> int:
        """How many orders m the z polynomials read."""
        return self.bra_z[-1] + self.ket_z[-1] + 1

    @property
    def repeats(self) -> int:
        return (self.e + 1) * (self.f + 1)

    @property
    def xy_terms(self) -> int:
        """Over all splits, the length of whichever of the x and y polynomials is shorter."""
        degrees = [e + f for e in range(self.e + 1) for f in range(self.f + 1)]
        return sum(min(degree, self.e + self.f - degree) + 1 for degree in degrees)


def tiles(layout: Layout) -> Iterator[Tile]:
    """In storage order."""
    bra, ket = layout.spans
    for e in range(bra.high, -1, -1):
        for f in range(ket.high, -1, -1):
            bra_z = range(max(0, bra.low - e), bra.high - e + 1)
            yield Tile(e, f, bra_z, range(max(0, ket.low - f), ket.high - f + 1))


def _composition_flops(layout: Layout) -> int:
    bra, ket = layout.spans
    top = bra.high + ket.high
    products = 2 * sum(top - c.e - c.f + 1 for c in coefficients(bra.high, ket.high))
    for tile in tiles(layout):
        z_terms = sum(e + f + 1 for e in tile.bra_z for f in tile.ket_z)
        products += tile.xy_terms * tile.orders + z_terms * tile.repeats
    return 2 * products


def vrr_graphs(kernel: KernelOp) -> list[Block]:
    vrr = kernel.contract.whole_vrr
    return [vrr.body.block] if isinstance(vrr, FactoredVrrOp) else kernel.contract.blocks


def primitive_flops(kernel: KernelOp) -> int:
    """The VRR and the accumulation of one primitive quartet, without the Boys function."""
    layout = kernel.contract.layout
    graphs = sum(map(block_flops, vrr_graphs(kernel)))
    if isinstance(kernel.contract.whole_vrr, FactoredVrrOp):
        return 3 * graphs + _composition_flops(layout)
    return graphs + layout.size


def contracted_flops(kernel: KernelOp) -> int:
    """The HRR and the spherical transforms of one contracted quartet."""
    sweeps = [op for op in kernel.transforms if isinstance(op, SweepOp)]
    return sum(op.repeats * block_flops(op.body.block) for op in sweeps)


Statistics = dict[str, int | str | None]


def statistics(kernel: KernelOp) -> Statistics:
    """Counts for a kernel that is fully lowered."""
    graphs = vrr_graphs(kernel)
    per_primitive, per_quartet = primitive_flops(kernel), contracted_flops(kernel)
    buffered = [lifetime.op for lifetime in kernel.lifetimes() if lifetime.op.slot is not None]
    return {
        "quartet": ",".join(map(str, kernel.quartet)),
        "differentiated_centres": kernel.kernel_class.centres,
        "vrr_form": "unrolled" if kernel.contract.whole_vrr is None else "factored",
        "vrr_nodes": sum(len(nodes_of(block)) for block in graphs),
        "peak_live": max(map(peak_live, graphs)),
        "accumulators": kernel.contract.layout.size,
        "primitive_loops": len(kernel.contract.loops),
        "flops": per_primitive + per_quartet,
        "primitive_flops": per_primitive,
        "contracted_flops": per_quartet,
        "tier": kernel.tier_number,
        "slots": kernel.slot_count,
        "slots_unpacked": sum(op.slot_count for op in buffered),
    }
