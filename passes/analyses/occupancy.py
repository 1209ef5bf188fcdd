"""What a multiprocessor holds, and the team of threads that makes the best use of it."""

from __future__ import annotations

from rcgc.dialects.slots import LARGEST_TEAM, WARP, Team
from rcgc.passes.analyses.shared_memory import shared_budget

_RESERVED_BYTES = 1 << 10
_REGISTERS, _MOST_WARPS, _MOST_BLOCKS = 1 << 16, 64, 32
# Fewer cannot hide the latency of FP64 arithmetic.
_WANTED_WARPS = 8
# With fewer, most of a warp's lanes would have no row of a loop.
_FEWEST_QUARTETS = 2


def resident_warps(threads: int, registers: int, shared_bytes: int, arch: str) -> int:
    """Registers are handed out by eights."""
    by_registers = _REGISTERS // (threads * -(-registers // 8) * 8)
    by_memory = (shared_budget(arch) + _RESERVED_BYTES) // (shared_bytes + _RESERVED_BYTES)
    return min(min(by_registers, by_memory, _MOST_BLOCKS) * threads // WARP, _MOST_WARPS)


def choose_team(bytes_per_quartet: int, loops: int | None, arch: str) -> Team | None:
    """The most quartets that fit. `loops` counts unrolled loops, each of which is one part's."""
    quartets = WARP
    while quartets * bytes_per_quartet > shared_budget(arch):
        if (quartets := quartets // 2) < _FEWEST_QUARTETS:
            return None
    teams = [Team(quartets, threads // quartets) for threads in range(WARP, LARGEST_TEAM + 1, WARP)]

    def merit(team: Team) -> tuple[int, float, int]:
        warps = resident_warps(team.threads, 255, quartets * bytes_per_quartet, arch)
        busy = loops / (-(-loops // team.parts) * team.parts) if loops else 1
        return min(warps, _WANTED_WARPS), busy, -team.parts

    return max(teams, key=merit)
