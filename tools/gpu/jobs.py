"""The steps that time whole jobs: an RHF energy and its gradient, with a warm cache."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from typing import Any

import rcgc
from benchmarks import common
from gpu.cases import case_for, gain, require_gpu4pyscf, spread
from gpu.steps import AGREES, Row

Case = tuple[str, str]
_CASES = (("aspirin", "def2-SVP"), ("sucrose", "def2-SVP"))
_TOO_LONG_FOR_THE_CPU = ("sucrose", "def2-TZVP")
_ROUNDS = 3
_ENERGY_TOLERANCE = 1e-8
_EXACT, _FITTED = "GPU4PySCF", "GPU4PySCF, density fitting"


def _mean_field(side: str, mol: Any) -> Any:
    if side not in (_EXACT, _FITTED):
        return rcgc.accelerate(mol.RHF(), side)
    from gpu4pyscf import scf

    return scf.RHF(mol).density_fit() if side == _FITTED else scf.RHF(mol)


def _job(side: str, case: str) -> tuple[float, float]:
    """Its seconds, and the energy."""
    mol = common.load_case(case)

    def solve() -> float:
        mf = _mean_field(side, mol).run()
        mf.Gradients().kernel()
        return float(mf.e_tot)

    return common.timed(solve)


def _raced(backend: str, peers: Sequence[str], cases: Sequence[Case]) -> Iterator[Row]:
    """Each side has a process of its own, since GPU4PySCF changes PySCF when it is imported."""
    sides = [backend, *peers]
    with ExitStack() as stack:
        processes = [
            stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"))) for _ in sides
        ]

        def run(number: int, case: str) -> tuple[float, float]:
            return processes[number].submit(_job, sides[number], case).result()

        for case in dict.fromkeys(case_for(backend, *each) for each in cases):
            actions = [partial(run, number, case) for number in range(len(sides))]
            common.take_turns(1, *actions)
            ours, *others = common.take_turns(_ROUNDS, *actions)
            for peer, theirs in zip(peers, others, strict=True):
                difference = abs(ours.result - theirs.result)
                yield {
                    "Case": case,
                    "Peer": peer,
                    "Peer / s": spread(theirs.runs),
                    f"{backend} / s": spread(ours.runs),
                    "Gain": gain(theirs.runs, ours.runs),
                    "Difference": difference,
                    AGREES: None if peer == _FITTED else difference <= _ENERGY_TOLERANCE,
                }


def beside_the_cpu(backend: str) -> Iterator[Row]:
    return _raced(backend, ["cpu"], _CASES)


def beside_gpu4pyscf(backend: str) -> Iterator[Row]:
    require_gpu4pyscf(backend)
    return _raced(backend, [_EXACT, _FITTED], [*_CASES, _TOO_LONG_FOR_THE_CPU])
