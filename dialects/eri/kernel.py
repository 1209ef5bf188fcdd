"""The kernel op, and the rules that span its stages."""

from __future__ import annotations

from xdsl.dialects.builtin import I64, AnyFloat, IntegerAttr, ModuleOp, f32, f64, i64
from xdsl.ir import Block, Operation, Region, SSAValue
from xdsl.irdl import (
    irdl_op_definition,
    opt_prop_def,
    prop_def,
    region_def,
    traits_def,
)
from xdsl.traits import IsolatedFromAbove, NoTerminator
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.boys import BoysUser
from rcgc.dialects.eri.attributes import Index, QuartetAttr
from rcgc.dialects.eri.classes import KernelClass, Use
from rcgc.dialects.eri.consumers import ConsumerOp, DigestingOp, DigestOp, NestingOp, StoreOp
from rcgc.dialects.eri.contraction_ops import ContractOp, FactoredVrrOp, VrrOp
from rcgc.dialects.eri.digestion import NestOp
from rcgc.dialects.eri.layouts import Layout
from rcgc.dialects.eri.node_ops import FactorStepOp, VrrStepOp
from rcgc.dialects.eri.quartets import Quartet, Side, sides_that_are_lone
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.dialects.eri.transform_ops import Cart2SphOp, HrrOp, RelabelOp, SweepOp, TransformOp
from rcgc.dialects.liveness import live_ranges
from rcgc.dialects.nodes import OpError, check_contents
from rcgc.dialects.slots import (
    MOST_SHARED_BYTES,
    BarrierOp,
    BufferedOp,
    Lifetime,
    Team,
    TeamAttr,
    check_slots,
)


def storage_of(value: SSAValue) -> Operation:
    """The op that owns a tensor's storage."""
    owner = value.owner
    assert isinstance(owner, Operation)
    return storage_of(owner.input) if isinstance(owner, RelabelOp) else owner


