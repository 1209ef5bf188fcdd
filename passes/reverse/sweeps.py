"""Reversing the HRR and the spherical transforms.

A sweep is linear, so its transpose takes the pair density back to the seeds. An HRR also depends
on its pair's separation. That *own part* of the derivative needs the sweep's forward input.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from xdsl.ir import Block, Region, SSAValue

from rcgc.dialects.eri.factors import HRR_FACTORS
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.layouts import positions
from rcgc.dialects.eri.node_ops import ReadOp
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.reverse_ops import ADJOINT, GRADIENT, SEED
from rcgc.dialects.eri.terms import AXES
from rcgc.dialects.eri.transform_ops import SweepOp
from rcgc.dialects.labels import Place, identifier
from rcgc.dialects.nodes import AddOp, LoadOp, NodeOp, PutOp, SinkOp, factors_in
from rcgc.dialects.own_factors import define_factor
from rcgc.passes.reverse.adjoints import (
    Linear,
    ReverseSweep,
    copy_of,
    drop,
    prune,
    sink_after_its_value,
)


def reverse_sweep(op: SweepOp) -> None:
    op.add_region(Region(_transposed(op)))
    moving = op.factors.depending_on(HRR_FACTORS.inputs)
    if not moving.isdisjoint(factors_in(op.body.block)):
        op.add_region(Region(_own_part(op, moving)))


def _backwards(op: SweepOp, moving: set[str]) -> tuple[ReverseSweep, dict[object, list[Linear]]]:
    """Also gives the adjoint of each read, under its label."""
    block, forward = copy_of(op.body.block)
    sweep, targets = (
        ReverseSweep(block, moving.__contains__),
        positions(op.target.side(op.side.data)),
    )
    of_reads: dict[object, list[Linear]] = defaultdict(list)

    def seed(sink: Any) -> SSAValue:
        return sweep.add(LoadOp(f"d_{identifier(sink.label)}", Place(ADJOINT, targets[sink.label])))

    sweep.run(forward, seed, lambda read, own: of_reads[read.label].append(Linear(1, "", own)))
    drop(each for each in forward if isinstance(each, SinkOp))
    return sweep, of_reads


def _transposed(op: SweepOp) -> Block:
    sweep, of_reads = _backwards(op, set())
    for product, position in positions(op.source.side(op.side.data)).items():
        total = sweep.combined(f"d_{identifier(product)}", of_reads[product])
        sink_after_its_value(PutOp(total, Place(SEED, position)))
    prune(sweep.block)
    return sweep.block


def _own_part(op: SweepOp, moving: set[str]) -> Block:
    sweep, _ = _backwards(op, moving)
    sweep.chain_through(op.factors, partial(define_factor, op.body.block), moving)
    for position, name in enumerate(HRR_FACTORS.inputs, start=len(AXES) * op.side.data.position):
        if sweep.has(name):
            sweep.block.add_op(AddOp(sweep.adjoint(name), Place(GRADIENT, position)))
    prune(sweep.block)
    return sweep.block


def needed_sums(kernel: KernelOp) -> np.ndarray:
    """Which sums of the contraction some own part depends on. The highest are never among them."""
    sweeps = kernel.sweeps
    needed = np.zeros(sweeps[-1].target.shape if sweeps else kernel.contract.layout.shape, bool)
    for op in reversed(sweeps):
        side = op.side.data
        by_side = _dependencies(op).T @ (needed if side is Side.BRA else needed.T)
        sources = positions(op.source.side(side))
        for read in op.own_part.ops if op.own_part else ():
            if isinstance(read, ReadOp):
                by_side[sources[read.label]] = True
        needed = by_side if side is Side.BRA else by_side.T
    return needed.ravel()


def _dependencies(op: SweepOp) -> np.ndarray:
    """[output, input]"""
    sources, targets = (positions(each.side(op.side.data)) for each in (op.source, op.target))
    found = np.zeros((len(targets), len(sources)), bool)
    reads: dict[SSAValue, frozenset[int]] = {}
    ops: Iterable[Any] = op.body.ops
    for each in ops:
        if isinstance(each, ReadOp):
            reads[each.result] = frozenset([sources[each.label]])
        elif isinstance(each, NodeOp):
            reads[each.result] = frozenset().union(*map(reads.__getitem__, each.operands))
        else:
            found[targets[each.label], list(reads[each.value])] = True
    return found
