"""`cuda-host` in its counting mode: what the warps of a J/K build do, from a sample of it.

A few bras of each group are screened against all kets, by the real kernel. Of each list of tasks,
a few blocks run. The counts are scaled up to the whole, and J and K mean nothing.
"""

from __future__ import annotations

import ctypes
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rcgc.backends.cuda.builder import CudaBuilder
from rcgc.backends.cuda.device import TASK, THREADS, WARP
from rcgc.backends.cuda.host_device import HostDevice
from rcgc.backends.cuda.launcher import FACT_COUNT, Facts, blocks_for
from rcgc.backends.cuda.plans import Step
from rcgc.backends.cuda.runtime import CudaBackend
from rcgc.backends.kernels.store import BinaryStore
from rcgc.backends.layouts import PairGroup
from rcgc.backends.protocols import JKRequest
from rcgc.passes.analyses.cuda_model import Counts

_SAMPLED_BRAS = 24
_SAMPLED_THREADS, _FEWEST_BLOCKS = 1536, 8


@dataclass
class KernelProfile:
    """All launches of one kernel of one class."""

    threads: int = THREADS
    parts: int = 1
    """The threads that share a quartet."""
    shared_bytes: int = 0
    totals: Any = 0
    quartets: float = 0
    warps_with_one_bra: float = 0

    @property
    def counts(self) -> Counts:
        return Counts(*self.totals.tolist())


def _integers_at(address: int, count: int) -> np.ndarray:
    return np.ctypeslib.as_array((ctypes.c_int64 * count).from_address(address))


class CountingDevice(HostDevice):
    def __init__(self) -> None:
        super().__init__()
        self.profiles: dict[tuple[str, str], KernelProfile] = defaultdict(KernelProfile)
        """By class and kernel."""
        self.weight = 0.0
        """The bras that each screened one stands for. With 0, all runs and nothing counts."""
        self._names: dict[Any, str] = {}
        self._team_quartets: dict[Any, int] = {}
        self._row_counts: dict[Any, int] = {}
        """Of each class's Boys table."""
        self._sizes: Counter[int] = Counter()

    def allocate(self, size: int) -> int:
        self._sizes[address := super().allocate(size)] = size
        return address

    def load(self, path: Path) -> ctypes.CDLL:
        self._names[module := super().load(path)] = path.name.partition(".")[0]
        return module

    def launch(
        self,
        module: ctypes.CDLL,
        kernel: str,
        blocks: int,
        job: np.ndarray,
        threads: int = THREADS,
        shared: int = 0,
        stream: int = 0,
    ) -> None:
        fields = job[()]
        if not self.weight:
            module.run_every(1)
            super().launch(module, kernel, blocks, job, threads, shared)
            if kernel == "describe":
                facts = Facts.of(_integers_at(int(fields["counter"]), FACT_COUNT))
                self._team_quartets[module] = facts.quartets
                self._row_counts[module] = facts.table.row_count
            return
        profile, stride = self.profiles[self._names[module], kernel], 1
        if kernel.startswith("evaluate"):
            tasks = self._count_tasks(fields, profile)
            blocks = blocks_for(tasks, self._team_quartets[module] or threads)
            profile.parts = threads // (self._team_quartets[module] or threads)
        if module in self._team_quartets:
            stride = max(1, blocks // max(_FEWEST_BLOCKS, _SAMPLED_THREADS // threads))
        table = int(fields["boys_rows"])
        module.run_every(stride)
        sizes = (
            job.nbytes,
            self._sizes[table],
            self._sizes[table] // self._row_counts.get(module, 1),
        )
        module.start_counts(*map(ctypes.c_size_t, (table, *sizes)))
        super().launch(module, kernel, blocks, job, threads, shared)
        module.read_counts(ctypes.c_void_p((counts := np.zeros(len(Counts._fields))).ctypes.data))
        sampled = len(range(stride // 2, blocks, stride))
        profile.totals = profile.totals + counts * self.weight * blocks / max(1, sampled)
        profile.threads, profile.shared_bytes = threads, shared

    def _count_tasks(self, fields: Any, profile: KernelProfile) -> int:
        count = int(fields["task_count"])
        if count < 0:
            count = int(_integers_at(int(fields["counter"]), 1)[0])
        tasks = _integers_at(int(fields["tasks"]), count * TASK.itemsize // 8).view(TASK)
        warps = tasks["bra"][: count - count % WARP].reshape(-1, WARP)
        profile.quartets += self.weight * count
        profile.warps_with_one_bra += self.weight * (warps == warps[:, :1]).all(axis=1).sum()
        return count


@dataclass(frozen=True)
class _Sample:
    """Stands for a rank's share."""

    def owns(self, group: int, rows: np.ndarray) -> np.ndarray:
        step = max(1, len(rows) // _SAMPLED_BRAS)
        return np.asarray(rows % step == step // 2)


class _ProfilingBuilder(CudaBuilder):
    def build(self, request: JKRequest) -> Any:
        sample: Any = _Sample()
        return super().build(replace(request, share=sample))

    def forces(self, request: JKRequest) -> np.ndarray:
        sample: Any = _Sample()
        return super().forces(replace(request, share=sample))

    def _run_step(self, step: Step) -> float:
        device = self._device
        assert isinstance(device, CountingDevice)
        rows = np.arange(self._groups[step.groups[0]].size)
        device.weight = 1 / _Sample().owns(0, rows).mean()
        try:
            return super()._run_step(step)
        finally:
            device.weight = 0


class Profiler(CudaBackend):
    def __init__(self, store: BinaryStore) -> None:
        """The store's compiler must be a `CountingCompiler`."""
        super().__init__("cuda-host", device := CountingDevice(), store)
        self.profiles = device.profiles

    def bind(self, groups: Sequence[PairGroup]) -> CudaBuilder:
        return _ProfilingBuilder(self.device, self._screening(), self.loaded, groups)
