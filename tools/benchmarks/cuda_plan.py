"""The host's work for a CUDA build, on a device whose kernels return at once. No GPU is used."""

from __future__ import annotations

import argparse
from functools import partial
from statistics import median
from unittest import mock

import rcgc
from benchmarks import common
from rcgc.backends.cuda import host_device, runtime
from rcgc.engine.pairs.screening import classes_of

_MEMORIES = {"256 MB": 256 << 20, "80 GB": 80 << 30}


def _spread(seconds: list[float]) -> str:
    return f"{median(seconds):.2f} ({min(seconds):.2f} to {max(seconds):.2f})"


def main(parser: argparse.ArgumentParser, flags: list[str]) -> int:
    parser.add_argument("--case", default="water100/def2-SVP", metavar="MOLECULE/BASIS")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args(flags)
    mol = common.load_case(arguments.case)
    # The CPU backend makes the pairs, which are the same.
    prepared, dm = rcgc.JKEngine(mol, "cpu")._prepared(), mol.RHF().get_init_guess()
    request = prepared.request(dm[None], dm[None], 0)
    backend, plain = runtime.open_host("default", True), classes_of(prepared.groups)
    backend.prepare(plain | {each._replace(is_single=True) for each in plain})

    def two_builds(memory: int) -> tuple[int, float, float]:
        """The launches of one, and the seconds to plan and to build. The second has its plan."""
        launches: list[None] = []
        with (
            mock.patch.object(host_device, "_MEMORY", memory),
            mock.patch.object(
                host_device.HostDevice, "launch", lambda *_, **__: launches.append(None)
            ),
            # Filling the lists with NaN would take longer than the plan.
            mock.patch("ctypes.memset"),
        ):
            build = partial(backend.bind(prepared.groups).build, request)
            first, _ = common.timed(build)
            launches.clear()
            second, _ = common.timed(build)
        return len(launches), first - second, second

    print(common.describe_machine())
    common.print_heading("Memory", "Launches", "Planning / s", "A build / s")
    for label, memory in _MEMORIES.items():
        rounds = [two_builds(memory) for _ in range(arguments.repeats)]
        launches, planning, building = map(list, zip(*rounds, strict=True))
        common.print_row(label, f"{launches[0]:,}", _spread(planning), _spread(building))
    return 0