@irdl_op_definition
class KernelOp(BoysUser):
    """One class of integrals: a contraction, a chain of transforms, then consumers."""

    name = "recurrence.kernel"
    momenta = prop_def(QuartetAttr)
    centres = opt_prop_def(IntegerAttr[I64])
    """3 for (ab|P) and 2 for (P|Q)."""
    tier = opt_prop_def(IntegerAttr[I64])
    shared = opt_prop_def(TeamAttr)
    element = opt_prop_def(AnyFloat)
    body = region_def("single_block")
    traits = traits_def(NoTerminator(), IsolatedFromAbove())
    assembly_format = (
        "$momenta (`centres` $centres^)? (`element` $element^)? (`tier` $tier^)? "
        "(`shared` $shared^)? $body attr-dict"
    )

    def __init__(self, quartet: Quartet, body: Region) -> None:
        super().__init__(properties={"momenta": QuartetAttr(quartet)}, regions=[body])

    @property
    def quartet(self) -> Quartet:
        return self.momenta.data

    @property
    def kernel_class(self) -> KernelClass:
        centres = self.contract.layout.bra.derivatives.centres
        use = next((op.USE for op in self.consumers), Use.FORCES)
        return KernelClass(self.quartet, centres, self.element == f32, use, len(self.lone_sides))

    @property
    def boys_order(self) -> int:
        return self.kernel_class.order

    @property
    def lone_sides(self) -> frozenset[Side]:
        """Those whose second shell is the constant 1."""
        return sides_that_are_lone(0 if self.centres is None else 4 - self.centres.value.data)

    @property
    def tier_number(self) -> int | None:
        return None if self.tier is None else self.tier.value.data

    @property
    def team(self) -> Team | None:
        """If the slots of a Tier 2 kernel are in shared memory, and not in the global buffer."""
        return None if self.shared is None else self.shared.data

    @property
    def memory(self) -> str | None:
        """Where the values live that outlast a graph."""
        return "shared" if self.team else {1: "registers", 2: "global"}.get(self.tier_number or 0)

    @property
    def element_bytes(self) -> int:
        return 4 if self.element == f32 else 8

    @property
    def shared_bytes(self) -> int:
        return self.team.quartets * self.slot_count * self.element_bytes if self.team else 0

    @property
    def contract(self) -> ContractOp:
        first = self.body.block.first_op
        assert isinstance(first, ContractOp)
        return first

    @property
    def transforms(self) -> list[TransformOp]:
        return [op for op in self.body.block.ops if isinstance(op, TransformOp)]

    @property
    def sweeps(self) -> list[SweepOp]:
        return [op for op in self.body.block.ops if isinstance(op, SweepOp)]

    @property
    def is_reversed(self) -> bool:
        return self.contract.reverse is not None

    @property
    def consumers(self) -> list[ConsumerOp]:
        return [op for op in self.body.block.ops if isinstance(op, ConsumerOp)]

    @property
    def digests(self) -> list[DigestingOp]:
        return [op for op in self.body.block.ops if isinstance(op, DigestingOp)]

    @property
    def nesting(self) -> list[NestingOp]:
        """The consumers that meet densities."""
        return [op for op in self.body.block.ops if isinstance(op, NestingOp)]

    @property
    def nests(self) -> list[NestOp]:
        return [nest for op in self.nesting for nest in op.nests]

    @property
    def integrals(self) -> SSAValue:
        return self.consumers[0].input

    @property
    def spherical(self) -> bool:
        return layout_of(self.integrals).shells[0].spherical

    def may_drop_traces(self, side: Side) -> bool:
        plain = not self.contract.layout.side(side).derivatives
        return plain and self.spherical and self.quartet.pair(side)[1] == 0

    def lifetimes(self) -> list[Lifetime]:
        stages = [op for op in self.body.block.ops if not isinstance(op, BarrierOp)]
        ranges = live_ranges([([op], [*map(storage_of, op.operands)]) for op in stages])
        found = [Lifetime(op, *ranges[op]) for op in stages if isinstance(op, BufferedOp)]
        if isinstance(vrr := self.contract.whole_vrr, FactoredVrrOp):
            found.append(Lifetime(vrr, 0, 0))
        return found

    @property
    def slot_count(self) -> int:
        """The size of the buffer, which is 0 until slots are allocated."""
        ops = [lifetime.op for lifetime in self.lifetimes()]
        return max(
            (op.first_slot + op.slot_count for op in ops if op.first_slot is not None), default=0
        )

    def verify_(self) -> None:
        self._check_chain()
        self._check_reverse()
        self._check_traces()
        self._check_lone_sides()
        self._check_tier()
        self._check_slots()
        self._check_barriers()

    def _check_chain(self) -> None:
        block = self.body.block
        check_contents(self, block, (ContractOp, TransformOp, ConsumerOp, BarrierOp))
        if [op for op in block.ops if isinstance(op, ContractOp)] != [block.first_op]:
            raise VerifyException(f"{self.name} must start with its only recurrence.contract")
        expected = Layout.before_hrr(self.quartet, *self.contract.layout.derivatives)
        if self.contract.layout != expected:
            raise VerifyException(
                f"class {self.quartet.name} contracts <{expected}>, not <{self.contract.layout}>"
            )
        if not self.consumers:
            raise VerifyException(f"{self.name} needs a consumer, such as recurrence.store")
        latest: SSAValue = self.contract.result
        for op in [*self.transforms, *self.consumers]:
            if op.operands[0] is not latest:
                raise VerifyException(f"{op.name} must take the tensor of the stage before it")
            latest = op.result if isinstance(op, TransformOp) else latest

    def _check_reverse(self) -> None:
        stages = (op for op in self.transforms if not isinstance(op, RelabelOp))
        if any(bool(isinstance(op, SweepOp) and op.reverse) != self.is_reversed for op in stages):
            raise VerifyException("either every stage is reversed or none is")
        is_gradient = self.kernel_class.use is Use.GRADIENT
        if self.is_reversed and not is_gradient:
            raise VerifyException("a reversed kernel ends with recurrence.gradient")
        vrr = self.contract.whole_vrr
        if isinstance(vrr, FactoredVrrOp) and vrr.raised and not is_gradient:
            raise VerifyException("a kernel with a raised VRR ends with recurrence.gradient")
        if is_gradient and self.tier_number == 2:
            raise VerifyException("a kernel that ends with recurrence.gradient is in Tier 1")

    def _check_traces(self) -> None:
        """Trace terms cancel only if every step of a side drops them."""
        choices: dict[Side, set[bool]] = {side: set() for side in Side}
        for op in self.contract.walk():
            if isinstance(op, VrrOp):
                for side in op.traceless_sides:
                    choices[side].add(True)
            elif isinstance(op, VrrStepOp | FactorStepOp) and op.raised_power > 1:
                choices[op.side.data].add(op.traceless is not None)
        for side, made in choices.items():
            if len(made) > 1:
                raise VerifyException(f"only some steps of the {side} are traceless")
            if True in made and not self.may_drop_traces(side):
                raise VerifyException(f"a traceless {side} must be a spherical pair (l, 0)")

    def _check_lone_sides(self) -> None:
        if self.centres is not None and self.centres.value.data not in (2, 3):
            raise VerifyException(f"centres is 2 or 3, not {self.centres.value.data}")
        lone = self.lone_sides
        if any(self.quartet.pair(side)[1] for side in lone):
            raise VerifyException("a lone shell's side must be a pair (l, 0)")
        if lone and not all(isinstance(op, StoreOp) for op in self.consumers):
            raise VerifyException("a kernel of two or three centres can only store its integrals")
        for op in self.contract.walk():
            if isinstance(op, VrrStepOp) and op.lone is not None and op.side.data not in lone:
                raise OpError(op, f"a step is lone, but this kernel's {op.side.data} is a pair")

    def _check_tier(self) -> None:
        if self.tier_number not in (None, 1, 2):
            raise VerifyException(f"the tier is 1 or 2, not {self.tier_number}")
        if self.element not in (None, f32, f64):
            raise VerifyException(f"the element type is f64 or f32, not {self.element}")
        if self.team and self.tier_number != 2:
            raise VerifyException("only a Tier 2 kernel can have its slots in shared memory")
        if self.shared_bytes > MOST_SHARED_BYTES:
            raise VerifyException(
                f"no GPU has {self.shared_bytes} bytes of shared memory for a block"
            )
        if self.contract.in_buffer is not None and self.tier_number != 2:
            raise VerifyException("only a Tier 2 kernel can accumulate in the buffer")

    def _check_slots(self) -> None:
        lifetimes = self.lifetimes()
        if all(life.op.slot is None for life in lifetimes):
            return
        if self.tier_number != 2:
            raise VerifyException("only a Tier 2 kernel has slots")
        if any(isinstance(op, HrrOp | Cart2SphOp) for op in self.transforms):
            raise VerifyException("either every stage has a slot or none has")
        check_slots(lifetimes)

    def _check_barriers(self) -> None:
        """Each stage deals its work to other threads than the last, so a barrier must part them."""
        if not self.team or not self.slot_count:
            return
        is_pending = False
        for op in self.body.block.ops:
            if is_pending and isinstance(op, SweepOp | ConsumerOp):
                raise OpError(op, f"{op.name} needs a barrier before it reads shared memory")
            is_pending = isinstance(op, BufferedOp) or (
                is_pending and not isinstance(op, BarrierOp)
            )


def kernels_in(module: ModuleOp) -> list[KernelOp]:
    return [op for op in module.ops if isinstance(op, KernelOp)]


def digests_in(module: ModuleOp) -> list[DigestingOp]:
    return [digest for kernel in kernels_in(module) for digest in kernel.digests]


def build_module(quartet: Quartet, spherical: bool = True, lone_sides: int = 0) -> ModuleOp:
    """The textbook form of one class, which every pipeline starts from."""
    contract = ContractOp(Layout.before_hrr(quartet), [Region(Block([VrrOp()]))])
    stages: list[Operation] = [contract]
    for side in Side:
        stages.append(HrrOp(side, stages[-1].results[0]))
    for index in Index if spherical else ():
        stages.append(Cart2SphOp(index, stages[-1].results[0]))
    integrals = stages[-1].results[0]
    stages += [StoreOp(integrals)] if lone_sides else [DigestOp(integrals), StoreOp(integrals)]
    kernel = KernelOp(quartet, Region(Block(stages)))
    if lone_sides:
        kernel.centres = IntegerAttr(4 - lone_sides, i64)
    return ModuleOp([kernel])
