"""Reversing the VRR: from the seeds, through the factors and the Boys values, to the centres."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from xdsl.ir import Block, SSAValue

from rcgc.dialects.eri.contraction_ops import ContractOp, FactoredVrrOp
from rcgc.dialects.eri.factors import along
from rcgc.dialects.eri.node_ops import BoysOp
from rcgc.dialects.eri.reverse_ops import (
    ADJOINT,
    ADJOINT_TENSORS,
    BY_FACTOR,
    DERIVATIVES,
    GRADIENT,
    MOVING,
    SEED,
    ReverseVrrOp,
)
from rcgc.dialects.eri.shells import ORIGIN
from rcgc.dialects.eri.terms import AXES, Vertex, output_position
from rcgc.dialects.eri.tiles import table_of
from rcgc.dialects.labels import Place, identifier
from rcgc.dialects.loops import fills_a_table
from rcgc.dialects.nodes import AddOp, LoadOp, PutOp, SinkOp, unit_if
from rcgc.dialects.own_factors import define_factor
from rcgc.dialects.slots import BarrierOp
from rcgc.passes.reverse.adjoints import (
    Linear,
    Partials,
    Product,
    ReverseSweep,
    copy_of,
    drop,
    prune,
)
from rcgc.passes.reverse.loops import reverse_loop
from rcgc.passes.reverse.raised import give_adjoints, project

_MOVING_INPUTS = [f"{name}_{axis}" for name in ("PA", "QC", "PQ") for axis in AXES]
_SHARES = {"b_of_p": "half_p * twice_b", "d_of_q": "half_q * twice_d"}

# A Boys value is a function of |P - Q|^2, times the overlaps exp(-ab/p |A - B|^2) of both pairs.
# With P - A = -(b/p) (A - B), the derivative of such an exponent by A - B is 2a (P - A).
_GEOMETRY: Partials = {
    "overlaps": [("bra_overlap", 1, "twice_a"), ("ket_overlap", 1, "twice_c")],
    "bra_overlap": [(f"AB_{x}", 1, f"PA_{x}") for x in AXES],
    "ket_overlap": [(f"CD_{x}", 1, f"QC_{x}") for x in AXES],
    "minus_squared_distance": [("half_squared_distance", -2, "")],
    "half_squared_distance": [(f"PQ_{x}", 1, f"PQ_{x}") for x in AXES],
    **{f"PQ_{x}": [(f"AC_{x}", 1, ""), (f"PA_{x}", 1, ""), (f"QC_{x}", -1, "")] for x in AXES},
    **{f"PA_{x}": [(f"AB_{x}", -1, "b_of_p")] for x in AXES},
    **{f"QC_{x}": [(f"CD_{x}", -1, "d_of_q")] for x in AXES},
}


def reverse_contraction(contract: ContractOp, needed: np.ndarray) -> None:
    """Only the `needed` sums are still made."""
    for name, formula in _SHARES.items():
        define_factor(contract.blocks[0], name, formula)
    vrr = contract.whole_vrr
    if isinstance(vrr, FactoredVrrOp) and vrr.raised:
        _finish_raised(contract, vrr, needed)
    elif isinstance(vrr, FactoredVrrOp):
        _reverse_factored(contract, vrr, bool(needed.any()))
    else:
        for block in contract.blocks:
            _reverse_unrolled(contract, block, needed)
    contract.reverse = unit_if(True)


class _VrrSweep(ReverseSweep):
    def __init__(self, contract: ContractOp, block: Block) -> None:
        self._contract, self._moving = contract, contract.factors.depending_on(_MOVING_INPUTS)
        super().__init__(block, self._moving.__contains__)

    def at_boys(self, m: int, adjoint: SSAValue) -> None:
        """Its derivative by the squared distance is minus the value of the next order."""
        value, following = (self.add(BoysOp(Vertex(ORIGIN, ORIGIN, n))) for n in (m, m + 1))
        self.give("overlaps", Product(1, adjoint, value))
        self.give("minus_squared_distance", Product(1, adjoint, following))

    def finish(self) -> None:
        define = partial(define_factor, self._contract.blocks[0])
        self.chain_through(self._contract.factors, define, self._moving)
        self.chain(_GEOMETRY)
        for position, name in enumerate(DERIVATIVES):
            self.block.add_op(AddOp(self.adjoint(name), Place(GRADIENT, position)))
        prune(self.block)


def _reverse_unrolled(contract: ContractOp, block: Block, needed: np.ndarray) -> None:
    forward, sweep = list(block.ops), _VrrSweep(contract, block)
    position = partial(output_position, contract.layout)

    def seed(sink: Any) -> SSAValue:
        return sweep.add(
            LoadOp(f"seed_{identifier(sink.label)}", Place(SEED, position(sink.label)))
        )

    sweep.run(forward, seed, lambda boys, adjoint: sweep.at_boys(boys.label.m, adjoint))
    sinks: list[Any] = [op for op in forward if isinstance(op, SinkOp)]
    drop(sink for sink in sinks if not needed[position(sink.label)])
    sweep.finish()


def _finish_raised(contract: ContractOp, vrr: FactoredVrrOp, needed: np.ndarray) -> None:
    assert vrr.raised is not None
    vrr.add_tiles()
    loops, ending = project(vrr, contract.layout, needed), _VrrSweep(contract, Block())
    give_adjoints(ending, vrr.raised.data)
    ending.finish()
    contract.blocks[0].add_op(ReverseVrrOp(loops, Block(), ending.block))


def _reverse_factored(contract: ContractOp, vrr: FactoredVrrOp, needs_sums: bool) -> None:
    vrr.add_tiles()
    assert vrr.tiles is not None
    loops = [reverse_loop(loop, needs_sums) for loop in reversed(vrr.loops)]
    # What adds to the sums now does so on the way back. Only the tables are still made first.
    drop(loop for loop in vrr.loops if not fills_a_table(loop))
    drop(op for op in vrr.tiles.ops if isinstance(op, BarrierOp))
    ending = _VrrSweep(contract, Block())
    for m in range(sum(span.high for span in vrr.layout.spans) + 1):
        ending.at_boys(m, ending.add(LoadOp(f"d_boys{m}", Place(ADJOINT_TENSORS["boys"], m))))
    table, moved = _reversed_table(vrr)
    for number, axis in enumerate(AXES):
        for name in moved:
            place = Place(BY_FACTOR, number * len(MOVING) + MOVING.index(name))
            adjoint = ending.add(LoadOp(f"d_{name}_{axis}", place))
            ending.give(along(axis, name), Linear(1, "", adjoint))
    ending.finish()
    contract.blocks[0].add_op(ReverseVrrOp(loops, table, ending.block))


def _reversed_table(vrr: FactoredVrrOp) -> tuple[Block, list[str]]:
    """Also gives the factors whose adjoints it puts."""
    (block, forward), places = copy_of(vrr.body.block), table_of(vrr.layout)
    moving = vrr.factors.depending_on(MOVING)
    sweep = ReverseSweep(block, moving.__contains__)

    def seed(sink: Any) -> SSAValue:
        return sweep.add(
            LoadOp(f"seed_{identifier(sink.label)}", Place(ADJOINT, places[sink.label]))
        )

    sweep.run(forward, seed, lambda unit, adjoint: None)
    drop(op for op in forward if isinstance(op, SinkOp))
    sweep.chain_through(vrr.factors, partial(define_factor, vrr.body.block), moving)
    moved = [name for name in MOVING if sweep.has(name)]
    for name in moved:
        block.add_op(PutOp(sweep.adjoint(name), Place(BY_FACTOR, MOVING.index(name))))
    prune(block)
    return block, moved
