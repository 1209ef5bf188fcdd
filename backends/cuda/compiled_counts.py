"""What a kernel's machine code says: its instructions and spills, and its input to the model."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from rcgc.backends.cuda.sass import PLACES, Instruction, MachineCode
from rcgc.backends.cuda.source_map import STAGES
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.dialects.warps import WARP
from rcgc.passes.analyses.cuda_model import Footprint
from rcgc.passes.analyses.warp_estimate import CONTRACTIONS, CompiledArithmetic, Estimate, Estimator

# Beyond this many integrals, `tier1.cuh` digests in rolled loops, each of which reads them all.
_UNROLLED_BLOCK = 256


def code_figures(by_kernel: dict[str, MachineCode]) -> dict[str, Any]:
    """Those of `evaluate`, and then of the class's other kernels. `spills` is the worst one's."""
    resources = {name: each.resources for name, each in by_kernel.items()}
    figures: dict[str, Any] = resources["evaluate"]._asdict()
    figures["spills"] = max(each.spill_stores + each.spill_loads for each in resources.values())
    if (worst := by_kernel["evaluate"].worst_function) < figures["spills"]:
        figures["spills_of_worst_function"] = worst
    if code := by_kernel["evaluate"].instructions:
        figures["instructions"] = len(code)
        figures["fp64_in_loop"] = sum(each.is_fp64 and each.loop is not None for each in code)
        parts = {place: [each for each in code if each.place == place] for place in PLACES}
        for stage in STAGES:
            parts[f"in_{stage}"] = [each for each in code if each.origin.stage == stage]
        figures |= {f"instructions_{name}": len(own) for name, own in parts.items()}
        figures |= {
            f"spills_{n}": sum(each.spill_bytes for each in own) for n, own in parts.items()
        }
    for name in sorted(resources.keys() - {"evaluate", "describe"}):
        figures[f"{name}_registers"] = resources[name].registers
        figures[f"{name}_stack_bytes"] = resources[name].stack_bytes
    return figures


def stack_traffic(
    code: MachineCode, primitives: float, turns: float, parts: int, with_arrays: bool = True
) -> tuple[float, float, int]:
    """The bytes that a lane stores and loads, summed over the warps; and the size of its stack.

    In all, they run a loop over primitives `primitives` times, and the other code `turns` times.
    The threads of a team share the trips of an inner loop, in `parts` parts.
    """
    moved, loops = [0.0, 0.0], len(code.loops)
    for each in code.instructions:
        if size := each.stack_bytes if with_arrays else each.spill_bytes:
            trips = each.origin.trips / parts if each.is_repeated and each.origin.counter else 1
            moved[not each.is_store] += (
                size * trips * (turns if each.loop is None else primitives / loops)
            )
    return moved[0], moved[1], code.resources.stack_bytes


def compiled_estimate(kernel: KernelOp, code: MachineCode) -> Estimate:
    """Arithmetic, registers and the stack are the compiler's. Other memory is counted in the IR."""

    def cost(each: Instruction) -> int:
        return each.is_fp32 + 2 * each.is_fp64 if kernel.element_bytes == 4 else each.is_fp64

    def arithmetic(own: Iterable[Instruction], counter: str) -> int:
        return sum(cost(each) for each in own if each.origin.counter == counter)

    sweeps = (each for each in code.instructions if each.origin.stage == "hrr")
    estimator = Estimator(kernel)
    counts, footprint = estimator.as_compiled(
        CompiledArithmetic(
            loops=[arithmetic(loop, "") for loop in code.loops],
            table=max(arithmetic(loop, "axis") for loop in code.loops),
            sweeps=sum(cost(each) * each.origin.trips for each in sweeps),
        )
    )
    parts = kernel.team.parts if kernel.team else 1
    in_registers = estimator.memory == "registers"
    stored, loaded, stack = stack_traffic(
        code, counts.primitives, parts / WARP, parts, in_registers
    )
    if in_registers and (size := layout_of(kernel.integrals).size) > _UNROLLED_BLOCK:
        loaded += CONTRACTIONS * size * kernel.element_bytes / WARP
    registers, shared_bytes = code.resources.registers, footprint.shared_bytes
    return Estimate(
        counts, Footprint(footprint.threads, registers, shared_bytes, stored, loaded, stack)
    )
